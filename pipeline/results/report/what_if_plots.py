"""Plots of the rows of `what_if`."""

import contextlib
import datetime
import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scrflow.pipeline.methods.findings import LossDistribution, WhatIfRow
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    INK,
    PALE,
    RED,
    UNITS,
    legend_above,
    literal,
    log_scale,
    name_rows,
    panels,
)
from scrflow.pipeline.results.report.waterfall import is_adjusted
from scrflow.pipeline.results.sections.capital import moves_of, value_changes_of
from scrflow.tasks.arrays import Floats

MOST_CHANGES, MOST_CURVES = 25, 12
_BINS, _MOST_DATES, _MOST_TICKS, _MOST_MARKERS = 56, 6, 12, 40


def what_if(result: ResultFields) -> Figure | None:
    """Dated moves have a plot of their own."""
    if not (rows := [row for row in result.what_if or () if not row.get("date")][:MOST_CHANGES]):
        return None
    figure, (axes,) = panels(height=1.1 + 0.25 * len(rows))
    lows, highs = zip(*(row["interval"] for row in rows), strict=True)
    marks: list[Any] = [
        axes.hlines(range(len(rows)), lows, highs, color=PALE, lw=5, label="95% interval"),
        *axes.plot([row["scr"] for row in rows], range(len(rows)), "o", color=BLUE, label="SCR after the change"),
    ]
    if result.scr is not None:
        marks.append(axes.axvline(result.scr, color=RED, lw=1, label="The job's own SCR"))
    name_rows(axes, [row["change"] for row in rows])
    axes.set(xlabel=f"SCR ({UNITS})", ylabel="Change")
    legend_above(figure, marks)
    return figure


def _spread_out(rows: list[WhatIfRow], most: int) -> list[WhatIfRow]:
    return [rows[i] for i in np.unique(np.linspace(0, len(rows) - 1, most).round().astype(int))] if rows else []


def _draw_distribution(
    panes: list[Axes], edges: Floats, found: LossDistribution, scr: float, level: float, **style: Any
) -> Any:
    losses, chances = np.array(found["losses"]), np.array(found["exceedance"])
    shares = -100 * np.diff(np.interp(edges, losses, chances))
    (line,) = panes[0].plot((edges[1:] + edges[:-1]) / 2, shares, **style)
    shown = chances <= max(0.2, 2 * (1 - level))
    panes[1].plot(losses[shown], 100 * chances[shown], **style)
    panes[1].plot(scr, 100 * (1 - level), "o", color=style["color"])
    return line


