"""How each reference set is reduced and scored."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from scipy.signal import lfilter

import troubles
from commands import fringetrack, rows, summary

CATALOG = "catalog-2022-01-22.tle"
FRESH_SEED, CALIBRATOR_VOLTS = 404, 2.8


GRAVE_MISTAKES = ("columns-swapped", "clock-18s", "clock-3h", "wrong-source", "longitude-sign", "step-doubled")


@dataclass(frozen=True)
class Set:
    """`folder` holds archive/ and truth.json."""

    shared: Path
    folder: Path
    out: Path

    def call(self, command, *options):
        own = self.folder / "catalog.tle"
        catalog = own if own.exists() else self.shared / "reference" / CATALOG
        cores = ["--cores", 1] * (command != "check")
        fringetrack(command, self.folder / "archive", "--out", self.out, "--catalog", catalog, *cores, *options)

    def score(self, results):
        command = [sys.executable, self.shared / "score.py", self.folder, results, "--json"]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    def written(self, command, name, *options):
        self.call(command, *options)
        return json.loads((self.out / name).read_text(encoding="utf-8"))

    def findings(self):
        return self.written("check", "check.json")["findings"]

    def made_by(self, script, *arguments):
        command = [sys.executable, self.shared / "reference" / script, *map(str, arguments)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


def first_error_deg(one):
    """That of the orbit solution which is ranked first: the scorer's nearest, when it is shown no other."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(one.out / "sessions", Path(folder, "sessions"), ignore=shutil.ignore_patterns("*.h5"))
        for path in Path(folder).rglob("track.csv"):
            lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
            path.write_text("".join(line for line in lines if not re.match(r"\d+,orbit,[1-9]", line)), encoding="utf-8")
        return one.score(folder).get("orbit_nearest_error_deg")


def scored(one):
    one.call("run")
    figures = one.score(one.out) | {"orbit_first_error_deg": first_error_deg(one)}
    if "orbit_top_probability" in figures:
        figures["orbit_top_probability_error"] = abs(figures["orbit_top_probability"] - figures["orbit_top_right"])
    summaries = (json.loads(path.read_text(encoding="utf-8")) for path in one.out.glob("sessions/**/summary.json"))
    return figures | {"suspected_sessions": sum(any(p["suspect"] for p in [s, *s["passes"]]) for s in summaries)}


def rough(one):
    figures, command = scored(one), [sys.executable, one.shared / "score.py", one.folder, one.out, "--by-kind"]
    kinds, *lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip().splitlines()
    table = {key: dict(zip(kinds.split(), map(float, cells), strict=True)) for key, *cells in map(str.split, lines)}
    return figures | {
        "identified_right_in_the_worst_kind": min(table["identified_right"].values()),
        "carrier_catalog_truth_in_95_ellipse": table["catalog_truth_in_95_ellipse"]["carrier"],
    }


def cos_alone(one):
    shutil.copytree(one.shared / "reference" / "one-baseline", one.out / "set", copy_function=shutil.copyfile)
    config = one.out / "set" / "archive" / "config.yaml"
    for path in config.parent.glob("*.csv"):
        path.write_text(re.sub(r"(?m)^([^#,\n]*),[^,\n]*", r"\1", path.read_text()))
    return scored(Set(one.shared, one.out / "set", one.out / "out"))


def drawn(script, sessions, options, one, spoil=None, measure=scored):
    """A draw that nothing was developed on."""
    one.made_by(script, one.out / "set", "--seed", FRESH_SEED, "--sessions", sessions, *options)
    if spoil:
        spoil(one.out / "set")
    return measure(Set(one.shared, one.out / "set", one.out / "out"))


