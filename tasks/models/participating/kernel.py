"""The monthly recursion of the balance sheet, compiled. Paths go in strips, each through every month.

All that is known of the contracts in advance is summed over model points once, for every path.
A contract's bonus is linear in the excess rates e_j = z_j - z that were credited:

    c_k = g_k sum_{j <= k} (e_j / g_j) (d_{j-1} + premium),      g_k = prod_{j <= k} (1 + z_j)

with d its guaranteed reserve. So the bonus that leaves in month k needs only a weight for each month j.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from scrflow.tasks.actuarial.non_negative import draw_non_negative
from scrflow.tasks.actuarial.rates import CirMoments
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.elementary import log_scaled, polynomial, quick_exp
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import fma, where
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros, copy_run, prefetch
from scrflow.tasks.models.participating.setups import Setup

ASSETS, BONUS, FREE_RESERVE, EQUITY, DISCOUNT, RATE, BONDS, OUTFLOW = range(8)
"""The rows of a sheet. BONDS is the ladder's value, and OUTFLOW sums discounted benefits less premiums."""
TRACED, ROWS = DISCOUNT + 1, OUTFLOW + 1

_WIDTH = 128
_STRIDE = _WIDTH + 8  # rows a multiple of 4 KiB apart would stall the processor's loads
_EXCESS, _GROWTH, _CLOSING, _FIRST, _SECOND, _SCALE, _SHRINK, _MEAN, _VARIANCE, _ALL_ROWS = range(ROWS, ROWS + 10)


class ModelPoints(NamedTuple):
    """Each is (point,). The term and the time elapsed are in months."""

    entry_age: Integers
    term: Integers
    elapsed: Integers
    female: Integers


class Liabilities(NamedTuple):
    """Totals in currency, by month from 0."""

    reserve: Floats
    """(months + 1,): the guaranteed reserve at each month's start."""
    premiums: Floats
    benefits: Floats
    """The guaranteed part of deaths and maturities."""
    surrendered: Floats
    """The guaranteed reserve of the contracts that surrender."""
    bonus_weights: Floats
    """(month k, year, month j of that year): the sum of d_{j-1} + premium over deaths and maturities in k."""
    pays_bonus: NDArray[np.bool_]
    """Whether a month has any such weight."""
    surrender_chance: float


def model_points(setup: Setup) -> ModelPoints:
    """The mixed portfolio is a Kronecker sequence, so it needs no seed."""
    if setup.portfolio == "single":
        return ModelPoints(*np.array([[setup.entry_age], [setup.term_months], [setup.elapsed_months], [0]]))
    entry, leaving, progress, sex = np.outer(np.sqrt([2, 3, 5, 7]), np.arange(1, setup.model_points + 1)) % 1
    age = np.round(36 + math.sqrt(10) * ndtri(entry))
    years = np.round(62 + 2 * ndtri(leaving)) - age
    return ModelPoints(*np.array([age, 12 * years, 12 * np.floor(progress * years), sex < 0.55], dtype=np.int64))


def _force_of_mortality(age: Integers, female: Integers) -> Floats:
    """Makeham curves near the table DAV 2004R, for ages 25 to 70."""
    force: Floats = np.where(female, 2e-5 + 2.5e-5 * np.exp(0.082 * age), 3.4e-4 + 2e-5 * np.exp(0.094 * age))
    return force


