"""Writes a workbook that holds no formulas, is ready to read and to print, and can be told from an edited one."""

import datetime
import hashlib
import io
import math
import re
import textwrap
import unicodedata
import zipfile
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import xlsxwriter

from scrflow.storage.writers.number_formats import NumberFormat

MOST_ROWS, MOST_COLUMNS = 1_048_576, 16_384
"""Of a sheet in Excel."""

_LONGEST_TEXT, _LONGEST_NAME = 32_767, 31  # in UTF-16 units
_LOOSE_END = re.compile(r"( (a|and|at|by|for|in|of|the|to))+$")
_LONGEST_IN_TEXT_FORMAT = 255  # some spreadsheets show a longer one as ####
_LARGEST_WHOLE, _LARGEST_NUMBER = 10**15, 1e308  # a spreadsheet keeps 15 digits
_FIRST_DAY = datetime.date(1900, 3, 1)  # spreadsheets disagree about earlier ones

# Widths are in digits of the usual font, and heights in points.
_NARROWEST, _WIDEST, _WIDEST_HEADING, _PADDING = 9, 72, 14, 3
_PORTRAIT, _LANDSCAPE, _WIDEST_ON_ONE_PAGE = 92, 136, 200
_LINE, _TALLEST = 15, 409
_A4, _USUAL_SIZE = 9, 11

_PROPERTIES, _SEAL_NAME = "docProps/custom.xml", "scrflow contents"
_UNSEALED = "0" * 64
_MOST_PROPERTY_BYTES = 2**20

_INK, _GREY, _RULE = "#1F3A5F", "#595959", "#D9D9D9"
ParagraphStyle: TypeAlias = Literal["title", "heading", "text", "note", "warning"]
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 15, "font_color": _INK},
    "heading": {"bold": True, "font_size": 12, "font_color": _INK, "valign": "bottom"},
    "text": {},
    "note": {"font_color": _GREY},
    "warning": {"bold": True, "font_color": "#9C2A00"},
    "column": {"bold": True, "font_color": "#FFFFFF", "bg_color": _INK, "valign": "bottom"},
    "cell": {"bottom": 1, "bottom_color": _RULE},
    "total": {"bottom": 1, "bottom_color": _RULE, "bold": True},
    "link": {"bottom": 1, "bottom_color": _RULE, "font_color": "#0563C1", "underline": 1},
}


class SheetNumber(NamedTuple):
    value: float
    format: NumberFormat


@dataclass(frozen=True)
class SheetLink:
    """It shows the name of the sheet that it leads to."""

    sheet: str


SheetCell: TypeAlias = str | SheetNumber | datetime.date | SheetLink | None


@dataclass(frozen=True)
class Paragraph:
    """Text that is wrapped to the width of the page."""

    text: str
    style: ParagraphStyle = "text"


@dataclass(frozen=True)
class SheetTable:
    headings: Sequence[str]
    rows: Iterable[Sequence[SheetCell]]
    is_text: Sequence[bool]
    """By column. Text is set to the left, and figures to the right."""
    totals: Collection[int] = ()
    """The rows to set in bold, counted from 0."""
    is_frozen: bool = True
    """Its headings stay in view, and are printed on each page."""


@dataclass(frozen=True)
class Listing:
    """Rows of a label and its text, which is wrapped to the rest of the page and so widens no column."""

    rows: Sequence[tuple[str | SheetLink, str | datetime.date]]


SheetPart: TypeAlias = Paragraph | SheetTable | Listing


@dataclass(frozen=True)
class Worksheet:
    name: str
    """From `sheet_names`."""
    parts: Sequence[SheetPart]


def _units(text: str) -> int:
    return len(text.encode("utf-16-le")) // 2


def _first_units(text: str, count: int) -> str:
    return text.encode("utf-16-le")[: 2 * count].decode("utf-16-le", "ignore")


def _shortened(name: str, room: int) -> str:
    if _units(name) <= room:
        return name
    words = _first_units(name, room + 1).rpartition(" ")[0]
    return _LOOSE_END.sub("", words) or _first_units(name, room)


def sheet_names(wishes: Iterable[str]) -> list[str]:
    """Names that Excel allows, and that differ in more than case."""
    names, taken = [], {"history"}  # Excel keeps that one for itself
    for wish in wishes:
        plain = " ".join(re.sub(r"[^\w%&()+,.-]|_(?=x[0-9A-Fa-f]{4}_)", " ", wish).split()) or "Table"
        name, count = _shortened(plain, _LONGEST_NAME), 1
        while name.casefold() in taken:
            count += 1
            name = f"{_shortened(plain, _LONGEST_NAME - len(f' ({count})'))} ({count})"
        taken.add(name.casefold())
        names.append(name)
    return names


