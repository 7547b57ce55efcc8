"""Batch scripts: a worker job's, and that of a coordinator which requeues itself until the run is done."""

import math
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.settings import (
    SHORT_OPTIONS,
    ClusterSettings,
    has_option,
    memory_bytes,
    option_value,
    walltime_seconds,
)
from scrflow.deploy.slurm.commands import JobId, sbatch
from scrflow.deploy.slurm.janitor import JANITOR
from scrflow.deploy.slurm.logs import log_pattern
from scrflow.deploy.workers.orders import LAUNCHER, Orders

TURN = "SCRFLOW_TURN"
"""The variable that tells a submitted coordinator so. It differs for each start of each job."""

_LONGEST_MARGIN_SECONDS = 120
_MEMORY_OPTIONS = ("mem", "mem-per-cpu", "mem-per-gpu")
_UNUSABLE_OPTIONS = ("array", "wait", "wrap", "test-only")  # each is then not one job that is left in the queue
# A variable outranks a script's directive. Most are named after their option.
_VARIABLES = {"time": "TIMELIMIT", "mem": "MEM_PER_NODE", "array": "ARRAY_INX"}
_ALWAYS_OURS = (*_MEMORY_OPTIONS, *_UNUSABLE_OPTIONS, "error", "requeue", "no-requeue")
_SITE_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_HINT")

# The shell takes the signals too, and outlives the coordinator: Slurm kills all that is left of a job when its
# script ends. 75 is a clean stop, and 137 is death by SIGKILL.
_COORDINATOR = """\
out_of_time= coordinator=
trap 'out_of_time=1; [ -z "$coordinator" ] || kill -USR1 "$coordinator"' USR1
trap 'out_of_time=; [ -n "$coordinator" ] || exit 143; kill -TERM "$coordinator" 2>/dev/null' TERM
{setup}
if [ -n "$out_of_time" ]; then
    echo "The set-up lines used up the walltime. Raise cluster.driver_walltime." >&2
    exit 1
fi
set +e
export {turn}="${{SLURM_JOB_ID:-$$}}.${{SLURM_RESTART_COUNT:-0}}"
{command} &
coordinator=$!
while kill -0 "$coordinator" 2>/dev/null; do  # a signal ends the wait, but not the coordinator
    wait "$coordinator"
done
wait "$coordinator"
status=$?
if [ "$status" = 137 ]; then
    echo "The coordinator was killed. If it ran out of memory, raise cluster.driver_memory." >&2
elif [ "$status" = 138 ]; then
    echo "The walltime ended before the coordinator had started. Raise cluster.driver_walltime." >&2
fi
{sweep}
if [ -n "$out_of_time" ] && [ "$status" = 75 ]; then
    echo "The walltime is nearly over: requeueing job $SLURM_JOB_ID." >&2
    trap - TERM
    for attempt in 1 2 3 4 5 6 7 8; do  # the controller may be busy
        env -u SLURM_CLUSTERS scontrol requeue "$SLURM_JOB_ID" && break
        sleep "$attempt"
    done
fi
exit "$status"
"""


@dataclass(frozen=True)
class Script:
    directives: list[str]
    body: str
    folder: Path = field(default_factory=Path.cwd)
    """Where the job starts. A user's model can change the current folder at any time."""

    def __str__(self) -> str:
        header = "".join(f"#SBATCH {directive}\n" for directive in self.directives)
        return f"#!/usr/bin/env bash\n{header}\n{self.body}"

    def submit(self, mark: str, hold: Sequence[int] = ()) -> JobId:
        return sbatch(str(self), mark, self._environment(), self.folder, hold)

    def _environment(self) -> dict[str, str]:
        """For sbatch: without what would outrank the script, or describes the job that this process is in."""
        words = (word for directive in self.directives for word in directive.split() if word.startswith("--"))
        options = {*_ALWAYS_OURS, *(word[2:].partition("=")[0] for word in words)}
        options |= {option for option in SHORT_OPTIONS if has_option(self.directives, option)}
        dropped = {TURN, *(f"SBATCH_{_VARIABLES.get(option, option.upper().replace('-', '_'))}" for option in options)}
        if options & {"cluster", "clusters"}:
            dropped |= {"SBATCH_CLUSTERS", "SLURM_CLUSTERS"}
        if "SLURM_JOB_ID" in os.environ:
            dropped |= {name for name in os.environ if name.startswith("SLURM_") and name not in _SITE_VARIABLES}
        return {name: value for name, value in os.environ.items() if name not in dropped}


