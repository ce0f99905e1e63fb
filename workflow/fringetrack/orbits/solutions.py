"""Orbit solutions without a catalogue: every distinct track that a pass allows, ranked by evidence."""

from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import product

import numpy as np

from fringetrack._model.fitting import Fits
from fringetrack._model.measurement import Prior
from fringetrack._model.terms import HELD, Delay
from fringetrack._model.trajectories import TwoBody
from fringetrack.arrays import Bools, Floats, Ints
from fringetrack.errors import ConvergenceError
from fringetrack.orbits import model as index
from fringetrack.orbits._passes.model import observations
from fringetrack.orbits._passes.series import BEAM_SHAPE, USUAL_BEAM_ERROR, measure
from fringetrack.orbits._solving.around import around_the_compass
from fringetrack.orbits._solving.elements import Elements, fitted_elements
from fringetrack.orbits._solving.fit import PLACING, SHAPE, OrbitFit
from fringetrack.orbits._solving.minima import Minima, once_each
from fringetrack.orbits._solving.search import scan_starts
from fringetrack.reduction._scene.field import NEGLIGIBLE_CHANCE, longest_pass_s, mirror_images, moves_with_the_sky
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import BeamTrust, Targets
from fringetrack.sky.tracks import Tracks, tracks_with_errors

LISTED = 0.99
# Fits whose log evidence is this far below the best are dropped: first under guessed noise, then under measured.
ROUGH_MARGIN, FINE_MARGIN = 30.0, 9.0
# A null of the model in the wrong place is a wall to the fit, so the nulls are let in by degrees:
# amplitudes below these fractions of the peak count for little at first.
EASING_FLOORS = (0.1, 0.01)
# With no amplitude to give the speed, the scan can misjudge a heading by about this much.
_HEADING_ERRORS_RAD = (-0.4, 0.4)
# Under a guess at the noise, only a fit whose χ² is this far above the best is given up.
_GUESSED_NOISE_CHI2 = 300.0
# A beam is rough when its pattern is this far from the model, or the calibrator peaks this far off its axis.
ROUGH_BEAM_MISFIT, ROUGH_BEAM_OFFSET_FWHM = 4 * USUAL_BEAM_ERROR, 0.1
# Or when the best fit must bend it this far, as a slow fade makes it: one pass measures about three of the beam's
# numbers, whose χ² is less nineteen times in twenty.
_STRAINED_CHI2 = 7.8
# And this is passed once in ten thousand.
_BROKEN_CHI2 = 21.1
ROUGH_BEAM = BeamTrust(width_sigma=0.2, pointing_sigma=0.15)


class _Beam(IntEnum):
    """How little it is trusted. One that is strained has wider priors. Of a rough one, only the core is used too."""

    AS_STATED, STRAINED, ROUGH = range(3)