def _storable(text: str) -> str:
    """A lone surrogate is spelt out, and text that no cell can hold says that it was cut."""
    text = text.encode("utf-8", "backslashreplace").decode()
    if _units(text) <= _LONGEST_TEXT:
        return text
    notice = f"[Cut to fit a cell, from {len(text):,} characters.] "
    return notice + _first_units(text, _LONGEST_TEXT - len(notice))


def _in_words(value: float) -> str | None:
    """For a number that a cell cannot hold."""
    if isinstance(value, int):
        return None if abs(value) < _LARGEST_WHOLE else str(value)
    if math.isnan(value):
        return "not a number"
    if math.isinf(value):
        return "infinity" if value > 0 else "minus infinity"
    return None if abs(value) < _LARGEST_NUMBER else repr(value)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)


def _height(text: str, width: float, style: str) -> float:
    """A spreadsheet never fits a row to merged cells by itself, and not always to others."""
    scale = _STYLES[style].get("font_size", _USUAL_SIZE) / _USUAL_SIZE
    letters = max(int(width / scale * len(text) / max(_width(text), 1)), 1)
    lines = sum(len(textwrap.wrap(line, letters)) or 1 for line in text.split("\n"))
    space = _LINE if style == "heading" else 2
    return float(min(lines * _LINE * scale + space, _TALLEST))


class _Formats:
    """Each is made once, since a workbook holds only so many."""

    def __init__(self, book: Any) -> None:
        self._book = book
        self._made: dict[tuple[str, NumberFormat | str, bool], Any] = {}

    def of(self, style: str, number: NumberFormat | str, is_left: bool) -> Any:
        if (key := (style, number, is_left)) not in self._made:
            properties = {
                "num_format": number if isinstance(number, str) else number.code,
                "align": "left" if is_left else "right",
                "valign": "top",
                "indent": 1 if is_left else 0,  # parts text from a figure on its left
                "text_wrap": isinstance(number, str),
            }
            self._made[key] = self._book.add_format(properties | _STYLES[style])
        return self._made[key]


