"""Reads one driver's empirical distribution: a sample, weighted values, or a table of quantiles in any usual form."""

from collections.abc import Collection

from scrflow.storage.readers.marginal_file.chances import MarginalReading, read_chances
from scrflow.storage.readers.marginal_file.columns import (
    check_heading,
    check_layout,
    check_occurrence,
    check_sample,
    choose_columns,
    spare_columns,
)
from scrflow.storage.readers.marginal_file.options import MarginalFile
from scrflow.storage.readers.samples.ids import find_ids
from scrflow.storage.readers.samples.strays import check_odd_ids
from scrflow.storage.readers.tables import Problems, read_table
from scrflow.storage.readers.tables.columns import holds_numbers
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.text import first_few
from scrflow.tasks.drivers.empirical import Empirical

__all__ = ["MarginalFile", "MarginalReading", "read_marginal"]


def read_marginal(
    options: MarginalFile,
    data: bytes,
    driver: str,
    echo: list[str],
    others: Collection[str] = (),
    drivers: Collection[str] = (),
) -> MarginalReading:
    """Adds what was read to `echo`. `others` head the columns that other drivers read. `drivers` are all the job's."""
    expected = [driver, options.column or "value", options.probability_column or ""]
    table, problems = read_table(options.file, data, options, expected), Problems()
    check_layout(table)
    column, chances = choose_columns(table, options, driver, others)
    check_heading(table, column, options)
    values, heading = table.numbers(column, problems), table.headings[column]
    problems.raise_any()
    spare = [i for i in spare_columns(table, options, others) if i not in (column, chances)]
    if chances is None:
        keyed = find_ids(table, options.id_column, {column}, optional=True)
        ids = [] if options.id_column else keyed.candidates
        if options.likelihood is None:
            check_sample(table, column, spare, ids, drivers)
        for labels in ids:  # a row of means or totals is no value
            check_odd_ids(keyed, labels, all_count=True)
        sample = Empirical.of(values.tolist(), None, table.name)
        found = MarginalReading(sample, sample.unseen, "equally likely values", "")
    else:
        found = read_chances(table, chances, values, options)
    if not options.occurrence:
        check_occurrence(table, [column] if chances is None else [column, chances])
    low, high = found.distribution.values[[0, -1]]
    echo += [
        f"{table.name}: {len(values):,} {found.form} of {driver}, from {low:g} to {high:g}, in column "
        f"{quoted(heading)}{found.source}.",
        *table.notes,
    ]
    if unread := [table.label(i) for i in spare if holds_numbers(table, i)]:
        echo.append(f"{table.name}: columns of numbers that were not read: {first_few(unread, 40)}.")
    return found