@dataclass(frozen=True)
class PassOrbits:
    """A pass's solutions, best first, listed until they hold 99%.

    `parameters` are those of `orbits.model`. `beam_amplitude` is the best solution's, with 1 at the
    measured peak. `beam_error` is the beam model's misfit as a fraction of the on-axis voltage; with
    `rough_beam` only the core of the beam was used, under wider priors. `carrier_hz` and `received_hz` are the
    best solution's, where the Doppler shift was measured. With `lags`, in samples on each baseline, it would fit far
    better. It is `beyond_the_beam` where even the wider priors could not hold the best fit.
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
    converged: Bools | None = None
    carrier_hz: float | None = None
    mirror_image: int | None = None
    received_hz: Floats | None = None
    lags: Floats | None = None
    beyond_the_beam: bool | None = None


@dataclass(frozen=True)
class Orbits:
    """None for a pass that no allowed orbit fits."""

    passes: tuple[PassOrbits | None, ...]


def _seen_offset_fwhm(phases: Phases) -> float:
    return max((receiver.beam_offset_rad for receiver in phases.receivers), default=0.0) / (
        phases.setup.beam_fwhm_rad or 1.0
    )


def beam_is_rough(phases: Phases) -> bool:
    poor = sum(bool(one.poor_beam) for one in phases.passes)
    return _seen_offset_fwhm(phases) > ROUGH_BEAM_OFFSET_FWHM or poor > len(phases.passes) / 2


def beam_errors(phases: Phases, trust: BeamTrust, rough: bool) -> tuple[float, float]:
    """The width's fractional σ and the pointing's σ in radians: as configured, or wider where the data say so."""
    floor = ROUGH_BEAM if rough else trust
    pointing_fwhm = np.hypot(max(trust.pointing_sigma, floor.pointing_sigma), _seen_offset_fwhm(phases))
    return max(trust.width_sigma, floor.width_sigma), float(pointing_fwhm * (phases.setup.beam_fwhm_rad or 1.0))


def _on_other_headings(starts: Fits, held: Floats) -> Fits:
    chosen = np.flatnonzero((starts.held[:, None] == held).all(-1).any(1))
    copies = starts[np.repeat(chosen, len(_HEADING_ERRORS_RAD))]
    parameters = copies.parameters.copy()
    parameters[:, index.HEADING] += np.tile(_HEADING_ERRORS_RAD, len(chosen))
    return replace(copies, parameters=parameters)


def _first_fits(fit: OrbitFit, phases: Phases, rough: bool, side_lobes: bool) -> Fits:
    """From every start of the scan, under a guess at the noise."""
    measured, pass_phase = fit.measured, fit.pass_phase
    shaped, pointing_rad = measured.amplitude is not None, fit.trust.pointing_sigma * (fit.setup.beam_fwhm_rad or 1.0)
    parameters, turns = scan_starts(fit.geometry, pass_phase, fit.targets, shaped, pointing_rad, side_lobes)
    if not len(parameters):
        raise ConvergenceError("no orbit comes near this pass")
    fits = starts = fit.starts(parameters, turns)
    for floor in EASING_FLOORS if shaped and not rough else (0.0,):
        fit.measured = measure(phases, pass_phase, rough, floor, brief=True) if floor else measured
        fits = fit.problem.fit(fits, 5 if floor else 10, _GUESSED_NOISE_CHI2)
    fit.measured = measured
    if not np.isfinite(fits.cost).any():
        raise ConvergenceError("no orbit comes near this pass")
    if not shaped:
        turned = _on_other_headings(starts, fits.held[fits.cost < fits.cost.min() + 2 * ROUGH_MARGIN])
        fits += fit.problem.fit(turned, 10, _GUESSED_NOISE_CHI2)
    fit.learn_noise(fits[np.argsort(fits.cost)[:1]])
    fits = fit.narrowed(fits, 16, ROUGH_MARGIN)
    fit.learn_noise(fits[:1])
    return fits


def _final_fits(fit: OrbitFit, fits: Fits, minima: Minima) -> Fits:
    fits = fit.narrowed(once_each(fits), 15, FINE_MARGIN + 3)
    fits = fit.narrowed(minima.sliced(once_each(fits)), 8, FINE_MARGIN)
    return fit.within_main_lobe(fit.under_every_prior(fits, FINE_MARGIN))


def _beam_error(fit: OrbitFit) -> float:
    amplitude = fit.measured.amplitude
    return 0.0 if amplitude is None else float(np.sqrt(amplitude.variances[BEAM_SHAPE]))


def _strain(fit: OrbitFit, fits: Fits) -> float:
    """The χ² of the best fit's beam against its prior."""
    values = fit.problem.values(fits[:1])
    return sum(
        (values[name][0] - prior.mean) ** 2 / prior.sigma**2
        for name, prior in fit.free.items()
        if name in PLACING + SHAPE
    )


