"""Plots of the projection: the ratio's fan, breaches, payments, and the trade-off between policies."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scrflow.pipeline.methods.orsa_findings import OrsaPolicy
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import (
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    UNITS,
    legend_above,
    literal,
    panels,
)
from scrflow.pipeline.results.sections.numbers import years
from scrflow.pipeline.results.sections.orsa import MEDIAN, QUANTILES, policy_names, projected, stated_ratio
from scrflow.pipeline.results.words import told_apart
from scrflow.tasks.arrays import Floats

_LONGEST_LABEL, _LABEL_INCHES, _FRAME_INCHES = 30, 0.16, 0.9
_REACH, _HIGHEST_USUAL_RATIO = 4.0, 5.0
_BAR = 0.36
_LINE_COLOURS = [colour for colour in COLOURS if colour not in (BLUE, RED, GREY)]  # those have meanings in the fan


@dataclass(frozen=True)
class _EndLabel:
    text: str
    x: float
    y: float
    """These two are the point that it names."""
    colour: str


def _labelled_panel(labels: int, least_height: float) -> tuple[Figure, Axes]:
    figure, (axes,) = panels(height=max(least_height, _FRAME_INCHES + _LABEL_INCHES * (labels + 1)))
    return figure, axes


def _spread(wanted: Floats, gap: float) -> Floats:
    """Rising heights from 0 to 1, each near the one wanted and at least `gap` from the next."""
    steps = gap * np.arange(len(wanted))
    pushed_up = np.maximum.accumulate(wanted - steps)
    pushed_down = np.minimum.accumulate((wanted - steps)[::-1])[::-1]
    return np.asarray(((pushed_up + pushed_down) / 2).clip(0, 1 - steps[-1]) + steps)


def _label_at_the_right(figure: Figure, axes: Axes, labels: Sequence[_EndLabel]) -> None:
    """Each with a thin line to its point. Call it once the limits of the axes are set."""
    (low, high), labels = axes.get_ylim(), sorted(labels, key=lambda label: label.y)
    shown = np.clip([label.y for label in labels], low, high)
    heights = _spread((shown - low) / (high - low), _LABEL_INCHES / (figure.get_figheight() - _FRAME_INCHES))
    for label, y, height in zip(labels, shown, heights, strict=True):
        beyond = " \N{UPWARDS ARROW}" if label.y > high else " \N{DOWNWARDS ARROW}" if label.y < low else ""
        axes.annotate(
            label.text + beyond,
            (label.x, y),
            (1.05, height),
            textcoords="axes fraction",
            va="center",
            size=8,
            color=label.colour,
            annotation_clip=False,
            arrowprops={"arrowstyle": "-", "color": label.colour, "lw": 0.5, "alpha": 0.5, "relpos": (0, 0.5)},
        )


def _labels(names: Sequence[str]) -> list[str]:
    return [literal(name, _LONGEST_LABEL) for name in told_apart(names, _LONGEST_LABEL)]


def _styles(colours: Sequence[str]) -> Iterator[tuple[str, str]]:
    return itertools.cycle(itertools.product(DASHES, colours))


def _styled(policies: Sequence[OrsaPolicy]) -> Iterator[tuple[str, OrsaPolicy, tuple[str, str]]]:
    """Each with its label, dashes and colour. The job's own is the only blue one."""
    styles = itertools.chain([("-", BLUE)], _styles([colour for colour in COLOURS if colour != BLUE]))
    return zip(_labels(policy_names(policies)), policies, styles, strict=False)


def _ratio_limits(ratios: Floats, today: float, medians: Floats) -> tuple[float, float]:
    """They hold the `ratios`, but for any far beyond the usual: a ratio is huge where its SCR is near zero."""
    usual = max(1.0, abs(today), min(abs(float(np.median(medians))), _HIGHEST_USUAL_RATIO))
    low, high = max(float(ratios.min()), -usual), min(float(ratios.max()), _REACH * usual)
    margin = 0.05 * max(high - low, 0.1)
    return low - margin, high + margin


def _thresholds(policy: OrsaPolicy) -> dict[float, str]:
    """By ratio, the label of its line."""
    meanings = {1.0: ["breach"]}
    for barrier, meaning in ((policy["inject_below"], "injections"), (policy["dividend_above"], "dividends")):
        if barrier is not None:
            meanings.setdefault(barrier, []).append(meaning)
    return {at: f"{stated_ratio(at)}: {', '.join(names)}" for at, names in meanings.items()}


