"""A study's blocks. Each row is one whole run of a job, in a worker's memory and with its own seed."""

import dataclasses
import functools
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from scrflow.pipeline import stopping
from scrflow.pipeline.driver import Prepared, findings_of, prepare
from scrflow.pipeline.job import Job
from scrflow.pipeline.planning import size_text
from scrflow.pipeline.recipe import Recipe
from scrflow.pipeline.tables import from_json
from scrflow.storage.layout import chunk_bytes
from scrflow.storage.store import RunStore
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.spans import assemble, spans
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, BlockValues, Stage
from scrflow.tasks.statistic import Statistic, Summary, fold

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
            self._stages[stage.name] = stage
            require_memory(list(self._stages.values()))
            self._blocks[stage.name] = {b: compute_block(self._model, stage, b, self._seed) for b in stage.blocks()}
            stopping.check()

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        blocks = self._blocks[stage.name]
        parts = (assemble(stage, span, ((b, blocks[b]) for b in stage.blocks(span))) for span in spans(stage))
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


@functools.lru_cache(maxsize=2)
def _prepared(store: RunStore, design: str) -> Prepared:
    found = json.loads(design)
    return prepare(Job._at(Path(), from_json(found["job"])), Recipe.from_document(found["recipe"], store.inputs()))


def compute_repeats(store: RunStore, stage: Stage, block: Block) -> BlockValues:
    prepared, rows = _prepared(store, json.dumps(stage.design)), []
    for repeat in stage.scenarios_of(block):
        started, seed = time.perf_counter(), prepared.job._seed + repeat
        case = dataclasses.replace(prepared.case, seed=seed)
        found = findings_of(dataclasses.replace(prepared, case=case), MemoryEngine(case.model, seed), in_full=False)
        is_risk = found.get("scr") is not None
        estimate, cost = (
            (found["scr"], found["inner_paths"] or found["outer"]) if is_risk else (found["mean"], found["evaluations"])
        )
        interval = found.get("interval" if is_risk else "mean_interval") or (math.nan, math.nan)
        rows.append([estimate, *interval, cost, time.perf_counter() - started, bool(found.get("warnings"))])
    return BlockValues(np.array(rows, dtype=np.float64)[:, None, :], {})
