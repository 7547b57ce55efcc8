"""The Cox-Ingersoll-Ross short rate.

    dr = (pull - speed r) dt + volatility sqrt(r) dW

`pull` is speed times the long rate. It is the same under both measures.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple


class RateStep(NamedTuple):
    """r' = intercept + slope r + sqrt(|variance_intercept + variance_slope r|) Z, for a standard normal Z."""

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
        gap = self.volatility**2 / (self.speed + h)
        span = -math.expm1(-h * years) / h
        stretched = -math.log1p(-gap * span) / gap if gap else span
        return -2 * self.pull / (self.speed + h) * (years - stretched), span / (1 - gap * span)

    def euler_step(self, years: float) -> RateStep:
        return RateStep(self.pull * years, 1 - self.speed * years, 0.0, self.volatility**2 * years)

    def pricing_step(self, years: float) -> RateStep:
        """The exact mean and variance when the numeraire is the bond that matures at the step's end.

        Discounted by that bond, every longer bond is then a martingale but for the rate's third cumulant.
        """
        _, b = self.bond(years)
        variance = self.volatility**2
        slope = 1 - self.speed * b - variance * b**2 / 2
        return RateStep(self.pull * b, slope, self.pull * variance * b**2 / 2, variance * b * slope)
