"""The result's fields from the levels of a multilevel run."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from scrflow.pipeline.methods.contributions import level_group_findings
from scrflow.pipeline.methods.findings import Findings, LevelRow, LossDistribution, RiskFindings
from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import Today, missed_chance, risk_findings
from scrflow.tasks.guided.estimate import local_scale
from scrflow.tasks.multilevel.estimator import Levels, loss_variances
from scrflow.tasks.multilevel.levels import fitted_rates, level_factors
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.losses import LossSample, plotting_chances
from scrflow.tasks.risk.tail_noise import measure_tail_noise
from scrflow.tasks.stage import Stage

_TAIL_SCENARIOS = 50  # enough to say what drives the tail
_NOISE_SCENARIOS = 10  # in the tail: enough to say what their noise is


def tail_sample(problem: Problem, stages: list[list[Stage]], value0: float) -> LossSample:
    """The finest level that has enough scenarios in the tail."""
    largest = [max(own, key=lambda stage: stage.scenarios) for own in stages]
    finest = next((s for s in largest[::-1] if s.scenarios * (1 - problem.level) >= _TAIL_SCENARIOS), largest[0])
    return LossSample(finest, ALL_PATHS, value0, problem.drivers.names)


def _described(levels: Levels, level: float, today: Today) -> Findings:
    means, variances = np.array([(s.means[0], s.variances[0]) for s in levels.sums]).T
    chances = plotting_chances(level, levels.counts[0] / 5)
    losses = np.sort([levels.curve.root(chance) for chance in chances])
    exceedance = None if levels.threshold is None else levels.exceedance(today.loss_half_width)
    of_levels = levels.trusted[:, 0] * level_factors(levels.variant, len(means)) ** 2 / levels.counts
    return Findings(
        levels=[
            LevelRow(level=n, scenarios=s.count, paths=s.cost / s.count, mean=mean, variance=variance, cost=s.cost)
            for n, (s, mean, variance) in enumerate(zip(levels.sums, means.tolist(), variances.tolist(), strict=True))
        ],
        errors={
            "outer sampling, at level 0": math.sqrt(of_levels[0]),
            "inner noise, at the other levels": math.sqrt(of_levels[1:].sum()),
        },
        level_rates=fitted_rates(means, variances, levels.costs / levels.counts),
        loss_distribution=LossDistribution(losses=losses.tolist(), exceedance=chances.tolist()),
        threshold=levels.threshold,
        exceedance_probability=exceedance.value if exceedance else None,
        exceedance_interval=exceedance.interval if exceedance else None,
    )


class _Swamped(NamedTuple):
    """What is known of a bias that the levels cannot measure."""

    warning: str
    bias: float
    either_way: float


def _swamped(
    level: float, engine: Engine, stages: list[list[Stage]], levels: Levels, value0: float, size: float
) -> _Swamped | None:
    """Noise is nothing if it is a rounding error beside `size`."""
    counts, tail = levels.counts.tolist(), min(level, 1 - level)
    seen = max(n for n in range(1, len(counts)) if n == 1 or counts[n] * tail >= _NOISE_SCENARIOS)
    reduce = reducer(engine, *stages[seen])
    found = measure_tail_noise(reduce, replace(stages[seen][0], scenarios=counts[seen]), level, value0)
    if not (found.misses_rare_payoffs or levels.hides_its_bias(level)):
        return None
    total, variance = loss_variances(reduce if found.misses_rare_payoffs else reducer(engine, *stages[-1]), value0)
    if (noise := math.sqrt(variance)) <= 1e-9 * size:
        return None
    # A deviation more than normal losses and noise would give, since the noise is seldom normal.
    bias = (abs(float(ndtri(level))) + 1) * (math.sqrt(total) - math.sqrt(max(total - variance, 0)))
    lattice = 3 * noise if levels.curve.atom(level) else 0.0  # rare payoffs put the inner means on one
    remedy = (
        "Too few paths to estimate the inner bias: the interval is stretched for it. "
        "Raise method.budget or method.inner, or use method guided."
    )
    if levels.variant == "weighted" and not found.misses_rare_payoffs:
        overshoot = "The levels' weights take off most of that, and can overshoot."
        return _Swamped(f"{found.warning()} {overshoot} {remedy}", 0.0, max(bias, lattice))
    return _Swamped(f"{found.warning()} {remedy}", found.direction * bias, lattice)


def level_findings(
    problem: Problem, engine: Engine, stages: list[list[Stage]], levels: Levels, today: Today, other_paths: int
) -> RiskFindings:
    """`other_paths` were spent on the pilot, and on levels that were started again."""
    level, (var, shortfall) = problem.level, levels.risk_measures(problem.level)
    stage = tail_sample(problem, stages, today.value).stage
    groups = level_group_findings(
        problem, engine, stage, today, var.value, shortfall.value, local_scale(levels.curve, level)
    )
    covers, omits, warnings = ["outer sampling", "inner noise", "inner bias"], [], []
    if swamped := _swamped(level, engine, stages, levels, today.value, abs(var.value)):
        covers, omits, warnings = covers[:-1], ["inner bias"], [swamped.warning]
        var = replace(var, bias=swamped.bias).with_noise(swamped.either_way)
        shortfall = replace(shortfall, bias=abs(swamped.bias)).with_noise(swamped.either_way)
    others = replace(
        _described(levels, level, today),
        inner_paths=other_paths + int(levels.costs.sum()),
        interval_covers=covers,
        interval_omits=omits,
        missed_event_chance=missed_chance(levels.counts[0]),
        warnings=warnings,
    )
    return groups.added_to(risk_findings(problem, today, var, shortfall, others))
