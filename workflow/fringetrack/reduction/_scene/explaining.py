"""From what the background leaves to passes: a search proposes emitters, and each stretch's evidence decides."""

from dataclasses import dataclass, fields, replace
from itertools import chain

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_closing

from fringetrack.arrays import Complexes, Floats
from fringetrack.reduction._scene.emitters import Crosser, Emitter, Interferer
from fringetrack.reduction._scene.field import is_fixed_source
from fringetrack.reduction._scene.judging import Judge
from fringetrack.reduction._scene.likelihood import ROUGH_FLOOR, ROUGH_SHARE
from fringetrack.reduction._scene.lobes import as_pass
from fringetrack.reduction._scene.moves import FITTED, hump
from fringetrack.reduction._scene.passes import (
    FEWEST_LOBE_SAMPLES,
    FEWEST_PASS_SAMPLES,
    Disturbance,
    Heard,
    Pass,
    Ripple,
)
from fringetrack.reduction._scene.stretch import MOST_POINTS, RECEIVER, Reading, Residue, Start, Stretch, freed
from fringetrack.reduction._search.detection import SIDE_LOBE, Detector
from fringetrack.reduction._search.mixture import Component
from fringetrack.reduction._search.pass_bank import LONGEST_RAD
from fringetrack.sky.setup import overhead_rate_rad_s

# In beam widths from the closest approach: the main lobe, and the end of the third side lobe.
MAIN_LOBE, REPORTED = 1.1, 3.9
# A block of samples is averaged over no more than this much of the fastest fringe, and this share of a beam.
BLOCK_RAD, BLOCK_WIDTHS = 1.9, 1 / 16
# A pass is contested if readings without it have this chance. Two readings have one satellite if they overlap so.
CONTESTED, SAME = 0.02, 0.9
# Two signals that overlap this much add up to nearly the same with their phases exchanged.
BLENDED = 0.5
SHARED_MODES, MOST_PROPOSALS, WITNESSES = 5, 12, 5
# Orbits that leave more than this share of the power have lost their way, and the followed fringes stand.
UNEXPLAINED = 0.05
# x beam widths from its axis, a dish's side lobes stay below this share of its main lobe, over x³: thrice an Airy
# disc's.
SIDE_LOBES = 0.2

# Readings, each with its chance.
Rivals = list[tuple[Reading, float]]


@dataclass(frozen=True)
class _Proposal:
    """A followed fringe with its smoothed size, the width of its highest hump, and the slots that bear on it."""

    fringe: Component
    level: Floats
    width: int
    span: slice

    @property
    def top(self) -> int:
        return self.fringe.span.start + int(self.level.argmax())


