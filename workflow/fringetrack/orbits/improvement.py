"""One object's mean elements, fitted to all its identified passes."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits.catalog import Catalog, ElementSet, mean_elements_through
from fringetrack.orbits.identification import STRAY_FACTOR, Match
from fringetrack.orbits.matching import (
    INSTRUMENT,
    MOTION,
    InstrumentPrior,
    PhaseComparison,
    gaussian_update,
    look,
    orbit_error_sigmas,
    prior_root,
    without_nuisance,
)
from fringetrack.orbits.series import measure
from fringetrack.orbits.solutions import beam_is_rough
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import wrap_rad
from fringetrack.sky.time import DAY_S

# The old elements are trusted this much less than usual, so that the passes decide what they can.
LOOSENED = 3.0
# What SGP4 leaves out moves a satellite by about this much within a revolution.
MODEL_ERROR_KM = 0.2
STEPS = 6


@dataclass(frozen=True)
class IdentifiedPass:
    label: str
    phases: Phases
    found: PassPhase
    match: Match

    @property
    def unix_s(self) -> float:
        return self.phases.setup.start_unix_s + self.found.peak_s

    def comparison(self, settings: CatalogSettings) -> PhaseComparison:
        """With the noise learnt about the track that identified the pass."""
        setup, one, shift = self.phases.setup, Catalog.of([self.match.elements]), self.match.shift
        comparison = PhaseComparison(setup, self.found, measure(self.phases, self.found, beam_is_rough(self.phases)))
        sight = look(setup, one, self.found.peak_s, comparison.measured.time_s, shift[MOTION])
        sigmas = STRAY_FACTOR * orbit_error_sigmas(one, self.unix_s, settings)[0]
        root = prior_root(sigmas, InstrumentPrior.around(setup, settings.baseline_sigma_m))
        comparison.learn_noise(comparison.unexplained(sight, shift[7:]), root)
        return comparison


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


def _rms_rad(comparison: PhaseComparison, elements: ElementSet) -> float:
    found, setup = comparison.found, comparison.setup
    direction = look(setup, Catalog.of([elements]), found.peak_s, found.time_s).direction_enu[0]
    misfits = []
    for b, wave_vector in enumerate(setup.wave_vectors_rad):
        misfit_rad = (found.phase_rad[:, b] - direction @ wave_vector)[found.core & (found.piece[:, b] == 0)]
        misfits.append(misfit_rad - misfit_rad.mean() + found.calibrated[b] * wrap_rad(misfit_rad.mean()))
    return float(np.sqrt(np.mean(np.concatenate(misfits) ** 2)))


def _rows(one: IdentifiedPass, comparison: PhaseComparison, trials: Catalog, settings: CatalogSettings) -> Floats:
    """Whitened residuals of each trial orbit, with this pass's own errors of clock, baseline and model allowed for."""
    setup = comparison.setup
    sight = look(setup, trials, one.found.peak_s, comparison.measured.time_s)
    parts = comparison.unexplained(sight, np.zeros(setup.baselines_enu_m.size))
    residuals, design, _ = comparison.whitened(parts, np.tile(one.match.turns, (len(trials), 1)))
    own = design[0][:, INSTRUMENT] @ InstrumentPrior.around(setup, settings.baseline_sigma_m).root
    return without_nuisance(residuals, np.column_stack([own, MODEL_ERROR_KM * design[0][:, :3]]))


def improve_orbit(passes: list[IdentifiedPass], settings: CatalogSettings = CatalogSettings()) -> ImprovedOrbit:
    """Start from the element set that identified the last pass; it is also the prior for what no pass measures."""
    passes = sorted(passes, key=lambda one: one.unix_s)
    start, comparisons = passes[-1].match.elements, [one.comparison(settings) for one in passes]
    sigmas = _change_sigmas(start, settings)
    change, nudge = np.zeros(len(sigmas)), 1e-2
    for _ in range(STEPS):
        trials = Catalog.of([_changed(start, trial * sigmas) for trial in change + nudge * np.eye(8, 7, -1)])
        rows = np.concatenate([_rows(*pair, trials, settings) for pair in zip(passes, comparisons, strict=True)], 1)
        design = (rows[0] - rows[1:]).T / nudge
        change = gaussian_update(rows[0] + design @ change, design, np.eye(len(change)))[1]
    fitted = _changed(start, change * sigmas)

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
