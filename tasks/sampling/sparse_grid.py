"""A dimension-adaptive sparse grid for the mean of f(Z), Z standard normal (Gerstner and Griebel 2003).

Level l of a coordinate is the Gauss-Hermite rule Q_l of 2 l + 1 nodes. The rules share only the origin,
so a multi-index owns the nodes at which each of its coordinates takes a non-zero node of its level.
Its surplus is the product of the differences Q_l - Q_(l-1) applied to f, and the mean is the sum of surpluses.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

Index: TypeAlias = tuple[tuple[int, int], ...]
"""(coordinate, level) for the levels above zero, by rising coordinate."""

_TOP_LEVEL = 20
_GROWTH, _FEWEST_ROUND_NODES = 0.25, 32
_ROUNDING, _NOISE = 1e-15, 1e-13  # relative, in one surplus and in their sum
_SMOOTH_DECAY = 0.2  # a level shrinks a smooth function's surplus a hundredfold or more, and a kink's about twofold
_ROUGH_SHARE, _STALLED = 0.02, 0.8


@functools.cache
def _rule(level: int) -> tuple[Floats, Floats, float]:
    """The non-zero nodes, their weights, and the origin's weight."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 * level + 1)
    weights = weights / weights.sum()
    return np.delete(nodes, level), np.delete(weights, level), float(weights[level])


@functools.lru_cache(maxsize=4096)
def _difference(levels: tuple[int, ...]) -> tuple[list[tuple[int, ...]], Floats]:
    """The levels that own the nodes of a surplus, and the weights of all those nodes in a row."""
    terms = []
    for level in levels:
        (_, upper, upper_origin), (_, lower, lower_origin) = _rule(level), _rule(level - 1)
        terms.append({level: upper, level - 1: -lower} | {0: np.array([upper_origin - lower_origin])})
    owners = list(itertools.product(*terms))
    factors = itertools.product(*(term.values() for term in terms))
    return owners, np.concatenate([np.ravel(math.prod(np.ix_(*parts), start=np.ones(1))) for parts in factors])


def _size(index: Sequence[Sequence[int]]) -> int:
    return math.prod(2 * level for _, level in index)


def _moved(index: Index, coordinate: int, by: int) -> Index:
    levels = dict(index)
    levels[coordinate] = levels.get(coordinate, 0) + by
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


def node_count(indices: Sequence[Index]) -> int:
    return sum(map(_size, indices))


def nodes(indices: Sequence[Index], dimension: int, some: range) -> Floats:
    """(dimension, len(some)): consecutive nodes of a round."""
    z = np.zeros((dimension, len(some)))
    stop = 0
    for index in indices:
        start, stop = stop, stop + _size(index)
        if stop > some.start:
            columns = np.arange(max(start, some.start), min(stop, some.stop))
            place = columns - start
            for coordinate, level in reversed(index):
                place, digit = np.divmod(place, 2 * level)
                z[coordinate, columns - some.start] = _rule(level)[0][digit]
        if stop >= some.stop:
            return z
    raise IndexError(f"The round has {stop} nodes, not {some.stop}.")


@dataclass(frozen=True)
class Quadrature:
    mean: float
    error: float
    """An estimate of the mean's absolute error, not a confidence interval."""
    variance: float
    """The grid adapts to the mean, so the variance is less accurate."""
    nodes: int
    warning: str | None
    """Why the figures should not be trusted, if they should not."""


