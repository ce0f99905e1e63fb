"""The search for fringes: coherent sums over short windows at every fringe rate, against the noise at that rate."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft
from scipy.ndimage import uniform_filter1d

from fringetrack.arrays import Bools, Complexes, Floats

# A Gaussian window is cut where it has fallen to 0.2%.
WINDOW_SIGMAS = 3.5
# Satellites may fill over half of a recording, so the noise is read from below the median.
NOISE_QUANTILE = 0.4
# The noise at a rate is pooled over this many independent cells, which makes it good to 10%.
POOLED_CELLS = 250
# Near rate 0 a real signal's power has one degree of freedom, not two: its quantile is 0.54 as high, its tail twice.
REAL_NOISE = 2 / 0.54


@dataclass(frozen=True)
class Seed:
    """Where to start following a fringe: a sample, a window's σ in samples, and each baseline's turn a sample."""

    power: float
    sample: int
    width: float
    rates_rad: Floats


class Spectrogram:
    """Gaussian windows of σ `width` samples. Powers are scaled so that white noise gives its variance, SIN plus COS."""

    def __init__(self, signal: Complexes, good: Bools, width: float) -> None:
        self.width, self.hop, self.half = width, max(round(width), 1), int(WINDOW_SIGMAS * width)
        self.count = len(signal)
        self.window = np.exp(-0.5 * (np.arange(-self.half, self.half + 1) / width) ** 2).astype(np.float32)
        self.rates_rad = 2 * np.pi * np.fft.fftfreq(2 ** int(np.ceil(np.log2(1.5 * len(self.window)))))
        counted = self._frames(good.astype(np.float32), slice(None))
        self.weight = np.maximum(counted @ self.window**2, 1e-3)
        self.full = self.weight > 0.5 * (self.window**2).sum()
        # A steady fringe of amplitude A has the power A² × gain.
        self.gain = np.maximum(counted @ self.window, 1e-3) ** 2 / self.weight
        # Single precision is quicker, and has the range for any recording once that is in units of its own.
        self.unit = float(np.abs(signal).max()) or 1.0
        self.power = self.powers(signal, slice(None))
        self.noise = np.stack([self._noise(b, len(signal)) for b in range(signal.shape[1])])
        if not signal.imag.any():
            self.noise *= 1 + (REAL_NOISE - 1) * np.exp(-((self.rates_rad * width) ** 2))
        self.significance, self.best = np.zeros(len(self.power)), np.zeros(self.weight.shape, int)

    def _centres(self, frames: slice, first: int) -> slice:
        """Of these frames, among samples that begin at the sample `first`."""
        start, stop, _ = frames.indices(-(-self.count // self.hop))
        return slice(start * self.hop - first, (stop - 1) * self.hop + 1 - first, self.hop)

    def _frames(self, values: Floats, frames: slice, first: int = 0) -> Floats:
        padded = np.pad(values, ((self.half, self.half), (0, 0)))
        return sliding_window_view(padded, len(self.window), axis=0)[self._centres(frames, first)]

    def powers(self, signal: Complexes, frames: slice, first: int = 0) -> Floats:
        """Shape (frames, baselines, rates)."""
        sums = fft(
            self._frames((signal / self.unit).astype(np.complex64), frames, first) * self.window, len(self.rates_rad)
        )
        return (np.abs(sums) ** 2 / self.weight[frames, :, None]) * np.float64(self.unit**2)

    def _noise(self, baseline: int, count: int) -> Floats:
        power = self.power[self.full[:, baseline] | ~self.full[:, baseline].any(), baseline]
        # Noise power is distributed exponentially.
        usual = np.quantile(power, NOISE_QUANTILE, axis=0) / -np.log1p(-NOISE_QUANTILE)
        cells_per_rate = count / len(self.rates_rad)
        pooled = uniform_filter1d(usual, min(int(POOLED_CELLS / cells_per_rate) | 1, len(usual)), mode="wrap")
        # Pooled logarithms do not carry a calibrator's peak into the quiet rates beside it.
        quiet = np.exp(
            uniform_filter1d(
                np.log(usual + 1e-30 * self.unit**2),
                min(int(POOLED_CELLS / cells_per_rate) | 1, len(usual)),
                mode="wrap",
            )
        )
        nearby = uniform_filter1d(usual, 5, mode="wrap")
        return np.maximum(np.maximum(nearby, np.minimum(pooled, np.median(quiet))), usual) + 1e-30 * self.unit**2

    def noise_at(self, rates_rad: Floats) -> Floats:
        """For rates of shape (samples, baselines)."""
        bins = np.rint(rates_rad / self.rates_rad[1]).astype(int) % len(self.rates_rad)
        return self.noise[np.arange(len(self.noise)), bins]

    def frames_over(self, span: slice) -> slice:
        return slice(max((span.start - self.half) // self.hop, 0), (span.stop + self.half) // self.hop + 1)

    def assess(self, frames: slice, floor: Floats, first: int = 0) -> None:
        """Each frame's best rate on each baseline. Amplitudes under `floor` (samples, baselines) do not count."""
        power = self.power[frames]
        # An impulse or a burst of noise raises every rate alike.
        broad = np.median(power, axis=-1, keepdims=True) / np.log(2)
        ratio = power / np.maximum(self.noise, broad)
        ratio *= power > (floor[self._centres(frames, first)] ** 2 * self.gain[frames])[..., None]
        self.best[frames] = (power * (ratio >= ratio.max(-1, keepdims=True) / 2)).argmax(-1)
        # In units of the noise in one of SIN and COS. The weakest baseline decides, helped by the others.
        each = 2 * ratio.max(-1) * self.full[frames]
        self.significance[frames] = np.sqrt(np.minimum(each.mean(-1), 2 * each.min(-1)))

    def seed(self, threshold_sigma: float) -> Seed | None:
        """The strongest fringe above the threshold."""
        above = np.flatnonzero(self.significance > threshold_sigma)
        if not len(above):
            return None
        strength = np.take_along_axis(self.power[above], self.best[above, :, None], -1)[..., 0].mean(1)
        frame = above[strength.argmax()]
        return Seed(float(strength.max()), int(frame) * self.hop, self.width, self.rates_rad[self.best[frame]])
