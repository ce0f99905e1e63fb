"""The usual mistakes, ranked by what a few recordings' calibrators and satellites say of each."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._diagnosis.advice import NEXT_STEPS, Finding, findings_of
from fringetrack._diagnosis.antennas import agreed, from_satellites
from fringetrack._diagnosis.calibrator import CalibratorFringe
from fringetrack._diagnosis.mistakes import CHANCE, LEAST_CLOCK_S, Mistake, clock_mistake, step_mistake, usual_mistakes
from fringetrack._diagnosis.suspects import _from_files
from fringetrack._diagnosis.timing import (
    MATCH_SIGMA_S,
    REACH_S,
    agreed_correction_s,
    clock_match,
    log_odds,
    stamped_length_s,
)
from fringetrack.arrays import Floats
from fringetrack.errors import InputError
from fringetrack.orbits._naming.identifier import STRAY_FACTOR, STRAY_SHARE
from fringetrack.orbits._naming.identity import Match, PassIdentity
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify
from fringetrack.recording import Recording, recording_setup
from fringetrack.reduction.channels import correct
from fringetrack.reduction.phase import Phases, extract_phases
from fringetrack.reduction.source import SourceFit, fit_source
from fringetrack.settings import Settings

# A mistake that the calibrators make this much less likely than the best is not tried on the satellites.
WORTH_TRYING, MOST_TRIED = 25.0, 7
# The set-up is taken as right unless it is less likely than this, and so likely a finding is listed.
DOUBTED, LISTED = 0.05, 0.02
# One pass that is not what it seems must not outweigh all the others.
MOST_LOG_ODDS = 12.0
# The grid of mended baselines is this coarse, as a share of their length.
MENDED_SIGMA = 0.006
SIGNIFICANT = 3.0
# Crossings are timed to about a tenth, so a beam is called wrong from this factor, if so many passes agree.
WRONG_WIDTH, FEWEST_CROSSINGS = 1.25, 3


@dataclass(frozen=True)
class Sample:
    """A recording reduced under one set-up."""

    label: str
    recording: Recording
    catalog: Catalog | None
    source: SourceFit
    phases: Phases
    identities: tuple[PassIdentity | None, ...]

    @property
    def matches(self) -> list[Match]:
        return [one.match for one in self.identities if one and one.match]


@dataclass(frozen=True)
class Diagnosis:
    """`before` and `after` are the recordings as configured, and with the `likeliest` mistake mended."""

    findings: list[Finding]
    likeliest: Mistake
    before: list[Sample]
    after: list[Sample]


def reduce(label: str, recording: Recording, catalog: Catalog | None, settings: Settings, mistake: Mistake) -> Sample:
    mended, instrument = mistake.mended(recording, settings.instrument)
    setup, trust = recording_setup(mended, instrument), settings.catalog
    if mistake.cause in ("clock", "step") and abs(mistake.clock_s) < 1800:
        setup = replace(setup, timing_sigma_s=max(setup.timing_sigma_s, MATCH_SIGMA_S))
    if mistake.cause in ("frequency", "baseline") and setup.baseline_names:
        trust = trust.model_copy(
            update={"baseline_sigma_m": MENDED_SIGMA * np.linalg.norm(setup.baselines_enu_m, axis=1).max()}
        )
    source = fit_source(mended, setup, settings.targets.height_km, settings.detection)
    phases = extract_phases(source, correct(source, None, settings.detection))
    return Sample(label, recording, catalog, source, phases, identify(phases, catalog, trust, settings.beam).passes)


def _capped_log_odds(identity: PassIdentity | None) -> float:
    """In a crowd some object always fits, so one that had to stray to do so reaches a lower cap."""
    strayed = identity is not None and bool(identity.strayed or (identity.match and identity.match.departs))
    return min(log_odds(identity), MOST_LOG_ODDS + strayed * np.log(STRAY_SHARE / STRAY_FACTOR))


def _satellite_log_odds(samples: list[Sample]) -> float:
    # A file that names another site, or a frequency that rises, is itself a witness against the set-up.
    against = sum(_from_files(sample.source, sample.phases) is not None for sample in samples) * MOST_LOG_ODDS
    sound = (
        one for sample in samples for one in sample.identities if not (one and one.match and one.match.lags is not None)
    )
    return sum(map(_capped_log_odds, sound)) - against


def _from_timing(samples: list[Sample], settings: Settings) -> list[Mistake]:
    """What the passes that are unnamed, or off their time, would need: one correction, or one that grows with time."""
    rows = []
    for sample in samples:
        for k, identity in enumerate(sample.identities):
            off_time = identity and (identity.match is None or identity.match.departs)
            if (
                off_time
                and sample.catalog is not None
                and (best := clock_match(sample.phases, k, sample.catalog, settings, stamped_length_s(sample.source)))
            ):
                rows.append((best[0].clock_s, sample.phases.passes[k].peak_s, best[2]))
    if not rows:
        return []
    corrections_s, elapsed_s, weights = np.array(rows).T
    usual_s, elapsed_s = max(np.median(elapsed_s), 1.0), elapsed_s.clip(1.0)
    clock_s, growth = (
        agreed_correction_s(corrections_s, weights),
        agreed_correction_s(corrections_s * usual_s / elapsed_s, weights) / usual_s,
    )
    steps = [step_mistake(1 + growth)] if abs(growth) * usual_s > 2 * MATCH_SIGMA_S and growth > -0.5 else []
    # Beyond the scan's reach, it can only be a stamp at the recording's end.
    clock = (
        clock_mistake(clock_s)
        if abs(clock_s) < REACH_S
        else Mistake("clock", float(np.log(CHANCE / 2)), clock_s=clock_s)
    )
    return [clock] * (abs(clock_s) > LEAST_CLOCK_S) + steps


def _common_lead_s(samples: list[Sample]) -> tuple[float, float]:
    """By how much the named objects all ran ahead of the stamps, with its σ. Each object counts once."""
    by_object: dict[int, list[Match]] = {}
    for match in (match for sample in samples for match in sample.matches):
        by_object.setdefault(match.elements.norad_id, []).append(match)
    if len(by_object) < 2:
        return 0.0, np.inf
    leads_s, variances = np.zeros((2, len(by_object)))
    for k, own in enumerate(by_object.values()):
        weights = np.array([(match.lead_sigma_s or 1.0) ** -2.0 for match in own])
        leads_s[k] = np.average([match.lead_s or 0.0 for match in own], weights=weights)
        variances[k] = 1 / weights.sum() + np.mean([match.expected_late_s**2 for match in own])
    mean_s = np.average(leads_s, weights=1 / variances)
    scatter = max(np.sum((leads_s - mean_s) ** 2 / variances) / (len(leads_s) - 1), 1)
    return float(mean_s), float(np.sqrt(scatter / np.sum(1 / variances)))


def _beam_finding(samples: list[Sample]) -> list[Finding]:
    """Named satellites have known speeds, so how long they stay in the beam gives its width."""
    widths_rad, stated_rad = [], samples[0].phases.setup.beam_fwhm_rad
    for sample in samples:
        for one, identity in zip(sample.phases.passes, sample.identities, strict=True):
            if identity and identity.match and one.crossing and one.crossing.emitter == "steady":
                direction = identity.match.tracks.direction_enu[0] - sample.phases.setup.beam_axis_enu(one.time_s)
                speed_rad_s = np.linalg.norm(np.gradient(direction, one.time_s, axis=0), axis=1)
                widths_rad.append(np.interp(one.peak_s, one.time_s, speed_rad_s) * one.half_power_s)
    if stated_rad is None or len(widths_rad) < FEWEST_CROSSINGS:
        return []
    ratios = np.log(np.array(widths_rad) / stated_rad)
    if abs(np.median(ratios)) < np.log(WRONG_WIDTH) or abs(np.sign(ratios).mean()) < 0.7:
        return []
    width_deg = np.degrees(np.median(widths_rad))
    advice = f"The beam is about {width_deg:.2g}° wide at half power, and {np.degrees(stated_rad):.2g}° is configured."
    return [
        Finding("beam", float(np.exp(np.median(ratios))), 1.0, advice, f"instrument:\n  beam_fwhm_deg: {width_deg:.2g}")
    ]


def _candidates(samples: list[Sample], settings: Settings) -> tuple[list[Mistake], Floats]:
    """The best of each kind by the calibrators, and what the passes' timing suggests, with their log odds."""
    fringes, usual = [CalibratorFringe(sample.source) for sample in samples], usual_mistakes(samples[0].source.setup)

    def evidence(mistakes: list[Mistake]) -> Floats:
        each = np.array([fringe.log_evidence(mistakes) for fringe in fringes])
        return each.sum(0) + np.array([one.log_prior for one in mistakes])

    if not any(fringe.usable for fringe in fringes):
        usual = [one for one in usual if one.cause == "site" or (one.cause == "sign" and samples[0].phases.receivers)]
    # Where the recordings name two calibrators, the two may have been mixed up.
    named = sorted(
        {
            sample.source.setup.source.name
            for sample in samples
            if isinstance(sample.recording.facts.source, str) and sample.source.setup.source
        }
    )
    usual += (
        [Mistake("source", float(np.log(CHANCE / 4)), source=named[0], exchanged_with=named[1])]
        if len(named) == 2
        else []
    )
    odds, chosen = evidence(usual), dict[Mistake, float]()
    for cause in dict.fromkeys(one.cause for one in usual):
        places = [k for k, one in enumerate(usual) if one.cause == cause]
        best = usual[places[odds[places].argmax()]]
        # A grid's neighbours stand for the same mistake, so they share its evidence.
        chosen[best] = float(
            np.logaddexp.reduce(odds[places]) if cause in ("frequency", "baseline") else odds[places].max()
        )
    unnamed = (one for one in samples if len(one.matches) < len(one.identities) or one.source.file_site)
    timed = _from_timing(samples, settings) + agreed(
        [own for one in unnamed for own in from_satellites(one.source, one.phases, one.catalog, settings)]
    )
    chosen |= dict(zip(timed, evidence(timed).tolist(), strict=True)) if timed else {}
    ranked = sorted(chosen, key=lambda one: -chosen[one])
    ranked = [one for one in ranked if chosen[one] > max(*chosen.values(), 0) - WORTH_TRYING][:MOST_TRIED]
    return ranked, np.array([chosen[one] for one in ranked])


