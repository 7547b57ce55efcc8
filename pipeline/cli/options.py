"""The options that commands share, and what they do to a job."""

import contextlib
import gc
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from scrflow.pipeline.schema.job_file import parse_settings, read_tables, store_location, with_changes
from scrflow.pipeline.version import WORKER_MODULES
from scrflow.tasks.errors import InputError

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
    typer.Option(
        "--cluster", metavar="WHERE", help="local, inline, slurm, allocation, or a scheduler's address or file."
    ),
]
Workers = Annotated[int | None, typer.Option("--workers", metavar="N", min=1, help="Worker processes.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def cluster_changes(tables: dict[str, Any], where: str | None, workers: int | None) -> dict[str, Any]:
    from scrflow.deploy.settings import ClusterSettings
    from scrflow.pipeline.schema.tables import check

    changes: dict[str, Any] = {}
    if where in ("local", "inline", "slurm", "allocation", "existing"):
        changes = {"cluster.kind": where}
    elif where is not None:
        is_file = "://" not in where and Path(where).is_file()
        is_address = ":" in where and not re.match(r"[A-Za-z]:[\\/]", where)  # and not a path on Windows
        if not is_file and not is_address:
            raise InputError(
                f"--cluster: expected local, inline, slurm, allocation, an address or a scheduler file; found {where}."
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
def starting(tables: dict[str, Any]) -> Iterator[None]:
    """Local workers import while the coordinator does."""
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


def store_of(job_file: Path, tables: dict[str, Any], store: str | None) -> str:
    if store is not None:
        return store
    output = tables.get("output")
    named = output.get("store") if isinstance(output, dict) else None
    return store_location(job_file.parent, named) if isinstance(named, str) else str(job_file.with_suffix(".zarr"))


def job_tables(
    job: Path, settings: list[str] | None, where: str | None = None, workers: int | None = None
) -> dict[str, Any]:
    tables = with_changes(read_tables(job), parse_settings(settings or []))
    return with_changes(tables, cluster_changes(tables, where, workers))
