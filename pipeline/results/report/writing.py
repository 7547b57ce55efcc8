"""Where a report goes, and what it may replace."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from scrflow.pipeline.results.report.tables import csv_files
from scrflow.storage.store.run_store import RunStore
from scrflow.storage.writers.user_files import require_ending, require_no_ending, write_whole
from scrflow.tasks.errors import InputError

if TYPE_CHECKING:
    from scrflow.pipeline.results.report.chapters import Chapter
    from scrflow.pipeline.results.report.head import PageHead

_MARK, _MARK_WITHIN_BYTES = b'<meta name="generator" content="scrflow report">', 512
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".xlsm", ".xltx", ".ods", ".numbers")


def default_path(location: str) -> Path:
    """Beside the store, or in the working folder for one in an object store."""
    store = Path(location.rstrip("/").rpartition("/")[2] if "://" in location else location)
    return store.with_name(f"{store.name.removesuffix('.zarr') or 'report'}.html")


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _objection(path: Path, data: bytes | None) -> str | None:
    """Why a file that exists may not be replaced. A CSV file bears no mark, so it must already hold `data`."""
    if _is_workbook(path):
        from scrflow.storage.writers.xlsx_writer import workbook_origin

        objections = {"edited": "has been changed since scrflow wrote it", "other": "is not a scrflow workbook"}
        return objections.get(workbook_origin(path))
    with path.open("rb") as file:
        if data is None:
            return None if _MARK in file.read(_MARK_WITHIN_BYTES) else "is not a scrflow report"
        return None if file.read(len(data) + 1) == data else "holds something else"


def _require_free(path: Path, data: bytes | None, stores: Sequence[str], *, overwrite: bool) -> None:
    """`data` is that of a CSV file, and None for a page or a workbook."""
    if any(map(path.resolve().is_relative_to, stores)):
        raise InputError(f"{path} is inside the store. Name a place outside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'report.html'}.")
    if not overwrite and path.is_file() and path.stat().st_size and (objection := _objection(path, data)):
        raise InputError(
            f"{path} {objection}, and nothing was written. "
            "Name another place, or add --overwrite (overwrite=True in Python)."
        )


def _require_known_ending(target: Path) -> None:
    if (ending := target.suffix.lower()) == ".pdf":
        raise InputError(f"{target}: the report is HTML. Name it .html, and print it to PDF from a browser.")
    if ending in _OTHER_WORKBOOKS:
        raise InputError(
            f"{target}: scrflow writes a workbook only as .xlsx, not {ending}. "
            f"Name it {target.with_suffix('.xlsx').name}, which Excel and LibreOffice both open."
        )
    if not _is_workbook(target) and not target.is_dir():
        advice = ", or .xlsx for a workbook. For CSV files, add --csv FOLDER (csv= in Python)"
        require_ending(target, "HTML", advice)


@contextlib.contextmanager
def _refusing_bad_places(target: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {error.filename or target}: {error.strerror}. Name another place.") from None


def require_places(stores: Sequence[str], target: Path | None, folder: Path | None, *, overwrite: bool) -> None:
    """All that can be checked before the report is made. `target` is the page or workbook, and `folder` is for CSV."""
    target, folder = (None if place is None else place.expanduser() for place in (target, folder))
    with _refusing_bad_places(target):
        if folder is not None:
            if folder.is_file() or (target and folder.resolve() == target.resolve()):
                raise InputError(f"{folder} is a file. The CSV files need a folder.")
            require_no_ending(folder, "a folder with a CSV file for each table")
        if target is not None:
            _require_known_ending(target)
            if not target.parent.is_dir() and target.parent != folder:
                raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
            _require_free(target, None, stores, overwrite=overwrite)


def _document(target: Path, head: "PageHead", body: "list[Chapter]") -> bytes:
    from scrflow.pipeline.results.report.page import rendered
    from scrflow.pipeline.results.report.workbook import workbook

    return workbook(head, body) if _is_workbook(target) else rendered(head, body)


def write_contents(
    contents: "Callable[[], tuple[PageHead, list[Chapter]]]",
    stores: Sequence[str],
    path: str | os.PathLike[str] | None,
    csv: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
) -> list[Path]:
    """Returns the CSV files. With no `path` there are only those. Every place is checked before any is written."""
    target, folder = (None if place is None else Path(place).expanduser() for place in (path, csv))
    require_places(stores, target, folder, overwrite=overwrite)
    with _refusing_bad_places(target):
        head, body = contents()
        tables = {}
        if folder is not None:
            files = csv_files(table for chapter in body for table in chapter.tables)
            tables = {folder / name: data for name, data in files.items()}
        for file, data in tables.items():
            _require_free(file, data, stores, overwrite=overwrite)
        document = {} if target is None else {target: _document(target, head, body)}
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
        write_whole(document | tables)
    return list(tables)


def write_report(
    contents: "Callable[[], tuple[PageHead, list[Chapter]]]",
    store: RunStore,
    path: str | os.PathLike[str] | None,
    csv: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
) -> tuple[Path, list[Path]]:
    """Returns the page or workbook, and the CSV files."""
    location = store.files.location
    target = default_path(location) if path is None else Path(path).expanduser()
    return target, write_contents(contents, [location], target, csv, overwrite=overwrite)
