from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.reduction.channels import Constant, KnownConstants
from fringetrack.settings import Facts
from fringetrack.simulation.observe import simulate
from fringetrack.sky.frames import wrap_rad

FAULTS = {"instrumental_phase_deg": -130, "gain_ratio": 1.12, "quadrature_error_deg": -6}
# Cas A is six hours from the meridian, and its fringe stands still.
SLOW = "2021-04-21T00:20:00Z"


def recorded(**given):
    return simulate(scenes.ONE_BASELINE, scenes.scenario(**{"faults": FAULTS, "passes": [scenes.ACROSS], **given}))


def changed(simulated, **changes):
    return replace(simulated, recording=replace(simulated.recording, **changes))


def degrees(constant):
    return np.degrees(constant.value)


def test_the_signs_are_those_of_the_documented_model():
    """A recording written out from the formula, without the simulator's receiver."""
    simulated = recorded(passes=[])
    time_s, instrument = simulated.recording.time_s, scenes.ONE_BASELINE.model_copy(update={"integration": None})
    path_m = simulated.setup.source_enu(time_s) @ [-60.01, -2.55, 1.68]
    phase = np.radians(40) + 2 * np.pi * path_m / (299.792458 / 152)
    signal = np.cos(phase) + 0.3 + 1j * (0.9 * np.sin(phase + np.radians(5)) - 0.2)
    noise = np.random.default_rng(0).normal(0, 0.003, (len(time_s), 2)) @ [1, 1j]
    instrument = instrument.model_copy(update={"bandwidth_mhz": None})
    (found,) = scenes.reduce(changed(simulated, visibility=(signal + noise)[:, None]), instrument).channels.receivers
    assert degrees(found.instrumental_phase_rad) == pytest.approx(40, abs=0.3)
    assert found.gain_ratio.value == pytest.approx(0.9, abs=0.005)
    assert degrees(found.quadrature_error_rad) == pytest.approx(5, abs=0.3)


def test_the_constants_errors_are_honest():
    pulls = []
    for seed in range(20):
        reduced = scenes.observe(seed=seed, passes=[scenes.ACROSS])
        found, true = reduced.channels.receivers[0], reduced.truth
        constants = (found.instrumental_phase_rad, found.gain_ratio, found.quadrature_error_rad)
        truths = (true.instrumental_phase_rad, true.gain_ratio, true.quadrature_error_rad)
        pulls.append([wrap_rad(c.value - t[0]) / c.sigma for c, t in zip(constants, truths, strict=True)])
        assert np.degrees(found.instrumental_phase_rad.sigma) < 1.5
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx(1, abs=0.5)


def test_the_satellites_fringes_serve_when_the_calibrators_is_slow():
    (found,) = scenes.reduce(recorded(start=SLOW)).channels.receivers
    assert found.gain_ratio.value == pytest.approx(1.12, abs=0.03)
    assert degrees(found.quadrature_error_rad) == pytest.approx(-6, abs=1.5)
    assert abs(degrees(found.instrumental_phase_rad) + 130) < 3 * np.degrees(found.instrumental_phase_rad.sigma)


def test_swapped_channels_are_named():
    simulated = recorded()
    channels = scenes.reduce(changed(simulated, visibility=1j * simulated.recording.visibility.conj())).channels
    assert "look swapped" in channels.warnings[0]
    assert channels.receivers[0].instrumental_phase_rad is None


def test_a_fringe_rate_that_the_baseline_does_not_predict_is_warned_of():
    channels = scenes.reduce(recorded(passes=[], faults={"baseline_error_m": (3.0, 0.13, -0.08)})).channels
    assert channels.receivers[0].fringe_rate_ratio.value == pytest.approx(0.95, abs=0.01)
    assert "slower than the baseline predicts" in channels.warnings[0]
    assert scenes.reduce(recorded()).channels.warnings == ()


def test_without_a_calibrator_the_phase_is_unknown_unless_it_is_given():
    simulated = recorded(session={"source": None, "pointing": {"az_deg": 60, "el_deg": 60}})
    alone = scenes.reduce(simulated)
    assert alone.channels.receivers[0].instrumental_phase_rad is None
    assert not alone.phases.passes[0].calibrated.any()
    helped = scenes.reduce(simulated, known={"ew": KnownConstants(Constant(np.radians(-130), 0.02, "configuration"))})
    assert helped.channels.receivers[0].instrumental_phase_rad.origin == "configuration"
    assert abs(scenes.phase_error_deg(helped).mean()) < 3


def test_phase_alone_goes_through():
    simulated = recorded(session={"source": None}, attenuation="none", faults={"zero_level": 0})
    phase_only = changed(simulated, visibility=np.exp(1j * np.angle(simulated.recording.visibility)), phase_only=True)
    reduced = scenes.reduce(changed(phase_only, facts=Facts()))
    assert "phase alone" in reduced.channels.warnings[0]
    assert len(reduced.phases.passes) == 1


def test_an_internal_calibration_phase_is_subtracted_first():
    simulated = recorded(faults={"instrumental_phase_deg": 20, "gain_ratio": 1, "quadrature_error_deg": 0})
    reduced = scenes.reduce(changed(simulated, internal_phase_rad=np.full((1200, 1), np.radians(50))))
    assert degrees(reduced.channels.receivers[0].instrumental_phase_rad) == pytest.approx(-30, abs=2)
    assert abs(scenes.phase_error_deg(reduced).mean()) < 3


@pytest.mark.parametrize("seed", range(6))
def test_a_configured_phase_stands_when_the_named_calibrator_is_too_weak_to_see(seed):
    pointing = {"az_deg": 60, "el_deg": 60}
    simulated = recorded(seed=seed, session={"source": None, "pointing": pointing})
    named = Facts(source="Cas A")
    known = {"ew": KnownConstants(Constant(np.radians(-130), 0.02, "configuration"))}
    reduced = scenes.reduce(changed(simulated, facts=named), known=known)
    assert degrees(reduced.channels.receivers[0].instrumental_phase_rad) == pytest.approx(-130, abs=4)
