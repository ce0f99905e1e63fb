from datetime import timedelta
from itertools import combinations

import numpy as np
import pytest
import yaml

import scenes
from fringetrack.calibration.baseline import calibrate
from fringetrack.errors import InputError
from fringetrack.formats._export.calibration_file import calibration_record, instrument_block
from fringetrack.formats._export.tables import plain
from fringetrack.orbits.catalog import Catalog
from fringetrack.reduction.channels import Constant, KnownConstants
from fringetrack.settings import CalibrationSettings
from fringetrack.simulation.observe import simulate
from fringetrack.sky.baselines import lmn_from_enu


@pytest.mark.parametrize("error_m", [(0.03, -0.05, 0.04), (1.0, -0.9, 1.2)], ids=["centimetres", "half a wavelength"])
def test_the_baseline_and_its_phase_come_back(error_m):
    calibration = calibrate(scenes.survey(error_m), {}, scenes.SETTINGS)
    (fit,) = calibration.baselines
    miss_m = fit.enu_m - fit.start_enu_m - error_m
    assert np.abs(miss_m).max() < 0.005
    assert np.all(np.abs(miss_m) < 3 * fit.sigma_m(np.eye(3)))
    assert abs(fit.instrumental_phase_rad.value - np.radians(25)) < 3 * fit.instrumental_phase_rad.sigma
    assert calibration.warnings == ()


@pytest.mark.parametrize(
    ("tracks", "phase", "phase_deg"),
    [(scenes.SURVEY[::4], "constant", 25), (scenes.SURVEY, "per_recording", None)],
    ids=["one declination", "a phase for each"],
)
def test_what_the_sky_cannot_separate_is_named_and_left_unchanged(tracks, phase, phase_deg):
    settings = scenes.SETTINGS.model_copy(update={"calibration": CalibrationSettings(phase=phase)})
    error_m = np.array([0.03, -0.05, 0.09])
    calibration = calibrate(scenes.survey(tuple(error_m), tracks, phase_deg), {}, settings)
    fit, site = calibration.baselines[0], calibration.site
    change_m, sigma_m = lmn_from_enu(site, fit.enu_m - fit.start_enu_m), fit.sigma_m(site.equatorial_axes_enu)
    assert abs(change_m[0]) < 1e-4
    assert np.all(np.abs(change_m - lmn_from_enu(site, error_m))[1:] < 3 * sigma_m[1:])
    assert sigma_m[1:].max() < 0.01
    assert "L, the component along the Earth's axis, is undetermined" in calibration.warnings[0]
    assert "two or more declinations" in calibration.warnings[0]


def test_phases_that_differ_are_not_forced_into_one():
    calibration = calibrate(scenes.survey((0, 0, 0), phase_deg=None), {}, scenes.SETTINGS)
    assert "No single instrumental phase" in calibration.warnings[0]


def test_satellites_give_the_baseline_and_the_clock():
    instrument = scenes.ONE_BASELINE.model_copy(update={"timing_sigma_s": 2.0})
    sessions, catalogs, error_m = {}, {}, (0.5, -0.4, 1.5)
    for k in range(8):
        reduced = scenes.observe(
            instrument,
            start=scenes.START + timedelta(hours=k),
            seed=k,
            session={"source": None},
            passes=[{"at_s": 600, "heading_deg": 20 + 45 * k, "miss_deg": (-1) ** k * 5 * k, "norad_id": k + 1}],
            attenuation="none",
            faults={"baseline_error_m": error_m, "clock_error_s": 1.2},
        )
        sessions[str(k)], catalogs[str(k)] = reduced.phases, Catalog.of([reduced.truth.passes[0].listed])
    calibration = calibrate(sessions, catalogs, scenes.SETTINGS.model_copy(update={"instrument": instrument}))
    fit, clock = calibration.baselines[0], calibration.clock_offset_s
    assert len(calibration.satellites) >= 6
    assert np.all(np.abs(fit.enu_m - fit.start_enu_m - error_m) < 3 * fit.sigma_m(np.eye(3)))
    assert fit.sigma_m(np.eye(3)).max() < 0.2
    assert abs(clock.value - 1.2) < 3 * clock.sigma < 1.2


def test_nothing_to_calibrate_from():
    with pytest.raises(InputError, match="no recording shows a calibrator"):
        calibrate({"quiet": scenes.observe(session={"source": None}).phases}, {}, scenes.SETTINGS)


def test_configured_constants_are_not_averaged_in_as_if_measured():
    known = {"ew": KnownConstants(gain_ratio=Constant(1.0, 0.01, "configuration"))}
    faults, nothing = {"gain_ratio": 1.1}, {"source": None}
    sessions = {"track": scenes.observe(duration_s=3 * 3600, step_s=2, faults=faults).phases}
    for seed in range(8):
        empty = simulate(scenes.ONE_BASELINE, scenes.scenario(seed=seed, duration_s=300, session=nothing))
        sessions[str(seed)] = scenes.reduce(empty, known=known).phases
    assert calibrate(sessions, {}, scenes.SETTINGS).baselines[0].gain_ratio.value == pytest.approx(1.1, abs=0.01)


