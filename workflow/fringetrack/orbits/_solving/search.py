"""Where to start the orbit fits: a scan of every fringe, offset along the cone and speed.

At each node the fringe rate and a circular orbit fix the heading and the height. The phase's
curvature and the beam then say how good the node is, without a fit.
"""

import numpy as np

from fringetrack._model.measurement import Model
from fringetrack._model.trajectories import TwoBody
from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.orbits._passes.series import is_steady
from fringetrack.orbits.model import ECCENTRICITY, OrbitModel, range_to_radius_km
from fringetrack.reduction._preprint.cones import Candidates, candidates
from fringetrack.reduction._scene.crossing import Crossing
from fringetrack.reduction._scene.field import field_radius_rad, pass_reach_rad
from fringetrack.reduction.phase import PassPhase
from fringetrack.settings import Targets
from fringetrack.sky.frames import EARTH_GM_KM3_S2, dot, unit
from fringetrack.sky.setup import overhead_rate_rad_s

OFFSETS = 31
SPEEDS = 20
# A node is off from the nearest solution by about this share of its speed, or of the beam.
_NODE_ERROR = 0.1
_UNLIKELY = 4.0
_ARC_POINTS, _MOST_ARCS = 9, 4000
MOST_STARTS_IN_A_BEAM, MOST_STARTS_ON_THE_SKY = 36, 120
# The scan's errors are set wide, so a node this much worse than the best cannot win after a fit.
_SCAN_MARGIN_CHI2 = 60.0


def _along_rates_rad_s(
    model: OrbitModel, pass_phase: PassPhase, targets: Targets, shaped: bool, crossing: Crossing | None
) -> Floats:
    fwhm_rad = model.setup.beam_fwhm_rad
    if shaped and fwhm_rad:
        fastest_per_s = 1.6 / pass_phase.half_power_s
        if crossing:
            fastest_per_s = 1.1 * crossing.speeds_per_s[crossing.log_likelihood.max((0, 1)) > -_UNLIKELY].max()
        rates = np.linspace(0.025, 1, SPEEDS) * fwhm_rad * fastest_per_s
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


def _curvature_chi2(
    model: OrbitModel, pass_phase: PassPhase, targets: Targets, nodes: Candidates, states: tuple
) -> Floats:
    """How well each node's orbit gives the phase's rate and acceleration.

    From r̈ = −GM·r/r³ − 2Ω×ṙ − Ω×(Ω×r) and r = site + ρ·s:  ρ·s̈ = r̈ − (r̈·s + ρ|ṡ|²)·s − 2ρ̇·ṡ.
    """
    (position_km, over_ground, range_km, range_rate), setup = states, model.setup
    direction, motion = nodes.direction_enu, nodes.motion_enu_rad_s
    gravity = -EARTH_GM_KM3_S2 * position_km / dot(position_km, position_km)[:, None] ** 1.5
    force = gravity - np.cross(model.spin_rad_s, 2 * over_ground + np.cross(model.spin_rad_s, position_km))
    speed_squared, chi2 = dot(motion, motion), np.zeros(len(motion))
    force -= (dot(force, direction) + range_km * speed_squared)[:, None] * direction + 2 * range_rate[:, None] * motion
    for b, (wave_vector, size) in enumerate(zip(setup.wave_vectors_rad, setup.phase_per_angle, strict=True)):
        (_, rate, curvature), sigma = pass_phase.local_fit(b)
        slack = (_NODE_ERROR + 2 * targets.max_eccentricity) * size * speed_squared
        chi2 += (force @ wave_vector / range_km - curvature) ** 2 / (slack**2 + (3 * sigma[2]) ** 2)
        chi2 += (motion @ wave_vector - rate) ** 2 / ((_NODE_ERROR * size) ** 2 * speed_squared + (3 * sigma[1]) ** 2)
    return chi2


def _beam_chi2(
    model: OrbitModel,
    pass_phase: PassPhase,
    nodes: Candidates,
    shaped: bool,
    pointing_rad: float,
    crossing: Crossing | None,
) -> Floats:
    """How well each node's crossing gives the amplitude, or without one, how likely it was to be heard."""
    setup, fwhm_rad, motion = model.setup, model.setup.beam_fwhm_rad, nodes.motion_enu_rad_s
    if shaped and fwhm_rad and crossing:
        table = crossing.blurred(np.hypot(pointing_rad / fwhm_rad, _NODE_ERROR))
        return -table[crossing.cells(setup, pass_phase.peak_s, nodes.direction_enu, motion)]
    offset = nodes.direction_enu - model.centre
    lead_rad = dot(offset, unit(motion + 1e-30))
    chi2 = 8 * np.log(2) * (dot(offset, offset) - lead_rad**2) / (fwhm_rad or np.inf) ** 2
    if shaped and fwhm_rad:
        chi2 += lead_rad**2 / (pointing_rad**2 + (_NODE_ERROR * fwhm_rad) ** 2)
        return chi2 + (np.log(np.sqrt(dot(motion, motion) + 1e-30) * pass_phase.half_power_s / fwhm_rad) / 0.25) ** 2
    # Nothing times the crossing, but the middle of what was seen is likeliest to be near the closest approach.
    return chi2 + (3 * lead_rad / field_radius_rad(setup)) ** 2


