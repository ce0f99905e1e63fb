"""Steps 4, 5 and 7 of the preprint: a fragment for each lobe, each admitted turn and each direction.

One baseline leaves a fragment free to roll about it. The beam pins that roll here, and the
result says so: `covariance_rad2` is what the phases alone give.
"""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._model.dual import Quantity, columns, with_jacobian
from fringetrack._model.fitting import Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import LinearFragment, Values
from fringetrack.arrays import Bools, Floats, Ints, Vectors
from fringetrack.numerics.least_squares import covariance_from
from fringetrack.numerics.series import variance_inflation
from fringetrack.reduction._preprint.cones import Candidates, candidates, leading_baselines
from fringetrack.reduction._preprint.fragment_model import FragmentProblem, Pins, dec_ha_rad, pinned_residuals
from fringetrack.reduction._preprint.solvers import SOLVERS, Iterations
from fringetrack.reduction._scene.field import field_axis_enu
from fringetrack.reduction.phase import NO_LOBE, PassPhase, Phases
from fringetrack.sky.baselines import lmn_from_enu
from fringetrack.sky.frames import (
    EARTH_RATE_RAD_S,
    celestial_north_east_enu,
    dot,
    ha_dec_rad,
    separation_rad,
    unit,
    wrap_rad,
)
from fringetrack.sky.setup import Setup

MOST_SOLUTIONS = 64
MOST_SAMPLES = 240
# The assumptions' 1σ: how far along the cone a pass may lie, and how well its duration gives its speed.
ROLL_SIGMA_FWHM = 0.4
SPEED_SIGMA = 0.3
HELD_RAD = 1e-6
# No real track is straight, and a loose fit would roll far along the cone to imitate its bend. So the
# fit holds the assumptions this much more firmly than their errors, which the covariance still states.
_PIN_STIFFNESS = 8.0
# The pins are a fragment's only prior.
_ANY_ANGLE = Prior(0.0, 1e3)


@dataclass(frozen=True)
class Fragment:
    """One lobe in every solution; the first axis counts solutions.

    `covariance_rad2` and `condition_number` come from the phases alone (for a side lobe, of its two rates).
    `pinned_covariance_rad2` adds the assumptions and the instrumental phase. `offset_rad` is the phase
    offset fitted in a side lobe, shape (solutions, baselines).
    """

    lobe: int
    start_s: float
    duration_s: float
    parameters_rad: Floats
    covariance_rad2: Floats
    pinned_covariance_rad2: Floats
    condition_number: Floats
    rms_rad: Floats
    offset_rad: Floats
    converged: Bools | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def rates_rad_s(self) -> Floats:
        """(ω_δ, ω_t) of each solution."""
        return self.parameters_rad[:, 1::2] / self.duration_s

    def dec_ha_rad(self, time_s: Floats) -> tuple[Floats, Floats]:
        return dec_ha_rad(self.parameters_rad, time_s - self.start_s, self.duration_s)


@dataclass(frozen=True)
class PassFragments:
    """A pass's solutions, best first. `direction` is the sign of the motion along the cone.

    `measured_enu` is the direction on the sky that the phase measures at the peak, and `assumed_enu` the
    one that the beam pins: None when baselines cross. `iterations` are both solvers' on the best solution.
    """

    turns: Ints
    direction: Ints
    measured_enu: Vectors
    assumed_enu: Vectors | None
    fragments: tuple[Fragment, ...]
    iterations: tuple[Iterations, ...]

    @property
    def main(self) -> Fragment:
        return next(fragment for fragment in self.fragments if fragment.lobe == 0)


@dataclass(frozen=True)
class Fragments:
    """None for a pass that nothing ties to the sky."""

    passes: tuple[PassFragments | None, ...]


