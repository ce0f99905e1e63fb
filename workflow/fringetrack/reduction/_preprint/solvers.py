"""The two solvers that the preprint compares, each with its history of iterations."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.reduction._preprint.fragment_model import NO_PINS, FragmentProblem, Pins, pinned_residuals

CONVERGED_RAD = 1e-10


@dataclass(frozen=True)
class Iterations:
    """`parameters_rad` has one row a step: the start first and the answer last."""

    solver: str
    parameters_rad: Floats
    converged: bool

    @property
    def answer_rad(self) -> Floats:
        return self.parameters_rad[-1]


def newton(problem: FragmentProblem, start_rad: Floats, pins: Pins = NO_PINS, steps: int = 200) -> Iterations:
    """Equations 10 and 11 as printed: full steps, with the second-derivative term and no damping."""
    history = [np.asarray(start_rad, float)]
    for _ in range(steps):
        residuals, jacobian = pinned_residuals(problem, history[-1], pins)
        weights = residuals[: len(problem.sigma_rad)] / problem.sigma_rad
        matrix = jacobian.T @ jacobian + np.tensordot(weights, problem.second_derivatives(history[-1]), 1)
        try:
            move = np.linalg.solve(matrix, jacobian.T @ residuals)
        except np.linalg.LinAlgError:
            break
        history.append(history[-1] - move)
        if np.abs(move).max() < CONVERGED_RAD:
            return Iterations("newton", np.array(history), True)
    return Iterations("newton", np.array(history), False)


def scipy_least_squares(problem: FragmentProblem, start_rad: Floats, pins: Pins = NO_PINS) -> Iterations:
    """MINPACK's Levenberg-Marquardt, in the place of the preprint's Mathcad solver."""
    from scipy.optimize import least_squares

    history = [np.asarray(start_rad, float)]

    def jacobian(parameters_rad: Floats) -> Floats:
        if not np.array_equal(parameters_rad, history[-1]):  # asked for once at each accepted step
            history.append(parameters_rad.copy())
        return pinned_residuals(problem, parameters_rad, pins)[1]

    def residuals(parameters_rad: Floats) -> Floats:
        return pinned_residuals(problem, parameters_rad, pins)[0]

    fit = least_squares(residuals, history[0], jacobian, method="lm", xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=5000)
    return Iterations("scipy", np.array([*history, fit.x]), bool(fit.success))


SOLVERS = {"newton": newton, "scipy": scipy_least_squares}
