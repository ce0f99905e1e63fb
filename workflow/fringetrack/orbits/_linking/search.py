"""Groups of passes whose solutions lie on one orbit, with the odds against strangers that line up by accident.

The orbit is nearly round, with the secular terms of J2 (Vallado, Fundamentals of Astrodynamics, section 9.6), so
that thousands can be fitted at once. Its elements are those of `ELEMENTS`, in radians and seconds.
"""

from dataclasses import dataclass, fields

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.orbits.catalog import ElementSet
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, dot, unit, wrap_rad
from fringetrack.sky.time import DAY_S

J2 = 1.08263e-3
ELEMENTS = ("motion", "e_cos", "e_sin", "inclination", "node", "latitude", "acceleration")
NUDGES = np.array([1e-11, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-16])
# Nearly all low orbits are rounder than 0.01, and drag moves them by under 10 km a day squared.
PRIOR_WEIGHTS = np.array([0, 0.005**-2, 0.005**-2, 0, 0, 0, (1e-3 / DAY_S**2) ** -2])
# What this orbit leaves out: J2's terms within a revolution.
FLOOR_KM, FLOOR_KM_S = 5.0, 0.02
# Within this time the count of revolutions between two passes has only a few values.
PAIR_REACH_S = 4 * DAY_S
# Half the shortest revolution.
SHORTEST_RETURN_S = 2600.0
TRIED_A_PASS, KEPT_A_PASS, LARGEST_GROUP = 300, 40, 6
GATE_SIGMA, GATE_KM = 3.5, 800.0
# A pass that could have been heard is taken to be heard this often.
HEARD = 0.5


@dataclass(frozen=True)
class Sightings:
    """A row for each solution of each pass: its TEME state at the peak, with its covariance.

    `log_stranger` is the density of unrelated passes there, per km³ of position and km/s across the track.
    """

    owner: Ints
    unix_s: Floats
    state: Floats
    covariance: Floats
    log_probability: Floats
    log_stranger: Floats

    def __getitem__(self, rows: Ints) -> "Sightings":
        return Sightings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["Sightings"]) -> "Sightings":
        return cls(*(np.concatenate([getattr(one, field.name) for one in parts]) for field in fields(cls)))

    @property
    def pole(self) -> Floats:
        return unit(np.cross(self.state[:, :3], self.state[:, 3:]))

    def whitening(self, floor_km: float) -> tuple[Floats, Floats]:
        """Matrices (4, 6) from an error of the state to unit noise, and the logarithms of their determinants."""
        rows = np.zeros((len(self.owner), 4, 6))
        rows[:, :3, :3], rows[:, 3, 3:] = np.eye(3), self.pole
        root = np.linalg.cholesky(
            rows @ self.covariance @ rows.swapaxes(1, 2) + np.diag([floor_km] * 3 + [FLOOR_KM_S]) ** 2
        )
        return np.linalg.solve(root, rows), -np.log(np.einsum("nii->ni", root)).sum(1)


@dataclass(frozen=True)
class Proposal:
    rows: Ints
    log_odds: float
    elements: ElementSet


def _axis_km(motion: Floats) -> Floats:
    return np.cbrt(EARTH_GM_KM3_S2 / motion**2)


def _precession(motion: Floats, inclination: Floats) -> tuple[Floats, Floats]:
    """Of the node and of the perigee."""
    scale = 1.5 * J2 * motion * (EARTH_RADIUS_KM / _axis_km(motion)) ** 2
    return -scale * np.cos(inclination), scale * (2.5 * np.cos(inclination) ** 2 - 0.5)


def _plane_axes(inclination: Floats, node: Floats) -> tuple[Floats, Floats]:
    ahead = [-np.sin(node) * np.cos(inclination), np.cos(node) * np.cos(inclination), np.sin(inclination) + 0 * node]
    return np.stack([np.cos(node), np.sin(node), 0 * node], -1), np.stack(ahead, -1)


def states(elements: Floats, elapsed_s: Floats) -> Floats:
    """Shape (orbits, times, 6), to first order in the eccentricity."""
    motion, e_cos, e_sin, inclination, node, latitude, acceleration = elements.T[..., None]
    node_rate, perigee_rate = _precession(motion, inclination)
    latitude = latitude + (motion + perigee_rate + acceleration * elapsed_s / 2) * elapsed_s
    anomaly = (e_cos - 1j * e_sin) * np.exp(1j * (latitude - perigee_rate * elapsed_s))
    true = (latitude + 2 * anomaly.imag)[..., None]
    first, second = _plane_axes(inclination, node + node_rate * elapsed_s)
    axis_km = _axis_km(motion)
    position = (axis_km * (1 - anomaly.real))[..., None] * (np.cos(true) * first + np.sin(true) * second)
    return np.concatenate(
        [position, (axis_km * motion)[..., None] * (np.cos(true) * second - np.sin(true) * first)], -1
    )


