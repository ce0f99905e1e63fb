"""Simulated recordings and their reduction, shared by the tests and the benchmarks."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import numpy as np

from fringetrack.calibration.baseline import calibrate
from fringetrack.formats.yaml_files import load_settings
from fringetrack.recording import make_setup, recording_setup
from fringetrack.reduction.channels import Channels, correct
from fringetrack.reduction.phase import Phases, extract_phases
from fringetrack.reduction.source import SourceFit, fit_source
from fringetrack.settings import Baseline, Facts, Integration
from fringetrack.simulation.observe import Simulated, simulate
from fringetrack.simulation.scenario import Scenario
from fringetrack.sky.frames import celestial_north_east_enu, unit

SETTINGS = load_settings()
ONE_BASELINE = SETTINGS.instrument
TWO_BASELINES = ONE_BASELINE.model_copy(
    update={"baselines": {**ONE_BASELINE.baselines, "ns": Baseline(enu_m=(2.4, 52.0, 0.6))}}
)
# Antennas that see the whole sky.
FLAT_BEAM = ONE_BASELINE.model_copy(
    update={
        "dish_diameter_m": None,
        "beam_fwhm_deg": None,
        "integration": Integration(kind="boxcar", seconds=0.5),
        "baselines": {"ew": Baseline(enu_m=(25, 2, 0))},
    }
)
# Cas A is high in the north-east then, and fringes quickly on both baselines.
START = datetime(2021, 4, 21, 5, 0, tzinfo=UTC)
ACROSS = {"at_s": 600, "height_km": 900, "heading_deg": 140, "miss_deg": 1.5, "strength": 150}
# Each is well up at that many hours after `START`.
SURVEY = [("Cas A", 0), ("Cyg A", -3), ("Tau A", 5), ("Vir A", 12), ("Cas A", 10), ("Tau A", 9)]
# Under half a fringe of the preprint's instrument.
RIGHT_DEG = 0.75
CHI2_95 = 5.99


def scenario(**given):
    return Scenario.model_validate({"start": START, **given})


@dataclass(frozen=True)
class Reduced:
    truth: Simulated
    source: SourceFit
    channels: Channels
    phases: Phases


def reduce(simulated, instrument=ONE_BASELINE, known=None, height_km=(300, 2500)):
    source = fit_source(simulated.recording, recording_setup(simulated.recording, instrument), height_km)
    channels = correct(source, known)
    return Reduced(simulated, source, channels, extract_phases(source, channels))


def observe(instrument=ONE_BASELINE, **given):
    return reduce(simulate(instrument, scenario(**given)), instrument)


def random_scenario(seed, **faults):
    """A low-orbit pass through the beam at a random hour, on any course, within the instrument's sampling."""
    rng = np.random.default_rng([seed, 454])
    while True:
        start, session = (
            START + timedelta(seconds=int(rng.integers(86400))),
            Facts(source=rng.choice(["Cas A", "Cyg A"])),
        )
        if make_setup(ONE_BASELINE, session, start.timestamp(), ("ew",)).source_enu(np.array([600.0]))[0, 2] > 0.3:
            break
    one = {
        "at_s": rng.uniform(300, 900),
        "height_km": rng.uniform(600, 1500),
        "heading_deg": rng.uniform(0, 360),
        "miss_deg": rng.uniform(-5, 5),
        "strength": np.exp(rng.uniform(np.log(10), np.log(300))),
        "eccentricity": min(rng.exponential(0.005), 0.03),
        "norad_id": 1 + seed,
        "late_s": rng.normal(0, 0.3),
        "across_km": rng.normal(0, 0.5),
    }
    impulses_s = rng.uniform(0, 1200, rng.integers(3)).tolist()
    return scenario(start=start, seed=seed, session=session, passes=[one], impulses_s=impulses_s, faults=faults)


def rough_scenario(seed):
    """The same with one of the troubles, in turn."""
    rng, calm = np.random.default_rng([seed, 12]), random_scenario(seed).model_dump(exclude_unset=True)
    one, side = calm["passes"][0], rng.choice([-1, 1])
    troubles = [
        ({"faraday_period_s": rng.uniform(20, 120)}, {}),
        ({"tumble_period_s": rng.uniform(8, 40)}, {}),
        ({"key_period_s": rng.uniform(6, 15)}, {}),
        ({"carrier_offset_mhz": side * rng.uniform(0.3, 1)}, {}),
        ({}, {"tec_tecu": rng.uniform(25, 60), "tec_gradient_tecu_km": rng.normal(0, 0.01), "tec_wave_tecu": 0.3}),
        ({"strength": rng.uniform(0.05, 0.15)}, {}),
        ({"miss_deg": side * rng.uniform(13, 17), "strength": 1000}, {}),
        ({}, {"edge_taper_db": rng.choice([0, 20]), "ellipticity": rng.uniform(0, 0.07)}),
        ({}, {}),
    ]
    changes, faults = troubles[seed % len(troubles)]
    other = one | {"at_s": one["at_s"] + rng.uniform(-20, 20), "heading_deg": rng.uniform(0, 360), "norad_id": None}
    other["strength"] *= rng.uniform(0.3, 1)
    passes = [one | changes, *[other] * (not changes and not faults)]
    return scenario(**calm | {"passes": passes, "faults": faults, "attenuation": "none"})


