"""The look that all plots share. They are made without pyplot, so they touch no window and no back end."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter

from scrflow.pipeline.results.words import shortened

INK, BLUE, PALE, RED, GREY = "#1d2733", "#1f4e79", "#b9cde0", "#a8322d", "#66707c"
ORANGE, GREEN = "#c07a1c", "#2e7d5b"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#6b4f9b", GREY)
DASHES = ("-", "--", "-.", ":")
UNITS = "model's units"
_WIDTH_INCHES = 8.0
_LARGE = ((1e9, "bn"), (1e6, "m"))
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "figure.constrained_layout.wspace": 0.06,
    "figure.constrained_layout.hspace": 0.06,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "svg.fonttype": "none",
}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


class _FullTicks(Formatter):
    """Ticks in full, with no offset or factor in a corner to overlook."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.10g}"

    def format_ticks(self, values: list[float]) -> list[str]:
        reach = max(map(abs, values), default=0.0)
        step = abs(values[1] - values[0]) if len(values) > 1 else reach or 1.0
        size, suffix = next((unit for unit in _LARGE if reach >= unit[0] and step >= unit[0] / 100), (1, ""))
        labels = ("0" if abs(x) <= 1e-6 * step else self(x / size) + suffix for x in values)
        return [self.fix_minus(label) for label in labels]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """A user's own matplotlib settings, such as LaTeX for text, are set aside."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
        yield


def literal(name: str, longest: int = 32) -> str:
    """A user's name as a label. Between dollar signs matplotlib would see a formula."""
    return shortened(name, longest).replace("$", r"\$")


def name_currency(figure: Figure, currency: str | None) -> None:
    """Plots label their amounts with `UNITS`, which this replaces if the job gives a currency."""
    if currency:
        for text in figure.findobj(Text):
            if UNITS in text.get_text():
                text.set_text(text.get_text().replace(UNITS, literal(currency, 20)))


def plain_ticks(axis: Axis, most: int = 5, *, whole: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole))
    axis.set_major_formatter(_FullTicks())


def _power(value: float, position: float) -> str:
    if 1e-4 <= value < 1e12:
        size, suffix = next((unit for unit in _LARGE if value >= unit[0]), (1, ""))
        return f"{value / size:,g}{suffix}"
    digits, exponent = f"{value:.0e}".split("e")
    raised = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"10{raised}" if digits == "1" else f"{digits}·10{raised}"


def log_scale(axes: Axes, which: str) -> None:
    """Call it once the data are drawn."""
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axis.set_major_formatter(_power)
    axis.set_minor_formatter(NullFormatter())


def panels(
    count: int = 1, columns: int = 2, height: float = 3.0, widths: Sequence[float] | None = None
) -> tuple[Plot, list[Axes]]:
    """`height` is that of a row of panels, in inches. `widths` are the columns' proportions."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(_WIDTH_INCHES, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns, width_ratios=widths)
    found = [figure.add_subplot(grid[i]) for i in range(count)]
    for axes in found:
        axes.grid(color="#e4e8ec", linewidth=0.6)
        axes.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=8, width=0.6)
        plain_ticks(axes.xaxis, 8 if columns == 1 else 5 if columns == 2 else 4)
        plain_ticks(axes.yaxis, 6)
    return figure, found


def name_rows(axes: Axes, names: Sequence[str], longest: int = 32) -> None:
    """For bars or points at heights 0, 1 and so on, the first at the top."""
    axes.set_yticks(range(len(names)), [literal(name, longest) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(visible=False, axis="y")


def legend_above(figure: Figure, handles: Sequence[Any], columns: int = 5) -> None:
    labels = [handle.get_label() for handle in handles]
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(handles), columns))


def inline_svg(figure: Figure, name: str) -> str:
    """An element for an HTML page. Its text is escaped by matplotlib, and its ids are unique to `name`."""
    with styled(), matplotlib.rc_context({"svg.hashsalt": name}):
        figure.savefig(
            text := io.StringIO(), format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    svg = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
