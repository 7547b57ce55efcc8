"""Repeats a job over seeds and varied keys, and measures its errors.

Each row of a study's stage is one whole run of the job, in a worker's memory and with its own seed.
"""

import dataclasses
import functools
import itertools
import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.own_model.loader import keep_reads
from scrflow.pipeline.loading.recipe import Recipe
from scrflow.pipeline.methods.planning import cut, size_text
from scrflow.pipeline.results.study import Study
from scrflow.pipeline.runs.coordinator import session
from scrflow.pipeline.runs.fingerprint import study_fingerprint, with_new_defaults
from scrflow.pipeline.runs.preparation import Prepared, find_store, prepare
from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.progress import Progress
from scrflow.pipeline.runtime.shapes import Cutter, call_memory
from scrflow.pipeline.schema.corrections import corrections_for
from scrflow.pipeline.schema.order import orders
from scrflow.pipeline.schema.tables import shown
from scrflow.pipeline.schema.values import from_json, readable, to_json
from scrflow.storage.store.files import Files
from scrflow.storage.store.hidden import hide
from scrflow.storage.store.layout import chunk_bytes
from scrflow.storage.store.manifest import REFERENCES, digest_of
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.spans import assemble, spans
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign
from scrflow.tasks.statistic import Everything, Statistic, Summary, fold
from scrflow.tasks.stored import Document

if TYPE_CHECKING:
    from distributed import Client

COLUMNS = ("estimate", "low", "high", "cost", "seconds", "warned")
"""The interval is NaN if the method gives none."""

_MEMORY_LIMIT = 2**31
_CASE_LIMIT, _REPEAT_LIMIT = 1000, 10**6


def _require_memory(stages: list[Stage]) -> None:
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
            _require_memory(list(self._stages.values()))
            self._blocks[stage.name] = {b: compute_block(self._model, stage, b, self._seed) for b in stage.blocks()}
            stopping.check()

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        held, blocks = self._stages[stage.name], self._blocks[stage.name]
        parts = (assemble(held, span, ((b, blocks[b]) for b in held.blocks(span))) for span in spans(stage))
        return fold(statistic, (statistic.summarise(self._model, part) for part in parts))

    def tell(self, news: str) -> None:
        """A repeat has no one to tell."""

    def by_item(self, stage: Stage) -> Stage | None:
        return stage if stage.lines else None

    def stage_names(self) -> list[str]:
        return list(self._stages)

    def inheritance(self) -> None:
        return None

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


@dataclass(frozen=True)
class _Case:
    changes: dict[str, Any]
    prepared: Prepared
    stage: Stage
    reference: float | None
    cost_unit: str

    @property
    def size_keys(self) -> set[str]:
        return {f"method.{key}" for key in self.prepared.job._method.size_keys}


def _stage_name(tables: Document, prepared: Prepared, *, with_orders: bool = True) -> str:
    """After all that the case's numbers depend on. The names of formats 1 and 2 lack the orders."""
    ordered = list(orders(tables["model"]).items()) if with_orders else []
    corrections = [correction.name for correction in corrections_for(tables, in_study=True, code=prepared.code)]
    return "case_" + digest_of([tables, prepared.problem.probe.answers, *corrections, *sorted(ordered)])[:12]


def _case(job: Job, changes: dict[str, Any], repeats: int, reference: float | None) -> _Case:
    try:
        prepared = prepare(job.changed(changes | ({"orsa": None} if job._orsa else {})))  # it measures none of that
        _require_memory(prepared.stages)
    except InputError as error:
        where = ", ".join(f"{key} = {shown(hide(key, value))}" for key, value in changes.items())
        raise InputError(f"With {where}: {error}" if where else str(error)) from error
    measure = prepared.job._method.measure(prepared.problem)
    tables = to_json(prepared.job.to_dict() | {"cluster": {}, "output": {"keep": prepared.job._output.keep}})
    tables.pop("files", None)
    name, design = _stage_name(tables, prepared), RepeatsDesign(tables, prepared.recipe.document()).document()
    stage = Stage(name, "today", name, "random", repeats, 1, 1, False, COLUMNS, {}, 1, 1, "repeats", design=design)
    return _Case(
        readable(changes), prepared, stage, measure.exact if reference is None else reference, measure.cost_unit
    )


def _as_stored(case: _Case, store: RunStore | None) -> _Case:
    """A case that was stored before one of its keys existed has another name there."""
    tables = RepeatsDesign.of(case.stage).job
    if store is None or not store.manifest.is_study or store.stage(case.stage.name):
        return case
    for stage in store.stages():
        old = RepeatsDesign.of(stage).job
        names = _stage_name(old, case.prepared), _stage_name(old, case.prepared, with_orders=False)
        is_same = with_new_defaults(old) | {"cluster": {}} == tables and orders(old["model"]) == orders(tables["model"])
        if stage.name in names and is_same:
            return dataclasses.replace(case, stage=dataclasses.replace(stage, scenarios=case.stage.scenarios))
    return case


def _listed(values: Sequence[Any]) -> list[Any]:
    """An array of numbers to try gives plain numbers."""
    return list(values.tolist() if isinstance(values, np.ndarray) and values.ndim == 1 else values)


