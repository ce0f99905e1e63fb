"""Which catalogue object made a pass, if any did, and how far it was from its predicted orbit."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from fringetrack.arrays import Ints
from fringetrack.orbits._naming.identifier import DEPARTURE_SIGMA, MOST_REFINED, Identifier
from fringetrack.orbits._naming.identity import Candidate, Identities, PassIdentity, Suspect
from fringetrack.orbits._naming.matching import (
    InstrumentPrior,
)
from fringetrack.orbits._naming.together import helped_by_others
from fringetrack.orbits._verdicts import why_unnamed
from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.reduction._scene.field import mirror_images
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import BeamTrust, CatalogSettings
from fringetrack.sky.time import DAY_S

# Objects this close together all through a pass fly as one.
_DOCKED_KM = 1.0
# Satellites fly close together just after their launch, when most are in no catalogue yet.
_UNLISTED_IN_A_FAMILY = 0.6
_FIRST_COMPUTER_YEAR_S = 365 * DAY_S


def _groups(objects: Catalog, unix_s: float) -> Ints:
    """For each object, the oldest of those that are docked to it, by its place."""
    position_km = objects.states_teme(unix_s, np.array([-60.0, 60.0]))[0]
    together = (np.linalg.norm(position_km[:, None] - position_km, axis=-1) < _DOCKED_KM).all(-1) | np.eye(
        len(objects), dtype=bool
    )
    return np.where(together, objects.norad_id, np.inf).argmin(1)


def identify_pass(
    phases: Phases,
    found: PassPhase,
    catalog: Catalog,
    settings: CatalogSettings = CatalogSettings(),
    trust: BeamTrust = BeamTrust(),
    instrument: InstrumentPrior | None = None,
) -> PassIdentity:
    """`catalog` holds one element set for each object, as `Catalog.nearest` leaves it."""
    instrument = instrument or InstrumentPrior.around(phases.setup, settings.baseline_sigma_m)
    alone = _identify_pass(phases, found, catalog, settings, trust, instrument, False)
    if alone.match or not (found.spectrum and found.turns and phases.setup.bandwidth_hz):
        return alone
    lagging = _identify_pass(phases, found, catalog, settings, trust, instrument, True)
    return (
        lagging
        if lagging.match and np.abs(lagging.match.lags if lagging.match.lags is not None else 0).max() > 0.5
        else alone
    )


def _identify_pass(
    phases: Phases,
    found: PassPhase,
    catalog: Catalog,
    settings: CatalogSettings,
    trust: BeamTrust,
    instrument: InstrumentPrior,
    lagging: bool,
) -> PassIdentity:
    if found.in_family:
        settings = settings.model_copy(update={"unlisted_share": max(settings.unlisted_share, _UNLISTED_IN_A_FAMILY)})
    entries, unlisted, docked = [], [], dict[int, list[ElementSet]]()
    for image, pass_phase in enumerate(mirror_images(phases.setup, found)):
        identifier = Identifier(phases, pass_phase, settings, trust, instrument, lagging)
        objects, in_view = identifier.shortlist(catalog)
        if len(objects):
            oldest = _groups(objects, identifier.unix_s)
            docked |= {
                objects.norad_id[k]: [objects.entry(int(j)) for j in np.flatnonzero(oldest == k) if j != k]
                for k in set(oldest)
            }
            objects = identifier.rank(objects[np.flatnonzero(oldest == np.arange(len(objects)))])
        if len(objects):
            weighed, listed, other = identifier.weigh(objects)
            noise = sum(np.log(np.diag(one.white)).sum() for one in identifier.comparison.measured.every_series)
            listed = listed + noise + np.log((1 - settings.unlisted_share) / max(in_view, 1))
            entries += [(listed[k], objects[np.array([k])], k, identifier, weighed, image) for k in range(len(objects))]
            unlisted.append(other + noise + np.log(settings.unlisted_share))
    if not entries:
        return PassIdentity((), 1.0, None)
    entries.sort(key=lambda entry: -entry[0])
    # The evidence for an unlisted orbit already counts a track and its mirror image as one.
    log_posterior = np.array([*(entry[0] for entry in entries), max(unlisted) + np.log(len(unlisted)) / 2])
    probability = np.exp(log_posterior - np.logaddexp.reduce(log_posterior))
    _, best, k, identifier, weighed, image = entries[0]

    def candidate(one: ElementSet, probability: float) -> Candidate:
        return Candidate(one.norad_id, one.name, probability, abs(identifier.unix_s - one.epoch_unix_s) / DAY_S)

    candidates = tuple(
        candidate(entry[1].entry(0), p) for entry, p in zip(entries[:MOST_REFINED], probability, strict=False)
    )
    scatter_rad = max((series.scatter for series in identifier.comparison.measured.phases), default=0.0)
    match = (
        identifier.describe(best, probability[0], weighed, k) if probability[0] >= settings.min_probability else None
    )
    off_plane = bool(
        match and abs(match.across_km) > DEPARTURE_SIGMA * np.hypot(match.expected_across_km, match.across_sigma_km)
    )
    if (reason := why_unnamed(probability[0], weighed.stray_share(k), off_plane, scatter_rad, settings)) or not match:
        return PassIdentity(
            candidates, probability[-1], None, reason if probability[0] > 0.5 else None, weighed.strayed(k)
        )
    companions = tuple(candidate(one, probability[0]) for one in docked[best.norad_id[0]])
    match = replace(match, mirror_image=image, companions=companions or None)
    return PassIdentity(candidates, probability[-1], match)


def identify(
    phases: Phases,
    catalog: Catalog | None,
    settings: CatalogSettings = CatalogSettings(),
    trust: BeamTrust = BeamTrust(),
) -> Identities:
    """Every pass of a session. With no catalogue, or none near the date, nothing is named."""
    nothing = (None,) * len(phases.passes)
    if catalog is None or not phases.passes:
        return Identities(0, nothing, ())
    times_unix_s = [phases.setup.start_unix_s + found.peak_s for found in phases.passes]
    objects = max(int(catalog.usable(unix_s, settings.max_age_days).sum()) for unix_s in times_unix_s)
    if not objects and abs(times_unix_s[0]) < _FIRST_COMPUTER_YEAR_S:
        text = (
            "It is stamped in 1970, where a computer's clock begins if "
            "nothing sets it. Give its true `start` in a sidecar."
        )
        return Identities(0, nothing, (), suspect=Suspect("clock", text))
    if not objects:
        warning = (
            f"The catalogue has no element set within {settings.max_age_days:g} days of this session, so nothing is "
            "named. Add a catalogue of that date, or raise catalog.max_age_days."
        )
        return Identities(0, nothing, (warning,))
    passes = [identify_pass(phases, found, catalog, settings, trust) for found in phases.passes]
    for k, tied, instrument in helped_by_others(phases, catalog, tuple(passes), settings, trust):
        helped = identify_pass(phases, tied, catalog, settings, trust, instrument)
        passes[k] = helped if helped.match else passes[k]
    for k, j in permutations(range(len(passes)), 2):  # one object makes one pass at a time
        first, second, (a, b) = passes[k].match, passes[j].match, (phases.passes[n].time_s for n in (k, j))
        same = (
            first and second and first.elements.norad_id == second.elements.norad_id and a[0] < b[-1] and b[0] < a[-1]
        )
        if (
            same
            and phases.passes[k].spectrum is None
            and passes[k].unlisted_probability >= passes[j].unlisted_probability
        ):
            passes[k] = replace(passes[k], match=None, withheld="another pass at the same time fits it better")
    age_days = np.sort(catalog.age_days(times_unix_s[0]))[:objects]
    return Identities(objects, tuple(passes), (), age_days=float(np.median(age_days)))
