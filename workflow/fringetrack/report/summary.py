"""summary.json: a session's findings as plain values, which the pages also draw on."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fringetrack._diagnosis.health import baseline_health
from fringetrack.arrays import Bools, Floats
from fringetrack.formats._config.configurations import ASSUMED
from fringetrack.formats._export.tables import constant_fields, plain
from fringetrack.formats.recordings import Ingested
from fringetrack.orbits._naming.identity import Match, Ruling
from fringetrack.orbits._verdicts import standing, with_verdicts
from fringetrack.orbits.kepler import ELEMENT_NAMES
from fringetrack.orbits.solutions import PassOrbits
from fringetrack.recording import Flag, Recording, after_gap, usual_step_s
from fringetrack.reduction.channels import Receiver
from fringetrack.reduction.fragments import Fragment
from fringetrack.reduction.phase import PassPhase
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.settings import Targets
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.frames import ARCMIN_PER_RAD, az_el_rad, celestial_north_east_enu, dot, separation_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import iso_utc
from fringetrack.sky.tracks import Tracks
from fringetrack.store.versions import FORMAT_VERSION

Record = dict[str, Any]
LEFT_TO_PRIOR = 0.5
_OUTLINE_POINTS = 9
_OWN_ORIGINS = ("calibrator", "satellite", "calibrator and satellite")
_ELEMENT_KEYS = tuple(name.replace("_rad", "_deg") for name in ELEMENT_NAMES)
_ELEMENT_SCALES = np.array([180 / np.pi if name.endswith("_rad") else 1.0 for name in ELEMENT_NAMES])


def describe_reading(ingested: Ingested) -> Record:
    """What `fringetrack inspect` shows."""
    recording: Recording = ingested.recording
    source, flagged = recording.facts.to_source(), np.bitwise_or.reduce(recording.flags, axis=1, initial=0)
    counts = {str(flag.name).lower().replace("_", " "): int(np.count_nonzero(flagged & flag)) for flag in Flag}
    return asdict(ingested.reading) | {
        "start": iso_utc(recording.start_unix_s, recording.time_s[0]),
        "end": iso_utc(recording.start_unix_s, recording.time_s[-1]),
        "samples": len(recording.time_s),
        "step_s": round(usual_step_s(recording.time_s), 6),
        "gaps": int(after_gap(recording.time_s).sum()),
        "baselines": recording.baseline_names,
        "source": source and source.name,
        "flagged": {name: count for name, count in counts.items() if count},
    }


def _describe_instrument(setup: Setup, ingested: Ingested, assumed: bool) -> Record:
    """The instrument that was used, whether it came from the configuration or from the file."""
    own, site = ingested.recording.file_instrument, setup.site
    origin = (
        "the file"
        if (own and own.baselines and not own.antennas)
        or (ingested.recording.site and ingested.recording.site.to_site() == site)
        else "the preprint, for want of a configuration"
        if assumed
        else "the configuration"
    )
    frequency_mhz, fwhm_deg = (
        LIGHT_M_S / setup.wavelength_m / 1e6,
        setup.beam_fwhm_rad and np.degrees(setup.beam_fwhm_rad),
    )
    baselines = dict(zip(setup.baseline_names, setup.baselines_enu_m.round(4).tolist(), strict=True))
    lines = [
        (
            f"latitude {site.latitude_deg:.5f}°, longitude {site.longitude_deg:.5f}°, height {site.height_m:.0f} "
            f"m, from {origin}"
        ),
        f"{frequency_mhz:.7g} MHz, " + (f"beam {fwhm_deg:.3g}° wide" if fwhm_deg else "no beam"),
        *(f"baseline {name}: east, north, up {vector} m" for name, vector in baselines.items()),
    ]
    described = {
        "site": asdict(site),
        "frequency_mhz": frequency_mhz,
        "beam_fwhm_deg": fwhm_deg,
        "baselines_enu_m": baselines,
    }
    return described | {"origin": origin, "lines": lines}


def _receiver(receiver: Receiver) -> Record:
    constants = {
        "instrumental_phase": receiver.instrumental_phase_rad,
        "gain_ratio": receiver.gain_ratio,
        "quadrature_error": receiver.quadrature_error_rad,
        "fringe_rate_ratio": receiver.fringe_rate_ratio,
    }
    record: Record = {}
    for name, constant in constants.items():
        record |= constant_fields(name, constant, degrees="ratio" not in name)
    return record | {"origins": {name: constant and constant.origin for name, constant in constants.items()}}


def _accuracy(tracks: Tracks, core: Bools, solution: int = 0) -> Record:
    return {
        "sigma_major_arcmin": np.median(tracks.sigma_major_rad[solution, core]) * ARCMIN_PER_RAD,
        "sigma_minor_arcmin": np.median(tracks.sigma_minor_rad[solution, core]) * ARCMIN_PER_RAD,
    }


def _rms(setup: Setup, rms_rad: float) -> Record:
    if not setup.baseline_names:
        return {"rms_deg": None, "rms_arcmin": None}
    return {"rms_deg": np.degrees(rms_rad), "rms_arcmin": rms_rad / setup.phase_per_angle.mean() * ARCMIN_PER_RAD}


def _orbit(setup: Setup, orbits: PassOrbits, core: Bools, k: int) -> Record:
    elements, direction = orbits.elements, orbits.tracks.direction_enu[:, core]
    covariance = elements.covariance[k] * np.outer(_ELEMENT_SCALES, _ELEMENT_SCALES)
    values, sigmas = elements.values[k] * _ELEMENT_SCALES, np.sqrt(np.abs(np.diag(covariance)))
    record = {
        "solution": k,
        "probability": orbits.probability[k],
        "turns": orbits.turns[k],
        "converged": None if orbits.converged is None else orbits.converged[k],
        "from_best_deg": np.degrees(np.sqrt(np.mean(separation_rad(direction[k], direction[0]) ** 2))),
        **_rms(setup, orbits.phase_rms_rad[k]),
        **_accuracy(orbits.tracks, core, k),
        "height_km": elements.height_km[k],
        "height_sigma_km": elements.height_sigma_km[k],
        "inclination_deg": values[2],
        "inclination_sigma_deg": sigmas[2],
        "node_deg": values[3],
        "node_sigma_deg": sigmas[3],
    }
    if len(setup.baseline_names) > 1:
        # A perigee that could lie anywhere is not measured, wherever its uncertainty comes from.
        assumed = (elements.prior_share[k] > LEFT_TO_PRIOR) | ((_ELEMENT_SCALES > 1) & (sigmas > 60))
        record["elements"] = {
            "names": _ELEMENT_KEYS,
            "values": values,
            "sigmas": sigmas,
            "covariance": covariance,
            "left_to_prior": [name for name, left in zip(_ELEMENT_KEYS, assumed, strict=True) if left],
        }
    return record


def _fragment(setup: Setup, fragment: Fragment) -> Record:
    """The best solution's. The rates and their errors are in degrees a second."""
    scale = np.degrees([1, 1 / fragment.duration_s] * 2)

    def sigmas(covariance_rad2: Floats) -> Floats:
        sigma = np.sqrt(np.abs(np.diag(covariance_rad2[0]))) * scale
        return np.where(sigma > 0, sigma, np.nan)

    return {
        "lobe": fragment.lobe,
        "start": iso_utc(setup.start_unix_s, fragment.start_s),
        "duration_s": fragment.duration_s,
        "names": ("dec_deg", "dec_rate_deg_s", "ha_deg", "ha_rate_deg_s"),
        "values": fragment.parameters_rad[0] * scale,
        "sigmas": sigmas(fragment.pinned_covariance_rad2),
        "sigmas_from_phase_alone": sigmas(fragment.covariance_rad2),
        "condition_number": fragment.condition_number[0],
        "converged": None if fragment.converged is None else fragment.converged[0],
        **_rms(setup, fragment.rms_rad[0]),
    }


