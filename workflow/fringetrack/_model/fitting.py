"""The one fit: many starts of one model against one set of measurements, each with its evidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from fringetrack._model.dual import Quantity, jacobian, value_of
from fringetrack._model.measurement import Model, Prior, as_values
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Bools, Floats, Ints
from fringetrack.numerics.least_squares import covariance_from, levenberg_marquardt, log_determinant

# A fit has converged when a full step would lower χ² by less than this: a tenth of σ.
SETTLED_CHI2 = 0.01


class Observed(NamedTuple):
    """`values` are the `quantity` at the model's times `at`.

    `white` makes their errors independent, of size 1. Where they are independent already, it is a vector, 1/σ.
    """

    quantity: Callable[[Any], Quantity]
    at: Ints
    values: Floats
    white: Floats


@dataclass(frozen=True)
class Formula:
    """A model that is no trajectory with terms, but one function of the parameters, by name and shaped (fits, 1)."""

    function: Callable[[Values], Quantity]

    def predict(self, given: Mapping[str, Floats | float] | None = None, free: Sequence[str] = ()) -> Any:
        return self.function(as_values({}, given or {}, free))

    @staticmethod
    def against(values: Floats, white: Floats) -> Observed:
        return Observed(lambda predicted: predicted, np.arange(len(values)), values, white)


class Bound(NamedTuple):
    """Beyond `low` or `high`, the parameter's prior falls as a Gaussian of σ `softness`."""

    name: str
    low: float
    high: float
    softness: float


class JointPrior(NamedTuple):
    """Parameters that are `mean + root @ unit noise`, whatever their own priors say."""

    names: Sequence[str]
    mean: Floats
    root: Floats


