"""Each emitter's visibility and frequency, by a filter that is matched to its own spectrum.

X_b(t, c) = V_b(t)·T(c − d(t)): the spectrum T is learnt, so a carrier, side bands and a band with no carrier are alike.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from fringetrack._radio.band import Band
from fringetrack._radio.ridges import Ridge, RidgeFinder
from fringetrack._radio.spectrum import Emission, Spectrum, Waterfall
from fringetrack.arrays import Complexes, Floats

FEWEST_ROWS, MOST_TRIES, ROUNDS = 8, 40, 3
# A satellite's carrier falls by over this share of itself in a pass, and a local one's drifts less.
LEAST_FALL = 3e-6
# Twice the speed of escape, over that of light.
MOST_FALL = 7.5e-5
# A low orbit's Doppler curve bends over a minute, so a parabola follows it over a window of this σ.
SMOOTHING_S = 12.0
# The learnt spectrum is kept where it stands this far above its noise, and holds this share of its peak.
KEPT_SIGMA, KEPT_SHARE = 5.0, 0.01
# Side bands are sought this far to either side.
WIDEST_HZ = 30e3
# Interpolation between channels places a line no better than this.
CHANNEL_ERROR = 0.1
PICTURE_ROWS, PICTURE_COLUMNS = 240, 256


def smooth_curve(time_s: Floats, values: Floats, weights: Floats, at_s: Floats) -> Floats:
    """Local parabolas, with wild points given little weight. Their window has heavy tails, to reach across silences."""
    x = (time_s - at_s[:, None]) / SMOOTHING_S
    window, robust = (1 + x**2 / 6) ** -4.0, weights
    for _ in range(3):
        weighted = window * robust
        powers = [weighted]
        for _ in range(4):
            powers.append(powers[-1] * x)
        sums = np.array([power.sum(1) for power in powers])
        matrix = np.moveaxis(sums[np.add.outer(np.arange(3), np.arange(3))], -1, 0) + 1e-9 * sums[
            0, :, None, None
        ] * np.eye(3)
        curve = np.linalg.solve(matrix, np.stack([power @ values for power in powers[:3]], -1)[..., None])[:, 0, 0]
        misfit = (values - np.interp(time_s, at_s, curve)) * np.sqrt(weights)
        robust = weights / (1 + (misfit / (4 * np.median(np.abs(misfit)) + 1e-12)) ** 2)
    return curve


class _Emitter:
    """`centre` is its channel in each of the band's `rows`. `template` is its spectrum at `offsets` from there."""

    def __init__(self, band: Band, ridge: Ridge) -> None:
        self.band, self.rows = band, slice(ridge.rows[0], ridge.rows[-1] + 1)
        self.time_s, self.width = band.time_s[self.rows], ridge.width
        self.centre = smooth_curve(band.time_s[ridge.rows], ridge.channels, np.ones(len(ridge.rows)), self.time_s)
        reach = int(min(max(WIDEST_HZ / band.channel_hz, ridge.width), len(band.frequency_hz) / 4))
        self.offsets = np.arange(-reach, reach + 1)
        self.template = np.clip(max(ridge.width, 2) / 2 + 0.5 - np.abs(self.offsets), 0, 1)

    def _aligned(self) -> tuple[Complexes, Floats]:
        """The spectra (rows, baselines, offsets) about the centre, and their weights."""
        count, place = len(self.band.frequency_hz), np.floor(self.centre).astype(int)
        channels = place[:, None] + np.r_[self.offsets, self.offsets[-1] + 1]
        inside, channels = (channels >= 0) & (channels < count), channels.clip(0, count - 1)
        cells = np.take_along_axis(self.band.left[self.rows], channels[:, None], 2)
        beyond = (self.centre - place).astype(np.float32)[:, None, None]
        weight = self.band.weight[:, channels].swapaxes(0, 1) * inside[:, None]
        return cells[..., :-1] + beyond * np.diff(cells), np.minimum(weight[..., :-1], weight[..., 1:])

    def refine(self, learn: bool) -> None:
        cells, weight = self._aligned()
        weighted, template = cells * weight, self.template.astype(np.float32)
        self.visibility = weighted @ template / (weight @ template**2 + 1e-30)
        conjugate = self.visibility.conj().astype(np.complex64)
        match = np.einsum("tb,tbo->to", conjugate, weighted).real
        information = np.einsum("tb,tbo->to", np.abs(conjugate) ** 2, weight)
        if learn:
            learnt, sigma = match.sum(0) / (information.sum(0) + 1e-30), (2 * information.sum(0) + 1e-30) ** -0.5
            smooth = gaussian_filter1d(learnt, 1.0)
            kept = (smooth > KEPT_SIGMA * sigma) & (smooth > KEPT_SHARE * smooth.max())
            self.template = np.where(kept, learnt.clip(0), 0) if kept.any() else self.template
            self.template /= self.template.sum()
        # A spectrum that is moved by δ changes by −δ·T′. Smoothing keeps T's own noise out of its slope.
        width = 1 / (template**2).sum() * template.sum() ** 2
        slope = np.gradient(gaussian_filter1d(template, max(min(width / 12, 8), 0.4)))
        sharpness = information @ (slope * np.gradient(template)) + 1e-30
        self.measured = self.centre - (match - information * template) @ slope / sharpness
        self.sigma = np.hypot(np.sqrt(information @ slope**2 / 2) / np.abs(sharpness), CHANNEL_ERROR)
        self.noise = (2 * (weight @ template**2) + 1e-30) ** -0.5
        self.seen = (np.abs(self.visibility / self.noise) ** 2).mean(1) > KEPT_SIGMA**2
        if learn and self.seen.sum() > FEWEST_ROWS // 2:
            self.centre = smooth_curve(
                self.time_s[self.seen], self.measured[self.seen], self.sigma[self.seen] ** -2.0, self.time_s
            )

    def footprint(self) -> Floats:
        """The cells (rows, channels) that it fills."""
        filled = maximum_filter1d(self.template > 0, 5)
        places = np.arange(len(self.band.frequency_hz)) - np.rint(self.centre).astype(int)[:, None] - self.offsets[0]
        return filled[places.clip(0, len(filled) - 1)] & (places >= 0) & (places < len(filled))

    def follows(self, other: "_Emitter") -> bool:
        """Whether it keeps step in phase with a stronger emitter, and so is a part of that."""
        _, here, there = np.intersect1d(self.time_s[self.seen], other.time_s, return_indices=True)
        if self.band.real:  # with no phase, a side band shows by keeping its distance
            apart = (self.measured[self.seen][here] - other.centre[there])[other.seen[there]]
            near = np.abs(apart - np.median(apart)) < 2 + max(self.width, other.width) / 2 if len(apart) else apart > 0
            return len(apart) > self.seen.sum() / 4 and bool(near.mean() > 0.5)
        product = self.visibility[self.seen][here] * other.visibility[there].conj()
        return len(here) > self.seen.sum() / 2 and bool(np.all(np.abs(product.sum(0)) > 0.7 * np.abs(product).sum(0)))

    def moves(self) -> bool:
        """A local transmitter keeps its frequency and its phase."""
        if len(seen := self.visibility[self.seen]) < FEWEST_ROWS:
            return False
        fall = -np.diff(self.centre[self.seen][[0, -1]]).item()
        least, most = np.array([LEAST_FALL, MOST_FALL]) * self.band.frequency_hz.mean() / self.band.channel_hz
        # One antenna cannot tell a rise from interference, so only several can be found to have I and Q swapped.
        swept = max(least, 3) < fall < most + 3
        return swept or (
            len(seen) >= 2 * FEWEST_ROWS
            and not self.band.real
            and bool(np.any(np.abs(seen.sum(0)) < 0.9 * np.abs(seen).sum(0)))
        )

    def emission(self) -> Emission:
        band, middle = self.band, self.template @ self.offsets
        frequency_hz = band.frequency_hz[0] + band.channel_hz * (np.where(self.seen, self.measured, np.nan) + middle)
        nominal_hz = float(band.frequency_hz[0] + band.channel_hz * (self.centre[[0, -1]].mean() + middle))
        width_hz = band.channel_hz * float(np.sqrt(12 * self.template @ (self.offsets - middle) ** 2 + 1))
        spectrum = Spectrum(nominal_hz, frequency_hz - nominal_hz, band.channel_hz * self.sigma, width_hz)
        if band.real:
            spectrum = replace(
                spectrum, strength_db=10 * np.log10((np.abs(self.visibility) / self.noise)[:, 0].clip(1))
            )
        kept = slice(0 if band.real else None)
        return Emission(
            self.time_s, band.unit * self.visibility[:, kept], band.unit * np.median(self.noise, axis=0)[kept], spectrum
        )


