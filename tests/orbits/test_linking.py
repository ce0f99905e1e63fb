"""The linker's parts, on states that Skyfield's SGP4 gives."""

from dataclasses import replace

import numpy as np
import pytest
from skyfield.api import EarthSatellite

import scenes
from fringetrack.formats._elements.tle import format_tle
from fringetrack.orbits._linking.legs import Member, fit_leg
from fringetrack.orbits._linking.linker import LEAST_ODDS
from fringetrack.orbits._linking.objects import assemble, ranking
from fringetrack.orbits._linking.search import Search, Sightings
from fringetrack.orbits._naming.arcs import Arc
from fringetrack.orbits._naming.identity import Candidate
from fringetrack.orbits.catalog import ElementSet

START_S, DAY_S = scenes.START.timestamp(), 86400
ORBIT = ElementSet(1, "A", "", START_S, (14.5, 0.002, 74.0, 40.0, 30.0, 200.0, 0.0, 0.0))


def state(orbit, day):
    model = EarthSatellite(*format_tle(orbit).splitlines()[-2:]).model
    return np.ravel(model.sgp4(2440587.5 + START_S / DAY_S, day)[1:])


def other(**changes):
    names = ("motion", "eccentricity", "inclination", "node", "perigee", "anomaly", "drag", "dot")
    return replace(ORBIT, mean_elements=tuple((dict(zip(names, ORBIT.mean_elements, strict=True)) | changes).values()))


def leg_of(orbit, days, label):
    rng, sigmas = np.random.default_rng(len(days)), np.repeat([0.5, 0.01], 3)
    arcs = [
        Arc(START_S + day * DAY_S, state(orbit, day) + rng.normal(0, sigmas), np.diag(1 / sigmas), np.zeros(6))
        for day in days
    ]
    return fit_leg([Member(f"{label}{k}", 0, np.nan, arc) for k, arc in enumerate(arcs)], orbit)


def test_the_search_finds_five_passes_among_strangers_and_no_group_without_them():
    rng = np.random.default_rng(0)
    days = np.r_[0.1, 0.72, 1.3, 2.45, 3.1, rng.uniform(0, 4, 60)]
    strangers = (
        other(motion=rng.uniform(14, 15), node=rng.normal(35, 10), anomaly=rng.uniform(0, 360)) for _ in days[5:]
    )
    sigmas = np.repeat([15, 0.1], 3)
    states = np.array([state(orbit, day) for orbit, day in zip([*[ORBIT] * 5, *strangers], days, strict=True)])
    covariance, density = np.tile(np.diag(sigmas**2), (len(days), 1, 1)), -np.log(600 * np.pi * 7.5**2 * 1e6)
    seen = Sightings(
        np.arange(len(days)),
        START_S + days * DAY_S,
        rng.normal(states, sigmas),
        covariance,
        0 * days,
        density + 0 * days,
    )
    best = max(Search(seen).proposals(0, 4), key=lambda one: one.log_odds)
    assert sorted(best.rows) == [0, 1, 2, 3, 4]
    assert best.log_odds > np.log(LEAST_ODDS)
    assert best.elements.mean_elements[0] == pytest.approx(14.5, abs=1e-3)
    alone = Search(seen[np.arange(5, len(days))])
    assert not [one for k in range(5, len(days)) for one in alone.proposals(k, 4) if one.log_odds > np.log(LEAST_ODDS)]


def test_a_manoeuvre_is_dated_and_a_sibling_stays_apart():
    # Slower from day 2.5 on, and at the same place then.
    raised = other(motion=14.495, anomaly=200 + 0.005 * 2.5 * 360)
    before, later_days = leg_of(ORBIT, [0.1, 0.6, 1.2, 1.7, 2.1], "a"), [3.0, 3.6, 4.1, 4.8, 5.3]
    (joined,) = assemble([before, leg_of(raised, later_days, "b")], {}, 1, set(), {})
    assert (np.array(joined.manoeuvres_unix_s) - START_S) / DAY_S == pytest.approx([2.5], abs=0.05)
    assert len(assemble([before, leg_of(other(anomaly=195.0), later_days, "b")], {}, 1, set(), {})) == 2


def test_passes_together_settle_a_name_only_if_they_agree():
    def vote(share):
        return [Candidate(1, "A", share, 0), Candidate(2, "B", 1 - share, 0)], 0.0

    assert ranking([vote(0.9)] * 4)[0].probability == pytest.approx(81 / 82, abs=0.002)
    assert ranking([vote(0.9), vote(0.1)] * 2)[0].probability < 0.9
