"""One object's mean elements, fitted to all its identified passes."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.errors import ConvergenceError
from fringetrack.orbits._naming.arcs import at_epoch, changed, fit_arcs, measure_arc
from fringetrack.orbits._naming.comparison import Comparison
from fringetrack.orbits._naming.identifier import STRAY_FACTOR
from fringetrack.orbits._naming.identity import Match
from fringetrack.orbits._naming.matching import (
    InstrumentPrior,
    orbit_error_sigmas,
)
from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.reduction._scene.field import mirror_images
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import wrap_rad

# The old elements are trusted this much less than usual, so that the passes decide what they can.
LOOSENED = 3.0
# The passes are linearised about the old elements, and once more about the new.
_ROUNDS = 2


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
        image = mirror_images(self.phases.setup, self.found)[self.match.mirror_image or 0]
        comparison = Comparison(self.phases, image, prior)
        problem, sigmas = comparison.problem(one), STRAY_FACTOR * orbit_error_sigmas(one, self.unix_s, settings)
        comparison.learn_noise(problem, comparison.starts(problem, 1, self.match.shift), sigmas)
        return comparison

    def comparison(self, settings: CatalogSettings) -> Any:
        """`_compared`, as a `PhaseComparison` of release 0.1.0."""
        compared = self._compared(settings)
        retired = import_module("fringetrack._compat.retired")
        return retired.PhaseComparison(compared.setup, self.found, compared.measured)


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


def improve_orbit(passes: list[IdentifiedPass], settings: CatalogSettings = CatalogSettings()) -> ImprovedOrbit:
    """Start from the element set that identified the last pass; it is also the prior for what no pass measures."""
    passes = sorted(passes, key=lambda one: one.unix_s)
    start, comparisons = passes[-1].match.elements, [one._compared(settings) for one in passes]
    abouts, shifts = [one.match.elements for one in passes], [one.match.shift for one in passes]
    for _ in range(_ROUNDS):
        arcs = [measure_arc(*each) for each in zip(comparisons, abouts, shifts, strict=True)]
        if not (fit := fit_arcs(arcs, start, _change_sigmas(start, settings))).converged.all():
            raise ConvergenceError(
                f"no one orbit of object {start.norad_id} fits all its passes; it may have manoeuvred"
            )
        fitted = changed(start, fit.parameters[0])
        abouts, shifts = [fitted] * len(passes), [0 * shift for shift in shifts]
    after = at_epoch(fitted, passes[-1].unix_s)
    residuals = tuple(
        PassResidual(one.label, one.unix_s, _rms_rad(comparison, start), _rms_rad(comparison, after))
        for one, comparison in zip(passes, comparisons, strict=True)
    )
    return ImprovedOrbit(start, after, residuals)
