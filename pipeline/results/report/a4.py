"""Fits the first page and wide tables to A4. A page has no script to measure them, so their sizes are estimated.

The sizes are those of page.css in print, in DejaVu Sans, which is the widest font that it is likely to meet.
"""

import math
from collections.abc import Iterable

from scrflow.pipeline.results.report.board_tables import INTERVAL_HEADINGS
from scrflow.pipeline.results.report.head import PageHead
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.words import shortened, width

_PAGE, _PADDING, _LETTER, LONGEST_WORD = 102, 2.5, 0.9, 14  # in a table's digits
_BRIEF = 16
_LINES, _LETTERS, _FRAME_LINES, _BAR_LINES = 55, 98, 19, 1.25  # of the first page
_FIRST_WARNINGS, _LONGEST_WARNING = 3, 240
_ZOOMS = (1.1, 1.05, 1.0, 0.95, 0.9, 0.85, 0.8, 0.75)


def first_warnings(head: PageHead) -> list[str]:
    return [shortened(text, _LONGEST_WARNING) for text in head.warnings[:_FIRST_WARNINGS]]


def first_page_zoom(head: PageHead) -> float:
    """The largest type in which it stays one page."""

    def lines(texts: Iterable[str], letters: float) -> float:
        return sum(math.ceil(width(text) / letters) + 0.2 for text in texts)

    def fits(zoom: float) -> bool:
        letters = _LETTERS / zoom
        boxed = lines([*head.cautions, *first_warnings(head)], 0.9 * letters)
        box = boxed + 3 if boxed else 0
        left_out = lines((f"{name}. {meaning}" for name, meaning in head.left_out), 0.46 * letters) / 2
        prose = lines(head.sentences, letters) + left_out
        return zoom * (_FRAME_LINES + box + _BAR_LINES * len(head.waterfall) + prose) <= _LINES

    return next(filter(fits, _ZOOMS), _ZOOMS[-1])


def is_brief(text: str) -> bool:
    """Such a cell stays on one line, as a figure does."""
    return width(text) <= _BRIEF


def _width(table: PageTable, column: int, *, is_text: bool) -> float:
    """The least that it needs."""
    cells = [row[column] for row in table.cells]
    word = max(map(width, table.headings[column].split()), default=0)
    if is_text:
        cell = max(_LETTER * width(text) if is_brief(text) else LONGEST_WORD for text in cells)
    else:
        cell = max(map(len, cells))
    return _PADDING + max(min(word, LONGEST_WORD), cell)


def blocks(table: PageTable) -> list[list[int]]:
    """The columns in blocks, each of which repeats the rows' labels. An interval stays beside its figure."""
    widths = [_width(table, column, is_text=is_text) for column, is_text in enumerate(table.is_text)]
    has_two_labels = table.is_text[:2] == [True, True] or list(table.headings[1:2]) == ["year"]
    labels = [0, 1] if has_two_labels else [0]
    bundles: list[list[int]] = []
    for column in range(len(labels), len(widths)):
        if bundles and table.headings[column] in INTERVAL_HEADINGS:
            bundles[-1].append(column)
        else:
            bundles.append([column])
    found = [list(labels)]
    for bundle in bundles:
        if found[-1] != labels and sum(widths[column] for column in (*found[-1], *bundle)) > _PAGE:
            found.append(list(labels))
        found[-1] += bundle
    return found
