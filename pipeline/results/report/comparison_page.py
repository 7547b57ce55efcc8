"""The page about two runs."""

import functools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scrflow.pipeline.results import compared
from scrflow.pipeline.results.compared import ComparisonFields
from scrflow.pipeline.results.report.board_tables import rounded, rounding_of_change
from scrflow.pipeline.results.report.capital_plots import bridge
from scrflow.pipeline.results.report.chapters import BOARD, Chapter, PlannedPlot
from scrflow.pipeline.results.report.head import PageHead, SummaryLine
from scrflow.pipeline.results.report.key_figures import coverage
from scrflow.pipeline.results.report.tables import PageTable


def _in_full(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | list | dict) else value


def chapters(found: ComparisonFields) -> Iterator[Chapter]:
    if found.steps:
        caption = f"From the earlier {compared.label(found)} to the later one. Steps of zero are left out."
        plot = PlannedPlot("bridge", caption, functools.partial(bridge, found))
        note = "The runs hold proxies on the same drivers, so a part of one can be tried with the rest of the other."
        if compared.has_key_steps(found):
            note = "The earlier job was run again, with the later one's keys taken one after another."
        tables = [rounded(section, rounding_of_change(found)) for section in compared.steps(found)]
        yield Chapter("Why it moved", [note], [plot], tables, BOARD)
    yield Chapter(
        "Key figures",
        ["The figures with more digits, and the errors that the change's interval does and does not cover."],
        [],
        [replace(PageTable.of(compared.figures(found)), note=compared.pairing_note(found))],
        lists=coverage(found.interval_covers, found.interval_omits),
    )
    rows = [[row["name"], row["kind"], _in_full(row["before"]), _in_full(row["after"])] for row in found.differences]
    tables = [replace(PageTable.of(section), rows=rows) for section in compared.differences(found)]
    note = "Keys are compared with every default filled in, and files and sources by their SHA-256."
    yield Chapter("What differs", [note if tables else compared.NOTHING_DIFFERS], [], tables)


def _signed(line: SummaryLine) -> SummaryLine:
    is_rise = (line.value or 0.0) > 0 and bool(line.figure.strip("0.,%"))
    return replace(line, figure=f"+{line.figure}") if is_rise else line


def _lines(found: ComparisonFields) -> Iterator[SummaryLine]:
    money, name = rounding_of_change(found), compared.label(found)
    if found.change is None:
        yield SummaryLine("Change", None, None, "None", "")
        return
    yield _signed(SummaryLine.of(f"Change in the {name}", found.change, found.change_interval, money))
    for when, run in (("before", found.before), ("after", found.after)):
        if run["value"] is not None:
            yield SummaryLine.of(f"{name[0].upper()}{name[1:]} {when}", run["value"], run["interval"], money)


def contents(found: ComparisonFields) -> tuple[PageHead, list[Chapter]]:
    """All that the page holds. No plot is drawn yet."""
    before, after = found.before["store"], found.after["store"]
    head = PageHead(
        kind="Comparison of two runs",
        title=f"Change in the {compared.label(found)}",
        run=f"From {before} to {after}",
        lines=list(_lines(found)),
        sentences=[compared.verdict(found)],
        warnings=found.warnings,
        advice=found.advice,
        source=f"the stores {before} and {after}",
    )
    return head, list(chapters(found))
