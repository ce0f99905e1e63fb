"""Step 1 of the preprint: fit the calibrator where there is no satellite, and find where there is one."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._radio.spectrum import Emission
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.errors import InputError
from fringetrack.numerics.series import robust_sigma, running_mean, running_median, runs
from fringetrack.recording import Flag, Recording, inside, usual_step_s
from fringetrack.reduction._receiver.attenuation import (
    EDGE_SAMPLES,
    SMALLEST_STEP,
    AttenuatedStretch,
    find_unlogged,
    fit_edges,
)
from fringetrack.reduction._receiver.background import Background, Layout, find_rate_scale, fit_background, lay_out
from fringetrack.reduction._receiver.clipping import CLIPPED, unclipped
from fringetrack.reduction._receiver.samples import Samples, flag_switches, prepare_samples
from fringetrack.reduction._receiver.single_output import fit_real_background
from fringetrack.reduction._receiver.steps import Disturbance, without_steps
from fringetrack.reduction._scene.mixture import Mixture
from fringetrack.reduction._scene.pass_finding import as_pass, find_satellites
from fringetrack.reduction._scene.passes import (
    FEWEST_PASS_SAMPLES,
    Excess,
    Pass,
    busy_samples,
    coherent_passes,
    find_impulses,
    marked_pass,
    steady_target,
)
from fringetrack.settings import Detection
from fringetrack.sky.frames import Site
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

FEWEST_QUIET_SAMPLES = 10
# What is left of a transit, as a fraction of it, before it is taken to hide something.
TRANSIT_MISFIT = 0.2
# How much of the sky a flat beam follows a satellite over.
FLAT_BEAM_RAD = 1.0
# Six printed digits, the least that recordings carry, set the noise of a noise-free file.
NOISE_FLOOR = 1e-5
# A single sample this far above the noise is no part of the background.
_STANDS_OUT_SIGMA = 10.0


@dataclass(frozen=True)
class SourceFit:
    """The samples sorted into quiet ones and passes, with a first model of the background.

    `zero` and `calibrator` have shape (samples, baselines); the calibrator is as without attenuation.
    `rate_scale` is the calibrator's fringe rate over the predicted one, where that is clearly not 1.
    Where samples were borrowed from neighbouring files, a pass is this recording's if it rose within `own_span_s`.
    """

    setup: Setup
    samples: Samples
    phase_only: bool
    pass_s: float
    quiet: Bools
    zero: Complexes
    calibrator: Complexes
    rate_scale: Floats
    passes: tuple[Pass, ...]
    attenuation: tuple[AttenuatedStretch, ...]
    warnings: tuple[str, ...]
    single_output: bool | None = None
    height_km: Floats | None = None
    threshold_sigma: float | None = None
    emissions: tuple[Emission, ...] | None = None
    own_span_s: Floats | None = None
    disturbances: tuple[Disturbance, ...] | None = None
    file_site: Site | None = None


def _filled(samples: Samples, values: Floats, good: Bools) -> Floats:
    return np.interp(samples.time_s, samples.time_s[good], values[good])


def _residual(samples: Samples, baseline: int, background: Background) -> Complexes:
    return (
        samples.visibility[:, baseline] - background.zero - samples.gain * (background.calibrator + background.mirror)
    )


def _noise(residual: Complexes, calibrator: Complexes, quiet: Bools, floor: float) -> Floats:
    """A steady part, and a part that grows with the calibrator as it drifts through the beam."""
    strength = np.abs(calibrator)
    weak = quiet & (strength <= np.median(strength[quiet]))
    strong = quiet & (strength >= strength[quiet].max() / 2)
    steady = max(robust_sigma(residual[weak]), floor)
    extra = np.sqrt(max(robust_sigma(residual[strong]) ** 2 - steady**2, 0))
    return np.hypot(steady, extra * strength / (np.median(strength[strong]) or 1))


def _fit_baseline(
    layout: Layout, samples: Samples, baseline: int, allowed: Bools, single_output: bool
) -> tuple[Background, Floats, float]:
    """Reweighted least squares that starts by trusting the samples that change least."""
    good = samples.good[:, baseline]
    used = good & allowed if (good & allowed).sum() >= FEWEST_QUIET_SAMPLES else good
    visibility = samples.visibility[:, baseline]
    floor = NOISE_FLOOR * (float(np.median(np.abs(visibility[good]))) or 1.0)
    activity = running_median(np.abs(np.gradient(_filled(samples, visibility, good))), 5)
    weights = used / (running_mean(activity, 5) ** 2 + np.percentile(activity[used], 25) ** 2 + floor**2)
    rate_scale = 1.0 if single_output else find_rate_scale(layout, samples, baseline, weights)
    for _ in range(4):
        if single_output:
            zero, calibrator, *_ = fit_real_background(layout, samples, baseline, weights)
            background = Background(zero + 0j, calibrator / 2, calibrator.conj() / 2)
        else:
            background = fit_background(layout, samples, baseline, weights, rate_scale)
        residual = _residual(samples, baseline, background)
        local = _filled(samples, np.abs(residual), good)
        calm = used & (
            local < 5 * np.percentile(local[used], 25) + floor + TRANSIT_MISFIT * np.abs(background.calibrator)
        )
        noise = _noise(residual, background.calibrator, calm, floor)
        weights = used / (noise**2 + np.maximum(local, running_mean(local, 5)) ** 2 / 4)
    return background, noise, rate_scale


def _excess(samples: Samples, fits: list[tuple[Background, Floats, float]], threshold_sigma: float) -> Excess:
    residual = np.stack([_residual(samples, b, fit[0]) / fit[1] for b, fit in enumerate(fits)], 1) * samples.good
    good = samples.good_anywhere
    size = np.linalg.norm(residual, axis=1) / np.sqrt(samples.good.sum(1).clip(1))
    level = running_median(_filled(samples, size, good), 2)
    for first, stop in runs(samples.gain < samples.gain.max()):
        outside = np.r_[size[max(first - 4, 0) : first], 0].max(), np.r_[size[stop : stop + 4], 0].max()
        if max(outside) > threshold_sigma:
            # Under attenuation a poor zero level can cancel the satellite, which must not look like a null.
            inside = running_median(np.maximum(size[first:stop] / samples.gain[first:stop], min(outside)), 3)
            size[first:stop] = np.minimum(np.maximum.accumulate(inside), np.maximum.accumulate(inside[::-1])[::-1])
            residual[first:stop] /= samples.gain[first:stop, None]
            level = running_median(_filled(samples, size, good), 2)
    return Excess(samples.time_s, samples.step_s, residual, good, level)


def _is_a_fade(signal: Complexes, calibrator: Complexes, first: int, stop: int) -> bool:
    """An attenuator cuts into a rising signal, dims the calibrator too, and leaves the pass's hump. Fades do not."""
    level, inner = np.linalg.norm(signal, axis=1), slice(first + 1, stop - 1)
    if stop - first < 2 * EDGE_SAMPLES:
        return True
    before = level[max(first - 1 - EDGE_SAMPLES, 0) : first - 1]
    falling = len(before) > 1 and before[-1] < 0.75 * before.max()
    # Before the switch there are only side lobes, which are lower.
    earlier = level[max(2 * first - stop - 4 * EDGE_SAMPLES, 0) : max(first - 1, 1)][::-1]
    humped = np.any((earlier > 0.8 * earlier[:2].max()) & (np.minimum.accumulate(earlier) < 0.25 * earlier[:2].max()))
    calibrator_alone = np.median(np.linalg.norm(signal - calibrator, axis=1)[inner]) < 0.5 * np.median(level[inner])
    middle = level[first + (stop - first) // 3 : stop - (stop - first) // 3]
    return bool(falling or humped or calibrator_alone or middle.min() < 0.5 * level[[first + 1, stop - 2]].min())


def _undo_unlogged(samples: Samples, zero: Complexes, calibrator: Complexes, pass_s: float) -> tuple[Samples, Bools]:
    signal = (samples.visibility - zero) / samples.gain[:, None]
    unlogged, gain = np.zeros(len(samples.time_s), bool), samples.gain.copy()
    for first, stop in find_unlogged(samples.time_s, signal, np.asarray(samples.good.all(1)), 2 * pass_s):
        if np.ptp(samples.gain[max(first - 2, 0) : stop + 2]) > 0 or _is_a_fade(signal, calibrator, first, stop):
            continue
        good = samples.good.copy()
        good[[first, stop - 1]] = False
        fits = [fit_edges(samples.time_s, signal[:, b], good[:, b], (first, stop), None) for b in range(good.shape[1])]
        gains = [fit.gain for fit in fits if fit]
        inner = (
            np.abs(signal[[first + 1, stop - 2]]).sum()
            / np.abs(signal[[first - 2, min(stop + 1, len(gain) - 1)]]).sum()
        )
        if (measured := np.mean(gains) if gains else inner) < np.exp(-SMALLEST_STEP):
            gain[first:stop] *= measured
            unlogged[first:stop] = True
    return replace(samples, gain=gain, flags=flag_switches(samples.flags, gain)), unlogged


def _within(time_s: Floats, passes: list[Pass]) -> Bools:
    covered = np.zeros(len(time_s), bool)
    for found in passes:
        covered[np.searchsorted(time_s, found.start_s) : np.searchsorted(time_s, found.end_s, "right")] = True
    return covered


def _attenuated_stretches(samples: Samples, unlogged: Bools) -> tuple[AttenuatedStretch, ...]:
    edges = np.r_[0, np.flatnonzero(np.diff(samples.gain)) + 1, len(samples.gain)]
    return tuple(
        AttenuatedStretch(samples.time_s[a], samples.time_s[b - 1], -10 * np.log10(samples.gain[a]), not unlogged[a])
        for a, b in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        if samples.gain[a] != 1
    )


def _calibrator_dominates(samples: Samples, fits: list[tuple[Background, Floats, float]]) -> Bools:
    """A real beam is never quite the model, so a transit that is nearly explained still counts as quiet."""
    left = sum(
        running_mean(np.abs(_residual(samples, b, fit[0])) * samples.good[:, b], 5) for b, fit in enumerate(fits)
    )
    return left < TRANSIT_MISFIT * samples.gain * sum(np.abs(fit[0].calibrator) for fit in fits)


def _separate(
    samples: Samples, layout: Layout, pass_s: float, marked: Bools, single_output: bool
) -> tuple[Samples, Bools, Bools, list[tuple[Background, Floats, float]]]:
    """Alternate between fitting the background and finding what stands above it."""
    threshold = _STANDS_OUT_SIGMA
    quiet, unlogged = ~marked, np.zeros(len(marked), bool)
    for attempt in range(2):
        fits = [_fit_baseline(layout, samples, b, quiet, single_output) for b in range(samples.flags.shape[1])]
        if attempt == 0:
            samples, unlogged = _undo_unlogged(samples, _stacked(fits, "zero"), _stacked(fits, "calibrator"), pass_s)
        excess = _excess(samples, fits, threshold)
        busy = busy_samples(excess.level, threshold)
        if not layout.in_beam.all():
            busy &= ~_calibrator_dominates(samples, fits)
        quiet = ~(marked | busy)
    impulses = find_impulses(excess, threshold)
    return replace(samples, flags=samples.flags | (impulses * np.uint8(Flag.IMPULSE))[:, None]), quiet, unlogged, fits


def _stacked(fits: list[tuple[Background, Floats, float]], part: str) -> Complexes:
    return np.stack([getattr(fit[0], part) for fit in fits], 1)


def _misfit_floor(samples: Samples, setup: Setup, calibrator: Complexes, zero_sigma: Floats) -> Floats:
    """A transit is never quite its model, and undoing an attenuator magnifies the error of the zero levels."""
    floor = TRANSIT_MISFIT * np.abs(calibrator) * (setup.pointing_enu is not None)
    return (
        floor
        + zero_sigma * (1 / samples.gain[:, None] - 1).clip(0)
        + NOISE_FLOOR * np.median(np.abs(samples.visibility))
    )


def _satellites(
    samples: Samples,
    setup: Setup,
    fits: list[tuple[Background, Floats, float]],
    height_km: Floats,
    detection: Detection,
    single_output: bool,
) -> list[Pass]:
    """A first search, before the channels are corrected. The phase step searches again."""
    left = np.stack([_residual(samples, b, fit[0]) for b, fit in enumerate(fits)], 1) / samples.gain[:, None]
    floor = _misfit_floor(samples, setup, _stacked(fits, "calibrator"), np.stack([fit[1] for fit in fits], 1))
    mixture = Mixture(samples.time_s, samples.step_s, left, samples.good, single_output)
    followed = find_satellites(samples, mixture, setup, height_km, floor, detection.threshold_sigma)
    passes = (as_pass(one, mixture, spectrum, setup, height_km) for one, spectrum in followed.items())
    return sorted(filter(None, passes), key=lambda one: one.main_lobe.start_s + one.main_lobe.end_s)


def _unmarked(recording: Recording) -> tuple[Emission, ...] | None:
    """The emitters, with nothing left of them in the stretches that are marked as bad."""
    emissions = []
    for one in recording.emissions or ():
        bad = np.any(
            [np.zeros(len(one.time_s), bool), *(inside(one.time_s, part) for part in recording.facts.bad)], axis=0
        )
        spectrum = replace(one.spectrum, shift_hz=np.where(bad, np.nan, one.spectrum.shift_hz))
        emissions.append(replace(one, visibility=one.visibility * ~bad[:, None], spectrum=spectrum))
    return tuple(emissions) or None


def _frequencies_alone(recording: Recording, setup: Setup, height_km: Floats, detection: Detection) -> SourceFit:
    """One antenna has no calibrator and no fringes to part from it."""
    time_s, none = recording.time_s, recording.visibility
    samples = Samples(time_s, usual_step_s(time_s), 1, none, recording.flags, np.ones(len(time_s)), none.real)
    nothing = (np.zeros(len(time_s), bool), none, none, np.zeros(0), (), (), ())
    return SourceFit(
        setup, samples, False, 0.0, *nothing, None, height_km, detection.threshold_sigma, _unmarked(recording)
    )


def fit_source(
    recording: Recording,
    setup: Setup,
    height_km: tuple[float, float] = (300.0, 2500.0),
    detection: Detection = Detection(),
) -> SourceFit:
    """Separate the calibrator, zero levels, passes, impulses and attenuation. `height_km` bounds the targets."""
    if not setup.baseline_names:
        return _frequencies_alone(recording, setup, np.array(height_km), detection)
    recording, restored = unclipped(recording)
    samples = prepare_samples(recording, setup, overhead_rate_rad_s(height_km[0]))
    disturbances = [Disturbance(CLIPPED, first_s, last_s, 0.0) for first_s, last_s in restored]
    for name, count in zip(setup.baseline_names, samples.good.sum(0), strict=True):
        if count < FEWEST_PASS_SAMPLES:
            raise InputError(
                f"baseline {name} has only {count} usable samples; check its columns and the bad stretches"
            )
    time_s, shape, good = samples.time_s, samples.flags.shape, samples.good_anywhere
    pass_s = 2 * (setup.beam_fwhm_rad or FLAT_BEAM_RAD) / overhead_rate_rad_s(height_km[1])
    marks, single_output = recording.facts.passes, bool(recording.single_output)
    zero = calibrator = np.zeros(shape, complex)
    rate_scale, unlogged, quiet = np.ones(shape[1]), np.zeros(shape[0], bool), np.zeros(shape[0], bool)

    passes: list[Pass] = []
    if not recording.phase_only:
        marked = _within(time_s, [marked_pass(mark, []) for mark in marks or ()])
        layout = lay_out(samples, setup, pass_s, detection.drift_per_hour)
        samples, steps = without_steps(samples, layout, pass_s, single_output, (setup.beam_fwhm_rad or np.pi) < 1)
        disturbances += steps
        samples, quiet, unlogged, fits = _separate(samples, layout, pass_s, marked, single_output)
        passes = _satellites(samples, setup, fits, np.array(height_km), detection, single_output)
        zero, calibrator = _stacked(fits, "zero"), _stacked(fits, "calibrator")
        rate_scale = np.array([fit[2] for fit in fits])
    if recording.phase_only or (setup.source is None and not passes and recording.emissions is None):
        # No contrast in amplitude, as when a satellite fills the recording: look for a fringe that outruns the sky.
        geostationary = recording.phase_only and setup.source is None and height_km[1] > 30_000
        slowest_rad_s = 1.5 * setup.sidereal_fringe_rate_rad_s * (not geostationary)
        passes = coherent_passes(time_s, samples.visibility - zero, good, samples.step_s, slowest_rad_s, pass_s / 10)
    # With no calibrator, by the observer's word, a fringe that never stops is what the dishes were aimed at.
    if (
        setup.source is None
        and "source" in recording.facts.model_fields_set
        and not (single_output or recording.emissions)
    ):
        level = np.median(samples.visibility[good].real, 0) + 1j * np.median(samples.visibility[good].imag, 0)
        if len(passes) != 1 and (target := steady_target(time_s, samples.visibility - level, good, samples.step_s)):
            passes, zero = [target], level + 0 * zero
    if marks is not None:
        passes = [marked_pass(mark, passes) for mark in sorted(marks, key=lambda mark: mark.from_s)]

    attenuation = _attenuated_stretches(samples, unlogged)
    warnings = [
        f"Attenuation of about {stretch.attenuation_db:.0f} dB from {stretch.start_s:.0f} s to {stretch.end_s:.0f} s "
        "was not logged; it was measured and undone. Put it in the sidecar if you know its value."
        for stretch in attenuation
        if not stretch.logged
    ]
    if (setup.source is not None and setup.pointing_enu is None) and setup.source_enu(time_s[[0, -1]])[:, 2].max() < 0:
        warnings.append(f"{setup.source.name} was below the horizon. Check the date, the time zone and the site.")
    quiet = quiet & ~_within(time_s, passes)
    return SourceFit(
        setup,
        samples,
        recording.phase_only,
        pass_s,
        quiet,
        zero,
        calibrator,
        rate_scale,
        tuple(passes),
        attenuation,
        tuple(warnings),
        recording.single_output,
        np.array(height_km),
        detection.threshold_sigma,
        _unmarked(recording),
        disturbances=tuple(disturbances) or None,
        file_site=recording.site.to_site() if recording.site else None,
    )
