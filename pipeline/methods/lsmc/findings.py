"""All that a run finds out from a fit, as fields of the result."""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.capital.explained import Explained
from scrflow.pipeline.methods.capital.solvency import own_funds_today
from scrflow.pipeline.methods.contributions import proxy_group_findings
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.lsmc.capital import with_capital
from scrflow.pipeline.methods.lsmc.description import describe_fit, describe_fitted_losses
from scrflow.pipeline.methods.lsmc.fitting import Fit
from scrflow.pipeline.methods.lsmc.forecast import Answer, Question, answer, sample_scenarios, scr_region, size_key
from scrflow.pipeline.methods.lsmc.rows import Start
from scrflow.pipeline.methods.lsmc.settings import ValidationTable, WhatIfTable
from scrflow.pipeline.methods.lsmc.validation import REGION_POINTS, validate_given, validate_simulated
from scrflow.pipeline.methods.lsmc.what_if import WhatIf, paths_of, plan_today_managed
from scrflow.pipeline.methods.method import Conclusion, Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import Today, risk_findings, value_today, weigh_today
from scrflow.tasks.arrays import State
from scrflow.tasks.capital.loss import ProxyLoss, as_state
from scrflow.tasks.capital.trial import base_point, direction
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.drivers.of_model import driver_space
from scrflow.tasks.estimate import jackknife_error
from scrflow.tasks.proxy.base_misfit import base_misfit
from scrflow.tasks.stage import Stage


@dataclass(frozen=True)
class Asked:
    basis: str
    forecast: Stage | None
    today_paths: int
    validation: ValidationTable | None
    what_if: WhatIfTable | None
    surfaces: list[list[str]] | None


def _base(problem: Problem, fit: Fit, seen: State) -> dict[str, float]:
    """Each driver's unstressed value, or its median where the model states none."""
    space = driver_space(problem.model)
    stated = given.base if (given := problem.model.given) else space.base if space else {}
    return {name: float(stated.get(name, np.median(seen[name].astype(np.float64)))) for name in fit.drivers}


def _today_from_files(
    engine: Engine, fit: Fit, sample: Sample, base: State, stage: Stage, level: float
) -> tuple[Today, Question, list[str]]:
    """The proxy's value at the base, unless the fitting rows there show it to be off."""
    value, leave_outs = fit.proxy.predict(base).item(), fit.proxy.predict(base, fit.proxy.leave_outs)[:, 0]
    question = Question(stage, level, value, leave_outs)
    risk = answer(engine, fit, question)
    region = scr_region(engine, question, risk, REGION_POINTS)
    if (misfit := base_misfit(fit.proxy, sample, base, region, risk.var.estimate.value)) is None:
        return Today(value), question, []
    today, leave_outs = value + misfit.gap, leave_outs + misfit.leave_outs
    warning = (
        f"The proxy misfits at the base: it gives {value:.6g}, and the {misfit.rows:,} fitting scenarios nearest to "
        f"the base give {today:.6g}. Today's value is taken from those, and its error is in the intervals. Give "
        "model.value0 if you know it. The proxy may misfit elsewhere too, so validate it."
    )
    return Today(today, jackknife_error(leave_outs)), Question(stage, level, today, leave_outs), [warning]


def _today(
    problem: Problem, engine: Engine, fit: Fit, asked: Asked, base: dict[str, float]
) -> tuple[Today, Question, list[str]]:
    assert asked.forecast is not None
    if (given := problem.model.given) and problem.value0 is None:
        return _today_from_files(engine, fit, given.fitting, as_state(base), asked.forecast, problem.level)
    today = value_today(problem, engine, asked.today_paths)
    return today, Question(asked.forecast, problem.level, today.value), []


def _tail_warnings(risk: Answer, basis: str) -> list[str]:
    if risk.misfit is None:
        return [warning] if risk.outside and (warning := risk.outside.warning()) else []
    (gap, doubt), key = risk.misfit, {"optimal": "terms", "adaptive": "outer"}.get(basis, "degree")
    return [
        f"The proxy misfits the tail: simulated losses there differ from fitted ones by {gap:+.3g} on average, and "
        f"noise explains at most {doubt:.2g}. Raise method.{key}, or use another method."
    ]


