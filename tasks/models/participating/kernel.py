"""The monthly recursion of the balance sheet, compiled.

Paths go in strips of a fixed width, in one scratch array whose rows are named below. The compiler then
sees that the rows do not overlap, and every path takes the same instructions.
"""

import math
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.elementary import exp, log, polynomial
from scrflow.tasks.compiled.jit import fma, inline, kernel, wide_vectors
from scrflow.tasks.models.cir import RateStep
from scrflow.tasks.models.participating.liabilities import Schedule

ASSETS, BONUS, FREE_RESERVE, EQUITY, DISCOUNT, RATE, BONDS, OUTFLOW = range(8)
"""The rows of a sheet. BONDS is the ladder's value, and OUTFLOW sums discounted benefits less premiums."""
TRACED, ROWS = DISCOUNT + 1, OUTFLOW + 1
_EXCESS, _GROWTH, _CLOSING, _FIRST, _SECOND, _SCALE, _SHRINK = range(ROWS, ROWS + 7)
_WIDTH = 128


class Market(NamedTuple):
    """One month under one measure."""

    has_stock: bool
    has_bonds: bool
    discounts: bool
    """Whether the stock earns, and cash flows are discounted at, the yield of the one-month bond."""
    stock_drift: float
    first_loading: float
    second_loading: float
    """Of the stock's log on the month's normals."""
    rate_step: RateStep
    log_prices: Floats
    durations: Floats
    """A bond with m months to run costs exp(log_prices[m] - durations[m] rate). The last is the one bought."""


class Rules(NamedTuple):
    """What management does. The annual rate declared is bonus_base + bonus_share (ratio - target), within limits."""

    share_of_assets: float
    share_of_reserve: float
    guarantee: float
    bonus_base: float
    bonus_share: float
    bonus_cap: float
    target_ratio: float
    policyholder_share: float
    least_free_reserve: float
    surrender_value: float


@inline
def _declare(s: Floats, rules: Rules, reserve: float, guaranteed: float) -> None:
    """The monthly rate above the guaranteed one, which is exactly zero when there is no bonus."""
    share = rules.bonus_share if reserve > 0 else 0.0
    for j in range(_WIDTH):
        ratio = s[FREE_RESERVE, j] / (reserve + s[BONUS, j]) if reserve > 0 else 0.0
        rate = min(max(fma(share, ratio - rules.target_ratio, rules.bonus_base), rules.guarantee), rules.bonus_cap)
        s[_EXCESS, j] = (1 + guaranteed) * (exp(log((1 + rate) / (1 + rules.guarantee)) / 12) - 1)


@inline
def _commit(s: Floats, weights: Floats, year: int, guaranteed: float, due: Floats) -> None:
    """Add this year's bonus to what each later month pays out. At one rate, twelve months are a polynomial."""
    for j in range(_WIDTH):
        s[_SHRINK, j] = 1 / (1 + guaranteed + s[_EXCESS, j])
        s[_SCALE, j] = s[_EXCESS, j] * s[_SHRINK, j] / s[_GROWTH, j]
    for k in range(12 * year, len(due)):
        w = weights[k, year]
        if w[0] != 0:
            terms = (w[11], w[10], w[9], w[8], w[7], w[6], w[5], w[4], w[3], w[2], w[1], w[0])
            for j in range(_WIDTH):
                due[k, j] = fma(s[_SCALE, j], polynomial(s[_SHRINK, j], terms), due[k, j])


@inline
def _invest(s: Floats, market: Market, rules: Rules, premiums: float, k: int, ladder: Floats) -> None:
    """Buy, move the markets, and leave in _CLOSING what the assets are worth before benefits."""
    term = len(ladder)
    for j in range(_WIDTH):
        s[_CLOSING, j] = s[ASSETS, j] + premiums
        s[OUTFLOW, j] -= s[DISCOUNT, j] * premiums
    if market.has_bonds:
        slot, log_price, duration = k % term, market.log_prices[term], market.durations[term]
        for j in range(_WIDTH):
            cash = s[_CLOSING, j] - s[BONDS, j]
            target = fma(rules.share_of_assets, s[_CLOSING, j], rules.share_of_reserve * s[FREE_RESERVE, j])
            stocks = max(min(cash, target), 0.0)
            ladder[slot, j] = (cash - stocks) * exp(fma(duration, s[RATE, j], -log_price))
            s[_CLOSING, j] = stocks
    log_price, duration = (market.log_prices[1], market.durations[1]) if market.discounts else (0.0, 0.0)
    if market.discounts:
        for j in range(_WIDTH):
            s[DISCOUNT, j] *= exp(fma(-duration, s[RATE, j], log_price))
    if market.has_stock:
        for j in range(_WIDTH):
            mean = fma(duration, s[RATE, j], market.stock_drift - log_price)
            shocked = fma(market.first_loading, s[_FIRST, j], fma(market.second_loading, s[_SECOND, j], mean))
            s[_CLOSING, j] *= exp(shocked)
    if market.has_bonds:
        step = market.rate_step
        for j in range(_WIDTH):
            deviation = math.sqrt(abs(fma(step.variance_slope, s[RATE, j], step.variance_intercept)))
            s[RATE, j] = fma(deviation, s[_FIRST, j], fma(step.slope, s[RATE, j], step.intercept))
            s[BONDS, j] = 0.0
        for left in range(1, term):
            slot, log_price, duration = (k + 1 + left) % term, market.log_prices[left], market.durations[left]
            for j in range(_WIDTH):
                s[BONDS, j] = fma(ladder[slot, j], exp(fma(-duration, s[RATE, j], log_price)), s[BONDS, j])
        slot = (k + 1) % term
        for j in range(_WIDTH):
            s[_CLOSING, j] += s[BONDS, j] + ladder[slot, j]


