"""Every decision on how far a pass is vouched for: whether it is named, and the verdict on its track."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fringetrack.orbits import model
from fringetrack.orbits._naming.identifier import STRAY_FACTOR
from fringetrack.orbits._naming.identity import Identities, Match, PassIdentity, Ruling, Suspect, Verdict
from fringetrack.orbits.solutions import LISTED, Orbits, PassOrbits, beam_is_rough
from fringetrack.reduction._preprint.cones import leading_baselines
from fringetrack.reduction._scene.field import (
    field_axis_enu,
    field_radius_rad,
    longest_pass_s,
    mirror_images,
    moves_with_the_sky,
)
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import CatalogSettings, Targets
from fringetrack.sky.frames import separation_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import elapsed_s, iso_utc

# Past this RMS a track does not follow the fringe.
POOR_FIT_RAD = np.pi / 4
# Of the signal: what another satellite may leave in it before it bends the phase unseen.
_CONFUSED = 0.2
WORST_SCATTER_RAD = 1.0
# Under a gross mistake a chance match is no likelier than one in fifty, so two outweigh a calibrator's hundred to one.
FEWEST_VOTERS = 2
# So does one that would still be named if a chance match were a thousand times likelier than under a sound set-up.
_BEYOND_DOUBT = 2e-5


@dataclass(frozen=True)
class Evidence:
    """All that is known of one pass. Of a single output's mirror images, `phase` is the one that was chosen."""

    index: int
    phase: PassPhase
    orbits: PassOrbits | None
    identity: PassIdentity | None
    suspect: Suspect | None

    @property
    def match(self) -> Match | None:
        return self.identity.match if self.identity else None


def gather_evidence(phases: Phases, orbits: Orbits, identities: Identities) -> list[Evidence]:
    passes = []
    for k, (phase, solutions, identity) in enumerate(zip(phases.passes, orbits.passes, identities.passes, strict=True)):
        if image := next((best.mirror_image for best in (identity and identity.match, solutions) if best), 0):
            phase = mirror_images(phases.setup, phase)[image]
        passes.append(
            Evidence(k, phase, solutions, identity, identities.suspect or (identity.suspect if identity else None))
        )
    return passes


def why_unnamed(
    probability: float, stray_share: float, off_plane: bool, scatter_rad: float, settings: CatalogSettings
) -> str | None:
    """One that strayed must fit better by a factor, and by as much again if it is `off_plane`, which takes fuel."""
    if scatter_rad > WORST_SCATTER_RAD:
        return "the phase does not follow its track closely enough"
    if probability < settings.min_probability:
        return f"its probability is under `catalog.min_probability`, {settings.min_probability:g}"
    if (
        stray_share > 0.5
        and (1 - probability) / (1 - stray_share * (1 - 1 / STRAY_FACTOR ** (1 + off_plane)))
        > 1 - settings.min_probability
    ):
        return (
            "it was far from where its elements put it, and satellites fly in families, so this could be an unlisted "
            "sibling. A wrong clock does the same: try `fringetrack check`"
        )
    return None


def under_suspicion(identities: Identities, suspect: Suspect) -> Identities:
    """An odd calibrator leaves no track vouched for. Names stand only if the satellites outvote it."""
    punctual = [
        (one.match, one.unlisted_probability)
        for one in identities.passes
        if one and one.match and not one.match.departs
    ]
    outvoted = len({match.elements.norad_id for match, _ in punctual}) >= FEWEST_VOTERS or any(
        doubt < _BEYOND_DOUBT for _, doubt in punctual
    )
    passes = (
        replace(one, match=None, withheld="the recording contradicts its set-up")
        if one and one.match and not outvoted
        else one
        for one in identities.passes
    )
    return replace(identities, passes=tuple(passes), suspect=suspect)


def _misses_the_main_lobe(setup: Setup, pass_phase: PassPhase, best: Match | PassOrbits) -> bool:
    if setup.beam_fwhm_rad is None:
        return False
    off_axis_rad = separation_rad(best.tracks.direction_enu[0], setup.beam_axis_enu(pass_phase.time_s))
    return bool(off_axis_rad.min() > field_radius_rad(setup))


