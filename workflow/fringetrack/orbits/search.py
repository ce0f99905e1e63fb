"""Where to start the orbit fits: a scan of every fringe, offset along the cone and speed.

At each node the fringe rate and a circular orbit fix the heading and the height. The phase's
curvature and the beam then say how good the node is, without a fit.
"""

import numpy as np

from fringetrack._compat import released_names
from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.orbits.model import ECCENTRICITY, OrbitModel, range_to_radius_km
from fringetrack.reduction.cones import Candidates, candidates
from fringetrack.reduction.phase import PassPhase, field_radius_rad
from fringetrack.settings import Targets
from fringetrack.sky.frames import EARTH_GM_KM3_S2, dot, unit
from fringetrack.sky.setup import overhead_rate_rad_s

OFFSETS = 31
SPEEDS = 20
MOST_STARTS_IN_A_BEAM, MOST_STARTS_ON_THE_SKY = 36, 120
# The scan's errors are set wide, so a node this much worse than the best cannot win after a fit.
SCAN_MARGIN_CHI2 = 60.0


def _along_rates_rad_s(model: OrbitModel, pass_phase: PassPhase, targets: Targets, shaped: bool) -> Floats:
    fwhm_rad = model.setup.beam_fwhm_rad
    if shaped and fwhm_rad:
        rates = np.linspace(0.04, 1.6, SPEEDS) * fwhm_rad / pass_phase.half_power_s
    else:
        fastest_rad_s, slowest_rad_s = map(overhead_rate_rad_s, targets.height_km)
        rates = np.geomspace(slowest_rad_s / 20, fastest_rad_s, SPEEDS)
    return np.r_[-rates, rates]


def _circular_states(model: OrbitModel, nodes: Candidates, targets: Targets) -> tuple[Vectors, Vectors, Floats, Floats]:
    """Position, velocity over the ground, range and range rate of the allowed orbit that is nearest to circular."""
    direction, motion, site_km = nodes.direction_enu, nodes.motion_enu_rad_s, model.site_km
    site_speed, sweep = np.cross(model.spin_rad_s, site_km), np.cross(model.spin_rad_s, direction)
    low, high = (np.full(len(direction), np.log(height)) for height in targets.height_km)
    for _ in range(9):
        middle = (low + high) / 2
        radius_km = model.ground_km + np.exp(middle)
        range_km = range_to_radius_km(site_km, direction, radius_km)
        range_rate = -range_km * (motion @ site_km) / (direction @ site_km + range_km)
        over_ground = range_km[:, None] * motion + range_rate[:, None] * direction
        velocity = over_ground + site_speed + range_km[:, None] * sweep
        too_fast = dot(velocity, velocity) > EARTH_GM_KM3_S2 / radius_km
        low, high = np.where(too_fast, low, middle), np.where(too_fast, middle, high)
    return site_km + range_km[:, None] * direction, over_ground, range_km, range_rate


def starting_points(
    model: OrbitModel, found: PassPhase, targets: Targets, shaped: bool, pointing_sigma_rad: float
) -> tuple[Floats, Ints]:
    """Parameters and whole turns of the best node for each fringe, direction and side of the beam."""
    setup, radius_rad = model.setup, field_radius_rad(model.setup)
    offsets_rad = np.linspace(-radius_rad, radius_rad, OFFSETS)
    nodes = candidates(setup, found, offsets_rad, _along_rates_rad_s(model, found, targets, shaped))
    position_km, over_ground, range_km, range_rate = _circular_states(model, nodes, targets)
    direction, motion = nodes.direction_enu, nodes.motion_enu_rad_s
    parameters = model.parameters_from_state(position_km, over_ground + np.cross(model.spin_rad_s, position_km))
    cost = (parameters[:, ECCENTRICITY] ** 2).sum(1) / (targets.max_eccentricity / 2 + 0.1) ** 2
    cost += 1e3 * (direction[:, 2] < -0.02)
    parameters[:, ECCENTRICITY] = parameters[:, ECCENTRICITY].clip(-targets.max_eccentricity, targets.max_eccentricity)

    gravity = -EARTH_GM_KM3_S2 * position_km / dot(position_km, position_km)[:, None] ** 1.5
    force = gravity - np.cross(model.spin_rad_s, 2 * over_ground + np.cross(model.spin_rad_s, position_km))
    speed_squared = dot(motion, motion)
    force -= (dot(force, direction) + range_km * speed_squared)[:, None] * direction + 2 * range_rate[:, None] * motion
    for b, (wave_vector, size) in enumerate(zip(setup.wave_vectors_rad, setup.phase_per_angle, strict=True)):
        (_, rate, curvature), sigma = found.local_fit(b)
        slack = (0.1 + 2 * targets.max_eccentricity) * size * speed_squared
        cost += (force @ wave_vector / range_km - curvature) ** 2 / (slack**2 + 9 * sigma[2] ** 2)
        cost += (motion @ wave_vector - rate) ** 2 / (0.01 * size**2 * speed_squared + 9 * sigma[1] ** 2)

    offset, heading = direction - model.centre, unit(motion + 1e-30)
    miss_rad = dot(offset, np.cross(direction, heading))
    if fwhm_rad := setup.beam_fwhm_rad:
        cost += 8 * np.log(2) * (miss_rad / fwhm_rad) ** 2
        if shaped:
            cost += dot(offset, heading) ** 2 / (pointing_sigma_rad**2 + (0.1 * fwhm_rad) ** 2)
            cost += np.log(np.sqrt(speed_squared + 1e-30) * found.half_power_s / fwhm_rad) ** 2 / 0.25**2
    if not shaped:
        # Nothing times the crossing, but the middle of what was seen is likeliest to be near the closest approach.
        cost += (3 * dot(offset, heading) / radius_rad) ** 2

    side = np.floor(miss_rad / (radius_rad if shaped else radius_rad / 3))
    group = np.column_stack([nodes.turns, dot(motion, nodes.along_enu) > 0, side]).astype(int)
    order = np.argsort(cost, kind="stable")
    order = order[cost[order] < cost[order[0]] + SCAN_MARGIN_CHI2]
    best = order[np.sort(np.unique(group[order], axis=0, return_index=True)[1])]
    best = best[: MOST_STARTS_IN_A_BEAM if shaped else MOST_STARTS_ON_THE_SKY]
    return parameters[best], nodes.turns[best]


__getattr__ = released_names(__name__)