def with_troubles(folder):
    """Calm recordings, each with one trouble from before the attenuator and the RC filter, or else of the logger."""
    kept = np.exp(-1)
    for k, path in enumerate(sorted(folder.glob("archive/*.csv"))):
        trouble, lines = troubles.TROUBLES[k % len(troubles.TROUBLES)], path.read_text().splitlines()
        table, rng = np.loadtxt(lines[3:], delimiter=","), np.random.default_rng([FRESH_SEED, k])
        signal, time_s = (table[:, [2]] + 1j * table[:, [1]]) / CALIBRATOR_VOLTS, table[:, :1]
        if "logger" in trouble.__name__:
            signal = trouble(signal, time_s, rng)
        else:
            sharp = np.vstack([signal[:1], (signal[1:] - kept * signal[:-1]) / (1 - kept)])
            gain = 10 ** (-table[:, 3:] / 10) if table.shape[1] > 3 and trouble in troubles.ADDED else 1
            signal = signal + lfilter([1 - kept], [1, -kept], gain * (trouble(sharp, time_s, rng) - sharp), axis=0)
        table[:, [2, 1]] = CALIBRATOR_VOLTS * signal.view(float)
        np.savetxt(path, table, fmt="%.6g", delimiter=",", comments="", header="\n".join(lines[:3]))


def after_calibrating(one):
    one.call("calibrate")
    return {f"calibrated_{key.removeprefix('orbit_')}": value for key, value in scored(one).items()}


def dipoles(one):
    return scored(one) | after_calibrating(one)


def survey(one):
    fit = one.written("calibrate", "calibration.json")["baselines"]["ew"]
    truth = json.loads((one.folder / "truth.json").read_text())["c0"]["baselines"]["ew"]
    miss_m = np.abs(np.subtract(fit["enu_m"], truth["enu_m"]))
    return {"baseline_error_mm": 1e3 * miss_m.max(), "baseline_error_sigmas": (miss_m / fit["enu_sigma_m"]).max()}


def checked(one):
    return scored(one) | {"findings": len(one.findings())}


def bmx(one):
    figures, fit = checked(one), one.written("calibrate", "calibration.json", "--no-catalog")["baselines"]["ew"]
    undetermined = {"north", "up"} & {*fit["undetermined"]}
    return figures | {"east_error_m": abs(fit["enu_m"][0] + 8.69), "north_and_up_undetermined": len(undetermined) / 2}


def albatros(one):
    figures = scored(one) | after_calibrating(one)
    clocks_s = [finding["correction"] for finding in one.findings()[:1] if finding["cause"] == "clock"]
    config = yaml.safe_load((one.folder / "archive" / "config.yaml").read_text())
    config["instrument"]["baselines"]["b12"]["enu_m"] = [174.35, 3.73, -13.0]
    (one.out / "nominal.yaml").write_text(yaml.safe_dump(config))
    found = one.written("calibrate", "calibration.json", "--config", one.out / "nominal.yaml")
    fit = found["baselines"]["b12"]
    miss = np.subtract([*fit["enu_m"], found["clock_offset_s"]], [174.4, 3.7, -4.7, 1.2])
    return figures | {
        "calibration_error_sigmas": np.abs(miss / [*fit["enu_sigma_m"], found["clock_offset_sigma_s"]]).max(),
        "checked_clock_error_s": abs([*clocks_s, np.inf][0] - 1.2),
    }


def uct_sun(one):
    figures, (folder,) = scored(one), (one.out / "sessions").iterdir()
    slower = re.search(r"([\d.]+)% slower", " ".join(summary(one.out, folder.name)["warnings"]))
    factors = [finding["correction"] for finding in one.findings() if finding["cause"] == "baseline"]
    return figures | {
        "slowness_error_percent": abs(float(slower[1]) - 3.6) if slower else np.inf,
        "checked_slowness_error_percent": abs(100 * (1 - [*factors, np.inf][0]) - 3.6),
    }


def sdr(antennas, sessions, one):
    with tempfile.TemporaryDirectory() as folder:
        one.made_by("make_iq.py", Path(folder, "set"), "--seed", 301, "--antennas", antennas, "--sessions", sessions)
        return scored(Set(one.shared, Path(folder, "set"), one.out))


def linked(one):
    command = [sys.executable, one.shared / "score_objects.py", one.folder, one.out]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return {key: float(value) for key, value in map(str.split, lines)}


def without_a_catalogue(one):
    fringetrack("run", one.folder / "archive", "--out", one.out, "--cores", 1)
    return linked(one)


def strangers(station, one):
    one.made_by("make_strangers.py", one.out / "set", "--seed", 302, "--station", station)
    return without_a_catalogue(Set(one.shared, one.out / "set", one.out / "out"))


def doptrack(one):
    """The second run has only names to add."""
    return without_a_catalogue(one) | scored(one)


