"""What a pass's amplitude says of how it crossed the beam, whether its emitter is steady or not.

A straight crossing has three numbers, in beam widths: how far it had gone past its closest approach at a reference
time (its lead), how far it missed the axis, and its speed. Every cell of a grid in these is weighed.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d, grey_closing

from fringetrack._model.dual import Quantity, chain, value_of
from fringetrack.arrays import Floats, Ints, Vectors
from fringetrack.numerics.noise import correlation, whitener
from fringetrack.numerics.series import group_means
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM, USUAL_FLARE, USUAL_TAPER, voltage_pattern
from fringetrack.sky.frames import dot, unit
from fringetrack.sky.setup import Setup

STEP = 0.1
# Out to the second null: farther lobes depend on details of the dish that no model has.
LEADS, MISSES = np.arange(-16, 17) * STEP, (np.arange(22) + 0.5) * STEP
NULL_SPACING_FWHM = 0.9
# The beam is tabulated at these offsets, in beam widths.
OFFSETS = np.linspace(0, 16, 3200)
# Speeds, in units of that of a steady emitter through the main lobe that lasts as long.
SPEEDS = np.geomspace(0.35, 5.0, 19)
POINTS, HALF_SPAN_FWHM = 56, 2.3
# Errors of the voltage as shares of its peak: what a real beam departs by, and what scintillation and fading add.
BEAM_ERROR, SCINTILLATION, FADING = 0.05, 0.03, 0.3
# Beyond this offset only the level of the side lobes is believed, to this share.
FAR_FWHM, FAR_ERROR = 1.7, 0.4
# Over a beam width, the range and the angular speed change by about this share.
PERSPECTIVE = 0.08
SLOW_FADE_FWHM = 0.35
# One pass in ten has a fade as slow as the beam, as Faraday rotation gives at metre wavelengths. It leaves a smooth
# hump, which is displaced by this σ in beam widths along and across the track, and in the logarithm of its speed.
FADED_SHARE, FADE_SIGMAS = 0.1, np.array([0.25, 0.4, 0.3])
# The RMS width of a Gaussian that is cut at a twentieth of its peak, over its half-power width.
RMS_PER_FWHM = 0.37
# The count of emitters falls as strength^(−3/2), and strength is the voltage's scale squared.
COUNT_SLOPE = 3.0
# The errors' sizes are themselves uncertain, which gives the likelihood the tails of Student's t with 2 × TAIL degrees.
TAIL = 8.0
# Fading is believed at these odds. Any that is milder is left to the orbit fit's estimate of the noise.
PLAIN_ODDS = 100.0
# What the scene has found outweighs this coarser grid by these odds, but does not rule the rest out.
KNOWN_LOG_ODDS = np.log(1000)
# An emitter is keyed if this share of the main lobe's samples are as good as silent.
SILENT_SHARE, SILENT_LEVEL = 0.2, 0.05
# A fade goes this far down. Three peaks between fades give the beam's height, time and width, each to this share.
FADED, FEWEST_PEAKS, PEAK_ERROR = 0.6, 3, 0.1


@dataclass(frozen=True)
class Crossing:
    """`log_likelihood` has shape (leads, misses, speeds) and is 0 at its best. `emitter` is steady, fading or keyed.

    `unfaded_s` are the moments at which one that comes and goes repeatedly was at its full strength.
    """

    reference_s: float
    speeds_per_s: Floats
    log_likelihood: Floats
    emitter: str
    unfaded_s: Floats | None = None

    @property
    def best(self) -> tuple[float, float, float]:
        """The time of closest approach, the miss and the speed."""
        lead, miss, speed = np.unravel_index(self.log_likelihood.argmax(), self.log_likelihood.shape)
        return self.reference_s - LEADS[lead] / self.speeds_per_s[speed], MISSES[miss], self.speeds_per_s[speed]

    @property
    def side_lobe_probability(self) -> float:
        """That it missed the main lobe altogether."""
        weights = np.exp(self.log_likelihood).sum((0, 2))
        return float(weights[MISSES > FIRST_NULL_PER_FWHM].sum() / weights.sum())

    def blurred(self, sigma_fwhm: float) -> Floats:
        """The log likelihood if the beam's axis is uncertain by this much, as a maximum over where it may be."""
        table = self.log_likelihood
        for axis, grid in enumerate((LEADS, MISSES)):
            cost = 0.5 * ((grid[:, None] - grid) / np.hypot(sigma_fwhm, STEP / 2)) ** 2
            table = np.moveaxis((np.moveaxis(table, axis, -1)[..., None, :] - cost).max(-1), -1, axis)
        return table

    def _faded(self, sigma_fwhm: float) -> Floats:
        """The likelihood of `blurred` in two parts: as it is, and if a slow fade has moved and narrowed the hump.

        One that seems to have passed far off the axis needs a rare strength, and is the likelier to have faded.
        """
        likelihood = np.exp(self.blurred(sigma_fwhm))
        common = (crossing_gain(0.0, MISSES[:, None]) + SILENT_LEVEL) ** (COUNT_SLOPE / 2)
        moved = gaussian_filter(likelihood / common, FADE_SIGMAS / [STEP, STEP, np.log(SPEEDS[1] / SPEEDS[0])])
        return np.array([(1 - FADED_SHARE) * likelihood, FADED_SHARE * moved * common])

    @property
    def _may_have_faded(self) -> bool:
        """Whether its shape has doubled the chance of that."""
        parts = self._faded(0.0).sum((1, 2, 3))
        return bool(parts[1] > 2 * FADED_SHARE * parts.sum())

    def cells(self, setup: Setup, at_s: float, direction: Vectors, motion_rad_s: Vectors) -> tuple[Ints, Ints, Ints]:
        """The nearest cell to each track that has this direction and motion at `at_s`."""
        assert setup.beam_fwhm_rad is not None
        axis, later = setup.beam_axis_enu(np.array([at_s, at_s + 1]))
        offset, motion = (direction - axis) / setup.beam_fwhm_rad, (motion_rad_s - (later - axis)) / setup.beam_fwhm_rad
        lead, speed_per_s = dot(offset, unit(motion + 1e-30)), np.sqrt(dot(motion, motion))
        miss = np.sqrt(np.abs(dot(offset, offset) - lead**2))
        places = (
            (lead - speed_per_s * (at_s - self.reference_s) - LEADS[0]) / STEP,
            (miss - MISSES[0]) / STEP,
            np.log(speed_per_s / self.speeds_per_s[0] + 1e-30) / np.log(SPEEDS[1] / SPEEDS[0]),
        )
        sizes = self.log_likelihood.shape
        lead, miss, speed = (
            np.rint(np.nan_to_num(p)).clip(0, n - 1).astype(int) for p, n in zip(places, sizes, strict=True)
        )
        return lead, miss, speed

    def lobe_orders(self, time_s: Floats) -> Ints:
        """Each moment's lobe on the best crossing: 0 for the innermost that it entered, negative before."""
        closest_s, miss, speed_per_s = self.best
        along = speed_per_s * (time_s - closest_s)

        def ring(offset: Floats) -> Floats:
            return np.ceil((offset - FIRST_NULL_PER_FWHM) / NULL_SPACING_FWHM).clip(0)

        # A lobe that is only grazed makes no hump of its own.
        return (np.sign(along) * (ring(np.hypot(along, miss)) - ring(np.array(miss + 1.5 * STEP))).clip(0)).astype(int)


