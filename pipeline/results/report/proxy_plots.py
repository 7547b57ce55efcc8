"""Plots of a proxy or a metamodel, and of their tests. Each takes a result that has its field."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scrflow.pipeline.methods.findings import SCR_REGION, ProxySummary, ValidationSet
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    RED,
    UNITS,
    legend_above,
    literal,
    panels,
    plain_ticks,
)
from scrflow.pipeline.results.sections.numbers import significant
from scrflow.tasks.arrays import Floats
from scrflow.tasks.estimate import Z95

MOST_CURVES, MOST_PANELS = 12, 6
_REACH = 3  # times the size that 95% of the errors keep within: a few beyond it would flatten all others


def _bases(proxy: ProxySummary) -> dict[str, float]:
    return {driver["name"]: driver["base"] for driver in proxy["drivers"]}


def curves(result: ResultFields) -> Figure | None:
    assert result.proxy
    if not (shown := result.proxy["curves"][:MOST_CURVES]):
        return None
    figure, found = panels(len(shown), 2 if len(shown) == 4 else 3, height=3.0 if len(shown) <= 3 else 2.0)
    for axes, curve in zip(found, shown, strict=True):
        marks = [
            *axes.plot(curve["x"], curve["value"], color=BLUE, label="Proxy"),
            axes.fill_between(curve["x"], curve["low"], curve["high"], color=PALE, lw=0, label="95% band"),
            axes.axvline(_bases(result.proxy)[curve["driver"]], color=GREY, ls=":", lw=1, label="Base"),
        ]
        axes.set(xlabel=literal(curve["driver"]))
    figure.supylabel(f"Value at the horizon ({UNITS})", fontsize=9)
    figure.supxlabel("Drivers (each in its own unit)", fontsize=9)
    legend_above(figure, marks)
    return figure


def surfaces(result: ResultFields) -> Figure | None:
    assert result.proxy
    shown = [s for s in result.proxy["surfaces"] if np.ptp(s["x"]) and np.ptp(s["y"])][:MOST_PANELS]
    if not shown:
        return None
    figure, found = panels(len(shown), height=2.8)
    for axes, surface in zip(found, shown, strict=True):
        filled = axes.contourf(surface["x"], surface["y"], np.transpose(surface["value"]), 10, cmap="Blues")
        axes.plot(*map(_bases(result.proxy).__getitem__, surface["drivers"]), "o", color="white", mec=INK, ms=5)
        bar = figure.colorbar(filled, ax=axes, label=f"Value ({UNITS})")
        plain_ticks(bar.ax.yaxis)
        plain_ticks(axes.xaxis, 4)
        bar.ax.tick_params(labelsize=8)
        x, y = (f"{literal(name, 22)} (level)" for name in surface["drivers"])
        axes.set(xlabel=x, ylabel=y)
        axes.grid(visible=False)
    return figure


def _against_diagonal(axes: Axes, x: Sequence[float], y: Sequence[float]) -> None:
    ends = [min(*x, *y), max(*x, *y)]
    axes.plot(ends, ends, color=GREY, lw=0.8)
    axes.plot(x, y, "o", color=BLUE, ms=3, alpha=0.75, mew=0)


def _sets(result: ResultFields) -> tuple[Figure, list[tuple[Axes, ValidationSet]]]:
    assert result.validation
    sets = result.validation["sets"][:MOST_PANELS]
    figure, found = panels(len(sets), height=2.9)
    for axes, points in zip(found, sets, strict=True):
        some = f" (worst {len(points['value']):,} points)" if len(points["value"]) < points["points"] else ""
        axes.set_title(f"{literal(points['name'], 24)}: {'pass' if points['passed'] else 'FAIL'}{some}")
    return figure, list(zip(found, sets, strict=True))


def _error_histogram(axes: Axes, errors: Floats, standard_errors: list[float] | None) -> None:
    """For points that were picked for their like proxy values, whose Q-Q plot would be flat whatever the proxy."""
    noise = float(np.sqrt(np.mean(np.square(standard_errors or 0.0))))
    reach = max(float(np.abs(errors).max()), 3 * noise) or 1.0
    edges, x = np.linspace(-reach, reach, 22), np.linspace(-reach, reach, 201)
    axes.hist(errors, edges.tolist(), color=PALE, edgecolor="white", linewidth=0.4)
    if noise > reach / 20:  # a curve narrower than a bar would tower over them
        height = len(errors) * (edges[1] - edges[0]) / (noise * np.sqrt(2 * np.pi))
        axes.plot(x, height * np.exp(-((x / noise) ** 2) / 2), color=BLUE, lw=1)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.set(xlabel=f"Proxy less full ({UNITS})", ylabel="Points (count)")


def qq(result: ResultFields) -> Figure:
    figure, found = _sets(result)
    for axes, points in found:
        errors = np.subtract(points["proxy"], points["value"])
        if points["name"] == SCR_REGION or np.std(points["proxy"]) < np.std(errors):
            _error_histogram(axes, errors, points["standard_error"])
        else:
            _against_diagonal(axes, sorted(points["value"]), sorted(points["proxy"]))
            axes.set(xlabel=f"Full valuations, sorted ({UNITS})", ylabel=f"Proxy, sorted ({UNITS})")
    return figure


def validation_errors(result: ResultFields) -> Figure:
    figure, found = _sets(result)
    for axes, points in found:
        values, errors = points["proxy"], np.subtract(points["proxy"], points["value"])
        if points["standard_error"] is not None:
            noise = 1.96 * np.array(points["standard_error"])
            axes.vlines(values, errors - noise, errors + noise, color=PALE, lw=0.8)
        axes.plot(values, errors, "o", color=BLUE, ms=3, mew=0)
        axes.axhline(0, color=GREY, lw=0.8)
        axes.set(xlabel=f"Proxy ({UNITS})", ylabel=f"Proxy less full ({UNITS})")
    return figure


def proxy_check(result: ResultFields) -> Figure:
    """Errors go against the proxy's loss. Against the valued one, noise alone would give them a slope."""
    assert result.proxy_check and result.scr is not None
    proxy, valued, bands = result.proxy_check["proxy"], result.proxy_check["valued"], result.proxy_check["bands"]
    figure, (losses, errors) = panels(2, height=3.4)
    gaps = np.subtract(proxy, valued)
    reach = max(_REACH * float(np.quantile(np.abs(gaps), 0.95)), 0.05 * float(np.ptp(proxy)))
    is_off, gaps = np.abs(gaps) > reach, gaps.clip(-reach, reach)
    _against_diagonal(losses, np.compress(~is_off, proxy).tolist(), np.compress(~is_off, valued).tolist())
    losses.set(xlabel=f"Proxy's loss ({UNITS})", ylabel=f"Valued loss ({UNITS})", title="Proxy against full valuation")
    edges = np.clip([bands[0]["low"], *(band["high"] for band in bands)], min(proxy), max(proxy))
    means, noises = np.array([(band["mean_error"], Z95 * band["noise"]) for band in bands]).T
    marks = [
        errors.stairs(noises, edges, baseline=-noises, fill=True, color=PALE, lw=0, label="95% of the noise"),
        errors.stairs(means, edges, baseline=None, color=ORANGE, lw=1.4, label="Mean error", zorder=3),
        errors.axvline(result.scr, color=RED, lw=0.8, label="SCR"),
    ]
    errors.plot(np.compress(~is_off, proxy), gaps[~is_off], "o", color=BLUE, ms=2.5, alpha=0.6, mew=0)
    if is_off.any():
        label = f"Off the scale, by up to {significant(float(np.abs(np.subtract(proxy, valued)).max()))}"
        for axes, heights in ((losses, proxy - gaps), (errors, gaps)):
            (mark,) = axes.plot(np.compress(is_off, proxy), heights[is_off], "x", color=INK, ms=4, label=label)
        marks.append(mark)
    errors.axhline(0, color=GREY, lw=0.8)
    errors.use_sticky_edges = False
    errors.set(xlabel=f"Proxy's loss ({UNITS})", ylabel=f"Proxy less valued ({UNITS})", title="The errors")
    legend_above(figure, marks)
    return figure


def held_out(result: ResultFields) -> Figure | None:
    assert result.metamodel
    if not (points := result.metamodel["held_out"]):
        return None
    figure, (axes,) = panels(height=3.2)
    _against_diagonal(axes, [point["value"] for point in points], [point["predicted"] for point in points])
    axes.set(xlabel=f"Simulated value ({UNITS})", ylabel=f"Predicted value ({UNITS})")
    return figure