def faulty(options, one):
    with tempfile.TemporaryDirectory() as folder:
        one.made_by("make_sdr_faults.py", Path(folder, "set"), "--seed", 303, *options)
        return scored(Set(one.shared, Path(folder, "set"), one.out))


def mistakes(name, only, one):
    one.made_by("make_mistakes.py", one.shared / "reference" / name, one.out / "made")
    right, clock_errors_s, passes = 0, [], []
    for mistake, expected in json.loads((one.out / "made" / "expected.json").read_text()).items():
        if only and mistake not in only:
            continue
        own = Set(one.shared, one.out / mistake, one.out / mistake / "out")
        shutil.copytree(one.out / "made" / mistake, own.folder / "archive")
        first = [*own.findings(), {"cause": None}][0]
        right += first["cause"] in (expected["causes"] or [None])
        if first["cause"] == "clock":
            clock_errors_s.append(abs(first["correction"] - expected["clock_correction_s"]))
        if mistake in GRAVE_MISTAKES:
            own.call("run")
            passes += rows(own.out / "passes.csv")
    return {
        "right_at_first_rank": right,
        "worst_clock_error_s": max(clock_errors_s),
        "doubtful": np.mean([row["verdict"] == "doubtful" for row in passes]),
        "unique_or_named": sum(row["verdict"] == "unique" or row["norad_id"] != "" for row in passes),
    }


def tracks(folder):
    """Every row of track.csv: what it belongs to, its time and its direction."""
    table = rows(folder / "track.csv")
    az, el = np.radians([(float(row["az_deg"]), float(row["el_deg"])) for row in table]).T
    return (
        [(row["pass"], row["kind"], row["solution"]) for row in table],
        np.array([datetime.fromisoformat(row["time_utc"]).timestamp() for row in table]),
        np.stack([np.cos(el) * np.sin(az), np.cos(el) * np.cos(az), np.sin(el)], -1),
    )


def as_saved(one):
    figures, (keys, times_s, directions) = scored(one), tracks(one.out / "sessions" / "clean")
    differences_deg = [
        np.degrees(np.linalg.norm(other[2] - directions, axis=1).max())
        if other[0] == keys and np.allclose(other[1], times_s, rtol=0, atol=0.01)
        else np.inf
        for other in (tracks(path.parent) for path in one.out.glob("sessions/**/track.csv"))
    ]
    return figures | {"error_against_clean_deg": max(differences_deg)}


# The longest first, so that both cores finish together.
SETS = {
    "dipoles": dipoles,
    "rough": rough,
    "albatros": albatros,
    "one-baseline": scored,
    "doptrack": doptrack,
    "bmx": bmx,
    "sdr-few": partial(sdr, 3, 3),
    "mistakes-few": partial(mistakes, "one-baseline", ("columns-swapped", "clock-18s", "wrong-source")),
    "rough-crossed": scored,
    "two-baselines": scored,
    "bmx-diagonal": checked,
    "bmx-other-diagonal": scored,
    "as-saved": as_saved,
    "launch": scored,
    "waterfall": scored,
    "survey": survey,
    "uct-sun": uct_sun,
}
MADE_ON_DEMAND = {
    "cos-alone": cos_alone,
    "fresh-calm": partial(drawn, "make_calm.py", 100, []),
    "fresh-rough": partial(drawn, "make_rough.py", 108, [], measure=rough),
    "fresh-dipoles": partial(drawn, "make_rough.py", 12, ["--station", "dipoles"]),
    "worn": partial(drawn, "make_rough.py", 96, ["--worn"]),
    "worn-crossed": partial(drawn, "make_rough.py", 96, ["--worn", "--station", "crossed"]),
    "troubles": partial(drawn, "make_calm.py", 96, [], spoil=with_troubles),
    **{f"strangers-{station}": partial(strangers, station) for station in ("dipoles", "dishes", "crossed")},
    "sdr-faults": partial(faulty, []),
    "sdr-mistakes": partial(faulty, ["--mistakes"]),
    "sdr-three": partial(sdr, 3, 12),
    "sdr-two": partial(sdr, 2, 12),
    "mistakes-one": partial(mistakes, "one-baseline", ()),
    "mistakes-two": partial(mistakes, "two-baselines", ()),
}
