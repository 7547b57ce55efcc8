"""Paths a second on one core for model savings, against its NumPy twin. Both sides draw their own normals.

Also the noise of the model's two valuations, with random and with Sobol paths. Run as `python benchmarks/savings.py`.
"""

import runpy
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from scrflow.tasks.blocks.paths import tile_paths
from scrflow.tasks.models.savings import Savings
from scrflow.tasks.sampling.samplers import Random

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
        sampler.inner(np.arange(z.shape[1]), 0, z)
        return model.today(z[:, 0])

    return nanoseconds_a_path(run_tile, tile)


def plain(model: Savings, tile: int) -> float:
    project = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "savings_twin.py"))["twin"](model)
    generator, z = np.random.default_rng(1), np.empty((model.today_dimension, tile))
    return nanoseconds_a_path(lambda: project(generator.standard_normal(out=z)), tile)


def print_noise(sets: int = 64, paths: int = 1024) -> None:
    """The standard deviation of one path's NAV, and of the mean of a scrambled Sobol set with no bridge."""
    models = [Savings(valuation="shareholders"), Savings(valuation="outflows")]
    dimension = models[0].inner_dimension
    points = np.stack([qmc.Sobol(dimension, seed=seed).random(paths).T for seed in range(sets)], axis=1)
    sobol, random = ndtri(points + 2.0**-31), np.random.default_rng(1).standard_normal(points.shape)
    scenarios = {"central": (0, 0, 0), "rates fall": (-2.5, -1, 0), "rates rise": (2.5, -1, 0)}
    for label, shocks in scenarios.items():
        for model in models:
            state = model.outer(np.array(shocks, dtype=float)[:, None])
            state = {name: entry.repeat(sets)[:, None] for name, entry in state.items()}
            one, by_set = model.inner(state, random), model.inner(state, sobol).mean(axis=1)
            print(f"{label}, {model.valuation}: NAV {by_set.mean():.1f}, path {one.std():.0f}, set {by_set.std():.2f}")


def main() -> None:
    model = Savings()
    ours = compiled(model)
    theirs, tile = min((plain(model, tile), tile) for tile in (2**12, 2**13, 2**14, 2**15, 2**16))
    print(f"compiled: {ours:.0f} ns a path, {1e3 / ours:.2f} million paths a second")
    print(f"NumPy:    {theirs:.0f} ns a path at its best tile, {tile:,} paths")
    print(f"ratio:    {theirs / ours:.1f} (target {TARGET:g})")
    print_noise()


if __name__ == "__main__":
    main()
