"""The participating insurer as a model: its projection, and its own funds at market value.

own funds:  assets - E[discounted benefits less premiums, and the policy accounts left at the end]
loss:       own funds today - P(0, horizon) own funds at the horizon
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scrflow.tasks.actuarial.rates import Cir, CirMoments
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.participating import kernel
from scrflow.tasks.models.participating.kernel import (
    ASSETS,
    BONDS,
    BONUS,
    DISCOUNT,
    EQUITY,
    FREE_RESERVE,
    RATE,
    Liabilities,
    schedule,
)
from scrflow.tasks.models.participating.setups import Setup
from scrflow.tasks.models.reach import HeavyTail

_NUDGE = 0.01  # for a slope by differences
_BALANCES = {"assets": ASSETS, "bonus": BONUS, "free_reserve": FREE_RESERVE, "equity": EQUITY}


def _log_mean_growth(step: CirMoments, rate: float, months: int, share: float) -> float:
    """log E exp(share times the integral of the rate), which can be infinite."""
    level = slope = 0.0
    for _ in range(months):
        level += slope * (step.intercept + slope * step.variance_intercept / 2)
        slope = share / 12 + slope * (step.slope + slope * step.variance_slope / 2)
    return level + slope * rate


def _interest_deviation(step: CirMoments, rate: float, months: int, share: float) -> float:
    """That of the lognormal amount whose mean rests on paths as rare: one with the same relative entropy."""
    growth, nudged = (_log_mean_growth(step, rate, months, share * factor) for factor in (1, 1 + _NUDGE))
    return math.sqrt(max(2 * ((nudged - growth) / _NUDGE - growth), 0.0)) if math.isfinite(nudged) else math.inf


def _asset_tails(setup: Setup, real_world_step: CirMoments, *, is_projected: bool) -> list[HeavyTail]:
    """A projection averages the assets. A valuation meets their tail only through a bonus that no cap holds back."""
    years, stocks = setup.months / 12, min(setup.stock_share, 1.0)
    volatility = stocks * setup.volatility
    exposed = setup.reserve_ratio / (1 + setup.reserve_ratio) if setup.allocation == "cppi" else 1.0
    if not is_projected:
        is_capped = setup.bonus_rule == "add" and math.log1p(setup.bonus_cap) < volatility**2 / 2
        exposed *= 0.0 if is_capped else min(setup.bonus_share * years, 1.0)
    span, remedy = f"over {setup.months:,} months", "Lower it or model.months."
    tails = [HeavyTail(f"model.volatility ({setup.volatility:g}) {span}", volatility * years**0.5, exposed, remedy)]
    if is_projected and setup.measure == "real-world":
        deviation = _interest_deviation(real_world_step, setup.rate, setup.months, 1 - stocks)
        cause = f"Interest at model.rate_volatility ({setup.rate_volatility:g}) {span}"
        tails.append(HeavyTail(cause, deviation, 1.0, 'Lower it or model.months, or set measure = "risk-neutral".'))
    return tails


class _Books(NamedTuple):
    """What the kernel moves on. Each is (row, path)."""

    sheet: Floats
    bonds: Floats
    declared: Floats


class Participating(Setup):
    @property
    def factors(self) -> int:
        """Normals a month: the rate's and then the stock's, as far as the market has them."""
        return 2 if self.market == "both" else 1

    @property
    def factor_correlation(self) -> Floats:
        return np.array([[1.0, self.correlation], [self.correlation, 1.0]])[: self.factors, : self.factors]

    @property
    def today_dimension(self) -> int:
        return self.factors * self.months

    @property
    def outer_dimension(self) -> int:
        return self.today_dimension - self.inner_dimension

    @property
    def inner_dimension(self) -> int:
        # Not a validator, because a projection alone may well be shorter than the default horizon.
        if self.months <= self.horizon_months:
            raise InputError(
                f"model.months ({self.months}) must reach past risk.horizon ({self.horizon_months} months). "
                "Raise the months or shorten the horizon."
            )
        return self.factors * (self.months - self.horizon_months)

    @property
    def projection_times(self) -> Floats:
        return np.arange(self.months + 1) / 12

    @property
    def today_times(self) -> Floats:
        return self.projection_times[1:]

    @property
    def outer_times(self) -> Floats:
        return self.today_times[: self.horizon_months]

    @property
    def inner_times(self) -> Floats:
        return self.today_times[: max(self.months - self.horizon_months, 0)]

    @property
    def drivers(self) -> tuple[str, ...]:
        """The first year's bonus is known today, and only the bonus lets the free reserve change a liability."""
        later_bonus = self.bonus_share > 0 and self.horizon_months > 12
        wanted = {
            "assets": True,
            "rate": self.market != "stock",
            "free_reserve": self.accounts == "separate" and self.bonus_share > 0,
            "bonus": later_bonus,
        }
        return tuple(name for name, matters in wanted.items() if matters)

    def heavy_tails(self, source: str) -> list[HeavyTail]:
        return _asset_tails(
            self, self._markets["real-world"].rate_step, is_projected=source in ("output", "projection")
        )

    def output(self, z: Floats) -> Floats:
        """z (today_dimension, n) -> (n,): the projection's output alone, which is much cheaper."""
        books = self._opening(z.shape[1])
        self._advance(books, self.measure, range(self.months), z)
        return self._reported(books.sheet)

    def projection(self, z: Floats) -> dict[str, Floats]:
        """Balances and `default`, (months + 1, n), and `output`, (n,), under `measure`.

        `default` is 1 from the first month's end at which the shareholders' account is negative: equity, or
        the free reserve if the two are merged. Risk-neutral balances are discounted to today.
        """
        books = self._opening(z.shape[1])
        trace = np.empty((kernel.TRACED, self.months + 1, z.shape[1]))
        trace[:, 0] = books.sheet[: kernel.TRACED]
        self._advance(books, self.measure, range(self.months), z, trace)
        insolvent = trace[FREE_RESERVE if self.accounts == "merged" else EQUITY] < 0
        if self.measure == "risk-neutral":
            trace[:DISCOUNT] *= trace[DISCOUNT]
        return {name: trace[row] for name, row in _BALANCES.items()} | {
            "guaranteed_reserve": self._schedule.reserve[:, None] * trace[DISCOUNT],
            "default": np.logical_or.accumulate(insolvent, axis=0).astype(np.float64),
            "output": self._reported(books.sheet),
        }

    def today(self, z: Floats) -> Floats:
        """Risk-neutral paths, (n,), whose mean is the own funds today."""
        return self._own_funds(self._opening(z.shape[1]), 0, z)

    def outer(self, z: Floats) -> State:
        """The real-world books at the horizon."""
        books = self._opening(z.shape[1])
        self._advance(books, "real-world", range(self.horizon_months), z)
        return self._state(books)

    def inner(self, state: State, z: Floats) -> Floats:
        """Risk-neutral paths whose mean is the own funds at the horizon."""
        _, scenarios, paths = z.shape
        books = self._opening(scenarios * paths)
        for name, row in self._state(books).items():
            row.reshape(scenarios, paths)[:] = state[name]
        return self._own_funds(books, self.horizon_months, z.reshape(len(z), -1)).reshape(scenarios, paths)

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return value0 - self._bond_today(self.horizon_months) * value

    def _own_funds(self, books: _Books, first: int, z: Floats) -> Floats:
        """Assets less liabilities. The discounted closing own funds have this mean too, and the assets' noise."""
        sheet = books.sheet
        assets = sheet[ASSETS].copy()
        self._advance(books, "risk-neutral", range(first, self.months), z)
        value: Floats = assets - sheet[kernel.OUTFLOW] - sheet[DISCOUNT] * (self._schedule.reserve[-1] + sheet[BONUS])
        return value

    def _reported(self, sheet: Floats) -> Floats:
        rows = {"own-funds": [FREE_RESERVE, EQUITY], "free-reserve": [FREE_RESERVE], "equity": [EQUITY]}
        value: Floats = sheet[DISCOUNT] * sheet[rows[self.reported]].sum(axis=0)
        return value

    def _state(self, books: _Books) -> dict[str, Floats]:
        """Views of the rows that the future depends on at the horizon."""
        now, term = self.horizon_months, self.bond_months
        state = {name: books.sheet[row] for name, row in (_BALANCES | {"rate": RATE}).items()}
        if term > 1:
            state["bond_value"] = books.sheet[BONDS]
            state |= {f"nominal_due_{left}": books.bonds[(now + left) % term] for left in range(1, term)}
        if self.bonus_share:
            state |= {f"excess_rate_{year + 1}": books.declared[year] for year in range(math.ceil(now / 12))}
        return state

    def _advance(self, books: _Books, measure: str, months: range, z: Floats, trace: Floats | None = None) -> None:
        # The kernel checks no index.
        if len(z) != self.factors * len(months) or months.stop > self.months:
            raise InputError(
                f"Months {months.start + 1} to {months.stop} of {self.months} cannot be projected from {len(z)} "
                f"normals per path. It takes {self.factors} a month, within model.months."
            )
        z = np.require(z, np.float64, ["C", "W"])
        trace = np.empty((0, 0, 0)) if trace is None else trace
        kernel.advance(self._markets[measure], self._rules, self._schedule, months.start, z, *books, trace)

    def _opening(self, paths: int) -> _Books:
        return _Books(*(rows.repeat(paths, axis=1) for rows in self._opening_books))

    @cached_property
    def _opening_books(self) -> _Books:
        """One path. The ladder holds equal nominals, of which the first is due now."""
        sheet = np.zeros((kernel.ROWS, 1))
        reserve = self._schedule.reserve[0]
        free, assets = self.reserve_ratio * reserve, (1 + self.reserve_ratio) * reserve
        stocks = min(self._rules.share_of_assets * assets + self._rules.share_of_reserve * free, assets)
        prices = [self._bond_today(months) for months in range(self.bond_months)]
        nominal = (assets - stocks) / sum(prices)
        sheet[[ASSETS, FREE_RESERVE, DISCOUNT, RATE, BONDS], 0] = assets, free, 1, self.rate, nominal * sum(prices[1:])
        return _Books(sheet, np.full((self.bond_months, 1), nominal), np.zeros((math.ceil(self.months / 12), 1)))

    @cached_property
    def _schedule(self) -> Liabilities:
        return schedule(self)

    @cached_property
    def _rules(self) -> kernel.Rules:
        cppi, adds = self.allocation == "cppi", self.bonus_rule == "add"
        return kernel.Rules(
            share_of_assets=0.0 if cppi else self.stock_share,
            share_of_reserve=self.stock_share if cppi else 0.0,
            guarantee=self.guarantee,
            bonus_base=self.guarantee if adds else 0.0,
            bonus_share=self.bonus_share,
            bonus_cap=self.bonus_cap if adds else math.inf,
            target_ratio=self.target_reserve_ratio,
            policyholder_share=self.policyholder_share,
            separate=self.accounts == "separate",
            surrender_value=self.surrender_value,
        )

    @property
    def _bond_rates(self) -> Cir:
        """In the stock market the rate stands still."""
        return Cir(0.0, 0.0, 0.0) if self.market == "stock" else self._priced_rate

    def _bond_today(self, months: int) -> float:
        return math.exp(self._bond_rates.log_bond(self.rate, months / 12))

    @cached_property
    def _markets(self) -> dict[str, kernel.MarketMonth]:
        bonds = [self._bond_rates.bond(months / 12) for months in range(self.bond_months + 1)]
        log_prices, durations = np.array(bonds).T.copy()
        deviation = self.volatility / math.sqrt(12)
        correlation = self.correlation if self.market == "both" else 1.0
        moments = CirMoments.of_euler if self.steps_normally else CirMoments.of
        real_world = kernel.MarketMonth(
            has_stock=self.market != "rate",
            has_bonds=self.market != "stock",
            discounts=False,
            stock_drift=self.drift / 12 - deviation**2 / 2,
            stock_carry=0.0,
            first_loading=deviation * correlation,
            second_loading=deviation * math.sqrt(1 - correlation**2),
            rate_step=moments(self._short_rate, 1 / 12),
            steps_normally=self.steps_normally,
            log_prices=log_prices,
            durations=durations,
        )
        pricing = real_world._replace(discounts=True, stock_drift=self.rate / 12 - deviation**2 / 2)
        if pricing.has_bonds:
            pricing = pricing._replace(
                stock_drift=-float(log_prices[1]) - deviation**2 / 2,
                stock_carry=float(durations[1]),
                rate_step=CirMoments.of(self._priced_rate, 1 / 12, pricing=True),
            )
        return {"real-world": real_world, "risk-neutral": pricing}
