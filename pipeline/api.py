"""Run, resume and open runs from Python."""

import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.own_model.process import usual_folder
from scrflow.pipeline.results import scratch
from scrflow.pipeline.results.comparison import Comparison
from scrflow.pipeline.results.result import Result, finished_run, store_holding
from scrflow.pipeline.results.study import Study
from scrflow.pipeline.runs.comparing import compare_runs
from scrflow.pipeline.runs.comparisons.steps import StepPlace
from scrflow.pipeline.runs.coordinator import coordinate
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.resuming import stored_job
from scrflow.pipeline.runs.studies import run_study
from scrflow.pipeline.runtime.progress import Progress, in_notebook
from scrflow.pipeline.schema.job_file import store_location
from scrflow.storage.store.files import Files, open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


def _progress(progress: bool | None) -> Progress:
    is_watched = in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    return Progress(is_watched if progress is None else progress)


def _open(store: str | os.PathLike[str]) -> Files:
    """A model that runs in another thread has a working folder of its own."""
    text = os.fspath(store)
    return open_files(store_location(usual_folder(), text) if text else text)


def _as_job(job: Job | str | os.PathLike[str]) -> Job:
    if isinstance(job, str | os.PathLike):
        return Job.from_file(job)
    if not isinstance(job, Job):
        raise InputError(f"Expected a Job or a job file's path, found {type(job).__name__}. Try Job(**tables).")
    return job


def run(
    job: Job | str | os.PathLike[str],
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    progress: bool | None = None,
) -> Result:
    """Run a job or a job file, or continue it if the store holds it.

    With no store here or in the job, a temporary one lasts as long as the result. `client` is your own dask
    client, which takes the place of the job's [cluster] and is left open. `progress` defaults to whether
    a terminal or a notebook is there. Raises InputError for bad input, and RunError for a failure under way.
    """
    started = time.monotonic()
    job = _as_job(job)
    prepared = prepare(job)
    if store is None and job._output.store is not None:
        store = store_location(job._folder, job._output.store)
    if store is not None:
        return coordinate(prepared, _open(store), client, _progress(progress), started)
    if prepared.sources and not prepared.problem.valuer.runs_unattended:
        raise InputError("model.exchange: the run must be kept until its answers come. Name a `store`.")
    temporary = scratch.temporary_store()
    try:
        result = coordinate(prepared, open_files(temporary), client, _progress(progress), started)
    except BaseException:
        scratch.discard(temporary)
        raise
    scratch.discard_with(result, temporary)
    return result


def study(
    job: Job | str | os.PathLike[str],
    repeats: int,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    reference: float | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> Study:
    """Repeat a job over seeds, for each combination of the varied keys, and measure its errors.

    `reference` is the true value, and takes the place of any that the model states. With a `store`, a study can
    be continued, and given more repeats or cases.
    """
    with tempfile.TemporaryDirectory(prefix="scrflow-") as temporary:
        files = _open(temporary if store is None else store)
        return run_study(_as_job(job), repeats, vary or {}, reference, files, client, _progress(progress))


def resume(
    store: str | os.PathLike[str],
    client: "Client | None" = None,
    *,
    changes: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Continue a run from its store. `changes` may ask for more, or name another cluster.

    This runs the model source that the store holds, so resume only stores that you trust.
    """
    started = time.monotonic()
    files = _open(store)
    prepared = prepare(*stored_job(RunStore.open(files), dict(changes or {})))
    return coordinate(prepared, files, client, _progress(progress), started)


def open_run(store: str | os.PathLike[str]) -> Result:
    """The result of a finished run. It runs none of the model's code."""
    return finished_run(RunStore.open(_open(store)))


def compare(
    before: Result | str | os.PathLike[str],
    after: Result | str | os.PathLike[str],
    steps: Sequence[str] | str | None = None,
    *,
    paths: int | None = None,
    keep: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> Comparison:
    """What differs between two finished runs, whether the change is beyond their noise, and its split into steps.

    Each is a store or a result. Each of the dotted keys in `steps` gets a step of its own, from a run with the changes
    so far. `keep` is a folder for those runs. `paths` are for each model, where runs of one seed are valued afresh.
    This may run the model source in the stores, as `resume` does.
    """
    earlier, later = (store_holding(r) if isinstance(r, Result) else RunStore.open(_open(r)) for r in (before, after))
    place = StepPlace(None if keep is None else _open(keep).location, client, _progress(progress))
    return compare_runs(earlier, later, steps, paths, place)
