"""Where a report goes, and what it may replace."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from scrflow.pipeline.results.fields import ResultFields
from scrflow.storage.store.run_store import RunStore
from scrflow.storage.writers.user_files import require_ending, require_no_ending, write_whole
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    from scrflow.pipeline.results.report.page import Page

_MARK, _MARK_WITHIN_BYTES = b'<meta name="generator" content="scrflow report">', 512


def default_path(location: str) -> Path:
    """Beside the store, or in the working folder for one in an object store."""
    store = Path(location.rstrip("/").rpartition("/")[2] if "://" in location else location)
    return store.with_name(f"{store.name.removesuffix('.zarr') or 'report'}.html")


def _require_free(path: Path, data: bytes | None, stores: Sequence[str], *, overwrite: bool) -> None:
    """`data` is None for the page, which may replace any report. A CSV file bears no mark to know it by."""
    if any(map(path.resolve().is_relative_to, stores)):
        raise InputError(f"{path} is inside the store. Name a place outside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if data is None:
        require_ending(path, "HTML", ". For tables that a spreadsheet opens, add --csv FOLDER (csv= in Python)")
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
    result: ResultFields,
    store: RunStore,
    path: str | os.PathLike[str] | None,
    csv: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
) -> tuple[Path, list[Path]]:
    """Returns the page and the CSV files."""
    from scrflow.pipeline.results.report.page import page

    location = store.files.location
    target = default_path(location) if path is None else Path(path).expanduser()
    return target, write_page(lambda: page(result, store), [location], target, csv, overwrite=overwrite)


def _require_place(target: Path, folder: Path | None) -> None:
    if target.suffix.lower() == ".pdf":
        raise InputError(f"{target}: the report is HTML. Name it .html, and print it to PDF from a browser.")
    if not target.parent.is_dir() and target.parent != folder:
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")


def write_page(
    make: Callable[[], "Page"],
    stores: Sequence[str],
    path: str | os.PathLike[str] | None,
    csv: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
) -> list[Path]:
    """Returns the CSV files. With no `path` there is no page. Every place is checked before any is written."""
    target, folder = (None if place is None else Path(place).expanduser() for place in (path, csv))
    try:
        if folder is not None and (folder.is_file() or (target and folder.resolve() == target.resolve())):
            raise InputError(f"{folder} is a file. The CSV files need a folder.")
        if folder is not None:
            require_no_ending(folder, "a folder with a CSV file for each table")
        if target is not None:
            _require_place(target, folder)
            _require_free(target, None, stores, overwrite=overwrite)
        made = make()
        tables = {} if folder is None else {folder / name: data for name, data in made.csv_files.items()}
        for file, data in tables.items():
            _require_free(file, data, stores, overwrite=overwrite)
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        write_whole(({target: made.html} if target else {}) | tables)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or target}: {error.strerror}. Name another place.") from None
    return list(tables)
