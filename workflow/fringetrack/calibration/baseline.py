"""The preprint's first least-squares job: each baseline and its instrumental phase, from the sky."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fringetrack._diagnosis.mistakes import clock_mistake
from fringetrack._diagnosis.timing import SCAN_SIGMA_S, agreed_correction_s, clock_match, log_odds, retimed
from fringetrack._model.terms import correction_names, instrument_names
from fringetrack.arrays import Bools, Floats, Vector
from fringetrack.calibration._survey.blocks import Estimate
from fringetrack.calibration._survey.equations import track_equations
from fringetrack.calibration._survey.satellites import SatelliteUse, describe_use, identified_passes
from fringetrack.calibration._survey.survey import Survey
from fringetrack.errors import InputError
from fringetrack.orbits._naming.matching import InstrumentPrior
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.reduction._receiver.fit import WORST_PHASE_SIGMA_RAD
from fringetrack.reduction.channels import Constant
from fringetrack.reduction.phase import Phases
from fringetrack.settings import Settings
from fringetrack.sky.baselines import path_phase_rad
from fringetrack.sky.frames import Site, wrap_rad
from fringetrack.sky.setup import Setup

USUAL_START_ERROR = 0.05
_MEASURED = ("calibrator", "satellite", "calibrator and satellite")
_MOST_TIMED, _FREE_CLOCK_S = 12, 30.0
COMPONENTS = ("east", "north", "up")


@dataclass(frozen=True)
class TrackResiduals:
    label: str
    baseline: str
    time_s: Floats
    before_rad: Floats
    after_rad: Floats
    instrumental_phase_rad: Constant


@dataclass(frozen=True)
class BaselineFit:
    """`covariance_m2` is in ENU and includes the start's error along `undetermined_enu` (k, 3),
    the directions in which the baseline was left unchanged. Where satellites gave the instrumental phase,
    `sky_phase_sigma_rad` is the error of the whole predicted phase over the sky that they crossed.
    Both phases' errors include `phase_scatter_rad`, by which one session differs from another."""

    name: str
    start_enu_m: Vector
    enu_m: Vector
    covariance_m2: Floats
    undetermined_enu: Floats
    start_error_m: float
    instrumental_phase_rad: Constant | None
    gain_ratio: Constant | None
    quadrature_error_rad: Constant | None
    sky_phase_sigma_rad: float | None = None
    phase_scatter_rad: float | None = None

    def determined(self, axes_enu: Floats) -> Bools:
        """For each axis, whether the data decide the component along it rather than the start."""
        leak_m = self.start_error_m * np.linalg.norm(axes_enu @ self.undetermined_enu.T, axis=1)
        return leak_m < 0.1 * self.start_error_m

    def sigma_m(self, axes_enu: Floats) -> Floats:
        return np.sqrt(np.diag(axes_enu @ self.covariance_m2 @ axes_enu.T))


@dataclass(frozen=True)
class Calibration:
    """`clock_offset_s` is what to add to the recordings' stamps; only satellites measure it."""

    site: Site
    wavelength_m: float
    baselines: tuple[BaselineFit, ...]
    clock_offset_s: Constant | None
    tracks: tuple[TrackResiduals, ...]
    satellites: tuple[SatelliteUse, ...]
    warnings: tuple[str, ...]


def _mean_constant(constants: list[Constant | None]) -> Constant | None:
    known = [one for one in constants if one is not None and one.origin in _MEASURED]
    if not known:
        return None
    values, weights = np.array([(one.value, one.sigma**-2) for one in known]).T
    mean = float(np.average(values, weights=weights))
    # The next recording will differ from the mean as these differ from each other.
    scatter = np.average((values - mean) ** 2, weights=weights)
    return Constant(mean, float(np.sqrt(1 / weights.sum() + scatter)), "calibration")