def _fragments(setup: Setup, one: PassResults) -> Record | None:
    if one.fragments is None or one.stitched is None:
        return None
    fitted, main = one.fragments, one.fragments.main
    north, east = celestial_north_east_enu(setup.site, setup.beam_axis_enu(np.array([one.phase.peak_s])))

    def position_angle_deg(direction_enu: Floats) -> float:
        return float(np.degrees(np.arctan2(dot(direction_enu, east), dot(direction_enu, north)))[0] % 180)

    return {
        "measured_position_angle_deg": position_angle_deg(fitted.measured_enu),
        "assumed_position_angle_deg": None if fitted.assumed_enu is None else position_angle_deg(fitted.assumed_enu),
        "solutions": [
            {"solution": k, "turns": fitted.turns[k], "direction": fitted.direction[k], **_rms(setup, main.rms_rad[k])}
            for k in range(len(fitted.turns))
        ],
        "lobes": [_fragment(setup, fragment) for fragment in fitted.fragments],
        "joints": [
            {
                "lobes": (joint.inner_lobe, joint.outer_lobe),
                "position_arcmin": joint.position_rad[0] * ARCMIN_PER_RAD,
                "heading_deg": np.degrees(joint.heading_rad[0]),
                "joins": joint.joins[0],
            }
            for joint in one.stitched.joints
        ],
        "solvers": {
            run.solver: {"steps": len(run.parameters_rad) - 1, "converged": run.converged} for run in fitted.iterations
        },
        "warnings": one.stitched.warnings,
    }


