"""An operator who does anything, in any order. The rules' bodies run here without Snakemake, to be quick."""

import atexit
import shutil
import tempfile
from datetime import timedelta
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import yaml
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import scenes
from commands import rows, summary
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.pipeline.flow import Flow
from fringetrack.pipeline.plan import archive_settings, make_plan
from fringetrack.pipeline.workspace import lay_out_work
from fringetrack.simulation.observe import simulate

NAMES = st.sampled_from(["a", "b", "2021/a", "2021/c"])
NUMBERS = (1, 2, 3)
SOME = st.frozensets(st.sampled_from(NUMBERS))


@cache
def made(number):
    """The text of a recording of that satellite, and its element set."""
    one = scenes.ACROSS | {"at_s": 200, "norad_id": number}
    start = scenes.START + timedelta(days=number)
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(duration_s=400, seed=number, start=start, passes=[one]))
    return format_recording(simulated.recording), format_tle(simulated.passes[0].listed)


def work(archive, out, most_jobs=10**6):
    """One run, killed after so many jobs with the next one's output deleted, as Snakemake would leave it."""
    plan = make_plan(archive, out, archive_settings(archive, None, None))
    with patch.object(atexit, "register"), patch("fringetrack.stages.report.session_page", return_value="a page"):
        flow = Flow(lay_out_work(plan, "", plan.pending, []), True)
        for done, (name, stage) in enumerate((name, one) for name, stages in flow.stale.items() for one in stages):
            flow.jobs[name].path(stage).unlink(missing_ok=True)
            if done == most_jobs:
                return plan
            flow.run(stage, SimpleNamespace(session=name), [out / "logs" / "job.log"])
        if not plan.index_is_current:
            flow._link([out / "logs" / "link.log"])
            with patch("fringetrack.stages.index.front_page", return_value="a page"):
                flow.index()
    return plan


def set_up(folder, listed, eccentricity, ignored=()):
    (folder / "archive").mkdir(exist_ok=True)
    (folder / "a.tle").write_text("".join(made(number)[1] for number in listed))
    config = {"targets": {"max_eccentricity": eccentricity}, "ignore": list(ignored)}
    config |= {"catalog": {"path": "../a.tle"}} if listed else {}
    (folder / "archive/config.yaml").write_text(yaml.safe_dump(config))
    if not listed:
        (folder / "a.tle").unlink()


@cache
def afresh(number, named, eccentricity):
    with tempfile.TemporaryDirectory() as name:
        set_up(folder := Path(name), [number] * named, eccentricity)
        (folder / "archive/a.csv").write_text(made(number)[0])
        work(folder / "archive", folder / "out")
        return (folder / "out/sessions/a/track.csv").read_bytes()


class Station(RuleBasedStateMachine):
    """`files` maps a name to the satellite in it, or to 0 for rubbish. `kept` is what the results must hold."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.files, self.kept, self.named = {}, {}, set()
        self.listed, self.eccentricity, self.ignored = frozenset(), 0.03, set()

    def teardown(self):
        shutil.rmtree(self.folder)

    def path(self, name):
        (path := self.folder / "archive" / f"{name}.csv").parent.mkdir(parents=True, exist_ok=True)
        return path

    @initialize(listed=SOME)
    def begin(self, listed):
        self.listed = listed
        self.write("a", 1, True)

    @rule(name=NAMES, number=st.sampled_from((0, *NUMBERS)), then_run=st.booleans())
    def write(self, name, number, then_run):
        """Adds a recording, or edits one."""
        if not number or number not in self.files.values():
            self.files[name] = number
            self.path(name).write_text(made(number)[0] if number else f"{name}: the disk was full")
            self.maybe_run(then_run)

    @precondition(lambda self: self.files)
    @rule(data=st.data(), target_name=NAMES, then_run=st.booleans())
    def move(self, data, target_name, then_run):
        name = data.draw(st.sampled_from(sorted(self.files)))
        self.path(name).rename(self.path(target_name))
        self.files[target_name] = self.files.pop(name)
        self.maybe_run(then_run)

    @precondition(lambda self: self.files)
    @rule(data=st.data(), then_run=st.booleans())
    def delete(self, data, then_run):
        self.path(name := data.draw(st.sampled_from(sorted(self.files)))).unlink()
        del self.files[name]
        self.maybe_run(then_run)

    @rule(name=NAMES, then_run=st.booleans())
    def ignore(self, name, then_run):
        self.ignored ^= {name}
        self.maybe_run(then_run)

    @rule(listed=SOME, eccentricity=st.sampled_from([0.03, 0.02]), kill_after=st.none() | st.integers(0, 2))
    def change_catalogue_or_settings(self, listed, eccentricity, kill_after):
        self.listed, self.eccentricity = listed, eccentricity
        if kill_after is not None:
            self.run(kill_after)
        self.maybe_run(True)

    def run(self, most_jobs=10**6):
        set_up(self.folder, self.listed, self.eccentricity, [f"{name}.csv" for name in self.ignored])
        return work(self.folder / "archive", self.folder / "out", most_jobs)

    def maybe_run(self, wanted):
        if not wanted:
            return
        self.run()
        seen = {name: n for name, n in self.files.items() if not {name, name.rpartition("/")[2]} & self.ignored}
        sound = {name: number for name, number in seen.items() if number}
        self.kept = {name: number for name, number in self.kept.items() if number not in sound.values()} | sound
        self.named = (self.named | self.listed) & set(self.kept.values())
        out = self.folder / "out"
        listed = {row["session"]: row["norad_id"] for row in rows(out / "passes.csv")}
        assert len(listed) == len(rows(out / "passes.csv"))
        assert listed == {name: str(n) * (n in self.named) for name, n in self.kept.items()}
        for name, number in self.kept.items():
            assert summary(out, name)["status"] == "ok"
            track = (out / "sessions" / name / "track.csv").read_bytes()
            assert track == afresh(number, number in self.named, self.eccentricity)
        again = self.run()
        assert again.index_is_current
        assert set(again.failed) == seen.keys() - sound.keys()


TestStation = Station.TestCase
TestStation.settings = settings(max_examples=5, stateful_step_count=10)
