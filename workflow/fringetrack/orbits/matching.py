"""Catalogue objects against a pass's phases, as linear problems in what may be wrong.

The parameters are the object's displacement along its track, across it and upwards (km), the
rates of those three (km/s), the clock's error (s, true time minus stamp), and three corrections
(m) for each baseline.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats, Vectors
from fringetrack.numerics.least_squares import covariance_from, log_determinant
from fringetrack.numerics.series import polynomial_basis
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.series import Measurements
from fringetrack.reduction.phase import PassPhase
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import EARTH_RADIUS_KM, EARTH_RATE_RAD_S, dot, rotate, unit
from fringetrack.sky.setup import Setup

ALONG, ACROSS, CLOCK = 0, 1, 6
ORBIT_ERRORS, MOTION, INSTRUMENT = slice(0, 6), slice(0, 7), slice(6, None)
# The air's density, and so the drag, is predicted no better than this.
DRAG_SIGMA = 0.3
# Multipath and drifting zero levels bend the phase as slowly as another orbit would, so the residuals
# cannot measure them. These are the bend's sizes, in units of the measured scatter, with their chances.
WANDERS = {0.1: 0.5, 0.7: 0.35, 2.5: 0.15}
WANDER_DEGREE = 4
# What a baseline measured with a tape is good to.
USUAL_BASELINE_SIGMA = 0.003


@dataclass(frozen=True)
class InstrumentPrior:
    """The clock's error and the baselines' corrections are `mean + root @ unit noise`."""

    mean: Floats
    root: Floats

    @classmethod
    def around(cls, setup: Setup, baseline_sigma_m: Floats | float | None) -> "InstrumentPrior":
        lengths_m = np.linalg.norm(setup.baselines_enu_m, axis=1)
        sigma_m = USUAL_BASELINE_SIGMA * lengths_m if baseline_sigma_m is None else baseline_sigma_m + 0 * lengths_m
        sigma = np.r_[max(setup.timing_sigma_s, 1e-6), np.repeat(sigma_m, 3)]
        return cls(np.zeros(len(sigma)), np.diag(sigma))


@dataclass(frozen=True)
class Sight:
    """Objects seen from the site: shapes (objects, times, ...). `jacobian` is by the seven `MOTION` parameters."""

    direction_enu: Vectors
    jacobian: Floats
    range_km: Floats
    speed_km_s: Floats


def orbit_error_sigmas(objects: Catalog, unix_s: float, settings: CatalogSettings) -> Floats:
    """1σ of the six `ORBIT_ERRORS`, shape (objects, 6). They grow with the elements' age and the orbit's size."""
    age_days, axis_km = objects.age_days(unix_s), objects.semi_major_axis_km
    drag_km = DRAG_SIGMA * np.abs(objects.mean_elements[:, 7]) * age_days**2 * 2 * np.pi * axis_km
    size = np.sqrt(axis_km / EARTH_RADIUS_KM)
    along_km = np.hypot(size * np.hypot(settings.along_track_km, settings.along_track_km_per_day * age_days), drag_km)
    across_km = size * np.hypot(settings.cross_track_km, settings.cross_track_km_per_day * age_days)
    return np.stack([along_km, across_km, across_km, *3 * [across_km * objects.rate_rad_s]], -1)


def look(setup: Setup, objects: Catalog, peak_s: float, time_s: Floats, shift: Floats | None = None) -> Sight:
    """Where the objects appear, all displaced by the same seven `MOTION` parameters."""
    shift = np.zeros(7) if shift is None else shift
    true_s = time_s + shift[CLOCK]
    # A displacement along the track is a lead in time, which follows the orbit's bend.
    lead_s = shift[ALONG] and shift[ALONG] / np.linalg.norm(
        objects.states_teme(setup.start_unix_s, np.array([peak_s]))[1]
    )
    to_enu = setup.enu_from_teme(true_s)
    position_km, velocity = (rotate(to_enu, v) for v in objects.states_teme(setup.start_unix_s, true_s + lead_s))
    axes = np.stack([unit(velocity), unit(np.cross(position_km, velocity)), unit(position_km)], -1)
    over_ground = velocity - np.cross(EARTH_RATE_RAD_S * setup.site.pole_enu, position_km)
    moves = np.concatenate([axes, axes * (time_s - peak_s)[:, None, None], over_ground[..., None]], -1)
    offset_km = position_km + moves[..., 1:6] @ shift[1:6] - setup.site.geocentric_enu_km
    range_km = np.sqrt(dot(offset_km, offset_km))
    direction = offset_km / range_km[..., None]
    jacobian = (moves - direction[..., None] * (direction[..., None, :] @ moves)) / range_km[..., None, None]
    return Sight(direction, jacobian, range_km, np.sqrt(dot(velocity, velocity)))


class PhaseComparison:
    """One pass's measured phases, set against predicted ones."""

    def __init__(self, setup: Setup, found: PassPhase, measured: Measurements) -> None:
        self.setup, self.found, self.measured = setup, found, measured
        self.parameter_count = 7 + 3 * len(measured.phases)
        # A calibrated phase is relative to the calibrator's, which a baseline error shifts as well.
        own_calibrator = found.calibrated.any() and setup.source is not None
        self.reference_enu = setup.beam_axis_enu(measured.time_s) * own_calibrator

    def unexplained(self, sight: Sight, baseline_changes_m: Floats) -> list[tuple[Floats, Floats]]:
        """For each baseline: measured minus predicted phase (objects, n), and its design matrix."""
        parts = []
        for b, series in enumerate(self.measured.phases):
            wave_vector, direction = self.setup.wave_vectors_rad[b], sight.direction_enu[:, series.index]
            by_baseline = (direction - self.reference_enu[series.index]) * 2 * np.pi / self.setup.emitter_wavelength_m
            design = np.zeros((*direction.shape[:2], self.parameter_count))
            design[..., MOTION] = wave_vector @ sight.jacobian[:, series.index]
            design[..., 7 + 3 * b : 10 + 3 * b] = by_baseline
            predicted_rad = direction @ wave_vector + by_baseline @ baseline_changes_m[3 * b : 3 * b + 3]
            parts.append((series.values - predicted_rad, design))
        return parts

    def nearest_turns(self, parts: list[tuple[Floats, Floats]]) -> Floats:
        """The whole turns (objects, baselines) that bring each main piece nearest its prediction."""
        means = [
            residual[:, s.offsets[:, 0] > 0].mean(1)
            for s, (residual, _) in zip(self.measured.phases, parts, strict=True)
        ]
        return -np.rint(np.stack(means, -1) / (2 * np.pi))

    def whitened(self, parts: list[tuple[Floats, Floats]], turns: Floats) -> tuple[Floats, Floats, Floats]:
        """Baselines end to end: residuals (objects, n), design (objects, n, p), a turn on each (n, baselines)."""
        series = self.measured.phases
        residuals = [(r + 2 * np.pi * turns[:, [b]]) @ series[b].white.T for b, (r, _) in enumerate(parts)]
        design = [one.white @ part[1] for one, part in zip(series, parts, strict=True)]
        turn = [np.outer(2 * np.pi * one.white.sum(1), np.eye(len(series))[b]) for b, one in enumerate(series)]
        return np.concatenate(residuals, 1), np.concatenate(design, 1), np.concatenate(turn)

    def wander_shapes(self) -> Floats:
        """Whitened slow bends of each baseline's phase, each as large as its scatter."""
        bases = (polynomial_basis(self.measured.time_s[one.index], WANDER_DEGREE) for one in self.measured.phases)
        return block_diag(
            *(one.scatter * one.white @ basis for one, basis in zip(self.measured.phases, bases, strict=True))
        )

    def update(self, residuals: Floats, design: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        """`gaussian_update` for each row of residuals, averaged over the sizes that a slow wander may have."""
        wander = self.wander_shapes()
        count, wider = len(root), np.column_stack([design, wander])
        fits = [gaussian_update(residuals, wider, block_diag(root, size * np.eye(wander.shape[1]))) for size in WANDERS]
        evidence, means, covariances = (np.array(part) for part in zip(*fits, strict=True))
        evidence += np.log(list(WANDERS.values()))[:, None]
        total = np.logaddexp.reduce(evidence)
        weights = np.exp(evidence - total)
        mean = np.einsum("wr,wrp->rp", weights, means[..., :count])
        return total, mean, np.tensordot(weights.T, covariances[:, :count, :count], 1)

    def learn_noise(self, parts: list[tuple[Floats, Floats]], root: Floats) -> None:
        """Estimate the noise about the first object's track, which is free to move as far as `root` allows."""
        turns = self.nearest_turns(parts)[0]
        refitted = tuple(
            series.refitted(residual[0] + 2 * np.pi * turn, design[0] @ root)
            for series, (residual, design), turn in zip(self.measured.phases, parts, turns, strict=True)
        )
        self.measured = Measurements(self.measured.time_s, refitted, None, 0.0)


def gaussian_update(residuals: Floats, design: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
    """Log evidence, mean and covariance for `residuals = design @ parameters + unit noise`.

    The parameters' prior is `root @ unit noise`. Leading axes are a batch.
    """
    scaled = design @ root
    information = scaled.swapaxes(-1, -2) @ scaled + np.eye(scaled.shape[-1])
    covariance = covariance_from(information)
    mean = covariance @ (scaled.swapaxes(-1, -2) @ residuals[..., None])
    cost = ((residuals - (scaled @ mean)[..., 0]) ** 2).sum(-1) + (mean**2).sum((-1, -2))
    return -(cost + log_determinant(information)) / 2, (root @ mean)[..., 0], root @ covariance @ root.swapaxes(-1, -2)


def without_nuisance(rows: Floats, nuisance: Floats) -> Floats:
    """Rows (k, n) whitened again for extra noise `nuisance @ unit noise`."""
    axes, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
    return rows - (rows @ axes * (1 - 1 / np.hypot(1, sizes))) @ axes.T


def prior_root(orbit_sigmas: Floats, instrument: InstrumentPrior) -> Floats:
    """The whole prior, (..., p, p), from the orbit's σ (..., 6) and the instrument's."""
    count = 6 + len(instrument.mean)
    root = np.zeros((*orbit_sigmas.shape[:-1], count, count))
    root[..., ORBIT_ERRORS, ORBIT_ERRORS], root[..., INSTRUMENT, INSTRUMENT] = (
        orbit_sigmas[..., None] * np.eye(6),
        instrument.root,
    )
    return root
