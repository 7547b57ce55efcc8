"""The building blocks for users' models, against textbook formulas."""

import math

import numpy as np
import pytest
from scipy.special import ndtr

from scrflow.pipeline import InputError
from scrflow.pipeline.actuarial import Market, Vasicek, black_put, read_life_table

SPEED, LONG_RATE, VOLATILITY, RATE = 0.3, 0.05, 0.03, 0.01
RATES = Vasicek(SPEED, SPEED * LONG_RATE, VOLATILITY)


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(samples.size)


@pytest.mark.parametrize("steps", [[6.0], [0.5, 2.5, 3.0]])
def test_steps_of_any_length_price_bonds_funds_and_puts(steps):
    market, years, random = Market(RATES, 0.2, correlation=-0.6), sum(steps), np.random.default_rng(1)
    rate, discount, fund = RATE, 1.0, 100.0
    for length in steps:
        step = market.step(rate, length, random.standard_normal((3, 400_000)))
        rate, discount, fund = step.rate, discount * step.discount, fund * step.growth
    b = (1 - math.exp(-SPEED * years)) / SPEED
    log_bond = (LONG_RATE - VOLATILITY**2 / 2 / SPEED**2) * (b - years) - VOLATILITY**2 * b**2 / 4 / SPEED - b * RATE
    assert_mean(discount, math.exp(log_bond))
    assert_mean(discount * fund, 100)
    assert_mean(rate, LONG_RATE + (RATE - LONG_RATE) * math.exp(-SPEED * years))
    assert_mean((rate - rate.mean()) ** 2, VOLATILITY**2 * (1 - math.exp(-2 * SPEED * years)) / 2 / SPEED)
    assert_mean((rate - rate.mean()) * np.log(discount * fund), -0.6 * 0.2 * VOLATILITY * b)
    assert_mean(discount * np.maximum(120 - fund, 0), market.put(100, 120, RATE, years))


def test_a_constant_rate_gives_black_and_scholes():
    flat, z = Vasicek(0, 0, 0), np.array([[1.0], [5.0], [5.0]])
    step = Market(flat, 0.2, fund_premium=0.04).step(0.03, 4, z)
    assert np.concatenate(step) == pytest.approx([0.03, math.exp(-0.12), math.exp((0.07 - 0.02) * 4 + 0.4)])
    price = 100 * math.exp(-0.12) * ndtr(-0.1) - 100 * ndtr(-0.5)
    assert Market(flat, 0.2).put(100, 100, 0.03, 4) == pytest.approx(price)
    assert black_put([100, 0], 100 * math.exp(-0.12), 0.4) == pytest.approx([price, 100 * math.exp(-0.12)])


def test_misuse_of_a_market_is_refused():
    with pytest.raises(ValueError, match="For 20%"):
        Market(RATES, 20)
    with pytest.raises(ValueError, match="3 rows"):
        Market(RATES, 0.2).step(RATE, 1, np.zeros((6, 2)))
    with pytest.raises(ValueError, match="risk-neutral"):
        Market(RATES, 0.2, fund_premium=0.04).put(100, 100, RATE, 1)


def test_a_life_table_is_read_with_options_and_is_not_used_past_its_end(tmp_path):
    (file := tmp_path / "table.csv").write_text("age;M;F\n60;8,0;5,0\n61;9,0;6,0\n")
    table = read_life_table(file, column="F", unit="per-mille")
    assert table.survival(60, [1, 2]) == pytest.approx([0.995, 0.995 * 0.994])
    for beyond in (lambda: table.survival(60, 2.5), lambda: table.force(62)):
        with pytest.raises(InputError, match="stops at age 61"):
            beyond()
    with pytest.raises(InputError, match='Did you mean "column"'):
        read_life_table(file, colum="F")
