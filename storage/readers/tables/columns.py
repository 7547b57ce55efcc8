"""The rule that all readers choose columns by.

A column's meaning comes from a key, or from a heading that is positively known. If the file can be read in any other
way, the error lists the choices, with the key that picks one.
"""

import re
from collections.abc import Sequence

import numpy as np

from scrflow.storage.readers.tables.grid import column_letters
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import Problems, quoted
from scrflow.storage.readers.tables.table import Table
from scrflow.storage.readers.tables.wording import alike, folded
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_MOST_CHOICES = 60
_SAMPLE_ROWS = 500

# What pandas and R call an index when they write it, or when they have read such a file and write it again.
_INDEX_HEADING = re.compile(r"|Unnamed: ?\d+(_level_\d+)?(\.\d+)?|level_\d|\.\.\.\d+|(?i:index|row[._ ]?names?)")
_COUNTER_HEADING = re.compile(r"X(\.?\d+)?|V1|(?i:row|rowid|row[._ ]?(no|number)|idx|line|zeile|ligne)")


def filled_columns(table: Table) -> list[int]:
    return [i for i, heading in enumerate(table.headings) if heading or (table.text(i) != "").any()]


def holds_numbers(table: Table, column: int) -> bool:
    """False for a column of remarks or labels, and for an empty one."""
    cells = table.text(column)
    written = [cell for cell in cells[cells != ""][:_SAMPLE_ROWS].tolist() if re.search(r"\w", cell)]
    return 2 * sum(map(looks_numeric, written)) >= max(len(written), 1)


def numbers_in(table: Table, column: int) -> Floats:
    """To judge a column by: NaN where a cell is no number."""
    return table.numbers(column, Problems(), needed=False)


def counts_rows(table: Table, column: int, first: int) -> bool:
    return bool((numbers_in(table, column) == np.arange(len(table)) + first).all())


def row_indexes(table: Table) -> list[int]:
    """The columns, mostly leading, that only number the rows. The rows may have been sorted or filtered since."""
    found = []
    for column in filled_columns(table):
        heading, cells = table.headings[column], table.text(column)
        if not (_INDEX_HEADING.fullmatch(heading) or _COUNTER_HEADING.fullmatch(heading)):
            break
        if not np.strings.isdecimal(cells).all():
            break
        found.append(column)
    moved = [i for i, heading in enumerate(table.headings) if heading.startswith("Unnamed: 0") and i not in found]
    return found + [i for i in moved if np.strings.isdecimal(table.text(i)).all()]


def data_columns(table: Table) -> list[int]:
    """Those that are filled, but for row indexes and the columns that `where` reads."""
    others = {*row_indexes(table), *table.filters}
    return [i for i in filled_columns(table) if i not in others]


def with_name(table: Table, wanted: str) -> list[int]:
    """The columns that are spelt exactly so, or else alike."""
    spellings = list(enumerate(zip(table.names, table.headings, strict=True)))
    exact = [i for i, own in spellings if wanted in own]
    return exact or [i for i, own in spellings if any(alike(wanted, spelling) for spelling in own)]


def _matches(table: Table, wanted: str) -> list[int]:
    """A name outranks a letter, so "column F" is there for a file that also has a heading F."""
    columns = range(len(table.headings))
    return (
        with_name(table, wanted)
        or [i for i in columns if folded(wanted).removeprefix("column") == column_letters(i).lower()]
        or [i for i in columns if any(alike(wanted, tier) for tier in table.tiers[i])]
    )


def choices(table: Table, key: str, columns: Sequence[int]) -> str:
    """Advice, in which each value is one that `named` takes for that column."""
    lines = [f"Set `{key}` to"]
    for column in columns[:_MOST_CHOICES]:
        letters, name = column_letters(column), table.names[column]
        value = letters if _matches(table, letters) == [column] else f"column {letters}"
        lines.append(f'  "{value}" for {quoted(name) if name else "the column with no name"}')
    if len(columns) > _MOST_CHOICES:
        lines.append(f"  or the name of another column, up to {quoted(table.names[columns[-1]])}")
    return "\n".join(lines)


def named(table: Table, key: str, wanted: str) -> int:
    """The column that a key gives by its name or its letter."""
    found = _matches(table, wanted)
    if len(found) > 1 and not same_cells(table, found):
        raise InputError(f"{table.name}: several columns are {quoted(wanted)}. {choices(table, key, found)}")
    if not found:
        advice = choices(table, key, filled_columns(table))
        raise InputError(f"{table.name} has no column {quoted(wanted)}.{table.encoding_advice()} {advice}")
    return found[0]


def same_cells(table: Table, columns: Sequence[int]) -> bool:
    return all((table.text(column) == table.text(columns[0])).all() for column in columns[1:])


def only(table: Table, columns: Sequence[int], what: str, key: str) -> int:
    """The one column that could hold `what`. Copies of it are no rivals."""
    if not same_cells(table, columns):
        raise InputError(f"{table.name} has several columns that could be {what}. {choices(table, key, columns)}")
    return columns[0]