def _identification(match: Match, core: Bools) -> Record:
    copied = ("probability", "age_days", "late_s", "late_sigma_s", "expected_late_s", "across_km", "across_sigma_km")
    return {
        "norad_id": match.elements.norad_id,
        "name": match.elements.name or str(match.elements.norad_id),
        "elements_epoch": iso_utc(match.elements.epoch_unix_s),
        **{name: getattr(match, name) for name in (*copied, "expected_across_km", "departs")},
        "companions": [
            {"norad_id": one.norad_id, "name": one.name or str(one.norad_id)} for one in match.companions or ()
        ],
        **_accuracy(match.tracks, core),
    }


def _ruled_name(ruling: Ruling | None) -> Record | None:
    """A name that rests on the operator's word alone has no probability, and no track."""
    if ruling is None or ruling.norad_id is None:
        return None
    return {"norad_id": ruling.norad_id, "name": ruling.name or str(ruling.norad_id), "probability": None}


def _strength_db(one: PassPhase) -> float | None:
    """Near its peak."""
    if one.turns:
        levels_db = 10 * np.log10((amplitude := one.amplitude[one.core, 0])[amplitude > 0])
    else:
        levels_db = one.spectrum.strength_db if one.spectrum and one.spectrum.strength_db is not None else np.zeros(0)
    return float(np.percentile(known, 90)) if len(known := levels_db[np.isfinite(levels_db)]) else None


def _measured(setup: Setup, one: PassResults, b: int) -> Record:
    (_, rate_rad_s, change_rad_s2), _ = one.phase.local_fit(b)
    main = one.phase.piece[:, b] == 0
    return {
        "fringe_rate_hz": rate_rad_s / (2 * np.pi),
        "fringe_rate_change_hz_s": change_rad_s2 / (2 * np.pi),
        "cone_cosine_rate_per_s": rate_rad_s / setup.phase_per_angle[b],
        "fringes": np.ptp(one.phase.phase_rad[main, b]) / (2 * np.pi),
        "phase_scatter_deg": np.degrees(np.median(one.phase.sigma_rad[main, b])),
        "admitted_turns": one.phase.turns[b][[0, -1]] if one.phase.calibrated[b] else None,
    }


