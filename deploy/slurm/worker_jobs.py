"""Workers as Slurm jobs of their own.

dask-jobqueue is not used: its `scale` never replaces a lost job, its `adapt` does so only for jobs of one process,
and it knows a job by its number alone.
"""

import contextlib
from collections.abc import Iterator

from scrflow.deploy.cluster import Cluster, ClusterRequest
from scrflow.deploy.scheduler import Attendance
from scrflow.deploy.settings import has_option
from scrflow.deploy.slurm.commands import require
from scrflow.deploy.slurm.logs import log_folder, make_log_folder
from scrflow.deploy.slurm.network import reachable_scheduler
from scrflow.deploy.slurm.scripts import worker_script
from scrflow.deploy.slurm.supervisor import Supervisor


def _memory_advice(directives: list[str]) -> str:
    for option in ("mem-per-cpu", "mem"):
        if has_option(directives, option):
            return f"Raise --{option} in cluster.directives."
    return "Raise cluster.memory."


@contextlib.contextmanager
def slurm_cluster(request: ClusterRequest) -> Iterator[Cluster]:
    require("sbatch")
    settings = request.settings
    logs, attendance = (
        log_folder(settings, request.folder),
        Attendance(_memory_advice(settings.directives), request.say),
    )
    with reachable_scheduler(request, attendance, settings.cores) as scheduler:
        script = worker_script(settings, request.run_name, logs, scheduler.orders, request.preload)
        make_log_folder(logs)
        with contextlib.closing(Supervisor(request, attendance, script, logs, scheduler.advice)) as supervisor:
            supervisor.start()
            yield Cluster(scheduler.client, supervisor.tend, attendance.cause_of_death)
