"""The value, the SCR and the risk margin of some states: by the proxies, or by fresh valuations that these guide."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from scrflow.tasks.arrays import Floats, count_of
from scrflow.tasks.contract.ageing import Ageing, Entries, cash_flow_of, discount_of
from scrflow.tasks.orsa.capital import YearAhead
from scrflow.tasks.orsa.draws import RowDraws, repeated, taken, value_of
from scrflow.tasks.orsa.policy import Position
from scrflow.tasks.orsa.proxies import YearProxy
from scrflow.tasks.stored import Stored

PRICING_PATHS = 16
"""For the risk margin of one state."""

_MOST_NORMALS = 2**20  # of the shocks that are held at once


@dataclass(frozen=True)
class Shocks:
    """How many a valuation's quantile takes. Its `noise` and the most `bias` that it may have are shares of it."""

    count: int = 0
    noise: float = 0.0
    bias: float = 0.0

    @property
    def fitting(self) -> int:
        """For a state to which a proxy is fitted, since the fit averages many."""
        return max(self.count // 4, min(self.count, 64))


@dataclass(frozen=True)
class MarginRule:
    cost: float
    decay: float
    floor: float

    def weight(self, years_on: int) -> float:
        return self.cost * max(self.decay**years_on, self.floor)


@dataclass(frozen=True)
class YearProxies(Stored):
    """Those that are fitted so far, each by its year. They are in that year's money."""

    level: float
    margin: MarginRule | None = None
    shocks: Shocks = field(default_factory=Shocks)
    hedged_shocks: Shocks = field(default_factory=Shocks)
    value: dict[int, YearProxy] = field(default_factory=dict)
    scr: dict[int, YearProxy] = field(default_factory=dict)
    unhedgeable: dict[int, YearProxy] = field(default_factory=dict)
    risk_margin: dict[int, YearProxy] = field(default_factory=dict)

    def position(self, state: Entries, year: int) -> Position:
        margin = self.risk_margin[year](state) if self.margin else np.zeros(count_of(state))
        return Position(discount_of(state), cash_flow_of(state), self.value[year](state), self.scr[year](state), margin)


@dataclass(frozen=True)
class Valuing:
    """Of the states at one year's end, with a row of `draws` for each."""

    ageing: Ageing
    proxies: YearProxies
    state: Entries
    year: int
    draws: RowDraws

    def _ahead(self, shocks: int, *, is_hedged: bool) -> Iterator[tuple[slice, YearAhead]]:
        """For a few rows at a time."""
        later = self.proxies.value[self.year + 1] if self.year + 1 < self.ageing.years else None
        draws, step = self.draws.of(f"hedged {is_hedged}"), max(_MOST_NORMALS // (shocks * self.ageing.dimension), 1)
        for rows in (slice(start, start + step) for start in range(0, len(draws.rows), step)):
            state, own = taken(self.state, rows), replace(draws, rows=draws.rows[rows])
            yield rows, YearAhead(self.ageing, state, self.year, later, self.proxies.level, is_hedged, shocks, own)

    def proxy_capital(self, shocks: int, value: Floats | None = None, *, is_hedged: bool) -> Floats:
        """With no `value`, the loss is from next year's mean worth."""
        parts = self._ahead(shocks, is_hedged=is_hedged)
        return np.concatenate([ahead.by_proxy(None if value is None else value[rows]) for rows, ahead in parts])

    def proxy_scr(self) -> Floats:
        return self.proxy_capital(
            self.proxies.shocks.fitting, self.proxies.value[self.year](self.state), is_hedged=False
        )

    def proxy_unhedgeable(self) -> Floats:
        """Under pricing the value is next year's mean worth. Taking that cancels most of the proxy's error."""
        return self.proxy_capital(self.proxies.hedged_shocks.fitting, is_hedged=True)

    def _valued_capital(self, value: Floats, inner: int, *, is_hedged: bool) -> Floats:
        shocks = self.proxies.hedged_shocks if is_hedged else self.proxies.shocks
        parts = self._ahead(shocks.count, is_hedged=is_hedged)
        return np.concatenate([ahead.by_valuations(value[rows], inner) for rows, ahead in parts])

    def _run_off(self) -> Iterator[tuple[Entries, Floats, Floats]]:
        """For each year left, on paths under pricing (state x path,): the states at its start, their unhedgeable SCR
        by its proxy, and what a unit of that adds to the risk margin.
        """
        ageing, rule, left = self.ageing, self.proxies.margin, self.ageing.years - self.year
        assert rule is not None
        z = self.draws.of("run-off").normals(left * ageing.dimension, PRICING_PATHS).reshape(left, ageing.dimension, -1)
        state = repeated(self.state, PRICING_PATHS)
        today = discount_of(state)
        for years_on, year in enumerate(range(self.year, ageing.years)):
            after = ageing.step(state, z[years_on], year, pricing=True)
            yield state, self.proxies.unhedgeable[year](state), rule.weight(years_on) * discount_of(after) / today
            state = after

    def proxy_margin(self) -> Floats:
        costs = sum(capital * weight for _, capital, weight in self._run_off())
        return np.asarray(np.reshape(costs, (-1, PRICING_PATHS)).mean(axis=1))

    def _value(self, inner: int) -> Floats:
        return value_of(self.state, self.year, range(inner), self.draws.of("value"), self.ageing)[:, 0]

    def _valued_margin(self, inner: int) -> Floats:
        """The proxies' own, plus their error in one year of one path, over the chance with which that was chosen.

        The states share the year, so that the model is called for all at once. Dearer years are chosen more often.
        """
        years = list(self._run_off())
        costs = np.array([capital * weight for _, capital, weight in years])
        chances = costs.mean(axis=1) / costs.mean(axis=1).sum()
        chances = (3 * chances + 1 / len(years)) / 4  # a year whose proxy is wrongly near zero must have its turn
        chosen = min(int(np.searchsorted(chances.cumsum(), self.draws.of("year").uniforms()[0])), len(years) - 1)
        (state, capital, weight), first = years[chosen], slice(None, None, PRICING_PATHS)
        later = replace(self, state=taken(state, first), year=self.year + chosen, draws=self.draws.of("later"))
        valued = later._valued_capital(later._value(inner // 2), inner // 2, is_hedged=True)
        error = weight[first] * (valued - capital[first]) / chances[chosen]
        return np.asarray(costs.sum(axis=0).reshape(-1, PRICING_PATHS).mean(axis=1) + error)

    def valued(self, inner: int) -> Position:
        """With noise, but with no error of the proxies to first order. It takes `paths_of(inner)` for each state."""
        value = self._value(inner)
        scr = self._valued_capital(value, inner, is_hedged=False)
        margin = self._valued_margin(inner) if self.proxies.margin else np.zeros(len(value))
        return Position(discount_of(self.state), cash_flow_of(self.state), value, scr, margin)


def paths_of(inner: int, *, has_margin: bool) -> int:
    """The inner paths of one valuation of a state."""
    return (3 if has_margin else 2) * inner
