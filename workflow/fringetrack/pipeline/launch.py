"""Starting Snakemake on a plan, and following it."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from shutil import which

from fringetrack.bundled import PROFILES, SNAKEFILE
from fringetrack.errors import ConfigError
from fringetrack.pipeline.plan import Plan, _whole_dag, split_into_shards
from fringetrack.pipeline.workspace import Announcements, lay_out_work, send_report_to
from fringetrack.stages.job import Session

POLL_S = 0.25
# On a cluster, shards are not made smaller than this just to have more of them.
SMALLEST_CLUSTER_SHARD = 25
CLUSTER_JOBS = 100


@dataclass
class Outcome:
    """Sessions that this run finished, with the cause of those that failed, and what kept it from the rest."""

    finished: dict[str, str | None] = field(default_factory=dict)
    troubles: list[str] = field(default_factory=list)
    exit_status: int = 0

    @property
    def complete(self) -> bool:
        return self.exit_status == 0


def snakemake_arguments(cores: int) -> list[str]:
    options = {
        "--snakefile": SNAKEFILE,
        "--workflow-profile": PROFILES / "default",
        "--config": "ordered=1",
        "--cores": cores,
    }
    return [str(word) for pair in options.items() for word in pair]


def profile_folder(profile: str, out: Path) -> Path:
    """Our own `slurm` profile, or the user's folder."""
    if unsafe := sorted(set(str(out.resolve())) & set("'\"$`\\\n{}")):
        raise ConfigError(
            f"cluster plugins put --out into shell commands unquoted, so it cannot hold {' '.join(unsafe)}"
        )
    if profile != "slurm":
        if not Path(profile).exists():
            raise ConfigError(f"--profile {profile} is neither `slurm` nor a Snakemake profile's folder")
        return Path(profile).resolve()
    if find_spec("snakemake_executor_plugin_slurm") is None:
        raise ConfigError("--profile slurm needs fringetrack's `slurm` extra: pip install '.[slurm]'")
    if which("sbatch") is None:
        raise ConfigError(
            "--profile slurm needs sbatch, which is not on the PATH; run this on the cluster's login node"
        )
    return PROFILES / "slurm"


def _share_out(plan: Plan, cores: int, cluster: bool, whole_dag: bool) -> tuple[list[Session], list[list[Session]]]:
    """The first Snakemake's own sessions, and the shards."""
    if cluster:
        jobs = min(max(cores, len(plan.pending) // SMALLEST_CLUSTER_SHARD), CLUSTER_JOBS)
        return [], split_into_shards(plan.pending, jobs)
    if whole_dag:
        return _whole_dag(plan), []
    shards = split_into_shards(plan.pending, cores)
    return (plan.pending, []) if len(shards) == 1 else ([], shards)


def launch(
    plan: Plan,
    token: str,
    cores: int,
    profile: Path | None,
    extra: Sequence[str],
    on_session: Callable[[str, str | None], None],
) -> Outcome:
    """With `extra` arguments Snakemake speaks for itself."""
    work = lay_out_work(plan, token, *_share_out(plan, cores, profile is not None, bool(extra)))
    send_report_to(Path.cwd(), work, extra)
    command = [sys.executable, "-m", "fringetrack.pipeline.engine", *snakemake_arguments(cores)]
    command += ["--profile", str(profile)] if profile else []
    # Without a separator, a target given first would be read as one more value of the option before it.
    command += ["--keep-going", *extra]
    outcome, announcements, log = Outcome(), Announcements(plan.run.out), plan.run.out / "logs" / "snakemake.log"
    with log.open("w", encoding="utf-8") as file:
        output = None if extra else file
        process = subprocess.Popen(
            command, cwd=work, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=_environment()
        )
    running = True
    while running:
        try:
            running = process.wait(POLL_S) is None
        except subprocess.TimeoutExpired:
            running = True
        for event in announcements.new():
            if "trouble" in event:
                outcome.troubles += [event["trouble"]] * (event["trouble"] not in outcome.troubles)
            elif event["session"] not in outcome.finished:
                outcome.finished[event["session"]] = event["error"]
                on_session(event["session"], event["error"])
    outcome.exit_status = process.returncode if process.returncode in (0, 2) else 1  # 2 is a wrong argument
    if not outcome.complete and not outcome.troubles:
        outcome.troubles.append("Snakemake stopped early" + ("" if extra else f"; see {log}"))
    return outcome


def _environment() -> dict[str, str]:
    """Cluster plugins call the tools beside this Python by name."""
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"}