def crossing_gain(along_fwhm: Quantity, miss_fwhm: Quantity) -> Quantity:
    """The usual beam's power on a straight crossing."""
    offset = np.sqrt(along_fwhm * along_fwhm + miss_fwhm * miss_fwhm + 1e-12)
    voltage, slope = (np.interp(value_of(offset), OFFSETS, own, right=0) for own in _pattern())
    return chain(voltage**2, (4 * voltage * slope, offset))


@cache
def _pattern() -> tuple[Floats, ...]:
    return voltage_pattern(2 * OFFSETS, USUAL_TAPER, USUAL_FLARE)[:2]


def _point_times() -> Floats:
    return ((np.arange(POINTS) + 0.5) / POINTS * 2 - 1) * HALF_SPAN_FWHM


@cache
def _voltages() -> tuple[Floats, Floats]:
    """Every cell's voltage, shape (speeds, leads × misses, points), and its peak."""
    along = LEADS[:, None, None] + SPEEDS[:, None, None, None] * _point_times()
    voltages = np.sqrt(crossing_gain(along, MISSES[:, None])).reshape(len(SPEEDS), -1, POINTS)
    return voltages.astype(np.float32), voltages.max(-1) + 1e-6


def _log_likelihood(voltage: Floats, used: Ints, covariance: Floats, mean_gain: float) -> Floats:
    """Of voltage = scale × pattern + noise, at each cell's best scale, weighed by how rare that strength is.

    There is one covariance for each speed.
    """
    (patterns, peaks), white = _voltages(), np.array([whitener(one) for one in covariance])
    data, models = (
        white @ voltage,
        (patterns if len(used) == POINTS else patterns.take(used, -1)) @ white.swapaxes(1, 2).astype(np.float32),
    )
    power, match = (
        np.einsum("scp,scp->sc", models, models) + 1e-12,
        (models @ data[..., None].astype(np.float32))[..., 0],
    )
    # The scale cannot be less than the peak that was seen needs.
    scale = np.maximum(match / power, mean_gain * voltage.max() / peaks)
    chi2 = (data**2).sum(1)[:, None] - 2 * scale * match + scale**2 * power
    density = np.log(np.einsum("spp->sp", white)).sum(1)[:, None] - np.log(scale**2 * power) / 2
    return (density - chi2 / 2 - COUNT_SLOPE * np.log(scale / mean_gain)).T.reshape(len(LEADS), len(MISSES), -1)


