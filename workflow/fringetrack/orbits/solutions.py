"""Orbit solutions without a catalogue: every distinct track that a pass allows, ranked by evidence."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.numerics.least_squares import BatchFit, covariance_from
from fringetrack.orbits import model as index
from fringetrack.orbits.elements import Elements, fitted_elements
from fringetrack.orbits.model import OrbitModel
from fringetrack.orbits.posterior import Hypotheses, Posterior
from fringetrack.orbits.search import starting_points
from fringetrack.orbits.series import BEAM_SHAPE, measure
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import BeamTrust, Targets
from fringetrack.sky.frames import wrap_rad
from fringetrack.sky.tracks import Tracks, tracks_with_errors

LISTED = 0.99
# Tracks count as distinct when they lie this share of a fringe apart, as an RMS over the main lobe.
DISTINCT_FRINGES = 0.3
# Fits whose log evidence is this far below the best are dropped: first under guessed noise, then under measured.
ROUGH_MARGIN, FINE_MARGIN = 30.0, 9.0
MOST_SLICES = 100
EASING_FLOORS = (0.1, 0.01)
VEERS_RAD = (-0.4, 0.4)
# A beam is rough when its pattern is this far from the model, or the calibrator peaks this far off its axis.
ROUGH_BEAM_MISFIT, ROUGH_BEAM_OFFSET_FWHM = 0.025, 0.1
ROUGH_BEAM = BeamTrust(width_sigma=0.2, pointing_sigma=0.15)


@dataclass(frozen=True)
class PassOrbits:
    """A pass's solutions, best first, listed until they hold 99%.

    `parameters` are those of `orbits.model`. `beam_amplitude` is the best solution's, with 1 at the
    measured peak. `beam_error` is the beam model's misfit as a fraction of the on-axis voltage; with
    `rough_beam` only the core of the beam was used, under wider priors.
    """

    probability: Floats
    turns: Ints
    parameters: Floats
    covariance: Floats
    elements: Elements
    tracks: Tracks
    phase_rms_rad: Floats
    beam_amplitude: Floats | None
    beam_error: float
    rough_beam: bool


@dataclass(frozen=True)
class Orbits:
    """None for a pass that nothing ties to the sky, or that no allowed orbit fits."""

    passes: tuple[PassOrbits | None, ...]


def _seen_offset_fwhm(phases: Phases) -> float:
    return max(receiver.beam_offset_rad for receiver in phases.receivers) / (phases.setup.beam_fwhm_rad or 1.0)


def beam_is_rough(phases: Phases) -> bool:
    return _seen_offset_fwhm(phases) > ROUGH_BEAM_OFFSET_FWHM


def beam_errors(phases: Phases, trust: BeamTrust, rough: bool) -> tuple[float, float]:
    """The width's fractional σ and the pointing's σ in radians: as configured, or wider where the data say so."""
    floor = ROUGH_BEAM if rough else trust
    pointing_fwhm = np.hypot(max(trust.pointing_sigma, floor.pointing_sigma), _seen_offset_fwhm(phases))
    return max(trust.width_sigma, floor.width_sigma), float(pointing_fwhm * (phases.setup.beam_fwhm_rad or 1.0))


class _Search:
    """The fits of one pass as they are narrowed down."""

    def __init__(self, posterior: Posterior, found: PassPhase) -> None:
        self.posterior, setup = posterior, posterior.model.setup
        core_s = found.time_s[found.core]
        self.sparse = OrbitModel(setup, found.peak_s, np.linspace(core_s[0], core_s[-1], 5))
        self.distinct_rad = DISTINCT_FRINGES * 2 * np.pi / setup.phase_per_angle.max()

    def apart_rad(self, parameters: Floats) -> Floats:
        direction = self.sparse.sight(parameters)[0]
        return np.sqrt(((direction[:, None] - direction) ** 2).sum(-1).mean(-1))

    def narrow(self, batch: Hypotheses, steps: int, margin: float) -> tuple[Hypotheses, BatchFit, Floats]:
        """Polish, then keep the fits that still matter, best first, with their log evidence."""
        batch, fit = self.posterior.polish(batch, steps, 2 * margin + 10)
        evidence = self.posterior.log_evidence(batch, fit)
        order = np.argsort(-evidence, kind="stable")
        order = order[evidence[order] > evidence.max() - margin]
        return batch[order], BatchFit(fit.parameters[order], fit.cost[order], fit.information[order]), evidence[order]

    def once_each(self, batch: Hypotheses, fit: BatchFit) -> Ints:
        """Starts that ended within 1σ of a better one found the same minimum."""
        change = batch.parameters[:, None] - batch.parameters
        change[..., index.HEADING] = wrap_rad(change[..., index.HEADING])
        variance = np.einsum("mii->mi", covariance_from(fit.information))
        same = (change[..., index.ORBIT] ** 2 < 0.5 * variance[:, index.ORBIT]).all(-1)
        same &= (batch.turns[:, None] == batch.turns).all(-1)
        return np.flatnonzero(~np.tril(same, -1).any(1))

    def sliced(self, batch: Hypotheses, fit: BatchFit, evidence: Floats) -> Hypotheses:
        """Cut each valley that is too long for one ellipse into slices across its loosest direction.

        The slices' tethers are Gaussians that sum to one, so each slice is nearly Gaussian even where
        the valley is bent or has two ends. Minima in one valley share its slices.
        """
        covariance = covariance_from(fit.information)
        jacobian = self.sparse.sight(batch.parameters)[1].reshape(len(evidence), -1, 6) / np.sqrt(5)
        variance, axes = np.linalg.eigh(jacobian @ covariance[:, index.ORBIT, index.ORBIT] @ jacobian.swapaxes(1, 2))
        sigma_rad, apart_rad = np.sqrt(variance[:, -1]), self.apart_rad(batch.parameters)
        parts, done = list[Hypotheses](), np.zeros(len(evidence), bool)
        for k in range(len(evidence)):
            if done[k]:
                continue
            if sigma_rad[k] < self.distinct_rad / 2 or sum(len(part.turns) for part in parts) > MOST_SLICES:
                parts.append(batch[np.array([k])])
                continue
            row = np.r_[axes[k, :, -1] @ jacobian[k], np.zeros(index.PARAMETERS - 6)]
            spacing_rad = max(1.2 * self.distinct_rad, sigma_rad[k] / 3.5)
            reach = int(min(np.ceil(3 * sigma_rad[k] / spacing_rad), 8))
            done |= (
                (batch.turns == batch.turns[k]).all(1)
                & (apart_rad[k] < (reach + 0.5) * spacing_rad)
                & (np.abs((batch.parameters - batch.parameters[k]) @ row) > 0.7 * apart_rad[k])
            )
            offsets_rad, width_rad = np.arange(-reach, reach + 1) * spacing_rad, spacing_rad / 2
            copies = batch[np.full(len(offsets_rad), k)]
            moved = np.outer(offsets_rad, covariance[k] @ row)
            parts.append(
                replace(
                    copies,
                    parameters=copies.parameters + moved / (sigma_rad[k] ** 2 + width_rad**2),
                    tether_row=np.tile(row / width_rad, (len(offsets_rad), 1)),
                    tether_at=(batch.parameters[k] @ row + offsets_rad) / width_rad,
                    log_weight=copies.log_weight + np.log(spacing_rad / width_rad / np.sqrt(2 * np.pi)),
                )
            )
        return sum(parts[1:], parts[0])

    def merged(self, batch: Hypotheses, own: Floats, evidence: Floats) -> tuple[Ints, Floats, Floats]:
        """Gather fits that are not distinct: each group's best member, probability and covariance about it."""
        weight = np.exp(evidence - evidence.max())
        near = self.apart_rad(batch.parameters) < self.distinct_rad
        leader = np.full(len(weight), -1)
        for k in range(len(weight)):
            if leader[k] < 0:
                leader[near[k] & (leader < 0)] = k
        change = batch.parameters - batch.parameters[leader]
        change[:, index.HEADING] = wrap_rad(change[:, index.HEADING])
        leaders = np.unique(leader)
        share = (leader == leaders[:, None]) * weight
        spread = np.tensordot(share / share.sum(1, keepdims=True), own + change[:, :, None] * change[:, None], 1)
        order = np.argsort(-share.sum(1), kind="stable")
        return leaders[order], share.sum(1)[order] / weight.sum(), spread[order]


