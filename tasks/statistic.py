"""Statistics that merge, so that no process ever holds a whole stage."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.stage import Valuations

Summary = TypeVar("Summary")


class Statistic(Protocol[Summary]):
    """What is wanted of a stage, in a form that workers can compute in parts.

    Each span of scenarios is summarised apart, and the summaries are combined in pairs, the earlier scenarios first.
    The spans and the pairs do not depend on the blocks or the workers, so neither does the result. The statistic and
    its summaries travel between processes, and so must be small and possible to pickle.
    """

    def summarise(self, model: Model, valuations: Valuations) -> Summary:
        """The summary of some scenarios."""

    def combine(self, first: Summary, second: Summary) -> Summary:
        """The summary of both sets of scenarios."""


class Reducer(Protocol):
    def __call__(self, statistic: Statistic[Summary], /) -> Summary:
        """The statistic of some simulated scenarios."""


class Tree(Generic[Summary]):
    """Combines in a binary tree that depends only on the count, holding one summary for each level."""

    def __init__(self, combine: Callable[[Summary, Summary], Summary]) -> None:
        self._combine = combine
        self._stack: list[Summary] = []
        self._count = 0

    def add(self, summary: Summary) -> None:
        self._count = count = self._count + 1
        while count % 2 == 0:
            summary, count = self._combine(self._stack.pop(), summary), count // 2
        self._stack.append(summary)

    def root(self) -> Summary:
        root = self._stack.pop()
        while self._stack:
            root = self._combine(self._stack.pop(), root)
        return root


def fold(statistic: Statistic[Summary], summaries: Iterable[Summary]) -> Summary:
    tree = Tree(statistic.combine)
    for summary in summaries:
        tree.add(summary)
    return tree.root()


@dataclass(frozen=True)
class Moments:
    """Of each column of a sample."""

    count: int
    mean: Floats
    squares: Floats
    """The sum of squared deviations from the mean."""
    least: Floats
    most: Floats

    @classmethod
    def of(cls, columns: Floats) -> "Moments":
        """From an array (column, observation)."""
        mean = columns.mean(axis=1)
        squares = ((columns - mean[:, None]) ** 2).sum(axis=1)
        return cls(columns.shape[1], mean, squares, columns.min(axis=1), columns.max(axis=1))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        return Moments(
            count,
            self.mean + gap * (other.count / count),
            self.squares + other.squares + gap**2 * (self.count * other.count / count),
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
        )

    @property
    def variance(self) -> Floats:
        return self.squares / max(self.count - 1, 1)


@dataclass(frozen=True)
class Everything:
    """The valuations themselves, for a stage that is known to be small."""

    by_policy: bool = False

    def summarise(self, model: Model, valuations: Valuations) -> Valuations:
        return valuations if self.by_policy else replace(valuations, values=valuations.batch_means[:, :, None])

    def combine(self, first: Valuations, second: Valuations) -> Valuations:
        state, extras = (
            {name: np.concatenate([a[name], b[name]]) for name in a}
            for a, b in ((first.state, second.state), (first.extras, second.extras))
        )
        scenarios, values = (np.concatenate([vars(first)[k], vars(second)[k]]) for k in ("scenarios", "values"))
        return Valuations(scenarios, state, values, first.batch_sizes, extras)


@dataclass(frozen=True)
class Chosen:
    """The valuations of some scenarios, in the order of their numbers."""

    scenarios: Integers

    def summarise(self, model: Model, valuations: Valuations) -> Valuations:
        return valuations.take(np.flatnonzero(np.isin(valuations.scenarios, self.scenarios)))

    def combine(self, first: Valuations, second: Valuations) -> Valuations:
        return Everything().combine(first, second)


@dataclass(frozen=True)
class StateMoments:
    names: tuple[str, ...]

    def summarise(self, model: Model, valuations: Valuations) -> Moments:
        return Moments.of(np.array([valuations.state[name] for name in self.names], dtype=np.float64))

    def combine(self, first: Moments, second: Moments) -> Moments:
        return first + second
