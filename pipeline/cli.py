"""The command line. Heavy imports wait inside the commands, so that `--help` is quick."""

import atexit
import contextlib
import gc
import importlib.resources
import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from scrflow.pipeline import stopping
from scrflow.pipeline.job_file import parse_settings, read_tables, with_changes
from scrflow.pipeline.version import VERSION, WORKER_MODULES
from scrflow.storage.files import DiskFullError, open_files
from scrflow.tasks.errors import InputError, RunError

FAILED, BAD_INPUT, STOPPED = 1, 2, 75

app = typer.Typer(
    help="A life insurer's Solvency Capital Requirement, by simulation on dask and zarr.",
    epilog="Exit status: 0 done, 2 bad input, 75 stopped and resumable, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="A job file.", show_default=False)]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder or an s3:// address.", show_default=False)]
StoreOption = Annotated[
    str | None, typer.Option("--store", metavar="PATH", help="A folder or an s3:// address. Default: JOB as .zarr.")
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in method.outer=1000.")
]
Where = Annotated[
    str | None,
    typer.Option("--cluster", metavar="WHERE", help="local, inline, slurm, or a scheduler's address or file."),
]
Workers = Annotated[int | None, typer.Option("--workers", metavar="N", min=1, help="Worker processes.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def _resume_command(store: str) -> str:
    return f"scrflow resume {shlex.quote(store if '://' in store else str(Path(store).absolute()))}"


@contextlib.contextmanager
def _outcome(store: Callable[[], str] | None = None) -> Iterator[None]:
    """Gives each failure its message and exit status, and keeps what a model prints out of stdout."""

    def leave(message: str, status: int) -> typer.Exit:
        if store is not None and status != BAD_INPUT:
            begun = False
            with contextlib.suppress(Exception):
                begun = "zarr.json" in open_files(store()).names()
            again = _resume_command(store()) if begun else shlex.join(["scrflow", *sys.argv[1:]])
            message += f"\nTo continue: {again}"
        with contextlib.suppress(OSError):
            print(message, file=sys.stderr)
        return typer.Exit(status)

    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        stopping.stop_on_signals()
        yield
    except BaseException as error:
        if (signal := stopping.received()) is not None:  # libraries dress the interruption as other errors
            raise leave(f"Stopped by {signal}. Finished blocks are kept.", STOPPED) from None
        for kind, status in ((InputError, BAD_INPUT), (DiskFullError, STOPPED), (RunError, FAILED)):
            if isinstance(error, kind):
                raise leave(f"Error: {error}", status) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os.dup2(stdout, 1)
        os.close(stdout)


def _show(text: str) -> None:
    """A command's whole output. Whatever a model prints at exit goes to stderr."""
    print(text, flush=True)
    os.dup2(2, 1)


def _cluster_changes(tables: dict[str, Any], where: str | None, workers: int | None) -> dict[str, Any]:
    from scrflow.deploy.settings import ClusterSettings
    from scrflow.pipeline.tables import check

    changes: dict[str, Any] = {}
    if where in ("local", "inline", "slurm", "existing"):
        changes = {"cluster.kind": where}
    elif where is not None:
        is_file = "://" not in where and Path(where).is_file()
        if not is_file and ":" not in where:
            raise InputError(
                f"--cluster: expected local, inline, slurm, an address or a scheduler file; found {where}."
            )
        changes = {"cluster.kind": "existing", "cluster.address": None, "cluster.scheduler_file": None}
        changes |= {"cluster.scheduler_file": str(Path(where).absolute())} if is_file else {"cluster.address": where}
    if workers is not None:
        cluster = check(ClusterSettings, "cluster", with_changes(tables, changes).get("cluster", {}))
        if cluster.kind == "existing":
            raise InputError("--workers: an existing cluster has the workers that it has. Leave the option out.")
        jobs = -(-workers // cluster.cores)
        changes |= {"cluster.jobs": jobs} if cluster.kind == "slurm" else {"cluster.workers": workers}
    return changes


@contextlib.contextmanager
def _starting(tables: dict[str, Any]) -> Iterator[None]:
    """Local workers import while the driver does."""
    from scrflow.deploy.local import head_start

    cluster = tables.get("cluster", {})
    is_local = isinstance(cluster, dict) and cluster.get("kind", "local") == "local"
    with head_start(WORKER_MODULES) if is_local else contextlib.nullcontext():
        gc.disable()  # imports make no garbage worth the search
        importlib.import_module("scrflow.pipeline.api")
        if is_local:
            importlib.import_module("distributed")
        gc.freeze()
        gc.enable()
        yield


def _store_of(job_file: Path, tables: dict[str, Any], store: str | None) -> str:
    if store is not None:
        return store
    output = tables.get("output")
    named = output.get("store") if isinstance(output, dict) else None
    if not isinstance(named, str):
        return str(job_file.with_suffix(".zarr"))
    return named if "://" in named else str(job_file.parent / Path(named).expanduser())


def _version(asked: bool) -> None:
    if asked:
        print(f"scrflow {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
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
    with _outcome(lambda: location):
        tables = with_changes(read_tables(job), parse_settings(settings or []))
        tables = with_changes(tables, _cluster_changes(tables, cluster, workers))
        location = _store_of(job, tables, store)
        with _starting(tables):
            from scrflow.pipeline.driver import drive, prepare
            from scrflow.pipeline.job import Job
            from scrflow.pipeline.progress import Progress

            prepared = prepare(Job._at(job.absolute().parent, tables))
            result = drive(prepared, open_files(location), None, Progress(True), started)
    _show(json.dumps(result.to_dict()) if as_json else str(result))


@app.command()
def resume(
    store: Store, settings: Settings = None, cluster: Where = None, workers: Workers = None, as_json: Json = False
) -> None:
    """Continue a run from its store alone."""
    started = time.monotonic()
    with _outcome(lambda: store):
        from scrflow.storage.store import RunStore

        found, changes = RunStore.open(open_files(store)), parse_settings(settings or [])
        changes |= _cluster_changes(with_changes(found.manifest.job, changes), cluster, workers)
        with _starting(with_changes(found.manifest.job, changes)):
            from scrflow.pipeline.driver import drive, prepare, stored_job
            from scrflow.pipeline.progress import Progress

            result = drive(prepare(*stored_job(found, changes)), found.files, None, Progress(True), started)
    _show(json.dumps(result.to_dict()) if as_json else str(result))


@app.command()
def status(store: Store, as_json: Json = False) -> None:
    """Show a run's progress by stage, and its result if it has one."""
    with _outcome():
        from scrflow.pipeline import inspection
        from scrflow.storage.store import RunStore

        opened = RunStore.open(open_files(store))
        found = inspection.status(opened)
    _show(json.dumps(found) if as_json else inspection.status_text(opened, found, _resume_command(store)))


@app.command()
def verify(store: Store, as_json: Json = False) -> None:
    """Check every chunk of a store. Exit status 1 means damage."""
    with _outcome():
        from scrflow.pipeline import inspection
        from scrflow.storage.store import RunStore

        found = inspection.verify(RunStore.open(open_files(store)))
    _show(json.dumps(found) if as_json else inspection.verify_text(found, _resume_command(store)))
    raise typer.Exit(FAILED if found["damage"] else 0)


@app.command()
def submit(
    job: JobFile,
    store: StoreOption = None,
    settings: Settings = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the batch script and submit nothing.")] = False,
) -> None:
    """Run the driver as a Slurm job that requeues itself until it is done."""
    with _outcome():
        from scrflow.pipeline import submission
        from scrflow.pipeline.job import Job

        tables = with_changes(read_tables(job), parse_settings(settings or []))
        checked = Job._at(job.absolute().parent, tables)
        text = submission.submit(checked, job, _store_of(job, tables, store), settings or [], dry_run=dry_run)
    _show(text)


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]", show_default=False)] = None) -> None:
    """List the example jobs, or print one."""
    with _outcome():
        files = sorted(importlib.resources.files("scrflow.pipeline.examples").iterdir(), key=lambda file: file.name)
        texts = {f.name.removesuffix(".toml"): f.read_text("utf-8") for f in files if f.name.endswith(".toml")}
        if name is not None and name.removesuffix(".toml") not in texts:
            from scrflow.pipeline.tables import suggest

            raise InputError(f"There is no example {name!r}. {suggest(name, texts, 'examples')}")
    if name is not None:
        _show(texts[name.removesuffix(".toml")].rstrip())
        return
    width = max(map(len, texts)) + 2
    _show("\n".join(f"{key:<{width}}{text.splitlines()[0].removeprefix('# ')}" for key, text in texts.items()))
    print("\nTo try one: scrflow example nested > job.toml && scrflow run job.toml", file=sys.stderr)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="scrflow")
    except SystemExit as leaving:
        # Taking numba and dask apart object by object takes a tenth of a second, and a model's stray thread
        # could hold the process for ever.
        atexit._run_exitfuncs()
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(leaving.code if isinstance(leaving.code, int) else int(bool(leaving.code)))
