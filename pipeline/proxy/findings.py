"""All that a run finds out from a fit, as fields of the result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scrflow.pipeline.methods.contributions import proxy_group_findings
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.portrait import tail_findings
from scrflow.pipeline.methods.today import Today, risk_findings, value_today, weigh_today
from scrflow.pipeline.planning import Case
from scrflow.pipeline.proxy.description import describe_fit, describe_losses
from scrflow.pipeline.proxy.fitting import Fit
from scrflow.pipeline.proxy.forecast import Answer, Question, answer, glimpse, scr_region, size_key
from scrflow.pipeline.proxy.settings import ValidationTable, WhatIfTable
from scrflow.pipeline.proxy.validation import REGION_POINTS, validate_given, validate_simulated
from scrflow.pipeline.proxy.what_if import WhatIf, paths_of, plan_today_managed
from scrflow.tasks.arrays import State
from scrflow.tasks.drivers.of_model import driver_space
from scrflow.tasks.stage import Stage


@dataclass(frozen=True)
class Asked:
    basis: str
    forecast: Stage | None
    today_paths: int
    validation: ValidationTable | None
    what_if: WhatIfTable | None
    surfaces: list[list[str]] | None


@dataclass
class _Found:
    proxy: dict[str, Any]
    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def add(self, name: str, part: tuple[Any, list[str]]) -> None:
        self.fields[name] = part[0]
        self.warnings += part[1]


def _base(case: Case, fit: Fit, seen: State) -> dict[str, float]:
    """Each driver's unstressed value, or its median where the model states none."""
    space = driver_space(case.model)
    stated = case.model.part("stated_base") if case.model.is_external else space.base if space else {}
    return {name: float(stated.get(name, np.median(seen[name].astype(np.float64)))) for name in fit.drivers}


def _today(case: Case, engine: Engine, fit: Fit, asked: Asked, base: dict[str, float]) -> tuple[Today, Question]:
    assert asked.forecast is not None
    if case.model.is_external and case.value0 is None:
        point = {name: np.array([value]) for name, value in base.items()}
        value, leave_outs = fit.proxy.predict(point).item(), fit.proxy.predict(point, fit.proxy.leave_outs)[:, 0]
        return Today(value), Question(asked.forecast, case.level, value, leave_outs)
    today = value_today(case, engine, asked.today_paths)
    return today, Question(asked.forecast, case.level, today.value)


def _tail_warnings(risk: Answer, basis: str) -> list[str]:
    if risk.misfit is None:
        return [warning] if risk.outside and (warning := risk.outside.warning()) else []
    (gap, doubt), key = risk.misfit, {"optimal": "terms", "adaptive": "outer"}.get(basis, "degree")
    return [
        f"The proxy misfits the tail: simulated losses there differ from fitted ones by {gap:+.3g} on average, and "
        f"noise explains at most {doubt:.2g}. Raise method.{key}, or use another method."
    ]


def _add_risk(
    found: _Found, case: Case, engine: Engine, fit: Fit, asked: Asked, base: dict[str, float], seen: State
) -> None:
    today, question = _today(case, engine, fit, asked, base)
    managed = plan_today_managed(case, fit.stage)
    for stage in managed.values():
        engine.simulate(stage)
    risk, paths = answer(engine, fit, question), fit.stage.inner_paths + sum(map(paths_of, managed.values()))
    found.fields |= tail_findings(case, question.stage, fit.proxy, today.value, risk.tail)
    today = weigh_today(case, engine, today, found.fields["sitter"])
    values, count = fit.proxy.predict(seen), question.stage.scenarios
    found.warnings += _tail_warnings(risk, asked.basis)
    found.proxy |= {
        "forecast": count,
        "outside": risk.outside and risk.outside.outside / risk.outside.scenarios,
        "losses": describe_losses(case.model.loss(seen, values, today.value, range(len(values)))),
    }
    if case.model.is_external:
        region = scr_region(engine, question, risk, REGION_POINTS)
        found.proxy["scr_region"] = {name: region[name].tolist() for name in fit.drivers}
    elif asked.validation is not None:
        found.add("validation", validate_simulated(case, engine, fit, asked.validation, question, risk, base, seen))
        paths += found.fields["validation"]["inner_paths"]
    if asked.what_if is not None:
        found.add("what_if", WhatIf(case, engine, fit, question, today, base, managed).answers(asked.what_if))
    covers = ["outer sampling", "the fit's noise"]
    omits = ["proxy misfit"]
    found.fields |= risk_findings(
        case, today, risk.var, risk.shortfall, paths, covers, outer=count, interval_omits=omits
    )
    found.fields |= proxy_group_findings(
        case, engine, fit.stage, fit.proxy, today, risk.tail, real_world=question.stage
    )
    key = size_key(case, question.stage)
    found.warnings += [text.replace("method.outer", key) for text in found.fields.pop("warnings", [])]


def findings(case: Case, engine: Engine, fit: Fit, asked: Asked) -> dict[str, Any]:
    engine.simulate(asked.forecast or fit.stage)
    seen = glimpse(case, engine, asked.forecast or fit.stage)
    base = _base(case, fit, seen.state)
    proxy = {"basis": asked.basis, "design": fit.stage.kind, **describe_fit(fit, base, asked.surfaces)}
    found = _Found(proxy | dict.fromkeys(("forecast", "outside", "losses", "scr_region")), {"value0": case.value0})
    if asked.forecast is not None:
        _add_risk(found, case, engine, fit, asked, base, seen.state)
    if case.model.is_external and case.model.part("validation"):
        scale = abs(found.fields.get("scr") or case.value0 or 0.0)
        scale = scale or float(glimpse(case, engine, fit.stage).mean().std()) or 1.0
        found.add("validation", validate_given(case, fit, asked.validation or ValidationTable(), scale))
    if fit.proxy.rank < fit.terms:
        found.warnings.append(
            f"Only {fit.proxy.rank} of the {fit.terms} terms can be told apart: some drivers "
            "move together or take few values. The fit uses the combinations that can."
        )
    return found.fields | {"proxy": found.proxy, "warnings": found.warnings, "outer": fit.stage.scenarios}
