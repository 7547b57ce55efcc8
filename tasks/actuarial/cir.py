"""The Cox-Ingersoll-Ross short rate.

    dr = (pull - speed r) dt + volatility sqrt(r) dW

`pull` is speed times the long rate. It is the same under both measures.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scrflow.tasks.arrays import Floats

STANDSTILL = 1e-6
"""With less speed and volatility than this, the bond's closed form loses its digits, and a series takes over."""


class RateStep(NamedTuple):
    """The next rate has mean intercept + slope r, and variance variance_intercept + variance_slope r.

    A normal step with these, r' = mean + sqrt(|variance|) Z, is sound only while the rate keeps clear of zero.
    """

    intercept: float
    slope: float
    variance_intercept: float
    variance_slope: float


@dataclass(frozen=True)
class Cir:
    """The short rate under one measure. Bonds need a positive speed."""

    speed: float
    pull: float
    volatility: float

    def risk_neutral(self, risk_price: float) -> "Cir":
        return Cir(self.speed + risk_price, self.pull, self.volatility)

    def bond(self, years: float) -> tuple[float, float]:
        """(a, b) in the zero-coupon price exp(a - b r), if this is the risk-neutral measure.

        The textbook's form is rearranged so that it does not cancel as the volatility falls to zero.
        """
        h = math.sqrt(self.speed**2 + 2 * self.volatility**2)
        if h < STANDSTILL:
            return -self.pull * years**2 / 2 * (1 - self.speed * years / 3), years * (1 - self.speed * years / 2)
        gap = self.volatility**2 / (self.speed + h)
        span = -math.expm1(-h * years) / h
        stretched = -math.log1p(-gap * span) / gap if gap else span
        return -2 * self.pull / (self.speed + h) * (years - stretched), span / (1 - gap * span)

    def euler_step(self, years: float) -> RateStep:
        return RateStep(self.pull * years, 1 - self.speed * years, 0.0, self.volatility**2 * years)

    def exact_step(self, years: float) -> RateStep:
        """The exact mean and variance under this measure."""
        span = -math.expm1(-self.speed * years) / self.speed if self.speed else years
        variance, slope = self.volatility**2, math.exp(-self.speed * years)
        return RateStep(self.pull * span, slope, self.pull * variance * span**2 / 2, variance * span * slope)

    def pricing_step(self, years: float) -> RateStep:
        """The exact mean and variance when the numeraire is the bond that matures at the step's end.

        Discounted by that bond, every longer bond is then a martingale but for the rate's third cumulant.
        """
        _, b = self.bond(years)
        variance = self.volatility**2
        slope = 1 - self.speed * b - variance * b**2 / 2
        return RateStep(self.pull * b, slope, self.pull * variance * b**2 / 2, variance * b * slope)

    def step(self, rate: ArrayLike, years: float, z: ArrayLike, *, pricing: bool = False) -> Floats:
        """The rate after `years`, which is never negative. `rate` broadcasts with the standard normals z.

        It has the moments of `exact_step`, or if `pricing` those of `pricing_step`: then discount by `bond(years)`.
        """
        from scrflow.tasks.actuarial.non_negative import draw_non_negative  # the compiler is slow to import

        if not years > 0:
            raise ValueError(f"Cir.step: expected a positive number of years, found {years:g}.")
        start, normals = np.broadcast_arrays(np.asarray(rate, float), np.asarray(z, float))
        for name, least in (("rate", start.min(initial=0.0)), ("pull", self.pull)):
            if not least >= 0:
                raise ValueError(f"Cir.step: expected a {name} of 0 or more, found {least:g}. Vasicek allows less.")
        law, rates = self.pricing_step(years) if pricing else self.exact_step(years), start.ravel()
        mean, variance = law.intercept + law.slope * rates, law.variance_intercept + law.variance_slope * rates
        out = np.empty(rates.size)
        draw_non_negative(mean, variance, normals.flatten(), out)
        return out.reshape(start.shape)
