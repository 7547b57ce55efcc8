"""VaR and expected shortfall from the largest losses of a sample. A loss is positive."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Z95, Estimate, t95
from scrflow.tasks.stage import Valuations

_MISS = 0.025  # on each side of a 95% interval
_ROUNDING = 1e-9  # losses as close as this are tied


def var_rank(level: float, count: int) -> int:
    """ceil(level * count), with the level read as the decimal that the user wrote."""
    return math.ceil(Fraction(repr(level)) * count)


def fewest_scenarios(level: float) -> int:
    """With fewer, the largest or smallest loss does not bound the quantile with 97.5% confidence."""
    return math.ceil(math.log(_MISS) / math.log(max(level, 1 - level)))


def _spread(level: float, count: int) -> int:
    """Ranks further than this from the VaR's have no weight in any estimate or interval."""
    return math.ceil(9 * math.sqrt(count * level * (1 - level))) + 40


def tail_size(level: float, count: int) -> int:
    """How many of the largest losses the measures need."""
    return min(count, count - var_rank(level, count) + _spread(level, count) + 1)


class Largest(NamedTuple):
    """The largest losses of a sample, in no order, with their scenarios."""

    losses: Floats
    scenarios: Integers

    def joined(self, other: "Largest") -> "Largest":
        return Largest(np.append(self.losses, other.losses), np.append(self.scenarios, other.scenarios))

    def cut(self, size: int) -> "Largest":
        if len(self.losses) <= size:
            return self
        kept = np.argpartition(self.losses, -size)[-size:]
        return Largest(self.losses[kept], self.scenarios[kept])


