"""Reads the scenarios and results of a cash-flow model that runs elsewhere.

Each reader adds to `echo`, if it is given, lines that say which rows were left out.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from scrflow.storage.readers.samples.doubts import Column, Origin
from scrflow.storage.readers.samples.endings import looks_cut, open_line
from scrflow.storage.readers.samples.funds import Expected, combine, label_columns
from scrflow.storage.readers.samples.ids import Keyed, find_ids, fractions_in, id_key, is_id_heading, is_numbering, join
from scrflow.storage.readers.samples.items import item_columns, refuse_liability
from scrflow.storage.readers.samples.options import SampleFiles, ScenarioFile
from scrflow.storage.readers.samples.strays import (
    check_odd_ids,
    check_panel,
    check_steps,
    unequal_weights,
    weights_error,
)
from scrflow.storage.readers.tables import Problems, Table, TableFile, find_table, folded, read_grid
from scrflow.storage.readers.tables.columns import (
    choices,
    data_columns,
    filled_columns,
    holds_numbers,
    named,
    numbers_in,
    row_indexes,
    with_name,
)
from scrflow.storage.readers.tables.grid import column_letters
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.wording import alike, words
from scrflow.storage.readers.text import first_few
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown

__all__ = ["Load", "SampleFiles", "ScenarioFile", "ValuedSample", "read_fitting", "read_scenarios", "read_valued"]

Load: TypeAlias = Callable[[str], bytes]
"""The content of the file that a job names."""

_VALUE = ("value", "result", "own_funds", "pvfp")
_STANDARD_ERROR = ("standard_error", "stderr", "stderror")
_ID = ("id", "scenario", "scenario_id", "stress")


@dataclass(frozen=True, eq=False)
class ValuedSample(Sample):
    origin: Origin = field(kw_only=True)
    keys: frozenset[str] = field(kw_only=True)
    """Which of `items`, `by` and `simulation` applied to it."""
    funds: tuple[str, ...] = field(kw_only=True)


class _File:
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
        self.table = find_table(grid, options, [*_ID, *expected, self.id_column or ""], keep_summaries=keep_summaries)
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
            if not _is_item(table, column, items):
                self.used.update(i for i in filled_columns(table) if _is_item(table, i, items))
                items = {}
            elif len(items) > 1:
                raise InputError(
                    f"{table.name}: value_column names {quoted(table.names[column])}, which is only one of "
                    "model.items. Remove value_column, and the value is their weighted sum."
                )
        if not items:
            value = self.claim("value_column", stated, _VALUE)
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


def _is_item(table: Table, column: int, items: Collection[str]) -> bool:
    return any(alike(item, name) for item in items for name in (table.names[column], table.headings[column]))


def _is_rival(table: Table, column: int, known: int, used: Collection[int]) -> bool:
    """As "value_2023" and pandas' "value.1" are to "value"."""
    heading = folded(table.headings[column])
    return column not in used and bool(re.fullmatch(rf"{folded(table.headings[known])}\d+", heading))


def _has_numbers(table: Table, column: int) -> bool:
    """A driver that is mostly missing is an error, and not a remark."""
    return any(looks_numeric(cell) or cell.startswith("#") for cell in table.text(column)[:1000].tolist())


def _drivers(file: _File, keyed: Keyed) -> list[int]:
    """Where the job names none."""
    table, columns = file.table, file.spare(keyed)
    others = [*row_indexes(table), *keyed.candidates[1:]]
    is_known = file.id_column or keyed.is_index or is_id_heading(table.headings[keyed.column])
    if others and not is_known and holds_numbers(table, keyed.column) and not is_numbering(table, keyed.column):
        advice = choices(table, "id_column", sorted([keyed.column, *others]))
        raise InputError(
            f"{table.name}: column {quoted(table.names[keyed.column])} may be the id or a driver. {advice}"
        )
    headings = [table.headings[column] for column in columns]
    if "" in headings:
        letters = column_letters(columns[headings.index("")])
        raise InputError(f"{table.name}: column {letters} has no name. Name it, or delete it.")
    if not headings:
        raise InputError(f"{table.name} has no column for a driver. {table.choices()}")
    if unsure := [name for name in headings if not (name.isascii() or table.body.encoding_known)]:
        raise InputError(f"{table.name}: the name {quoted(unsure[0])} may be misread. {table.choices()}")
    if outputs := [name for name in headings if folded(name) in map(folded, (*_VALUE, *_STANDARD_ERROR, *_ID))]:
        raise InputError(
            f"{table.name}: column {quoted(outputs[0])} would be taken for a driver. "
            "Delete it, or name the drivers in the job."
        )
    return file.claim_drivers(headings)


