"""What calamine, which reads a workbook's values, does not tell: how far the cells reach, and which are in per cent.

It lays a sheet out in full, at 32 bytes a cell or more, so a stray cell is best found before the sheet is loaded.
"""

import functools
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar
from xml.parsers import expat

from scrflow.storage.readers.tables.grid import Extent

Cell: TypeAlias = tuple[int, int]
"""The row from 1, and the column from 0."""

_T = TypeVar("_T")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_BYTES_A_CELL = 50  # about what a filled cell takes in XML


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