@dataclass(frozen=True)
class Tail:
    """The largest of `count` losses, in rising order."""

    largest: Floats
    count: int
    scenarios: Integers
    replicates: int
    """If the scenarios come in separately randomised Sobol sets."""

    @classmethod
    def of(cls, largest: Largest, count: int, replicates: int = 0) -> "Tail":
        order = np.lexsort((largest.scenarios, largest.losses))
        return cls(largest.losses[order], count, largest.scenarios[order], replicates)

    @cached_property
    def replicate(self) -> Integers:
        return self.scenarios % self.replicates

    def prefix(self, count: int) -> "Tail":
        """What it holds of the first `count` scenarios."""
        kept = self.scenarios < count
        return Tail(self.largest[kept], count, self.scenarios[kept], self.replicates)

    def _can_compare_replicates(self, level: float) -> bool:
        """With a tail this thin, the interval for independent scenarios is used, which errs on the wide side."""
        return self.replicates > 1 and self.count * min(level, 1 - level) >= 2 * self.replicates

    def _rank_error(self, level: float) -> int:
        """The 95% half-width of the count of losses beyond the quantile, from its spread over the replicates.

        Stratified counts can all agree at one threshold by chance, so the variance is averaged over several.
        """
        held, replicates = len(self.largest), self.replicates
        centre = var_rank(level, self.count) - (self.count - held)
        reach = max(replicates, int(math.sqrt(self.count * level * (1 - level))))
        starts = np.unique(np.linspace(max(centre - reach, 0), min(centre + reach, held - 1), 33).astype(int))
        counts = np.bincount(self.replicate[starts[-1] :], minlength=replicates)
        sizes = (self.count + replicates - 1 - np.arange(replicates)) // replicates
        variances = []
        for start, stop in zip(starts[::-1], [starts[-1], *starts[:0:-1]], strict=True):
            counts += np.bincount(self.replicate[start:stop], minlength=replicates)
            variances.append((counts - sizes * counts.sum() / self.count).var(ddof=1))
        return math.ceil(t95(replicates - 1) * math.sqrt(replicates * np.mean(variances)) + 0.5)

    def around(self, level: float) -> tuple[float, float]:
        """Two losses with the VaR, and enough scenarios to average over, between them."""
        reach = math.ceil(3 * math.sqrt(self.count * level * (1 - level)))
        rank = var_rank(level, self.count)
        return self.ranked(rank - reach), self.ranked(rank + reach)

    def ranked(self, rank: int) -> float:
        """The rank-th smallest loss of the whole sample, or the nearest that is held."""
        return float(self.largest[np.clip(rank - 1 - (self.count - len(self.largest)), 0, len(self.largest) - 1)])

    def value_at_risk(self, level: float) -> Estimate:
        """The order statistic, between the two that bracket the quantile whatever the distribution."""
        n = self.count
        if self._can_compare_replicates(level):
            rank, error = var_rank(level, n), self._rank_error(level)
            return Estimate(self.ranked(rank), self.ranked(rank - error), self.ranked(rank + error))

        def chance_below(rank: int) -> float:
            """That the rank-th smallest loss lies below the quantile."""
            return float(betainc(rank, n - rank + 1, level))

        ranks = range(1, n + 1)
        low = bisect.bisect_left(ranks, True, key=lambda rank: chance_below(rank) < 1 - _MISS)
        high = bisect.bisect_left(ranks, True, key=lambda rank: chance_below(rank) <= _MISS) + 1
        return Estimate(self.ranked(var_rank(level, n)), self.ranked(low), self.ranked(high))

    def is_tied(self, level: float) -> bool:
        """Whether the losses just beyond the VaR all equal it."""
        var = self.ranked(var_rank(level, self.count))
        return math.isclose(var, self.around(level)[level >= 0.5], rel_tol=1e-12)

    def harrell_davis(self, level: float) -> float:
        """A beta-weighted mean of the order statistics around the quantile."""
        n, skipped = self.count, self.count - len(self.largest)
        last = min(n, var_rank(level, n) + _spread(level, n))
        weights = np.diff(betainc((n + 1) * level, (n + 1) * (1 - level), np.arange(skipped, last + 1) / n))
        centre = self.ranked(var_rank(level, n))
        return centre + float((weights * (self.largest[: last - skipped] - centre)).sum() / weights.sum())

    def expected_shortfall(self, level: float) -> Estimate:
        """VaR + E(loss - VaR)+ / (1 - level).

        The excess is skewed, so the normal interval takes the first Cornish-Fisher term of a
        studentised mean.
        """
        n = self.count
        var = self.ranked(var_rank(level, n))
        excess = self.largest[self.largest > var] - var
        mean = float(excess.sum()) / n
        second, third = (float(((excess - mean) ** p).sum()) + (n - len(excess)) * (-mean) ** p for p in (2, 3))
        quantile = Z95
        shift = third / second**1.5 * (2 * Z95**2 + 1) / 6 if second > 0 else 0.0
        if self._can_compare_replicates(level):
            sums = np.bincount(self.replicate[self.largest > var], excess, self.replicates).astype(np.float64)
            sums -= sums.mean()
            second, third = float((sums**2).sum()), float((sums**3).sum())
            quantile = t95(self.replicates - 1) / math.sqrt(1 - 1 / self.replicates)
            shift = max(third, 0.0) / second**1.5 * (2 * Z95**2 + 1) / 6 if second > 0 else 0.0
        error, value = math.sqrt(second) / n / (1 - level), var + mean / (1 - level)
        low, high = value - (quantile - shift / 2) * error, value + (quantile + shift) * error
        # The shortfall is never below the VaR, whose bounds need no normal approximation.
        bounds = self.value_at_risk(level)
        return Estimate(value, min(low, value - (var - bounds.low)), max(high, bounds.high))


class TailWindow(NamedTuple):
    """The losses that count as near the VaR."""

    low: float
    high: float
    var: float

    @classmethod
    def of(cls, tail: Tail, level: float) -> "TailWindow":
        low, high = tail.around(level)
        slack = _ROUNDING * max(abs(low), abs(high))
        return cls(low - slack, high + slack, tail.value_at_risk(level).value - slack)

    def near_and_beyond(self, losses: Floats) -> NDArray[np.bool_]:
        """(2, scenario)"""
        return np.array([(self.low <= losses) & (losses <= self.high), losses >= self.var])


@dataclass(frozen=True)
class LargestLosses:
    """For each of several ways to value the scenarios, the `size` largest losses."""

    values: Callable[[Valuations], Iterable[Floats]]
    value0: float
    size: int

    def summarise(self, model: Model, valuations: Valuations) -> list[Largest]:
        state, scenarios = valuations.state, valuations.scenarios
        losses = (model.loss(state, value, self.value0, scenarios) for value in self.values(valuations))
        return [Largest(loss, scenarios).cut(self.size) for loss in losses]

    def combine(self, first: list[Largest], second: list[Largest]) -> list[Largest]:
        return [a.joined(b).cut(self.size) for a, b in zip(first, second, strict=True)]
