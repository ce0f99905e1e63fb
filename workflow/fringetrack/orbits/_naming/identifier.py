"""The evidence for each catalogue object that could have made one pass, and for one that is in no catalogue."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import expit, i0e

from fringetrack._model.fitting import Fits, Linearised
from fringetrack._model.measurement import Model, Prediction
from fringetrack._model.terms import HELD, LIGHT_KM_S, Clock, LightTime
from fringetrack._model.trajectories import CorrectedOrbit
from fringetrack.arrays import Bools, Floats, Vectors
from fringetrack.orbits._naming.comparison import Comparison
from fringetrack.orbits._naming.identity import Match
from fringetrack.orbits._naming.matching import ALONG, InstrumentPrior, catalog_trajectory, orbit_error_sigmas
from fringetrack.orbits._passes.model import BARE_DRIFT_PER_S, carrier_choices, mixture
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.solutions import beam_errors, beam_is_rough
from fringetrack.reduction._preprint.cones import leading_baselines
from fringetrack.reduction._scene.crossing import STEP
from fringetrack.reduction._scene.field import field_axis_enu, pass_reach_rad
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import BeamTrust, CatalogSettings
from fringetrack.sky.baselines import path_phase_rad
from fringetrack.sky.frames import EARTH_RADIUS_KM, dot, separation_rad, unit
from fringetrack.sky.setup import Setup
from fringetrack.sky.tracks import tracks_with_errors

# One element set in twenty is taken to be ten times worse than its age explains, as after a manoeuvre.
STRAY_SHARE, STRAY_FACTOR = 0.05, 10.0
MOST_COMPARED, MOST_REFINED = 200, 5
# A fringe rate this far from the measured one, as a share of the object's fastest, rules it out.
RATE_TOLERANCE = 0.2
DEPARTURE_SIGMA = 3.0
ANY_OFFSET_TURNS = 100.0
# The chance that the amplitude is nothing like any crossing of the model's beam.
_MISLEADING_AMPLITUDE = 1e-3
# What noise, multipath and the errors of fresh elements together leave in a phase.
GLIMPSE_RAD = 0.5


@dataclass(frozen=True)
class Weighed:
    """Each object's fit under every choice of whole turns and prior. Arrays start with (choices, objects)."""

    parameters: Floats
    covariance: Floats
    log_evidence: Floats
    stray: Bools
    tuned: Bools

    def stray_share(self, k: int) -> float:
        usual, stray = (np.logaddexp.reduce(self.log_evidence[self.stray == flag, k]) for flag in (False, True))
        return float(expit(stray - usual))

    def strayed(self, k: int) -> bool:
        return self.stray_share(k) > 0.5


def within_reach(setup: Setup, pass_phase: PassPhase, catalog: Catalog, settings: CatalogSettings) -> Catalog:
    """The objects that could have strayed into the field at the pass's peak."""
    peak_s, unix_s = np.array([pass_phase.peak_s]), setup.start_unix_s + pass_phase.peak_s
    position_km = catalog.states_teme(setup.start_unix_s, peak_s)[0][:, 0]
    offset_km = position_km @ setup.enu_from_teme(peak_s)[0].T - setup.site.geocentric_enu_km
    stray_km = 3 * STRAY_FACTOR * orbit_error_sigmas(catalog, unix_s, settings)[:, ALONG]
    reach_rad = pass_reach_rad(setup, pass_phase) + np.minimum(stray_km / np.sqrt(dot(offset_km, offset_km)), 0.5)
    near = unit(offset_km) @ field_axis_enu(setup, peak_s)[0] > np.cos(reach_rad)
    risen = offset_km[:, 2] > -0.05 * EARTH_RADIUS_KM
    return catalog[np.flatnonzero(near & risen & catalog.usable(unix_s, settings.max_age_days))]


