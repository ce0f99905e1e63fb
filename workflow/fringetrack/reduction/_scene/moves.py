"""From one reading of a stretch to its rivals: add, split, drop or relabel an emitter. The evidence chooses."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from fringetrack.arrays import Complexes, Floats
from fringetrack.numerics.series import runs
from fringetrack.reduction._scene.crossing import MISSES, crossing_gain, weigh_crossings
from fringetrack.reduction._scene.emitters import LOW_PASS_SLOWER, WORST, Crosser, Emitter, Interferer, Overflight
from fringetrack.reduction._scene.likelihood import ROUGH_FLOOR, ROUGH_SHARE, Likelihood
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES
from fringetrack.reduction._scene.stretch import Reading, Start, Stretch
from fringetrack.reduction._search.detection import SIDE_LOBE
from fringetrack.reduction._search.dictionary import best_pairs, best_words
from fringetrack.reduction._search.pass_bank import best_approaches
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.setup import overhead_rate_rad_s

MOST_EMITTERS = 6
# Of each kind of start, so many are fitted roughly, and the best so many of those in full.
TRIED, SETTLED, ROUGH_STEPS = 4, 2, 10
# The dictionary of crossings, in the beam widths of the one that they replace: times, speeds and fringe rates.
RATE_STEP_RAD = 1.5
MIDDLES, SPEEDS, RATES_RAD = np.arange(-14, 15) * 0.2, np.array([0.7, 1.0, 1.4, 2.0]), np.arange(-8, 9) * RATE_STEP_RAD
NEAR = 0.65
# The end of the second side lobe, in beam widths from the closest approach.
FITTED = 3.0
# An interferer is on where it has this share of its peak.
ON = 0.2

Move = Callable[[Stretch, Reading, Emitter | None], list[Reading]]


def _best(
    stretch: Stretch, reading: Reading, old: Emitter | None, starts: list[list[Start]], count: int
) -> list[Reading]:
    """The readings with these starts in the place of `old` that fit best under a guess at the noise."""
    rough = Likelihood.rough(stretch.rows, stretch.signal)
    fits = (
        stretch.fit(stretch.aligned(reading.exchanged(old, *new), len(new), rough), rough, ROUGH_STEPS)
        for new in starts
    )
    distinct = {round(one.log_evidence): one for one in fits if np.isfinite(one.log_evidence)}
    return [distinct[key] for key in sorted(distinct, reverse=True)[:count]]


def _left(stretch: Stretch, reading: Reading, one: Emitter | None) -> Complexes:
    """What the others leave."""
    shares, flicker = stretch.shares(reading, stretch.slots)
    others = sum((share for other, share in zip(reading.emitters, shares, strict=True) if other is not one), flicker)
    return (stretch.signal - (others.real if stretch.single_output else others)) * stretch.good


def _weights(stretch: Stretch) -> Floats:
    rough, weights = Likelihood.rough(stretch.rows, stretch.signal), np.zeros(stretch.signal.shape)
    weights[stretch.rows.baseline, stretch.rows.point] = rough.whitened(np.ones(len(stretch.data)))
    return weights


class _Dictionary:
    """Crossings near one that has been fitted, each with its fringe as it is at its own middle."""

    def __init__(self, stretch: Stretch, reading: Reading, one: Crosser, reach: float, speeds: Floats) -> None:
        self.stretch, self.one, self.own = stretch, one, stretch.own(one, reading.values)
        self.x, speed = (stretch.slots - one.at) / one.width, np.exp(self.own["log_speed"]).item()
        self.offset, self.speed = (own.ravel() for own in np.meshgrid(MIDDLES[np.abs(MIDDLES) < reach], speeds * speed))
        self.middle = self.own["middle"].item() + self.offset / speed
        self.since = self.x - self.middle[:, None]
        self.beams = crossing_gain(self.since * self.speed[:, None], one.priors(stretch.height_km)["miss"].mean)

    def start(self, k: int, c1: Floats, c2: Floats, family: Emitter | None = None) -> Start:
        one, speed = self.one, self.speed[k]
        at = one.at + self.middle[k] * one.width
        if family:
            return self.stretch.new(Crosser, at, family.width, family=family.family), {}
        return self.stretch.new(Crosser, at, one.width / speed), {"c1": c1 / speed, "c2": c2 / speed**2}


def split(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """Two satellites for one: strangers, or two of one family."""
    if not isinstance(one, Crosser) or stretch.single_output or len(reading.emitters) >= MOST_EMITTERS:
        return []
    has_family = sum(other.family == one.family for other in reading.emitters) > 1
    words = _Dictionary(stretch, reading, one, np.inf, np.ones(1) if has_family else SPEEDS)
    c1, c2 = words.own["c1"] + words.own["slip"], words.own["c2"]
    shapes = words.beams * np.exp(1j * (c1[..., None] * words.since + c2[..., None] * words.since**2))
    rates_rad, weights = np.zeros(1) if has_family else RATES_RAD, _weights(stretch)
    strangers, families = best_pairs(
        _left(stretch, reading, one) * weights,
        shapes * weights[:, None],
        np.exp(1j * np.outer(rates_rad, words.x)),
        np.abs(words.offset) < NEAR,
        words.speed,
        TRIED,
    )

    def starts(pair: list[tuple[int, Floats]], alike: bool) -> list[Start]:
        (k, rate), (j, other) = pair
        first = words.start(k, c1 + rates_rad[rate, None], c2, one if has_family else None)
        return [first, words.start(j, c1 + rates_rad[other, None], c2, first[0] if alike else None)]

    kinds = [(families, True)] + [(strangers, False)] * (not has_family)
    return [
        best
        for pairs, alike in kinds
        for best in _best(stretch, reading, one, [starts(pair, alike) for pair in pairs], 1)
    ]


def restart(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """A single output's fringe cannot be followed where it is slow, so every rate and bend is tried."""
    if not (isinstance(one, Crosser) and stretch.single_output):
        return []
    words, weights = (
        _Dictionary(stretch, reading, one, 2 * NEAR, np.r_[0.35, 0.5, SPEEDS]),
        _weights(stretch).max(1, keepdims=True) * stretch.good,
    )
    bend_rad = one.priors(stretch.height_km)["c2"].sigma.max()
    rates, bends = (
        own.ravel()
        for own in np.meshgrid(
            np.arange(0.25, np.pi / np.diff(words.x).min(), 0.75), bend_rad * np.linspace(-2.5, 2.5, 11)
        )
    )
    fringes = np.exp(1j * (np.outer(rates, words.x) + np.outer(bends, words.x**2)))
    found = best_words(_left(stretch, reading, one).real * weights, words.beams * weights[:, None], fringes, 2 * TRIED)
    starts = [[words.start(k, rates[m] + 2 * bends[m] * words.middle[k], bends[m])] for k, m in found]
    return _best(stretch, reading, one, starts, 2 * SETTLED)


