"""Sudden, lasting changes of the receiver: its zero level jumps, or its complex gain does, as when an oscillator locks.

The calibrator's fringe before and after a step says which it is.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fringetrack.arrays import Bools, Complexes, Ints
from fringetrack.numerics.series import robust_sigma, running_median, runs
from fringetrack.recording import Flag
from fringetrack.reduction._receiver.background import Layout, unit_fringe
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.emitters import SCINTILLATION
from fringetrack.reduction._scene.passes import FEWEST_PASS_SAMPLES, Disturbance

# A step is this many times the changes on either side of it.
SUDDEN = 8.0
# Samples on each side. The switch itself falls somewhere in the two between them.
SIDE = 2
# A gain that keeps its size, or else its phase, to within this is believed if it fits no worse than by this factor.
# Any other must fit better by as much.
KEPT, BETTER = 0.2, 2.0
# More than this many are something that is keyed, which the scene deals with.
MOST_STEPS = 8


def _sudden_steps(samples: Samples, b: int, pass_s: float) -> tuple[Ints, Complexes, Bools]:
    """The samples after which a step stands alone in a calm background, every change of level, and where it is calm."""
    signal, good = samples.visibility[:, b], samples.good[:, b] & (samples.gain == samples.gain.max())
    windows, whole = (sliding_window_view(np.pad(one, (SIDE, SIDE + 1)), 2 * SIDE + 2) for one in (signal, good))
    step = np.where(whole.all(1), windows[:, -SIDE] - windows[:, SIDE - 1], 0)
    beside = np.maximum(np.abs(windows[:, 1] - windows[:, 0]), np.abs(windows[:, -1] - windows[:, -2]))
    noise = robust_sigma(np.diff(signal)[samples.good[1:, b]]) + 1e-300
    excess = np.abs(step) - SUDDEN * np.maximum(beside, 2 * noise)
    edges = np.array([first + excess[first:stop].argmax() for first, stop in runs(excess > 0)], int)
    calm = running_median(beside, 2 * SIDE) < (SUDDEN * noise + SCINTILLATION * np.median(np.abs(signal))) / 2
    apart = np.diff(samples.time_s[edges], prepend=-np.inf, append=np.inf) > pass_s / 4
    lone = edges[apart[1:] & apart[:-1] & calm[edges]]
    return lone[: len(lone) * (len(lone) <= MOST_STEPS)], step, calm


def _gain_step(layout: Layout, samples: Samples, b: int, edge: int, rows: Bools) -> tuple[complex, complex] | None:
    """The gain after the edge over that before, and the zero level. None if a jump of the latter explains it."""
    after = np.arange(len(rows)) > edge
    if min(np.sum(rows & after), np.sum(rows & ~after)) < FEWEST_PASS_SAMPLES or not layout.in_beam.any():
        return None
    fringe, fits = samples.gain * unit_fringe(layout, samples, b) * layout.sampled(layout.envelope), []
    for changing in (fringe * after, 1.0 * after):
        # The zero levels are taken as small beside the calibrator, where a slow fringe cannot say otherwise.
        design = np.column_stack([np.ones(len(rows)), fringe, changing])[rows]
        design = np.vstack([design, [SCINTILLATION * np.sqrt(rows.sum()) / 10, 0, 0]])
        data = np.r_[samples.visibility[rows, b], 0]
        solution = np.linalg.lstsq(design, data)[0]
        fits.append((np.linalg.norm(design @ solution - data) ** 2, solution))
    (misfit, (zero, before, change)), (added, _) = fits
    ratio = 1 + change / before
    plain = min(abs(np.log(abs(ratio))), abs(np.angle(ratio))) < KEPT and abs(np.log(abs(ratio))) < 1
    return (ratio, zero) if misfit < added * BETTER ** (1 if plain else -1) else None


def without_steps(
    samples: Samples, layout: Layout, pass_s: float, single_output: bool
) -> tuple[Samples, list[Disturbance]]:
    """Each is undone. A jump of the gain's phase becomes part of the internal phase."""
    visibility, flags, internal_rad = samples.visibility.copy(), samples.flags.copy(), samples.internal_phase_rad.copy()
    samples, time_s, found = (
        replace(samples, visibility=visibility, flags=flags, internal_phase_rad=internal_rad),
        samples.time_s,
        [],
    )
    knots_s = np.ptp(layout.time_s) / (layout.zero_basis.shape[1] - 1)
    for b, signal in enumerate(visibility.T):
        edges, step, calm = _sudden_steps(samples, b, pass_s)
        for k, next_s in zip(edges, np.r_[time_s[edges], np.inf][1:], strict=True):
            flags[[k, k + 1], b] |= np.uint8(Flag.IMPULSE)
            level = np.abs(signal - complex(np.median(signal.real), np.median(signal.imag)))
            near = (np.abs(time_s - time_s[k]) < knots_s) & (time_s < next_s)
            quiet = near & calm & samples.good[:, b] & (level < 3 * np.quantile(level, 0.6))
            if single_output or (gain := _gain_step(layout, samples, b, k, quiet)) is None:
                signal[k + 1 :] -= step[k]
                found.append(Disturbance("a jump of the zero level", time_s[k], time_s[k + 1], abs(step[k])))
                continue
            ratio, zero = gain
            signal[k + 1 :] = zero + (signal[k + 1 :] - zero) / abs(ratio)
            # The instrumental phase that is reported is that around the loudest moment.
            internal_rad[:, b] += np.angle(ratio) * (
                (time_s > time_s[k]) - 1.0 * (running_median(level, 2 * SIDE).argmax() > k)
            )
            turned = abs(np.angle(ratio)) > abs(np.log(abs(ratio)))
            kind, size = ("phase", np.degrees(np.angle(ratio))) if turned else ("gain", 10 * np.log10(abs(ratio)))
            found.append(Disturbance(f"a jump of the receiver's {kind}", time_s[k], time_s[k + 1], size))
    return samples, found
