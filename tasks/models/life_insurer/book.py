"""The life insurer's accounts, year by year, on given market paths. All cash flows are at the year's end.

    book assets = endowment, annuity and term reserves + bonus reserve + shareholders' equity
    income      = interest on the book assets + realisation * (market value - book value with interest)
    surplus     = income + premiums - benefits - expenses - the guaranteed rise in the reserves

Policyholders' share of a surplus goes to the bonus reserve, which pays bonuses and absorbs deficits.
Shareholders take the rest, and make good a deficit that the bonus reserve cannot. The last year realises
everything, and pays out all reserves.
"""

from typing import Any, NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.loops import lanes, whole_lanes
from scrflow.tasks.compiled.strips import aligned_zeros
from scrflow.tasks.models.life_insurer.market import CASH, GAIN, MARKET_ROWS, Years, grow, roll_convexity

LEAST_LAPSE_RESPONSE, MOST_LAPSE_RESPONSE = 0.5, 3.0

_STRIP = 64  # paths carried through all the years together

# The rows of a strip's scratch, after the market's: what a path is given, what it carries, and what a year works out.
_LAPSE, _MORTALITY, _ANNUITANT_MORTALITY, _CONVEXITY = range(MARKET_ROWS, MARKET_ROWS + 4)
_ASSETS, _ENDOWMENTS, _ANNUITIES, _UNITS, _BONUS_RESERVE = range(MARKET_ROWS + 4, MARKET_ROWS + 9)
_IN_FORCE, _PROFITS, _OUTGO, _DEFLATOR = range(MARKET_ROWS + 9, MARKET_ROWS + 13)
_BONUS_RATE, _CHARGED, _STAYING, _NET_OUTGO, _SURPLUS, _ROWS = range(MARKET_ROWS + 13, MARKET_ROWS + 19)


class Book(NamedTuple):
    """The model's parameters of the same names."""

    endowments: float
    annuities: float
    unit_linked: float
    term_reserve: float
    bonus_reserve: float
    shareholders_equity: float
    premiums: float
    term_cover: float
    term_loading: float
    guaranteed_rate: float
    participation: float
    bonus_release: float
    realisation: float
    lapse_rate: float
    lapse_sensitivity: float
    surrender_charge: float
    expense_rate: float
    unit_fee: float


class Decrements(NamedTuple):
    """Each is (year,), on the life table as it stands."""

    insured_qx: Floats
    annuitant_qx: Floats
    maturing: Floats
    """The share of the endowments, units and term policies that ends."""
    annuity_paid: Floats
    """The share of the survivors' annuity reserve that is paid."""


@inline
def _set_rates(w: Floats, count: int, book: Book, decrements: Decrements, year: int) -> None:
    """The bonus, and the shares of the endowments that stay, and that surrender charges keep."""
    qx, maturing = decrements.insured_qx[year], decrements.maturing[year]
    for j in whole_lanes(count):
        # A book that has nearly run off must not be credited a reserve that was built for a larger one.
        base = max(max(w[_ENDOWMENTS, j] + w[_ANNUITIES, j], w[_BONUS_RESERVE, j]), 1e-300)
        w[_BONUS_RATE, j] = book.bonus_release * w[_BONUS_RESERVE, j] / base
    for j in whole_lanes(count):
        response = 1 + book.lapse_sensitivity * (w[CASH, j] - (1 + book.guaranteed_rate + w[_BONUS_RATE, j]))
        lapse = min(w[_LAPSE, j] * min(max(response, LEAST_LAPSE_RESPONSE), MOST_LAPSE_RESPONSE), 1.0)
        active = (1 - min(w[_MORTALITY, j] * qx, 1.0)) * (1 - maturing)
        w[_STAYING, j], w[_CHARGED, j] = active * (1 - lapse), book.surrender_charge * active * lapse


@inline
def _run_policies(w: Floats, count: int, book: Book, decrements: Decrements, year: int, last: float) -> None:
    """Move the assets and the reserves to the year's end, and find its net outgo and its surplus."""
    qx, annuitant_qx = decrements.insured_qx[year], decrements.annuitant_qx[year]
    annuity_paid = decrements.annuity_paid[year]
    per_survivor, realisation = 1 / (1 - annuitant_qx), max(book.realisation, last)
    for j in whole_lanes(count):
        cash, in_force, staying = w[CASH, j], w[_IN_FORCE, j], w[_STAYING, j]
        with_profits = w[_ENDOWMENTS, j] + w[_ANNUITIES, j]
        reserves = with_profits + book.term_reserve * in_force
        book_assets = reserves + w[_BONUS_RESERVE, j] + book.shareholders_equity
        w[_ASSETS, j] *= w[GAIN, j]
        income = book_assets * (cash - 1) + realisation * (w[_ASSETS, j] - book_assets * cash)

        bonus, credit = w[_BONUS_RATE, j] * with_profits, 1 + book.guaranteed_rate + w[_BONUS_RATE, j]
        w[_BONUS_RESERVE, j] -= bonus
        saved = book.premiums * in_force
        endowments = w[_ENDOWMENTS, j] * credit + saved
        survival = max(1 - w[_ANNUITANT_MORTALITY, j] * annuitant_qx, 0.0)
        annuities = w[_ANNUITIES, j] * credit * survival * per_survivor
        w[_NET_OUTGO, j] = (
            endowments * (1 - staying - w[_CHARGED, j])
            + annuities * annuity_paid
            + book.term_cover * in_force * (min(w[_MORTALITY, j] * qx, 1.0) - book.term_loading * qx)
            + book.expense_rate * reserves
            - saved
        )
        endowments, annuities, in_force = endowments * staying, annuities * (1 - annuity_paid), in_force * staying
        w[_ENDOWMENTS, j], w[_ANNUITIES, j], w[_IN_FORCE, j] = endowments, annuities, in_force
        rise = endowments + annuities + book.term_reserve * in_force - reserves - bonus
        w[_SURPLUS, j] = income - w[_NET_OUTGO, j] - rise


