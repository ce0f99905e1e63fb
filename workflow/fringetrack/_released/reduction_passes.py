"""Released names of `fringetrack.reduction.passes`."""

from itertools import pairwise

import numpy as np

from fringetrack.arrays import Bools, Floats
from fringetrack.numerics.series import runs
from fringetrack.reduction.passes import (
    FEWEST_LOBE_SAMPLES,
    FEWEST_PASS_SAMPLES,
    VISIBLE_SIGMA,
    Excess,
    Pass,
    _pass_from,
)
from fringetrack.reduction.unwrapping import COHERENT, coherence
from fringetrack.sky.setup import Setup

# Two humps are separate lobes when the level between them falls by this factor.
NULL_DEPTH = 2.0


# An evenly lit dish's first side lobe is 1.8% of its peak, and 25% of what a pass near the null sees.
STRONGEST_SIDE_LOBE = 0.25


USUAL_SIDE_LOBE = 0.03


LOBE_SPACING_FWHM = 1.6


def _nulls(level: Floats) -> list[int]:
    """The lowest point of each dip that is deep on both sides."""
    nulls, peak, low, lowest = [], 0.0, np.inf, -1
    for k, value in enumerate(level.tolist()):
        if lowest >= 0 and value > NULL_DEPTH * low:
            nulls.append(lowest)
            peak, low, lowest = value, np.inf, -1
        peak = max(peak, value)
        if value < min(low, peak / NULL_DEPTH):
            low, lowest = value, k
    return nulls


def _humps(level: Floats, with_nulls: bool) -> list[slice]:
    humps = []
    for first, stop in runs(level > VISIBLE_SIGMA):
        edges = [0, *(_nulls(level[first:stop]) if with_nulls else ()), stop - first]
        humps += [slice(first + a, first + b) for a, b in pairwise(edges) if b - a >= FEWEST_LOBE_SAMPLES]
    return humps


def _side_lobes(excess: Excess, humps: list[slice], main: int, side: int, taken: Bools, setup: Setup) -> list[int]:
    """Neighbouring humps on one side that are weak and carry on the main lobe's fringe."""
    assert setup.beam_fwhm_rad is not None
    width_s, peak = excess.half_power_s(humps[main]), excess.level[humps[main]].max()
    # From one lobe to the next, the rate changes by up to three times the angle travelled.
    turned_rad = LOBE_SPACING_FWHM * setup.beam_fwhm_rad
    tolerance_rad = 3 * turned_rad * setup.phase_per_angle * setup.beam_fwhm_rad / width_s * excess.step_s
    chain, k = [main], main
    while 0 <= (k := k + side) < len(humps) and not taken[k]:
        near, far = humps[chain[-1]], humps[k]
        earlier, later = (near, far)[::side]
        if excess.time_s[later.start] - excess.time_s[earlier.stop - 1] > (0.75 if len(chain) == 1 else 1.5) * width_s:
            break
        if np.ptp(excess.time_s[far]) < width_s / 4:
            continue  # a ripple in a null, too short for a lobe
        middle = (near.start + near.stop) // 2
        facing = slice(middle, near.stop) if side > 0 else slice(near.start, middle + 1)
        change = (excess.fringe_rate_rad_s(far) - excess.fringe_rate_rad_s(facing)) * excess.step_s
        too_strong = excess.level[far].max() > min(STRONGEST_SIDE_LOBE * peak, NULL_DEPTH * excess.level[near].max())
        if too_strong or np.any(np.abs(np.angle(np.exp(1j * change))) > tolerance_rad):
            break
        chain.append(k)
    return chain[1:]


def find_passes(excess: Excess, setup: Setup, threshold_sigma: float) -> list[Pass]:
    """The strongest hump is a main lobe and claims its side lobes; then the strongest that is left."""
    humps = _humps(excess.level, with_nulls=setup.beam_fwhm_rad is not None)
    peaks = np.array([excess.level[span].max() for span in humps])
    starts_s = excess.time_s[[span.start for span in humps]]
    taken, passes = np.zeros(len(humps), bool), []
    for main in np.argsort(-peaks, kind="stable"):
        span = humps[main]
        if peaks[main] < threshold_sigma:
            break
        if taken[main] or excess.good[span].sum() < FEWEST_PASS_SAMPLES:
            continue
        steady = coherence(excess.time_s[span], excess.residual[span], excess.good[span], excess.step_s)
        if np.average(steady.max(1), weights=excess.level[span]) < COHERENT:
            continue  # a burst of noise
        lobes = {0: span}
        taken[main] = True
        if setup.beam_fwhm_rad:
            for side in (-1, 1):
                for order, k in enumerate(_side_lobes(excess, humps, main, side, taken, setup), 1):
                    lobes[side * order], taken[k] = humps[k], True
            # Far lobes that the chain did not reach are not passes of their own.
            reach_s = 2 * np.ptp(excess.time_s[span]) + 6 * excess.half_power_s(span)
            taken |= (np.abs(starts_s - starts_s[main]) < reach_s) & (peaks < USUAL_SIDE_LOBE * peaks[main])
        passes.append(_pass_from(excess.time_s, lobes))
    return sorted(passes, key=lambda found: found.start_s)
