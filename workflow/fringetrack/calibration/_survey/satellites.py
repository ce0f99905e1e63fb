"""Identified satellite passes as calibrators of the baseline and the clock.

A poor baseline makes short passes unrecognisable. So the surest passes are taken first, and each
round identifies more under the narrower prior that they give.
"""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.calibration._survey.blocks import Block, estimate
from fringetrack.orbits._naming.comparison import WANDER_SIZES
from fringetrack.orbits._naming.identifier import STRAY_FACTOR
from fringetrack.orbits._naming.matching import (
    InstrumentPrior,
    orbit_error_sigmas,
    without_nuisance,
)
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.reduction.phase import Phases
from fringetrack.settings import Settings
from fringetrack.sky.baselines import path_phase_rad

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


def _block(number: int, one: IdentifiedPass, copies: int, settings: Settings) -> tuple[Block, Floats]:
    """The pass's equations with its own errors taken out, and how steep a phase pattern its scatter could hide.

    Multipath is fixed to the antennas, so it does not average down, and its slope across the sky looks like a
    baseline error. Half the scatter is allowed as such a slope along each axis: these are further unknowns.
    """
    comparison, elements = one._compared(settings.catalog), Catalog.of([one.match.elements])
    pairs = zip(comparison.measured.phases, one.found.calibrated, strict=True)
    series = tuple(part if known else part.with_constant_known() for part, known in pairs)
    comparison.measured = replace(comparison.measured, phases=series)
    problem = comparison.problem(elements)
    linear = problem.linearised(comparison.starts(problem, 1, one.match.shift))
    rows = slice(sum(len(part.index) for part in comparison.measured.every_series))
    design, shared = linear.design[0, rows], problem.columns(*comparison.instrument_names)
    turns_rad = problem.row(
        {name: linear.at[0, problem.columns(name)] for name in comparison.phase_names}, problem.mean
    )
    values = design @ (linear.at - turns_rad)[0] - linear.residuals[0, rows]

    sigmas = orbit_error_sigmas(elements, one.unix_s, settings.catalog) * (STRAY_FACTOR if one.match.departs else 1)
    typical = float(np.exp(np.log(WANDER_SIZES).mean()))
    own = comparison.sigmas(problem, sigmas, 2 * typical, **dict.fromkeys(comparison.instrument_names, 0.0))
    unknown = np.flatnonzero(~one.found.calibrated).tolist()
    by_phase = design[:, problem.columns(*(comparison.phase_names[b] for b in unknown))]
    table = np.column_stack([design[:, shared], design[:, shared[1:]], by_phase, values])
    table = without_nuisance(table.T, design * own).T / np.sqrt(copies)
    keys = tuple((number, b, one.phases.setup.wavelength_m) for b in unknown)
    block = Block(table[:, : 2 * len(shared) - 1], table[:, 2 * len(shared) - 1 : -1], table[:, -1], keys)

    swing = one.match.tracks.direction_enu[0, one.found.core].std(0)
    swing_rad_m = path_phase_rad(swing, comparison.setup.emitter_wavelength_m) + 1e-9
    return block.compressed(), np.concatenate([part.scatter / 2 / swing_rad_m for part in series])


def _blocks(passes: list[IdentifiedPass], settings: Settings) -> tuple[list[Block], Floats]:
    """Every pass's equations, and the σ of the phase pattern's slopes."""

    def copies(one: IdentifiedPass) -> int:
        same = (other for other in passes if other.match.elements.norad_id == one.match.elements.norad_id)
        return sum(abs(other.unix_s - one.unix_s) < SAME_PASS_S for other in same)

    if not passes:
        return [], np.zeros(0)
    blocks, slopes_m = zip(*(_block(k, one, copies(one), settings) for k, one in enumerate(passes)), strict=True)
    return list(blocks), np.mean(np.array(slopes_m) ** -2.0, axis=0) ** -0.5


def identified_passes(
    sessions: list[tuple[str, Phases, Catalog]], start: InstrumentPrior, settings: Settings
) -> tuple[list[IdentifiedPass], list[Block], Floats]:
    """`start` is what the calibrators already say; it serves only to identify the passes."""
    prior, passes, count = start, list[IdentifiedPass](), len(start.mean)
    for _ in range(ROUNDS):
        before = len(passes)
        passes = [
            IdentifiedPass(label, phases, one, match)
            for label, phases, catalog in sessions
            for one in phases.passes
            if (match := identify_pass(phases, one, catalog, settings.catalog, settings.beam, prior).match)
        ]
        blocks, pattern_sigma_m = _blocks(passes, settings)
        if len(passes) == before:
            break
        designs = [block.design[:, :count] for block in blocks]
        shifted = [replace(b, design=d, values=b.values - d @ start.mean) for b, d in zip(blocks, designs, strict=True)]
        fit = estimate(shifted, start.root)
        # Each pass is part of this prior when it is tried again; doubling the errors keeps it from vouching for itself.
        prior = InstrumentPrior(start.mean + fit.values[:count], 2 * np.linalg.cholesky(fit.covariance[:count, :count]))
    return passes, blocks, pattern_sigma_m


def describe_use(one: IdentifiedPass, errors: Floats, settings: Settings) -> SatelliteUse:
    comparison = one._compared(settings.catalog)
    problem, series = comparison.problem(Catalog.of([one.match.elements])), comparison.measured.phases
    main = [part.offsets[:, 0] > 0 for part in series]

    def residuals_rad(errors: Floats) -> tuple[Floats, ...]:
        misfits = problem.misfits(
            problem.start(dict(zip(comparison.instrument_names, errors, strict=True)), np.zeros((1, 1)))
        )
        return tuple(misfit[0, used].mean() - misfit[0, used] for (misfit, _), used in zip(misfits, main, strict=False))

    time_s = tuple(comparison.measured.time_s[part.index[used]] for part, used in zip(series, main, strict=True))
    elements = one.match.elements
    return SatelliteUse(
        one.label, elements.norad_id, elements.name, time_s, residuals_rad(0 * errors), residuals_rad(errors)
    )
