"""Text files, with a separator between cells or aligned by spaces."""

import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from scrflow.storage.readers.tables.grid import ROWS_AT_ONCE, TEXT, CellGrid, Extent, Texts, stacked
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.options import TableFile
from scrflow.storage.readers.text import MARKED_ENCODINGS, decode, unicode_encoding, without_controls
from scrflow.storage.writers.csv_writer import unguarded
from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

_LEGACY = "cp1252"
_SAMPLE_LINES = 200
_LONG_PADDING = 64  # empty cells at the end of a row
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\n"])[^\n\w]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MARKED_HEADER = re.compile(r'"?(?:!\d*|Row\\Column)"?([,;\t|])')  # Prophet's and the SOA's, amid much other text
_ODDS = re.compile(r"\b1 (in|op|sur|su|en|zu) \d", re.IGNORECASE)  # one cell, though it has spaces and two numbers
_GUARD = re.compile(r"'[-=+@\s]")
_INVISIBLE = ("\u200b", "\ufeff", "\u200e", "\u200f", "ï»¿")  # the last is a byte-order mark in cp1252


def decode_text(name: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is known. A byte-order mark outranks the job."""
    found = unicode_encoding(data, otherwise=_LEGACY)
    text = decode(data, found if found in MARKED_ENCODINGS else encoding or found).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or as .xlsx, or set `encoding`.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text, encoding is not None or found != _LEGACY


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        return ([inside or bare for inside, bare in _WORD.findall(line)] for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _merit(lines: list[str], separator: str) -> tuple[int, int]:
    """Of the rows of the usual width: how many of their cells are numbers, and how many rows they are."""
    try:
        rows = [row for row in _split(lines, separator) if len(row) > 1]
    except csv.Error:
        return 0, 0
    if len(rows) < min(len(lines), 2):
        return 0, 0
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda cells: (widths[cells], cells), default=0)
    usual = [[cell.strip() for cell in row[:50]] for row in rows if len(row) == width]
    if separator == " ":
        # Spaces also occur inside cells, so they separate only where nothing else is left in the words.
        usual = [row for row in usual if all(looks_numeric(c) or not re.search("[,;|]", c) for c in row)]
        usual = [row for row in usual if not _ODDS.search(" ".join(row))]
    return sum(looks_numeric(cell) for row in usual for cell in row), len(usual)


def _separator(text: str) -> str:
    lines = [line for line in text[: 2**20].split("\n") if line.strip()][:_SAMPLE_LINES]
    if marked := next(filter(None, map(_MARKED_HEADER.match, lines)), None):
        return marked[1]
    merits = {separator: _merit(lines, separator) for separator in "\t;|, "}
    tabs = [line.count("\t") for line in lines if "\t" in line.strip()]
    is_regular = 2 * len(tabs) > len(lines) and len(set(tabs)) == 1
    if is_regular or (merits["\t"][1] >= max(merits[" "][1], 1) and "\t\t" not in lines[-1].strip()):
        del merits[" "]
    best = max(merits, key=merits.__getitem__)
    # A lone column of numbers may have a title with anything in it.
    return best if merits[best][0] or 2 * merits[best][1] > len(lines) else ";"


def _line_numbers(name: str, rows: list[list[str]], first: int, text: str, separator: str) -> tuple[Integers, int]:
    """The line on which each row starts, and the next line. A quoted cell can span lines."""
    spans = np.array(["".join(row).count("\n") + 1 for row in rows])
    starts = first + np.cumsum(spans) - spans
    if spans.max() > 1:
        lines = text.split("\n", first + int(spans.sum()))
        for start, span in zip(starts[spans > 1], spans[spans > 1], strict=True):
            record = [line + "\n" for line in lines[start - 1 : start - 1 + span]]
            try:
                list(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
            except csv.Error:
                raise InputError(f'{name}, row {start}: a quotation mark (") opens and is not closed.') from None
    return starts, first + int(spans.sum())


def _block(name: str, rows: list[list[str]], starts: Integers, extent: Extent, rows_before: int) -> Texts:
    """Also adds the rows to `extent`, which is checked before any is padded."""
    widths = np.fromiter(map(len, rows), dtype=np.int64, count=len(rows))
    empty = 0
    for i in np.flatnonzero(widths > max(2 * np.median(widths), extent.rightmost[1] + 1)):
        row = rows[i]
        while row and not row[-1].strip():
            row.pop()
        widths[i], empty = len(row), empty + row.count("")
    width = int(widths.max())
    extent.add(int(starts[widths.argmax()]), width - 1, int(widths.sum()) - empty)
    extent.check(name, rows_before + len(rows))
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    cells: Texts = np.strings.strip(np.array(padded, dtype=TEXT).reshape(len(rows), width))
    return cells[:, : np.flatnonzero((cells != "").any(axis=0)).max(initial=-1) + 1]


def _has_row_names(text: str, separator: str) -> bool:
    """R quotes the row's name and not its numbers, which tells it from a program that quotes everything."""
    first, *rest = text[-10_000:].rstrip().rpartition("\n")[2].split(separator)
    return bool(re.fullmatch(r'"\d+"', first)) and any(map(looks_numeric, rest))


def read_delimited(name: str, data: bytes, options: TableFile) -> CellGrid:
    text, encoding_known = decode_text(name, data, options.encoding)
    if text[:200].lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table", "%pdf", "{\\rtf")):
        raise InputError(f"{name} is a web page, a document or XML, and not a table. Save it as CSV or as .xlsx.")
    separator = options.separator
    if declared := _DECLARED_SEPARATOR.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    text = without_controls(text, kept=separator or "")
    separator = separator or _separator(text)
    if separator * _LONG_PADDING in text:  # a spreadsheet pads every row as far as one stray cell
        mark = re.escape(separator)
        text = re.sub(rf"(?<!{mark}){mark}{{{_LONG_PADDING},}}+$", "", text, flags=re.MULTILINE)
    # StringIO would take four bytes a character.
    records = _split(io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="\n"), separator)
    blocks: list[Texts] = []
    numbers = [np.empty(0, dtype=np.int64)]
    line, extent, last_row = 1, Extent(), options.last_row or sys.maxsize
    try:
        while rows := list(islice(records, min(ROWS_AT_ONCE, max(last_row + 1 - line, 0)))):
            starts, line = _line_numbers(name, rows, line, text, separator)
            cells = _block(name, rows, starts, extent, sum(map(len, blocks)))
            filled = (cells != "").any(axis=1)
            blocks.append(cells if filled.all() else cells[filled])
            numbers.append(starts[filled])
    except csv.Error:
        raise InputError(
            f"{name}, row {line} or below: a cell is longer than {csv.field_size_limit():,} characters. "
            'Look for a quotation mark (") that is not closed.'
        ) from None
    cells = stacked(blocks)
    if "'" in text and _GUARD.search(text):
        guarded = np.strings.startswith(cells, "'")
        cells[guarded] = [unguarded(cell).strip() for cell in cells[guarded].tolist()]
    return CellGrid(
        name,
        cells,
        np.concatenate(numbers),
        separator=separator,
        decimal=options.decimal,
        encoding_known=encoding_known,
        has_row_names=_has_row_names(text, separator),
    )
