"""The fits of one pass without a catalogue: their priors, and how many starts are narrowed to a few minima."""

from dataclasses import replace
from itertools import product

import numpy as np

from fringetrack._model.fitting import Bound, Fits, Observed, Problem
from fringetrack._model.measurement import Model, Prior
from fringetrack._model.terms import HELD
from fringetrack._model.trajectories import TwoBody
from fringetrack.arrays import Floats, Ints
from fringetrack.numerics.series import running_median
from fringetrack.orbits._passes.model import carrier_choices, observations, satellite_terms, with_learnt_noise
from fringetrack.orbits._passes.series import Measurements, Series
from fringetrack.orbits.model import COLUMNS, OrbitModel
from fringetrack.reduction._scene.pass_phase import CORE_LEVEL
from fringetrack.reduction.phase import PassPhase
from fringetrack.settings import BeamTrust, Targets
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.setup import Setup

# Most orbits are far rounder than the limit allows. Each of these shares of the limit is a 1σ, equally likely.
# A crossing of a dish's beam is too short to tell the last from the one before.
ECCENTRICITY_SHARES = (0.5, 0.1, 0.02)
# The Earth's oblateness alone makes an osculating eccentricity this large.
LEAST_ECCENTRICITY_SIGMA = 0.001
# Likewise most beams are better than their stated errors, some worse, and a few are lit quite differently.
# Each kind has its chance, and its factors on the σ of the beam's PLACING and of its SHAPE.
BEAMS = ((0.1, 1.4, 3.0), (0.3, 1.4, 1.0), (0.6, 0.45, 0.4))
PLACING, SHAPE = ("log_width", "pointing_x_rad", "pointing_y_rad"), ("flare", "ellipticity_plus", "ellipticity_cross")
# A stated taper is taken to be good to about 1 dB at the rim.
STATED_TAPER_SIGMA = 0.05
# How far, as a fraction, a height may stray beyond `targets`.
HEIGHT_SOFTNESS = 0.03
# What noise and fades do to the logarithm of a pass's peak.
PEAK_SIGMA = 0.4
# Far wider than the sky and the compass: these priors only keep the evidence finite.
FLAT = Prior(0.0, 30.0)
# A parameter that may move this much is as good as free when the noise is estimated, and precision is kept.
AS_GOOD_AS_FREE = 0.3
# A fit need be no nearer its minimum, in χ², than this share of the margin within which it is kept.
SETTLED_SHARE = 0.01
# A linear step is not trusted for a fit whose log evidence is this near the best.
REFITTED = 2.0


def _as_loud(amplitude: Series) -> Observed:
    """It gave about the peak that was seen. Else a faint pass could be read as slow noise on no signal at all."""
    loudest = amplitude.index[[running_median(amplitude.values, 1).argmax()]]
    return Observed(lambda seen: np.log(seen.amplitude() + HELD), loudest, np.zeros(1), np.eye(1) / PEAK_SIGMA)