def test_the_errors_allow_for_a_phase_that_wanders():
    pulls = np.concatenate([scenes.survey_pulls(seed, drift_deg=2, step_s=10) for seed in range(6)])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.5


@pytest.mark.parametrize("error_s", [-4, 0])
def test_the_clock_is_measured_whatever_its_stated_error(error_s):
    sessions, catalogs = {}, {}
    for k in range(4):
        one = {"at_s": 600, "heading_deg": 40 + 80 * k, "norad_id": k + 1}
        start, faults = scenes.START + timedelta(hours=k), {"clock_error_s": error_s, "instrumental_phase_deg": 25}
        reduced = scenes.observe(start=start, seed=k, passes=[one], faults=faults)
        sessions[str(k)], catalogs[str(k)] = reduced.phases, Catalog.of([reduced.truth.passes[0].listed])
    calibration = calibrate(sessions, catalogs, scenes.SETTINGS)
    fit, clock = calibration.baselines[0], calibration.clock_offset_s
    assert abs(clock.value - error_s) < 3 * clock.sigma < 3
    assert clock.sigma > 2 * scenes.ONE_BASELINE.timing_sigma_s  # four element sets can do no better
    assert np.all(np.abs(fit.enu_m - fit.start_enu_m) < 3 * fit.sigma_m(np.eye(3)))


def test_the_block_to_paste_gives_a_phase_only_at_the_frequency_where_it_was_measured():
    session = {"source": "Cas A", "frequency_mhz": 137}
    phases = scenes.observe(duration_s=3600, step_s=2, session=session, faults={"instrumental_phase_deg": 25}).phases
    record = calibration_record(calibrate({"a": phases}, {}, scenes.SETTINGS), {})
    block = yaml.safe_load(instrument_block(plain(record), scenes.ONE_BASELINE))["instrument"]
    assert record["baselines"]["ew"]["instrumental_phase_deg"] == pytest.approx(25, abs=10)
    assert (block["frequency_mhz"], block["baselines"]["ew"].get("instrumental_phase_deg")) == (152, None)


def test_named_passes_give_the_cables_phases_of_antennas_with_no_beam():
    sessions, catalogs, faults = {}, {}, {"instrumental_phase_deg": 140, "zero_level": 0, "noise": 0.3}
    for k in range(4):
        one = {"at_s": 450, "height_km": 700, "heading_deg": 30 + 85 * k, "miss_deg": 15 * k - 20, "norad_id": k + 1}
        given = {"session": {"source": None}, "duration_s": 900, "attenuation": "none", "faults": faults}
        reduced = scenes.observe(scenes.FLAT_BEAM, seed=k, passes=[one], **given)
        sessions[str(k)], catalogs[str(k)] = reduced.phases, Catalog.of([reduced.truth.passes[0].listed])
    settings = scenes.SETTINGS.model_copy(update={"instrument": scenes.FLAT_BEAM})
    phase = calibrate(sessions, catalogs, settings).baselines[0].instrumental_phase_rad
    assert abs(phase.value - np.radians(140)) < 3 * phase.sigma < 1


def test_few_recordings_with_phases_of_their_own_claim_nothing_false():
    sessions = {
        str(k): scenes.reduce(simulate(scenes.ONE_BASELINE, scenes.random_scenario(k))).phases for k in range(6)
    }
    for chosen in combinations(sessions, 4):
        (fit,) = calibrate({key: sessions[key] for key in chosen}, {}, scenes.SETTINGS).baselines
        assert np.all(np.abs(fit.enu_m - fit.start_enu_m) < 3.5 * fit.sigma_m(np.eye(3)))
        assert not fit.determined(scenes.SETTINGS.instrument.site.to_site().equatorial_axes_enu)[0]


def test_a_phase_that_scatters_between_sessions_is_measured_and_widens_the_errors():
    phases_deg, sessions = np.random.default_rng(3).normal(25, 4, 12), {}
    for k, (track, phase_deg) in enumerate(zip(2 * scenes.SURVEY, phases_deg, strict=True)):
        (sessions[str(k)],) = scenes.survey((0, 0, 0), [track], phase_deg, seed=k, step_s=10).values()
    (fit,) = calibrate(sessions, {}, scenes.SETTINGS).baselines
    assert np.degrees(fit.phase_scatter_rad) == pytest.approx(phases_deg.std(), rel=0.5)
    assert fit.instrumental_phase_rad.sigma > fit.phase_scatter_rad
    assert np.all(np.abs(fit.enu_m - fit.start_enu_m) < 3 * fit.sigma_m(np.eye(3)))
