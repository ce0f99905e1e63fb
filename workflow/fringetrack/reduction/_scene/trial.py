"""The odds of one reading of a stretch against another.

An emitter's strength can do anything: it fades, tumbles and is keyed, and no beam is quite its model. So the count of
emitters needs two witnesses, the evidence of the whole signal and that of its phase alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from fringetrack._model.fitting import Linearised
from fringetrack.arrays import Floats
from fringetrack.reduction._scene.emitters import (
    PATTERN,
    PATTERN_WIDTHS,
    SCINTILLATION,
    WORST,
    Crosser,
    Emitter,
    Roughness,
)
from fringetrack.reduction._scene.likelihood import ROUGH_FLOOR, Likelihood
from fringetrack.reduction._scene.stretch import Reading, Stretch, grouped
from fringetrack.sky.beam import FWHM_PER_WAVELENGTH_OVER_DIAMETER

# A further emitter must have these odds, since a false pass costs more than a doubtful one.
LOG_FAIR_ODDS = np.log(20)
# An emitter is rough where some roughness is this many times its typical σ. Only then is it worth improving.
ROUGH = 1.8
# A beam is band-limited, so its errors turn a fringe by at most this in a beam width.
BEAM_BAND_RAD = 2 * np.pi * FWHM_PER_WAVELENGTH_OVER_DIAMETER
# Beyond this many beam widths, no dish's error keeps its strength.
SKIRTS = 2.0
# A good dish is as its model out to this many beam widths, where it has a tenth of its gain.
WELL_KNOWN = 0.85
# What the beam's formula lacks is alike over its lobes, and a second satellite can mend that this many times over.
TEMPERED = 3.0
# Two that are less far apart than this, a seventh of a beam width, add up to one in a beam that is 3% wider.
RESOLVED = 0.05
# Two satellites' phases agree this well by chance one time in six.
IN_STEP_RAD = 0.5
PHASE_STEPS, PHASE_ROLES = 3, {f"c{n}" for n in range(Crosser.DEGREE + 1)}


class Crossed(NamedTuple):
    """A satellite as it was fitted, in slots and beam widths."""

    rates_rad: Floats
    at: float
    width: float
    miss: float
    keyed: bool
    key_rate_rad: float


def _apart(a: Crossed, b: Crossed) -> float:
    """In time or in fringe rate. Below 1, one could be the other's side lobe, skirt or burst."""
    in_time = abs(a.at - b.at) / (Crosser.FITTED * max(a.width, b.width))
    in_rate = np.abs(a.rates_rad - b.rates_rad).max() * min(a.width, b.width) / BEAM_BAND_RAD
    # A burst says nothing of its beam's width.
    return float(max(in_time * (not (a.keyed and b.keyed)), in_rate))


def _is_rough(variances: dict[str, float], parts: list[Roughness]) -> bool:
    return variances["white"] > ROUGH**2 or any(variances[part.name] > (ROUGH * part.typical) ** 2 for part in parts)


def _step_by_phase(stretch: Stretch, reading: Reading) -> tuple[Reading, bool]:
    """One Gauss-Newton step on what lies across the model's phasor, and whether that is rough."""
    emitters, values, slots, is_cos = reading.emitters, reading.values, stretch.slots, stretch.rows.output == 0
    model, level = (
        sum(stretch.share(one, values) for one in emitters),
        uniform_filter1d(np.abs(stretch.signal), 3).clip(0),
    )
    rows = stretch.rows.along(across := 1j * np.exp(1j * np.angle(model)))
    table = stretch.misfit(emitters, values) * stretch.rows.read(across)[:, None]
    table = table[is_cos] + table[~is_cos]
    # Turning the model moves this residual by the signal's own size, whatever the model's.
    table[:, 1:] *= (level / np.hypot(np.abs(model), ROUGH_FLOOR**2 * level.max()))[rows.baseline, rows.point, None]
    peaks = np.max([one.peak / np.maximum(np.abs(slots - one.at) / one.width / SKIRTS, 1) ** 4 for one in emitters], 0)
    # Two dishes' errors in the voltage, which near the axis turn the phase a fifth as much.
    profile = np.sqrt(level * peaks) * (1.2 - level / level.max())
    lasts = PATTERN_WIDTHS * min(one.width for one in emitters)
    own = [
        Roughness("scintillation", SCINTILLATION, WORST, 0, True, np.abs(stretch.signal)),
        Roughness("pattern", np.sqrt(2) * PATTERN, 2 * WORST, lasts, True, profile),
    ]
    # Where emitters overlap, one's fading turns the phase of their sum.
    parts = [pair for one in emitters for pair in stretch.roughness(one, values, slots) if pair[0].in_phase]
    (mean, sigma), at = stretch.flat_priors(reading), np.concatenate(list(values.values())).T
    noise = Likelihood.learnt(
        rows, [(part, across * part.profile) for part in own] + parts, reading.variances, table, sigma
    )
    table = noise.whitened(table)
    moved, _, log_evidence = Linearised(at, table[None, :, 0], table[None, :, 1:]).under(mean, sigma)
    log_evidence += noise.log_density + sum(one.log_odds for one in emitters)
    # The phase says too little of the beam for a linear step.
    moved_values = {name: new for name, new in grouped(moved[0], values).items() if name.split()[-1] in PHASE_ROLES}
    return Reading(emitters, values | moved_values, noise.variances, log_evidence[0]), _is_rough(noise.variances, own)


