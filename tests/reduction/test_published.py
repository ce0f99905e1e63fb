"""The figures printed in NIRFI preprint 454."""

from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.reduction._preprint.fragment_model import FragmentProblem
from fringetrack.reduction._preprint.solvers import SOLVERS
from fringetrack.reduction.fragments import Fragment, fit_pass, lobe_problem
from fringetrack.sky.baselines import enu_from_xyz, lmn_from_enu
from fringetrack.sky.frames import Site

LMN_M = lmn_from_enu(Site(55 + 39 / 60 + 7.2 / 3600, 43.63), enu_from_xyz(np.array([2.55, 60.01, 1.68])))
WAVELENGTH_M = 299.792458 / 152
P0, P, DURATION_S = np.array([1.06, -0.12, -2.28, 0.17]), np.array([1.0805, -0.1058, -2.2380, 0.2186]), 55.0
TIME_S = np.arange(56.0)


def published_problem():
    """Noise-free phases from equations 1 and 4 to 6, written out here."""
    dec, ha = P[0] + P[1] * TIME_S / 55, P[2] + P[3] * TIME_S / 55 + 7.29211586e-5 * TIME_S
    path_m = LMN_M[0] * np.sin(dec) + (LMN_M[1] * np.cos(ha) + LMN_M[2] * np.sin(ha)) * np.cos(dec)
    lmn_rad = np.tile(2 * np.pi * LMN_M / WAVELENGTH_M, (56, 1))
    return FragmentProblem(TIME_S, DURATION_S, lmn_rad, 2 * np.pi * path_m / WAVELENGTH_M, np.ones(56))


def fragment(parameters_rad, duration_s):
    return Fragment(0, 0.0, duration_s, np.array([parameters_rad]), *[np.zeros(0)] * 5)


def test_equation_3():
    # The preprint misprints L as −0.0052.
    assert LMN_M.tolist() == pytest.approx([-0.0517, 3.053, 60.01], abs=5e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_both_solvers_reach_p_from_p0(solver):
    run = SOLVERS[solver](published_problem(), P0)
    assert run.parameters_rad[0].tolist() == P0.tolist()
    assert run.answer_rad == pytest.approx(P, abs=1e-6)


def test_the_rates():
    assert np.degrees(fragment(P, DURATION_S).rates_rad_s[0]) == pytest.approx([-0.1102, 0.228], abs=5e-4)


def test_the_side_lobes_start_where_the_fragment_before_runs_to():
    # The preprint misprints the first declination as 58.87.
    first = np.degrees(fragment(P, DURATION_S).dec_ha_rad(np.array([73.0]))).ravel()
    assert first == pytest.approx([53.86, -111.30], abs=0.02)
    # The second's time is not printed, and the rates it follows from have two digits.
    side_lobe = fragment(np.radians([first[0], -0.11, first[1], 0.22]), 1.0)
    misses_deg = np.degrees(side_lobe.dec_ha_rad(np.arange(45.0, 60)))[:, 0].T - [48.23, -99.43]
    assert np.abs(misses_deg).max(1).min() < 0.005 * 52


def test_the_four_parameter_fit_is_nearly_singular():
    singular = np.linalg.svd(published_problem().model(P)[1], compute_uv=False)
    assert singular == pytest.approx([1271, 294, 8.4, 0.0009], rel=0.06)


def test_newtons_second_derivatives():
    problem, steps = published_problem(), 1e-6 * np.eye(4)
    numerical = np.stack([(problem.model(P + s)[1] - problem.model(P - s)[1]) / 2e-6 for s in steps], -1)
    assert problem.second_derivatives(P) == pytest.approx(numerical, abs=1e-5)


def test_a_pass_along_the_fringes_has_six_near_equal_tracks():
    along = {"at_s": 490, "heading_deg": 3, "miss_deg": 0.6, "strength": 14}
    phases = scenes.observe(start="1997-04-20T03:05:00Z", session={"source": "Cyg A"}, passes=[along]).phases
    fitted = fit_pass(phases.setup, phases.passes[0])
    six = np.abs(fitted.turns[:, 0]) <= 1
    tracks = sorted(zip(fitted.turns[six, 0].tolist(), fitted.direction[six].tolist(), strict=True))
    assert tracks == [(n, direction) for n in (-1, 0, 1) for direction in (-1, 1)]
    problem, rms_rad = lobe_problem(phases.setup, phases.passes[0], phases.passes[0].core, anchored=True)[0], []
    for turns, start_rad in zip(fitted.turns[six, 0], fitted.main.parameters_rad[six], strict=True):
        own = replace(problem, phase_rad=problem.phase_rad + 2 * np.pi * turns)
        free_rad = SOLVERS["scipy"](own, start_rad).answer_rad  # nothing pinned, as in the preprint
        rms_rad.append(np.std(own.model(free_rad)[0] - own.phase_rad))
    # Table 1 has 3.82° to 3.89°. The noise adds to all six alike, so it is their squares that can be compared.
    assert np.ptp(np.degrees(rms_rad) ** 2) < 3.89**2 - 3.82**2
