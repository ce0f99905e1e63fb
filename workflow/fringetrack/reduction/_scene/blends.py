"""Satellites whose fringe rates are too alike to be told apart in a spectrum, resolved by the beam's shape.

V_b(t) = Σ_k A_k·beam(x_k)·exp i(c₀ + c₁x + c₂x² + c₃x³)_kb, where x counts beam widths along the track.
"""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np

from fringetrack._model.dual import Quantity, by_name, chain, jacobian, value_of, with_jacobian
from fringetrack._model.fitting import Fits, Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Floats
from fringetrack.reduction._scene.crossing import RMS_PER_FWHM
from fringetrack.reduction._scene.mixture import Component, Mixture, overlap
from fringetrack.sky.beam import USUAL_FLARE, USUAL_TAPER, voltage_pattern
from fringetrack.sky.setup import Setup

# The main lobe has much the same shape at any miss, so one is taken for all.
MISS_FWHM = 0.45
# What scintillation adds, as a share of the signal, and what the beam's model lacks, as a share of its peak.
SCINTILLATION, BEAM_ERROR = 0.05, 0.01
# The χ² a sample up to which a model counts as fitting, and by which two satellites must beat one.
FITS, BETTER = 2.5, 2.5
# A second satellite must stand this far above the background, whose errors could otherwise pass for one.
WEAKEST = 5.0
# Two strong signals that cancel are far rarer than two that add, so strengths are near the hump's own.
STRENGTH_SIGMA = 0.7
# Scintillation stays the same for about this many samples.
ALIKE_SAMPLES = 4.0
DEGREE, MOST_POINTS, TRIED = 3, 160, 20
# Starts: the two peaks' distance in beam widths, and the root of their widths' ratio.
APART, WIDTHS = (0.15, 0.5), (0.7, 1.0, 1.4)
# Two fringes that beat fewer times than this can be shared out in other ways that fit as well.
FEWEST_BEATS = 1.5


def crossing_gain(along_fwhm: Quantity, miss_fwhm: Quantity) -> Quantity:
    """The usual beam's power on a straight crossing."""
    offset = 2 * np.sqrt(along_fwhm * along_fwhm + miss_fwhm * miss_fwhm + 1e-12)
    voltage, slope, *_ = voltage_pattern(value_of(offset), USUAL_TAPER, USUAL_FLARE)
    return chain(voltage**2, (2 * voltage * slope, offset))


def bend_sigmas(setup: Setup) -> Floats:
    """Of c₂ and c₃ on each baseline. The n-th derivative of a passing satellite's phase is about K·angleⁿ."""
    assert setup.beam_fwhm_rad is not None
    return np.array([setup.phase_per_angle * setup.beam_fwhm_rad**n / n for n in range(2, DEGREE + 1)])


def shared_errors_rad(modes_rad: Floats, rivals_rad: Floats, excess_chi2: Floats, weight: Floats) -> Floats:
    """A modelled phase's errors, shape (samples, k): its own fit's `modes_rad`, widened by the other minima.

    `rivals_rad` (readings, minima, samples) is each minimum less the best, in every way that it could be read.
    Whole turns make no difference, and the reading that is nearest where `weight` is high is taken.
    """
    rivals_rad = rivals_rad - 2 * np.pi * np.rint(rivals_rad[..., [weight.argmax()]] / (2 * np.pi))
    nearest_rad = rivals_rad[(rivals_rad**2 @ weight).argmin(0), np.arange(len(excess_chi2))]
    chances = np.exp(-excess_chi2 / 2) / np.exp(-excess_chi2 / 2).sum()
    axes, sizes, _ = np.linalg.svd(np.column_stack([modes_rad, nearest_rad.T * np.sqrt(chances)]), full_matrices=False)
    return (axes * sizes)[:, : DEGREE + 1]


