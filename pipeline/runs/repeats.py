"""A study's blocks. Each row is one whole run of a job, in a worker's memory and with its own seed."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.own_model.loader import keep_reads
from scrflow.pipeline.loading.recipe import Recipe
from scrflow.pipeline.methods.planning import cut, size_text
from scrflow.pipeline.runs.preparation import Prepared, prepare
from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.shapes import Cutter, call_memory
from scrflow.pipeline.schema.values import from_json
from scrflow.storage.store.layout import chunk_bytes
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.spans import assemble, spans
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign
from scrflow.tasks.statistic import Statistic, Summary, fold
from scrflow.tasks.stored import Document

COLUMNS = ("estimate", "low", "high", "cost", "seconds", "warned")
"""The interval is NaN if the method gives none."""

_MEMORY_LIMIT = 2**31


def require_memory(stages: list[Stage]) -> None:
    if (size := sum(stage.block_count * sum(chunk_bytes(stage)) for stage in stages)) > _MEMORY_LIMIT:
        raise InputError(
            f"A study holds each repeat in one worker's memory, up to {size_text(_MEMORY_LIMIT)}, and this job needs "
            f"{size_text(size)}. Study a smaller job."
        )


class MemoryEngine:
    """Gives the same bits as the runner, with no store."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._seed = model, seed
        self._stages: dict[str, Stage] = {}
        self._blocks: dict[str, dict[Block, BlockValues]] = {}
        self._decisions: dict[str, Any] = {}

    def simulate(self, stage: Stage) -> None:
        if stage.name not in self._stages:
            if stage.effort and not stage.effort.is_stated:  # nothing is shared out, and nothing can be lost
                stage = cut(stage, stage.scenarios * stage.paths)
            self._stages[stage.name] = stage
            require_memory(list(self._stages.values()))
            self._blocks[stage.name] = {b: compute_block(self._model, stage, b, self._seed) for b in stage.blocks()}
            stopping.check()

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        held, blocks = self._stages[stage.name], self._blocks[stage.name]
        parts = (assemble(held, span, ((b, blocks[b]) for b in held.blocks(span))) for span in spans(stage))
        return fold(statistic, (statistic.summarise(self._model, part) for part in parts))

    def tell(self, news: str) -> None:
        """A repeat has no one to tell."""

    def stage_names(self) -> list[str]:
        return list(self._stages)

    def decided(self, name: str) -> Any:
        return self._decisions.get(name)

    def decide(self, name: str, choose: Callable[[], Any]) -> Any:
        if name not in self._decisions:
            self._decisions[name] = choose()
        return self._decisions[name]


@dataclass(frozen=True)
class RepeatsDesign(StageDesign):
    job: Document
    recipe: Document


@functools.lru_cache(maxsize=2)
def _prepared(store: RunStore, name: str) -> Prepared:
    design = RepeatsDesign.of(store.manifest.stages[name])
    inputs = store.inputs()
    recipe, shared = (Recipe.from_document(found, inputs) for found in (design.recipe, store.manifest.model.recipe))
    if recipe.shipment and shared.shipment:
        recipe = dataclasses.replace(recipe, shipment=recipe.shipment.in_study(shared.shipment))
    prepared = prepare(Job._at(Path(), from_json(design.job)), recipe)
    keep_reads(prepared.problem.model, store.files)
    if not prepared.problem.is_compiled:
        cutter = Cutter(prepared.problem, {}, call_memory(prepared.job._cluster))
        for stage in prepared.stages:
            cutter.cut(stage, None, 1)  # times the model
        prepared.problem.model.call_sizes = cutter.call_sizes
    return prepared


def compute_repeats(context: WorkerContext, stage: Stage, block: Block) -> BlockValues:
    prepared, rows = _prepared(context.store, stage.name), []
    method = prepared.job._method
    measure = method.measure(prepared.problem)
    for repeat in stage.scenarios_of(block):
        started, seed = time.perf_counter(), prepared.job._seed + repeat
        problem = dataclasses.replace(prepared.problem, seed=seed)
        findings = method.estimate(problem, MemoryEngine(problem.model, seed)).findings
        estimate, interval, cost = measure.of(findings)
        warned = bool(findings.warnings or prepared.warnings)
        rows.append([estimate, *(interval or (math.nan, math.nan)), cost, time.perf_counter() - started, warned])
    return BlockValues(np.array(rows, dtype=np.float64)[:, None, :], {})
