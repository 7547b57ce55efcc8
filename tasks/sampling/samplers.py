"""Samplers give the normals at an address: (stream, scenario, path, dimension)."""

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.sampling import sobol
from scrflow.tasks.sampling.philox import fill_normals, stream_key


class Random:
    """Independent normals. The other samplers vary it."""

    unit = 1
    """Path counts are multiples of it."""

    def __init__(
        self,
        seed: int,
        stream: str,
        *,
        replicates: int = 0,
        set_paths: int = sobol.POINT_LIMIT,
        outer_dimension: int = 0,
    ) -> None:
        """The keywords are for Sobol points. With no `replicates`, every scenario is independent of the rest."""
        self._outer_key, self._inner_key = stream_key(seed, stream, "outer"), stream_key(seed, stream, "inner")
        self._replicates, self._set_paths, self._outer_dimension = replicates, set_paths, outer_dimension

    def outer(self, dimension: int, scenarios: range) -> Floats:
        """Real-world normals, (dimension, scenario)."""
        out = np.empty((dimension, 1, len(scenarios)))
        fill_normals(self._outer_key, np.zeros(1, np.int64), scenarios.start, out)
        return out[:, 0]

    def outer_at(self, dimension: int, scenarios: Integers) -> Floats:
        """The same for scenarios that need not follow each other."""
        runs = np.split(scenarios, np.flatnonzero(np.diff(scenarios) != 1) + 1)
        return np.hstack([self.outer(dimension, range(run[0], run[-1] + 1)) for run in runs])

    def inner(self, scenarios: Integers, first_path: int, out: Floats) -> None:
        """Fill the contiguous `out` (dimension, scenario, path) with risk-neutral normals."""
        fill_normals(self._inner_key, scenarios, first_path, out)


@kernel
def _mirror(half: Floats, out: Floats) -> None:
    for i in range(half.size):
        out[2 * i], out[2 * i + 1] = half[i], -half[i]


class Antithetic(Random):
    """Inner paths 2j and 2j + 1 are z and -z. Outer scenarios stay independent."""

    unit = 2

    def inner(self, scenarios: Integers, first_path: int, out: Floats) -> None:
        assert first_path % 2 == out.shape[2] % 2 == 0 and out.flags.c_contiguous
        half = np.empty((*out.shape[:2], out.shape[2] // 2))
        super().inner(scenarios, first_path // 2, half)
        _mirror(half.reshape(-1), out.reshape(-1))


class Sobol(Random):
    """Scrambled Sobol points, with independent normals in the dimensions past the tables."""

    def _fill(self, key: np.uint64, offset: int, scenarios: Integers, first_path: int, out: Floats) -> None:
        if self._replicates:
            index, replicate = np.divmod(scenarios, self._replicates)
        else:
            index, replicate, offset = np.zeros_like(scenarios), scenarios, 0
        covered = min(len(out), max(sobol.DIMENSIONS - offset, 0))
        words = sobol.table(offset + covered)
        sobol.fill_sobol(key, words, offset, replicate, index, self._set_paths, first_path, out[:covered])
        if covered < len(out):
            fill_normals(key, scenarios, first_path, out[covered:])

    def outer(self, dimension: int, scenarios: range) -> Floats:
        return self.outer_at(dimension, np.arange(scenarios.start, scenarios.stop, dtype=np.int64))

    def outer_at(self, dimension: int, scenarios: Integers) -> Floats:
        out = np.empty((dimension, len(scenarios), 1))
        self._fill(self._outer_key, 0, scenarios, 0, out)
        return out[:, :, 0]

    def inner(self, scenarios: Integers, first_path: int, out: Floats) -> None:
        self._fill(self._inner_key, self._outer_dimension, scenarios, first_path, out)


SAMPLERS: dict[str, type[Random]] = {"random": Random, "antithetic": Antithetic, "sobol": Sobol}
