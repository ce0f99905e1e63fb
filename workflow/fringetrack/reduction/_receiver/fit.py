"""One baseline's channel constants, zero levels and calibrator, fitted together.

The calibrator's fringe gives all of them when it turns quickly. When it is slow, the satellite's
own fringes supply the rest: wrong constants put a ripple on its otherwise smooth amplitude and phase.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.numerics.series import polynomial_basis, robust_sigma, running_median, runs, variance_inflation
from fringetrack.reduction._receiver.attenuation import fit_edges
from fringetrack.reduction._receiver.background import Layout, unit_fringe
from fringetrack.reduction._scene.passes import Lobe
from fringetrack.reduction._scene.unwrapping import unwrap
from fringetrack.reduction.source import NOISE_FLOOR, SourceFit

LOG_GAIN, QUADRATURE, AMPLITUDE, PHASE = range(4)
SMOOTH_DEGREE = 6
MOST_FRINGE_SAMPLES = 400
STEPS, CALIBRATOR_STEPS = 8, 3
# No real beam follows a polynomial better than this, however quiet the receiver.
SMOOTHNESS = 0.003
# Sets only the relative weight of faint and bright samples; the level is measured.
USUAL_SCINTILLATION = 0.05


@dataclass(frozen=True)
class Prior:
    """Mean and σ of the log gain ratio, the quadrature error and the instrumental phase (radians)."""

    log_gain: tuple[float, float] = (0.0, 0.2)
    quadrature_rad: tuple[float, float] = (0.0, np.radians(15))
    phase_rad: tuple[float, float] | None = None


def correct_channels(visibility: Complexes, gain_ratio: Floats | float, quadrature_rad: Floats | float) -> Complexes:
    """A·exp(iφ) from COS = A cos φ and SIN = gain_ratio · A sin(φ + quadrature), zero levels already removed."""
    cos = visibility.real
    return cos + 1j * (visibility.imag / gain_ratio - cos * np.sin(quadrature_rad)) / np.cos(quadrature_rad)


def distort_channels(signal: Complexes, gain_ratio: Floats | float, quadrature_rad: Floats | float) -> Complexes:
    """The inverse of `correct_channels`."""
    return signal.real + 1j * gain_ratio * (signal * np.exp(1j * quadrature_rad)).imag


class ReceiverFit:
    """Gauss-Newton on one baseline. After `solve`, `parameters` and `covariance` hold the answer.
    It has `converged` if the last step was smaller than the errors.

    The parameters are the four named above, the calibrator's amplitude shapes, its phase shapes
    (held at zero unless `drifting`), and the zero level's knots in COS and then in SIN.
    """

    def __init__(self, source: SourceFit, layout: Layout, baseline: int, prior: Prior, drifting: bool) -> None:
        self.source, self.layout, self.baseline, self.prior, self.drifting = source, layout, baseline, prior, drifting
        samples = source.samples
        self.visibility, self.good = samples.visibility[:, baseline], samples.good[:, baseline]
        self.quiet = self.good & source.quiet
        self.fringe = unit_fringe(layout, samples, baseline, source.rate_scale[baseline])
        self.share = layout.binned(self.quiet.astype(float))
        self.used = self.share > 0.3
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
        return corrected - self.binned_gain() * self.binned_fringe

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
        return columns

    def _calibrator_rows(self, measure_noise: bool) -> tuple[Floats, Floats]:
        """Rows along and across the calibrator's phasor, since its amplitude and phase scatter differently."""
        bins, residual = np.flatnonzero(self.used), self.binned_residual()
        model = self.binned_gain() * self.binned_fringe
        to_frame = np.sqrt(self.share) * np.exp(-1j * np.angle(model) * self.layout.in_beam)
        sigma = self._noise
        for group in (self.used & self.layout.in_beam, self.used & ~self.layout.in_beam):
            if measure_noise and group.sum() > 4:
                turned = (residual * to_frame)[group]
                for row, part in enumerate((turned.real, turned.imag)):
                    variance = np.mean(part**2) * variance_inflation(part) / (1 - 4 / group.sum())
                    sigma[row, group] = max(np.sqrt(variance), NOISE_FLOOR * self.level)
        self.bin_sigma = sigma[1] / np.sqrt(self.share.clip(0.3))
        design = self._sensitivity(bins, model[bins], self.binned_fringe[bins])
        design *= to_frame[bins, None]
        # A transit's far skirts are all side lobes, and must not steer its amplitude or phase.
        design[~self.layout.in_beam[bins], AMPLITUDE : self.zero_cos.start] = 0
        values, sigmas = (residual * to_frame)[bins], sigma[:, bins].ravel()
        design = np.vstack([design.real, design.imag])
        design /= sigmas[:, None]
        return design, np.r_[values.real, values.imag] / sigmas

    def _switch_rows(self) -> list[tuple[Floats, Floats]]:
        """A rough zero level from each attenuator switch, to start the satellite's fringes from."""
        samples, rows = self.source.samples, []
        zero = self.source.zero[:, self.baseline]
        for first, stop in runs(samples.gain < samples.gain.max()):
            gain = samples.gain[first] / samples.gain.max()
            edges = fit_edges(samples.time_s, self.visibility - zero, self.good, (first, stop), gain)
            if edges is not None and not self.quiet[first:stop].any():
                middle = self.layout.bin_of_sample[(first + stop) // 2]
                lack = zero[(first + stop) // 2] + edges.zero_offset - self.binned_zero()[middle]
                design = np.zeros((2, len(self.parameters)))
                design[0, self.zero_cos] = design[1, self.zero_sin] = self.layout.zero_basis[middle]
                rows.append((design / edges.zero_sigma, np.array([lack.real, lack.imag]) / edges.zero_sigma))
        return rows

    def signals(self, index: Ints | slice) -> tuple[Complexes, Complexes]:
        """The corrected signal at some samples, and the satellite's part of it as without attenuation."""
        time_s, gain = self.source.samples.time_s[index], self.source.samples.gain[index]
        zero = np.interp(time_s, self.layout.time_s, self.binned_zero())
        total = correct_channels(self.visibility[index] - zero, *self.constants)
        return total, total / gain - np.interp(time_s, self.layout.time_s, self.binned_gain()) * self.fringe[index]

    def _satellite_rows(self, start_s: float, end_s: float) -> list[tuple[Floats, Floats]]:
        samples = self.source.samples
        index = np.arange(*np.searchsorted(samples.time_s, [start_s, end_s]))
        index = index[self.good[index]]
        if len(index) < 2 * SMOOTH_DEGREE:
            return []
        level = running_median(np.abs(self.signals(index)[1]), 2)
        bright = np.flatnonzero(level > 0.1 * level.max())
        spare = max(bright[-1] - bright[0] - MOST_FRINGE_SAMPLES, 0) // 2
        index = index[bright[0] + spare : bright[-1] + 1 - spare] if len(bright) else index[:0]
        if len(index) < 2 * SMOOTH_DEGREE:
            return []
        time_s, gain = samples.time_s[index], samples.gain[index]
        total, satellite = self.signals(index)
        if not satellite.all():
            return []
        phase_rad, piece = unwrap(time_s, satellite, np.ones(len(index), bool), samples.step_s)
        smooth, calibrator = polynomial_basis(time_s, SMOOTH_DEGREE), total - gain * satellite
        steps = [(time_s >= a.start_s) & (time_s <= a.end_s) for a in self.source.attenuation if not a.logged]
        series = [
            (np.log(np.abs(satellite)), np.column_stack([smooth, *steps])),
            (phase_rad, np.column_stack([smooth, piece[:, None] == np.unique(piece)])),
        ]
        # The ripple is shaped from the trend: shaped from the noisy signal, it would fit the noise.
        log_amplitude, trend_rad = (basis @ np.linalg.lstsq(basis, values, rcond=None)[0] for values, basis in series)
        expected = gain * np.exp(log_amplitude + 1j * trend_rad)
        ripple = self._sensitivity(self.layout.bin_of_sample[index], expected + calibrator, gain * self.fringe[index])
        if not self.layout.in_beam.all():
            ripple[:, AMPLITUDE : self.zero_cos.start] = 0  # a transit's shape is measured only in the clear
        ripple /= expected[:, None]
        # Where the satellite is faint, the receiver's noise and the calibrator's scintillation add to its own.
        faint = np.hypot(1, np.hypot(self.white_noise() / USUAL_SCINTILLATION, np.abs(calibrator)) / np.abs(expected))
        parts = zip(series, (ripple.real, ripple.imag), strict=True)
        return [_ripple_rows(values, part, basis, faint) for (values, basis), part in parts]

    def white_noise(self) -> float:
        """Each channel's sample-to-sample noise, from the quiet stretches."""
        neighbours = self.quiet[2:] & self.quiet[1:-1] & self.quiet[:-2]
        if not neighbours.any():
            return NOISE_FLOOR * self.level
        return max(robust_sigma(np.diff(self.visibility, 2)[neighbours]) / np.sqrt(6), NOISE_FLOOR * self.level)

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

    @cached_property
    def _clean_lobes(self) -> list[Lobe]:
        """Only a steady satellite that has the beam to itself is smooth enough to show the channels' ripple.

        Under an attenuator the ripple of the zero levels is so large that it shows anyway, and looks like fading.
        """
        lobes = [one.main_lobe for one in self.source.passes]
        return [
            lobe
            for one, lobe in zip(self.source.passes, lobes, strict=True)
            if any(a.start_s < lobe.end_s and lobe.start_s < a.end_s for a in self.source.attenuation)
            or (
                (one.crossing is None or one.crossing.emitter == "steady")
                and sum(other.start_s < lobe.end_s and lobe.start_s < other.end_s for other in lobes) == 1
            )
        ]

    def solve(self) -> "ReceiverFit":
        for step in range(STEPS):
            # The noise is fixed before the satellites join in, or their pull could pass itself off as noise.
            rows = [self._calibrator_rows(step <= CALIBRATOR_STEPS), self._prior_rows(), *self._switch_rows()]
            if step >= CALIBRATOR_STEPS or not self.used.any():
                for lobe in self._clean_lobes:
                    rows += self._satellite_rows(lobe.start_s, lobe.end_s)
            move, self.covariance = solve_linear(*(np.concatenate(part) for part in zip(*rows, strict=True)))
            del rows  # tens of megabytes for a day's recording
            self.parameters += move / max(1, abs(move[PHASE]) / 0.7, np.abs(move[:AMPLITUDE]).max() / 0.2)
            self.converged = bool(np.all(np.abs(move) < np.sqrt(np.diag(self.covariance))))
            self.parameters[QUADRATURE] = self.parameters[QUADRATURE].clip(-1.2, 1.2)
            # A negative amplitude is a phase half a turn away, unless the phase is known: then it is only noise.
            if self.parameters[AMPLITUDE] < 0 and self.prior.phase_rad is None:
                self.parameters[AMPLITUDE], self.parameters[PHASE] = (
                    -self.parameters[AMPLITUDE],
                    self.parameters[PHASE] + np.pi,
                )
                self.parameters[self.amplitude_shapes] *= -1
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


def _ripple_rows(values: Floats, ripple: Floats, smooth: Floats, relative_sigma: Floats) -> tuple[Floats, Floats]:
    """Whitened rows for `values = smooth trend + ripple @ change`, with first-order correlated noise."""
    table = np.column_stack([values, ripple]) / relative_sigma[:, None]
    smooth = smooth / relative_sigma[:, None]

    def detrended(table: Floats, smooth: Floats) -> Floats:
        return table - smooth @ np.linalg.lstsq(smooth, table, rcond=None)[0]

    scatter = detrended(table[:, :1], smooth)[:, 0]
    # Removing the trend hides part of the correlation; the added term is the usual small-sample bias.
    memory = np.dot(scatter[1:], scatter[:-1]) / (np.dot(scatter, scatter) + 1e-300) + smooth.shape[1] / len(values)
    memory = float(np.clip(memory, 0, 0.95))
    table, smooth = table[1:] - memory * table[:-1], smooth[1:] - memory * smooth[:-1]
    scatter = detrended(table[:, :1], smooth)[:, 0]
    sigma = robust_sigma(scatter) * np.sqrt(len(scatter) / max(len(scatter) - smooth.shape[1], 1))
    sigma = np.hypot(sigma, SMOOTHNESS)
    weights = 1 / np.maximum(sigma, np.abs(scatter) / 2)[:, None]
    table = detrended(table * weights, smooth * weights)
    return table[:, 1:], table[:, 0]
