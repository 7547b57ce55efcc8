"""The cost of a path of the model `portfolio`, as ratios measured in one run. Exits 1 if a target is missed."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.models.portfolio.model import Portfolio
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, standard_policies
from scrflow.tasks.sampling.samplers import Random

PATHS = 512
SAMPLED_POLICIES = 66
LEAST_SPEED_UP, MOST_GROWTH = 50, 3


def seconds_a_path(call: Callable[[], object], repeats: int) -> float:
    """The best of several calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times[1:]) / PATHS


def compiled(model: Portfolio) -> float:
    """With the normals, as a run computes it."""
    sampler = Random(1, "benchmark")
    state = {
        name: entry[:, None] for name, entry in model.outer(sampler.outer(model.outer_dimension, range(1))).items()
    }
    z = np.empty((model.inner_dimension, 1, PATHS))

    def call() -> Floats:
        sampler.inner(np.arange(z.shape[1]), 0, z)
        return model.inner(state, z)

    return seconds_a_path(call, 20)


def policy_by_policy(model: Portfolio) -> float:
    """Monthly Euler steps in NumPy, timed on a sample of the policies and scaled to all.

    It is given the normals and the market paths free, and stops annuities where the model's paths do.
    """
    book, cohorts, step = model.book, model.cohorts, 1 / model.steps_per_year
    z = np.random.default_rng(1).standard_normal((len(model.inner_times), PATHS)) * math.sqrt(step)
    asset, discount = np.exp(np.cumsum(0.2 * z[::-1] - 0.02 * step, axis=0)), np.exp(-0.03 * model.inner_times)

    def call() -> Floats:
        total = np.zeros(PATHS)
        for i, c in enumerate(cohorts.of(book)[:SAMPLED_POLICIES]):
            force, alive = np.full(PATHS, cohorts.force[c]), np.ones(PATHS)
            steps = round((min(book.term[i], model.projection_years) - model.horizon) / step)
            for k in range(steps):
                survivors = alive * np.exp(-force * step)
                force = np.abs(force + (cohorts.a[c] + cohorts.b[c] * force) * step + cohorts.s[c] * force**0.5 * z[k])
                if book.type[i] == ANNUITY:
                    total += model.annuity_rate * book.fund[i] * step * alive * asset[k]
                elif book.type[i] == TERM:
                    total += book.fund[i] * (alive - survivors) * asset[k]
                elif k == steps - 1:
                    total += survivors * np.maximum(book.fund[i] * asset[k], book.guarantee[i] * discount[k])
                alive = survivors
        return total

    return seconds_a_path(call, 2) * len(book) / SAMPLED_POLICIES


def distinct_guarantees(count: int) -> Portfolio:
    guarantee = np.random.default_rng(count).uniform(50, 150, count)
    return Portfolio(contracts=dataclasses.replace(standard_policies(count), guarantee=guarantee))


def main() -> int:
    standard = Portfolio()
    path = compiled(standard)
    speed_up = policy_by_policy(standard) / path
    growth = compiled(distinct_guarantees(100_000)) / compiled(distinct_guarantees(10_000))
    print(f"A path of 10,000 contracts: {path * 1e6:.1f} microseconds")
    print(f"10,000 x 2,500 paths at that rate: {path * 25e6 / 60:.1f} minutes of one core")
    print(f"Against NumPy, policy by policy: {speed_up:,.0f} times as fast (target: {LEAST_SPEED_UP})")
    print(f"100,000 distinct guarantees over 10,000: {growth:.2f} times the cost (target: at most {MOST_GROWTH})")
    return int(speed_up < LEAST_SPEED_UP or growth > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
