"""A pass through a dish on a single output, where a few fringes cannot be parted from their envelope by filtering.

COS(t) = A·beam(x)·cos(c₀ + c₁x + c₂x² + c₃x³), where x counts beam widths. The beam's shape tells amplitude from
phase, and what it leaves open is handed on as errors that all the samples share.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fringetrack._model.dual import Quantity, by_name, jacobian
from fringetrack.arrays import Floats, Ints
from fringetrack.numerics.least_squares import covariance_from, levenberg_marquardt
from fringetrack.numerics.noise import correlation, whitener
from fringetrack.reduction._scene.blends import (
    DEGREE,
    FITS,
    MOST_POINTS,
    SCINTILLATION,
    bend_sigmas,
    crossing_gain,
    shared_errors_rad,
)
from fringetrack.reduction._scene.crossing import PERSPECTIVE, RMS_PER_FWHM
from fringetrack.reduction._scene.detection import SIDE_LOBE
from fringetrack.reduction._scene.mixture import Component, Mixture
from fringetrack.sky.setup import Setup

# In beam widths: the ends of the main lobe and of the first side lobe, and how far a pass's remains can reach.
MAIN_LOBE, FIRST_SIDE_LOBE, REMAINS = 1.1, 2.1, 6.0
# What the beam's voltage may be wrong by, as a share of its peak, and over how many beam widths.
VOLTAGE_ERROR, VOLTAGE_ERROR_FWHM = 0.015, 0.5
MIDDLES, LOG_SPEEDS, MISSES = np.linspace(-0.6, 0.6, 9), np.linspace(-0.8, 0.5, 9), (0.3, 0.8)
TRIED = 24
PHASE = [f"c{n}" for n in range(DEGREE + 1)]


@dataclass(frozen=True)
class Noise:
    """One baseline's 1σ: `steady` at each slot, and `slow` with its time scale in slots."""

    steady: Floats
    slow: float
    slow_slots: float


def _envelope(values: dict, x: Floats, attenuated: Floats) -> Quantity:
    since = x - values["middle"]
    along = since * (1 + values["speeding"] * since) * np.exp(values["log_speed"])
    level = values["log_strength"] + 4 * values["speeding"] * since + values["log_gain"] * attenuated
    return np.exp(level) * crossing_gain(along, values["miss"])


def _phase_rad(values: dict, x: Floats) -> Quantity:
    return sum(values[name] * x**n for n, name in enumerate(PHASE))


class _RealFringe:
    """One baseline's samples against x = (slot − middle)/width, scaled to a peak of 1."""

    def __init__(self, x: Floats, signal: Floats, used: Ints, attenuated: Floats, noise: Noise, bends: Floats) -> None:
        self.slots, self.peak = used, np.abs(signal[used]).max()
        self.x, self.data, self.attenuated = x[used], signal[used] / self.peak, attenuated[used]
        slow = noise.slow**2 * correlation(1.0 * used, noise.slow_slots)
        # Part of the steady noise is the zero level's error, which does not average down.
        steady = np.outer(noise.steady[used], noise.steady[used]) * (1 + np.eye(len(used)))
        self.background = (steady + slow) / self.peak**2
        self.sigmas = {"middle": 0.5, "log_speed": 0.6, "miss": 0.6, "speeding": PERSPECTIVE / 2}
        # A measured attenuation may be several decibels out.
        self.sigmas |= {"log_strength": 3.0, "log_gain": 1.5} | dict(zip(PHASE, [100, 100, *bends], strict=True))

    def _starts(self) -> Floats:
        """The best beam and chirp for each fringe rate, by linear least squares for A·exp(ic₀)."""
        x, shapes = self.x, np.array(list(product(MIDDLES, LOG_SPEEDS, MISSES)))
        beams = crossing_gain((x - shapes[:, :1]) * np.exp(shapes[:, 1:2]), shapes[:, 2:])
        rates = np.arange(0.25, np.pi / np.diff(x).min(), 0.75)
        chirps = np.array(list(product(rates, self.sigmas["c2"] * np.linspace(-2.5, 2.5, 11))))
        fringes = np.exp(1j * (np.outer(x, chirps[:, 0]) + np.outer(x * x, chirps[:, 1])))
        match, power, image = (beams * self.data) @ fringes.conj(), (beams**2).sum(1)[:, None], beams**2 @ fringes**2
        gain = 2 * (match * power - (match * image).conj()) / (1.01 * power**2 - np.abs(image) ** 2)
        explained = (gain.conj() * match).real
        shape, order = explained.argmax(0), np.argsort(-explained.max(0), kind="stable")[: 4 * TRIED : 4]
        gain, none = gain[shape[order], order], np.zeros(len(order))
        strength = np.log(np.abs(gain) + 1e-3)
        return np.column_stack([shapes[shape[order]], none, strength, none, np.angle(gain), chirps[order], none])

    def _covariance(self, parameters: Floats) -> Floats:
        """About one fit. Scintillation and the beam's error turn with the fringe."""
        values = dict(zip(self.sigmas, parameters, strict=True))
        envelope, phase_rad = _envelope(values, self.x, self.attenuated), _phase_rad(values, self.x)
        voltage, on_axis = np.sqrt(envelope), np.exp(values["log_strength"] / 2)
        beam = VOLTAGE_ERROR * on_axis * (2 * voltage + VOLTAGE_ERROR * on_axis)
        quick = SCINTILLATION**2 * np.outer(envelope, envelope) * correlation(1.0 * self.slots, 1.0)
        turning = quick + np.outer(beam, beam) * correlation(self.x, VOLTAGE_ERROR_FWHM)
        white = np.diag((SCINTILLATION / 2 * envelope) ** 2 + VOLTAGE_ERROR**4)
        return self.background + turning * np.cos(phase_rad[:, None] - phase_rad) + white

    def _fit(self, start: Floats, white: Floats) -> tuple[Floats, Floats, Floats]:
        names, prior = list(self.sigmas), np.diag(1 / np.array(list(self.sigmas.values())))

        def residuals(parameters: Floats, _: Ints) -> tuple[Floats, Floats]:
            values = by_name(names, parameters)
            misfit = _envelope(values, self.x, self.attenuated) * np.cos(_phase_rad(values, self.x)) - self.data
            slopes = [white @ jacobian(misfit, names), np.broadcast_to(prior, (len(parameters), *prior.shape))]
            return np.hstack([misfit.value @ white.T, parameters @ prior]), np.concatenate(slopes, 1)

        fit = levenberg_marquardt(residuals, start, steps=30, tolerance=0.05)
        order = np.argsort(fit.cost, kind="stable")
        return fit.parameters[order], fit.cost[order], fit.information[order[0]]

    def solve(self, x: Floats, attenuated: Floats) -> tuple[float, Floats, Floats, Floats, Floats]:
        """The χ² a sample, and at `x`: beam widths from closest approach, amplitude, phase, and the phase's errors."""
        rough = np.hypot(2 * SCINTILLATION, np.sqrt(np.diag(self.background)))
        parameters = self._fit(self._starts(), np.diag(1 / rough))[0]
        for _ in range(2):
            parameters, cost, information = self._fit(parameters, whitener(self._covariance(parameters[0])))
        names, chi2 = list(self.sigmas), cost[0] / len(self.x)
        phase = _phase_rad(values := by_name(names, parameters), x)
        modes_rad = jacobian(phase, names)[0] @ np.linalg.cholesky(covariance_from(information) * max(chi2, 1))
        rivals_rad = np.array([phase.value, -phase.value]) - phase.value[0]
        along = ((x - values["middle"]) * np.exp(values["log_speed"])).value[0]
        envelope = self.peak * _envelope(values, x, attenuated).value[0]
        shared_rad = shared_errors_rad(modes_rad, rivals_rad, (cost - cost[0]) / max(chi2, 1), envelope)
        return chi2, along, envelope, phase.value[0], shared_rad


