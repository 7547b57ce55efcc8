"""Box plots of a study's estimates."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from scrflow.pipeline.results.report.drawing import BLUE, GREY, PALE, RED, UNITS, name_rows, panels, styled

_MOST_CASES, _LONGEST_NAME = 60, 60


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
