"""How probable an orbit is, given one pass: the residuals, the priors and each minimum's evidence."""

from dataclasses import dataclass, fields, replace
from itertools import product

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.numerics.least_squares import BatchFit, levenberg_marquardt, log_determinant
from fringetrack.orbits import model as index
from fringetrack.orbits.model import OrbitModel
from fringetrack.orbits.series import Measurements, Series
from fringetrack.settings import Targets
from fringetrack.sky.beam import USUAL_FLARE, USUAL_TAPER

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
