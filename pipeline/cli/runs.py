"""Commands that print, try and run jobs."""

import importlib.resources
import json
import sys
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
from scrflow.pipeline.cli.outcome import BAD_INPUT, outcome, show
from scrflow.pipeline.schema.job_file import parse_settings, with_changes
from scrflow.storage.store.files import open_files
from scrflow.tasks.errors import InputError


def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]", show_default=False)] = None) -> None:
    """List the example jobs, or print one."""
    with outcome():
        files = sorted(importlib.resources.files("scrflow.pipeline.examples").iterdir(), key=lambda file: file.name)
        texts = {f.name.removesuffix(".toml"): f.read_text("utf-8") for f in files if f.name.endswith(".toml")}
        if name is not None and name.removesuffix(".toml") not in texts:
            from scrflow.pipeline.schema.tables import suggest

            raise InputError(f"There is no example {name!r}. {suggest(name, texts, 'examples')}")
    if name is not None:
        show(texts[name.removesuffix(".toml")].rstrip())
        return
    width = max(map(len, texts)) + 2
    show("\n".join(f"{key:<{width}}{text.splitlines()[0].removeprefix('# ')}" for key, text in texts.items()))
    print("\nTo try one: scrflow example nested > job.toml && scrflow run job.toml", file=sys.stderr)


def check(job: JobFile, settings: Settings = None, as_json: Json = False) -> None:
    """Try a job in seconds, and estimate its time, memory and store size."""
    with outcome():
        tables = job_tables(job, settings)
        from scrflow.pipeline.job import Job
        from scrflow.pipeline.runs.checks import verdict

        checked, store = Job._at(job.absolute().parent, tables), store_of(job, tables, None)
        found = verdict.check(checked, None if "://" in store else open_files(store).free_bytes())
    show(json.dumps(found.to_dict()) if as_json else str(found))
    if not found.passed:
        raise typer.Exit(BAD_INPUT)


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

        tables = job_tables(job, settings)
        checked = Job._at(job.absolute().parent, tables, job.name)
        location, say = store_of(job, tables, store), Progress(True).say
        text = submission.submit(checked, job, location, settings or [], say, dry_run=dry_run)
    show(text)
