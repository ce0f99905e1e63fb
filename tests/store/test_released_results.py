"""Results folders as each release wrote them, of simulated passes and a broken file. Every release must open them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from commands import copy_of, fringetrack, rows, summary, write_recording
from fringetrack import open_results
from fringetrack.calibration.baseline import Calibration
from fringetrack.formats._config.stored_calibration import read_calibration
from fringetrack.formats.recordings import RawFile, parse_recording
from fringetrack.formats.yaml_files import load_settings
from fringetrack.stages.products import Products
from fringetrack.stages.results import RESULT_OF_STAGE, open_session
from fringetrack.store import hdf5

STORED = Path(__file__).parent / "version-1"
SESSION = STORED / "sessions" / "simulated"
SECOND = Path(__file__).parent / "release-0.2.0" / "results"
KINDS = {
    folder / f"{stage}.h5": kind
    for folder in (SESSION, SECOND / "sessions" / "simulated", SECOND / "sessions" / "sdr" / "pair")
    for stage, kind in (RESULT_OF_STAGE | {"report": Products}).items()
} | {folder / "calibration.h5": Calibration for folder in (STORED, SECOND)}


def assert_holds(value, stored):
    """Everything that plain h5py finds in the file is in what was read."""
    if isinstance(stored, h5py.Group):
        for key, member in [*stored.items(), *stored.attrs.items()]:
            if key != "length":
                assert_holds(value[int(key)] if key.isdigit() else getattr(value, key), member)
    elif hasattr(value, "model_dump"):
        assert json.loads(stored) == value.model_dump(mode="json", exclude_defaults=True)
    else:
        np.testing.assert_array_equal(value, stored)


@pytest.mark.parametrize("path", KINDS, ids=lambda path: str(path.relative_to(STORED.parent)))
def test_each_file_opens_whole(path):
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        assert_holds(hdf5.read(path, KINDS[path]), file["result"])


def test_the_session_its_failed_neighbour_and_the_calibration_open():
    assert open_session(SESSION).passes[0].match.elements.name == "DEMO-1"
    assert hdf5.read_provenance(STORED / "sessions/broken/report.h5").error == summary(STORED, "broken")["error"]
    baseline = load_settings(STORED / "instrument.yaml").instrument.baselines["ew"]
    assert read_calibration(STORED / "calibration.json").baselines["ew"].enu_m == pytest.approx(
        baseline.enu_m, abs=1e-4
    )


def test_new_runs_keep_its_sessions_and_use_them(tmp_path):
    out = copy_of(STORED, tmp_path / "out")
    write_recording(tmp_path / "archive" / "tonight.csv")
    fringetrack("run", tmp_path / "archive", "--out", out, "--cores", 1)
    (before,), (after,) = rows(STORED / "passes.csv"), rows(out / "passes.csv")
    assert (before | {"recording_gone": "1"}).items() <= after.items()
    assert (out / "sessions/simulated/track.csv").read_bytes() == (SESSION / "track.csv").read_bytes()
    assert "simulated pass 0" in fringetrack("orbit", out, 290001).stdout


def test_the_second_releases_spectra_give_the_emitter_that_it_found():
    folder, settings = SECOND / "sessions/sdr/pair", load_settings(SECOND.parent / "archive/sdr/config.yaml")
    (stored,) = open_session(folder).ingested.recording.emissions
    (again,) = parse_recording(RawFile("pair", b""), None, settings, folder / "spectra.h5").recording.emissions
    assert again.spectrum.nominal_hz == pytest.approx(stored.spectrum.nominal_hz, abs=50)


@pytest.mark.parametrize(("folder", "names"), [(STORED, ["DEMO-1"]), (SECOND, ["DEMO-3", "DEMO-1"])])
def test_every_releases_passes_tracks_and_figures_open(folder, names):
    results = open_results(folder)
    assert list(results.passes["name"]) == names
    assert {"orbit", "catalog"} <= set(results["simulated"].tracks["kind"])
    assert len(results["simulated"].figures) > 5
