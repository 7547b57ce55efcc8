"""A group's SCR. Its units come fitted, so all that is left of the method is the forecast."""

from dataclasses import replace
from functools import partial

import numpy as np

from scrflow.pipeline.methods.correction.checked import checked_fit
from scrflow.pipeline.methods.findings import PROXY_MISFIT, Findings
from scrflow.pipeline.methods.forecast import sample_scenarios, scenario_sets, size_key
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.lsmc.correction import FitCheck
from scrflow.pipeline.methods.method import Conclusion, Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import Today, own_funds_today, risk_findings
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.units import UnitsLoss, today_error, unit_ranges
from scrflow.tasks.stage import Stage, Valuations


def _no_values(valuations: Valuations) -> list[Floats]:
    return [np.zeros(len(valuations.scenarios))]


def conclude_group(problem: Problem, engine: Engine, forecast: Stage, correction: FitCheck | None) -> Conclusion:
    units, value0, level = problem.valuer.units, problem.value0, problem.level
    assert value0 is not None
    engine.simulate(forecast)
    base = problem.drivers.base(sample_scenarios(problem, engine, forecast).state)
    start = Start(
        value0, own_funds_today(problem, np.array([value0])), error=today_error(units), value0_error=today_error(units)
    )
    scenarios = scenario_sets(problem, engine, forecast)
    ranges = unit_ranges(units)
    loss_model = LossModel(problem.model, UnitsLoss(), base, ranges, level, scenarios, start, is_checked=not ranges)
    total, sample = loss_model.total_to_split, stage_sample(problem, forecast, _no_values, value0)

    has_fits, covers = bool(loss_model.ranges), ["outer sampling"]
    if has_fits:
        covers.append("the fit's noise")
    if start.error > 0:
        covers.append("the simulation of today's value")
    others = Findings(
        outer=forecast.scenarios,
        convergence=prefix_convergence(sample, total.tail, level),
        errors=total.var.parts | ({"today's value": start.error} if start.error else {}),
        interval_covers=covers,
        interval_omits=[PROXY_MISFIT] if has_fits else [],
        missed_event_chance=1.0 if has_fits else None,  # a unit's polynomial can have smoothed over any event
        warnings=total.extrapolation_warnings(),
    )
    var, shortfall = (figure.estimate.with_noise(start.error) for figure in (total.var, total.shortfall))
    found = risk_findings(problem, Today(value0), var, shortfall, others, size_key(problem, forecast))
    findings = replace(Findings(**vars(found)), advice=correction.advice if correction else [])
    if correction is None or correction.obstacle:
        return Conclusion(findings, sample, loss_model)
    corrected = correction.started(engine, loss_model)
    findings, answers = correction.applied(corrected, replace(findings, warnings=[]))
    return Conclusion(replace(findings, convergence=None), sample, answers, partial(checked_fit, corrected))