class _SheetWriter:
    def __init__(self, sheet: Any, formats: _Formats) -> None:
        self._sheet, self._formats = sheet, formats
        self._widths: list[int] = [_NARROWEST]
        self._heights: dict[int, float] = {}
        self._wrapped: list[tuple[int, int, str | datetime.date, str]] = []
        """Row, first column, content and style of what spans the page, and so must wait for the columns' widths."""

    def _text(self, row: int, column: int, text: str, style: str, is_left: bool) -> int:
        text = _storable(text)
        code = "@" if len(text) <= _LONGEST_IN_TEXT_FORMAT else "General"  # with @ it stays text when it is edited
        self._sheet.write_string(row, column, text, self._formats.of(style, code, is_left))
        return _width(text)

    def _cell(self, row: int, column: int, cell: SheetCell, is_left: bool, style: str = "cell") -> int:
        """Returns the width that it needs."""
        if isinstance(cell, SheetNumber):
            if words := _in_words(cell.value):
                return self._text(row, column, words, style, is_left)
            self._sheet.write_number(row, column, cell.value, self._formats.of(style, cell.format, is_left))
            return len(cell.format.text(cell.value))
        if isinstance(cell, SheetLink):
            link = self._formats.of("link", "@", is_left)
            self._sheet.write_url(row, column, f"internal:'{cell.sheet}'!A1", link, cell.sheet)
            return _width(cell.sheet)
        if isinstance(cell, datetime.date):
            if cell.toordinal() < _FIRST_DAY.toordinal():
                return self._text(row, column, str(cell), style, is_left)
            code = "yyyy-mm-dd hh:mm:ss" if isinstance(cell, datetime.datetime) else "yyyy-mm-dd"
            self._sheet.write_datetime(row, column, cell, self._formats.of(style, code, is_left))
            return len(code)
        if cell:
            return self._text(row, column, cell, style, is_left)
        self._sheet.write_blank(row, column, None, self._formats.of(style, "General", is_left))
        return 0

    def _widen(self, column: int, width: int) -> None:
        if width + _PADDING > self._widths[column]:
            self._widths[column] = min(width + _PADDING, _WIDEST)

    def _make_room(self, row: int, text: str, width: float, style: str) -> None:
        self._heights[row] = max(self._heights.get(row, 0.0), _height(_storable(text), width, style))

    def _place(self, row: int, column: int, cell: SheetCell, is_left: bool, style: str = "cell") -> None:
        width = self._cell(row, column, cell, is_left, style)
        self._widen(column, width)
        if isinstance(cell, str) and (width + _PADDING > _WIDEST or "\n" in cell):
            self._make_room(row, cell, _WIDEST - _PADDING, style)

    def _table(self, top: int, table: SheetTable) -> int:
        self._widths += [_NARROWEST] * (len(table.headings) - len(self._widths))
        row = top
        for row, cells in enumerate(table.rows, start=top + 1):
            style = "total" if row - top - 1 in table.totals else "cell"
            for column, cell in enumerate(cells):
                self._place(row, column, cell, table.is_text[column], style)
        for column, heading in enumerate(table.headings):
            width = self._cell(top, column, heading, table.is_text[column], "column")
            self._widen(column, max([min(width, _WIDEST_HEADING), *map(_width, heading.split())]))
            self._make_room(top, heading, self._widths[column] - _PADDING, "column")
        if row >= MOST_ROWS or len(table.headings) > MOST_COLUMNS:  # the library drops such cells without a word
            raise ValueError(f"The table on the sheet {self._sheet.name} is larger than a sheet.")
        return row + 1

    def _listing(self, top: int, listing: Listing) -> int:
        for row, (label, content) in enumerate(listing.rows, start=top):
            self._place(row, 0, label, True)
            self._wrapped.append((row, 1, content, "cell"))
        return top + len(listing.rows)

    def _wrap(self, page_width: int) -> None:
        if len(self._widths) == 1 or sum(self._widths) < _PORTRAIT:
            self._widths.append(max(_PORTRAIT - sum(self._widths), 1))
        last = 1
        while last + 1 < len(self._widths) and sum(self._widths[: last + 2]) <= page_width:
            last += 1
        for row, first, content, style in self._wrapped:
            if first < last:
                self._sheet.merge_range(row, first, row, last, "", self._formats.of(style, "General", True))
            self._cell(row, first, content, True, style)
            self._make_room(row, str(content), sum(self._widths[first : last + 1]) - _PADDING, style)

    def write(self, parts: Sequence[SheetPart]) -> None:
        sheet, row = self._sheet, 0
        for part in parts:
            if isinstance(part, Paragraph):
                self._wrapped.append((row, 0, part.text, part.style))
                row += 1
            elif isinstance(part, Listing):
                row = self._listing(row, part)
            else:
                if part.is_frozen:
                    sheet.freeze_panes(row + 1, 0)
                    sheet.repeat_rows(row)
                row = self._table(row, part)
        is_wide = sum(self._widths) > 1.2 * _PORTRAIT  # up to there, a portrait page that is shrunk still reads well
        self._wrap(_LANDSCAPE if is_wide else sum(self._widths) + _PORTRAIT)
        for column, width in enumerate(self._widths):
            sheet.set_column(column, column, width)
        for row, height in self._heights.items():
            sheet.set_row(row, height)
        sheet.hide_gridlines(2)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        sheet.set_paper(_A4)
        sheet.set_margins(left=0.5, right=0.5)
        sheet.set_footer("&L&9&A&R&9Page &P of &N")
        sheet.fit_to_pages(math.ceil(sum(self._widths) / _WIDEST_ON_ONE_PAGE), 0)
        if is_wide:
            sheet.set_landscape()
        if sum(self._widths) > _WIDEST_ON_ONE_PAGE:
            sheet.repeat_columns(0)


def _seal(archive: zipfile.ZipFile) -> bytes:
    """A digest of every part of a workbook but the one that holds it."""
    parts = sorted((p.filename, p.CRC, p.file_size) for p in archive.infolist() if p.filename != _PROPERTIES)
    return hashlib.sha256(repr(parts).encode()).hexdigest().encode()


def xlsx_bytes(sheets: Iterable[Worksheet]) -> bytes:
    """Numbers keep 16 digits, and one that a cell cannot hold becomes text. Text is never read as anything else."""
    with xlsxwriter.Workbook(draft := io.BytesIO(), {"in_memory": True}) as book:
        book.set_custom_property(_SEAL_NAME, _UNSEALED)
        formats = _Formats(book)
        for sheet in sheets:
            _SheetWriter(book.add_worksheet(sheet.name), formats).write(sheet.parts)
    with zipfile.ZipFile(draft) as old, zipfile.ZipFile(sealed := io.BytesIO(), "w") as new:
        for part in old.infolist():
            data = old.read(part)
            new.writestr(part, data.replace(_UNSEALED.encode(), _seal(old)) if part.filename == _PROPERTIES else data)
    return sealed.getvalue()


def workbook_origin(path: Path) -> Literal["ours", "edited", "other"]:
    """A spreadsheet keeps the properties of a workbook that it saves, so a mere mark there would prove nothing."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open(_PROPERTIES) as file:
            properties = file.read(_MOST_PROPERTY_BYTES)
            if _seal(archive) in properties:
                return "ours"
            return "edited" if _SEAL_NAME.encode() in properties else "other"
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError, ValueError):
        return "other"
