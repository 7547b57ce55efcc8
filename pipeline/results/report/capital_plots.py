"""Where the SCR comes from, by risk, unit, fund and item, and the bridge from one SCR to another."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scrflow.pipeline.methods.findings import CapitalRow
from scrflow.pipeline.results.compared import ComparisonFields, label, runs_noise
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.board_tables import rounding_of, rounding_of_change
from scrflow.pipeline.results.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, PALE, UNITS, name_rows, panels
from scrflow.pipeline.results.report.head import WaterfallBar
from scrflow.pipeline.results.report.waterfall import (
    figure_of,
    gathered,
    group_noun,
    is_adjusted,
    spans,
    standalone_steps,
)
from scrflow.pipeline.results.sections.capital import by_size
from scrflow.pipeline.results.sections.numbers import Rounding
from scrflow.pipeline.results.words import shortened

MOST_STEPS, MOST_CONTRIBUTIONS = 15, 20
_BAR, _LONGEST_ITEM = 0.62, 48


def _draw_bar(axes: Axes, row: int, bar: WaterfallBar, start: float, rounding: Rounding) -> None:
    axes.barh(row, bar.amount, _BAR, start, color=BLUE if bar.is_total else ORANGE if bar.amount > 0 else GREEN)
    reach = [start + amount for amount in bar.interval or ()]
    axes.plot(reach, [row] * len(reach), color=INK, lw=1.2)
    place = (max(start, start + bar.amount, *reach), row)
    axes.annotate(figure_of(bar, rounding), place, (4, 0), textcoords="offset points", va="center", size=8)


def _finish(axes: Axes, bars: Sequence[WaterfallBar], longest_name: int = 32) -> None:
    axes.axvline(0, color=GREY, lw=0.8)
    axes.use_sticky_edges = False
    low, high = axes.get_xlim()
    axes.set_xlim(low, high + 0.14 * (high - low))  # room for the last figure
    name_rows(axes, [bar.name for bar in bars], longest_name)


def _waterfall(axes: Axes, bars: Sequence[WaterfallBar], rounding: Rounding) -> None:
    for row, (bar, (start, end)) in enumerate(zip(bars, spans(bars), strict=True)):
        if row < len(bars) - 1:
            axes.vlines(end, row, row + 1, color=GREY, lw=0.6, zorder=1)
        _draw_bar(axes, row, bar, start, rounding)
    _finish(axes, bars)


def _split(rows: list[CapitalRow], result: ResultFields, noun: str) -> Figure:
    scr, rows = result.scr or 0.0, [row for row in by_size(rows) if row["standalone"] or row["contribution"]]
    steps = standalone_steps(rows, result, noun, MOST_STEPS)
    name = "value at risk" if is_adjusted(result) else "SCR"
    bars = [*steps, WaterfallBar(name, scr, is_total=True, interval=result.interval)]
    figure, (left, right) = panels(2, height=0.9 + 0.23 * len(bars), widths=(3, 2))
    _waterfall(left, bars, rounding_of(result))
    left.set(xlabel=f"Capital ({UNITS})", title="Standalone, and diversification")

    shown = rows if len(rows) <= MOST_STEPS else rows[: MOST_STEPS - 1]
    parts = [row["contribution"] for row in shown]
    if others := rows[len(shown) :]:
        parts.append(sum(row["contribution"] for row in others))
    parts += [bar.amount for bar in steps[len(parts) : -1]]  # any loss at the base
    right.barh(range(len(parts)), parts, _BAR, color=PALE)
    right.barh(len(bars) - 1, scr, _BAR, color=BLUE)
    for place, row in enumerate(shown):
        right.plot(row["contribution_interval"], [place, place], color=INK, lw=1.2)
    right.axvline(0, color=GREY, lw=0.8)
    name_rows(right, [""] * len(bars))
    right.tick_params(axis="y", length=0)
    right.set(xlabel=f"Amount ({UNITS})", title="Contributions")
    return figure


def risks(result: ResultFields) -> Figure:
    assert result.risks
    return _split(result.risks, result, "risk")


def units(result: ResultFields) -> Figure:
    assert result.units
    return _split(result.units, result, "unit")


def _contributions(parts: Sequence[WaterfallBar], result: ResultFields, noun: str) -> Figure:
    bars = gathered(parts, MOST_CONTRIBUTIONS, f"{noun}s")
    figure, (axes,) = panels(height=0.7 + 0.24 * len(bars))
    for row, bar in enumerate(bars):
        _draw_bar(axes, row, bar, 0.0, rounding_of(result))
    _finish(axes, bars, _LONGEST_ITEM)
    axes.set(xlabel=f"Contribution to the SCR ({UNITS})")
    return figure


def groups(result: ResultFields) -> Figure | None:
    ranked = sorted(result.groups or (), key=lambda group: -abs(group["scr"]))
    parts = [WaterfallBar(group["name"], group["scr"], interval=group.get("interval")) for group in ranked]
    return _contributions(parts, result, group_noun(result)) if len(parts) > 1 else None


def item_contributions(result: ResultFields) -> Figure | None:
    parts = [
        WaterfallBar(
            row["item"] if row["fund"] is None else f"{shortened(row['fund'], 22)}: {shortened(row['item'], 20)}",
            amount,
            interval=row["contribution_interval"],
        )
        for row in result.balance_sheet or ()
        if (amount := row["contribution"])
    ]
    return _contributions(parts, result, "item") if len(parts) > 1 else None


def bridge(found: ComparisonFields) -> Figure:
    before, after = found.before["value"], found.after["value"]
    assert found.steps and before is not None and after is not None
    steps = [WaterfallBar(s["name"], s["change"], interval=s.get("interval")) for s in found.steps if s["change"]]
    steps = gathered(steps, MOST_STEPS, "steps")
    if runs_noise(found):
        steps.append(WaterfallBar("the runs' own errors", runs_noise(found)))
    name = label(found)
    first = WaterfallBar(f"{name} before", before, is_total=True, interval=found.before["interval"])
    last = WaterfallBar(f"{name} after", after, is_total=True, interval=found.after["interval"])
    figure, (axes,) = panels(height=1.4 + 0.3 * len(steps))
    _waterfall(axes, [first, *steps, last], rounding_of_change(found))
    axes.set(xlabel=f"{name[0].upper()}{name[1:]} ({UNITS})")
    return figure
