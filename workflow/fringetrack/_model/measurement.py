"""A trajectory and its terms, put together into what would be measured."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from fringetrack._model.dual import Dual, Quantity, components_last, dot, jacobian, length
from fringetrack._model.trajectories import State, Trajectory, Values
from fringetrack.arrays import Floats, Vectors


class Prior(NamedTuple):
    """A Gaussian. A parameter that is not freed keeps the mean. A scene's may have a σ for each baseline."""

    mean: float
    sigma: Any


class Term:
    """One physical effect. It overrides the shares that it has, and names its parameters in `priors`."""

    priors: Mapping[str, Prior] = {}
    needs_exact_velocity = False

    def delay_s(self, values: Values, state: State) -> Quantity:
        """What to add to a sample's stamp to get the moment at which the emitter was where it is seen."""

    def frequency_ratio(self, values: Values) -> Quantity:
        """A factor on the emitter's nominal frequency."""

    def phase_rad(self, values: Values, seen: "Prediction", baseline: int) -> Quantity:
        """A share of the correlated phase."""

    def gain(self, values: Values, seen: "Prediction") -> Quantity:
        """A factor on the correlated amplitude."""

    def frequency_shift_hz(self, values: Values, seen: "Prediction") -> Quantity:
        """A share of the received frequency less the nominal one."""


def _sum(shares: list[Quantity]) -> Quantity:
    return reduce(add, [share for share in shares if share is not None] or [0.0])


def _product(factors: list[Quantity]) -> Quantity:
    return reduce(mul, [factor for factor in factors if factor is not None] or [1.0])


class Prediction:
    """Quantities of shape (fits, times), with their derivatives by the freed parameters."""

    def __init__(self, terms: Sequence[Term], values: Values, state: State) -> None:
        self.terms, self.values = terms, values
        delay_s = _sum([term.delay_s(values, state) for term in terms])
        gained_km_s = delay_s * state.acceleration_km_s2
        offset_km = state.offset_km + delay_s * (state.velocity_km_s + gained_km_s / 2)
        self.velocity_km_s, self.range_km = state.velocity_km_s + gained_km_s, length(offset_km)
        self.direction = offset_km / self.range_km

    @property
    def direction_enu(self) -> Vectors:
        """Shape (fits, times, 3)."""
        return components_last(self.direction)

    def direction_jacobian(self, names: Sequence[str]) -> Floats:
        """Shape (fits, times, 3, parameters)."""
        return np.moveaxis(jacobian(self.direction, names), 0, -2)

    @property
    def motion_enu_rad_s(self) -> Vectors:
        """ds/dt = (v − s·ρ̇)/ρ, shape (fits, times, 3)."""
        return components_last((self.velocity_km_s - self.direction * self.range_rate_km_s) / self.range_km)

    @property
    def range_rate_km_s(self) -> Quantity:
        return dot(self.direction, self.velocity_km_s)

    @cached_property
    def frequency_ratio(self) -> Quantity:
        return _product([term.frequency_ratio(self.values) for term in self.terms])

    def phase_rad(self, baseline: int) -> Quantity:
        return _sum([term.phase_rad(self.values, self, baseline) for term in self.terms])

    def amplitude(self) -> Quantity:
        return self._gain

    @cached_property
    def _gain(self) -> Quantity:
        return _product([term.gain(self.values, self) for term in self.terms])

    def frequency_shift_hz(self) -> Quantity:
        return _sum([term.frequency_shift_hz(self.values, self) for term in self.terms])


def as_values(defaults: Mapping[str, float], given: Mapping[str, Floats | float], free: Sequence[str]) -> Values:
    values: dict[str, Quantity] = defaultdict(float, defaults)
    values |= {name: np.reshape(value, (-1, 1)) for name, value in given.items()}
    values |= {name: Dual(np.reshape(values[name], (-1, 1)), {name: 1.0}) for name in free}
    return values


@dataclass(frozen=True)
class Model:
    trajectory: Trajectory
    terms: Sequence[Term] = ()

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {name: prior for term in self.terms for name, prior in term.priors.items()}

    def values(self, given: Mapping[str, Floats | float] | None, free: Sequence[str]) -> Values:
        """`given` holds a number or one for each fit. A parameter left out is its prior's mean, or else zero."""
        return as_values({name: prior.mean for name, prior in self.priors.items()}, given or {}, free)

    def predict(self, given: Mapping[str, Floats | float] | None = None, free: Sequence[str] = ()) -> Prediction:
        values = self.values(given, free)
        exact_velocity = any(term.needs_exact_velocity for term in self.terms)
        return Prediction(self.terms, values, self.trajectory.state(values, exact_velocity))
