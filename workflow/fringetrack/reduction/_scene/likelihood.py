"""The noise of a stretch: the background's measured spectrum, each emitter's roughness, and impulses.

The variances are learnt by restricted maximum likelihood, under priors with heavy tails. Rows far apart are taken as
independent, so that the cost grows only as the length.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.fft import fftfreq, ifft, next_fast_len

from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.numerics.least_squares import covariance_from
from fringetrack.numerics.noise import _impulse_variance, _variance_step, correlation, whitener
from fringetrack.numerics.series import group_means
from fringetrack.reduction._scene.emitters import Roughness

MOST_ROWS, STEPS = 130, 3
# The background is at least as it was measured. If it flickers this much more, that is an interferer.
WORSE = 3.0
# What is quick is partly new in each block, and partly lasts for this many.
WHITE_SHARE, QUICK_BLOCKS = 0.25, 1.8
# The background flickers at the rates where its spectrum is this far above its median, which is more than chance.
FLICKERING = 1.5
# An impulse hits about one value in a thousand, and is taken for one where noise would reach so far once in a million.
IMPULSE, IMPULSE_SIGMA = 1e-3, 5.0
# More at once than this are no impulses, but a roughness that has yet to be learnt.
MOST_IMPULSES = 4
# Before the noise is known: the share of the signal, and of its peak, that a first model may miss by.
ROUGH_SHARE, ROUGH_FLOOR = 0.1, 0.01


@dataclass(frozen=True)
class Rows:
    """One row for each output of each block, in order of baseline and time.

    `noise` (baselines, rates) is the background's spectrum in one output, before blocks of `size` slots are averaged.
    `white` is the variance that is new in each row, and `magnified` the factor that undid its attenuation.
    """

    baseline: Ints
    point: Ints
    output: Ints
    axis: Complexes
    clipped: Floats
    slot: Floats
    white: Floats
    magnified: Floats
    noise: Floats
    size: int
    _correlations: dict[float, list[Floats]] = field(default_factory=dict)

    def read(self, signal: Complexes) -> Floats:
        """What the outputs make of a signal (baselines, points)."""
        return (self.axis.conj() * signal[self.baseline, self.point]).real

    @cached_property
    def segments(self) -> list[slice]:
        """An odd number on each baseline, so that no border cuts through the middle."""
        each = (np.flatnonzero(self.baseline == b) for b in np.unique(self.baseline))
        parts = (part for own in each for part in np.array_split(own, -(-len(own) // MOST_ROWS) | 1))
        return [slice(part[0], part[-1] + 1) for part in parts]

    def correlations(self, slots: float) -> list[Floats]:
        if slots not in self._correlations:
            times = [self.slot[rows] for rows in self.segments]
            self._correlations[slots] = [
                (1 + ((own[:, None] - own) / slots / 2) ** 2) ** -2.0
                if slots
                else WHITE_SHARE * (own[:, None] == own)
                + (1 - WHITE_SHARE) * correlation(own, QUICK_BLOCKS * self.size)
                for own in times
            ]
        return self._correlations[slots]

    @cached_property
    def flicker(self) -> list[Floats]:
        """The covariance of the rest of the background, which is the transform of its spectrum."""
        excess = (self.noise - FLICKERING * np.median(self.noise, 1, keepdims=True)).clip(0)
        turns = fftfreq(next_fast_len(2 * int(max(np.ptp(self.slot[rows]) for rows in self.segments)) + len(excess.T)))
        averaged = (np.sinc(self.size * turns) / np.sinc(turns)) ** 2
        by_lag = ifft([np.interp(turns, fftfreq(len(own)), own, period=1) * averaged for own in excess])

        def covariance(rows: slice) -> Floats:
            lags = np.rint(self.slot[rows, None] - self.slot[rows]).astype(int)
            return (np.outer(self.axis[rows].conj(), self.axis[rows]) * by_lag[self.baseline[rows.start], lags]).real

        return [covariance(rows) for rows in self.segments]

    @cached_property
    def pickup(self) -> list[Floats]:
        """The flicker may come from after the attenuator, as mains hum does. Undoing that then magnifies it."""
        more = (self.magnified[rows] - 1 for rows in self.segments)
        return [own * np.outer(by, by) for own, by in zip(self.flicker, more, strict=True)]

    def along(self, axes: Complexes) -> "Rows":
        """One row for each block, which reads the phasor that `axes` (baselines, points) has for it."""
        first = self.output == 0
        names = ("baseline", "point", "output", "clipped", "slot", "white", "magnified")
        each = {name: getattr(self, name)[first] for name in names}
        return Rows(**each, axis=axes[each["baseline"], each["point"]], noise=self.noise, size=self.size)

    def directions(self, part: Roughness, signal: Complexes) -> dict[complex, Floats]:
        """How each row reads a process along the signal, and across it. A bound reads nothing."""
        return {turn: self.read(turn * signal) * (self.clipped == 0) for turn in (1, 1j)[: 2 - part.in_phase]}

    def at(self, values: Floats, slots: Floats) -> Floats:
        """Values of the rows, the mean over a block's outputs, interpolated: shape (baselines, slots)."""
        table = np.zeros((len(self.noise), len(slots)), values.dtype)
        for b in np.unique(self.baseline):
            own = self.baseline == b
            means = group_means(self.point[own], values[own])
            table[b] = np.interp(slots, np.unique(self.slot[own]), means, 0, 0)
        return table