class OrbitFit:
    """One pass's problem. `measured` is replaced as more is learnt of its noise."""

    def __init__(
        self, setup: Setup, pass_phase: PassPhase, measured: Measurements, targets: Targets, trust: BeamTrust
    ) -> None:
        self.setup, self.pass_phase, self.measured, self.targets, self.trust = (
            setup,
            pass_phase,
            measured,
            targets,
            trust,
        )
        self.geometry = OrbitModel(setup, pass_phase.peak_s, measured.time_s)
        self.model = self.model_at(measured.time_s)
        self.turn_names = [f"phase_{b}_rad" for b in range(len(measured.phases))]
        low, high = np.log(targets.height_km)
        self.bounds = [Bound("log_height_km", low, high, HEIGHT_SOFTNESS)]
        self.free = dict.fromkeys(TwoBody.names, FLAT) | {"log_height_km": Prior((low + high) / 2, high - low + 0.1)}
        self.free |= {name: prior for name, prior in self.model.priors.items() if prior.sigma > HELD}
        self.heard: list[Observed] = []
        if measured.amplitude is not None:
            self.heard = [_as_loud(measured.amplitude)]
            if trust._taper is not None:
                self.free["taper"] = Prior(trust._taper, STATED_TAPER_SIGMA)
        elif setup.beam_fwhm_rad:
            self.heard = [self._within_the_beam()]
        self.prior_choices, self.log_shares = self._prior_choices()

    def model_at(self, time_s: Floats) -> Model:
        geometry, setup = OrbitModel(self.setup, self.pass_phase.peak_s, time_s), self.setup
        terms = satellite_terms(setup, self.pass_phase, time_s)
        if self.measured.amplitude is not None and setup.beam_fwhm_rad:
            terms += geometry._amplitude_terms(self.trust.width_sigma, self.trust.pointing_sigma * setup.beam_fwhm_rad)
        return Model(geometry.trajectory, terms)

    def _within_the_beam(self) -> Observed:
        """With no amplitude, all that is known is that the dishes heard it: on average, within their half power."""
        beam, count = self.geometry._amplitude_terms()[1], len(self.measured.time_s)
        index = np.linspace(0, count - 1, 5).astype(int)
        return Observed(lambda seen: beam.offset(seen.values, seen), index, np.zeros(5), np.eye(5) / np.sqrt(5))

    @property
    def problem(self) -> Problem:
        return Problem(self.model, observations(self.measured) + self.heard, self.free, self.turn_names, self.bounds)

    def _prior_choices(self) -> tuple[Floats, Floats]:
        """The prior is a mixture of these rows of σ, with these log shares. The first is the widest."""
        rows, shares, shaped = [], [], self.measured.amplitude is not None
        beams = BEAMS if shaped else BEAMS[:1]
        carriers = carrier_choices(self.setup, self.pass_phase)
        for eccentricity, (share, placing, shape), carrier in product(
            ECCENTRICITY_SHARES[: 3 - shaped], beams, carriers
        ):
            round_sigma = np.hypot(eccentricity * self.targets.max_eccentricity, LEAST_ECCENTRICITY_SIGMA)
            factors = dict.fromkeys(PLACING, placing) | dict.fromkeys(SHAPE, shape)
            factors["taper"] = max(shape / 1.4, 1) if self.trust._taper is None else 1
            given = {name: factor * self.free[name].sigma for name, factor in factors.items() if name in self.free}
            rows.append(self.problem.sigmas(given | {"radial": round_sigma, "excess": round_sigma, "carrier": carrier}))
            shares.append(share * carriers[carrier])
        return np.concatenate(rows), np.log(shares)

    def starts(self, parameters: Floats, turns: Ints) -> Fits:
        """From orbits in the stored columns, under the widest prior, with the beam as configured."""
        given = dict(zip(TwoBody.names, parameters.T, strict=False))
        if self.measured.amplitude is not None:
            peak = self.model.predict(given | {"log_strength": 0.0}).amplitude().max(1)
            given["log_strength"] = -np.log(peak + 1e-3)
        fits = self.problem.start(given, -2 * np.pi * turns)
        return replace(fits, sigma=self.prior_choices[0] + 0 * fits.sigma)

    def narrowed(self, fits: Fits, steps: int, margin: float) -> Fits:
        """Fit, then keep those whose log evidence is within `margin` of the best."""
        fits = self.problem.fit(fits, steps, give_up_above=2 * margin + 10, settled_chi2=SETTLED_SHARE * margin)
        return fits.within(margin)

    def within_main_lobe(self, fits: Fits) -> Fits:
        """Those that keep within the main lobe. With an amplitude, that has seen to it already."""
        if self.measured.amplitude is not None or not self.heard:
            return fits
        offsets = self.heard[0].quantity(self.model.predict(self.problem.values(fits)))
        return fits[np.flatnonzero(np.median(offsets, axis=1) < 2 * FIRST_NULL_PER_FWHM)]

    def learn_noise(self, best: Fits) -> None:
        freedom = np.where(np.isin(list(self.free), COLUMNS), best.sigma[0].clip(max=AS_GOOD_AS_FREE), best.sigma[0])
        self.measured = with_learnt_noise(self.measured, self.problem, best, freedom, self.setup)

    def under_every_prior(self, fits: Fits, margin: float) -> Fits:
        """Each fit under every prior, by a linear step. Its best choice, and the best of all, are refitted in full."""
        problem, choices = self.problem, self.prior_choices
        parameters, covariance, log_evidence = problem.linearised(fits).under(problem.mean, choices[:, None])
        log_weight = fits.log_weight + self.log_shares[:, None]
        log_evidence = log_evidence + log_weight
        stepped = replace(
            fits[np.tile(np.arange(len(fits)), len(choices))],
            parameters=np.concatenate(parameters),
            covariance=np.concatenate(covariance),
            sigma=np.repeat(choices, len(fits), axis=0),
            log_weight=log_weight.ravel(),
            log_evidence=log_evidence.ravel(),
        )
        kept = log_evidence > log_evidence.max() - margin
        leading = (log_evidence == log_evidence.max(0)) | (log_evidence > log_evidence.max() - REFITTED)
        refitted = self.narrowed(stepped[np.flatnonzero(kept & leading)], 20, margin)
        others = stepped[np.flatnonzero(kept & ~leading)]
        # A faint pass's step can be so long that it lands where the beam is nothing like its slope.
        if len(others) and self.measured.amplitude_floor > CORE_LEVEL:
            others = problem.fit(others, 1)
        return (refitted + others).within(margin)

    @property
    def log_noise_density(self) -> float:
        """What makes the evidence comparable with that under another estimate of the noise: ln det W."""
        return float(sum(np.log(np.diag(one.white)).sum() for one in self.measured.every_series))