def _with_risk(
    problem: Problem, engine: Engine, fit: Fit, asked: Asked, base: dict[str, float], seen: State
) -> Conclusion:
    today, question, warnings = _today(problem, engine, fit, asked, base)
    managed = plan_today_managed(problem, fit.stage)
    risk, paths = answer(engine, fit, question), fit.stage.inner_paths + sum(map(paths_of, managed.values()))
    sample = stage_sample(problem, question.stage, fit.proxy, today.value)
    today = weigh_today(problem, engine, today, sample)

    proxy, values = describe_fit(fit, asked.basis, base, asked.surfaces), fit.proxy.predict(seen)
    proxy["forecast"] = question.stage.scenarios
    proxy["outside"] = risk.outside.outside / risk.outside.scenarios if risk.outside else None
    proxy["losses"] = describe_fitted_losses(problem.model.loss(seen, values, today.value, range(len(values))))
    warnings, validation, what_if = warnings + _tail_warnings(risk, asked.basis), None, None
    if problem.model.given:
        region = scr_region(engine, question, risk, REGION_POINTS)
        proxy["scr_region"] = {name: region[name].tolist() for name in fit.drivers}
    elif asked.validation is not None:
        validation, doubts = validate_simulated(problem, engine, fit, asked.validation, question, risk, base, seen)
        paths, warnings = paths + validation["inner_paths"], warnings + doubts
    own_funds = own_funds_today(problem, today.value, question.value0_leave_outs)
    start = Start(today.value, own_funds, direction(problem.model, seen, values, today.value), today.loss_half_width)
    if asked.what_if is not None:
        what_if, doubts = WhatIf(problem, engine, fit, question, start, base, managed).answers(asked.what_if)
        warnings += doubts
    others = Findings(
        outer=question.stage.scenarios,
        inner_paths=paths,
        proxy=proxy,
        validation=validation,
        what_if=what_if,
        convergence=prefix_convergence(sample, risk.tail, problem.level),
        interval_covers=["outer sampling", "the fit's noise"],
        interval_omits=["proxy misfit"],
        missed_event_chance=1.0,  # a polynomial can miss an event however often the fit meets it
        warnings=warnings,
    )
    key = size_key(problem, question.stage)
    found = risk_findings(problem, today, risk.var.estimate, risk.shortfall.estimate, others, key)
    if problem.capital is not None or (asked.what_if and asked.what_if.moves):
        loss = ProxyLoss(fit.proxy, fit.drivers, today.value, question.value0_leave_outs)
        point = base_point(problem.model, fit.drivers, seen)
        explained = Explained(problem, engine, question.stage, loss, point, {"": fit.ranges})
        found = with_capital(explained, found, start, risk.var, asked.what_if)
    groups = proxy_group_findings(problem, engine, fit.stage, fit.proxy, today, risk.tail, real_world=question.stage)
    return Conclusion(Findings(**vars(groups.added_to(found))), sample)


def conclude(problem: Problem, engine: Engine, fit: Fit, asked: Asked) -> Conclusion:
    seen = sample_scenarios(problem, engine, asked.forecast or fit.stage).state
    base = _base(problem, fit, seen)
    if asked.forecast is None:
        found, sample = (
            Findings(value0=problem.value0, proxy=describe_fit(fit, asked.basis, base, asked.surfaces)),
            None,
        )
    else:
        found, sample = _with_risk(problem, engine, fit, asked, base, seen)
    validation, warnings = found.validation, list(found.warnings)
    if (given := problem.model.given) and given.validation:
        scale = abs(found.scr or problem.value0 or 0.0)
        scale = scale or float(sample_scenarios(problem, engine, fit.stage).mean().std()) or 1.0
        validation, doubts = validate_given(given.validation, fit, asked.validation or ValidationTable(), scale)
        warnings += doubts
    if fit.proxy.rank < fit.terms:
        warnings.append(
            f"Only {fit.proxy.rank} of the {fit.terms} terms can be told apart: some drivers "
            "move together or take few values. The fit uses the combinations that can."
        )
    return Conclusion(replace(found, validation=validation, warnings=warnings, outer=fit.stage.scenarios), sample)
