"""The one model of a stretch of a recording, once the background has been subtracted:

    recorded = clip(R·g(t)·Σ_k a_k(t)·exp(iφ_k(t)) + zero levels + noise)

R holds the channels' errors and g the attenuator's. Each output reads one projection of the sum, so a single output is
fewer rows and no other model. What the emitters' formulas leave out is a Gaussian process, whose sizes are learnt.
"""

from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeVar

import numpy as np

from fringetrack._model.dual import Dual, Quantity, chain, value_of, with_jacobian
from fringetrack._model.fitting import Fits, Formula, Problem
from fringetrack._model.measurement import Prior
from fringetrack._model.trajectories import Values
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.reduction._receiver.outputs import CHANNEL_SIGMAS, correct_channels
from fringetrack.reduction._scene.emitters import Emitter, Roughness
from fringetrack.reduction._scene.likelihood import Likelihood, Rows
from fringetrack.sky.setup import Setup

Kind = TypeVar("Kind", bound=Emitter)
# An emitter with some of its values, by role.
Start = tuple[Emitter, Values]

MOST_POINTS = 900
# The baselines' gains, once each is scaled to its own RMS, and a measured attenuation, which may be decibels out.
GAIN_SIGMA, ATTENUATION_SIGMA = 0.3, 1.0
RECEIVER = ("log_gain_ratio", "quadrature_rad", "zero_cos", "zero_sin")
# The noise and the parameters are fitted in turns, until the log evidence moves by less than this.
MOST_TURNS, SETTLED = 5, 1.0
# A reading is given up when it trails by this many times what its last turn gained, and by this much.
HOPE, HOPELESS = 4.0, 20.0


@dataclass(frozen=True)
class Residue:
    """What the background leaves, with attenuation undone. Arrays start with (slots,).

    `axes` (slots, baselines, outputs) are the phasors that the outputs read. `clipped`, of that shape, is the sign in
    which a value is only a bound. `noise` (baselines, rates) is the background's spectrum, and `zero_sigma`
    each baseline's error in the zero levels.
    """

    signal: Complexes
    good: Bools
    axes: Complexes
    clipped: Floats
    gain: Floats
    unlogged: Floats
    noise: Floats
    zero_sigma: Floats


@dataclass(frozen=True)
class Reading:
    """One way to explain a stretch. `values` have shape (1 or baselines, 1), and those left out are at their means."""

    emitters: tuple[Emitter, ...] = ()
    values: dict[str, Floats] = field(default_factory=dict)
    variances: dict[str, float] = field(default_factory=dict)
    log_evidence: float = -np.inf
    covariance: Floats | None = None
    likelihood: Likelihood | None = None

    def exchanged(self, old: Emitter | None, *new: Start) -> "Reading":
        """With the `new` emitters, each with its values by role, in the place of the `old` one."""
        values = {one.key(role): np.reshape(value, (-1, 1)) for one, own in new for role, value in own.items()}
        emitters = (*(one for one in self.emitters if one is not old), *(one for one, _ in new))
        return Reading(emitters, self.values | values)


