"""All the checks of one job, and how they read."""

import textwrap
from dataclasses import asdict, dataclass
from typing import Any

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading import echo
from scrflow.pipeline.loading.listing import shipped_data
from scrflow.pipeline.loading.own_model.shipment import SOURCE
from scrflow.pipeline.methods.planning import require_room, size_text
from scrflow.pipeline.runs.checks import values
from scrflow.pipeline.runs.checks.costs import Costs, estimate
from scrflow.pipeline.runs.checks.martingale import ageing_findings
from scrflow.pipeline.runs.checks.software import try_software
from scrflow.pipeline.runs.checks.values import Finding
from scrflow.pipeline.runs.doubts import driver_warnings, horizon_warnings
from scrflow.pipeline.runs.preparation import Prepared, as_bad_input, prepare
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.pipeline.runtime.timing import working_clock
from scrflow.storage.readers.text import first_few
from scrflow.tasks.contract.ageing import Ageing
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
    rows = [("time", f"{time.removesuffix('.')}.\nFitting and about 2 s of start-up are not counted.")]
    if orsa := costs.orsa:
        work = f"{orsa.inner_paths:,} inner paths and about {orsa.steps:,} steps"
        rows.append(("orsa", f"about {_duration(orsa.core_seconds)} of that on one core, for {work}"))
    if costs.seconds_per_million_paths is not None:
        rows.append(("speed", f"{_duration(costs.seconds_per_million_paths)} for a million paths on one core"))
    rows.append(("cores", f"the job can use about {costs.useful_cores:,}"))
    return [*rows, ("memory", f"about {size_text(costs.worker_bytes)} per worker"), ("store", store)]


@dataclass(frozen=True)
class CheckedJob:
    inputs: list[str]
    warnings: list[str]
    checks: list[Finding]
    costs: Costs | None
    """None if a check failed, or if the cost is that of outside software."""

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
        lines.append(f"Source: {first_few(sources)}.")
    lines += shipped_data(recipe)
    lines += [*recipe.echo, *(line for reading in readings for line in reading.echo)]
    return lines, prepared.warnings + [
        f"{reading.path} is not copied into the store, so workers may not find it. List it under files.ship."
        for reading in readings
        if not any(reading.data in data for data in recipe.inputs.values())  # a folder's files are not compressed
    ]


def _shapes(prepared: Prepared) -> Finding:
    problem = prepared.problem
    methods = dict.fromkeys(s if s in ("inner", "exact") else "today" for s in prepared.sources)
    takers = [name for name in ("outer", *methods) if name != "exact" and (name != "outer" or problem.probe.state)]
    parts = ["normals: " + ", ".join(f"{problem.model.dimension(name):,} {name}" for name in takers)]
    if problem.probe.state:
        parts.append(f"drivers: {first_few(problem.drivers.names)}")
    if lines := problem.lines:
        funds = dict.fromkeys(line.fund for line in lines if line.fund is not None)
        parts.append(f"items: {first_few(list(dict.fromkeys(line.item for line in lines)))}")
        parts += [f"funds: {first_few(list(funds))}"] if funds else []
    if (policies := len(problem.probe.policies.get("inner", problem.probe.policies.get("exact", ())))) > 1:
        parts.append(f"{policies:,} policies or groups")
    return Finding("shapes", "passed", "; ".join([*parts, f"paths: {problem.construction}"]))


def _findings(prepared: Prepared, is_slow: bool) -> list[Finding]:
    if not prepared.sources:
        return [Finding("shapes", "skipped", "the model's values come from files")]
    repeats = Finding("determinism", "passed", "the same results when shuffled and among other neighbours")
    if not is_slow and prepared.recipe.kind != "built-in":
        repeats = values.repeatable(prepared)
    problem = prepared.problem
    ages = prepared.orsa is not None or problem.model.first_year is not None
    return [
        _shapes(prepared),
        repeats,
        *values.finite(prepared),
        values.closed_form(problem),
        values.value_today(problem),
        *(ageing_findings(Ageing(problem.model), problem.seed) if ages else []),
    ]


def check(job: Job, free_bytes: int | None = None) -> CheckedJob:
    """Raises InputError for what a run would refuse or die of. `free_bytes` is the room on the store's disk."""
    started = working_clock()
    with echo.readings() as readings:
        prepared = prepare(job)
    trial_seconds = working_clock() - started
    require_room([(stage, 0) for stage in prepared.stages], None, "", job._method.smaller(prepared.problem))
    inputs, warnings = _inputs(prepared, readings)
    with as_bad_input(), computing():
        idle = driver_warnings(prepared.problem)
        warnings += horizon_warnings(prepared) + (idle or [])
    if prepared.software:
        lines, findings = try_software(prepared, prepared.software)
        return CheckedJob(inputs + lines, warnings, findings, None)
    try:
        with computing():
            findings = _findings(prepared, trial_seconds > _SLOW_START_SECONDS)
            costs = (
                None if any(finding.status == "failed" for finding in findings) else estimate(prepared, trial_seconds)
            )
    except ModelError as error:
        raise InputError(str(error)) from error.__cause__
    if idle is None:
        findings.append(Finding("drivers", "skipped", "it could not be told in seconds whether each moves the value"))
    if costs and free_bytes is not None and costs.store_bytes > free_bytes:
        warnings.append(f"The store's disk has only {size_text(free_bytes)} free. Run with --store on another.")
    if costs and job._cluster.kind == "slurm" and costs.worker_bytes * job._cluster.cores > job._cluster.job_bytes:
        warnings.append("The workers of a Slurm job would need more than cluster.memory. Raise it.")
    return CheckedJob(inputs, warnings + prepared.problem.model.host.warnings, findings, costs)