@dataclass(frozen=True)
class Fits:
    """A batch: one row for each fit, and one column for each of its problem's free parameters.

    Each fit has its own prior widths `sigma`, its `held` values, such as whole turns, and perhaps a tether,
    `tether_row @ parameters = tether_at ± 1`. `log_weight` is its share of the prior.
    """

    parameters: Floats
    sigma: Floats
    held: Floats
    tether_row: Floats
    tether_at: Floats
    log_weight: Floats
    covariance: Floats
    cost: Floats
    log_evidence: Floats
    converged: Bools

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, which: Ints | slice) -> "Fits":
        return Fits(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Fits") -> "Fits":
        return Fits(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def within(self, margin: float) -> "Fits":
        """Those whose log evidence is within `margin` of the best, best first."""
        order = np.argsort(-self.log_evidence, kind="stable")
        return self[order[self.log_evidence[order] > self.log_evidence.max(initial=-np.inf) - margin]]


def laplace_log_evidence(cost: Floats, information: Floats, sigma: Floats) -> Floats:
    """ln Z = −χ²/2 − ln det(information)/2 − Σ ln σ_prior (MacKay, Information Theory, §28.1)."""
    return -(cost + log_determinant(information)) / 2 - np.log(sigma).sum(-1)


@dataclass(frozen=True)
class Linearised:
    """Whitened residuals of each fit, model minus data, as `residuals + design @ (parameters − at)`."""

    at: Floats
    residuals: Floats
    design: Floats

    def under(self, mean: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
        """Parameters, covariance and log evidence under other priors, which broadcast against (fits, parameters)."""
        transposed = self.design.swapaxes(1, 2)
        information = transposed @ self.design + np.eye(self.at.shape[1]) / sigma[..., None] ** 2
        away, covariance = (self.at - mean) / sigma, covariance_from(information)
        gradient = (transposed @ self.residuals[..., None])[..., 0] + away / sigma
        move = -(covariance @ gradient[..., None])[..., 0]
        # Summed afresh, since a very narrow prior would cancel the digits of cost + gradient·move.
        left = self.residuals + (self.design @ move[..., None])[..., 0]
        cost = (left**2).sum(-1) + ((away + move / sigma) ** 2).sum(-1)
        return self.at + move, covariance, laplace_log_evidence(cost, information, sigma)


@dataclass(frozen=True)
class Problem:
    """`free` are the parameters to fit, with their priors. `held` names the columns of `Fits.held`."""

    model: Model | Formula
    observed: Sequence[Observed]
    free: Mapping[str, Prior]
    held: Sequence[str] = ()
    bounds: Sequence[Bound] = ()
    joint: JointPrior | None = None

    @property
    def names(self) -> list[str]:
        return list(self.free)

    @property
    def mean(self) -> Floats:
        return np.array([prior.mean for prior in self.free.values()])

    def columns(self, *names: str) -> list[int]:
        """Of those that are free."""
        return [self.names.index(name) for name in names if name in self.free]

    def row(self, given: Mapping[str, Floats | float], default: Floats) -> Floats:
        """Parameters by name as columns, with the `default` for those not given."""
        columns = {k: np.ravel(given[name]) for k, name in enumerate(self.free) if name in given}
        rows = np.tile(np.asarray(default, float), (*np.broadcast_shapes(1, *map(len, columns.values())), 1))
        for k, column in columns.items():
            rows[:, k] = column
        return rows

    def sigmas(self, given: Mapping[str, Floats | float] | None = None) -> Floats:
        return self.row(given or {}, np.array([prior.sigma for prior in self.free.values()]))

    def start(self, given: Mapping[str, Floats | float], held: Floats | None = None) -> Fits:
        """Fits that have not been made yet, under the problem's own priors."""
        held = np.zeros((1, 0)) if held is None else held
        parameters = self.row(given, self.mean) + np.zeros((len(held), 1))
        count, none = len(parameters), np.zeros(len(parameters))
        sigma, covariance = self.sigmas() + 0 * parameters, np.zeros((count, *2 * [len(self.free)]))
        held = held + none[:, None]
        return Fits(parameters, sigma, held, 0 * parameters, none, none, covariance, none, none, none > 0)

    def values(self, fits: Fits) -> dict[str, Floats]:
        return dict(zip([*self.free, *self.held], [*fits.parameters.T, *fits.held.T], strict=True))

    def misfits(self, fits: Fits) -> list[tuple[Floats, Floats]]:
        """For each series, model minus data (fits, n) and its Jacobian (fits, n, parameters), not whitened."""
        seen = self.model.predict(self.values(fits), self.names)
        quantities = [one.quantity(seen) for one in self.observed]
        return [
            (value_of(quantity)[:, one.at] - one.values, jacobian(quantity, self.names)[:, one.at])
            for one, quantity in zip(self.observed, quantities, strict=True)
        ]

    def _rows(self, parameters: Floats, fits: Fits) -> tuple[Floats, Floats]:
        """Whitened data, bounds, tether and joint prior: residuals (fits, n) and Jacobian (fits, parameters, n)."""
        names, joint = self.names, self.joint
        seen = self.model.predict(self.values(replace(fits, parameters=parameters)), names)
        count = sum(len(one.white) for one in self.observed) + len(self.bounds) + 1 + (len(joint.mean) if joint else 0)
        residuals, slopes = np.zeros((len(parameters), count)), np.zeros((*parameters.shape, count))
        first = 0
        for one in self.observed:
            quantity, rows = one.quantity(seen), slice(first, first := first + len(one.white))
            if one.white.ndim == 1:
                residuals[:, rows] = (quantity.value[:, one.at] - one.values) * one.white
                slopes[:, :, rows] = jacobian(quantity, names)[:, one.at].swapaxes(1, 2) * one.white
                continue
            residuals[:, rows] = (quantity.value[:, one.at] - one.values) @ one.white.T
            white = np.zeros((quantity.value.shape[1], len(one.white)))
            white[one.at] = one.white.T
            for name, partial in quantity.partials.items():  # many are the same for every fit, or at every time
                varies = np.shape(partial)[-1:] == white.shape[:1]
                slopes[:, names.index(name), rows] = partial @ white if varies else partial * white.sum(0)
        for name, low, high, softness in self.bounds:
            k = names.index(name)
            beyond = parameters[:, k] - parameters[:, k].clip(low, high)
            residuals[:, first], slopes[:, k, first] = beyond / softness, (beyond != 0) / softness
            first += 1
        residuals[:, first] = (fits.tether_row * parameters).sum(1) - fits.tether_at
        slopes[:, :, first] = fits.tether_row
        if joint:
            columns, white = self.columns(*joint.names), np.linalg.inv(joint.root)
            residuals[:, first + 1 :] = (parameters[:, columns] - joint.mean) @ white.T
            slopes[:, columns, first + 1 :] = white.T
        return residuals, slopes

    def linearised(self, fits: Fits) -> Linearised:
        residuals, slopes = self._rows(fits.parameters, fits)
        return Linearised(fits.parameters, residuals, slopes.swapaxes(1, 2))

    def fit(
        self,
        starts: Fits,
        steps: int = 40,
        give_up_above: float = np.inf,
        mean: Floats | None = None,
        settled_chi2: float = SETTLED_CHI2,
    ) -> Fits:
        """Each start's nearest minimum. `mean` gives each its own centre of the prior."""
        centre, identity = (self.mean if mean is None else mean) + 0 * starts.parameters, np.eye(len(self.free))

        def with_priors(parameters: Floats, which: Ints) -> tuple[Floats, Floats]:
            (residuals, slopes), sigma = self._rows(parameters, starts[which]), starts.sigma[which]
            slopes = np.concatenate([slopes, identity / sigma[:, None]], 2)
            return np.concatenate([residuals, (parameters - centre[which]) / sigma], 1), slopes.swapaxes(1, 2)

        fit = levenberg_marquardt(
            with_priors, starts.parameters, steps=steps, tolerance=settled_chi2, give_up_above=give_up_above
        )
        information = np.where(np.isfinite(fit.cost)[:, None, None], fit.information, identity)
        assert fit.converged is not None
        return replace(
            starts,
            parameters=fit.parameters,
            covariance=covariance_from(information),
            cost=fit.cost,
            log_evidence=laplace_log_evidence(fit.cost, information, starts.sigma) + starts.log_weight,
            converged=fit.converged,
        )
