"""Inner paths a second on one core for model life-insurer, against its NumPy twin. Each draws its own normals.

Run as `python benchmarks/life_insurer.py`.
"""

import runpy
import timeit
from pathlib import Path

import numpy as np

from scrflow.tasks.blocks.paths import tile_paths
from scrflow.tasks.models.life_insurer import LifeInsurer
from scrflow.tasks.sampling.samplers import Random

PATHS, INNER = 2**16, 16
TARGET = 5.0


def nanoseconds_a_path(model: LifeInsurer, tile: int, *, compiled: bool) -> float:
    sampler, generator = Random(1, "benchmark"), np.random.default_rng(1)
    state = model.outer(sampler.outer(model.outer_dimension, range(tile // INNER)))
    columns = {name: entry[:, None] for name, entry in state.items()}
    by_path = {name: entry.repeat(INNER) for name, entry in state.items()}
    twin = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "life_insurer_twin.py"))["twin"](model)
    z = np.empty((model.inner_dimension, tile // INNER, INNER))

    def run_tile() -> object:
        if not compiled:
            return twin(generator.standard_normal(out=z).reshape(len(z), -1), by_path)
        sampler.inner(np.arange(z.shape[1]), 0, z)
        return model.inner(columns, z)

    return min(timeit.repeat(run_tile, number=PATHS // tile, repeat=4)) / PATHS * 1e9


def main() -> None:
    model = LifeInsurer()
    ours = nanoseconds_a_path(model, tile_paths(model.inner_dimension + 1), compiled=True)
    theirs, tile = min((nanoseconds_a_path(model, 2**n, compiled=False), 2**n) for n in range(11, 15))
    print(f"compiled: {ours:.0f} ns a path, {1e3 / ours:.2f} million paths a second")
    print(f"NumPy:    {theirs:.0f} ns a path at its best tile, {tile:,} paths")
    print(f"ratio:    {theirs / ours:.1f} (target {TARGET:g})")


if __name__ == "__main__":
    main()
