"""What was released keeps working, and nothing else becomes public unless the manual offers it."""

import re
from pathlib import Path

import numpy as np
import pytest

import scenes
from commands import ROOT
from fringetrack.orbits.catalog import Catalog
from released.names import arguments, public_names, resolve

RELEASED = {
    path: given
    for listing in sorted(Path(__file__).parent.glob("*.txt"))
    for path, *given in map(str.split, listing.read_text(encoding="utf-8").splitlines())
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_released_name_takes_the_arguments_that_it_took():
    assert len(RELEASED) >= 832
    for path, before in RELEASED.items():
        now = arguments(resolve(path))
        ordered, old = ([name.rstrip("=") for name in names if name[0] != "*"] for names in (now, before))
        assert ordered[: len(old)] == old, path
        assert all(name in now or f"{name}=" in now for name in before), path
        assert all(name in before for name in now if not name.endswith("=")), path


def test_a_new_public_name_is_in_the_manual():
    offered = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    new = [path for path in public_names() if path not in RELEASED]
    assert [path for path in new if re.split("[:.]", path)[-1] not in offered] == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_program_on_the_retired_fitting_classes_still_finds_the_track():
    from fringetrack.orbits.matching import gaussian_update, look
    from fringetrack.orbits.posterior import Posterior
    from fringetrack.orbits.search import starting_points
    from fringetrack.orbits.series import measure

    from fringetrack.orbits.identification import identify
    from fringetrack.orbits.improvement import IdentifiedPass
    from fringetrack.orbits.model import OrbitModel

    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS | {"norad_id": 1}])
    phases, (found,), true = reduced.phases, reduced.phases.passes, reduced.truth.passes[0]
    measured, targets = measure(phases, found, least_floor=0.1), scenes.SETTINGS.targets
    model = OrbitModel(phases.setup, found.peak_s, measured.time_s)
    posterior = Posterior(model, measured, targets, 0.08, 0.003)
    batch, fit = posterior.polish(posterior.hypotheses(*starting_points(model, found, targets, True, 0.003)), 30, 300)
    best = model.sight(batch.parameters[[posterior.log_evidence(batch, fit).argmax()]])[0][0]
    assert np.degrees(np.median(np.linalg.norm(best - scenes.true_direction(true, measured.time_s), axis=1))) < 0.3

    catalog = Catalog.of([true.listed])
    one = IdentifiedPass("", phases, found, identify(phases, catalog).passes[0].match)
    comparison = one.comparison(scenes.SETTINGS.catalog)
    parts = comparison.unexplained(look(phases.setup, catalog, found.peak_s, comparison.measured.time_s), np.zeros(6))
    residuals = comparison.whitened(parts, comparison.nearest_turns(parts))[0]
    assert np.sqrt(np.mean(residuals**2)) == pytest.approx(1, abs=0.5)
    assert gaussian_update(np.array([2.0]), np.eye(1), np.eye(1))[1] == pytest.approx(1)


def test_an_old_name_warns_its_caller_of_the_new_place():
    from fringetrack.formats._elements import tle

    with pytest.warns(
        DeprecationWarning, match=r"formats.tle.parse_tle has moved to \S+_elements.tle.parse_tle"
    ) as said:
        from fringetrack.formats.tle import parse_tle
    assert parse_tle is tle.parse_tle
    assert said[0].filename == __file__
    with pytest.raises(ImportError):
        from fringetrack.formats.tle import never_released  # noqa: F401


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_star_import_of_an_old_module_works():
    exec("from fringetrack.formats.stamps import *", names := {})
    assert names["parse_date"]("1970-01-03") == (2, 2)