class Blend:
    """The samples of one hump, against x = (t − middle)/duration, with the fringe that was followed taken out."""

    def __init__(self, mixture: Mixture, group: list[Component], setup: Setup, noise: Floats) -> None:
        self.mixture, self.group = mixture, group
        leader = max(group, key=lambda one: np.abs(one.share).max())
        self.span, self.smoothing = leader.span, leader.smoothing
        others = mixture.model[self.span] - sum(mixture.laid_out(one)[self.span] for one in group)
        signal = mixture.signal[self.span] - others
        level, samples = np.abs(signal).mean(1) * mixture.good[self.span].all(1), np.arange(len(signal))
        bright = (level - 0.05 * level.max()).clip(0)
        middle = np.average(samples, weights=bright)
        self.x = (samples - middle) / (np.sqrt(np.average((samples - middle) ** 2, weights=bright)) / RMS_PER_FWHM + 1)
        used = np.flatnonzero((np.abs(self.x) < 1.2) & (level > 0))
        self.used = used = used[:: len(used) // MOST_POINTS + 1]
        trend = np.polynomial.polynomial.polyfit(self.x[used], leader.phase_rad[used], 2, w=level[used])
        self.trend_rad = np.polynomial.polynomial.polyval(self.x, trend).T
        self.data, self.peak = (signal * np.exp(-1j * self.trend_rad))[used], level.max()
        self.noise = np.hypot(BEAM_ERROR * self.peak, noise[self.span][used])
        self.sigma = np.hypot(SCINTILLATION * np.abs(self.data), self.noise)
        self.phase_rad = (leader.phase_rad - self.trend_rad)[used]
        self.bend_sigmas = bend_sigmas(setup)

    def chi2_of_one(self) -> float:
        """Of the phase alone, on the worst baseline, since one satellite may fade as it likes."""
        phase_rad, chi2 = self.phase_rad + np.angle(self.data * np.exp(-1j * self.phase_rad)), []
        for values, weight in zip(phase_rad.T, (np.abs(self.data) / self.sigma).T, strict=True):
            curve = np.polynomial.Polynomial.fit(self.x[self.used], values, DEGREE + 1, w=weight)
            chi2.append(np.mean(((values - curve(self.x[self.used])) * weight) ** 2))
        return float(max(chi2))

    def chi2_of_a_hump(self) -> float:
        """Of the amplitude alone. A blend spoils this too, and errors of the channels hardly do."""
        level, weight = np.log(np.abs(self.data)), np.abs(self.data) / self.sigma
        curves = (
            np.polynomial.Polynomial.fit(self.x[self.used], a, 2, w=w) for a, w in zip(level.T, weight.T, strict=True)
        )
        return float(
            np.mean(((level - np.stack([curve(self.x[self.used]) for curve in curves], 1)) * weight) ** 2, 0).max()
        )

    @staticmethod
    def _beam(values: Values, k: int, x: Floats) -> Quantity:
        return crossing_gain((x - values[f"middle_{k}"]) * np.exp(values[f"log_speed_{k}"]), MISS_FWHM)

    def _parts(self, values: Values, k: int, x: Floats) -> tuple[Quantity, list[Quantity]]:
        """One satellite's amplitude, and its phase on each baseline."""
        phases_rad = [sum(values[f"c{n}_{k}_{b}"] * x**n for n in range(DEGREE + 1)) for b in range(len(self.data.T))]
        return self.peak * np.exp(values[f"log_strength_{k}"]) * self._beam(values, k, x), phases_rad

    def _beats(self, beams: Floats, b: int) -> list[tuple[float, dict[str, float]]]:
        """The best few pairs of steady fringes on one baseline, by linear least squares, with their χ²."""
        x, fastest = self.x[self.used], np.pi / np.diff(self.x[self.used]).min()
        beats = np.arange(0.75, fastest, 1.5)
        rates = np.multiply.outer(
            np.r_[-beats, beats], [[-share, 1 - share] for share in (0, 0.25, 0.5, 0.75, 1)]
        ).reshape(-1, 2)
        design, data = (
            beams * np.exp(1j * rates[:, None] * x[:, None]) / self.sigma[:, [b]],
            self.data[:, b] / self.sigma[:, b],
        )
        adjoint = design.conj().swapaxes(1, 2)
        gains = np.linalg.solve(adjoint @ design + np.eye(2) / self.peak**2, (adjoint @ data)[..., None])
        chi2 = (np.abs((design @ gains)[..., 0] - data) ** 2).sum(1)

        def start(j: int) -> dict[str, float]:
            own = {
                "c0_{k}_{b}": np.angle(gains[j, :, 0]),
                "c1_{k}_{b}": rates[j],
                "log_strength_{k}": np.log(np.abs(gains[j, :, 0]) / self.peak + 1e-3),
            }
            return {name.format(k=k, b=b): values[k] for name, values in own.items() for k in (0, 1)}

        order = np.argsort(chi2)
        order = order[np.sort(np.unique(np.rint(np.diff(rates[order]) / 6), return_index=True)[1])]
        return [(chi2[j], start(j)) for j in order[:3]]

    def _starts(self) -> list[dict[str, float]]:
        starts, x = [], self.x[self.used]
        for apart, width in product(APART, WIDTHS):
            shape = {
                "middle_0": -apart / 2,
                "middle_1": apart / 2,
                "log_speed_0": np.log(width),
                "log_speed_1": -np.log(width),
            }
            beams = np.stack([self._beam(shape, k, x) for k in (0, 1)], 1)
            for chosen in product(*(self._beats(beams, b) for b in range(len(self.data.T)))):
                starts.append(
                    (sum(cost for cost, _ in chosen), shape | {n: v for _, own in chosen for n, v in own.items()})
                )
        return [start for _, start in sorted(starts, key=lambda start: start[0])[:TRIED]]

    def _problem(self, count: int) -> Problem:
        """So many satellites. The samples' errors are alike over several, which tempers the evidence."""
        baselines, x = range(len(self.data.T)), self.x[self.used]
        sigmas = {f"log_gain_{b}": 0.2 for b in baselines}
        for k in range(count):
            sigmas |= {f"middle_{k}": 0.5, f"log_speed_{k}": 0.4, f"log_strength_{k}": STRENGTH_SIGMA}
            sigmas |= {
                f"c{n}_{k}_{b}": 30 if n < 2 else self.bend_sigmas[n - 2][b]
                for b in baselines
                for n in range(DEGREE + 1)
            }

        def signal(values: Values) -> Quantity:
            parts = [self._parts(values, k, x) for k in range(count)]
            each: list[Quantity] = [
                sum(a * np.exp(values[f"log_gain_{b}"] + 1j * p[b]) for a, p in parts) for b in baselines
            ]
            value, slopes = (
                np.hstack([one.value for one in each]),
                np.hstack([jacobian(one, list(sigmas)) for one in each]),
            )
            return with_jacobian(
                np.hstack([value.real, value.imag]), np.hstack([slopes.real, slopes.imag]), list(sigmas)
            )

        data, white = self.data.T.ravel(), 1 / self.sigma.T.ravel()
        observed = Formula.against(np.r_[data.real, data.imag], np.r_[white, white])
        return Problem(Formula(signal), [observed], {name: Prior(0.0, sigma) for name, sigma in sigmas.items()})

    def _fit(self, count: int, starts: list[dict[str, float]]) -> tuple[Problem, Fits]:
        problem = self._problem(count)
        given = {name: np.array([one.get(name, 0.0) for one in starts]) for name in problem.names}
        return problem, problem.fit(problem.start(given), 40, 100, settled_chi2=0.05)

    def several(self) -> tuple[float, list[Component]]:
        """The χ² a sample, and the two satellites. A third is not tried: a real beam's errors pass for one."""
        count, (problem, fits) = 2, self._fit(2, self._starts())
        parts = [one for k in range(count) if (one := self._component(problem.names, fits, k, count))]
        for one, other in permutations(parts, 2):
            here, there = overlap(one.span, other.span)
            beats = (
                np.ptp(one.phase_rad[here] - other.phase_rad[there], axis=0).max() / (2 * np.pi)
                if here.stop > here.start
                else np.inf
            )
            one.contested |= beats < FEWEST_BEATS
        return (float(fits.cost.min() / self.data.size / 2), parts) if len(parts) == count else (np.inf, [])

    def _component(self, names: Sequence[str], fit: Fits, k: int, count: int) -> Component | None:
        values, best = by_name(names, fit.parameters), fit.cost.argmin()
        along = ((self.x - values[f"middle_{k}"]) * np.exp(values[f"log_speed_{k}"])).value[best]
        if len(near := np.flatnonzero(np.abs(along) < 1.05)) < 2 * DEGREE:
            return None
        amplitude, own = self._parts(values, k, self.x[near])
        every = [self._parts(values, j, self.x[near])[1] for j in range(count)]
        root = np.linalg.cholesky(fit.covariance[best] * ALIKE_SAMPLES)
        level, excess_chi2 = amplitude.value[best], (fit.cost - fit.cost[best]) / ALIKE_SAMPLES
        shared_rad = [
            shared_errors_rad(
                jacobian(a, names)[best] @ root,
                np.array([one[b].value for one in every]) - a.value[best],
                excess_chi2,
                level,
            )
            for b, a in enumerate(own)
        ]
        phase_rad = np.stack([one.value[best] for one in own], 1) + self.trend_rad[near]
        gains = np.exp([values[f"log_gain_{b}"].value[best, 0] for b in range(len(own))])
        span = slice(self.span.start + near[0], self.span.start + near[-1] + 1)
        share = level[:, None] * gains * np.exp(1j * phase_rad)
        return Component(span, phase_rad, self.smoothing, share, True, np.stack(shared_rad, 1))


def resolve(
    mixture: Mixture, one: Component, setup: Setup, noise: Floats
) -> tuple[list[Component], list[Component]] | None:
    """Where no single satellite gives this one's phase and several give all of it: what they replace, and they."""
    alone = Blend(mixture, [one], setup, noise)
    if len(alone.used) < 8 * (DEGREE + 1) or (single := alone.chi2_of_one()) < FITS:
        return None
    # A second satellite may have been followed already, but rightly on only some baselines.
    others = sorted(
        (other for other in mixture.neighbours(one) if not other.modelled), key=lambda other: np.abs(other.share).max()
    )
    for group in [[one, other] for other in others[-1:]] + [[one]]:
        blend = Blend(mixture, group, setup, noise) if len(group) > 1 else alone
        chi2, pair = blend.several() if blend.chi2_of_a_hump() > FITS else (np.inf, [])
        if (
            chi2 < min(FITS, single / BETTER)
            and min(np.abs(own.share).max() for own in pair) > WEAKEST * blend.noise.max()
        ):
            mixture.exchange(group, pair)
            return group, pair
        one.contested |= chi2 < single / BETTER
    return None
