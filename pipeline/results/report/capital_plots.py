"""Waterfalls: from standalone figures to the SCR, and from one SCR to another."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scrflow.pipeline.methods.findings import CapitalRow
from scrflow.pipeline.results.compared import ComparisonFields, label, runs_noise
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, PALE, UNITS, name_rows, panels
from scrflow.pipeline.results.sections.capital import by_size, has_base_loss
from scrflow.pipeline.results.sections.numbers import formatter

MOST_STEPS = 15
_BAR = 0.62


class _Bar(NamedTuple):
    name: str
    amount: float
    is_total: bool = False
    """A total stands on zero, and a step on the end of the bar before it."""
    interval: Sequence[float] | None = None
    """Of the amount."""


def _largest(steps: Sequence[_Bar]) -> list[_Bar]:
    """In their own order, and the small ones as one."""
    kept = sorted(steps, key=lambda bar: -abs(bar.amount))[:MOST_STEPS]
    bars = [bar for bar in steps if bar in kept]
    if others := [bar.amount for bar in steps if bar not in kept]:
        bars.append(_Bar("all others", sum(others)))
    return bars


def _waterfall(axes: Axes, bars: Sequence[_Bar], finest: float = 0.0) -> None:
    """An amount as small as the `finest` shows two digits."""
    number, end = formatter(100 * max(abs(bar.amount) for bar in bars), finest), 0.0
    for row, bar in enumerate(bars):
        start = 0.0 if bar.is_total else end
        if row:
            axes.vlines(end, row - 1, row, color=GREY, lw=0.6, zorder=1)
        end = start + bar.amount
        axes.barh(row, bar.amount, _BAR, start, color=BLUE if bar.is_total else ORANGE if bar.amount > 0 else GREEN)
        text = number(bar.amount) if bar.is_total or bar.amount <= 0 else f"+{number(bar.amount)}"
        text = text.replace("-", "\N{MINUS SIGN}")
        reach = [start + amount for amount in bar.interval or ()]
        axes.plot(reach, [row] * len(reach), color=INK, lw=1.2)
        axes.annotate(text, (max(start, end, *reach), row), (4, 0), textcoords="offset points", va="center", size=8)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.use_sticky_edges = False
    low, high = axes.get_xlim()
    axes.set_xlim(low, high + 0.14 * (high - low))  # room for the last figure
    name_rows(axes, [bar.name for bar in bars])


def _split(rows: list[CapitalRow], scr: float, base_loss: float) -> Figure:
    rows = [row for row in by_size(rows) if row["standalone"] or row["contribution"]]
    base = [_Bar("loss at the base", base_loss)] if has_base_loss(base_loss, scr) else []
    alone = _largest([_Bar(row["name"], row["standalone"]) for row in rows]) + base
    bars = [*alone, _Bar("diversification", scr - sum(bar.amount for bar in alone)), _Bar("SCR", scr, is_total=True)]
    figure, (left, right) = panels(2, height=1.0 + 0.27 * len(bars), widths=(3, 2))
    _waterfall(left, bars)
    left.set(xlabel=f"Capital ({UNITS})", title="Standalone, and diversification")

    shown, others = rows[:MOST_STEPS], rows[MOST_STEPS:]
    parts = [row["contribution"] for row in shown]
    if others:
        parts.append(sum(row["contribution"] for row in others))
    parts += [bar.amount for bar in base]
    right.barh(range(len(parts)), parts, _BAR, color=PALE)
    right.barh(len(bars) - 1, scr, _BAR, color=BLUE)
    for place, row in enumerate(shown):
        right.plot(row["contribution_interval"], [place, place], color=INK, lw=1.2)
    right.axvline(0, color=GREY, lw=0.8)
    name_rows(right, [""] * len(bars))
    right.tick_params(axis="y", length=0)
    right.set(xlabel=f"Contribution ({UNITS})", title="Contributions, with 95% intervals")
    return figure


def risks(result: ResultFields) -> Figure:
    assert result.risks and result.scr is not None
    return _split(result.risks, result.scr, result.base_loss or 0.0)


def units(result: ResultFields) -> Figure:
    assert result.units and result.scr is not None
    return _split(result.units, result.scr, 0.0)


def bridge(found: ComparisonFields) -> Figure:
    before, after = found.before["value"], found.after["value"]
    assert found.steps and before is not None and after is not None
    steps = _largest([_Bar(s["name"], s["change"], interval=s.get("interval")) for s in found.steps if s["change"]])
    if runs_noise(found):
        steps.append(_Bar("the runs' own errors", runs_noise(found)))
    name = label(found)
    first, last = _Bar(f"{name} before", before, is_total=True), _Bar(f"{name} after", after, is_total=True)
    figure, (axes,) = panels(height=1.4 + 0.3 * len(steps))
    smallest = min((abs(bar.amount) for bar in steps), default=0.0)
    _waterfall(axes, [first, *steps, last], max(smallest, 1e-4 * abs(after)))
    axes.set(xlabel=f"{name[0].upper()}{name[1:]} ({UNITS})")
    return figure
