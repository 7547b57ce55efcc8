"""Today's value, stated by the model or simulated, and the findings that every SCR method ends with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.tasks.risk.estimate import Estimate
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import ValueMoments

SET_PATHS = 1024
"""Paths from today are stored as the means of independent sets, which lie along the scenario axis."""

_FEWEST_SETS, _MOST_DEFAULT_SETS = 16, 2**17


def today_stages(case: Case, asked: int | None, inner_paths: int, sampler: str) -> list[Stage]:
    """One stage, or none if the model states its value."""
    if case.value0 is not None:
        return []
    default = min(max(inner_paths // 4 // SET_PATHS, _FEWEST_SETS), _MOST_DEFAULT_SETS)
    sets = math.ceil(asked / SET_PATHS) if asked else default
    return [plan_stage(case, "today", "today", sets, SET_PATHS, sampler=sampler, batches=1)]


@dataclass(frozen=True)
class Today:
    value: float
    standard_error: float | None = None
    loss_half_width: float = 0.0
    """How far its error can move a loss, at 95%."""
    paths: int = 0


def value_today(case: Case, engine: Engine, stages: list[Stage]) -> Today:
    if case.value0 is not None:
        return Today(case.value0)
    (stage,) = stages
    engine.simulate(stage)
    moments = engine.reduce(stage, ValueMoments())
    value, error = float(moments.mean[0]), math.sqrt(moments.variance[0] / moments.count)
    half_width = error * float(stdtrit(moments.count - 1, 0.975))
    state, values = case.probe.sample
    base, moved = (case.model.loss(state, values, v, range(len(values))) for v in (value, value + half_width))
    return Today(value, error, float(np.abs(moved - base).max()), stage.inner_paths)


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