class Scene:
    """After `explain`, the recording's `passes`, and the `disturbances` that are no satellites."""

    def __init__(self, detector: Detector, residue: Residue, height_km: Floats) -> None:
        self.detector, self.mixture, self.setup = detector, detector.mixture, detector.setup
        self.residue, self.height_km = residue, height_km
        self.passes, self.disturbances = list[Pass](), list[Disturbance]()
        # Of each satellite in a beam so far: the slot of its closest approach, its width and its peak.
        self._crossings = list[tuple[float, float, float]]()

    @property
    def _slowest_width(self) -> float:
        return (self.setup.beam_fwhm_rad or 0.0) / overhead_rate_rad_s(self.height_km[1]) / self.mixture.step_s

    def _slots(self, first: float, last: float) -> slice:
        return slice(max(int(first), 0), min(int(last) + 1, len(self.mixture.time_s)))

    def _proposal(self, one: Component) -> _Proposal:
        level = np.abs(one.share).mean(1)
        # Bridging what a key or a quick tumble cuts out of it.
        level = gaussian_filter1d(grey_closing(level, 4 * int(one.smoothing) + 1), one.smoothing)
        top, width = one.span.start + level.argmax(), max(int(np.sum(level > level.max() / 2)), FEWEST_LOBE_SAMPLES)
        # A single output shows a slow fringe as several humps, and may be followed for only one.
        width = max(width, int(self.mixture.single_output * self._slowest_width / 2))
        first, last = one.span.start + np.flatnonzero(level > level.max() * SIDE_LOBE / 2)[[0, -1]]
        span = self._slots(min(top - FITTED * width, first - width), max(top + FITTED * width, last + width))
        return _Proposal(one, level, width, span if self.setup.beam_fwhm_rad else one.span)

    def _proposed(self, stretch: Stretch, one: _Proposal) -> Start:
        slots, level = np.arange(one.fringe.span.start, one.fringe.span.stop), one.level / stretch.unit.mean()
        return hump(stretch, slots, level, one.fringe.smooth_phase_rad, int(level.argmax()))

    def explain(self) -> "Scene":
        moving = (one for one in self.mixture.components if not is_fixed_source(one, self.setup, self.mixture.step_s))
        groups, reached = list[list[_Proposal]](), -1
        for one in sorted(map(self._proposal, moving), key=lambda one: one.top):
            # In a beam, two are read together if one peaks within the other's reach. With none, if they overlap at all.
            first = one.top if self.setup.beam_fwhm_rad else one.span.start
            while len(groups) > 1 and one.span.start <= groups[-2][-1].top:
                groups[-2:] = [groups[-2] + groups[-1]]
            if first < reached or (groups and one.span.start <= groups[-1][-1].top):
                groups[-1].append(one)
            else:
                groups.append([one])
            reached = max(reached, one.span.stop)
        # A crowd is cut up, to bound the cost. The others are then subtracted as they were followed.
        groups = [group[k : k + MOST_PROPOSALS] for group in groups for k in range(0, len(group), MOST_PROPOSALS)]
        groups = sorted(
            (sorted(group, key=lambda one: -one.level.max()) for group in groups), key=lambda own: -own[0].level.max()
        )
        # The dishes are the same for every pass, so the strongest few say whether their beam is poor.
        first = [self._judge(group) for group in groups[:WITNESSES]]
        votes = [judge.phase_is_rough for judge in first if judge and len(first) > 1 and self.setup.beam_fwhm_rad]
        for group, judge in zip(groups, chain(first, map(self._judge, groups[WITNESSES:])), strict=True):
            self._decide(group, judge, sum(votes) > max(len(votes) / 2, 1))
        self.passes.sort(key=lambda one: one.main_lobe.start_s + one.main_lobe.end_s)
        return self

    def _signal(self, group: list[_Proposal], span: slice) -> Complexes:
        return self.mixture.own_signal([one.fringe for one in group], span, self.mixture.single_output)

    def _stretch(self, group: list[_Proposal]) -> Stretch | None:
        """None where no model is at hand: the beam is unknown, or the orbits cannot be searched."""
        span, step_s = (
            slice(min(one.span.start for one in group), max(one.span.stop for one in group)),
            self.mixture.step_s,
        )
        sizes = [BLOCK_RAD / (np.quantile(np.abs(one.fringe.rate_rad), 0.98) + 1e-9) for one in group]
        sizes += [BLOCK_WIDTHS * one.width for one in group]
        size = max(int(min(*sizes, (span.stop - span.start) / (8 * FEWEST_PASS_SAMPLES))), 1)
        searchable = self.setup.phase_per_angle.max() < LONGEST_RAD and (span.stop - span.start) // size < MOST_POINTS
        if not self.setup.beam_fwhm_rad and (self.setup.unaimed_dishes or self.mixture.single_output or not searchable):
            return None
        timed = (field.name for field in fields(Residue) if field.name not in ("noise", "zero_sigma"))
        residue = replace(self.residue, **{name: getattr(self.residue, name)[span] for name in timed})
        signal = self._signal(group, span)
        foreign = ROUGH_SHARE * np.abs(self.mixture.signal[span] - signal)
        stretch = Stretch(
            replace(residue, signal=signal), foreign, span.start, size, self.setup, step_s, self.height_km
        )
        return stretch if stretch.good.sum(1).min() >= FEWEST_PASS_SAMPLES else None

    def _is_side_lobe(self, one: _Proposal) -> bool:
        return any(
            one.level.max() * max(abs(one.top - at) / width, MAIN_LOBE) ** 3 < SIDE_LOBES * peak
            for at, width, peak in self._crossings
        )

    def _judge(self, group: list[_Proposal]) -> Judge | None:
        stretch = self._stretch(group)
        return (
            Judge(stretch, [self._proposed(stretch, one) for one in group if self.setup.beam_fwhm_rad])
            if stretch
            else None
        )

    def _decide(self, group: list[_Proposal], judge: Judge | None, poor_beam: bool) -> None:
        if all(map(self._is_side_lobe, group)):
            return
        if judge:
            stretch, (best, chances) = judge.stretch, judge.decide(poor_beam)
            left = stretch.misfit(best.emitters, best.values)[0]
            if (
                self.setup.beam_fwhm_rad
                or left @ left < UNEXPLAINED * stretch.data @ stretch.data + 2 * stretch.rows.white.sum()
            ):
                for one in best.emitters:
                    self._report(group, stretch, best, list(zip(judge.tried, chances, strict=True)), one)
                return
        self.passes += filter(None, (followed_pass(self.detector, one.fringe, self.height_km) for one in group))

    def _report(self, group: list[_Proposal], stretch: Stretch, best: Reading, rivals: Rivals, one: Emitter) -> None:
        mixture, unit = self.mixture, stretch.unit.T
        own = stretch.own(one, best.values)
        if isinstance(one, Interferer):
            start_s, end_s = mixture.time_s[self._slots(one.at - one.width / 2, one.at + one.width / 2)][[0, -1]]
            size = np.abs(stretch.share(one, best.values) * stretch.unit).max()
            self.disturbances.append(Disturbance(one.description, start_s, end_s, float(size)))
            return
        reach = (REPORTED - FITTED) * one.width * isinstance(one, Crosser)
        around = self._slots(stretch.slots[0] - reach, stretch.slots[-1] + reach)
        slots = np.arange(around.start, around.stop)
        audible = (
            np.abs(stretch.share(one, best.values, slots).T * unit) ** 2 > np.median(self.residue.noise, 1) / 4
        ).all(1)
        if isinstance(one, Crosser):
            along, peak = np.abs(one.along(own, slots)[0]), np.abs(stretch.share(one, best.values) * stretch.unit).max()
            self._crossings.append((slots[along.argmin()], one.width / np.exp(own["log_speed"].item()), peak))
            audible = (audible | (along < MAIN_LOBE)) & (along < REPORTED)
        if audible.sum() < FEWEST_PASS_SAMPLES:
            return
        span, power = self._slots(*slots[audible][[0, -1]]), np.abs(stretch.signal).mean(0) ** 2
        # A satellite that is alone needs no model to be followed, and the search's fringe is the more supple.
        fringe = group[0].fringe
        covered = power[(stretch.slots >= fringe.span.start) & (stretch.slots < fringe.span.stop)].sum() / power.sum()
        followed = len(best.emitters) == 1 and not mixture.single_output and (covered > SAME or len(group) == 1)
        span = fringe.span if followed else span
        slots = np.arange(span.start, span.stop)
        shares, flicker = stretch.shares(best, slots)
        share = shares.pop(best.emitters.index(one)).T * unit
        others = sum(shares, flicker).T * unit
        # A single output's missing half is taken from the model.
        others = others.real - 1j * share.imag if mixture.single_output else others
        residue, recorded = self.residue, self._signal(group, span)
        signal = stretch.corrected(best, recorded, residue.axes[span, :, 0], residue.gain[span]) - others
        quick = sum(
            (best.variances[part.name] * np.abs(size.T * unit) ** 2 for other in best.emitters if other is not one
             for part, size in stretch.roughness(other, best.values, slots)[:1]),
            np.zeros(share.shape),
        )  # fmt: skip
        guide_rad = fringe.smooth_phase_rad if followed else one.history(own, slots)[1].T
        shared_rad, chance = _errors(stretch, best, rivals, one, slots)
        alone = len(best.emitters) == 1 and not mixture.single_output and chance > 1 - CONTESTED
        noise = self.detector.noise_at(np.gradient(guide_rad, axis=0))
        heard = Heard(
            guide_rad, mixture.signal[span] - recorded + others, noise, np.sqrt(quick), None if alone else shared_rad
        )
        blended = any(_likeness(stretch, best, one, other) > BLENDED for other in best.emitters if other is not one)
        heard = replace(heard, contested=chance < 1 - CONTESTED or blended)
        if len(best.emitters) == 1 and not heard.contested:
            heard = replace(heard, ripples=_ripples(stretch, best))
        if outline := as_pass(mixture, span, signal, heard, self.setup, self.height_km, stretch.unit[:, 0]):
            self.passes.append(outline)


