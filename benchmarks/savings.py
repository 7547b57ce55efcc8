"""The noise of the savings model's two valuations, with random and with Sobol paths."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from scrflow.tasks.models.savings.model import Savings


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


if __name__ == "__main__":
    print_noise()