def _doubts(phases: Phases, one: Evidence, targets: Targets) -> list[str]:
    """Reasons why the truth may be none of the listed solutions."""
    assert one.orbits is not None
    pass_phase, setup, doubts, best = one.phase, phases.setup, [], one.orbits.parameters[0]
    eccentricity, height_km = np.hypot(*best[model.ECCENTRICITY]), one.orbits.elements.height_km[0]
    in_range = 0.95 * targets.height_km[0] < height_km < 1.05 * targets.height_km[1]
    if one.orbits.phase_rms_rad[0] > POOR_FIT_RAD or not in_range or eccentricity > 2 * targets.max_eccentricity + 0.01:
        doubts.append(
            "No orbit within `targets` fits it well. Widen targets, look for a second satellite or interference, or "
            "run `fringetrack check`."
        )
    if one.orbits.beyond_the_beam:
        doubts.append(
            "No orbit fits unless the beam is much wider, narrower or further off than it was said to be. Check the "
            "pointing and the source, or run `fringetrack check`."
        )
    if setup.beam_fwhm_rad and not phases.phase_only:
        turn_rad = setup.phase_per_angle * setup.beam_fwhm_rad / pass_phase.half_power_s * phases.step_s
        seen_rad = np.abs([pass_phase.local_fit(b)[0][1] for b in range(len(turn_rad))]) * phases.step_s
        if np.any(2 * np.pi - seen_rad < 1.15 * turn_rad):
            doubts.append("It was fast enough for its fringe to turn over half a turn between samples. Sample faster.")
    if (lags := next((own.lags for own in (one.match, one.orbits) if own and own.lags is not None), None)) is not None:
        worst = int(np.abs(lags).argmax())
        doubts.append(
            f"Channels 0 and {worst + 1} seem to be {abs(lags[worst]):.0f} samples apart, which only a catalogue track "
            "allows for. Align them when recording, as with the receiver's noise source."
        )
    if _misses_the_main_lobe(setup, pass_phase, one.orbits):
        doubts.append("It seems to have crossed only side lobes, whose shapes differ from dish to dish.")
    if pass_phase.contested:
        doubts.append("It may be a blend: another count of satellites explains the signal about as well.")
    if pass_phase.confusion is not None and phases.passes[one.index].mirror_rad is None:
        share = np.nanmedian((pass_phase.confusion / pass_phase.amplitude)[pass_phase.core])
        doubts += ["Another satellite fringes so like it that the two could not be cleanly parted."] * bool(
            share > _CONFUSED
        )
    return doubts


def _cautions(phases: Phases, one: Evidence) -> list[str]:
    cautions = []
    if one.orbits and one.orbits.converged is not None and not one.orbits.converged[0]:
        cautions.append("The best orbit's fit did not converge, so its errors and probability are rough.")
    if one.orbits and one.orbits.rough_beam:
        cautions.append(
            "The real beam is far from the model, so its shape was trusted less. Check its pointing and width."
        )
    if phases.has_beam and not phases.phase_only and one.phase.core[[0, -1]].any():
        cautions.append("Only part of the main lobe stands clear in the recording, so its peak is poorly timed.")
    if one.orbits and phases.has_beam and not one.phase.calibrated.any():
        cautions.append(
            "With no instrumental phase, only the beam places the orbit solutions, and they share any error in its "
            "pointing. Make sure that `beam.pointing_sigma` covers it."
        )
    if one.identity and one.identity.withheld:
        best = one.identity.candidates[0]
        cautions.append(
            f"{best.name or best.norad_id} fits best, at {best.probability:.1%}. It is not named, because "
            f"{one.identity.withheld}."
        )
    if one.match and one.match.departs:
        late_s = one.match.late_s
        cautions.append(
            f"It was {abs(late_s):.2f} s {'late' if late_s > 0 else 'early'} and {abs(one.match.across_km):.1f} km "
            f"off its track, more than elements {one.match.age_days:.1f} days old explain. Check the clock; "
            "if that is right, the satellite has manoeuvred or its elements are wrong."
        )
    return cautions


def _conditions(phases: Phases, one: Evidence) -> list[str]:
    """What was decided about the pass itself."""
    own, setup, words = one.phase, phases.setup, []
    if own.crossing and own.crossing.emitter != "steady":
        # To the amplitude, a beam that is far from the model looks like fading.
        words.append(
            own.crossing.emitter + " or an uneven beam" * (own.crossing.emitter == "fading" and beam_is_rough(phases))
        )
    if (best := one.match or one.orbits) and _misses_the_main_lobe(setup, own, best):
        words.append("side lobes")
    first_s, last_s = own.time_s[own.core][[0, -1]]
    others = (other.time_s[other.core] for k, other in enumerate(phases.passes) if k != one.index)
    if any(time_s[0] < last_s and first_s < time_s[-1] for time_s in others):
        words.append("shares the beam" if setup.beam_fwhm_rad else "shares the sky")
    return words


