"""Hands a whole run, coordinator included, to Slurm."""

import contextlib
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from scrflow.deploy.cluster import ClusterSetupError
from scrflow.deploy.settings import ClusterSettings
from scrflow.deploy.slurm.commands import JobId, NoAnswer, squeue
from scrflow.deploy.slurm.logs import log_file, log_folder, make_log_folder
from scrflow.deploy.slurm.scripts import TURN, Script, clusters_named, coordinator_script
from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.listing import to_be_copied
from scrflow.pipeline.runs.preparation import check_store, find_store, prepare, run_name
from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.schema.job_file import parse_settings, shown_argument, with_changes
from scrflow.storage.store.claim import live_coordinator
from scrflow.storage.store.files import Files, open_files
from scrflow.storage.store.hidden import hide, in_clear, scrubbed, secret_words
from scrflow.tasks.errors import InputError

_RETRY_SECONDS = 5.0
_SETUP_READER = (
    "import pathlib, sys; from scrflow.pipeline.schema.job_file import read_tables; "
    'lines = read_tables(pathlib.Path(sys.argv[1]))["cluster"]["setup"]; '
    'print(lines if isinstance(lines, str) else "\\n".join(lines))'
)


def _queue_once(script: Script, files: Files, logs: Path, say: Callable[[str], None]) -> JobId:
    """Waits for a controller that does not answer, which may have taken the job all the same."""
    mark, clusters = f"scrflow-{run_name(files)}-coordinator", [clusters_named(script.directives)]
    has_asked = has_said = False
    while True:
        try:
            queued = [job for job, found in squeue(clusters).items() if found.mark == mark and not found.is_ending]
            if queued and has_asked:
                return queued[0]
            if other := f"Slurm job {queued[0]}" if queued else live_coordinator(files):
                raise InputError(f"The store {files.location} already has a coordinator ({other}).")
            make_log_folder(logs)
            has_asked = True
            return script.submit(mark)
        except NoAnswer as error:
            if not has_said:
                say(f"{error}\nTrying again until it answers.")
            has_said = True
            time.sleep(_RETRY_SECONDS)


def _shown_cluster(job: Job, job_file: Path, settings: Sequence[str]) -> ClusterSettings:
    """For a script that is printed. It reads its set-up lines from the job file, and stops if it lacks a secret."""
    secret = in_clear(job.to_dict()).keys()
    lacking = {*in_clear(with_changes({}, parse_settings(settings))), *(key for key in secret if "directives" in key)}
    setup = [f"echo {shlex.quote(f'{key} is hidden here. Use scrflow submit.')} >&2; exit 1" for key in sorted(lacking)]
    if "cluster.setup" in secret - lacking:
        reader = shlex.join([sys.executable, "-P", "-c", _SETUP_READER, str(job_file.absolute())])
        setup.append(f'setup=$({reader}) || exit; eval "$setup"  # a submitted script has the lines themselves')
    shown = hide("cluster", job._cluster.model_dump(include={"directives", "driver_directives"}))
    return job._cluster.model_copy(update=shown | {"setup": setup})


def submit(
    job: Job, job_file: Path, store: str, settings: Sequence[str], say: Callable[[str], None], *, dry_run: bool
) -> str:
    """Check all that `run` would check before work, then submit. Returns the script, or what was done."""
    files, cluster = open_files(store), job._cluster
    found = check_store(prepared := prepare(job), files)
    if not prepared.problem.valuer.runs_unattended:
        raise InputError(
            "model.exchange: the run waits for a person, and has nothing for Slurm to do. Use `scrflow run`."
        )
    for line in to_be_copied(prepared.recipe, found.manifest.inputs if found else ()):
        say(line)
    workers = {"local": cluster.workers or cluster.cores, "allocation": cluster.cores}.get(cluster.kind, 0)
    arguments = ["-P", "-m", "scrflow.pipeline", "run", str(job_file.absolute()), "--store", files.location]
    arguments += [f"--set={setting}" for setting in settings]
    arguments += [f"--workers={workers}"] if cluster.kind == "local" else []
    try:
        logs = log_folder(cluster, job._folder)
        if dry_run:
            shown, words = _shown_cluster(job, job_file, settings), [*map(shown_argument, arguments)]
            return str(coordinator_script(shown, run_name(files), logs, words, workers)).rstrip()
        script = coordinator_script(cluster, run_name(files), logs, arguments, workers)
        queued = _queue_once(script, files, logs, say)
    except ClusterSetupError as error:
        raise InputError(scrubbed(str(error), secret_words(job.to_dict()))) from None
    return (
        f"Submitted batch job {queued}\nLog:   {log_file(logs, 'coordinator', queued.number)}\nStore: {files.location}"
    )


def _finished_blocks(files: Files) -> int:
    store = find_store(files)
    return sum(len(store.blocks(stage).recorded()) for stage in store.stages()) if store else 0


@contextlib.contextmanager
def turn(files: Files) -> Iterator[None]:
    """Around a run. A submitted coordinator that has done nothing would do nothing again, so it asks for no requeue."""
    if TURN not in os.environ:
        yield
        return
    before = _finished_blocks(files)
    try:
        yield
    except BaseException:
        if stopping.received() != "SIGUSR1" or _finished_blocks(files) != before:
            raise
        raise stopping.OutOfTime(
            "The coordinator's walltime is nearly over, and no block was finished in it, so it is not requeued: its "
            "workers would only queue from the back again. The lines above say what it was waiting for. Raise "
            'cluster.driver_walltime, or set cluster.kind = "allocation", in which the coordinator and its workers '
            "start together. Then submit the job again."
        ) from None
