"""Slurm's own commands, with Slurm's own words when they fail."""

import getpass
import subprocess
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.settings import ClusterSettings


class QueuedJob(NamedTuple):
    state: str
    reason: str


def _run(command: list[str], script: str = "") -> str:
    try:
        # In its own session, so that Ctrl-C cannot part a submission from its job id.
        done = subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=120, start_new_session=True
        )
    except FileNotFoundError:
        raise ClusterSetupError(
            f"Slurm's `{command[0]}` is not on the PATH. Run this on a machine that can submit Slurm jobs, "
            "or choose another cluster, as with --cluster local."
        ) from None
    except subprocess.TimeoutExpired:
        raise ClusterSetupError(f"Slurm's `{command[0]}` did not answer in two minutes.") from None
    if done.returncode:
        raise ClusterSetupError(f"Slurm's `{command[0]}` failed:\n{done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def sbatch(script: str) -> str:
    """The new job's id."""
    return _run(["sbatch", "--parsable"], script).split()[-1].partition(";")[0]


def squeue(name: str) -> dict[str, QueuedJob]:
    """This user's jobs of that name, by id."""
    listing = _run(["squeue", "--noheader", f"--user={getpass.getuser()}", f"--name={name}", "--format=%i|%T|%r"])
    rows = (line.strip().split("|", 2) for line in listing.splitlines() if line.strip())
    return {job: QueuedJob(state, reason) for job, state, reason in rows}


def scancel(jobs: Collection[str]) -> None:
    if jobs:
        _run(["scancel", *jobs])


def log_folder(settings: ClusterSettings, folder: Path) -> Path:
    logs = folder / Path(settings.logs).expanduser()
    if not str(logs).isprintable() or any(mark in str(logs) for mark in '"\\'):
        raise ClusterSetupError(
            f"cluster.logs: Slurm cannot write to {str(logs)!r}. Name a folder whose full path has no "
            "quotation mark, backslash or control character."
        )
    return logs


def make_log_folder(logs: Path) -> None:
    """Slurm fails a job without a word if its output has no folder."""
    try:
        logs.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ClusterSetupError(f"cluster.logs: cannot make {logs}: {error.strerror}.") from None


def output_directive(logs: Path, role: str) -> str:
    """The job writes to ROLE-ID.log there."""
    return f'--output="{str(logs).replace("%", "%%")}/{role}-%j.log"'