def _track_verdict(phases: Phases, one: Evidence, targets: Targets) -> Verdict:
    cautions = _cautions(phases, one)
    if moves_with_the_sky(phases.setup, one.phase):
        return Verdict("fixed", "This is a fixed source, not a satellite: its fringe turns with the sky.", None, ())
    if (lasted_s := np.ptp(one.phase.time_s[one.phase.core])) > longest_pass_s(phases.setup, targets.height_km[1]):
        text = (
            f"It was heard for {lasted_s / 60:.0f} minutes, so the dishes followed it, or it lies above the "
            f"{targets.height_km[1]:g} km that the orbit search covers. Only its phase is measured."
        )
        return Verdict("doubtful", text, "If it orbits the Earth, raise `targets.height_km`.", ())
    if one.suspect:
        return Verdict(
            "doubtful",
            "The recording contradicts its set-up, so no track found without a catalogue is vouched for.",
            one.suspect.text,
            tuple(cautions),
        )
    if one.orbits is None and one.phase.turns and not phases.pinned(one.phase):
        remedy = "A catalogue would name it. A calibrator or a stored instrumental phase would tie it to the sky."
        text = "With no beam and no calibrator, nothing pins the track. Only the fringe's rate is measured."
        return Verdict("unpinned", text, None if one.match else remedy, tuple(cautions))
    if one.orbits is None:
        remedy = "Widen `targets`, or mark the pass and its bad stretches in the sidecar."
        return Verdict("doubtful", "No orbit could be fitted to this pass.", remedy, tuple(cautions))
    count, doubts = len(one.orbits.probability), _doubts(phases, one, targets)
    if doubts:
        text = f"{count} track{'s' * (count > 1)} found, but the true one may not be among them."
        return Verdict("doubtful", text, None, (*doubts, *cautions))
    if one.orbits.probability[0] >= LISTED and one.phase.turns:
        return Verdict("unique", "The track is unique.", None, tuple(cautions))
    if not one.phase.turns:
        text = (
            f"A Doppler curve hardly says which way the satellite went, or on which side: {count} tracks are possible."
        )
        remedy = "The catalogue settles it." if one.match else "A catalogue would settle it, or more passes of it."
        return Verdict("ambiguous", text, remedy, tuple(cautions))
    crossed = (
        leading_baselines(phases.setup, one.phase, field_axis_enu(phases.setup, np.array([one.phase.peak_s]))[0])[1]
        is not None
    )
    helps = [
        "a catalogue that holds this satellite",
        "a shorter baseline" if crossed else "a second baseline across this one",
    ]
    helps = (
        ["a catalogue that holds this satellite", "a SIN output"]
        if phases.passes[one.index].mirror_rad is not None
        else helps
    )
    helps += ["a known instrumental phase, which `fringetrack calibrate` measures"] * (not one.phase.calibrated.all())
    text = f"Ambiguous among {count} tracks; the likeliest has {one.orbits.probability[0]:.0%}."
    helps = helps[1:] if one.identity and one.identity.withheld else helps
    remedy = "The catalogue settles it." if one.match else f"It would be settled by {', or '.join(helps)}."
    return Verdict("ambiguous", text, remedy, tuple(cautions))


def standing(named: bool, kind: str) -> str:
    return "identified" if named else kind


def judge_pass(phases: Phases, one: Evidence, targets: Targets) -> Verdict:
    verdict, hint = _track_verdict(phases.of(one.phase), one, targets), one.suspect
    if one.match and one.match.departs and not hint:
        # One satellite that is off its time has manoeuvred. Many, and it is the clock.
        hint = Suspect("clock", "It departs from its elements.", -one.match.late_s)
    return replace(
        verdict,
        standing=standing(one.match is not None, verdict.kind),
        conditions=tuple(_conditions(phases, one)),
        suspect=one.suspect,
        hint=hint,
    )


def with_verdicts(identities: Identities, phases: Phases, orbits: Orbits, targets: Targets) -> Identities:
    passes = gather_evidence(phases, orbits, identities)
    return replace(identities, verdicts=tuple(judge_pass(phases, one, targets) for one in passes))


def with_rulings(identities: Identities, phases: Phases, rulings: Sequence[Ruling]) -> Identities:
    """The operator has the last word. A match that is overruled goes, and its catalogue track with it."""
    passes, verdicts, warnings = list(identities.passes), list(identities.verdicts or ()), list(identities.warnings)
    for ruling in rulings:
        at_s = elapsed_s(np.array(ruling.unix_s), phases.setup.start_unix_s)
        around = [k for k, one in enumerate(phases.passes) if one.time_s[0] <= at_s <= one.time_s[-1]]
        if not around:
            warnings.append(f"The operator ruled on a pass at {iso_utc(ruling.unix_s)}, and none is found there now.")
            continue
        k = min(around, key=lambda k: abs(phases.passes[k].peak_s - at_s))
        if (one := passes[k]) and one.match and one.match.elements.norad_id != ruling.norad_id:
            passes[k] = replace(one, match=None)
        word = "rejected" if ruling.action == "reject" else standing(ruling.norad_id is not None, verdicts[k].kind)
        verdicts[k] = replace(verdicts[k], standing=word, ruling=ruling, hint=None)
    return replace(identities, passes=tuple(passes), verdicts=tuple(verdicts), warnings=tuple(warnings))
