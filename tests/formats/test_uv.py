import sys
from itertools import combinations
from string import ascii_uppercase

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.io import fits
from astropy.utils import iers
from pyuvdata import Telescope, UVData, utils
from skyfield.api import Star
from skyfield.positionlib import ICRF

import authority
from fringetrack.errors import InputError
from fringetrack.sky.frames import Site
from reading import read

pytestmark = pytest.mark.filterwarnings("ignore")

SITE, START_UNIX_S = Site(55.652, 43.63, 100), 1618981200.0
RA_DEG, DEC_DEG = 350.85, 58.815
ANTENNAS_ENU_M = np.array([[0, 0, 0], [-60.01, -2.55, 1.68], [2.4, 52, 0.6]])
TIME_S, FREQUENCIES_HZ = 10.0 * np.arange(40), 152e6 + 1e4 * np.arange(-2, 3)


def empty_file(antennas_enu_m, frequencies_hz, pairs=None, **more):
    iers.conf.auto_download, iers.conf.auto_max_age = False, None
    place = EarthLocation(lat=SITE.latitude_deg, lon=SITE.longitude_deg, height=SITE.height_m)
    offsets_m = utils.ECEF_from_ENU(antennas_enu_m, center_loc=place) - [part.value for part in place.geocentric]
    numbers = list(range(1, len(offsets_m) + 1))
    telescope = Telescope.new(
        name="test",
        instrument="test",
        location=place,
        antenna_positions=offsets_m,
        antenna_names=list(ascii_uppercase[: len(numbers)]),
        antenna_numbers=numbers,
        update_from_known=False,
    )
    return UVData.new(
        freq_array=frequencies_hz,
        channel_width=1e4,
        polarization_array=np.array([-5, -6]),
        times=(START_UNIX_S + TIME_S) / 86400 + 2440587.5,
        telescope=telescope,
        antpairs=pairs or list(combinations(numbers, 2)),
        do_blt_outer=True,
        empty=True,
        **more,
    )


@pytest.fixture(scope="module")
def phased():
    """A unit source at the phase centre, which is 1 in any sign convention. pyuvdata then defines the sign."""
    data = empty_file(ANTENNAS_ENU_M, FREQUENCIES_HZ, [(1, 2), (1, 3)])
    data.phase(ra=np.radians(RA_DEG), dec=np.radians(DEC_DEG), cat_name="source")
    data.data_array[:] = [1, 2]
    return data


@pytest.fixture(autouse=True)
def unpadded_names(monkeypatch):
    """pyuvdata 3.2.4 cannot write UVFITS with astropy 8, which refuses its padded names. Reading is not patched."""
    groups = fits.GroupData
    monkeypatch.setattr(
        fits, "GroupData", lambda data, parnames, **rest: groups(data, parnames=[n.strip() for n in parnames], **rest)
    )


def saved(data, path):
    data.write_uvh5(str(path)) if path.suffix == ".uvh5" else data.write_uvfits(str(path))
    return path.read_bytes()


def expected_fringe(baseline_enu_m):
    """Our convention, with the direction from Skyfield. Aberration is left out: at most 1.1° of phase."""
    star = Star(ra_hours=RA_DEG / 15, dec_degrees=DEC_DEG)._position_au
    seen = ICRF(np.outer(star, TIME_S * 0 + 1), t=authority.moments(START_UNIX_S, TIME_S), center=authority.place(SITE))
    return np.exp(2j * np.pi * authority.enu(seen) @ baseline_enu_m * 152 / 299.792458)


@pytest.mark.parametrize("form", ["phased.uvh5", "unprojected.uvh5", "phased.uvfits"])
def test_the_sign_and_the_geometry(phased, tmp_path, form):
    data = phased.copy()
    if form.startswith("unprojected"):
        data.unproject_phase()
    recording = read(saved(data, tmp_path / form)).recording
    assert recording.start_unix_s + recording.time_s - START_UNIX_S == pytest.approx(TIME_S, abs=1e-3)
    assert recording.baseline_names == ("A-B", "A-C")
    for b, baseline in enumerate(recording.file_instrument.baselines.values()):
        assert baseline.enu_m == pytest.approx(ANTENNAS_ENU_M[b + 1], abs=1e-3)
        assert recording.visibility[:, b] == pytest.approx(expected_fringe(ANTENNAS_ENU_M[b + 1]), abs=0.025)


def test_choices_and_flags(phased, tmp_path):
    data = phased.copy()
    data.data_array[:, [0, 4]], data.flag_array[:, 0] = 99, True
    data.flag_array[data.time_array == np.unique(data.time_array)[5]] = True
    sidecar = "select: {baselines: {ew: [B, A]}, polarization: yy, channels: [0, 3]}"
    recording = read(saved(data, tmp_path / "flagged.uvh5"), sidecar).recording
    assert np.flatnonzero(recording.flags).tolist() == [5]
    good = recording.flags[:, 0] == 0
    assert recording.visibility[good, 0] == pytest.approx(2 * expected_fringe(-ANTENNAS_ENU_M[1])[good], abs=0.05)


def test_without_the_extra_it_says_how_to_install_it(phased, tmp_path, monkeypatch):
    content = saved(phased, tmp_path / "a.uvh5")
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    with pytest.raises(InputError, match=r"pip install '\.\[uv\]'"):
        read(content)


