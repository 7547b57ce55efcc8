"""The life insurer as a model that ages: its state, a year's step, and its PVFP at the end of any year.

In the symbols of `HullWhiteSteps`, a state's curve is today's, with the forward t years on shifted by

    rate_level + (short_rate - rate_level) decay^t + rate_convexity decay^t b_t

A valuation fits Hull-White to that curve. A year of its dynamics leaves a curve of the same form, as in Cheyette's
model: it adds s z + s^2 / 2 to `short_rate`, and s^2 (1 + decay) / 2 to `rate_convexity`. So a pricing step and a
valuation after it give the very paths of a valuation before it. The real world's shifts add no convexity.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, State, contiguous
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.drivers.driver import FAR_SCORE, Driver
from scrflow.tasks.drivers.space import DriverSpace, Ranges
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.life_insurer.book import Book, Decrements, project_aged
from scrflow.tasks.models.life_insurer.market import FACTORS, Investments, Years

LEAST_FACTOR, MOST_FACTOR = 0.1, 5.0
"""A decrement factor stays within these multiples of its mean, or within its fitting range where that is wider."""

_ACCOUNTS = ("endowments", "annuities", "unit_linked", "bonus_reserve", "in_force")
_VOLATILITIES = ("rate_volatility", "equity_volatility")
_DECREMENTS = ("lapse", "mortality", "longevity")
_PRICING_ROWS = ("short_rate", "equity", "credit")  # whose normals move the rate, equity and property under pricing


def _mean(driver: Driver) -> float:
    scores = np.linspace(-FAR_SCORE - 1, FAR_SCORE + 1, 2**16)
    return float(np.average(driver.at_score(scores), weights=np.exp(-(scores**2) / 2)))


@dataclass(frozen=True, eq=False)
class AgeingInsurer:
    """`LifeInsurer` under the contract of a model that ages. Its first real-world year is that model's."""

    space: DriverSpace
    driver_limits: Ranges
    book: Book
    decrements: Decrements
    market: Investments
    forwards: Floats
    factor_correlation: Floats
    first_year_growth: Callable[[State], Floats]

    factors = FACTORS

    def __post_init__(self) -> None:
        if "equity_ratio" in self._random:
            raise InputError(
                'Driver "equity_ratio": over several years it is set by management, and cannot be random. '
                'Make its distribution "fixed".'
            )
        scaled = (*_VOLATILITIES, *_DECREMENTS)
        if at_zero := [name for name, driver in self._random.items() if name in scaled and driver.base == 0]:
            raise InputError(
                f'Driver "{at_zero[0]}": over several years it moves in proportion to itself, so it cannot start at 0. '
                'Raise its `base`, or make its distribution "fixed".'
            )

    @property
    def years(self) -> int:
        return len(self.forwards)

    @property
    def start(self) -> dict[str, float]:
        book, base = self.book, self.space.base
        accounts = book.endowments, book.annuities, book.unit_linked, book.bonus_reserve, 1.0
        return {
            "unrealised_gains": 0.0,
            **dict(zip(_ACCOUNTS, accounts, strict=True)),
            **dict.fromkeys(("short_rate", "rate_level", "rate_convexity"), 0.0),
            **{name: base[name] for name in (*_VOLATILITIES, *_DECREMENTS, "equity_ratio")},
            "equity": 1.0,
            "discount": 1.0,
            "cash_flow": 0.0,
        }

    @property
    def valued(self) -> tuple[str, ...]:
        """The entries on which the value depends. The others record the past."""
        return tuple(name for name in self.start if name not in ("equity", "discount", "cash_flow"))

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        """Of the entries that a rule may set."""
        return {"equity_ratio": self.driver_limits["equity_ratio"]}

    @property
    def outer_dimension(self) -> int:
        return self.space.dimension

    @property
    def inner_dimension(self) -> int:
        return FACTORS * self.years

    @property
    def inner_times(self) -> Floats:
        return np.arange(1.0, self.years + 1)

    @cached_property
    def unhedgeable(self) -> list[int]:
        """The rows of the decrement factors that are random. A t copula adds its last, which ties them together."""
        rows = self._rows(*self._insurance)
        is_tied = bool(rows) and self.space.copula.degrees_of_freedom is not None
        return [*rows, self.outer_dimension - 1] if is_tied else rows

    def inner(self, state: State, z: Floats, year: int) -> Floats:
        """state {name: (n, 1)}, z (inner_dimension, n, k) -> (n, k): paths of the PVFP. Later years use fewer rows."""
        if year >= self.years:
            return np.zeros(z.shape[1:])
        entries, rows = {name: entry[:, 0] for name, entry in state.items()}, FACTORS * (self.years - year)
        normals = contiguous(z[:rows]).reshape(rows, -1)
        out, given = np.empty((1, normals.shape[1])), self._given(entries, 1.0, 1.0)
        project_aged(self.book, self.decrements, self._market_years(year, self.years), year, given, normals, out)
        return out.reshape(z.shape[1:])

    def step(self, state: State, z: Floats, year: int, pricing: bool = False) -> dict[str, Floats]:
        """state {name: (n,)}, z (outer_dimension, n) -> the state a year later.

        As in the one-year model, the year's deaths and lapses already follow the new factors.
        """
        if year >= self.years:
            return {**state, "cash_flow": np.zeros(z.shape[1])}
        cash, out = np.exp(self.forwards[year] + state["short_rate"]), np.empty((len(_ACCOUNTS) + 2, z.shape[1]))
        if pricing:
            normals = contiguous(z[self._rows(*_PRICING_ROWS)])
            moved = self._priced_market(state, normals, cash)
            factors = self._factors(state, self._insurance_draws(z), is_first=False)
            given, market = self._given({**state, **factors}, 1.0, 1.0), self._market_years(year, year + 1)
        else:
            draws, normals = self.space.real_world(z), np.empty((0, 0))
            moved, gain = self._real_market(state, draws, cash, is_first=year == 0)
            factors = self._factors(state, draws, is_first=year == 0)
            given, market = self._given({**state, **factors}, cash, gain), self._market_years(year, year)
        project_aged(self.book, self.decrements, market, year, given, normals, out)

        accounts = dict(zip(_ACCOUNTS, out[1:-1], strict=True))
        accounts["unrealised_gains"] = out[0] - self._book_value(accounts)
        if year == self.years - 1:  # all has been paid out
            accounts = {name: np.zeros_like(cash) for name in accounts}
        # The kernel gives the profit at the start of the market's years.
        cash_flow = out[-1] * cash if pricing else out[-1]
        return {**state, **accounts, **moved, **factors, "discount": state["discount"] / cash, "cash_flow": cash_flow}

    def _rolled_curve(self, state: State) -> dict[str, Floats]:
        """A year later, if the forwards come true."""
        decay, level, convexity = self.market.rates.decay, state["rate_level"], state["rate_convexity"]
        short_rate = level + decay * (state["short_rate"] - level + convexity)
        return {"short_rate": short_rate, "rate_level": level, "rate_convexity": decay**2 * convexity}

    def _priced_market(self, state: State, z: Floats, cash: Floats) -> dict[str, Floats]:
        """The market's entries after a year of `grow` on z (FACTORS, n)."""
        rates, loading, moved = self.market.rates, self.market.loading, self._rolled_curve(state)
        s, v = state["rate_volatility"] * rates.unit_deviation, state["equity_volatility"]
        moved["short_rate"] += s * (z[0] + s / 2)
        moved["rate_convexity"] += s * s * ((1 + rates.decay) / 2)
        moved["equity"] = cash * np.exp(v * (loading[1, 0] * z[0] + loading[1, 1] * z[1] - v / 2))
        return moved

    def _real_market(
        self, state: State, draws: State, cash: Floats, is_first: bool
    ) -> tuple[dict[str, Floats], Floats]:
        """The market's entries after a year with these draws of the drivers, and the portfolio's growth."""
        moved, shifts = self._rolled_curve(state), {}
        for name in ("short_rate", "rate_level"):
            rolled = moved[name]
            moved[name] = rolled + draws[name] if is_first else (rolled + draws[name]).clip(*self.driver_limits[name])
            shifts[name] = moved[name] - rolled
        for name in _VOLATILITIES:
            if name in self._random:
                # Half of a volatility's distance from its usual level, in logs, fades in a year.
                volatility = draws[name] * np.sqrt(state[name] / self._usual(name, is_first))
                moved[name] = volatility if is_first else np.minimum(volatility, self.driver_limits[name][1])
        # Every year's returns over cash have the law of the first year's.
        over_first_cash = cash / math.exp(self.forwards[0])
        moved["equity"] = draws["equity"] * over_first_cash
        growth = self.first_year_growth({**draws, **shifts, "equity_ratio": state["equity_ratio"]})
        return moved, growth * over_first_cash

    def _factors(self, state: State, draws: State, is_first: bool) -> dict[str, Floats]:
        """The random decrement factors, a year later. The first real-world year has the drivers as they are."""
        factors = {}
        for name in self._insurance:
            usual = self._usual(name, is_first)
            factor = draws[name] * (state[name] / usual)
            ends = LEAST_FACTOR * usual, MOST_FACTOR * usual, *(self._random[name].range or ())
            factors[name] = factor if is_first else factor.clip(min(ends), max(ends))
        return factors

    def _usual(self, name: str, is_first: bool) -> float:
        """What a draw is a move from. If a driver's mean is not its base, that gap must not compound."""
        return self._random[name].base if is_first else self._means[name]

    def _insurance_draws(self, z: Floats) -> dict[str, Floats]:
        """With their real-world joint law, from the unhedgeable rows alone."""
        if not self._insurance:
            return {}
        scores = self._insurance_copula.scores(z[self.unhedgeable])
        return {name: self._random[name].at_score(row) for name, row in zip(self._insurance, scores, strict=True)}

    def _book_value(self, state: State) -> Floats:
        reserves = state["endowments"] + state["annuities"] + self.book.term_reserve * state["in_force"]
        return np.asarray(reserves + state["bonus_reserve"] + self.book.shareholders_equity)

    def _given(self, state: State, cash: Floats | float, gain: Floats | float) -> Floats:
        """The rows that `project_aged` takes."""
        factors = state["lapse"], state["mortality"], 1 / state["longevity"]
        accounts = self._book_value(state) + state["unrealised_gains"], *(state[name] for name in _ACCOUNTS)
        rows = cash, gain, *self.market.start(state), *factors, state["rate_convexity"], *accounts
        given = np.empty((len(rows), len(state["lapse"])))
        for i, row in enumerate(rows):
            given[i] = row
        return given

    def _market_years(self, start: int, end: int) -> Years:
        whole = self._all_years
        return whole._replace(forwards=whole.forwards[start:end])

    def _rows(self, *names: str) -> list[int]:
        return list(map(list(self.space.base).index, names))

    @cached_property
    def _all_years(self) -> Years:
        return self.market.years(self.forwards)

    @cached_property
    def _random(self) -> dict[str, Driver]:
        return {driver.name: driver for driver in self.space.drivers if driver.distribution != "fixed"}

    @cached_property
    def _insurance(self) -> list[str]:
        return [name for name in _DECREMENTS if name in self._random]

    @cached_property
    def _insurance_copula(self) -> Copula:
        rows, copula = self._rows(*self._insurance), self.space.copula
        return Copula(copula.correlation[np.ix_(rows, rows)], copula.degrees_of_freedom)

    @cached_property
    def _means(self) -> dict[str, float]:
        """Of the random drivers that move in proportion to themselves."""
        return {name: _mean(self._random[name]) for name in (*_VOLATILITIES, *_DECREMENTS) if name in self._random}
