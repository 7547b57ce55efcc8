"""Excel and OpenDocument workbooks. A formula gives the value that was saved with it."""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from itertools import islice

import numpy as np
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from scrflow.storage.tables.grid import ROWS_AT_ONCE, TEXT, Grid, check_size, stacked
from scrflow.storage.tables.options import TableFile
from scrflow.storage.tables.problems import listed, quoted
from scrflow.tasks.errors import InputError

UNPACKED_BYTES_LIMIT = 2**31

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND_FILE))


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # the engine's panics are not Exceptions
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it again as .xlsx with no password, or as CSV."
        ) from None


def _check_archive(name: str, data: bytes) -> None:
    """The engine lays a sheet out in full, so one stray cell in the far corner would exhaust memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > UNPACKED_BYTES_LIMIT:
            raise InputError(
                f"{name} unpacks to more than the limit of {UNPACKED_BYTES_LIMIT // 2**20:,} MB. Save the sheet as CSV."
            )
        for member in archive.infolist():
            rows = columns = 0
            with archive.open(member) as part:
                tail = b""
                while piece := part.read(2**22):
                    if "worksheets/" in member.filename and (found := _FILLED_CELL.findall(tail + piece)):
                        letters = max({cell[0] for cell in found}, key=lambda text: (len(text), text))
                        columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(reversed(letters))))
                        rows = max(rows, *map(int, {cell[1] for cell in found}))
                    tail = piece[-200:]
            check_size(name, rows, columns)


def _names(book: CalamineWorkbook, *, hidden: bool) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [sheet.name for sheet in sheets if hidden or sheet.visible == SheetVisibleEnum.Visible]


def _open(name: str, data: bytes) -> CalamineWorkbook:
    if data.startswith(_ZIP):
        _check_archive(name, data)
    return CalamineWorkbook.from_filelike(io.BytesIO(data))


def sheet_names(name: str, data: bytes) -> list[str]:
    with _blaming(name):
        return _names(_open(name, data), hidden=True)


def _choose(name: str, book: CalamineWorkbook, wanted: str | None) -> CalamineSheet:
    names = _names(book, hidden=wanted is not None)
    if wanted is not None:
        for sheet in names:
            if sheet.strip().casefold() == wanted.strip().casefold():
                return book.get_sheet_by_name(sheet)
        raise InputError(f"{name} has no sheet {quoted(wanted)}. Set `sheet` to one of {listed(names)}.")
    filled = list(islice((sheet for sheet in map(book.get_sheet_by_name, names) if sheet.height), 2))
    if len(filled) > 1:
        raise InputError(f"{name} has several sheets. Set `sheet` to one of {listed(names)}.")
    if not filled:
        raise InputError(f"{name} is empty.")
    return filled[0]


def _text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if type(cell) is float else str(cell).strip()


def read_workbook(name: str, data: bytes, options: TableFile) -> Grid:
    with _blaming(name):
        sheet = _choose(name, _open(name, data), options.sheet)
        name = f"{name}, sheet {quoted(sheet.name)}"
        if not sheet.height or sheet.end is None:
            raise InputError(f"{name} is empty.")
        height, width = sheet.end[0] + 1, sheet.end[1] + 1
        check_size(name, height, width)
        blocks, kinds = [], []
        records = sheet.iter_rows()
        while rows := [[""] * (width - len(row)) + row for row in islice(records, ROWS_AT_ONCE)]:
            blocks.append(np.array([[_text(cell) for cell in row] for row in rows], dtype=TEXT))
            kinds.append(np.array([[type(cell) in (float, int) for cell in row] for row in rows]))
    cells = stacked(blocks)
    numbers = np.arange(height - len(cells), height) + 1
    grid = Grid(name, cells, numbers, np.concatenate(kinds), decimal=options.decimal)
    filled = (cells != "").any(axis=1)
    return grid if filled.all() else grid.take(filled)
