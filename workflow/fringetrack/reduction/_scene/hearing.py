"""What the chosen reading says of one satellite: its own signal, its errors, and what it shows of the receiver."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack.arrays import Complexes, Floats
from fringetrack.numerics.series import _top
from fringetrack.reduction._scene.emitters import Crosser, Emitter, Overflight
from fringetrack.reduction._scene.judging import Judge
from fringetrack.reduction._scene.passes import Heard, Ripple
from fringetrack.reduction._scene.stretch import RECEIVER, UNEXPLAINED, Reading, Residue, Stretch, freed
from fringetrack.reduction._search.detection import SIDE_LOBE
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.frames import wrap_rad

# A pass is contested if the readings without it have this chance.
CONTESTED = 0.02
# Two signals that overlap this much are one satellite's, and this much add up alike with their phases exchanged.
SAME, BLENDED = 0.9, 0.5
# The errors of a phase are handed on as this many shapes.
SHARED_MODES = 8
# A constant that gains less than this share of its prior's information is not measured.
LEAST_GAIN = 0.01


def _overlap(a: Complexes, b: Complexes) -> Floats:
    """From 0 to 1, on each baseline."""
    return np.abs((a * b.conj()).sum(1)) / (np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1) + 1e-300)


def _rivals(judge: Judge, one: Emitter, slots: Floats) -> tuple[list[Floats], float]:
    """How far each rival moves its phase, times the root of that one's chance, and the chance that it exists."""
    stretch, share = judge.stretch, judge.stretch.share(one, judge.reading.values, slots)
    moved_rad, exists, top = [], 0.0, np.abs(share).sum(0).argmax()
    for rival, chance in zip(judge.tried, judge.chances(), strict=True):
        alike = (other for other in rival.emitters if type(other) is type(one) and chance > CONTESTED**2)
        theirs = [stretch.share(other, rival.values, slots) for other in alike]
        if stretch.single_output:  # whose mirror image is the same reading
            theirs = [
                np.where((_overlap(own.conj(), share) > _overlap(own, share))[:, None], own.conj(), own)
                for own in theirs
            ]
        nearest = max(theirs, key=lambda own: _overlap(own, share).mean(), default=0 * share)
        exists += chance * (_overlap(nearest, share).mean() > SAME)
        if _overlap(nearest, share).mean() > BLENDED:
            apart_rad = np.unwrap(np.angle(nearest * share.conj()))
            moved_rad.append(np.sqrt(chance) * (apart_rad - apart_rad[:, [top]] + wrap_rad(apart_rad[:, [top]])))
    return moved_rad, exists


def _shared_errors_rad(
    stretch: Stretch, reading: Reading, one: Emitter, slots: Floats, rivals_rad: list[Floats]
) -> Floats:
    """Those of its own fit and the rivals', as the few shapes that matter most where it is strong."""
    assert reading.covariance is not None
    amplitude, phase_rad = one.history(one.own(freed(reading.values)), slots)
    variance, axes = np.linalg.eigh(reading.covariance)
    own_rad = np.moveaxis(stretch.slopes(phase_rad, reading.values), 0, -1) @ axes * np.sqrt(variance.clip(0))
    table = np.dstack([own_rad, *rivals_rad])
    mixes = np.linalg.svd(table * np.sqrt(amplitude.value)[..., None], full_matrices=False)[2][:, :SHARED_MODES]
    return (table @ mixes.swapaxes(1, 2)).swapaxes(0, 1)


def _ripple(stretch: Stretch, reading: Reading, b: int) -> Ripple:
    """What the stretch adds to the priors of one baseline's constants: its posterior's information, less theirs."""
    assert reading.covariance is not None
    columns = b + len(stretch.unit) * np.arange(len(RECEIVER))
    sigma, fitted = stretch.flat_priors(reading)[1, columns], np.concatenate(list(reading.values.values()))[columns, 0]
    information = np.linalg.inv(reading.covariance[np.ix_(columns, columns)] / np.outer(sigma, sigma))
    gained, axes = np.linalg.eigh(information - np.eye(len(RECEIVER)))
    root, axes = np.sqrt(gained[gained > LEAST_GAIN]), axes[:, gained > LEAST_GAIN].T
    return Ripple(
        root[:, None] * axes / (sigma * stretch.receiver_unit[:, b]), axes @ information @ (fitted / sigma) / root
    )


