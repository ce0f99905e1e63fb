"""Which samples hold the background alone: a robust fit, in turns with finding what stands above it."""

from dataclasses import replace

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import robust_sigma, running_mean, running_median
from fringetrack.recording import Flag
from fringetrack.reduction._receiver.attenuation import undo_unlogged
from fringetrack.reduction._receiver.background import NOISE_FLOOR, FirstFit, Layout, find_rate_scale, fit_background
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.emitters import Watch
from fringetrack.reduction._scene.passes import Excess, busy_samples, find_impulses

FEWEST_QUIET_SAMPLES = 10
# What is left of a transit, as a fraction of it, before it is taken to hide something.
TRANSIT_MISFIT = 0.2
# A single sample this far above the noise is no part of the background.
STANDS_OUT_SIGMA = 10.0
# Sizes are smoothed over this many samples on each side, and the fit is weighted afresh this often.
SMOOTHED, REWEIGHTINGS = 5, 4


def _filled(samples: Samples, values: Floats, good: Bools) -> Floats:
    return np.interp(samples.time_s, samples.time_s[good], values[good])


def _noise(residual: Complexes, calibrator: Complexes, quiet: Bools, floor: float) -> Floats:
    """A steady part, and a part that grows with the calibrator as it drifts through the beam."""
    strength = np.abs(calibrator)
    weak = quiet & (strength <= np.median(strength[quiet]))
    strong = quiet & (strength >= strength[quiet].max() / 2)
    steady = max(robust_sigma(residual[weak]), floor)
    extra = np.sqrt(max(robust_sigma(residual[strong]) ** 2 - steady**2, 0))
    return np.hypot(steady, extra * strength / (np.median(strength[strong]) or 1))


def _fit_baseline(layout: Layout, samples: Samples, b: int, allowed: Bools, single_output: bool) -> FirstFit:
    """Reweighted least squares with Cauchy's weights, which starts by trusting the samples that change least."""
    good, visibility = samples.good[:, b], samples.visibility[:, b]
    used = good & allowed if (good & allowed).sum() >= FEWEST_QUIET_SAMPLES else good
    floor = NOISE_FLOOR * (float(np.median(np.abs(visibility[good]))) or 1.0)
    activity = running_median(np.abs(np.gradient(_filled(samples, visibility, good))), SMOOTHED)
    weights = used / (running_mean(activity, SMOOTHED) ** 2 + np.percentile(activity[used], 25) ** 2 + floor**2)
    rate_scale = 1.0 if single_output else find_rate_scale(layout, samples, b, weights)
    for _ in range(REWEIGHTINGS):
        fit = fit_background(layout, samples, b, weights, rate_scale)
        residual = (visibility - fit.zero - samples.gain * (fit.calibrator + fit.mirror)) * good
        local, misfit = _filled(samples, np.abs(residual), good), floor + TRANSIT_MISFIT * np.abs(fit.calibrator)
        calm = used & (local < STANDS_OUT_SIGMA / 2 * np.percentile(local[used], 25) + misfit)
        noise = _noise(residual, fit.calibrator, calm, floor)
        weights = used / (noise**2 + np.maximum(local, running_mean(local, SMOOTHED)) ** 2 / 4)
    return FirstFit(fit.zero, fit.calibrator, residual, noise, np.array(rate_scale))


def find_quiet(
    samples: Samples, layout: Layout, watch: Watch, pass_s: float, marked: Bools, single_output: bool
) -> tuple[Samples, Bools, Bools, FirstFit]:
    """The samples with impulses flagged and attenuation measured, the quiet ones, the unlogged ones, and the fit."""
    quiet, unlogged = ~marked, None
    for _ in range(2):
        each = (_fit_baseline(layout, samples, b, quiet, single_output) for b in range(samples.flags.shape[1]))
        fit = FirstFit(*(np.stack(part, -1) for part in zip(*each, strict=True)))
        if unlogged is None:
            samples, unlogged = undo_unlogged(samples, fit, watch, pass_s)
        residual, good = fit.residual / fit.noise * samples.good, samples.good_anywhere
        size = np.linalg.norm(residual, axis=1) / np.sqrt(samples.good.sum(1).clip(1))
        excess = Excess(samples.time_s, samples.step_s, residual, good, running_median(_filled(samples, size, good), 2))
        # A real beam is never quite the model, so a transit that is nearly explained still counts as quiet.
        misfit = TRANSIT_MISFIT * samples.gain * np.abs(fit.calibrator).sum(1) * (not layout.in_beam.all())
        explained = running_mean(np.abs(fit.residual).sum(1), SMOOTHED) < misfit
        quiet = ~(marked | unlogged | (busy_samples(excess.level, STANDS_OUT_SIGMA) & ~explained))
    assert unlogged is not None
    impulses = find_impulses(excess, STANDS_OUT_SIGMA) * np.uint8(Flag.IMPULSE)
    return replace(samples, flags=samples.flags | impulses[:, None]), quiet, unlogged, fit
