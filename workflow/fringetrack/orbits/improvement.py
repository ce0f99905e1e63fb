"""One object's mean elements, fitted to all its identified passes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fringetrack._compat import released_names
from fringetrack._model.fitting import SETTLED_CHI2
from fringetrack.arrays import Floats, Ints
from fringetrack.errors import ConvergenceError
from fringetrack.numerics.least_squares import levenberg_marquardt
from fringetrack.orbits import matching
from fringetrack.orbits._comparison import WANDER_SIZES, Comparison
from fringetrack.orbits.catalog import Catalog, ElementSet, mean_elements_through
from fringetrack.orbits.identification import STRAY_FACTOR, Match
from fringetrack.orbits.matching import (
    InstrumentPrior,
    orbit_error_sigmas,
    without_nuisance,
)
from fringetrack.reduction.phase import PassPhase, Phases, _mirror_images
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import wrap_rad
from fringetrack.sky.time import DAY_S

# The old elements are trusted this much less than usual, so that the passes decide what they can.
LOOSENED = 3.0
# What SGP4 leaves out moves a satellite by about this much within a revolution.
MODEL_ERROR_KM = 0.2
_NUDGE = 1e-2


@dataclass(frozen=True)
class IdentifiedPass:
    label: str
    phases: Phases
    found: PassPhase
    match: Match

    @property
    def unix_s(self) -> float:
        return self.phases.setup.start_unix_s + self.found.peak_s

    def _compared(self, settings: CatalogSettings) -> Comparison:
        """With the noise learnt about the track that identified the pass."""
        one, prior = (
            Catalog.of([self.match.elements]),
            InstrumentPrior.around(self.phases.setup, settings.baseline_sigma_m),
        )
        image = _mirror_images(self.phases.setup, self.found)[self.match.mirror_image or 0]
        comparison = Comparison(self.phases, image, prior)
        problem, sigmas = comparison.problem(one), STRAY_FACTOR * orbit_error_sigmas(one, self.unix_s, settings)
        comparison.learn_noise(problem, comparison.starts(problem, 1, self.match.shift), sigmas)
        return comparison

    def comparison(self, settings: CatalogSettings) -> Any:
        """`_compared`, as a `matching.PhaseComparison`."""
        compared = self._compared(settings)
        return matching.PhaseComparison(compared.setup, self.found, compared.measured)


@dataclass(frozen=True)
class PassResidual:
    """RMS phase residual over the main lobe, with the old elements and the new."""

    label: str
    unix_s: float
    before_rad: float
    after_rad: float


@dataclass(frozen=True)
class ImprovedOrbit:
    """`after` has its epoch at the last pass."""

    before: ElementSet
    after: ElementSet
    residuals: tuple[PassResidual, ...]


def _changed(start: ElementSet, change: Floats) -> ElementSet:
    """`change` is in mean motion, the eccentricity vector, inclination, node, mean latitude and drag."""
    motion, eccentricity, inclination, node, perigee, anomaly, drag, motion_dot = start.mean_elements
    vector = eccentricity * np.exp(1j * np.radians(perigee)) + change[1] + 1j * change[2]
    new_perigee = np.degrees(np.angle(vector))
    # Moving the node would also move the satellite along its track; that is left to the mean latitude.
    latitude = perigee + anomaly + change[5] - change[4] * np.cos(np.radians(inclination))
    angles = np.array([node + change[4], new_perigee, latitude - new_perigee]) % 360
    elements = (motion + change[0], abs(vector), inclination + change[3], *angles, drag + change[6], motion_dot)
    return replace(start, mean_elements=tuple(map(float, elements)))


def _change_sigmas(start: ElementSet, settings: CatalogSettings) -> Floats:
    axis_km = Catalog.of([start]).semi_major_axis_km.item()
    across, along = settings.cross_track_km / axis_km, settings.along_track_km / axis_km
    motion = max(settings.along_track_km_per_day, 0.1) / (2 * np.pi * axis_km)
    node = across / max(np.sin(np.radians(start.mean_elements[2])), 0.05)
    drag = 0.2 * abs(start.mean_elements[6]) + 1e-5
    return LOOSENED * np.array([motion, across, across, *np.degrees([across, node, along]), drag])


def _rms_rad(comparison: Comparison, elements: ElementSet) -> float:
    pass_phase, problem = comparison.pass_phase, comparison.problem(Catalog.of([elements]), every_sample=True)
    seen, misfits = problem.model.predict(), []
    for b, calibrated in enumerate(pass_phase.calibrated):
        misfit_rad = (pass_phase.phase_rad[:, b] - seen.phase_rad(b)[0])[
            pass_phase.core & (pass_phase.piece[:, b] == 0)
        ]
        misfits.append(misfit_rad - misfit_rad.mean() + calibrated * wrap_rad(misfit_rad.mean()))
    return float(np.sqrt(np.mean(np.concatenate(misfits) ** 2)))


def _rows(one: IdentifiedPass, comparison: Comparison, trials: Catalog) -> Floats:
    """Whitened residuals of each trial orbit, with this pass's own errors of clock, baseline and model allowed for."""
    problem = comparison.problem(trials)
    turns = dict(zip(comparison.phase_names, -2 * np.pi * one.match.turns, strict=True))
    linear = problem.linearised(problem.start(turns, np.arange(len(trials))[:, None]))
    own = dict(zip(comparison.instrument_names, np.diag(comparison.instrument.root), strict=True))
    sigma = comparison.sigmas(problem, MODEL_ERROR_KM * np.array([[1, 1, 1, 0, 0, 0]]), WANDER_SIZES[0], **own)
    rows = slice(sum(len(series.index) for series in comparison.measured._all))
    return without_nuisance(linear.residuals[:, rows], linear.design[0, rows] * sigma)