def _describe(searches: list[tuple[OrbitFit, Fits, int]], minima: Minima, rough: bool) -> PassOrbits:
    """Each search has its own noise, and the number of the mirror image that it fitted."""
    parts = [replace(fits, log_evidence=fits.log_evidence + fit.log_noise_density) for fit, fits, _ in searches]
    fits, origin = sum(parts[1:], parts[0]), np.repeat(np.arange(len(parts)), list(map(len, parts)))
    if not len(fits):
        raise ConvergenceError("no orbit within the beam fits this pass")
    order = np.argsort(-fits.log_evidence, kind="stable")
    order = order[fits.log_evidence[order] > fits.log_evidence.max() - FINE_MARGIN]
    fits, origin, fit = fits[order], origin[order], searches[origin[order[0]]][0]
    problem, pass_phase, setup = fit.problem, fit.pass_phase, fit.setup
    tuned = np.asarray((fits.sigma[:, problem.columns("carrier")] <= HELD).all(1))
    leaders, probability, covariance = minima.gathered(fits, tuned)
    count = min(int(np.searchsorted(np.cumsum(probability), LISTED)) + 1, len(leaders))
    best, covariance, values = fits[leaders[:count]], covariance[:count], problem.values(fits[leaders[:count]])
    seen = fit.model_at(pass_phase.time_s).predict(values, TwoBody.names)
    model_rad = np.zeros((count, *pass_phase.phase_rad.shape))
    for b in range(len(setup.baseline_names)):
        model_rad[..., b] = seen.phase_rad(b).value
    anchored = (pass_phase.piece == 0) & pass_phase.core[:, None]
    misfit_rad = np.array(
        [
            searches[k][0].pass_phase.residual_rad(one)[anchored]
            for k, one in zip(origin[leaders], model_rad, strict=False)
        ]
    )

    to_stored = 1.0 * (np.array(index.COLUMNS)[:, None] == problem.names)
    parameters, own = best.parameters @ to_stored.T, best.covariance
    covariance, own = (to_stored @ matrix @ to_stored.T for matrix in (covariance, own))
    # A height that presses on the bound of `targets` is not measured, however tightly it is held there.
    log_height = parameters[:, index.LOG_HEIGHT]
    beyond = (log_height - log_height.clip(*np.log(fit.targets.height_km))) ** 2
    stated = covariance + beyond[:, None, None] * np.diag(np.arange(index.PARAMETERS) == index.LOG_HEIGHT)
    jacobian, on_orbit = seen.direction_jacobian(TwoBody.names), covariance[:, index.ORBIT, index.ORBIT]
    return PassOrbits(
        probability=probability[:count],
        turns=np.rint(-best.held / (2 * np.pi)).astype(int),
        parameters=parameters,
        covariance=covariance,
        elements=fitted_elements(fit.geometry, pass_phase.peak_s, parameters, stated, own, best.sigma[:, index.RADIAL]),
        tracks=tracks_with_errors(
            setup, pass_phase.time_s, seen.direction_enu, jacobian, on_orbit, setup.timing_sigma_s
        ),
        phase_rms_rad=np.sqrt(np.sum(misfit_rad**2, axis=1) / max(anchored.sum(), 1)),
        beam_amplitude=None if fit.measured.amplitude is None else seen.amplitude().value[0],
        beam_error=_beam_error(fit),
        rough_beam=rough,
        converged=best.converged,
        carrier_hz=setup.emitter_hz * (1 + values["carrier"][0]) if pass_phase.spectrum else None,
        received_hz=setup.emitter_hz + seen.frequency_shift_hz().value[0] if pass_phase.spectrum else None,
        mirror_image=searches[origin[leaders[0]]][2],
    )


def _lags(phases: Phases, fit: OrbitFit, fits: Fits) -> Floats | None:
    """The samples by which the channels are apart, if the best orbits fit far better so."""
    measured = measure(phases, fit.pass_phase)
    if measured.frequency is None:
        return None
    evidence, delay, best = [], Delay(len(measured.phases), fit.setup.bandwidth_hz), fit.problem.values(fits[:4])
    for terms in ([], [delay]):
        model = replace(fit.model, terms=[*fit.model.terms, *terms])
        free = (
            fit.free
            | {name: Prior(0.0, fit.targets.max_eccentricity / 3 + HELD) for name in ("radial", "excess")}
            | (dict(delay.priors) if terms else {})
        )
        problem = replace(fit.problem, model=model, observed=observations(measured), free=free)
        again = problem.fit(problem.start({name: best[name] for name in fit.free}, fits.held[:4]), 15).within(np.inf)
        evidence.append(again.log_evidence.max(initial=-np.inf))
    believed = evidence[1] + np.log(Delay.SHARE) > evidence[0] + FINE_MARGIN
    return again.parameters[0, problem.columns(*delay.priors)] if believed else None


