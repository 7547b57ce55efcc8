"""One file of scenarios or results, whose columns are given their purposes one by one."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from scrflow.storage.readers.samples.doubts import Column
from scrflow.storage.readers.samples.endings import looks_cut, open_line
from scrflow.storage.readers.samples.funds import Expected, combine, label_columns
from scrflow.storage.readers.samples.ids import Keyed, find_ids, fractions_in, id_key, is_id_heading, is_numbering
from scrflow.storage.readers.samples.items import item_columns
from scrflow.storage.readers.samples.options import ScenarioFile
from scrflow.storage.readers.samples.strays import (
    check_odd_ids,
    check_panel,
    check_steps,
)
from scrflow.storage.readers.tables import Problems, Table, TableFile, find_table, folded, read_grid
from scrflow.storage.readers.tables.columns import (
    choices,
    data_columns,
    filled_columns,
    holds_numbers,
    named,
    numbers_in,
    with_name,
)
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.wording import alike
from scrflow.storage.readers.text import first_few
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown

Load: TypeAlias = Callable[[str], bytes]
"""The content of the file that a job names."""

VALUE = ("value", "result", "own_funds", "pvfp")
STANDARD_ERROR = ("standard_error", "stderr", "stderror")
ID = ("id", "scenario", "scenario_id", "stress")


class SampleTable:
    """One file's table, and which of its columns have a purpose so far."""

    def __init__(
        self,
        options: TableFile,
        load: Load,
        expected: Sequence[str],
        id_column: str | None = None,
        *,
        keep_summaries: bool = False,
    ) -> None:
        self.id_column = (options.id_column if isinstance(options, ScenarioFile) else None) or id_column
        data = load(options.file)
        grid, self._open_line = read_grid(options.file, data, options), open_line(data)
        self.table = find_table(grid, options, [*ID, *expected, self.id_column or ""], keep_summaries=keep_summaries)
        self.used: set[int] = set()
        self._combined: dict[int, Floats] = {}
        """The values of each id, by column, if the file had several rows for it."""
        self._unsteady: dict[int, str] = {}
        """Other columns in which those rows differ, each with an id."""

    def _require_free(self, columns: Sequence[int]) -> None:
        if twice := [column for column in columns if column in self.used or columns.count(column) > 1]:
            raise InputError(f"{self.table.name}: column {self.table.label(twice[0])} would be read for two purposes.")

    def claim(self, key: str, stated: str | None, usual: Sequence[str]) -> int | None:
        """The column that a key names, or else the only one with a usual heading."""
        table = self.table
        if stated:
            found = [named(table, key, stated)]
        else:
            found = [i for i in dict.fromkeys(map(table.find, usual)) if i is not None and i not in self.used]
            found += [i for i in filled_columns(table) for known in found[:1] if _is_rival(table, i, known, self.used)]
        if len(found) > 1:
            raise InputError(f"{table.name} has several columns that could be meant. {choices(table, key, found)}")
        self._require_free(found)
        self.used.update(found)
        return found[0] if found else None

    def claim_values(self, stated: str | None, items: Mapping[str, float]) -> dict[int, float]:
        """Each column of values, with its weight in own funds. None yet, if no key and no usual heading tells."""
        table = self.table
        if stated and items:
            column = named(table, "value_column", stated)
            if not is_item(table, column, items):
                self.used.update(i for i in filled_columns(table) if is_item(table, i, items))
                items = {}
            elif len(items) > 1:
                raise InputError(
                    f"{table.name}: value_column names {quoted(table.names[column])}, which is only one of "
                    "model.items. Remove value_column, and the value is their weighted sum."
                )
        if not items:
            value = self.claim("value_column", stated, VALUE)
            return {} if value is None else {value: 1.0}
        weights = item_columns(table, items)
        self._require_free(sorted(weights))
        self.used.update(weights)
        return weights

    def column(self, column: int, problems: Problems, order: Integers, low: float = -np.inf) -> Column:
        """Its numbers in the rows of `order`."""
        table, needed = self.table, np.isin(np.arange(len(self.table)), order)
        if column in self._unsteady:
            raise InputError(
                f"{table.about(column)} differs between the rows of the id {quoted(self._unsteady[column])}. A driver, "
                "or the standard error of own funds, is the same in all of them. If the column is neither, delete it, "
                "or name the drivers in the job."
            )
        if (numbers := self._combined.get(column)) is None:
            numbers = table.numbers(column, problems, low=low, needed=needed)
        cut = bool(needed[-1]) and self._is_cut(column)
        return Column(table.name, f"column {quoted(table.names[column])}", numbers[order], table.body.rows[order], cut)

    def _is_cut(self, column: int) -> bool:
        cells = self.table.text(column)
        ends_the_file = self._open_line.endswith(cells[-1]) and column == filled_columns(self.table)[-1]
        return bool(self._open_line and ends_the_file) and looks_cut(cells.tolist())

    def claim_labels(self, layout: AnswerLayout) -> AnswerLayout:
        """Without a key whose column the file lacks: its rows are then sums or means already."""
        by, simulation = (own if own and with_name(self.table, own) else None for own in (layout.by, layout.simulation))
        layout = replace(layout, by=by, simulation=simulation)
        self._require_free(columns := [*label_columns(self.table, layout).values()])
        self.used.update(columns)
        return layout

    def _ids_of_many_rows(self) -> Keyed:
        keyed = find_ids(self.table, self.id_column, self.used)
        if keyed.is_index or len(keyed.candidates) > 1:
            advice = choices(self.table, "id_column", [i for i in data_columns(self.table) if i not in self.used])
            raise InputError(f"{self.table.name}: no one heading says which scenario a row is of. {advice}")
        self.table.refuse(self.table.text(keyed.column) == "", keyed.column, "a scenario id")
        return keyed

    def combine_rows(self, weights: dict[int, float], expected: Expected) -> tuple[dict[int, float], Breakdown]:
        """Keeps one row for each id, with the sum of its funds and the mean of its simulations.

        Returns the `weights`, which it finds if there are none yet.
        """
        table, keyed = self.table, self._ids_of_many_rows()
        weights = weights or {self.only(keyed, "value_column"): 1.0}
        self.used.update(weights)
        if cut := [column for column in weights if self._is_cut(column)]:
            raise InputError(
                f"{table.place(len(table) - 1, cut[0])}: the value is shorter than the others, at the very end of a "
                "file that may be cut. If it is whole, add a line end after it."
            )
        cells, index = table.distinct(keyed.column)
        known: dict[str, int] = {}
        places = np.array([known.setdefault(id_key(cell), len(known)) for cell in cells])[index]
        firsts = np.unique(places, return_index=True)[1]
        ids, problems = table.text(keyed.column)[firsts].tolist(), Problems()
        numbers = np.column_stack([table.numbers(i, problems, needed=table.text(i) != "") for i in weights])
        problems.raise_any()
        names = dict(zip(weights, expected.layout.weights, strict=True))
        found = combine(table, keyed.column, ids, places, names, numbers, expected)
        if faults := [f"{quoted(ids[place])} ({fault})" for place, fault in sorted(found.faults.items())]:
            raise InputError(
                f"{table.name}: {len(faults):,} of {len(ids):,} ids are incomplete: {first_few(faults)}. Each needs a "
                "number in every fund and simulation. Have them valued again, and correct the file."
            )
        labels = label_columns(table, expected.layout).values()
        for column in set(data_columns(table)) - {keyed.column, *weights, *labels}:
            if (table.text(column) != table.text(column)[firsts[places]]).any():
                own = numbers_in(table, column)
                if (differs := ~np.isclose(own, own[firsts[places]], rtol=1e-9, atol=0, equal_nan=True)).any():
                    self._unsteady[column] = ids[places[differs.argmax()]]
        self._combined, self._open_line = dict(zip(weights, found.values.sum(axis=2).T, strict=True)), ""
        self.table = replace(table.take(firsts), filters=table.filters.union(labels))
        if funds := found.breakdown.funds:
            self.table = self.table.noting(f"each value is the sum of {len(funds):,} fund(s): {listed(funds)}.")
        if count := found.breakdown.simulations:
            self.table = self.table.noting(f"each value is the mean of {count:,} simulation(s).")
        return weights, found.breakdown

    def claim_drivers(self, drivers: Sequence[str]) -> list[int]:
        columns = [self.table.require(name) for name in drivers]
        self._require_free(columns)
        self.used.update(columns)
        for column, heading in enumerate(self.table.headings):
            if column not in self.used and re.sub(r"\.1$", "", heading) in drivers:  # as pandas and R do
                raise InputError(f"{self.table.name}: column {quoted(heading)} is a second of its name. Delete one.")
        return columns

    def keyed(self, *, all_count: bool = False) -> Keyed:
        """Call it once the columns with known names are claimed."""
        table, columns = self.table, filled_columns(self.table)
        if len(columns) < 2:
            raise InputError(f"{table.name}: expected a column of ids and columns of numbers. {table.choices()}")
        if all(looks_numeric(table.headings[i]) for i in columns[1:]) and not is_id_heading(table.headings[columns[0]]):
            raise InputError(f"{table.name}: the column names are numbers. Add a row of names above the data.")
        check_steps(table, self.used | table.filters, has_stated_ids=self.id_column is not None)
        keyed = find_ids(table, self.id_column, self.used)
        self._require_free([keyed.column])
        if self.id_column is None:
            check_panel(keyed, self.used | table.filters)
            labels = [i for i in columns if i not in self.used and not fractions_in(table, i)]
            for column in labels if keyed.is_index else keyed.candidates:
                check_odd_ids(keyed, column, all_count=all_count)
        return keyed

    def spare(self, keyed: Keyed) -> list[int]:
        """The columns that have no purpose yet. Labels such as a run's name, and remarks, are not among them."""
        table = self.table
        columns = [i for i in data_columns(table) if i not in self.used and i not in keyed.candidates]
        numberings = [i for i in columns if i < keyed.column or is_id_heading(table.headings[i])]
        columns = [i for i in columns if i not in numberings or not is_numbering(table, i)]
        return [i for i in columns if holds_numbers(table, i) or _has_numbers(table, i)] or columns

    def only(self, keyed: Keyed, key: str) -> int:
        rest = self.spare(keyed)
        if len(rest) != 1:
            advice = choices(self.table, key, rest) if rest else self.table.choices()
            raise InputError(f"{self.table.name} has {len(rest)} columns of numbers beside its ids. {advice}")
        return rest[0]


def is_item(table: Table, column: int, items: Collection[str]) -> bool:
    return any(alike(item, name) for item in items for name in (table.names[column], table.headings[column]))


def _is_rival(table: Table, column: int, known: int, used: Collection[int]) -> bool:
    """As "value_2023" and pandas' "value.1" are to "value"."""
    heading = folded(table.headings[column])
    return column not in used and bool(re.fullmatch(rf"{folded(table.headings[known])}\d+", heading))


def _has_numbers(table: Table, column: int) -> bool:
    """A driver that is mostly missing is an error, and not a remark."""
    return any(looks_numeric(cell) or cell.startswith("#") for cell in table.text(column)[:1000].tolist())
