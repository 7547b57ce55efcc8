"""Tells records from the rows around them: notes, summaries, and the rows that `where` leaves out."""

import datetime
import json
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from scrflow.storage.readers.tables.columns import filled_columns, named
from scrflow.storage.readers.tables.numbers import decimal_mark, looks_numeric, parse_number
from scrflow.storage.readers.tables.options import Wanted
from scrflow.storage.readers.tables.problems import Problems, listed, quoted, toml_key
from scrflow.storage.readers.tables.table import Table
from scrflow.storage.readers.tables.wording import folded, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_EDGE_ROWS = 60  # how far from either end a summary or a note is looked for
_LABEL_COLUMNS = 3  # a summary's label may follow a row index or two
_SAMPLE_ROWS = 400
_MOST_VALUES = 12

_TOTAL = (
    r"(grand |sub ?)?total[es]?|totaal|sum|summe|gesamt(summe)?|insgesamt|somme|somma|suma|mean|average|avg|mittelwert|"
    r"durchschnitt|moyenne|promedio|gemiddelde|std|st ?d?e?v|std dev|standard deviation|standardabweichung|ecart type"
)
_STATISTIC = (
    r"min|max|minim(um|o)|ma(x|ss)im(um|o)|median[ae]?|media|count|anzahl|n|sd|variance|varianz|var|tvar|skew(ness)?|"
    r"kurtosis|(\d+ ?(st|nd|rd|th)? )*(percentile|quantile?|perzentil)|standard error|deviazione standard"
)
_IS_TOTAL = re.compile(_TOTAL)
_IS_SUMMARY = re.compile(rf"({_TOTAL})( .*)?|{_STATISTIC}|(percentile|quantile?|t?var)( \d+)+")
_STARTS_NOTE = re.compile(r"[©*_=]|-{3}|(sources?|quellen?|fonte|fuente|bron|notes?|hinweis|stand)\b", re.IGNORECASE)
_DATE_FORMATS = (
    "%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y",
    "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d %b %y", "%d-%b-%Y", "%d-%b-%y",
)  # fmt: skip


def shape(cell: str) -> str:
    """What numbered labels share: "S17" and "S18" are both "S#"."""
    return re.sub(r"\d+([.,']\d{3})*([.,]0+)?(?!\d)", "#", cell)


def is_summary_label(cell: str) -> bool:
    return bool(_IS_SUMMARY.fullmatch(words(cell)))


def mentions_total(cell: str) -> bool:
    return bool(re.search(rf"\b({_TOTAL})\b", words(cell)))


