"""Samplers give the normals at an address: (stream, scenario, path, dimension)."""

from typing import Protocol

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.sampling.philox import fill_normals, stream_key


class Sampler(Protocol):
    def outer(self, dimension: int, scenarios: range) -> Floats:
        """Real-world normals, (dimension, scenario)."""

    def inner(self, first_scenario: int, first_path: int, out: Floats) -> None:
        """Fill `out` (dimension, scenario, path) with risk-neutral normals."""


class Random:
    """Independent normals."""

    unit = 1
    """Paths that depend on each other, and so stay in one batch."""

    def __init__(self, seed: int, stream: str) -> None:
        self._outer_key = stream_key(seed, stream, "outer")
        self._inner_key = stream_key(seed, stream, "inner")

    def outer(self, dimension: int, scenarios: range) -> Floats:
        out = np.empty((dimension, 1, len(scenarios)))
        fill_normals(self._outer_key, 0, scenarios.start, out)
        return out[:, 0]

    def inner(self, first_scenario: int, first_path: int, out: Floats) -> None:
        fill_normals(self._inner_key, first_scenario, first_path, out)


@kernel
def _mirror(half: Floats, out: Floats) -> None:
    for i in range(half.size):
        out[2 * i], out[2 * i + 1] = half[i], -half[i]


class Antithetic(Random):
    """Inner paths 2j and 2j + 1 are z and -z. Outer scenarios stay independent."""

    unit = 2

    def inner(self, first_scenario: int, first_path: int, out: Floats) -> None:
        assert first_path % 2 == out.shape[2] % 2 == 0 and out.flags.c_contiguous
        half = np.empty((*out.shape[:2], out.shape[2] // 2))
        super().inner(first_scenario, first_path // 2, half)
        _mirror(half.reshape(-1), out.reshape(-1))


SAMPLERS: dict[str, type[Random]] = {"random": Random, "antithetic": Antithetic}
