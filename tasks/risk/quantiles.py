"""Quantiles anywhere in a distribution, in one pass and bounded memory."""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.risk.tail import var_rank

POINTS = 2**17
"""Up to this many values, quantiles are exact. Each thinning beyond moves a rank by at most 1 / POINTS of all."""


@dataclass(frozen=True)
class Quantiles:
    """Rising values, each standing for some of the sample."""

    values: Floats
    weights: Floats
    count: int

    @classmethod
    def of(cls, values: Floats) -> "Quantiles":
        return cls(np.sort(values), np.ones(len(values)), len(values))._thinned()

    def __add__(self, other: "Quantiles") -> "Quantiles":
        values, weights = np.append(self.values, other.values), np.append(self.weights, other.weights)
        order = np.argsort(values, kind="stable")
        return Quantiles(values[order], weights[order], self.count + other.count)._thinned()

    def at(self, level: float) -> float:
        """The ceil(level n)-th smallest."""
        return float(self._ranked(np.array([var_rank(level, self.count) - 0.5]))[0])

    def _ranked(self, ranks: Floats) -> Floats:
        return self.values[np.minimum(self.weights.cumsum().searchsorted(ranks), len(self.values) - 1)]

    def _thinned(self) -> "Quantiles":
        if len(self.values) <= POINTS:
            return self
        weight = self.count / POINTS
        return Quantiles(self._ranked((np.arange(POINTS) + 0.5) * weight), np.full(POINTS, weight), self.count)
