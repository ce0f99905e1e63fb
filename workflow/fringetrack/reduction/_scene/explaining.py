"""From what the background leaves to passes: a search proposes emitters, and each stretch's evidence decides."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain, compress

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack.reduction._scene.emitters import Crosser, Emitter, Overflight, Watch
from fringetrack.reduction._scene.hearing import hear, heard_between
from fringetrack.reduction._scene.interferers import Interferer
from fringetrack.reduction._scene.judging import Judge
from fringetrack.reduction._scene.lobes import as_pass
from fringetrack.reduction._scene.passes import FEWEST_PASS_SAMPLES, Disturbance, Heard, Pass
from fringetrack.reduction._scene.proposals import Proposal, proposed_groups
from fringetrack.reduction._scene.stretch import MOST_POINTS, UNEXPLAINED, Residue, Stretch
from fringetrack.reduction._search.detection import Detector
from fringetrack.reduction._search.mixture import Component
from fringetrack.reduction._search.pass_bank import LONGEST_RAD

# A block of samples is averaged over no more than this much of the fastest fringe, and this share of a hump or a
# stretch.
BLOCK_RAD, BLOCK_WIDTHS, BLOCK_SPANS = 1.3, 1 / 16, 1 / 64
# The dishes are the same for every pass, so the strongest few say whether their beam is poor.
WITNESSES = 5
# x beam widths from the axis, side lobes stay below this share of the main lobe, over x³. It is thrice an Airy disc's.
SIDE_LOBES = 0.2
# Without a beam, the ground and unequal channels make a copy of a satellite that has up to this share of its strength.
ECHO = 0.1
STILL, MOVING = "a source that stands still", "a signal that does not cross the beam"


def _without_echoes(group: list[Proposal]) -> list[Proposal]:
    sizes = np.array([np.linalg.norm(one.fringe.share) for one in group])
    return list(compress(group, sizes >= ECHO * sizes.max()))


def _orbits_hold(judge: Judge, group: list[Proposal]) -> bool:
    """With no beam, whether they explain the stretch, and do not share out one satellite whose strength never beats."""
    stretch, reading, level = judge.stretch, judge.reading, np.abs(judge.stretch.signal)
    smooth = gaussian_filter1d(level, group[0].width / Overflight.MULTIPATHS / stretch.size)
    beats = np.linalg.norm((level - smooth) * smooth) > ECHO * np.linalg.norm(smooth**2)
    sizes = np.array([np.linalg.norm(stretch.share(one, reading.values)) for one in reading.emitters])
    # A faint one need not show in the beats, but it could be the error that a calibrator has under a whole pass.
    count = len(sizes) if stretch.watch.setup.source else np.sum(sizes > 2 * ECHO * sizes.max(initial=0))
    return stretch.unexplained(reading) < UNEXPLAINED and bool(count == 1 or beats or len(_without_echoes(group)) > 1)


class Scene:
    """A recording's `passes`, and the `disturbances` that are no satellites."""

    def __init__(self, detector: Detector, residue: Residue, watch: Watch) -> None:
        self.detector, self.mixture, self.residue, self.watch = detector, detector.mixture, residue, watch
        self.passes, self.disturbances = list[Pass](), list[Disturbance]()
        # Of each satellite in a beam so far: the slot of its closest approach, its width and its peak.
        self._crossings = list[tuple[float, float, float]]()
        groups = proposed_groups(self.mixture, watch, np.sqrt(detector.noise.mean()))
        has_beam = bool(watch.setup.beam_fwhm_rad)
        first = [self._judge(group) for group in groups[:WITNESSES]]
        votes = [judge.phase_is_rough for judge in first if judge and has_beam and len(first) > 1]
        for group, judge in zip(groups, chain(first, map(self._judge, groups[WITNESSES:])), strict=True):
            if all(map(self._is_side_lobe, group)):
                continue
            if judge:
                with suppress(np.linalg.LinAlgError):  # a wild start must not cost the readings before it
                    judge.decide(poor_beam=sum(votes) > max(len(votes) / 2, 1))
            if judge and (has_beam or _orbits_hold(judge, group)):
                for one in judge.reading.emitters:
                    self._report(group, judge, one)
            else:
                kept = group if has_beam or watch.setup.unaimed_dishes else _without_echoes(group)
                self.passes += filter(None, (followed_pass(detector, one.fringe, watch) for one in kept))
        self.passes.sort(key=lambda one: one.main_lobe.start_s + one.main_lobe.end_s)

    def _is_side_lobe(self, one: Proposal) -> bool:
        apart = ((max(abs(one.top - at) / width, Crosser.MAIN_LOBE), peak) for at, width, peak in self._crossings)
        return any(one.level.max() < SIDE_LOBES * peak / widths**3 for widths, peak in apart)

    def _residue(self, group: list[Proposal], span: slice) -> Residue:
        """With the other groups' fringes subtracted."""
        signal = self.mixture.own_signal([one.fringe for one in group], span, self.mixture.single_output)
        return replace(self.residue[span], signal=signal, foreign=self.mixture.signal[span] - signal)

    def _judge(self, group: list[Proposal]) -> Judge | None:
        """None where no model is at hand: the dishes' aim is unknown, or the whole sky is too much to search."""
        setup, span = self.watch.setup, slice(min(one.span.start for one in group), max(one.span.stop for one in group))
        sizes = [BLOCK_RAD / (np.quantile(np.abs(one.fringe.rate_rad), 0.98) + 1e-9) for one in group]
        size = max(
            int(min(*sizes, *(BLOCK_WIDTHS * one.width for one in group), BLOCK_SPANS * (span.stop - span.start))), 1
        )
        searchable = setup.phase_per_angle.max() < LONGEST_RAD and (span.stop - span.start) // size < MOST_POINTS
        if not setup.beam_fwhm_rad and (setup.unaimed_dishes or self.mixture.single_output or not searchable):
            return None
        stretch, proposed = Stretch(self._residue(group, span), span.start, size, self.watch), []
        if stretch.good.sum(1).min() < FEWEST_PASS_SAMPLES:
            return None
        for one in group if setup.beam_fwhm_rad else ():
            slots = np.arange(one.fringe.span.start, one.fringe.span.stop)
            proposed.append(stretch.hump(slots, one.level / stretch.unit.mean(), one.fringe.smooth_phase_rad))
        with suppress(np.linalg.LinAlgError):
            return Judge(stretch, proposed)
        return None

    def _report(self, group: list[Proposal], judge: Judge, one: Emitter) -> None:
        mixture, stretch, own = self.mixture, judge.stretch, one.own(judge.reading.values)
        peak = float(np.abs(stretch.share(one, judge.reading.values) * stretch.unit).max())
        # A satellite whose fringe stands still is rare, and one that is unsteady too is rarer than a transmitter.
        still = (
            isinstance(one, Crosser)
            and np.abs([own["c1"], own["c2"]]).max() < Interferer.STILL_RAD / 2
            and (judge.chosen.rough(one) or judge.reading.keyed(one))
        )
        if isinstance(one, Interferer) or still:
            start_s, end_s = mixture.time_s[mixture.between(one.at - one.width / 2, one.at + one.width / 2)][[0, -1]]
            kind = MOVING if isinstance(one, Interferer) and one.moving.any() else STILL
            self.disturbances.append(Disturbance(kind, start_s, end_s, peak))
            return
        span = mixture.between(*heard_between(judge, one))
        if isinstance(one, Crosser):
            self._crossings.append((*one.fitted(own), peak))
        if span.stop - span.start >= FEWEST_PASS_SAMPLES:
            signal, heard = hear(judge, one, self._residue(group, span), np.arange(span.start, span.stop))
            heard = replace(heard, noise=self.detector.noise_at(np.gradient(heard.guide_rad, axis=0)))
            self.passes += filter(None, [as_pass(mixture, span, signal, heard, self.watch, stretch.unit[:, 0])])


def followed_pass(detector: Detector, one: Component, watch: Watch) -> Pass | None:
    """As the search left it, with the other fringes filtered out."""
    mixture = detector.mixture
    signal = mixture.own_signal([one], one.span) * (1 + mixture.single_output)
    heard = Heard(
        one.smooth_phase_rad, mixture.signal[one.span] - signal, detector.noise_at(one.rate_rad), mixture.confusion(one)
    )
    return as_pass(mixture, one.span, signal, heard, watch, np.abs(one.share).sum(0))
