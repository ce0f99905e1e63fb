"""Attenuation that nobody logged.

A sudden fall and rise propose it, and the scene's model tests and measures it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import running_median
from fringetrack.reduction._receiver.background import FirstFit
from fringetrack.reduction._receiver.fit import SIGNIFICANT
from fringetrack.reduction._receiver.samples import Samples, flag_switches
from fringetrack.reduction._scene.emitters import Crosser, Watch
from fringetrack.reduction._scene.proposals import CLEAR
from fringetrack.reduction._scene.searches import Searches
from fringetrack.reduction._scene.stretch import RECEIVER, UNEXPLAINED, Reading, Residue, Stretch
from fringetrack.reduction._search.mixture import even_slots

# The smallest sudden change that is taken for a switch: 4 dB, more than scintillation makes in two samples.
SMALLEST_STEP = np.log(2.5)
# An operator switches in for a signal that is well above the usual level, near the top of what is recorded of its pass,
# and rising but for this scintillation.
ABOVE_QUIET, BELOW_PEAK, RISING = np.log(3.0), np.log(10.0), 0.3
# A switch is judged by this many samples on each side.
SIDE = 4
# So many rises are tried as the end of each fall.
ENDS = 2


@dataclass(frozen=True)
class AttenuatedStretch:
    start_s: float
    end_s: float
    attenuation_db: float
    logged: bool


class _Switched(NamedTuple):
    """Inside the samples `span`, recorded = `gain` · signal + `zero`, which is what the zero levels lack.

    It is `believed` if undoing it leaves one steady satellite, whose fades could not have made such steps.
    """

    span: slice
    gain: float
    zero: Complexes
    believed: bool = False


def _falls(log_level: Floats) -> Ints:
    """The samples after which the level drops at once and stays down, where it had not been falling towards a null."""
    windows = sliding_window_view(np.pad(log_level, SIDE + 1, "edge"), 2 * SIDE + 3)
    # The two samples around a switch are neither in nor out.
    before, after = windows[:, 1 : SIDE + 1], windows[:, SIDE + 3 :]
    steepest, last = np.diff(windows[:, SIDE : SIDE + 4]).argmin(1) == 1, before[:, -2:].max(1)
    sudden = steepest & (last > before.max(1) - RISING) & (last > after.max(1) + SMALLEST_STEP)
    return SIDE + np.flatnonzero(sudden[SIDE:-SIDE])


def _proposed(samples: Samples, first: FirstFit, longest_s: float) -> Iterator[_Switched]:
    """Each loud fall, with the loudest rises after it. Between a key's bursts the background is left as it was."""
    if len(index := np.flatnonzero(samples.good.all(1))) < 4 * SIDE:
        return
    signal, time_s = (samples.visibility - first.zero)[index], samples.time_s[index]
    level = np.log(np.linalg.norm(signal, axis=1) / samples.gain[index] + 1e-300)
    heard = np.abs(first.residual / first.noise)[index].max(1) > CLEAR
    top = maximum_filter1d(running_median(level, SIDE // 2), int(longest_s / samples.step_s) + 1)
    falls, rises = _falls(level), len(level) - 1 - _falls(level[::-1])
    loud = np.maximum(level[falls - 1], level[falls])
    for k in falls[loud > np.maximum(np.quantile(level, 0.25) + ABOVE_QUIET, top[falls] - BELOW_PEAK)]:
        ends = rises[(rises > k + 2 * SIDE) & (time_s[rises] < time_s[k] + longest_s)]
        for j in ends[np.argsort(-level[ends + 1])[:ENDS]]:
            inner, outer = [k + 2, j - 2], [k - 1, j + 1]
            if heard[k:j].mean() > 0.5 and np.ptp(samples.gain[index[k - 1] : index[j + 1]]) == 0:
                gain = np.exp(level[inner] - level[outer]).mean()
                yield _Switched(slice(index[k] + 1, index[j]), gain, signal[inner].mean(0))


def _measured(samples: Samples, first: FirstFit, watch: Watch, guess: _Switched) -> _Switched:
    """By a fit of one satellite to it and its flanks.

    The second round has the errors that the first one's gain gives.
    """
    span, reading, outputs = guess.span, Reading(), 1 + bool(samples.visibility.imag.any())
    margin = (span.stop - span.start) // 2 + 2 * SIDE
    rows = np.arange(max(span.start - margin, 0), min(span.stop + margin, len(samples.gain)))
    inside, recorded = (rows >= span.start) & (rows < span.stop), (samples.visibility - first.zero)[rows]
    slots, good = even_slots(samples.time_s[rows], samples.step_s), flag_switches(samples.flags[rows], inside) == 0
    noise, zero_sigma = np.median(first.noise[rows], 0), np.abs(recorded[inside]).max(0)
    for _ in range(2):
        gain = np.where(inside, guess.gain, 1.0)
        signal = (recorded - inside[:, None] * guess.zero) / gain[:, None] - (recorded - first.residual[rows])
        stretch = Stretch(Residue.of(slots, signal, good, noise, zero_sigma, outputs, gain), 0, 1, watch)
        if reading.emitters:
            own = {key: value for key, value in reading.values.items() if key not in ("log_attenuation", *RECEIVER)}
            starts = [stretch.joined(Reading(values=own), [], reading.emitters)]
        else:
            starts = Searches(stretch, reading, stretch.new(Crosser, slots.mean(), slots[-1] / 4)).restart()
        if not starts:
            break
        reading = stretch.settled(starts[0])
        zero = (reading.values["zero_cos"] + 1j * reading.values["zero_sin"]) * stretch.unit * (1 - guess.gain)
        log_gain = np.log(guess.gain) + reading.values["log_attenuation"].item()
        sudden = -log_gain - SIGNIFICANT * reading.sigmas["log_attenuation"].item() > SMALLEST_STEP / 2
        believed = sudden and stretch.unexplained(reading) < UNEXPLAINED
        guess = _Switched(span, np.exp(log_gain), guess.zero + zero[:, 0], believed)
    return guess


def undo_unlogged(samples: Samples, first: FirstFit, watch: Watch, pass_s: float) -> tuple[Samples, Bools]:
    """The samples with the gain that was measured, and where that is."""
    unlogged, gain = np.zeros(len(samples.time_s), bool), samples.gain.copy()
    for guess in _proposed(samples, first, 2 * pass_s):
        with suppress(np.linalg.LinAlgError):  # no satellite fits
            if not unlogged[guess.span].any() and (found := _measured(samples, first, watch, guess)).believed:
                gain[found.span] *= found.gain
                unlogged[found.span] = True
    return replace(samples, gain=gain, flags=flag_switches(samples.flags, gain)), unlogged


def attenuated_stretches(samples: Samples, unlogged: Bools) -> tuple[AttenuatedStretch, ...]:
    edges = np.r_[0, np.flatnonzero(np.diff(samples.gain)) + 1, len(samples.gain)]
    return tuple(
        AttenuatedStretch(samples.time_s[a], samples.time_s[b - 1], -10 * np.log10(samples.gain[a]), not unlogged[a])
        for a, b in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        if samples.gain[a] != 1
    )
