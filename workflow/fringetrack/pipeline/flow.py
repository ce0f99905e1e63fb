"""What the Snakefile calls: it turns orders into the rules' inputs, and the rules into stages."""

import atexit
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import click

from fringetrack.errors import ConfigError, FringetrackError
from fringetrack.formats.yaml_files import validated
from fringetrack.pipeline._upkeep.digest import needs_a_person, note_pending, tell
from fringetrack.pipeline._upkeep.keeping import put_back, set_aside, settle
from fringetrack.pipeline.launch import Outcome
from fringetrack.pipeline.lock import leave_with_the_run, locked
from fringetrack.pipeline.plan import (
    LAST_STAGE,
    Orders,
    Plan,
    _whole_dag,
    archive_settings,
    check_folders,
    index_fingerprint,
    make_plan,
)
from fringetrack.pipeline.staleness import stale_stages
from fringetrack.pipeline.workspace import (
    ORDERS_FILE,
    Announcements,
    alias,
    announce,
    lay_out_work,
    link,
    send_report_to,
)
from fringetrack.settings import Settings
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import PRIVATE_FOLDER, STAGES, Job
from fringetrack.store.versions import read_record_if_any, write_record

# Snakemake cannot see changed code, settings or content. Stages that are stale take this file as an
# input, and since it is always made anew, they are redone.
STALE_MARK = "stale"
_OWN_KEYS = ("archive", "out", "settings", "catalogue", "goal")


