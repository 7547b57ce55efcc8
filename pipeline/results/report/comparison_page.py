"""The page about two runs."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scrflow.pipeline.results import compared
from scrflow.pipeline.results.compared import ComparisonFields
from scrflow.pipeline.results.report.capital_plots import bridge
from scrflow.pipeline.results.report.chapters import Chapter
from scrflow.pipeline.results.report.drawing import styled
from scrflow.pipeline.results.report.lead import Lead, coverage
from scrflow.pipeline.results.report.page import PageHead
from scrflow.pipeline.results.report.tables import PageTable


def _in_full(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | list | dict) else value


def chapters(found: ComparisonFields) -> Iterator[Chapter]:
    if found.steps:
        with styled():
            caption = f"From the earlier {compared.label(found)} to the later one. Steps of zero are left out."
            plot = ("bridge", caption, bridge(found))
        note = "The runs hold proxies on the same drivers, so a part of one can be tried with the rest of the other."
        if compared.has_key_steps(found):
            note = "The earlier job was run again, with the later one's keys taken one after another."
        yield Chapter("Why it moved", [note], [plot], [PageTable.of(section) for section in compared.steps(found)])
    rows = [[row["name"], row["kind"], _in_full(row["before"]), _in_full(row["after"])] for row in found.differences]
    tables = [replace(PageTable.of(section), rows=rows) for section in compared.differences(found)]
    note = "Keys are compared with every default filled in, and files and sources by their SHA-256."
    yield Chapter("What differs", [note if tables else compared.NOTHING_DIFFERS], [], tables)


def contents(found: ComparisonFields) -> tuple[PageHead, list[Chapter]]:
    number, before, after = compared.money(found), found.before["store"], found.after["store"]
    figure = "None" if found.change is None else number(found.change)
    if found.change is not None and found.change > 0:
        figure = f"+{figure}"
    interval = "95% interval {} to {}".format(*map(number, found.change_interval)) if found.change_interval else ""
    covers, omits = coverage(found.interval_covers, found.interval_omits)
    meaning = f"{compared.verdict(found)} {compared.pairing_note(found)}".strip()
    head = PageHead(
        title=f"From {before} to {after}",
        lead=Lead(f"Change in the {compared.label(found)}", figure, interval, meaning),
        warnings=found.warnings,
        advice=found.advice,
        covers=covers,
        omits=omits,
        figures=replace(PageTable.of(compared.figures(found)), note=""),
        subject="comparison",
        source=f"the stores {before} and {after}",
    )
    return head, list(chapters(found))
