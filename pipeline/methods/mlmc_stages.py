"""The stages of a multilevel run."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.series import grow
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.tasks.blocks.adaptive import EXTRAS
from scrflow.tasks.risk.inner_bias import InnerNoise
from scrflow.tasks.stage import Stage

_PILOT_SCENARIOS = 256
_TAIL_SCALE = 0.3  # of the loss's deviation, as for a normal loss at the usual levels


def pilot_stage(case: Case, paths: int) -> Stage:
    """About a twentieth of the paths, and at most 256 a scenario."""
    inner = 1 << int(math.log2(min(max(paths / 20 / _PILOT_SCENARIOS, 4), 256)))
    return plan_stage(case, "pilot", "inner", _PILOT_SCENARIOS, inner, batches=2)


def pilot_findings(case: Case, engine: Engine, pilot: Stage, value0: float) -> dict[str, float]:
    """The inner noise of a set of `paths`, in tail scales."""
    moments = engine.reduce(pilot, InnerNoise(np.zeros(1, np.int64), value0))
    total, noise = moments.variance.tolist()
    tail_scale = _TAIL_SCALE * math.sqrt(max(total - noise, total / 10, 1e-300))
    return {"noise": math.sqrt(2 * noise) / tail_scale, "paths": pilot.batch_paths}


def plan_level(case: Case, name: str, stream: str, first: int, count: int, level: int, plan: dict[str, Any]) -> Stage:
    """Sobol sets keep the size of level 0's, because the bias falls as 1 / K only in the number of sets."""
    inner = plan["inner"]
    fields: dict[str, Any] = {"stream": stream, "first": first, "set_paths": inner} | (
        {"replicates": 0} if level else {}
    )
    if not level or plan["threshold"] is None:
        return plan_stage(case, name, "inner", count, inner * 2**level, batches=min(level + 1, 2), **fields)
    groups = 2 ** (level + 1)  # the most that the larger count can hold of the smaller
    design = {"level": level, "paths": 0} | {key: plan[key] for key in ("inner", "threshold", "value0")}
    stage = plan_stage(
        replace(case, block_paths=case.block_paths and max(case.block_paths // (2 * inner), groups * 2)),
        name,
        "inner",
        count,
        2 * groups,
        batches=groups,
        extras=EXTRAS,
        path_cost=2 * inner,
        kind="adaptive",
        design=design,
        **fields,
    )
    return replace(stage, block_batches=groups)


def level_stages(case: Case, engine: Engine, level: int, scenarios: int, plan: dict[str, Any]) -> list[Stage]:
    name = f"level{level}{plan['name'].replace('_', '-') if level else ''}"
    return grow(
        engine, name, scenarios, lambda part, first, count: plan_level(case, part, name, first, count, level, plan)
    )
