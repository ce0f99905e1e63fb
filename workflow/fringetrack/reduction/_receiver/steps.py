"""Sudden, lasting changes of the background, and what made them.

A step adds a constant, as when a transmitter on the ground switches on or a zero level jumps, or it turns the whole
signal, as when an oscillator locks again. Steps of one size that come and go are a transmitter. For any other, the
calibrator's fringe before and after it says which it is.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import robust_sigma, running_median, runs
from fringetrack.recording import Flag
from fringetrack.reduction._receiver.background import Layout, unit_fringe
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.passes import FEWEST_PASS_SAMPLES

# A step is this many times the changes on either side of it, and two steps are of one size to within this share.
SUDDEN, ALIKE = 8.0, 0.25
# Samples on each side. The switch itself falls somewhere in the two between them.
SIDE = 2
# A turn of the phase is believed if it explains this many times more than a constant does.
BETTER = 2.0
MOST_LASTING = 8
# A calibrator's own flicker, as a share of it.
USUAL_SCINTILLATION = 0.05


@dataclass(frozen=True)
class Disturbance:
    """Something in a recording that is no satellite. `size` is in its units, and in degrees for a jump of phase."""

    kind: str
    start_s: float
    end_s: float
    size: float


def _steps(signal: Complexes, good: Bools) -> tuple[Complexes, Floats]:
    """Across each pair of samples: the change of level beyond the trend, and the larger change just beside it."""
    windows, whole = (sliding_window_view(np.pad(one, (SIDE, SIDE + 1)), 2 * SIDE + 2) for one in (signal, good))
    before, after = windows[:, SIDE - 1] - windows[:, SIDE - 2], windows[:, -1] - windows[:, -2]
    step = windows[:, -SIDE] - windows[:, SIDE - 1]
    return np.where(whole.all(1), step, 0), np.maximum(np.abs(before), np.abs(after))


def _peaks(score: Floats) -> Ints:
    """One sample for each edge, which shows in two or three."""
    return np.array([first + score[first:stop].argmax() for first, stop in runs(score > 0)], int)


def _bursts(step: Complexes, edges: Ints, time_s: Floats, pass_s: float) -> tuple[complex, list[tuple[int, int]]]:
    """The size that most edges share, and when it was on. It must recur for longer than any satellite stays."""
    sizes = step[edges]
    alike = np.minimum(np.abs(sizes[:, None] - sizes), np.abs(sizes[:, None] + sizes)) < ALIKE / 2 * np.abs(sizes)
    members = edges[alike[:, alike.sum(0).argmax()]] if len(edges) else edges
    if len(members) < 4 or np.ptp(time_s[members]) < pass_s:
        return 0j, []
    signs = np.sign((step[members] / step[members[0]]).real)
    size = complex(np.median(signs * step[members].real), np.median(signs * step[members].imag))
    # Knowing the size, its edges can be found under a satellite too.
    ups, downs = (_peaks(ALIKE - np.abs(step / own - 1)) for own in (size, -size))
    readings = []
    for own, ons, offs in ((size, ups, downs), (-size, downs, ups)):
        # It may have been on when the recording began, or when it ended.
        switches = sorted([(-1, True), *((k, True) for k in ons), *((k, False) for k in offs), (len(step) - 2, False)])
        readings.append((own, [(on, off) for (on, rises), (off, again) in pairwise(switches) if rises and not again]))
    return min(readings, key=lambda one: np.median([off - on for on, off in one[1]] or [np.inf]))


def _jump_rad(layout: Layout, samples: Samples, b: int, edge: int, quiet: Bools) -> float | None:
    """By how much the phase turned here, or None if a constant explains the step as well."""
    after, fringe = np.arange(len(quiet)) > edge, samples.gain * unit_fringe(layout, samples, b)
    rows = (
        quiet
        & samples.good[:, b]
        & (np.abs(samples.time_s - samples.time_s[edge]) < np.ptp(layout.time_s) / (layout.zero_basis.shape[1] - 1))
    )
    if min(np.sum(rows & after), np.sum(rows & ~after)) < FEWEST_PASS_SAMPLES or not layout.in_beam.any():
        return None
    fringe = fringe * layout.sampled(layout.envelope)
    # The zero levels are taken as small beside the calibrator, where a slow fringe cannot say otherwise.
    fits = []
    for changing in (fringe * after, 1.0 * after):
        design = np.column_stack([np.ones(len(rows)), fringe, changing])[rows]
        design = np.vstack([design, [USUAL_SCINTILLATION * np.sqrt(rows.sum() / 100), 0, 0]])
        solution, (misfit, *_), *_ = np.linalg.lstsq(design, np.r_[samples.visibility[rows, b], 0], rcond=0)
        fits.append((misfit, (solution[1] + solution[2]) / solution[1]))
    (turned, ratio), (added, _) = fits
    same_size = abs(np.log(abs(ratio))) < ALIKE
    return float(np.angle(ratio)) if turned * BETTER < added or (same_size and turned < BETTER * added) else None


def without_steps(
    samples: Samples, layout: Layout, pass_s: float, single_output: bool, has_beam: bool
) -> tuple[Samples, list[Disturbance]]:
    """Constants are subtracted, and jumps of phase become part of the internal phase.

    With no beam a lone step is left, since a satellite that clears the horizon makes one too.
    """
    visibility, flags, internal_rad = samples.visibility.copy(), samples.flags.copy(), samples.internal_phase_rad.copy()
    time_s, found = samples.time_s, []
    for b, signal in enumerate(visibility.T):
        step, beside = _steps(signal, samples.good[:, b] & (samples.gain == samples.gain.max()))
        noise = robust_sigma(np.diff(signal)[samples.good[1:, b]]) + 1e-300
        edges = _peaks(np.abs(step) - SUDDEN * np.maximum(beside, 2 * noise))
        size, bursts = _bursts(step, edges, time_s, pass_s)
        for on, off in bursts:
            signal[on + 1 : off + 1] -= size
            flags[[max(on, 0), on + 1, off, off + 1], b] |= np.uint8(Flag.IMPULSE)
            found.append(Disturbance("a transmitter on the ground", time_s[on + 1], time_s[off + 1], abs(size)))
        # What stands alone, with a calm background for half a pass on each side of it, is the receiver's doing.
        calm = (
            running_median(beside, 2 * SIDE) < SUDDEN / 2 * noise + USUAL_SCINTILLATION * np.median(np.abs(signal)) / 2
        )
        lone = [
            k
            for k in edges
            if np.sum(np.abs(time_s[edges] - time_s[k]) < pass_s / 4) == 1 and calm[k] and not flags[k, b]
        ]
        for k in lone if has_beam and len(lone) <= MOST_LASTING else ():
            flags[[k, k + 1], b] |= np.uint8(Flag.IMPULSE)
            current = replace(samples, visibility=visibility, internal_phase_rad=internal_rad, flags=flags)
            others_s = time_s[[other for other in lone if other > k]]
            level = np.abs(signal - complex(np.median(signal.real), np.median(signal.imag)))
            quiet = calm & (level < 3 * np.quantile(level, 0.6)) & (time_s < others_s.min(initial=np.inf))
            if not single_output and (jump_rad := _jump_rad(layout, current, b, k, quiet)) is not None:
                # The instrumental phase that is reported is that around the loudest moment.
                internal_rad[k + 1 :, b] += jump_rad
                internal_rad[:, b] -= jump_rad * (running_median(level, 2 * SIDE).argmax() > k)
                found.append(
                    Disturbance("a jump of the receiver's phase", time_s[k], time_s[k + 1], np.degrees(jump_rad))
                )
            else:
                signal[k + 1 :] -= step[k]
                found.append(Disturbance("a jump of the zero level", time_s[k], time_s[k + 1], abs(step[k])))
    return replace(samples, visibility=visibility, flags=flags, internal_phase_rad=internal_rad), found
