"""Satellites that share the whole sky and cross each other's fringe rates, parted by their orbits.

V_b(t) = Σ_k A_k(t)·exp i(c_kb + φ_b(s_k(t))). One is added at a time by a matched filter, and all are then refitted.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack._model.dual import Quantity, chain, jacobian, value_of
from fringetrack._model.measurement import Model, Prior
from fringetrack._model.terms import Baselines
from fringetrack._model.trajectories import TwoBody
from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.numerics.least_squares import BatchFit, covariance_from, levenberg_marquardt
from fringetrack.reduction._scene.blends import FITS
from fringetrack.reduction._scene.detection import LOW_PASS_SLOWER
from fringetrack.reduction._scene.mixture import Component, Mixture
from fringetrack.reduction._scene.pass_bank import LONGEST_RAD, Approach, best_approaches
from fringetrack.reduction._scene.pass_finding import is_fixed_source
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_RATE_RAD_S, ZENITH_ENU, unit
from fringetrack.sky.setup import Setup, overhead_rate_rad_s

# Multipath and scintillation, as a share of all that is heard, and for how long they stay the same.
ROUGHNESS, ROUGH_S = 0.07, 20.0
# A further satellite must take this share off the χ², and this much in all.
WORTH_SHARE, WORTH_CHI2 = 0.15, 100.0
MOST_SATELLITES, MOST_POINTS, TRIED, SHARED_MODES = 6, 900, 4, 8
# A block of samples is averaged over no more than this much of the fastest fringe.
BLOCK_RAD = 1.3
# Slow fades are bumps in the logarithm, at these angles from the closest approach and of this σ.
FADES_RAD, FADE_SIGMA = np.linspace(-0.9, 0.9, 7), 0.2
NEARLY_ROUND, FREE = Prior(0.0, 0.01), Prior(0.0, 30.0)


@dataclass(frozen=True)
class Member:
    """One satellite: the time at which its parameters hold, and its angular rate then."""

    at_s: float
    rate_rad_s: float
    parameters: Floats


class Crowd:
    """The samples of a group of overlapping fringes, in blocks."""

    def __init__(self, setup: Setup, time_s: Floats, signal: Complexes, noise: Floats, height_km: Floats) -> None:
        self.setup, self.time_s, self.data, self.height_km = setup, time_s, signal, height_km
        self.step_s, count = float(np.median(np.diff(time_s))), signal.shape[1]
        heard = np.sqrt(gaussian_filter1d((np.abs(signal) ** 2).mean(1), ROUGH_S / self.step_s))
        self.sigma = np.hypot(noise, ROUGHNESS * heard)
        # The antennas' gain falls as the sine of the elevation to the power `droop`.
        self.priors = dict.fromkeys(TwoBody.names, FREE) | {"radial": NEARLY_ROUND, "excess": NEARLY_ROUND}
        self.priors |= {"log_height_km": Prior(np.log(height_km).mean(), np.ptp(np.log(height_km)) / 2 + 0.01)}
        self.priors |= {"log_strength": FREE, "droop": Prior(1.5, 1.0)}
        self.priors |= {f"fade_{k}": Prior(0.0, FADE_SIGMA) for k in range(len(FADES_RAD))}
        self.priors |= {f"log_gain_{b}": Prior(0.0, 0.1) for b in range(count)}
        self.priors |= {f"phase_{b}_rad": FREE for b in range(count)}
        self.names, (self.mean, self.spread) = list(self.priors), np.array(list(self.priors.values())).T

    def _trajectory(self, at_s: float, time_s: Floats) -> TwoBody:
        return TwoBody(self.setup.site, ZENITH_ENU, time_s - at_s)

    def logarithms(self, one: Member, time_s: Floats, free: bool = False) -> list[Quantity]:
        """ln V on each baseline."""
        baselines = Baselines(self.setup.baselines_enu_m, self.setup.emitter_wavelength_m)
        model = Model(self._trajectory(one.at_s, time_s), [baselines])
        seen = model.predict(dict(zip(self.names, one.parameters, strict=True)), self.names * free)
        values, sine = seen.values, seen.direction[2]
        risen = value_of(sine) > 0.02
        level = values["log_strength"] + 2 * (values["log_height_km"] - np.log(seen.range_km))
        level = level + values["droop"] * np.log(chain(np.where(risen, value_of(sine), 0.02), (1.0 * risen, sine)))
        angle_rad, width_rad = np.arctan(one.rate_rad_s * (time_s - one.at_s)), FADES_RAD[1] - FADES_RAD[0]
        for k, middle_rad in enumerate(FADES_RAD):
            level = level + values[f"fade_{k}"] * np.exp(-(((angle_rad - middle_rad) / width_rad) ** 2))
        return [
            level + values[f"log_gain_{b}"] + 1j * (seen.phase_rad(b) + values[f"phase_{b}_rad"])
            for b in range(self.data.shape[1])
        ]

    def share(self, one: Member, time_s: Floats | None = None) -> Complexes:
        return np.exp(np.concatenate(self.logarithms(one, self.time_s if time_s is None else time_s))).T

    def slopes(self, one: Member, time_s: Floats) -> tuple[Complexes, Complexes]:
        """Its share, and the derivatives of that: shape (samples, baselines, parameters)."""
        parts = self.logarithms(one, time_s, free=True)
        share = np.exp(np.concatenate([part.value for part in parts])).T
        return share, share[..., None] * np.stack([jacobian(part, self.names)[0] for part in parts], 1)

    def fit(self, members: list[Member], data: Complexes, steps: int) -> tuple[list[Member], BatchFit]:
        mean, spread = np.tile(self.mean, len(members)), np.tile(self.spread, len(members))

        def moved(parameters: Floats) -> list[Member]:
            rows = parameters.reshape(len(members), -1)
            return [replace(one, parameters=row) for one, row in zip(members, rows, strict=True)]

        def residuals(parameters: Floats, _: Ints) -> tuple[Floats, Floats]:
            shares, slopes = zip(*(self.slopes(one, self.time_s) for one in moved(parameters)), strict=True)
            misfit = ((sum(shares) - data) / self.sigma[:, None]).ravel()
            design = (np.concatenate(slopes, -1) / self.sigma[:, None, None]).reshape(len(misfit), -1)
            rows = np.r_[misfit.real, misfit.imag, (parameters[0] - mean) / spread]
            return rows[None], np.vstack([design.real, design.imag, np.diag(1 / spread)])[None]

        start = np.concatenate([one.parameters for one in members])[None]
        fit = levenberg_marquardt(residuals, start, steps=steps, tolerance=1.0)
        return moved(fit.parameters), fit

    def _member(self, approach: Approach, left: Complexes) -> Member:
        """On a round orbit, with the strength and phases that fit what is `left`."""
        site, at_s = self.setup.site, float(self.time_s[approach.sample])
        rate_rad_s = float(np.linalg.norm(approach.motion_enu)) / self.step_s
        speed_km_s = np.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + self.height_km.prod() ** 0.5))
        position_km = site.geocentric_enu_km + approach.direction_enu * speed_km_s / rate_rad_s
        velocity_km_s = speed_km_s * unit(approach.motion_enu) + np.cross(EARTH_RATE_RAD_S * site.pole_enu, position_km)
        # The same angular rate at the range where the speed is the circular one.
        scale = np.sqrt(EARTH_GM_KM3_S2 / np.linalg.norm(position_km)) / np.linalg.norm(velocity_km_s)
        position_km = position_km + (scale - 1) * (position_km - site.geocentric_enu_km)
        orbit = self._trajectory(at_s, self.time_s).values_from_state(position_km[None], velocity_km_s[None])
        values = dict(zip(self.names, self.mean, strict=True)) | {name: own.item() for name, own in orbit.items()}
        values |= {"radial": 0.0, "excess": 0.0}
        shape = self.share(Member(at_s, rate_rad_s, np.array(list(values.values())))) / self.sigma[:, None]
        gains = (left / self.sigma[:, None] * shape.conj()).sum(0) / (np.abs(shape) ** 2).sum(0)
        values |= {f"phase_{b}_rad": np.angle(gain) for b, gain in enumerate(gains)}
        values["log_strength"] = np.log(np.abs(gains).mean() + 1e-300)
        return Member(at_s, rate_rad_s, np.array(list(values.values())))

    def with_another(self, members: list[Member]) -> tuple[list[Member], BatchFit]:
        left = self.data - sum(self.share(one) for one in members)
        fastest, slowest = (overhead_rate_rad_s(height) * self.step_s for height in self.height_km)
        # Weighing by 1/σ, and not its square, keeps the search on the strong middles of the passes.
        approaches = best_approaches(
            left, 1 / self.sigma, self.setup.wave_vectors_rad, (slowest / LOW_PASS_SLOWER, fastest), TRIED
        )
        tried = (self.fit([self._member(approach, left)], left, 8) for approach in approaches)
        return self.fit([*members, *min(tried, key=lambda pair: pair[1].cost[0])[0]], self.data, 25)

    def _has_echo(self, members: list[Member], needed: bool) -> bool:
        """Whether one may be no more than another's multipath or fading.

        It is then faint beside that, and either near its fringe rate or not `needed` to explain what was heard.
        """
        for weak, strong in combinations(sorted((self.share(one) for one in members), key=np.linalg.norm), 2):
            ratio, power = weak / strong, np.abs(weak[1:]) ** 2
            turned_rad = np.abs(np.angle(ratio[1:] * ratio[:-1].conj())) * ROUGH_S / self.step_s
            faint = np.linalg.norm(weak) < 2 * ROUGHNESS * np.linalg.norm(strong)
            if faint and (not needed or np.average(turned_rad, 0, power).max() < np.pi / 2):
                return True
        return False

    def solve(self, followed: int) -> tuple[list[Member], BatchFit]:
        members, fit = self.with_another([])
        while len(members) < MOST_SATELLITES:
            more, better = self.with_another(members)
            worthwhile = fit.cost[0] - better.cost[0] > max(WORTH_SHARE * fit.cost[0], WORTH_CHI2)
            needed = len(more) <= followed or fit.cost[0] > FITS * 2 * self.data.size
            if not worthwhile or self._has_echo(more, needed):
                break
            members, fit = more, better
        # The first were sought before the others were known, and may have taken a part of two.
        for one in members if fit.cost[0] > 2 * self.data.size else ():
            others, better = self.with_another([other for other in members if other.at_s != one.at_s])
            if better.cost[0] < fit.cost[0] - WORTH_CHI2:
                members, fit = others, better
        return members, fit


def _components(crowd: Crowd, members: list[Member], fit: BatchFit, time_s: Floats, floor: float) -> list[Component]:
    """With spans that count from the first of `time_s`. The errors of the others' fits bend each one's phase."""
    root = np.linalg.cholesky(covariance_from(fit.information[0]) * ROUGH_S / crowd.step_s)
    shares, slopes = zip(*(crowd.slopes(one, time_s) for one in members), strict=True)
    components = []
    for k, (one, share) in enumerate(zip(members, shares, strict=True)):
        if len(heard := np.flatnonzero(np.abs(share).min(1) > floor)) > SHARED_MODES:
            span = slice(heard[0], heard[-1] + 1)
            others = np.concatenate([own[span] * (j != k) for j, own in enumerate(slopes)], -1)
            axes, sizes, _ = np.linalg.svd(((others / share[span, :, None]).imag @ root).swapaxes(0, 1), False)
            shared_rad = (axes * sizes[:, None])[..., :SHARED_MODES].swapaxes(0, 1)
            phase_rad = np.concatenate(crowd.logarithms(one, time_s[span])).imag.T
            smoothing = ROUGH_S / 2 / np.median(np.diff(time_s))
            components.append(Component(span, phase_rad, smoothing, share[span], True, shared_rad))
    return components


def _group(mixture: Mixture, one: Component) -> list[Component]:
    group = [one]
    for member in group:
        group += [other for other in mixture.neighbours(member) if other not in group]
    return group


def part_crowd(
    mixture: Mixture, one: Component, setup: Setup, noise: float, height_km: Floats
) -> tuple[list[Component], list[Component]] | None:
    """Where a few orbits explain all the fringes that overlap this one: those fringes, and what replaces them."""
    group = _group(mixture, one)
    strongest = max(group, key=lambda member: np.abs(member.share).max())
    if one is not strongest or mixture.single_output or setup.phase_per_angle.max() > LONGEST_RAD:
        return None
    if setup.unaimed_dishes or any(is_fixed_source(member, setup, mixture.step_s) for member in group):
        return None
    span = slice(min(member.span.start for member in group), max(member.span.stop for member in group))
    fastest_rad = max(np.quantile(np.abs(member.rate_rad), 0.98) for member in group)
    size = max(int(BLOCK_RAD / fastest_rad), 1)
    if not 8 * SHARED_MODES < (count := (span.stop - span.start) // size) <= MOST_POINTS:
        return None

    def blocks(values: Floats) -> Floats:
        return values[span][: count * size].reshape(count, size, *values.shape[1:]).mean(1)

    whole = blocks(mixture.good).min(1) == 1
    signal = blocks(mixture.signal - mixture.mirror * mixture.signal.conj()) * whole[:, None]
    noises = np.where(whole, noise / np.sqrt(size), 1e3 * np.abs(signal).max())
    crowd = Crowd(setup, blocks(mixture.time_s), signal, noises, height_km)
    members, fit = crowd.solve(len(group))
    if len(members) == len(group) == 1 or not fit.cost[0] < FITS * 2 * signal[whole].size:
        return None
    # A fit that has lost its way patches itself with more satellites, and still does worse than the followed fringes.
    left = np.abs(blocks(mixture.residual(slice(None)))) / crowd.sigma[:, None]
    if len(members) > len(group) and fit.cost[0] > np.sum(left**2) + signal[whole].size:
        return None
    fitted = _components(crowd, members, fit, mixture.time_s[span], noise / 2)
    for member in fitted:
        member.span = slice(span.start + member.span.start, span.start + member.span.stop)
    mixture.exchange(group, fitted)
    return group, fitted