def clusters_named(directives: Sequence[str]) -> str:
    """Where sbatch may send the job, as --clusters lists them. Empty for this machine's own cluster."""
    named = option_value(directives, "clusters") or option_value(directives, "cluster")
    return named or os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS") or ""


def worker_mark(run_name: str, turn: str = "") -> str:
    """With no `turn`, what the marks of all the store's coordinators' workers start with."""
    return f"scrflow-{run_name}-worker-{turn}"


def _margin_seconds(walltime: int) -> int:
    return min(walltime // 4, _LONGEST_MARGIN_SECONDS)


def _walltime(key: str, directives: Sequence[str]) -> int:
    try:
        return walltime_seconds(option_value(directives, "time") or key) or walltime_seconds(key)
    except ValueError:  # such as UNLIMITED
        return walltime_seconds(key)


def _megabytes(size: float) -> str:
    return f"{math.ceil(size / 2**20)}M"


def _directives(settings: ClusterSettings, ours: Sequence[str], memory: str, theirs: Sequence[str]) -> list[str]:
    """The user's come last, and so prevail. Slurm refuses two ways of asking for memory."""
    for option in _UNUSABLE_OPTIONS:
        if has_option(theirs, option):
            raise ClusterSetupError(f"cluster.directives: scrflow cannot keep track of a job with --{option}.")
    places = {"partition": settings.partition, "account": settings.account}
    has_memory = any(has_option(theirs, option) for option in _MEMORY_OPTIONS)
    where = [f"--{option}={value}" for option, value in places.items() if value]
    return [*ours, *where, *([] if has_memory else [memory]), *theirs]


def worker_script(
    settings: ClusterSettings, run_name: str, logs: Path, orders: Orders, preload: Sequence[str]
) -> Script:
    """The keys travel in the script, which only its owner can read."""
    ours = [
        f"--job-name=scrflow-{run_name}",
        "--nodes=1",
        "--ntasks=1",
        f"--cpus-per-task={settings.cores}",
        f"--time={settings.walltime}",
        "--no-requeue",
        f'--output="{log_pattern(logs, "worker")}"',
    ]
    walltime = _walltime(settings.walltime, settings.directives)
    margin = _margin_seconds(walltime)
    orders = replace(orders, lifetime=walltime - margin, grace=margin / 3)
    body = [
        *settings.setup,
        f"exec {shlex.join([settings.python or sys.executable, *LAUNCHER, *preload])} <<'ORDERS'",
        f"{orders.line()}ORDERS\n",
    ]
    memory = f"--mem={_megabytes(settings.job_bytes)}"
    return Script(_directives(settings, ours, memory, settings.directives), "\n".join(body))


def coordinator_script(
    settings: ClusterSettings, run_name: str, logs: Path, arguments: Sequence[str], workers: int
) -> Script:
    """`arguments` follow the Python interpreter. Each of the job's nodes also holds `workers` workers."""
    nodes, cores = settings.nodes if settings.kind == "allocation" else 1, max(workers, 1)
    size = memory_bytes(settings.driver_memory) + (settings.bytes_for(workers) if workers else 0)
    theirs, memory = settings.driver_directives, f"--mem={_megabytes(size)}"
    if theirs is None:
        theirs = settings.directives
        if has_option(theirs, "mem-per-cpu"):  # the site wants that form, but the size is the workers'
            theirs = [directive for directive in theirs if not directive.startswith("--mem-per-cpu")]
            memory = f"--mem-per-cpu={_megabytes(size / cores)}"
    walltime = settings.driver_walltime or settings.walltime
    ours = [
        f"--job-name=scrflow-coordinator-{run_name}",
        f"--nodes={nodes}",
        f"--ntasks={nodes}",
        f"--cpus-per-task={cores}",
        f"--time={walltime}",
        f"--signal=B:USR1@{_margin_seconds(_walltime(walltime, theirs))}",
        "--requeue",
        "--open-mode=append",
        f'--output="{log_pattern(logs, "coordinator")}"',
    ]
    python, sweep = settings.python or sys.executable, ""
    if settings.kind == "slurm":
        mark, clusters = f'"{worker_mark(run_name, f"${TURN}")}"', shlex.quote(clusters_named(settings.directives))
        sweep = f"{shlex.join([python, *JANITOR])} {mark} {clusters}  # cancels any worker job that is left"
    command = shlex.join([python, *arguments])
    body = _COORDINATOR.format(setup="\n".join(settings.setup), turn=TURN, command=command, sweep=sweep)
    return Script(_directives(settings, ours, memory, theirs), body)
