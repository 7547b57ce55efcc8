"""Full valuations against the proxy: simulated ones in the SCR region and along each driver, or a user's own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np
from pydantic import Field

from scrflow.pipeline.methods.findings import SCR_REGION, ValidationCheck, ValidationSet, ValidationSummary
from scrflow.pipeline.methods.forecast import short_digest
from scrflow.pipeline.methods.loss_model import CaseAnswer
from scrflow.pipeline.methods.lsmc.fitting import Fit
from scrflow.pipeline.methods.method import Engine, LaterWork
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.blocks.proxy import ValidationDesign
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.proxy.profiles import grid
from scrflow.tasks.proxy.validation import Thresholds, batch_errors, validate, value_scale
from scrflow.tasks.risk.tail import var_rank
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Chosen, Everything

_REGION_POINTS = 100
_AXIS_POINTS, _AXIS_REACH = 7, 0.005
_BATCHES = 16
_SHOWN_POINTS = 1000


class ValidationTable(Thresholds):
    scale: float | None = Field(
        default=None, gt=0, description="What the limits are shares of, in units of value. The SCR if left out."
    )
    points: Count | None = Field(default=None, ge=10, le=2000, description="In the SCR region; 100 if left out.")
    inner: Count | None = Field(
        default=None,
        ge=32,
        le=10**9,
        multiple_of=2,
        description="Paths per point: 16,384 Sobol or 65,536 others if left out.",
    )


def scr_region(engine: Engine, stage: Stage, total: CaseAnswer, count: int = _REGION_POINTS) -> State:
    """The scenarios whose fitted losses rank nearest to the VaR, as many on either side."""
    held = len(total.tail.scenarios)
    centre = var_rank(total.level, stage.scenarios) - 1 - (stage.scenarios - held)
    reach = min(count // 2, centre + 1, held - centre)
    return engine.reduce(stage, Chosen(total.tail.scenarios[max(centre - reach, 0) : centre + reach])).state


def _judge(
    name: str, fit: Fit, state: State, values: Floats, errors: Floats | None, scale: float, limits: ValidationTable,
    labels: list[str],
) -> ValidationSet:  # fmt: skip
    fitted = fit.proxy.predict(state)
    found = validate(fitted, values, errors, scale, limits)
    shown = np.sort(np.argsort(-np.abs(fitted - values), kind="stable")[:_SHOWN_POINTS])
    return ValidationSet(
        name=name,
        points=found.points,
        passed=found.passed,
        mean_error=found.mean_error,
        mean_absolute_error=found.mean_absolute_error,
        rms_error=found.checks[1].found,
        worst_error=found.checks[2].found,
        outside=Outside.of(fit.ranges, state).outside,
        checks=[
            ValidationCheck(measure=c.measure, found=c.found, at_least=c.at_least, noise=c.noise, limit=c.limit)
            for c in found.checks
        ],
        failures=found.failures,
        labels=[labels[i] for i in shown],
        drivers={driver: state[driver][shown].astype(np.float64).tolist() for driver in fit.drivers},
        proxy=fitted[shown].tolist(),
        value=values[shown].tolist(),
        standard_error=None if errors is None else errors[shown].tolist(),
    )


def _verdict(
    sets: list[ValidationSet], scale: float, level: float | None = None, inner: int | None = None, inner_paths: int = 0
) -> tuple[ValidationSummary, list[str]]:
    warnings = [f"The proxy fails validation ({s['name']}). {' '.join(s['failures'])}" for s in sets if s["failures"]]
    return ValidationSummary(
        passed=not warnings, scale=scale, level=level, inner=inner, inner_paths=inner_paths, sets=sets
    ), warnings


def validate_given(
    samples: Mapping[str, Sample], fit: Fit, limits: ValidationTable, scale: float
) -> tuple[ValidationSummary, list[str]]:
    sets, outside, scale = [], [], limits.scale or scale
    for name, sample in samples.items():
        assert sample.values is not None
        state = sample.state
        sets.append(_judge(name, fit, state, sample.values, sample.standard_errors, scale, limits, sample.ids.tolist()))
        outside.append(Outside.of(fit.ranges, state).warning(f'points of validation set "{name}"', tolerated=0))
    report, warnings = _verdict(sets, scale)
    return report, warnings + list(filter(None, outside))


def _along_drivers(problem: Problem, fit: Fit, base: dict[str, float], real_world: State) -> list[tuple[str, State]]:
    """A risk driver runs between its 0.5% and 99.5% quantiles, and a management parameter over its fitted range."""
    can_build = problem.drivers.has_state_at or set(fit.drivers) == set(problem.probe.state)
    lines = []
    for name in fit.drivers:
        column = real_world[name].astype(np.float64)
        low, high = np.quantile(column, [_AXIS_REACH, 1 - _AXIS_REACH]) if np.ptp(column) else fit.ranges[name]
        if low == high:
            continue
        axis = np.linspace(low, high, _AXIS_POINTS)
        if can_build and all(problem.probe.state[driver] == "float64" for driver in fit.drivers):
            lines.append((name, problem.drivers.whole_state(grid(base, {name: axis}), problem.probe.state)))
        else:  # only the model knows which states can occur, so take its scenarios that lie nearest
            rows = np.abs(column - axis[:, None]).argmin(axis=1)
            lines.append((name, {key: entry[rows] for key, entry in real_world.items()}))
    return lines


class _Points(TypedDict):
    """The validation's points, as the store's decision holds them."""

    level: float
    scale: float
    along: list[str]
    """For each point, the driver along which it lies. Empty for the SCR region."""
    state: dict[str, list[float]]


def _named(engine: Engine, name: str, key: str, choose: Callable[[], _Points]) -> tuple[str, _Points]:
    """The store's first design has the plain name."""
    first = engine.decide(f"first {name}", lambda: key)
    return name if key == first else f"{name}_{key}", engine.decide(f"{name} {key}", choose)


