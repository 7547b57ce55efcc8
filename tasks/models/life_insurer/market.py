"""A market in annual steps: Hull-White rates fitted exactly to a curve, and a portfolio of four assets.

The measure is risk-neutral. The kernel takes the steps of `HullWhiteSteps`, whose symbols these are, in one loop
with the assets. Each asset earns exp(y_t + v z - v^2 / 2); for a bond with n years to run, v = -s b_(n-1).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scrflow.tasks.actuarial.rates import HullWhiteSteps
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.compiled.elementary import quick_exp
from scrflow.tasks.compiled.jit import inline
from scrflow.tasks.compiled.lanes import LANES, fma
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import prefetch

FACTORS = 3
"""The rate, equity and property."""

# The rows of a strip's scratch: `grow` fills the first four, and `Investments.start` gives the rest.
_BONDS, _PROPERTY, CASH, GAIN, _SHORT, _LEVEL, _RATE_VOLATILITY, _EQUITY_VOLATILITY, _EQUITY, MARKET_ROWS = range(10)


class Years(NamedTuple):
    """The market's constants, for compiled code."""

    forwards: Floats
    convexities: Floats
    """Both are (year,)."""
    decay: float
    bond_exposure: float
    property_volatility: float
    property_share: float
    cash_share: float
    loading: Floats


@inline
def grow(years: Years, year: int, z: Floats, first: int, count: int, w: Floats) -> None:
    """A year of `count` paths, from path `first` of z (year * FACTORS, path): the growth of cash and the portfolio."""
    decay, property_volatility, loading = years.decay, years.property_volatility, years.loading
    l10, l11, l20, l21, l22 = loading[1, 0], loading[1, 1], loading[2, 0], loading[2, 1], loading[2, 2]
    forward, convexity = years.forwards[year], years.convexities[year]
    for j in lanes(count):
        z0, z1, z2 = z[3 * year, first + j], z[3 * year + 1, first + j], z[3 * year + 2, first + j]
        s, v = w[_RATE_VOLATILITY, j], w[_EQUITY_VOLATILITY, j]
        w[CASH, j] = fma(s * s, convexity, forward) + w[_LEVEL, j] + w[_SHORT, j]
        w[_SHORT, j] = fma(decay, w[_SHORT, j], s * z0)
        u = s * years.bond_exposure
        w[_BONDS, j] = -u * fma(0.5, u, z0)
        w[GAIN, j] = v * fma(l10, z0, fma(l11, z1, -0.5 * v))
        shock = fma(l20, z0, fma(l21, z1, fma(l22, z2, -0.5 * property_volatility)))
        w[_PROPERTY, j] = property_volatility * shock
    for row in range(GAIN + 1):
        if row < FACTORS:
            prefetch(z, (3 * year + 3 + row) * z.shape[1] + first, count)
        for j in whole_lanes(count):
            w[row, j] = quick_exp(w[row, j])
    property_share, cash_share = years.property_share, years.cash_share
    for j in whole_lanes(count):
        share, others = w[_EQUITY, j], fma(property_share, w[_PROPERTY, j], cash_share)
        mix = fma(1 - property_share - cash_share - share, w[_BONDS, j], fma(share, w[GAIN, j], others))
        w[GAIN, j] = w[CASH, j] * mix


@inline
def roll_convexity(years: Years, row: int, count: int, w: Floats) -> None:
    """After `grow`, for a curve whose forward t years on is also shifted by w[row] decay^t b_t."""
    decay = years.decay
    for j in whole_lanes(count):
        w[_SHORT, j] = fma(decay, w[row, j], w[_SHORT, j])
        w[row, j] *= decay * decay


@dataclass(frozen=True, eq=False)
class Investments:
    """The insurer's bonds, equity, property and cash. The share of equity is a driver, and bonds take the rest."""

    rates: HullWhiteSteps
    bond_term: int
    """The bonds are zero-coupon, bought with this many years to run and sold a year later."""
    property_volatility: float
    property_share: float
    cash_share: float
    loading: Floats
    """The lower Cholesky factor of the factors' correlation."""

    @cached_property
    def _bond_exposure(self) -> float:
        return float((self.rates.decay ** np.arange(self.bond_term - 1)).sum())

    def bond_change(self, short_rate: Floats, rate_level: Floats) -> Floats:
        """The factor on the price of the bonds, at the end of their year, when the curve shifts as in `start`."""
        return np.exp(-(short_rate - rate_level) * self._bond_exposure - rate_level * (self.bond_term - 1))

    def years(self, forwards: Floats) -> Years:
        """`forwards` (year,) are log rates."""
        own = self.rates.decay, self._bond_exposure, self.property_volatility, self.property_share, self.cash_share
        convexities = self.rates.sums(len(forwards)) ** 2 / 2
        return Years._make([forwards, convexities, *map(float, own), self.loading])

    def start(self, drivers: State) -> list[Floats]:
        """The drivers shift the forwards by `short_rate` at first, tending to `rate_level`.

        The model is fitted to the shifted curve.
        """
        return [
            drivers["short_rate"] - drivers["rate_level"],
            drivers["rate_level"],
            drivers["rate_volatility"] * self.rates.unit_deviation,
            drivers["equity_volatility"],
            drivers["equity_ratio"],
        ]

    def growth(self, forwards: Floats, drivers: State, z: Floats) -> Floats:
        """(year, 2, path): of cash and of the portfolio, to test the market apart from the book."""
        paths, years, found = z.shape[1], self.years(forwards), []
        w = np.zeros((MARKET_ROWS, paths + LANES))
        w[_SHORT:, :paths] = self.start(drivers)
        for year in range(len(forwards)):
            grow(years, year, z, 0, paths, w)
            found.append(w[[CASH, GAIN], :paths])
        return np.array(found)
