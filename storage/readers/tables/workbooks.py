"""Chooses a workbook's sheet, and reads it. A formula gives the value that was saved with it.

calamine reads the values. A `Survey` finds what it does not tell: how far the cells reach, and which are in per cent.
calamine lays a sheet out in full, at 32 bytes a cell or more, so a stray cell is best found before it loads one.
"""

import contextlib
import functools
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeAlias, TypeVar
from xml.parsers import expat

import numpy as np
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from scrflow.storage.readers.tables.grid import ROWS_AT_ONCE, TEXT, CellGrid, Extent, stacked
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.wording import words
from scrflow.storage.readers.text import without_controls
from scrflow.tasks.errors import InputError

Cell: TypeAlias = tuple[int, int]
"""The row from 1, and the column from 0."""

_T = TypeVar("_T")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_BYTES_A_CELL = 50  # about what a filled cell takes in XML
UNPACKED_BYTES_LIMIT = 2**31

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOTES_NAME = re.compile(
    r"\b(notes?|read ?me|info(rmation)?|about|cover|contents|legend|(change ?)?log|remarks|comments|disclaimer|"
    r"sources?|hinweise?|notizen|anmerkungen|erlauterungen|deckblatt|inhalt|lisez ?moi|remarques|notas|toelichting)\b"
)
_JUDGED_ROWS = 200
_FEW_ROWS = 5  # with numbers in them: notes may give a date and a version
_SMALLEST_TABLE = 4  # cells


@dataclass(frozen=True)
class Survey:
    """Each function takes a sheet's name."""

    extent: Callable[[str], Extent | None]
    """None leaves it to be measured once the sheet is loaded."""
    percent_cells: Callable[[str], list[Cell] | None]
    """None if the formats cannot be read."""
    loaded_together: tuple[str, ...] = ()
    """The sheets that calamine lays out on opening the file, whichever is wanted."""


@functools.lru_cache
def _shows_percent(number_format: str) -> bool:
    """Whether 0.02 is shown as 2%. A % between quotation marks is only text."""
    return "%" in _LITERAL.sub("", number_format)


def _if_readable(survey: Callable[[str], _T]) -> Callable[[str], _T | None]:
    """openpyxl opens neither .xlsb nor Strict Open XML, and rejects flaws in styles that do the values no harm."""

    def attempt(sheet: str) -> _T | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return survey(sheet)
        except Exception:
            return None

    return attempt


def _filled_cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # or each row is padded as far as a stray cell
    return (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)


def survey_xlsx(data: bytes, unpacked_bytes: int) -> Survey:
    from openpyxl.reader.excel import ExcelReader, load_workbook  # slow to import, and most files are text

    @functools.cache
    def bare_book() -> Any:
        """With neither its texts, which are slow to read, nor its styles, which may be flawed."""
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.shared_strings = defaultdict(str)
        reader.read_manifest()
        reader.read_workbook()
        reader.read_worksheets()
        return reader.wb

    def extent(name: str) -> Extent | None:
        """openpyxl is slow, so it walks only a sheet that states no size, or far more cells than the file can hold."""
        sheet = bare_book()[name]
        corner = (sheet.max_row or 1, (sheet.max_column or 1) - 1)
        states_size = corner != (1, 0)  # some programs write "A1" for any sheet
        if states_size and not Extent(unpacked_bytes // _BYTES_A_CELL, corner, corner).is_sparse():
            return None
        return Extent.of((cell.row, cell.column - 1) for cell in _filled_cells(sheet))

    def percent_cells(name: str) -> list[Cell]:
        sheet = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)[name]
        return [(cell.row, cell.column - 1) for cell in _filled_cells(sheet) if _shows_percent(cell.number_format)]

    return Survey(_if_readable(extent), _if_readable(percent_cells))


