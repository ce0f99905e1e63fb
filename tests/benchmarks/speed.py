"""Speed on simulated 20-minute sessions, against plain Snakemake workflows that are timed in the same run.

Exits with 1 if a target is missed.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import fringetrack.pipeline  # noqa: F401 (one BLAS thread, set before numpy loads)

# isort: split
import numpy as np

import scenes
from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND
from fringetrack.formats.simulated_archive import format_recording
from fringetrack.formats.tle import format_tle
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.solutions import solve_pass
from fringetrack.pipeline.archive import find_sessions
from fringetrack.pipeline.checksums import SETTLED_NS, Checksums
from fringetrack.pipeline.plan import archive_settings, describe_run
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import STAGES, STATE_FILE
from fringetrack.store.versions import read_record, write_record

OBJECTS, CORES, PASSES_TIMED = 25_000, 2, 30
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--cores", CORES]


def simulated(seed):
    return simulate(scenes.ONE_BASELINE, scenes.random_scenario(seed))


def write_session(archive, seed):
    one = simulated(seed)
    (archive / f"s{seed:05d}.csv").write_text(format_recording(one.recording), encoding="utf-8")
    return one.passes[0].listed


def write_empty_workflow(folder, sessions):
    """Nine `script:` rules in a chain, each of which only creates its file."""
    rules = [f"rule all:\n    input: expand('{{s}}/{STAGES[-1]}', s=range({sessions}))"]
    for before, stage in zip([None, *STAGES], STAGES, strict=False):
        source = f"    input: '{{s}}/{before}'\n" if before else ""
        rules.append(f"rule {stage}:\n{source}    output: '{{s}}/{stage}'\n    script: 'empty.py'")
    folder.mkdir()
    (folder / "Snakefile").write_text("\n".join(rules) + "\n")
    (folder / "empty.py").write_text("open(snakemake.output[0], 'w').close()\n")
    return folder


def whole_dag_dry_run(folder, sessions):
    write_empty_workflow(folder, sessions)
    for session in range(sessions):
        (folder / str(session)).mkdir()
        for stage in STAGES:
            (folder / str(session) / stage).touch()
    return cost_of(*SNAKEMAKE, "--dry-run", "--quiet", cwd=folder)


def pass_costs_s(catalog):
    """Mean CPU seconds of the orbit search and of the identification, each without a first call's set-up."""
    costs = []
    for seed in range(PASSES_TIMED + 1):
        phases = scenes.reduce(simulated(seed)).phases
        for found in phases.passes:
            start_s = time.process_time()
            solve_pass(phases, found)
            solved_s = time.process_time()
            identify_pass(phases, found, catalog)
            costs.append((solved_s - start_s, time.process_time() - solved_s))
    return np.mean(costs[1:], 0)


