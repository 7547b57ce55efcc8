"""Tables as a board reads them: each figure rounded to what its interval supports. Their CSV files stay unrounded."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from scrflow.pipeline.results.compared import ComparisonFields
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import (
    AmountFormat,
    Ends,
    RatioRounding,
    Rounding,
    chance,
    chance_rounding,
    per_cent,
    percent,
    ratio,
)

INTERVAL_HEADINGS = ["95% from", "to"]
_SMALLEST_PLAIN = 1e-6  # a smaller chance is clearer with an exponent


def rounding_of(result: ResultFields) -> Rounding:
    return Rounding.around(result.scr or 0.0, result.interval)


def rounding_of_change(found: ComparisonFields) -> Rounding:
    """That of the later run, and finer if a pair has measured a small change well."""
    rounding = Rounding.around(found.after["value"] or 0.0, found.after["interval"])
    return rounding.showing(max(map(abs, found.change_interval or (found.change or 0.0,))))


def _rule(show: Callable[[Any], str], value: Any, ends: Ends, money: Rounding) -> Rounding | RatioRounding | None:
    """None leaves a cell as its table shows it."""
    if not isinstance(value, int | float):
        return None
    if isinstance(show, AmountFormat):
        return money
    if show is percent:
        return per_cent if 0.01 < value < 0.99 else None  # in a tail, the further digits are the point
    if show is chance:
        return chance_rounding
    if show is ratio:
        return per_cent
    return Rounding.around(value, ends) if ends and abs(value) > _SMALLEST_PLAIN else None


def _cells(section: Section, row: Sequence[Any], cells: list[str], money: Rounding) -> list[str]:
    column = 0
    while column < len(row):
        value, has_ends = row[column], list(section.headings[column + 1 : column + 3]) == INTERVAL_HEADINGS
        ends = row[column + 1 : column + 3] if has_ends and row[column + 1] is not None else None
        if rule := _rule(section.formats[column], value, ends, money):
            cells[column] = rule(value, ends)
            if ends is not None:
                cells[column + 1 : column + 3] = rule.ends(value, ends)
        column += 3 if has_ends else 1
    return cells


def rounded(section: Section, money: Rounding) -> PageTable:
    columns = [column for column, show in enumerate(section.formats) if isinstance(show, AmountFormat)]
    money = money.showing(max((abs(row[column] or 0.0) for row in section.rows for column in columns), default=0.0))
    cells = [_cells(section, row, shown, money) for row, shown in zip(section.rows, section.cells(), strict=True)]
    return replace(PageTable.of(section), cells=cells)
