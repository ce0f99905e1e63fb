"""Released code that has no successor and no caller. It works as it did, and takes no new features."""

from dataclasses import dataclass, fields, replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from fringetrack._model.dual import Dual, jacobian
from fringetrack._model.kepler import anomaly_change_rad, position_coefficients
from fringetrack._model.measurement import Model
from fringetrack._model.terms import Clock
from fringetrack._model.trajectories import CorrectedOrbit
from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.calibration._survey.equations import TrackEquations
from fringetrack.calibration._survey.satellites import identified_passes
from fringetrack.numerics.least_squares import BatchFit, covariance_from, levenberg_marquardt, log_determinant
from fringetrack.numerics.series import polynomial_basis
from fringetrack.orbits import model as index
from fringetrack.orbits._naming.identity import Verdict
from fringetrack.orbits._naming.matching import InstrumentPrior, catalog_trajectory, without_nuisance
from fringetrack.orbits._passes.series import Measurements, Series
from fringetrack.orbits._verdicts import Evidence, judge_pass
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.orbits.model import OrbitModel
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.report.results import PassResults
from fringetrack.settings import Settings, Targets
from fringetrack.sky.beam import USUAL_FLARE, USUAL_TAPER
from fringetrack.sky.setup import Setup

# Of orbits.matching
ORBIT_ERRORS, MOTION, INSTRUMENT = slice(0, 6), slice(0, 7), slice(6, None)


@dataclass(frozen=True)
class Sight:
    """Objects seen from the site: shapes (objects, times, ...). `jacobian` is by the seven `MOTION` parameters."""

    direction_enu: Vectors
    jacobian: Floats
    range_km: Floats
    speed_km_s: Floats


def look(setup: Setup, objects: Catalog, peak_s: float, time_s: Floats, shift: Floats | None = None) -> Sight:
    """The objects' geometric directions, all displaced by the same seven `MOTION` parameters."""
    trajectory, names = catalog_trajectory(setup, objects, peak_s, time_s), [*CorrectedOrbit.names, "clock_s"]
    given = dict(zip(names, np.zeros(len(names)) if shift is None else shift, strict=False))
    seen = Model(trajectory, [Clock(0.0)]).predict(given | {"object": np.arange(len(objects))}, names)
    speed_km_s = np.linalg.norm(trajectory.velocity_km_s, axis=0)
    return Sight(seen.direction_enu, seen.direction_jacobian(names), seen.range_km.value, speed_km_s)


# Multipath and drifting zero levels bend the phase as slowly as another orbit would, so the residuals
# cannot measure them. These are the bend's sizes, in units of the measured scatter, with their chances.
WANDERS = {0.1: 0.5, 0.7: 0.35, 2.5: 0.15}


WANDER_DEGREE = 4


