"""One baseline's channel constants, zero levels and calibrator, fitted together.

The calibrator's fringe gives all of them when it turns quickly. When it is slow, the satellite's
own fringes supply the rest: wrong constants put a ripple on its otherwise smooth amplitude and phase.
With a single output the model is the same, and only its real part is seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.numerics.series import robust_sigma, running_mean, variance_inflation
from fringetrack.reduction._receiver.background import FEWEST_TURNS_FOR_RATE, NOISE_FLOOR, Layout, unit_fringe
from fringetrack.reduction._receiver.outputs import CHANNEL_SIGMAS, correct_channels
from fringetrack.reduction._scene.passes import Pass

if TYPE_CHECKING:
    from fringetrack.reduction.source import SourceFit

LOG_GAIN, QUADRATURE, AMPLITUDE, PHASE = range(4)
STEPS, CALIBRATOR_STEPS = 8, 3
# A drift or a rate is believed at this many σ.
SIGNIFICANT = 4.0
# Past this the Gaussian error bar no longer describes a phase.
WORST_PHASE_SIGMA_RAD = np.radians(45)
# A bin is used if this share of it is quiet.
QUIET_SHARE = 0.3
# A step goes no further than this in the phase, and in the channels' constants: about where they stop being linear.
LONGEST_PHASE_STEP_RAD, LONGEST_CHANNEL_STEP = 0.7, 0.2
# Beyond this the two outputs are nearly one.
WORST_QUADRATURE_RAD = 1.2


@dataclass(frozen=True)
class Prior:
    """Mean and σ of the log gain ratio, the quadrature error and the instrumental phase (radians)."""

    log_gain: tuple[float, float] = (0.0, CHANNEL_SIGMAS[0])
    quadrature_rad: tuple[float, float] = (0.0, CHANNEL_SIGMAS[1])
    phase_rad: tuple[float, float] | None = None


class ReceiverFit:
    """Gauss-Newton on one baseline. After `solve`, `parameters` and `covariance` hold the answer.
    It has `converged` if the last step was smaller than the errors.

    The parameters are the four named above, the calibrator's amplitude shapes, its phase shapes
    (held at zero unless `drifting`), and the zero level's knots in COS and then in SIN.
    """

    def __init__(self, source: "SourceFit", layout: Layout, baseline: int, prior: Prior, drifting: bool) -> None:
        self.source, self.layout, self.baseline, self.prior, self.drifting = source, layout, baseline, prior, drifting
        samples = source.samples
        self.visibility, self.good = samples.visibility[:, baseline], samples.good[:, baseline]
        self.quiet = self.good & source.quiet
        self.fringe = unit_fringe(layout, samples, baseline, source.rate_scale[baseline])
        self.share = layout.binned(self.quiet.astype(float))
        self.used = self.share > QUIET_SHARE
        self.binned_data = layout.binned(self.visibility, self.quiet)
        self.binned_fringe = layout.binned(self.fringe * samples.gain, self.quiet)
        shapes, knots = layout.shapes.shape[1], layout.zero_basis.shape[1]
        edges = np.cumsum([4, shapes, shapes, knots, knots])
        self.amplitude_shapes, self.phase_shapes, self.zero_cos, self.zero_sin = map(slice, edges[:-1], edges[1:])
        reference = self.visibility[self.quiet if self.quiet.any() else self.good]
        self.level = float(np.median(np.abs(reference))) or 1.0
        self.parameters = self._start(int(edges[-1]))
        self.covariance, self.converged = np.eye(len(self.parameters)), False
        self.bin_sigma, self._noise = np.full(len(self.share), self.level), np.full((2, len(self.share)), self.level)

    def _start(self, count: int) -> Floats:
        layout, start = self.layout, np.zeros(count)
        start[[LOG_GAIN, QUADRATURE]] = self.prior.log_gain[0], self.prior.quadrature_rad[0]
        zero = np.linalg.lstsq(layout.zero_basis, layout.binned(self.source.zero[:, self.baseline]), rcond=None)[0]
        start[self.zero_cos], start[self.zero_sin] = zero.real, zero.imag
        seen = self.used & layout.in_beam
        if seen.any():
            power = layout.binned(np.abs(self.fringe) ** 2)[seen] * layout.envelope[seen]
            gain = layout.binned(self.source.calibrator[:, self.baseline] * self.fringe.conj())[seen] / power
            weights = layout.envelope[seen] ** 2
            start[AMPLITUDE] = np.average(np.abs(gain), weights=weights)
            start[PHASE] = np.angle(np.average(gain, weights=weights))
            if self.drifting:
                design = np.column_stack([np.ones(len(gain)), layout.shapes[seen]])
                solution = np.linalg.lstsq(design, np.unwrap(np.angle(gain)), rcond=1e-3)[0]
                start[PHASE], start[self.phase_shapes] = solution[0], solution[1:]
        if self.prior.phase_rad is not None:
            start[AMPLITUDE] *= np.cos(start[PHASE] - self.prior.phase_rad[0])
            start[PHASE] = self.prior.phase_rad[0]
        return start

    @property
    def constants(self) -> tuple[float, float]:
        """The gain ratio and the quadrature error in radians."""
        return float(np.exp(self.parameters[LOG_GAIN])), float(self.parameters[QUADRATURE])

    def binned_zero(self) -> Complexes:
        return self.layout.zero_basis @ (self.parameters[self.zero_cos] + 1j * self.parameters[self.zero_sin])

    def binned_phase_rad(self) -> Floats:
        return self.parameters[PHASE] + self.layout.shapes @ self.parameters[self.phase_shapes]

    def binned_gain(self) -> Complexes:
        """What multiplies the unit fringe in each bin."""
        amplitude = self.parameters[AMPLITUDE] + self.layout.shapes @ self.parameters[self.amplitude_shapes]
        return self.layout.envelope * amplitude * np.exp(1j * self.binned_phase_rad())

    def binned_residual(self) -> Complexes:
        corrected = correct_channels(self.binned_data - self.binned_zero(), *self.constants)
        return self._seen(corrected - self.binned_gain() * self.binned_fringe)

    def _seen(self, values: Complexes) -> Complexes:
        return values.real + 0j if self.source.single_output else values

    def _sensitivity(self, bins: Ints, total: Complexes, fringe: Complexes) -> Complexes:
        """How much of the corrected signal each parameter explains, shape (rows, parameters)."""
        (gain_ratio, quadrature), layout = self.constants, self.layout
        columns = np.zeros((len(bins), len(self.parameters)), complex)
        turned = total * np.exp(1j * quadrature) / np.cos(quadrature)
        columns[:, LOG_GAIN], columns[:, QUADRATURE] = 1j * turned.imag, 1j * turned.real
        columns[:, AMPLITUDE] = (layout.envelope * np.exp(1j * self.binned_phase_rad()))[bins] * fringe
        columns[:, PHASE] = 1j * self.binned_gain()[bins] * fringe
        columns[:, self.amplitude_shapes] = columns[:, [AMPLITUDE]] * layout.shapes[bins]
        columns[:, self.phase_shapes] = columns[:, [PHASE]] * layout.shapes[bins] * self.drifting
        columns[:, self.zero_cos] = layout.zero_basis[bins] * (1 - 1j * np.tan(quadrature))
        columns[:, self.zero_sin] = layout.zero_basis[bins] * 1j / (gain_ratio * np.cos(quadrature))
        return self._seen(columns)

    def _calibrator_rows(self, measure_noise: bool) -> tuple[Floats, Floats]:
        """Rows along and across the calibrator's phasor, since its amplitude and phase scatter differently."""
        bins, residual = np.flatnonzero(self.used), self.binned_residual()
        model = self.binned_gain() * self.binned_fringe
        to_frame = np.sqrt(self.share) * np.exp(
            -1j * np.angle(model) * self.layout.in_beam * (not self.source.single_output)
        )
        sigma = self._noise
        for group in (self.used & self.layout.in_beam, self.used & ~self.layout.in_beam):
            if measure_noise and group.sum() > 4:
                turned = (residual * to_frame)[group]
                for row, part in enumerate((turned.real, turned.imag)):
                    variance = np.mean(part**2) * variance_inflation(part) / (1 - 4 / group.sum())
                    sigma[row, group] = max(np.sqrt(variance), NOISE_FLOOR * self.level)
        self.bin_sigma = sigma[1] / np.sqrt(self.share.clip(QUIET_SHARE))
        design = self._sensitivity(bins, model[bins], self.binned_fringe[bins])
        design *= to_frame[bins, None]
        # A transit's far skirts are all side lobes, and must not steer its amplitude or phase.
        design[~self.layout.in_beam[bins], AMPLITUDE : self.zero_cos.start] = 0
        values, sigmas = (residual * to_frame)[bins], sigma[:, bins].ravel()
        design = np.vstack([design.real, design.imag])
        design /= sigmas[:, None]
        return design, np.r_[values.real, values.imag] / sigmas

    def _busy_rows(self) -> Iterator[tuple[Floats, Floats]]:
        """Between transits the sky may never be quiet. Its fringes average out, and are noise to the zero levels."""
        layout, source = self.layout, self.source
        busy = ~self.used & ~layout.in_beam & (layout.binned(1.0 * self.good) > QUIET_SHARE)
        if not (busy.any() and layout.in_beam.any()):
            return
        data, reach = layout.binned(self.visibility, self.good), int(source.pass_s / np.diff(layout.time_s).min() / 2)
        left = data - layout.binned(source.zero[:, self.baseline])
        sigma = np.sqrt(running_mean(np.abs(left) ** 2, reach + 1) / 2) + NOISE_FLOOR * self.level
        sigma = sigma[busy] * np.sqrt(variance_inflation((left / sigma)[busy]))
        for part, values in ((self.zero_cos, data.real), (self.zero_sin, data.imag)):
            design = np.zeros((len(sigma), len(self.parameters)))
            design[:, part] = layout.zero_basis[busy] / sigma[:, None]
            yield design, values[busy] / sigma - design @ self.parameters

    def signals(self, index: Ints | slice) -> tuple[Complexes, Complexes]:
        """The corrected signal at some samples, and the satellite's part of it as without attenuation."""
        time_s, gain = self.source.samples.time_s[index], self.source.samples.gain[index]
        zero = np.interp(time_s, self.layout.time_s, self.binned_zero())
        total = correct_channels(self.visibility[index] - zero, *self.constants)
        calibrator = np.interp(time_s, self.layout.time_s, self.binned_gain()) * self.fringe[index]
        return self._seen(total), self._seen(total / gain - calibrator)

    def at_pass(self, one: Pass) -> Floats:
        """From the parameters to the constants of a `Ripple`."""
        design, lobe = np.zeros((4, len(self.parameters))), one.main_lobe
        middle = np.abs(self.layout.time_s - (lobe.start_s + lobe.end_s) / 2).argmin()
        design[0, LOG_GAIN] = design[1, QUADRATURE] = 1
        design[2, self.zero_cos] = design[3, self.zero_sin] = self.layout.zero_basis[middle]
        return design

    def zero_sigma(self, at: Bools) -> float:
        """The zero levels' error at the worst of these samples, or of all if there are none."""
        basis = self.layout.zero_basis[np.unique(self.layout.bin_of_sample[at | (not at.any())])]
        zeros = (np.sum(basis @ self.covariance[part, part] * basis, 1) for part in (self.zero_cos, self.zero_sin))
        return float(np.sqrt(max(own.max() for own in list(zeros)[: 2 - bool(self.source.single_output)])))

    def _ripple_rows(self) -> Iterator[tuple[Floats, Floats]]:
        for one in self.source.passes:
            if one.heard and one.heard.ripples:
                design = one.heard.ripples[self.baseline].design @ self.at_pass(one)
                yield design, one.heard.ripples[self.baseline].values - design @ self.parameters

    def white_noise(self) -> float:
        """Each channel's sample-to-sample noise, from the quiet stretches."""
        neighbours = self.quiet[2:] & self.quiet[1:-1] & self.quiet[:-2]
        if not neighbours.any():
            return NOISE_FLOOR * self.level
        values = self.visibility.real if self.source.single_output else self.visibility
        return max(robust_sigma(np.diff(values, 2)[neighbours]) / np.sqrt(6), NOISE_FLOOR * self.level)

    def _prior_rows(self) -> tuple[Floats, Floats]:
        prior, layout = self.prior, self.layout
        strength = max(abs(self.parameters[AMPLITUDE]), self.level)
        phase_mean, phase_sigma = prior.phase_rad or (self.parameters[PHASE], 2 * np.pi)
        phase_mean += 2 * np.pi * np.round((self.parameters[PHASE] - phase_mean) / (2 * np.pi))
        design = block_diag(
            np.diag(1 / np.array([prior.log_gain[1], prior.quadrature_rad[1], 10 * strength, phase_sigma])),
            layout.shape_prior / strength,
            np.eye(layout.shapes.shape[1]) / (2 * np.pi),
            layout.zero_prior / self.level,
            layout.zero_prior / self.level,
        )
        mean = np.zeros(len(self.parameters))
        mean[[LOG_GAIN, QUADRATURE, PHASE]] = prior.log_gain[0], prior.quadrature_rad[0], phase_mean
        return design, design @ (mean - self.parameters)

    def solve(self) -> "ReceiverFit":
        for step in range(STEPS):
            # The noise is fixed before the satellites join in, or their pull could pass itself off as noise.
            rows = [self._calibrator_rows(step <= CALIBRATOR_STEPS), self._prior_rows(), *self._busy_rows()]
            if step >= CALIBRATOR_STEPS or not self.used.any():
                rows += self._ripple_rows()
            move, self.covariance = solve_linear(*(np.concatenate(part) for part in zip(*rows, strict=True)))
            del rows  # tens of megabytes for a day's recording
            self.parameters += move / max(
                1, abs(move[PHASE]) / LONGEST_PHASE_STEP_RAD, np.abs(move[:AMPLITUDE]).max() / LONGEST_CHANNEL_STEP
            )
            self.converged = bool(np.all(np.abs(move) < np.sqrt(np.diag(self.covariance))))
            self.parameters[QUADRATURE] = self.parameters[QUADRATURE].clip(-WORST_QUADRATURE_RAD, WORST_QUADRATURE_RAD)
            # A negative amplitude is a phase half a turn away, unless the phase is known: then it is only noise.
            if self.parameters[AMPLITUDE] < 0 and self.prior.phase_rad is None:
                self.parameters[AMPLITUDE : self.phase_shapes.start] *= -1
                self.parameters[PHASE] = np.pi - self.parameters[PHASE]
            if self.converged and step > CALIBRATOR_STEPS:
                break
        return self

    def phase_sigma_rad(self, weights: Floats) -> float:
        """The error of a weighted sum of the bins' phases."""
        gradient = np.zeros(len(self.parameters))
        gradient[PHASE], gradient[self.phase_shapes] = weights.sum(), weights @ self.layout.shapes * self.drifting
        return float(np.sqrt(gradient @ self.covariance @ gradient))

    def bin_weights(self) -> Floats:
        """Each bin's share in what the calibrator says of the phase."""
        weights = np.abs(self.binned_gain()) ** 2 * self.used * self.layout.in_beam
        return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))

    @property
    def mean_phase_sigma_rad(self) -> float:
        return self.phase_sigma_rad(self.bin_weights())

    @property
    def calibrator_seen(self) -> bool:
        detected = self.parameters[AMPLITUDE] > 2 * np.sqrt(self.covariance[AMPLITUDE, AMPLITUDE])
        return bool(
            detected and (self.used & self.layout.in_beam).any() and self.mean_phase_sigma_rad < WORST_PHASE_SIGMA_RAD
        )

    def excess_phase_rad(self) -> Floats:
        """The fitted calibrator's phase beyond the geometric one, in each bin."""
        geometric_rad = self.layout.binned(self.layout.geometric_rad[:, self.baseline])
        return self.binned_phase_rad() + (self.source.rate_scale[self.baseline] - 1) * geometric_rad

    def rate_ratio(self) -> tuple[float, float]:
        """The fringe's rate over the predicted one, and its σ: the slope of the excess phase against the geometric."""
        weights, geometric_rad = self.bin_weights(), self.layout.binned(self.layout.geometric_rad[:, self.baseline])
        centred_rad = geometric_rad - weights @ geometric_rad
        slope = weights * centred_rad / (weights @ centred_rad**2)
        return 1 + float(slope @ self.excess_phase_rad()), self.phase_sigma_rad(slope)

    @property
    def drifts(self) -> bool:
        """Whether the phase runs at another rate than predicted, or wanders by more than its noise explains."""
        (ratio, sigma), drift = self.rate_ratio(), self.parameters[self.phase_shapes]
        chi2 = drift @ np.linalg.solve(self.covariance[self.phase_shapes, self.phase_shapes], drift)
        wanders = self.layout.in_beam.all() and chi2 > (np.sqrt(len(drift)) + SIGNIFICANT) ** 2
        return bool(wanders or abs(ratio - 1) > SIGNIFICANT * sigma or self.source.rate_scale[self.baseline] != 1)


def free_fit(source: "SourceFit", layout: Layout, baseline: int) -> tuple[ReceiverFit, ReceiverFit | None]:
    """The fit from this recording alone, and one whose phase may drift, where the calibrator can show a drift."""
    steady, drifting = ReceiverFit(source, layout, baseline, Prior(), drifting=False), None
    if layout.turns(baseline, steady.used) >= FEWEST_TURNS_FOR_RATE and not source.single_output:
        drifting = ReceiverFit(source, layout, baseline, Prior(), drifting=True).solve()
        drifting = drifting if drifting.calibrator_seen else None
    return drifting if drifting and drifting.drifts else steady.solve(), drifting
