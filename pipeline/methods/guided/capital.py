"""What a finished guided run gives beside its SCR: the split by policy group, and its proxy's loss model."""

import numpy as np

from scrflow.pipeline.methods.contributions import tail_group_findings
from scrflow.pipeline.methods.findings import RiskFindings
from scrflow.pipeline.methods.forecast import plan_rows, scenario_sets
from scrflow.pipeline.methods.guided.proxy import KeptProxy
from scrflow.pipeline.methods.guided.simulations import Found, Simulations
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.pipeline.methods.today import own_funds_today
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.capital.trial import direction
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.estimate import Estimate, t95
from scrflow.tasks.guided.samples import AsPaired
from scrflow.tasks.stage import WEIGHT, Stage
from scrflow.tasks.statistic import Statistic, Summary, fold

_TAIL_SCENARIOS = 1000  # or more than half as many, which is 131,072 scenarios at 99.5%


def forecast_stage(problem: Problem) -> Stage:
    count = power_of_two(_TAIL_SCENARIOS / (1 - problem.level), 2**17, 2**23)
    return plan_rows(problem, "forecast", "forecast", count, drawn=True)


def with_groups(simulations: Simulations, multiple: float, measurement: Measurement[Found]) -> RiskFindings:
    """Each group's values are paired as the whole's are."""
    found, findings = measurement.for_planning, measurement.findings
    if not simulations.problem.model.has("policy_loss"):
        return findings
    pooled, anchor, (by_value, by_today) = found.pooled, found.anchor, found.slopes
    chances = np.split(found.sample.chances, np.cumsum([len(sample.chances) for sample in pooled.samples]))
    means = anchor.reference.means if anchor.reference and multiple else None

    def reduce(statistic: Statistic[Summary]) -> Summary:
        parts = zip([*pooled.tail_stages, *pooled.suspect_stages], chances, strict=False)
        own = ((stage, AsPaired(statistic, stage.design["set_size"], multiple, means, own)) for stage, own in parts)
        return fold(statistic, (simulations.engine.reduce(stage, paired) for stage, paired in own))

    figures = findings.scr, findings.expected_shortfall, anchor.shifts(by_today, multiple * by_value)
    groups = tail_group_findings(simulations.problem, simulations.engine, reduce, WEIGHT, measurement.today, *figures)
    return groups.added_to(findings)


def loss_model(simulations: Simulations, kept: KeptProxy, findings: RiskFindings) -> LossModel:
    """Its real-world scenarios are drawn only once a question asks for them."""
    problem, engine, value0 = simulations.problem, simulations.engine, findings.value0

    def scenarios(copula: Copula | None) -> ScenarioSet:
        engine.simulate(stage := forecast_stage(problem))
        return scenario_sets(problem, engine, stage)(copula)

    error = t95(REPLICATES - 1) * (findings.value0_standard_error or 0.0)
    sign = direction(problem.model, kept.seen, kept.proxy.predict(kept.seen), value0)
    return LossModel(
        problem.model,
        ProxyLoss.of(kept.proxy, value0),
        kept.base,
        {},
        problem.level,
        scenarios,
        Start(value0, own_funds_today(problem, np.array([value0])), sign, value0_error=error),
        corrected=Estimate(findings.scr, *findings.interval),
    )
