"""A lognormal fund under a Vasicek short rate, for the models that share them.

    dr = (pull - speed r) dt + rate_volatility dW_r        corr(W_F, W_r) = correlation

`pull` is speed times the long rate. Written so, zero speed is an ordinary case.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats


def _phi(order: int, x: float) -> float:
    """The sum over n of (-x)^n / (n + order)!, whose closed form cancels near zero."""
    if abs(x) < 1:
        return math.fsum((-x) ** n / math.factorial(n + order) for n in range(22))
    return (1 / math.factorial(order - 1) - _phi(order - 1, x)) / x if order else math.exp(-x)


@dataclass(frozen=True)
class Vasicek:
    """The short rate under one measure."""

    speed: float
    pull: float
    volatility: float

    def risk_neutral(self, risk_price: float) -> "Vasicek":
        return Vasicek(self.speed, self.pull - risk_price * self.volatility, self.volatility)

    def duration(self, years: float) -> float:
        """b = (1 - exp(-speed t)) / speed: how the integral of r responds to r today."""
        return years * _phi(1, self.speed * years)

    def rate_mean(self, years: float) -> tuple[float, float]:
        """Intercept and slope, in r today, of the mean of r after `years`."""
        return self.pull * self.duration(years), math.exp(-self.speed * years)

    def integral_mean(self, years: float) -> tuple[float, float]:
        """Intercept and slope, in r today, of the mean of the integral of r."""
        return self.pull * years**2 * _phi(2, self.speed * years), self.duration(years)

    def covariance(self, years: float, fund_volatility: float = 0.0, correlation: float = 0.0) -> Floats:
        """Of (r, fund_volatility W_F, the integral of r) after `years`, given r today."""
        x, b = self.speed * years, self.duration(years)
        own, cross = self.volatility**2, correlation * fund_volatility * self.volatility
        rate = own * years * _phi(1, 2 * x)
        integral = own * years**3 * (4 * _phi(3, 2 * x) - 2 * _phi(3, x))
        fund_integral = cross * years**2 * _phi(2, x)
        return np.array(
            [
                [rate, cross * b, own * b * b / 2],
                [cross * b, fund_volatility**2 * years, fund_integral],
                [own * b * b / 2, fund_integral, integral],
            ]
        )

    def log_bond(self, rate: Floats | float, years: float) -> Floats:
        """The log price of a zero-coupon bond, if this is the risk-neutral measure."""
        intercept, slope = self.integral_mean(years)
        return np.asarray(self.covariance(years)[2, 2] / 2 - intercept - slope * rate)


def lognormal_put(log_asset: Floats, log_strike: Floats, deviation: float) -> Floats:
    """Black's formula, from the logs of both present values and the deviation of their ratio's log."""
    asset, strike = np.exp(log_asset), np.exp(log_strike)
    if deviation == 0:
        return np.asarray(np.maximum(strike - asset, 0.0))
    d = (log_asset - log_strike) / deviation + deviation / 2
    price: Floats = strike * ndtr(deviation - d) - asset * ndtr(-d)
    return price
