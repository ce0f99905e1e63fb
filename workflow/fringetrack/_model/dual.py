"""Arrays that carry their derivatives by named parameters, so that a formula is written without its Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from operator import mul
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fringetrack.arrays import Floats

Quantity: TypeAlias = Any  # a Dual, an array or a number

# For each operation, its derivative by each argument, from the result and the arguments. None stands for 1.
_SLOPES: dict[np.ufunc, tuple[Callable[..., Any] | None, ...]] = {
    np.add: (None, None),
    np.subtract: (None, lambda y, a, b: -1.0),
    np.negative: (lambda y, a: -1.0,),
    np.multiply: (lambda y, a, b: b, lambda y, a, b: a),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * np.log(a)),
    np.sqrt: (lambda y, a: 0.5 / y,),
    np.exp: (lambda y, a: y,),
    np.log: (lambda y, a: 1 / a,),
    np.sin: (lambda y, a: np.cos(a),),
    np.cos: (lambda y, a: -np.sin(a),),
}


class Dual(NDArrayOperatorsMixin):
    """Forward-mode differentiation. Each of the `partials` broadcasts against the `value`."""

    __slots__ = ("partials", "value")

    def __init__(self, value: Floats, partials: dict[str, Any]) -> None:
        self.value, self.partials = value, partials

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Quantity, **options: Any) -> "Dual":
        if method != "__call__" or options or ufunc not in _SLOPES:
            return NotImplemented  # numpy then raises a TypeError
        values = [one.value if type(one) is Dual else one for one in arguments]
        result = ufunc(*values)
        partials: dict[str, Any] = {}
        for slope, one in zip(_SLOPES[ufunc], arguments, strict=True):
            if type(one) is Dual:
                _gather(partials, slope and slope(result, *values), one, mul)
        return Dual(result, partials)

    # An augmented assignment makes a new Dual, since others may share this one's arrays.
    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = lambda self, other: NotImplemented

    def __getitem__(self, which: Any) -> "Dual":
        return linear(lambda array: array[which], self)


def by_name(names: Sequence[str], parameters: Floats) -> dict[str, Dual]:
    """The columns of `parameters` (fits, names), each free."""
    return {name: Dual(column[:, None], {name: 1.0}) for name, column in zip(names, parameters.T, strict=True)}


def with_jacobian(value: Floats, slopes: Floats, names: Sequence[str]) -> Dual:
    """The inverse of `jacobian`, for derivatives that were found in another way."""
    return Dual(value, dict(zip(names, np.moveaxis(slopes, -1, 0), strict=True)))


def value_of(quantity: Quantity) -> Floats:
    return quantity.value if isinstance(quantity, Dual) else quantity


def _gather(partials: dict[str, Any], slope: Any, quantity: Dual, times: Callable[..., Any]) -> None:
    for name, partial in quantity.partials.items():
        share = partial if slope is None else times(slope, partial)
        partials[name] = partials[name] + share if name in partials else share


def chain(value: Floats, *links: tuple[Any, Quantity], times: Callable[..., Any] = mul) -> Quantity:
    """The chain rule: `value` is a function of each link's quantity, and the link's slope is its derivative."""
    partials: dict[str, Any] = {}
    for slope, quantity in links:
        if type(quantity) is Dual:
            _gather(partials, slope, quantity, times)
    return Dual(value, partials) if partials else value


def linear(function: Callable[[Floats], Floats], quantity: Quantity) -> Quantity:
    """A linear function acts on derivatives as it does on values."""
    if not isinstance(quantity, Dual):
        return function(quantity)
    shape = quantity.value.shape
    partials = {
        name: function(partial if np.shape(partial) == shape else np.broadcast_to(partial, shape))
        for name, partial in quantity.partials.items()
    }
    return Dual(function(quantity.value), partials)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("i...,i...->...", a, b)


def dot(a: Quantity, b: Quantity) -> Quantity:
    return chain(_dot(value_of(a), value_of(b)), (value_of(b), a), (value_of(a), b), times=_dot)


def cross(a: Quantity, b: Quantity) -> Quantity:
    def product(a: Floats, b: Floats) -> Floats:
        return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])

    return chain(product(value_of(a), value_of(b)), (-value_of(b), a), (value_of(a), b), times=product)


def length(vector: Quantity) -> Quantity:
    size = np.sqrt(_dot(value_of(vector), value_of(vector)))
    return chain(size, (value_of(vector) / size, vector), times=_dot)


def components_first(vectors: Floats) -> Floats:
    """From the package's usual (3,), (times, 3) or (fits, times, 3) to the model's (3, fits, times)."""
    return np.ascontiguousarray(np.moveaxis(np.array(vectors, float, ndmin=3), -1, 0))


def components_last(vector: Quantity) -> Floats:
    return np.moveaxis(value_of(vector), 0, -1)


def jacobian(quantity: Quantity, names: Sequence[str]) -> Floats:
    """The derivatives by `names`, along a new last axis."""
    columns = np.zeros((*np.shape(value_of(quantity)), len(names)), np.result_type(value_of(quantity), float))
    for k, name in enumerate(names):
        columns[..., k] = getattr(quantity, "partials", {}).get(name, 0.0)
    return columns


def columns(values: Mapping[str, Quantity], names: Sequence[str]) -> Floats:
    """The inverse of `by_name`."""
    return np.hstack([value_of(values[name]) for name in names])
