"""The asset and the short rate along a grid of dates, under either measure."""

import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.actuarial.rates import Vasicek
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import quick_exp
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.sampling.loadings import loadings

FACTORS = 3
"""Normals per step: the asset's, the rate's and mortality's."""


@kernel
def walk(
    log_asset: Floats,
    rate: Floats,
    steps: Floats,
    z: Floats,
    asset: Floats,
    discount: Floats,
    due: Integers | None = None,
) -> None:
    """Fill the discounted asset and the discount factor, (step, path). The first two arguments are overwritten.

    Given the guarantees that are `due` in each step, the discount factor is filled only where there are any.
    """
    integral = np.zeros(rate.size)
    for step in range(len(steps)):
        drift, spread, along, across, rate_0, rate_1, rate_z, sum_0, sum_1, sum_z = steps[step]
        z0, z1, assets, discounts = z[FACTORS * step], z[FACTORS * step + 1], asset[step], discount[step]
        for j in lanes(rate.size):
            shock = fma(along, z0[j], across * z1[j])
            integral[j] += fma(sum_1, rate[j], fma(sum_z, shock, sum_0))
            rate[j] = fma(rate_1, rate[j], fma(rate_z, shock, rate_0))
        for j in lanes(rate.size):
            log_asset[j] += fma(spread, z0[j], drift)
            assets[j] = quick_exp(log_asset[j])
        for j in lanes(rate.size if due is None or due[step] else 0):
            discounts[j] = quick_exp(-integral[j])


def bridge(dates: Floats, z: Floats) -> Floats:
    """Brownian motion at dates[1:], from z (step, ...) whose first row alone decides the last value."""
    path = np.empty_like(z)
    path[-1] = math.sqrt(dates[-1]) * z[0]
    for k in range(len(z) - 1):
        before, years, left = path[k - 1] if k else 0.0, dates[k + 1] - dates[k], dates[-1] - dates[k]
        path[k] = before + (path[-1] - before) * (years / left) + math.sqrt(years * (1 - years / left)) * z[k + 1]
    return path


@dataclass(frozen=True)
class AssetAndRate:
    """`rate` is the short rate today. The last three are the asset's."""

    real_world: Vasicek
    risk_neutral: Vasicek
    rate: float
    volatility: float
    correlation: float
    risk_premium: float

    def bond(self, years: float) -> float:
        """Today's price of 1."""
        return math.exp(self.risk_neutral.log_bond(self.rate, years))

    def deviation(self, years: float) -> float:
        """Of the log of the asset after `years`."""
        return self.risk_neutral.fund_deviation(years, self.volatility, self.correlation)

    def mean_log_asset(self, years: float) -> float:
        """Real-world, of an asset worth 1 today."""
        intercept, slope = self.real_world.integral_mean(years)
        return intercept + slope * self.rate + (self.risk_premium - self.volatility**2 / 2) * years

    def law(self, years: float) -> tuple[Floats, Floats]:
        """The real-world mean and Cholesky factor of (log asset, rate) after `years`."""
        intercept, slope = self.real_world.rate_mean(years)
        mix = np.array([[0.0, 1.0, 1.0], [1.0, 0.0, 0.0]])
        mean = np.array([self.mean_log_asset(years), intercept + slope * self.rate])
        return mean, loadings(mix @ self.real_world.covariance(years, self.volatility, self.correlation) @ mix.T)

    def steps(self, dates: Floats) -> Floats:
        """(step, 10): what `walk` needs for risk-neutral steps.

        The rate and its integral move by their means given the step's Brownian increment. The little
        variance that this leaves out of the integral is made up in its mean, so every bond reprices exactly.
        """
        model, rows = self.risk_neutral, []
        covariance, missing = np.zeros((2, 2)), 0.0
        for years, elapsed in zip(np.diff(dates), dates[1:] - dates[0], strict=True):
            (rate_0, rate_1), (sum_0, sum_1) = model.rate_mean(years), model.integral_mean(years)
            loading = model.covariance(years, 1.0, 1.0)[1, ::2] / math.sqrt(years)
            carry = np.array([[rate_1, 0.0], [sum_1, 1.0]])
            covariance = carry @ covariance @ carry.T + np.outer(loading, loading)
            made_up, missing = missing, model.integral_variance(elapsed) - covariance[1, 1]
            asset = (-(self.volatility**2) * years / 2, self.volatility * math.sqrt(years))
            shock = (self.correlation, math.sqrt(1 - self.correlation**2))
            integral = (sum_0 - (missing - made_up) / 2, sum_1, loading[1])
            rows.append([*asset, *shock, rate_0, rate_1, loading[0], *integral])
        return np.array(rows)