@inline
def _share_surplus(w: Floats, count: int, book: Book, last: float) -> None:
    """Share it out, and add the year's flows, with those of the units, to the present values."""
    for j in whole_lanes(count):
        w[_DEFLATOR, j] /= w[CASH, j]
        dividend = (1 - book.participation) * max(w[_SURPLUS, j], 0.0)
        bonus_reserve = w[_BONUS_RESERVE, j] + w[_SURPLUS, j] - dividend
        profit = dividend + min(bonus_reserve, 0.0) + last * book.shareholders_equity
        w[_BONUS_RESERVE, j] = max(bonus_reserve, 0.0)
        net_outgo = w[_NET_OUTGO, j] + last * w[_BONUS_RESERVE, j]
        w[_ASSETS, j] = w[_ASSETS, j] - net_outgo - profit

        units = w[_UNITS, j] * w[GAIN, j]
        fee, unit_expenses = book.unit_fee * units, book.expense_rate * units
        w[_UNITS, j] = (units - fee) * w[_STAYING, j]
        w[_PROFITS, j] += w[_DEFLATOR, j] * (profit + fee - unit_expenses)
        w[_OUTGO, j] += w[_DEFLATOR, j] * (net_outgo + (units - fee) * (1 - w[_STAYING, j]) + unit_expenses)


@inline
def _open_strip(w: Floats, count: int, book: Book, given: Floats, first: int, each: int, scenarios: Any) -> None:
    """Give each path from `first` on the column of its scenario, which has `each` paths. `scenarios` is scratch."""
    scenario, path = divmod(first, each)
    for i in range(count):
        scenarios[i] = scenario
        scenario, path = (scenario + 1, 0) if path + 1 == each else (scenario, path + 1)
    for row in range(len(given)):
        source, target = given[row], w[CASH + row]
        for i in range(count):
            target[i] = source[scenarios[i]]
    for j in whole_lanes(count):
        w[_LAPSE, j] *= book.lapse_rate
        w[_DEFLATOR, j], w[_PROFITS, j], w[_OUTGO, j] = w[CASH, j], 0.0, 0.0


@inline
def _run_year(w: Floats, count: int, book: Book, decrements: Decrements, year: int) -> None:
    last = 1.0 if year == len(decrements.maturing) - 1 else 0.0
    _set_rates(w, count, book, decrements, year)
    _run_policies(w, count, book, decrements, year, last)
    _share_surplus(w, count, book, last)


@kernel
def project(book: Book, decrements: Decrements, market: Years, given: Floats, z: Floats, out: Floats) -> None:
    """Fill `out` (2, path) with the present values of profits, and of benefits and expenses less premiums.

    The paths of z (year * FACTORS, path) go scenario by scenario. The rows of `given` (10, scenario) are the growth of
    cash and of the portfolio in the year before the market's first, or 1; the market's start; and the factors on
    lapse rates, the insured's mortality and the annuitants' mortality. Values are at the start of the market's
    years, which are those of the decrements, or all but their first.
    """
    w, scenarios = aligned_zeros(_ROWS * _STRIP).reshape(_ROWS, _STRIP), np.zeros(_STRIP, np.uint64)
    years, paths = len(decrements.maturing), out.shape[1]
    past, each = years - len(market.forwards), paths // max(given.shape[1], 1)
    general = book.endowments + book.annuities + book.term_reserve + book.bonus_reserve + book.shareholders_equity
    for first in range(0, paths, _STRIP):
        count = min(_STRIP, paths - first)
        _open_strip(w, count, book, given, first, each, scenarios)
        for j in whole_lanes(count):
            w[_ASSETS, j], w[_ENDOWMENTS, j], w[_ANNUITIES, j] = general, book.endowments, book.annuities
            w[_UNITS, j], w[_BONUS_RESERVE, j], w[_IN_FORCE, j] = book.unit_linked, book.bonus_reserve, 1.0
        for year in range(years):
            if year >= past:
                grow(market, year - past, z, first, count, w)
            _run_year(w, count, book, decrements, year)
        for j in lanes(count):
            out[0, first + j], out[1, first + j] = w[_PROFITS, j], w[_OUTGO, j]


@kernel
def project_aged(
    book: Book, decrements: Decrements, market: Years, start: int, given: Floats, z: Floats, out: Floats
) -> None:
    """As `project`, for a book that is `start` years old, over the market's years.

    If the market has none, it runs one year on the growth that is given. `given` (17, scenario) has seven more rows:
    the curve's convexity as in `roll_convexity`; and the assets, endowments, annuities, units, bonus reserve and share
    of policies in force. `out` (7, path) gets those six at the end, and the profits. With one row, it gets the profits.
    """
    w, scenarios = aligned_zeros(_ROWS * _STRIP).reshape(_ROWS, _STRIP), np.zeros(_STRIP, np.uint64)
    years, paths = len(market.forwards), out.shape[1]
    each, first_kept = paths // max(given.shape[1], 1), _PROFITS + 1 - len(out)
    for first in range(0, paths, _STRIP):
        count = min(_STRIP, paths - first)
        _open_strip(w, count, book, given, first, each, scenarios)
        for year in range(max(years, 1)):
            if years:
                grow(market, year, z, first, count, w)
                roll_convexity(market, _CONVEXITY, count, w)
            _run_year(w, count, book, decrements, start + year)
        for row in range(len(out)):
            for j in lanes(count):
                out[row, first + j] = w[first_kept + row, j]
