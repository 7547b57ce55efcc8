"""How normals become a Brownian path.

A model takes standardised increments in time order. Each construction is an orthogonal map onto those, so
it leaves their law alone, and only moves the variance into the leading normals, where Sobol points are best.
"""

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import fma
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.compiled.strips import aligned_zeros, prefetch

Construction: TypeAlias = Literal["random-walk", "bridge", "pca", "evd"]

DENSE_LIMIT = 2048
"""The most normals in a grid for `pca` and `evd`, whose cost grows as their square."""

_STRIP, _BRIDGE_STRIP = 128, 64


@dataclass(frozen=True)
class TimeGrid:
    times: tuple[float, ...]
    """The end of each step."""
    correlation: tuple[tuple[float, ...], ...]
    """Of the factors. The model applies its lower Cholesky factor."""

    @property
    def factors(self) -> int:
        return len(self.correlation)


@kernel
def _bridge(points: Integers, weights: Floats, scales: Floats, factors: int, z: Floats) -> None:
    """In place. Normal n sets the point points[n, 1] from its neighbours points[n, 0] and points[n, 2]."""
    steps, paths = len(points), z.shape[1]
    path = aligned_zeros((steps + 1) * _BRIDGE_STRIP).reshape(steps + 1, _BRIDGE_STRIP)
    for start in range(0, paths, _BRIDGE_STRIP):
        count = min(_BRIDGE_STRIP, paths - start)
        for factor in range(factors):
            ahead = start + ((factor + 1) * paths if factor + 1 < factors else count)  # the rows of the next turn
            for n in range(steps):
                left, new, right = points[n, 0], points[n, 1], points[n, 2]
                a, b, deviation, row = weights[n, 0], weights[n, 1], weights[n, 2], n * factors + factor
                prefetch(z, n * factors * paths + ahead, count)
                for i in lanes(count):
                    path[new, i] = fma(a, path[left, i], fma(b, path[right, i], deviation * z[row, start + i]))
            for n in range(steps):
                scale, row = scales[n], n * factors + factor
                for i in lanes(count):
                    z[row, start + i] = (path[n + 1, i] - path[n, i]) * scale


@kernel
def _multiply(matrix: Floats, z: Floats) -> None:
    """In place, on the leading rows. BLAS would round a path by its place in the tile."""
    size = len(matrix)
    given, total = np.zeros((size, _STRIP)), np.empty(_STRIP)
    for start in range(0, z.shape[1], _STRIP):
        count = min(_STRIP, z.shape[1] - start)
        for row in range(size):
            for i in range(count):
                given[row, i] = z[row, start + i]
        for row in range(size):
            total[:] = 0.0
            for column in range(size):
                weight = matrix[row, column]
                if weight != 0.0:
                    for i in range(_STRIP):
                        total[i] = fma(weight, given[column, i], total[i])
            for i in range(count):
                z[row, start + i] = total[i]


def _bridge_plan(times: Floats) -> tuple[Integers, Floats]:
    """The end first, then the middle of each gap, level by level from left to right. `times` starts at 0."""
    last = len(times) - 1
    points, weights, gaps = [(0, last, 0)], [(0.0, 0.0, np.sqrt(times[last]))], deque([(0, last)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            share = (times[middle] - times[left]) / (times[right] - times[left])
            points.append((left, middle, right))
            weights.append((1 - share, share, np.sqrt(share * (times[right] - times[middle]))))
            gaps += [(left, middle), (middle, right)]
    return np.array(points, dtype=np.int64), np.array(weights)


def _components(covariance: Floats) -> tuple[Floats, Floats]:
    """Variances, largest first, and unit directions as columns, each with a positive first entry."""
    variances, directions = np.linalg.eigh(covariance)
    return np.maximum(variances[::-1], 0.0), directions[:, ::-1] * np.where(directions[0, ::-1] < 0, -1.0, 1.0)


def _dense(grid: TimeGrid, times: Floats, *, mix_factors: bool) -> Floats:
    variances, directions = _components(np.minimum.outer(times[1:], times[1:]))
    increments = np.diff(directions * np.sqrt(variances), axis=0, prepend=0.0) / np.sqrt(np.diff(times))[:, None]
    if not mix_factors:
        return np.asarray(np.kron(increments, np.eye(grid.factors)), dtype=np.float64)
    shares, mixes = _components(np.array(grid.correlation))
    # The orthogonal Q with cholesky(correlation) Q = the factors' principal components; QR allows a singular one.
    rotation, triangle = np.linalg.qr((mixes * np.sqrt(shares)).T)
    rotation = (rotation * np.where(np.diag(triangle) < 0, -1.0, 1.0)).T
    order = np.argsort(-np.kron(variances, shares), kind="stable")
    return np.ascontiguousarray(np.kron(increments, rotation)[:, order], dtype=np.float64)


@functools.lru_cache(maxsize=16)
def constructor(construction: str, grid: TimeGrid | None) -> Callable[[Floats], None]:
    """A function that turns contiguous normals (dimension, path) into increments, in place."""
    if grid is None or construction == "random-walk":
        return lambda z: None
    times = np.array([0.0, *grid.times])
    if construction == "bridge":
        return functools.partial(_bridge, *_bridge_plan(times), 1 / np.sqrt(np.diff(times)), grid.factors)
    return functools.partial(_multiply, _dense(grid, times, mix_factors=construction == "evd"))