def survey(error_m, tracks=SURVEY, phase_deg=25, seed=0, drift_deg=0, step_s=2):
    return {
        f"{source} {hours}": observe(
            start=START + timedelta(hours=hours),
            duration_s=3 * 3600,
            step_s=step_s,
            seed=len(tracks) * seed + k,
            session={"source": source},
            faults={"baseline_error_m": error_m, "instrumental_phase_deg": phase_deg, "phase_drift_deg": drift_deg},
        ).phases
        for k, (source, hours) in enumerate(tracks)
    }


def survey_pulls(seed, **given):
    """The errors of a calibrated baseline's components, over their stated σ."""
    error_m = np.random.default_rng(seed).normal(0, 0.04, 3)
    (fit,) = calibrate(survey(tuple(error_m), seed=seed, **given), {}, SETTINGS).baselines
    return (fit.enu_m - fit.start_enu_m - error_m) / fit.sigma_m(np.eye(3))


def true_direction(true_pass, time_s):
    return unit(np.stack([np.interp(time_s, true_pass.time_s, axis) for axis in true_pass.direction_enu.T], -1))


def near_axis(true_pass, time_s):
    return np.interp(time_s, true_pass.time_s, true_pass.off_axis_rad, left=9, right=9) < max(
        np.radians(7), true_pass.off_axis_rad.min() + np.radians(2)
    )


def errors_deg(tracks, true_pass):
    """Each solution's RMS distance from the truth, within 7° of the beam's axis or 2° of its nearest."""
    scored = near_axis(true_pass, tracks.time_s)
    miss = tracks.direction_enu[:, scored] - true_direction(true_pass, tracks.time_s[scored])
    return np.degrees(np.sqrt((miss**2).sum(-1).mean(-1)))


def cone_error_arcmin(setup, tracks, true_pass, solution=0):
    """The error in the angle that the first baseline measures, whole fringes aside."""
    scored = near_axis(true_pass, tracks.time_s)
    miss = tracks.direction_enu[solution, scored] - true_direction(true_pass, tracks.time_s[scored])
    phase_rad = np.angle(np.exp(1j * miss @ setup.wave_vectors_rad[0]))
    return 60 * np.degrees(np.sqrt(np.mean(phase_rad**2)) / setup.phase_per_angle[0])


def ellipse_chi2(setup, tracks, true_pass, solution):
    """How far outside its ellipse the truth lies at closest approach."""
    k = np.abs(tracks.time_s - true_pass.closest_s).argmin()
    direction, angle = tracks.direction_enu[solution, k], tracks.position_angle_rad[solution, k]
    north, east = (
        axis @ (true_direction(true_pass, tracks.time_s[k]) - direction)
        for axis in celestial_north_east_enu(setup.site, direction)
    )
    major, minor = north * np.cos(angle) + east * np.sin(angle), east * np.cos(angle) - north * np.sin(angle)
    return (major / tracks.sigma_major_rad[solution, k]) ** 2 + (minor / tracks.sigma_minor_rad[solution, k]) ** 2


def phase_misfit_rad(reduced, baseline=0):
    """The first pass's true geometric phase less the extracted one, over its main lobe, with the stated σ."""
    found, setup = reduced.phases.passes[0], reduced.truth.setup
    used = found.core & (found.piece[:, baseline] == 0)
    true_rad = true_direction(reduced.truth.passes[0], found.time_s[used]) @ setup.wave_vectors_rad[baseline]
    return true_rad - found.phase_rad[used, baseline], found.sigma_rad[used, baseline]


def phase_error_deg(reduced, baseline=0):
    """Whole turns aside, as long as they are the same throughout."""
    misfit_rad = phase_misfit_rad(reduced, baseline)[0]
    return np.degrees(misfit_rad - 2 * np.pi * np.round(np.median(misfit_rad) / (2 * np.pi)))
