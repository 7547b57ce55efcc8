"""A guided run's loss model, for a split by risk. It adds a stage of real-world scenarios, and no inner path."""

import numpy as np

from scrflow.pipeline.methods.findings import RiskFindings
from scrflow.pipeline.methods.forecast import plan_rows, sample_scenarios, scenario_sets
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import own_funds_today
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.capital.loss import as_floats
from scrflow.tasks.capital.trial import direction
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.guided.explaining import GuideLoss
from scrflow.tasks.stage import Stage

_TAIL_SCENARIOS = 1000  # or more than half as many, which is 131,072 scenarios at 99.5%
_FEWEST_SCENARIOS, _MOST_SCENARIOS = 2**17, 2**23


def forecast_stage(problem: Problem) -> Stage:
    count = power_of_two(_TAIL_SCENARIOS / (1 - problem.level), _FEWEST_SCENARIOS, _MOST_SCENARIOS)
    return plan_rows(problem, "forecast", "forecast", count, drawn=True)


def guide_loss_model(problem: Problem, engine: Engine, loss: GuideLoss, findings: RiskFindings) -> LossModel:
    engine.simulate(stage := forecast_stage(problem))
    seen, value0 = sample_scenarios(problem, engine, stage).state, findings.value0
    sign = direction(problem.model, seen, loss.guide(as_floats(seen, loss.drivers)), value0)
    return LossModel(
        problem.model,
        loss,
        problem.drivers.base(seen, loss.drivers),
        {},
        problem.level,
        scenario_sets(problem, engine, stage),
        Start(value0, own_funds_today(problem, np.array([value0])), sign),
        corrected=Estimate(findings.scr, *findings.interval),
    )
