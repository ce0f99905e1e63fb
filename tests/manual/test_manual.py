"""The manual and the package's lists, held against the code that they describe."""

import re
import shlex
import tomllib
from typing import get_args

import pytest
import yaml
from pydantic import BaseModel

from commands import ROOT, copy_of, fringetrack
from fringetrack import __version__
from fringetrack.formats.yaml_files import parse_mapping, validated
from fringetrack.pipeline._upkeep.decisions import Decisions
from fringetrack.settings import Facts, Settings
from manual import layout

PAGES = [ROOT / "README.md", ROOT / "config" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONDA_NAMES = {"matplotlib-base": "matplotlib", "python-tzdata": "tzdata"}


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(f"docs/{name}.md"), re.DOTALL)


def test_the_api_examples_print_what_the_page_shows(demo, tmp_path, monkeypatch, capsys):
    (tmp_path / "demo").symlink_to(demo)
    monkeypatch.chdir(tmp_path)
    printed = []
    for example in blocks("api", "python"):
        exec(example, {})
        printed.append(capsys.readouterr().out)
    assert len(printed) == 3
    assert printed == blocks("api", "text")


def test_the_satellite_commands_work_on_the_demo(demo, tmp_path):
    copy_of(demo, tmp_path / "demo")
    improved, planned = (fringetrack(*shlex.split(line)[1:], cwd=tmp_path) for line in blocks("satellites", "sh"))
    assert "290001.tle" in improved.stdout
    assert "DEMO-1" in planned.stdout


def test_the_example_sidecar_is_valid():
    (sidecar,) = blocks("your-instrument", "yaml")
    assert validated(Facts, parse_mapping(sidecar.encode())).source == "Cyg A"


def test_the_sdr_pages_configuration_and_sidecar_are_valid():
    config, sidecar = (parse_mapping(text.encode()) for text in blocks("sdr", "yaml"))
    assert validated(Settings, parse_mapping(blocks("one-antenna", "yaml")[0].encode())).instrument.baselines == {}
    assert list(validated(Settings, config).instrument.baselines) == ["a-b", "a-c"]
    assert validated(Facts, sidecar).samples.rate_hz == 2.4e6


def test_the_check_pages_command_finds_nothing_wrong_with_the_demo(demo, tmp_path):
    copy_of(demo, tmp_path / "demo")
    assert "fits the sky" in fringetrack(*shlex.split(blocks("check", "sh")[0])[1:], cwd=tmp_path).stdout


def test_the_decisions_on_the_page_are_taken(demo, tmp_path):
    copy_of(demo, tmp_path / "demo")
    (tmp_path / "demo/results/decisions.yaml").write_text(blocks("years", "yaml")[0])
    for line in blocks("years", "sh")[0].splitlines():
        fringetrack(*shlex.split(line)[1:], cwd=tmp_path)
    assert len(Decisions(tmp_path / "demo/results", {}).every) == 5


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {key for name, field in kind.model_fields.items() for key in (name, *keys_of(field.annotation))}
    return {key for member in get_args(kind) for key in keys_of(member)}


def test_every_setting_is_documented():
    quoted = " ".join(re.findall(r"`[^`\n]+`|## \w+", text_of("docs/configuration.md")))
    assert "latitude_deg" in keys_of(Settings)
    assert keys_of(Settings) <= set(re.findall(r"\w+", quoted))


def test_the_hdf5_layout_is_the_documented_one():
    assert text_of("docs/hdf5.md") == layout.current_page(), "run `make layout`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_conda_environment_is_in_step():
    project = tomllib.loads(text_of("pyproject.toml"))["project"]
    *listed, by_pip = yaml.safe_load(text_of("environment.yml"))["dependencies"]
    listed += by_pip["pip"]
    renamed = {re.sub(r"^[\w-]+", lambda name: CONDA_NAMES.get(name[0], name[0]), entry) for entry in listed}
    assert renamed == {*project["dependencies"], f"python{project['requires-python']}", "pip"}


def test_the_citation_names_this_version():
    assert yaml.safe_load(text_of("CITATION.cff"))["version"] == __version__
