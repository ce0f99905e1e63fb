"""The preprint's second least-squares job: where a fixed source is, from a long track."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from fringetrack._model.fitting import Fits, JointPrior, Observed, Problem
from fringetrack._model.measurement import Model, Prediction, Prior
from fringetrack._model.terms import HELD, InstrumentalPhase, instrument_names
from fringetrack._model.trajectories import FixedSource
from fringetrack.arrays import Floats
from fringetrack.calibration._survey.blocks import FREE_PHASE_RAD
from fringetrack.calibration._survey.equations import TrackEquations, reweighted, source_model, track_equations
from fringetrack.errors import ConvergenceError, InputError
from fringetrack.numerics.series import group_means
from fringetrack.reduction.channels import KnownConstants
from fringetrack.reduction.phase import Phases
from fringetrack.sky.calibrators import Source
from fringetrack.sky.frames import error_ellipse, wrap_rad
from fringetrack.sky.setup import Setup

# The stated position is taken to be about this good, in fringes; the fit must do much better to count.
START_ERROR_FRINGES = 1.0
_MOST_POINTS = 400


@dataclass(frozen=True)
class Location:
    """Measured minus stated position, on the sky: north is Δδ and east is Δα cos δ.

    The ellipse is 1σ, and its position angle runs from north through east.
    """

    stated: Source
    measured: Source
    north_rad: float
    east_rad: float
    covariance_north_east_rad2: Floats
    sigma_major_rad: float
    sigma_minor_rad: float
    position_angle_rad: float
    rms_rad: float
    warnings: tuple[str, ...]


def _observed(setup: Setup, track: TrackEquations, time_s: Floats) -> Observed:
    """The whole phase, in blocks that are few enough for a dense noise matrix."""
    block = np.arange(len(track.time_s)) * min(_MOST_POINTS, len(track.time_s)) // len(track.time_s)
    index = np.searchsorted(time_s, track.time_s)[np.rint(group_means(block, np.arange(len(block)))).astype(int)]
    sigma_rad = (group_means(block, track.sigma_rad**2) / np.bincount(block)) ** 0.5
    blocked = replace(track, sigma_rad=sigma_rad, shared_rad=group_means(block, track.shared_rad))
    stated_rad = source_model(setup, time_s[index]).predict().phase_rad(track.baseline)[0]
    quantity = partial(Prediction.phase_rad, baseline=track.baseline)
    return Observed(
        quantity, index, stated_rad + group_means(block, track.phase_rad), blocked.whitened(np.eye(len(index))).T
    )


def _fit(problem: Problem, start: Fits, mean: Floats | None = None) -> Fits:
    fit = problem.fit(start, mean=mean)
    if not fit.converged.all():
        raise ConvergenceError("the source's position did not converge; give a better one as `source`")
    return fit


def locate(
    phases: Phases, known: Mapping[str, KnownConstants], baseline_covariances_m2: Mapping[str, Floats]
) -> Location:
    """Baselines without a covariance are taken as exact, and without a known phase only the track's shape counts."""
    setup, names = phases.setup, phases.setup.baseline_names
    tracks = track_equations("", phases, names)
    if setup.source is None:
        raise InputError("no source is named. Give its rough position as source: {ra_deg: ..., dec_deg: ...}")
    if not tracks:
        raise InputError(f"no fringe of {setup.source.name} was found. Check its position, the clock and the baseline")
    start_rad, errors = START_ERROR_FRINGES * 2 * np.pi / setup.phase_per_angle.min(), instrument_names(len(names))
    time_s = np.unique(np.concatenate([track.time_s for track in tracks]))
    source, cables = source_model(setup, time_s), InstrumentalPhase(len(names), FREE_PHASE_RAD)
    roots = (
        np.linalg.cholesky(baseline_covariances_m2.get(name, np.zeros((3, 3))) + HELD**2 * np.eye(3)) for name in names
    )
    joint = JointPrior(errors, np.zeros(len(errors)), block_diag(max(setup.timing_sigma_s, HELD), *roots))
    free = (
        dict.fromkeys(FixedSource.names, Prior(0.0, start_rad))
        | dict(cables.priors)
        | dict.fromkeys(errors, Prior(0.0, 1e6))
    )
    model = Model(source.trajectory, [*source.terms, cables])

    def residuals_rad(fit: Fits) -> list[Floats]:
        fitted, stated = model.predict(problem.values(fit)), model.predict()
        excess = [(fitted.phase_rad(t.baseline) - stated.phase_rad(t.baseline))[0] for t in tracks]
        return [t.phase_rad - e[np.searchsorted(time_s, t.time_s)] for t, e in zip(tracks, excess, strict=True)]

    problem = Problem(model, [_observed(setup, track, time_s) for track in tracks], free, joint=joint)
    fit = _fit(problem, problem.start({}))
    tracks = [reweighted(*pair) for pair in zip(tracks, residuals_rad(fit), strict=True)]
    problem = replace(problem, observed=[_observed(setup, track, time_s) for track in tracks])
    fitted, means, sigmas = problem.values(fit), {}, {}
    for name, own in zip(names, cables.priors, strict=True):
        if phase := known.get(name, KnownConstants()).instrumental_phase_rad:  # on the nearest turn
            means[own], sigmas[own] = fitted[own] + wrap_rad(phase.value - fitted[own]), phase.sigma
    fit = _fit(problem, replace(fit, sigma=problem.sigmas(sigmas)), problem.row(means, problem.mean))

    position = problem.columns(*FixedSource.names)
    (north_rad, east_rad), covariance = fit.parameters[0, position], fit.covariance[0][np.ix_(position, position)]
    ellipse, warnings = [float(part) for part in error_ellipse(covariance)], []
    if ellipse[0] > start_rad / 10:
        warnings.append(
            "One direction is barely measured. Track the source over more hours, or give the instrumental phase."
        )
    if any(name not in baseline_covariances_m2 for name in names):
        warnings.append("The ellipse takes the baseline as exact. Name a calibration to include its errors.")
    rms_rad, measured = (
        float(np.sqrt(np.mean(np.concatenate(residuals_rad(fit)) ** 2))),
        setup.source.displaced(north_rad, east_rad),
    )
    return Location(
        setup.source,
        measured,
        north_rad,
        east_rad,
        covariance,
        ellipse[0],
        ellipse[1],
        ellipse[2],
        rms_rad,
        tuple(warnings),
    )
