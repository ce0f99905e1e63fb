"""From the fringes that were followed to passes, each with its lobes and what its amplitude says."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack.arrays import Bools, Floats, Ints
from fringetrack.numerics.series import runs
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.crossing import Crossing, weigh_crossings
from fringetrack.reduction._scene.detection import LOW_PASS_SLOWER, Detector
from fringetrack.reduction._scene.mixture import Component, Mixture, overlap, response
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES, FEWEST_PASS_SAMPLES, Lobe, Pass
from fringetrack.reduction._scene.spectrogram import Spectrogram
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.frames import EARTH_RATE_RAD_S
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

OUTERMOST_LOBE = 3
# About the level of the first side lobe, as a share of the peak.
BRIGHT = 0.02
# What noise and unequal channels move a constant phase by.
STILL_RAD = 0.4


def drifts_as_a_star(setup: Setup, rates_rad_s: Floats, half_power_s: float) -> bool:
    """Whether something crosses a drift scan's beam as slowly, and fringes as fast, as the turning sky does."""
    if setup.pointing_enu is None or setup.beam_fwhm_rad is None:
        return False
    sky_motion = -EARTH_RATE_RAD_S * np.cross(setup.site.pole_enu, setup.pointing_enu)
    expected_rad_s = geometric_phase_rad(setup.baselines_enu_m, sky_motion, setup.wavelength_m)
    # The rate changes across the beam by about the beam's width in radians. Its sign may be a mistake or a mirror's.
    tolerance_rad_s = 2 * setup.beam_fwhm_rad * setup.sidereal_fringe_rate_rad_s
    slow = half_power_s > 0.3 * setup.beam_fwhm_rad / EARTH_RATE_RAD_S
    return slow and bool(np.all(np.abs(np.abs(rates_rad_s) - np.abs(expected_rad_s)) < tolerance_rad_s))


def is_fixed_source(one: Component, setup: Setup, step_s: float) -> bool:
    level = np.abs(one.share).mean(1)
    bright = level >= level.max() / 2
    if setup.beam_fwhm_rad is None:
        # An unnamed calibrator, in pieces: the zero levels that were fitted to it bend its phase by up to half a turn.
        sidereal_rad = 1.5 * setup.sidereal_fringe_rate_rad_s * np.ptp(np.flatnonzero(bright)) * step_s
        return bool(np.all(np.ptp(one.phase_rad[bright], axis=0) < sidereal_rad + np.pi))
    return drifts_as_a_star(setup, one.rate_rad[bright].mean(0) / step_s, bright.sum() * step_s)


def _is_zero_error(one: Component, mixture: Mixture, attenuated: Bools) -> bool:
    """Undoing an attenuator magnifies the zero levels' error into a fringe that stands still under another pass."""
    power = (np.abs(one.share) ** 2).sum(1) + 1e-300
    still = response(one.rate_rad, 2 * one.smoothing).min(1) * attenuated[one.span]
    stronger = any(np.abs(other.share).max() > np.abs(one.share).max() for other in mixture.neighbours(one))
    return stronger and bool(np.average(still, weights=power) > 0.5)


def _is_side_band(one: Component, mixture: Mixture) -> bool:
    """A keyed or tumbling satellite's real envelope puts a twin of each side band on its other side."""
    for parent in mixture.neighbours(one):
        here, there = overlap(one.span, parent.span)
        if (
            np.abs(parent.share).max() < 0.8 * np.abs(one.share).max()
            or np.abs(one.share[here]).sum() < np.abs(one.share).sum() / 2
        ):
            continue
        apart = response(one.rate_rad[here] - parent.rate_rad[there], one.smoothing).max(1) < 0.1
        twin = (
            one.share[here].conj()
            * np.exp(2j * parent.smooth_phase_rad[there])
            * (apart[:, None] & mixture.good[one.span][here])
        )
        rest = mixture.signal[one.span][here] - one.share[here] - parent.share[there]
        if apart.mean() > 0.5 and np.vdot(twin, rest).real > np.vdot(twin, twin).real / 2:
            return True
    return False


