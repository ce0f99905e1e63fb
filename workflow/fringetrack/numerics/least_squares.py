"""Least squares for many small problems at once, which scipy would solve one at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Bools, Floats, Ints

# (parameters (m, p), which problems (m,)) -> whitened residuals (m, n) and their Jacobian (m, n, p)
BatchResiduals = Callable[[Floats, Ints], tuple[Floats, Floats]]


@dataclass(frozen=True)
class BatchFit:
    """For each problem: the parameters, the sum of squares, the matrix JᵀJ, and whether it converged."""

    parameters: Floats
    cost: Floats
    information: Floats
    converged: Bools | None = None


def _normal_equations(residuals: Floats, jacobian: Floats) -> tuple[Floats, Floats, Floats]:
    transposed = jacobian.transpose(0, 2, 1)
    cost, information = (residuals**2).sum(1), transposed @ jacobian
    cost[~(np.isfinite(cost) & np.isfinite(information).all((1, 2)))] = np.inf
    return cost, (transposed @ residuals[..., None])[..., 0], information


def levenberg_marquardt(
    model: BatchResiduals, start: Floats, *, steps: int = 40, tolerance: float = 1e-3, give_up_above: float = np.inf
) -> BatchFit:
    """Minimise each problem's sum of squares.

    A problem has converged when an undamped step would gain less than `tolerance`. It is given up when even that
    step would leave it `give_up_above` worse than the best problem.
    """
    parameters, identity = start.astype(float), np.eye(start.shape[1])
    with np.errstate(all="ignore"):  # a wild trial step may leave the model's domain; it is then refused
        cost, gradient, information = _normal_equations(*model(parameters, np.arange(len(start))))
        damping, active = np.full(len(start), 1e-7), np.flatnonzero(np.isfinite(cost))
        # Damping alone hardly shortens a step along a well-measured direction, so refused steps are also cut.
        reach, converged = np.ones(len(start)), np.zeros(len(start), bool)
        for step in range(steps + 1):
            scaled, scale = _balanced(information[active])
            slope = (gradient[active] / scale)[..., None]
            expected_gain = (slope * np.linalg.solve(scaled, slope)).sum((1, 2))
            hopeful = cost[active] - 1.5 * expected_gain < cost.min() + give_up_above
            converged[active] = expected_gain <= tolerance
            keep = ~converged[active] & (hopeful | (step < 3)) & (damping[active] < 1e4)
            active = active[keep]
            if not len(active) or step == steps:
                break
            move = np.linalg.solve(scaled[keep] + damping[active, None, None] * identity, slope[keep])[..., 0]
            trial = parameters[active] - reach[active, None] * move / scale[keep]
            trial_cost, trial_gradient, trial_information = _normal_equations(*model(trial, active))
            better = trial_cost < cost[active]
            won = active[better]
            parameters[won], cost[won] = trial[better], trial_cost[better]
            gradient[won], information[won] = trial_gradient[better], trial_information[better]
            reach[active] = np.minimum(reach[active] * np.where(better, 2.5, 0.3), 1)
            damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 10), 1e-13)
    return BatchFit(parameters, cost, information, converged)


def _balanced(information: Floats) -> tuple[Floats, Floats]:
    """With a unit diagonal, because the parameters' units differ widely, and the scale that made it so."""
    scale = np.sqrt(np.einsum("...ii->...i", information).real) + 1e-150
    return information / scale[..., :, None] / scale[..., None, :] + 1e-14 * np.eye(information.shape[-1]), scale


def covariance_from(information: Floats) -> Floats:
    """Inverse of (..., p, p)."""
    balanced, scale = _balanced(information)
    return np.linalg.inv(balanced) / scale[..., :, None] / scale[..., None, :]


def log_determinant(information: Floats) -> Floats:
    balanced, scale = _balanced(information)
    return np.linalg.slogdet(balanced)[1] + 2 * np.log(scale).sum(-1)


def solve_linear(design: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Solution and covariance of a whitened linear problem, real or complex."""
    adjoint = design.conj().T
    covariance = covariance_from(adjoint @ design)
    return covariance @ (adjoint @ values), covariance