def improve_orbit(passes: list[IdentifiedPass], settings: CatalogSettings = CatalogSettings()) -> ImprovedOrbit:
    """Start from the element set that identified the last pass; it is also the prior for what no pass measures."""
    passes = sorted(passes, key=lambda one: one.unix_s)
    start, comparisons = passes[-1].match.elements, [one._compared(settings) for one in passes]
    sigmas = _change_sigmas(start, settings)
    prior = np.eye(len(sigmas))

    def whitened(change: Floats, _: Ints) -> tuple[Floats, Floats]:
        """In units of the prior's σ. SGP4 has no derivatives, so they are taken by differences."""
        trials = Catalog.of([_changed(start, trial * sigmas) for trial in (change[0], *(change + _NUDGE * prior))])
        rows = np.concatenate([_rows(*pair, trials) for pair in zip(passes, comparisons, strict=True)], 1)
        return np.r_[rows[0], change[0]][None], np.vstack([(rows[1:] - rows[0]).T / _NUDGE, prior])[None]

    fit = levenberg_marquardt(whitened, np.zeros((1, len(sigmas))), tolerance=SETTLED_CHI2)
    if not np.all(fit.converged):
        raise ConvergenceError(f"no one orbit of object {start.norad_id} fits all its passes; it may have manoeuvred")
    fitted = _changed(start, fit.parameters[0] * sigmas)

    # Rounded as a TLE will hold it, so that both exports describe one orbit.
    epoch_unix_s = round(passes[-1].unix_s / DAY_S, 5) * DAY_S
    position_km, velocity_km_s = (state[0, 0] for state in Catalog.of([fitted]).states_teme(epoch_unix_s, np.zeros(1)))
    moved = mean_elements_through(position_km, velocity_km_s, epoch_unix_s, fitted.mean_elements[6])
    after = replace(fitted, epoch_unix_s=epoch_unix_s, mean_elements=(*moved[:7], start.mean_elements[7]))
    residuals = tuple(
        PassResidual(one.label, one.unix_s, _rms_rad(comparison, start), _rms_rad(comparison, after))
        for one, comparison in zip(passes, comparisons, strict=True)
    )
    return ImprovedOrbit(start, after, residuals)


__getattr__ = released_names(__name__)
