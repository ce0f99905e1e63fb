import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import scenes
from fringetrack.reduction._receiver.samples import rc_lag_s
from fringetrack.reduction._scene.unwrapping import unwrap

BOXCAR = scenes.ONE_BASELINE.model_copy(
    update={"integration": scenes.ONE_BASELINE.integration.model_copy(update={"kind": "boxcar"})}
)


def test_the_rc_filters_lag():
    assert rc_lag_s(1.0, 1.0) == pytest.approx(0.418, abs=5e-4)


@pytest.mark.parametrize(
    ("instrument", "given"),
    [
        (scenes.ONE_BASELINE, {}),
        (BOXCAR, {}),
        (scenes.TWO_BASELINES, {}),
        (scenes.ONE_BASELINE, {"attenuation": "unlogged"}),
        (scenes.ONE_BASELINE, {"gaps": [{"from_s": 596, "to_s": 601}]}),
        (scenes.ONE_BASELINE, {"session": {"source": "Cas A", "emitter_frequency_mhz": 150}}),
        (scenes.ONE_BASELINE, {"step_s": 0.05, "duration_s": 900}),
    ],
    ids=["rc", "boxcar", "two baselines", "unlogged", "gap", "narrow band", "20 Hz"],
)
def test_the_geometric_phase_comes_back_with_its_turn_among_those_admitted(instrument, given):
    reduced = scenes.observe(instrument, passes=[scenes.ACROSS], **given)
    for b, admitted in enumerate(reduced.phases.passes[0].turns):
        (misfit_rad, sigma_rad), error_deg = scenes.phase_misfit_rad(reduced, b), scenes.phase_error_deg(reduced, b)
        assert np.round(np.median(misfit_rad) / (2 * np.pi)) in admitted
        assert abs(error_deg.mean()) < 3
        assert 0.5 < np.std(error_deg / np.degrees(sigma_rad)) < 2.5


@given(st.floats(-0.4, 0.4), st.integers(20, 70), st.integers(0, 8), st.integers(0, 99))
def test_no_turn_is_lost_within_a_piece(turns_per_sample, gap_at, gap_length, seed):
    time_s = np.delete(np.arange(100.0), slice(gap_at, gap_at + gap_length))
    true_rad = 2 * np.pi * turns_per_sample * time_s * (1 - time_s / 1000)
    noisy = np.exp(1j * (true_rad + np.random.default_rng(seed).normal(0, 0.1, len(time_s))))
    phase_rad, piece = unwrap(time_s, noisy, np.ones(len(time_s), bool), 1.0)
    assert piece.max() == 0
    assert np.ptp(phase_rad - true_rad) < 1


def test_a_long_gap_is_not_bridged():
    time_s = np.r_[0:40, 100:140].astype(float)
    assert unwrap(time_s, np.exp(1j * time_s), np.ones(80, bool), 1.0)[1].tolist() == [0] * 40 + [1] * 40
