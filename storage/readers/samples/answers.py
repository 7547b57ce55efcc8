"""Reads the software's answers to a request. Rows may be lacking, and are then asked for again."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from scrflow.storage.readers.samples.endings import ends_whole, may_be_cut
from scrflow.storage.readers.samples.funds import Expected, combine, label_columns
from scrflow.storage.readers.samples.items import item_columns, refuse_liability
from scrflow.storage.readers.tables import Problems, Table, TableFile, find_table, folded, read_grid
from scrflow.storage.readers.tables.columns import data_columns, filled_columns, holds_numbers
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.text import first_few
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown

_LAYOUT = 'An answer has the columns "id" and "value", with their names in a row above them.'
_ITEMS = " For other columns, give model.items."
_ANY_ID = re.compile(r"[a-z]+-\d+(p\d+)?-\d+", re.IGNORECASE)  # a row with none, such as a total, answers nothing
_ONLY_HEADINGS = re.compile(rb"\W*id\W+value\W*", re.IGNORECASE)


@dataclass(frozen=True)
class FileAnswers:
    columns: Floats
    """(id, column): as `AnswerLayout.column_count` counts them. NaN for an id that has no number."""
    unread: dict[str, str]
    """By id: the cell that is no number. An id that is not in the file is not here."""
    cut: str | None = None
    """The id of the last row, if the file ends within what may be only the start of its value."""
    faults: dict[str, str] = field(default_factory=dict)
    """By id: which of its funds or simulations is missing, or has the cell that is no number."""
    breakdown: Breakdown = field(default_factory=Breakdown)

    def named(self, ids: Sequence[str], most: int = 8) -> str:
        """The first of these ids, each with what stood in place of its number."""

        def name(own: str) -> str:
            if own == self.cut:
                return f"{quoted(own)} ({quoted(self.unread[own])} with no line end after it, so perhaps cut short)"
            if own in self.faults:
                return f"{quoted(own)} ({self.faults[own]})"
            return quoted(own) + (f" (found {quoted(self.unread[own])})" if self.unread.get(own) else "")

        return first_few([name(own) for own in ids], most)


def _columns(table: Table, asked: Sequence[str], layout: AnswerLayout) -> tuple[int, dict[int, float]]:
    """That of the ids, and those of the value with their weights. An answer may repeat the `asked` headings."""
    ids, value = table.find("id"), table.find("value")
    if layout.items and ids is not None:
        return ids, item_columns(table, layout.items)
    repeated = {folded(heading) for heading in (*asked, *layout.label_columns.values())}
    others = [i for i in data_columns(table) if folded(table.headings[i]) not in repeated and holds_numbers(table, i)]
    if ids is None or (value is None and len(others) != 1):
        raise InputError(
            f"{table.name} has no column {quoted('id' if ids is None else 'value')}. {table.choices()} {_LAYOUT}"
            + ("" if ids is None else _ITEMS)
        )
    if rivals := [i for i in others if value is not None and re.fullmatch(r"value\d+", folded(table.headings[i]))]:
        raise InputError(f'{table.name} has a column {quoted(table.headings[rivals[0]])} beside "value". Delete one.')
    if value is None:
        refuse_liability(table, value := others[0])
    return ids, {value: 1.0}


def _numbers(table: Table, column: int) -> Floats:
    """NaN for an empty cell, a word or an error code. A number that can be read in two ways is a mistake."""
    problems, values = Problems(), table.numbers(column, Problems(), needed=False)
    is_unclear = np.isnan(values)
    cells = table.text(column)[is_unclear].tolist()
    written = set(filter(looks_numeric, set(cells)))
    if written:
        is_unclear[is_unclear] = [cell in written for cell in cells]
        table.numbers(column, problems, needed=is_unclear)
    try:
        problems.raise_any()
    except InputError as error:  # an answer has no keys to set
        plain = re.sub(r"Set `decimal` to [^\n]*", "Save the values with another number of decimals.", str(error))
        raise InputError(plain.replace(", and see that `decimal` names it", "")) from None
    return np.where(np.isfinite(values), values, np.nan)


def _lacks_its_end(table: Table, last: int, needed: Collection[int], labels: Collection[int]) -> bool:
    """Whether the last row stops before a `needed` column, or in what may be the start of a longer label."""
    cell = table.text(last)[-1]
    is_start = last in labels and any(own != cell and own.startswith(cell) for own in table.distinct(last)[0])
    return is_start or (bool(labels) and last < max(needed))


def read_answers(
    name: str,
    data: bytes,
    ids: Sequence[str],
    run: str,
    asked: Sequence[str],
    expected: Expected | None = None,
    *,
    only_these: bool = False,
) -> FileAnswers:
    """What the file has for each of the `ids`. All ids of this run start with `run`.

    Its others are passed over, unless the file may have `only_these`.
    """
    expected = expected or Expected()
    layout, unread, cut = expected.layout, dict[str, str](), None

    def nothing(faults: dict[str, str]) -> FileAnswers:
        columns = np.full((len(ids), layout.column_count(expected.known)), np.nan)
        return FileAnswers(columns, unread, cut, faults, expected.known)

    if _ONLY_HEADINGS.fullmatch(data):
        return nothing({})
    options = TableFile(file=name)
    table = find_table(read_grid(name, data, options), options, ["id", *layout.headings, *asked], keep_summaries=True)
    id_column, weights = _columns(table, asked, layout)
    labels = label_columns(table, layout).values()
    cells, known = [cell.lower() for cell in table.text(id_column).tolist()], {own: i for i, own in enumerate(ids)}
    if not ends_whole(data):
        last = max(column for column in filled_columns(table) if table.text(column)[-1] or column == id_column)
        is_value_cut = last in weights and may_be_cut(table.text(last).tolist())
        if is_value_cut and cells[-1] in known:
            unread[cut := cells[-1]] = str(table.text(last)[-1])
        is_id_cut = last == id_column and cells.count(cells[-1]) > 1
        if labels and last == id_column:  # every id comes several times
            is_id_cut = any(own != cells[-1] and own.startswith(cells[-1]) for own in set(cells))
        is_short = is_id_cut or cells[-1] not in known or _lacks_its_end(table, last, [*weights, *labels], labels)
        if cut or (len(cells) > 1 and not only_these and is_short):
            table, cells = table.take(slice(-1)), cells[:-1]
    if not cells:
        return nothing({})
    places = np.array([known.get(cell, -1) for cell in cells])
    unknown = np.flatnonzero(places < 0).tolist()
    foreign = [row for row in unknown if _ANY_ID.fullmatch(cells[row]) and not cells[row].startswith(run)]
    if only_these and unknown:
        raise InputError(f"{table.place(unknown[0], id_column)}: this store has no row {quoted(cells[unknown[0]])}.")
    if foreign or ((places < 0).all() and not cut):
        row = foreign[0] if foreign else 0
        raise InputError(
            f"{table.place(row, id_column)}: the id {quoted(str(table.text(id_column)[row]))} is not of this request, "
            f"whose ids run from {quoted(ids[0])} to {quoted(ids[-1])}. Are these the answers to another request, or "
            "to an earlier run? None of them was used. Have this request valued, and copy its ids as they are."
        )
    if (places < 0).all():
        return nothing({})
    if unknown:
        table, places = table.take(places >= 0), places[places >= 0]
    numbers = np.column_stack([_numbers(table, column) for column in weights])
    found = combine(table, id_column, ids, places, dict(zip(weights, layout.weights, strict=True)), numbers, expected)
    unread = {ids[place]: cell for place, cell in found.unread.items()} | unread
    faults = {ids[place]: fault for place, fault in found.faults.items()}
    with np.errstate(over="ignore", invalid="ignore"):
        values = found.values.sum(axis=2) @ np.array([*weights.values()])
    columns = np.column_stack([values, found.values.reshape(len(ids), -1)])[:, : layout.column_count(found.breakdown)]
    columns[~np.isfinite(values)] = np.nan
    if cut and labels:  # the row that was cut may have been of a fund that no other row names
        columns[known[cut]] = np.nan
    return nothing(faults) if np.isnan(columns).all() else FileAnswers(columns, unread, cut, faults, found.breakdown)
