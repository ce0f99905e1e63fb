"""A leg: passes that one orbit fits, with no manoeuvre between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits._naming.arcs import (
    MODEL_ERROR_KM,
    Arc,
    changed,
    fit_arcs,
    lead_of_state,
    states_teme,
    states_with_slopes,
)
from fringetrack.orbits._naming.identifier import STRAY_FACTOR
from fringetrack.orbits.catalog import ElementSet
from fringetrack.orbits.improvement import _change_sigmas
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import unit
from fringetrack.sky.time import DAY_S

# One SGP4 orbit is fitted to this much of a leg's end.
SPAN_S = 30 * DAY_S
# For `CHANGES`. Most low orbits are rounder than 0.01, and the B* is that of a small satellite.
UNLISTED_SIGMAS = np.array([0.01, 0.01, 0.01, 5.0, 5.0, 5.0, 3e-4])
# The air's density changes by about this share from day to day. Sunlight pushes even where there is no air.
DRAG_SHARE, LEAST_WANDER_KM_DAY2 = 0.3, 0.05
# A burn that keeps or changes the height hardly turns the plane.
MANOEUVRE_SIGMA, BURN_KM = 4.0, 5.0
# Of a pass's six equations, the others hold little beyond its own errors of clock and model.
MEASURED_A_PASS = 4


@dataclass(frozen=True)
class Member:
    """`carrier_hz` is NaN unless the pass is a Doppler curve alone."""

    session: str
    index: int
    carrier_hz: float
    arc: Arc

    @property
    def key(self) -> tuple[str, int]:
        return self.session, self.index


@dataclass(frozen=True)
class Leg:
    """`covariance` is that of `CHANGES` to `elements`. `listed` are the catalogue's elements, which are its prior."""

    members: tuple[Member, ...]
    elements: ElementSet
    covariance: Floats
    chi2: float
    wander_km_day2: float
    listed: ElementSet | None = None

    @property
    def times_unix_s(self) -> Floats:
        return np.array([one.arc.unix_s for one in self.members])

    def errors_km(self, unix_s: Floats) -> Floats:
        """1σ along the track, across it and up, shape (times, 3)."""
        states, slopes = states_with_slopes(self.elements, np.zeros(len(self.covariance)), unix_s)
        slopes = local_axes(states) @ slopes[:, :3]
        variances = np.einsum("nip,pq,niq->ni", slopes, self.covariance, slopes) + MODEL_ERROR_KM**2
        # The orbit is that of the last pass, so drag's wander counts from there.
        variances[:, 0] += self.wander_km_day2**2 * np.abs((unix_s - self.times_unix_s[-1]) / DAY_S) ** 3 / 3
        return np.sqrt(variances)

    @property
    def next_day_sigma_km(self) -> float:
        errors_km = self.errors_km(self.times_unix_s[-1] + np.linspace(0, DAY_S, 50))
        return float(np.sqrt((errors_km**2).sum(1).mean()))

    def late_s(self) -> tuple[Floats, Floats]:
        """How late each pass was on this orbit, and the 1σ, if nothing else of the orbit is wrong."""
        rows = []
        for one, state in zip(self.members, states_teme([self.elements], self.times_unix_s)[0], strict=True):
            lead = one.arc.white @ lead_of_state(state) * np.linalg.norm(state[3:])
            misfit = one.arc.residual + one.arc.white @ (state - one.arc.state_teme)
            rows.append([lead @ misfit / (lead @ lead), (lead @ lead) ** -0.5])
        return tuple(np.transpose(rows))


def local_axes(states: Floats) -> Floats:
    position, velocity = states[:, :3], states[:, 3:]
    return unit(np.stack([velocity, np.cross(position, velocity), position], 1))


def _wander_km_day2(elements: ElementSet) -> float:
    dragless = replace(elements, mean_elements=(*elements.mean_elements[:6], 0.0, 0.0))
    positions_km = states_teme([elements, dragless], np.array([elements.epoch_unix_s + DAY_S]))[:, 0, :3]
    drag_km_day2 = 2 * np.nan_to_num(np.linalg.norm(positions_km[0] - positions_km[1]))
    return float(np.hypot(DRAG_SHARE * drag_km_day2, LEAST_WANDER_KM_DAY2))


def fit_leg(members: Sequence[Member], about: ElementSet, listed: ElementSet | None = None) -> Leg | None:
    """None if the fit does not converge. A misfit widens the covariance."""
    members = sorted(members, key=lambda one: one.arc.unix_s)
    arcs = [one.arc for one in members if one.arc.unix_s > members[-1].arc.unix_s - SPAN_S]
    wander = _wander_km_day2(about)
    if listed:
        start, change = listed, None
        priors = [wider * _change_sigmas(listed, CatalogSettings()) for wider in (1, STRAY_FACTOR)]
    else:
        vector = about.mean_elements[1] * np.exp(1j * np.radians(about.mean_elements[4]))
        change = np.array([0, vector.real, vector.imag, 0, 0, 0, about.mean_elements[6]])
        start, priors = changed(about, -change), [UNLISTED_SIGMAS]
    fits = [fit_arcs(arcs, start, sigmas, change, wander) for sigmas in priors]
    if not (fits := [one for one in fits if one.converged.all() and np.isfinite(one.log_evidence).all()]):
        return None
    fit = max(fits, key=lambda one: one.log_evidence[0])
    misfit = max(fit.cost[0] / (MEASURED_A_PASS * len(arcs)), 1)
    elements = changed(start, fit.parameters[0])
    return Leg(tuple(members), elements, misfit * fit.covariance[0], float(fit.cost[0]), wander, listed)


def manoeuvre_unix_s(before: Leg, after: Leg) -> float | None:
    """When the one orbit became the other: both are then at one place, in one plane. None if they never are."""
    first_s, last_s = before.times_unix_s[-1], after.times_unix_s[0]
    if not 0 < last_s - first_s < SPAN_S:
        return None
    # A pass soon after a burn still fits the old orbit.
    unix_s = np.linspace(first_s - DAY_S / 4, last_s + DAY_S / 4, 2000)
    old, new = states_teme([before.elements, after.elements], unix_s)
    apart_km = (local_axes(old) @ (new - old)[:, :3, None])[..., 0]
    sigma_km = np.hypot(before.errors_km(unix_s), after.errors_km(unix_s))
    chi2 = np.nan_to_num(((apart_km / sigma_km) ** 2).sum(1), nan=np.inf)
    k = int(chi2.argmin())
    around = np.abs(unix_s - unix_s[k]) < DAY_S / before.elements.mean_elements[0] / 2
    one_plane = np.all(np.abs(apart_km[around, 1]) < MANOEUVRE_SIGMA * sigma_km[around, 1].max() + BURN_KM)
    return float(unix_s[k]) if chi2[k] < MANOEUVRE_SIGMA**2 and one_plane else None
