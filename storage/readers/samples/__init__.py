"""Reads the scenarios and results of a cash-flow model that runs elsewhere.

Each reader adds to `echo`, if it is given, lines that say which rows were left out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scrflow.storage.readers.samples.doubts import Column, Origin
from scrflow.storage.readers.samples.funds import Expected
from scrflow.storage.readers.samples.ids import Keyed, find_ids, is_id_heading, is_numbering, join
from scrflow.storage.readers.samples.items import refuse_liability
from scrflow.storage.readers.samples.options import SampleFiles, ScenarioFile
from scrflow.storage.readers.samples.sample_table import ID, STANDARD_ERROR, VALUE, Load, SampleTable, is_item
from scrflow.storage.readers.samples.strays import (
    unequal_weights,
    weights_error,
)
from scrflow.storage.readers.tables import Problems, Table, TableFile, folded
from scrflow.storage.readers.tables.columns import (
    choices,
    filled_columns,
    holds_numbers,
    named,
    row_indexes,
)
from scrflow.storage.readers.tables.grid import column_letters
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.wording import words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import Breakdown

__all__ = ["Load", "SampleFiles", "ScenarioFile", "ValuedSample", "read_fitting", "read_scenarios", "read_valued"]


@dataclass(frozen=True, eq=False)
class ValuedSample(Sample):
    origin: Origin = field(kw_only=True)
    keys: frozenset[str] = field(kw_only=True)
    """Which of `items`, `by` and `simulation` applied to it."""
    funds: tuple[str, ...] = field(kw_only=True)


def _drivers(file: SampleTable, keyed: Keyed) -> list[int]:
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
    if outputs := [name for name in headings if folded(name) in map(folded, (*VALUE, *STANDARD_ERROR, *ID))]:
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
    file, problems = SampleTable(options, load, drivers or (), keep_summaries=ids_optional), Problems()
    columns = file.claim_drivers(drivers or ())
    table = file.table
    used = [*columns, *(i for i in filled_columns(table) if is_item(table, i, other_drivers))]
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
    inputs = SampleTable(files.inputs, load, [*(drivers or ()), *items], files.id_column)
    columns = inputs.claim_drivers(drivers or ())
    results = SampleTable(files.results, load, [*VALUE, *items], files.id_column) if files.results else inputs
    error = None if files.standard_errors else results.claim("error_column", files.error_column, STANDARD_ERROR)
    weights = results.claim_values(files.value_column, items)
    inputs.used.update(i for i in filled_columns(inputs.table) if is_item(inputs.table, i, items))
    has_items = bool(weights) and is_item(results.table, next(iter(weights)), items)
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
        other = SampleTable(files.standard_errors, load, STANDARD_ERROR, files.id_column)
        error = other.claim("error_column", files.error_column, STANDARD_ERROR)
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