def _shows_poor_beam(judge: Judge, one: Emitter) -> bool:
    return isinstance(one, Crosser) and (judge.poor_beam or (len(judge.reading.emitters) == 1 and judge.phase_is_rough))


def _hump(judge: Judge, one: Emitter) -> Floats | None:
    """Its slots in a poor beam, unless fades or a key break it up. The formula is then the only bridge."""
    if not _shows_poor_beam(judge, one):
        return None
    level = np.abs(judge.stretch.shares(judge.reading, judge.stretch.slots)[0][one]).mean(0)
    top = _top(level, SIDE_LOBE)
    return judge.stretch.slots[top] if np.sum(level[top] ** 2) > (1 - UNEXPLAINED) * np.sum(level**2) else None


def heard_between(judge: Judge, one: Emitter) -> Floats:
    """Its first and last slot. A poor beam is not as wide as its formula says."""
    if (hump := _hump(judge, one)) is not None:
        return hump[[0, -1]]
    return one.heard_between(one.own(judge.reading.values), judge.stretch.slots, judge.stretch.noise)


def hear(judge: Judge, one: Emitter, residue: Residue, slots: Floats) -> tuple[Complexes, Heard]:
    """Its corrected signal at the `slots` that `residue` covers, and the rest of what is known, but for the noise."""
    stretch, reading, fitted = judge.stretch, judge.reading, one.own(judge.reading.values)
    shares, flicker = stretch.shares(reading, slots)
    if isinstance(one, Overflight):
        # The orbit's fit must see multipath and flicker whole: what was subtracted would carry this one's errors.
        shares, flicker = {own: stretch.share(own, reading.values, slots) for own in shares}, 0 * flicker
    share, quick = shares.pop(one), np.zeros(flicker.shape)
    others = sum(shares.values(), flicker)
    if stretch.single_output:  # whose missing half is taken from the model
        others = others.real - 1j * share.imag
    for other in shares:
        scintillation, signal = stretch.roughness(other, reading.values, slots)[0]
        quick += reading.variances[scintillation.name] * np.abs(signal) ** 2
    smooth = {own: stretch.share(own, reading.values) for own in reading.emitters}
    rivals_rad, chance = _rivals(judge, one, slots)
    contested = chance < 1 - CONTESTED or any(_overlap(smooth[one], smooth[other]).max() > BLENDED for other in shares)
    poor_beam = _shows_poor_beam(judge, one)
    plain, others = not (shares or contested), (others * stretch.unit).T
    signal, guide_rad = stretch.corrected(reading, residue) - others, one.history(fitted, slots)[1]
    if _hump(judge, one) is not None:  # a poor beam can turn the phase by more than half a turn
        away = gaussian_filter1d((signal * residue.good).T * np.exp(-1j * guide_rad), stretch.size)
        guide_rad = guide_rad + np.unwrap(np.angle(away))
    return signal, Heard(
        guide_rad=guide_rad.T,
        others=residue.foreign + others,
        noise=0 * others.real,
        confusion=(np.sqrt(quick) * stretch.unit).T,
        shared_rad=None
        if plain and not stretch.single_output
        else _shared_errors_rad(stretch, reading, one, slots, rivals_rad),
        contested=contested,
        in_family=any(other.family == one.family for other in shares),
        poor_beam=poor_beam,
        ripples=tuple(_ripple(stretch, reading, b) for b in range(len(share))) if plain else None,
        straightened=one.straightened(fitted, slots) if isinstance(one, Crosser) and not poor_beam else None,
        side_lobes=bool(abs(fitted.get("miss", 0)) > FIRST_NULL_PER_FWHM) and not judge.chosen.rough(one),
    )
