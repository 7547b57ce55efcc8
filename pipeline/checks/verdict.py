"""All the checks of one job, and how they read."""

import textwrap
import time
from dataclasses import asdict, dataclass
from typing import Any

from scrflow.pipeline import echo
from scrflow.pipeline.checks import values
from scrflow.pipeline.checks.costs import Costs, estimate
from scrflow.pipeline.checks.values import Finding
from scrflow.pipeline.driver import Prepared, prepare
from scrflow.pipeline.job import Job
from scrflow.pipeline.planning import require_room, size_text
from scrflow.pipeline.process import computing
from scrflow.pipeline.recipe import DATA, SOURCE
from scrflow.tasks.errors import InputError, ModelError

_SLOW_START_SECONDS = 5.0


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _cost_rows(costs: Costs) -> list[tuple[str, str]]:
    time = f"about {_duration(costs.core_seconds)} on one core"
    if costs.seconds is not None and costs.workers != 1:
        time += f", {_duration(costs.seconds)} on {costs.workers:,} workers"
    store = f"about {size_text(costs.store_bytes)}"
    if costs.most_core_seconds is not None:
        store += " after the first round"
        time += (
            f", for the first round.\nThe tolerance decides how many follow. Its cap on paths would take "
            f"{_duration(costs.most_core_seconds)} on one core."
        )
    rows = [("time", f"{time.removesuffix('.')}.\nFitting, validating and about 2 s of start-up are not counted.")]
    if costs.seconds_per_million_paths is not None:
        rows.append(("speed", f"{_duration(costs.seconds_per_million_paths)} for a million paths on one core"))
    return [*rows, ("memory", f"about {size_text(costs.worker_bytes)} a worker"), ("store", store)]


@dataclass(frozen=True)
class Verdict:
    inputs: list[str]
    warnings: list[str]
    checks: list[Finding]
    costs: Costs | None
    """None if a check failed."""

    @property
    def passed(self) -> bool:
        return all(finding.status != "failed" for finding in self.checks)

    def to_dict(self) -> dict[str, Any]:
        return {"passed": self.passed, **asdict(self)}

    def __str__(self) -> str:
        checks = [(f"{finding.status:<8} {finding.name}", finding.detail) for finding in self.checks]
        tables = [
            "\n".join(f"{label:<{width}}{textwrap.indent(text, ' ' * width).lstrip()}" for label, text in rows)
            for rows, width in ((checks, 27), (_cost_rows(self.costs) if self.costs else [], 9))
        ]
        notes = [f"Warning: {line}" for line in self.warnings] + (self.costs.advice if self.costs else [])
        return "\n\n".join(filter(None, ["\n".join(self.inputs), *tables, "\n".join(notes)]))


def _inputs(prepared: Prepared, readings: list[echo.Reading]) -> tuple[list[str], list[str]]:
    recipe = prepared.recipe
    lines = [f"Model {recipe.name or recipe.attribute}, method {prepared.job._method.name}."]
    if sources := list(recipe.named(SOURCE)):
        more = f" and {len(sources) - 8} more" if len(sources) > 8 else ""
        lines.append(f"Source: {', '.join(sources[:8])}{more}.")
    lines += [f"model.{key} names a file of {len(data):,} bytes." for key, data in recipe.named(DATA).items()]
    lines += [*recipe.echo, *(line for reading in readings for line in reading.echo)]
    return lines, recipe.warnings + [
        f"{reading.path} is not copied into the store, so workers may not find it. Name it in a key of [model]."
        for reading in readings
        if reading.data not in recipe.named(DATA).values()
    ]


def _shapes(prepared: Prepared) -> Finding:
    case = prepared.case
    methods = dict.fromkeys(s if s in ("inner", "exact") else "today" for s in prepared.sources)
    takers = [name for name in ("outer", *methods) if name != "exact" and (name != "outer" or case.probe.state)]
    parts = ["normals: " + ", ".join(f"{case.model.dimension(name):,} {name}" for name in takers)]
    if drivers := case.probe.drivers:
        parts.append(f"drivers: {', '.join(drivers[:8])}" + (f" and {len(drivers) - 8} more" * (len(drivers) > 8)))
    if (policies := len(case.probe.policies.get("inner", case.probe.policies.get("exact", ())))) > 1:
        parts.append(f"{policies:,} policies or groups")
    return Finding("shapes", "passed", "; ".join([*parts, f"paths: {case.construction}"]))


def _findings(prepared: Prepared, is_slow: bool) -> list[Finding]:
    if not prepared.sources:
        return [Finding("shapes", "skipped", "the model's values come from files")]
    repeats = Finding("determinism", "passed", "the same results among other scenarios")
    if not is_slow and prepared.recipe.kind != "built-in":
        repeats = values.repeatable(prepared)
    case = prepared.case
    return [_shapes(prepared), repeats, *values.finite(prepared), values.closed_form(case), values.value_today(case)]


def check(job: Job, free_bytes: int | None = None) -> Verdict:
    """Raises InputError for what a run would refuse or die of. `free_bytes` is the room on the store's disk."""
    started = time.perf_counter()
    with echo.readings() as readings:
        prepared = prepare(job)
    is_slow = time.perf_counter() - started > _SLOW_START_SECONDS
    require_room([(stage, 0) for stage in prepared.stages], None, "")
    inputs, warnings = _inputs(prepared, readings)
    try:
        with computing():
            findings = _findings(prepared, is_slow)
            costs = None if any(finding.status == "failed" for finding in findings) else estimate(prepared)
    except ModelError as error:
        raise InputError(str(error)) from error.__cause__
    if costs and free_bytes is not None and costs.store_bytes > free_bytes:
        warnings.append(f"The store's disk has only {size_text(free_bytes)} free. Run with --store on another.")
    if costs and job._cluster.kind == "slurm" and costs.worker_bytes * job._cluster.cores > job._cluster.job_bytes:
        warnings.append("The workers of a Slurm job would need more than cluster.memory. Raise it.")
    return Verdict(inputs, warnings, findings, costs)
