"""Finds each file's scenario ids, and joins files on them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.columns import choices, filled_columns, named, numbers_in, row_indexes, same_cells
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import numbering, repeat_advice
from scrflow.storage.readers.tables.wording import folded
from scrflow.tasks.arrays import Integers
from scrflow.tasks.errors import InputError

_LONGEST_ID = 500  # characters; each id takes the room of the longest

_THINGS = "scenario|scen|szenario|escenario|stress|trial|simulation|sim|run|path|iteration|lauf|pfad|trajectoire"
_NUMBERS = "id|no|nr|num|number|nummer|numero|index"
_ID_HEADING = re.compile(rf"id|no|nr|({_THINGS})({_NUMBERS})?|({_NUMBERS})({_THINGS})")
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+?)(?:[.,]0{1,2})?")
_GROUPED_NUMBER = re.compile(r"[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*")
_POWER_OF_TEN = re.compile(r"[1-9]e\+0\d")


def is_id_heading(heading: str) -> bool:
    return bool(_ID_HEADING.fullmatch(folded(heading)))


def id_key(cell: str) -> str:
    """7, 007 and 7.0 are one id, and so are 100000, 100,000 and R's 1e+05: programs turn each into the other."""
    if cell.isdecimal():
        return cell.lstrip("0") or "0"
    if _POWER_OF_TEN.fullmatch(cell):
        return str(int(float(cell)))
    if grouped := _GROUPED_NUMBER.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(cell)) else cell


def fractions_in(table: Table, column: int) -> list[str]:
    cells = table.text(column)[:100].tolist()
    return [cell for cell in cells if "%" not in cell and looks_numeric(cell) and re.search(r"[.,]\d", id_key(cell))]


def _is_distinct(table: Table, column: int) -> bool:
    return len(table.distinct(column)[0]) == len(table)


@dataclass(frozen=True)
class Keyed:
    """A table, and the columns that could hold its ids, the likeliest first."""

    table: Table
    candidates: list[int]
    is_index: bool = False
    """Whether the file has no id but its row index."""

    @property
    def column(self) -> int:
        return self.candidates[0]

    def ids(self) -> NDArray[np.str_]:
        cells = self.table.text(self.column)
        too_long = np.strings.str_len(cells) > _LONGEST_ID
        self.table.refuse(too_long, self.column, f"an id of at most {_LONGEST_ID} characters")
        return np.array(cells.tolist())

    def rows(self) -> dict[str, int]:
        """Each id's row."""
        table, column, problems = self.table, self.column, Problems()
        cells = table.text(column).tolist()
        table.reject(table.text(column) == "", column, problems, "a scenario id")
        rows: dict[str, int] = {}
        earliest = np.array([rows.setdefault(id_key(cell), row) if cell else row for row, cell in enumerate(cells)])
        repeated = earliest != np.arange(len(cells))
        problems.add_rows(
            repeated,
            lambda row: (
                f"{table.place(row, column)}: the id {quoted(cells[row])} is a duplicate of the one in row "
                f"{table.body.rows[earliest[row]]}."
            ),
        )
        if repeated.any():
            others = [i for i in filled_columns(table) if _is_distinct(table, i) and not fractions_in(table, i)]
            advice = f" Or the ids are in another column. {choices(table, 'id_column', others)}" if others else ""
            problems.add(f"Each scenario needs an id of its own. {repeat_advice(table, column)}{advice}")
        problems.raise_any()
        return rows


def find_ids(table: Table, stated: str | None, used: Collection[int], *, optional: bool = False) -> Keyed:
    """By a known heading wherever it stands, or else the first column that is not a row index.

    `used` are the columns that have another purpose. With `optional`, a file without ids has no candidates.
    """
    if stated:
        return Keyed(table, [named(table, "id_column", stated)])
    indexes = [i for i in row_indexes(table) if i not in used]
    columns = [i for i in filled_columns(table) if i not in indexes]
    known = [i for i in columns if i not in used and is_id_heading(table.headings[i])]
    known = [i for i in known if i == columns[0] or not fractions_in(table, i)]
    first = [i for i in columns[:1] if i not in used and i not in known and not fractions_in(table, i)]
    if len(candidates := first + known) > 1 or indexes:
        distinct = [i for i in candidates if _is_distinct(table, i)]
        # A label that all rows share, such as a run's name, is no id. One that only some share is an id in error.
        candidates = distinct or [i for i in known if len(table.distinct(i)[0]) > 1] or ([] if indexes else candidates)
    if indexes and not candidates:
        spare = [i for i in columns if i not in used and _is_distinct(table, i) and not fractions_in(table, i)]
        candidates = [i for i in spare if numbering(table, i)]
    if indexes and len(columns) == 1:
        candidates = []
    if candidates or (optional and not indexes):
        return Keyed(table, candidates)
    if indexes:
        return Keyed(table, indexes[-1:], is_index=True)
    heading = quoted(table.headings[columns[0]])
    found = "is to be read as numbers" if columns[0] in used else f"holds {quoted(fractions_in(table, columns[0])[0])}"
    raise InputError(
        f"{table.name}: no heading names the ids, so the first column, {heading}, must be the scenario id, and it "
        f'{found}. Add a column "id", or name the column of ids in `id_column`.'
    )


def is_numbering(table: Table, column: int) -> bool:
    """Whether the column holds a run of whole numbers, in any order, as no driver does."""
    return bool((np.diff(np.sort(numbers_in(table, column))) == 1).all())


def _settled(here: Keyed, there: Keyed) -> Keyed:
    """Joining on the wrong one of two numberings would pair each scenario with another's value."""
    table, rivals = here.table, here.candidates
    theirs = {folded(there.table.headings[i]) for i in there.candidates}
    shared = [i for i in rivals if folded(table.headings[i]) in theirs]
    if there.is_index and not here.is_index:
        rivals = [*row_indexes(table), *rivals]
    elif len(shared) == 1:
        rivals = shared
    if not same_cells(table, rivals):
        advice = choices(table, "id_column", rivals)
        raise InputError(f"{table.name} has several columns that could match the ids in {there.table.name}. {advice}")
    return replace(here, candidates=rivals[-1:])


def join(inputs: Keyed, other: Keyed, *, spare: bool) -> Integers:
    """The row of `other` for each row of `inputs`. `other` may have further ids only if `spare`."""
    inputs, other = _settled(inputs, other), _settled(other, inputs)
    ids, rows, problems = inputs.rows(), other.rows(), Problems()
    sides = [(inputs.table, ids, other.table, rows), (other.table, rows, inputs.table, ids)]
    for here, own, there, theirs in sides[: 1 if spare else 2]:
        if lone := [key for key in own if key not in theirs]:
            problems.add(
                f"{there.name} lacks {len(lone):,} of the {len(own):,} ids in {here.name}: {listed(lone, 8)} (the "
                f"first is in row {here.body.rows[own[lone[0]]]}). Add those scenarios, or remove them from both files."
            )
    problems.raise_any()
    return np.array([rows[key] for key in ids], dtype=np.int64)
