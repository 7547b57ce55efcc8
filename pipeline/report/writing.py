"""Where a report goes, and what it may replace."""

import json
import os
from pathlib import Path
from typing import Any

from scrflow.pipeline.result import Result
from scrflow.storage.files import open_files
from scrflow.storage.store import RunStore
from scrflow.tasks.errors import InputError

_MARK, _MARK_WITHIN_BYTES = b'<meta name="generator" content="scrflow report">', 512
_OF_ONE_COMMAND = ("blocks_computed", "blocks_reused", "seconds", "store")


def finished_run(store: RunStore) -> Result:
    location = store.files.location
    if store.manifest.is_study:
        raise InputError(
            f"{location} holds a study, and a report is of one run. `scrflow study` writes a study's table and plot."
        )
    if (result := Result._stored(store)) is None:
        raise InputError(
            f"The run in {location} has not finished, so there is nothing to report yet. "
            "`scrflow status` shows its progress, and `scrflow resume` continues it."
        )
    return result


def store_holding(result: Result) -> RunStore:
    """The audit trail comes from the store, so it must still be that of these figures."""

    def findings(found: Result) -> Any:
        return json.dumps(found.to_dict() | dict.fromkeys(_OF_ONE_COMMAND), sort_keys=True)

    store = RunStore.open(open_files(result.store))
    if findings(finished_run(store)) != findings(result):
        raise InputError(f"The store {result.store} now holds another result. Report on that one, from `open_run`.")
    return store


def default_path(location: str) -> Path:
    """Beside the store, or in the working folder for one in an object store."""
    store = Path(location.rstrip("/").rpartition("/")[2] if "://" in location else location)
    return store.with_name(f"{store.name.removesuffix('.zarr') or 'report'}.html")


def _require_free(path: Path, data: bytes | None, location: str, *, overwrite: bool) -> None:
    """`data` is None for the page, which may replace any report. A CSV file bears no mark to know it by."""
    if path.resolve().is_relative_to(location):
        raise InputError(f"{path} is inside the store. Name a place outside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if overwrite or not path.is_file() or not path.stat().st_size:
        return
    with path.open("rb") as file:
        is_ours = _MARK in file.read(_MARK_WITHIN_BYTES) if data is None else file.read(len(data) + 1) == data
    if not is_ours:
        raise InputError(
            f"{path} {'is not a scrflow report' if data is None else 'holds something else'}, and nothing was written. "
            "Name another place, or add --overwrite (overwrite=True in Python)."
        )


def write_report(
    result: Result,
    store: RunStore,
    path: str | os.PathLike[str] | None,
    csv: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
) -> tuple[Path, list[Path]]:
    """Returns the page and the CSV files. Every place is checked before any is written."""
    from scrflow.pipeline.report.page import page

    location = store.files.location
    target = default_path(location) if path is None else Path(path).expanduser()
    if target.suffix.lower() == ".pdf":
        raise InputError(f"{target}: the report is HTML. Name it .html, and print it to PDF from a browser.")
    folder = None if csv is None else Path(csv).expanduser()
    try:
        if not target.parent.is_dir() and target.parent != folder:
            raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
        if folder is not None and (folder.is_file() or folder.resolve() == target.resolve()):
            raise InputError(f"{folder} is a file. The CSV files need a folder.")
        _require_free(target, None, location, overwrite=overwrite)
        made = page(result, store)
        tables = {} if folder is None else {folder / name: data for name, data in made.csv_files.items()}
        for file, data in tables.items():
            _require_free(file, data, location, overwrite=overwrite)
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        for file, data in [(target, made.html), *tables.items()]:
            file.write_bytes(data)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or target}: {error.strerror}. Name another place.") from None
    return target, list(tables)
