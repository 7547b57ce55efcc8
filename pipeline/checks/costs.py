"""A job's time, memory and store size, from the timing of a part of one block of each stage."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import psutil

from scrflow.deploy.settings import ClusterSettings
from scrflow.pipeline.checks.pacing import paced
from scrflow.pipeline.driver import Prepared
from scrflow.pipeline.methods.rounds import InRounds
from scrflow.pipeline.methods.series import plan_sets
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.storage.layout import chunk_bytes, stored_bytes
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.guided import EXTRAS
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.sampling.effective_dimension import sample_evaluations
from scrflow.tasks.stage import Block, Kind, Stage

_SECONDS = 0.4
_TIMED_KINDS: tuple[Kind, ...] = ("real-world", "steered", "sets", "representatives", "space-filling")
"""The others need the results of earlier stages, or simulate nothing."""
_MOST_TIMED_STAGES = 4
_BLOCK_SECONDS, _BYTE_SECONDS = 0.003, 2.5e-8  # to write, read back and reduce, as measured on a local disk
_LONG_BLOCK_SECONDS, _GOOD_BLOCK_SECONDS = 10, 2
_SLOW_PATH_SECONDS = 1e-3
_DASK_BYTES = 30 * 10**6
_BLOCK_COPIES = 4  # its values, their padded chunk, and the chunk's bytes as encoded and as written
_PATHS_A_GUIDE_SCENARIO, _FEWEST_GUIDE_SCENARIOS, _MOST_GUIDE_SCENARIOS = 4, 2**16, 2**26  # typical of real runs
_FIRST_ROUND_PATHS = 2**17


@dataclass(frozen=True)
class Costs:
    """With a tolerance, `core_seconds`, `seconds` and `store_bytes` are those of the first round."""

    core_seconds: float
    workers: int | None
    """Unknown for an existing cluster."""
    seconds: float | None
    seconds_per_million_paths: float | None
    most_core_seconds: float | None
    """With a tolerance, if the whole budget is spent."""
    block_seconds: float
    worker_bytes: int
    store_bytes: int
    advice: list[str]


def _block_paths(stage: Stage) -> int:
    return len(stage.scenarios_of(Block(0, 0))) * len(stage.paths_of(Block(0, 0)))


def _path_seconds(case: Case, stage: Stage) -> float:
    """Sampling and the scenario's own cost included. A closed form counts as one path."""
    if "superposition" in stage.design:  # one sample of the effective dimension is thousands of plain paths
        plain = plan_sets(case, stage.name, stage.source, 0, 2**18)
        each = sample_evaluations(case.model.dimension("today"), superposition=stage.design["superposition"])
        return each * _path_seconds(case, plain)
    width = len(stage.paths_of(Block(0, 0)))

    def part(size: int) -> Stage:
        paths = min(size, width)
        rows = min(math.ceil(size / paths), stage.scenarios)
        return replace(
            stage, scenarios=rows, block_scenarios=rows, paths=paths, batch_paths=min(stage.batch_paths, paths)
        )

    def attempt(size: int) -> None:
        compute_block(case.model, part(size), Block(0, 0), case.seed)

    attempt(2)  # loads the kernels
    size, seconds = paced(attempt, 2, _block_paths(stage), _SECONDS)
    return seconds * size / _block_paths(part(size))