def _advice(fit: BaselineFit, site: Site) -> list[str]:
    if not len(fit.undetermined_enu):
        return []
    missing = [name for name, known in zip(COMPONENTS, fit.determined(np.eye(3)), strict=True) if not known]
    if fit.determined(site.equatorial_axes_enu)[1:].all():
        what = "L, the component along the Earth's axis, is undetermined"
        remedy = "Observe calibrators at two or more declinations with one instrumental phase."
    else:
        what = f"{len(fit.undetermined_enu)} of its 3 directions are undetermined"
        remedy = (
            "Track calibrators over several hours of hour angle, at two or more declinations, or add satellite passes."
        )
    return [
        f"Baseline {fit.name}: {what}, which leaves {', '.join(missing)} unknown. It was left unchanged there, "
        f"so the instrumental phase holds only near the observed directions. {remedy}"
    ]


def _phase(solution: Estimate, position: int) -> Constant:
    sigma_rad = float(np.sqrt(solution.covariance[position, position]))
    return Constant(float(wrap_rad(solution.values[position])), sigma_rad, "calibration")


def _usual_phase(phases: list[Constant]) -> tuple[Constant | None, float]:
    """Of phases that were fitted apart: their mean, if they keep near one, and their scatter."""
    if len(phases) < 2:
        return None, 0.0
    values, sigmas = np.array([(one.value, one.sigma) for one in phases]).T
    mean_rad = float(np.angle(np.exp(1j * values).sum()))
    scatter_rad = float(np.sqrt(np.sum(wrap_rad(values - mean_rad) ** 2) / (len(values) - 1)))
    sigma_rad = float(np.hypot(sigmas.mean(), scatter_rad / np.sqrt(len(values))))
    return Constant(
        mean_rad, sigma_rad, "calibration"
    ) if 3 * scatter_rad < WORST_PHASE_SIGMA_RAD else None, scatter_rad


def _start_errors_m(setup: Setup, settings: Settings) -> Floats:
    usual_m = np.maximum(USUAL_START_ERROR * np.linalg.norm(setup.baselines_enu_m, axis=1), setup.wavelength_m)
    return usual_m if settings.calibration.start_error_m is None else 0 * usual_m + settings.calibration.start_error_m


def _alike(sessions: dict[str, Phases]) -> tuple[dict[str, Phases], list[str]]:
    """The sessions that have the first one's baselines, and a warning for each other."""
    if not sessions:
        raise InputError("no recording could be reduced, so there is nothing to calibrate from")
    first = next(iter(sessions.values())).setup
    usable = {
        label: phases
        for label, phases in sessions.items()
        if phases.setup.baseline_names == first.baseline_names
        and np.allclose(phases.setup.baselines_enu_m, first.baselines_enu_m)
    }
    return usable, [
        f"{label} was left out: its baselines are not the others'." for label in sessions if label not in usable
    ]


def _places(setup: Setup, baseline: int) -> list[int]:
    names = instrument_names(len(setup.baseline_names))
    return [names.index(name) for name in correction_names(baseline)]


def _undetermined_enu(setup: Setup, free: Estimate, start_m: Floats) -> list[Floats]:
    """For each baseline, the directions in which the data leave over half of the start's error."""
    spreads = (np.linalg.eigh(free.covariance[np.ix_(*2 * [_places(setup, b)])]) for b in range(len(start_m)))
    return [
        axes[:, variance > (error_m / 2) ** 2].T for (variance, axes), error_m in zip(spreads, start_m, strict=True)
    ]


def _sky_phase_sigma_rad(fit: Estimate, places: list[int], passes: list[IdentifiedPass], wavelength_m: float) -> float:
    """The RMS error of ψ + 2π Δb·s/λ over the passes; `places` are those of Δb and ψ."""
    direction = np.concatenate([one.match.tracks.direction_enu[0, one.found.core] for one in passes])
    slopes = np.column_stack([path_phase_rad(direction, wavelength_m), np.ones(len(direction))])
    return float(np.sqrt(np.einsum("ni,ij,nj->n", slopes, fit.covariance[np.ix_(places, places)], slopes).mean()))


