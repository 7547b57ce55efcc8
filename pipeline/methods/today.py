"""Today's value, stated by the model or simulated, and the findings that every SCR method ends with."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.portrait import Sitter, sorted_rows
from scrflow.pipeline.methods.series import plan_sets, simulate_sets
from scrflow.pipeline.planning import Case
from scrflow.tasks.arrays import Floats
from scrflow.tasks.risk.estimate import Estimate
from scrflow.tasks.stage import Stage

FEWEST_PATHS, _MOST_DEFAULT_PATHS = 2**14, 2**27


def today_paths(case: Case, asked: int | None, share: float) -> int:
    """As asked, or else the power of two at or below the method's `share` of paths; 0 if the model states its value."""
    if case.value0 is not None:
        return 0
    return asked + asked % 2 if asked else 1 << int(math.log2(min(max(share, FEWEST_PATHS), _MOST_DEFAULT_PATHS)))


def today_stages(case: Case, paths: int) -> list[Stage]:
    return [plan_sets(case, "today", "today", 0, paths)] if paths else []


@dataclass(frozen=True)
class Today:
    value: float
    standard_error: float | None = None
    half_width: float = 0.0
    paths: int = 0
    loss_half_width: float = 0.0
    """How far that error can move the risk measures, once `weigh_today` has found it."""


def value_today(case: Case, engine: Engine, paths: int) -> Today:
    if case.value0 is not None:
        return Today(case.value0)
    totals = simulate_sets(case, engine, "today", "today", paths)
    value, (error, half_width) = float(totals.output.mean[0]), totals.output_error("today", case.sampler) or (0.0, 0.0)
    return Today(value, error, half_width, paths)


def weigh_today(case: Case, engine: Engine, today: Today, sitter: Sitter) -> Today:
    """Find how far the error in today's value moves the VaR and the shortfall. A loss need not be linear in it."""
    if not today.paths:
        return today

    def measures(value0: float) -> Floats:
        losses, weights = sorted_rows(engine, replace(sitter, value0=value0, drivers=()))
        weights = weights / weights.sum()
        var = losses[min(np.searchsorted(np.cumsum(weights), case.level), len(losses) - 1)]
        return np.array([var, var + (weights * np.maximum(losses - var, 0)).sum() / (1 - case.level)])

    low, base, high = (measures(today.value + side * today.half_width) for side in (-1, 0, 1))
    return replace(today, loss_half_width=float(np.abs([low - base, high - base]).max()))


def risk_findings(
    case: Case, today: Today, var: Estimate, shortfall: Estimate, inner_paths: int, covers: list[str], **others: Any
) -> dict[str, Any]:
    """The result's fields, with the error in today's value carried into both intervals."""
    if today.paths:
        var, shortfall = var.with_noise(today.loss_half_width), shortfall.with_noise(today.loss_half_width)
        covers = [*covers, "the simulation of today's value"]
    if (beyond := others.get("outer", math.inf) * (1 - case.level)) < 9.5:
        others["warnings"] = [
            *others.get("warnings", []),
            f"The expected shortfall rests on {beyond:.0f} scenarios, and its interval is then too narrow. "
            "Raise method.outer.",
        ]
    return {
        "scr": var.value,
        "interval": var.interval,
        "expected_shortfall": shortfall.value,
        "expected_shortfall_interval": shortfall.interval,
        "value0": today.value,
        "value0_standard_error": today.standard_error,
        "inner_paths": inner_paths + today.paths,
        "interval_covers": covers,
        **others,
    }
