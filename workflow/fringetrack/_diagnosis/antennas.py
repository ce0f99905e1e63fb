"""Mistakes of antennas that see the whole sky, where satellites are the only witnesses.

A satellite that is known by its Doppler shift alone has a known track, and its phases then measure each baseline.
"""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from fringetrack._diagnosis.mistakes import CHANCE, LEAST_TURN_DEG, Mistake
from fringetrack._diagnosis.suspects import SITE_ERROR_KM, rises, site_apart_km
from fringetrack._diagnosis.timing import as_curve
from fringetrack.arrays import Complexes
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.settings import Settings
from fringetrack.sky.baselines import path_phase_rad

MOST_ANTENNAS_PERMUTED = 6
SURE_ENOUGH = 0.5


def _measured_baselines_m(phases: Phases, one: PassPhase, catalog: Catalog, settings: Settings) -> Complexes | None:
    """East + i·north of each, in the ground's plane."""
    eager = settings.catalog.model_copy(update={"min_probability": SURE_ENOUGH})
    if not (match := identify_pass(phases, curve := as_curve(one), catalog, eager, settings.beam).match):
        return None
    setup, vectors = phases.of(one).setup, []
    direction = np.column_stack([np.interp(one.time_s, curve.time_s, axis) for axis in match.tracks.direction_enu[0].T])
    slopes = path_phase_rad(direction, setup.emitter_wavelength_m)
    for b, stated_m in enumerate(setup.baselines_enu_m):
        used = one.piece[:, b] == 0
        design, values = (
            np.column_stack([slopes[used, :2], np.ones(used.sum())]),
            one.phase_rad[used, b] - slopes[used, 2] * stated_m[2],
        )
        vectors.append(complex(*np.linalg.lstsq(design, values, rcond=None)[0][:2]))
    return np.array(vectors)


def from_satellites(
    source: SourceFit, phases: Phases, catalog: Catalog | None, settings: Settings
) -> Iterator[Mistake]:
    """What this recording suggests."""
    if any(map(rises, phases.passes)):
        yield Mistake("sign", float(np.log(CHANCE)), iq_swapped=True)
    if source.file_site and site_apart_km(source.file_site, source.setup.site) > SITE_ERROR_KM:
        yield Mistake("site", 0.0, site=source.file_site)
    count, stated_m = len(phases.receivers) + 1, phases.setup.baselines_enu_m
    orders = list(permutations(range(count))) if count <= MOST_ANTENNAS_PERMUTED else [tuple(range(count))]
    for one in (one for one in phases.passes if one.spectrum and one.turns and catalog is not None):
        assert catalog is not None
        if (measured_m := _measured_baselines_m(phases, one, catalog, settings)) is None:
            continue
        turned = np.array([Mistake(order=order).turned_enu_m(stated_m)[:, :2] @ [1, 1j] for order in orders])
        if best := int(np.abs(turned - measured_m).sum(1).argmin()):
            yield Mistake("order", float(np.log(CHANCE / len(orders))), order=orders[best])
        elif abs(turn_deg := -np.angle(np.vdot(turned[0], measured_m), deg=True)) > LEAST_TURN_DEG:
            yield Mistake("baseline", float(np.log(CHANCE / 10)), turn_deg=round(float(turn_deg), 1))


def agreed(mistakes: list[Mistake]) -> list[Mistake]:
    """Each once, with the median of the turns."""
    turns = sorted((one for one in mistakes if one.turn_deg), key=lambda one: one.turn_deg)
    return [*dict.fromkeys(one for one in mistakes if not one.turn_deg), *turns[len(turns) // 2 :][:1]]
