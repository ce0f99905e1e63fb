import re

import numpy as np
import pytest

from fringetrack.bundled import DEFAULT_CONFIG
from fringetrack.errors import ConfigError
from fringetrack.formats.yaml_files import load_settings

TEXT = DEFAULT_CONFIG.read_text(encoding="utf-8")


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my.yaml").write_bytes(text.encode(encoding))
    return load_settings(tmp_path / "my.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frequency_mhz", "frequncy_mhz", "instrument: unknown key 'frequncy_mhz'; did you mean frequency_mhz"),
        ("55.652", "155.652", "instrument.site.latitude_deg: .*90, not 155.652"),
        ("[300, 2500]", "[2500, 300]", r"targets: height_km must be \[lowest, highest\]"),
        ("-60.01, -2.55, 1.68", "0, 0, 0", "baselines.ew: the baseline's length"),
        ("frequency_mhz: 152", "frequency_mhz: .nan", "instrument.frequency_mhz"),
        ("# timezone: Europe/Moscow", "timezone: Europe/Moskow", "did you mean Europe/Moscow"),
        ("\nsession:", "\nsession: {}\nsession:", r"line \d+: session is given twice"),
    ],
)
def test_a_wrong_key_or_value_is_named(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=rf"my\.yaml.*{message}"):
        loaded(tmp_path, TEXT.replace(old, new))


def test_an_instrument_is_never_merged_with_the_default(tmp_path):
    text = "instrument: {site: {latitude_deg: 1, longitude_deg: 2}, frequency_mhz: 3, baselines: {a: {xyz_m: [1,2,3]}}}"
    instrument = loaded(tmp_path, text).instrument
    assert (instrument.dish_diameter_m, instrument.integration, list(instrument.baselines)) == (None, None, ["a"])
    assert np.array_equal(instrument.baselines["a"].to_enu_m(instrument.site.to_site()), [-2, -1, 3])


def test_as_notepad_saves_it(tmp_path):
    text = TEXT.replace("\n    ", "\n\t\t").replace("\n  ", "\n\t").replace("\n", "\r\n").replace("0.05", "0,05")
    assert loaded(tmp_path, text, "utf-16") == loaded(tmp_path, TEXT)


def test_paths_count_from_the_configurations_folder(tmp_path):
    assert loaded(tmp_path, "catalog: {path: tle}").catalog.path == str(tmp_path.resolve() / "tle")


def test_every_commented_setting_of_the_template_is_valid_once_uncommented(tmp_path):
    commented = re.findall(r"(?m)^ *# [a-z_]+: .*$", TEXT)
    assert len(commented) >= 4
    for line in commented:
        assert loaded(tmp_path, TEXT.replace(line, line.replace("# ", "", 1))) != loaded(tmp_path, TEXT)
