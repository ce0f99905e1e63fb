"""The fringes that the search followed, in groups that must be read together."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_closing
from scipy.sparse.csgraph import connected_components

from fringetrack.arrays import Floats
from fringetrack.reduction._scene.emitters import Crosser, Watch
from fringetrack.reduction._scene.field import is_fixed_source
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES
from fringetrack.reduction._search.detection import FWHM_PER_SIGMA, SIDE_LOBE
from fringetrack.reduction._search.mixture import Component, Mixture
from fringetrack.sky.setup import overhead_rate_rad_s

# A larger crowd is cut up, to bound the cost. The others are then subtracted as they were followed.
MOST_TOGETHER = 12
# An extent is that of what has this share of its peak, and this many times the noise. Each round can treble it.
BRIGHT, CLEAR, ROUNDS = 0.15, 5.0, 3


@dataclass(frozen=True)
class Proposal:
    """A fringe with its smoothed `level`, the slot and half-power width of its top, and the slots that bear on it."""

    fringe: Component
    level: Floats
    top: int
    width: int
    span: slice


def extent(slots: Floats, level: Floats, at: float, width: float, noise: float) -> tuple[float, float]:
    """The middle and half-power width of the signal around a hump, through beats and silences, by its moments."""
    for _ in range(ROUNDS):
        near = np.abs(slots - at) <= max(Crosser.FITTED * width, np.abs(slots - at).min())
        power = level**2 * (near & (level > max(BRIGHT * level[near].max(), CLEAR * noise)))
        if not power.any():
            break
        at = np.average(slots, weights=power)
        width = max(FWHM_PER_SIGMA * np.sqrt(2 * np.average((slots - at) ** 2, weights=power)), FEWEST_LOBE_SAMPLES)
    return float(at), float(width)


def _proposal(one: Component, mixture: Mixture, watch: Watch, noise: float) -> Proposal:
    # Bridging what a key or a quick tumble cuts out of it.
    level = gaussian_filter1d(grey_closing(np.abs(one.share).mean(1), 4 * int(one.smoothing) + 1), one.smoothing)
    top, width = one.span.start + int(level.argmax()), max(int(np.sum(level > level.max() / 2)), FEWEST_LOBE_SAMPLES)
    if (fwhm_rad := watch.setup.beam_fwhm_rad) is None:
        return Proposal(one, level, top, width, one.span)
    if mixture.single_output:  # which shows a slow fringe as several humps, and may be followed for only one
        width = max(width, int(fwhm_rad / overhead_rate_rad_s(watch.height_km[1]) / watch.step_s / 2))
    first, last = one.span.start + np.flatnonzero(level > level.max() * SIDE_LOBE / 2)[[0, -1]]
    first, last = min(top - Crosser.FITTED * width, first - width), max(top + Crosser.FITTED * width, last + width)
    slowest, fastest = (1 / speed / watch.step_s for speed in watch.speeds_per_s)
    if width < 3 * fastest:  # it may be one burst of something that is keyed
        around = mixture.between(top - slowest, top + slowest)
        heard = np.abs(mixture.own_signal([one], around)).mean(1)
        at, whole = extent(np.arange(around.start, around.stop), heard, top, width, noise)
        first, last = min(first, at - 2 * whole), max(last, at + 2 * whole)
    return Proposal(one, level, top, width, mixture.between(first, last))


def proposed_groups(mixture: Mixture, watch: Watch, noise: float) -> list[list[Proposal]]:
    """The strongest first, and so within each. What moves with the stars is left out, and stays subtracted."""
    moving = (one for one in mixture.components if not is_fixed_source(one, watch.setup, watch.step_s))
    each = sorted((_proposal(one, mixture, watch, noise) for one in moving), key=lambda one: one.top)
    top, first, stop = np.array([(one.top, one.span.start, one.span.stop) for one in each], int).reshape(-1, 3).T
    # In a beam, two belong together if one peaks within the other's span. With none, if they overlap at all.
    inside = (top if watch.setup.beam_fwhm_rad else first)[:, None]
    count, labels = connected_components((inside >= first) & (inside < stop), directed=False)
    groups = ([one for one, own in zip(each, labels, strict=True) if own == label] for label in range(count))
    parts = (group[k : k + MOST_TOGETHER] for group in groups for k in range(0, len(group), MOST_TOGETHER))
    return sorted((sorted(part, key=_faintness) for part in parts), key=lambda part: _faintness(part[0]))


def _faintness(one: Proposal) -> float:
    return -one.level.max()
