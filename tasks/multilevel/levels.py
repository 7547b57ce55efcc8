"""Multilevel Monte Carlo for the chance of a loss beyond x (Boumezoued, Cherchali and Truc 2022).

A scenario's term is 1{fine loss > x} at level 0, and that less the same for its coarse losses above it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.multilevel.adaptive_blocks import COST, SIGN
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments

GROUPS = 16


def richardson_weights(levels: int) -> Floats:
    """The factor on each level's mean that cancels the bias up to 1 / K^(levels - 1) (Lemaire and Pages 2017)."""
    own = [
        (-1) ** (levels - 1 - i) / math.prod(abs(1 - 2.0 ** (j - i)) for j in range(levels) if j != i)
        for i in range(levels)
    ]
    return np.cumsum(own[::-1], dtype=np.float64)[::-1]


@dataclass(frozen=True)
class LevelTerms:
    value0: float
    level: int
    first_half_only: bool

    def __call__(self, model: Model, rows: Valuations) -> Iterator[tuple[Floats, Floats]]:
        """Each of a scenario's losses, with its factor in the scenario's term."""
        sign = np.asarray(rows.extras.get(SIGN, np.ones(len(rows.scenarios))), np.float64)
        yield model.loss(rows.state, rows.mean(), self.value0, rows.scenarios), sign
        if not self.level:
            return
        coarse = rows.batch_means.T[:1] if self.first_half_only else rows.batch_means.T
        for values in coarse:
            yield model.loss(rows.state, values, self.value0, rows.scenarios), -sign / len(coarse)


@dataclass(frozen=True)
class LossMoments:
    value0: float

    def summarise(self, model: Model, valuations: Valuations) -> Moments:
        return Moments.of(model.loss(valuations.state, valuations.mean(), self.value0, valuations.scenarios)[None])

    def combine(self, first: Moments, second: Moments) -> Moments:
        return first + second


@dataclass(frozen=True)
class LevelTails:
    """(2, node): the sums of the terms at every threshold of the grid, and of those for the excess."""

    terms: LevelTerms
    grid: Grid

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        losses, factors = map(np.concatenate, zip(*self.terms(model, valuations), strict=True))
        return self.grid.tails(losses, factors)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


@dataclass(frozen=True)
class Sums:
    count: int
    by_group: Floats
    """(quantity, group). The quantities are the term at each threshold, and then the excess over the first."""
    squares: Floats
    cost: int

    @property
    def means(self) -> Floats:
        return np.asarray(self.by_group.sum(axis=1) / self.count)

    @property
    def variances(self) -> Floats:
        return np.maximum(self.squares - self.count * self.means**2, 0) / max(self.count - 1, 1)

    @property
    def replicate_variances(self) -> Floats:
        """The variances that independent scenarios would need to give the spread seen between the groups."""
        sizes = (self.count + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
        return np.asarray((self.by_group - sizes * self.means[:, None]).var(axis=1, ddof=1) * GROUPS / self.count)


@dataclass(frozen=True)
class LevelSums:
    terms: LevelTerms
    thresholds: tuple[float, ...]

    def summarise(self, model: Model, valuations: Valuations) -> Sums:
        count = len(valuations.scenarios)
        quantities = np.zeros((len(self.thresholds) + 1, count))
        for losses, factors in self.terms(model, valuations):
            quantities[:-1] += factors * (losses > np.array(self.thresholds)[:, None])
            quantities[-1] += factors * np.maximum(losses - self.thresholds[0], 0)
        by_group = np.array([np.bincount(valuations.scenarios % GROUPS, row, GROUPS) for row in quantities], np.float64)
        cost = valuations.extras[COST].sum() if COST in valuations.extras else count * valuations.batch_sizes.sum()
        return Sums(count, by_group, (quantities**2).sum(axis=1), int(cost))

    def combine(self, first: Sums, second: Sums) -> Sums:
        return Sums(*(getattr(first, name) + getattr(second, name) for name in vars(first)))


def level_factors(variant: str, levels: int) -> Floats:
    return richardson_weights(levels) if variant == "weighted" else np.ones(levels)


def bias_factors(variant: str, means: Floats) -> Floats:
    """The factors on the levels' means that estimate by how much the telescope is too high."""
    count = len(means)
    if variant == "weighted":
        # The last weighting changed the estimate by the bias of the one before; each order is a share of the last.
        first_order = min(max(2 * abs(means[1]) / max(abs(means[0] + 2 * means[1]), 1e-300), 0.25), 2.0)
        step = richardson_weights(count) - np.append(richardson_weights(count - 1), 0)
        return np.asarray(-step * first_order / 2 ** (count - 1))
    fall = 4 if variant == "adaptive" else 2
    last = [0.5 / fall, 0.5] if count > 2 else [1.0]  # two levels, as the last is the noisiest
    return np.asarray(np.pad(last, (count - len(last), 0)) / (1 - fall))


def fitted_rates(means: Floats, variances: Floats, costs: Floats) -> dict[str, float]:
    """Slopes of log2 against the level, over the corrections at which each is not zero."""
    rates = {}
    for name, series in (("mean", np.abs(means)), ("variance", variances), ("cost", costs)):
        levels = np.flatnonzero(series[1:] > 0) + 1
        if len(levels) > 1:
            rates[name] = float(np.polyfit(levels, np.log2(series[levels]), 1)[0])
    return rates