def fit_real_pass(
    mixture: Mixture, one: Component, setup: Setup, reach: int, unlogged: Floats, noises: list[Noise]
) -> tuple[list[Component], list[Component]] | None:
    """Where one steady satellite explains the hump in which `one` peaks: what it replaces, and that satellite.

    No main lobe is longer than `reach` slots.
    """
    known = sum((mixture.laid_out(other) for other in mixture.components if other.modelled), 0 * mixture.model)
    signal, good = (mixture.signal - 2 * known).real, mixture.good.all(1)
    slots, top = np.arange(len(signal)), one.span.start + np.abs(one.share).sum(1).argmax()
    level = np.abs(signal).mean(1) * good * (np.abs(slots - top) < reach)
    floor = max(SIDE_LOBE * level.max(), 2 * np.mean([noise.slow for noise in noises]))
    bright = (level - min(floor, level.max() / 2)).clip(0)
    middle = np.average(slots, weights=bright)
    x = (slots - middle) / (np.sqrt(np.average((slots - middle) ** 2, weights=bright)) / RMS_PER_FWHM + 1)
    used, near = np.flatnonzero(good & (np.abs(x) < FIRST_SIDE_LOBE)), np.flatnonzero(np.abs(x) < REMAINS)
    if len(used := used[:: len(used) // MOST_POINTS + 1]) < 8 * len(PHASE):
        return None
    fits = (
        _RealFringe(x, signal[:, b], used, unlogged, noise, bend_sigmas(setup)[:, b]).solve(x[near], unlogged[near])
        for b, noise in enumerate(noises)
    )
    chi2, along, envelope, phase_rad, shared_rad = (np.stack(part, -1) for part in zip(*fits, strict=True))
    inside = np.flatnonzero(np.abs(along).max(1) < MAIN_LOBE)
    if chi2.max() > FITS or len(inside) < 2 * len(PHASE):
        return None
    span, share = slice(near[inside[0]], near[inside[-1]] + 1), (envelope / 2 * np.exp(1j * phase_rad))[inside]
    fitted = Component(span, phase_rad[inside], one.smoothing, share, True, shared_rad[inside].swapaxes(1, 2))

    def is_part(other: Component) -> bool:
        apart = abs(x[other.span.start + np.abs(other.share).sum(1).argmax()])
        return bool(apart < MAIN_LOBE or (apart < REMAINS and np.abs(other.share).max() < 4 * SIDE_LOBE * level.max()))

    parts = [other for other in mixture.components if other is one or (not other.modelled and is_part(other))]
    mixture.exchange(parts, [fitted])
    return parts, [fitted]
