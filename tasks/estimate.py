"""A figure with its 95% interval."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from scrflow.tasks.arrays import Floats

Z95 = 1.959963984540054
NOTHING = 1e-80
"""An error below this comes only from the floors that keep a loss of exactly zero from dividing by it."""


def t95(degrees: float) -> float:
    """The standard errors in a 95% half-width, when they were measured with these degrees of freedom."""
    return float(stdtrit(degrees, 0.975))


def jackknife_error(leave_outs: Floats) -> float:
    """The standard error, from figures (group,) that each leave one group out."""
    return float(np.sqrt((len(leave_outs) - 1) * leave_outs.var()))


def jackknife_half_width(leave_outs: Floats, quantile: float = 0.975) -> Floats:
    """From figures (group, ...) that each leave one group out."""
    degrees = len(leave_outs) - 1
    return np.asarray(stdtrit(degrees, quantile) * np.sqrt(degrees * leave_outs.var(axis=0)))


@dataclass(frozen=True)
class Estimate:
    """A figure with its errors, all in the figure's own unit.

    The sampling error need not be symmetric. A bias is never subtracted: it stretches the interval to one side.
    Report `interval`, which allows for both, and not `low` and `high`.
    """

    value: float
    low: float
    high: float
    """`low` and `high` bound the sampling error."""
    bias: float = 0.0
    """The figure may be too high by anything from nothing to this much."""

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    @property
    def interval(self) -> tuple[float, float]:
        """For sampling error and bias together."""
        return self.low - max(self.bias, 0.0), self.high - min(self.bias, 0.0)

    def shifted(self, by: float) -> "Estimate":
        return replace(self, value=self.value + by, low=self.low + by, high=self.high + by)

    def less(self, other: "Estimate") -> "Estimate":
        """The difference, if the two errors are independent."""
        (low, high), (least, most), value = self.interval, other.interval, self.value - other.value
        below = math.hypot(self.value - low, most - other.value)
        return Estimate(value, value - below, value + math.hypot(high - self.value, other.value - least))

    def part(self, value: float, slope: float) -> "Estimate":
        """A figure that moves by `slope` for each unit by which this one does."""
        low, high = sorted(value + slope * (end - self.value) for end in self.interval)
        return Estimate(value, low, high)

    def with_noise(self, half_width: float) -> "Estimate":
        """Widened by an independent error with this 95% half-width."""
        below, above = (math.hypot(end - self.value, half_width) for end in (self.low, self.high))
        return replace(self, low=self.value - below, high=self.value + above)