def lobe_problem(setup: Setup, found: PassPhase, inside: Bools, anchored: bool) -> tuple[FragmentProblem, Ints, float]:
    """The fit to the samples `inside`, the baseline of each of its phases, and its start time."""
    rows = np.flatnonzero(inside & (found.piece >= 0).any(1))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), MOST_SAMPLES)).round().astype(int))]
    baseline, which = np.nonzero(found.piece[rows].T >= 0)
    sample, start_s = rows[which], float(found.time_s[rows[0]])
    group = found.piece[sample, baseline] * len(setup.baseline_names) + baseline
    free = np.unique(group[(found.piece[sample, baseline] > 0) | (not anchored)])
    problem = FragmentProblem(
        elapsed_s=found.time_s[sample] - start_s,
        duration_s=float(found.time_s[rows[-1]] - start_s),
        lmn_rad=lmn_from_enu(setup.site, setup.wave_vectors_rad)[baseline],
        phase_rad=found.phase_rad[sample, baseline],
        sigma_rad=found.sigma_rad[sample, baseline],
        free_offsets=(group[:, None] == free).astype(float),
    )
    return problem, baseline, start_s


def _held(pins: Pins, which: Ints | int) -> Pins:
    return Pins(_PIN_STIFFNESS * pins.rows[which], pins.centre_rad[which])


def _solve(problem: FragmentProblem, pins: Pins, added_rad: Floats, solver: str) -> tuple[Floats, Bools]:
    """Each solution's parameters, and whether they converged."""
    if solver in SOLVERS:
        each = (replace(problem, phase_rad=problem.phase_rad + added) for added in added_rad)
        runs = [SOLVERS[solver](one, pins.centre_rad[k], _held(pins, k)) for k, one in enumerate(each)]
        return np.array([run.answer_rad for run in runs]), np.array([run.converged for run in runs])
    names, count = LinearFragment.names, len(problem.phase_rad) + pins.rows.shape[1]

    def misfit(values: Values) -> Quantity:
        which = values["solution"][:, 0].astype(int)
        return with_jacobian(
            *pinned_residuals(problem, columns(values, names), _held(pins, which), added_rad[which]), names
        )

    free = dict.fromkeys(names, _ANY_ANGLE)
    fitter = Problem(Formula(misfit), [Formula.against(np.zeros(count), np.ones(count))], free, ["solution"])
    starts = fitter.start(dict(zip(names, pins.centre_rad.T, strict=True)), np.arange(len(added_rad))[:, None])
    fits = fitter.fit(starts, steps=60, mean=pins.centre_rad, settled_chi2=1e-6)
    return fits.parameters, fits.converged


def _describe(
    lobe: int, start_s: float, problem: FragmentProblem, baseline: Ints, parameters: Floats, pins: Pins, added: Floats
) -> Fragment:
    residuals, jacobian = pinned_residuals(problem, parameters, pins, added)
    white, measured = residuals[:, : len(baseline)], jacobian[:, : len(baseline)]
    best = white[(white**2).sum(1).argmin()]
    # Correlated noise and any misfit widen the errors.
    inflation = variance_inflation(best) * max(np.mean(best**2), 1)
    information = measured.swapaxes(1, 2) @ measured / inflation
    fitted = np.ix_(range(len(parameters)), *2 * [[1, 3] if lobe else [0, 1, 2, 3]])
    # The decomposition keeps the precision that squaring a near-singular Jacobian would lose.
    _, singular, axes = np.linalg.svd(measured[..., fitted[-1].ravel()], full_matrices=False)
    singular = np.maximum(singular, 1e-16 * singular[:, :1]) + 1e-100
    covariance = np.zeros_like(information)
    covariance[fitted] = inflation * (axes.swapaxes(1, 2) / singular[:, None] ** 2) @ axes
    misfit_rad = problem.phase_rad + added - problem.model(parameters)[0]
    phasors = np.exp(1j * misfit_rad) / problem.sigma_rad**2
    return Fragment(
        lobe=lobe,
        start_s=start_s,
        duration_s=problem.duration_s,
        parameters_rad=parameters,
        covariance_rad2=covariance,
        pinned_covariance_rad2=covariance_from(information + pins.rows.swapaxes(1, 2) @ pins.rows),
        condition_number=singular[:, 0] / singular[:, -1],
        rms_rad=np.sqrt(np.mean((white * problem.sigma_rad) ** 2, axis=1)),
        offset_rad=np.angle(phasors @ (baseline[:, None] == np.arange(baseline.max() + 1))),
    )


