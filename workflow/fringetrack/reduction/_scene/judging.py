"""Which reading of a stretch is believed.

An emitter's strength can do anything: it fades, tumbles and is keyed, and no beam is quite its model. So the count of
emitters needs two witnesses, the evidence of the whole signal and that of its phase alone.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import softmax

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
from fringetrack.reduction._scene.moves import (
    MOST_EMITTERS,
    Move,
    accompany,
    add,
    drop,
    extend,
    multiply,
    relabel,
    reshape,
    restart,
    split,
    unite,
)
from fringetrack.reduction._scene.stretch import SETTLED, Reading, Start, Stretch, grouped

# After so many readings, emitters are only dropped.
MOST_READINGS = 16
# A further emitter must have these odds, since a false pass costs more than a doubtful one.
LOG_FAIR_ODDS = np.log(20)
# An emitter is rough where some roughness is this many times its typical σ. Only then is it worth improving.
ROUGH = 1.8
# Dishes that are out of focus err by this share of their voltage, and turn the phase by a radian in their skirts.
POOR_PATTERN = 0.2
# Beyond this many beam widths, no dish's error keeps its strength.
SKIRTS = 2.0
# At this many times the noise, its side lobes begin to show.
STRONG = 30.0
PHASE_STEPS, PHASE_ROLES = 3, {f"c{n}" for n in range(Crosser.DEGREE + 1)}


def _is_rough(variances: dict[str, float], parts: list[Roughness]) -> bool:
    return variances["white"] > ROUGH**2 or any(variances[part.name] > (ROUGH * part.typical) ** 2 for part in parts)


def _step_by_phase(stretch: Stretch, reading: Reading, poor_beam: bool) -> tuple[Reading, bool]:
    """One Gauss-Newton step on what lies across the model's phasor, and whether that is rough."""
    both = stretch.rows
    model = sum(stretch.share(one, reading.values) for one in reading.emitters) + 0 * stretch.signal
    across, first = 1j * np.exp(1j * np.angle(model)), both.output == 0
    rows = both.along(across)
    table = np.column_stack(stretch.misfit(reading.emitters, reading.values)) * both.read(across)[:, None]
    table = table[first] + table[~first]
    # Turning the model moves this residual by the signal's own size, whatever the model's.
    level = uniform_filter1d(np.abs(stretch.signal), 3)
    table[:, 1:] *= (level / np.hypot(np.abs(model), ROUGH_FLOOR**2 * level.max()))[rows.baseline, rows.point, None]
    peaks = np.max(
        [
            one.peak / np.maximum(np.abs(stretch.slots - one.at) / one.width / SKIRTS, 1) ** 4
            for one in reading.emitters
        ],
        0,
    )
    slots, least = PATTERN_WIDTHS * min(one.width for one in reading.emitters), POOR_PATTERN * poor_beam
    own = [
        Roughness("scintillation", SCINTILLATION, WORST, 0, True, np.abs(stretch.signal)),
        Roughness(
            "pattern",
            least or PATTERN,
            3 * POOR_PATTERN,
            slots,
            True,
            np.sqrt(level * peaks) * (1.2 - level / level.max()),
            least,
        ),
    ]
    # Where emitters overlap, one's fading turns the phase of their sum.
    each = (stretch.roughness(one, reading.values, stretch.slots) for one in reading.emitters)
    parts = [(part, across * part.profile) for part in own] + [pair for one in each for pair in one if pair[0].in_phase]
    mean, sigma = stretch.flat_priors(reading)
    likelihood = Likelihood.learnt(rows, parts, reading.variances, table[:, 0], table[:, 1:], sigma)
    table, at = likelihood.whitened(table), np.concatenate(list(reading.values.values())).T
    moved, _, log_evidence = Linearised(at, table[None, :, 0], table[None, :, 1:]).under(mean, sigma)
    log_evidence += likelihood.log_density + sum(one.log_odds() for one in reading.emitters)
    # The phase says too little of the beam for a linear step.
    values = {
        name: new if name.split()[-1] in PHASE_ROLES else reading.values[name]
        for name, new in grouped(moved[0], reading.values).items()
    }
    return Reading(reading.emitters, values, likelihood.variances, log_evidence[0]), _is_rough(
        likelihood.variances, own
    )


