"""Finding an emitter in time and frequency, and following its ridge as its Doppler shift changes."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from fringetrack._radio.band import Band
from fringetrack._radio.correlator import FASTEST_DRIFT_PER_S
from fringetrack.arrays import Floats

SEED_ROWS, FITTED_ROWS = 5, 12
# The chance that noise alone makes a seed in a whole band, and a point of a ridge in one row.
FALSE_SEED, FALSE_POINT = 1e-4, 1e-3
# Longer than the silences of keyed beacons, and shorter than the time between two satellites' use of a channel.
LONGEST_SILENCE_S = 45.0
# Anything wider than this share of the band is part of the continuum.
WIDEST_SHARE = 0.3


@dataclass(frozen=True)
class Ridge:
    """The rows at which an emitter was seen, its channel in each, and the width in channels that found it."""

    rows: Floats
    channels: Floats
    width: int


class RidgeFinder:
    """Powers are summed over baselines and are 1 for each in noise. Channels of one emitter add in phase."""

    def __init__(self, band: Band) -> None:
        self.band, (count, self.baselines, channels) = band, band.left.shape
        self.widths: list[int] = [3**k for k in range(int(np.log(max(WIDEST_SHARE * channels, 1)) / np.log(3)) + 1)]
        sums = np.zeros((count, self.baselines, channels + 1), np.complex64)
        np.cumsum(band.left * np.sqrt(band.weight), axis=2, out=sums[..., 1:])
        self.sums, self.maps = sums, {}
        for width in self.widths:
            first = np.arange(0, channels - width + 1, max(width // 3, 1))
            power = self._power(sums[..., first + width] - sums[..., first], width)
            self.maps[width] = first + width // 2, uniform_filter1d(power, SEED_ROWS, axis=0, mode="constant")
        # The median leaves the noise a little wider than it is measured, hence the margin.
        self.threshold = 1.5 * gammainccinv(SEED_ROWS * self.baselines, FALSE_SEED / (3 * count * channels)) / SEED_ROWS

    @staticmethod
    def _power(sums: Floats, width: int) -> Floats:
        return (sums.real**2 + sums.imag**2).sum(-2) / width

    def seed(self) -> tuple[int, int, int] | None:
        """The row, channel and width of the strongest cell that no emitter has claimed."""
        best, seed, taken = self.threshold, None, np.pad(np.cumsum(self.band.claimed, 1, np.int16), ((0, 0), (1, 0)))
        for width, (centres, power) in self.maps.items():
            free = power * (taken[:, centres + width // 2 + 1] == taken[:, centres - width // 2])
            row, place = np.unravel_index(free.argmax(), free.shape)
            if free[row, place] > best:
                best, seed = free[row, place], (int(row), int(centres[place]), int(width))
        return seed

    def _nearest(self, row: int, expected: float, reach: float, width: int) -> float | None:
        """The centre of the strongest power within reach, if noise would not give it."""
        last = self.sums.shape[2] - 1 - width
        first = np.arange(
            max(int(expected - reach) - width // 2, 0), min(int(expected + reach) + 2 - width // 2, last + 1)
        )
        if not len(first):
            return None
        power = self._power(self.sums[row][:, first + width] - self.sums[row][:, first], width)
        if power.max() < gammainccinv(self.baselines, FALSE_POINT / len(first)):
            return None
        return float(np.average(first, weights=(power - power.max() / 2).clip(0))) + width // 2

    def follow(self, row: int, channel: int, width: int) -> Ridge:
        time_s, band = self.band.time_s, self.band
        fastest_per_s = FASTEST_DRIFT_PER_S * band.frequency_hz.mean() / band.channel_hz
        points = {row: float(channel)}
        for way in (1, -1):
            recent = sorted(points, reverse=way < 0)[-FITTED_ROWS:]
            for here in range(row + way, len(time_s) if way > 0 else -1, way):
                if (silent_s := abs(time_s[here] - time_s[recent[-1]])) > LONGEST_SILENCE_S:
                    break
                recent = [k for k in recent if abs(time_s[k] - time_s[recent[-1]]) < LONGEST_SILENCE_S]
                x, y = time_s[recent] - time_s[here], np.array([points[k] for k in recent])
                # A straight line through the last points, whose slope is believed as they grow in number.
                spread = ((x - x.mean()) ** 2).sum() + ((0.5 + width / 6) / fastest_per_s) ** 2
                expected = y.mean() - x.mean() * ((x - x.mean()) @ y) / spread
                reach = (
                    1.5
                    + width / 2
                    + fastest_per_s * silent_s * (0.3 if len(recent) > 4 or np.ptp(x) > silent_s / 2 else 1)
                )
                if (centre := self._nearest(here, expected, reach, width)) is not None:
                    points[here], recent = centre, [*recent[1 - FITTED_ROWS :], here]
        rows = np.array(sorted(points))
        return Ridge(rows, np.array([points[k] for k in rows]), width)
