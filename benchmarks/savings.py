"""Paths a second on one core for model savings, against its NumPy twin. Both sides draw their own normals.

Run as `python benchmarks/savings.py`.
"""

import runpy
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from scrflow.tasks.models.savings import Savings
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.valuation import tile_paths

PATHS = 2**17
TARGET = 5.0


def nanoseconds_a_path(run_tile: Callable[[], object], tile: int) -> float:
    """The best of three runs, after one tile to compile."""
    run_tile()
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        for _ in range(PATHS // tile):
            run_tile()
        seconds.append(time.perf_counter() - start)
    return min(seconds) / PATHS * 1e9


def compiled(model: Savings) -> float:
    tile = tile_paths(model.today_dimension + 1)
    sampler, z = Random(1, "benchmark"), np.empty((model.today_dimension, 1, tile))

    def run_tile() -> object:
        sampler.inner(0, 0, z)
        return model.today(z[:, 0])

    return nanoseconds_a_path(run_tile, tile)


def plain(model: Savings, tile: int) -> float:
    project = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "savings_twin.py"))["twin"](model)
    generator, z = np.random.default_rng(1), np.empty((model.today_dimension, tile))
    return nanoseconds_a_path(lambda: project(generator.standard_normal(out=z)), tile)


def main() -> None:
    model = Savings()
    ours = compiled(model)
    theirs, tile = min((plain(model, tile), tile) for tile in (2**11, 2**12, 2**13, 2**14))
    print(f"compiled: {ours:.0f} ns a path, {1e3 / ours:.2f} million paths a second")
    print(f"NumPy:    {theirs:.0f} ns a path at its best tile, {tile:,} paths")
    print(f"ratio:    {theirs / ours:.1f} (target {TARGET:g})")


if __name__ == "__main__":
    main()
