"""Plots of the losses and of the simulation. Each takes a result that has its field."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    plain_ticks,
)
from scrflow.pipeline.results.sections.simulation import size_key, tail_shift
from scrflow.pipeline.results.summary import risk_formatter

MOST_BARS = 15
_BINS = 48


def _mark_risk(axes: Axes, result: ResultFields) -> list[Any]:
    assert result.scr is not None and result.level is not None
    number = risk_formatter(result)
    marks = [axes.axvline(result.scr, color=RED, label=f"SCR ({100 * result.level:.10g}% VaR) {number(result.scr)}")]
    if (shortfall := result.expected_shortfall) is not None:
        marks.append(axes.axvline(shortfall, color=INK, ls="--", lw=1, label=f"Expected shortfall {number(shortfall)}"))
    axes.set_xlabel(f"Loss ({UNITS})")
    return marks


def draw_histogram(axes: Axes, result: ResultFields) -> list[Any]:
    """Returns the marks, for a legend."""
    assert result.loss_distribution
    losses, chances = (np.array(result.loss_distribution[key]) for key in ("losses", "exceedance"))
    margin = 1e-9 * float(np.ptp(losses)) or 0.01 * (abs(losses[0]) or 1.0)  # so that an atom at either end is inside
    edges = np.linspace(losses[0] - margin, losses[-1] + margin, _BINS + 1)
    shares = -100 * np.diff(np.interp(edges, losses, chances, left=chances[0], right=chances[-1]))
    axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color=PALE, edgecolor="white", linewidth=0.4)
    axes.set(ylabel="Share of scenarios (% in each bar)", title="Distribution of the loss")
    return _mark_risk(axes, result)


def loss_distribution(result: ResultFields) -> Figure:
    assert result.loss_distribution and result.level is not None
    figure, (body, tail) = panels(2, height=3.2)
    legend_above(figure, draw_histogram(body, result))
    losses, chances = (np.array(result.loss_distribution[key]) for key in ("losses", "exceedance"))
    shown = chances <= max(0.2, 2 * (1 - result.level))
    tail.plot(losses[shown], 100 * chances[shown], color=BLUE)
    tail.axhline(100 * (1 - result.level), color=GREY, ls=":", lw=1)
    _mark_risk(tail, result)
    log_scale(tail, "y")
    tail.set(ylabel="Chance of a larger loss (%, log scale)", title="The tail")
    return figure


def draw_convergence(axes: Axes, result: ResultFields) -> None:
    assert result.convergence
    key = size_key(result.convergence[0])
    size, scr, low, high = (np.array([point[k] for point in result.convergence]) for k in (key, "scr", "low", "high"))
    axes.fill_between(size, low, high, color=PALE, alpha=0.5, linewidth=0, label="95% interval")
    axes.vlines(size, low, high, color=BLUE, linewidth=0.8)
    axes.plot(size, scr, "o-", color=BLUE, label="Estimate")
    if result.exact_scr is not None:
        axes.axhline(result.exact_scr, color=RED, ls="--", lw=1, label="Exact")
    log_scale(axes, "x")
    axes.set(xlabel=f"{key.replace('_', ' ').capitalize()} (count, log scale)", ylabel=f"SCR ({UNITS})")


def convergence(result: ResultFields) -> Figure | None:
    if len(result.convergence or ()) < 2:
        return None
    figure, (axes,) = panels(height=2.8)
    draw_convergence(axes, result)
    legend_above(figure, axes.get_legend_handles_labels()[0])
    return figure


def levels(result: ResultFields) -> Figure | None:
    """Only levels that are numbered form a sequence to draw."""
    rows = [row for row in result.levels or () if isinstance(row["level"], int)]
    if len(rows) < 2:
        return None
    figure, found = panels(3, columns=3, height=2.5)
    series = {
        "Size of the mean (chance)": [row["mean"] for row in rows],
        "Variance (chance²)": [row["variance"] for row in rows],
        "Cost (inner paths)": [float(row["cost"]) for row in rows],
    }
    for axes, (label, values) in zip(found, series.items(), strict=True):
        sizes = [abs(value) or np.nan for value in values]
        axes.plot([row["level"] for row in rows], sizes, "o-", color=BLUE)
        if not np.isnan(sizes).all():
            log_scale(axes, "y")
        plain_ticks(axes.xaxis, 8, whole=True)
        axes.set(xlabel="Level", ylabel=label)
    return figure


def tail_scenario(result: ResultFields) -> Figure | None:
    rows = sorted(result.tail_scenario or (), key=lambda row: -abs(tail_shift(row) or 0.0))[:MOST_BARS]
    if len(rows) < 2:
        return None
    figure, (axes,) = panels(height=0.8 + 0.25 * len(rows))
    axes.barh(range(len(rows)), [tail_shift(row) or 0.0 for row in rows], 0.6, color=BLUE)
    axes.axvline(0, color=GREY, lw=0.8)
    name_rows(axes, [row["driver"] for row in rows])
    axes.set(xlabel="Mean in the tail less overall mean (standard deviations)", ylabel="Driver")
    return figure


def balance_sheet(result: ResultFields) -> Figure | None:
    series = dict(result.projection or {})
    years, default = series.pop("years"), series.pop("default", None)
    if not series and not default:
        return None
    figure, found = panels(2 if series and default else 1, height=3.2)
    lines = []
    for i, (name, values) in enumerate(series.items()):
        style = {"color": COLOURS[i % len(COLOURS)], "ls": DASHES[i % len(DASHES)]}
        lines += found[0].plot(years, values, label=literal(name.replace("_", " ")), **style)  # type: ignore[arg-type]
    if lines:
        found[0].set(xlabel="Time (years)", ylabel=f"Expected amount ({UNITS})", title="Balances")
        legend_above(figure, lines)
    if default:
        found[-1].plot(years, 100 * np.array(default), color=INK)
        found[-1].set(xlabel="Time (years)", ylabel="Chance of default by then (%)", title="Default")
    return figure


def effective_dimension(result: ResultFields) -> Figure:
    assert result.effective_dimension
    shares, truncation = result.effective_dimension["leading_shares"], result.effective_dimension["truncation"]
    figure, (axes,) = panels(height=2.8)
    axes.plot(range(1, len(shares) + 1), 100 * np.array(shares), "o-" if len(shares) <= 64 else "-", color=BLUE)
    legend_above(figure, [axes.axvline(truncation, color=RED, lw=1, label=f"Truncation dimension {truncation}")])
    plain_ticks(axes.xaxis, 8, whole=True)
    axes.set(xlabel="Leading normals (count)", ylabel="Variance explained (%)")
    return figure
