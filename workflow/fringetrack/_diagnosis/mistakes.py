"""Each usual mistake as the correction that undoes it, with how likely it is beforehand."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._radio.spectrum import with_iq_swapped
from fringetrack.arrays import Floats, Vectors
from fringetrack.recording import Recording
from fringetrack.settings import Instrument
from fringetrack.sky.calibrators import _known_sources
from fringetrack.sky.frames import Site
from fringetrack.sky.setup import Setup

# The chance of each kind of mistake in a configuration that nobody has checked.
CHANCE = 0.05
# A clock that is left to run drifts by seconds to minutes. These errors are commoner than their neighbours:
# GPS time, TAI, and a slip of one minute.
CLOCK_SCALE_S, ROUND_CLOCK_ERRORS_S, ROUND_SHARE = 20.0, {-18.0: 0.5, -37.0: 0.2, -60.0: 0.15, 60.0: 0.15}, 0.3
CLOCK_RESOLUTION_S = 1.5
# Counting 1024 for 1000, or two samples for one.
ROUND_STEP_FACTORS = (0.5, 2.0, 1000 / 1024, 1.024)
# Below these, `calibrate` is the remedy, and nothing is called a mistake.
LEAST_SCALE, LEAST_TURN_DEG, LEAST_CLOCK_S = 0.015, 1.0, 0.5


@dataclass(frozen=True)
class Mistake:
    """`scale` multiplies the baselines in wavelengths, and `turn_deg` adds to their azimuths.

    `order` gives, for each channel, the configured antenna that it really is.
    """

    cause: str = "none"
    log_prior: float = 0.0
    conjugate: bool = False
    clock_s: float = 0.0
    step_factor: float = 1.0
    scale: float = 1.0
    turn_deg: float = 0.0
    source: str | None = None
    site: Site | None = None
    exchanged_with: str | None = None
    iq_swapped: bool = False
    order: tuple[int, ...] | None = None

    def source_for(self, stated: object) -> str | None:
        return self.exchanged_with if self.exchanged_with and stated == self.source else self.source

    def turned_enu_m(self, baselines_enu_m: Vectors) -> Vectors:
        sin, cos = np.sin(np.radians(self.turn_deg)), np.cos(np.radians(self.turn_deg))
        if self.order:
            places_m = np.vstack([np.zeros(3), baselines_enu_m])[list(self.order)]
            baselines_enu_m = places_m[1:] - places_m[0]
        return baselines_enu_m @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    def _mended_instrument(self, instrument: Instrument) -> Instrument:
        site = instrument.site.to_site()
        vectors_m = self.turned_enu_m(
            np.reshape([one.to_enu_m(site) for one in instrument.baselines.values()], (-1, 3))
        )
        baselines = {
            name: one.model_copy(update={"enu_m": tuple(vector_m.tolist()), "xyz_m": None, "lmn_m": None})
            for (name, one), vector_m in zip(instrument.baselines.items(), vectors_m, strict=True)
        }
        changes = {
            "baselines": baselines,
            "site": instrument.site.model_copy(update=vars(self.site or site)),
            "clock_offset_s": instrument.clock_offset_s + self.clock_s,
            "frequency_mhz": instrument.frequency_mhz and instrument.frequency_mhz * self.scale,
        }
        return instrument.model_copy(update=changes)

    def mended(self, recording: Recording, instrument: Instrument) -> tuple[Recording, Instrument]:
        facts, own = recording.facts, recording.file_instrument
        changes = {
            name: value * self.scale
            for name in ("frequency_mhz", "emitter_frequency_mhz")
            if (value := getattr(facts, name))
        }
        tuned_hz = 1e6 * (own.frequency_mhz or 0) if own else 0.0
        emissions = (
            replace(
                one,
                time_s=one.time_s * self.step_factor,
                visibility=one.visibility.conj() if self.conjugate else one.visibility,
            )
            for one in (
                with_iq_swapped(each, tuned_hz) if self.iq_swapped else each for each in recording.emissions or ()
            )
        )
        recording = replace(
            recording,
            time_s=recording.time_s * self.step_factor,
            visibility=recording.visibility.conj() if self.conjugate != self.iq_swapped else recording.visibility,
            facts=facts.model_copy(update=changes | ({"source": self.source_for(facts.source)} if self.source else {})),
            site=None if self.site else recording.site,
            file_instrument=own and self._mended_instrument(own),
            emissions=recording.emissions and tuple(emissions),
        )
        return recording, self._mended_instrument(instrument)


SIGN = Mistake("sign", float(np.log(2 * CHANCE)), conjugate=True)


def clock_mistake(correction_s: float, resolution_s: float = CLOCK_RESOLUTION_S) -> Mistake:
    """The prior is a Cauchy distribution, with spikes at the round errors."""
    spread = resolution_s / (np.pi * CLOCK_SCALE_S * (1 + (correction_s / CLOCK_SCALE_S) ** 2))
    spike = sum(share for error_s, share in ROUND_CLOCK_ERRORS_S.items() if abs(correction_s - error_s) < resolution_s)
    chance = 2 * CHANCE * ((1 - ROUND_SHARE) * spread + ROUND_SHARE * spike)
    return Mistake("clock", float(np.log(chance)), clock_s=float(correction_s))


def _spread_log_priors(errors: Floats, usual: float) -> Floats:
    """Small errors are commoner than large ones."""
    weights = 1 / (1 + (errors / usual) ** 2)
    return np.log(CHANCE * weights / weights.sum())


def step_mistake(factor: float) -> Mistake:
    if (rounded := min(ROUND_STEP_FACTORS, key=lambda one: abs(one - factor))) and abs(rounded / factor - 1) < 0.003:
        return Mistake("step", float(np.log(CHANCE / 2 / len(ROUND_STEP_FACTORS))), step_factor=rounded)
    return Mistake("step", float(np.log(CHANCE / 100 / (1 + (np.log(factor) / 0.05) ** 2))), step_factor=float(factor))


def usual_mistakes(setup: Setup) -> list[Mistake]:
    """Those that change a calibrator's fringe."""
    site, factors = setup.site, np.exp(np.arange(-175, 176) * 0.004)
    factors, turns_deg = factors[np.abs(np.log(factors)) > LEAST_SCALE], np.r_[np.arange(-20, 20.1, 0.25), 90, -90]
    turns_deg = turns_deg[np.abs(turns_deg) >= LEAST_TURN_DEG]
    places = [(site.latitude_deg, -site.longitude_deg), (-site.latitude_deg, site.longitude_deg)]
    places += [(site.longitude_deg, site.latitude_deg)] * (abs(site.longitude_deg) <= 90)
    sources = sorted({source.name for source in _known_sources().values()})
    hours = np.r_[np.arange(-14, 0, 0.5), np.arange(0.5, 14.1, 0.5)]
    minutes = np.outer([-1, 1], np.geomspace(150, 1500, 20)).ravel()
    return [
        SIGN,
        *(
            Mistake("clock", float(np.log(CHANCE / (28 if one % 1 == 0 else 280))), clock_s=3600 * float(one))
            for one in hours
        ),
        *(clock_mistake(one, 0.12 * abs(one)) for one in minutes),
        *(Mistake("source", float(np.log(CHANCE / len(sources))), source=name) for name in sources),
        *(Mistake("site", float(np.log(CHANCE / 2)), site=Site(*place, site.height_m)) for place in places),
        *(
            Mistake("frequency", p + np.log(2), scale=float(f))
            for f, p in zip(factors, _spread_log_priors(np.log(factors), 0.1), strict=True)
        ),
        *(
            Mistake("baseline", p, turn_deg=float(t))
            for t, p in zip(turns_deg, _spread_log_priors(turns_deg, 5), strict=True)
        ),
        *map(step_mistake, [*ROUND_STEP_FACTORS, *factors]),
    ]
