"""Hands a whole run, driver included, to Slurm."""

from collections.abc import Sequence
from pathlib import Path

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.driver_script import driver_script
from scrflow.deploy.slurm_commands import log_folder, make_log_folder, sbatch, squeue
from scrflow.pipeline.driver import check_store, prepare, run_name
from scrflow.pipeline.job import Job
from scrflow.storage.claim import live_driver
from scrflow.storage.files import open_files
from scrflow.tasks.errors import InputError


def submit(job: Job, job_file: Path, store: str, settings: Sequence[str], *, dry_run: bool) -> str:
    """Check all that `run` would check before work, then submit. Returns the script, or what was done."""
    files, cluster = open_files(store), job._cluster
    check_store(prepare(job), files)
    workers = (cluster.workers or cluster.cores) if cluster.kind == "local" else 0
    arguments = ["-P", "-m", "scrflow.pipeline", "run", str(job_file.absolute()), "--store", files.location]
    arguments += [f"--set={setting}" for setting in settings] + ([f"--workers={workers}"] if workers else [])
    name = f"scrflow-driver-{run_name(files)}"
    try:
        logs = log_folder(cluster, job._folder)
        script = driver_script(cluster, name, logs, arguments, workers)
        if dry_run:
            return script.rstrip()
        queued = [f"Slurm job {number}" for number, found in squeue(name).items() if found.state != "COMPLETING"]
        if other := next(iter(queued), None) or live_driver(files):
            raise InputError(f"The store {files.location} already has a driver ({other}).")
        make_log_folder(logs)
        number = sbatch(script)
    except ClusterSetupError as error:
        raise InputError(str(error)) from error
    return f"Submitted batch job {number}\nLog:   {logs / f'driver-{number}.log'}\nStore: {files.location}"