def _later_stage(prepared: Prepared, paths: int) -> Stage:
    """Stands for what a method will plan once it has seen its first results."""
    method, case = prepared.job._method, prepared.case
    if method.name == "guided":
        inner, batches = max(1 << int(math.log2(max(paths, 1)) / 2), 8), 4
    elif method.name == "mlmc":
        inner, batches = 2 * (getattr(method, "inner", None) or 16), 1
    else:
        inner, batches = prepared.stages[0].paths, prepared.stages[0].batches
    return plan_stage(case, "later", "inner", max(paths // inner, 1), inner, batches=batches)


def _guide_stage(case: Case, paths: int) -> Stage:
    """Stands for the scenarios that guided values by its proxy alone, in all generations."""
    count = min(max(paths // _PATHS_A_GUIDE_SCENARIO, _FEWEST_GUIDE_SCENARIOS), _MOST_GUIDE_SCENARIOS)
    fields: dict[str, Any] = {"policies": ("loss",), "state": EXTRAS, "keep_paths": False, "design": {"paths": 0}}
    return plan_stage(case, "guide", "inner", count, batches=1, path_cost=0, **fields)


def _scenario_seconds(case: Case, stage: Stage) -> float:
    simulation = Simulation(case.model, replace(stage, state=case.probe.state), case.seed)
    return paced(lambda count: simulation.real_world(range(count)), 2, stage.block_scenarios, _SECONDS)[1]


def _workers(cluster: ClusterSettings) -> int | None:
    if cluster.kind == "local":
        from dask.system import CPU_COUNT

        return cluster.workers or int(CPU_COUNT)
    return {"inline": 1, "slurm": cluster.jobs * cluster.cores}.get(cluster.kind)


def _block_advice(stage: Stage, path_seconds: float) -> str:
    paths = 1 << int(math.log2(max(_GOOD_BLOCK_SECONDS / path_seconds, 1)))
    advice = (
        f"A block would take about {_block_paths(stage) * path_seconds:,.0f} s, and only finished blocks are kept. "
        f"Set method.block_paths = {paths:_}."
    )
    if (seconds := stage.batch_paths * path_seconds) > _LONG_BLOCK_SECONDS:
        advice += f" A block holds at least one batch, of {seconds:,.0f} s"
        advice += "." if stage.kind == "sets" else ": raise method.batches too, if the method has that key."
    return advice


def estimate(prepared: Prepared) -> Costs:
    case, method, stages = prepared.case, prepared.job._method, list(prepared.stages)
    planned = sum(stage.inner_paths for stage in stages)
    is_open = isinstance(method, InRounds) and method.tolerance is not None
    budget = method.most_paths if isinstance(method, InRounds) and is_open else getattr(method, "budget", None)
    if budget:
        stages.append(
            _later_stage(prepared, min(budget - planned, _FIRST_ROUND_PATHS) if is_open else budget - planned)
        )

    timed = [stage for stage in stages if stage.kind in _TIMED_KINDS]
    measure, rates = functools.partial(_path_seconds, case), dict[str, float]()
    for i, stage in enumerate(timed):  # the many levels of a multilevel run cost alike, by the path
        is_alike = i >= _MOST_TIMED_STAGES and (stage.source, stage.kind) == (timed[i - 1].source, timed[i - 1].kind)
        rates[stage.name] = rates[timed[i - 1].name] if is_alike else measure(stage)

    if method.name == "guided":
        stages.append(_guide_stage(case, stages[-1].inner_paths))
        rates["guide"] = _scenario_seconds(case, stages[-1])

    def work(stage: Stage) -> float:
        paths = stage.inner_paths or stage.scenarios
        return (
            paths * rates.get(stage.name, 0.0)
            + stage.block_count * _BLOCK_SECONDS
            + stored_bytes(stage) * _BYTE_SECONDS
        )

    workers, advice = _workers(prepared.job._cluster), []
    cores = min(workers or 1, psutil.cpu_count() or 1) if prepared.job._cluster.kind == "local" else workers or 1
    seconds = sum(work(stage) / stage.block_count * math.ceil(stage.block_count / cores) for stage in stages)
    blocks = [(stage, rates[stage.name]) for stage in timed]
    if is_open and budget:  # a later round can be as large as the budget, and then has the largest blocks
        blocks.append((_later_stage(prepared, budget), rates["later"]))
    block_seconds = 0.0
    if blocks:
        slowest, rate = max(blocks, key=lambda pair: _block_paths(pair[0]) * pair[1])
        if (block_seconds := _block_paths(slowest) * rate) > _LONG_BLOCK_SECONDS:
            advice.append(_block_advice(slowest, rate))

    if max(rates.values(), default=0.0) > _SLOW_PATH_SECONDS:
        advice.append("The model was timed on few paths. If its cost is mostly by the call, the run will be faster.")
    if budget:
        advice.append("This method sizes its stages as it goes, so time and store size can be out several times over.")

    store_bytes = sum(map(stored_bytes, stages)) + sum(map(len, prepared.recipe.inputs.values()))
    simulated = [stage for stage in timed if stage.inner_paths]
    main = max(simulated, key=lambda stage: (stage.name == "later", stage.inner_paths), default=None)
    held = psutil.Process().memory_info().rss + _BLOCK_COPIES * max(sum(chunk_bytes(stage)) for stage in stages)
    return Costs(
        core_seconds=sum(map(work, stages)),
        workers=workers,
        seconds=seconds if workers else None,
        seconds_per_million_paths=1e6 * rates[main.name] if main else None,
        most_core_seconds=max(budget * rates["later"], sum(map(work, stages))) if is_open and budget else None,
        block_seconds=block_seconds,
        worker_bytes=held + _DASK_BYTES,
        store_bytes=store_bytes,
        advice=advice,
    )