def _track_residuals(survey: Survey, fit: Estimate, names: tuple[str, ...]) -> tuple[TrackResiduals, ...]:
    phases = [survey.track_phase(k, fit) for k in range(len(survey.tracks))]
    aligned = [track.phase_rad - turns_rad for track, (_, turns_rad) in zip(survey.tracks, phases, strict=True)]
    residuals = []
    for k, (track, (place, _)) in enumerate(zip(survey.tracks, phases, strict=True)):
        level_rad = np.concatenate(
            [one for one, other in zip(aligned, phases, strict=True) if other[0] == place]
        ).mean()
        before_rad, after_rad = aligned[k] - level_rad, survey.residual_rad(k, fit)
        residuals.append(
            TrackResiduals(track.label, names[track.baseline], track.time_s, before_rad, after_rad, _phase(fit, place))
        )
    return tuple(residuals)


def _gather(
    sessions: dict[str, Phases], catalogs: dict[str, Catalog], settings: Settings
) -> tuple[Survey, list[IdentifiedPass]]:
    """The calibrators' tracks first, since what they say helps to identify the passes."""
    setup = next(iter(sessions.values())).setup
    root = InstrumentPrior.around(setup, _start_errors_m(setup, settings)).root
    tracks = [one for label, phases in sessions.items() for one in track_equations(label, phases, setup.baseline_names)]
    survey, errors = Survey(tracks, root), slice(len(root))
    apart = survey.solve()
    known = InstrumentPrior(apart.values[errors], np.linalg.cholesky(apart.covariance[errors, errors]))
    with_catalog = [(label, phases, catalogs[label]) for label, phases in sessions.items() if label in catalogs]
    passes, survey.passes, survey.pattern_sigma_m = identified_passes(with_catalog, known, settings)
    if not tracks and not passes:
        raise InputError(
            "no recording shows a calibrator's fringe or an identified satellite. "
            "Name each recording's source, or give a catalogue with --catalog"
        )
    return survey, passes


