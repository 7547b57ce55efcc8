"""Makes one row of an id's many: it keeps the funds apart, and averages each fund's simulations.

An id has a value only if all of its rows are there, so that no sum is ever silently too small.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.samples.ids import id_key
from scrflow.storage.readers.samples.items import column_named
from scrflow.storage.readers.samples.totals import require_no_sums, require_total, vouching
from scrflow.storage.readers.tables import Problems, Table
from scrflow.storage.readers.tables.columns import data_columns
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import is_summary_label, mentions_total, shape
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.signs import codes_among
from scrflow.tasks.errors import InputError
from scrflow.tasks.items import LINE_LIMIT, Line
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown, in_order, label_key

_KEYS = {
    "by": "model.by if it holds funds, which are summed",
    "simulation": "model.simulation if it holds simulations, which are averaged",
}


@dataclass(frozen=True, eq=False)
class Expected:
    """What is known of a file's rows before it is read."""

    layout: AnswerLayout = field(default_factory=AnswerLayout)
    known: Breakdown = field(default_factory=Breakdown)
    """Every id must have these funds and simulations."""
    may_add: bool = True
    """Whether the file may have more."""
    paths: Integers | None = None
    """Those that were asked for, for each id."""
    vouched: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class Combined:
    values: Floats
    """(id, item, fund), with one fund if there is no `by`. NaN throughout for an id that lacks anything."""
    breakdown: Breakdown
    unread: dict[int, str]
    """By id: a cell that is no number."""
    faults: dict[int, str]
    """By id: which of its rows is missing, or has that cell."""


def label_columns(table: Table, layout: AnswerLayout) -> dict[str, int]:
    """By key."""
    return {key: column_named(table, heading, key) for key, heading in layout.label_columns.items()}


