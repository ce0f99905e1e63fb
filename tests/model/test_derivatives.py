"""Every term on every trajectory, against central differences."""

import numpy as np
import pytest

import scenes
from fringetrack._model import terms, trajectories
from fringetrack._model.dual import Dual, jacobian, value_of
from fringetrack._model.measurement import Model, Term
from fringetrack.orbits._naming.matching import catalog_trajectory
from fringetrack.orbits.catalog import Catalog
from fringetrack.simulation.observe import simulate

TRUTH = simulate(scenes.TWO_BASELINES, scenes.scenario(passes=[scenes.ACROSS]))
SETUP, TIME_S = TRUTH.setup, np.linspace(570, 630, 7)
AXIS_ENU, ELAPSED_S = SETUP.beam_axis_enu(TIME_S), TIME_S - 600
TERMS = [
    terms.Clock(0.5),
    terms.LightTime(),
    terms.Baselines(SETUP.baselines_enu_m, SETUP.wavelength_m),
    terms.BaselineErrors(np.full(2, 0.1), SETUP.wavelength_m, AXIS_ENU),
    terms.InstrumentalPhase(2, 1.0),
    terms.Carrier(0.003),
    terms.Doppler(SETUP.emitter_hz, ELAPSED_S),
    terms.Ionosphere(SETUP.baselines_enu_m, SETUP.wavelength_m),
    terms.Wander([np.array([ELAPSED_S / 300]), np.array([ELAPSED_S**2 / 9000])]),
    terms.OscillatorWander(np.array([ELAPSED_S**2 / 9]), 0.3),
    terms.Delay(2, 1e7),
    terms.Spreading(3),
    terms.Beam(SETUP.beam_fwhm_rad, AXIS_ENU[3], AXIS_ENU, 0.05, 0.003),
]
# Each with a place in its parameters, and their scales.
TRAJECTORIES = {
    "FixedSource": (trajectories.FixedSource(SETUP.site, AXIS_ENU), [0.02, -0.01], [0.01] * 2),
    "LinearFragment": (
        trajectories.LinearFragment(SETUP.site.equatorial_axes_enu, ELAPSED_S, 60.0),
        [1.0, 0.1, -0.6, 0.15],
        [0.01] * 4,
    ),
    "TwoBody": (
        trajectories.TwoBody(SETUP.site, AXIS_ENU[3], ELAPSED_S),
        [0.01, -0.02, 0.7, 6.8, 0.02, -0.01],
        [0.01] * 6,
    ),
    "CorrectedOrbit": (
        catalog_trajectory(SETUP, Catalog.of([TRUTH.passes[0].elements]), 600.0, TIME_S),
        [2, -1, 0.5, 1e-3, 2e-3, -1e-3],
        [1, 1, 1, 0.01, 0.01, 0.01],
    ),
}


def test_none_is_left_out():
    assert {type(term) for term in TERMS} == set(Term.__subclasses__())
    with_state = {name for name, kind in vars(trajectories).items() if isinstance(kind, type) and "state" in vars(kind)}
    assert set(TRAJECTORIES) == with_state - {"Trajectory"}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_derivatives_match_differences(name):
    trajectory, place, scales = TRAJECTORIES[name]
    # What has no range has no light time, Doppler shift or path through the ionosphere.
    ranged = (terms.LightTime, terms.Doppler, terms.Ionosphere, terms.Delay)
    model = Model(trajectory, [t for t in TERMS if len(place) == 6 or not isinstance(t, ranged)])
    rng = np.random.default_rng(0)
    given = {key: prior.mean + prior.sigma * rng.uniform(0.3, 0.6) for key, prior in model.priors.items()}
    given |= dict(zip(trajectory.names, place, strict=True)) | {"object": 0}
    scale = {key: prior.sigma for key, prior in model.priors.items()} | dict(zip(trajectory.names, scales, strict=True))

    def quantities(values, free=()):
        seen = model.predict(values, free)
        return seen.phase_rad(0), seen.phase_rad(1), seen.amplitude(), seen.frequency_shift_hz()

    moved = set()
    for key, size in scale.items():
        ahead, behind = (quantities(given | {key: given[key] + sign * 1e-3 * size}) for sign in (1, -1))
        for stated, after, before in zip(quantities(given, [key]), ahead, behind, strict=True):
            slope = (value_of(after) - value_of(before)) / (2e-3 * size)
            # The terms say which derivatives of a few thousandths they leave out.
            assert jacobian(stated, [key])[..., 0] == pytest.approx(slope, abs=5e-3 * np.abs(slope).max() + 1e-9), key
            moved |= {key} if np.any(slope) else set()
    assert set(scale) - moved <= ({"clock_s"} if name == "LinearFragment" else set())


@pytest.mark.parametrize(
    "misuse", [lambda x: np.multiply.outer(x, x), np.add.reduce, lambda x: np.exp(x, out=np.zeros(2)), np.tanh]
)
def test_what_a_dual_cannot_differentiate_is_refused(misuse):
    with pytest.raises(TypeError):
        misuse(Dual(np.array([1.0, 2.0]), {"x": 1.0}))


def test_an_augmented_assignment_leaves_the_original_alone():
    x = y = Dual(np.array([3.0]), {"x": 1.0})
    y *= x
    assert (x.value, y.value, y.partials["x"]) == (3, 9, 6)
