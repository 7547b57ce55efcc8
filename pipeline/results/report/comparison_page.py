"""The page about two runs."""

import functools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from scrflow.pipeline.methods.findings import PROXY_MISFIT
from scrflow.pipeline.results import compared
from scrflow.pipeline.results.compared import ComparisonFields
from scrflow.pipeline.results.report.board_tables import rounded, rounding_of_change
from scrflow.pipeline.results.report.capital_plots import bridge
from scrflow.pipeline.results.report.chapters import BOARD, Chapter, PlannedPlot
from scrflow.pipeline.results.report.head import PageHead, SummaryLine, WaterfallBar
from scrflow.pipeline.results.report.key_figures import coverage
from scrflow.pipeline.results.report.lead import MODEL_LEFT_OUT, UNCHECKED_CAUTION, facts, left_out
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.report.waterfall import figure_of
from scrflow.pipeline.results.sections.numbers import per_cent
from scrflow.pipeline.results.words import listed, named

_MOST_NAMED = 3


def _in_full(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, bool | list | dict) else value


def _currency(found: ComparisonFields) -> str:
    return ", then ".join(dict.fromkeys(filter(None, (found.before["currency"], found.after["currency"]))))


def _name(found: ComparisonFields) -> str:
    """Of the figure that is compared."""
    return compared.label(found) if found.before["net_scr"] is None and found.after["net_scr"] is None else "VaR"


def chapters(found: ComparisonFields) -> Iterator[Chapter]:
    if reported := [rounded(section, rounding_of_change(found)) for section in compared.reported(found)]:
        note = "The net SCR is the value at risk (VaR) after any add-ons and tax. The ratio is own funds over that. "
        note += 'Elsewhere, a plain "SCR" is the VaR.'
        yield Chapter("The reported figures", [note], [], reported, BOARD)
    if found.steps:
        caption = f"From the earlier {compared.label(found)} to the later one. Steps of zero are left out."
        plot = PlannedPlot("bridge", caption, functools.partial(bridge, found), _currency(found))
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


def _ratios(found: ComparisonFields) -> list[SummaryLine]:
    """After and before, or none unless both runs have one."""
    lines = [
        SummaryLine.of(f"Solvency ratio {when}", ratio, run["solvency_ratio_interval"], per_cent)
        for when, run in (("after", found.after), ("before", found.before))
        if (ratio := run["solvency_ratio"]) is not None
    ]
    return lines if len(lines) == 2 else []


def _lines(found: ComparisonFields) -> Iterator[SummaryLine]:
    money, name = rounding_of_change(found), _name(found)
    if found.change is None:
        yield SummaryLine("Change", None, None, "None", "")
        return
    yield from (ratios := _ratios(found))
    yield _signed(SummaryLine.of(f"Change in the {name}", found.change, found.change_interval, money))
    for when, run in (("before", found.before), ("after", found.after)):
        if not ratios and run["value"] is not None:
            yield SummaryLine.of(f"{name[0].upper()}{name[1:]} {when}", run["value"], run["interval"], money)


def _sentences(found: ComparisonFields) -> Iterator[str]:
    money, before, after = rounding_of_change(found), found.before, found.after
    if before["own_funds"] is not None and after["own_funds"] is not None:
        yield f"Own funds were {money(before['own_funds'])}, and are {money(after['own_funds'])}."
    if before["net_scr"] is not None and after["net_scr"] is not None:
        was, now = (money(run["net_scr"] or 0.0, run["net_scr_interval"]) for run in (before, after))
        yield f"The net SCR was {was}, and is {now}."
    yield compared.verdict(found, money)
    ranked = sorted(found.steps or (), key=lambda step: -abs(step["change"]))[:_MOST_NAMED]
    bars = [WaterfallBar(step["name"], step["change"], interval=step.get("interval")) for step in ranked]
    if parts := [f"{named(bar.name)} ({figure_of(bar, money)})" for bar in bars if bar.amount]:
        yield f"The largest steps in the {_name(found)}: {listed(parts)}."


def _left_out(found: ComparisonFields) -> list[tuple[str, str]]:
    if found.figure != "scr":
        return [MODEL_LEFT_OUT]
    has_table = found.before["net_scr"] is not None or found.after["net_scr"] is not None
    has_margin = has_table or any(step["name"] == compared.COMPUTED_MARGIN for step in found.reported_steps or ())
    names = left_out(has_tax=has_table, has_add_ons=has_table, has_risk_margin=has_margin)
    stated = ("Add-ons, tax or a risk margin", "Each counts only in a run whose job states or computes it.")
    return [stated, *names] if has_margin else names


def contents(found: ComparisonFields) -> tuple[PageHead, list[Chapter]]:
    """All that the page holds. No plot is drawn yet."""
    before, after = found.before["store"], found.after["store"]
    head = PageHead(
        kind="Comparison of two runs",
        title=f"Change in the {'solvency ratio' if _ratios(found) else compared.label(found)}",
        run=f"From {before} to {after}",
        lines=list(_lines(found)),
        facts=facts(None, _currency(found)),
        cautions=[UNCHECKED_CAUTION] if PROXY_MISFIT in found.interval_omits else [],
        sentences=list(_sentences(found)),
        left_out=_left_out(found),
        warnings=found.warnings,
        advice=found.advice,
        source=f"the stores {before} and {after}",
    )
    return head, list(chapters(found))
