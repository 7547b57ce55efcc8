"""Plots of a study's estimates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from scrflow.pipeline.results.report.drawing import (
    BLUE,
    GREY,
    PALE,
    RED,
    UNITS,
    legend_above,
    name_rows,
    panels,
    plain_ticks,
    styled,
)
from scrflow.tasks.arrays import Floats

_MOST_CASES, _LONGEST_NAME = 60, 60
MOST_SEEDS = 200


class SeedFigures(NamedTuple):
    """Of one case, by seed. The ends are NaN if the method gives no interval."""

    first_seed: int
    estimates: Floats
    lows: Floats
    highs: Floats
    truth: float | None

    @property
    def has_intervals(self) -> bool:
        return not np.isnan(self.lows).any()


def seeds(found: SeedFigures) -> Figure:
    estimates, lows, highs = (own[:MOST_SEEDS] for own in (found.estimates, found.lows, found.highs))
    figure, (axes,) = panels(height=2.6)
    numbers = np.arange(1, len(estimates) + 1)
    marks = [axes.axhline(float(found.estimates.mean()), color=GREY, ls="--", lw=1, label="Mean")]
    colours = [BLUE] * len(numbers)
    if found.truth is not None:
        marks.append(axes.axhline(found.truth, color=RED, lw=1, label="True value; a red interval misses it"))
        colours = np.where((found.truth < lows) | (highs < found.truth), RED, BLUE).tolist()
    if found.has_intervals:
        axes.vlines(numbers, lows, highs, colors=colours, lw=0.9)
    axes.scatter(numbers, estimates, s=9, c=colours, zorder=3)
    plain_ticks(axes.xaxis, 8, whole=True)
    axes.set(xlabel=f"Repeat (the first has seed {found.first_seed})", ylabel=f"Figure ({UNITS})")
    legend_above(figure, marks)
    return figure


def boxes(names: Sequence[str], estimates: Sequence[Sequence[float]], references: Sequence[float | None]) -> Figure:
    count = min(len(estimates), _MOST_CASES)
    with styled():
        figure, (axes,) = panels(height=1.5 + 0.32 * count)
        axes.boxplot(
            estimates[:count],
            positions=range(count),
            orientation="horizontal",
            widths=0.55,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": PALE, "edgecolor": BLUE},
            medianprops={"color": BLUE, "linewidth": 1.5},
            whiskerprops={"color": BLUE},
            capprops={"color": BLUE},
            flierprops={"markersize": 3, "markeredgecolor": GREY},
        )
        known = [(row, value) for row, value in enumerate(references[:count]) if value is not None]
        if known:
            lows, highs = ([row + side for row, _ in known] for side in (-0.5, 0.5))
            mark = axes.vlines([value for _, value in known], lows, highs, color=RED, lw=1, label="Reference")
            figure.legend(handles=[mark], loc="outside upper right")
        name_rows(axes, names[:count], _LONGEST_NAME)
        cases = f", for the first {count} of {len(estimates):,} cases" if count < len(estimates) else ""
        axes.set_title(f"Estimates over {len(estimates[0]):,} seeds{cases}")
        axes.set_xlabel(f"Estimate ({UNITS}). A box holds the middle half, with the median.")
    return figure