def _outline(one: PassResults) -> Floats | None:
    """A few points of the track to use, for maps of the whole sky."""
    core = np.flatnonzero(one.phase.core)
    points = core[np.linspace(0, len(core) - 1, _OUTLINE_POINTS).astype(int)]
    return (
        np.degrees(az_el_rad(best.tracks.direction_enu[0, points])).round(1)
        if (best := one.match or one.orbits)
        else None
    )


def _pass(results: SessionResults, one: PassResults) -> Record:
    setup, pass_phase, verdict = results.phases.of(one.phase).setup, one.phase, one.verdict
    assert verdict is not None
    return {
        "index": one.index,
        "start": iso_utc(setup.start_unix_s, pass_phase.time_s[0]),
        "end": iso_utc(setup.start_unix_s, pass_phase.time_s[-1]),
        "peak": iso_utc(setup.start_unix_s, pass_phase.peak_s),
        "verdict": verdict.kind,
        "standing": verdict.standing,
        "verdict_text": verdict.text,
        "carrier_mhz": one.carrier_hz and one.carrier_hz / 1e6,
        "strength_db": _strength_db(pass_phase),
        "doppler_rms_hz": None if (left_hz := one._doppler_residual_hz) is None else np.sqrt(np.nanmean(left_hz**2)),
        "conditions": verdict.conditions,
        "suspect": verdict.suspect and asdict(verdict.suspect),
        "hint": verdict.hint and asdict(verdict.hint),
        "track_az_el_deg": _outline(one),
        "remedy": verdict.remedy,
        "warnings": verdict.warnings,
        "identification": _identification(one.match, pass_phase.core) if one.match else _ruled_name(verdict.ruling),
        "operator": verdict.ruling and {"action": verdict.ruling.action, "note": verdict.ruling.note},
        "object": (own := verdict.membership)
        and {"id": own.object_id, "solution": own.solution, "names_it": own.names_it},
        "candidates": one.identity and [asdict(candidate) for candidate in one.identity.candidates],
        "unlisted_probability": one.identity and one.identity.unlisted_probability,
        "measured": {name: _measured(setup, one, b) for b, name in enumerate(setup.baseline_names)},
        "orbits": [_orbit(setup, one.orbits, pass_phase.core, k) for k in range(len(one.orbits.probability))]
        if one.orbits
        else [],
        "fragments": _fragments(setup, one),
    }


def _night(start_unix_s: float, longitude_deg: float) -> str:
    """The date of the local noon before the start."""
    return iso_utc(start_unix_s + 240 * ((longitude_deg + 180) % 360 - 180) - 12 * 3600)[:10]


def failed_summary(
    session_id: str,
    error: str,
    ingested: Ingested | None,
    start_unix_s: float | None = None,
    longitude_deg: float = 0.0,
) -> Record:
    """Even a recording that cannot be read may say when it began."""
    reading = describe_reading(ingested) if ingested else None
    record: Record = {
        "format_version": FORMAT_VERSION,
        "session": session_id,
        "status": "failed",
        "error": error,
        **{key: reading and reading[key] for key in ("start", "end", "source")},
        "night": None,
        **(
            {}
            if start_unix_s is None
            else {"start": iso_utc(start_unix_s), "night": _night(start_unix_s, longitude_deg)}
        ),
        "baselines": {},
        "passes": [],
        "warnings": [],
        "reading": reading,
    }
    return plain(record)


