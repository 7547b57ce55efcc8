"""The arrays that every layer passes around: their names, sizes and joins."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
State: TypeAlias = Mapping[str, NDArray[Any]]
"""What is known at the horizon, by name. Each entry's first axis is the scenario."""


def contiguous(values: NDArray[Any]) -> Floats:
    """As a kernel needs them. It copies only if it must."""
    return np.ascontiguousarray(values, np.float64)


def count_of(state: State) -> int:
    return len(next(iter(state.values())))


def joined_states(states: Sequence[State], names: Iterable[str]) -> dict[str, NDArray[Any]]:
    """These entries, with the scenarios of one state after those of another."""
    return {name: np.concatenate([state[name] for state in states]) for name in names}


def power_of_two(size: float, least: int, most: float = math.inf) -> int:
    """The largest at or below the size, once that is held within these limits."""
    return 1 << int(math.log2(min(max(size, least), most)))


def weighted_median(values: Floats, weights: Floats) -> float:
    """The least value at which the cumulative weight reaches a half."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def effective_count(weights: Floats) -> float:
    """Of scenarios with equal weights that would give as exact a mean."""
    return float(weights.sum() ** 2 / (weights @ weights))