class Identifier:
    def __init__(
        self,
        phases: Phases,
        pass_phase: PassPhase,
        settings: CatalogSettings,
        trust: BeamTrust,
        prior: InstrumentPrior,
        lagging: bool = False,
    ) -> None:
        self.phases, self.pass_phase, self.settings = phases, pass_phase, settings
        self.comparison = Comparison(phases, pass_phase, prior, lagging)
        self.setup, self.unix_s = self.comparison.setup, phases.setup.start_unix_s + pass_phase.peak_s
        self.axis_enu = field_axis_enu(self.setup, np.array([pass_phase.peak_s]))[0]
        self.pointing_sigma_rad = beam_errors(phases, trust, beam_is_rough(phases))[1]
        self.radius_rad = pass_reach_rad(self.setup, pass_phase)
        self.carriers = carrier_choices(self.setup, pass_phase)

    def _seen(self, objects: Catalog, time_s: Floats, values: dict | None = None, free: tuple = ()) -> Prediction:
        trajectory = catalog_trajectory(self.setup, objects, self.pass_phase.peak_s, time_s)
        given = {"object": np.arange(len(objects)), "clock_s": self.comparison.instrument.mean[0]} | (values or {})
        return Model(trajectory, [LightTime(), Clock(0.0)]).predict(given, free)

    def _at_peak(self, objects: Catalog, values: dict | None = None) -> Prediction:
        return self._seen(objects, np.array([self.pass_phase.peak_s]), values)

    def orbit_sigmas(self, objects: Catalog) -> Floats:
        return orbit_error_sigmas(objects, self.unix_s, self.settings)

    def _rate_mismatch(self, motion_rad_s: Vectors) -> Floats:
        setup, pass_phase = self.setup, self.pass_phase
        rates, sigmas = np.array([np.array(pass_phase.local_fit(b))[:, 1] for b in range(len(pass_phase.turns))]).T
        allowed = (
            RATE_TOLERANCE * np.outer(np.sqrt(dot(motion_rad_s, motion_rad_s)), setup.phase_per_angle) + 10 * sigmas
        )
        return (np.abs(motion_rad_s @ setup.wave_vectors_rad.T - rates) / allowed).max(1)

    def _doppler_mismatch(self, objects: Catalog) -> Floats:
        """The RMS of what each object leaves of the curve, with any carrier, as a share of the tolerance."""
        measured = self.comparison.measured
        if (series := measured.frequency) is None:
            return np.full(len(objects), np.inf)
        some = np.unique(np.linspace(0, len(series.index) - 1, 7).astype(int))
        left_hz = (
            series.values[some]
            + self.setup.emitter_hz
            * self._seen(objects, measured.time_s[series.index[some]]).range_rate_km_s
            / LIGHT_KM_S
        )
        allowed_hz = (
            RATE_TOLERANCE * series.values.std() + BARE_DRIFT_PER_S * np.ptp(measured.time_s) * self.setup.emitter_hz
        )
        return np.nan_to_num(left_hz.std(1) / allowed_hz, nan=np.inf)

    def _glimpses_log_factor(self, objects: Catalog) -> Floats:
        """How much likelier a few wrapped phases are on each track than at random: a von Mises likelihood.

        An unlisted track could fit them too, by a choice of heading, and that bounds the gain.
        """
        if (glimpses := self.pass_phase.glimpses) is None:
            return np.zeros(len(objects))
        wave_vectors_rad = path_phase_rad(self.phases.setup.baselines_enu_m, self.setup.emitter_wavelength_m)
        direction = self._seen(objects, self.pass_phase.time_s).direction_enu
        sums = GLIMPSE_RAD**-2 * np.abs(np.exp(1j * (np.angle(glimpses) - direction @ wave_vectors_rad.T)).sum(1))
        log_ratio = (np.log(i0e(sums)) + sums - len(glimpses) * (np.log(i0e(GLIMPSE_RAD**-2)) + GLIMPSE_RAD**-2)).sum(1)
        headings = 2 * np.pi * np.linalg.norm(wave_vectors_rad, axis=1).max()
        return np.nan_to_num(log_ratio, nan=-np.inf).clip(np.log(_MISLEADING_AMPLITUDE), np.log(headings))

    def shortlist(self, catalog: Catalog) -> tuple[Catalog, int]:
        """The objects whose fringes or Doppler shift could be those measured, and how many of their kind are up."""
        setup, pass_phase, radius_rad = self.setup, self.pass_phase, self.radius_rad
        objects = within_reach(setup, pass_phase, catalog, self.settings)
        if not len(objects):
            return objects, 0
        seen = self._at_peak(objects)
        motion, off_axis_rad = seen.motion_enu_rad_s[:, 0], separation_rad(seen.direction_enu[:, 0], self.axis_enu)
        mismatch = (
            self._doppler_mismatch(objects)
            if self.comparison.lagging or not pass_phase.turns
            else self._rate_mismatch(motion)
        )
        chosen = np.flatnonzero(mismatch < 1)
        chosen, heights_km = (
            chosen[np.argsort(mismatch[chosen])[:MOST_COMPARED]],
            objects.semi_major_axis_km - EARTH_RADIUS_KM,
        )
        # An unlisted orbit is taken to be within a factor of two in height, so the listed ones are counted likewise.
        alike = np.abs(np.log(heights_km[:, None] / heights_km[chosen[:MOST_REFINED]])).min(1, initial=np.inf) < np.log(
            2
        )
        in_view = int(np.sum(alike & (off_axis_rad < radius_rad)))
        return objects[chosen], in_view

    def _any_orbit_sigmas(self, objects: Catalog) -> Floats:
        """A prior about each object's track that is as wide as the spread of all orbits through the field."""
        # Each σ gives the Gaussian the peak density of the real spread: a disc, a factor of four in
        # height, and half a turn of heading, since a track and its mirror image look alike.
        across_km = self._at_peak(objects).range_km[:, 0] * self.radius_rad / np.sqrt(2)
        speed_km_s = objects.semi_major_axis_km * objects.rate_rad_s
        height_km = np.log(4) * (objects.semi_major_axis_km - EARTH_RADIUS_KM) / np.sqrt(2 * np.pi)
        turn_km_s = np.pi * speed_km_s / np.sqrt(2 * np.pi)
        return np.stack([across_km, across_km, height_km, 0.1 * speed_km_s, turn_km_s, 0.05 * speed_km_s], -1)

    def rank(self, objects: Catalog) -> Catalog:
        """The few best by a linear fit; the noise is learnt about the best of all."""
        comparison = self.comparison
        aloft = np.isfinite(objects.states_teme(self.setup.start_unix_s, comparison.measured.time_s)[0]).all((1, 2))
        if not len(objects := objects[np.flatnonzero(aloft)]):
            return objects
        for learning in (True, False):
            problem = comparison.problem(objects)
            starts = comparison.starts(problem, len(objects))
            sigma = comparison.sigmas(
                problem,
                STRAY_FACTOR * self.orbit_sigmas(objects),
                comparison.wander_sizes[0 if self.pass_phase.turns else -1],
            )
            log_evidence = problem.linearised(starts).under(comparison.prior_mean(problem, starts), sigma)[2]
            order = np.argsort(-log_evidence, kind="stable")
            if learning:
                comparison.learn_noise(problem, starts[order[:1]], self._any_orbit_sigmas(objects[order[:1]]))
        return objects[order[:MOST_REFINED]]

    def _beam_log_factor(self, objects: Catalog, values: dict) -> Floats:
        """How much likelier the amplitude is for each track than for an unlisted one anywhere in the field."""
        setup, peak_s, crossing = self.setup, self.pass_phase.peak_s, self.pass_phase.crossing
        if setup.beam_fwhm_rad is None or crossing is None:
            return np.zeros(len(objects))
        likelihood = crossing._faded(self.pointing_sigma_rad / setup.beam_fwhm_rad).sum(0)
        seen = self._at_peak(objects, values)
        lead, miss, speed = crossing.cells(setup, peak_s, seen.direction_enu[:, 0], seen.motion_enu_rad_s[:, 0])
        # Crossed baselines measure the speed, so an unlisted object has no more choice of it than a listed one.
        crossed = leading_baselines(setup, self.pass_phase, self.axis_enu)[1] is not None
        summed = likelihood.sum((0, 1))[speed] if crossed else likelihood.max(-1).sum()
        # Each cell stands for a crossing on either side of the axis.
        anywhere = 2 * STEP**2 * summed / (np.pi * (self.radius_rad / setup.beam_fwhm_rad) ** 2)
        return np.log(likelihood[lead, miss, speed] / anywhere + _MISLEADING_AMPLITUDE)

    def _weighed(self, objects: Catalog, fits: Fits, linear: Linearised) -> Weighed:
        comparison, problem, calibrated = self.comparison, self.problem, self.pass_phase.calibrated
        reach = 2 if calibrated.sum() < 3 else int(calibrated.sum() < 5)
        turns = np.array(list(product(*(range(-reach, reach + 1) if known else [0] for known in calibrated))))
        steps = problem.row(dict(zip(comparison.phase_names, 2 * np.pi * turns.T, strict=True)), 0 * problem.mean)
        choices, usual = (
            list(product((1.0, STRAY_FACTOR), self.comparison.wander_sizes, self.carriers)),
            self.orbit_sigmas(objects),
        )
        sigma = np.array([comparison.sigmas(problem, f * usual, size, carrier=c) for f, size, c in choices])
        mean = comparison.prior_mean(problem, fits) + steps[:, None, None]
        parameters, covariance, log_evidence = linear.under(mean, sigma)
        factor, _, carrier = np.tile(choices, (len(turns), 1)).T
        share = (
            np.where(factor > 1, STRAY_SHARE, 1 - STRAY_SHARE)
            * [self.carriers[c] for c in carrier]
            / len(self.comparison.wander_sizes)
        )
        log_evidence = np.nan_to_num(log_evidence.reshape(len(share), -1), nan=-np.inf) + np.log(share)[:, None]
        parameters = parameters.reshape(len(share), *fits.parameters.shape)
        return Weighed(
            parameters, np.tile(covariance, (len(turns), 1, 1, 1)), log_evidence, factor > 1, carrier <= HELD
        )

    def _unlisted_log_evidence(self, objects: Catalog, fits: Fits, linear: Linearised) -> float:
        """An orbit that is in no catalogue, anywhere about the best of these objects', with any phase at all."""
        comparison, problem, wide = self.comparison, self.problem, self._any_orbit_sigmas(objects)
        known = np.array(comparison.phase_names)[self.pass_phase.calibrated]
        phases = dict.fromkeys(known.tolist(), 2 * np.pi * ANY_OFFSET_TURNS)
        choices = list(product(self.comparison.wander_sizes, self.carriers))
        sigma = np.array([comparison.sigmas(problem, wide, size, carrier=c, **phases) for size, c in choices])
        log_evidence = np.nan_to_num(linear.under(comparison.prior_mean(problem, fits), sigma)[2], nan=-np.inf)
        # A phase is uniform over one turn, which is this much denser than the wide Gaussian that stands for it.
        wrapping = len(phases) * np.log(ANY_OFFSET_TURNS * np.sqrt(2 * np.pi))
        log_shares = np.log([[self.carriers[c] / len(self.comparison.wander_sizes)] for _, c in choices])
        return float(np.logaddexp.reduce(log_evidence + log_shares).max() + wrapping)

    def weigh(self, objects: Catalog) -> tuple[Weighed, Floats, float]:
        """The fits, the log evidence for each object, and that for an unlisted one."""
        comparison, each = self.comparison, np.arange(len(objects))
        self.problem = problem = comparison.problem(objects)
        fits = comparison.starts(problem, len(objects))
        first = self._weighed(objects, fits, problem.linearised(fits))
        widest = comparison.sigmas(problem, STRAY_FACTOR * self.orbit_sigmas(objects), self.comparison.wander_sizes[-1])
        fits = replace(fits, parameters=first.parameters[first.log_evidence.argmax(0), each], sigma=widest)
        fits = problem.fit(fits, 10, mean=comparison.prior_mean(problem, fits))
        linear = problem.linearised(fits)
        weighed = self._weighed(objects, fits, linear)
        best = replace(fits, parameters=weighed.parameters[weighed.log_evidence.argmax(0), each])
        listed = (
            np.logaddexp.reduce(weighed.log_evidence)
            + self._beam_log_factor(objects, problem.values(best))
            + self._glimpses_log_factor(objects)
        )
        return weighed, listed, self._unlisted_log_evidence(objects, fits, linear)

    def _received_hz(self, one: Catalog, values: dict) -> Floats:
        seen = self.comparison.problem(one, every_sample=True).model.predict(values)
        return self.setup.emitter_hz + seen.frequency_shift_hz()[0]

    def describe(self, one: Catalog, probability: float, weighed: Weighed, k: int) -> Match:
        setup, time_s, names = self.setup, self.pass_phase.time_s, self.problem.names
        weights = np.exp(weighed.log_evidence[:, k] - weighed.log_evidence[:, k].max())
        kept = np.flatnonzero((weighed.stray == weighed.strayed(k)) & (weights > 1e-4))
        best, covariance = mixture(
            weighed.parameters[kept, k], weighed.covariance[kept, k], weights[kept], weighed.tuned[kept]
        )
        alike = kept[weighed.tuned[kept] == weighed.tuned[kept[best]]]
        turn = self.problem.columns(*self.comparison.phase_names)
        alike = alike[
            np.abs(weighed.parameters[alike, k] - weighed.parameters[kept[best], k])[:, turn].max(1, initial=0) < 1
        ]
        values = dict(zip(names, np.average(weighed.parameters[alike, k], 0, weights[alike]), strict=True))
        sigmas = dict(zip(names, np.sqrt(np.diag(covariance)), strict=True))
        expected = dict(zip(CorrectedOrbit.names, self.orbit_sigmas(one)[0], strict=True))
        moving = (*CorrectedOrbit.names, "clock_s")
        seen, columns = self._seen(one, time_s, values, moving), self.problem.columns(*moving)
        speed_km_s = np.linalg.norm(one.states_teme(self.unix_s, np.zeros(1))[1]).item()
        departures = (abs(values[n]) / np.hypot(expected[n], sigmas[n] / 3) for n in ("along_km", "across_km"))
        lead = self.problem.row({"clock_s": 1.0, "along_km": 1 / speed_km_s}, 0 * self.problem.mean)[0]
        departs = weighed.strayed(k) and bool(max(departures) > DEPARTURE_SIGMA)
        # One pass cannot say whether the orbit or the clock is to blame for a departure.
        timing_sigma_s = np.hypot(setup.timing_sigma_s, departs * values["along_km"] / speed_km_s / 2)
        return Match(
            lead_s=values["clock_s"] + values["along_km"] / speed_km_s,
            lead_sigma_s=float(np.sqrt(lead @ covariance @ lead)),
            elements=one.entry(0),
            probability=probability,
            age_days=one.age_days(self.unix_s).item(),
            late_s=-values["along_km"] / speed_km_s,
            late_sigma_s=sigmas["along_km"] / speed_km_s,
            expected_late_s=expected["along_km"] / speed_km_s,
            across_km=values["across_km"],
            across_sigma_km=sigmas["across_km"],
            expected_across_km=expected["across_km"],
            departs=departs,
            turns=np.array([-round(values[name] / (2 * np.pi)) for name in self.comparison.phase_names]),
            shift=np.array([values[name] for name in (*CorrectedOrbit.names, *self.comparison.instrument_names)]),
            # Stamps that are wrong by the clock's error put the track at the wrong times by as much.
            tracks=tracks_with_errors(
                setup,
                time_s,
                seen.direction_enu,
                seen.direction_jacobian(moving),
                covariance[np.ix_(columns, columns)][None],
                timing_sigma_s,
            ),
            predicted_enu=self._seen(one, time_s, {"clock_s": 0.0}).direction_enu[0],
            carrier_hz=setup.emitter_hz * (1 + values["carrier"]) if self.pass_phase.spectrum else None,
            lags=np.array([values[f"lag_{b}"] for b in range(len(self.pass_phase.turns))])
            if self.comparison.lagging
            else None,
            received_hz=self._received_hz(one, values) if self.pass_phase.spectrum else None,
        )
