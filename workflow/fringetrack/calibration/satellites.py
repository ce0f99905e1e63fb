"""Identified satellite passes as calibrators of the baseline and the clock.

A poor baseline makes short passes unrecognisable. So the surest passes are taken first, and each
round identifies more under the narrower prior that they give.
"""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.calibration.equations import Equations, solve
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import STRAY_FACTOR, identify_pass
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.orbits.matching import (
    INSTRUMENT,
    MOTION,
    ORBIT_ERRORS,
    WANDERS,
    InstrumentPrior,
    look,
    orbit_error_sigmas,
    without_nuisance,
)
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import Settings

ROUNDS = 4
# Recordings of one object this close in time saw the same pass, with the same errors.
SAME_PASS_S = 600.0


@dataclass(frozen=True)
class SatelliteUse:
    """A pass that served as a calibrator, with its main piece's residuals before and after on each baseline."""

    label: str
    norad_id: int
    name: str
    time_s: tuple[Floats, ...]
    before_rad: tuple[Floats, ...]
    after_rad: tuple[Floats, ...]


def _equations(one: IdentifiedPass, copies: int, settings: Settings) -> Equations:
    """With the orbit's own errors and a slow wander of the phase taken out."""
    comparison, shift, elements = one.comparison(settings.catalog), one.match.shift, Catalog.of([one.match.elements])
    sight = look(one.phases.setup, elements, one.found.peak_s, comparison.measured.time_s, shift[MOTION])
    residuals, design, _ = comparison.whitened(comparison.unexplained(sight, shift[7:]), one.match.turns[None])
    sigmas = orbit_error_sigmas(elements, one.unix_s, settings.catalog)[0] * (STRAY_FACTOR if one.match.departs else 1)
    wander = np.sqrt(np.average(np.square(list(WANDERS)), weights=list(WANDERS.values())))
    nuisance = np.column_stack([design[0][:, ORBIT_ERRORS] * sigmas, wander * comparison.wander_shapes()])
    table = without_nuisance(np.vstack([design[0][:, INSTRUMENT].T, residuals[0] + design[0] @ shift]), nuisance)
    return Equations(table[:-1].T / np.sqrt(copies), table[-1] / np.sqrt(copies))


def _all_equations(passes: list[IdentifiedPass], settings: Settings) -> list[Equations]:
    def copies(one: IdentifiedPass) -> int:
        same = (other for other in passes if other.match.elements.norad_id == one.match.elements.norad_id)
        return sum(abs(other.unix_s - one.unix_s) < SAME_PASS_S for other in same)

    return [_equations(one, copies(one), settings) for one in passes]


def _with_pattern_errors(passes: list[IdentifiedPass], equations: list[Equations], settings: Settings) -> Equations:
    """All passes as one set, allowing for a phase pattern that is fixed to the antennas.

    Multipath repeats from pass to pass, so it does not average down, and its slope across the sky looks
    like a baseline error. Half the scatter is allowed as such a slope along each axis.
    """
    slopes_m = []
    for one in passes:
        series, direction = one.comparison(settings.catalog).measured.phases, one.match.tracks.direction_enu[0]
        swing_rad_m = 2 * np.pi / one.phases.setup.emitter_wavelength_m * direction[one.found.core].std(0)
        slopes_m.append(np.concatenate([part.scatter / 2 / (swing_rad_m + 1e-9) for part in series]))
    sigma_m = np.mean(np.array(slopes_m) ** -2.0, axis=0) ** -0.5
    design = np.concatenate([one.design for one in equations])
    table = without_nuisance(
        np.vstack([design.T, np.concatenate([one.values for one in equations])]), design[:, 1:] * sigma_m
    )
    return Equations(table[:-1].T, table[-1])


def satellite_equations(
    sessions: list[tuple[str, Phases, Catalog]], start: InstrumentPrior, settings: Settings
) -> tuple[list[IdentifiedPass], list[Equations]]:
    """`start` is what the calibrators already say; it serves only to identify the passes."""
    waiting: list[tuple[str, Phases, PassPhase, Catalog]] = [
        (label, phases, found, catalog) for label, phases, catalog in sessions for found in phases.passes
    ]
    prior, passes, equations = start, list[IdentifiedPass](), list[Equations]()
    for _ in range(ROUNDS):
        identities = [
            identify_pass(phases, found, catalog, settings.catalog, settings.beam, prior)
            for _, phases, found, catalog in waiting
        ]
        before = len(passes)
        passes = [
            IdentifiedPass(label, phases, found, identity.match)
            for (label, phases, found, _), identity in zip(waiting, identities, strict=True)
            if identity.match
        ]
        equations = _all_equations(passes, settings)
        if len(passes) == before:
            break
        shifted = [replace(one, values=one.values - one.design @ start.mean) for one in equations]
        solution = solve([], [], shifted, start.root)
        # Each pass is part of this prior when it is tried again; doubling the errors keeps it from vouching for itself.
        prior = InstrumentPrior(start.mean + solution.values, 2 * np.linalg.cholesky(solution.covariance))
    return passes, [_with_pattern_errors(passes, equations, settings)] if passes else []


def describe_use(one: IdentifiedPass, errors: Floats, settings: Settings) -> SatelliteUse:
    comparison, elements = one.comparison(settings.catalog), Catalog.of([one.match.elements])
    series, time_s = comparison.measured.phases, comparison.measured.time_s

    def residuals_rad(errors: Floats) -> tuple[Floats, ...]:
        sight = look(one.phases.setup, elements, one.found.peak_s, time_s, np.r_[np.zeros(6), errors[0]])
        parts = comparison.unexplained(sight, errors[1:])
        main = [part[0][0, s.offsets[:, 0] > 0] for part, s in zip(parts, series, strict=True)]
        return tuple(residual - residual.mean() for residual in main)

    return SatelliteUse(
        one.label,
        one.match.elements.norad_id,
        one.match.elements.name,
        tuple(time_s[s.index[s.offsets[:, 0] > 0]] for s in series),
        residuals_rad(0 * errors),
        residuals_rad(errors),
    )