def _beam_errors(points: Floats, voltage: Floats, envelope: Floats) -> Floats:
    """The covariance, for each speed, of what a straight crossing of the model's beam leaves out."""
    along, slope = np.outer(SPEEDS, points), np.gradient(gaussian_filter1d(voltage, 0.7), points)
    far = FAR_ERROR * envelope * (np.abs(along) - FAR_FWHM).clip(0, 1)
    # The curve may slide and stretch by a part of a cell, and perspective warps and tilts it.
    modes = [slope * STEP / 2 / SPEEDS[:, None], slope * points * np.log(SPEEDS[1] / SPEEDS[0]) / 2 + 0 * along]
    modes += [PERSPECTIVE * along * slope * points, PERSPECTIVE * along * voltage]
    covariance = sum(mode[:, :, None] * mode[:, None] for mode in modes) + BEAM_ERROR**2 * correlation(points, 0.3)
    return covariance + np.eye(len(points)) * (far**2 + (BEAM_ERROR / 2) ** 2)[:, None]


def _unfaded(amplitude: Floats, noise: Floats) -> Ints:
    """Where it touches the beam between fades. A main lobe's logarithm is concave, so that is on the upper hull."""
    from scipy.spatial import ConvexHull

    bright = np.flatnonzero(amplitude > np.maximum(SILENT_LEVEL / 2 * amplitude.max(), 4 * noise))
    if len(bright) < 2 * FEWEST_PEAKS:
        return bright[:0]
    level = np.log(amplitude[bright])
    corners = np.column_stack([np.r_[bright, bright[[0, -1]]], np.r_[level, 2 * [level.min() - 1]]])
    hull = np.sort(bright[[k for k in ConvexHull(corners).vertices if k < len(bright)]])
    share = amplitude / np.exp(np.interp(np.arange(len(amplitude)), hull, np.log(amplitude[hull])))
    # The outer flanks of the first and last peaks may be fades too, so only the ends of the bridges count.
    bridges = [(a, b) for a, b in pairwise(hull) if share[a:b].min() < FADED]
    return np.unique(np.array(bridges, int)) if len(bridges) >= FEWEST_PEAKS - 1 else bright[:0]


