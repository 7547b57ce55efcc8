"""Real-world scenarios are equally likely, so a column that says otherwise is refused."""

from collections.abc import Collection

import numpy as np

from scrflow.storage.readers.samples.ids import is_numbering
from scrflow.storage.readers.tables import Table
from scrflow.storage.readers.tables.columns import filled_columns, numbers_in
from scrflow.storage.readers.tables.likelihoods import likelihood_named
from scrflow.storage.readers.tables.problems import quoted
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_ROUNDING = 2e-3  # relative


def _are_equal(values: Floats) -> bool:
    return bool(len(values) == 0 or np.ptp(values) <= _ROUNDING * np.abs(values).max())


def _is_harmless(table: Table, column: int, *, is_filtered: bool) -> bool:
    kind, values = likelihood_named(table.headings[column]), numbers_in(table, column)
    if kind is None:  # whatever the heading, positive numbers that add up to 1 are probabilities
        is_law = len(values) >= 20 and (values >= 0).all() and abs(values.sum() - 1) < 1e-4 and values.max() < 1
        return not is_law or _are_equal(values)
    if np.isnan(values).any():
        return len(table.distinct(column)[0]) == 1
    if kind in ("cumulative", "exceedance", "return_period"):
        chances = np.sort(1 / np.maximum(values, 1e-300) if kind == "return_period" else values)
        steps = np.diff(chances, prepend=chances[0] - np.ptp(chances) / max(len(chances) - 1, 1))
        return bool(np.ptp(steps) <= 0.02 * steps.max() and chances[0] <= 1.02 * steps.max())
    is_part = kind == "probability" and values.sum() < 0.5 and not is_filtered  # the other outcomes are missing
    return kind != "annual_rate" and not is_part and _are_equal(values)


def unequal_weights(table: Table, used: Collection[int], ids: Collection[int], *, is_filtered: bool) -> str | None:
    """The heading of a column by which some rows are likelier than others. `used` columns hold something else."""
    for column in filled_columns(table):
        is_id = column in ids and is_numbering(table, column)
        if column not in used and not is_id and not _is_harmless(table, column, is_filtered=is_filtered):
            return table.headings[column]
    return None


def weights_error(table: Table, heading: str) -> InputError:
    return InputError(
        f"{table.name}: column {quoted(heading)} seems to say how likely each scenario is, and scrflow takes all rows "
        "as equally likely outcomes of the year. Draw equally likely scenarios from these, with those chances, and "
        "leave the column out. For a single loss, give the table to an `empirical` driver. If the column means "
        "something else, rename or delete it."
    )