def _size(problem: Problem, limits: ValidationTable) -> tuple[int, int]:
    """The points in the SCR region, and each point's paths."""
    return limits.points or _REGION_POINTS, limits.inner or (2**14 if problem.sampler == "sobol" else 2**16)


def validation_work(problem: Problem, limits: ValidationTable) -> LaterWork:
    count, inner = _size(problem, limits)
    points = count + _AXIS_POINTS * len(problem.drivers.names)
    stage = plan_stage(problem, "later", "inner", points, inner, batches=_BATCHES, outer_cost=0, keep_paths=False)
    return LaterWork(stage, is_rough=False)


def validate_simulated(
    problem: Problem, engine: Engine, fit: Fit, limits: ValidationTable, forecast: Stage, total: CaseAnswer,
    base: dict[str, float], real_world: State,
) -> tuple[ValidationSummary, list[str]]:  # fmt: skip
    """The points are chosen once for a fit, so another level or other limits cost no new path."""
    count, inner = _size(problem, limits)

    def choose() -> _Points:
        region = scr_region(engine, forecast, total, count)
        parts = [("", region), *_along_drivers(problem, fit, base, real_world)]
        return {
            "level": total.level,
            "scale": value_scale(
                problem.model, region, fit.proxy.predict(region), total.start.value0, total.var.sampled.value
            ),
            "along": [name for name, state in parts for _ in state[fit.drivers[0]]],
            "state": {key: np.concatenate([state[key] for _, state in parts]).tolist() for key in problem.probe.state},
        }

    key = short_digest([fit.stage.scenarios, forecast.name, forecast.scenarios, count, inner])
    name, chosen = _named(engine, "validation", key, choose)
    along, scale = np.array(chosen["along"]), limits.scale or chosen["scale"]
    fields = {"kind": "validation", "stream": "validation", "replicates": 0, "keep_paths": False}
    stage = plan_stage(problem, name, "inner", len(along), inner, batches=_BATCHES, **fields)  # type: ignore[arg-type]
    stage = dataclasses.replace(stage, design=stage.design | ValidationDesign(chosen["state"]).document())
    engine.simulate(stage)
    valued, sets = engine.reduce(stage, Everything()), []
    for title, rows in (
        (SCR_REGION, np.flatnonzero(along == "")),
        ("along the drivers", np.flatnonzero(along != "")),
    ):
        if len(rows):
            some = valued.take(rows)
            errors = batch_errors(some)
            sets.append(_judge(title, fit, some.state, some.mean(), errors, scale, limits, along[rows].tolist()))
    report, warnings = _verdict(sets, scale, level=chosen["level"], inner=inner, inner_paths=stage.inner_paths)
    if chosen["level"] != total.level:
        warnings.append(
            f"The validation is the store's own, in the SCR region of level {chosen['level']:g}. To validate at "
            f"{total.level:g}, change method.validation.points or use a new store."
        )
    return report, warnings