def diagnose(samples: list[Sample], settings: Settings) -> Diagnosis:
    """`samples` are reduced as configured."""
    mistakes, odds = _candidates(samples, settings)
    tried, log_posterior = [samples], [_satellite_log_odds(samples)]
    for mistake, own in zip(mistakes, odds, strict=True):
        try:
            tried.append([reduce(one.label, one.recording, one.catalog, settings, mistake) for one in samples])
        except InputError:
            tried.append([])
        log_posterior.append(own + _satellite_log_odds(tried[-1]))
    probability, mistakes = np.exp(log_posterior - np.logaddexp.reduce(log_posterior)), [Mistake(), *mistakes]
    order = [k for k in np.argsort(-probability) if k and probability[k] > LISTED] if probability[0] < DOUBTED else []
    best = order[0] if order else 0
    lead_s, sigma_s = _common_lead_s(tried[best])
    if mistakes[best].cause == "clock" and abs(mistakes[best].clock_s) < 1800 and np.isfinite(sigma_s):
        mistakes[best] = replace(mistakes[best], clock_s=mistakes[best].clock_s + lead_s)
    findings = [
        one
        for k in order
        for one in findings_of(mistakes[k], probability[k], settings.instrument, samples[0].source.setup)
    ]
    if not order and abs(lead_s) > max(SIGNIFICANT * sigma_s, LEAST_CLOCK_S):
        mistakes[0] = clock_mistake(lead_s)
        findings = findings_of(mistakes[0], 1.0, settings.instrument, samples[0].source.setup)
    if len({one.cause for one in findings}) > 1:
        findings = [replace(one, next_step=NEXT_STEPS[one.cause]) for one in findings]
    return Diagnosis(findings + _beam_finding(tried[best]), mistakes[best], samples, tried[best])
