"""The savings insurer's balance sheet, projected a year at a time along many paths."""

from typing import NamedTuple

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.elementary import log, quick_exp
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import fma, where
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros, prefetch

SHEET = ("rate", "stock", "nominal", "cash", "assets", "book", "discount", "outflows", "shareholders")
"""A balance sheet's rows. The last two are sums of flows, discounted to the date at which `discount` was 1."""

_STRIP = 128
_ROWS = len(SHEET)
_RATE, _STOCK, _NOMINAL, _CASH, _ASSETS, _BOOK, _DISCOUNT, _OUTFLOWS, _SHAREHOLDERS = range(_ROWS)
_PRICE, _CREDITED, _STOCK_RETURN, _CASH_RETURN, _ALL_ROWS = range(_ROWS, _ROWS + 5)


class MarketYear(NamedTuple):
    """One exact year of (the rate, the stock's log-return, the rate's integral), under one measure."""

    intercepts: Floats
    slopes: Floats
    """Of the three means, in the rate at the start of the year."""
    loading: Floats
    """Lower triangular, so the third normal moves only the integral."""


class SavingsTerms(NamedTuple):
    """The contract and the bond. Rates are a year."""

    guarantee: float
    profit_share: float
    structural_lapse: float
    lapse_sensitivity: float
    lapse_cap: float
    surrender_value: float
    cash_floor: float
    coupon: float
    deaths: Floats
    """The probability of death in each year to the term."""
    log_bonds: Floats
    """(years to run - 1, 2): the intercept and slope, in the rate, of a zero-coupon bond's log price."""


@inline
def _move_market(strip: Floats, count: int, market: MarketYear, z0: Floats, z1: Floats, z2: Floats) -> None:
    a0, a1, a2 = market.intercepts[0], market.intercepts[1], market.intercepts[2]
    b0, b1, b2 = market.slopes[0], market.slopes[1], market.slopes[2]
    l00, l10, l11 = market.loading[0, 0], market.loading[1, 0], market.loading[1, 1]
    l20, l21, l22 = market.loading[2, 0], market.loading[2, 1], market.loading[2, 2]
    for j in lanes(count):
        rate = strip[_RATE, j]
        strip[_RATE, j] = fma(l00, z0[j], fma(b0, rate, a0))
        strip[_STOCK_RETURN, j] = fma(l10, z0[j], fma(l11, z1[j], fma(b1, rate, a1)))
        strip[_CASH_RETURN, j] = fma(l20, z0[j], fma(l21, z1[j], fma(l22, z2[j], fma(b2, rate, a2))))
    for j in whole_lanes(count):
        strip[_STOCK, j] *= quick_exp(strip[_STOCK_RETURN, j])
    for j in whole_lanes(count):
        growth = quick_exp(strip[_CASH_RETURN, j])
        strip[_CASH, j] *= growth
        strip[_DISCOUNT, j] /= growth


@inline
def _price_bond(strip: Floats, count: int, terms: SavingsTerms, years: int) -> None:
    """The price of a unit of nominal with `years` coupons to come."""
    for j in whole_lanes(count):
        strip[_PRICE, j] = 0.0
    for year in range(years):
        intercept, slope = terms.log_bonds[year, 0], terms.log_bonds[year, 1]
        payment = terms.coupon + (1.0 if year == years - 1 else 0.0)
        for j in whole_lanes(count):
            strip[_PRICE, j] = fma(payment, quick_exp(fma(slope, strip[_RATE, j], intercept)), strip[_PRICE, j])


@inline
def _credit(strip: Floats, count: int, terms: SavingsTerms, matures: bool) -> None:
    """Collect the bond's payments, and set the credited rate from the assets' log-return."""
    income, held = (terms.coupon + 1.0, 0.0) if matures else (terms.coupon, 1.0)
    for j in whole_lanes(count):
        cash, nominal = fma(income, strip[_NOMINAL, j], strip[_CASH, j]), held * strip[_NOMINAL, j]
        before, assets = strip[_ASSETS, j], fma(nominal, strip[_PRICE, j], strip[_STOCK, j] + cash)
        strip[_CASH, j], strip[_NOMINAL, j], strip[_ASSETS, j] = cash, nominal, assets
        strip[_CREDITED, j] = where(before > 0.0, assets / before, 0.0)
    for j in whole_lanes(count):
        bonus = max(0.0, log(strip[_CREDITED, j]) - terms.guarantee)  # in this order, a NaN gives no bonus
        strip[_CREDITED, j] = fma(terms.profit_share, bonus, terms.guarantee)


