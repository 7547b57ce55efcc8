"""Surveys OpenDocument spreadsheets, in which a cell's place follows from the cells before it."""

import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from scrflow.storage.readers.tables.grid import Extent
from scrflow.storage.readers.tables.workbooks.survey import Cell, Survey


class _Walk:
    def __init__(self) -> None:
        self.extents: dict[str, Extent] = {}
        self.percent: dict[str, list[tuple[range, range]]] = {}
        self.sheet, self.rows, self.column = "", range(1), 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("table:table-cell", "table:covered-table-cell"):
            columns = range(self.column, self.column + int(attributes.get("table:number-columns-repeated", 1)))
            self.column = columns.stop
            if kind := attributes.get("office:value-type"):
                self.extents[self.sheet].add(self.rows[-1], columns[-1], len(self.rows) * len(columns))
            if kind == "percentage":
                self.percent[self.sheet].append((self.rows, columns))
        elif tag == "table:table-row":
            self.rows = range(self.rows.stop, self.rows.stop + int(attributes.get("table:number-rows-repeated", 1)))
            self.column = 0
        elif tag == "table:table":
            self.sheet, self.rows = attributes.get("table:name", ""), range(1)
            self.extents.setdefault(self.sheet, Extent())
            self.percent.setdefault(self.sheet, [])

    def percent_cells(self, sheet: str) -> Iterator[Cell]:
        return ((row, column) for rows, columns in self.percent[sheet] for row in rows for column in columns)


def survey_ods(archive: zipfile.ZipFile) -> Survey:
    walk, parser = _Walk(), expat.ParserCreate()
    parser.StartElementHandler = walk.start
    with archive.open("content.xml") as content:
        parser.ParseFile(content)
    return Survey(walk.extents.__getitem__, walk.percent_cells, tuple(walk.extents))