@dataclass
class Trial:
    stretch: Stretch
    reading: Reading

    def _parts(self, one: Emitter | None) -> list[Roughness]:
        emitters = [one] if one else self.reading.emitters
        each = (self.stretch.roughness(own, self.reading.values, self.stretch.slots) for own in emitters)
        return [part for own in each for part, _ in own]

    def rough(self, one: Emitter | None = None) -> bool:
        """This emitter, or any."""
        return _is_rough(self.reading.variances, self._parts(one))

    @property
    def _needs_a_poor_beam(self) -> bool:
        """Or a deep fade. A mild one is common, and does not turn the phase."""
        parts = [part._replace(typical=WORST / ROUGH) if part.in_phase else part for part in self._parts(None)]
        return _is_rough(self.reading.variances, parts)

    @cached_property
    def by_phase(self) -> tuple[float, bool]:
        """The log evidence of the phase alone, and whether that is rough."""
        steps = [(replace(self.reading, variances={}), False)]
        steps += (_step_by_phase(self.stretch, steps[-1][0]) for _ in range(PHASE_STEPS))
        return max((reading.log_evidence, rough) for reading, rough in steps[1:])

    @cached_property
    def _crossings(self) -> list[Crossed]:
        """The strongest last."""
        each = ((one, one.own(self.reading.values)) for one in self.reading.emitters if isinstance(one, Crosser))
        keyed = self.reading.keyed
        in_order = sorted(each, key=lambda pair: pair[0].peak * np.exp(pair[1]["log_peak"].item()))
        return [
            Crossed(own["c1"] / one.width, *one.fitted(own), abs(own["miss"].item()), keyed(one), one.key_rate_rad(own))
            for one, own in in_order
        ]

    @cached_property
    def _in_step(self) -> bool:
        """Whether its emitters have one phase where they meet, as the humps of a single one that fades do."""
        shares = np.array([self.stretch.share(one, self.reading.values) for one in self.reading.emitters])
        apart = (np.abs(shares) ** 2).sum()
        together, at_most = (np.abs(shares.sum(0)) ** 2).sum(), (np.abs(shares).sum(0) ** 2).sum()
        return bool(together - apart > np.cos(IN_STEP_RAD) * (at_most - apart))

    def log_odds(self, other: "Trial", poor_beam: bool) -> float:
        """Against another. One with a further satellite in a beam has the lesser of what the two witnesses say for it.

        Fringes of nearly one rate are just what a fade or a poor beam makes of one satellite. So they count only if
        they are all that a good beam needs to explain a phase that was rough, and otherwise leave a doubt.
        """
        own, theirs = len(self.reading.emitters), len(other.reading.emitters)
        if own < theirs:
            return -other.log_odds(self, poor_beam)
        log_odds = self.reading.log_evidence - other.reading.log_evidence
        further = len(self._crossings) > max(len(other._crossings), 1) and 0 < theirs < own
        if self.stretch.single_output or not further or log_odds < -2 * LOG_FAIR_ODDS:
            return log_odds
        pairs = list(combinations(self._crossings, 2))
        # Keys of different periods are witness enough.
        keys_apart_rad = (abs(a.key_rate_rad - b.key_rate_rad) * min(a.width, b.width) for a, b in pairs)
        if not poor_beam and all(own > np.pi / 2 for own in keys_apart_rad):
            return log_odds / TEMPERED
        beyond = [one.miss > WELL_KNOWN for one in self._crossings]
        apart = min(_apart(a, b) for a, b in pairs)
        if apart < RESOLVED:
            return min(log_odds, -2 * LOG_FAIR_ODDS)
        clean = not (poor_beam or any(beyond) or self._needs_a_poor_beam or self._in_step)
        # An interferer's phase may do anything, and so is no witness.
        by_phase = self.by_phase[0] - other.by_phase[0] if other._crossings else np.inf
        if clean and (other.by_phase[1] or len(other._crossings) != 1):
            return min(log_odds, by_phase + log_odds / TEMPERED)
        most = -LOG_FAIR_ODDS if apart < 1 or beyond[-1] else np.inf
        return min(log_odds, by_phase, most)
