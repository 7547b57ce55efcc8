"""Euler's allocation of the VaR and the expected shortfall to groups of policies.

A group's part of the VaR is its expected loss given that the whole loss is the VaR, and its part of the
shortfall is its mean loss over the tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.policy_loss import policy_loss
from scrflow.tasks.risk.quantiles import Quantiles
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import fold

_NUMBERS_AT_ONCE = 2**21
_SETS = 16  # scenario s is in set s mod this, as it is in that replicate of Sobol points


class GroupValues(Protocol):
    def total(self, valuations: Valuations) -> Floats:
        """(scenario,): the values from which the method took its VaR."""

    def by_group(self, valuations: Valuations) -> Floats:
        """(group, scenario), which sums to them."""


class Simulated:
    """A stage's own values."""

    def total(self, valuations: Valuations) -> Floats:
        return valuations.mean()

    def by_group(self, valuations: Valuations) -> Floats:
        return valuations.policy_means.T


@dataclass(frozen=True)
class TailSums:
    """Sums of weight x (1, excess, excess^2) and of weight x (1, excess) x each group's loss; excess = loss - VaR."""

    powers: Floats
    """(3,)"""
    products: Floats
    """(2, group)"""

    @classmethod
    def of(cls, weights: Floats, excess: Floats, losses: Floats) -> "TailSums":
        powers = np.array([weights, weights * excess, weights * excess**2])
        return cls(powers.sum(axis=1), np.array([(losses * power).sum(axis=1) for power in powers[:2]]))

    def __add__(self, other: "TailSums") -> "TailSums":
        return TailSums(self.powers + other.powers, self.products + other.products)

    def __sub__(self, other: "TailSums") -> "TailSums":
        return TailSums(self.powers - other.powers, self.products - other.products)

    def at_var(self) -> Floats:
        """Each group's straight line in the whole loss, at the VaR. The slopes sum to 1, so these sum to the VaR."""
        (_, excess, square), (mean, product) = self.powers / self.powers[0], self.products / self.powers[0]
        if (variance := square - excess**2) > 1e-9 * square:
            return np.asarray(mean - excess * (product - excess * mean) / variance)
        return np.asarray(mean - excess * (np.abs(mean) / np.abs(mean).sum() if mean.any() else 1 / len(mean)))


@dataclass(frozen=True)
class Allocation:
    near: TailSums
    beyond: TailSums
    value_sums: Floats
    """(group,), over all scenarios."""
    values: Quantiles
    sets: list[list[TailSums]]
    """`near` and `beyond` for each independent set of the scenarios."""

    def leave_outs(self, mean_excess: float) -> Floats:
        """(set, 2, group): the contributions without each set, at the same VaR and shortfall."""
        others = (replace(self, near=self.near - near, beyond=self.beyond - beyond) for near, beyond in self.sets)
        least = 1e-9 * self.near.powers[0]  # one set may hold all the weight, but for rounding
        return np.array([(a if a.near.powers[0] > least else self).contributions(mean_excess) for a in others])

    def contributions(self, mean_excess: float) -> tuple[Floats, Floats]:
        """To the VaR, and to the shortfall that is `mean_excess` above it.

        The shortfall mixes the losses beyond the VaR with the VaR itself, and each group's part is the same mix.
        """
        to_var = (self.near if self.near.powers[0] else self.beyond).at_var()
        weight, excess, _ = self.beyond.powers
        if not excess > 0:
            return to_var, to_var + mean_excess / len(to_var)
        return to_var, to_var + (self.beyond.products[0] - weight * to_var) * (mean_excess / excess)


@dataclass(frozen=True)
class Allocate:
    group_values: GroupValues
    value0: Floats
    """(group,)"""
    total0: float
    var: float
    around: tuple[float, float]
    """The losses that count as near the VaR."""
    weight: str | None = None
    """The extra that holds each scenario's importance weight."""

    def summarise(self, model: Model, valuations: Valuations) -> Allocation:
        return fold(self, self._parts(model, valuations))

    def _parts(self, model: Model, valuations: Valuations) -> Iterator[Allocation]:
        values = self.group_values.total(valuations)
        loss = model.loss(valuations.state, values, self.total0, valuations.scenarios)
        weights = valuations.extras[self.weight] if self.weight else np.ones(len(loss))
        step = max(_NUMBERS_AT_ONCE // len(self.value0), 1)
        for rows in (slice(start, start + step) for start in range(0, len(loss), step)):
            some, tail = valuations.take(rows), np.flatnonzero(loss[rows] >= min(self.around[0], self.var))
            by_group, whole, own = self.group_values.by_group(some), loss[rows][tail], weights[rows][tail]
            losses = np.zeros((len(self.value0), 0))
            if len(tail):
                bad = some.take(tail)
                losses = policy_loss(model, bad.state, by_group[:, tail], self.value0, whole, bad.scenarios)
            excess, weighted = whole - self.var, (own * (whole <= self.around[1]), own * (whole > self.var))
            near, beyond = (TailSums.of(counted, excess, losses) for counted in weighted)
            sets = [
                [TailSums.of(counted[s], excess[s], losses[:, s]) for counted in weighted]
                for s in some.scenarios[tail] % _SETS == np.arange(_SETS)[:, None]
            ]
            yield Allocation(near, beyond, by_group.sum(axis=1), Quantiles.of(values[rows]), sets)

    def combine(self, first: Allocation, second: Allocation) -> Allocation:
        sums = first.value_sums + second.value_sums
        near, beyond = first.near + second.near, first.beyond + second.beyond
        sets = [[a[0] + b[0], a[1] + b[1]] for a, b in zip(first.sets, second.sets, strict=True)]
        return Allocation(near, beyond, sums, first.values + second.values, sets)
