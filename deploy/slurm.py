"""Workers as Slurm jobs.

dask-jobqueue writes the job script. The jobs are supervised here, because its `scale` never replaces a lost
job and its `adapt` does so only for jobs of one process.
"""

import contextlib
import math
import shlex
import socket
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distributed import Client, Security
from distributed.utils import get_ip_interface

from scrflow.deploy.cluster import Cluster, ClusterError, ClusterSetupError, Request, scheduler_address
from scrflow.deploy.local import ONE_THREAD
from scrflow.deploy.scheduler import own_scheduler
from scrflow.deploy.settings import ClusterSettings, walltime_seconds
from scrflow.deploy.slurm_commands import log_folder, make_log_folder, output_directive, sbatch, scancel, squeue

_FAILURES = 3
_LONGEST_POLL_SECONDS = 30.0
_MISSING_EXTRA = "A Slurm cluster needs two more packages: pip install dask-jobqueue cryptography"


def _key_lines(security: Security) -> tuple[list[str], list[str]]:
    """Shell lines and worker options. The keys travel in the script, which only its owner can read."""
    lines, options = [], ["--protocol", "tls"]
    for name, text in security.get_tls_config_for_role("worker").items():
        if name != "ciphers":
            lines.append(f'cat > "$scratch/{name}" <<KEY\n{text.strip()}\nKEY')
            options += [f"--tls-{name.replace('_', '-')}", f'"$scratch/{name}"']
    return lines, options


def worker_script(settings: ClusterSettings, name: str, logs: Path, address: str, security: Security | None) -> str:
    from dask_jobqueue.slurm import SLURMJob

    seconds = walltime_seconds(settings.walltime)
    key_lines, key_options = _key_lines(security) if security else ([], [])
    job = SLURMJob(
        scheduler=shlex.quote(address),
        name='"$SLURM_JOB_ID"',
        job_name=name,
        queue=settings.partition,
        account=settings.account,
        cores=settings.cores,
        processes=settings.cores,  # a user's model may hold the interpreter's lock
        memory=settings.job_bytes,
        job_mem=f"{math.ceil(settings.job_bytes / 2**20)}M",
        walltime=settings.walltime,
        interface=settings.interface,
        python=shlex.quote(settings.python or sys.executable) + " -P",
        local_directory='"$scratch"',
        death_timeout=60,
        job_extra_directives=[output_directive(logs, "worker"), "--nodes=1", "--no-requeue", *settings.directives],
        job_script_prologue=[
            *settings.setup,
            "export " + " ".join(f"{key}={value}" for key, value in ONE_THREAD.items()),
            "scratch=$(mktemp -d) || exit 1",
            """trap 'rm -rf "$scratch"' EXIT""",
            *key_lines,
        ],
        worker_extra_args=[
            *key_options,
            "--no-dashboard --dashboard-address 127.0.0.1:0",
            # A worker that retires in time is not counted by dask against the block that it held.
            f"--lifetime {seconds - min(seconds // 4, 120)}s --lifetime-stagger 0s",
        ],
    )
    return str(job.job_script())


class _Supervisor:
    """Keeps the wanted number of jobs in the queue, and asks Slurm only while workers are missing."""

    def __init__(self, request: Request, client: Client, name: str, logs: Path, script: str) -> None:
        self._request, self._client, self._name, self._logs, self._script = request, client, name, logs, script
        self._jobs: set[str] = set()
        self._connected: set[str] = set()
        self._failures = 0
        self._last_failure = ""
        self._pause, self._next_poll = 1.0, 0.0
        self._waiting_for = "Slurm to start the worker jobs"

    def top_up(self) -> None:
        while len(self._jobs) < self._request.settings.jobs:
            self._jobs.add(sbatch(self._script))

    def tend(self) -> str:
        cluster: Any = self._client.cluster
        workers = list(cluster.scheduler.workers.values())
        working = {str(worker.name).partition("-")[0] for worker in workers}
        if working - self._connected:
            self._failures, self._pause, self._next_poll = 0, 1.0, 0.0
        self._connected |= working
        if len(working & self._jobs) < self._request.settings.jobs and time.monotonic() >= self._next_poll:
            try:
                self._replace_the_lost()
            except ClusterSetupError as error:  # a busy controller, or a limit on submissions
                self._request.say(f"{error}\nTrying again.")
                self._fail(str(error), counts=not self._jobs)
            self._pause = min(self._pause * 1.3, _LONGEST_POLL_SECONDS)
            self._next_poll = time.monotonic() + self._pause
        if self._failures >= _FAILURES * self._request.settings.jobs and not working:
            raise ClusterError(f"Slurm's worker jobs keep failing before they connect. {self._last_failure}")
        return self._waiting_for

    def _fail(self, cause: str, *, counts: bool = True) -> None:
        self._failures += counts
        self._last_failure = cause

    def _replace_the_lost(self) -> None:
        queue = {job: found for job, found in squeue(self._name).items() if found.state != "COMPLETING"}
        for job in self._jobs - queue.keys():
            self._request.say(f"Slurm job {job} has ended; submitting another.")
            if job not in self._connected:
                self._fail(self._log_of(job))
        self._jobs &= queue.keys()
        states = Counter(
            f"pending ({found.reason})" if found.state == "PENDING" else "started but not yet connected"
            for found in queue.values()
        )
        counts = ", ".join(f"{count} {state}" for state, count in states.items()) or "just submitted"
        self._waiting_for = f"Slurm's worker jobs: {counts}. Their logs are in {self._logs}"
        self.top_up()

    def _log_of(self, job: str) -> str:
        log = self._logs / f"worker-{job}.log"
        try:
            return f"The end of {log}:\n" + "\n".join(log.read_text(errors="replace").splitlines()[-15:])
        except OSError:
            return f"Job {job} left no log. Can the nodes write to {self._logs}?"


def _host(settings: ClusterSettings) -> str:
    interface = settings.driver_interface or settings.interface
    try:
        return str(get_ip_interface(interface)) if interface else socket.gethostbyname(socket.gethostname())
    except (ValueError, OSError) as error:
        raise ClusterSetupError(f"cluster.interface: cannot find this machine's address: {error}") from None


def _cancel_all(request: Request, name: str) -> None:
    try:
        scancel(squeue(name))
        deadline = time.monotonic() + 5
        while squeue(name) and time.monotonic() < deadline:
            time.sleep(0.25)
    except ClusterSetupError as error:
        request.say(f"{error}\nWorker jobs may be left. `scancel --name={name}` removes them.")


@contextlib.contextmanager
def slurm_cluster(request: Request) -> Iterator[Cluster]:
    settings, name = request.settings, f"scrflow-{request.run_name}"
    try:
        import dask_jobqueue  # noqa: F401

        security = Security.temporary() if settings.tls else None
    except ImportError:
        raise ClusterSetupError(_MISSING_EXTRA) from None
    logs, host = log_folder(settings, request.folder), _host(settings)
    scancel(squeue(name))  # left by a killed driver of this store
    make_log_folder(logs)
    with own_scheduler(host, security) as client:
        script = worker_script(settings, name, logs, scheduler_address(client), security)
        supervisor = _Supervisor(request, client, name, logs, script)
        try:
            supervisor.top_up()
            yield Cluster(client, supervisor.tend)
        finally:
            _cancel_all(request, name)
