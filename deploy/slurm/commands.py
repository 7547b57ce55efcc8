"""Slurm's own commands, with Slurm's own words when they fail."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from scrflow.deploy.cluster import ClusterSetupError

COMMAND_SECONDS = 150.0  # sbatch itself tries a full queue for two minutes
_SILENCE = re.compile(
    r"unable to contact|timed out|zero bytes|standby|try again|temporarily|rate limit"
    r"|connection (refused|reset|failure)|transport endpoint|persistent connection"
    r"|missing socket|unexpected message|protocol authentication|quiesce|insane message length"
    r"|message (send|receive) failure|communication shutdown|broken pipe|no route to host|network is unreachable",
    re.IGNORECASE,
)
_SUBMIT_LIMIT = re.compile(r"(Max|Grp)Submit")
# Slurm words every limit as "job submit limit, user's size and/or time limits", and names it on another line.
_ANY_LIMIT, _NAMED_LIMIT = re.compile("job submit limit"), re.compile(r"\b(QOS|Assoc|Max)[A-Z]\w+")
_SUBMITTED = re.compile(r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?\s*$", re.MULTILINE)


class Refusal(ClusterSetupError):
    """Slurm said no."""


class SubmitLimit(Refusal):
    """The user has as many jobs in the queue as the site allows."""


class NoAnswer(ClusterSetupError):
    """The controller is busy or away. It may still do what was asked."""


class JobId(NamedTuple):
    number: str
    cluster: str = ""
    """Empty for this machine's own."""

    def __str__(self) -> str:
        return f"{self.number} on cluster {self.cluster}" if self.cluster else self.number


class QueuedJob(NamedTuple):
    state: str
    reason: str
    mark: str
    """The name of the file that was submitted. Unlike a job's name or comment, no option or variable changes it."""

    @property
    def is_ending(self) -> bool:
        return self.state == "COMPLETING"


def is_silence(message: str) -> bool:
    return _SILENCE.search(message) is not None


def require(program: str) -> None:
    if shutil.which(program) is None:
        raise ClusterSetupError(
            f"Slurm's `{program}` is not on the PATH. Run this on a machine that can submit Slurm jobs, "
            "or choose another cluster, as with --cluster local."
        )


def _run(command: list[str], seconds: float, **options: Any) -> str:
    require(command[0])
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            start_new_session=True,  # so that Ctrl-C cannot part a submission from its job id
            **options,
        )
    except subprocess.TimeoutExpired:
        raise NoAnswer(f"Slurm's `{command[0]}` did not answer in {seconds:.0f} s.") from None
    if done.returncode == 0:
        return str(done.stdout)
    words = done.stderr.strip() or done.stdout.strip()
    message = f"Slurm's `{command[0]}` failed:\n{words}"
    if _SUBMIT_LIMIT.search(words) or (_ANY_LIMIT.search(words) and not _NAMED_LIMIT.search(words)):
        raise SubmitLimit(message)
    raise NoAnswer(message) if is_silence(words) or done.returncode < 0 else Refusal(message)


def _ask(command: list[str], cluster: str, seconds: float) -> str:
    """Without the variables by which a user's shell filters the queue, or sends commands to another cluster."""
    filters = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(filters)}
    return _run([command[0], *([f"--clusters={cluster}"] if cluster else []), *command[1:]], seconds, env=environment)


def sbatch(script: str, mark: str, environment: Mapping[str, str], folder: Path, hold: Sequence[int] = ()) -> JobId:
    """The job starts in `folder`. The descriptors in `hold` stay open for as long as sbatch runs."""
    with tempfile.TemporaryDirectory(prefix=f"{mark}-") as private:  # a script can hold the run's keys
        file = Path(private, mark)
        file.write_bytes(os.fsencode(script))
        answer = _run(["sbatch", "--parsable", str(file)], COMMAND_SECONDS, env=environment, cwd=folder, pass_fds=hold)
    if not (found := _SUBMITTED.findall(answer)):
        raise NoAnswer(f"Slurm's `sbatch` gave no job id: {answer.strip()!r}")
    return JobId(*found[-1])


def remove_scripts(mark: str) -> None:
    """Those that a process left when it was killed in `sbatch`."""
    for private in Path(tempfile.gettempdir()).glob(f"{mark}-*"):
        shutil.rmtree(private, ignore_errors=True)


def squeue(clusters: Collection[str], seconds: float = COMMAND_SECONDS) -> dict[JobId, QueuedJob]:
    """All of this user's jobs, in hidden partitions too. An entry of `clusters` may be a list, as in --clusters."""
    command = ["squeue", "--all", f"--user={psutil.Process().uids().real}", "--format=%A|%T|%r|%o"]
    jobs = {}
    for asked in clusters:
        cluster = asked
        for line in _ask(command, asked, seconds).splitlines():
            if asked and line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif row := re.fullmatch(r"(\d+)\|(\w+)\|([^|]*)\|(.*)", line.strip()):
                jobs[JobId(row[1], cluster)] = QueuedJob(row[2], row[3], row[4].rpartition("/")[2])
    return jobs


def scancel(jobs: Collection[JobId], seconds: float = COMMAND_SECONDS) -> None:
    for cluster in {job.cluster for job in jobs}:
        _ask(["scancel", "--quiet", *(job.number for job in jobs if job.cluster == cluster)], cluster, seconds)