class PhaseComparison:
    """One pass's measured phases, set against predicted ones."""

    def __init__(self, setup: Setup, found: PassPhase, measured: Measurements) -> None:
        self.setup, self.found, self.measured = setup, found, measured
        self.parameter_count = 7 + 3 * len(measured.phases)
        # A calibrated phase is relative to the calibrator's, which a baseline error shifts as well.
        own_calibrator = found.calibrated.any() and setup.source is not None
        self.reference_enu = setup.beam_axis_enu(measured.time_s) * own_calibrator

    def unexplained(self, sight: Sight, baseline_changes_m: Floats) -> list[tuple[Floats, Floats]]:
        """For each baseline: measured minus predicted phase (objects, n), and its design matrix."""
        parts = []
        for b, series in enumerate(self.measured.phases):
            wave_vector, direction = self.setup.wave_vectors_rad[b], sight.direction_enu[:, series.index]
            by_baseline = (direction - self.reference_enu[series.index]) * 2 * np.pi / self.setup.emitter_wavelength_m
            design = np.zeros((*direction.shape[:2], self.parameter_count))
            design[..., MOTION] = wave_vector @ sight.jacobian[:, series.index]
            design[..., 7 + 3 * b : 10 + 3 * b] = by_baseline
            predicted_rad = direction @ wave_vector + by_baseline @ baseline_changes_m[3 * b : 3 * b + 3]
            parts.append((series.values - predicted_rad, design))
        return parts

    def nearest_turns(self, parts: list[tuple[Floats, Floats]]) -> Floats:
        """The whole turns (objects, baselines) that bring each main piece nearest its prediction."""
        means = [
            residual[:, s.offsets[:, 0] > 0].mean(1)
            for s, (residual, _) in zip(self.measured.phases, parts, strict=True)
        ]
        return -np.rint(np.stack(means, -1) / (2 * np.pi))

    def whitened(self, parts: list[tuple[Floats, Floats]], turns: Floats) -> tuple[Floats, Floats, Floats]:
        """Baselines end to end: residuals (objects, n), design (objects, n, p), a turn on each (n, baselines)."""
        series = self.measured.phases
        residuals = [(r + 2 * np.pi * turns[:, [b]]) @ series[b].white.T for b, (r, _) in enumerate(parts)]
        design = [one.white @ part[1] for one, part in zip(series, parts, strict=True)]
        turn = [np.outer(2 * np.pi * one.white.sum(1), np.eye(len(series))[b]) for b, one in enumerate(series)]
        return np.concatenate(residuals, 1), np.concatenate(design, 1), np.concatenate(turn)

    def wander_shapes(self) -> Floats:
        """Whitened slow bends of each baseline's phase, each as large as its scatter."""
        bases = (polynomial_basis(self.measured.time_s[one.index], WANDER_DEGREE) for one in self.measured.phases)
        return block_diag(
            *(one.scatter * one.white @ basis for one, basis in zip(self.measured.phases, bases, strict=True))
        )

    def update(self, residuals: Floats, design: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        """`gaussian_update` for each row of residuals, averaged over the sizes that a slow wander may have."""
        wander = self.wander_shapes()
        count, wider = len(root), np.column_stack([design, wander])
        fits = [gaussian_update(residuals, wider, block_diag(root, size * np.eye(wander.shape[1]))) for size in WANDERS]
        evidence, means, covariances = (np.array(part) for part in zip(*fits, strict=True))
        evidence += np.log(list(WANDERS.values()))[:, None]
        total = np.logaddexp.reduce(evidence)
        weights = np.exp(evidence - total)
        mean = np.einsum("wr,wrp->rp", weights, means[..., :count])
        return total, mean, np.tensordot(weights.T, covariances[:, :count, :count], 1)

    def learn_noise(self, parts: list[tuple[Floats, Floats]], root: Floats) -> None:
        """Estimate the noise about the first object's track, which is free to move as far as `root` allows."""
        turns = self.nearest_turns(parts)[0]
        refitted = tuple(
            series.refitted(residual[0] + 2 * np.pi * turn, design[0] @ root)
            for series, (residual, design), turn in zip(self.measured.phases, parts, turns, strict=True)
        )
        self.measured = Measurements(self.measured.time_s, refitted, None, 0.0)


def gaussian_update(residuals: Floats, design: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
    """Log evidence, mean and covariance for `residuals = design @ parameters + unit noise`.

    The parameters' prior is `root @ unit noise`. Leading axes are a batch.
    """
    scaled = design @ root
    information = scaled.swapaxes(-1, -2) @ scaled + np.eye(scaled.shape[-1])
    covariance = covariance_from(information)
    mean = covariance @ (scaled.swapaxes(-1, -2) @ residuals[..., None])
    cost = ((residuals - (scaled @ mean)[..., 0]) ** 2).sum(-1) + (mean**2).sum((-1, -2))
    return -(cost + log_determinant(information)) / 2, (root @ mean)[..., 0], root @ covariance @ root.swapaxes(-1, -2)


def prior_root(orbit_sigmas: Floats, instrument: InstrumentPrior) -> Floats:
    """The whole prior, (..., p, p), from the orbit's σ (..., 6) and the instrument's."""
    count = 6 + len(instrument.mean)
    root = np.zeros((*orbit_sigmas.shape[:-1], count, count))
    root[..., ORBIT_ERRORS, ORBIT_ERRORS], root[..., INSTRUMENT, INSTRUMENT] = (
        orbit_sigmas[..., None] * np.eye(6),
        instrument.root,
    )
    return root


# Of calibration.equations

FREE_PHASE_RAD = 1e3


# Integer turns that fit within this χ² of the best ones cannot be told from them.
RIVAL_CHI2 = 9.0


@dataclass(frozen=True)
class Equations:
    """Whitened: `values = design @ errors + unit noise`."""

    design: Floats
    values: Floats


@dataclass(frozen=True)
class Solution:
    """The errors, then one phase for each group of tracks; `cost` includes the prior's."""

    values: Floats
    covariance: Floats
    cost: float


def _compressed(track: TrackEquations) -> Floats:
    """The same least-squares problem in a few rows: columns are the design, the phase offset and the values."""
    table = track.whitened(np.vstack([track.design.T, np.ones(len(track.time_s)), track.phase_rad])).T
    return np.asarray(np.linalg.qr(table, mode="r"))


def solve(tracks: list[TrackEquations], groups: list[int], others: list[Equations], root: Floats) -> Solution:
    """Tracks of one group share an instrumental phase. The errors' prior is `root @ unit noise`."""
    count, phases = len(root), max(groups, default=-1) + 1
    rows = [np.column_stack([one.design, np.zeros((len(one.values), phases)), one.values]) for one in others]
    for table, group in zip(map(_compressed, tracks), groups, strict=True):
        rows.append(
            np.column_stack([table[:, :count], np.outer(table[:, count], np.arange(phases) == group), table[:, -1]])
        )
    table = np.concatenate([np.zeros((1, count + phases + 1)), *rows])
    evidence, values, covariance = gaussian_update(
        table[:, -1], table[:, :-1], block_diag(root, FREE_PHASE_RAD * np.eye(phases))
    )
    # Between solutions with one design, the evidence differs only by the cost.
    return Solution(values, covariance, float(-2 * evidence))


def residual_rad(track: TrackEquations, solution: Solution, group: int) -> Floats:
    count = track.design.shape[1]
    return track.phase_rad - track.design @ solution.values[:count] - solution.values[count + group]


def align_turns(tracks: list[TrackEquations], others: list[Equations], root: Floats) -> list[TrackEquations] | None:
    """One baseline's tracks, moved by whole turns onto one instrumental phase; None if that is ambiguous.

    Each track alone fixes the equatorial components. The polar one only shifts whole tracks, each
    known to within a turn, so it is scanned.
    """
    count, apart = len(root), solve(tracks, list(range(len(tracks))), others, root)
    own = slice(1 + 3 * tracks[0].baseline, 4 + 3 * tracks[0].baseline)
    variance, axes = np.linalg.eigh(apart.covariance[own, own])
    sigma_m = np.sqrt(variance[-1])
    steps = np.linspace(-4, 4, 2 * int(min(80 * sigma_m / tracks[0].wavelength_m, 2000)) + 3)
    phases_rad = apart.values[count:] + np.outer(steps / sigma_m, apart.covariance[count:, own] @ axes[:, -1])
    trials = []
    for turns in np.unique(np.rint((phases_rad - phases_rad[:, :1]) / (2 * np.pi)) + 0.0, axis=0):
        moved = [replace(one, phase_rad=one.phase_rad - 2 * np.pi * n) for one, n in zip(tracks, turns, strict=True)]
        trials.append((solve(moved, [0] * len(moved), others, root).cost, moved))
    trials.sort(key=lambda trial: trial[0])
    return None if len(trials) > 1 and trials[1][0] < trials[0][0] + RIVAL_CHI2 else trials[0][1]


# Of calibration.satellites


def satellite_equations(
    sessions: list[tuple[str, Phases, Catalog]], start: InstrumentPrior, settings: Settings
) -> tuple[list[IdentifiedPass], list[Equations]]:
    """The identified passes, and what they say of the instrument's errors whatever its phases are."""
    (passes, blocks, pattern_sigma_m), count = identified_passes(sessions, start, settings), len(start.mean)
    if not passes:
        return [], []
    tables = [without_nuisance(np.vstack([b.design.T, b.values]), 1e3 * b.by_phase).T for b in blocks]
    table = np.concatenate(tables)
    table = without_nuisance(table.T, table[:, count:-1] * pattern_sigma_m).T
    return passes, [Equations(table[:, :count], table[:, -1])]


# Of cli.options


def config_near(file: Path, given: Path | None) -> Path | None:
    """The given configuration, or else that of the archive in which a recording lies."""
    candidates = (folder / "config.yaml" for folder in file.resolve().parents)
    return given or next(
        (path for path in candidates if path.is_file() and b"instrument" in path.read_bytes().replace(b"\0", b"")), None
    )


# Of orbits.kepler


def lagrange_coefficients(tau: Floats, radial: Floats, alpha: Floats) -> tuple[Floats, Floats]:
    """f and g of r = f·r0 + g·v0, each stacked with its derivatives by the three arguments of `_model.kepler`."""
    names = "tau", "radial", "alpha"
    free = [Dual(np.asarray(value), {name: 1.0}) for name, value in zip(names, (tau, radial, alpha), strict=True)]
    parts = position_coefficients(anomaly_change_rad(*free), free[0], free[2])
    f, g = (np.array([part.value, *np.moveaxis(jacobian(part, names), -1, 0)]) for part in parts)
    return f, g


# Of orbits.posterior

# Most orbits are far rounder than the limit allows. Each of these shares of the limit is a 1σ, equally likely.
ECCENTRICITY_SHARES = (0.5, 0.1)
# The Earth's oblateness alone makes an osculating eccentricity this large.
LEAST_ECCENTRICITY_SIGMA = 0.001
# Likewise most beams are better than their stated errors, and some worse.
BEAM_SHARES = (1.4, 0.45)
BEAM = [index.LOG_WIDTH, index.FLARE, *range(index.MISPOINTING.start, index.MISPOINTING.stop)]
TAPER_SIGMA, FLARE_SIGMA = 0.25, 0.1
HEIGHT_WALL = 0.03
# Strong emitters are rarer than weak ones, as in any count of sources: the prior falls as
# strength to the power −3/2. A wide Gaussian in its logarithm does that here.
STRENGTH_SLOPE, STRENGTH_SIGMA = 1.5, 3.0


@dataclass(frozen=True)
class Hypotheses:
    """A batch of fits. Each has its whole turns, its priors' widths, and perhaps a tether.

    A tether `row @ parameters = at ± 1` holds the fit to one slice of a long valley. `log_weight`
    makes the slices' evidence add up to the valley's.
    """

    parameters: Floats
    turns: Ints
    sigma: Floats
    tether_row: Floats
    tether_at: Floats
    log_weight: Floats

    def __getitem__(self, which: Ints) -> "Hypotheses":
        return Hypotheses(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Hypotheses") -> "Hypotheses":
        return Hypotheses(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))


class Posterior:
    def __init__(
        self, model: OrbitModel, measured: Measurements, targets: Targets, width_sigma: float, pointing_sigma_rad: float
    ) -> None:
        self.model, self.measured, self.targets = model, measured, targets
        self.log_heights = np.log(targets.height_km)
        # The on-axis strength cannot be much below the peak that was seen, whatever its prior would like.
        self.walls: list[tuple[int, float, float, float]] = [
            (index.LOG_HEIGHT, self.log_heights[0], self.log_heights[1], HEIGHT_WALL),
            (index.LOG_STRENGTH, -0.5, np.inf, 0.3),
        ]
        self.mean, self.sigma = np.zeros(index.PARAMETERS), np.ones(index.PARAMETERS)
        # The sky and heading priors are flat in effect; they only keep the evidence finite.
        self.sigma[index.SKY], self.sigma[index.HEADING] = 3.0, np.pi
        self.mean[index.LOG_HEIGHT], self.sigma[index.LOG_HEIGHT] = (
            self.log_heights.mean(),
            np.ptp(self.log_heights) + 0.1,
        )
        self.mean[index.LOG_STRENGTH], self.sigma[index.LOG_STRENGTH] = (
            -STRENGTH_SLOPE * STRENGTH_SIGMA**2,
            STRENGTH_SIGMA,
        )
        self.mean[index.TAPER], self.sigma[index.TAPER] = USUAL_TAPER, TAPER_SIGMA
        self.mean[index.FLARE], self.sigma[index.FLARE] = USUAL_FLARE, FLARE_SIGMA
        self.sigma[index.LOG_WIDTH], self.sigma[index.MISPOINTING] = width_sigma, pointing_sigma_rad
        self.priors = np.tile(self.sigma, (len(ECCENTRICITY_SHARES) * len(BEAM_SHARES), 1))
        for sigma, (eccentricity, beam) in zip(self.priors, product(ECCENTRICITY_SHARES, BEAM_SHARES), strict=True):
            sigma[index.ECCENTRICITY] = np.hypot(eccentricity * targets.max_eccentricity, LEAST_ECCENTRICITY_SIGMA)
            sigma[BEAM] *= beam

    def hypotheses(self, parameters: Floats, turns: Ints) -> Hypotheses:
        """Untethered, under the widest prior, with the beam as configured."""
        parameters, none = parameters.copy(), np.zeros(len(turns))
        parameters[:, [index.TAPER, index.FLARE]] = USUAL_TAPER, USUAL_FLARE
        if self.measured.amplitude is not None:
            peak = self.model.amplitude(parameters, self.model.sight(parameters))[0].max(1)
            parameters[:, index.LOG_STRENGTH] = -np.log(peak + 1e-3)
        return Hypotheses(parameters, turns, np.tile(self.priors[0], (len(turns), 1)), 0 * parameters, none, none)

    def under_every_prior(self, batch: Hypotheses) -> Hypotheses:
        count = len(batch.turns)
        return replace(batch[np.tile(np.arange(count), len(self.priors))], sigma=np.repeat(self.priors, count, axis=0))

    def misfits(self, parameters: Floats, turns: Ints) -> list[tuple[Floats, Floats]]:
        """Model minus data, and its Jacobian, for each baseline's phase and then the amplitude."""
        sight, parts = self.model.sight(parameters), []
        for b, series in enumerate(self.measured.phases):
            wave_vector = self.model.setup.wave_vectors_rad[b]
            misfit_rad = sight[0][:, series.index] @ wave_vector - series.values - 2 * np.pi * turns[:, [b]]
            parts.append((misfit_rad, (wave_vector @ sight[1])[:, series.index]))
        if (seen := self.measured.amplitude) is not None:
            amplitude, jacobian = (part[:, seen.index] for part in self.model.amplitude(parameters, sight))
            power = amplitude**2 + self.measured.amplitude_floor**2
            parts.append((0.5 * np.log(power) - seen.values, jacobian * (amplitude / power)[..., None]))
        return parts

    def _all_series(self) -> list[Series]:
        return [*self.measured.phases, *filter(None, [self.measured.amplitude])]

    def _residuals(self, parameters: Floats, batch: Hypotheses) -> tuple[Floats, Floats]:
        sizes = np.cumsum([0, *(len(series.index) for series in self._all_series()), index.PARAMETERS])
        residuals = np.zeros((len(parameters), sizes[-1] + 3))
        jacobian = np.zeros((*residuals.shape, index.PARAMETERS))
        for series, (misfit, slope), first, stop in zip(
            self._all_series(), self.misfits(parameters, batch.turns), sizes, sizes[1:], strict=False
        ):
            residuals[:, first:stop] = misfit @ series.white.T
            jacobian[:, first:stop, : slope.shape[-1]] = series.white @ slope
        sigma, away = batch.sigma, parameters - self.mean
        away[:, index.HEADING] = 0
        residuals[:, sizes[-2] : -3] = away / sigma
        jacobian[:, sizes[-2] : -3] = np.eye(index.PARAMETERS) / sigma[:, None]
        for row, (which, low, high, softness) in enumerate(self.walls, -3):
            beyond = parameters[:, which] - parameters[:, which].clip(low, high)
            residuals[:, row], jacobian[:, row, which] = beyond / softness, (beyond != 0) / softness
        residuals[:, -1], jacobian[:, -1] = (batch.tether_row * parameters).sum(1) - batch.tether_at, batch.tether_row
        return residuals, jacobian

    def polish(self, batch: Hypotheses, steps: int, give_up_above: float) -> tuple[Hypotheses, BatchFit]:
        fit = levenberg_marquardt(
            lambda parameters, which: self._residuals(parameters, batch[which]),
            batch.parameters,
            steps=steps,
            tolerance=0.01,
            give_up_above=give_up_above,
        )
        return replace(batch, parameters=fit.parameters), fit

    def log_evidence(self, batch: Hypotheses, fit: BatchFit) -> Floats:
        """Laplace's approximation, up to a constant that all hypotheses share."""
        finite = np.isfinite(fit.cost)
        evidence = np.full(len(finite), -np.inf)
        evidence[finite] = -(fit.cost[finite] + log_determinant(fit.information[finite])) / 2
        return evidence - np.log(batch.sigma).sum(1) + batch.log_weight

    def learn_noise(self, best: Hypotheses) -> None:
        """Estimate every series' noise from one fit's residuals, so that a poor fit widens the errors."""
        # The priors' own widths would do, but much narrower ones are as good as free and keep precision.
        freedom = np.minimum(best.sigma[0], 0.3)
        refitted = [
            series.refitted(misfit[0], slope[0] * freedom[: slope.shape[-1]])
            for series, (misfit, slope) in zip(
                self._all_series(), self.misfits(best.parameters, best.turns), strict=True
            )
        ]
        count = len(self.measured.phases)
        amplitude = refitted[count] if len(refitted) > count else None
        self.measured = replace(self.measured, phases=tuple(refitted[:count]), amplitude=amplitude)


# Of orbits.improvement

STEPS = 6


# Of orbits.solutions

# Tracks count as distinct when they lie this share of a fringe apart, as an RMS over the main lobe.
DISTINCT_FRINGES = 0.3


MOST_SLICES = 100


VEERS_RAD = (-0.4, 0.4)


# Of report.verdicts

# A main lobe this much weaker than the session's strongest could be another satellite's side lobe.
SIDE_LOBE_LEVEL = 0.05


# A pass through the half-power beam sees side lobes of a few percent. One through the first side lobe sees over 10%.
TALL_NEIGHBOUR = 0.08


# Of orbits.search and reduction.fragments
HOPELESS, FIRMNESS = 60.0, 8.0


# Of sky.beam
def main_lobe_gain(offset_rad: Floats, fwhm_rad: float) -> Floats:
    """A Gaussian stand-in for the main lobe's power pattern."""
    return np.exp(-4 * np.log(2) * (offset_rad / fwhm_rad) ** 2)


def contour_radius_rad(level: float, fwhm_rad: float) -> float:
    """The offset at which `main_lobe_gain` has fallen to `level`."""
    return float(fwhm_rad * np.sqrt(-np.log(level) / (4 * np.log(2))))


# Of report.verdicts
def judge(phases: Phases, one: PassResults, targets: Targets) -> Verdict:
    return judge_pass(phases, Evidence(one.index, one.phase, one.orbits, one.identity, one.suspect), targets)


WORST_DISAGREEMENT = 5.0


# Of reduction.receiver_fit
SMOOTH_DEGREE, MOST_FRINGE_SAMPLES, SMOOTHNESS, USUAL_SCINTILLATION = 6, 400, 0.003, 0.05