def what_else(one: Component, outline: Pass, mixture: Mixture, setup: Setup, height_km: Floats) -> str | None:
    """What an emitter is, if it does not do as a satellite must: trace the beam, or at least turn its fringe."""
    level = np.abs(one.share).mean(1)
    bright = np.flatnonzero(level > level.max() / 4)
    sidereal_rad = setup.sidereal_fringe_rate_rad_s * np.ptp(bright) * mixture.step_s
    still = np.all(np.ptp(one.smooth_phase_rad[bright], axis=0) < sidereal_rad + STILL_RAD)
    if still and outline.crossing and outline.crossing.emitter != "steady":
        return "a source that stands still, on the ground or in the sky"
    cut = one.span.start == 0 or one.span.stop == len(mixture.time_s) or not mixture.good[one.span].all()
    quickest_s = (setup.beam_fwhm_rad or 0.0) / overhead_rate_rad_s(height_km[0])
    return "a burst, too brief for any target" if np.ptp(bright) * mixture.step_s < quickest_s / 2 and not cut else None


def _snapped(orders: Ints, level: Floats) -> Ints:
    """With each border moved to the lowest point near it, since the real nulls are not quite the model's."""
    snapped, borders = orders.copy(), np.flatnonzero(np.diff(orders)) + 1
    reach = max(int(np.min(np.diff(borders), initial=np.sum(orders == 0)) * 0.4), 1)
    for border in borders.tolist():
        first = max(border - reach, 0)
        null = first + int(level[first : border + reach].argmin())
        snapped[min(null, border) : max(null, border)] = orders[border] if null < border else orders[border - 1]
    return snapped


def _lobes(time_s: Floats, level: Floats, crossing: Crossing) -> tuple[Lobe, ...]:
    orders = crossing.lobe_orders(time_s)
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


def as_pass(one: Component, mixture: Mixture, spectrum: Spectrogram, setup: Setup, height_km: Floats) -> Pass | None:
    time_s, good = mixture.time_s[one.span], mixture.good[one.span].all(1)
    if good.sum() < FEWEST_PASS_SAMPLES:
        return None
    crossing = None
    lobes: tuple[Lobe, ...] = (Lobe(0, time_s[0], time_s[-1]),)
    if setup.beam_fwhm_rad:
        signal, noise = mixture.without_flicker(one, spectrum)
        size = np.abs(one.share).sum(0) / np.abs(one.share).sum(0).mean()
        # The part that is in phase with the fringe is not biased by the noise, as the modulus is.
        amplitude = (signal * np.exp(-1j * one.smooth_phase_rad) / size).real.mean(1)
        noise = np.hypot(noise, mixture.confusion(one)).mean(1)
        fastest, slowest = (overhead_rate_rad_s(height) / setup.beam_fwhm_rad for height in height_km)
        rates_per_s = slowest / LOW_PASS_SLOWER**2, 1.2 * fastest
        crossing = weigh_crossings(time_s[good], amplitude[good], noise[good], rates_per_s)
        lobes = _lobes(time_s, np.interp(time_s, time_s[good], gaussian_filter1d(amplitude[good], 1.0)), crossing)
    return Pass(lobes[0].start_s, lobes[-1].end_s, lobes, followed=True, crossing=crossing)


def find_satellites(
    samples: Samples, mixture: Mixture, setup: Setup, height_km: Floats, floor: Floats, threshold_sigma: float
) -> dict[Component, Spectrogram]:
    """Each with the spectrum that found it.

    `floor` (samples, baselines) is what the background's misfit could reach.
    """
    detector = Detector(mixture, setup, (height_km[0], height_km[1]), mixture.spread(floor))
    detector.search(threshold_sigma)
    attenuated = mixture.spread(samples.gain < 1)
    return {
        one: detector.followers[one][1]
        for one in mixture.components
        if not (
            is_fixed_source(one, setup, mixture.step_s)
            or _is_zero_error(one, mixture, attenuated)
            or _is_side_band(one, mixture)
        )
    }
