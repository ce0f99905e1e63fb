"""The one model of a stretch of a recording, once the background has been subtracted:

    recorded = clip(R·g(t)·Σ_k a_k(t)·exp(iφ_k(t)) + zero levels + noise)

R holds the channels' errors and g the attenuator's. Each output reads one projection of the sum, so a single output is
fewer rows and no other model. What the emitters' formulas leave out is a Gaussian process, whose sizes are learnt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import TypeVar

import numpy as np
from scipy.ndimage import grey_closing, maximum_filter1d

from fringetrack._model.dual import Dual, Quantity, chain, value_of, with_jacobian
from fringetrack._model.fitting import Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import _top
from fringetrack.reduction._receiver.outputs import CHANNEL_SIGMAS, correct_channels
from fringetrack.reduction._scene.emitters import WORST, Beacon, Crosser, Emitter, Roughness, Watch
from fringetrack.reduction._scene.likelihood import ROUGH_FLOOR, ROUGH_SHARE, Likelihood, Rows
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES

Kind = TypeVar("Kind", bound=Emitter)

MOST_POINTS = 900
# The baselines' gains, once each is scaled to its own RMS, and a measured attenuation, which may be decibels out.
GAIN_SIGMA, ATTENUATION_SIGMA = 0.3, 1.0
RECEIVER = ("log_gain_ratio", "quadrature_rad", "zero_cos", "zero_sin")
# The noise and the parameters are fitted in turns of so many steps, until the log evidence moves by less than this.
MOST_TURNS, STEPS, SETTLED = 5, 5, 1.0
# A reading is given up when it trails by this many times what its last turn gained, and by this much more.
HOPE, HOPELESS = 4.0, 20.0
# Emitters whose smooth parts leave more than this share of the power are not all that was heard.
UNEXPLAINED = 0.05


@dataclass(frozen=True)
class Residue:
    """What the background leaves, with attenuation undone. The first seven arrays start with (slots,).

    `foreign` is what has been subtracted besides, of emitters elsewhere. `axes` (slots, baselines, outputs) are the
    phasors that the outputs read. `clipped`, of that shape, is the sign in which a value is only a bound. `noise`
    (baselines, rates) is the background's spectrum, and `zero_sigma` each baseline's error in the zero levels.
    """

    signal: Complexes
    foreign: Complexes
    good: Bools
    axes: Complexes
    clipped: Floats
    gain: Floats
    unlogged: Floats
    noise: Floats
    zero_sigma: Floats

    @classmethod
    def of(
        cls,
        slots: Ints,
        signal: Complexes,
        good: Bools,
        sigma: Floats,
        zero_sigma: Floats,
        outputs: int = 2,
        gain: Floats | float = 1.0,
        clipped: Floats | float = 0.0,
    ) -> "Residue":
        """Samples at these slots, under white noise of `sigma` in each output. Their `gain` is to be measured."""
        axes = np.tile([1, 1j][:outputs], (*signal.shape, 1))
        gain, clipped = gain + np.zeros(len(slots)), clipped + 0 * axes.real
        held = np.searchsorted(slots, np.arange(slots[-1] + 1))
        good = good[held] & (slots[held] == np.arange(len(held)))[:, None]
        timed = signal[held], 0 * signal[held], good, axes[held], clipped[held], gain[held], 1.0 * (gain[held] < 1)
        return cls(*timed, outputs * sigma[:, None] ** 2 * np.ones(2), zero_sigma)

    def __getitem__(self, span: slice) -> "Residue":
        *timed, noise, zero_sigma = vars(self).values()
        return Residue(*[*(one[span] for one in timed), noise, zero_sigma])


@dataclass(frozen=True)
class Reading:
    """One way to explain a stretch. Its `values` have shape (1 or baselines, 1), and `variances` are its roughness."""

    emitters: tuple[Emitter, ...] = ()
    values: dict[str, Floats] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    log_evidence: float = -np.inf
    covariance: Floats | None = None
    likelihood: Likelihood | None = None

    @property
    def sigmas(self) -> dict[str, Floats]:
        assert self.covariance is not None
        return grouped(np.sqrt(np.diag(self.covariance)), self.values)

    def keyed(self, one: Emitter) -> bool:
        """Whether its strength jumps by more than scintillation can."""
        return isinstance(one, Beacon) or self.variances.get(one.key("keying"), 0) > WORST**2


def freed(values: dict[str, Floats]) -> dict[str, Dual]:
    return {name: Dual(value, {name: 1.0}) for name, value in values.items()}


def grouped(flat: Floats, like: dict[str, Floats]) -> dict[str, Floats]:
    """Parameters in a row, by name."""
    return dict(zip(like, np.split(flat[:, None], np.cumsum(list(map(len, like.values())))[:-1]), strict=True))


class Stretch:
    """A `residue` from the slot `first`, in blocks of `size`, as arrays (baselines, points) with an RMS of 1."""

    def __init__(self, residue: Residue, first: int, size: int, watch: Watch) -> None:
        self.watch, self.size, self._numbers, blocks = watch, size, count(), len(residue.signal) // size

        def mean(values: Floats) -> Floats:
            return (
                values[: blocks * size].reshape(blocks, size, *values.shape[1:]).mean(1)[:: blocks // MOST_POINTS + 1].T
            )

        self.slots, self.good = first + mean(np.arange(len(residue.signal))), mean(residue.good) == 1
        signal, self.axes, outputs = mean(residue.signal) * self.good, mean(residue.axes), residue.axes.shape[-1]
        self.unit = np.sqrt((np.abs(signal) ** 2).sum(1) / self.good.sum(1).clip(1))[:, None] + 1e-300
        self.signal, self.unlogged, self.magnified = signal / self.unit, mean(residue.unlogged), mean(1 / residue.gain)
        self.single_output, spectrum = outputs == 1, residue.noise / self.unit**2 / outputs
        self.noise = float(np.sqrt(spectrum.mean()))
        white = np.median(spectrum, 1)[:, None] * self.magnified**2 / size
        white = white + (ROUGH_SHARE * mean(np.abs(residue.foreign)) / self.unit) ** 2
        b, point, output = np.nonzero(np.repeat(self.good[..., None], outputs, -1))
        axis, clipped = self.axes[output, b, point], mean(residue.clipped)[output, b, point]
        each = self.slots[point], white[b, point], self.magnified[point]
        self.rows = Rows(b, point, output, axis, clipped, *each, spectrum, size)
        self.data = self.rows.read(self.signal)
        self.receiver_unit = np.vstack([np.ones((2, len(signal))), self.unit.T, self.unit.T])
        sigmas = np.broadcast_arrays(*CHANNEL_SIGMAS, residue.zero_sigma, residue.zero_sigma) / self.receiver_unit
        self._priors = {name: Prior(0.0, own) for name, own in zip(RECEIVER, sigmas, strict=True)}
        self._priors |= {
            "log_gain": Prior(0.0, GAIN_SIGMA + 0 * sigmas[0]),
            "log_attenuation": Prior(0.0, ATTENUATION_SIGMA),
        }

    @cached_property
    def weights(self) -> Floats:
        """1/σ under a guess at the noise, to sort starts by."""
        # It bridges the beats of a blend: a few blocks in a beam, and a twentieth of a pass over the whole sky.
        blocks = 5 if self.watch.setup.beam_fwhm_rad else len(self.slots) // 20 + 1
        # And a key's silences, which may last a beam width: a sixth of the stretch.
        level = grey_closing(maximum_filter1d(np.abs(self.signal), blocks), (1, len(self.slots) // 6 + 1))
        return self.good / np.hypot(ROUGH_SHARE * level, np.hypot(ROUGH_FLOOR * level.max(), self.noise))

    def phase_weights(self, level: Floats) -> Floats:
        """Likewise for the phase of a signal of this size."""
        return level / np.hypot(ROUGH_SHARE * level, np.hypot(ROUGH_FLOOR * level.max(), self.noise))

    def new(self, kind: type[Kind], at: float, width: float) -> Kind:
        near = np.abs(self.slots - at) <= max(width / 2, np.abs(self.slots - at).min())
        name, peak = str(next(self._numbers)), float(np.abs(self.signal[:, near]).mean(0).max())
        return kind(self.watch, name, name, at, width, peak or 1.0)

    def companion(self, of: Emitter, at: float) -> Crosser:
        return replace(self.new(Crosser, at, of.width), family=of.family)

    def hump(self, slots: Floats, level: Floats, phase_rad: Floats, reach: float = np.inf) -> Crosser:
        """A crossing as wide as the top of `level` at half power, on the phase (slots, baselines) within `reach`."""
        new = self.new(Crosser, slots[level.argmax()], max(np.ptp(slots[_top(level, 0.5)]) + 1, FEWEST_LOBE_SAMPLES))
        near = np.abs(slots - new.at) < min(reach, new.FITTED * new.width)
        return new.following(slots, phase_rad, self.phase_weights(level) * near)

    def priors(self, reading: Reading) -> dict[str, Prior]:
        return self._priors | {one.key(role): prior for one in reading.emitters for role, prior in one.priors.items()}

    def flat_priors(self, reading: Reading) -> Floats:
        """The parameters' means and σ, shape (2, parameters)."""
        return np.hstack([np.broadcast_arrays([mean], sigma) for mean, sigma in self.priors(reading).values()])

    def values(self, reading: Reading) -> dict[str, Floats]:
        """As they were fitted, or else as their emitter starts them, or else at their priors' means."""
        given = {one.key(role): own for one in reading.emitters for role, own in one.start.items()} | reading.values
        each = self.priors(reading).items()
        return {
            name: np.reshape(given.get(name, mean), (-1, 1)) + np.zeros((np.size(sigma), 1))
            for name, (mean, sigma) in each
        }

    def share(self, one: Emitter, values: Values, slots: Floats | None = None) -> Quantity:
        """Its smooth part: at these slots, or else as the blocks average it."""
        own, (slots, size) = one.own(values), (self.slots, self.size) if slots is None else (slots, 1)
        amplitude, phase_rad = one.history(own, slots)
        phasor = np.exp(value_of(values["log_gain"]) + 1j * value_of(phase_rad))
        amplitude = amplitude * one.averaged(own, slots, value_of(phase_rad), size)
        share = value_of(amplitude) * phasor
        return chain(share, (phasor, amplitude), (1j * share, phase_rad), (share, values["log_gain"]))

    def left(self, reading: Reading) -> Complexes:
        """What its emitters' smooth parts leave."""
        return (self.signal - sum(self.share(one, reading.values) for one in reading.emitters)) * self.good

    def roughness(self, one: Emitter, values: Values, slots: Floats) -> list[tuple[Roughness, Complexes]]:
        """Each of an emitter's processes, with the complex signal that it multiplies."""
        amplitude, phase_rad = one.history(own := one.own(values), slots)
        phasor = np.exp(values["log_gain"] + 1j * phase_rad)
        return [(part, part.profile * phasor) for part in one.roughness(own, slots, amplitude)]

    @staticmethod
    def slopes(quantity: Dual, values: dict[str, Floats]) -> Floats:
        """The derivatives of the real part of (..., baselines, points), along a new first axis of parameters."""
        table, first = np.zeros((sum(map(len, values.values())), *quantity.value.shape)), 0
        for name, value in values.items():
            rows = table[first : (first := first + len(value))]
            rows[:] = np.real(quantity.partials.get(name, 0.0))
            if len(value) > 1:  # each baseline's own
                rows *= np.eye(len(value)).reshape(len(value), *[1] * (table.ndim - 3), -1, 1)
        return table

    def misfit(self, emitters: tuple[Emitter, ...], values: dict[str, Floats]) -> Floats:
        """For each row, model minus data and then its derivatives.

        A clipped value that the model passes says nothing.
        """
        free, rows, is_sin = freed(values), self.rows, np.arange(len(self.axes))[:, None, None]
        total = sum((self.share(one, free) for one in emitters), 0 * self.signal)
        log_gain = (
            is_sin * (free["log_gain_ratio"] + 1j * free["quadrature_rad"]) + free["log_attenuation"] * self.unlogged
        )
        # Undoing an attenuator magnifies the zero levels' error, which the calibrator's hides elsewhere.
        zero = (free["zero_cos"] * (1 - is_sin) + free["zero_sin"] * is_sin) * (self.magnified - 1)
        read, place = total * (self.axes.conj() * np.exp(log_gain)) + zero, (rows.output, rows.baseline, rows.point)
        table = np.vstack([read.value[place].real - self.data, self.slopes(read, values)[:, *place]])
        return (table * (rows.clipped * table[0] <= 0)).T

    def _guessed(self) -> Likelihood:
        weights = self.weights[self.rows.baseline, self.rows.point]
        return Likelihood(self.rows, [np.diag(weights[own]) for own in self.rows.segments], {}, 0.0)

    def joined(self, reading: Reading, kept: list[Emitter], new: Sequence[Emitter]) -> Reading:
        """These emitters of a reading and the `new`, whose strengths and phases are fitted, which needs no start."""
        reading = Reading((*kept, *new), reading.values)
        values, rows = self.values(reading), self.rows
        columns = [rows.read(turn * self.share(one, values)) for one in new for turn in (1, 1j)]
        table = self._guessed().whitened(np.column_stack([self.misfit(reading.emitters, values)[:, 0], *columns]))
        each = (table[rows.baseline == b] for b in range(len(self.signal)))
        gains = 1 - np.array([np.linalg.lstsq(own[:, 1:], own[:, 0], rcond=ROUGH_FLOOR**2)[0] for own in each]).view(
            complex
        )
        for one, gain in zip(new, gains.T, strict=True):
            values[one.key("c0")] += np.angle(gain)[:, None]
            values[one.key("log_peak")] += np.log(np.abs(gain).mean().clip(ROUGH_FLOOR, 1 / ROUGH_FLOOR))
        return replace(reading, values=values)

    def fit(self, reading: Reading, likelihood: Likelihood | None, steps: int) -> Reading:
        """The parameters, under noise that stays as it is given, or guessed."""
        values, noise = self.values(reading), likelihood or self._guessed()
        free = {str(k): Prior(*own) for k, own in enumerate(self.flat_priors(reading).T)}

        def whitened(given: Values) -> Quantity:
            flat = np.array([given[name].value.item() for name in free])
            table = noise.whitened(self.misfit(reading.emitters, grouped(flat, values)))
            return with_jacobian(table[None, :, 0], table[None, :, 1:], list(free))

        problem = Problem(Formula(whitened), [Formula.against(0 * self.data, np.ones(len(self.data)))], free)
        start = problem.start(dict(zip(free, np.concatenate(list(values.values())), strict=True)))
        fit = problem.fit(start, steps, settled_chi2=SETTLED / 2)
        log_evidence = fit.log_evidence[0] + noise.log_density + sum(one.log_odds for one in reading.emitters)
        log_evidence = float(np.nan_to_num(log_evidence, nan=-np.inf))
        return Reading(
            reading.emitters,
            grouped(fit.parameters[0], values),
            noise.variances,
            log_evidence,
            fit.covariance[0],
            noise,
        )

    def settled(self, reading: Reading, to_beat: float = -np.inf) -> Reading:
        """With parameters and noise fitted in turns, as long as it has a chance."""
        sigma = self.flat_priors(reading)[1]
        for turn in range(MOST_TURNS):
            values, before = self.values(reading), reading.log_evidence
            parts = [part for one in reading.emitters for part in self.roughness(one, values, self.slots)]
            misfit = self.misfit(reading.emitters, values)
            reading = self.fit(reading, Likelihood.learnt(self.rows, parts, reading.variances, misfit, sigma), STEPS)
            gained = abs(reading.log_evidence - before) if turn else 2 * HOPELESS
            if not gained > SETTLED or reading.log_evidence + HOPE * gained + HOPELESS < to_beat:
                break
        return reading

    def unexplained(self, reading: Reading) -> float:
        """The share of the power that its emitters' smooth parts leave, beyond twice the noise."""
        left = self.misfit(reading.emitters, reading.values)[:, 0]
        return float((left @ left - 2 * self.rows.white.sum()) / (self.data @ self.data))

    def shares(self, reading: Reading, slots: Floats) -> tuple[dict[Emitter, Complexes], Complexes]:
        """What each emitter, roughness and all, and the background's flicker most likely gave at these slots."""
        noise, shares = reading.likelihood, {}
        assert noise is not None
        weighted = noise.weighted(-self.misfit(reading.emitters, reading.values)[:, 0])
        for one in reading.emitters:
            pairs = zip(*(self.roughness(one, reading.values, at) for at in (self.slots, slots)), strict=True)
            rough = (noise.process(part, fitted, weighted, slots) * there for (part, fitted), (_, there) in pairs)
            shares[one] = self.share(one, reading.values, slots) + sum(rough)
        return shares, noise.flicker(weighted, slots)

    def corrected(self, reading: Reading, residue: Residue) -> Complexes:
        """The signal (slots, baselines) in the recording's units, without the receiver's errors."""
        log_ratio, quadrature_rad, *zero = (
            np.array([reading.values[name][:, 0] for name in RECEIVER]) * self.receiver_unit
        )
        read = residue.signal * residue.axes[..., 0].conj() - (zero[0] + 1j * zero[1]) * (1 / residue.gain[:, None] - 1)
        return correct_channels(read, np.exp(log_ratio), quadrature_rad) * residue.axes[..., 0]