def add(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """The best overflight in what the others leave: a further one, or one that was sought before they were known."""
    if stretch.setup.beam_fwhm_rad or len(reading.emitters) >= MOST_EMITTERS + (one is not None):
        return []
    if one and len(reading.emitters) < 2:
        return []
    values, spacing = stretch.values(reading), float(np.median(np.diff(stretch.slots)))
    left = stretch.signal - sum(stretch.share(other, values) for other in reading.emitters if other is not one)
    fastest, slowest = (overhead_rate_rad_s(height) * stretch.step_s * spacing for height in stretch.height_km)
    # Weighing by 1/σ, and not its square, keeps the search on the strong middles of the passes.
    approaches = best_approaches(
        left.T, _weights(stretch).min(0), stretch.setup.wave_vectors_rad, (slowest / LOW_PASS_SLOWER, fastest), TRIED
    )
    starts: list[list[Start]] = []
    for point, direction_enu, motion_enu in approaches:
        new = stretch.new(Overflight, stretch.slots[point], spacing / float(np.linalg.norm(motion_enu)))
        starts.append([(new, new.circling(direction_enu, motion_enu / spacing / stretch.step_s, stretch.height_km))])
    return _best(stretch, reading, one, starts, 1)


def accompany(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """One more at any fringe rate, from what lies across this one's phasor, where no keying of its own can put it."""
    assert isinstance(one, Crosser)
    if len(reading.emitters) >= MOST_EMITTERS:
        return []
    words, weights = _Dictionary(stretch, reading, one, 2 * NEAR, SPEEDS[:3]), _weights(stretch)
    across = 1j * np.exp(1j * np.angle(stretch.share(one, reading.values)))
    left = across * (_left(stretch, reading, one) * across.conj()).real
    rates = np.arange(-1, 1, RATE_STEP_RAD * np.diff(words.x).min() / np.pi) * np.pi / np.diff(words.x).min()
    # It shows as well on the other side of this one's rate, so the best two are tried.
    found = best_words(left * weights, words.beams * weights[:, None], np.exp(1j * np.outer(rates, words.x)), 2)
    return _best(stretch, reading, None, [[words.start(k, rates[m], 0 * rates[m])] for k, m in found], 2)


def unite(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """Of the family of another that has nearly its fringe rate."""
    assert isinstance(one, Crosser)
    own = stretch.own(one, reading.values)
    for other in sorted(reading.emitters, key=lambda other: -other.peak):
        if isinstance(other, Crosser) and other.family != one.family:
            apart_rad = np.abs(stretch.own(other, reading.values)["c1"] * one.width / other.width - own["c1"])
            if apart_rad.max() < 2 * RATE_STEP_RAD:
                new = stretch.new(Crosser, one.at + own["middle"].item() * one.width, other.width, family=other.family)
                return _best(stretch, reading, one, [[(new, {})]], 1)
    return []


def hump(stretch: Stretch, slots: Floats, level: Floats, phase_rad: Floats, top: int, widest: float = np.inf) -> Start:
    """A crossing as wide as the hump of `level` at `top` is at half its power, with this phase (slots, baselines)."""
    first, stop = next(run for run in runs(level >= level[top] / 2) if run[0] <= top < run[1])
    width = max(min(slots[stop - 1] - slots[first] + 1, widest), FEWEST_LOBE_SAMPLES)
    new = stretch.new(Crosser, slots[top], width)
    return new, new.following(
        slots,
        phase_rad,
        _phase_weights(stretch, level) * (np.abs(slots - slots[top]) < min(widest / 3, FITTED * width)),
        stretch.height_km,
    )


def _phase_weights(stretch: Stretch, level: Floats) -> Floats:
    floor = np.hypot(ROUGH_FLOOR * level.max(), stretch.noise)
    return level / np.hypot(ROUGH_SHARE * level, floor)


def multiply(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """A family, with a satellite for each of its humps."""
    left = _left(stretch, reading, one)
    level = gaussian_filter1d(np.abs(left).mean(0), 1.5)
    tops = np.flatnonzero((level == maximum_filter1d(level, 7)) & (level > SIDE_LOBE * level.max()))
    if not 1 < len(tops) <= MOST_EMITTERS - len(reading.emitters):
        return []
    top, *others = tops[np.argsort(-level[tops])]
    widest = 1.5 * np.abs(stretch.slots[others] - stretch.slots[top]).min()
    first, own = hump(stretch, stretch.slots, level, np.unwrap(np.angle(left)).T, top, widest)
    family: list[Start] = [
        (stretch.new(Crosser, at, first.width, family=first.family), {}) for at in stretch.slots[others]
    ]
    return _best(stretch, reading, one, [[(first, own), *family]], 1)


def reshape(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """Another cut through the beam: the best of all for its amplitude, which may be through side lobes, or fading."""
    assert isinstance(one, Crosser)
    own, good = stretch.own(one, reading.values), stretch.good.all(0)
    slots, phase_rad = stretch.slots[good], one.history(own, stretch.slots)[1]
    amplitude = (_left(stretch, reading, one) * np.exp(-1j * phase_rad)).real.mean(0)[good]
    noise = np.full(len(slots), stretch.noise / np.sqrt(stretch.size))
    if not amplitude.max() > 0:
        return []
    crossing, starts = weigh_crossings(slots, amplitude, noise, one.speeds(stretch.height_km)), list[list[Start]]()
    for lobes in (MISSES < FIRST_NULL_PER_FWHM, MISSES > FIRST_NULL_PER_FWHM):
        at, miss, speed = replace(
            crossing, log_likelihood=np.where(lobes[:, None], crossing.log_likelihood, -np.inf)
        ).best
        new = stretch.new(Crosser, at, 1 / speed)
        own = new.following(slots, phase_rad.T[good], _phase_weights(stretch, amplitude.clip(0)), stretch.height_km)
        starts.append([(new, {"miss": miss, **own})])
    return _best(stretch, reading, one, starts, 2)


def relabel(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    """No satellite, but something that was on for as long."""
    if not isinstance(one, Crosser):
        return []
    left, own = _left(stretch, reading, one), stretch.own(one, reading.values)
    along, level = np.abs(one.along(own, stretch.slots)[0]), gaussian_filter1d(np.abs(left).mean(0), 0.5)
    on = np.flatnonzero((level >= ON * level[along <= max(along.min(), 0.5)].max()) & (along <= max(along.min(), 2)))
    first, last = stretch.slots[on[[0, -1]]]
    width, part = last - first + stretch.size, left[:, on[0] : on[-1] + 1]
    rates_rad = np.linspace(-np.pi, np.pi, 8 * len(part.T) + 1)
    sums = part @ np.exp(-1j * np.outer(np.arange(len(part.T)), rates_rad))
    turned_rad = rates_rad[np.abs(sums).argmax(1)] * len(part.T)
    news = [stretch.new(Interferer, (first + last) / 2, width, turned_rad, False)]
    # Only what stands still, or has no steady phase, can swell like a satellite and be none.
    speed = np.exp(own["log_speed"]).item()
    swelling = stretch.new(
        Interferer,
        one.at + own["middle"].item() * one.width,
        one.width / speed,
        turned_rad * one.width / speed / width,
        True,
    )
    news += [swelling] * (not swelling.moving.any() or reading.variances[one.key("scintillation")] > (WORST / 2) ** 2)
    rough = Likelihood.rough(stretch.rows, np.abs(left).max() + 0 * left)
    return [stretch.aligned(reading.exchanged(one, (new, {"c1": new.turned_rad})), 1, rough) for new in news]


def extend(stretch: Stretch, reading: Reading, start: Start) -> list[Reading]:
    """With one more that the search proposed. Those before it may have bent to take it in, so all are fitted afresh."""
    rough = Likelihood.rough(stretch.rows, stretch.signal)
    return (
        [stretch.aligned(reading.exchanged(None, start), 1, rough)]
        if not reading.emitters
        else _best(stretch, reading, None, [[start]], 1)
    )


def drop(stretch: Stretch, reading: Reading, one: Emitter | None) -> list[Reading]:
    return [replace(reading.exchanged(one), variances=reading.variances)] if one else []
