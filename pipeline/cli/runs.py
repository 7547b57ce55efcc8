"""Commands that run a job."""

import json
import time
from typing import Annotated

import typer

from scrflow.pipeline.cli.options import (
    JobFile,
    Json,
    Settings,
    Store,
    StoreOption,
    Where,
    Workers,
    cluster_changes,
    job_tables,
    starting,
    store_of,
)
from scrflow.pipeline.cli.outcome import outcome, show
from scrflow.pipeline.schema.job_file import parse_settings, read_tables, with_changes
from scrflow.storage.files import open_files


def run(
    job: JobFile,
    store: StoreOption = None,
    settings: Settings = None,
    cluster: Where = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Run a job, or continue it if the store holds it."""
    started, location = time.monotonic(), store or ""
    with outcome(lambda: location):
        tables = job_tables(job, settings, cluster, workers)
        location = store_of(job, tables, store)
        with starting(tables):
            from scrflow.pipeline.job import Job
            from scrflow.pipeline.runs.coordinator import coordinate
            from scrflow.pipeline.runs.preparation import prepare
            from scrflow.pipeline.runs.submission import turn
            from scrflow.pipeline.runtime.progress import Progress

            checked, files = Job._at(job.absolute().parent, tables, job.name), open_files(location)
            with turn(files):
                result = coordinate(prepare(checked), files, None, Progress(True), started)
    show(json.dumps(result.to_dict()) if as_json else str(result))


def resume(
    store: Store, settings: Settings = None, cluster: Where = None, workers: Workers = None, as_json: Json = False
) -> None:
    """Continue a run from its store alone."""
    started = time.monotonic()
    with outcome(lambda: store):
        from scrflow.storage.store.run_store import RunStore

        found, changes = RunStore.open(open_files(store)), parse_settings(settings or [])
        changes |= cluster_changes(with_changes(found.manifest.job, changes), cluster, workers)
        with starting(with_changes(found.manifest.job, changes)):
            from scrflow.pipeline.runs.coordinator import coordinate
            from scrflow.pipeline.runs.preparation import prepare
            from scrflow.pipeline.runs.resuming import stored_job
            from scrflow.pipeline.runtime.progress import Progress

            result = coordinate(prepare(*stored_job(found, changes)), found.files, None, Progress(True), started)
    show(json.dumps(result.to_dict()) if as_json else str(result))


def submit(
    job: JobFile,
    store: StoreOption = None,
    settings: Settings = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the batch script and submit nothing.")] = False,
) -> None:
    """Run the coordinator as a Slurm job that requeues itself until it is done."""
    with outcome():
        from scrflow.pipeline.job import Job
        from scrflow.pipeline.runs import submission
        from scrflow.pipeline.runtime.progress import Progress

        tables = with_changes(read_tables(job), parse_settings(settings or []))
        checked = Job._at(job.absolute().parent, tables, job.name)
        location, say = store_of(job, tables, store), Progress(True).say
        text = submission.submit(checked, job, location, settings or [], say, dry_run=dry_run)
    show(text)
