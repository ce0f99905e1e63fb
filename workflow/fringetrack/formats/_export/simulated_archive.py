"""A simulated campaign on disk: an archive, its configuration, a made-up catalogue and the truth."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fringetrack.errors import ConfigError
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.tables import format_json
from fringetrack.orbits.catalog import ElementSet
from fringetrack.recording import Recording
from fringetrack.settings import Instrument
from fringetrack.simulation._returns import later_recordings
from fringetrack.simulation._voltages import simulate_voltages
from fringetrack.simulation.observe import Simulated, TruePass, simulate
from fringetrack.simulation.satellites import random_objects
from fringetrack.simulation.scenario import Campaign, _Sampled
from fringetrack.sky.frames import az_el_rad
from fringetrack.sky.time import iso_utc
from fringetrack.store.atomic import write_bytes, write_text
from fringetrack.store.versions import FORMAT_VERSION


def format_recording(recording: Recording, name_baselines: bool = False) -> str:
    """The project's own table format."""
    facts = {"start": iso_utc(recording.start_unix_s), **recording.facts.model_dump(mode="json", exclude_unset=True)}
    lines = [f"# {key}: {value if isinstance(value, str) else json.dumps(value)}" for key, value in facts.items()]
    names = [f"_{name}" * (name_baselines or len(recording.baseline_names) > 1) for name in recording.baseline_names]
    titles, columns = ["time_s"], [recording.time_s]
    for name, signal in zip(names, recording.visibility.T, strict=True):
        titles, columns = [*titles, f"sin{name}", f"cos{name}"], [*columns, signal.imag, signal.real]
    if recording.attenuation_db.any():
        titles, columns = [*titles, "atten_db"], [*columns, recording.attenuation_db]
    pattern = ",".join(["%.10g", *["%.6g"] * (len(titles) - 1)])
    rows = (pattern % row for row in zip(*(column.tolist() for column in columns), strict=True))
    return "\n".join([f"# simulated, format_version {FORMAT_VERSION}", *lines, ",".join(titles), *rows, ""])


def _pass_truth(one: TruePass) -> dict[str, Any]:
    az_deg, el_deg = np.degrees(az_el_rad(one.direction_enu))
    angles = {"az_deg": az_deg, "el_deg": el_deg, "off_axis_deg": np.degrees(one.off_axis_rad)}
    return {"norad_id": one.listed and one.listed.norad_id, "closest_s": one.closest_s, "time_s": one.time_s, **angles}


def truth_record(simulated: Simulated) -> dict[str, Any]:
    setup = simulated.setup
    return {
        "format_version": FORMAT_VERSION,
        "start": iso_utc(simulated.recording.start_unix_s),
        "wavelength_m": setup.emitter_wavelength_m,
        "baselines": {
            name: {
                "enu_m": setup.baselines_enu_m[b],
                "instrumental_phase_deg": np.degrees(simulated.instrumental_phase_rad[b]),
                "gain_ratio": simulated.gain_ratio[b],
                "quadrature_error_deg": np.degrees(simulated.quadrature_error_rad[b]),
            }
            for b, name in enumerate(setup.baseline_names)
        },
        "passes": [_pass_truth(one) for one in simulated.passes],
    }


def _write_samples(scenario: _Sampled, stem: Path) -> tuple[dict[str, Any], list[ElementSet]]:
    """As SigMF, with its instrument in the folder's own config.yaml. Returns the truth and the catalogue's entries."""
    voltages, instrument = simulate_voltages(scenario), scenario.instrument
    meta = {
        "global": {
            "core:datatype": "ci8",
            "core:sample_rate": scenario.rate_hz,
            "core:num_channels": voltages.samples.shape[1],
            "core:version": "1.2.0",
            "core:description": f"simulated, format_version {FORMAT_VERSION}",
        },
        "captures": [
            {
                "core:sample_start": 0,
                "core:frequency": round(voltages.setup.emitter_hz),
                "core:datetime": iso_utc(scenario.start.timestamp()),
            }
        ],
        "annotations": [],
    }
    write_bytes(stem.with_name(f"{stem.name}.sigmf-data"), voltages.samples.tobytes())
    write_text(stem.with_name(f"{stem.name}.sigmf-meta"), json.dumps(meta, indent=1))
    block = instrument.model_dump(mode="json", exclude_unset=True, exclude={"baselines"})
    write_text(
        stem.with_name("config.yaml"), yaml.safe_dump({"instrument": block}, sort_keys=False, default_flow_style=None)
    )
    passes = [
        _pass_truth(one) | {"carrier_mhz": voltages.setup.emitter_hz / 1e6 + wanted.carrier_offset_mhz}
        for one, wanted in zip(voltages.passes, scenario.passes, strict=True)
    ]
    truth = {"format_version": FORMAT_VERSION, "start": iso_utc(scenario.start.timestamp()), "passes": passes}
    return truth, [one.listed for one in voltages.passes if one.listed]


def write_campaign(campaign: Campaign, instrument: Instrument, folder: Path) -> None:
    """Writes `archive/` with its config.yaml, `catalog.tle` and `truth.json` into the folder."""
    instrument, truths, listed = campaign.instrument or instrument, {}, []
    if unknown := [name for name in campaign.returns if not getattr(campaign.recordings.get(name), "passes", ())]:
        raise ConfigError(f"returns: {unknown[0]!r} is not a recording with a pass")
    if not (folder / "truth.json").exists():
        write_text(folder / "truth.json", "{}")  # marks the folder as simulated, should this be interrupted
    for name, scenario in campaign.recordings.items():
        if any(part in ("", "..") for part in name.split("/")):
            raise ConfigError(f"recordings: {name!r} is not a path inside the archive")
        used = {
            key: instrument.baselines[key]
            for key in scenario.baselines or instrument.baselines
            if key in instrument.baselines
        }
        if scenario.baselines and len(used) < len(scenario.baselines):
            raise ConfigError(f"recordings.{name}.baselines: the instrument has only {', '.join(instrument.baselines)}")
        own_instrument = instrument.model_copy(update={"baselines": used})
        made = {name: (simulated := simulate(own_instrument, scenario))}
        if count := campaign.returns.get(name):
            orbit = simulated.passes[0].elements
            for k, later in enumerate(later_recordings(own_instrument, scenario, orbit, count), 1):
                made[f"{name}-{k}"] = simulate(own_instrument, later, (orbit,))
        for label, one in made.items():
            text = format_recording(one.recording, name_baselines=len(instrument.baselines) > 1)
            write_text(folder / "archive" / f"{label}.csv", text)
            truths[label] = truth_record(one)
        listed += [one.listed for one in simulated.passes if one.listed]
    for name, sampled in campaign.sampled.items():
        if "/" not in name or any(part in ("", "..") for part in name.split("/")):
            raise ConfigError(f"sampled: {name!r} needs a folder of its own inside the archive, as in sdr/first")
        truths[name], own = _write_samples(sampled, folder / "archive" / name)
        listed += own
    epoch_unix_s = next(
        one.start for own in (campaign.recordings, campaign.sampled) for one in own.values()
    ).timestamp()
    listed += random_objects(campaign.other_objects, epoch_unix_s, np.random.default_rng(0))
    config: dict[str, Any] = {"instrument": instrument.model_dump(mode="json", exclude_unset=True)}
    if listed:
        write_text(folder / "catalog.tle", "".join(map(format_tle, listed)))
        config["catalog"] = {"path": "../catalog.tle"}
    write_text(folder / "truth.json", format_json(truths))
    write_text(folder / "archive" / "config.yaml", yaml.safe_dump(config, sort_keys=False, default_flow_style=None))
