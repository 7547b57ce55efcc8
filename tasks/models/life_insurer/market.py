"""A market in annual steps: Hull-White rates fitted exactly to a curve, and a portfolio of four assets.

The measure is risk-neutral. The kernel takes the steps of `models.hull_white`, whose symbols these are, in one loop
with the assets. Each asset earns exp(y_t + v z - v^2 / 2); for a bond with n years to run, v = -s b_(n-1).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, State, contiguous
from scrflow.tasks.compiled.elementary import quick_exp
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros, prefetch
from scrflow.tasks.models.hull_white import RateSteps

FACTORS = 3
"""The rate, equity and property."""

STRIP = 128
"""Paths that a kernel carries at a time."""

_SHORT, _LEVEL, _RATE_VOLATILITY, _EQUITY_VOLATILITY, _EQUITY, _CASH, _BONDS, _STOCKS, _PROPERTY = range(9)


@kernel
def _simulate(
    forwards: Floats, sums: Floats, constants: Floats, loading: Floats, start: Floats, z: Floats, out: Floats
) -> None:
    decay, bond_exposure, property_volatility, property_share, cash_share = constants
    l10, l11, l20, l21, l22 = loading[1, 0], loading[1, 1], loading[2, 0], loading[2, 1], loading[2, 2]
    w = aligned_zeros(9 * STRIP).reshape(9, STRIP)
    for first in range(0, z.shape[1], STRIP):
        count = min(STRIP, z.shape[1] - first)
        for row in range(len(start)):
            for j in lanes(count):
                w[row, j] = start[row, first + j]
        for year in range(len(forwards)):
            for row in range(3 * year + 3, 3 * year + 6):
                prefetch(z, row * z.shape[1] + first, count)
            forward, convexity = forwards[year], sums[year] ** 2 / 2
            for j in lanes(count):
                z0, z1, z2 = z[3 * year, first + j], z[3 * year + 1, first + j], z[3 * year + 2, first + j]
                s, v = w[_RATE_VOLATILITY, j], w[_EQUITY_VOLATILITY, j]
                w[_CASH, j] = fma(s * s, convexity, forward) + w[_LEVEL, j] + w[_SHORT, j]
                w[_SHORT, j] = fma(decay, w[_SHORT, j], s * z0)
                u = s * bond_exposure
                w[_BONDS, j] = -u * fma(0.5, u, z0)
                w[_STOCKS, j] = v * fma(l10, z0, fma(l11, z1, -0.5 * v))
                shock = fma(l20, z0, fma(l21, z1, fma(l22, z2, -0.5 * property_volatility)))
                w[_PROPERTY, j] = property_volatility * shock
            for row in range(_CASH, _PROPERTY + 1):
                for j in whole_lanes(count):
                    w[row, j] = quick_exp(w[row, j])
            for j in lanes(count):
                cash, share, others = w[_CASH, j], w[_EQUITY, j], fma(property_share, w[_PROPERTY, j], cash_share)
                mix = fma(1 - property_share - cash_share - share, w[_BONDS, j], fma(share, w[_STOCKS, j], others))
                out[year, 0, first + j], out[year, 1, first + j] = cash, cash * mix


@dataclass(frozen=True, eq=False)
class Market:
    rates: RateSteps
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
        """The factor on the price of the bonds, at the end of their year, when the curve shifts as in `simulate`."""
        return np.exp(-(short_rate - rate_level) * self._bond_exposure - rate_level * (self.bond_term - 1))

    def simulate(self, forwards: Floats, drivers: State, z: Floats, out: Floats) -> None:
        """Fill `out` (year, 2, path) with each year's growth factor of cash and of the portfolio.

        `forwards` (year,) are log rates. The drivers (path,) shift them by `short_rate` at first, tending to
        `rate_level`, and the model is fitted to the shifted curve. z is (year * FACTORS, path).
        """
        start = np.array(
            [
                drivers["short_rate"] - drivers["rate_level"],
                drivers["rate_level"],
                drivers["rate_volatility"] * self.rates.unit_deviation,
                drivers["equity_volatility"],
                drivers["equity_ratio"],
            ]
        )
        sums, decay = self.rates.sums(len(forwards)), self.rates.decay
        constants = [decay, self._bond_exposure, self.property_volatility, self.property_share, self.cash_share]
        _simulate(forwards, sums, np.array(constants), self.loading, contiguous(start), contiguous(z), out)
