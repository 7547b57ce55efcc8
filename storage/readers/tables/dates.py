"""Dates as files write them."""

import datetime
import re

_FORMATS = (
    "%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y",
    "%d-%m-%Y", "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%d %b %y", "%d-%b-%Y", "%d-%b-%y",
)  # fmt: skip


def same_day(cells: list[str], wanted: str) -> list[int]:
    """The cells with a day that is given as 2025-06-30. None of them, if day and month could be either way round."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", wanted):
        return []
    dated, readings = {i: cell for i, cell in enumerate(cells) if cell[:1].isdigit()}, set()
    for form in _FORMATS:
        try:
            days = {i: datetime.datetime.strptime(cell, form).date().isoformat() for i, cell in dated.items()}
        except ValueError:
            continue
        readings.add(tuple(i for i, day in days.items() if day == wanted))
    return list(readings.pop()) if len(readings) == 1 else []
