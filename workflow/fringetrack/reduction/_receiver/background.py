"""What is there without a satellite: drifting zero levels and the calibrator's fringe."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.numerics.series import group_means, hat_basis
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.sky.baselines import bandwidth_loss, geometric_phase_rad
from fringetrack.sky.beam import main_lobe_power
from fringetrack.sky.frames import dot, separation_rad, unit
from fringetrack.sky.setup import Setup

# The background may bend only over several passes' length, or it would swallow them.
KNOT_SPACING_PASSES = 6
LONGEST_KNOT_SPACING_S = 7200.0
MOST_KNOTS = 100
BIN_PHASE_RAD = 0.3
IN_BEAM_GAIN = 0.1
# With less of a turn than this, drifting zero levels can imitate any fringe rate.
FEWEST_TURNS_FOR_RATE = 0.75
# Six printed digits, the least that recordings carry, set the noise of a noise-free file.
NOISE_FLOOR = 1e-5


@dataclass(frozen=True)
class Layout:
    """The background's shapes, on bins short enough for the calibrator's fringe.

    The calibrator is `envelope · (1 + shapes @ a) · fringe`. Each `*_prior` matrix turns
    coefficients, as fractions of the signal, into unit-variance residuals.
    """

    sample_time_s: Floats
    bin_of_sample: Ints
    time_s: Floats
    zero_basis: Floats
    zero_prior: Floats
    envelope: Floats
    shapes: Floats
    shape_prior: Floats
    geometric_rad: Floats  # (samples, baselines)
    loss: Floats  # (samples, baselines)

    @property
    def in_beam(self) -> Bools:
        return self.envelope > IN_BEAM_GAIN

    def binned(self, values: Floats, weights: Floats | None = None) -> Floats:
        return group_means(self.bin_of_sample, values, weights)

    def sampled(self, values: Floats) -> Floats:
        return np.interp(self.sample_time_s, self.time_s, values)

    def turns(self, baseline: int, used: Bools) -> float:
        """How many fringes the calibrator makes over the bins that are used."""
        phase_rad = self.binned(self.geometric_rad[:, baseline])[used & self.in_beam]
        return float(np.ptp(phase_rad) / (2 * np.pi)) if len(phase_rad) else 0.0


@dataclass(frozen=True)
class Background:
    """A first fit on one baseline, at every sample. `mirror` is the calibrator's echo in unequal channels."""

    zero: Complexes
    calibrator: Complexes
    mirror: Complexes


class FirstFit(NamedTuple):
    """Arrays of shape (samples, baselines). `noise` is the 1σ of the `residual` where it is quiet."""

    zero: Complexes
    calibrator: Complexes
    residual: Complexes
    noise: Floats
    rate_scale: Floats


def _drift_scan_shapes(setup: Setup, time_s: Floats, fwhm_rad: float) -> tuple[Floats, Floats]:
    """The nominal beam, and Hermite terms that let the real one be shifted, wider or skewed."""
    source_enu, axis_enu = setup.source_enu(time_s), setup.beam_axis_enu(time_s)
    east_enu = unit(np.cross(setup.site.pole_enu, axis_enu) + 1e-12)
    along = (dot(source_enu, east_enu) / (fwhm_rad / np.sqrt(8 * np.log(2)))).clip(-8, 8)
    shapes = np.polynomial.hermite_e.hermevander(along, 5)[:, 1:] / np.sqrt([1, 2, 6, 24, 120])
    return main_lobe_power(separation_rad(source_enu, axis_enu), fwhm_rad), shapes


