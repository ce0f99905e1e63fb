"""What real receivers do to their samples, found in the data and undone.

A channel that is n samples late turns the phase by −2π·n·(f − f_tuned)/rate. A wide emitter shows that across its
band at once. A carrier shows it only where n changes, and otherwise it is left to the fit as `Delay`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import ifft
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from fringetrack._radio.band import Band
from fringetrack._radio.emitters import smooth_curve
from fringetrack._radio.spectrum import Emission
from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.sky.frames import wrap_rad

MOST_LAG, SIGNIFICANT = 32, 6.0
# Gain that is left alone keeps within this factor.
STEADY_GAIN = 1.6
# On each side of a break, a cubic follows a pass's phase and frequency for this long.
SIDE_S, FEWEST_ON_A_SIDE, MOST_BREAKS = 25.0, 6, 6
LOST_S = np.arange(0.25, 30, 0.05)
# Multipath and scintillation move a phase by this much however strong the signal is.
LEAST_SCATTER_RAD = 0.03
# A reading with one more free number must gain this much in χ².
PER_PARAMETER = 6.0


def steady_gains(level: Floats) -> Floats | None:
    """What to divide each row's cross spectra by, from each antenna's noise `level`. None if no gain has moved."""
    level = median_filter(level, (3, 1), mode="nearest") / np.median(level, 0).clip(1e-300)
    low, high = np.quantile(level, [0.03, 0.97], axis=0)
    if np.all(high < STEADY_GAIN * low) or not np.all(low > 0):
        return None
    return np.sqrt(level[:, :1] * level[:, min(level.shape[1] - 1, 1) :]).clip(1e-6)


def find_lags(band: Band) -> Ints:
    """In samples, for each row and baseline. Each may change once."""
    reach, lags = min(MOST_LAG, band.left.shape[2] // 4), np.zeros((len(band.left), band.left.shape[1]), int)
    for b in range(0 if band.real else lags.shape[1]):
        whitened = (band.cross[:, b] - band.still[b]) * np.sqrt(band.weight[b])
        # Neighbouring channels share any line that falls between them, so only what lies further apart counts.
        if not _is_wide(whitened):
            continue
        power = np.roll(np.abs(ifft(whitened, norm="ortho")) ** 2, reach, 1)[:, : 2 * reach + 1]
        before = np.cumsum(power, 0)
        cut = int((before.max(1) + (before[-1] - before).max(1)).argmax()) + 1
        early, late = int(before[cut - 1].argmax()), int((before[-1] - before[cut - 1]).argmax())
        if not (_beats(power[:cut], early, late) and _beats(power[cut:], late, early)):
            early = late = int(before[-1].argmax())
        for rows, best in ((slice(cut), early), (slice(cut, None), late)):
            lags[rows, b] = (reach - best) * _beats(power if early == late else power[rows], best, reach)
    return lags


def _is_wide(whitened: Complexes) -> bool:
    product = (whitened[:, 4:] * whitened[:, :-4].conj()).sum(1)
    strong = np.sort(np.abs(whitened) ** 2, 1)[:, ::-1]
    return bool(np.abs(product).mean() > 0.2 * strong[:, :3].sum(1).mean())


def _beats(power: Floats, lag: int, other: int) -> bool:
    gain = power[:, lag] - power[:, other]
    return len(gain) > FEWEST_ON_A_SIDE and bool(gain.mean() * np.sqrt(len(gain)) > SIGNIFICANT * gain.std())


def without_lags(cross: Complexes, lags: Ints) -> Complexes:
    share = np.arange(cross.shape[2]) / cross.shape[2] - 0.5
    return cross * np.exp(2j * np.pi * lags[..., None] * share).astype(np.complex64)


@dataclass(frozen=True)
class Break:
    """After `at_s`: seconds were `lost_s`, or each baseline's channel `slipped`, or its phase `turned_rad`."""

    at_s: float
    lost_s: float
    slipped: Ints
    turned_rad: Floats

    def later_s(self, time_s: Floats) -> Floats:
        return time_s + self.lost_s * (time_s > self.at_s)

    def undone(self, one: Emission, tuned_hz: float, rate_hz: float) -> Emission:
        after, turned_rad = (
            one.time_s[:, None] > self.at_s,
            self.turned_rad - _per_sample_rad(one, tuned_hz, rate_hz)[:, None] * self.slipped,
        )
        return replace(
            one, time_s=self.later_s(one.time_s), visibility=one.visibility * np.exp(-1j * turned_rad * after)
        )


def _per_sample_rad(one: Emission, tuned_hz: float, rate_hz: float) -> Floats:
    shift_hz, known = one.spectrum.shift_hz, np.isfinite(one.spectrum.shift_hz)
    smooth_hz = smooth_curve(one.time_s[known], shift_hz[known], np.ones(known.sum()), one.time_s)
    return 2 * np.pi * (one.spectrum.nominal_hz + smooth_hz - tuned_hz) / rate_hz


def _chi2(x: Floats, values: Floats, sigma: Floats, after: Bools, turns: bool) -> tuple[Floats, Floats]:
    """Of a cubic through each row of `values`, and the step that it leaves. With `turns`, that may be whole turns."""
    design = (
        np.concatenate([np.polynomial.polynomial.polyvander(x, 3), (0 * x + after)[..., None]], -1) / sigma[:, None]
    )
    covariance = np.linalg.inv(design.swapaxes(-1, -2) @ design)
    solution = covariance @ design.swapaxes(-1, -2) @ (values / sigma)[..., None]
    free = (((design @ solution)[..., 0] - values / sigma) ** 2).sum(-1)
    step = wrap_rad(solution[..., -1, 0]) if turns else solution[..., -1, 0]
    return np.array([free + step**2 / covariance[..., -1, -1], free]), step