def summarise(session_id: str, results: SessionResults, targets: Targets, instrument_assumed: bool = False) -> Record:
    """`targets` serve only results that have no verdicts yet."""
    if results.identities.verdicts is None:
        results = replace(
            results, identities=with_verdicts(results.identities, results.phases, results.orbits, targets)
        )
    setup, samples, reading = results.phases.setup, results.source.samples, describe_reading(results.ingested)
    stages = (results.ingested.reading, results.source, results.channels, results.phases, results.identities)
    own = results.ingested.recording.file_instrument
    suspect, assumed = (
        results.identities.suspect,
        instrument_assumed and not (results.ingested.recording.site or (own and own.baselines)),
    )
    impulses = np.diff(np.r_[0, (samples.flags[:, :1] & Flag.IMPULSE).any(1)].astype(int)) > 0
    record = {
        "format_version": FORMAT_VERSION,
        "session": session_id,
        "status": "ok",
        "error": None,
        **{key: reading[key] for key in ("start", "end", "source")},
        "night": _night(setup.start_unix_s + samples.time_s[0], setup.site.longitude_deg),
        "baselines": {receiver.name: _receiver(receiver) for receiver in results.phases.receivers},
        "passes": [_pass(results, one) for one in results.passes],
        "warnings": [
            *[ASSUMED] * assumed,
            *([suspect.text] if suspect else []),
            *(warning for stage in stages for warning in stage.warnings),
        ],
        "suspect": suspect and asdict(suspect),
        "instrument": _describe_instrument(setup, results.ingested, instrument_assumed),
        "attenuation": [asdict(stretch) for stretch in results.source.attenuation],
        "impulses": int(impulses.sum()),
        "disturbances": [asdict(one) for one in results.phases.disturbances or ()],
        "catalog": {
            "objects": results.identities.objects,
            "age_days": results.identities.age_days,
            "skipped": results.identities.catalog_notes,
        },
        "health": {
            name: asdict(baseline_health(results.ingested.recording, results.source, results.channels, b))
            for b, name in enumerate(setup.baseline_names)
        },
        "reading": reading,
    }
    return plain(record)


def index_entry(summary: Record) -> Record:
    """The little that the archive's index and passes.csv need."""
    passes = []
    for one in (one for one in summary["passes"] if one.get("standing") != "rejected"):
        best, named = (one["orbits"] or [{}])[0], one["identification"] or {}
        passes.append(
            {key: one[key] for key in ("index", "start", "end", "peak", "verdict")}
            | {
                key: named.get(key)
                for key in ("norad_id", "name", "late_s", "late_sigma_s", "across_km", "across_sigma_km", "departs")
            }
            | {key: best.get(key) for key in ("height_km", "inclination_deg", "rms_deg")}
            | {
                **{key: named.get(key) for key in ("expected_late_s", "expected_across_km", "age_days")},
                **{key: one.get(key) for key in ("carrier_mhz", "strength_db", "operator")},
                "standing": one.get("standing") or standing(bool(named), one["verdict"]),
                "track": one.get("track_az_el_deg"),
                "sigma_major_arcmin": (named or (best if one["verdict"] == "unique" else {})).get("sigma_major_arcmin"),
                "name_probability": named.get("probability"),
                "solutions": len(one["orbits"]),
                "top_probability": best.get("probability"),
            }
        )
    suspects = [summary.get("suspect"), *(one.get("hint") for one in summary["passes"])]
    trended = ("instrumental_phase_deg", "gain_ratio", "quadrature_error_deg")
    return {key: summary[key] for key in ("error", "start", "end", "night", "source")} | {
        "suspect": next(({key: one[key] for key in ("cause", "correction")} for one in suspects if one), None),
        "warnings": len(summary["warnings"]) + sum(len(one["warnings"]) for one in summary["passes"]),
        # Constants that were assumed or copied say nothing of the receiver's health.
        "baselines": {
            name: {
                key: values[key] if values["origins"][key.removesuffix("_deg")] in _OWN_ORIGINS else None
                for key in trended
            }
            | summary.get("health", {}).get(name, {})
            for name, values in summary["baselines"].items()
        },
        "passes": passes,
        "rejected": len(summary["passes"]) - len(passes),
        "catalog_age_days": summary.get("catalog", {}).get("age_days"),
        "silent": (summary.get("reading") or {}).get("silent") or [],
    }
