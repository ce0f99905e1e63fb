"""One satellite's signal as a pass: how it crossed the beam, and where its lobes are."""

from dataclasses import fields, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.numerics.series import runs
from fringetrack.reduction._scene.crossing import Crossing, weigh_crossings
from fringetrack.reduction._scene.emitters import Watch
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES, FEWEST_PASS_SAMPLES, Heard, Lobe, Pass
from fringetrack.reduction._search.mixture import Mixture

OUTERMOST_LOBE = 3
# About the level of the first side lobe, as a share of the peak.
BRIGHT = 0.02


def _snapped(orders: Ints, level: Floats) -> Ints:
    """With each border moved to the lowest point near it, since the real nulls are not quite the model's."""
    snapped, borders = orders.copy(), np.flatnonzero(np.diff(orders)) + 1
    reach = max(int(np.min(np.diff(borders), initial=np.sum(orders == 0)) * 0.4), 1)
    for border in borders.tolist():
        first = max(border - reach, 0)
        null = first + int(level[first : border + reach].argmin())
        snapped[min(null, border) : max(null, border)] = orders[border] if null < border else orders[border - 1]
    return snapped


def _lobes(time_s: Floats, straight_s: Floats, level: Floats, crossing: Crossing) -> tuple[Lobe, ...]:
    orders = crossing.lobe_orders(straight_s)
    if crossing.emitter == "steady":
        orders = _snapped(orders, np.abs(level))
    else:  # its nulls cannot be told from fades, so all that is bright is one lobe
        first, last = np.flatnonzero((level > BRIGHT * level.max()) | (orders == 0))[[0, -1]]
        orders = np.where((time_s >= time_s[first]) & (time_s <= time_s[last]), 0, OUTERMOST_LOBE + 1)
    if np.sum(orders == 0) < FEWEST_PASS_SAMPLES:
        orders = 0 * orders
    spans = {order: runs(orders == order)[0] for order in np.unique(orders) if abs(order) <= OUTERMOST_LOBE}
    lasting = {order: (first, stop) for order, (first, stop) in spans.items() if stop - first >= FEWEST_LOBE_SAMPLES}
    return tuple(Lobe(int(order), time_s[first], time_s[stop - 1]) for order, (first, stop) in lasting.items())


def as_pass(mixture: Mixture, span: slice, signal: Complexes, heard: Heard, watch: Watch, sizes: Floats) -> Pass | None:
    """Its own `signal` and `heard` cover the slots `span`. `sizes` are in proportion to the baselines' gains."""
    time_s, good = mixture.time_s[span], mixture.good[span].all(1)
    if good.sum() < FEWEST_PASS_SAMPLES:
        return None
    crossing = None
    lobes: tuple[Lobe, ...] = (Lobe(0, time_s[0], time_s[-1]),)
    if watch.setup.beam_fwhm_rad:
        # The part that is in phase with the fringe is not biased by the noise, as the modulus is.
        signal = signal * np.exp(-1j * heard.guide_rad)
        amplitude, noise = (signal.real * sizes.mean() / sizes).mean(1), np.hypot(heard.noise, heard.confusion).mean(1)
        if not amplitude[good].max() > 0:
            return None
        # Far lobes are tens of degrees apart, over which a satellite's speed changes.
        slots, side_lobes = np.arange(span.start, span.stop), bool(heard.side_lobes)
        straight_s = time_s + watch.step_s * ((slots if heard.straightened is None else heard.straightened) - slots)
        crossing = weigh_crossings(
            (straight_s if side_lobes else time_s)[good], amplitude[good], noise[good], watch.speeds_per_s, side_lobes
        )
        lobes = _lobes(
            time_s, straight_s, np.interp(time_s, time_s[good], gaussian_filter1d(amplitude[good], 1.0)), crossing
        )
    if not any(lobe.order == 0 for lobe in lobes):
        return None
    outline = Pass(lobes[0].start_s, lobes[-1].end_s, lobes, followed=True, crossing=crossing)
    rows = mixture.slots[outline._samples(mixture.sample_time_s)] - span.start
    arrays = {one.name: getattr(heard, one.name) for one in fields(heard)}
    return replace(outline, heard=Heard(**{k: v[rows] if isinstance(v, np.ndarray) else v for k, v in arrays.items()}))