@inline
def _settle(s: Floats, plan: Schedule, rules: Rules, guaranteed: float, k: int, due: Floats) -> None:
    """Credit the accounts, pay the benefits and share out the surplus."""
    premiums, benefits, surrendered = plan.premiums[k], plan.benefits[k], plan.surrendered[k]
    earning = plan.reserve[k] + premiums
    in_force = 1.0 if plan.reserve[k + 1] != 0 else 0.0
    for j in range(_WIDTH):
        invested, free, excess = s[ASSETS, j] + premiums, s[FREE_RESERVE, j], s[_EXCESS, j]
        earned = (s[_CLOSING, j] - invested) / invested if invested != 0 else 0.0
        credited = guaranteed + excess
        growth = fma(s[_GROWTH, j], credited, s[_GROWTH, j])
        bonus = fma(1 + credited, s[BONUS, j], excess * earning)
        bonus_paid, bonus_surrendered = growth * due[j], plan.surrender_chance * bonus
        lapsed = surrendered + bonus_surrendered
        paid = fma(rules.surrender_value, lapsed, benefits + bonus_paid)
        surplus = fma(earned, free, fma(earned - credited, earning + s[BONUS, j], (1 - rules.surrender_value) * lapsed))
        retained = min(surplus, rules.policyholder_share * surplus)
        kept = max(free + retained, rules.least_free_reserve)
        # Not the balancing item, whose rounding error would read as a default when equity is zero.
        s[EQUITY, j] = fma(1 + earned, s[EQUITY, j], (surplus - retained) + (free + retained - kept))
        s[FREE_RESERVE, j] = kept
        s[ASSETS, j] = s[_CLOSING, j] - paid
        s[BONUS, j] = in_force * (bonus - bonus_surrendered - bonus_paid)
        s[OUTFLOW, j] = fma(s[DISCOUNT, j], paid, s[OUTFLOW, j])
        s[_GROWTH, j] = growth


@inline
def _copy(source: Floats, target: Floats, count: int) -> None:
    for j in range(count):
        target[j] = source[j]


@kernel
def advance(
    market: Market,
    rules: Rules,
    plan: Schedule,
    first: int,
    z: Floats,
    sheet: Floats,
    bonds: Floats,
    declared: Floats,
    trace: Floats,
) -> None:
    """Move n paths on from month `first`, in place, for as many months as z (months * factors, n) lasts.

    sheet (ROWS, n); bonds (term, n), the nominal due in month k in row k mod term; declared (years, n), each
    year's monthly rate above the guarantee. Unless it is empty, trace (TRACED, month, n) gets each month's end.
    """
    wide_vectors()
    factors = 2 if market.has_stock and market.has_bonds else 1
    last = first + len(z) // factors
    guaranteed = (1 + rules.guarantee) ** (1 / 12) - 1
    s = np.zeros((_SHRINK + 1, _WIDTH))
    ladder = np.zeros((len(bonds), _WIDTH))
    due = np.zeros((last, _WIDTH))
    for start in range(0, z.shape[1], _WIDTH):
        count = min(_WIDTH, z.shape[1] - start)
        for row in range(ROWS):
            _copy(sheet[row, start:], s[row], count)
        for row in range(len(bonds)):
            _copy(bonds[row, start:], ladder[row], count)
        for j in range(_WIDTH):
            s[_GROWTH, j] = 1.0
        for k in range(last):
            if rules.bonus_share != 0 and k % 12 == 0:
                if k < first:
                    _copy(declared[k // 12, start:], s[_EXCESS], count)
                else:
                    _declare(s, rules, plan.reserve[k], guaranteed)
                    _copy(s[_EXCESS], declared[k // 12, start:], count)
                _commit(s, plan.bonus_weights, k // 12, guaranteed, due)
            if k < first:
                for j in range(_WIDTH):
                    s[_GROWTH, j] = fma(s[_GROWTH, j], guaranteed + s[_EXCESS, j], s[_GROWTH, j])
            else:
                for factor in range(factors):
                    _copy(z[(k - first) * factors + factor, start:], s[_FIRST + factor], count)
                _invest(s, market, rules, plan.premiums[k], k, ladder)
                _settle(s, plan, rules, guaranteed, k, due[k])
                for row in range(len(trace)):
                    _copy(s[row], trace[row, k + 1, start:], count)
            for j in range(_WIDTH):
                due[k, j] = 0.0
        for row in range(ROWS):
            _copy(s[row], sheet[row, start:], count)
        for row in range(len(bonds)):
            _copy(ladder[row], bonds[row, start:], count)
