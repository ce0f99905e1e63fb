"""Mean elements fitted to the phases and Doppler shifts of several passes.

About an orbit that is nearly right, the measurement model of a pass is linear in the satellite's displacement. So each
pass comes down to six equations in its position and velocity at the peak, and an orbit is fitted to those.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fringetrack._model.dual import Quantity, columns, with_jacobian
from fringetrack._model.fitting import Fits, Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import CorrectedOrbit, Values
from fringetrack.arrays import Floats
from fringetrack.orbits._naming.comparison import Comparison
from fringetrack.orbits._naming.matching import without_nuisance
from fringetrack.orbits.catalog import Catalog, ElementSet, mean_elements_through
from fringetrack.sky.frames import EARTH_GM_KM3_S2, unit
from fringetrack.sky.time import DAY_S, elapsed_s

# What SGP4 leaves out moves a satellite by about this much within a day: along its track, across it and up.
MODEL_ERROR_KM = np.array([0.5, 0.2, 0.2])
CHANGES = ("motion", "e_cos", "e_sin", "inclination_deg", "node_deg", "latitude_deg", "drag")
# SGP4 has no derivatives. These steps each move a low satellite by some metres in a day.
NUDGES = np.array([1e-7, 1e-6, 1e-6, 1e-4, 1e-4, 1e-4, 1e-6])


def changed(start: ElementSet, change: Floats) -> ElementSet:
    """By `CHANGES`, which stay regular for a round orbit. The latitude is the mean one, counted from the node."""
    motion, eccentricity, inclination, node, perigee, anomaly, drag, motion_dot = start.mean_elements
    vector = eccentricity * np.exp(1j * np.radians(perigee)) + change[1] + 1j * change[2]
    new_perigee = np.degrees(np.angle(vector))
    # Moving the node would also move the satellite along its track; that is left to the mean latitude.
    latitude = perigee + anomaly + change[5] - change[4] * np.cos(np.radians(inclination))
    angles = np.array([node + change[4], new_perigee, latitude - new_perigee]) % 360
    elements = (motion + change[0], abs(vector), inclination + change[3], *angles, drag + change[6], motion_dot)
    return replace(start, mean_elements=tuple(map(float, elements)))


@dataclass(frozen=True)
class Arc:
    """One pass: `residual + white @ (state − state_teme)` is unit noise. States are in km and km/s."""

    unix_s: float
    state_teme: Floats
    white: Floats
    residual: Floats


def states_teme(objects: Sequence[ElementSet], unix_s: Floats) -> Floats:
    """Shape (objects, times, 6)."""
    return np.concatenate(Catalog.of(list(objects)).states_teme(unix_s[0], elapsed_s(unix_s, unix_s[0])), -1)


def _displacement_of_state(state: Floats) -> Floats:
    """The matrix from a small change of a state to the parameters of `CorrectedOrbit`."""
    position, velocity = state[:3], state[3:]
    axes = unit(np.array([velocity, np.cross(position, velocity), position]))
    # A lead along the track also turns the velocity.
    gravity = -EARTH_GM_KM3_S2 * position / np.linalg.norm(position) ** 3
    by_displacement = block_diag(axes.T, axes.T)
    by_displacement[3:, 0] = gravity / np.linalg.norm(velocity)
    return np.linalg.inv(by_displacement)


def lead_of_state(state: Floats) -> Floats:
    """Its change for each km by which the satellite is ahead."""
    return np.linalg.inv(_displacement_of_state(state))[:, 0]


def measure_arc(comparison: Comparison, about: ElementSet, shift: Floats | None = None) -> Arc:
    """With the pass's own errors of clock, baseline, carrier and model allowed for.

    `shift` is a `Match.shift` that brings `about` onto the right fringe.
    """
    problem, unix_s = comparison.problem(Catalog.of([about])), comparison.unix_s
    own = dict(zip(comparison.instrument_names, np.diag(comparison.instrument.root), strict=True))
    sigma = comparison.sigmas(
        problem,
        np.r_[MODEL_ERROR_KM, 0, 0, 0][None],
        comparison.wander_sizes[0 if comparison.pass_phase.turns else -1],
        **own,
    )
    reduced = comparison.equations(problem, comparison.starts(problem, 1, shift), CorrectedOrbit.names, sigma)
    reduced = np.vstack([reduced, np.zeros((6, 7))])[:6]  # a curve may have fewer points
    state = states_teme([about], np.array([unix_s]))[0, 0]
    return Arc(unix_s, state, reduced[:, :6] @ _displacement_of_state(state), reduced[:, 6])


def states_with_slopes(start: ElementSet, change: Floats, unix_s: Floats) -> tuple[Floats, Floats]:
    """Shapes (times, 6), and (times, 6, changes)."""
    states = states_teme([changed(start, one) for one in (change, *(change + np.diag(NUDGES)))], unix_s)
    return states[0], np.moveaxis(states[1:] - states[0], 0, -1) / NUDGES


def fit_arcs(
    arcs: Sequence[Arc], start: ElementSet, sigmas: Floats, change: Floats | None = None, wander_km_day2: float = 0.0
) -> Fits:
    """The `CHANGES` to `start`, whose prior has these σ.

    Drag changes from day to day by `wander_km_day2`. The older passes are then off along the track by an integrated
    random walk, of covariance q·s²·(3t − s)/6 at ages s ≤ t.
    """
    unix_s, measured, white, residual = map(np.array, zip(*map(astuple, arcs), strict=True))
    age_days = (unix_s.max() - unix_s) / DAY_S
    young, old = np.minimum.outer(age_days, age_days), np.maximum.outer(age_days, age_days)
    variances, modes = np.linalg.eigh(wander_km_day2**2 * young**2 * (3 * old - young) / 6)
    along = np.einsum("nij,nj->ni", white, list(map(lead_of_state, measured)))
    nuisance = (along[..., None] * (modes * np.sqrt(variances.clip(0)))[:, None]).reshape(residual.size, -1)

    def misfit(values: Values) -> Quantity:
        states, slopes = states_with_slopes(start, columns(values, CHANGES)[0], unix_s)
        table = white @ np.concatenate([(states - measured)[..., None], slopes], -1)
        table[..., 0] += residual
        table = without_nuisance(table.reshape(residual.size, -1).T, nuisance)
        return with_jacobian(table[:1], table[1:].T[None], CHANGES)

    free = {name: Prior(0.0, sigma) for name, sigma in zip(CHANGES, sigmas, strict=True)}
    problem = Problem(Formula(misfit), [Formula.against(np.zeros(residual.size), np.ones(residual.size))], free)
    return problem.fit(problem.start({} if change is None else dict(zip(CHANGES, change, strict=True))))


def at_epoch(elements: ElementSet, unix_s: float) -> ElementSet:
    """The same orbit. The epoch is rounded as a TLE will hold it, so that every export describes one orbit."""
    unix_s = round(unix_s / DAY_S, 5) * DAY_S
    state = states_teme([elements], np.array([unix_s]))[0, 0]
    moved = mean_elements_through(state[:3], state[3:], unix_s, elements.mean_elements[6])
    return replace(elements, epoch_unix_s=unix_s, mean_elements=(*moved[:7], elements.mean_elements[7]))
