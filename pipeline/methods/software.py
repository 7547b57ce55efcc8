"""What changes for a method when outside software values the scenarios: its limits, today's value, and the caveats."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from scrflow.pipeline.methods.findings import BEYOND_RANGES, SCENARIO_FILE, Findings
from scrflow.pipeline.methods.method import Engine, Method
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.series import grow
from scrflow.tasks.blocks.proxy import ValidationDesign
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.software import Software
from scrflow.tasks.drivers.of_model import driver_space, given_scenarios
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.rows import ROW_LIMIT
from scrflow.tasks.outside.stages import rows_of
from scrflow.tasks.stage import Stage

USUAL_EXCHANGES = 3
IGNORES_SEED = (
    "Rows of one scenario came back equal, so the software ignores `seed`. If it uses one file of risk-neutral "
    "scenarios for every row, that file's sampling error is in the SCR and not in the interval, and it is large when "
    "only the first `paths` of the file are used. Make it use the seed. Or have it value every row in full, and set "
    "model.deterministic = true."
)

_BASE_ROWS, FEWEST_BASE_ROWS = 64, 8  # enough that their spread is well known, and that it is known at all
_NOTABLE_SHARE = 0.05  # of the tail's chance: less than this moves the quantile by a twentieth of the tail's scale
_SCORES = np.linspace(-8, 8, 3201)


@dataclass(frozen=True)
class Terms:
    """On which a job deals with its software."""

    software: Software
    exchanges: int
    block_paths: int | None

    @classmethod
    def of(cls, method: Method, software: Software) -> "Terms":
        return cls(software, method.exchanges or USUAL_EXCHANGES, method.block_paths)


def passed_row_limit(software: Software, rows: int) -> str | None:
    """The limit in words, if a run may not have so many rows."""
    most = min(software.max_rows or ROW_LIMIT, ROW_LIMIT)
    limit = "model.max_rows is" if most < ROW_LIMIT else "the limit is"
    return f"{limit} {most:,}" if rows > most else None


def check_requests(method: Method, problem: Problem, planned: list[Stage]) -> None:
    """Refuse, before anything is asked, a plan that the software's limits would cut short."""
    if (software := problem.model.software) is None or not software.exchange:
        if method.exchanges is not None:
            raise InputError("method.exchanges counts the hand-offs of model.exchange, and there is none. Remove it.")
        if software is None:
            return
    if problem.keep_paths:
        raise InputError('output.keep: the software answers with means, and has no paths to keep. Use "batches".')
    if software.exchange and (needed := method.hand_offs(problem)) > Terms.of(method, software).exchanges:
        raise InputError(f"method.exchanges: this job needs {needed} hand-offs, as each rests on the last. Raise it.")
    rows = sum(rows_of(stage, software) for stage in planned)
    if limit := passed_row_limit(software, rows):
        remedy = method.smaller(problem.model)
        raise InputError(f"The job asks the software for {rows:,} rows, and {limit}. To ask for fewer, {remedy}.")


def base_row_paths(software: Software, paths: int, fewest: int = 1) -> int:
    """Of each row that asks for today's value, if they have these `paths` together."""
    return 1 if software.deterministic else max(paths // _BASE_ROWS, software.min_paths, fewest)


def base_stage(problem: Problem, name: str, first: int, count: int, row_paths: int) -> Stage:
    """The base scenario `count` times over, each in two rows unless the software is deterministic."""
    software = problem.model.software
    assert software is not None
    rows = 1 if software.deterministic else 2
    design = ValidationDesign({driver: [base] * count for driver, base in software.base.items()}).document()
    fields = {"kind": "validation", "stream": "today", "first": first, "replicates": 0, "design": design}
    return plan_stage(problem, name, "inner", count, rows * row_paths, batches=rows, **fields)  # type: ignore[arg-type]


def base_count(software: Software, paths: int, row_paths: int) -> int:
    return 1 if software.deterministic else max(paths // (2 * row_paths), FEWEST_BASE_ROWS // 2)


def decided_row_paths(engine: Engine, wanted: int) -> int:
    return int(engine.decide("paths in a row of today", lambda: wanted))


def start_base(problem: Problem, engine: Engine, paths: int) -> list[Stage]:
    """About these paths in the base scenario, without waiting for them."""
    software = problem.model.software
    assert software is not None
    each = decided_row_paths(engine, base_row_paths(software, paths))
    count = base_count(software, paths, each)
    return grow(engine, "today", count, lambda name, first, n: base_stage(problem, name, first, n, each))


def chances_outside(model: Model) -> dict[str, float]:
    """The real-world chance that each driver leaves its range."""
    software = model.software
    assert software is not None
    if (columns := given_scenarios(model)) is not None:
        ends = software.ranges.items()
        return {name: float(np.mean((columns[name] < low) | (columns[name] > high))) for name, (low, high) in ends}
    space = driver_space(model)
    assert space is not None
    chances = {}
    for driver in (driver for driver in space.drivers if driver.range and driver.distribution != "fixed"):
        assert driver.range is not None
        values, (low, high) = driver.at_score((_SCORES[1:] + _SCORES[:-1]) / 2), driver.range
        chances[driver.name] = float(np.diff(ndtr(_SCORES)) @ ((values < low) | (values > high)))
    return chances


def described(model: Model) -> list[str]:
    """For the echo of the inputs."""
    if model.software is None:
        return []
    chance = min(math.fsum(chances_outside(model).values()), 1.0)
    return [
        "A driver that leaves its range is requested at the end of the range. The chance that any does is at most "
        f"{100 * chance:.2g}%."
    ]


def range_warnings(problem: Problem) -> list[str]:
    if problem.model.software is None:
        return []
    chances, tail = chances_outside(problem.model), min(problem.level, 1 - problem.level)
    if (whole := math.fsum(chances.values())) <= _NOTABLE_SHARE * tail:
        return []
    most = max(chances, key=chances.__getitem__)
    return [
        f"The drivers lie outside their ranges with a chance of up to {100 * whole:.2g}%, beside {100 * tail:.3g}% "
        f"for the tail; {most} alone has {100 * chances[most]:.2g}%. Such a scenario is valued at the end of the "
        "range. If losses go on rising beyond it, the SCR and the shortfall can be too low, and the intervals do not "
        "cover that. Widen `range` as far as the software allows."
    ]


def with_caveats(findings: Findings, problem: Problem, *, ignores_seed: bool | None) -> Findings:
    """`ignores_seed` is None if the answers cannot show it."""
    software = problem.model.software
    assert software is not None
    omits, warnings, advice = list(findings.interval_omits), list(findings.warnings), list(findings.advice)
    if range_warnings(problem):
        omits.append(BEYOND_RANGES)
    if ignores_seed:
        omits.append(SCENARIO_FILE)
        warnings.append(IGNORES_SEED)
    elif ignores_seed is None and not software.deterministic and findings.inner_paths:
        advice.append(
            "No scenario was asked for in two rows, so nothing shows whether the software uses `seed`. If it has one "
            "scenario file for every row, that file's sampling error is not in the interval."
        )
    inner = None if software.deterministic else findings.inner
    return replace(findings, interval_omits=omits, warnings=warnings, advice=advice, inner=inner)
