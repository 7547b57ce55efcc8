"""Weighted least squares as a reduction, and weights from a model of the noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.regression import GROUPS, Factors, Proxy
from scrflow.tasks.stage import Valuations

Weights: TypeAlias = Callable[[Valuations], Floats]
"""For each scenario, a number in proportion to the inverse of its value's variance."""

_TILE = 2048
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_WIDEST_RATIO = 10.0


def tiles(valuations: Valuations) -> Iterator[Valuations]:
    """Few enough scenarios at a time that a design of many terms stays small."""
    return (valuations.take(slice(i, i + _TILE)) for i in range(0, len(valuations.scenarios), _TILE))


def equal_weights(valuations: Valuations) -> Floats:
    return np.ones(len(valuations.scenarios))


@dataclass(frozen=True)
class WeightedFactors(Factors):
    """`Factors` with weights, and with groups that suit a space-filling design.

    Every 16th point of a Sobol sequence lies in one thin slab, and to leave a slab out overstates the
    fit's error. So the groups follow the golden ratio, which has no period.
    """

    weights: Weights = equal_weights

    def groups(self, scenarios: Integers) -> Integers:
        return (scenarios.astype(np.uint64) * _GOLDEN // np.uint64(2**64 // GROUPS)).astype(np.int64)

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        groups, factors = self.groups(valuations.scenarios), []
        for group in range(GROUPS):
            factor = np.empty((0, len(self.basis.degrees) + 1))
            for some in tiles(valuations.take(np.flatnonzero(groups == group))):
                rows = np.vstack([self.basis.design(some.state), some.mean()]) * np.sqrt(self.weights(some))
                factor = np.asarray(np.linalg.qr(np.vstack([factor, rows.T]), mode="r"))
            factors.append(factor)
        return factors


@dataclass(frozen=True)
class ReplicateFactors(WeightedFactors):
    """For a simulated stage, where every 16th scenario is of one independent Sobol replicate."""

    def groups(self, scenarios: Integers) -> Integers:
        return scenarios % GROUPS


@dataclass(frozen=True)
class NoiseFactors:
    """The regression of the log of a fit's squared residuals on `basis` (Harvey 1976)."""

    basis: Basis
    fit: Proxy
    typical: float
    """The mean of the squared residuals."""

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        squares = (valuations.mean() - self.fit.predict(valuations.state)) ** 2
        # The offset keeps a residual that is nearly zero by chance from dominating the logs.
        logs = np.log(squares / self.typical + 1e-3)
        found = Valuations(valuations.scenarios, valuations.state, logs[:, None, None], np.ones(1, dtype=np.int64))
        return WeightedFactors(self.basis).summarise(model, found)

    def combine(self, first: list[Floats], second: list[Floats]) -> list[Floats]:
        return Factors(self.basis).combine(first, second)


@dataclass(frozen=True)
class InverseVariance:
    """Weights of one over a power of the modelled variance, which is bounded so that no region is ignored."""

    log_variance: Proxy
    power: float

    def __call__(self, valuations: Valuations) -> Floats:
        # The mean log of a squared standard normal is -1.27.
        ratio = np.exp(-1.27 - self.log_variance.predict(valuations.state))
        return np.asarray(np.clip(ratio, 1 / _WIDEST_RATIO, _WIDEST_RATIO) ** self.power)
