"""Repeats a job over seeds and varied keys, and measures its errors."""

import dataclasses
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from scrflow.pipeline.driver import Prepared, prepare, session
from scrflow.pipeline.fingerprint import study_fingerprint
from scrflow.pipeline.job import Job
from scrflow.pipeline.progress import Progress
from scrflow.pipeline.repeats import COLUMNS, require_memory
from scrflow.pipeline.study_result import Study
from scrflow.pipeline.tables import plain, shown, to_json
from scrflow.storage.files import Files
from scrflow.storage.store import digest
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Everything

if TYPE_CHECKING:
    from distributed import Client

_CASE_LIMIT, _REPEAT_LIMIT = 1000, 10**6
_SIZE_KEYS = {f"method.{key}" for key in ("outer", "inner", "budget", "samples", "tolerance")}


@dataclass(frozen=True)
class _Case:
    changes: dict[str, Any]
    prepared: Prepared
    stage: Stage
    reference: float | None


def _exact(prepared: Prepared) -> float | None:
    case = prepared.case
    if prepared.job._method.name == "mean":
        return case.value0 if prepared.sources == ["today"] else None
    found = case.model.optional("exact_risk", case.level)
    return None if found is None else float(found[0])


def _case(job: Job, changes: dict[str, Any], repeats: int, reference: float | None) -> _Case:
    try:
        prepared = prepare(job.changed(changes))
        require_memory(prepared.stages)
    except InputError as error:
        where = ", ".join(f"{key} = {shown(value)}" for key, value in changes.items())
        raise InputError(f"With {where}: {error}" if where else str(error)) from error
    if prepared.job._method.name == "dimension":
        raise InputError("method.name: a study measures the error of an SCR or a mean, and dimension gives neither.")
    if prepared.case.model.is_external:
        raise InputError("model.name: an external model's valuations are given, so there is nothing to repeat.")
    tables = to_json(prepared.job.to_dict() | {"cluster": {}, "output": {"keep": prepared.job._output.keep}})
    name = "case_" + digest(json.dumps([tables, prepared.case.probe.answers], sort_keys=True).encode())[:12]
    design = {"job": tables, "recipe": prepared.recipe.document()}
    stage = Stage(name, "today", name, "random", repeats, 1, 1, False, COLUMNS, {}, 1, 1, "repeats", design=design)
    exact = _exact(prepared)
    return _Case(changes, prepared, stage, reference if exact is None else exact)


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
    combinations = itertools.product(*(plain(list(values), key) for key, values in vary.items()))
    cases = [_case(job, dict(zip(vary, values, strict=True)), repeats, reference) for values in combinations]
    if any(case.prepared.recipe.inputs != cases[0].prepared.recipe.inputs for case in cases):
        raise InputError("--vary: the cases of a study must read the same files. Run a study for each.")
    problems = {json.dumps([c.stage.design["job"][table] for table in ("model", "risk")]) for c in cases}
    if reference is not None and len(problems) > 1:
        raise InputError("--reference is one number, but the cases differ in [model] or [risk]. Run a study for each.")
    return cases


def _row(case: _Case, columns: Floats) -> dict[str, Any]:
    estimate, low, high, cost, seconds, warned = columns
    truth, has_interval = case.reference, not np.isnan(low).any()
    errors = None if truth is None else estimate - truth
    whole = {key: int(v) for key, v in case.changes.items() if key in _SIZE_KEYS and isinstance(v, float) and v >= 1}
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
    """Cases that differ only in size form a series, whose rate is minus the slope of log error on log cost."""
    series: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        row["series"] = ", ".join(f"{k.rpartition('.')[2]} = {row[k]}" for k in keys if k not in _SIZE_KEYS)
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
    first = cases[0].prepared
    marks = study_fingerprint(first.recipe)
    prepared = dataclasses.replace(first, stages=[case.stage for case in cases], fingerprint=marks)
    with session(prepared, files, client, progress) as runner:
        rows = []
        for case in cases:
            runner.simulate(case.stage, ", ".join(f"{key}={value}" for key, value in case.changes.items()) or "repeats")
            rows.append(_row(case, runner.reduce(case.stage, Everything(by_policy=True)).values[:, 0].T))
        runner.finish(None)
    unit = "evaluations" if first.job._method.name == "mean" else "inner paths"
    unit = "scenarios" if all(case.prepared.job._method.name == "exact" for case in cases) else unit
    counts = runner.blocks_computed, runner.blocks_reused
    return Study(_with_rates(rows, list(vary)), list(vary), repeats, unit, *counts)
