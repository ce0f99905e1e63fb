"""Which catalogue object made a pass, if any did, and how far it was from its predicted orbit."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.orbits.matching import (
    ACROSS,
    ALONG,
    CLOCK,
    MOTION,
    InstrumentPrior,
    PhaseComparison,
    Sight,
    gaussian_update,
    look,
    orbit_error_sigmas,
    prior_root,
)
from fringetrack.orbits.series import measure
from fringetrack.orbits.solutions import beam_errors, beam_is_rough
from fringetrack.reduction.phase import PassPhase, Phases, field_axis_enu, field_radius_rad
from fringetrack.settings import BeamTrust, CatalogSettings
from fringetrack.sky.frames import EARTH_RADIUS_KM, dot, separation_rad, unit
from fringetrack.sky.tracks import Tracks, tracks_with_errors

# One element set in twenty is taken to be ten times worse than its age explains, as after a manoeuvre.
STRAY_SHARE, STRAY_FACTOR = 0.05, 10.0
MOST_COMPARED, MOST_REFINED = 200, 5
# A fringe rate this far from the measured one, as a share of the object's fastest, rules it out.
RATE_TOLERANCE = 0.2
DEPARTURE_SIGMA = 3.0
WORST_SCATTER_RAD = 1.0
ANY_OFFSET_TURNS = 100.0


@dataclass(frozen=True)
class Candidate:
    norad_id: int
    name: str
    probability: float
    age_days: float


@dataclass(frozen=True)
class Match:
    """The identified object: observed minus predicted, and the track that results.

    `late_s` is positive when the satellite came later than predicted. `across_km` is towards the orbit's
    pole. The `expected_*` are the 1σ that the elements' age explains; `departs` is set beyond three of them.
    `shift` holds all the fitted parameters of `orbits.matching`.
    """

    elements: ElementSet
    probability: float
    age_days: float
    late_s: float
    late_sigma_s: float
    expected_late_s: float
    across_km: float
    across_sigma_km: float
    expected_across_km: float
    departs: bool
    turns: Ints
    shift: Floats
    tracks: Tracks
    predicted_enu: Vectors


@dataclass(frozen=True)
class PassIdentity:
    """`candidates` are the likeliest objects, best first. `match` is None unless one is sure."""

    candidates: tuple[Candidate, ...]
    unlisted_probability: float
    match: Match | None


@dataclass(frozen=True)
class Identities:
    """`objects` counts the element sets that were near enough in date; with none, `passes` holds None."""

    objects: int
    passes: tuple[PassIdentity | None, ...]
    warnings: tuple[str, ...]
    catalog_notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Fit:
    log_evidence: float
    shift: Floats
    covariance: Floats
    turns: Floats


def _strayed(usual: _Fit, stray: _Fit) -> bool:
    return bool(stray.log_evidence + np.log(STRAY_SHARE) > usual.log_evidence + np.log1p(-STRAY_SHARE))


class _Identifier:
    def __init__(
        self, phases: Phases, found: PassPhase, settings: CatalogSettings, trust: BeamTrust, instrument: InstrumentPrior
    ) -> None:
        self.phases, self.found, self.settings, self.instrument = phases, found, settings, instrument
        self.setup, rough = phases.setup, beam_is_rough(phases)
        self.comparison = PhaseComparison(self.setup, found, measure(phases, found, rough))
        self.time_s, self.unix_s = self.comparison.measured.time_s, self.setup.start_unix_s + found.peak_s
        self.axis_enu = field_axis_enu(self.setup, np.array([found.peak_s]))[0]
        self.pointing_sigma_rad = beam_errors(phases, trust, rough)[1]
        self.start = np.r_[np.zeros(6), instrument.mean]

    def _at_peak(self, objects: Catalog, shift: Floats) -> Sight:
        return look(self.setup, objects, self.found.peak_s, np.array([self.found.peak_s]), shift[MOTION])

    def shortlist(self, catalog: Catalog) -> tuple[Catalog, int]:
        """The objects in view whose fringe rates could be the measured ones, and how many are in view at all."""
        setup, radius_rad = self.setup, field_radius_rad(self.setup)
        position_km = catalog.states_teme(setup.start_unix_s, np.array([self.found.peak_s]))[0][:, 0]
        # Only objects on the site's side of the Earth need the full geometry.
        site_teme = setup.site.geocentric_enu_km @ setup.enu_from_teme(np.array([self.found.peak_s]))[0]
        raised = (position_km - site_teme) @ unit(site_teme) > -0.05 * EARTH_RADIUS_KM
        objects = catalog[np.flatnonzero(raised & catalog.usable(self.unix_s, self.settings.max_age_days))]
        if not len(objects):
            return objects, 0
        sight = self._at_peak(objects, self.start)
        direction, motion = sight.direction_enu[:, 0], sight.jacobian[:, 0, :, CLOCK]
        slack_km = 3 * STRAY_FACTOR * orbit_error_sigmas(objects, self.unix_s, self.settings)[:, ALONG]
        off_axis_rad = separation_rad(direction, self.axis_enu)
        rates, sigmas = np.array([np.array(self.found.local_fit(b))[:, 1] for b in range(len(self.found.turns))]).T
        allowed = RATE_TOLERANCE * np.outer(np.sqrt(dot(motion, motion)), setup.phase_per_angle) + 10 * sigmas
        mismatch = (np.abs(motion @ setup.wave_vectors_rad.T - rates) / allowed).max(1)
        near = off_axis_rad < radius_rad + np.minimum(slack_km / sight.range_km[:, 0], 0.5)
        chosen = np.flatnonzero(near & (mismatch < 1))
        return objects[chosen[np.argsort(mismatch[chosen])[:MOST_COMPARED]]], int(np.sum(off_axis_rad < radius_rad))

    def _parts(self, objects: Catalog, shift: Floats) -> list[tuple[Floats, Floats]]:
        """Residuals and design, linearised at `shift` but counted from the prior's mean."""
        sight = look(self.setup, objects, self.found.peak_s, self.time_s, shift[MOTION])
        parts = self.comparison.unexplained(sight, shift[7:])
        return [(residual + design @ (shift - self.start), design) for residual, design in parts]

    def _any_orbit_root(self, one: Catalog) -> Floats:
        """A prior about one object's track that is as wide as the spread of all orbits through the field."""
        sight = self._at_peak(one, self.start)
        # Each σ gives the Gaussian the peak density of the real spread: a disc, a factor of four in
        # height, and half a turn of heading, since a track and its mirror image look alike.
        across_km, speed_km_s = (
            sight.range_km.item() * field_radius_rad(self.setup) / np.sqrt(2),
            sight.speed_km_s.item(),
        )
        height_km = one.semi_major_axis_km.item() - EARTH_RADIUS_KM
        height_sigma_km, turn_km_s = np.array([np.log(4) * height_km, np.pi * speed_km_s]) / np.sqrt(2 * np.pi)
        sigmas = [across_km, across_km, height_sigma_km, 0.1 * speed_km_s, turn_km_s, 0.05 * speed_km_s]
        return prior_root(np.array(sigmas), self.instrument)

    def rank(self, objects: Catalog) -> Catalog:
        """The few best by a linear fit; the noise is learnt about the best of all."""
        parts = self._parts(objects, self.start)
        whole = np.all([np.isfinite(residual).all(1) for residual, _ in parts], axis=0)
        objects, parts = (
            objects[np.flatnonzero(whole)],
            [(residual[whole], design[whole]) for residual, design in parts],
        )
        if not len(objects):
            return objects
        root = prior_root(STRAY_FACTOR * orbit_error_sigmas(objects, self.unix_s, self.settings), self.instrument)
        for attempt in range(2):
            residuals, design, _ = self.comparison.whitened(parts, self.comparison.nearest_turns(parts))
            order = np.argsort(-gaussian_update(residuals, design, root)[0], kind="stable")
            if attempt == 0:
                best = [(residual[order[:1]], design[order[:1]]) for residual, design in parts]
                self.comparison.learn_noise(best, self._any_orbit_root(objects[order[:1]]))
        return objects[order[:MOST_REFINED]]

    def _beam_log_factor(self, one: Catalog, shift: Floats) -> float:
        """How much likelier the amplitude's peak is for this track than for one anywhere in the field."""
        fwhm_rad = self.setup.beam_fwhm_rad
        if fwhm_rad is None or self.phases.phase_only:
            return 0.0
        sight = self._at_peak(one, shift)
        offset, heading = sight.direction_enu[0, 0] - self.axis_enu, unit(sight.jacobian[0, 0, :, CLOCK])
        sigmas = np.hypot(self.pointing_sigma_rad, np.array([0.15, 0.42]) * fwhm_rad)
        early_rad = offset @ heading
        squared = np.array([early_rad**2, offset @ offset - early_rad**2]) / sigmas**2
        return float(np.log(field_radius_rad(self.setup) ** 2 / (2 * sigmas.prod())) - squared.sum() / 2)

    def fit(self, one: Catalog, factor: float) -> _Fit:
        """One object, with orbit errors `factor` times the usual, summed over the turns that are in reach."""
        root = prior_root(factor * orbit_error_sigmas(one, self.unix_s, self.settings)[0], self.instrument)
        calibrated, shift = self.found.calibrated, self.start
        reach = 2 if calibrated.sum() < 3 else int(calibrated.sum() < 5)
        others = np.array(list(product(*(range(-reach, reach + 1) if known else [0] for known in calibrated))))
        for _ in range(3):
            parts = self._parts(one, shift)
            if not all(np.isfinite(residual).all() for residual, _ in parts):
                return _Fit(-np.inf, self.start, root, others[0])
            turns = self.comparison.nearest_turns(parts)
            residuals, design, turn = self.comparison.whitened(parts, turns)
            evidence, means, covariance = self.comparison.update(residuals + others @ turn.T, design[0], root)
            best = int(evidence.argmax())
            shift = self.start + means[best]
        total = float(np.logaddexp.reduce(evidence)) + self._beam_log_factor(one, shift)
        return _Fit(total, shift, covariance[best], turns[0] + others[best])

    def unlisted_log_evidence(self, one: Catalog) -> float:
        """An orbit that is in no catalogue, anywhere about this object's, with any phase at all."""
        parts = self._parts(one, self.start)
        residuals, design, turn = self.comparison.whitened(parts, self.comparison.nearest_turns(parts))
        design = np.column_stack([design[0] @ self._any_orbit_root(one), ANY_OFFSET_TURNS * turn])
        # A phase is uniform over one turn, which is this much denser than the wide Gaussian that stands for it.
        wrapping = turn.shape[1] * np.log(ANY_OFFSET_TURNS * np.sqrt(2 * np.pi))
        return float(self.comparison.update(residuals, design, np.eye(design.shape[1]))[0][0] + wrapping)

    def describe(self, one: Catalog, probability: float, usual: _Fit, stray: _Fit) -> Match:
        strayed = _strayed(usual, stray)
        fit, found, setup = stray if strayed else usual, self.found, self.setup
        expected, sigma = orbit_error_sigmas(one, self.unix_s, self.settings)[0], np.sqrt(np.diag(fit.covariance))
        speed_km_s = self._at_peak(one, self.start).speed_km_s.item()
        sight = look(setup, one, found.peak_s, found.time_s, fit.shift[MOTION])
        # Stamps that are wrong by the clock's error put the track at the wrong times by as much.
        tracks = tracks_with_errors(
            setup,
            found.time_s,
            sight.direction_enu,
            sight.jacobian,
            fit.covariance[None, MOTION, MOTION],
            setup.timing_sigma_s,
        )
        return Match(
            elements=one.entry(0),
            probability=probability,
            age_days=one.age_days(self.unix_s).item(),
            late_s=-fit.shift[ALONG] / speed_km_s,
            late_sigma_s=sigma[ALONG] / speed_km_s,
            expected_late_s=expected[ALONG] / speed_km_s,
            across_km=fit.shift[ACROSS],
            across_sigma_km=sigma[ACROSS],
            expected_across_km=expected[ACROSS],
            departs=bool(
                strayed and np.any(np.abs(fit.shift[:2]) > DEPARTURE_SIGMA * np.hypot(expected[:2], sigma[:2] / 3))
            ),
            turns=fit.turns.astype(int),
            shift=fit.shift,
            tracks=tracks,
            predicted_enu=look(setup, one, found.peak_s, found.time_s).direction_enu[0],
        )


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
    identifier = _Identifier(phases, found, settings, trust, instrument)
    objects, in_view = identifier.shortlist(catalog)
    objects = identifier.rank(objects) if len(objects) else objects
    if not len(objects):
        return PassIdentity((), 1.0, None)
    each = [objects[np.array([k])] for k in range(len(objects))]
    fits = [(identifier.fit(one, 1.0), identifier.fit(one, STRAY_FACTOR)) for one in each]
    shares = np.log([1 - STRAY_SHARE, STRAY_SHARE]) + np.log((1 - settings.unlisted_share) / max(in_view, 1))
    listed = np.logaddexp.reduce([[fit.log_evidence for fit in pair] for pair in fits] + shares, axis=1)
    unlisted = max(identifier.unlisted_log_evidence(one) for one in each) + np.log(settings.unlisted_share)
    probability = np.exp(np.r_[listed, unlisted] - np.logaddexp.reduce(np.r_[listed, unlisted]))
    order = np.argsort(-listed, kind="stable")
    ages_days, best = objects.age_days(identifier.unix_s), int(order[0])
    candidates = tuple(
        Candidate(int(objects.norad_id[k]), objects.name[k].decode(), probability[k], ages_days[k]) for k in order
    )
    followed = max(series.scatter for series in identifier.comparison.measured.phases) < WORST_SCATTER_RAD
    # Satellites fly in families, so one far from its prediction is easily an unlisted sibling, and needs better odds.
    doubt = (1 - probability[best]) * (STRAY_FACTOR if _strayed(*fits[best]) else 1)
    sure = followed and doubt <= 1 - settings.min_probability
    match = identifier.describe(each[best], probability[best], *fits[best]) if sure else None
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
    if not objects:
        warning = (
            f"The catalogue has no element set within {settings.max_age_days:g} days of this session, so nothing is "
            "named. Add a catalogue of that date, or raise catalog.max_age_days."
        )
        return Identities(0, nothing, (warning,))
    return Identities(
        objects, tuple(identify_pass(phases, found, catalog, settings, trust) for found in phases.passes), ()
    )
