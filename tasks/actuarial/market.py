"""A lognormal fund under a Vasicek short rate, and options on it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from scrflow.tasks.actuarial.rates import Vasicek
from scrflow.tasks.arrays import Floats
from scrflow.tasks.sampling.loadings import loadings


def lognormal_put(log_asset: Floats, log_strike: Floats, deviation: float) -> Floats:
    """Black's formula, from the logs of both present values and the deviation of their ratio's log."""
    asset, strike = np.exp(log_asset), np.exp(log_strike)
    if deviation == 0:
        return np.asarray(np.maximum(strike - asset, 0.0))
    d = (log_asset - log_strike) / deviation + deviation / 2
    price: Floats = strike * ndtr(deviation - d) - asset * ndtr(-d)
    return price


def black_put(asset: ArrayLike, strike: ArrayLike, deviation: float) -> Floats:
    """Black's formula, from the present values of both and the standard deviation of their ratio's log at expiry."""
    if not deviation >= 0:
        raise ValueError(f"black_put: expected a deviation of 0 or more, found {deviation:g}.")
    with np.errstate(divide="ignore"):
        return lognormal_put(np.log(np.asarray(asset, float)), np.log(np.asarray(strike, float)), deviation)


class MarketStep(NamedTuple):
    rate: Floats
    """The short rate at the step's end."""
    discount: Floats
    """exp(-the integral of the short rate over the step)"""
    growth: Floats
    """The fund at the step's end, over the fund at its start."""


@dataclass(frozen=True)
class Market:
    """A fund under a Vasicek short rate r, under one measure.

        dF / F = (r + fund_premium) dt + fund_volatility dW_F        corr(W_F, W_r) = correlation

    It is risk-neutral if `rates` is and `fund_premium` is 0.
    """

    rates: Vasicek
    fund_volatility: float
    correlation: float = 0.0
    fund_premium: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.rates, Vasicek):
            raise TypeError(f"Market: expected a Vasicek as `rates`, found {type(self.rates).__name__}.")
        if not -1 <= self.correlation <= 1:
            raise ValueError(f"Market: expected a correlation from -1 to 1, found {self.correlation:g}.")
        for name, found in (("fund_volatility", self.fund_volatility), ("rates.volatility", self.rates.volatility)):
            if not 0 <= found <= 2:
                raise ValueError(f"Market: expected a {name} from 0 to 2, found {found:g}. For 20%, write 0.2.")

    def step(self, rate: ArrayLike, years: float, z: Floats) -> MarketStep:
        """Exact for a step of any length. z (3, ...) holds independent normals, and `rate` broadcasts with z[0]."""
        if len(z) != 3:
            raise ValueError(f"Market.step takes 3 rows of normals, as in z[3 * step : 3 * step + 3]; found {len(z)}.")
        if not years > 0:
            raise ValueError(f"Market.step: expected a positive number of years, found {years:g}.")
        factor, (rate_mean, rate_slope), (integral_mean, integral_slope) = _step_law(self, float(years))
        start = np.asarray(rate, float)
        end = (rate_mean + rate_slope * start) + factor[1, 0] * z[0] + factor[1, 1] * z[1]
        integral = (integral_mean + integral_slope * start) + factor[2, 0] * z[0] + factor[2, 1] * z[1]
        integral += factor[2, 2] * z[2]
        drift = (self.fund_premium - self.fund_volatility**2 / 2) * years
        return MarketStep(end, np.exp(-integral), np.exp(integral + (drift + factor[0, 0] * z[0])))

    def put(self, fund: ArrayLike, strike: ArrayLike, rate: ArrayLike, years: float) -> Floats:
        """The price of max(strike - fund, 0) paid after `years`, given the fund and the short rate now."""
        if self.fund_premium:
            raise ValueError("Market.put gives a price, so it needs the risk-neutral market, whose fund_premium is 0.")
        deviation = self.rates.fund_deviation(years, self.fund_volatility, self.correlation)
        return black_put(fund, np.exp(self.rates.log_bond(rate, years)) * np.asarray(strike, float), deviation)


@functools.lru_cache(maxsize=4096)
def _step_law(market: Market, years: float) -> tuple[Floats, tuple[float, float], tuple[float, float]]:
    """The loadings are of (fund, rate, integral). The fund leads, as Sobol points are best in their first rows."""
    covariance = market.rates.covariance(years, market.fund_volatility, market.correlation)
    order = np.ix_([1, 0, 2], [1, 0, 2])
    return loadings(covariance[order]), market.rates.rate_mean(years), market.rates.integral_mean(years)