def test_cells_with_no_samples_are_left_out_and_a_flagged_polarization_is_passed_over(phased, tmp_path):
    data = phased.copy()
    data.data_array[:, 2], data.nsample_array[:, 2], data.flag_array[..., 0] = 1e4, 0, True
    visibility = read(saved(data, tmp_path / "a.uvh5")).recording.visibility
    assert visibility[:, 0] == pytest.approx(2 * expected_fringe(ANTENNAS_ENU_M[1]), abs=0.05)


def test_antennas_are_chosen_by_number_too_and_the_sign_can_be_turned(phased, tmp_path):
    recording = read(
        saved(phased, tmp_path / "a.uvh5"), "{select: {baselines: {ew: [1, 2]}}, conjugate: true}"
    ).recording
    assert recording.visibility[:, 0] == pytest.approx(expected_fringe(-ANTENNAS_ENU_M[1]), abs=0.025)


def test_positions_that_disagree_with_uvw_are_refused_until_one_is_chosen(phased, tmp_path):
    data = phased.copy()
    data.unproject_phase()
    data.telescope.antenna_positions = np.roll(data.telescope.antenna_positions, 1, axis=1)
    data.write_uvh5(str(tmp_path / "a.uvh5"), run_check=False)
    with pytest.raises(InputError, match=r"disagree with its uvw_array.*positions: uvw"):
        read((tmp_path / "a.uvh5").read_bytes())
    instrument = read((tmp_path / "a.uvh5").read_bytes(), "select: {positions: uvw}").recording.file_instrument
    assert instrument.baselines["A-B"].enu_m == pytest.approx(ANTENNAS_ENU_M[1], abs=1e-3)


def noisy(antennas_enu_m, frequencies_hz, **more):
    data = empty_file(antennas_enu_m, frequencies_hz, **more)
    data.data_array[:] = np.random.default_rng(0).normal(0, 0.1, (*data.data_array.shape, 2)) @ [1, 1j]
    return data


def test_a_narrow_emitter_is_found_in_its_own_window(tmp_path):
    frequencies_hz = np.r_[137e6 + 1e4 * np.arange(32), 152e6 + 1e4 * np.arange(32)]
    data = noisy(ANTENNAS_ENU_M[:2], frequencies_hz, flex_spw_id_array=np.repeat([0, 1], 32))
    data.data_array[:, 52] += np.exp(0.05j * TIME_S)[:, None]
    (one,) = read(saved(data, tmp_path / "a.uvh5")).recording.emissions
    assert one.spectrum.nominal_hz == pytest.approx(152.2e6, abs=3e3)
    assert np.abs(np.angle(one.visibility[:, 0] * np.exp(-0.05j * one.time_s))).max() < 0.5


def test_of_hundreds_of_baselines_a_few_that_cross_are_chosen(tmp_path):
    places_m = np.random.default_rng(1).uniform(-20, 20, (24, 3)) * [1, 1, 0]
    ingested = read(saved(noisy(places_m, FREQUENCIES_HZ), tmp_path / "a.uvh5"))
    first, second, _ = (one.enu_m for one in ingested.recording.file_instrument.baselines.values())
    assert np.linalg.norm(np.cross(first, second)) > 900
    assert "Of its 276 baselines" in " ".join(ingested.reading.warnings)


@pytest.mark.parametrize("fault", ["own stamps", "TAI", "dead xx"])
def test_a_file_with_an_oddity_gives_the_sound_files_samples(phased, tmp_path, fault):
    data = phased.copy()
    data.unproject_phase()
    data.data_array[..., 1] = data.data_array[..., 0]
    if fault == "own stamps":
        data.time_array[data.ant_2_array == 3] += 0.004 / 86400
        data.Ntimes *= 2
        data.blts_are_rectangular = data.time_axis_faster_than_bls = False
    elif fault == "TAI":
        data.time_array, data.timesys = data.time_array + 37 / 86400, "TAI"
    else:
        data.data_array[..., 0] = 0
    data.write_uvh5(str(tmp_path / "a.uvh5"), run_check=False)
    recording = read((tmp_path / "a.uvh5").read_bytes()).recording
    assert recording.start_unix_s + recording.time_s - START_UNIX_S == pytest.approx(TIME_S, abs=5e-3)
    assert recording.visibility[:, 1] == pytest.approx(expected_fringe(ANTENNAS_ENU_M[2]), abs=0.025)


def test_the_site_and_the_dishes_are_those_of_the_chosen_antennas(tmp_path):
    data = empty_file(ANTENNAS_ENU_M + np.array([0, 11_130, 0]), FREQUENCIES_HZ, [(1, 2)])
    data.data_array[:], data.telescope.antenna_diameters = 1, np.array([14.0, 14, 1])
    instrument = read(saved(data, tmp_path / "a.uvh5")).recording.file_instrument
    assert instrument.site.latitude_deg == pytest.approx(SITE.latitude_deg + 0.1, abs=1e-3)
    assert instrument.dish_diameter_m == 14
    # There the vertical leans 0.1° further north.
    assert instrument.baselines["A-B"].enu_m[2] == pytest.approx(1.68 - 2.55 * np.radians(0.1), abs=1e-3)