def _search(band: Band) -> list[_Emitter]:
    finder, emitters = RidgeFinder(band), list[_Emitter]()
    for _ in range(MOST_TRIES):
        if (seed := finder.seed()) is None:
            break
        ridge = finder.follow(*seed)
        for row, channel in zip(ridge.rows, np.rint(ridge.channels).astype(int), strict=True):
            band.claimed[max(row - 2, 0) : row + 3, max(channel - ridge.width, 0) : channel + ridge.width + 1] = True
        if len(ridge.rows) < FEWEST_ROWS:
            continue
        one = _Emitter(band, ridge)
        for _ in range(ROUNDS):
            one.refine(learn=True)
        band.claimed[one.rows] |= one.footprint()
        if one.moves() and not any(one.follows(other) for other in emitters):
            emitters.append(one)
    return emitters


def find_emitters(band: Band) -> tuple[list[Emission], Complexes]:
    """The emitters, and the continuum (times, baselines) in the channels that they and the birdies leave free."""
    emitters, occupied = _search(band), np.zeros(len(band.frequency_hz), bool)
    for one in emitters:
        occupied |= one.footprint().any(0)
    if emitters:
        band.subtract_background(occupied)
    line = np.abs(
        band.still - np.median(band.still.real, 1, keepdims=True) - 1j * np.median(band.still.imag, 1, keepdims=True)
    )
    weight = band.weight * (~occupied if occupied.mean() < 0.9 else 1) * np.where(line**2 > 9 * band.variance, 1e-6, 1)
    continuum = np.einsum("tbc,bc->tb", band.cross, (weight / weight.sum(1, keepdims=True)).astype(np.float32)).astype(
        complex
    )
    for one in emitters:
        one.refine(learn=False)
        # What leaks out of its channels keeps step with it.
        own = continuum[one.rows] - continuum[one.rows].mean(0)
        continuum[one.rows] -= (
            one.visibility * (own * one.visibility.conj()).sum(0) / (np.abs(one.visibility) ** 2).sum(0)
        )
    return [one.emission() for one in emitters], band.unit * continuum


def picture(band: Band) -> Waterfall:
    """Each pixel holds the strongest cell in it, in decibels over the noise."""
    power = ((band.left.real**2 + band.left.imag**2) * band.weight).mean(1)
    rows = np.minimum(
        (band.time_s - band.time_s[0]) // max(np.ptp(band.time_s) / PICTURE_ROWS, band.step_s), PICTURE_ROWS - 1
    ).astype(int)
    power = np.maximum.reduceat(power, np.arange(0, power.shape[1], -(-power.shape[1] // PICTURE_COLUMNS)), axis=1)
    pixels = np.zeros((rows[-1] + 1, power.shape[1]))
    np.maximum.at(pixels, rows, power)
    decibels = 10 * np.log10(np.maximum(pixels / (1.5 * np.median(pixels) + 1e-30), 1))
    # Sixteen shades are enough to see by, and make a small file.
    shade = 17 * np.rint(15 * decibels / max(decibels.max(), 10)).astype(np.uint8)
    return Waterfall(shade, band.time_s[[0, -1]], band.frequency_hz[[0, -1]] + np.array([-0.5, 0.5]) * band.channel_hz)
