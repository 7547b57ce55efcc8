"""Hull-White rates, fitted exactly to a curve.

    dr = (theta(t) - speed r) dt + volatility dW

In steps, the numeraire is cash rolled over in one-step bonds. So one normal steps the rates, and bonds and options on
them have their continuous-time prices at any length of step. With y the log of the growth of cash in step t:

    y_t = forward_t + (s b_t)^2 / 2 + x_t        x_0 = 0,  x_(t+1) = decay x_t + s z
    b_t = 1 + decay + ... + decay^(t-1)          decay = exp(-speed * length)

s is the deviation of y over one step. The second term makes the mean discount factor equal the curve's bond price at
any volatility.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.actuarial.market import Vasicek
from scrflow.tasks.arrays import Floats

_MOST_VOLATILITY = 0.1


@dataclass(frozen=True)
class HullWhite:
    curve: Curve
    speed: float
    volatility: float

    def __post_init__(self) -> None:
        if not isinstance(self.curve, Curve):
            raise TypeError(f"HullWhite: expected a Curve, as from read_curve; found {type(self.curve).__name__}.")
        if not 0 <= self.speed < math.inf:
            raise ValueError(f"HullWhite: expected a speed of 0 or more, found {self.speed:g}.")
        if not 0 <= self.volatility <= _MOST_VOLATILITY:
            raise ValueError(
                f"HullWhite: expected a volatility from 0 to {_MOST_VOLATILITY:g}, found {self.volatility:g}. "
                "For 1%, write 0.01."
            )

    def log_bond(self, rate_shift: ArrayLike, years: float, *, time: float) -> Floats:
        """The log price at `time` of 1 paid `years` later.

        `rate_shift` is the short rate at that time, less today's forward rate for it.
        """
        intercept, slope = bond_line(self, years, time)
        return np.asarray(intercept - slope * np.asarray(rate_shift, dtype=np.float64))


def bond_line(rates: HullWhite, years: float, time: float) -> tuple[float, float]:
    """(a, b) in the log price a - b rate_shift, at `time`, of 1 paid `years` later."""
    if not (years >= 0 and time >= 0):
        raise ValueError(f"A bond needs a time and a number of years of 0 or more; found {time:g} and {years:g}.")
    noise = Vasicek(rates.speed, 0.0, rates.volatility)
    start, end = rates.curve.log_bond([time, time + years])
    duration = noise.duration(years)
    return end - start - noise.covariance(time)[0, 0] * duration**2 / 2, duration


@lru_cache(maxsize=16)
def _sums(decay: float, count: int) -> Floats:
    return np.append(0.0, np.cumsum(decay ** np.arange(count - 1)))


@dataclass(frozen=True)
class RateSteps:
    """The constants of the recursion above, for steps of one length in years."""

    speed: float
    length: float

    @property
    def decay(self) -> float:
        return math.exp(-self.speed * self.length)

    @cached_property
    def unit_deviation(self) -> float:
        """s for a short rate of volatility 1."""
        unit = Vasicek(self.speed, 0.0, 1.0)
        return unit.duration(self.length) * math.sqrt(unit.covariance(self.length)[0, 0])

    def sums(self, count: int) -> Floats:
        """b_0 to b_(count - 1). The array is shared, so leave it unchanged."""
        return _sums(self.decay, count)

    def log_growth(self, forwards: Floats, volatility: float, z: Floats) -> Floats:
        """y (step, ...) from log forwards (step, ...) and normals (step - 1 or more, ...), which broadcast."""
        deviation = volatility * self.unit_deviation
        convexity = (deviation * self.sums(len(forwards))) ** 2 / 2
        growth = np.empty((len(forwards), *z.shape[1:]))
        x = np.zeros(z.shape[1:])
        for step, forward in enumerate(forwards):
            if step:
                x = self.decay * x + deviation * z[step - 1]
            growth[step] = forward + convexity[step] + x
        return growth