def _solve(phases: Phases, pass_phase: PassPhase, targets: Targets, trust: BeamTrust, beam: _Beam) -> PassOrbits:
    """Main and side lobes, and a single output's mirror images, are each searched with the noise that suits them."""
    setup, rough = phases.setup, beam is _Beam.ROUGH
    width_sigma, pointing_rad = beam_errors(phases, trust, beam is not _Beam.AS_STATED)
    widened = trust.model_copy(
        update={"width_sigma": width_sigma, "pointing_sigma": pointing_rad / (setup.beam_fwhm_rad or 1.0)}
    )
    if not pass_phase.turns:
        fit = OrbitFit(setup, pass_phase, measure(phases, pass_phase), targets, widened)
        return _describe([(fit, around_the_compass(fit), 0)], Minima(setup, pass_phase), False)
    side = pass_phase.crossing.side_lobe_probability if pass_phase.crossing else 0.0
    lobes = [side_lobes for side_lobes, chance in ((False, 1 - side), (True, side)) if chance > NEGLIGIBLE_CHANCE]
    searches, minima = [], Minima(setup, pass_phase)
    for (number, image), side_lobes in product(enumerate(mirror_images(setup, pass_phase)), lobes):
        fit = OrbitFit(setup, image, measure(phases, image, rough, brief=True), targets, widened)
        with suppress(ConvergenceError):
            searches.append((fit, _first_fits(fit, phases, rough, side_lobes), number))
    if not searches:
        raise ConvergenceError("no orbit comes near this pass")
    evidence = np.array([fits.log_evidence[0] + fit.log_noise_density for fit, fits, _ in searches])
    kept = [one for one, own in zip(searches, evidence, strict=True) if own > evidence.max() - ROUGH_MARGIN]
    # A wrong mirror image says nothing of the beam.
    near = (one for one, own in zip(searches, evidence, strict=True) if own > evidence.max() - 2 * FINE_MARGIN)
    rivals = (fit for fit, _, number in near if number == searches[evidence.argmax()][2])
    strain = _strain(*searches[evidence.argmax()][:2])
    misfits = max(map(_beam_error, rivals)) > ROUGH_BEAM_MISFIT or (beam is _Beam.STRAINED and strain > _BROKEN_CHI2)
    if (shown := _Beam.ROUGH if misfits else _Beam(int(strain > _STRAINED_CHI2))) > beam:
        return _solve(phases, pass_phase, targets, trust, shown)
    orbits = _describe([(fit, _final_fits(fit, fits, minima), number) for fit, fits, number in kept], minima, rough)
    lags = _lags(phases, *kept[0][:2]) if pass_phase.spectrum and setup.bandwidth_hz else None
    return replace(orbits, lags=lags, beyond_the_beam=bool(strain > _BROKEN_CHI2))


def solve_pass(
    phases: Phases,
    found: PassPhase,
    targets: Targets = Targets(),
    trust: BeamTrust = BeamTrust(),
) -> PassOrbits | None:
    if moves_with_the_sky(phases.setup, found) or np.ptp(found.time_s[found.core]) > longest_pass_s(
        phases.setup, targets.height_km[1]
    ):
        return None
    try:
        faded = found.crossing is not None and found.crossing._may_have_faded
        beam = _Beam.ROUGH if beam_is_rough(phases) else _Beam.STRAINED if faded else _Beam.AS_STATED
        return _solve(phases.of(found), found, targets, trust, beam)
    except (np.linalg.LinAlgError, ConvergenceError):
        return None  # a hump that no orbit comes near must not cost the session its other passes


def solve_orbits(
    phases: Phases,
    targets: Targets = Targets(),
    trust: BeamTrust = BeamTrust(),
) -> Orbits:
    return Orbits(tuple(solve_pass(phases, p, targets, trust) for p in phases.passes))