def followed_pass(detector: Detector, one: Component, height_km: Floats) -> Pass | None:
    """As the search left it, with the other fringes filtered out."""
    mixture, sizes = detector.mixture, np.abs(one.share).sum(0)
    others = mixture.signal[one.span] - mixture.own_signal([one], one.span) * (1 + mixture.single_output)
    heard = Heard(one.smooth_phase_rad, others, detector.noise_at(one.rate_rad), mixture.confusion(one))
    return as_pass(mixture, one.span, mixture.signal[one.span] - others, heard, detector.setup, height_km, sizes)


def _likeness(stretch: Stretch, reading: Reading, one: Emitter, other: Emitter) -> float:
    """The largest overlap of their signals on any baseline, from 0 to 1."""
    a, b = (stretch.share(own, reading.values) + 0 * stretch.signal for own in (one, other))
    return float(
        np.max(np.abs((a * b.conj()).sum(1)) / (np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1) + 1e-300))
    )


def _errors(stretch: Stretch, best: Reading, rivals: Rivals, one: Emitter, slots: Floats) -> tuple[Floats, float]:
    """The modes of its phase's error, from its own fit and the rival readings, and the chance of those that have it."""
    assert best.covariance is not None
    phase = one.history(stretch.own(one, freed(best.values)), slots)[1]
    slopes = np.moveaxis(stretch.slopes(phase, best.values), 0, -1)
    variance, axes = np.linalg.eigh(best.covariance)
    modes = [slopes @ axes * np.sqrt(variance.clip(0))]
    share, held = stretch.share(one, best.values, slots), 0.0
    power = np.abs(share) ** 2
    for rival, chance in rivals:
        matches = []
        for other in rival.emitters if chance > CONTESTED**2 else ():
            theirs = stretch.share(other, rival.values, slots) + 0 * share
            if stretch.single_output:  # whose mirror image is the same reading
                flipped = np.abs((theirs * share).sum(1)) > np.abs((theirs * share.conj()).sum(1))
                theirs = np.where(flipped[:, None], theirs.conj(), theirs)
            overlap = np.abs(np.vdot(share, theirs)) / (np.linalg.norm(share) * np.linalg.norm(theirs) + 1e-300)
            matches.append((overlap * (type(other) is type(one)), theirs))
        overlap, theirs = max(matches, key=lambda pair: pair[0], default=(0.0, share))
        held += chance * (overlap > SAME)
        if overlap > SAME / 2:
            apart_rad = np.unwrap(np.angle(theirs * share.conj()))
            apart_rad -= 2 * np.pi * np.rint(apart_rad[:, [power.sum(0).argmax()]] / (2 * np.pi))
            modes.append(np.sqrt(chance) * apart_rad[..., None])
    # The modes that matter most where it is strong.
    table = np.concatenate(modes, -1)
    mixes = np.linalg.svd(table * power[..., None] ** 0.25, full_matrices=False)[2][:, :SHARED_MODES]
    return (table @ mixes.swapaxes(1, 2)).swapaxes(0, 1), held


def _ripples(stretch: Stretch, reading: Reading) -> tuple[Ripple, ...]:
    """What the stretch adds to the receiver's priors: its posterior's information, less theirs."""
    assert reading.covariance is not None
    ripples, priors, count = [], stretch.priors(reading), len(stretch.unit)
    for b, unit in enumerate(stretch.receiver_unit.T):
        columns, sigma = b + count * np.arange(len(RECEIVER)), np.array([priors[name].sigma[b] for name in RECEIVER])
        information = np.linalg.inv(reading.covariance[np.ix_(columns, columns)] / np.outer(sigma, sigma))
        pull = information @ (np.array([reading.values[name][b, 0] for name in RECEIVER]) / sigma)
        gained, axes = np.linalg.eigh(information - np.eye(len(RECEIVER)))
        root, axes = np.sqrt(gained[gained > ROUGH_FLOOR]), axes[:, gained > ROUGH_FLOOR].T
        ripples.append(Ripple(root[:, None] * axes / (sigma * unit), axes @ pull / root))
    return tuple(ripples)
