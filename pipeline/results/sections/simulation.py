"""Tables about the simulation: its errors, choices and levels, the tail's drivers, and the projection over time."""

import math
from collections.abc import Callable, Iterator
from typing import Literal

from scrflow.pipeline.methods import caveat
from scrflow.pipeline.methods.findings import ConvergencePoint, DataChoice, TailDriver
from scrflow.pipeline.results.fields import ResultFields
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import formatter, percent, significant

_OWN_FORMATS: dict[str, Callable[[float], str]] = {"years": "{:.2f}".format, "default": percent}


def tail_shift(driver: TailDriver) -> float | None:
    """In standard deviations. None for a driver that moves only by rounding."""
    moves = driver["deviation"] > 1e-12 * abs(driver["mean"])
    return (driver["tail_mean"] - driver["mean"]) / driver["deviation"] if moves else None


def _tail_scenario(drivers: list[TailDriver]) -> Section:
    rows = [(d["driver"], d["mean"], d["deviation"], d["tail_mean"], tail_shift(d)) for d in drivers]
    return Section(
        "Tail scenario",
        ["driver", "overall mean", "standard deviation", "mean in the tail", "shift"],
        sorted(rows, key=lambda row: -abs(row[-1] or 0.0)),
        [str, *[significant] * 3, "{:+.2f}".format],
        "The shift is the mean in the tail less the overall mean, in standard deviations. It is a guide from a sample "
        "of the scenarios, and has no interval.",
        terminal_rows=0,
    )


def size_key(point: ConvergencePoint) -> Literal["inner_paths", "scenarios"]:
    return "inner_paths" if "inner_paths" in point else "scenarios"


def _convergence(points: list[ConvergencePoint]) -> Section:
    size = size_key(points[0])
    number = formatter(max(abs(point[end]) for point in points for end in ("low", "high")))
    return Section(
        "Convergence",
        [size.replace("_", " "), "SCR", "95% from", "to", "half-width"],
        [[p[size], p["scr"], p["low"], p["high"], (p["high"] - p["low"]) / 2] for p in points],
        ["{:,.0f}".format, *[number] * 4],
        "Each row is the estimate at the end of a round, with all the paths spent by then."
        if size == "inner_paths"
        else "Each row uses the run's first scenarios.",
        terminal_rows=0,
    )


def _errors(result: ResultFields, errors: dict[str, float]) -> Section:
    whole, is_guided = math.hypot(*errors.values()), result.effective_sample_size is not None
    figure = "corrected SCR" if result.correction and result.correction["scr"] != result.scr else "SCR"
    note = f"The components add in squares to the half-width of the {figure}'s interval."
    if is_guided:
        note += (
            f" The effective sample size near the SCR is {result.effective_sample_size:,.0f} scenarios. Pairing has "
            f"divided the variance of a loss there by {result.pairing_gain or 1:,.1f}."
        )
    return Section(
        "Error by component",
        ["component", "half-width", "share of its square"],
        [[name, error, (error / (whole or 1.0)) ** 2] for name, error in errors.items()],
        [str, formatter(whole), "{:.0%}".format],
        note,
        terminal_rows=len(errors) if is_guided else 0,
    )


def _choices(choices: list[DataChoice]) -> Section:
    def shown(value: float | str) -> str:
        return value if isinstance(value, str) else f"{value:,}" if isinstance(value, int) else significant(value)

    rows = [[choice["name"], choice["value"], choice["rule"]] for choice in choices]
    return Section("Choices that the data made", ["choice", "value", "rule"], rows, [str, shown, str], terminal_rows=0)


def sections(result: ResultFields) -> Iterator[Section]:
    if result.errors:
        yield _errors(result, result.errors)
    if result.choices:
        yield _choices(result.choices)
    if result.convergence:
        yield _convergence(result.convergence)
    if result.tail_scenario:
        yield _tail_scenario(result.tail_scenario)
    if result.projection:
        series, count = result.projection, len(result.projection["years"])
        steps = sorted({round(i * (count - 1) / 8) for i in range(9)})
        scales = {name: max(map(abs, values)) for name, values in series.items()}
        formats = [_OWN_FORMATS.get(name) or formatter(scale or max(scales.values())) for name, scale in scales.items()]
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
            + f" {caveat(result.method, 'levels')}".rstrip()
            + (f" Fitted rates: {rates}." if rates else ""),
            terminal_rows=30 if result.effective_sample_size is None else 0,
        )