def _veered(starts: Hypotheses, turns: Ints) -> Hypotheses:
    """These fringes' starts on other headings. With no amplitude to give the speed, the scan can misjudge them."""
    chosen = np.flatnonzero((starts.turns[:, None] == turns).all(-1).any(1))
    copies = starts[np.repeat(chosen, len(VEERS_RAD))]
    parameters = copies.parameters.copy()
    parameters[:, index.HEADING] += np.tile(VEERS_RAD, len(chosen))
    return replace(copies, parameters=parameters)


def _solve(phases: Phases, found: PassPhase, targets: Targets, trust: BeamTrust, rough: bool) -> PassOrbits | None:
    setup, measured = phases.setup, measure(phases, found, rough)
    model, (width_sigma, pointing_rad) = (
        OrbitModel(setup, found.peak_s, measured.time_s),
        beam_errors(phases, trust, rough),
    )
    posterior = Posterior(model, measured, targets, width_sigma, pointing_rad)
    search = _Search(posterior, found)
    shaped = measured.amplitude is not None
    batch = starts = posterior.hypotheses(*starting_points(model, found, targets, shaped, pointing_rad))

    # A null of the model in the wrong place is a wall to the fit, so the nulls are let in by degrees.
    for floor in EASING_FLOORS if shaped and not rough else (0.0,):
        posterior.measured = measure(phases, found, rough, floor)
        batch, fit = posterior.polish(batch, 5 if floor else 10, 300)
        if not np.isfinite(fit.cost).any():
            return None
    posterior.measured, cost = measured, fit.cost
    if not shaped:
        veered, fit = posterior.polish(_veered(starts, batch.turns[cost < cost.min() + 2 * ROUGH_MARGIN]), 10, 300)
        batch, cost = batch + veered, np.r_[cost, fit.cost]
    posterior.learn_noise(batch[np.argsort(cost)[:1]])
    batch, fit, _ = search.narrow(batch, 16, ROUGH_MARGIN)
    posterior.learn_noise(batch[np.array([0])])
    amplitude = posterior.measured.amplitude
    beam_error = 0.0 if amplitude is None else float(np.sqrt(amplitude.variances[BEAM_SHAPE]))
    if beam_error > ROUGH_BEAM_MISFIT and not rough:
        return _solve(phases, found, targets, trust, rough=True)
    batch, fit, evidence = search.narrow(batch[search.once_each(batch, fit)], 15, FINE_MARGIN + 3)
    kept = search.once_each(batch, fit)
    batch = search.sliced(
        batch[kept], BatchFit(fit.parameters[kept], fit.cost[kept], fit.information[kept]), evidence[kept]
    )
    batch, _, _ = search.narrow(batch, 8, FINE_MARGIN)
    batch, fit, evidence = search.narrow(posterior.under_every_prior(batch), 10, FINE_MARGIN)

    own = covariance_from(fit.information)
    leaders, probability, covariance = search.merged(batch, own, evidence)
    count = min(int(np.searchsorted(np.cumsum(probability), LISTED)) + 1, len(leaders))
    best, covariance = batch[leaders[:count]], covariance[:count]
    every_sample = OrbitModel(setup, found.peak_s, found.time_s)
    sight = every_sample.sight(best.parameters)
    anchored = (found.piece == 0) & found.core[:, None]
    misfit_rad = np.array([found.residual_rad(one @ setup.wave_vectors_rad.T)[anchored] for one in sight[0]])
    return PassOrbits(
        probability=probability[:count],
        turns=best.turns,
        parameters=best.parameters,
        covariance=covariance,
        elements=fitted_elements(
            model, found.peak_s, best.parameters, covariance, own[leaders[:count]], best.sigma[:, index.RADIAL]
        ),
        tracks=tracks_with_errors(
            setup, found.time_s, sight[0], sight[1], covariance[:, index.ORBIT, index.ORBIT], setup.timing_sigma_s
        ),
        phase_rms_rad=np.sqrt(np.mean(misfit_rad**2, axis=1)),
        beam_amplitude=None if amplitude is None else every_sample.amplitude(best.parameters, sight)[0][0],
        beam_error=beam_error,
        rough_beam=rough,
    )


def solve_pass(
    phases: Phases,
    found: PassPhase,
    targets: Targets = Targets(),
    trust: BeamTrust = BeamTrust(),
) -> PassOrbits | None:
    try:
        return _solve(phases, found, targets, trust, beam_is_rough(phases))
    except np.linalg.LinAlgError:
        return None  # a hump that no orbit comes near must not cost the session its other passes


def solve_orbits(
    phases: Phases,
    targets: Targets = Targets(),
    trust: BeamTrust = BeamTrust(),
) -> Orbits:
    return Orbits(tuple(solve_pass(phases, p, targets, trust) if phases.pinned(p) else None for p in phases.passes))
