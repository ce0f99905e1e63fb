"""Telling orbit fits apart by their tracks: repeats are dropped, long valleys cut up, and neighbours gathered."""

from dataclasses import replace

import numpy as np

from fringetrack._model.fitting import Fits
from fringetrack.arrays import Bools, Floats, Ints
from fringetrack.orbits._passes.model import mixture
from fringetrack.orbits.model import HEADING, ORBIT, OrbitModel
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.frames import wrap_rad
from fringetrack.sky.setup import Setup

# Tracks count as distinct when they lie this share of a fringe apart, as an RMS over the main lobe,
# or, on a short baseline, as far apart as a telescope's usual field of view.
DISTINCT_FRINGES, DISTINCT_RAD = 0.3, np.radians(0.6)
MOST_SLICES, MOST_SLICES_A_SIDE = 100, 8
COMPARED_POINTS = 5
# Tracks are weighed under noise that is measured from some thirty independent samples. That gives their odds the
# tails of Student's t with 2 × TAIL degrees of freedom.
TAIL = 15.0


def _changes(parameters: Floats, reference: Floats) -> Floats:
    change = parameters - reference
    change[..., HEADING] = wrap_rad(change[..., HEADING])
    return change


def once_each(fits: Fits) -> Fits:
    """Starts that ended within 1σ of a better one found the same minimum."""
    variance = np.einsum("mii->mi", fits.covariance)[:, ORBIT]
    same = (_changes(fits.parameters[:, None, ORBIT], fits.parameters[:, ORBIT]) ** 2 < 0.5 * variance).all(-1)
    return fits[np.flatnonzero(~np.tril(same, -1).any(1))]


class Minima:
    def __init__(self, setup: Setup, pass_phase: PassPhase) -> None:
        self.calibrated = pass_phase.calibrated
        core_s = pass_phase.time_s[pass_phase.core]
        self.sparse = OrbitModel(setup, pass_phase.peak_s, np.linspace(core_s[0], core_s[-1], COMPARED_POINTS))
        self.distinct_rad = min(DISTINCT_FRINGES * 2 * np.pi / setup.phase_per_angle.max(initial=1e-9), DISTINCT_RAD)
        # A crossing of the axis is alike on either side, so its σ is boundless, but no valley outruns the beam.
        self.longest_rad = (setup.beam_fwhm_rad or np.inf) / 2

    def apart_rad(self, fits: Fits) -> Floats:
        points = self.sparse.sight(fits.parameters[:, ORBIT])[0].reshape(len(fits), -1)
        return np.sqrt(np.abs(2 - 2 * points @ points.T / COMPARED_POINTS))

    def sliced(self, fits: Fits) -> Fits:
        """Cut each valley that is too long for one ellipse into slices across its loosest direction.

        The slices' tethers are Gaussians that sum to one, so each slice is nearly Gaussian even where
        the valley is bent or has two ends. Minima in one valley share its slices.
        """
        jacobian = self.sparse.sight(fits.parameters[:, ORBIT])[1].reshape(len(fits), -1, 6) / np.sqrt(COMPARED_POINTS)
        variance, axes = np.linalg.eigh(jacobian @ fits.covariance[:, ORBIT, ORBIT] @ jacobian.swapaxes(1, 2))
        sigma_rad, apart_rad = np.sqrt(variance[:, -1]), self.apart_rad(fits)
        parts, done = list[Fits](), np.zeros(len(fits), bool)
        for k in range(len(fits)):
            if done[k]:
                continue
            if sigma_rad[k] < self.distinct_rad / 2 or sum(map(len, parts)) > MOST_SLICES:
                parts.append(fits[k : k + 1])
                continue
            row = np.zeros(fits.parameters.shape[1])
            row[ORBIT] = axes[k, :, -1] @ jacobian[k]
            spacing_rad = max(1.2 * self.distinct_rad, min(sigma_rad[k], self.longest_rad) / 3.5)
            reach = int(min(np.ceil(3 * sigma_rad[k] / spacing_rad), MOST_SLICES_A_SIDE))
            done |= (
                (fits.held == fits.held[k])[:, self.calibrated].all(1)
                & (apart_rad[k] < (reach + 0.5) * spacing_rad)
                & (np.abs((fits.parameters - fits.parameters[k]) @ row) > 0.7 * apart_rad[k])
            )
            offsets_rad, width_rad = np.arange(-reach, reach + 1) * spacing_rad, spacing_rad / 2
            copies, moved = fits[np.full(len(offsets_rad), k)], np.outer(offsets_rad, fits.covariance[k] @ row)
            parts.append(
                replace(
                    copies,
                    parameters=copies.parameters + moved / (sigma_rad[k] ** 2 + width_rad**2),
                    tether_row=np.tile(row / width_rad, (len(offsets_rad), 1)),
                    tether_at=(fits.parameters[k] @ row + offsets_rad) / width_rad,
                    log_weight=copies.log_weight + np.log(spacing_rad / width_rad / np.sqrt(2 * np.pi)),
                )
            )
        return sum(parts[1:], parts[0])

    def gathered(self, fits: Fits, tuned: Bools) -> tuple[Ints, Floats, Floats]:
        """Fits, best first, in groups that are distinct: each group's leader, probability and covariance."""
        weight = (1 + (fits.log_evidence.max() - fits.log_evidence) / TAIL) ** -TAIL
        near = self.apart_rad(fits) < self.distinct_rad
        left, groups = np.ones(len(fits), bool), []
        while left.any():
            members = np.flatnonzero(left & near[left.argmax()])
            left[members] = False
            change = _changes(fits.parameters[members], fits.parameters[members[0]])
            best, covariance = mixture(change, fits.covariance[members], weight[members], tuned[members])
            groups.append((members[best], weight[members].sum() / weight.sum(), covariance))
        leaders, probability, covariances = map(np.array, zip(*sorted(groups, key=lambda g: -g[1]), strict=True))
        return leaders, probability, covariances
