"""Full valuations against the proxy: simulated ones in the SCR region and along each driver, or a user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.proxy.fitting import Fit
from scrflow.pipeline.proxy.forecast import Answer, Question, scr_region
from scrflow.pipeline.proxy.settings import ValidationTable
from scrflow.pipeline.proxy.stages import short_digest
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.of_model import state_at
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.proxy.profiles import grid
from scrflow.tasks.proxy.validation import validate
from scrflow.tasks.statistic import Everything

REGION_POINTS = 100
_AXIS_POINTS, _AXIS_REACH = 7, 0.005
_BATCHES = 16
_SHOWN_POINTS = 1000

Report = dict[str, Any]


def _judge(
    name: str, fit: Fit, state: State, values: Floats, errors: Floats | None, scale: float, limits: ValidationTable,
    labels: list[str],
) -> Report:  # fmt: skip
    fitted = fit.proxy.predict(state)
    found = validate(fitted, values, errors, scale, limits)
    shown = np.sort(np.argsort(-np.abs(fitted - values), kind="stable")[:_SHOWN_POINTS])
    return {
        "name": name,
        "points": found.points,
        "passed": found.passed,
        "mean_error": found.mean_error,
        "mean_absolute_error": found.mean_absolute_error,
        "rms_error": found.checks[1].found,
        "worst_error": found.checks[2].found,
        "outside": Outside.of(fit.ranges, state).outside,
        "checks": [dataclasses.asdict(check) for check in found.checks],
        "failures": found.failures,
        "labels": [labels[i] for i in shown],
        "drivers": {driver: state[driver][shown].astype(np.float64).tolist() for driver in fit.drivers},
        "proxy": fitted[shown].tolist(),
        "value": values[shown].tolist(),
        "standard_error": None if errors is None else errors[shown].tolist(),
    }


def _verdict(sets: list[Report], scale: float, **others: Any) -> tuple[Report, list[str]]:
    warnings = [f"The proxy fails validation ({s['name']}). {' '.join(s['failures'])}" for s in sets if s["failures"]]
    return {"passed": not warnings, "scale": scale, **others, "sets": sets}, warnings


def validate_given(case: Case, fit: Fit, limits: ValidationTable, scale: float) -> tuple[Report, list[str]]:
    sets, outside, scale = [], [], limits.scale or scale
    for name, sample in case.model.part("validation").items():
        state = sample.state
        sets.append(_judge(name, fit, state, sample.values, sample.standard_errors, scale, limits, sample.ids.tolist()))
        outside.append(Outside.of(fit.ranges, state).warning(f'points of validation set "{name}"', tolerated=0))
    report, warnings = _verdict(sets, scale, level=None, inner=None, inner_paths=0)
    return report, warnings + list(filter(None, outside))


def _along_drivers(case: Case, fit: Fit, base: dict[str, float], real_world: State) -> list[tuple[str, State]]:
    """A risk driver runs between its 0.5% and 99.5% quantiles, and a management parameter over its fitted range."""
    can_build = case.model.has("state_at") or set(fit.drivers) == set(case.probe.state)
    lines = []
    for name in fit.drivers:
        column = real_world[name].astype(np.float64)
        low, high = np.quantile(column, [_AXIS_REACH, 1 - _AXIS_REACH]) if np.ptp(column) else fit.ranges[name]
        if low == high:
            continue
        axis = np.linspace(low, high, _AXIS_POINTS)
        if can_build and all(case.probe.state[driver] == "float64" for driver in fit.drivers):
            lines.append((name, state_at(case.model, grid(base, {name: axis}), case.probe.state)))
        else:  # only the model knows which states can occur, so take its scenarios that lie nearest
            rows = np.abs(column - axis[:, None]).argmin(axis=1)
            lines.append((name, {key: entry[rows] for key, entry in real_world.items()}))
    return lines


def _value_scale(case: Case, fit: Fit, region: State, question: Question, scr: float) -> float:
    """The SCR in units of value, which a model may discount or rescale on the way to its loss."""
    value = fit.proxy.predict(region)
    step, rows = 1e-4 * (float(np.abs(value).max()) or 1.0), range(len(value))
    below, above = (case.model.loss(region, value + shift, question.value0, rows) for shift in (-step, step))
    slope = float(np.abs(above - below).mean()) / (2 * step)
    return (abs(scr) / slope if slope else 0.0) or float(np.abs(value).max()) or 1.0


def _named(engine: Engine, name: str, key: str, choose: Callable[[], Any]) -> tuple[str, Any]:
    """The store's first design has the plain name."""
    first = engine.decide(f"first {name}", lambda: key)
    return name if key == first else f"{name}_{key}", engine.decide(f"{name} {key}", choose)


def validate_simulated(
    case: Case, engine: Engine, fit: Fit, limits: ValidationTable, question: Question, found: Answer,
    base: dict[str, float], real_world: State,
) -> tuple[Report, list[str]]:  # fmt: skip
    """The points are chosen once for a fit, so another level or other limits cost no new path."""
    count, inner = limits.points or REGION_POINTS, limits.inner or (2**14 if case.sampler == "sobol" else 2**16)

    def choose() -> dict[str, Any]:
        region = scr_region(engine, question, found, count)
        parts = [("", region), *_along_drivers(case, fit, base, real_world)]
        return {
            "level": question.level,
            "scale": _value_scale(case, fit, region, question, found.var.value),
            "along": [name for name, state in parts for _ in state[fit.drivers[0]]],
            "state": {key: np.concatenate([state[key] for _, state in parts]).tolist() for key in case.probe.state},
        }

    key = short_digest([fit.stage.scenarios, question.stage.name, question.stage.scenarios, count, inner])
    name, chosen = _named(engine, "validation", key, choose)
    along, scale = np.array(chosen["along"]), limits.scale or chosen["scale"]
    fields = {"kind": "validation", "stream": "validation", "replicates": 0, "keep_paths": False}
    stage = plan_stage(case, name, "inner", len(along), inner, batches=_BATCHES, **fields)  # type: ignore[arg-type]
    stage = dataclasses.replace(stage, design={"state": chosen["state"]})
    engine.simulate(stage)
    valued, sets = engine.reduce(stage, Everything()), []
    for title, rows in (
        ("SCR region", np.flatnonzero(along == "")),
        ("along the drivers", np.flatnonzero(along != "")),
    ):
        if len(rows):
            some = valued.take(rows)
            spread = (some.batch_means - some.mean()[:, None]) ** 2 * some.batch_sizes
            errors = np.sqrt(spread.sum(axis=1) / (stage.batches - 1) / inner)
            sets.append(_judge(title, fit, some.state, some.mean(), errors, scale, limits, along[rows].tolist()))
    report, warnings = _verdict(sets, scale, level=chosen["level"], inner=inner, inner_paths=stage.inner_paths)
    if chosen["level"] != question.level:
        warnings.append(
            f"The validation is the store's own, in the SCR region of level {chosen['level']:g}. To validate at "
            f"{question.level:g}, change method.validation.points or use a new store."
        )
    return report, warnings
