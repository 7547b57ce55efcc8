"""Workers on the nodes of the Slurm job that the coordinator is in. One `srun` starts a launcher on each."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from scrflow.deploy import granted
from scrflow.deploy.cluster import Cluster, ClusterRequest, ClusterSetupError, allocation_workers
from scrflow.deploy.scheduler import Attendance
from scrflow.deploy.slurm import logs
from scrflow.deploy.slurm.commands import is_silence, require
from scrflow.deploy.slurm.network import failure_to_connect, reachable_scheduler
from scrflow.deploy.workers.launches import Launcher, Launches, launch
from scrflow.deploy.workers.orders import LAUNCHER, Death

_MEMORY_ADVICE = "Raise the allocation's --mem (cluster.memory, with `scrflow submit`), or lower cluster.workers."
# srun would take these, which describe the tasks that the job or the coordinator's own step asked for, as options.
_TASK_VARIABLES = (
    *("SLURM_NTASKS", "SLURM_NPROCS", "SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK"),
    *("SLURM_CPU_BIND", "SLURM_DISTRIBUTION", "SLURM_EXACT", "SLURM_EXCLUSIVE", "SLURM_HINT", "SLURM_CLUSTERS"),
)


def _srun(request: ClusterRequest, nodes: int, folder: Path) -> list[str]:
    return [
        "srun",
        f"--job-name=scrflow-{request.run_name}",
        *(f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"),
        *("--whole", "--overlap", "--cpu-bind=none"),  # each launcher has all of the job's cores on its node
        *("--kill-on-bad-exit=0", "--no-kill", "--wait=0"),  # and outlives the others
        *("--export=ALL", "--mpi=none", "--input=all", "--open-mode=append"),
        f"--output={logs.log_pattern(folder, 'worker', '%j-%n')}",
        *(request.settings.python or sys.executable, *LAUNCHER, *request.preload),
    ]


@contextlib.contextmanager
def allocation_cluster(request: ClusterRequest) -> Iterator[Cluster]:
    nodes, job = len(granted.cores_by_node()), os.environ.get("SLURM_JOB_ID")
    if not nodes or not job:
        raise ClusterSetupError(
            'cluster.kind is "allocation", but this is not inside a Slurm job. Use `scrflow submit`, run it under '
            "`sbatch` or `salloc`, or choose another cluster, as with --cluster local."
        )
    require("srun")
    folder, attendance = logs.log_folder(request.settings, request.folder), Attendance(_MEMORY_ADVICE, request.say)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_TASK_VARIABLES)}
    with (
        reachable_scheduler(request, attendance, max(allocation_workers(request.settings))) as scheduler,
        tempfile.TemporaryDirectory(prefix="scrflow-") as scratch,
    ):
        logs.make_log_folder(folder)
        complaints = Path(scratch, "srun")

        def start() -> Launcher:
            if logs.shows_want_of_memory(logs.tail(complaints) or ""):
                attendance.note(Death(f"The workers of Slurm job {job} ran out of memory", is_out_of_memory=True))
            with complaints.open("wb") as output:
                return launch(_srun(request, nodes, folder), environment, output)

        def fault() -> str | None:
            if is_silence(words := logs.tail(complaints) or ""):
                return None
            file = logs.log_file(folder, "worker", f"{job}-{nodes - 1}")
            log = failure_to_connect(logs.tail(file) or "(There is none.)", scheduler.advice)
            return f"`srun`'s workers keep failing before they connect.\n{words}\nThe end of {file}:\n{log}"

        told: set[str] = set()

        def tend() -> str:
            attendance.report()
            for line in (logs.tail(complaints) or "").splitlines():  # such as that one node has been lost
                if line not in told:
                    told.add(line)
                    request.say(f"{line} (The workers' logs are in {folder}.)")
            launches.tend(len(attendance.joined))
            return f"`srun` to start workers on {nodes} node(s). Their logs are in {folder}"

        with contextlib.closing(Launches(start(), start, fault)) as launches:
            launches.give(replace(scheduler.orders, place="allocation"))
            yield Cluster(scheduler.client, tend, attendance.cause_of_death)