class SparseGrid:
    """Plans rounds: evaluate f at the `nodes` of `pending`, `record` the values, and repeat until none is pending.

    The plan is a function of the values alone, so recording stored values again resumes it. The budget only
    cuts it short: the last round of a smaller budget is the start of the same round of a larger one.
    """

    def __init__(self, dimension: int, budget: int) -> None:
        if budget < 2 * dimension + 1:
            raise InputError(
                f"A sparse grid in {dimension:,} dimensions needs {2 * dimension + 1:,} nodes to try each of them, "
                f"and only {budget:,} are allowed. Allow more, or use Sobol points."
            )
        self._budget = budget
        self._values = np.empty(0)
        self._places: dict[Index, range] = {}
        self._surpluses: dict[Index, Floats] = {}
        """Of f and of f squared, with f measured from its value at the origin."""
        self._frontier: list[tuple[float, Index]] = []
        self._refined_above: dict[Index, set[int]] = {}
        """The coordinates in which an index's successor has been refined."""
        self._open: set[Index] = set()
        """Indices that are not refined yet, or cannot be."""
        self._history: list[tuple[int, Floats, Floats]] = []
        self._cut = False
        self.pending: list[Index] = [(), *(((coordinate, 1),) for coordinate in range(dimension))]

    def record(self, values: Floats) -> None:
        """Take f at the pending nodes, in their order, and plan the next round."""
        if values.shape != (node_count(self.pending),) or not self.pending or not np.isfinite(values).all():
            raise ValueError(f"The round needs {node_count(self.pending)} finite values; found shape {values.shape}.")
        start = len(self._values)
        self._values = np.concatenate([self._values, values])
        centred = self._values - self._values[0]
        powers = np.array([centred, centred**2])
        for index in self.pending:
            self._places[index] = range(start, start + _size(index))
            start += _size(index)
            places, weights = self._stencil(index)
            self._surpluses[index] = surplus = (powers[:, places] * weights).sum(axis=1)
            if index:
                # Surpluses lost in rounding count alike, so that the cheapest of them is refined first.
                gain = max(abs(surplus[0]), self._unseen(index), _ROUNDING * abs(self._values[0]), 1e-300)
                heapq.heappush(self._frontier, (-gain / _size(index), index))
                self._open.add(index)
        unsettled = sum((np.abs(self._surpluses[index]) for index in sorted(self._open)), np.zeros(2))
        self._history.append((start, sum(self._surpluses.values(), np.zeros(2)), unsettled))
        self.pending = [] if self._cut else self._plan()

    def result(self) -> Quadrature:
        """The error is the larger of the unrefined surpluses' sizes and the drift since the grid was half as big."""
        used, moments, unsettled = self._history[-1]
        drifts = [abs(earlier[0] - moments[0]) for count, earlier, _ in self._history if 2 * count >= used]
        mean, variance = float(self._values[0] + moments[0]), float(moments[1] - moments[0] ** 2)
        noise = _NOISE * (abs(mean) + math.sqrt(abs(variance)))
        error = max(float(np.max([unsettled[0], *drifts])), noise)
        kinked = self._roughness(100 * noise) > _ROUGH_SHARE * error
        coarser = [earlier[0] for count, _, earlier in self._history if 4 * count <= used]
        if kinked:
            problem = "finer rules keep changing the mean, as they do when the output has kinks or jumps"
        elif not np.ptp(self._values):
            problem = "the output is the same at every node, so any variation lies where the grid has not looked"
        elif variance < 0:
            problem = "its negative weights give a negative variance"
        elif coarser and unsettled[0] > max(_STALLED * coarser[-1], 100 * noise):
            problem = "four times the nodes have hardly lowered its error"
        else:
            return Quadrature(mean, error, variance, used, None)
        warning = f"The sparse grid is not converging: {problem}. Its error estimate may be too low. Use Sobol points."
        return Quadrature(mean, error, variance, used, warning)

    def weights(self) -> Floats:
        """Of all recorded nodes, in order. They sum to 1, and some are negative."""
        total = np.zeros(len(self._values))
        for index in self._places:
            places, weights = self._stencil(index)
            total[places] += weights
        return total

    def _stencil(self, index: Index) -> tuple[list[int], Floats]:
        owners, weights = _difference(tuple(level for _, level in index))
        below = (tuple((c, level) for (c, _), level in zip(index, levels, strict=True) if level) for levels in owners)
        return [place for owner in below for place in self._places[owner]], weights

    def _unseen(self, index: Index) -> float:
        """Roughly what a kink beyond an axis's last node would cost. No surplus can show it, so axes go further."""
        if len(index) > 1:
            return 0.0
        ((coordinate, level),) = index
        slope, reach = math.sqrt(self._surpluses[((coordinate, 1),)][1]), float(_rule(level)[0][-1])
        return slope * math.exp(-(reach**2) / 2) / (math.sqrt(2 * math.pi) * (reach**2 + 3))

    def _roughness(self, noise: float) -> float:
        """The size of the late or unrefined surpluses that a finer rule failed to shrink."""
        total = 0.0
        for index, places in self._places.items():
            size = abs(float(self._surpluses[index][0]))
            if size > noise and (index in self._open or 2 * places.start >= len(self._values)):
                coarser = (self._surpluses[_moved(index, c, -1)][0] for c, level in index if level > 1)
                if any(size > _SMOOTH_DECAY * abs(surplus) for surplus in coarser):
                    total += size
        return total

    def _plan(self) -> list[Index]:
        """Refine where the surplus for each node is largest, until the grid has grown by a fixed share."""
        used = len(self._values)
        planned: list[Index] = []
        count = 0
        while self._frontier and count < max(_GROWTH * used, _FEWEST_ROUND_NODES):
            index = heapq.heappop(self._frontier)[1]
            for successor in self._refine(index):
                count += _size(successor)
                if used + count > self._budget:
                    self._cut = True
                    return planned
                planned.append(successor)
            if all(level < _TOP_LEVEL for _, level in index):
                self._open.remove(index)
        return planned

    def _refine(self, index: Index) -> Iterator[Index]:
        """The successors whose predecessors have now all been refined."""
        around = []
        for coordinate, _ in index:
            around.append(self._refined_above.setdefault(_moved(index, coordinate, -1), set()))
            around[-1].add(coordinate)
        for coordinate in sorted(set.intersection(*around)):
            if dict(index).get(coordinate, 0) < _TOP_LEVEL:
                yield _moved(index, coordinate, 1)
