"""Parts of a scene are planted, and must come back."""

from dataclasses import replace

import numpy as np
import pytest

import scenes
import troubles
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify
from fringetrack.recording import Flag
from fringetrack.reduction.phase import extract_phases
from fringetrack.settings import Facts, Integration
from fringetrack.simulation.observe import simulate

BOXCAR = scenes.ONE_BASELINE.model_copy(update={"integration": Integration(kind="boxcar", seconds=1)})
PLAIN = {"zero_level": 0, "zero_drift_per_hour": 0, "gain_ratio": 1, "quadrature_error_deg": 0}


def spoilt(change, **fields):
    one = scenes.ACROSS | {"strength": 20, "norad_id": 7}
    made = simulate(BOXCAR, scenes.scenario(passes=[one], attenuation="none", faults=PLAIN))
    visibility = change(made.recording.visibility, made.recording.time_s[:, None])
    fields = {name: value(visibility) if callable(value) else value for name, value in fields.items()}
    return scenes.reduce(replace(made, recording=replace(made.recording, visibility=visibility, **fields)), BOXCAR)


def assert_one_sound_pass(reduced):
    assert len(reduced.phases.passes) == 1
    assert abs(scenes.phase_error_deg(reduced).mean()) < 4


@pytest.mark.parametrize("at_s", [380, 830])
def test_a_jump_of_the_phase(at_s):
    reduced = spoilt(lambda v, t: v * np.exp(2j * ((t > at_s) - 1.0 * (at_s < 600))))
    (jump,) = reduced.phases.disturbances
    assert (jump.start_s, jump.size) == pytest.approx((at_s, np.degrees(2)), abs=6)
    assert_one_sound_pass(reduced)


def test_a_jump_of_the_zero_level():
    reduced = spoilt(lambda v, t: v + (t > 300) * (0.9 + 1.2j))
    (jump,) = reduced.phases.disturbances
    assert ("zero" in jump.kind, jump.size) == (True, pytest.approx(1.5, rel=0.1))
    assert_one_sound_pass(reduced)


def test_a_jump_of_the_gain():
    reduced = spoilt(lambda v, t: v * np.where(t > 330, 2, 1))
    (jump,) = reduced.phases.disturbances
    assert ("gain" in jump.kind, jump.size) == (True, pytest.approx(3, abs=0.4))
    assert_one_sound_pass(reduced)


def test_a_keyed_transmitter_on_the_ground():
    reduced = spoilt(lambda v, t: v + (t % 197 < 9) * (3 - 4j))
    still = [one.size for one in reduced.phases.disturbances if "still" in one.kind]
    assert len(still) >= 5
    assert np.median(still) == pytest.approx(5, rel=0.15)
    assert_one_sound_pass(reduced)


@pytest.mark.parametrize("trouble", [troubles.meteors, troubles.gusts, troubles.beat, troubles.twinkling])
def test_a_trouble_that_has_no_rule_makes_no_pass(trouble):
    assert [
        one.peak_s for one in spoilt(lambda v, t: trouble(v, t, np.random.default_rng(0))).phases.passes
    ] == pytest.approx([600], abs=6)


def test_a_source_that_was_stored_without_its_scene_still_gives_its_phase():
    reduced = spoilt(lambda v, _: v)
    source = replace(reduced.source, passes=tuple(replace(one, heard=None) for one in reduced.source.passes))
    assert_one_sound_pass(replace(reduced, phases=extract_phases(source, replace(reduced.channels, removed_rad=None))))


def test_a_clipped_pass_gets_its_peak_back():
    def flags(v):
        return ((np.abs(v.real) == 7) | (np.abs(v.imag) == 7)) * np.uint8(Flag.CLIPPED)

    reduced, whole = (
        spoilt(lambda v, _: v.real.clip(-7, 7) + 1j * v.imag.clip(-7, 7), flags=flags),
        spoilt(lambda v, _: v),
    )
    assert_one_sound_pass(reduced)
    assert np.nanmax(reduced.phases.passes[0].amplitude) == pytest.approx(
        np.nanmax(whole.phases.passes[0].amplitude), rel=0.25
    )


@pytest.mark.parametrize("single", [None, True])
def test_any_units_give_the_same_answer(single):
    def rate(scale):
        reduced = spoilt(lambda v, _: scale * (v.real + 0j if single else v), single_output=single)
        return [one.local_fit(0)[0][1] for one in reduced.phases.passes]

    (usual,) = rate(1.0)
    assert rate(1e-24) + rate(1e19) == pytest.approx([usual, usual], rel=1e-4)


def test_a_slow_steady_target_that_fades_is_one_pass():
    def probe(v, t):
        noise = np.random.default_rng(0).normal(0, 0.03, (len(t), 2)).view(complex)
        return (1 + 0.5 * np.sin(t / 40)) * np.exp(0.05j * t) + noise

    assert len(spoilt(probe, facts=Facts(source=None)).phases.passes) == 1


def test_passes_with_no_calibrator_lend_each_other_their_phase():
    passes = [
        {"at_s": 300 + 400 * k, "heading_deg": 35 + 85 * k, "miss_deg": k - 2, "norad_id": 7 + k, "strength": 20}
        for k in range(4)
    ]
    session = {"source": None, "pointing": {"az_deg": 180, "el_deg": 70}}
    reduced = scenes.observe(duration_s=1800, passes=passes, session=session, attenuation="none")
    catalog = Catalog.of([one.listed for one in reduced.truth.passes])
    alone = [identify(replace(reduced.phases, passes=(one,)), catalog).passes[0] for one in reduced.phases.passes]
    # So strict that the weakest cannot be named alone.
    doubt = max(one.unlisted_probability for one in alone) / 2
    strict = scenes.SETTINGS.catalog.model_copy(update={"min_probability": 1 - doubt})
    assert [one.match and one.match.elements.norad_id for one in identify(reduced.phases, catalog, strict).passes] == [
        7,
        8,
        9,
        10,
    ]
