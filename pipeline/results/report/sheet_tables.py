"""A table of the report as a workbook holds it: the values in full, shown as the page shows them."""

import datetime
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from scrflow.pipeline.results.report.tables import PageTable
from scrflow.storage.writers.number_formats import NumberFormat, amount_format, chance_format, format_like
from scrflow.storage.writers.xlsx_writer import SheetCell, SheetNumber, SheetTable

_CHANCES = ("chance of a larger loss", "share of the variance")
"""Headings in tables that the page does not show."""
_DATES = ("move", "date", "received (UTC)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?", re.ASCII)
_WHOLE, _LABEL = NumberFormat(), NumberFormat(is_grouped=False)


def date_or_text(text: str) -> datetime.date | str:
    """A date only where the cell would show the very same text."""
    if not (found := _ISO_DATE.fullmatch(text)):
        return text
    try:
        return (datetime.datetime if found[1] else datetime.date).fromisoformat(text)
    except ValueError:
        return text


def _own_format(heading: str, column: Sequence[Any]) -> Callable[[float], NumberFormat]:
    """For the numbers that the page does not show."""
    if heading in _CHANCES:
        return chance_format
    numbers = [value for value in column if isinstance(value, int | float) and abs(value) < math.inf]
    scale = max(map(abs, numbers), default=0.0)
    if all(value == int(value) for value in numbers) and scale < 1e15:
        return lambda value: _LABEL if heading in ("id", "checks", "seed") else _WHOLE
    return lambda value: amount_format(value, scale)


def _cells(heading: str, column: Sequence[Any], shown: Sequence[str]) -> Iterator[SheetCell]:
    own_format = _own_format(heading, column)
    for value, text in itertools.zip_longest(column, shown):
        if value is None:
            yield text  # such as "not set"
        elif isinstance(value, str):
            yield date_or_text(value) if heading in _DATES else value
        elif isinstance(value, datetime.date):
            yield value
        elif isinstance(value, bool) or not isinstance(value, int | float):
            yield text or str(value)
        elif not text:
            yield SheetNumber(value, own_format(value))
        elif text.startswith("more than"):  # the number is only a code for those words
            yield text
        else:
            usual = chance_format if "%" in text else own_format
            yield SheetNumber(value, format_like(text, value) or usual(value))


def sheet_table(table: PageTable) -> SheetTable:
    columns = (
        _cells(heading, [row[i] for row in table.rows], [row[i] for row in table.cells])
        for i, heading in enumerate(table.headings)
    )
    return SheetTable(table.headings, zip(*columns, strict=True), table.is_text)
