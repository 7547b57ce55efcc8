"""Insurers that give a balance sheet by item and fund, with its values in closed form."""

import time

import numpy as np
from scipy.special import ndtr

from scrflow.pipeline.actuarial import driver_space

DRIVERS = {
    "equity": {"base": 1.0, "distribution": "lognormal", "mean": 1.05, "deviation": 0.2},
    "volatility": {"base": 0.18, "distribution": "lognormal", "deviation": 0.03},
    "rate": {"base": 0.02, "distribution": "normal", "deviation": 0.007},
    "lapse": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
    "longevity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.04},
}
COPULA = {"pairs": [["equity", "volatility", -0.5], ["equity", "rate", 0.25]]}


class TwoFunds:
    """A guarantee on savings, and annuities whose bonds swing by several SCRs and nearly match them.

    All the inner noise is in the best estimates. The annuities' grows with their value, by the factor `noise`.
    """

    items = {"assets": 1, "best_estimate": -1}  # noqa: RUF012
    policies = ("savings", "annuities")
    inner_dimension = 3

    def __init__(self, noise=0.05):
        self.noise, self.driver_space = noise, driver_space(DRIVERS, COPULA)

    def _sheet(self, d, put, factor):
        savings, bonds = 1000 * d["equity"], np.exp(-10 * (d["rate"] - 0.02))
        annuities = 3000 * np.exp(-11 * (d["rate"] - 0.02)) * d["longevity"] ** 0.5 * factor
        return {
            "assets": np.array([savings + 400 * bonds**0.5, 3300 * bonds]),
            "best_estimate": np.array([0.95 * savings + np.exp(-0.3 * d["lapse"]) * put, annuities]),
        }

    def inner(self, d, z):
        spread, strike = d["volatility"] * 8**0.5, 1200 * np.exp(-8 * d["rate"])
        fund = 1000 * d["equity"] * np.exp(spread * (0.8 * z[0] + 0.6 * z[1]) - spread**2 / 2)
        loading = self.noise * d["longevity"] ** 5
        return self._sheet(d, np.maximum(strike - fund, 0), np.exp(loading * z[2] - loading**2 / 2))

    def exact(self, d):
        spread, strike = d["volatility"] * 8**0.5, 1200 * np.exp(-8 * d["rate"])
        low = np.log(strike / (1000 * d["equity"])) / spread - spread / 2
        return self._sheet(d, strike * ndtr(low + spread) - 1000 * d["equity"] * ndtr(low), 1.0)


class _Timed:
    """Ten items in 20 funds, on paths of 30 steps. Its figure "seconds" is the processor time of its own calls."""

    inner_dimension, seconds = 30, 0.0
    loadings = np.random.default_rng(0).uniform(0, 1, (10, 20, 2)) * np.array([[[2, 1]], [[1, 3]]] * 5) / 100

    def __init__(self):
        self.driver_space = driver_space(DRIVERS, COPULA)

    def inner(self, d, z):
        started = time.process_time()
        growth = np.exp(d["volatility"] * z.sum(axis=0) / 30**0.5 * 3 - 4.5 * d["volatility"] ** 2)
        put = np.maximum(1.2 * np.exp(-8 * d["rate"]) - d["equity"] * growth, 0) * d["longevity"]
        found = self.values(np.array([d["equity"] / d["lapse"] ** 0.2 + 0 * put, put]))
        self.seconds += time.process_time() - started
        return found

    def figures(self, scr, value0):
        return {"seconds": self.seconds}


class ByItem(_Timed):
    items = {f"item {i}": (-1) ** i for i in range(10)}  # noqa: RUF012
    policies = tuple(f"fund {i}" for i in range(20))

    def values(self, parts):
        return {item: np.tensordot(own, parts, 1) for item, own in zip(self.items, self.loadings, strict=True)}


class OneValue(_Timed):
    """The same own funds, from a model with no items."""

    outer_dimension, today_dimension = len(DRIVERS), _Timed.inner_dimension

    def values(self, parts):
        return np.tensordot((self.loadings[::2] - self.loadings[1::2]).sum(axis=(0, 1)), parts, 1)

    def outer(self, z):
        return self.driver_space.real_world(z)

    def today(self, z):
        return self.inner(self.driver_space.base, z)

    def loss(self, state, value, value0):
        return value0 - value
