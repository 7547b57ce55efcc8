"""Text files, with a separator between cells or aligned by spaces."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from scrflow.storage.tables.grid import ROWS_AT_ONCE, TEXT, Grid, Texts, check_size, stacked
from scrflow.storage.tables.numbers import looks_numeric
from scrflow.storage.tables.options import TableFile
from scrflow.storage.text import decode, unicode_encoding
from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

_SAMPLE_LINES = 200
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\n"])[^\n\w]*\n', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|([^ \t\n]+)')
_INVISIBLE = ("\u200b", "\ufeff", "\u200e", "\u200f")


def decode_text(name: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is known. A byte-order mark outranks the job."""
    marked = unicode_encoding(data) != "utf-8" or data.startswith(codecs.BOM_UTF8)
    known = True
    if not marked and encoding is None:
        try:
            data.decode()
        except UnicodeDecodeError:
            encoding, known = "cp1252", False
    text = decode(data, None if marked else encoding).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or as .xlsx.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text, known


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
    return sum(looks_numeric(cell) for row in usual for cell in row), len(usual)


def _separator(text: str) -> str:
    lines = [line for line in text[: 2**20].split("\n") if line.strip()][:_SAMPLE_LINES]
    merits = {separator: _merit(lines, separator) for separator in "\t;|, "}
    if merits["\t"][1] >= max(merits[" "][1], 1) and "\t\t" not in lines[-1].strip():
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


def _block(name: str, rows: list[list[str]]) -> Texts:
    width = max(map(len, rows))
    check_size(name, len(rows), width)
    padded = [row if len(row) == width else row + [""] * (width - len(row)) for row in rows]
    cells: Texts = np.strings.strip(np.array(padded, dtype=TEXT).reshape(len(rows), width))
    return cells[:, : np.flatnonzero((cells != "").any(axis=0)).max(initial=-1) + 1]


def read_delimited(name: str, data: bytes, options: TableFile) -> Grid:
    text, encoding_known = decode_text(name, data, options.encoding)
    if text[:200].lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table", "%pdf", "{\\rtf")):
        raise InputError(f"{name} is a web page, a document or XML, and not a table. Save it as CSV or as .xlsx.")
    separator = options.separator
    if declared := _DECLARED_SEPARATOR.match(text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _separator(text)
    # StringIO would take four bytes a character.
    records = _split(io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="\n"), separator)
    blocks: list[Texts] = []
    numbers = [np.empty(0, dtype=np.int64)]
    line = 1
    try:
        while rows := list(islice(records, ROWS_AT_ONCE)):
            starts, line = _line_numbers(name, rows, line, text, separator)
            cells = _block(name, rows)
            filled = (cells != "").any(axis=1)
            blocks.append(cells if filled.all() else cells[filled])
            numbers.append(starts[filled])
            check_size(name, sum(map(len, blocks)), max(block.shape[1] for block in blocks))
    except csv.Error:
        raise InputError(
            f"{name}, row {line} or below: a cell is longer than {csv.field_size_limit():,} characters. "
            'Look for a quotation mark (") that is not closed.'
        ) from None
    return Grid(name, stacked(blocks), np.concatenate(numbers), None, separator, options.decimal, encoding_known)
