"""What the report shows of the losses beside the risk measures: their distribution and their tail's drivers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.planning import Case
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.guided import WEIGHT
from scrflow.tasks.models.contract import Model
from scrflow.tasks.multilevel.exceedance import Exceedance
from scrflow.tasks.risk.tail import Tail, fewest_scenarios
from scrflow.tasks.stage import Stage, Valuations

Valuer: TypeAlias = Callable[[Valuations], Iterable[Floats]]

_MOST_SCENARIOS, _MOST_DRIVERS, _POINTS = 2**18, 20, 161
_MOST_HALVINGS = 4  # a shorter prefix could have its quantile below the losses that are held


def _chances(level: float, count: float) -> Floats:
    """Evenly spaced in normal quantiles, as far into the tails as `count` scenarios can show."""
    reach = -float(ndtri(max(min(level, 1 - level, 0.005) / 25, 1 / count)))
    return np.asarray(ndtr(np.linspace(reach, -reach, _POINTS)))


def curve_distribution(curve: Exceedance, level: float, count: float) -> dict[str, list[float]]:
    chances = _chances(level, count)
    return {"losses": np.sort([curve.root(chance) for chance in chances]).tolist(), "exceedance": chances.tolist()}


@dataclass(frozen=True)
class Sitter:
    """Scenarios that stand for the real world, with a way to value them. Rows may carry an importance weight."""

    stage: Stage
    values: Valuer
    """Only the first valuation is used."""
    value0: float
    drivers: tuple[str, ...]
    may_be_sorted: bool = False
    """As a user's file can be. Scenarios are then taken from all over the stage, and not from its start."""

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        """Rows of loss, weight and drivers."""
        if self.may_be_sorted:
            step = -(-self.stage.scenarios // _MOST_SCENARIOS)
            valuations = valuations.take(slice(-valuations.scenarios[0] % step, None, step))
        losses = model.loss(valuations.state, next(iter(self.values(valuations))), self.value0, valuations.scenarios)
        weights = valuations.extras.get(WEIGHT, np.ones(len(losses)))
        return np.array(
            [losses, weights, *(valuations.state[name] for name in self.drivers[:_MOST_DRIVERS])], np.float64
        )

    def combine(self, first: Floats, second: Floats) -> Floats:
        return np.hstack([first, second])


def sorted_rows(engine: Engine, sitter: Sitter) -> Floats:
    """The sitter's rows for some of its stage's scenarios, by rising loss."""
    count = sitter.stage.scenarios if sitter.may_be_sorted else min(sitter.stage.scenarios, _MOST_SCENARIOS)
    rows = engine.reduce(replace(sitter.stage, scenarios=count), sitter)
    return rows[:, np.argsort(rows[0], kind="stable")]


def portrait(case: Case, engine: Engine, sitter: Sitter) -> dict[str, Any]:
    """Enough for a picture, and never a source of the SCR."""
    losses, weights, *drivers = sorted_rows(engine, sitter)
    beyond = 1 - np.cumsum(weights) / weights.sum()
    chances, in_tail = (
        _chances(case.level, len(losses) / weights.min(initial=1, where=weights > 1e-2)),
        beyond < 1 - case.level,
    )
    scenario = []
    for name, driver in zip(sitter.drivers, drivers, strict=False):
        mean, tail_mean = (float(np.average(driver, weights=w + 1e-300)) for w in (weights, weights * in_tail))
        deviation = float(np.sqrt(np.average((driver - mean) ** 2, weights=weights)))
        scenario.append({"driver": name, "mean": mean, "deviation": deviation, "tail_mean": tail_mean})
    quantiles = np.interp(-chances, -beyond, losses).tolist()
    return {"loss_distribution": {"losses": quantiles, "exceedance": chances.tolist()}, "tail_scenario": scenario}


def prefix_convergence(tail: Tail, level: float) -> list[dict[str, float]]:
    """The VaR and its interval for outer sampling, from the first half, quarter and so on of the scenarios."""
    points = []
    for part in (tail.prefix(tail.count >> halvings) for halvings in range(_MOST_HALVINGS, -1, -1)):
        if part.count >= fewest_scenarios(level) and len(part.largest) > part.count * (1 - level):
            var = part.value_at_risk(level)
            points.append({"scenarios": part.count, "scr": var.value, "low": var.low, "high": var.high})
    return points


def tail_findings(case: Case, stage: Stage, values: Valuer, value0: float, tail: Tail) -> dict[str, Any]:
    """For a method whose SCR is a quantile of one stage's losses."""
    given = case.model.has("real_world_scenarios")
    sitter = Sitter(
        stage, values, value0, tuple(name for name in case.probe.drivers or stage.state if name in stage.state), given
    )
    return {"sitter": sitter, "convergence": None if given else prefix_convergence(tail, case.level)}