@inline
def _pay(strip: Floats, count: int, terms: SavingsTerms, death: float, last: bool) -> None:
    """Pay those who leave: from cash, then by selling bond and stock pro rata, then from the shareholders."""
    paid_out = 1.0 if last else 0.0
    for j in whole_lanes(count):
        credited, cash, discount = strip[_CREDITED, j], strip[_CASH, j], strip[_DISCOUNT, j]
        book, gap = strip[_BOOK, j] * (1.0 + credited), max(strip[_RATE, j] - credited, 0.0)
        lapse = min(terms.structural_lapse + min(terms.lapse_sensitivity * gap * gap, terms.lapse_cap), 1.0 - death)
        staying = book * (1.0 - death - lapse)
        outflow = fma(book, fma(terms.surrender_value, lapse, death), paid_out * staying)

        invested = fma(strip[_NOMINAL, j], strip[_PRICE, j], strip[_STOCK, j])
        needed, cash = max(outflow - cash, 0.0), max(cash - outflow, 0.0)
        unsold = max(invested - needed, 0.0)
        kept = where(invested > 0.0, unsold / invested, 0.0)
        to_shareholders = fma(paid_out, unsold + cash, min(invested - needed, 0.0))

        strip[_STOCK, j] *= kept
        strip[_NOMINAL, j] *= kept
        strip[_CASH, j], strip[_ASSETS, j], strip[_BOOK, j] = cash, unsold + cash, staying
        strip[_OUTFLOWS, j] = fma(discount, outflow, strip[_OUTFLOWS, j])
        strip[_SHAREHOLDERS, j] = fma(discount, to_shareholders, strip[_SHAREHOLDERS, j])


@inline
def _buy_bond(strip: Floats, count: int, terms: SavingsTerms) -> None:
    for j in whole_lanes(count):
        spare = max(strip[_CASH, j] - terms.cash_floor, 0.0)
        strip[_CASH, j] -= spare
        strip[_NOMINAL, j] = spare / strip[_PRICE, j]


@kernel
def project(sheet: Floats, first_year: int, market: MarketYear, terms: SavingsTerms, z: Floats) -> None:
    """Advance `sheet` (row of SHEET, path) in place from the end of `first_year`, by a year for each three rows of z.

    z holds two rows for each year, and after those one more for each year. At the term only the two sums of flows
    keep a meaning.
    """
    steps, bond_term = len(z) // 3, len(terms.log_bonds)
    strip = aligned_zeros(_ALL_ROWS * _STRIP).reshape(_ALL_ROWS, _STRIP)
    for start in range(0, sheet.shape[1], _STRIP):
        count = min(_STRIP, sheet.shape[1] - start)
        for row in range(_ROWS):
            for j in lanes(count):
                strip[row, j] = sheet[row, start + j]
        for step in range(steps):
            year = first_year + step + 1
            matures = year % bond_term == 0
            _move_market(
                strip, count, market, z[2 * step, start:], z[2 * step + 1, start:], z[2 * steps + step, start:]
            )
            for row in (2 * step + 2, 2 * step + 3, 2 * steps + step + 1):
                prefetch(z, row * z.shape[1] + start, count)
            _price_bond(strip, count, terms, bond_term - year % bond_term)  # the next bond, if this one matures
            _credit(strip, count, terms, matures)
            _pay(strip, count, terms, terms.deaths[year - 1], year == len(terms.deaths))
            if matures:
                _buy_bond(strip, count, terms)
        for row in range(_ROWS):
            for j in lanes(count):
                sheet[row, start + j] = strip[row, j]
