"""Simulations that grow by a stage at a time, so that no path is ever computed twice."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.planning import REPLICATES, Case, plan_stage
from scrflow.tasks.blocks import sets
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.sampling.sobol import POINT_LIMIT
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.statistic import Statistic, Summary, fold


def grow(engine: Engine, name: str, total: int, plan: Callable[[str, int, int], Stage]) -> list[Stage]:
    """Simulated stages that hold items 0 to `total`: stored ones as far as they reach, and then a new one.

    `plan(name, first, count)` makes a stage. The first is called NAME, and later ones NAME_FIRST_STOP.
    """
    parts = {name: (0, engine.decide(f"size of {name}", lambda: total))}
    for stored in engine.stage_names():
        if match := re.fullmatch(rf"{re.escape(name)}_(\d+)_(\d+)", stored):
            parts[stored] = (int(match[1]), int(match[2]))
    stages, reached = [], 0
    while reached < total:
        fitting = [(stop, part) for part, (first, stop) in parts.items() if first == reached and stop <= total]
        stop, part = max(fitting, default=(total, f"{name}_{reached}_{total}"))
        stages.append(plan(part, reached, stop - reached))
        engine.simulate(stages[-1])
        reached = stop
    return stages


def reduce_all(engine: Engine, stages: Sequence[Stage], statistic: Statistic[Summary]) -> Summary:
    return fold(statistic, (engine.reduce(stage, statistic) for stage in stages))


def plan_sets(
    case: Case, name: str, source: Source, first: int, count: int, replicates: int = REPLICATES, **options: Any
) -> Stage:
    """Paths from today, in sets whose size follows from the model alone."""
    columns = options.get("policies") or case.probe.policies[source]
    work = (case.model.dimension("today") + len(columns)) * options.get("path_cost", 1)
    size = 1 << int(math.log2(min(max(2**22 // work, 64), 2**15)))
    shares = (sets.replicate_paths(r, replicates, SAMPLERS[case.sampler].unit, first, count) for r in range(replicates))
    longest = max(map(len, shares))
    options |= {"design": {"paths": count, **options.get("design", {})}, "stream": "today"}
    return plan_stage(
        case,
        name,
        source,
        replicates * math.ceil(longest / size),
        min(size, longest),
        batches=1,
        extras=sets.STATE,
        kind="sets",
        first=first,
        replicates=replicates,
        set_paths=POINT_LIMIT,
        **options,
    )


def simulate_sets(
    case: Case, engine: Engine, name: str, source: Source, paths: int, replicates: int = REPLICATES, **options: Any
) -> sets.SetTotals:
    def plan(part: str, first: int, count: int) -> Stage:
        return plan_sets(case, part, source, first, count, replicates, **options)

    return reduce_all(engine, grow(engine, name, paths, plan), sets.Totals(source, replicates))