def what_if_distributions(result: ResultFields) -> Figure | None:
    rows = [row for row in result.what_if or () if "loss_distribution" in row and row["level"] == result.level]
    undated = [row for row in rows if not row["date"]][:MOST_CURVES]
    rows = undated + _spread_out([row for row in rows if row["date"]], min(MOST_CURVES - len(undated), _MOST_DATES))
    if not rows or result.loss_distribution is None or result.scr is None or result.level is None:
        return None
    every = [result.loss_distribution, *(row["loss_distribution"] for row in rows)]
    low, high = min(found["losses"][0] for found in every), max(found["losses"][-1] for found in every)
    margin = 1e-9 * (high - low) or 0.01 * (abs(low) or 1.0)  # so that an atom at either end is inside
    edges = np.linspace(low - margin, high + margin, _BINS + 1)
    figure, panes = panels(2, height=2.9 + 0.2 * (len(rows) // 3))
    own = {"color": PALE, "lw": 4, "label": "The job itself"}
    lines = [_draw_distribution(panes, edges, result.loss_distribution, result.scr, result.level, **own)]
    for row, (dashes, colour) in zip(rows, itertools.product(DASHES, COLOURS), strict=False):
        style = {"color": colour, "ls": dashes, "lw": 1.2, "label": literal(row["change"], 40)}
        lines.append(_draw_distribution(panes, edges, row["loss_distribution"], row["scr"], result.level, **style))
    log_scale(panes[1], "y")
    step = f"{edges[1] - edges[0]:.3g}"
    panes[0].set(
        xlabel=f"Loss ({UNITS})", ylabel=f"Density (% of scenarios per {step})", title="Distribution of the loss"
    )
    panes[1].set(xlabel=f"Loss ({UNITS})", ylabel="Chance of a larger loss (%, log scale)", title="The tail")
    legend_above(figure, lines, columns=3)
    return figure


def _along_dates(axes: Axes, rows: list[WhatIfRow], *, by_time: bool) -> Floats:
    """Labels the axis, and returns each row's place on it: its day if all are rising ISO dates, or else its number."""
    places = np.arange(float(len(rows)))
    with contextlib.suppress(ValueError):
        days = np.array([datetime.date.fromisoformat(row["change"]).toordinal() for row in rows], np.float64)
        places = days if by_time and (np.diff(days) > 0).all() else places
    ticks = np.unique(np.abs(places[:, None] - np.linspace(places[0], places[-1], _MOST_TICKS)).argmin(axis=0))
    labels = [literal(rows[i]["change"], 28) for i in ticks]
    axes.set_xticks(places[ticks], labels, rotation=30, ha="right", rotation_mode="anchor")
    return places


def solvency(result: ResultFields) -> Figure | None:
    """Over the dates. Moves with no date are no series, so no line joins them."""
    if len(rows := moves_of(result)) < 2:
        return None
    is_series, has_ratio = all(row["date"] for row in rows), any(row["solvency_ratio"] is not None for row in rows)
    if not (is_series or has_ratio):
        return None
    figure, found = panels(2 if has_ratio else 1, columns=1, height=2.1)
    marker = "o"
    if is_series:
        marker = "o-" if len(rows) <= _MOST_MARKERS else "-"

    def draw(axes: Axes, values: list[Any], intervals: list[Any], colour: str, label: str) -> None:
        places = _along_dates(axes, rows, by_time=True)
        if intervals:
            low, high = np.array([interval or (np.nan, np.nan) for interval in intervals]).T
            if is_series:
                axes.fill_between(places, low, high, color=PALE, lw=0)
            else:
                axes.vlines(places, low, high, color=PALE, lw=5)
        axes.plot(places, np.array(values, np.float64), marker, color=colour, label=label)

    name = "net SCR" if is_adjusted(result) else "SCR"
    needed = [row.get("net_scr") or row["scr"] for row in rows]
    intervals: list[Any] = [row.get("net_scr_interval") or row["interval"] for row in rows]
    draw(found[-1], needed, intervals, BLUE, name[0].upper() + name[1:])
    found[-1].set(ylabel=f"Amount ({UNITS})", title=f"Own funds and the {name}" if has_ratio else f"The {name}")
    if has_ratio:
        draw(found[-1], [row["own_funds"] for row in rows], [], COLOURS[1], "Own funds")
        found[-1].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        ratios, intervals = ([row[key] for row in rows] for key in ("solvency_ratio", "solvency_ratio_interval"))
        draw(found[0], ratios, intervals, INK, "After the move")
        if result.solvency_ratio is not None:
            found[0].axhline(result.solvency_ratio, color=GREY, ls="--", lw=1, label="At the close")
        found[0].axhline(1, color=RED, lw=1, label="100%")
        found[0].yaxis.set_major_formatter(lambda value, _: f"{100 * value:,.6g}%")
        found[0].set(ylabel="Ratio (%)", title="Solvency ratio")
        found[0].tick_params(labelbottom=False)
        found[0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    return figure


def value_changes(result: ResultFields) -> Figure | None:
    rows = moves_of(result)
    if not (changes := {name: np.array(amounts) for name, amounts in value_changes_of(rows).items()}):
        return None
    names = sorted(changes, key=lambda name: -np.abs(changes[name]).max())
    bars = [(literal(name), changes[name]) for name in names]
    if len(bars) > len(COLOURS):
        bars[len(COLOURS) - 1 :] = [("all others", np.sum([b for _, b in bars[len(COLOURS) - 1 :]], axis=0))]
    figure, (axes,) = panels(height=2.7)
    places, marks = _along_dates(axes, rows, by_time=False), list[Any]()
    gains, falls = np.zeros(len(rows)), np.zeros(len(rows))
    for (name, amounts), colour in zip(bars, COLOURS, strict=False):
        marks.append(axes.bar(places, amounts, 0.6, np.where(amounts > 0, gains, falls), color=colour, label=name))
        gains, falls = gains + amounts.clip(min=0), falls + amounts.clip(max=0)
    size = 5 if len(rows) <= _MOST_MARKERS else 2
    marks += axes.plot(places, gains + falls, "D", color=INK, mec="white", mew=size / 8, ms=size, label="Total")
    axes.axhline(0, color=GREY, lw=0.8)
    axes.use_sticky_edges = False
    axes.grid(visible=False, axis="x")
    axes.set(
        ylabel=f"Change in value ({UNITS})",
        xlim=(min(-0.6, len(rows) / 2 - 3), max(len(rows) - 0.4, len(rows) / 2 + 2)),
    )
    legend_above(figure, marks)
    return figure


def profit_and_loss(result: ResultFields) -> Figure | None:
    if not (rows := [row for row in moves_of(result) if row.get("actual_own_funds") is not None]):
        return None
    figure, (levels, gaps) = panels(2, columns=1, height=1.9)
    line = "-" if all(row["date"] for row in rows) else ""
    marker = "" if line and len(rows) > _MOST_MARKERS else "o"
    places = _along_dates(gaps, rows, by_time=True)
    _along_dates(levels, rows, by_time=True)
    modelled, actual = [row["own_funds"] for row in rows], [row["actual_own_funds"] for row in rows]
    marks = [
        *levels.plot(places, np.array(modelled, np.float64), marker + line, color=BLUE, label="Modelled"),
        *levels.plot(places, np.array(actual, np.float64), marker + line, color=COLOURS[1], label="Actual"),
        levels.axhline(result.own_funds or 0.0, color=GREY, ls="--", lw=1, label="At the close"),
    ]
    levels.set(ylabel=f"Amount ({UNITS})", title="Own funds")
    levels.tick_params(labelbottom=False)
    low, high = np.array([row["unexplained_interval"] or (np.nan, np.nan) for row in rows]).T
    gaps.vlines(places, low, high, color=PALE, lw=5)
    gaps.plot(places, np.array([row["unexplained"] for row in rows], np.float64), "o", color=INK)
    gaps.axhline(0, color=GREY, lw=0.8)
    gaps.set(ylabel=f"Amount ({UNITS})", title="Unexplained: actual less modelled, with 95% intervals")
    legend_above(figure, marks)
    return figure
