"""Released names of `fringetrack.orbits.kepler`."""

import numpy as np

from fringetrack._model.dual import Dual, jacobian
from fringetrack._model.kepler import anomaly_change_rad, position_coefficients
from fringetrack.arrays import Floats


def lagrange_coefficients(tau: Floats, radial: Floats, alpha: Floats) -> tuple[Floats, Floats]:
    """f and g of r = f·r0 + g·v0, each stacked with its derivatives by the three arguments of `_model.kepler`."""
    names = "tau", "radial", "alpha"
    free = [Dual(np.asarray(value), {name: 1.0}) for name, value in zip(names, (tau, radial, alpha), strict=True)]
    parts = position_coefficients(anomaly_change_rad(*free), free[0], free[2])
    f, g = (np.array([part.value, *np.moveaxis(jacobian(part, names), -1, 0)]) for part in parts)
    return f, g
