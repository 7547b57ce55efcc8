"""Plots of the drivers' dependence and of the loss's percentiles. Each takes a result that has its field."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from scrflow.pipeline.methods.findings import UNTRUSTED
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.report.drawing import BLUE, GREY, INK, RED, UNITS, legend_above, literal, panels

_MOST_NUMBERED = 12  # drivers, whose cells have room for a figure
_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


def correlations(result: ResultFields) -> Figure | None:
    assert result.dependence
    names, matrix = result.dependence["drivers"], np.array(result.dependence["matrix"])
    if len(names) < 3 or not result.dependence["pairs"]:
        return None
    figure, (axes,) = panels(height=min(2.0 + 0.28 * len(names), 7.0))
    edges = np.arange(len(names) + 1) - 0.5
    # As a picture, the cells take a few kilobytes in the page.
    cells = axes.pcolormesh(edges, edges, matrix, cmap="RdBu", vmin=-1, vmax=1, rasterized=len(names) > _MOST_NUMBERED)
    labels, size = [literal(name, 20) for name in names], 8 if len(names) <= 30 else 6
    axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
    axes.set_yticks(range(len(names)), labels, fontsize=size)
    axes.set(xlabel="Driver", ylabel="Driver", ylim=(edges[-1], edges[0]))
    axes.grid(visible=False)
    for (i, j), value in np.ndenumerate(matrix if len(names) <= _MOST_NUMBERED else np.empty((0, 0))):
        axes.text(j, i, f"{value:.2f}", ha="center", va="center", size=8, color="white" if abs(value) > 0.6 else INK)
    figure.colorbar(cells, ax=axes, label="Correlation").ax.tick_params(labelsize=8)
    return figure


def percentiles(result: ResultFields) -> Figure:
    assert result.percentiles and result.level is not None
    figure, (axes,) = panels(height=3.2)
    marks = []
    for label, colour, is_trusted in (("With its 95% interval", BLUE, True), ("Not supported", GREY, False)):
        if rows := [row for row in result.percentiles if (row["basis"] not in UNTRUSTED) == is_trusted]:
            scores = ndtri([row["percentile"] for row in rows])
            axes.vlines(scores, *zip(*(row["interval"] for row in rows), strict=True), color=colour, lw=0.9)
            marks += axes.plot(scores, [row["loss"] for row in rows], "o", color=colour, ms=3, label=label)
    marks.append(axes.axvline(float(ndtri(result.level)), color=RED, lw=0.8, zorder=1, label="The SCR's level"))
    axes.axhline(0, color=GREY, lw=0.8)
    axes.set_xticks(ndtri(_TICKS), [f"{100 * level:g}%" for level in _TICKS])
    axes.set(xlabel="Percentile of the loss: good years to the left, bad years to the right", ylabel=f"Loss ({UNITS})")
    legend_above(figure, marks)
    return figure
