"""An FX correlator: X_q = ⟨F(x_q) · conj F(x_0)⟩, a few transforms at a time so that they stay in the cache."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, fftshift

from fringetrack.arrays import Complexes, Floats

# Complex samples of all antennas that are transformed at once: half a megabyte.
CACHED_SAMPLES = 2**16
# Each antenna's own power serves only to find faults, so one batch in so many is enough.
POWER_EVERY = 8
# A low orbit's carrier moves by up to this share of itself in a second. Finer channels would gain nothing.
FASTEST_DRIFT_PER_S = 4e-7
FEWEST_CHANNELS, MOST_CHANNELS = 64, 4096


def channel_count(rate_hz: float, centre_hz: float, integration_s: float) -> int:
    wanted = rate_hz / max(FASTEST_DRIFT_PER_S * centre_hz * integration_s, 16 / integration_s)
    return int(np.clip(2 ** np.rint(np.log2(wanted)), FEWEST_CHANNELS, MOST_CHANNELS))


@dataclass(frozen=True)
class Integration:
    """`cross` (antennas − 1, channels) and `power` (antennas, channels), lowest frequency first.

    `clipped` is the share of each antenna's values that rest on the converter's limits.
    """

    cross: Complexes
    power: Floats
    clipped: Floats


class Correlator:
    def __init__(self, antennas: int, channels: int, component: np.dtype) -> None:
        self.antennas, self.channels, self.component = antennas, channels, component
        self.batch = max(CACHED_SAMPLES // (antennas * channels), 2)
        self.voltages = np.empty((antennas, self.batch * channels, 2), np.float32)
        self.products = np.empty((antennas - 1, self.batch, channels), np.complex64)
        self.rising = fftshift(np.arange(channels))
        self.limits = (np.iinfo(component).min, np.iinfo(component).max) if component.kind in "iu" else None

    def _load(self, streams: list[Floats], first: int, stop: int) -> Complexes:
        """Each stream has shape (samples, 2). Moving I and Q as one number takes interleaved antennas apart quickly."""
        voltages, pair = self.voltages[:, : stop - first], f"V{2 * self.component.itemsize}"
        whole = {2: "u2", 4: "u4", 8: "u8"}.get(2 * self.component.itemsize, pair)
        for own, stream in zip(voltages, streams, strict=True):
            own[...] = np.ascontiguousarray(stream[first:stop].view(whole)).view(self.component)
        if self.limits and self.component.kind == "u":
            voltages -= self.limits[1] / 2
        return voltages.view(np.complex64).reshape(self.antennas, -1, self.channels)

    def integrate(self, streams: list[Floats]) -> Integration:
        """Over streams that hold a whole number of transforms."""
        count, step = len(streams[0]), self.batch * self.channels
        cross, power = (
            np.zeros((self.antennas - 1, self.channels), np.complex64),
            np.zeros((self.antennas, 2 * self.channels)),
        )
        powered = 0
        for number, first in enumerate(range(0, count, step)):
            voltages = self._load(streams, first, min(first + step, count))
            if not number:
                clipped = self._clipped(voltages)
            spectra = fft(voltages, overwrite_x=True)
            if not number % POWER_EVERY or self.antennas == 1:
                parts = spectra.view(np.float32)
                power, powered = power + np.einsum("atk,atk->ak", parts, parts), powered + spectra.shape[1]
            products = np.multiply(
                spectra[1:], np.conjugate(spectra[0], out=spectra[0]), out=self.products[:, : spectra.shape[1]]
            )
            cross += products.sum(1)
        power = (power[:, ::2] + power[:, 1::2]) / (powered * self.channels)
        return Integration(cross.take(self.rising, 1) / count, power.take(self.rising, 1), clipped)

    def _clipped(self, voltages: Complexes) -> Floats:
        """From the first transforms alone."""
        if self.limits is None:
            return np.zeros(self.antennas)
        sizes = np.abs(voltages[:, :2].view(np.float32)).reshape(self.antennas, -1)
        at_limit = sizes >= (self.limits[1] - self.limits[0]) / 2 - 0.75
        return np.array([np.count_nonzero(own) for own in at_limit]) / sizes.shape[1]
