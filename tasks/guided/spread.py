"""The 95% margin of a sum of independent terms, which stays true when a few large terms carry its variance."""

import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.estimate import t95

_FEWEST_DEGREES = 4


@dataclass(frozen=True)
class Spread:
    """The squares and the fourth powers of the terms' deviations, summed."""

    variance: float
    fourth: float

    @classmethod
    def of(cls, terms: Floats, inclusions: Floats) -> "Spread":
        """A sample of fixed size has inclusions of 0, and its terms vary about their mean.

        The number of a screening's events is random too, so a term that was sure to be picked counts in full.
        """
        free = 1 - inclusions
        mean = free @ terms / free.sum() if free.any() else 0.0
        squares, centred = terms**2, (terms - mean) ** 2 * (1 + 1 / max(free.sum() - 1, 1))
        return cls(float(inclusions @ squares + free @ centred), float(inclusions @ squares**2 + free @ centred**2))

    @classmethod
    def of_replicates(cls, means: Floats) -> "Spread":
        """Of the mean of a few replicates, each of which is nearly normal."""
        variance = float(np.var(means, ddof=1)) / len(means)
        return cls(variance, 2 * variance**2 / (len(means) - 1))

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(self.variance + other.variance, self.fourth + other.fourth)

    @property
    def margin(self) -> float:
        """Student's, with Satterthwaite's degrees of freedom.

        A sum of a few terms moves in steps, so half a typical step is added: the continuity correction.
        """
        if self.variance < 1e-150:
            return 0.0
        quantile = t95(max(2 * self.variance**2 / self.fourth, _FEWEST_DEGREES))
        return quantile * math.sqrt(self.variance) + math.sqrt(self.fourth / self.variance) / 2
