"""Cuts a table that is too wide for A4 into blocks of columns, each of which repeats the first."""

from scrflow.pipeline.results.report.board_tables import INTERVAL_HEADINGS
from scrflow.pipeline.results.report.tables import PageTable

# In digits, as page.css prints them.
_PAGE, _PADDING, LONGEST_WORD = 106, 2.5, 14


def _width(table: PageTable, column: int, *, is_text: bool) -> float:
    """The least that it needs. Text wraps, and a figure does not."""
    cell = max(len(row[column]) for row in table.cells)
    word = max(map(len, table.headings[column].split()), default=0)
    return _PADDING + max(min(word, LONGEST_WORD), LONGEST_WORD if is_text else cell)


def blocks(table: PageTable) -> list[list[int]]:
    """An interval stays beside its figure."""
    widths = [_width(table, column, is_text=is_text) for column, is_text in enumerate(table.is_text)]
    labels = [0, 1] if table.is_text[:2] == [True, True] else [0]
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
