"""The report as one workbook: a summary, then a sheet for each table."""

import re
from collections.abc import Iterator

from scrflow.pipeline.results.report.chapters import Chapter
from scrflow.pipeline.results.report.page import PageHead
from scrflow.pipeline.results.report.sheet_tables import sheet_table
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.storage.writers.xlsx_writer import (
    MOST_COLUMNS,
    Listing,
    Paragraph,
    SheetLink,
    SheetTable,
    Worksheet,
    sheet_names,
    xlsx_bytes,
)

_SUMMARY = "Summary"
_MOST_CELLS = 1_000_000
"""Of one table, which then also fits the rows of a sheet. A larger one would make the workbook slow to write and open."""


def _is_too_large(table: PageTable) -> bool:
    return len(table.rows) * len(table.headings) > _MOST_CELLS or len(table.headings) > MOST_COLUMNS


def _left_out(table: PageTable) -> str:
    """No rows at all, since a sum over some of them would look right."""
    return (
        f"Left out: with {len(table.rows):,} rows and {len(table.headings):,} columns, this table is too large for the "
        "workbook. --csv FOLDER (csv= in Python) writes it in full."
    )


def _table_sheet(name: str, context: str, chapter: Chapter, table: PageTable) -> Worksheet:
    """A sheet may be printed or copied alone, so it repeats its chapter's cautions."""
    return Worksheet(
        name,
        [
            Paragraph(table.title, "title"),
            Paragraph(context, "note"),
            Paragraph(" ".join(filter(None, [*chapter.notes[1:], table.note]))),
            Paragraph(_left_out(table), "warning") if _is_too_large(table) else sheet_table(table),
        ],
    )


def _summary(head: PageHead) -> Iterator[Paragraph | SheetTable | Listing]:
    yield Paragraph(head.lead.label, "title")
    yield Paragraph(head.title, "note")
    yield Paragraph(head.lead.meaning)
    yield sheet_table(head.figures)


def workbook(head: PageHead, body: list[Chapter]) -> bytes:
    tables = [(chapter, table) for chapter in body for table in chapter.tables]
    _, *names = sheet_names([_SUMMARY, *(re.split("[:,]", table.title)[0] for _, table in tables)])
    sheets = [_table_sheet(name, head.title, *pair) for name, pair in zip(names, tables, strict=True)]
    listing = Listing([(SheetLink(name), table.title) for name, (_, table) in zip(names, tables, strict=True)])
    return xlsx_bytes([Worksheet(_SUMMARY, [*_summary(head), listing]), *sheets])
