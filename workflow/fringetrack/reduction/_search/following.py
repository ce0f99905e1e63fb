"""Following one satellite's fringe outwards from a seed, through fades, silences and the beam's nulls.

The phase is a Gaussian process. Along a straight line it is K·x/√(1 + x²) with x = ωt, whose derivatives grow as
those of the kernel K²/(1 + (ω·Δt/2)²) do; K is the phase per angle. Points join while the process predicts them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.reduction._search.spectrogram import Seed

# In units of the seed's window: how far a fringe is followed, and the σ over which its samples are averaged.
REACH, SMOOTHING = 32, 0.4
# The angular rates that are tried, in units of the one that the seed's window suits.
RATE_FACTORS = np.geomspace(0.15, 1.7, 6)
VISIBLE_SIGMA = 3.0
# A phase that is predicted this well cannot be taken for its neighbour a turn away.
PREDICTED_RAD = 0.7
# Scintillation and multipath, which no strength of signal removes.
PHASE_SCATTER_RAD = 0.1
# What averaging lets through of another fringe, as a share of all that stands above the background.
LEAKAGE = 0.12
MOST_ROUNDS = 80

# (samples, fringe rates in radians a sample) -> the power of the noise there
Noise = Callable[[Floats, Floats], Floats]


@dataclass
class Follower:
    """`phase_rad` (samples, baselines) covers `reach`, and holds within `span`, which counts from the same zero."""

    reach: slice
    smoothing: float
    phase_rad: Floats
    points: Floats
    joined: Bools
    rate_rad: float
    span: slice

    @classmethod
    def from_seed(cls, seed: Seed, count: int, angle_rad: float) -> "Follower":
        """`angle_rad` is how far a satellite moves in one σ of the window that suits it."""
        reach = slice(max(seed.sample - int(REACH * seed.width), 0), min(seed.sample + int(REACH * seed.width), count))
        smoothing, samples = max(SMOOTHING * seed.width, 1.2), np.arange(reach.start, reach.stop)
        spacing = 1.5 * smoothing
        points = seed.sample + spacing * np.arange(
            -((seed.sample - reach.start) // spacing), (reach.stop - seed.sample) / spacing
        )
        phase_rad, near = np.outer(samples - seed.sample, seed.rates_rad), np.abs(points - seed.sample) < 1.1 * spacing
        return cls(reach, smoothing, phase_rad, points, near, angle_rad / seed.width, reach)

    @property
    def inside(self) -> slice:
        return slice(self.span.start - self.reach.start, self.span.stop - self.reach.start)

    def _kernel(self, a: Floats, b: Floats, rate_rad: float) -> Floats:
        # The straight part also covers a fringe so fast that its samples are aliased.
        a, b = (a - self.points.mean()) * rate_rad, (b - self.points.mean()) * rate_rad
        return 1 / (1 + ((a[:, None] - b) / 2) ** 2) + np.outer(a, b)

    def _factors(self, rate_rad: float, sizes: Floats, sigma_rad: Floats) -> list[tuple[Floats, bool]]:
        kernel = self._kernel(self.points[self.joined], self.points[self.joined], rate_rad)
        pairs = zip(sizes, sigma_rad.T, strict=True)
        return [cho_factor(size**2 * kernel + np.diag(sigma**2), check_finite=False) for size, sigma in pairs]

    def _likeliest_rate_rad(self, sizes: Floats, values_rad: Floats, sigma_rad: Floats) -> float:
        def cost(rate_rad: float) -> float:
            pairs = zip(self._factors(rate_rad, sizes, sigma_rad), values_rad.T, strict=True)
            return sum(y @ cho_solve(f, y, check_finite=False) + 2 * np.log(np.diag(f[0])).sum() for f, y in pairs)

        return float(min(self.rate_rad * RATE_FACTORS, key=cost))

    def follow(self, signal: Complexes, good: Bools, noise: Noise, background: Floats, sizes: Floats) -> None:
        """`signal` and `good` cover `reach`. Each baseline has its `background` power, and its phase per angle."""
        samples = np.arange(self.reach.start, self.reach.stop)
        window = np.exp(-0.5 * np.minimum(((self.points[:, None] - samples) / self.smoothing) ** 2, 100))
        weight = window @ good + 1e-9
        dilution, covered = window**2 @ good / weight**2, (weight > 0.3 * np.sqrt(2 * np.pi) * self.smoothing).all(1)
        leak_power = LEAKAGE**2 * ((window @ np.abs(signal * good) ** 2) / weight - 2 * background).clip(0)
        at = np.rint(self.points - self.reach.start).astype(int).clip(0, len(samples) - 1)
        predicted_rad, rate_rad, chosen_at, still = np.where(self.joined, 0, np.inf), 0.0, 0, 0
        for attempt in range(MOST_ROUNDS):
            turned = signal * good * np.exp(-1j * self.phase_rad)
            mean = (window @ turned.real + 1j * (window @ turned.imag)) / weight
            if not attempt:
                offset = np.exp(1j * np.angle(mean[self.joined].sum(0)))
                self.phase_rad, mean = self.phase_rad + np.angle(offset), mean / offset
            variance = noise(self.reach.start + at, np.gradient(self.phase_rad, axis=0)[at]) / 2 * dilution + leak_power
            ratio, miss_rad = np.abs(mean) / np.sqrt(variance + 1e-300), np.angle(mean)
            visible = (np.mean(ratio**2, 1) > VISIBLE_SIGMA**2) & (ratio.min(1) > VISIBLE_SIGMA / 2) & covered
            joined = visible & (predicted_rad < PREDICTED_RAD) & (np.abs(miss_rad).max(1) < np.pi / 2)
            if joined.sum() < 2:
                self.joined = joined
                break
            still = still + 1 if joined.sum() <= self.joined.sum() else 0
            self.joined = joined
            guide_rad = np.stack([np.interp(self.points, samples, column) for column in self.phase_rad.T], 1)
            values_rad, sigma_rad = (guide_rad + miss_rad)[joined], np.hypot(1 / ratio[joined], PHASE_SCATTER_RAD)
            if joined.sum() > 1.3 * chosen_at or still == 1:
                rate_rad, chosen_at = self._likeliest_rate_rad(sizes, values_rad, sigma_rad), joined.sum()
                to_samples, to_points = (self._kernel(x, self.points, rate_rad) for x in (samples, self.points))
            factors, cross = self._factors(rate_rad, sizes, sigma_rad), to_points[:, joined]
            weights, variances = np.zeros((len(joined), len(sizes))), []
            for b, (factor, size) in enumerate(zip(factors, sizes, strict=True)):
                solved = cho_solve(factor, np.column_stack([values_rad[:, b], cross.T]), check_finite=False)
                weights[joined, b] = size**2 * solved[:, 0]
                variances.append(size**2 * (np.diag(to_points) - size**2 * np.einsum("pj,jp->p", cross, solved[:, 1:])))
            self.phase_rad, predicted_rad = to_samples @ weights, np.sqrt(np.max(variances, 0).clip(0))
            # The next point is always tried, so that a fast satellite can be followed step by step.
            beside = np.convolve(joined, [1, 1, 1], "same")[: len(joined)] > 0
            predicted_rad = np.where(beside, np.minimum(predicted_rad, PREDICTED_RAD / 2), predicted_rad)
            if still > 1:
                break
        ends = (
            self.points[self.joined][[0, -1]] + np.array([-1.5, 1.5]) * self.smoothing
            if self.joined.any()
            else samples[:1]
        )
        self.span = slice(max(int(ends[0]), self.reach.start), min(int(ends[-1]) + 1, self.reach.stop))
