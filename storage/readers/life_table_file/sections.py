"""The layout of Destatis's downloads: unnamed ages, and each table under a row with only its period or its sex."""

import re
from dataclasses import replace

import numpy as np

from scrflow.storage.readers.life_table_file.ages import AGE_HEADINGS, is_age
from scrflow.storage.readers.life_table_file.headings import sex_of
from scrflow.storage.readers.tables import CellGrid, folded
from scrflow.storage.readers.tables.grid import TEXT

_PERIOD = re.compile(r"(1[89]|2[01])\d\d( ?[-/\u2013] ?(\d\d){1,2})?")


def _heading_for(label: str) -> str | None:
    """Of the column that such labels make."""
    if _PERIOD.fullmatch(label):
        return "period"
    return "sex" if label.isalpha() and sex_of(label) else None


def _sections(grid: CellGrid) -> dict[int, str]:
    """The positions of the rows that open a section, each with the kind of its label."""
    firsts: list[str] = grid.cells[:, 0].tolist()
    found: dict[int, str] = {}
    for row in np.flatnonzero(~(grid.cells[:-1, 1:] != "").any(axis=1))[::-1].tolist():
        if (row + 1 in found or is_age(firsts[row + 1])) and (heading := _heading_for(firsts[row])):
            found[row] = heading
    return dict(reversed(found.items()))


def with_ages_named(grid: CellGrid) -> CellGrid:
    """Cells such as "0 Jahre" say what they are, so the first column needs no heading of its own."""
    firsts: list[str] = grid.cells[:, 0].tolist()
    start = next((row for row, cell in enumerate(firsts) if is_age(cell)), 0)
    if not start or firsts[start - 1] or firsts[start].isdecimal():
        return grid
    if any(folded(cell) in AGE_HEADINGS for cell in grid.cells[:start].ravel().tolist()):
        return grid
    cells = grid.cells.copy()
    cells[start - 1, 0] = "age"
    return replace(grid, cells=cells)


def with_sections_as_columns(grid: CellGrid) -> CellGrid:
    """Each label goes into a new column beside the rows below it, where `year` and `where` can choose by it."""
    sections = _sections(grid)
    header = min(sections, default=0) - 1
    if header < 0 or not (grid.cells[header, 1:] != "").any():
        return grid
    headings = list(dict.fromkeys(sections.values()))
    added = np.zeros((len(grid.rows), len(headings)), dtype=TEXT)
    for row, heading in sections.items():
        added[row:, headings.index(heading)] = grid.cells[row, 0]
    added[[not is_age(cell) for cell in grid.cells[:, 0].tolist()]] = ""  # notes stay notes
    added[header] = headings
    cells = np.hstack([grid.cells, added])
    is_number = None if grid.is_number is None else np.pad(grid.is_number, ((0, 0), (0, len(headings))))
    return replace(grid, cells=cells, is_number=is_number).take(~np.isin(np.arange(len(cells)), list(sections)))