@dataclass
class Trial:
    stretch: Stretch
    reading: Reading
    _by_phase: dict[bool, tuple[float, bool]] = field(default_factory=dict)

    def rough(self, *emitters: Emitter) -> bool:
        each = (self.stretch.roughness(one, self.reading.values, self.stretch.slots) for one in emitters)
        return _is_rough(self.reading.variances, [part for own in each for part, _ in own])

    def by_phase(self, poor_beam: bool) -> tuple[float, bool]:
        """The log evidence of the phase alone, and whether that is rough."""
        if poor_beam not in self._by_phase:
            reading, each = replace(self.reading, variances={}), []
            for _ in range(PHASE_STEPS):
                reading, rough = _step_by_phase(self.stretch, reading, poor_beam)
                each.append((reading.log_evidence, rough))
            self._by_phase[poor_beam] = max(each)
        return self._by_phase[poor_beam]

    def log_odds(self, other: "Trial", poor_beam: bool) -> float:
        """Against another. The one with more emitters has the lesser of what the two witnesses say for it.

        Fringes of nearly one rate are just what a poor beam makes of one, so they must explain all with a good beam.
        """
        log_odds, counts = (
            self.reading.log_evidence - other.reading.log_evidence,
            [len(one.reading.emitters) for one in (self, other)],
        )
        if counts[0] < counts[1]:
            return -other.log_odds(self, poor_beam)
        if self.stretch.single_output or counts[1] in (0, counts[0]) or log_odds < -2 * LOG_FAIR_ODDS:
            return log_odds
        poor_beam = bool(self.stretch.setup.beam_fwhm_rad) and (poor_beam or self.rough(*self.reading.emitters))
        return min(log_odds, self.by_phase(poor_beam)[0] - other.by_phase(poor_beam)[0])


class Judge:
    """The readings that have been tried, and the `champions`: the best for each count of emitters."""

    def __init__(self, stretch: Stretch, proposed: list[Start]) -> None:
        """`proposed` are in order of strength, and the first is read alone."""
        self.stretch, self.proposed, self.poor_beam = stretch, proposed, False
        self.tried, self.champions = list[Reading](), dict[int, Trial]()
        self._weigh(extend(stretch, Reading(), proposed[0]) if proposed else [Reading()])

    @property
    def chosen(self) -> Trial:
        """The simplest that has fair odds."""
        best = self.champions[min(self.champions)]
        for count, trial in sorted(self.champions.items())[1:]:
            if trial.log_odds(best, self.poor_beam) > (count - len(best.reading.emitters)) * LOG_FAIR_ODDS:
                best = trial
        return best

    @property
    def phase_is_rough(self) -> bool:
        best = self.chosen
        return not self.stretch.single_output and best.rough(*best.reading.emitters) and best.by_phase(False)[1]

    def _weigh(self, starts: Iterable[Reading]) -> None:
        for start in starts:
            count = len(start.emitters)
            rivals = [one.reading.log_evidence for own, one in self.champions.items() if own <= count or not count]
            self.tried.append(new := self.stretch.settled(start, max(rivals, default=-np.inf)))
            if count not in self.champions or new.log_evidence > self.champions[count].reading.log_evidence + SETTLED:
                self.champions[count] = Trial(self.stretch, new)

    def _moves(self, one: Emitter | None) -> list[Move]:
        """Only what could explain more is tried."""
        best, stretch = self.chosen, self.stretch
        rough = best.rough(*([one] if one else best.reading.emitters)) or not best.reading.emitters
        if not isinstance(one, Crosser):
            return [drop, *[add] * rough]
        # A strong, smooth crossing whose fringe turns is nothing else.
        turns = np.abs(stretch.own(one, best.reading.values)["c1"]).max() > np.pi
        if turns and not rough and len(best.reading.emitters) == 1 and one.peak > STRONG * stretch.noise:
            return []
        if stretch.single_output:
            return [drop, relabel, *[restart] * rough]
        return [
            drop,
            relabel,
            unite,
            *[reshape] * rough,
            *[split, multiply, accompany] * (rough and not self.poor_beam and self.phase_is_rough),
        ]

    def decide(self, poor_beam: bool) -> tuple[Reading, Floats]:
        """The reading that is chosen, and the chance of each that was tried.

        Each emitter, the faintest first, is put to every move, and is dropped again whenever the others have changed.
        """
        self.poor_beam, seen = poor_beam, dict[Emitter | None, Reading]()
        for first in self.chosen.reading.emitters * self.stretch.single_output:
            self._weigh(restart(self.stretch, self.chosen.reading, first))
        for start in self.proposed[1:]:
            if len(self.chosen.reading.emitters) < MOST_EMITTERS:
                self._weigh(extend(self.stretch, self.chosen.reading, start))
        while len(self.tried) < 2 * MOST_READINGS:
            best = self.chosen.reading
            waiting = [
                one for one in (None, *sorted(best.emitters, key=lambda one: one.peak)) if seen.get(one) is not best
            ]
            if not waiting:
                break
            one = min(waiting, key=lambda one: one in seen)
            moves = [drop] if len(self.tried) > MOST_READINGS or (one and one in seen) else self._moves(one)
            seen[one] = best
            for move in moves:
                self._weigh(move(self.stretch, best, one))
        chosen = self.chosen
        shifts = {
            count: own.log_odds(chosen, poor_beam) - own.reading.log_evidence for count, own in self.champions.items()
        }
        return chosen.reading, softmax([one.log_evidence + shifts[len(one.emitters)] for one in self.tried])
