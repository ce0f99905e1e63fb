"""What a pass has settled and what it has not, in plain words."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Bools
from fringetrack.orbits import model
from fringetrack.orbits.solutions import LISTED
from fringetrack.reduction.phase import NO_LOBE, PassPhase, Phases
from fringetrack.report.results import PassResults
from fringetrack.settings import Targets

# Past this RMS a track does not follow the fringe.
POOR_FIT_RAD = np.pi / 4
# A main lobe this much weaker than the session's strongest could be another satellite's side lobe.
SIDE_LOBE_LEVEL = 0.05
# A pass through the half-power beam sees side lobes of a few percent. One through the first side lobe sees over 10%.
TALL_NEIGHBOUR = 0.08


@dataclass(frozen=True)
class Verdict:
    """`kind` is unique, ambiguous, doubtful or unpinned. It speaks of the track found without a catalogue."""

    kind: str
    text: str
    remedy: str | None
    warnings: tuple[str, ...]


def _lobe_peak(pass_phase: PassPhase, chosen: Bools) -> float:
    amplitude = np.fmax.reduce(pass_phase.amplitude[chosen], axis=1)
    amplitude = amplitude[np.isfinite(amplitude)]
    return float(np.percentile(amplitude, 90)) if len(amplitude) else 0.0


def _stands_out(phases: Phases, pass_phase: PassPhase) -> bool:
    """Whether a pass's strongest hump towers over those beside it, its own or another pass's, as a main lobe does."""
    first_s, last_s = pass_phase.time_s[pass_phase.lobe == 0][[0, -1]] + np.array([-2, 2]) * pass_phase.half_power_s
    beside = [
        _lobe_peak(other, (other.time_s > first_s) & (other.time_s < last_s) & (other.lobe == order))
        for other in phases.passes
        if other.time_s[0] < last_s and other.time_s[-1] > first_s
        for order in np.unique(other.lobe)
        if order != NO_LOBE and (order != 0 or other.peak_s != pass_phase.peak_s)
    ]
    return max(beside, default=0) < TALL_NEIGHBOUR * _lobe_peak(pass_phase, pass_phase.lobe == 0)


def _doubts(phases: Phases, one: PassResults, targets: Targets) -> list[str]:
    """Reasons why the truth may be none of the listed solutions."""
    assert one.orbits is not None
    found, setup, doubts, best = one.phase, phases.setup, [], one.orbits.parameters[0]
    eccentricity, height_km = np.hypot(*best[model.ECCENTRICITY]), one.orbits.elements.height_km[0]
    in_range = 0.95 * targets.height_km[0] < height_km < 1.05 * targets.height_km[1]
    if one.orbits.phase_rms_rad[0] > POOR_FIT_RAD or not in_range or eccentricity > 2 * targets.max_eccentricity + 0.01:
        doubts.append(
            "No orbit within `targets` fits it well. Widen targets, or look for a second satellite or interference."
        )
    if setup.beam_fwhm_rad and not phases.phase_only:
        turn_rad = setup.phase_per_angle * setup.beam_fwhm_rad / found.half_power_s * phases.step_s
        seen_rad = np.abs([found.local_fit(b)[0][1] for b in range(len(turn_rad))]) * phases.step_s
        if np.any(2 * np.pi - seen_rad < 1.15 * turn_rad):
            doubts.append("It was fast enough for its fringe to turn over half a turn between samples. Sample faster.")
        peaks = [np.nanmedian(other.amplitude[other.core]) for other in phases.passes]
        if one.orbits.rough_beam and peaks[one.index] < SIDE_LOBE_LEVEL * max(peaks) and one.match is None:
            doubts.append(
                "It is weak and the beam is rough, so it may have crossed only a side lobe, far from these tracks."
            )
        elif not _stands_out(phases, found):
            doubts.append(
                "The humps beside its peak are too strong for side lobes. It may have missed the main lobe and "
                "crossed only side lobes, far from these tracks, or shared the beam with another satellite."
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
    if one.orbits and not one.phase.calibrated.any():
        cautions.append(
            "With no instrumental phase, only the beam places the orbit solutions, and they share any error in its "
            "pointing. Make sure that `beam.pointing_sigma` covers it."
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
    crossed = one.fragments is not None and one.fragments.assumed_enu is None
    helps = [
        "a catalogue that holds this satellite",
        "a shorter baseline" if crossed else "a second baseline across this one",
    ]
    helps += ["a known instrumental phase"] * (not one.phase.calibrated.all())
    text = f"Ambiguous among {count} tracks; the likeliest has {one.orbits.probability[0]:.0%}."
    remedy = "The catalogue settles it." if one.match else f"It would be settled by {', or '.join(helps)}."
    return Verdict("ambiguous", text, remedy, tuple(cautions))