def _shapes(table: Table, column: int) -> Counter[str]:
    cells = table.text(column)[:: max(len(table) // _SAMPLE_ROWS, 1)]
    return Counter(shape(cell) for cell in cells.tolist() if cell)


def numbering(table: Table, column: int) -> str | None:
    """The shape of the column's labels, if most are numbered alike."""
    shapes = _shapes(table, column)
    usual, count = max(shapes.items(), key=lambda item: item[1], default=("", 0))
    return usual if usual.count("#") == 1 and "%" not in usual and 2 * count >= shapes.total() and count > 1 else None


class _Edges:
    """Judges the rows near the ends of a table."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.numberings = {column: numbering(table, column) for column in filled_columns(table)[:_LABEL_COLUMNS]}
        self.always_filled = (table.body.cells[: min(_SAMPLE_ROWS, max(len(table) // 2, 1))] != "").all(axis=0)

    def _once(self, row: int, column: int) -> bool:
        return bool(np.count_nonzero(self.table.text(column) == self.table.body.cells[row, column]) == 1)

    def _shares_a_code(self, row: int) -> bool:
        """A row with another's sex or product is a record, whatever its id."""
        cells = self.table.body.cells[row].tolist()
        codes = [i for i, cell in enumerate(cells) if re.match(r"[^\W\d]", cell) and not looks_numeric(cell)]
        regular = self.table.body.cells[len(self.table) // 4 :][: min(_SAMPLE_ROWS, len(self.table) // 2)]
        return any(np.count_nonzero(regular[:, i] == cells[i]) and not self._once(row, i) for i in codes)

    def says_total(self, row: int) -> bool:
        cells = self.table.body.cells[row]
        return any(_IS_TOTAL.fullmatch(words(cells[i])) and self._once(row, i) for i in self.numberings)

    def is_summary(self, row: int) -> bool:
        cells = self.table.body.cells[row]
        if self._shares_a_code(row):
            return False
        for column, usual in self.numberings.items():
            label = cells[column]
            is_level = label.endswith("%") and column == min(self.numberings)
            if usual and shape(label) != usual and (is_level or is_summary_label(label)):
                # Further right, a word among numbers is a mistake in a record, unless a row index comes before it.
                before = [i for i in self.numberings if i < column and cells[i]]
                if all(folded(self.table.headings[i]) in ("", "x", "index", "unnamed0") for i in before):
                    return True
        first = cells[cells != ""][0]
        has_gaps = bool((cells[self.always_filled] == "").any())
        return has_gaps and bool(_IS_TOTAL.fullmatch(words(first))) and self.says_total(row)

    def is_note(self, row: int) -> bool:
        cells = self.table.body.cells[row]
        columns = np.flatnonzero(cells != "")
        first: str = cells[columns[0]]
        # Spaces and commas cut a note into cells, but only spaces into many.
        if self.table.body.separator != " " and 2 * len(columns) > max(len(cells), 4):
            return False
        is_rule = not folded(first)
        if self.numberings.get(columns[0]) == shape(first) or not (is_rule or self._once(row, columns[0])):
            return False
        if any(map(looks_numeric, cells[columns].tolist())):
            return bool(_STARTS_NOTE.match(first)) and (":" in first or "©" in first)
        # A word or two could be a record that was cut short, and "100 and over" one that lacks its number.
        is_prose = (first.count(" ") > 1 or ":" in first) and not re.match(r"\d+ ", first)
        return is_prose or bool(_STARTS_NOTE.match(first))


def without_rows(table: Table, rows: Sequence[int], why: str) -> Table:
    if not rows:
        return table
    keep = np.ones(len(table), dtype=bool)
    keep[list(rows)] = False
    cells = table.body.cells[~keep]
    labels = listed((next((c for c in row if c and not c.isdecimal()), row[0]) for row in cells.tolist()), 8)
    start = table.body.rows[min(rows)]
    return table.take(keep).noting(f"{len(rows):,} row(s) from row {start} on are {why}, and were not read: {labels}.")


def without_footers(table: Table, *, end_is_stated: bool, keep_summaries: bool = False) -> Table:
    """Drops summaries at either end and notes at the foot. One that could also be a record is an error."""
    edges, first, end = _Edges(table), 0, len(table)
    while end > max(len(table) - _EDGE_ROWS, 1):
        if not (edges.is_note(end - 1) or (not keep_summaries and edges.is_summary(end - 1))):
            break
        end -= 1
    if keep_summaries:
        return without_rows(table, range(end, len(table)), "notes")
    while first < min(_EDGE_ROWS, end - 1) and edges.is_summary(first):
        first += 1
    doubtful = [row for row in range(max(end - 10, 2), end) if edges.says_total(row)]
    if doubtful and not end_is_stated:
        rows = table.body.rows
        raise InputError(
            f"{table.name}, row {rows[doubtful[0]]} may be a summary of the rows above it: "
            f"{listed(filter(None, table.body.cells[doubtful[0]].tolist()), 4)}. Set `last_row` to "
            f"{rows[doubtful[0] - 1]} if it is, or to {rows[end - 1]} if it is a record."
        )
    return without_rows(table, [*range(first), *range(end, len(table))], "summaries or notes")


def _same_day(cells: list[str], wanted: str) -> list[int]:
    """The cells with a day that is given as 2025-06-30. None of them, if day and month could be either way round."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", wanted):
        return []
    dated, readings = {i: cell for i, cell in enumerate(cells) if cell[:1].isdigit()}, set()
    for form in _DATE_FORMATS:
        try:
            days = {i: datetime.datetime.strptime(cell, form).date().isoformat() for i, cell in dated.items()}
        except ValueError:
            continue
        readings.add(tuple(i for i, day in days.items() if day == wanted))
    return list(readings.pop()) if len(readings) == 1 else []


def _is_loosely(cell: str, text: str) -> bool:
    """1/12/2025 is not 11/2/2025."""
    return folded(cell) == folded(text) != "" and re.findall(r"\d+", cell) == re.findall(r"\d+", text)


def _matching(cells: list[str], wanted: str | float, decimal: str) -> list[int]:
    """Numbers match by value, so that 1 is 1.0 and is not 10. Text matches loosely only where nothing does exactly."""
    text = str(wanted).strip().casefold()
    exact = [i for i, cell in enumerate(cells) if cell.casefold() == text]
    if math.isnan(value := parse_number(text, ".")):
        return exact or _same_day(cells, text) or [i for i, cell in enumerate(cells) if _is_loosely(cell, text)]
    if exact and isinstance(wanted, str):
        return exact
    return [i for i, cell in enumerate(cells) if parse_number(cell, decimal) == value]


def values_of(cells: Sequence[str]) -> str:
    if len(cells) <= _MOST_VALUES:
        return listed(cells)
    return f"the {len(cells):,} from {quoted(cells[0])} to {quoted(cells[-1])}"


def rows_with(table: Table, column: int, key: str, wanted: Wanted) -> Table:
    cells, index = table.distinct(column)
    decimal, kept = table.body.decimal or decimal_mark(cells) or ".", []
    for value in wanted if isinstance(wanted, list) else [wanted]:
        if not (found := _matching(cells, value, decimal)):
            raise InputError(
                f"{table.about(column)} has no rows with {quoted(str(value))}. "
                f"Set `{key}` to one of {values_of(cells)}."
            )
        kept += found
    return table.take(np.isin(index, kept))


def rows_where(table: Table, where: Mapping[str, Wanted]) -> Table:
    before = len(table)
    for heading, wanted in where.items():
        column = named(table, "where", heading)
        table = replace(rows_with(table, column, f"where.{heading}", wanted), filters=table.filters | {column})
    return table.noting(f"`where` keeps {len(table):,} of its {before:,} rows.") if where else table


def where_advice(table: Table, column: int, values: Sequence[str] | None = None) -> str:
    """How to keep one part of the rows, as told apart by this column."""
    cells = table.distinct(column)[0]
    example: object = list(values) if values else next((c for c in cells if parse_number(c, ".") == 1), cells[-1])
    heading = table.names[column]
    return (
        f"Column {quoted(heading)} holds {values_of(cells)}. Set `where` to keep the rows that are meant, as in "
        f"where = {{ {toml_key(heading)} = {json.dumps(example, ensure_ascii=False)} }}."
    )


def splitting_column(table: Table, repeated: int, taken: Collection[int]) -> int | None:
    """The column, such as a sex or a date, that best tells apart rows that share their cell in column `repeated`."""
    keys, key_index = table.distinct(repeated)
    best, most = None, len(keys)
    for column in filled_columns(table)[:50]:
        if column == repeated or column in taken or not table.names[column]:
            continue
        cells, index = table.distinct(column)
        pairs = len(np.unique(key_index * len(cells) + index))
        if 2 * len(cells) <= len(table) and pairs > most:
            best, most = column, pairs
    return best


def repeat_advice(table: Table, repeated: int, taken: Collection[int] = ()) -> str:
    """For an id, an age or a maturity that is there more than once. Nothing if no column explains it."""
    column = splitting_column(table, repeated, taken)
    is_stacked = column is not None and 3 * len(table.distinct(repeated)[0]) <= 2 * len(table)
    return where_advice(table, column) if column is not None and is_stacked else ""


def require_each_once(table: Table, column: int, values: Floats, noun: str, taken: Collection[int]) -> None:
    """`values` are the column's, as read. `taken` are the columns that cannot explain a repeat."""
    repeated, problems = np.ones(len(values), dtype=bool), Problems()
    repeated[np.unique(values, return_index=True)[1]] = False
    if repeated.any():
        table.reject(repeated, column, problems, f"each {noun} once")
        problems.add(repeat_advice(table, column, taken))
        problems.raise_any()
