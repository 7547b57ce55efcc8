"""The batch script that runs a driver under Slurm, and requeues it until the run is done."""

import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from scrflow.deploy.settings import ClusterSettings, memory_bytes, walltime_seconds
from scrflow.deploy.slurm_commands import output_directive

# The shell takes the signal, and not Python, so that one that comes during the set-up lines or Python's
# imports still ends in a requeue. 75 is a clean stop, and 138 is death by SIGUSR1.
_BODY = """\
out_of_time= driver=
trap 'out_of_time=1; [ -z "$driver" ] || kill -USR1 "$driver"' USR1
{setup}
if [ -n "$out_of_time" ]; then
    echo "The set-up lines used up the walltime. Raise cluster.driver_walltime." >&2
    exit 1
fi
{command} &
driver=$!
wait "$driver"
status=$?
while kill -0 "$driver" 2>/dev/null; do  # the signal ended the wait, not the driver
    wait "$driver"
    status=$?
done
if [ -n "$out_of_time" ] && {{ [ "$status" = 75 ] || [ "$status" = 138 ]; }}; then
    echo "The walltime is nearly over: requeueing job $SLURM_JOB_ID." >&2
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
"""


def driver_script(settings: ClusterSettings, name: str, logs: Path, arguments: Sequence[str], workers: int) -> str:
    """`arguments` follow the Python interpreter. `workers` local workers share the driver's allocation."""
    walltime = settings.driver_walltime or settings.walltime
    for_workers = memory_bytes(settings.memory) if workers and settings.memory else workers * 2**30
    memory = memory_bytes(settings.driver_memory) + for_workers
    directives = [
        f"--job-name={name}",
        *([f"--partition={settings.partition}"] if settings.partition else []),
        *([f"--account={settings.account}"] if settings.account else []),
        "--nodes=1",
        "--ntasks=1",
        f"--cpus-per-task={max(workers, 1)}",
        f"--mem={math.ceil(memory / 2**20)}M",
        f"--time={walltime}",
        f"--signal=B:USR1@{min(walltime_seconds(walltime) // 4, 120)}",
        "--requeue",
        "--open-mode=append",
        output_directive(logs, "driver"),
        *settings.directives,
    ]
    command = shlex.join([settings.python or sys.executable, *arguments])
    header = "".join(f"#SBATCH {directive}\n" for directive in directives)
    return f"#!/usr/bin/env bash\n{header}\n" + _BODY.format(setup="\n".join(settings.setup), command=command)
