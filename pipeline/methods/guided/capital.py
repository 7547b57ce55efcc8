"""What a finished guided run gives beside its SCR: the split by line or by group, and its proxy's loss model."""

import numpy as np

from scrflow.pipeline.methods.contributions import GroupsToday, by_group, groups_of
from scrflow.pipeline.methods.findings import RiskFindings
from scrflow.pipeline.methods.forecast import plan_rows, scenario_sets
from scrflow.pipeline.methods.group_rows import Contributions
from scrflow.pipeline.methods.guided.proxy import KeptProxy
from scrflow.pipeline.methods.guided.simulations import Anchor, Found, Simulations
from scrflow.pipeline.methods.guided.stages import GuidedRound
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.pipeline.methods.today import own_funds_today, today_half_width
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.capital.allocation import WIDTH, Allocate, DriversAtVar, Shrinking, Simulated, Window
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.measures import ScenarioSet
from scrflow.tasks.capital.trial import direction
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.guided.samples import AsPaired, ProxyDrivers
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import fold

_TAIL_SCENARIOS = 1000  # or more than half as many, which is 131,072 scenarios at 99.5%


def forecast_stage(problem: Problem) -> Stage:
    count = power_of_two(_TAIL_SCENARIOS / (1 - problem.level), 2**17, 2**23)
    return plan_rows(problem, "forecast", "forecast", count, drawn=True)


def _anchor_by_group(simulations: Simulations, last: GuidedRound) -> Anchor | None:
    started = simulations.start_anchor(last.today, last.reference, last.generation.reference)
    grouped = [by_group(simulations.problem, simulations.engine, stages) for stages in started]
    return simulations.anchor_of(*grouped) if list(map(len, grouped)) == list(map(len, started)) else None


def with_groups(simulations: Simulations, last: GuidedRound, measurement: Measurement[Found]) -> RiskFindings:
    """From the samples that corrected the SCR. Each group's values are paired as the whole's are."""
    problem, engine, generation = simulations.problem, simulations.engine, last.generation
    found, findings, pooled = measurement.for_planning, measurement.findings, measurement.for_planning.pooled
    stages = by_group(problem, engine, [*pooled.tail_stages, *pooled.suspect_stages])
    if not stages or (anchor := _anchor_by_group(simulations, last)) is None:
        return findings
    today, sample = GroupsToday.of(problem, anchor.today, len(stages[0].policies)), found.sample
    window = Window(findings.scr, WIDTH * found.measured.scale)
    of_proxy = Window(found.measured.proxy_var, window.width)
    named = {name: sample.state[name] for name in problem.drivers.names}
    proxy, halves = found.rows.losses[0], found.rows.losses[2:]
    shrinking = Shrinking.of(window, of_proxy, proxy, halves, sample.chances)
    drivers = DriversAtVar.of(of_proxy, named, proxy, len(today.values))
    allocate = Allocate(Simulated(), today.values, findings.value0, window, bool(stages[0].lines), shrinking, drivers)

    chances = np.split(sample.chances, np.cumsum([len(own.chances) for own in pooled.samples]))
    means = anchor.reference.means if anchor.reference and generation.multiple else None
    paired = (
        engine.reduce(stage, AsPaired(allocate, stage.design["set_size"], generation.multiple, means, own))
        for stage, own in zip(stages, chances, strict=False)
    )
    if (sums := fold(allocate, paired).sums).is_empty:
        return findings
    true_drivers = None
    if drivers:
        plain = simulations.proxy_stages(generation, found.outer)
        true_drivers = np.sum([engine.reduce(own, ProxyDrivers(drivers, own, problem.seed)) for own in plain], axis=0)
    allocated = sums.allocated(window, findings.scr, findings.expected_shortfall, true_drivers, shrinking.tilt)
    shifts = anchor.shifts(found.slopes[1], generation.multiple * found.slopes[0]) + 0 * today.shifts
    return Contributions(groups_of(stages[0], today, allocated, shifts)).added_to(findings)


def loss_model(simulations: Simulations, kept: KeptProxy, findings: RiskFindings) -> LossModel:
    """Its real-world scenarios are drawn only once a question asks for them."""
    problem, engine, value0 = simulations.problem, simulations.engine, findings.value0

    def scenarios(copula: Copula | None) -> ScenarioSet:
        engine.simulate(stage := forecast_stage(problem))
        return scenario_sets(problem, engine, stage)(copula)

    error = today_half_width(findings)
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
