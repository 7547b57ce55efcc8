"""The report as one workbook: a summary, then a sheet for each table."""

import datetime
import re
from collections.abc import Iterator, Sequence

from scrflow.pipeline.results.report.board_tables import INTERVAL_HEADINGS
from scrflow.pipeline.results.report.chapters import Chapter
from scrflow.pipeline.results.report.head import PageHead, SummaryLine
from scrflow.pipeline.results.report.sheet_tables import sheet_table
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.words import named, now
from scrflow.pipeline.version import VERSION
from scrflow.storage.writers.number_formats import NumberFormat, format_like
from scrflow.storage.writers.xlsx_writer import (
    MOST_COLUMNS,
    Listing,
    Paragraph,
    SheetCell,
    SheetLink,
    SheetNumber,
    SheetPart,
    SheetTable,
    Worksheet,
    sheet_names,
    xlsx_bytes,
)

_SUMMARY = "Summary"
_MOST_CELLS = 1_000_000
"""Of one table, which then fits the rows of a sheet too. More would be slow to write and to open."""
_PLAIN_INTERVAL = re.compile(r"95% interval \S+ to \S+")


def _is_too_large(table: PageTable) -> bool:
    return len(table.rows) * len(table.headings) > _MOST_CELLS or len(table.headings) > MOST_COLUMNS


def _left_out(table: PageTable) -> str:
    """It gets no rows at all, since a sum over some of them would look right."""
    return (
        f"Left out: with {len(table.rows):,} rows and {len(table.headings):,} columns, this table is too large for the "
        "workbook. --csv FOLDER (csv= in Python) writes it in full."
    )


def _table_parts(head: PageHead, chapter: Chapter, table: PageTable) -> Iterator[SheetPart]:
    """A sheet may be printed or copied alone, so it says whose figures it holds, and repeats their cautions."""
    yield Paragraph(table.title, "title")
    facts = [named(head.title, 60), *(f"{label} {named(text, 30)}" for label, text in head.facts)]
    if head.cautions or head.warnings:
        facts.append(f"Read the warnings on the {_SUMMARY} sheet")
    yield Paragraph("  ·  ".join(facts), "note")
    yield Paragraph(" ".join(filter(None, [*chapter.notes[1:], table.note])))
    yield Paragraph(_left_out(table), "warning") if _is_too_large(table) else sheet_table(table)
    if table is chapter.tables[0]:
        for heading, items in chapter.lists.items():
            yield from _listed(heading, items)


def _listed(heading: str, rows: Sequence[tuple[str | SheetLink, str]]) -> Iterator[SheetPart]:
    if rows:
        yield Paragraph(heading, "heading")
        yield Listing(rows)


def _said(heading: str, paragraphs: Sequence[Paragraph]) -> Iterator[SheetPart]:
    if paragraphs:
        yield Paragraph(heading, "heading")
        yield from paragraphs


def _fact(label: str, text: str) -> datetime.date | str:
    try:
        return datetime.datetime.strptime(text, "%d %B %Y").date() if label == "As at" else text
    except ValueError:
        return text


def _number(value: float | None, shown: str) -> SheetCell:
    return None if value is None else SheetNumber(value, format_like(shown, value) or NumberFormat())


def _line(line: SummaryLine) -> list[SheetCell]:
    """The last cell is what the figures cannot say, such as why there is no interval."""
    ends = zip(line.interval or (None, None), line.remark.split(" ")[-3::2] if line.interval else ("", ""), strict=True)
    return [
        line.label,
        _number(line.value, line.figure) or line.figure,
        *(_number(end, shown) for end, shown in ends),
        "" if _PLAIN_INTERVAL.fullmatch(line.remark) else line.remark,
    ]


def _figures(head: PageHead) -> Iterator[SheetPart]:
    yield Paragraph("Main figures", "heading")
    lines, is_text = [_line(line) for line in head.lines], [True, False, False, False, True]
    headings = ["figure", "estimate", *INTERVAL_HEADINGS, *(["remark"] if any(line[-1] for line in lines) else [])]
    yield SheetTable(headings, [line[: len(headings)] for line in lines], is_text, totals=[0], is_frozen=False)
    yield from (Paragraph(text, "warning") for text in head.cautions)
    warnings = [Paragraph(text, "warning") for text in head.warnings]
    yield from _said("Warnings: read before relying on these figures", warnings)
    if head.waterfall:
        yield Paragraph(head.waterfall_title, "heading")
        steps = [
            [bar.name, *(_number(value, bar.figure) for value in (bar.amount, *(bar.interval or (None, None))))]
            for bar in head.waterfall
        ]
        totals = [row for row, bar in enumerate(head.waterfall) if bar.is_total]
        yield SheetTable(["step", "amount", *INTERVAL_HEADINGS], steps, is_text[:4], totals, is_frozen=False)


def _summary(head: PageHead, sheets: Sequence[tuple[str | SheetLink, str]]) -> Iterator[SheetPart]:
    yield Paragraph(head.title, "title")
    yield Paragraph(f"{head.kind}: {head.run}", "note")
    yield Listing([(label, _fact(label, text)) for label, text in head.facts])
    yield from _figures(head)
    sentences = [*head.sentences, *([] if head.warnings else ["There are no warnings."])]
    yield from _said("What the figures say", [Paragraph(text) for text in sentences])
    yield from _listed("What they leave out", head.left_out)
    yield from _said("Advice", [Paragraph(text) for text in head.advice])
    yield from _listed("Sheets", sheets)
    yield Paragraph("")
    yield Paragraph(
        f"Written by scrflow {VERSION} on {now()}, from {head.source}. Each cell holds its figure unrounded, and "
        "there are no formulas.",
        "note",
    )


def _description(chapter: Chapter, table: PageTable, sheet: str) -> str:
    if _is_too_large(table):
        return _left_out(table)
    return f"{chapter.part}  ·  {chapter.title if table.title == sheet else table.title}"


def workbook(head: PageHead, body: Sequence[Chapter]) -> bytes:
    wishes = [re.split("[:,] ", table.title)[0] for chapter in body for table in chapter.tables]
    names = iter(sheet_names([_SUMMARY, *wishes])[1:])
    sheets, entries = [], list[tuple[str | SheetLink, str]]()
    for chapter in body:
        if not chapter.tables and not chapter.plots:  # its notes are all that it has to say
            entries.append((chapter.title, " ".join(chapter.notes)))
        for table in chapter.tables:
            sheets.append(sheet := Worksheet(next(names), list(_table_parts(head, chapter, table))))
            entries.append((SheetLink(sheet.name), _description(chapter, table, sheet.name)))
    return xlsx_bytes([Worksheet(_SUMMARY, list(_summary(head, entries))), *sheets])
