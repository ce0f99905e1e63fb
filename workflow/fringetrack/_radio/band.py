"""A stretch of cross spectra, with what does not move taken out: the DC spike, birdies, crosstalk and the continuum."""

import numpy as np
from scipy.ndimage import median_filter

from fringetrack.arrays import Bools, Complexes, Floats

# A birdie with its leakage is narrower than this many channels.
LINE_CHANNELS = 15
# Noise has 5.3 times the power of the median squared change in its size. The rest is a margin.
POWER_PER_FLICKER = 8.0
MOST_ROWS_FOR_A_MEDIAN = 300
# The median of real noise's square is a third of that of complex noise with the same far tail.
REAL_VARIANCE = 3.0


def complex_median(values: Complexes, axis: int) -> Complexes:
    return np.median(values.real, axis) + 1j * np.median(values.imag, axis)


class Band:
    """`left` (times, baselines, channels) is what no emitter has claimed yet, and `variance` its noise's power.

    All is in multiples of `unit`, which keeps single precision in range. One antenna's own power is `real`.
    """

    def __init__(self, time_s: Floats, frequency_hz: Floats, cross: Complexes) -> None:
        self.time_s, self.frequency_hz = time_s, frequency_hz
        self.step_s, self.channel_hz = float(np.median(np.diff(time_s))), float(np.median(np.diff(frequency_hz)))
        self.unit, self.real = float(np.abs(cross[:: len(cross) // 16 + 1]).mean()) or 1.0, not np.iscomplexobj(cross)
        if self.real:  # a power carries the receiver's gain, which differs from channel to channel and drifts
            cross = cross / np.median(cross[:: len(cross) // MOST_ROWS_FOR_A_MEDIAN + 1], 0).clip(1e-9 * self.unit)
            cross, self.unit = cross / np.median(cross, 2, keepdims=True).clip(1e-9), 1.0
        cross = (cross / self.unit).astype(np.complex64)
        self.cross, some = cross, cross[:: len(cross) // MOST_ROWS_FOR_A_MEDIAN + 1]
        self.still = complex_median(some, 0).astype(np.complex64)
        # Neighbouring channels share a wide emitter but not their noise, whose power is distributed exponentially.
        steps = np.median(np.abs(np.diff(some - self.still, axis=2)) ** 2, axis=0) / (2 * np.log(2))
        steps = np.minimum(np.pad(steps, ((0, 0), (1, 0)), "edge"), np.pad(steps, ((0, 0), (0, 1)), "edge"))
        # A narrow emitter that stays in its channel is told from noise by its steady size.
        flicker = np.median(np.diff(np.abs(some - self.still), axis=0) ** 2, axis=0)
        steps = np.minimum(steps, POWER_PER_FLICKER * flicker)
        smooth = median_filter(steps, (1, LINE_CHANNELS), mode="nearest")
        self.variance = np.maximum(
            np.where(steps > 2 * smooth, steps, 1.1 * smooth), 1e-12 * np.abs(some).max() ** 2 + 1e-30
        )
        self.variance *= REAL_VARIANCE if self.real else 1
        self.weight = (1 / self.variance).astype(np.float32)
        self.claimed = np.zeros((len(time_s), len(frequency_hz)), bool)
        self.subtract_background()

    def subtract_background(self, occupied: Bools | None = None) -> None:
        """In channels that an emitter `occupied`, the median holds some of it, so only the narrow lines are kept."""
        still = self.still
        if occupied is not None and 0 < occupied.sum() < 0.9 * len(occupied):
            window = {"size": (1, LINE_CHANNELS), "mode": "nearest"}
            smooth = median_filter(still.real, **window) + 1j * median_filter(still.imag, **window)
            free = np.flatnonzero(~occupied)
            bridged = np.array([np.interp(np.arange(len(occupied)), free, row[free]) for row in smooth])
            lines = (still - smooth) * (np.abs(still - smooth) ** 2 > self.variance)
            still = np.where(occupied, lines + bridged, still).astype(np.complex64)
        self.left = self.cross - still
        every = max(self.left.shape[2] // 128, 1)
        self.left -= complex_median(self.left[..., ::every], 2)[..., None].astype(np.complex64)