class _IdRows:
    """A table's rows, each with its id, its fund and its simulation. Summaries of simulations are left out."""

    def __init__(
        self,
        table: Table,
        id_column: int,
        ids: Sequence[str],
        places: Integers,
        items: Mapping[int, str],
        numbers: Floats,
        expected: Expected,
    ) -> None:
        self._table, self._id_column, self._ids, self._items, self._expected = table, id_column, ids, items, expected
        self._columns = label_columns(table, expected.layout)
        self._vouched = set(map(label_key, expected.vouched))
        self.present, self._places = np.unique(places, return_inverse=True)
        self._numbers = numbers
        self._simulations = self._read_simulations()
        self.funds, self.totals, self._funds = self._read_funds()
        self._width = max(len(self.funds) + len(self.totals), 1)
        self._cells = self._places * self._width + self._funds
        """An id in a fund."""
        self._keys = np.where(self._simulations < 0, -1, self._cells * len(table) + self._simulations)

    def _id(self, place: int) -> str:
        return quoted(self._ids[self.present[place]])

    def _in_fund(self, fund: int) -> str:
        return f" in fund {quoted([*self.funds, *self.totals][fund])}" if "by" in self._columns else ""

    def _read_simulations(self) -> Integers:
        """-1 for a row such as their mean."""
        if (column := self._columns.get("simulation")) is None:
            return np.zeros(len(self._table), np.int64)
        labels, index = self._table.distinct(column)
        shapes = [shape(id_key(label)) for label in labels]
        usual = max(Counter(shapes).items(), key=lambda own: (own[0] == "#", "#" in own[0], own[1]))[0]
        unlike = [label for label, own in zip(labels, shapes, strict=True) if own != usual and "#" in usual]
        summaries = {"", *filter(is_summary_label, unlike)}
        if odd := [label for label in unlike if label not in summaries]:
            raise InputError(
                f"{self._table.about(column)} has {listed(odd, 4)} among its numbered simulations. Only simulations "
                "may be averaged. Leave those rows out, or number them as the others are."
            )
        keys = np.unique([label_key(label) for label in labels], return_inverse=True)[1]
        return np.where([label in summaries for label in labels], -1, keys)[index]

    def _read_funds(self) -> tuple[tuple[str, ...], tuple[str, ...], Integers]:
        """The funds, the labels of their totals, and each row's place among both."""
        table, known = self._table, self._expected.known
        if (column := self._columns.get("by")) is None:
            return (), (), np.zeros(len(table), np.int64)
        labels, index = table.distinct(column)
        one_of_each = table.take(np.unique(index, return_index=True)[1])
        one_of_each.take(one_of_each.text(column) != "").labels(column, problems := Problems())
        problems.raise_any()
        sure = {*map(label_key, known.funds), *self._vouched}
        totals = {own for own in labels if not own or (mentions_total(own) and label_key(own) not in sure)}
        commonest_first = sorted(zip(-np.bincount(index), labels, strict=True))
        spellings = [" ".join(own.split()) for _, own in commonest_first if own not in totals]
        funds, totals_in_order = in_order([*known.funds, *spellings]), in_order(sorted(totals))
        if len(self._items) * len(funds) > LINE_LIMIT or len(totals) > LINE_LIMIT:
            raise InputError(
                f"{table.about(column)} has {len(labels):,} funds, and items times funds may be at most "
                f"{LINE_LIMIT:,}. Does model.by name the right column? If so, join small funds."
            )
        if not funds:
            raise InputError(f"{table.about(column)} names no fund: it holds {listed(labels)}. Correct model.by.")
        places = {label_key(own): place for place, own in enumerate([*funds, *totals_in_order])}
        return funds, totals_in_order, np.array([places[label_key(own)] for own in labels])[index]

    def require_funds(self) -> None:
        """A fund that is new, or is missing throughout, is no passing fault."""
        if (column := self._columns.get("by")) is None:
            return
        known, about = self._expected.known, self._table.about(column)
        new = known.lacks(Breakdown(self.funds))
        if new and not self._expected.may_add:
            raise InputError(
                f"{about} has the fund {listed(new, 8)}, which the earlier values lack. They have "
                f"{listed(known.funds)}. If it is one of those, spell it alike, and if it is no part of own funds, "
                "leave it out. Otherwise the earlier values are too small, and must be given again with that fund."
            )
        cells = np.unique(self._cells)
        holders = np.bincount(cells % self._width, minlength=self._width)
        gone = [fund for fund, count in zip(self.funds, holders, strict=False) if not count]
        if gone and np.isfinite(self._numbers).any():
            raise InputError(
                f"{about} has no row of the fund {listed(gone, 8)}, for the id {self._id(0)} or any other. Each id "
                f"needs a row for each of {listed(self.funds)}, with 0 for a fund that is empty."
            )
        for fund in map(self.funds.index, new):
            if 2 * holders[fund] < len(self.present):
                others = np.setdiff1d(np.arange(len(self.present)), cells[cells % self._width == fund] // self._width)
                raise InputError(
                    f"{about} has the fund {quoted(self.funds[fund])} for only {holders[fund]:,} of "
                    f"{len(self.present):,} ids, and not for {self._id(others[0])}. Each id needs a row for each fund. "
                    "Is that name misspelt, or the file cut short?"
                )

    def clean_lines(self) -> None:
        """An error code would vanish in a mean or a sum. An empty cell is 0 only if the job says so."""
        order = np.argsort(self._funds, kind="stable")
        by_fund = np.split(order, np.searchsorted(self._funds[order], np.arange(1, self._width)))
        for fund, rows in zip(self.funds or [None], by_fund, strict=False):
            for place, (column, item) in enumerate(self._items.items()):
                numbers, label = self._numbers[rows, place], Line(item, fund, 1.0).label
                unread = rows[np.isnan(numbers)]
                empty = unread[self._table.text(column)[unread] == ""]
                if fund is not None and label_key(label) in self._vouched:
                    self._numbers[empty, place] = 0.0
                    continue
                if fund is not None and len(empty) == len(rows) > 1 and np.isfinite(self._numbers).any():
                    raise InputError(
                        f"{self._table.about(column)} is empty in every row of the fund {quoted(fund)}. If the fund "
                        f"has no such item, write 0, or {vouching(label, self._expected.vouched)}"
                    )
                for row in rows[codes_among(numbers)].tolist():
                    if label_key(self._ids[self.present[self._places[row]]]) not in self._vouched:
                        self._numbers[row, place] = np.nan

    def _telling_column(self, rows: Integers, firsts: Integers) -> int | None:
        """One in which these rows differ from those that they repeat, and which may be of funds or simulations."""
        table, taken = self._table, {self._id_column, *self._items, *self._columns.values()}
        for column in data_columns(table):
            cells = table.text(column)
            is_label = not any(looks_numeric(cell) and re.search(r"[.,]\d*[1-9]", cell) for cell in cells[:100])
            if column not in taken and is_label and (cells[rows] != cells[firsts]).all():
                return column
        return None

    def _advice(self, column: int | None) -> str:
        keys = ", or in ".join(text for key, text in _KEYS.items() if key not in self._columns)
        if not keys:
            return "Keep one."
        if column is None:
            return f"Keep one. Or, if a column tells them apart, name it in {keys}."
        return f"Column {self._table.label(column)} tells them apart. Name it in {keys}. Otherwise keep one row."

    @cached_property
    def _distinct(self) -> Integers:
        """A row for each id, fund and simulation, in that order, and one with numbers if there is a choice."""
        is_unread = np.asarray(np.isnan(self._numbers).any(axis=1))
        order = np.lexsort((is_unread, self._keys))
        order = order[self._keys[order] >= 0]
        is_first = np.diff(self._keys[order], prepend=-1) > 0
        rows, firsts = order[~is_first], order[is_first][np.cumsum(is_first) - 1][~is_first]
        differs = ~is_unread[rows] & (self._numbers[rows] != self._numbers[firsts]).any(axis=1)
        # Where all are repeated, even equal or empty rows may be further funds.
        are_all_repeated = 0 < np.count_nonzero(is_first) == len(np.unique(firsts))
        column = self._telling_column(rows, firsts) if differs.any() or are_all_repeated else None
        if differs.any() or (column is not None and "by" not in self._columns):
            row, first = rows[differs.argmax()], firsts[differs.argmax()]
            simulation = ""
            if "simulation" in self._columns:
                simulation = f" for simulation {quoted(self._table.text(self._columns['simulation'])[row])}"
            raise InputError(
                f"{self._table.place(row, self._id_column)}: the id {self._id(self._places[row])} has two "
                f"{'values' if differs.any() else 'rows'}{simulation}{self._in_fund(self._funds[row])}, here and in "
                f"row {self._table.body.rows[first]}. {self._advice(column)}"
            )
        return order[is_first]

    def _by_cell(self, rows: Integers, weights: Floats | None = None) -> NDArray[Any]:
        """(id, fund or total): the number of these rows, or the sum of their weights."""
        return np.bincount(self._cells[rows], weights, len(self.present) * self._width).reshape(-1, self._width)

    def _simulation_count(self, found: Integers) -> tuple[Integers, int]:
        """How many each id must have, and that number if all have the same. `found` are by id and fund."""
        expected, about = self._expected, self._table.name
        if "simulation" not in self._columns:
            return np.ones(len(found), np.int64), 0
        if expected.paths is not None and not expected.layout.deterministic:
            needed, count, source = expected.paths[self.present], 0, "its `paths` ask for"
            advice = " If the software always runs all of its simulations, set model.deterministic = true."
        else:
            usual = int(np.quantile(found[found > 0], 0.5, method="higher")) if found.any() else 1
            known = expected.known.simulations
            count = known if known and not expected.may_add else max(known, usual)
            needed, source, advice = np.full(len(found), count), "the others have", ""
        for place, fund in np.argwhere(found > needed[:, None])[:1]:
            raise InputError(
                f"{about}: the id {self._id(place)} has {found[place, fund]:,} simulations{self._in_fund(fund)}, and "
                f"{source} {needed[place]:,}. Leave out any row that is a summary, or a central projection.{advice}"
            )
        return needed, count

    def _faults(
        self, found: Integers, needed: Integers, is_whole: NDArray[np.bool_]
    ) -> tuple[dict[int, str], dict[int, str]]:
        """As in `Combined`."""
        unread, faults, table = {}, {}, self._table
        rows = np.flatnonzero(np.isnan(self._numbers).any(axis=1) & ~is_whole[self._places])
        is_needed = (self._funds[rows] < found.shape[1]) & (self._simulations[rows] >= 0)
        rows = rows[is_needed | (found.sum(axis=1)[self._places[rows]] == 0)]
        for row in rows[np.unique(self._places[rows], return_index=True)[1]].tolist():
            column = [*self._items][np.isnan(self._numbers[row]).argmax()]
            own = int(self.present[self._places[row]])
            unread[own] = cell = str(table.text(column)[row])
            if self._columns:
                what = quoted(cell) if cell else "an empty cell"
                code = ", an error code unless model.vouched lists this id," if looks_numeric(cell) else ""
                faults[own] = f"found {what}{code} for {table.label(column)}{self._in_fund(self._funds[row])}"
        for place in np.flatnonzero(~is_whole).tolist() if self._columns else ():
            fund = int(found[place].argmin())
            count = f"{found[place, fund]:,} of {needed[place]:,} simulations" if found[place, fund] else "no row"
            faults.setdefault(int(self.present[place]), count + self._in_fund(fund))
        return unread, faults

    def combined(self) -> Combined:
        rows, funds = self._distinct, max(len(self.funds), 1)
        found = self._by_cell(rows)[:, :funds]
        needed, simulations = self._simulation_count(found)
        sums = np.stack([self._by_cell(rows, numbers[rows]) for numbers in self._numbers.T], axis=1)
        is_there = (self._by_cell(rows) == needed[:, None]) & np.isfinite(sums).all(axis=1)
        means, is_whole = sums / needed[:, None, None], is_there[:, :funds].all(axis=1)
        for place, label in enumerate(self.totals, start=funds):
            both = is_whole & is_there[:, place]
            about = self._table.about(self._columns["by"])
            require_total(about, label, means[both, :, place], means[both, :, :funds], self._expected.vouched)
        if len(self.funds) > len(self._expected.known.funds):
            about = self._table.about(self._columns["by"])
            require_no_sums(about, self.funds, means[is_whole, :, :funds], self._expected.vouched)
        values = np.full((len(self._ids), len(self._items), funds), np.nan)
        values[self.present[is_whole]] = means[is_whole, :, :funds]
        return Combined(values, Breakdown(self.funds, simulations), *self._faults(found, needed, is_whole))


def combine(
    table: Table,
    id_column: int,
    ids: Sequence[str],
    places: Integers,
    items: Mapping[int, str],
    numbers: Floats,
    expected: Expected,
) -> Combined:
    """`places` are each row's among the `ids`, and `items` are by column.

    `numbers` are (row, item), with NaN for a cell that is none. They may be changed.
    """
    rows = _IdRows(table, id_column, ids, places, items, numbers, expected)
    rows.require_funds()
    if expected.layout.label_columns:
        rows.clean_lines()
    return rows.combined()