def lay_out(samples: Samples, setup: Setup, pass_s: float, drift_per_hour: float) -> Layout:
    """`pass_s` is how long the slowest target stays in the beam."""
    time_s, span_s = samples.time_s, samples.time_s[-1] - samples.time_s[0]
    spacing_s = min(KNOT_SPACING_PASSES * pass_s, LONGEST_KNOT_SPACING_S)
    knots_s = np.linspace(time_s[0], time_s[-1], min(int(np.ceil(span_s / spacing_s)), MOST_KNOTS) + 1)
    bin_s = min(BIN_PHASE_RAD / setup.sidereal_fringe_rate_rad_s.max(), spacing_s / 40, span_s / 40)
    sample_number = np.rint((time_s - time_s[0]) / samples.step_s).astype(int)
    bin_of_sample = np.unique(sample_number // max(int(bin_s / samples.step_s), 1), return_inverse=True)[1]
    bin_time_s = group_means(bin_of_sample, time_s)

    hats, identity = hat_basis(bin_time_s, knots_s), np.eye(len(knots_s))
    walk = np.diff(identity, axis=0) / (drift_per_hour * np.sqrt((knots_s[1] - knots_s[0]) / 3600))
    level_prior = np.vstack([walk, identity.mean(0, keepdims=True)])
    envelope, shapes, shape_prior = np.ones(len(bin_time_s)), hats - hats.mean(0), level_prior
    geometric_rad, loss = np.zeros(samples.flags.shape), np.ones(samples.flags.shape)
    if setup.source is not None:
        source_enu = setup.source_enu(time_s)
        geometric_rad = geometric_phase_rad(setup.baselines_enu_m, source_enu, setup.wavelength_m)
        loss = bandwidth_loss(setup.baselines_enu_m, source_enu, setup.bandwidth_hz)
        if setup.pointing_enu is not None and setup.beam_fwhm_rad:
            envelope, shapes = _drift_scan_shapes(setup, bin_time_s, setup.beam_fwhm_rad)
            shape_prior = np.eye(shapes.shape[1])
    if setup.source is None or envelope.max() <= IN_BEAM_GAIN:
        envelope = np.zeros(len(bin_time_s))
    return Layout(
        time_s, bin_of_sample, bin_time_s, hats, level_prior, envelope, shapes, shape_prior, geometric_rad, loss
    )


def unit_fringe(layout: Layout, samples: Samples, baseline: int, rate_scale: float = 1.0) -> Complexes:
    """The calibrator's fringe at every sample, before the beam and the attenuator."""
    phase_rad = rate_scale * layout.geometric_rad[:, baseline] + samples.internal_phase_rad[:, baseline]
    return layout.loss[:, baseline] * np.exp(1j * phase_rad)


def find_rate_scale(layout: Layout, samples: Samples, baseline: int, weights: Floats) -> float:
    """The observed fringe rate over the predicted one; exactly 1 unless another rate fits far better."""
    bin_weights = layout.binned(weights)
    used = (bin_weights > 0) & layout.in_beam
    turns = layout.turns(baseline, used)
    if turns < FEWEST_TURNS_FOR_RATE or used.sum() < 8:
        return 1.0
    rows = np.flatnonzero(used)
    phase_rad = layout.binned(layout.geometric_rad[:, baseline], weights)
    # A few tens of turns settle the rate, and keep the scan's cost the same for any length.
    rows = rows[np.abs(phase_rad[rows] - phase_rad[rows[len(rows) // 2]]) < 2 * np.pi * 20]
    root = np.sqrt(bin_weights[rows])
    zero_basis = layout.zero_basis[rows]
    zero_space = np.linalg.qr(zero_basis[:, zero_basis.any(0)] * root[:, None])[0]
    data = layout.binned(samples.visibility[:, baseline], weights)[rows] * root
    data = data - zero_space @ (zero_space.T @ data)
    scales = np.r_[1.0, np.arange(-2.5, 2.5, 0.05 / min(turns, 40))]
    carrier = samples.gain * unit_fringe(layout, samples, baseline, 0.0)
    carrier = (layout.binned(carrier, weights) * layout.envelope)[rows] * root

    def explained_at(some: Floats) -> Floats:
        fringes = carrier[:, None] * np.exp(1j * phase_rad[rows, None] * some)
        fringes -= zero_space @ (zero_space.T @ fringes)
        return np.abs(data.conj() @ fringes) ** 2 / ((np.abs(fringes) ** 2).sum(0) + 1e-300)

    # In parts, to bound the memory.
    explained = np.concatenate([explained_at(some) for some in np.array_split(scales, len(rows) // 64 + 1)])
    left = np.vdot(data, data).real - explained
    best = int(left.argmin())
    # Unequal channels leave a few per cent at the true rate, and must not be taken for a wrong one.
    clearly_better = left[best] < 0.5 * left[0] and left[0] > 0.1 * explained[best]
    return float(scales[best]) if clearly_better else 1.0


def fit_background(layout: Layout, samples: Samples, baseline: int, weights: Floats, rate_scale: float) -> Background:
    """The linear start of `ReceiverFit`.

    `weights` are each sample's inverse variance, and zero where it is not used.
    """
    data = layout.binned(samples.visibility[:, baseline], weights)
    root = np.sqrt(layout.binned(weights))
    level = float(np.sqrt(np.sum(np.abs(root * data) ** 2) / (np.sum(root**2) or 1))) or 1.0
    in_beam = root * layout.envelope
    strength = max(float(np.sqrt(np.sum(np.abs(in_beam * data) ** 2) / (np.sum(in_beam**2) or 1))), level)

    fringe = unit_fringe(layout, samples, baseline, rate_scale)
    seen = layout.binned(samples.gain * fringe, weights) * layout.envelope
    shapes, own = np.column_stack([np.ones(len(seen)), layout.shapes]), block_diag(0.3, layout.shape_prior) / strength
    # A single output's mirror image is as strong as the calibrator, and otherwise a tenth of it.
    mirrored = own if not data.imag.any() else 10 / strength * np.eye(1)
    design = np.column_stack(
        [layout.zero_basis, seen[:, None] * shapes, seen.conj()[:, None] * shapes[:, : len(mirrored.T)]]
    )
    prior = block_diag(layout.zero_prior / level, own, mirrored)
    solution, _ = solve_linear(np.vstack([design * root[:, None], prior]), np.r_[data * root, np.zeros(len(prior))])
    zero, direct, mirror = np.split(solution, np.cumsum([layout.zero_basis.shape[1], shapes.shape[1]]))
    gains = (layout.sampled(layout.envelope * (shapes[:, : len(own)] @ own)) for own in (direct, mirror))
    return Background(layout.sampled(layout.zero_basis @ zero), next(gains) * fringe, next(gains) * fringe.conj())
