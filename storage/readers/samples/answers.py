"""Reads the software's answers to a request. Rows may be lacking, and are then asked for again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.storage.readers.samples.endings import ends_whole, may_be_cut
from scrflow.storage.readers.samples.items import item_columns, refuse_liability
from scrflow.storage.readers.tables import Problems, Table, TableFile, find_table, folded, read_grid
from scrflow.storage.readers.tables.columns import data_columns, filled_columns, holds_numbers
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.text import first_few
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.rows import column_count

_LAYOUT = 'An answer has the columns "id" and "value", with their names in a row above them.'
_ITEMS = " For other columns, give model.items."
_ANY_ID = re.compile(r"[a-z]+-\d+(p\d+)?-\d+", re.IGNORECASE)  # a row with none, such as a total, answers nothing
_ONLY_HEADINGS = re.compile(rb"\W*id\W+value\W*", re.IGNORECASE)


@dataclass(frozen=True)
class FileAnswers:
    columns: Floats
    """(id, column): the value, and then each item if there are several. NaN for an id that has no number."""
    unread: dict[str, str]
    """By id: the cell that is no number. An id that is not in the file is not here."""
    cut: str | None = None
    """The id of the last row, if the file ends within what may be only the start of its value."""

    def named(self, ids: Sequence[str], most: int = 8) -> str:
        """The first of these ids, each with what stood in place of its number."""

        def name(own: str) -> str:
            if own == self.cut:
                return f"{quoted(own)} ({quoted(self.unread[own])} with no line end after it, so perhaps cut short)"
            return quoted(own) + (f" (found {quoted(self.unread[own])})" if self.unread.get(own) else "")

        return first_few([name(own) for own in ids], most)


def _columns(table: Table, asked: Sequence[str], items: Mapping[str, float] | None) -> tuple[int, dict[int, float]]:
    """That of the ids, and those of the value with their weights. An answer may repeat the `asked` headings."""
    ids, value = table.find("id"), table.find("value")
    if items and ids is not None:
        return ids, item_columns(table, items)
    repeated = {folded(heading) for heading in asked}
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
    problems, written = Problems(), np.array([looks_numeric(cell) for cell in table.text(column).tolist()])
    values = table.numbers(column, problems, needed=written)
    try:
        problems.raise_any()
    except InputError as error:  # an answer has no keys to set
        plain = re.sub(r"Set `decimal` to [^\n]*", "Save the values with another number of decimals.", str(error))
        raise InputError(plain.replace(", and see that `decimal` names it", "")) from None
    return np.where(np.isfinite(values), values, np.nan)


def read_answers(
    name: str,
    data: bytes,
    ids: Sequence[str],
    run: str,
    asked: Sequence[str],
    items: Mapping[str, float] | None = None,
    *,
    only_these: bool = False,
) -> FileAnswers:
    """What the file has for each of the `ids`. All ids of this run start with `run`.

    Its others are passed over, unless the file may have `only_these`.
    """
    columns = np.full((len(ids), column_count(items)), np.nan)
    if _ONLY_HEADINGS.fullmatch(data):
        return FileAnswers(columns, {})
    options = TableFile(file=name)
    headings = ["id", *(items or ["value"]), *asked]
    table = find_table(read_grid(name, data, options), options, headings, keep_summaries=True)
    id_column, weights = _columns(table, asked, items)
    cells, known = [cell.lower() for cell in table.text(id_column).tolist()], {own: i for i, own in enumerate(ids)}
    unread, cut = {}, None
    if not ends_whole(data):
        last = max(column for column in filled_columns(table) if table.text(column)[-1] or column == id_column)
        is_value_cut = last in weights and may_be_cut(table.text(last).tolist())
        if is_value_cut and cells[-1] in known:
            unread[cut := cells[-1]] = str(table.text(last)[-1])
        is_id_cut = last == id_column and cells.count(cells[-1]) > 1
        if cut or (len(cells) > 1 and not only_these and (is_id_cut or cells[-1] not in known)):
            table, cells = table.take(slice(-1)), cells[:-1]
    if not cells:
        return FileAnswers(columns, unread, cut)
    places = np.array([known.get(cell, -1) for cell in cells])
    foreign = [row for row, cell in enumerate(cells) if _ANY_ID.fullmatch(cell) and not cell.startswith(run)]
    if only_these and (unknown := np.flatnonzero(places < 0)).size:
        raise InputError(f"{table.place(unknown[0], id_column)}: this store has no row {quoted(cells[unknown[0]])}.")
    if foreign or ((places < 0).all() and not cut):
        row = foreign[0] if foreign else 0
        raise InputError(
            f"{table.place(row, id_column)}: the id {quoted(str(table.text(id_column)[row]))} is not of this request, "
            f"whose ids run from {quoted(ids[0])} to {quoted(ids[-1])}. Are these the answers to another request, or "
            "to an earlier run? None of them was used. Have this request valued, and copy its ids as they are."
        )
    if (places < 0).all():
        return FileAnswers(columns, unread, cut)
    table, places = table.take(places >= 0), places[places >= 0]
    parts, problems = np.column_stack([_numbers(table, column) for column in weights]), Problems()
    with np.errstate(over="ignore", invalid="ignore"):
        found = np.column_stack([parts @ np.array([*weights.values()]), parts])[:, : columns.shape[1]]
    is_number = np.isfinite(found[:, 0])
    columns[places[is_number]] = found[is_number]
    problems.add_rows(
        is_number & (columns[places, 0] != found[:, 0]),
        lambda row: f"{table.place(row, id_column)}: the id {quoted(ids[places[row]])} has two values. Keep one.",
    )
    problems.raise_any()
    texts = [table.text(column) for column in weights]
    for row in np.flatnonzero(np.isnan(columns[places, 0])).tolist():
        unread[ids[places[row]]] = str(texts[np.argmax(np.isnan(parts[row]))][row])
    return FileAnswers(columns, unread, cut)