def _from_entry(setup: Setup, points: ModelPoints) -> tuple[Floats, Floats]:
    """A contract's chance of death in, and reserve after, each policy month: (policy month, point)."""
    month = np.minimum(np.arange(points.term.max() + 1)[:, None], points.term)
    force = _force_of_mortality(points.entry_age + (month - 1) // 12, points.female)
    death = -np.expm1(-setup.mortality_factor * force / 12)
    growth = (1 + setup.guarantee) ** (1 / 12)
    reserve = np.zeros(month.shape)
    for n in range(1, len(month)):
        reserve[n] = (growth * (reserve[n - 1] + setup.premium) - death[n] * setup.premium * n) / (1 - death[n])
    return death, reserve


def schedule(setup: Setup) -> Liabilities:
    points = model_points(setup)
    deaths, reserves = _from_entry(setup, points)
    surrender = -math.expm1(-setup.surrender_rate / 12)

    # From here on, arrays are (month, point).
    policy_month = points.elapsed + np.arange(setup.months + 1)[:, None]
    lookup = np.minimum(policy_month, points.term), np.arange(len(points.term))
    death, reserve, policy_month = deaths[lookup][1:], reserves[lookup], policy_month[1:]
    staying = 1 - death - surrender
    surviving = np.cumprod(np.vstack([np.ones(len(points.term)), staying * (policy_month < points.term)]), axis=0)
    in_force = surviving * (setup.contracts / len(points.term))
    opening = in_force[:-1]
    dying, maturing = opening * death, opening * staying * (policy_month == points.term)

    # einsum, because a threaded BLAS may round differently from one worker to the next.
    weights = np.tril(np.einsum("kp,jp->kj", dying + maturing, reserve[:-1] + setup.premium))
    return Liabilities(
        reserve=(in_force * reserve).sum(axis=1),
        premiums=setup.premium * opening.sum(axis=1),
        benefits=(dying * setup.premium * policy_month + maturing * reserve[1:]).sum(axis=1),
        surrendered=surrender * (opening * reserve[1:]).sum(axis=1),
        bonus_weights=np.pad(weights, ((0, 0), (0, -setup.months % 12))).reshape(setup.months, -1, 12),
        pays_bonus=np.asarray(weights.any(axis=1)),
        surrender_chance=surrender,
    )


class MarketMonth(NamedTuple):
    """One month under one measure."""

    has_stock: bool
    has_bonds: bool
    discounts: bool
    """Whether cash flows are discounted, at the yield of the one-month bond."""
    stock_drift: float
    stock_carry: float
    """The mean of the stock's log return is stock_drift + stock_carry rate."""
    first_loading: float
    second_loading: float
    """Of the stock's log on the month's normals."""
    rate_step: CirMoments
    steps_normally: bool
    """Whether the next rate is drawn from a normal law, or from one that is never negative."""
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
    separate: bool
    surrender_value: float


@inline
def _declare(s: Floats, rules: Rules, reserve: float, guaranteed: float) -> None:
    """The monthly rate above the guaranteed one, which is exactly zero when there is no bonus."""
    share, scale = rules.bonus_share if reserve > 0 else 0.0, 1 / (1 + rules.guarantee)
    for j in whole_lanes(_WIDTH):
        ratio = where(reserve > 0, s[FREE_RESERVE, j] / (reserve + s[BONUS, j]), 0.0)
        rate = min(max(fma(share, ratio - rules.target_ratio, rules.bonus_base), rules.guarantee), rules.bonus_cap)
        s[_EXCESS, j] = (1 + guaranteed) * (
            quick_exp(log_scaled(fma(rate - rules.guarantee, scale, 1.0), 0.0) * (1 / 12)) - 1
        )


@inline
def _commit(s: Floats, plan: Liabilities, year: int, guaranteed: float, due: Floats) -> None:
    """Add this year's bonus to what each later month pays out. At one rate, twelve months are a polynomial."""
    for j in whole_lanes(_WIDTH):
        s[_SHRINK, j] = 1 / (1 + guaranteed + s[_EXCESS, j])
        s[_SCALE, j] = s[_EXCESS, j] * s[_SHRINK, j] / s[_GROWTH, j]
    for k in range(12 * year, len(due)):
        if plan.pays_bonus[k]:
            w = plan.bonus_weights[k, year]
            terms = (w[11], w[10], w[9], w[8], w[7], w[6], w[5], w[4], w[3], w[2], w[1], w[0])
            for j in whole_lanes(_WIDTH):
                due[k, j] = fma(s[_SCALE, j], polynomial(s[_SHRINK, j], terms), where(year > 0, due[k, j], 0.0))


@inline
def _discount(s: Floats, market: MarketMonth, premiums: float) -> None:
    """Count the premiums at the month's start, and move the discount factor to its end."""
    log_price, duration = market.log_prices[1], market.durations[1]
    for j in whole_lanes(_WIDTH):
        s[OUTFLOW, j] -= s[DISCOUNT, j] * premiums
        s[DISCOUNT, j] *= quick_exp(fma(-duration, s[RATE, j], log_price))


@inline
def _hold_stock(s: Floats, market: MarketMonth, premiums: float, normals: Floats, place: int, count: int) -> None:
    """`_invest` where there are no bonds. The arithmetic hides the wait for the normals, so they are not copied."""
    for j in lanes(count):
        log_return = fma(market.first_loading, normals[place + j], market.stock_drift)
        s[_CLOSING, j] = (s[ASSETS, j] + premiums) * quick_exp(log_return)


@inline
def _move_rate(s: Floats, market: MarketMonth) -> None:
    step = market.rate_step
    if market.steps_normally:
        for j in whole_lanes(_WIDTH):
            deviation = math.sqrt(abs(fma(step.variance_slope, s[RATE, j], step.variance_intercept)))
            s[RATE, j] = fma(deviation, s[_FIRST, j], fma(step.slope, s[RATE, j], step.intercept))
        return
    for j in whole_lanes(_WIDTH):
        s[_MEAN, j] = fma(step.slope, s[RATE, j], step.intercept)
        s[_VARIANCE, j] = fma(step.variance_slope, s[RATE, j], step.variance_intercept)
    draw_non_negative(s[_MEAN], s[_VARIANCE], s[_FIRST], s[RATE, :_WIDTH])


@inline
def _invest(s: Floats, market: MarketMonth, rules: Rules, premiums: float, k: int, ladder: Floats) -> None:
    """Buy, move the markets, and leave in _CLOSING what the assets are worth before benefits."""
    term = len(ladder)
    slot, log_price, duration = k % term, market.log_prices[term], market.durations[term]
    for j in whole_lanes(_WIDTH):
        invested = s[ASSETS, j] + premiums
        cash = invested - s[BONDS, j]
        target = fma(rules.share_of_assets, invested, rules.share_of_reserve * s[FREE_RESERVE, j])
        stocks = max(min(cash, target), 0.0)
        ladder[slot, j] = (cash - stocks) * quick_exp(fma(duration, s[RATE, j], -log_price))
        s[_CLOSING, j] = stocks
    if market.has_stock:
        for j in whole_lanes(_WIDTH):
            mean = fma(market.stock_carry, s[RATE, j], market.stock_drift)
            shocked = fma(market.first_loading, s[_FIRST, j], fma(market.second_loading, s[_SECOND, j], mean))
            s[_CLOSING, j] *= quick_exp(shocked)
    _move_rate(s, market)
    for j in whole_lanes(_WIDTH):
        s[BONDS, j] = 0.0
    for left in range(1, term):
        slot, log_price, duration = (k + 1 + left) % term, market.log_prices[left], market.durations[left]
        for j in whole_lanes(_WIDTH):
            s[BONDS, j] = fma(ladder[slot, j], quick_exp(fma(-duration, s[RATE, j], log_price)), s[BONDS, j])
    slot = (k + 1) % term
    for j in whole_lanes(_WIDTH):
        s[_CLOSING, j] += s[BONDS, j] + ladder[slot, j]


@inline
def _settle(
    s: Floats, plan: Liabilities, rules: Rules, guaranteed: float, k: int, due: Floats, discounts: bool
) -> None:
    """Credit the accounts, pay the benefits and share out the surplus."""
    premiums, closing_reserve, chance = plan.premiums[k], plan.reserve[k + 1], plan.surrender_chance
    earning, surrendered, value = plan.reserve[k] + premiums, plan.surrendered[k], rules.surrender_value
    benefits = fma(value, surrendered, plan.benefits[k])
    in_force = 1.0 if closing_reserve != 0 else 0.0
    if rules.separate:
        for j in whole_lanes(_WIDTH):
            invested, free, excess = s[ASSETS, j] + premiums, s[FREE_RESERVE, j], s[_EXCESS, j]
            earned = where(invested != 0, (s[_CLOSING, j] - invested) / invested, 0.0)
            credited = guaranteed + excess
            lapsed = fma(chance, fma(1 + credited, s[BONUS, j], excess * earning), surrendered)
            surplus = fma(earned, free, fma(earned - credited, earning + s[BONUS, j], (1 - value) * lapsed))
            retained = min(surplus, rules.policyholder_share * surplus)
            # Not the balancing item, whose rounding error would read as a default when equity is zero.
            s[EQUITY, j] = fma(1 + earned, s[EQUITY, j], (surplus - retained) + min(free + retained, 0.0))
            s[FREE_RESERVE, j] = max(free + retained, 0.0)
    pays_bonus = plan.pays_bonus[k]
    for j in whole_lanes(_WIDTH):
        credit = 1 + guaranteed + s[_EXCESS, j]
        growth, bonus = s[_GROWTH, j] * credit, fma(credit, s[BONUS, j], s[_EXCESS, j] * earning)
        bonus_paid = growth * due[k, j] if pays_bonus else 0.0
        assets = s[_CLOSING, j] - fma(value * chance, bonus, benefits + bonus_paid)
        bonus = in_force * fma(1 - chance, bonus, -bonus_paid)
        s[ASSETS, j], s[BONUS, j], s[_GROWTH, j] = assets, bonus, growth
        if not rules.separate:
            s[FREE_RESERVE, j] = assets - closing_reserve - bonus
    if discounts:
        for j in whole_lanes(_WIDTH):
            s[OUTFLOW, j] = fma(s[DISCOUNT, j], s[_CLOSING, j] - s[ASSETS, j], s[OUTFLOW, j])


@kernel
def advance(
    market: MarketMonth,
    rules: Rules,
    plan: Liabilities,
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
    factors = 2 if market.has_stock and market.has_bonds else 1
    last = first + len(z) // factors
    guaranteed = (1 + rules.guarantee) ** (1 / 12) - 1
    paths, term = z.shape[1], len(bonds)
    s = aligned_zeros(_ALL_ROWS * _STRIDE).reshape(_ALL_ROWS, _STRIDE)
    ladder = aligned_zeros(term * _WIDTH).reshape(term, _WIDTH)
    due = aligned_zeros(last * _WIDTH).reshape(last, _WIDTH)
    normals = z.reshape(-1)
    for start in range(0, paths, _WIDTH):
        count = min(_WIDTH, paths - start)
        for row in range(ROWS):
            copy_run(sheet[row], start, s[row], 0, count)
        for row in range(term):
            copy_run(bonds[row], start, ladder[row], 0, count)
        for j in whole_lanes(_WIDTH):
            s[_GROWTH, j] = 1.0
        for k in range(last):
            if rules.bonus_share != 0 and k % 12 == 0:
                if k < first:
                    copy_run(declared[k // 12], start, s[_EXCESS], 0, count)
                else:
                    _declare(s, rules, plan.reserve[k], guaranteed)
                    copy_run(s[_EXCESS], 0, declared[k // 12], start, count)
                _commit(s, plan, k // 12, guaranteed, due)
            if k < first:
                for j in whole_lanes(_WIDTH):
                    s[_GROWTH, j] *= 1 + guaranteed + s[_EXCESS, j]
                continue
            place = (k - first) * factors * paths + start
            for factor in range(factors):
                prefetch(normals, place + (factors + factor) * paths, count)
            if market.discounts:
                _discount(s, market, plan.premiums[k])
            if market.has_bonds:
                for factor in range(factors):
                    copy_run(normals, place + factor * paths, s[_FIRST + factor], 0, count)
                _invest(s, market, rules, plan.premiums[k], k, ladder)
            else:
                _hold_stock(s, market, plan.premiums[k], normals, place, count)
            _settle(s, plan, rules, guaranteed, k, due, market.discounts)
            for row in range(len(trace)):
                copy_run(s[row], 0, trace[row, k + 1], start, count)
        for row in range(ROWS):
            copy_run(s[row], 0, sheet[row], start, count)
        for row in range(term):
            copy_run(ladder[row], 0, bonds[row], start, count)