def _read_break(one: Emission, k: int, tuned_hz: float, rate_hz: float, declared: bool) -> Break | None:
    """The likeliest reading of what happened just after sample `k`, or None if nothing did."""
    x, baselines = (one.time_s - one.time_s[k]) / SIDE_S, one.visibility.shape[1]
    used = np.flatnonzero(
        (np.abs(x) < 1 + (one.time_s[k + 1] - one.time_s[k]) / SIDE_S) & np.isfinite(one.spectrum.shift_hz)
    )
    used = used[(used < k) | (used > k + 1) | declared]  # the sample that holds the break is a mixture
    x, after = x[used], used > k
    if min(after.sum(), (~after).sum()) < FEWEST_ON_A_SIDE:
        return None
    later, slips = x + np.outer(np.r_[0, LOST_S], after) / SIDE_S, np.arange(-MOST_LAG // 2, MOST_LAG // 2 + 1)
    wide = one.spectrum.width_hz > rate_hz / MOST_LAG  # its slips were found across its band
    per_sample_rad = _per_sample_rad(one, tuned_hz, rate_hz)[used]
    series = [(one.spectrum.shift_hz[used], one.spectrum.sigma_hz[used], False)]
    for own, noise in zip(one.visibility[used].T, one.noise, strict=True):
        series.append((np.unwrap(np.angle(own)), np.hypot(noise / np.abs(own), LEAST_SCATTER_RAD), True))
    lost, slipped, turned_rad, costs = (
        np.zeros(len(later)),
        np.zeros(baselines, int),
        np.zeros(baselines),
        np.zeros(baselines + 1),
    )
    for b, (values, sigma, turns) in enumerate(series):
        (held, free), step = _chi2(later, values, sigma, after, turns)
        scale = max(free.min() / (len(x) - 5), 1)
        lost, costs[b] = lost + held / scale, held[0] / scale
        if turns:
            by_slip = _chi2(x, values + np.outer(slips, per_sample_rad * after), sigma, after, True)[0][0] / scale
            options = [
                costs[b],
                np.inf if declared or wide else by_slip.min() + 3 * PER_PARAMETER,
                free[0] / scale + PER_PARAMETER * (0 if declared else 5),
            ]
            costs[b], choice = min(options), np.argmin(options)
            slipped[b - 1], turned_rad[b - 1] = slips[by_slip.argmin()] * (choice == 1), step[0] * (choice == 2)
    # A declared restart whose stamp and phases hold needs nothing.
    if np.min(lost[1:]) + 5 * PER_PARAMETER < costs.sum():
        return Break(float(one.time_s[k]), float(LOST_S[np.argmin(lost[1:])]), 0 * slipped, 0 * turned_rad)
    changed = slipped.any() or (turned_rad.any() and lost[0] > costs.sum() + 2 * PER_PARAMETER)
    return Break(float(one.time_s[k]), 0.0, slipped, turned_rad) if changed else None


def _suspects(one: Emission) -> list[int]:
    """The samples after which the phase or the frequency steps most beyond its trend."""
    heard, scores = np.isfinite(one.spectrum.shift_hz), []
    steps = [np.diff(one.spectrum.shift_hz), *np.angle(one.visibility[1:] * one.visibility[:-1].conj()).T]
    for step in np.nan_to_num(steps) * (heard[1:] & heard[:-1]):
        beyond = np.convolve(step - median_filter(step, 9, mode="nearest"), [1, 1], "same")
        scores.append(np.abs(beyond) / (1.5 * median_filter(np.abs(beyond), 41, mode="reflect") + 1e-9))
    score = np.max(scores, 0) * (minimum_filter1d(heard, 7)[1:] > 0)
    peaks = np.flatnonzero((score == maximum_filter1d(score, 9)) & (score > SIGNIFICANT))
    sudden = np.abs(np.nan_to_num(steps) - median_filter(np.nan_to_num(steps), (1, 9), mode="nearest"))[
        np.argmax(scores, 0), np.arange(len(score))
    ]
    return [int(k - (sudden[k - 1] > sudden[k])) for k in peaks[np.argsort(-score[peaks])][:MOST_BREAKS]]


def find_breaks(
    emissions: list[Emission], tuned_hz: float, rate_hz: float, mended_s: Sequence[float] = ()
) -> tuple[list[Emission], list[Break]]:
    """Every emitter shares a receiver's break, so the longest shows it. Slips at `mended_s` are undone already."""
    breaks = list[Break]()
    for k in np.argsort([-len(one.time_s) for one in emissions]):
        one = emissions[k]
        # Another emitter's stretch has been looked at already.
        fresh = ~np.isin(
            one.time_s,
            np.concatenate([[], *(other.time_s for other in emissions if len(other.time_s) > len(one.time_s))]),
        )
        fresh &= (np.abs(one.time_s[:, None] - mended_s) > SIDE_S / 5).all(1)
        gaps = np.flatnonzero(np.diff(one.time_s) > 1.5 * np.median(np.diff(one.time_s))).tolist()
        for place in sorted({*gaps, *(own for own in _suspects(one) if all(abs(own - gap) > 2 for gap in gaps))}):
            if fresh[place] and (found := _read_break(emissions[k], place, tuned_hz, rate_hz, place in gaps)):
                emissions, breaks = [found.undone(other, tuned_hz, rate_hz) for other in emissions], [*breaks, found]
    return emissions, breaks
