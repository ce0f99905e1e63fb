"""Released names of `fringetrack.orbits.matching`."""

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats
from fringetrack.numerics.least_squares import covariance_from, log_determinant
from fringetrack.numerics.series import polynomial_basis
from fringetrack.orbits.matching import INSTRUMENT, MOTION, ORBIT_ERRORS, InstrumentPrior, Sight
from fringetrack.orbits.series import Measurements
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.setup import Setup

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