def _numbers(table: Table, columns: Sequence[int], problems: Problems) -> Floats:
    return np.array([table.numbers(column, problems) for column in columns])


def read_scenarios(
    options: TableFile,
    load: Load,
    drivers: Sequence[str] | None = None,
    *,
    ids_optional: bool = False,
    other_drivers: Collection[str] = (),
    echo: list[str] | None = None,
) -> Sample:
    """Scenarios with no values, in the file's order. `drivers` are the columns to read: by default all but the id.

    With `ids_optional`, each row stands for itself: ids may repeat, and without them the rows are numbered from 1.
    Otherwise the rows are equally likely. `other_drivers` are not read, and are known to be no weights.
    """
    file, problems = _File(options, load, drivers or (), keep_summaries=ids_optional), Problems()
    columns = file.claim_drivers(drivers or ())
    table = file.table
    used = [*columns, *(i for i in filled_columns(table) if _is_item(table, i, other_drivers))]
    ids = [named(table, "id_column", file.id_column)] if file.id_column else filled_columns(table)[:2]
    weights = unequal_weights(table, used, ids, is_filtered=bool(options.where)) if drivers else None
    if weights is not None and not ids_optional:
        raise weights_error(table, weights)
    if weights is not None and echo is not None:
        echo.append(f"{table.name}: column {quoted(weights)} is not used. Each row gets its own value, with no weight.")
    if ids_optional and drivers:
        keyed = find_ids(file.table, file.id_column, file.used, optional=True)
    else:
        keyed = file.keyed(all_count=True)
        keyed.rows()
    columns = columns or _drivers(file, keyed)
    inputs = _numbers(file.table, columns, problems)
    problems.raise_any()
    labels = keyed.ids() if keyed.candidates else np.arange(1, len(file.table) + 1).astype(str)
    if echo is not None:
        echo += file.table.notes
    return Sample(labels, tuple(drivers or (file.table.headings[column] for column in columns)), inputs)


def _error_scale(errors: Column, table: Table, weights: Mapping[int, float], *, is_stated: bool) -> float:
    """The items' errors are correlated, since they share their paths, so only that of their sum will do."""
    if len(weights) == 1:
        return abs(next(iter(weights.values())))
    if not is_stated or any(f" {words(table.headings[i])} " in f" {words(errors.heading)} " for i in weights):
        raise InputError(
            f"{errors.file}: {errors.heading} may hold the standard error of a single item, which does not give that "
            "of own funds. If it is that of the weighted sum of model.items, give it a heading without an item's name. "
            "Set `error_column` to confirm it."
        )
    return 1.0


