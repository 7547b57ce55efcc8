"""The normals of a projection, and means of inner paths that never hold many of them at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, power_of_two
from scrflow.tasks.contract.ageing import Ageing, Entries
from scrflow.tasks.sampling.construction import constructor
from scrflow.tasks.sampling.samplers import Sobol

_CALL_NUMBERS, _CALL_PATHS = 2**21, 2**14


@dataclass(frozen=True)
class Draws:
    """A scrambled Sobol sequence for each of some rows. Other rows, and other purposes, are independent."""

    seed: int
    stream: str
    rows: Integers

    def of(self, purpose: object) -> "Draws":
        return replace(self, stream=f"{self.stream}/{purpose}")

    def normals(self, dimension: int, count: int, first: int = 0) -> Floats:
        """(dimension, row, point)"""
        z = np.empty((dimension, len(self.rows), count))
        if z.size:
            Sobol(self.seed, self.stream).inner(self.rows, first, z)
        return z

    def uniforms(self) -> Floats:
        """(row,)"""
        return np.asarray(ndtr(self.normals(1, 1)[0, :, 0]))


def repeated(state: Entries, times: int) -> Entries:
    """Each row so many times over."""
    return {name: entry.repeat(times) for name, entry in state.items()}


def taken(state: Entries, rows: slice | Integers) -> Entries:
    return {name: entry[rows] for name, entry in state.items()}


def mean_over(
    paths: range, draws: Draws, ageing: Ageing, values: Callable[[slice, Floats], Floats], twins: int, extra: int = 0
) -> Floats:
    """(row, twin): the mean over these points of each row's sequence. A row's twins share its normals.

    `values` takes some rows, and normals (extra + inner_dimension, row x twin, path). It returns (row x twin, path).
    """
    dimension, sums = extra + ageing.inner_dimension, np.zeros((len(draws.rows), twins))
    most = power_of_two(_CALL_NUMBERS // (dimension * twins), 1, _CALL_PATHS // twins)
    bridge, step = constructor("bridge", ageing.model.time_grid("inner")), max(most // len(paths), 1)
    for start in range(0, len(sums), step):
        rows = slice(start, start + step)
        for first in paths[::most]:
            z = replace(draws, rows=draws.rows[rows]).normals(dimension, min(most, paths.stop - first), first)
            bridge(z[extra:].reshape(dimension - extra, -1))
            sums[rows] += values(rows, z.repeat(twins, axis=1) if twins > 1 else z).sum(axis=1).reshape(-1, twins)
    return sums / len(paths)


def value_of(state: Entries, year: int, paths: range, draws: Draws, ageing: Ageing, twins: int = 1) -> Floats:
    """(row, twin), of the states (row x twin,) at `year`."""
    if year >= ageing.years:
        return np.zeros((len(draws.rows), twins))

    def values(rows: slice, z: Floats) -> Floats:
        return ageing.inner(taken(state, slice(rows.start * twins, rows.stop * twins)), z, year)

    return mean_over(paths, draws, ageing, values, twins)
