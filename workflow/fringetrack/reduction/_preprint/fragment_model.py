"""The preprint's fragment: a track linear in time in declination and hour angle (its equations 4 to 7).

The parameters are p = (δ0, Δδ, t0, Δt) in radians. Δt leaves out the sky's own rotation.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fringetrack._model.dual import Dual, components_first, dot
from fringetrack._model.trajectories import LinearFragment
from fringetrack.arrays import Floats


def _values(parameters_rad: Floats) -> dict[str, Floats]:
    return dict(zip(LinearFragment.names, np.moveaxis(parameters_rad, -1, 0)[..., None], strict=True))


def dec_ha_rad(parameters_rad: Floats, elapsed_s: Floats, duration_s: float) -> tuple[Floats, Floats]:
    """Declination and hour angle, shape (..., samples), for parameters of shape (..., 4)."""
    return LinearFragment(np.eye(3), elapsed_s, duration_s).dec_ha_rad(_values(parameters_rad))


def by_parameters(by_dec: Floats, by_ha: Floats, done: Floats) -> Floats:
    """Derivatives by declination and hour angle, turned into derivatives by p along a new last axis."""
    return np.stack([by_dec, by_dec * done, by_ha, by_ha * done], axis=-1)


@dataclass(frozen=True)
class FragmentProblem:
    """Measured phases in one flat list, so that several baselines are fitted together.

    `lmn_rad` (n, 3) is 2π/λ times the baseline of each phase. `free_offsets` (n, k) marks groups of
    phases that may shift as one.
    """

    elapsed_s: Floats
    duration_s: float
    lmn_rad: Floats
    phase_rad: Floats
    sigma_rad: Floats
    free_offsets: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def _trajectory(self) -> LinearFragment:
        return LinearFragment(np.eye(3), self.elapsed_s, self.duration_s)

    def model(self, parameters_rad: Floats) -> tuple[Floats, Floats]:
        """Equation 1 and its Jacobian, shapes (..., n) and (..., n, 4)."""
        # Differentiated by the two angles alone, which halves the work.
        dec, ha = self._trajectory.dec_ha_rad(_values(parameters_rad))
        direction = self._trajectory.direction(Dual(dec, {"dec": 1.0}), Dual(ha, {"ha": 1.0}))
        phase = dot(direction, components_first(self.lmn_rad))
        by_dec, by_ha = (phase.partials[name].reshape(dec.shape) for name in ("dec", "ha"))
        return phase.value.reshape(dec.shape), by_parameters(by_dec, by_ha, self.elapsed_s / self.duration_s)

    def second_derivatives(self, parameters_rad: Floats) -> Floats:
        """Shape (n, 4, 4), for the second term of equation 11."""
        dec, ha = dec_ha_rad(parameters_rad, self.elapsed_s, self.duration_s)
        polar, meridian, west = self.lmn_rad.T
        equatorial, its_slope = meridian * np.cos(ha) + west * np.sin(ha), west * np.cos(ha) - meridian * np.sin(ha)
        dec_dec, dec_ha = -polar * np.sin(dec) - equatorial * np.cos(dec), -its_slope * np.sin(dec)
        done = self.elapsed_s / self.duration_s
        rows = by_parameters(dec_dec, dec_ha, done), by_parameters(dec_ha, -equatorial * np.cos(dec), done)
        return by_parameters(*rows, done[:, None])

    def whiten(self, values: Floats) -> Floats:
        """Values (..., n, k) over their errors, less what the free offsets absorb."""
        white = values / self.sigma_rad[:, None]
        if not self.free_offsets.size:
            return white
        groups = self.free_offsets / self.sigma_rad[:, None]
        groups /= np.linalg.norm(groups, axis=0)
        return white - groups @ (groups.T @ white)


@dataclass(frozen=True)
class Pins:
    """What is assumed rather than measured: `rows @ (p − centre_rad)` should be within 1."""

    rows: Floats
    centre_rad: Floats


NO_PINS = Pins(np.zeros((0, 4)), np.zeros(4))


def pinned_residuals(
    problem: FragmentProblem, parameters_rad: Floats, pins: Pins = NO_PINS, added_rad: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Whitened model minus data, then the pins, with the Jacobian. `added_rad` is whole turns for the data."""
    phase_rad, jacobian = problem.model(parameters_rad)
    residuals = problem.whiten((phase_rad - problem.phase_rad - added_rad)[..., None])
    strain = pins.rows @ (parameters_rad - pins.centre_rad)[..., None]
    return np.concatenate([residuals, strain], -2)[..., 0], np.concatenate([problem.whiten(jacobian), pins.rows], -2)
