"""The shape of the losses beside the risk measures: their distribution, and what drives their tail."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.tail import Tail, fewest_scenarios
from scrflow.tasks.stage import WEIGHT, Stage, Valuations

RowValues: TypeAlias = Callable[[Valuations], Iterable[Floats]]

MOST_SCENARIOS = 2**18
_MOST_DRIVERS, _POINTS = 20, 161
_MOST_HALVINGS = 4  # a shorter prefix could have its quantile below the losses that are held


@dataclass(frozen=True)
class LossSample:
    """Scenarios that stand for the real world, with a way to value them. Rows may carry an importance weight."""

    stage: Stage
    values: RowValues
    """Only the first valuation is used."""
    value0: float
    drivers: tuple[str, ...]
    may_be_sorted: bool = False
    """As a user's file can be. Scenarios are then taken from all over the stage, and not from its start."""

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        """Rows of loss, weight and drivers."""
        if self.may_be_sorted:
            step = -(-self.stage.scenarios // MOST_SCENARIOS)
            valuations = valuations.take(slice(-valuations.scenarios[0] % step, None, step))
        losses = model.loss(valuations.state, next(iter(self.values(valuations))), self.value0, valuations.scenarios)
        weights = valuations.extras.get(WEIGHT, np.ones(len(losses)))
        return np.array(
            [losses, weights, *(valuations.state[name] for name in self.drivers[:_MOST_DRIVERS])], np.float64
        )

    def combine(self, first: Floats, second: Floats) -> Floats:
        return np.hstack([first, second])


def plotting_chances(level: float, count: float) -> Floats:
    """Evenly spaced in normal quantiles, as far into the tails as `count` scenarios can show."""
    reach = -float(ndtri(max(min(level, 1 - level, 0.005) / 25, 1 / count)))
    return np.asarray(ndtr(np.linspace(reach, -reach, _POINTS)))


class DriverMeans(NamedTuple):
    mean: float
    deviation: float
    tail_mean: float


@dataclass(frozen=True)
class SortedLosses:
    """By rising loss."""

    losses: Floats
    weights: Floats
    drivers: Floats
    """(driver, scenario)"""

    @classmethod
    def of(cls, rows: Floats) -> "SortedLosses":
        """From the summary of a `LossSample`."""
        rows = rows[:, np.argsort(rows[0], kind="stable")]
        return cls(rows[0], rows[1], rows[2:])

    @property
    def _beyond(self) -> Floats:
        return np.asarray(1 - np.cumsum(self.weights) / self.weights.sum())

    def distribution(self, level: float) -> tuple[Floats, Floats]:
        """Losses, and the chance of a larger one than each."""
        chances = plotting_chances(level, len(self.losses) / self.weights.min(initial=1, where=self.weights > 1e-2))
        return np.interp(-chances, -self._beyond, self.losses), chances

    def driver_means(self, level: float) -> list[DriverMeans]:
        weights, in_tail, found = self.weights, self._beyond < 1 - level, []
        for driver in self.drivers:
            mean, tail_mean = (float(np.average(driver, weights=w + 1e-300)) for w in (weights, weights * in_tail))
            deviation = float(np.sqrt(np.average((driver - mean) ** 2, weights=weights)))
            found.append(DriverMeans(mean, deviation, tail_mean))
        return found

    def risk_measures(self, level: float) -> Floats:
        """The VaR and the expected shortfall."""
        losses, weights = self.losses, self.weights / self.weights.sum()
        var = losses[min(int(np.searchsorted(np.cumsum(weights), level)), len(losses) - 1)]
        return np.array([var, var + (weights * np.maximum(losses - var, 0)).sum() / (1 - level)])


def prefix_estimates(tail: Tail, level: float) -> dict[int, Estimate]:
    """The VaR from the first half, quarter and so on of the scenarios, by their number."""
    prefixes = (tail.prefix(tail.count >> halvings) for halvings in range(_MOST_HALVINGS, -1, -1))
    return {
        part.count: part.value_at_risk(level)
        for part in prefixes
        if part.count >= fewest_scenarios(level) and len(part.largest) > part.count * (1 - level)
    }


def histogram(losses: Floats, bins: int) -> tuple[Floats, Floats]:
    """The edges, and the share of the losses between each two. Losses that never vary still get a width."""
    low, high = float(losses.min()), float(losses.max())
    edges = np.linspace(low, max(high, low + 1e-9 * (abs(low) or 1.0)), bins + 1)
    return edges, np.histogram(losses, edges)[0] / len(losses)
