"""The demo's simulated archive."""

from pathlib import Path

from fringetrack.bundled import RESOURCES
from fringetrack.errors import ConfigError
from fringetrack.formats.yaml_files import load_model, load_settings
from fringetrack.simulation.scenario import Campaign

DEMO_SCENARIO = RESOURCES / "scenarios" / "demo.yaml"


def simulate_into(folder: Path, scenario: Path, config: Path | None = None) -> None:
    """Refuses to write over an archive that is not simulated."""
    from fringetrack.formats._export.simulated_archive import write_campaign

    if any((folder / name).exists() for name in ("archive", "catalog.tle")) and not (folder / "truth.json").exists():
        raise ConfigError(
            f"{folder} already holds an archive or a catalogue that is not simulated; choose another folder"
        )
    write_campaign(load_model(Campaign, scenario), load_settings(config).instrument, folder)


def simulate_demo(folder: Path) -> None:
    simulate_into(folder, DEMO_SCENARIO)