class Flow:
    def __init__(self, folder: Path, is_main_process: bool, plan: Plan | None = None) -> None:
        """The `plan` is given where plain `snakemake` made it, and so has to tell of the run itself."""
        self._plan = plan
        self.folder, self.orders = folder, Orders.read(folder / ORDERS_FILE)
        run, self.last_stage = self.orders.run, LAST_STAGE[self.orders.goal]
        self.jobs = {alias(session.id): Job(run, session, run.folder(session.id)) for session in self.orders.sessions}
        self.reduced_here = [alias(session_id) for session_id in self.orders.own]
        self.stale: dict[str, tuple[str, ...]] = {}
        if is_main_process:
            self._prepare()
        self.index_record = run.out / PRIVATE_FOLDER / "index.json"
        self._present = [session.id for session in self.orders.sessions if not session.redone_from]
        self.index_fingerprint = index_fingerprint(run, self._present, self.orders.gone, self.orders.accepted)
        indexed = (read_record_if_any(self.index_record) or {}).get("fingerprint") == self.index_fingerprint
        self.goal_is_stale = self.orders.finish and (self.orders.goal == "calibration" or not indexed)

    def _prepare(self) -> None:
        fingerprinter = Fingerprinter(self.orders.run)
        (self.folder / STALE_MARK).unlink(missing_ok=True)
        for name in self.reduced_here:
            job = self.jobs[name]
            self.stale[name] = stale_stages(fingerprinter, job.session)
            if job.session.sampled and "ingest" in self.stale[name]:
                from fringetrack.stages._correlate import is_current

                self.stale[name] += (
                    () if is_current(replace(job, run=job.run._of(job.session.id, None))) else ("_correlate",)
                )
            set_aside(job)
            atexit.register(put_back, job.run.out, job.session.id)
            job.folder.mkdir(parents=True, exist_ok=True)
            link(self.folder / "sessions" / name, job.folder)
        if self.reduced_here:
            link(self.folder / "logs", self.orders.run.out / "logs")
            atexit.register(self._drop_empty_logs)

    def _drop_empty_logs(self) -> None:
        """Snakemake creates every job's log, which would leave nine empty files for each session."""
        for name, stage in product(self.reduced_here, ("correlate", *STAGES)):
            log = self.orders.run.out / "logs" / f"{name}.{stage}.log"
            with suppress(OSError):
                if not log.stat().st_size:
                    log.unlink()

    def marks(self, stage: str) -> Callable[[Any], list[str]]:
        """An input function: the stale mark, for a session in which this stage is stale."""
        return lambda wildcards: [STALE_MARK] * (stage in self.stale.get(wildcards.session, ()))

    def _spectra(self, wildcards: Any) -> list[str]:
        """An input function: the cross spectra, where they have to be made."""
        return [f"sessions/{wildcards.session}/spectra.h5"] * ("_correlate" in self.stale.get(wildcards.session, ()))

    def labels(self, wildcards: Any) -> dict[str, str]:
        return {"session": self.jobs[wildcards.session].session.id}

    @property
    def goal_marks(self) -> list[str]:
        return [STALE_MARK] * self.goal_is_stale

    @property
    def reduced(self) -> list[str]:
        """The files which show that every session has been through its last stage."""
        own = [f"sessions/{name}/{self.last_stage}.h5" for name in self.reduced_here]
        return [*own, *(f"shards/{name}.done" for name in self.orders.shards)]

    @property
    def targets(self) -> list[str]:
        goal = {"report": "../../index.html", "calibration": "../../calibration.json"}[self.orders.goal]
        stale = self.goal_is_stale or any(self.last_stage in stages for stages in self.stale.values())
        # With no job to run, Snakemake would not call `_conclude`, and a failure would go unsaid.
        stale = stale or bool(self._plan and needs_a_person(self._plan, self._plan.failed))
        return [*[STALE_MARK] * stale, *self.reduced, *[goal] * self.orders.finish]

    def memory_mb(self, wildcards: Any, attempt: int) -> int:
        """A recording takes up to about ten times its size while it is reduced."""
        return attempt * (1500 + 10 * self.orders.shards[wildcards.shard][1] // 2**20)

    def runtime_min(self, wildcards: Any, attempt: int) -> int:
        count, largest_bytes = self.orders.shards[wildcards.shard]
        return attempt * (10 + int(count * (0.2 + largest_bytes / 2**27)))

    def _announcing_trouble(self, work: Callable[[], None]) -> None:
        try:
            work()
        except (FringetrackError, OSError) as error:
            announce(self.orders, trouble=str(error))
            raise

    def run(self, stage: str, wildcards: Any, log: Any) -> None:
        from fringetrack.stages.runner import run_stage

        job = self.jobs[wildcards.session]
        if stage == "report":  # a run that dies before the index must not leave the old one looking current
            self.index_record.unlink(missing_ok=True)
        self._announcing_trouble(lambda: run_stage(job, stage, Path(log[0])))
        if stage == self.last_stage:
            announce(self.orders, session=job.session.id, error=settle(job, stage))

    def _link(self, log: Any) -> None:
        from fringetrack.pipeline._upkeep.linking import link_archive

        session_ids = [*self._present, *self.orders.gone]
        self._announcing_trouble(lambda: link_archive(self.orders.run, session_ids, Path(log[0])))

    def index(self) -> None:
        from fringetrack.stages import index

        orders = self.orders
        self._announcing_trouble(lambda: index.run(orders.run.out, self._present, orders.gone, orders.accepted))
        write_record(self.index_record, {"fingerprint": self.index_fingerprint})

    def calibrate(self) -> None:
        from fringetrack.stages import calibrate

        self._announcing_trouble(lambda: calibrate.run(self.orders.run, list(self.jobs.values())))

    def _conclude(self) -> None:
        """Say what `fringetrack run` says, and leave with its exit status."""
        if self._plan:
            finished = {
                event["session"]: event["error"]
                for event in Announcements(self._plan.run.out).new()
                if "session" in event
            }
            if tell(self._plan, Outcome(finished)):
                raise SystemExit(1)


def _plan_from_config(config: dict[str, Any]) -> Flow:
    """For plain `snakemake`: plan the run here. With no archive, the demo's is simulated and used."""
    archive, out = Path(config.get("archive", "demo/archive")), Path(config.get("out", "results"))
    if "archive" not in config:
        from fringetrack.pipeline.demo import simulate_demo

        simulate_demo(Path("demo"))
    if config.get("goal", "report") not in LAST_STAGE:
        raise ConfigError(f"goal must be one of {', '.join(LAST_STAGE)}")
    settings = archive_settings(
        archive, *(Path(config[key]) if key in config else None for key in ("settings", "catalogue"))
    )
    if blocks := {key: value for key, value in config.items() if key not in _OWN_KEYS}:
        settings = validated(Settings, settings.model_dump(exclude_unset=True) | blocks)
    check_folders(archive, out)
    dry_run = bool({"-n", "--dry-run", "--dryrun"} & set(sys.argv))
    held = ExitStack()
    token = held.enter_context(locked(out))
    atexit.register(held.close)
    plan = make_plan(archive, out, settings, config.get("goal", "report"), dry_run=dry_run)
    for note in plan.notes:
        click.echo(f"Note: {note}", err=True)
    if not dry_run:
        note_pending(plan)
    work = lay_out_work(plan, token, _whole_dag(plan), [])
    send_report_to(Path.cwd(), work, sys.argv)
    return Flow(work, True, plan)


def open_flow(config: dict[str, Any], is_main_process: bool) -> Flow:
    """`fringetrack` starts Snakemake in a folder that already holds its orders, as Snakemake does its own jobs."""
    if not is_main_process or "ordered" in config:
        flow = Flow(Path.cwd(), is_main_process)
        if is_main_process and flow.orders.finish:
            leave_with_the_run(flow.orders.run.out, flow.orders.token)
        return flow
    try:
        return _plan_from_config(config)
    except FringetrackError as error:
        raise SystemExit(f"Error: {error}") from None
