"""Which catalogue object would have made a pass if the clock were wrong, and by how much."""

from dataclasses import replace

import numpy as np

from fringetrack._diagnosis.mistakes import CHANCE, Mistake, clock_mistake
from fringetrack._model.terms import LIGHT_KM_S
from fringetrack._radio.spectrum import Emission
from fringetrack.arrays import Floats
from fringetrack.orbits._naming.identity import Match, PassIdentity
from fringetrack.orbits._passes.model import CARRIER_WANDERS
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.reduction._scene.field import field_axis_enu, pass_reach_rad
from fringetrack.reduction.phase import PassPhase, Phases, _curve_passes
from fringetrack.reduction.source import SourceFit
from fringetrack.settings import Settings
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.frames import EARTH_RATE_RAD_S, dot, rotate, unit
from fringetrack.sky.setup import Setup

# Beyond this a calibrator's fringe shows the error. The coarse step keeps a low orbit within 20 m of a spline.
REACH_S, COARSE_STEP_S = 150.0, 30.0
MOST_TRIED, WORST_CHI2 = 60, 30.0
# How well the scan times an object, and how well one match then times the clock.
SCAN_SIGMA_S, MATCH_SIGMA_S = 2.0, 0.5


def _calibrator_change_rad(setup: Setup, time_s: Floats, by_s: float) -> Floats:
    before, after = (setup.source_enu(time_s + shift_s) for shift_s in (0.0, by_s))
    return geometric_phase_rad(setup.baselines_enu_m, after - before, setup.wavelength_m)


def retimed(phases: Phases, by_s: float, sigma_s: float) -> Phases:
    """As if the clock had been corrected before the reduction. What was counted from the calibrator moves with it."""
    setup, receivers, passes = phases.setup, list(phases.receivers), list(phases.passes)
    if setup.source is not None:
        own = np.array(
            [bool(r.instrumental_phase_rad and r.instrumental_phase_rad.origin == "calibrator") for r in receivers]
        )
        passes = [
            replace(p, phase_rad=p.phase_rad + own * _calibrator_change_rad(setup, np.array([p.peak_s]), by_s))
            for p in passes
        ]
        for b, receiver in enumerate(receivers):
            if track := receiver.track:
                phase_rad = track.phase_rad - _calibrator_change_rad(setup, track.time_s, by_s)[:, b]
                receivers[b] = replace(receiver, track=replace(track, phase_rad=phase_rad))
    setup = replace(setup, start_unix_s=setup.start_unix_s + by_s, timing_sigma_s=sigma_s)
    return replace(phases, setup=setup, receivers=tuple(receivers), passes=tuple(passes))


def _best_offsets(setup: Setup, pass_phase: PassPhase, catalog: Catalog) -> tuple[Catalog, Floats]:
    """The objects whose fringes, at some moment near the pass, were most like its own, and those moments."""
    from scipy.interpolate import CubicSpline

    def offsets_km(objects: Catalog, time_s: Floats) -> Floats:
        return (
            rotate(setup.enu_from_teme(time_s), objects.states_teme(setup.start_unix_s, time_s)[0])
            - setup.site.geocentric_enu_km
        )

    peak_s, shifts_s = pass_phase.peak_s, np.arange(-REACH_S, REACH_S + 1, COARSE_STEP_S)
    now_km, axis = offsets_km(catalog, np.array([peak_s]))[:, 0], field_axis_enu(setup, np.array([peak_s]))[0]
    range_km, radius_rad = np.linalg.norm(now_km, axis=1), pass_reach_rad(setup, pass_phase)
    # No satellite moves faster than 8 km/s over the ground.
    beyond_km = range_km * np.sin((np.arccos((now_km @ axis / range_km).clip(-1, 1)) - radius_rad).clip(0, np.pi / 2))
    objects = catalog[np.flatnonzero(beyond_km < 8 * REACH_S)]
    coarse_km = offsets_km(objects, peak_s + shifts_s) if len(objects) else np.zeros((0, len(shifts_s), 3))
    if not (whole := np.isfinite(coarse_km).all((1, 2))).any():
        return objects[np.flatnonzero(whole)], np.zeros(0)
    fine_s = np.arange(-REACH_S, REACH_S + 1, SCAN_SIGMA_S)
    direction = unit(CubicSpline(shifts_s, coarse_km[whole], axis=1)(fine_s))
    motion = np.gradient(direction, SCAN_SIGMA_S, axis=1)
    speed, chi2 = np.sqrt(dot(motion, motion)), 1e3 * (direction[..., 2] < 0)
    if not pass_phase.turns and (spectrum := pass_phase.spectrum):
        some = np.linspace(0, len(pass_phase.time_s) - 1, 7).astype(int)
        wide_s = np.arange(
            pass_phase.time_s[0] - REACH_S - COARSE_STEP_S,
            pass_phase.time_s[-1] + REACH_S + 2 * COARSE_STEP_S,
            COARSE_STEP_S,
        )
        range_km = np.nan_to_num(np.linalg.norm(offsets_km(objects[np.flatnonzero(whole)], wide_s), axis=-1))
        rate_km_s = CubicSpline(wide_s, range_km, axis=1)(fine_s[:, None] + pass_phase.time_s[some], 1)
        left = spectrum.shift_hz[some] / spectrum.nominal_hz + rate_km_s / LIGHT_KM_S
        chi2 += (1e6 * left.std(-1) / CARRIER_WANDERS[-1]) ** 2
    for b, (wave_vector, size) in enumerate(zip(setup.wave_vectors_rad, setup.phase_per_angle, strict=True)):
        (_, rate, bend), sigma = pass_phase.local_fit(b)
        own = motion @ wave_vector
        chi2 += ((own - rate) / np.hypot(0.03 * size * speed, 3 * sigma[1])) ** 2
        chi2 += ((np.gradient(own, SCAN_SIGMA_S, axis=1) - bend) / np.hypot(0.2 * size * speed**2, 3 * sigma[2])) ** 2
    if fwhm_rad := setup.beam_fwhm_rad:
        offset = (direction - field_axis_enu(setup, peak_s + fine_s)) / fwhm_rad
        chi2 += (dot(offset, motion) / speed / 0.12) ** 2 + dot(offset, offset) / (radius_rad / fwhm_rad / 2) ** 2
    order = np.argsort(chi2.min(1))[:MOST_TRIED]
    order = order[chi2.min(1)[order] < WORST_CHI2]
    return objects[np.flatnonzero(whole)[order]], fine_s[chi2.argmin(1)[order]]


