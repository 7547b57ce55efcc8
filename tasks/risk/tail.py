"""VaR and expected shortfall from the largest losses of a sample. A loss is positive."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.special import betainc

from scrflow.tasks.arrays import Floats
from scrflow.tasks.models.contract import Model
from scrflow.tasks.risk.estimate import Z95, Estimate
from scrflow.tasks.stage import Valuations

_MISS = 0.025  # on each side of a 95% interval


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


@dataclass(frozen=True)
class Tail:
    """The largest of `count` losses, in rising order."""

    largest: Floats
    count: int

    @classmethod
    def of(cls, largest: Floats, count: int) -> "Tail":
        return cls(np.sort(largest), count)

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

        def chance_below(rank: int) -> float:
            """That the rank-th smallest loss lies below the quantile."""
            return float(betainc(rank, n - rank + 1, level))

        ranks = range(1, n + 1)
        low = bisect.bisect_left(ranks, True, key=lambda rank: chance_below(rank) < 1 - _MISS)
        high = bisect.bisect_left(ranks, True, key=lambda rank: chance_below(rank) <= _MISS) + 1
        return Estimate(self.ranked(var_rank(level, n)), self.ranked(low), self.ranked(high))

    def is_tied(self, level: float) -> bool:
        """Whether the losses just beyond the VaR all equal it."""
        var = self.value_at_risk(level)
        return math.isclose(var.value, var.high if level >= 0.5 else var.low, rel_tol=1e-12)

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
        error = math.sqrt(second) / n / (1 - level)
        shift = third / second**1.5 * (2 * Z95**2 + 1) / 6 if second > 0 else 0.0
        value = var + mean / (1 - level)
        low, high = value - (Z95 - shift / 2) * error, value + (Z95 + shift) * error
        # The shortfall is never below the VaR, whose bounds need no normal approximation.
        bounds = self.value_at_risk(level)
        return Estimate(value, min(low, value - (var - bounds.low)), max(high, bounds.high))


def _largest(losses: Floats, size: int) -> Floats:
    return losses if len(losses) <= size else np.partition(losses, -size)[-size:].copy()


@dataclass(frozen=True)
class LargestLosses:
    """For each of several ways to value the scenarios, the `size` largest losses, in no order."""

    values: Callable[[Valuations], Iterable[Floats]]
    value0: float
    size: int

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        return [
            _largest(model.loss(valuations.state, value, self.value0, valuations.scenarios), self.size)
            for value in self.values(valuations)
        ]

    def combine(self, first: list[Floats], second: list[Floats]) -> list[Floats]:
        return [_largest(np.concatenate(pair), self.size) for pair in zip(first, second, strict=True)]
