"""Refuses rows that may not be equally likely scenarios: other time steps, summaries, and rows with weights."""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.samples.ids import Keyed, is_id_heading, is_numbering
from scrflow.storage.readers.tables import Table
from scrflow.storage.readers.tables.columns import choices, filled_columns, holds_numbers, numbers_in, row_indexes
from scrflow.storage.readers.tables.likelihoods import likelihood_named
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import is_summary_label, numbering, shape, splitting_column, where_advice
from scrflow.storage.readers.tables.wording import folded, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_TIME_HEADING = re.compile(
    r"(proj(ection|ektions)?|sim(ulation)?)?(t|time|timestep|timeindex|step|period[eo]?|years?|months?|quarter|date|"
    r"horizon|zeit|zeitpunkt|zeitschritt|schritt|jahr|monat|datum|annee|mois|temps|pas|pasdetemps|anno|tempo|ano|jaar)"
    r"(in)?(years|months)?"
)
_BASE_CASE = re.compile(r"\b(base(line)?|basis|central|best estimate|be|ce|today|t0)\b")
_MOST_ODD_ROWS = 40  # more rows than this with ids unlike the rest are another set of scenarios
_MOSTLY = 0.8  # a few rows may be missing from a pattern, or added to it
_SAME_STATISTIC = 0.02  # standard deviations, to allow for rounding
_ROUNDING = 2e-3  # relative


def check_steps(table: Table, used: Collection[int], *, has_stated_ids: bool) -> None:
    """Steps start with today's, or repeat equally often, as the months of historical scenarios also may."""
    for column, heading in enumerate(table.headings):
        if column in used or not _TIME_HEADING.fullmatch(folded(heading)):
            continue
        counts = np.bincount(table.distinct(column)[1])
        if not 1 < len(counts) <= len(table) / 2:
            continue
        has_today = (numbers_in(table, column) == 0).any()
        if has_today or (counts.min() >= _MOSTLY * counts.max() and not has_stated_ids):
            otherwise = "A list keeps several." if has_today else "If each row is one, name its id in `id_column`."
            raise InputError(
                f"{table.name} seems to hold several time steps, and a scenario is one row at the horizon. "
                f"{where_advice(table, column)} {otherwise}"
            )


def check_panel(keyed: Keyed, used: Collection[int]) -> None:
    """Under headings that are not known, many labels that each come equally often show one scenario in several rows."""
    table = keyed.table
    for column in filled_columns(table):
        is_label = keyed.is_index or is_id_heading(table.headings[column])
        if column in used or column in keyed.candidates or not is_label:
            continue
        counts = np.bincount(table.distinct(column)[1])
        usual = int(np.median(counts))
        if not 1 < usual <= len(counts) or np.mean(counts == usual) < _MOSTLY:
            continue
        if (steps := splitting_column(table, column, used)) is not None:
            raise InputError(
                f"{table.name} seems to have {usual} rows for each scenario. {where_advice(table, steps)} "
                f"If each row is a scenario, say so. {choices(table, 'id_column', keyed.candidates)}"
            )


def _is_statistic(table: Table, row: int, regular: NDArray[np.bool_], columns: list[int]) -> bool:
    for column in columns:
        values = numbers_in(table, column)
        rest = values[regular]
        statistics = np.array([rest.mean(), np.median(rest), rest.std(ddof=1), rest.sum()])
        is_extreme = np.isclose(values[row], [rest.min(), rest.max()], rtol=1e-3, atol=0).any()
        if not (is_extreme or (np.abs(statistics - values[row]) < _SAME_STATISTIC * rest.std()).any()):
            return False
    return bool(columns)


def check_odd_ids(keyed: Keyed, column: int, *, all_count: bool) -> None:
    """A few ids unlike the others' may be summaries in words that are not known.

    If `all_count`, as in a distribution, any such row is refused. Otherwise it may be a named stress, and is refused
    only if its label or its numbers are those of a summary.
    """
    table = keyed.table
    if (usual := numbering(table, column)) is None:
        return
    cells = table.text(column)
    rows = np.flatnonzero(~np.strings.isdecimal(cells)) if usual == "#" else np.arange(len(cells))
    odd = [row for row in rows.tolist() if cells[row] and shape(cells[row]) != usual]
    if not odd or len(odd) > min(_MOST_ODD_ROWS, len(table) / 2):
        return
    regular = np.ones(len(table), dtype=bool)
    regular[odd] = False
    skipped = {column, *keyed.candidates, *row_indexes(table)}
    numeric = [i for i in filled_columns(table) if i not in skipped and holds_numbers(table, i)][:4]
    odd = [row for row in odd if not _BASE_CASE.search(words(cells[row]))]
    if not any(all_count or is_summary_label(cells[row]) or _is_statistic(table, row, regular, numeric) for row in odd):
        return
    advice = "Delete them"
    if not regular[odd[0] :].any():
        advice = f"Set `last_row` to {table.body.rows[odd[0] - 1]}"
    raise InputError(
        f"{table.name}: the ids {listed(cells[odd].tolist(), 8)}, from row {table.body.rows[odd[0]]} on, are unlike "
        f"the others, and may be summaries. {advice} if they are. If they are scenarios, say so. "
        f"{choices(table, 'id_column', [keyed.column])}"
    )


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
