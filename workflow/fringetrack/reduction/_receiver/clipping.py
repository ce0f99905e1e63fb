"""Clipped samples are bounds, which the scene's model need only pass (Tobin, Econometrica 26, 24).

They are filled in from its fit before the RC filter is undone, which would mix them with their neighbours.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_closing

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import runs
from fringetrack.recording import Flag, Recording, usual_step_s
from fringetrack.reduction._receiver.outputs import distort_channels
from fringetrack.reduction._scene.emitters import WORST, Crosser, Watch
from fringetrack.reduction._scene.likelihood import ROUGH_SHARE
from fringetrack.reduction._scene.passes import FEWEST_PASS_SAMPLES, Disturbance
from fringetrack.reduction._scene.stretch import MOST_POINTS, Reading, Residue, Stretch
from fringetrack.reduction._search.mixture import even_slots
from fringetrack.sky.setup import Setup

# Clipped runs this many samples apart are one hump.
LONGEST_BREAK = 12
# What the background moves by under a hump, in each output, as a share of the logger's range.
BACKGROUND = 0.014
# Starts: a beam's width over that of what was clipped, which is larger the less was lost.
WIDTHS = (0.7, 1.3, 2.5)
STEPS = 20


def _restored(signal: Complexes, good: Bools, clipped: Floats, slots: Ints, watch: Watch) -> Complexes | None:
    """Of one baseline, at these slots. `clipped` (samples, 2) is the sign of each bound."""
    size, hump = np.abs(signal[good]).max(keepdims=True), slots[clipped.any(1)][[0, -1]]
    residue = Residue.of(slots, signal[:, None], good[:, None], BACKGROUND * size, size, clipped=clipped[:, None])
    stretch = Stretch(residue, 0, 1, watch)
    # Clipping turns a sample by under an eighth of a turn, so its phase is a safe start.
    loud = good & (np.abs(signal) > size / 3)
    bright, phase_rad = slots[loud], np.unwrap(np.angle(signal[loud]))[:, None]
    weights = np.full(len(bright), 1 / ROUGH_SHARE)
    starts = (stretch.new(Crosser, hump.mean(), width * max(np.ptp(hump), np.ptp(bright) / 3)) for width in WIDTHS)
    fits = (stretch.fit(Reading((one.following(bright, phase_rad, weights),)), None, STEPS) for one in starts)
    best = stretch.settled(max(fits, key=lambda one: one.log_evidence))
    if max(best.variances[part.name] for part, _ in stretch.roughness(best.emitters[0], best.values, slots)) > WORST**2:
        return None
    model = stretch.shares(best, slots)[0][best.emitters[0]][0] * stretch.unit[0]
    model = distort_channels(model, np.exp(best.values["log_gain_ratio"][0]), best.values["quadrature_rad"][0])
    parts, fitted = (np.column_stack([one.real, one.imag]) for one in (signal, model))
    return np.where(clipped * (fitted - parts) > 0, fitted, parts) @ [1, 1j]


def unclipped(recording: Recording, setup: Setup, height_km: Floats) -> tuple[Recording, list[Disturbance]]:
    """With each clipped hump restored where that can be done."""
    time_s, restored = recording.time_s, list[Disturbance]()
    if recording.single_output or not (recording.flags == Flag.CLIPPED).any():
        return recording, restored
    visibility, flags, step_s = recording.visibility.copy(), recording.flags.copy(), usual_step_s(time_s)
    for b, (values, own) in enumerate(zip(visibility.T, flags.T, strict=True)):
        alone = replace(
            setup, baseline_names=setup.baseline_names[b : b + 1], baselines_enu_m=setup.baselines_enu_m[[b]]
        )
        parts, cut = np.column_stack([values.real, values.imag]), own == Flag.CLIPPED
        railed = (parts >= parts[cut].max(0, initial=-np.inf)) * 1.0 - (parts <= parts[cut].min(0, initial=np.inf))
        railed = (
            np.where(np.abs(parts) >= (recording.facts.clip_level or np.inf), np.sign(parts), railed) * cut[:, None]
        )
        for first, stop in runs(
            binary_closing(np.pad(cut, LONGEST_BREAK), np.ones(LONGEST_BREAK))[LONGEST_BREAK:-LONGEST_BREAK]
        ):
            # The flanks give the hump's width, and what lies beyond them gives the background.
            margin = (stop - first) // 2 + FEWEST_PASS_SAMPLES
            rows, around = (np.arange(max(first - k * margin, 0), min(stop + k * margin, len(cut))) for k in (1, 3))
            around, slots = np.setdiff1d(around[own[around] == 0], rows), even_slots(time_s[rows], step_s)
            if not len(around) or stop - first < 2 or slots[-1] >= MOST_POINTS:
                continue
            level = np.median(parts[around], 0)
            # Only a value near the hump's extreme is on a rail: the least of the clipped samples may be near zero.
            bounds = railed[rows] * (np.abs(parts[rows] - level) > np.abs(parts[rows] - level).max() / 2)
            signal, usable = (parts[rows] - level) @ [1, 1j], (own[rows] == 0) | cut[rows]
            whole = _restored(signal, usable, bounds, slots, Watch(alone, step_s, height_km)) if bounds.any() else None
            if whole is not None:
                mended = rows[cut[rows] & (rows >= first) & (rows < stop)]
                values[mended], own[mended] = whole[mended - rows[0]] + complex(*level), 0
                restored.append(Disturbance("clipped, and restored by a fit", time_s[first], time_s[stop - 1], 0.0))
    return replace(recording, visibility=visibility, flags=flags), restored
