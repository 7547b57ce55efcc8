"""The participating kernel against vectorised NumPy on one core, each drawing its own normals.

The twin gets the same precomputed schedule, skips what a setup does not use, and runs at its best tile size.
"""

import functools
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.paths import tile_paths
from scrflow.tasks.models.cir import Cir
from scrflow.tasks.models.participating.liabilities import Schedule, schedule
from scrflow.tasks.models.participating.model import Participating
from scrflow.tasks.sampling.samplers import Random

PATHS, TARGET = 2**15, 4.0


def twin(m: Participating, plan: Schedule, draw: Callable[[], Floats], paths: int) -> Floats:
    """For merged accounts, rule "add", and either all stock or CPPI with one-month bonds."""
    guaranteed, deviation = (1 + m.guarantee) ** (1 / 12) - 1, m.volatility / 12**0.5
    log_price, duration = Cir(
        m.mean_reversion + m.rate_risk_price, m.mean_reversion * m.long_rate, m.rate_volatility
    ).bond(1 / 12)
    assets = np.full(paths, (1 + m.reserve_ratio) * plan.reserve[0])
    bonus, growth, rate = np.zeros(paths), np.ones(paths), np.full(paths, m.rate)
    weights = plan.bonus_weights.reshape(m.months, -1)
    exits, history = weights.any(), np.zeros((weights.shape[1], paths))
    for k in range(m.months):
        if k % 12 == 0:
            ratio = assets / (plan.reserve[k] + bonus) - 1 - m.target_reserve_ratio
            credit = (1 + np.clip(m.guarantee + m.bonus_share * ratio, m.guarantee, m.bonus_cap)) ** (1 / 12)
            excess = credit - 1 - guaranteed
            if exits:
                growths = np.empty((12, paths))
                for month in range(12):
                    growth = np.multiply(growth, credit, out=growths[month])
                history[k : k + 12] = excess / growths
                rows = weights[k : k + 12, : k + 12]
                due = (rows @ history[: k + 12]) * growths[: len(rows)]
        z, drift = draw(), m.drift / 12 - deviation**2 / 2
        if m.market == "stock":
            assets += plan.premiums[k]
            assets *= np.exp(drift + deviation * z[0])
        else:
            free = assets - plan.reserve[k] - bonus
            assets += plan.premiums[k]
            stocks = np.maximum(np.minimum(assets, m.stock_share * free), 0)
            shock = deviation * m.correlation * z[0] + deviation * (1 - m.correlation**2) ** 0.5 * z[1]
            assets = stocks * np.exp(drift + shock) + (assets - stocks) * np.exp(duration * rate - log_price)
            noise = m.rate_volatility / 12**0.5 * np.sqrt(np.abs(rate)) * z[0]
            rate = (1 - m.mean_reversion / 12) * rate + m.mean_reversion * m.long_rate / 12 + noise
        bonus *= credit
        bonus += excess * (plan.reserve[k] + plan.premiums[k])
        if exits:
            assets -= m.surrender_value * plan.surrender_chance * bonus + due[k % 12]
            assets -= plan.benefits[k] + m.surrender_value * plan.surrendered[k]
            bonus = (1 - plan.surrender_chance) * bonus - due[k % 12]
    return np.asarray(assets - plan.reserve[-1] - bonus)


def run_twin(model: Participating, plan: Schedule, tile: int) -> None:
    generator, z = np.random.default_rng(1), np.empty((model.factors, tile))
    for _ in range(PATHS // tile):
        twin(model, plan, lambda: generator.standard_normal(out=z), tile)


def run_kernel(model: Participating) -> None:
    sampler, tile = Random(1, "benchmark"), tile_paths(model.today_dimension + 1)
    z = np.empty((model.today_dimension, 1, tile))
    for start in range(0, PATHS, tile):
        sampler.inner(np.arange(z.shape[1]), start, z)
        model.output(z[:, 0])


def nanoseconds(run: Callable[[], None]) -> float:
    """For each path, at best."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times) / PATHS * 1e9


def main() -> int:
    ratios = []
    for setup in (5, 11):
        model = Participating(setup=setup)
        plan = schedule(model)
        z = np.random.default_rng(1).standard_normal((model.months, model.factors, 200))
        expected = twin(model, plan, iter(z).__next__, 200)
        np.testing.assert_allclose(model.output(z.reshape(-1, 200)), expected, rtol=0, atol=0.01)
        ours = nanoseconds(functools.partial(run_kernel, model))
        theirs = min(nanoseconds(functools.partial(run_twin, model, plan, tile)) for tile in (2048, 8192, PATHS))
        ratios.append(theirs / ours)
        print(f"setup {setup}: kernel {ours:.0f} ns a path, NumPy {theirs:.0f} ns, ratio {ratios[-1]:.1f}")
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    with threadpool_limits(1):
        raise SystemExit(main())
