"""A plain set of risk-neutral scenarios: many simulations under one set of drivers, which can be tested."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from scrflow.tasks.actuarial.scenarios.economy import ScenarioTable
from scrflow.tasks.actuarial.scenarios.martingale import MartingaleTally, SetsTest
from scrflow.tasks.actuarial.scenarios.source import POINT_SHIFT, ScenarioSource
from scrflow.tasks.outside.rows import seeds_at

SOBOL_SETS = 32
"""The simulations are so many independent Sobol sets, one after another, and their spread gives the errors."""


def written_terms(source: ScenarioSource) -> list[float]:
    """Of the file's bond prices and spot rates."""
    return sorted({variable.term for variable in source.layout.written(source.economy.volatilities) if variable.term})


class PlainSet:
    """Sets with the same seed and size share their normals, whatever their `drivers`, which must name every driver."""

    def __init__(self, source: ScenarioSource, drivers: Mapping[str, float], simulations: int, seed: int) -> None:
        self._source, self._simulations, self._seed = source, simulations, seed
        self._inputs = np.array([[drivers[name] for name in source.space.base]])
        economy = source.under(self._inputs)
        self._bonds = {term: np.exp(economy.log_curve(economy.times + term, 1)) for term in [0, *written_terms(source)]}
        self._funds = {fund: economy.stress.indices.get(fund, 1.0) for fund in economy.volatilities}
        names = [f"{term:g}-year bond" if term else "deflator" for term in self._bonds]
        self._tally = MartingaleTally([*names, *(f"{fund} fund" for fund in self._funds)], economy.times)
        self.tables = self._tables()
        """The simulations in pieces, (time, simulation). They can be taken once."""

    def _tables(self) -> Iterator[ScenarioTable]:
        source, sets = self._source, min(SOBOL_SETS, self._simulations)
        sizes = np.diff(np.arange(sets + 1) * self._simulations // sets).tolist()
        for seed, size in zip(seeds_at(self._seed, "plain set", np.arange(sets)), sizes, strict=True):
            for first in range(0, size, source.piece):
                points = np.arange(first, min(first + source.piece, size))
                self._add(table := source.table(self._inputs, seed + (points << POINT_SHIFT)))
                yield table
            self._tally.close_set(size)

    def _add(self, table: ScenarioTable) -> None:
        bonds = ((table.bond(term) if term else 1.0) / today for term, today in self._bonds.items())
        funds = (table.index(fund) / today for fund, today in self._funds.items())
        for asset, prices in enumerate(itertools.chain(bonds, funds)):
            self._tally.add(asset, table.discount_factors * prices)

    def test(self) -> SetsTest:
        """Against the stressed curve and indices. It first makes any of the `tables` that have not been taken."""
        for _ in self.tables:
            pass
        return self._tally.test()