class Stretch:
    """`residue` begins at the slot `first`. It is averaged in blocks of `size`, and scaled to an RMS of 1.

    `foreign` is the 1σ of what other stretches' emitters leave in it.
    """

    def __init__(
        self, residue: Residue, foreign: Floats, first: int, size: int, setup: Setup, step_s: float, height_km: Floats
    ) -> None:
        self.setup, self.step_s, self.height_km, self.size, self._numbers = setup, step_s, height_km, size, count()
        blocks = len(residue.signal) // size

        def mean(values: Floats) -> Floats:
            return (
                values[: blocks * size].reshape(blocks, size, *values.shape[1:]).mean(1)[:: blocks // MOST_POINTS + 1]
            )

        self.slots, self.good = first + mean(np.arange(len(residue.signal))), mean(residue.good).T == 1
        signal = mean(residue.signal).T * self.good
        self.unit = np.sqrt((np.abs(signal) ** 2).sum(1) / self.good.sum(1).clip(1))[:, None] + 1e-300
        self.signal, self.unlogged, self.magnified = signal / self.unit, mean(residue.unlogged), mean(1 / residue.gain)
        b, point, output = np.nonzero(np.repeat(self.good[..., None], residue.axes.shape[-1], -1))
        self.axes = mean(residue.axes).T
        axis, clipped = self.axes[output, b, point], mean(residue.clipped)[point, b, output]
        noise = residue.noise / self.unit**2 / residue.axes.shape[-1]
        white = (
            np.median(noise, 1)[b] * self.magnified[point] ** 2 / size + (mean(foreign).T / self.unit)[b, point] ** 2
        )
        self.rows = Rows(b, point, output, axis, clipped, self.slots[point], white, noise, size)
        self.data = self.rows.read(self.signal)
        self.receiver_unit = np.vstack([np.ones((2, len(signal))), self.unit.T, self.unit.T])
        sigmas = (
            np.array(np.broadcast_arrays(*CHANNEL_SIGMAS, residue.zero_sigma, residue.zero_sigma)) / self.receiver_unit
        )
        self._priors = {name: Prior(0.0, own) for name, own in zip(RECEIVER, sigmas, strict=True)}
        self._priors |= {"log_gain": Prior(0.0, np.full(len(signal), GAIN_SIGMA))}
        self._priors |= {"log_attenuation": Prior(0.0, ATTENUATION_SIGMA)}

    @property
    def single_output(self) -> bool:
        return not self.rows.output.any()

    @property
    def noise(self) -> float:
        """The background's 1σ in one output of one sample."""
        return float(np.sqrt(self.rows.noise.mean()))

    def new(self, kind: type[Kind], at: float, width: float, *more: Any, family: str | None = None) -> Kind:
        near = np.abs(self.slots - at) <= max(width / 2, np.abs(self.slots - at).min())
        name, peak = str(next(self._numbers)), float(np.abs(self.signal[:, near]).mean(0).max())
        return kind(self.setup, self.step_s, name, family or name, at, width, peak or 1.0, *more)

    def priors(self, reading: Reading) -> dict[str, Prior]:
        each = ((one, one.priors(self.height_km)) for one in reading.emitters)
        return self._priors | {one.key(role): prior for one, own in each for role, prior in own.items()}

    def flat_priors(self, reading: Reading) -> Floats:
        """The parameters' means and σ, shape (2, parameters)."""
        return np.hstack([np.broadcast_arrays([mean], sigma) for mean, sigma in self.priors(reading).values()])

    def values(self, reading: Reading) -> dict[str, Floats]:
        means = {name: np.full((np.size(sigma), 1), mean) for name, (mean, sigma) in self.priors(reading).items()}
        return {name: reading.values.get(name, mean) + 0 * mean for name, mean in means.items()}

    @staticmethod
    def own(one: Emitter, values: Values) -> Values:
        """An emitter's values by role."""
        roles = ((name.partition(" ")[2], name) for name in values)
        return {role: values[name] for role, name in roles if one.key(role) == name}

    def share(self, one: Emitter, values: Values, slots: Floats | None = None) -> Quantity:
        """Its smooth part: at these slots, or else as the blocks average it."""
        amplitude, phase_rad = one.history(self.own(one, values), self.slots if slots is None else slots)
        phasor = np.exp(value_of(values["log_gain"]) + 1j * value_of(phase_rad))
        if slots is None and self.size > 1:
            turns = np.gradient(value_of(phase_rad), self.slots, axis=1) / (2 * np.pi)
            phasor *= np.sinc(self.size * turns) / np.sinc(turns)
        share = value_of(amplitude) * phasor
        return chain(share, (phasor, amplitude), (1j * share, phase_rad), (share, values["log_gain"]))

    @staticmethod
    def slopes(quantity: Dual, values: dict[str, Floats]) -> Floats:
        """The derivatives of the real part of (..., baselines, points), along a new first axis of parameters."""
        table, first = np.zeros((sum(map(len, values.values())), *quantity.value.shape)), 0
        for name, value in values.items():
            table[first : first + len(value)] = np.real(quantity.partials.get(name, 0.0))
            first += len(value)
            if len(value) > 1:  # each baseline's own
                table[first - len(value) : first] *= np.eye(len(value)).reshape(
                    len(value), *[1] * (table.ndim - 3), -1, 1
                )
        return table

    def misfit(self, emitters: tuple[Emitter, ...], values: dict[str, Floats]) -> tuple[Floats, Floats]:
        """Model minus data in each row, and its Jacobian. A clipped value that the model passes says nothing."""
        free, rows, is_sin = freed(values), self.rows, np.arange(len(self.axes))[:, None, None]
        total = sum((self.share(one, free) for one in emitters), 0 * self.signal)
        log_gain = free["log_attenuation"] * self.unlogged + is_sin * (
            free["log_gain_ratio"] + 1j * free["quadrature_rad"]
        )
        # Undoing an attenuator magnifies the zero levels' error, which the calibrator's hides elsewhere.
        zero = (free["zero_cos"] * (1 - is_sin) + free["zero_sin"] * is_sin) * (self.magnified - 1)
        read, place = total * (self.axes.conj() * np.exp(log_gain)) + zero, (rows.output, rows.baseline, rows.point)
        misfit = read.value[place].real - self.data
        counts = rows.clipped * misfit <= 0
        return misfit * counts, (self.slopes(read, values)[:, *place] * counts).T

    def fit(self, reading: Reading, likelihood: Likelihood, steps: int) -> Reading:
        """The parameters, under noise that stays as it is."""
        values = self.values(reading)
        free = {str(k): Prior(*own) for k, own in enumerate(self.flat_priors(reading).T)}

        def whitened(given: Values) -> Quantity:
            flat = np.array([given[name].value.item() for name in free])
            table = likelihood.whitened(np.column_stack(self.misfit(reading.emitters, grouped(flat, values))))
            return with_jacobian(table[None, :, 0], table[None, :, 1:], list(free))

        problem = Problem(Formula(whitened), [Formula.against(0 * self.data, np.ones(len(self.data)))], free)
        start = problem.start(dict(zip(free, np.concatenate(list(values.values())), strict=True)))
        fit: Fits = problem.fit(start, steps, settled_chi2=SETTLED / 2)
        log_odds = sum(one.log_odds() for one in reading.emitters)
        log_evidence = float(np.nan_to_num(fit.log_evidence[0] + likelihood.log_density + log_odds, nan=-np.inf))
        fitted = grouped(fit.parameters[0], values)
        return Reading(reading.emitters, fitted, likelihood.variances, log_evidence, fit.covariance[0], likelihood)

    def aligned(self, reading: Reading, new: int, likelihood: Likelihood) -> Reading:
        """With the strengths and phases of the last `new` emitters fitted, which needs no start."""
        values, rows, fresh = self.values(reading), self.rows, reading.emitters[len(reading.emitters) - new :]
        shares = [self.share(one, values) + 0 * self.signal for one in fresh]
        misfit = self.misfit(reading.emitters, values)[0]
        table = np.column_stack([misfit, *(rows.read(turn * share) for share in shares for turn in (1, 1j))])
        table = likelihood.whitened(table)
        fits = (table[rows.baseline == b] for b in range(len(self.signal)))
        gains = 1 - np.array([np.linalg.lstsq(own[:, 1:], own[:, 0], rcond=1e-4)[0] for own in fits]).view(complex)
        for one, gain in zip(fresh, gains.T, strict=True):
            values[one.key("c0")] = values[one.key("c0")] + np.angle(gain)[:, None]
            values[one.key("log_peak")] = values[one.key("log_peak")] + np.log(np.abs(gain).mean().clip(1e-2, 1e2))
        return replace(reading, values=values)

    def corrected(self, reading: Reading, signal: Complexes, axis: Complexes, gain: Floats) -> Complexes:
        """A signal (slots, baselines) in the recording's units, without the receiver's errors. COS reads `axis`."""
        ratio, quadrature_rad, *zero = np.array([reading.values[name][:, 0] for name in RECEIVER]) * self.receiver_unit
        read = signal * axis.conj() - (zero[0] + 1j * zero[1]) * (1 / gain[:, None] - 1)
        return read if self.single_output else correct_channels(read, np.exp(ratio), quadrature_rad) * axis

    def roughness(self, one: Emitter, values: Values, slots: Floats) -> list[tuple[Roughness, Complexes]]:
        """Each of an emitter's processes, with the complex signal that it multiplies."""
        own = self.own(one, values)
        amplitude, phase_rad = one.history(own, slots)
        phasor = np.exp(values["log_gain"] + 1j * phase_rad)
        return [(part, part.profile * phasor) for part in one.roughness(own, slots, amplitude)]

    def settled(self, reading: Reading, to_beat: float = -np.inf) -> Reading:
        """With parameters and noise fitted in turns, as long as it has a chance."""
        for turn in range(MOST_TURNS):
            values, before = self.values(reading), reading.log_evidence
            parts = [part for one in reading.emitters for part in self.roughness(one, values, self.slots)]
            sigma = self.flat_priors(reading)[1]
            likelihood = Likelihood.learnt(
                self.rows, parts, reading.variances, *self.misfit(reading.emitters, values), sigma
            )
            reading = self.fit(reading, likelihood, 5)
            gained = abs(reading.log_evidence - before) if turn else 2 * HOPELESS
            if not gained > SETTLED or reading.log_evidence + HOPE * gained + HOPELESS < to_beat:
                break
        return reading

    def shares(self, reading: Reading, slots: Floats) -> tuple[list[Complexes], Complexes]:
        """What each emitter, roughness and all, and the background's flicker most likely gave at these slots."""
        assert reading.likelihood is not None
        weighted, shares = reading.likelihood.weighted(-self.misfit(reading.emitters, reading.values)[0]), []
        for one in reading.emitters:
            pairs = zip(*(self.roughness(one, reading.values, at) for at in (self.slots, slots)), strict=True)
            rough = (
                reading.likelihood.process(part, fitted, weighted, slots) * there
                for (part, fitted), (_, there) in pairs
            )
            shares.append(self.share(one, reading.values, slots) + sum(rough))
        return shares, reading.likelihood.flicker(weighted, slots)


def freed(values: dict[str, Floats]) -> dict[str, Dual]:
    return {name: Dual(value, {name: 1.0}) for name, value in values.items()}


def grouped(flat: Floats, like: dict[str, Floats]) -> dict[str, Floats]:
    """Parameters in a row, by name."""
    return dict(zip(like, np.split(flat[:, None], np.cumsum(list(map(len, like.values())))[:-1]), strict=True))