def weigh_crossings(
    time_s: Floats, amplitude: Floats, noise: Floats, rates_per_s: tuple[float, float], side_lobes: bool = False
) -> Crossing:
    """`amplitude` is unbiased, with 1σ `noise`. `rates_per_s` bound the speed, in beam widths a second.

    It may be known to be steady and in the `side_lobes`, whose nulls would pass for fades.
    """
    smooth, sample_noise = gaussian_filter1d(amplitude, 1.0), noise
    bright = np.gradient(time_s) * (smooth - np.maximum(0.05 * smooth.max(), noise)).clip(1e-300)
    reference_s, step_s = np.average(time_s, weights=bright), float(np.median(np.diff(time_s)))
    duration_s = max(np.sqrt(np.average((time_s - reference_s) ** 2, weights=bright)) / RMS_PER_FWHM, 3 * step_s)
    x, points = (time_s - reference_s) / duration_s, _point_times()
    spacing = points[1] - points[0]
    used = np.flatnonzero(np.abs(points[:, None] - x).min(1) < max(spacing, step_s / duration_s))
    place, points = np.floor(x / spacing), points[used]
    level = np.interp(points, group_means(place, x), group_means(place, amplitude))
    noise = np.interp(points, x, noise) / np.sqrt(max(spacing * duration_s / step_s, 1)) / level.max()
    voltage = np.sqrt(level.clip(0) / level.max())
    envelope = gaussian_filter1d(grey_closing(voltage, POINTS // 5), 1.0)

    shared = _beam_errors(points, voltage, envelope) + np.diag(noise**2 / (4 * voltage**2 + 2 * noise))
    quick = (np.eye(len(points)) + correlation(points, 0.2) + correlation(points, 1.0)) * np.outer(envelope, envelope)
    slow = np.exp(-0.5 * ((points[:, None] - points) / SLOW_FADE_FWHM) ** 2) * np.outer(envelope, envelope)
    # Steady; fading slowly, as a turning polarisation does; and tumbling or keyed. Fades only take away.
    kinds = (
        (SCINTILLATION**2 * quick, 1.0),
        (SCINTILLATION**2 * quick + FADING**2 * slow, 0.7),
        (FADING**2 * quick, 0.5),
    )
    tables = np.array(
        [_log_likelihood(voltage, used, shared + own, gain) for own, gain in kinds[: 1 if side_lobes else None]]
    )
    tables += side_lobes * KNOWN_LOG_ODDS * (MISSES > FIRST_NULL_PER_FWHM)[:, None]
    speeds_per_s = SPEEDS / duration_s
    too_fast_or_slow = np.minimum((np.log(speeds_per_s / speeds_per_s.clip(*rates_per_s)) / 0.1) ** 2 / 2, 20)
    likelihood = np.exp(tables - too_fast_or_slow - (tables - too_fast_or_slow).max())

    strong = np.interp(x, points, envelope, left=0, right=0) > 0.6
    silent = amplitude[strong] < SILENT_LEVEL * np.interp(x[strong], points, envelope) ** 2 * level.max()
    steady = likelihood[0].sum() * PLAIN_ODDS > likelihood[1:].sum()
    emitter = "steady" if steady else "keyed" if silent.sum() > SILENT_SHARE * len(silent) else "fading"
    unfaded, total = np.zeros(0, int) if steady else _unfaded(amplitude, sample_noise), likelihood.sum(0)
    if repeats := len(unfaded) > 0:
        nearest, first = np.unique(np.abs(_point_times() - x[unfaded, None]).argmin(1), return_index=True)
        voltage = np.sqrt(amplitude[unfaded][first] / amplitude[unfaded].max())
        errors = np.diag((PEAK_ERROR * voltage) ** 2 + BEAM_ERROR**2) + np.zeros((len(SPEEDS), 1, 1))
        table = _log_likelihood(voltage, nearest, errors, 1.0) - too_fast_or_slow
        total = np.exp(table - table.max())
    table = -TAIL * np.log1p(-np.log(total / total.max() + 1e-300) / TAIL)
    unfaded_s = time_s[unfaded] if repeats else None
    return Crossing(float(reference_s), speeds_per_s, table.astype(np.float32), emitter, unfaded_s)
