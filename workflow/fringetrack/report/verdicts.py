"""What a pass has settled and what it has not, in plain words."""

from dataclasses import dataclass

import numpy as np

from fringetrack._compat import released_names
from fringetrack.orbits import model
from fringetrack.orbits.solutions import LISTED
from fringetrack.reduction.cones import leading_baselines
from fringetrack.reduction.phase import Phases, _moves_with_the_sky, field_axis_enu
from fringetrack.report.results import PassResults
from fringetrack.settings import Targets

# Past this RMS a track does not follow the fringe.
POOR_FIT_RAD = np.pi / 4
# Of the signal: what another satellite may leave in it before it bends the phase unseen.
_CONFUSED = 0.2


@dataclass(frozen=True)
class Verdict:
    """`kind` is unique, ambiguous, doubtful, unpinned or fixed. It speaks of the track found without a catalogue."""

    kind: str
    text: str
    remedy: str | None
    warnings: tuple[str, ...]


def _doubts(phases: Phases, one: PassResults, targets: Targets) -> list[str]:
    """Reasons why the truth may be none of the listed solutions."""
    assert one.orbits is not None
    found, setup, doubts, best = one.phase, phases.setup, [], one.orbits.parameters[0]
    eccentricity, height_km = np.hypot(*best[model.ECCENTRICITY]), one.orbits.elements.height_km[0]
    in_range = 0.95 * targets.height_km[0] < height_km < 1.05 * targets.height_km[1]
    if one.orbits.phase_rms_rad[0] > POOR_FIT_RAD or not in_range or eccentricity > 2 * targets.max_eccentricity + 0.01:
        doubts.append(
            "No orbit within `targets` fits it well. Widen targets, look for a second satellite or interference, or "
            "run `fringetrack check`."
        )
    if setup.beam_fwhm_rad and not phases.phase_only:
        turn_rad = setup.phase_per_angle * setup.beam_fwhm_rad / found.half_power_s * phases.step_s
        seen_rad = np.abs([found.local_fit(b)[0][1] for b in range(len(turn_rad))]) * phases.step_s
        if np.any(2 * np.pi - seen_rad < 1.15 * turn_rad):
            doubts.append("It was fast enough for its fringe to turn over half a turn between samples. Sample faster.")
    if found.confusion is not None and phases.passes[one.index].mirror_rad is None:
        share = np.nanmedian((found.confusion / found.amplitude)[found.core])
        doubts += ["Another satellite fringes so like it that the two could not be cleanly parted."] * bool(
            share > _CONFUSED
        )
    return doubts


def _cautions(phases: Phases, one: PassResults) -> list[str]:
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


def judge(phases: Phases, one: PassResults, targets: Targets) -> Verdict:
    cautions = _cautions(phases, one)
    if _moves_with_the_sky(phases.setup, one.phase):
        return Verdict("fixed", "This is a fixed source, not a satellite: its fringe turns with the sky.", None, ())
    if one.suspect:
        return Verdict(
            "doubtful",
            "The recording contradicts its set-up, so no track is vouched for.",
            one.suspect.text,
            tuple(cautions),
        )
    if one.orbits is None and not phases.pinned(one.phase):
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
    if one.orbits.probability[0] >= LISTED:
        return Verdict("unique", "The track is unique.", None, tuple(cautions))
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


__getattr__ = released_names(__name__)