def _rough_clock_s(sessions: dict[str, Phases], catalogs: dict[str, Catalog], settings: Settings) -> float:
    """The correction that passes agree on, if it makes them far likelier to be catalogue objects; otherwise 0."""
    rows, passes = (
        [],
        [(label, k) for label in catalogs if label in sessions for k in range(len(sessions[label].passes))],
    )
    for label, k in passes[:: len(passes) // _MOST_TIMED + 1]:
        phases, catalog = sessions[label], catalogs[label]
        stated = identify_pass(phases, phases.passes[k], catalog, settings.catalog, settings.beam)
        if stated.match and not stated.match.departs:
            rows.append((0.0, 0.0, log_odds(stated)))
        elif best := clock_match(phases, k, catalog, settings):
            rows.append((best[0].clock_s, best[2], log_odds(stated)))
    if not rows:
        return 0.0
    corrections_s, mended, stated_odds = np.array(rows).T
    correction_s = agreed_correction_s(corrections_s, mended)
    gain = mended[np.abs(corrections_s - correction_s) < SCAN_SIGMA_S].sum() - stated_odds.sum()
    return correction_s if gain + clock_mistake(correction_s).log_prior > 0 else 0.0


def _measure_clock(survey: Survey, stated_s: float, doubted: bool) -> Constant | None:
    """With the clock free, so that its prior is never given out as a measurement. If it is off, it stays free."""
    free_root = survey.root.copy()
    free_root[0, 0] = _FREE_CLOCK_S
    fit = survey.solve(free_root)
    error_s, sigma_s = fit.values[0], float(np.sqrt(fit.covariance[0, 0]))
    if doubted or abs(error_s) > 3 * np.hypot(sigma_s, survey.root[0, 0]):
        survey.root = free_root
    return Constant(stated_s + error_s, sigma_s, "satellites") if sigma_s < _FREE_CLOCK_S / 3 else None


def calibrate(sessions: dict[str, Phases], catalogs: dict[str, Catalog], settings: Settings) -> Calibration:
    """Fit all the sessions' calibrator tracks, and the passes of those that have a catalogue."""
    if sessions and not (sessions := {label: one for label, one in sessions.items() if one.receivers}):
        raise InputError("one antenna has no baseline to calibrate; `fringetrack check` tries its clock and site")
    sessions, warnings = _alike(sessions)
    if rough_s := _rough_clock_s(sessions, catalogs, settings):
        sessions = {label: retimed(phases, rough_s, SCAN_SIGMA_S) for label, phases in sessions.items()}
    setup, (survey, passes) = next(iter(sessions.values())).setup, _gather(sessions, catalogs, settings)
    clock = _measure_clock(survey, settings.instrument.clock_offset_s + rough_s, bool(rough_s)) if passes else None
    if settings.calibration.phase != "per_recording":
        warnings += [
            f"No single instrumental phase is shown by the recordings of {setup.baseline_names[b]}, so each was given "
            "its own. Observe three or more declinations, each twice, close together in time."
            for b in dict.fromkeys(survey.share_phases(settings.calibration.phase == "constant"))
        ]
        survey.weigh_tracks()
    free, start_m = survey.solve(), _start_errors_m(setup, settings)
    loose = _undetermined_enu(setup, free, start_m)
    held = survey.solve(block_diag(float(bool(passes)), *(np.eye(3) - axes.T @ axes for axes in loose)) @ survey.root)
    # A phase holds at one wavelength only: the commonest is reported.
    wavelengths_m = [one.wavelength_m for one in survey.tracks] or [one.phases.setup.wavelength_m for one in passes]
    wavelength_m = Counter(wavelengths_m).most_common(1)[0][0]

    baselines = []
    for b, name in enumerate(setup.baseline_names):
        places, place = _places(setup, b), held.phases.get((b, wavelength_m))
        receivers = [phases.receivers[b] for phases in sessions.values()]
        own = [k for k, track in enumerate(survey.tracks) if (track.baseline, track.wavelength_m) == (b, wavelength_m)]
        scatter_rad = survey.scatter_rad((b, wavelength_m))
        phase, scatter_rad = (
            (_phase(held, place), scatter_rad) if place else _usual_phase([_phase(held, held.phases[k]) for k in own])
        )
        fit = BaselineFit(
            name=name,
            start_enu_m=setup.baselines_enu_m[b],
            enu_m=setup.baselines_enu_m[b] + held.values[places],
            covariance_m2=free.covariance[np.ix_(places, places)],
            undetermined_enu=loose[b],
            start_error_m=start_m[b],
            instrumental_phase_rad=phase and replace(phase, sigma=float(np.hypot(phase.sigma, scatter_rad))),
            phase_scatter_rad=scatter_rad or None,
            gain_ratio=_mean_constant([receiver.gain_ratio for receiver in receivers]),
            quadrature_error_rad=_mean_constant([receiver.quadrature_error_rad for receiver in receivers]),
            sky_phase_sigma_rad=None
            if place is None or survey.tracks
            else float(np.hypot(_sky_phase_sigma_rad(free, [*places, place], passes, wavelength_m), scatter_rad)),
        )
        baselines.append(fit)
        warnings += _advice(fit, setup.site)
    errors = held.values[: len(survey.root)]
    return Calibration(
        site=setup.site,
        wavelength_m=wavelength_m,
        baselines=tuple(baselines),
        clock_offset_s=clock,
        tracks=_track_residuals(survey, held, setup.baseline_names),
        satellites=tuple(describe_use(one, errors, settings) for one in passes),
        warnings=tuple(warnings),
    )
