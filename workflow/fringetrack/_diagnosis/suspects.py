"""Whether one session contradicts its set-up, so that nothing in it is vouched for."""

from dataclasses import replace

import numpy as np

from fringetrack._diagnosis.advice import in_words
from fringetrack._diagnosis.calibrator import CalibratorFringe
from fringetrack._diagnosis.mistakes import SIGN, usual_mistakes
from fringetrack._diagnosis.timing import as_curve, clock_match, log_odds, stamped_length_s
from fringetrack._radio.emitters import LEAST_FALL
from fringetrack.orbits._naming.identity import Identities, Suspect
from fringetrack.orbits._verdicts import under_suspicion
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.settings import Settings
from fringetrack.sky.frames import EARTH_RADIUS_KM, Site

# The odds at which a mistake is believed: from a calibrator's fringe, whose model is rough, and from a satellite.
CALIBRATOR_ODDS, SATELLITE_ODDS = 100.0, 10.0
# A smaller departure of the fringe is a survey's error, which moves a track by less than its lists allow for.
SERIOUS_RAD, SERIOUS_SHARE = 0.1, 0.02
# A site that is this far off moves a low satellite by a few arcminutes.
SITE_ERROR_KM = 1.0
CHECK = "`fringetrack check` weighs the usual mistakes."


def _confirmed(phases: Phases) -> bool:
    ratios = [receiver.fringe_rate_ratio for receiver in phases.receivers]
    return all(one and abs(one.value - 1) + one.sigma < SERIOUS_SHARE for one in ratios)


def _contradicted(source: SourceFit, phases: Phases) -> bool:
    """Whether the fringe's measured rate is far from the prediction, or the calibrator was not even up."""
    ratios, setup = (receiver.fringe_rate_ratio for receiver in phases.receivers), source.setup
    set_all_along = setup.pointing_enu is None and setup.source_enu(source.samples.time_s[[0, -1]])[:, 2].max() < 0
    return set_all_along or any(one and abs(one.value - 1) > SERIOUS_SHARE + 4 * one.sigma for one in ratios)


def _from_calibrator(source: SourceFit, phases: Phases) -> tuple[Suspect | None, bool]:
    """The suspect, and whether the sign could still be wrong."""
    if _confirmed(phases) or not (fringe := CalibratorFringe(source)).usable:
        return None, not _confirmed(phases)
    mistakes = usual_mistakes(source.setup)
    log_evidence = fringe.log_evidence(mistakes)
    odds = log_evidence + [one.log_prior for one in mistakes]
    apart_rad, share = fringe.departure(best := mistakes[odds.argmax()])
    believed = np.logaddexp.reduce(odds) > np.log(CALIBRATOR_ODDS) and apart_rad > SERIOUS_RAD and share > SERIOUS_SHARE
    if not (believed or _contradicted(source, phases)):
        return None, bool(log_evidence[mistakes.index(SIGN)] > -np.log(CALIBRATOR_ODDS))
    text = (
        f"The calibrator's fringe is not the predicted one. One cause that would fit is that {in_words(best)}. {CHECK}"
    )
    return Suspect(best.cause, text, best.clock_s or None), False


def _from_satellite(
    phases: Phases, k: int, catalog: Catalog, settings: Settings, any_sign: bool, length_s: float, misfits: bool
) -> Suspect | None:
    """It `misfits` if no object fits it as predicted."""
    options, one = [clock_match(phases, k, catalog, settings, length_s)], phases.passes[k]
    if any_sign and one.turns and one.mirror_rad is None:
        # The instrumental phase was measured with the wrong sign too, so it is left out.
        mirrored = replace(one, phase_rad=-one.phase_rad, offset_sigma_rad=np.full(len(one.turns), np.pi))
        identity = identify_pass(phases, mirrored, catalog, settings.catalog, settings.beam)
        options.append((SIGN, identity.match, log_odds(identity)))
    for mistake, match, odds in sorted(filter(None, options), key=lambda option: -option[2] - option[0].log_prior):
        if match and odds + mistake.log_prior > np.log(SATELLITE_ODDS):
            name = match.elements.name or f"object {match.elements.norad_id}"
            return Suspect(
                mistake.cause, f"This matches {name} if {in_words(mistake)}. {CHECK}", mistake.clock_s or None
            )
    # The Doppler shift knows nothing of the antennas, so a match by that alone speaks against them.
    by_doppler = (
        identify_pass(phases, as_curve(one), catalog, settings.catalog, settings.beam)
        if misfits and one.spectrum and one.turns
        else None
    )
    if by_doppler and log_odds(by_doppler) > np.log(SATELLITE_ODDS):
        name = by_doppler.candidates[0].name or f"object {by_doppler.candidates[0].norad_id}"
        text = (
            f"Its Doppler shift is that of {name}, and its phases are "
            f"not. The antennas may be turned, or in another order."
        )
        return Suspect("baseline", f"{text} {CHECK}")
    return None


def rises(one: PassPhase) -> bool:
    """A passing satellite's frequency only ever falls."""
    if one.spectrum is None or len(shift_hz := one.spectrum.shift_hz[np.isfinite(one.spectrum.shift_hz)]) < 2:
        return False
    early, late = map(np.median, np.array_split(shift_hz, 2))
    return bool(late - early > LEAST_FALL * one.spectrum.nominal_hz)


def _from_files(source: SourceFit, phases: Phases) -> Suspect | None:
    if any(map(rises, phases.passes)):
        return Suspect(
            "sign", "A satellite's frequency rises, so I and Q are swapped. Put `iq_swapped: true` under `session`."
        )
    if source.file_site and (apart_km := site_apart_km(source.file_site, source.setup.site)) > SITE_ERROR_KM:
        text = (
            f"The file says that it was made {apart_km:.0f} km from the configured site. Correct one of them. {CHECK}"
        )
        return Suspect("site", text)
    return None


def site_apart_km(one: Site, other: Site) -> float:
    north, east = np.radians(
        [one.latitude_deg - other.latitude_deg, (one.longitude_deg - other.longitude_deg + 180) % 360 - 180]
    )
    return float(EARTH_RADIUS_KM * np.hypot(north, east * np.cos(np.radians(one.latitude_deg))))


def with_suspects(
    identities: Identities, source: SourceFit, phases: Phases, catalog: Catalog | None, settings: Settings
) -> Identities:
    """The calibrator is held against the set-up, and an unnamed pass is tried with a wrong clock or sign."""
    suspect, any_sign = _from_calibrator(source, phases) if phases.receivers else (None, False)
    if suspect := identities.suspect or _from_files(source, phases) or suspect:
        return under_suspicion(identities, suspect)
    passes, length_s = list(identities.passes), stamped_length_s(source)
    # A satellite that came on time, where it should, vouches for the set-up.
    vouched = any(one and one.match and not one.match.departs for one in passes)
    for k, one in enumerate(() if vouched and not source.emissions else passes):
        # Phase and Doppler shift together name a satellite as a rule. In a crowd, a wrong clock finds a neighbour.
        sharp = bool(phases.passes[k].spectrum and phases.passes[k].turns)
        misfits = bool(one and (one.unlisted_probability > 0.1 or one.strayed))
        if one and catalog is not None and not one.match and (misfits or sharp):
            passes[k] = replace(one, suspect=_from_satellite(phases, k, catalog, settings, any_sign, length_s, misfits))
    return replace(identities, passes=tuple(passes))