def survey_xls(data: bytes) -> Survey:
    import xlrd  # seldom needed

    book = xlrd.open_workbook(
        file_contents=data,
        formatting_info=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )

    def cells(name: str) -> Iterator[Cell]:
        sheet = book.sheet_by_name(name)
        for row in range(sheet.nrows):
            kinds = enumerate(sheet.row_types(row))
            yield from ((row + 1, i) for i, kind in kinds if kind not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK))

    def percent_cells(name: str) -> list[Cell]:
        formats = {number for number, entry in book.format_map.items() if _shows_percent(entry.format_str or "")}
        styles = {i for i, style in enumerate(book.xf_list) if style.format_key in formats}
        sheet = book.sheet_by_name(name)
        return [(row, column) for row, column in cells(name) if sheet.cell_xf_index(row - 1, column) in styles]

    return Survey(lambda name: Extent.of(cells(name)), percent_cells, tuple(book.sheet_names()))


class _OdsWalk:
    """In OpenDocument, a cell's place follows from the cells before it."""

    def __init__(self) -> None:
        self.extents: dict[str, Extent] = {}
        self.percent: dict[str, list[tuple[range, range]]] = {}
        self.sheet, self.rows, self.column = "", range(1), 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("table:table-cell", "table:covered-table-cell"):
            columns = range(self.column, self.column + int(attributes.get("table:number-columns-repeated", 1)))
            self.column = columns.stop
            if kind := attributes.get("office:value-type"):
                self.extents[self.sheet].add(self.rows[-1], columns[-1], len(self.rows) * len(columns))
            if kind == "percentage":
                self.percent[self.sheet].append((self.rows, columns))
        elif tag == "table:table-row":
            self.rows = range(self.rows.stop, self.rows.stop + int(attributes.get("table:number-rows-repeated", 1)))
            self.column = 0
        elif tag == "table:table":
            self.sheet, self.rows = attributes.get("table:name", ""), range(1)
            self.extents.setdefault(self.sheet, Extent())
            self.percent.setdefault(self.sheet, [])

    def percent_cells(self, sheet: str) -> list[Cell]:
        return [(row, column) for rows, columns in self.percent[sheet] for row in rows for column in columns]


def survey_ods(archive: zipfile.ZipFile) -> Survey:
    walk, parser = _OdsWalk(), expat.ParserCreate()
    parser.StartElementHandler = walk.start
    with archive.open("content.xml") as content:
        parser.ParseFile(content)
    return Survey(walk.extents.__getitem__, walk.percent_cells, tuple(walk.extents))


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
            f"{name} cannot be opened as a workbook ({without_controls(str(error)) or 'it holds none'}). "
            "Save it again as .xlsx with no password, or as CSV."
        ) from None


def _survey(name: str, data: bytes) -> Survey:
    if not data.startswith(_ZIP):
        return survey_xls(data)
    archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked_bytes = sum(member.file_size for member in archive.infolist())
    if unpacked_bytes > UNPACKED_BYTES_LIMIT:
        raise InputError(
            f"{name} unpacks to more than the limit of {UNPACKED_BYTES_LIMIT // 2**20:,} MB. Save the sheet as CSV."
        )
    return survey_ods(archive) if "content.xml" in archive.namelist() else survey_xlsx(data, unpacked_bytes)


def _text(cell: object) -> str:
    if type(cell) is float:
        return repr(cell).removesuffix(".0")
    text = str(cell).strip()
    return text if text.isprintable() else without_controls(text)


def _is_notes(sheet: CalamineSheet) -> bool:
    """Whether the sheet has too few numbers to be a table, or even one record of a table."""
    rows = [[text for cell in row if (text := _text(cell))] for row in islice(sheet.iter_rows(), _JUDGED_ROWS)]
    numbers = [(count, len(row)) for row in rows if (count := sum(map(looks_numeric, row)))]
    if sheet.height > _JUDGED_ROWS and (numbers or not rows[-1]):
        return False
    if _NOTES_NAME.search(words(sheet.name)):
        return sum(count > 1 for count, _ in numbers) < _FEW_ROWS
    return len(numbers) < _FEW_ROWS and all(count == 1 and cells <= 2 for count, cells in numbers)


def _loaded_extent(sheet: CalamineSheet) -> Extent:
    """Its cells are counted only until they are known to be enough."""
    if sheet.end is None:
        return Extent()
    corner = (sheet.end[0] + 1, sheet.end[1])
    extent = Extent(0, corner, corner)
    for row in sheet.iter_rows():
        extent.filled += len(row) - row.count("")
        if extent.filled and not extent.is_sparse():
            break
    return extent


