"""Scenarios that mix the distributions of two runs, and the Shapley values by which `compare` shares out a change."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats, count_of, joined_states
from scrflow.tasks.capital.loss import as_floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.drivers.empirical import Empirical
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.sampling.samplers import Sobol

_SCENARIOS, _MOST_SCENARIOS = 2**17, 2**20
_TAIL_SCENARIOS = 600  # a higher level gets more scenarios, to have this many beyond its VaR
_TILE_NUMBERS = 2**22
_MOST_MIXTURES = 2**7  # every order of up to 7 changes; with more, orders are drawn
_FEWEST_ORDERS = 4


class _Law(NamedTuple):
    scores: Mapping[str, Floats]
    """Each is standard normal. Together they carry the dependence."""
    quantiles: Mapping[str, Callable[[Floats], Floats]]
    """Of a score."""


def _normals(dimension: int, rows: range) -> Floats:
    return Sobol(0, "compare", replicates=1).outer(dimension, rows)


def _stated_law(space: DriverSpace, names: Sequence[str], count: int) -> _Law:
    """In the order of `names`, so that both runs give a driver the same normal."""
    places = [[driver.name for driver in space.drivers].index(name) for name in names]
    copula = replace(space.copula, correlation=space.copula.correlation[np.ix_(places, places)])
    scores = copula.scores(_normals(copula.dimension, range(count)))
    return _Law(dict(zip(names, scores, strict=True)), {driver.name: driver.at_score for driver in space.drivers})


def _sample_quantile(sample: Empirical, score: Floats) -> Floats:
    return sample.quantile(ndtr(score))


def _sampled_law(columns: Mapping[str, Floats]) -> _Law:
    """From ranks. Ties are broken at random, in the same way for both runs."""
    scores, quantiles, generator = {}, {}, np.random.default_rng(0)
    for name, column in columns.items():
        order = np.lexsort((generator.random(len(column)), column))
        scores[name] = np.empty(len(column))
        scores[name][order] = ndtri((np.arange(len(column)) + 0.5) / len(column))
        quantiles[name] = functools.partial(_sample_quantile, Empirical(column[order], None))
    return _Law(scores, quantiles)


def _law(model: Model, names: Sequence[str], count: int) -> _Law:
    drivers = Drivers.of(model)
    if (columns := drivers.scenarios) is not None:
        return _sampled_law({name: columns[name][np.arange(count) * len(columns[name]) // count] for name in names})
    if drivers.law is not None and set(names) <= set(drivers.law.base):
        return _stated_law(drivers.law, names, count)
    dimension = model.dimension("outer")
    step = max(_TILE_NUMBERS // dimension, 1)
    tiles = (range(start, min(start + step, count)) for start in range(0, count, step))
    states = [as_floats(model.outer(_normals(dimension, rows), rows), names) for rows in tiles]
    return _sampled_law(joined_states(states, names))


def _scenario_count(models: Sequence[Model], level: float) -> int:
    """A file's scenarios are each taken equally often."""
    wanted = max(_SCENARIOS, math.ceil(_TAIL_SCENARIOS / (1 - level)))
    files = [count_of(columns) for model in models if (columns := Drivers.of(model).scenarios)]
    unit = max(files, default=_SCENARIOS)
    return min(math.ceil(wanted / unit) * unit, _MOST_SCENARIOS)


class MixedScenarios:
    """Each driver's distribution, and their dependence, can be those of either model: 0 or 1."""

    def __init__(self, models: tuple[Model, Model], names: Sequence[str], level: float) -> None:
        self._laws = [_law(model, names, _scenario_count(models, level)) for model in models]
        self._kept_column = functools.cache(self._column)

    def _column(self, name: str, distribution: int, dependence: int) -> Floats:
        return self._laws[distribution].quantiles[name](self._laws[dependence].scores[name])

    def drivers(self, distributions: Mapping[str, int], dependence: int) -> dict[str, Floats]:
        return {name: self._kept_column(name, own, dependence) for name, own in distributions.items()}

    def differs(self, name: str) -> bool:
        return not np.array_equal(self._kept_column(name, 0, 0), self._column(name, 1, 0))

    def differs_in_dependence(self) -> bool:
        first, second = (law.scores for law in self._laws)
        return not all(np.array_equal(first[name], second[name]) for name in first)


def _orders(players: int) -> Iterator[Sequence[int]]:
    """Each comes with its reverse, which makes the mean exact for effects of pairs."""
    generator = np.random.default_rng(0)
    for _ in range(max(_MOST_MIXTURES // players, _FEWEST_ORDERS)):
        order = generator.permutation(players).tolist()
        yield from (order, order[::-1])


def shapley_values(worth: Callable[[frozenset[int]], float], players: int) -> Floats:
    """They sum to the worth of all less the worth of none."""
    worth, values = functools.cache(worth), np.zeros(players)
    if 2**players > _MOST_MIXTURES:
        orders = list(_orders(players))
        for order in orders:
            values[order] += np.diff([worth(frozenset(order[:taken])) for taken in range(players + 1)])
        return values / len(orders)
    for player, size in itertools.product(range(players), repeat=2):
        for others in itertools.combinations(sorted(set(range(players)) - {player}), size):
            gain = worth(frozenset({player, *others})) - worth(frozenset(others))
            values[player] += gain / (players * math.comb(players - 1, size))
    return values