def multiply(archive, out, catalog, count):
    """Copies of finished sessions until there are `count`: linked files, under a state that is the copy's own."""
    originals = sorted(path.stem for path in archive.glob("*.csv"))
    copied = {f"copies/{k // 100}/{k}": originals[k % len(originals)] for k in range(count - len(originals))}
    for name, original in copied.items():
        (archive / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(archive / f"{original}.csv", archive / f"{name}.csv")
        shutil.copytree(out / "sessions" / original, out / "sessions" / name, copy_function=os.link)
    settings, checksums = archive_settings(archive, None, catalog), Checksums(out / "unused.json")
    fingerprinter = Fingerprinter(describe_run(archive, out, settings, checksums)[0])
    for session in find_sessions(archive, settings, checksums)[0]:
        state = read_record(path := out / "sessions" / session.id / STATE_FILE)
        write_record(path, state | {"fingerprint": fingerprinter.chain(session, *state["span_unix_s"])["report"]})
    time.sleep(SETTLED_NS / 1e9)


def measure(folder, few, many, finished):
    card, catalog = Scorecard(), folder / "catalog.tle"
    for name in ("all", "few", "many"):
        (folder / name).mkdir()
    with ProcessPoolExecutor(CORES) as pool:
        listed = list(pool.map(write_session, [folder / "all"] * (many + 10), range(many + 10), chunksize=10))
    recordings = sorted((folder / "all").iterdir())
    for name, count in (("few", few), ("many", many)):
        for path in recordings[:count]:
            os.link(path, folder / name / path.name)
    others = random_objects(OBJECTS - len(listed), scenes.START.timestamp(), np.random.default_rng(1))
    objects = [replace(one, norad_id=k + 1) for k, one in enumerate([*listed, *others])]
    catalog.write_text("".join(map(format_tle, objects)))

    def run(name):
        arguments = ["--out", folder / f"{name}-out", "--catalog", catalog, "--cores", CORES]
        return cost_of(*COMMAND, "run", folder / name, *arguments)

    empty = write_empty_workflow(folder / "empty", few)
    empty_s = cost_of(*SNAKEMAKE, cwd=empty).cpu_s / few
    card.row("Baseline: an empty nine-rule `script:` workflow, per session", f"{empty_s:.1f} CPU s")
    for work, cost_s, limit_s in zip(
        ("Orbit solutions, per pass", f"Identification among {OBJECTS:,}, per pass"),
        pass_costs_s(Catalog.of(objects)),
        (0.5, 0.3),
        strict=True,
    ):
        measured = f"{cost_s:.2f} CPU s, {cost_s / empty_s:.3f} of the baseline"
        card.row(work, measured, f"≤ {limit_s} s", cost_s <= limit_s)
    few_s = run("few").cpu_s / few
    measured = f"{few_s:.2f} CPU s, {few_s / empty_s:.2f} of the baseline"
    card.row(f"A session, averaged over {few}", measured, "≤ 0.25; goal 0.1", few_s <= 0.25 * empty_s)
    cost = run("many")
    growth, busy = cost.cpu_s / many / few_s, cost.cpu_s / (cost.wall_s - cost.stolen_s) / CORES
    card.row(f"{many:,} sessions: CPU per session", f"{growth:.2f} of that at {few}", "≤ 1.2", growth <= 1.2)
    measured = f"{busy:.0%} of the time they were granted; {cost.cpu_s / cost.wall_s / CORES:.0%} of the wall clock"
    card.row(f"{many:,} sessions: both cores busy", measured, "≥ 85%", busy >= 0.85)
    largest_mb = cost.largest_process_mb
    card.row(f"{many:,} sessions: largest process", f"{largest_mb:.0f} MB", "< 1 GB", largest_mb < 1000)
    stored_mb = sum(path.stat().st_size for path in (folder / "many-out/sessions").rglob("*.*")) / many / 2**20
    card.row("Results, per session", f"{stored_mb:.2f} MB")

    dag = whole_dag_dry_run(folder / "dag", finished)
    card.row(f"Baseline: a dry run of the whole DAG of {finished:,}", f"{dag.cpu_s:.0f} CPU s")
    multiply(folder / "many", folder / "many-out", catalog, finished)
    run("many")
    idle = run("many")
    measured = f"{idle.cpu_s:.1f} CPU s, {idle.cpu_s / dag.cpu_s:.3f} of that; {idle.largest_process_mb:.0f} MB"
    card.row(f"{finished:,} finished, nothing new", measured, "≤ 0.1", idle.cpu_s <= 0.1 * dag.cpu_s)
    (folder / "many-out" / "index.html").unlink()
    index = run("many")
    index_mb = (folder / "many-out" / "index.html").stat().st_size / 2**20
    measured = f"{index.cpu_s - idle.cpu_s:.1f} CPU s more; {index.largest_process_mb:.0f} MB; a {index_mb:.1f} MB page"
    card.row("Their index, with Snakemake's start", measured)
    (folder / "ten").mkdir()
    for path in recordings[many:]:
        os.link(path, folder / "ten" / path.name)
        os.link(path, folder / "many" / path.name)
    parts_s, whole_s = run("ten").cpu_s + index.cpu_s, run("many").cpu_s
    target = f"≤ nothing new, the index and the ten alone: {parts_s:.0f} s"
    card.row(f"{finished:,} finished, ten new", f"{whole_s:.0f} CPU s", target, whole_s <= parts_s)
    return card


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, nargs=3, default=[100, 1000, 10_000], metavar=("FEW", "MANY", "DONE"))
    with tempfile.TemporaryDirectory() as folder:
        card = measure(Path(folder).resolve(), *parser.parse_args().sessions)
    card.leave()


if __name__ == "__main__":
    main()