class _Book:
    def __init__(self, name: str, data: bytes) -> None:
        self.name, self.survey = name, _survey(name, data)
        self.load = functools.lru_cache(maxsize=2)(self._load)
        self.extent = functools.cache(lambda sheet: self.survey.extent(sheet) or _loaded_extent(self.load(sheet)))
        for sheet in self.survey.loaded_together:
            self.extent(sheet).check(self.place(sheet))
        self.engine = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def place(self, sheet: str) -> str:
        return f"{self.name}, sheet {quoted(sheet)}"

    def names(self, *, hidden: bool) -> list[str]:
        sheets = [sheet for sheet in self.engine.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        return [sheet.name for sheet in sheets if hidden or sheet.visible == SheetVisibleEnum.Visible]

    def _load(self, sheet: str) -> CalamineSheet:
        try:
            return self.engine.get_sheet_by_name(sheet)
        except CalamineError as error:
            raise InputError(
                f"{self.place(sheet)} cannot be read ({without_controls(str(error))}). Delete any stray cells that lie "
                "outside the table, and save it again as .xlsx. If the table is on another sheet, name it in `sheet`."
            ) from None

    def _may_hold_table(self, sheet: str) -> bool:
        if self.extent(sheet).is_sparse():
            return self.extent(sheet).filled >= _SMALLEST_TABLE and not _NOTES_NAME.search(words(sheet))
        return self.extent(sheet).filled > 0 and not _is_notes(self.load(sheet))

    def choose(self, wanted: str | None) -> str:
        names = self.names(hidden=wanted is not None)
        if wanted is not None:
            for sheet in names:
                if sheet.strip().casefold() == wanted.strip().casefold():
                    return sheet
            raise InputError(f"{self.name} has no sheet {quoted(wanted)}. Set `sheet` to one of {listed(names)}.")
        found = list(islice(filter(self._may_hold_table, names), 2))
        found = found or [sheet for sheet in names if self.extent(sheet).filled]
        if len(found) > 1:
            filled = [sheet for sheet in names if self.extent(sheet).filled]
            raise InputError(f"{self.name} has several sheets. Set `sheet` to one of {listed(filled)}.")
        if not found:
            raise InputError(f"{self.name} is empty.")
        return found[0]


def sheet_names(name: str, data: bytes) -> list[str]:
    with _blaming(name):
        return _Book(name, data).names(hidden=True)


def read_workbook(name: str, data: bytes, options: TableFile) -> CellGrid:
    with _blaming(name):
        book = _Book(name, data)
        chosen = book.choose(options.sheet)
        name, survey = book.place(chosen), book.survey
        book.extent(chosen).check(name)
        sheet = book.load(chosen)
        if not sheet.height or sheet.end is None:
            raise InputError(f"{name} is empty.")
        width = sheet.end[1] + 1
        blocks, kinds, numbers = [], [], []
        records = ((number, row) for number, row in enumerate(sheet.iter_rows()) if row.count("") < len(row))
        while some := list(islice(records, ROWS_AT_ONCE)):
            rows = [[""] * (width - len(row)) + row for _, row in some]
            blocks.append(np.array([[_text(cell) for cell in row] for row in rows], dtype=TEXT))
            kinds.append(np.array([[type(cell) in (float, int) for cell in row] for row in rows]))
            numbers += [number + 1 for number, _ in some]
    if not blocks:
        raise InputError(f"{name} is empty.")

    percent_cells = functools.cache(survey.percent_cells)

    def percent_rows(column: int) -> list[int] | None:
        with _blaming(name):
            cells = percent_cells(chosen)
        return None if cells is None else [row for row, own in cells if own == column]

    grid = CellGrid(
        name,
        stacked(blocks),
        np.array(numbers),
        np.concatenate(kinds),
        decimal=options.decimal,
        sheet=chosen,
        percent_rows=percent_rows,
    )
    filled = (grid.cells != "").any(axis=1)
    return grid if filled.all() else grid.take(filled)
