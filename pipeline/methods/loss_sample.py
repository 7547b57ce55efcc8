"""What the report shows of the losses beside the risk measures: their distribution and their tail's drivers."""

from dataclasses import replace

from scrflow.pipeline.methods.findings import ConvergencePoint, LossDistribution, TailDriver
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.risk.losses import MOST_SCENARIOS, LossSample, RowValues, SortedLosses, prefix_estimates
from scrflow.tasks.risk.tail import Tail
from scrflow.tasks.stage import Stage


def stage_sample(problem: Problem, stage: Stage, values: RowValues, value0: float) -> LossSample:
    """For a method whose SCR is a quantile of one stage's losses."""
    names = problem.drivers.names if problem.probe.state else stage.state  # rows of a file hold drivers alone
    drivers = tuple(name for name in names if name in stage.state)
    return LossSample(stage, values, value0, drivers, problem.drivers.has_scenarios)


def sorted_losses(engine: Engine, sample: LossSample) -> SortedLosses:
    """Of some of the stage's scenarios."""
    count = sample.stage.scenarios if sample.may_be_sorted else min(sample.stage.scenarios, MOST_SCENARIOS)
    return SortedLosses.of(engine.reduce(replace(sample.stage, scenarios=count), sample))


def describe_losses(engine: Engine, sample: LossSample, level: float) -> tuple[LossDistribution, list[TailDriver]]:
    """Enough for a picture, and never a source of the SCR."""
    found = sorted_losses(engine, sample)
    losses, chances = found.distribution(level)
    return LossDistribution(losses=losses.tolist(), exceedance=chances.tolist()), [
        TailDriver(driver=name, mean=means.mean, deviation=means.deviation, tail_mean=means.tail_mean)
        for name, means in zip(sample.drivers, found.driver_means(level), strict=False)
    ]


def prefix_convergence(sample: LossSample, tail: Tail, level: float) -> list[ConvergencePoint] | None:
    """The VaR and its interval for outer sampling, from the first scenarios. None if they may be no fair sample."""
    if sample.may_be_sorted:
        return None
    return [
        ConvergencePoint(scenarios=count, scr=var.value, low=var.low, high=var.high)
        for count, var in prefix_estimates(tail, level).items()
    ]
