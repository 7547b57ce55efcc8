"""Writes CSV that a spreadsheet opens safely, and from which numbers are read back to the bit."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

_NEEDS_GUARD = re.compile(r"'*(\s*[-=+@]|[\t\r])")


def unguarded(cell: str) -> str:
    """The text that `csv_text` was given for this cell."""
    return cell[1:] if cell.startswith("'") and _NEEDS_GUARD.match(cell) else cell


def _cell(value: object) -> object:
    if isinstance(value, str) and _NEEDS_GUARD.match(value):
        return f"'{value}"
    return value


def csv_text(headings: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, so pass numbers as numbers.

    Encode it as "utf-8-sig" if Excel is to show its accents.
    """
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_cell, headings))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()
