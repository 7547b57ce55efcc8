"""The built-in models in vectorised NumPy, written for speed, as a careful user would write them.

Each twin takes (model, generator, paths) and returns a function that values that many paths, normals included.
"""

import functools
import math
import runpy
from pathlib import Path

import numba
import numpy as np

from scrflow.tasks.actuarial.rates import Cir
from scrflow.tasks.models.participating.kernel import schedule


def _from_tests(name):
    (file,) = (Path(__file__).parent.parent / "tests").rglob(f"{name}_twin.py")
    return runpy.run_path(str(file))["twin"]


def _equity_linked_law(model):
    """The mean and deviation of the log of the discounted fund, and of the discounted guarantee."""
    k, t = model.mean_reversion, model.remaining
    b = (1 - math.exp(-k * t)) / k
    spread = model.rate_volatility / k * math.sqrt(t - 2 * b + (1 - math.exp(-2 * k * t)) / (2 * k))
    guarantee = math.log(model.guarantee) - model.long_rate * t - (model.rate - model.long_rate) * b
    return math.log(model.fund) - model.volatility**2 * t / 2, model.volatility * math.sqrt(t), guarantee, spread


def equity_linked(model, generator, paths):
    z, (fund_mean, fund_spread, guarantee_mean, spread) = np.empty((2, paths)), _equity_linked_law(model)

    def value():
        fund, guarantee = generator.standard_normal(out=z)
        fund *= fund_spread
        fund += fund_mean
        guarantee *= spread
        guarantee += guarantee_mean
        return np.exp(np.maximum(fund, guarantee, out=fund), out=fund).sum()

    return value


@numba.njit(fastmath=True)
def _loop(generator, paths, fund_mean, fund_spread, guarantee_mean, spread):
    total = 0.0
    for _ in range(paths):
        fund = fund_mean + fund_spread * generator.standard_normal()
        total += math.exp(max(fund, guarantee_mean + spread * generator.standard_normal()))
    return total


def equity_linked_loop(model, generator, paths):
    return functools.partial(_loop, generator, paths, *_equity_linked_law(model))


def equity_linked_jax(model, generator, paths):
    """One compiled function, with JAX's own generator."""
    import jax

    jax.config.update("jax_enable_x64", True)
    fund_mean, fund_spread, guarantee_mean, spread = _equity_linked_law(model)

    @jax.jit
    def value(seed):
        fund, guarantee = jax.random.normal(jax.random.key(seed), (2, paths))
        larger = jax.numpy.maximum(fund_mean + fund_spread * fund, guarantee_mean + spread * guarantee)
        return jax.numpy.exp(larger).sum()

    return lambda: float(value(generator.integers(2**31)))


def put(model, generator, paths):
    z, deviation = np.empty(paths), model.volatility * math.sqrt(model.remaining)

    def value():
        stock = generator.standard_normal(out=z)
        stock *= deviation
        stock += math.log(model.spot) - deviation**2 / 2
        np.subtract(model.strike * math.exp(-model.rate * model.remaining), np.exp(stock, out=stock), out=stock)
        return np.maximum(stock, 0, out=stock).sum()

    return value


def quadratic(model, generator, paths):
    z, own, rest = np.empty((2, paths)), math.sqrt(model.outer_share), math.sqrt(1 - model.outer_share)

    def value():
        common, other = generator.standard_normal(out=z)
        common *= rest
        other *= own
        other += common
        common += own
        return common @ common - other @ other

    return value


def savings(model, generator, paths):
    project, z = _from_tests("savings")(model), np.empty((model.today_dimension, paths))
    return lambda: project(generator.standard_normal(out=z))


def life_insurer(model, generator, paths):
    project, z = _from_tests("life_insurer")(model), np.empty((model.inner_dimension, paths))
    state = model.outer(generator.standard_normal((model.outer_dimension, paths)))
    return lambda: project(generator.standard_normal(out=z), state)


def participating_output(m, plan, draw, paths):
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


def participating(model, generator, paths):
    plan, z = schedule(model), np.empty((model.factors, paths))
    checked = generator.standard_normal((model.months, model.factors, 50))
    expected = participating_output(model, plan, iter(checked).__next__, 50)
    np.testing.assert_allclose(model.output(checked.reshape(-1, 50)), expected, rtol=0, atol=0.01)
    return lambda: participating_output(model, plan, lambda: generator.standard_normal(out=z), paths)


def portfolio(model, generator, paths):
    """Pooled by cohort and term like the kernel, but with plain Euler steps and one guarantee, which are cheaper."""
    book, cohorts, step = model.book, model.cohorts, 1 / model.steps_per_year
    steps, cohort = len(model.inner_times), cohorts.of(book)
    ends = np.minimum(np.round((np.minimum(book.term, 1e3) - model.horizon) / step), steps).astype(int) - 1
    amounts = np.zeros((3, steps, len(cohorts.force)))
    np.add.at(amounts, (book.type, ends, cohort), book.fund)
    a, b, s = (getattr(cohorts, name)[:, None] for name in "abs")
    z = np.empty((3, paths))

    def value():
        force = cohorts.force[:, None].repeat(paths, axis=1)
        alive, deaths, annuity, work = np.ones_like(force), *np.zeros((3, *force.shape))
        rate, log_discount, log_asset, total = np.full(paths, model.rate), *np.zeros((3, paths))
        for k in range(steps):
            shocks = generator.standard_normal(out=z) * math.sqrt(step)
            log_discount -= rate * step
            rate += model.mean_reversion * step * (model.long_rate - rate) + model.rate_volatility * shocks[0]
            log_asset += model.volatility * shocks[1] - model.volatility**2 * step / 2
            asset = np.exp(log_asset)
            annuity += np.multiply(alive, asset, out=work)
            deaths += work
            alive *= np.exp(np.multiply(force, -step, out=work), out=work)
            deaths -= np.multiply(alive, asset, out=work)
            np.sqrt(force, out=work)
            work *= s
            work *= shocks[2]
            force *= 1 + b * step
            force += work
            force += a * step
            np.abs(force, out=force)
            if amounts[:, k].any():
                total += amounts[0, k] @ alive * np.maximum(asset, np.exp(log_discount)) + amounts[1, k] @ deaths
                total += amounts[2, k] @ annuity * (model.annuity_rate * step)
        return total.sum()

    return value