def _arc_chi2(model: OrbitModel, pass_phase: PassPhase, parameters: Floats) -> Floats:
    """The misfit over the whole pass, whatever the constant, in units of what a node's coarseness explains."""
    rows = np.flatnonzero((pass_phase.piece == 0).all(1))
    if len(rows) < _ARC_POINTS:
        return np.zeros(len(parameters))
    rows = rows[np.linspace(0, len(rows) - 1, _ARC_POINTS).astype(int)]
    trajectory = TwoBody(model.setup.site, model.centre, pass_phase.time_s[rows] - pass_phase.peak_s)
    direction = Model(trajectory).predict(dict(zip(TwoBody.names, parameters.T, strict=False))).direction_enu
    misfit_rad = direction @ model.setup.wave_vectors_rad.T - pass_phase.phase_rad[rows]
    variance = np.nan_to_num(misfit_rad.var(1).sum(1), nan=np.inf)
    return variance / (variance.min(initial=np.inf) + 0.1)


def scan_starts(
    model: OrbitModel, pass_phase: PassPhase, targets: Targets, shaped: bool, pointing_rad: float, side_lobes: bool
) -> tuple[Floats, Ints]:
    """Either of the crossings that enter the main lobe, or of those that miss it."""
    setup, null_rad = model.setup, field_radius_rad(model.setup)
    radius_rad = pass_reach_rad(setup, pass_phase) if side_lobes else null_rad
    # A steady emitter's peak and width place a main-lobe crossing more finely than the grid of crossings does.
    crossing = pass_phase.crossing if side_lobes or not is_steady(pass_phase) else None
    offsets_rad = np.linspace(-radius_rad, radius_rad, int(OFFSETS * radius_rad / null_rad))
    nodes = candidates(setup, pass_phase, offsets_rad, _along_rates_rad_s(model, pass_phase, targets, shaped, crossing))
    across = np.cross(nodes.direction_enu, unit(nodes.motion_enu_rad_s + 1e-30))
    miss_rad = dot(nodes.direction_enu - model.centre, across)
    cost = _beam_chi2(model, pass_phase, nodes, shaped, pointing_rad, crossing)
    cost += 1e3 * ((nodes.direction_enu[:, 2] < -0.02) | ((np.abs(miss_rad) > null_rad) != side_lobes))
    kept = np.flatnonzero(cost < cost.min() + 2 * _SCAN_MARGIN_CHI2)
    nodes, miss_rad, cost = nodes[kept], miss_rad[kept], cost[kept]

    states = _circular_states(model, nodes, targets)
    parameters = model.parameters_from_state(states[0], states[1] + np.cross(model.spin_rad_s, states[0]))
    cost += (parameters[:, ECCENTRICITY] ** 2).sum(1) / (targets.max_eccentricity / 2 + _NODE_ERROR) ** 2
    cost += _curvature_chi2(model, pass_phase, targets, nodes, states)
    parameters[:, ECCENTRICITY] = parameters[:, ECCENTRICITY].clip(-targets.max_eccentricity, targets.max_eccentricity)
    order = np.argsort(cost, kind="stable")
    order = order[cost[order] < cost[order[0]] + _SCAN_MARGIN_CHI2]
    if not shaped:
        order = order[:_MOST_ARCS]
        order = order[np.argsort(_arc_chi2(model, pass_phase, parameters[order]), kind="stable")]

    side = np.floor(miss_rad / (null_rad if shaped else null_rad / 3))
    group = np.column_stack([nodes.turns, dot(nodes.motion_enu_rad_s, nodes.along_enu) > 0, side]).astype(int)
    best = order[np.sort(np.unique(group[order], axis=0, return_index=True)[1])]
    best = best[: MOST_STARTS_IN_A_BEAM * (2 - is_steady(pass_phase)) if shaped else MOST_STARTS_ON_THE_SKY]
    return parameters[best], nodes.turns[best]


def starting_points(
    model: OrbitModel, found: PassPhase, targets: Targets, shaped: bool, pointing_sigma_rad: float
) -> tuple[Floats, Ints]:
    """Parameters and whole turns of the best node for each fringe, direction and side of the main lobe."""
    return scan_starts(model, found, targets, shaped, pointing_sigma_rad, side_lobes=False)
