"""Surveys Excel's workbooks from before 2007."""

import io
from collections.abc import Iterator

import xlrd

from scrflow.storage.readers.tables.grid import Extent
from scrflow.storage.readers.tables.workbooks.survey import Cell, Survey, percent_styles


def survey_xls(data: bytes) -> Survey:
    book = xlrd.open_workbook(
        file_contents=data,
        formatting_info=True,
        ragged_rows=True,
        logfile=io.StringIO(),
        ignore_workbook_corruption=True,
    )

    def cells(name: str) -> Iterator[Cell]:
        sheet = book.sheet_by_name(name)
        for row in range(sheet.nrows):
            kinds = enumerate(sheet.row_types(row))
            yield from ((row + 1, i) for i, kind in kinds if kind not in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK))

    def percent_cells(name: str) -> Iterator[Cell]:
        codes = {number: entry.format_str for number, entry in book.format_map.items() if entry.format_str}
        wanted = set(percent_styles((style.format_key for style in book.xf_list), codes))
        sheet = book.sheet_by_name(name)
        return ((row, column) for row, column in cells(name) if sheet.cell_xf_index(row - 1, column) in wanted)

    return Survey(lambda name: Extent.of(cells(name)), percent_cells, tuple(book.sheet_names()))
