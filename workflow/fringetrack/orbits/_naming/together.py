"""A session's passes share a clock, baselines and an instrumental phase, so each helps to name the others.

Under its best object, a pass is a few linear equations in those shared errors. The set-up is usually as stated and
sometimes far off, and the passes' joint evidence says which.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits._naming.comparison import WANDER_SIZES
from fringetrack.orbits._naming.identifier import Identifier
from fringetrack.orbits._naming.identity import PassIdentity
from fringetrack.orbits._naming.matching import InstrumentPrior
from fringetrack.orbits.catalog import Catalog
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import BeamTrust, CatalogSettings

# One set-up in twenty has baselines ten times worse than stated, as when a dish is out of focus, and a calibrator
# whose phase says nothing.
ODD_SHARE, ODD_FACTOR = 0.05, 10.0
# Cables and the ionosphere move the phase by about this much from one pass to the next.
DRIFT_RAD = np.radians(5)
# Wrapped onto the circle, a Gaussian of this σ is even to within a tenth.
ANY_PHASE_RAD = 2.5
# A pass is a witness at these odds for its object, given the passes before it.
WITNESS_ODDS = 3.0


class Shared(NamedTuple):
    """A Gaussian in the instrument's errors, followed by each baseline's phase."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Witness:
    """`residual + design @ errors` is unit noise, up to whole turns. `log_odds` are its object's, from it alone."""

    place: int
    design: Floats
    residual: Floats
    log_odds: float

    def given(self, prior: Shared, baselines: int) -> tuple[float, Shared]:
        """The log evidence, summed over whole turns, and the posterior on the best of them."""
        expected = self.design @ prior.covariance @ self.design.T + np.eye(len(self.residual))
        turns = np.array(list(product((-1, 0, 1), repeat=baselines)))
        misfits = self.residual + self.design @ prior.mean + 2 * np.pi * turns @ self.design[:, -baselines:].T
        weighted = np.linalg.solve(expected, misfits.T).T
        log_evidence = -((misfits * weighted).sum(1) + np.linalg.slogdet(expected)[1]) / 2
        gain = prior.covariance @ self.design.T
        covariance = prior.covariance - gain @ np.linalg.solve(expected, gain.T)
        return float(np.logaddexp.reduce(log_evidence)), Shared(
            prior.mean - gain @ weighted[log_evidence.argmax()], covariance
        )


def _tied(pass_phase: PassPhase, offset_rad: Floats | float, sigma_rad: Floats | float) -> PassPhase:
    sigma_rad = np.minimum(np.hypot(sigma_rad, DRIFT_RAD) + 0 * pass_phase.offset_sigma_rad, np.pi)
    return replace(
        pass_phase,
        phase_rad=pass_phase.phase_rad + offset_rad,
        offset_sigma_rad=np.where(sigma_rad < 1, sigma_rad, np.pi),
    )


def _witness(identifier: Identifier, place: int, identity: PassIdentity, catalog: Catalog) -> Witness | None:
    best, comparison = identity.candidates[0], identifier.comparison
    if not len(one := identifier.rank(catalog[np.flatnonzero(catalog.norad_id == best.norad_id)[:1]])):
        return None
    problem = comparison.problem(one)
    starts, shared = comparison.starts(problem, 1), [*comparison.instrument_names, *comparison.phase_names]
    sigma = comparison.sigmas(problem, identifier.orbit_sigmas(one), WANDER_SIZES[-2], **dict.fromkeys(shared, 0.0))
    table = comparison.equations(problem, starts, shared, sigma)
    log_odds = np.log((best.probability + 1e-300) / (1 - best.probability + 1e-12))
    return Witness(place, table[:, :-1], table[:, -1], float(log_odds))


def _gathered(witnesses: list[Witness], prior: Shared, usual: Shared, count: int) -> tuple[float, list[Witness]]:
    """The log odds of the catalogue against no pass being in it, and the passes that it rests on."""
    total, believed, left = 0.0, list[Witness](), {one.place: one for one in witnesses}
    alone = {one.place: one.log_odds - one.given(usual, count)[0] for one in witnesses}
    while left:
        tried = {place: one.given(prior, count) for place, one in left.items()}
        place = max(tried, key=lambda place: alone[place] + tried[place][0])
        log_odds, one = alone[place] + tried[place][0], left.pop(place)
        total += np.logaddexp(0, log_odds)
        if log_odds > np.log(WITNESS_ODDS):
            believed, prior = [*believed, one], tried[place][1]
    return total, believed


def helped_by_others(
    phases: Phases, catalog: Catalog, identities: Sequence[PassIdentity], settings: CatalogSettings, trust: BeamTrust
) -> Iterator[tuple[int, PassPhase, InstrumentPrior]]:
    """Each unnamed pass that has a candidate, with its phase and its set-up as the other passes give them."""
    places = [
        k
        for k, (one, own) in enumerate(zip(identities, phases.passes, strict=True))
        if one.candidates and own.mirror_rad is None and own.spectrum is None and phases.setup.baseline_names
    ]
    if len(places) < 2 or all(identities[k].match for k in places):
        return
    stated, count = InstrumentPrior.around(phases.setup, settings.baseline_sigma_m), len(phases.receivers)
    tied = {k: Identifier(phases, _tied(phases.passes[k], 0.0, 0.0), settings, trust, stated) for k in places}
    witnesses = [one for k in places if (one := _witness(tied[k], k, identities[k], catalog))]
    sigma = np.r_[np.diag(stated.root), np.minimum(phases.passes[places[0]].offset_sigma_rad, ANY_PHASE_RAD)]
    wider = np.r_[sigma[0], ODD_FACTOR * sigma[1:-count], np.full(count, ANY_PHASE_RAD)]
    usual, odd = (Shared(0 * one, np.diag(one**2)) for one in (sigma, wider))
    (plain, believed), (strange, others) = (_gathered(witnesses, one, usual, count) for one in (usual, odd))
    prior, believed = (
        (odd, others) if strange + np.log(ODD_SHARE) > plain + np.log(1 - ODD_SHARE) else (usual, believed)
    )
    for k in places:
        if not identities[k].match and (others := [one for one in believed if one.place != k]):
            mean, covariance = reduce(lambda known, one: one.given(known, count)[1], others, prior)
            own = _tied(phases.passes[k], -mean[-count:], np.sqrt(np.diag(covariance)[-count:]))
            yield k, own, InstrumentPrior(mean[:-count], np.linalg.cholesky(covariance[:-count, :-count]))
