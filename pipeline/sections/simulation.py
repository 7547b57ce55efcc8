"""Tables about the simulation: its levels, and the projection over time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from scrflow.pipeline.sections import Section
from scrflow.pipeline.sections.numbers import formatter

if TYPE_CHECKING:
    from scrflow.pipeline.result import Result


def sections(result: "Result") -> Iterator[Section]:
    if result.projection:
        series, count = result.projection, len(result.projection["years"])
        steps = sorted({round(i * (count - 1) / 8) for i in range(9)})
        formats = ["{:.2f}".format, *(formatter(max(map(abs, values))) for values in list(series.values())[1:])]
        yield Section("Expected balance sheet", list(series), [[v[i] for v in series.values()] for i in steps], formats)
    if result.levels:
        rates = ", ".join(f"{name} 2^({rate:+.2f} level)" for name, rate in (result.level_rates or {}).items())
        yield Section(
            "Levels",
            ["level", "scenarios", "paths", "mean", "variance", "cost"],
            [
                [level[key] for key in ("level", "scenarios", "paths", "mean", "variance", "cost")]
                for level in result.levels
            ],
            [str, "{:,}".format, "{:,.0f}".format, "{:+.3e}".format, "{:.3e}".format, "{:,}".format],
            "Mean and variance are of a scenario's term in the chance of a loss beyond the SCR."
            + (f" Fitted rates: {rates}." if rates else ""),
            terminal_rows=30,
        )