def _shared_recipe(cases: list[_Case]) -> Recipe:
    """The first case's, with the files of them all. Cases may import other modules, or read other folders."""
    recipes = [case.prepared.recipe for case in cases]
    inputs = {name: data for recipe in recipes for name, data in recipe.inputs.items()}
    for recipe in recipes:
        compared = recipe.shipment.digests() if recipe.shipment else inputs
        if any(recipe.inputs.get(name) != inputs[name] for name in compared):
            raise InputError("--vary: the cases of a study must read the same files. Run a study for each.")
    if (first := recipes[0].shipment) is None:
        return recipes[0]
    parcels = {name: parcel for r in recipes if r.shipment for name, parcel in r.shipment.parcels.items()}
    watched = {origin: seal for r in recipes if r.shipment for origin, seal in r.shipment.watched.items()}
    shipment = dataclasses.replace(first, parcels=parcels, watched=watched)
    return dataclasses.replace(recipes[0], inputs=inputs, shipment=shipment)


def _plan(job: Job, repeats: int, vary: Mapping[str, Sequence[Any]], reference: float | None) -> list[_Case]:
    if not isinstance(repeats, int) or not 2 <= repeats <= _REPEAT_LIMIT:
        raise InputError(f"--repeats: expected a whole number from 2 to {_REPEAT_LIMIT:,}, found {repeats}.")
    if reference is not None and not math.isfinite(reference):
        raise InputError(f"--reference: expected a finite number, found {reference}.")
    for key, values in vary.items():
        if key.partition(".")[0] in ("seed", "cluster") or isinstance(values, str) or not len(values):
            raise InputError(f"--vary {key}: expected a key of [model], [method] or [risk], and a list of values.")
    if math.prod(map(len, vary.values())) > _CASE_LIMIT:
        raise InputError(f"--vary: the values make more than {_CASE_LIMIT:,} cases.")
    combinations = itertools.product(*(_listed(values) for values in vary.values()))
    cases = [_case(job, dict(zip(vary, values, strict=True)), repeats, reference) for values in combinations]
    problems = {json.dumps([RepeatsDesign.of(c.stage).job[table] for table in ("model", "risk")]) for c in cases}
    if reference is not None and len(problems) > 1:
        raise InputError("--reference is one number, but the cases differ in [model] or [risk]. Run a study for each.")
    return cases


def _row(case: _Case, columns: Floats) -> dict[str, Any]:
    estimate, low, high, cost, seconds, warned = columns
    truth, has_interval = case.reference, not np.isnan(low).any()
    errors = None if truth is None else estimate - truth
    whole = {
        key: int(v) for key, v in case.changes.items() if key in case.size_keys and isinstance(v, float) and v >= 1
    }
    return (
        case.changes
        | whole
        | {
            "reference": truth,
            "mean": float(estimate.mean()),
            "deviation": float(estimate.std(ddof=1)),
            "bias": None if errors is None else float(errors.mean()),
            "rmse": None if errors is None else float(np.sqrt((errors**2).mean())),
            "mape": float(np.abs(errors).mean() / abs(truth)) if errors is not None and truth else None,
            "coverage": float(((low <= truth) & (truth <= high)).mean())
            if has_interval and truth is not None
            else None,
            "half_width": float((high - low).mean() / 2) if has_interval else None,
            "warned": float(warned.mean()),
            "cost": float(cost.mean()),
            "seconds": float(seconds.mean()),
            "rate": None,
        }
    )


def _with_rates(rows: list[dict[str, Any]], keys: Sequence[str]) -> list[dict[str, Any]]:
    """Cases that share these keys form a series, whose rate is minus the slope of log error on log cost."""
    series: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        row["series"] = ", ".join(f"{k.rpartition('.')[2]} = {row[k]}" for k in keys)
        series.setdefault(row["series"], []).append(row)
    for members in series.values():
        costs, errors = np.array([(r["cost"], r["deviation"] if r["rmse"] is None else r["rmse"]) for r in members]).T
        if len(set(costs)) > 1 and errors.all():
            rate = -float(np.polyfit(np.log(costs), np.log(errors), 1)[0])
            for row in members:
                row["rate"] = rate
    return rows


def run_study(
    job: Job,
    repeats: int,
    vary: Mapping[str, Sequence[Any]],
    reference: float | None,
    files: Files,
    client: "Client | None",
    progress: Progress,
) -> Study:
    """Each case is a stage named after its whole job, so one store takes any cases that share their files."""
    cases = _plan(job, repeats, vary, reference)
    recipe, store = _shared_recipe(cases), find_store(files)
    cases = [_as_stored(case, store) for case in cases]
    stages, marks = [case.stage for case in cases], study_fingerprint(recipe)
    prepared = dataclasses.replace(cases[0].prepared, recipe=recipe, stages=stages, fingerprint=marks)
    with session(prepared, files, client, progress, compute_repeats) as runner:
        for case in cases:
            runner.simulate(case.stage, ", ".join(f"{key}={value}" for key, value in case.changes.items()) or "repeats")
        rows, estimates = [], []
        for case in cases:
            columns = runner.reduce(case.stage, Everything(by_policy=True)).values[:, 0].T
            rows.append(_row(case, columns))
            estimates.append(columns[COLUMNS.index("estimate")].tolist())
        # They are no part of any block, so a later --reference takes the place of an earlier one.
        runner.decide(REFERENCES, dict).update({case.stage.name: case.reference for case in cases})
        runner.finish(None)
    unit = " or ".join(dict.fromkeys(case.cost_unit for case in cases))
    sizes = {key for case in cases for key in case.size_keys}
    counts = runner.blocks_computed, runner.blocks_reused
    rows = _with_rates(rows, [key for key in vary if key not in sizes])
    return Study(rows, list(vary), repeats, unit, *counts, estimates)