def read_valued(
    files: SampleFiles,
    load: Load,
    drivers: Sequence[str] | None = None,
    echo: list[str] | None = None,
    expected: Expected | None = None,
    *,
    uses_errors: bool = True,
) -> ValuedSample:
    """Scenarios with their own funds, in the order of `inputs`."""
    expected, breakdown = expected or Expected(), Breakdown()
    items = expected.layout.items or {}
    inputs = _File(files.inputs, load, [*(drivers or ()), *items], files.id_column)
    columns = inputs.claim_drivers(drivers or ())
    results = _File(files.results, load, [*_VALUE, *items], files.id_column) if files.results else inputs
    error = None if files.standard_errors else results.claim("error_column", files.error_column, _STANDARD_ERROR)
    weights = results.claim_values(files.value_column, items)
    inputs.used.update(i for i in filled_columns(inputs.table) if _is_item(inputs.table, i, items))
    has_items = bool(weights) and _is_item(results.table, next(iter(weights)), items)
    layout = results.claim_labels(replace(expected.layout, items=items if has_items else None))
    if layout.label_columns:
        weights, breakdown = results.combine_rows(weights, replace(expected, layout=layout))
        error = error if uses_errors else None
    keyed, notes = inputs.keyed(), [*inputs.table.notes]
    if files.results:
        valued = results.keyed()
        order = join(keyed, valued, spare=False)
        weights = weights or {results.only(valued, "value_column"): 1.0}
        notes += results.table.notes
        if keyed.is_index or valued.is_index:
            notes.append(f"{inputs.table.name} and {results.table.name} are joined on a row index, for want of ids.")
    else:
        order = np.arange(len(keyed.rows()))
    if not weights:
        advice = choices(inputs.table, "value_column", inputs.spare(keyed))
        raise InputError(
            f"{inputs.table.name} has no column of values. If they are elsewhere, give `results`. {advice}"
        )
    table, first = results.table, next(iter(weights))
    notes += [
        f"{table.name} has no column {quoted(heading)}, so model.{key} does not apply to it."
        for key, heading in expected.layout.label_columns.items()
        if key not in layout.label_columns
    ]
    if has_items:
        terms = " ".join(f"{weight:+g} x {quoted(table.names[column])}" for column, weight in weights.items())
        notes.append(f"{table.name}: own funds are {terms.removeprefix('+')}.")
    else:
        refuse_liability(table, first)
        if items:
            notes.append(f"{table.name}: own funds are column {quoted(table.names[first])}, in place of model.items.")

    columns, problems = columns or _drivers(inputs, keyed), Problems()
    state = [inputs.column(column, problems, np.arange(len(order))) for column in columns]
    parts = [results.column(column, problems, order) for column in weights]
    errors = None if error is None else results.column(error, problems, order, low=0)
    if files.standard_errors:
        other = _File(files.standard_errors, load, _STANDARD_ERROR, files.id_column)
        error = other.claim("error_column", files.error_column, _STANDARD_ERROR)
        with_errors = other.keyed()
        error = other.only(with_errors, "error_column") if error is None else error
        errors = other.column(error, problems, join(keyed, with_errors, spare=True), low=0)
        notes += other.table.notes
    problems.raise_any()
    if echo is not None:
        echo += notes
    scale = _error_scale(errors, table, weights, is_stated=bool(files.error_column)) if errors and uses_errors else 1.0
    return ValuedSample(
        keyed.ids(),
        tuple(drivers or (inputs.table.headings[column] for column in columns)),
        np.array([column.numbers for column in state]),
        np.sum([weight * part.numbers for part, weight in zip(parts, weights.values(), strict=True)], axis=0),
        None if errors is None else scale * errors.numbers,
        keys=frozenset([*layout.label_columns, *(["items"] if has_items else [])]),
        funds=breakdown.funds,
        origin=Origin(
            tuple(file.file for file in (files.inputs, files.results) if file),
            state,
            parts,
            [errors] if errors and uses_errors else [],
        ),
    )


def read_fitting(
    files: SampleFiles,
    load: Load,
    drivers: Sequence[str] | None = None,
    echo: list[str] | None = None,
    expected: Expected | None = None,
) -> ValuedSample:
    """As `read_valued`, and every driver must vary: a proxy would silently ignore one that does not."""
    sample, problems = read_valued(files, load, drivers, echo, expected, uses_errors=False), Problems()
    for name, column in sample.state.items():
        if np.ptp(column) <= 1e-13 * np.abs(column).max():
            problems.add(
                f"{files.inputs.file}: the driver {quoted(name)} is constant, at {column[0]:g}, so its effect cannot "
                "be fitted. Vary it, or leave it out of the drivers."
            )
    problems.raise_any()
    return sample
