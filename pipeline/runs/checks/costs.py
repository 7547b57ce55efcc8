"""A job's time, memory and store size, from the same timings by which a run cuts its blocks."""

import math
from dataclasses import dataclass, replace

import psutil

from scrflow.deploy.cluster import planned_slots
from scrflow.pipeline.methods.method import Method
from scrflow.pipeline.questions.orsa.stages import planned_stages
from scrflow.pipeline.runs.checks.projection import ProjectionCosts, projection_costs
from scrflow.pipeline.runs.preparation import Prepared
from scrflow.pipeline.runtime.shapes import TASK_SECONDS, Cut, Cutter, call_memory
from scrflow.storage.store.layout import chunk_bytes, stored_bytes
from scrflow.tasks.stage import Stage

_BYTE_SECONDS = 1.5e-8  # to read back and reduce, as measured on a local disk
_STAGE_SECONDS = 0.1  # for which the workers wait while a stage is made and reduced
_WORKER_TRIAL_SHARE = 0.5  # a worker builds the model too, but makes a third of the trial's calls
_LONG_BLOCK_SECONDS = 100
_MOST_CORES = 2**14
_DASK_BYTES = 30 * 10**6
_BLOCK_COPIES = 4  # its values, their padded chunk, and the chunk's bytes as encoded and as written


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
    useful_cores: int
    """The most that the job would keep busy for half of their time."""
    orsa: ProjectionCosts | None
    """The projection's part. The times and the store's size above include it."""


def _cut(cutter: Cutter, stage: Stage, slots: int) -> Cut:
    """Timed even where a run would not need to."""
    found = cutter.cut(stage, None, slots)
    if found.task_seconds is None and stage.effort and cutter.can_time(stage):
        return replace(found, task_seconds=cutter.seconds(stage, stage.effort, stage.block_paths))
    return found


def _work(cut: Cut) -> float:
    stage = cut.stage
    full_tasks = stage.scenarios * stage.paths / (cut.share_paths or stage.block_paths)
    return full_tasks * (cut.task_seconds or 0.0) + cut.tasks * TASK_SECONDS + stored_bytes(stage) * _BYTE_SECONDS


def _seconds(cuts: list[Cut], cores: int) -> float:
    """With one stage after another."""
    return sum(max(_work(cut) / cut.tasks * math.ceil(cut.tasks / cores), cut.tasks * TASK_SECONDS) for cut in cuts)


def _useful_cores(cutter: Cutter, stages: list[Stage]) -> int:
    work, cores = sum(_work(_cut(cutter, stage, 1)) for stage in stages), 1
    while cores < _MOST_CORES:
        seconds = _seconds([_cut(cutter, stage, 2 * cores) for stage in stages], 2 * cores)
        if work < cores * (seconds + _STAGE_SECONDS * len(stages)):
            break
        cores *= 2
    return cores


def _block_advice(cuts: list[Cut], slots: int, method: Method) -> list[str]:
    slowest, largest = max(cuts, key=lambda cut: cut.task_seconds or 0.0), max(cuts, key=_work)
    is_stated = slowest.stage.effort is not None and slowest.stage.effort.is_stated
    if (seconds := slowest.task_seconds or 0.0) > _LONG_BLOCK_SECONDS:
        remedy = "A block holds at least one batch, so it cannot be shorter."
        if "batches" in type(method).model_fields and not getattr(method, "budget", None):
            remedy = "A block holds at least one batch: raise method.batches."
        if is_stated and slowest.stage.block_paths > slowest.stage.batch_paths:
            remedy = "Leave method.block_paths out, and blocks are cut by their cost."
        return [f"A block would take about {seconds:,.0f} s, and only finished blocks are kept. {remedy}"]
    if is_stated and largest.tasks < slots:
        return [f"There are {largest.tasks:,} blocks for {slots:,} workers. Leave method.block_paths out to fill them."]
    return []


def _setting_up(prepared: Prepared, cutter: Cutter, trial_seconds: float) -> tuple[float, float]:
    """The seconds of the coordinator, and of each worker. They are much of a short run of a slow model."""
    if prepared.problem.is_compiled:  # what it took here was compiling, which is done once
        return 0.0, 0.0
    has_workers = prepared.job._cluster.kind != "inline"
    return trial_seconds + cutter.timing_seconds, _WORKER_TRIAL_SHARE * trial_seconds if has_workers else 0.0


def estimate(prepared: Prepared, trial_seconds: float) -> Costs:
    """`trial_seconds` is what it took to build and try the model."""
    problem, cluster, stages = prepared.problem, prepared.job._cluster, list(prepared.stages)
    if later := prepared.job._method.later_work(problem, stages):
        stages += [later.stage, *later.others]
    workers, cutter = planned_slots(cluster), Cutter(problem, {}, call_memory(cluster))
    slots = workers or 1
    simulated = [stage for stage in stages if stage.inner_paths and cutter.can_time(stage)]
    main = later.stage if later else max(simulated, key=lambda stage: stage.inner_paths, default=None)
    largest = _cut(cutter, later.at_most if later and later.at_most else main, slots) if main else None
    cuts = [_cut(cutter, stage, slots) for stage in stages]
    first, on_each = _setting_up(prepared, cutter, trial_seconds)
    setting_up = first + on_each * min(slots, max(cut.tasks for cut in cuts))
    core_seconds, every = setting_up + sum(map(_work, cuts)), [*cuts, *([largest] if largest else [])]

    advice = _block_advice(every, slots, prepared.job._method)
    if later and later.is_rough:
        advice.append("This method sizes its stages as it goes, so time and store size can be out several times over.")
    cores = min(slots, psutil.cpu_count() or 1) if cluster.kind == "local" else slots
    held = psutil.Process().memory_info().rss + _BLOCK_COPIES * max(sum(chunk_bytes(cut.stage)) for cut in cuts)
    is_capped = later is not None and later.at_most is not None
    orsa = projection_costs(prepared.orsa) if prepared.orsa else None
    projecting = orsa.core_seconds if orsa else 0.0
    stored = [cut.stage for cut in cuts] + (planned_stages(prepared.orsa) if prepared.orsa else [])
    return Costs(
        core_seconds=core_seconds + projecting,
        workers=workers,
        seconds=first + on_each + _seconds(cuts, cores) + projecting / min(cores, orsa.useful_cores if orsa else 1)
        if workers
        else None,
        seconds_per_million_paths=1e6 * _work(largest) / largest.stage.inner_paths if largest else None,
        most_core_seconds=max(setting_up + _work(largest), core_seconds) + projecting
        if largest and is_capped
        else None,
        block_seconds=max(cut.task_seconds or 0.0 for cut in every),
        worker_bytes=held + cutter.call_bytes + _DASK_BYTES,
        store_bytes=sum(map(stored_bytes, stored)) + sum(map(len, prepared.recipe.inputs.values())),
        advice=advice,
        useful_cores=max(_useful_cores(cutter, stages), orsa.useful_cores if orsa else 1),
        orsa=orsa,
    )