def _starts(setup: Setup, pass_phase: PassPhase) -> tuple[Candidates, float]:
    """Each cone's point nearest the beam's axis, crossed in both directions at the speed the beam implies."""
    axis_enu = field_axis_enu(setup, np.array([pass_phase.peak_s]))[0]
    still = candidates(setup, pass_phase, np.zeros(1), np.zeros(1))
    across_rad_s = float(np.median(np.linalg.norm(still.motion_enu_rad_s, axis=1)))
    speed_rad_s = max((setup.beam_fwhm_rad or 1.0) / pass_phase.half_power_s, across_rad_s)
    along_rad_s = np.sqrt(max(speed_rad_s**2 - across_rad_s**2, (SPEED_SIGMA * speed_rad_s) ** 2))
    starts = candidates(setup, pass_phase, np.zeros(1), np.array([along_rad_s, -along_rad_s]))
    nearest = np.argsort(separation_rad(starts.direction_enu, axis_enu).round(9), kind="stable")
    return starts[nearest[:MOST_SOLUTIONS]], speed_rad_s


def _main_pins(
    setup: Setup, pass_phase: PassPhase, starts: Candidates, speed: float, start_s: float, span_s: float
) -> Pins:
    ha, dec = ha_dec_rad(setup.site, starts.direction_enu)
    north, east = celestial_north_east_enu(setup.site, starts.direction_enu)
    west_scaled = -east * np.cos(dec)[:, None]
    dec_rate, ha_rate = dot(starts.motion_enu_rad_s, north), -dot(starts.motion_enu_rad_s, east) / np.cos(dec)
    lead_s = pass_phase.peak_s - start_s
    centre = [dec - dec_rate * lead_s, dec_rate * span_s, ha - ha_rate * lead_s, (ha_rate - EARTH_RATE_RAD_S) * span_s]
    by_dec, by_ha, none = dot(starts.along_enu, north), dot(starts.along_enu, west_scaled), np.zeros(len(ha))
    roll = np.stack([by_dec, by_dec * lead_s / span_s, by_ha, by_ha * lead_s / span_s], -1)
    roll_rate = np.stack([none, by_dec, none, by_ha], -1) / span_s
    rows = [roll / (ROLL_SIGMA_FWHM * (setup.beam_fwhm_rad or 2.0)), roll_rate / (SPEED_SIGMA * speed)]
    return Pins(np.stack(rows, 1), np.stack(centre, -1))


def _side_fragment(
    setup: Setup, pass_phase: PassPhase, order: int, before: Fragment, speed_rad_s: float, solver: str
) -> Fragment:
    """Two rates, from the point to which the fragment nearer the main lobe runs on."""
    problem, baseline, start_s = lobe_problem(setup, pass_phase, pass_phase.lobe == order, anchored=False)
    joint = 0.0 if order > 0 else 1.0
    dec, ha = (angle[:, 0] for angle in before.dec_ha_rad(np.array([start_s + joint * problem.duration_s])))
    changes = before.rates_rad_s * problem.duration_s
    sky_rad = EARTH_RATE_RAD_S * problem.duration_s
    centre = np.stack(
        [dec - joint * changes[:, 0], changes[:, 0], ha - joint * (changes[:, 1] + sky_rad), changes[:, 1]], -1
    )
    rows = np.zeros((len(centre), 4, 4))
    rows[:, :2] = np.array([[1, joint, 0, 0], [0, 0, 1, joint]]) / HELD_RAD
    rows[:, 2, 1] = 1 / (SPEED_SIGMA * speed_rad_s * problem.duration_s)
    rows[:, 3, 3] = rows[:, 2, 1] * np.abs(np.cos(dec))
    pins, added = Pins(rows, centre), np.zeros((len(centre), len(baseline)))
    parameters, converged = _solve(problem, pins, added, solver)
    fragment = replace(_describe(order, start_s, problem, baseline, parameters, pins, added), converged=converged)
    reach = (start_s + joint * problem.duration_s - before.start_s) / before.duration_s
    carry = np.array([[1, reach, 0, 0], [0, 0, 0, 0], [0, 0, 1, reach], [0, 0, 0, 0]])
    inherited = carry @ before.pinned_covariance_rad2 @ carry.T
    offset_rad = np.pad(fragment.offset_rad, ((0, 0), (0, len(setup.baseline_names) - fragment.offset_rad.shape[1])))
    return replace(fragment, pinned_covariance_rad2=fragment.pinned_covariance_rad2 + inherited, offset_rad=offset_rad)


