"""Simulations that grow by a stage at a time, so that no path is ever computed twice."""

import math
import re
from collections.abc import Callable

from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import REPLICATES, Problem, plan_stage
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.blocks import sets
from scrflow.tasks.blocks.sets import SetsDesign
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.sampling.sobol import POINT_LIMIT
from scrflow.tasks.stage import Source, Stage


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


def plan_sets(
    problem: Problem,
    name: str,
    source: Source,
    first: int,
    design: SetsDesign,
    replicates: int = REPLICATES,
    columns: tuple[str, ...] | None = None,
    path_cost: int = 1,
) -> Stage:
    """Paths from today or from the design's scenario, in sets whose size follows from the model alone.

    The `columns` are the model's by default: its policies, or the lines of its balance sheet.
    """
    by_line = columns is None and source in ("inner", "today")
    columns, unit = columns or problem.probe.policies[source], SAMPLERS[problem.sampler].unit
    work = (problem.model.dimension("inner" if source == "inner" else "today") + len(columns)) * path_cost
    size = power_of_two(2**22 // work, 64, 2**15)
    longest = max(len(sets.replicate_paths(r, replicates, unit, first, design.paths)) for r in range(replicates))
    return plan_stage(
        problem,
        name,
        source,
        replicates * math.ceil(longest / size),
        min(size, longest),
        batches=1,
        state=sets.STATE,
        path_cost=path_cost,
        by_line=by_line,
        keep_paths=False,
        kind="sets",
        stream="today",
        first=first,
        policies=columns,
        replicates=replicates,
        set_paths=POINT_LIMIT,
        design=design.document(),
    )


def start_sets(
    problem: Problem, engine: Engine, name: str, source: Source, paths: int, replicates: int = REPLICATES
) -> list[Stage]:
    """Without waiting for them."""

    def plan(part: str, first: int, count: int) -> Stage:
        return plan_sets(problem, part, source, first, SetsDesign(count), replicates)

    return grow(engine, name, paths, plan)


def simulate_sets(
    problem: Problem, engine: Engine, name: str, source: Source, paths: int, replicates: int = REPLICATES
) -> sets.SetTotals:
    return reducer(engine, *start_sets(problem, engine, name, source, paths, replicates))(
        sets.Totals(source, replicates)
    )