def _early(objects: Catalog, by_s: Floats) -> Catalog:
    """Each moved so that it is now where it will be later, over the turning Earth."""
    elements = objects.mean_elements.copy()
    elements[:, 3] -= np.degrees(EARTH_RATE_RAD_S * by_s)
    return replace(objects, epoch_unix_s=objects.epoch_unix_s - by_s, mean_elements=elements)


def log_odds(identity: PassIdentity | None) -> float:
    """Of the catalogue, whichever object it is, against a satellite that is in none."""
    return 0.0 if identity is None else float(-np.log(max(identity.unlisted_probability, 1e-9)))


def clock_match(
    phases: Phases, k: int, catalog: Catalog, settings: Settings, length_s: float = 0.0
) -> tuple[Mistake, Match | None, float] | None:
    """For pass `k`: the likeliest correction, the match that it gives, and the log odds of that.

    A recording that is `length_s` long may also have been stamped at its end.
    """
    if length_s > REACH_S:
        at_end = clock_match(retimed(phases, -length_s, phases.setup.timing_sigma_s), k, catalog, settings)
        if at_end and at_end[1] and abs(at_end[0].clock_s) < 2 * SCAN_SIGMA_S:
            return Mistake("clock", float(np.log(CHANCE / 2)), clock_s=at_end[0].clock_s - length_s), *at_end[1:]
    pass_phase, unix_s = phases.passes[k], phases.setup.start_unix_s + phases.passes[k].peak_s
    usable = catalog.usable(unix_s, settings.catalog.max_age_days)
    objects, offsets_s = _best_offsets(
        phases.of(pass_phase).setup, pass_phase, catalog if usable.all() else catalog[np.flatnonzero(usable)]
    )
    if not len(objects):
        return None
    # Each object has an offset of its own here, so the calibrator's phase cannot be used yet.
    free = replace(pass_phase, offset_sigma_rad=np.full(len(pass_phase.turns), np.pi))
    eager = settings.catalog.model_copy(update={"unlisted_share": 1e-3, "min_probability": 0.0})
    rough = identify_pass(
        retimed(phases, 0.0, SCAN_SIGMA_S), free, _early(objects, offsets_s), eager, settings.beam
    ).match
    if rough is None:
        return None
    correction_s = offsets_s[objects.norad_id == rough.elements.norad_id][0] + (rough.lead_s or 0.0)
    mended = retimed(phases, correction_s, MATCH_SIGMA_S)
    identity = identify_pass(mended, mended.passes[k], catalog, settings.catalog, settings.beam)
    correction_s += (identity.match and identity.match.lead_s) or 0.0
    return clock_mistake(correction_s), identity.match, log_odds(identity)


def agreed_correction_s(corrections_s: Floats, weights: Floats) -> float:
    """The mean of the heaviest cluster."""
    near = np.abs(corrections_s[:, None] - corrections_s) < 3 * MATCH_SIGMA_S
    best = near[(near @ weights).argmax()]
    return float(np.average(corrections_s[best], weights=weights[best] + 1e-9))


def stamped_length_s(source: SourceFit) -> float:
    """Of a recording of samples, which has one stamp for all of it."""
    return (
        float(source.samples.time_s[-1] + source.samples.step_s / 2)
        if source.emissions and source.setup.boxcar_s
        else 0.0
    )


def as_curve(one: PassPhase) -> PassPhase:
    """The pass as one antenna would have heard it."""
    assert one.spectrum is not None
    none = np.zeros((len(one.time_s), 0))
    return replace(next(_curve_passes(Emission(one.time_s, none + 0j, np.zeros(0), one.spectrum)), one), glimpses=None)