def ratio_fan(result: ResultFields) -> Figure:
    today, rows, (own, *_) = projected(result)
    scenarios, thresholds, start = result.orsa_scenarios or [], _thresholds(own), today["ratio"]
    fan = np.array([[start, *(row["ratio_quantiles"][level] for row in rows)] for level in QUANTILES])
    paths = [np.array([start, *(row["ratio"] for row in scenario["years"])]) for scenario in scenarios]
    every = np.concatenate([fan.ravel(), list(thresholds), *paths])
    low, high = _ratio_limits(every, start, fan[QUANTILES.index(MEDIAN)])

    def in_per_cent(ratios: Floats) -> Floats:
        far = 100 * (high - low)  # a browser may not draw a line to a point much further off
        return np.asarray(100 * ratios.clip(low - far, high + far))

    figure, axes = _labelled_panel(len(thresholds) + len(scenarios), 3.6)
    times, (lowest, lower, median, higher, highest) = range(len(rows) + 1), in_per_cent(fan)
    marks: list[Any] = [
        *axes.plot(times, median, "o-", color=BLUE, lw=2, zorder=4, label="Median"),
        axes.fill_between(times, lower, higher, color=PALE, lw=0, zorder=1.1, label="25% to 75% of paths"),
        axes.fill_between(times, lowest, highest, color=PALE, alpha=0.4, lw=0, label="5% to 95% of paths"),
    ]
    labels = []
    for at, text in thresholds.items():
        colour, dashes = (RED, "-") if at == 1 else (GREY, "--")
        axes.axhline(100 * at, color=colour, ls=dashes, lw=1)
        labels.append(_EndLabel(text, len(rows), 100 * at, colour))
    names = _labels([scenario["name"] for scenario in scenarios])
    for name, path, (dashes, colour) in zip(names, paths, _styles(_LINE_COLOURS), strict=False):
        axes.plot(times, in_per_cent(path), color=colour, ls=dashes, lw=1.2, zorder=3)
        labels.append(_EndLabel(name, len(rows), 100 * path[-1], colour))
    cut = "; the axis cuts off the furthest ratios" if every.min() < low or every.max() > high else ""
    axes.set(xticks=times, xlim=(-0.01 * len(rows), 1.01 * len(rows)), ylim=(100 * low, 100 * high))
    axes.set(xlabel=f"Years from today{cut}", ylabel="Solvency ratio (%)")
    _label_at_the_right(figure, axes, labels)
    legend_above(figure, marks)
    return figure


def breach_chances(result: ResultFields) -> Figure:
    _, rows, policies = projected(result)
    figure, axes = _labelled_panel(len(policies), 2.6)
    times, labels, top = [row["year"] for row in rows], [], 1.0
    for name, policy, (dashes, colour) in _styled(policies):
        chances = 100 * np.array([[row["breach_chance"], *row["breach_chance_interval"]] for row in policy["years"]])
        middle, low, high = chances.T
        order = 3 if policy["name"] is None else 2
        axes.fill_between(times, low, high, color=colour, alpha=0.15, lw=0)
        axes.vlines(times, low, high, color=colour, lw=1)
        axes.plot(times, middle, "o", color=colour, ls=dashes, ms=3, zorder=order, clip_on=False)
        labels.append(_EndLabel(name, times[-1], middle[-1], colour))
        top = max(top, chances.max())
    axes.set(xticks=times, xlim=(0.8, len(rows) + 0.2), ylim=(0, min(1.08 * top, 100)))
    axes.set(xlabel="Years from today", ylabel="Chance of a breach so far (%)")
    if len(policies) > 1:
        _label_at_the_right(figure, axes, labels)
    return figure


def payments(result: ResultFields) -> Figure | None:
    rows = projected(result)[1]
    dividends = np.array([[row["dividend"], *row["dividend_interval"]] for row in rows])
    injections = np.array([[row["injection"], *row["injection_interval"]] for row in rows])
    if not (dividends[:, 0].any() or injections[:, 0].any()):
        return None
    figure, (axes,) = panels(height=2.5)
    times, bars = np.array([row["year"] for row in rows]), []
    for name, amounts, side, colour in (("Dividends", dividends, -1, GREEN), ("Injections", injections, 1, ORANGE)):
        places = times + side * _BAR / 2
        bars.append(axes.bar(places, amounts[:, 0], _BAR, color=colour, label=name))
        axes.vlines(places, amounts[:, 1], amounts[:, 2], color=INK, lw=1.2)
    axes.grid(visible=False, axis="x")
    axes.set(xticks=times, xlim=(0, len(rows) + 1), xlabel="Years from today", ylabel=f"Mean ({UNITS})")
    legend_above(figure, bars)
    return figure


def trade_off(result: ResultFields) -> Figure | None:
    _, rows, policies = projected(result)
    if len(policies) == 1:
        return None
    figure, axes = _labelled_panel(len(policies), 3.0)
    labels = []
    for name, policy, (_, colour) in _styled(policies):
        totals = policy["totals"]
        x, y = 100 * totals["breach_chance"], totals["net_dividends"]
        axes.plot([100 * end for end in totals["breach_chance_interval"]], [y, y], color=colour, lw=1.5)
        axes.plot([x, x], totals["net_dividends_interval"], color=colour, lw=1.5)
        axes.plot(x, y, "D" if policy["name"] is None else "o", color=colour, ms=5, clip_on=False)
        labels.append(_EndLabel(name, x, y, colour))
    axes.margins(0.1)
    left, right = axes.get_xlim()
    axes.set_xlim(max(min(left, right - 1), 0), min(max(right, left + 1), 100))
    axes.set(xlabel=f"Chance of a breach within {years(len(rows))} (%)", ylabel=f"Net dividends ({UNITS})")
    _label_at_the_right(figure, axes, labels)
    return figure