@dataclass(frozen=True)
class Likelihood:
    """`whites` make each segment's errors independent. `log_density` is ln det W, with the variances' log prior."""

    rows: Rows
    whites: list[Floats]
    variances: dict[str, float]
    log_density: float

    @classmethod
    def learnt(
        cls,
        rows: Rows,
        parts: list[tuple[Roughness, Complexes]],
        start: dict[str, float],
        table: Floats,
        sigma: Floats,
    ) -> "Likelihood":
        """From a model's misfit and its slopes, allowing for what parameters with the prior `sigma` could absorb."""
        limits = {"white": (1.0, 1.0, 1.0, np.inf), "flicker": (1.0, 1.0, 1.0, WORSE)}
        shapes = {"white": [np.diag(rows.white[own]) for own in rows.segments], "flicker": rows.flicker}
        if np.any(rows.magnified != 1):
            limits["pickup"], shapes["pickup"] = (0, ROUGH_FLOOR, ROUGH_SHARE, WORSE), rows.pickup
        for part, signal in parts:
            read = np.array([*rows.directions(part, signal).values()])
            limits[part.name] = 0, part.typical * part.mildest, part.typical, part.largest
            more = (
                own * (read[:, at].T @ read[:, at])
                for at, own in zip(rows.segments, rows.correlations(part.slots), strict=True)
            )
            shapes[part.name] = [
                a + b for a, b in zip(more, shapes.get(part.name, [0] * len(rows.segments)), strict=True)
            ]
        least, mode, typical, largest = np.array(list(limits.values())).T ** 2
        variances = np.array([start.get(name, usual) for name, usual in zip(shapes, typical, strict=True)])
        stacks = [np.array(own) for own in zip(*shapes.values(), strict=True)]
        # A bound is no surer than a first model.
        impulses, bounds = np.zeros(len(table)), (ROUGH_SHARE * rows.clipped) ** 2

        def as_it_stands() -> "Likelihood":
            own = (np.diag((impulses + bounds)[at]) for at in rows.segments)
            whites = [
                whitener(np.tensordot(variances, stack, 1) + more) for stack, more in zip(stacks, own, strict=True)
            ]
            log_density = sum(np.log(np.diag(white)).sum() for white in whites) + np.sum(impulses > 0) * np.log(IMPULSE)
            log_prior = -np.sum(np.log(variances / mode) + mode / variances - 1) / 2
            return cls(rows, whites, dict(zip(shapes, variances.tolist(), strict=True)), float(log_density + log_prior))

        # Impulses are set aside first, or the variances would swell and hide them.
        steps = 0
        for attempt in range(2 * STEPS + 1):
            weighted, precisions = as_it_stands()._restricted(table, sigma)
            hit = _impulse_variance(weighted, np.concatenate([np.diag(one) for one in precisions]), IMPULSE_SIGMA)
            if 0 < np.count_nonzero(hit) <= MOST_IMPULSES and attempt - steps <= STEPS:
                impulses += hit
                continue
            each = zip(rows.segments, stacks, precisions, strict=True)
            sums = sum(
                np.tensordot([np.outer(weighted[at], weighted[at]), own], stack, ((1, 2), (1, 2)))
                for at, stack, own in each
            )
            variances = _variance_step(variances, mode, *np.asarray(sums)).clip(least, largest)
            if (steps := steps + 1) == STEPS:
                break
        return as_it_stands()

    def _restricted(self, table: Floats, sigma: Floats) -> tuple[Floats, list[Floats]]:
        """P·misfit and each segment's P, where P = C⁻¹ − C⁻¹JΣJᵀC⁻¹ leaves out what the parameters could absorb."""
        solved, slopes = self.weighted(table), table[:, 1:]
        spread = solved[:, 1:] @ covariance_from(slopes.T @ solved[:, 1:] + np.diag(sigma**-2.0))
        each = zip(self.rows.segments, self.whites, strict=True)
        precisions = [white.T @ white - spread[at] @ solved[at, 1:].T for at, white in each]
        return solved[:, 0] - spread @ (slopes.T @ solved[:, 0]), precisions

    def whitened(self, values: Floats) -> Floats:
        return np.concatenate([white @ values[at] for at, white in zip(self.rows.segments, self.whites, strict=True)])

    def weighted(self, values: Floats) -> Floats:
        """Times the inverse of the covariance."""
        pairs = zip(self.rows.segments, self.whites, strict=True)
        return np.concatenate([white.T @ (white @ values[at]) for at, white in pairs])

    def _mean(self, name: str, covariances: list[Floats], weighted: Floats) -> Floats:
        """Of a process, given the data: K·C⁻¹·residuals (Rasmussen and Williams, Gaussian Processes, eq. 2.23)."""
        pairs = zip(self.rows.segments, covariances, strict=True)
        return self.variances[name] * np.concatenate([own @ weighted[at] for at, own in pairs])

    def process(self, part: Roughness, signal: Complexes, weighted: Floats, slots: Floats) -> Complexes:
        """What most likely multiplied this signal."""
        each, correlations = self.rows.directions(part, signal).items(), self.rows.correlations(part.slots)
        return self.rows.at(
            np.sum([turn * self._mean(part.name, correlations, read * weighted) for turn, read in each], 0), slots
        )

    def flicker(self, weighted: Floats, slots: Floats) -> Complexes:
        outputs = self.rows.output.max() + 1
        names = (name for name in ("flicker", "pickup") if name in self.variances)
        mean = sum(self._mean(name, getattr(self.rows, name), weighted) for name in names)
        return self.rows.at(outputs * self.rows.axis * mean, slots)