def _rank(setup: Setup, pass_phase: PassPhase, starts: Candidates, parameters: Floats, cost: Floats) -> Ints:
    """Best first, by the fit and by how near the beam's axis the pass peaks. Two starts that met count once."""
    offset = starts.direction_enu - field_axis_enu(setup, np.array([pass_phase.peak_s]))[0]
    fwhm_rad = setup.beam_fwhm_rad or np.pi
    early = dot(offset, unit(starts.motion_enu_rad_s + 1e-30)) / (0.1 * fwhm_rad)
    order = np.argsort(cost + early**2 + dot(offset, offset) / (ROLL_SIGMA_FWHM * fwhm_rad) ** 2, kind="stable")
    apart_rad = np.abs(wrap_rad(parameters[order, None] - parameters[order])).max(-1)
    return order[~np.tril(apart_rad < 0.1 / setup.phase_per_angle.max(), -1).any(1)]


def fit_pass(setup: Setup, found: PassPhase, solver: str = "batch") -> PassFragments:
    core = found.core if (found.piece[found.core] == 0).sum(0).min() >= 4 else found.lobe == 0
    problem, baseline, start_s = lobe_problem(setup, found, core, anchored=True)
    starts, speed_rad_s = _starts(setup, found)
    pins = _main_pins(setup, found, starts, speed_rad_s, start_s, problem.duration_s)
    added_rad = 2 * np.pi * starts.turns[:, baseline]
    parameters, converged = _solve(problem, pins, added_rad, solver)
    residuals = pinned_residuals(problem, parameters, pins, added_rad)[0]
    misfit = (residuals[:, : len(baseline)] ** 2).sum(1)
    strain = (residuals[:, len(baseline) :] ** 2).sum(1)
    # A straight track never fits exactly, so misfit may only break ties.
    order = _rank(setup, found, starts, parameters, 2 * np.log(misfit + len(baseline)) + strain)
    starts, parameters, added_rad = starts[order], parameters[order], added_rad[order]
    pins = Pins(pins.rows[order], pins.centre_rad[order])

    main = _describe(0, start_s, problem, baseline, parameters, pins, added_rad)
    white_jacobian = problem.whiten(problem.model(parameters)[1])
    offsets = problem.whiten((baseline[:, None] == np.arange(len(found.turns))) * found.offset_sigma_rad)
    pull = covariance_from(white_jacobian.swapaxes(1, 2) @ white_jacobian + pins.rows.swapaxes(1, 2) @ pins.rows)
    pull = pull @ white_jacobian.swapaxes(1, 2) @ offsets
    main = replace(
        main,
        pinned_covariance_rad2=main.pinned_covariance_rad2 + pull @ pull.swapaxes(1, 2),
        offset_rad=np.zeros(starts.turns.shape),
        converged=converged[order],
    )
    fragments = [main]
    lobes = np.unique(found.lobe[(found.piece >= 0).any(1) & (found.lobe != NO_LOBE)])
    for side in (-1, 1):
        before = main
        for lobe in sorted(lobes[lobes * side > 0], key=abs):
            fragments.append(before := _side_fragment(setup, found, int(lobe), before, speed_rad_s, solver))

    best = replace(problem, phase_rad=problem.phase_rad + added_rad[0])
    best_pins = _held(pins, 0)
    crossed = leading_baselines(setup, found, field_axis_enu(setup, np.array([found.peak_s]))[0])[1] is not None
    start_along = dot(starts.motion_enu_rad_s, starts.along_enu) / (SPEED_SIGMA * speed_rad_s)
    return PassFragments(
        turns=starts.turns,
        direction=np.where(start_along + dot(pins.rows[:, 1], parameters - pins.centre_rad) < 0, -1, 1),
        measured_enu=np.cross(starts.along_enu, starts.direction_enu),
        assumed_enu=None if crossed else starts.along_enu,
        fragments=tuple(sorted(fragments, key=lambda fragment: fragment.lobe)),
        iterations=tuple(solve(best, best_pins.centre_rad, best_pins) for solve in SOLVERS.values()),
    )


def fit_fragments(phases: Phases, solver: str = "batch") -> Fragments:
    """`solver` is "batch", which fits all solutions at once, or one of `SOLVERS`."""
    return Fragments(
        tuple(fit_pass(phases.of(p).setup, p, solver) if phases.pinned(p) else None for p in phases.passes)
    )