@dataclass(frozen=True)
class _Groups:
    """Of equal size. Each orbit's epoch is its first row's time, and `covariance` is in units of `NUDGES`."""

    rows: Ints
    elements: Floats
    covariance: Floats
    log_odds: Floats

    def __getitem__(self, which: Ints) -> "_Groups":
        return _Groups(*(getattr(self, field.name)[which] for field in fields(self)))


def _best_of_each(group: Ints, score: Floats, count: int) -> Ints:
    order = np.lexsort((-score, group))
    return order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < count]


class Search:
    def __init__(self, sightings: Sightings) -> None:
        self.seen, pole = sightings, sightings.pole
        self.white, log_density = sightings.whitening(FLOOR_KM)
        self.log_gain = (
            sightings.log_probability - sightings.log_stranger + log_density + np.log(HEARD / (2 * np.pi) ** 2)
        )
        self.inclination, self.node = np.arccos(pole[:, 2]), np.arctan2(pole[:, 0], -pole[:, 1])
        position, velocity = sightings.state[:, :3], sightings.state[:, 3:]
        first, second = _plane_axes(self.inclination, self.node)
        self.latitude = np.arctan2(dot(position, second), dot(position, first))
        self.radius_km, up = np.linalg.norm(position, axis=1), unit(position)
        self.radius_variance = np.einsum("ni,nij,nj->n", up, sightings.covariance[:, :3, :3], up)
        self.radius_variance += self.radius_km**2 / PRIOR_WEIGHTS[1]
        self.tilt_variance = (
            np.einsum("ni,nij,nj->n", pole, sightings.covariance[:, 3:, 3:], pole) / dot(velocity, velocity)
            + (np.einsum("nii->n", sightings.covariance[:, :3, :3]) + (4 * FLOOR_KM) ** 2) / self.radius_km**2
        )

    def _linearised(self, elements: Floats, epoch_row: Ints, rows: Ints) -> tuple[Floats, Floats]:
        """Unit residuals (orbits, 4·rows), and their slopes for each nudge."""
        elapsed_s = self.seen.unix_s[rows] - self.seen.unix_s[epoch_row, None]
        every = np.stack([states(elements + nudge, elapsed_s) for nudge in (0, *np.diag(NUDGES))], -1)
        every = (self.white[rows] @ (every - self.seen.state[rows][..., None])).reshape(len(rows), 4 * rows.shape[1], 8)
        return every[..., 0], every[..., 1:] - every[..., :1]

    def _fitted(self, rows: Ints, elements: Floats) -> _Groups:
        """By Gauss and Newton. One that has not settled has a high χ², and so loses."""
        weights = PRIOR_WEIGHTS * NUDGES**2
        for last in (False, False, False, True):
            residuals, slopes = self._linearised(elements, rows[:, 0], rows)
            covariance = np.linalg.inv(slopes.swapaxes(1, 2) @ slopes + np.diag(weights + 1e-16))
            pull = np.einsum("nk,nkp->np", residuals, slopes) + weights * elements / NUDGES
            elements = elements - (not last) * NUDGES * np.einsum("npq,nq->np", covariance, pull)
        chi2 = (residuals**2).sum(1) + (PRIOR_WEIGHTS * elements**2).sum(1)
        # The first pass is a stranger like any other, so its own evidence is taken off: 1/|∂state/∂elements|.
        volume = 2 / 3 * _axis_km(elements[:, 0]) ** 4 * np.abs(np.sin(elements[:, 3])) * NUDGES[weights == 0].prod()
        occam = (np.linalg.slogdet(covariance)[1] + np.log(weights[weights > 0]).sum()) / 2 + 2 * np.log(2 * np.pi)
        first = np.log(volume / HEARD) + self.seen.log_stranger[rows[:, 0]]
        return _Groups(
            rows,
            elements,
            covariance,
            np.nan_to_num(self.log_gain[rows].sum(1) - chi2 / 2 + occam + first, nan=-np.inf),
        )

    def _pairs_with(self, owner: int) -> tuple[Ints, Floats]:
        """Round orbits through a solution of this pass and one of another, for each count of revolutions."""
        seen, own = self.seen, np.flatnonzero(self.seen.owner == owner)
        apart_s = np.abs(seen.unix_s - seen.unix_s[own[0]])
        others = np.flatnonzero((apart_s < PAIR_REACH_S) & (apart_s > SHORTEST_RETURN_S))
        a, b = (one.ravel() for one in np.meshgrid(own, others))
        tilt_chi2 = (self.inclination[a] - self.inclination[b]) ** 2 / (self.tilt_variance[a] + self.tilt_variance[b])
        a, b, tilt_chi2 = (one[tilt_chi2 < GATE_SIGMA**2, None] for one in (a, b, tilt_chi2))
        share = self.radius_variance[b] / (self.radius_variance[a] + self.radius_variance[b])
        guess = np.sqrt(EARTH_GM_KM3_S2 / (share * self.radius_km[a] + (1 - share) * self.radius_km[b]) ** 3)
        inclination, elapsed_s = (self.inclination[a] + self.inclination[b]) / 2, seen.unix_s[b] - seen.unix_s[a]
        ahead = wrap_rad(self.latitude[b] - self.latitude[a] - (guess + _precession(guess, inclination)[1]) * elapsed_s)
        motion = (guess + (ahead + 2 * np.pi * np.arange(-4, 5)) / elapsed_s).clip(guess / 2)
        node_off = wrap_rad(self.node[b] - self.node[a] - _precession(motion, inclination)[0] * elapsed_s)
        chi2 = tilt_chi2 + (node_off * np.sin(inclination)) ** 2 / (self.tilt_variance[a] + self.tilt_variance[b])
        chi2 = chi2 + sum((_axis_km(motion) - self.radius_km[k]) ** 2 / self.radius_variance[k] for k in (a, b))
        score = seen.log_probability[a] + seen.log_probability[b] - chi2 / 2 - np.log(np.abs(elapsed_s))
        best = np.argsort(-score, axis=None)[:TRIED_A_PASS]
        pair, count = np.unravel_index(best[chi2.ravel()[best] < 2 * GATE_SIGMA**2], chi2.shape)
        first, none = a[pair, 0], np.zeros(len(pair))
        elements = [motion[pair, count], none, none, inclination[pair, 0], self.node[first], self.latitude[first], none]
        return np.column_stack([first, b[pair, 0]]), np.column_stack(elements)

    def _grown(self, groups: _Groups) -> _Groups:
        """Each with the sighting that raises its odds most, if any does."""
        seen, (owners, firsts) = self.seen, np.unique(self.seen.owner, return_index=True)
        elapsed_s = seen.unix_s[firsts] - seen.unix_s[groups.rows[:, :1]]
        position_km = states(groups.elements, elapsed_s)[:, np.searchsorted(owners, seen.owner), :3]
        near = np.linalg.norm(position_km - seen.state[:, :3], axis=-1) < GATE_KM
        # One object makes one pass at a time.
        near &= (np.abs(seen.unix_s[groups.rows][..., None] - seen.unix_s) > SHORTEST_RETURN_S).all(1)
        group, row = np.nonzero(near)
        residuals, slopes = self._linearised(groups.elements[group], groups.rows[group, 0], row[:, None])
        spread = slopes @ groups.covariance[group] @ slopes.swapaxes(1, 2) + np.eye(4)
        chi2 = (residuals * np.linalg.solve(spread, residuals[..., None])[..., 0]).sum(1)
        gain = self.log_gain[row] - (chi2 + np.linalg.slogdet(spread)[1]) / 2
        best = _best_of_each(group, gain, 1)
        best = best[gain[best] > 0]
        rows = np.column_stack([groups.rows[group[best]], row[best]])
        distinct = np.unique(np.sort(rows), axis=0, return_index=True)[1]
        return self._fitted(rows[distinct], groups.elements[group[best]][distinct])

    def proposals(self, owner: int, fewest: int) -> list[Proposal]:
        """The best group of each size that grows from this pass."""
        groups, found = self._fitted(*self._pairs_with(owner)), []
        groups = groups[np.argsort(-groups.log_odds)[:KEPT_A_PASS]]
        while len(groups.rows) and groups.rows.shape[1] < LARGEST_GROUP:
            groups = self._grown(groups[np.flatnonzero(np.isfinite(groups.log_odds))])
            if len(groups.rows) and groups.rows.shape[1] >= fewest:
                k = int(groups.log_odds.argmax())
                epoch_unix_s = self.seen.unix_s[groups.rows[k, 0]]
                found.append(Proposal(groups.rows[k], groups.log_odds[k], _for_sgp4(groups.elements[k], epoch_unix_s)))
        return found


def _for_sgp4(elements: Floats, unix_s: float) -> ElementSet:
    motion, e_cos, e_sin, inclination, node, latitude, _ = elements
    perigee = np.arctan2(e_sin, e_cos)
    angles = np.degrees([inclination, node, perigee, latitude - perigee]) % 360
    return ElementSet(0, "", "", unix_s, (motion * DAY_S / (2 * np.pi), np.hypot(e_cos, e_sin), *angles, 0.0, 0.0))
