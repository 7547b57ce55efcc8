"""The building blocks for users' models, against textbook formulas."""

import math

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from scrflow.pipeline import InputError, Job, run
from scrflow.pipeline.actuarial import Market, Vasicek, black_put, driver_space, read_curve, read_life_table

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


def test_a_curve_is_read_with_options(tmp_path):
    (file := tmp_path / "curves.csv").write_text("maturity;Euro;Sweden\n1;2,0;9\n3;3,0;9\n")
    curve = read_curve(file, currency="EUR", unit="percent")
    assert np.exp(curve.log_bond([0.5, 2, 3])) == pytest.approx([1.02**-0.5, (1.02 * 1.03**3) ** -0.5, 1.03**-3])
    with pytest.raises(InputError, match='Did you mean "currency"'):
        read_curve(file, curency="EUR")


def test_drivers_have_their_marginals_and_kendalls_tau():
    tables = {
        "equity": {"base": 1, "distribution": "lognormal", "mean": 1.06, "deviation": 0.2},
        "lapse": {"distribution": "uniform", "bounds": (0.5, 1.5)},
    }
    space = driver_space(tables, {"kind": "t", "degrees_of_freedom": 4, "matrix": np.array([[1, -0.6], [-0.6, 1]])})
    equity, lapse = space.real_world(np.random.default_rng(1).standard_normal((space.dimension, 40_000))).values()
    assert_mean(equity, 1.06)
    assert_mean((equity - 1.06) ** 2, 0.04)
    assert_mean(lapse < 0.6, 0.1)
    assert_mean(np.sign((equity[::2] - equity[1::2]) * (lapse[::2] - lapse[1::2])), 2 / math.pi * math.asin(-0.6))
    assert (space.base, space.ranges["lapse"]) == ({"equity": 1, "lapse": 1}, (0.5, 1.5))
    with pytest.raises(InputError, match=r'risk_drivers.equity.deviaton: unknown key. Did you mean "deviation"'):
        driver_space({"equity": {"deviaton": 0.2}})
    with pytest.raises(ValueError, match=r"shape \(3, n\)"):
        space.real_world(np.zeros((2, 5)))


DRIVEN = """
import numpy as np
from scrflow.pipeline.actuarial import driver_space

class Driven:
    outer_dimension, inner_dimension, value0 = 2, 1, 0.0

    def __init__(self, cap):
        normal = {"base": 0.0, "distribution": "normal", "deviation": 1.0}
        self.cap, self.driver_space = cap, driver_space({"a": normal, "b": normal})

    def outer(self, z):
        return {name: np.minimum(x, self.cap) for name, x in self.driver_space.real_world(z).items()}

    def inner(self, state, z):
        return state["a"] + state["b"] + 0.01 * z[0]

    def loss(self, state, value, value0):
        return value
"""


def test_a_proxy_draws_from_the_driver_space_only_if_outer_does_nothing_else(tmp_path):
    (tmp_path / "driven.py").write_text(DRIVEN)

    def proxy(cap, **keys):
        method = {"name": "lsmc", "outer": 1024, "inner": 2, "forecast": 2**15, **keys}
        return run(
            Job(
                model={"factory": f"{tmp_path}/driven.py:Driven", "cap": cap}, method=method, cluster={"kind": "inline"}
            )
        )

    result = proxy(99.0, what_if={"copulas": [{"pairs": [["a", "b", 0.5]]}]})
    assert result.scr == pytest.approx(math.sqrt(2) * ndtri(0.995), rel=0.02)
    assert result.what_if[-1]["scr"] == pytest.approx(math.sqrt(3) * ndtri(0.995), rel=0.02)
    assert proxy(1.0).scr == pytest.approx(2, rel=0.01)


GUARANTEE = """
import numpy as np
from scrflow.pipeline.actuarial import HullWhite, ScenarioGenerator, driver_space, read_curve

class Guarantee(ScenarioGenerator):
    def __init__(self, curve, risk_drivers=None):
        year = {"driver_space": driver_space(risk_drivers)} if risk_drivers else {"fund_premiums": {"fund": 0.04}}
        super().__init__(HullWhite(read_curve(curve), 0, 0), years=3, fund_volatilities={"fund": 0.2}, **year)

    def value(self, table):
        return table.discount_factors[-1] * np.maximum(100 - 100 * np.prod(1 + table.returns["fund"], axis=0), 0)

    def today(self, z):
        return self.value(self.table(z))

    def inner(self, state, z):
        return self.value(self.table(z, state))

    def loss(self, state, value, value0):
        return value - value0
"""
MEAN_INDEX = 1.02 * math.exp(0.04)
FUND = {"base": 1, "distribution": "lognormal", "mean": MEAN_INDEX, "deviation": MEAN_INDEX * math.expm1(0.04) ** 0.5}


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, {"name": "guided", "budget": 2**18}),
        ({"risk_drivers": {"fund": FUND}}, {"name": "lsmc", "outer": 2**15, "design": "space-filling", "degree": 8}),
    ],
)
def test_a_model_on_a_scenario_generator_has_the_scr_of_black_and_scholes(tmp_path, keys, method):
    (tmp_path / "guarantee.py").write_text(GUARANTEE)
    (tmp_path / "curve.csv").write_text("maturity,spot\n1,0.02\n3,0.03\n")
    model = {"factory": f"{tmp_path}/guarantee.py:Guarantee", "curve": str(tmp_path / "curve.csv"), **keys}
    result = run(Job(model=model, method=method, cluster={"kind": "inline"}))
    strike, stressed = 100 / 1.03**3, 100 * math.exp(0.04 - 0.02 - 0.2 * ndtri(0.995))
    value0 = black_put(100, strike, 0.2 * math.sqrt(3))
    assert result.value0 == pytest.approx(value0, rel=0.002)
    assert result.scr == pytest.approx(black_put(stressed, strike, 0.2 * math.sqrt(2)) - value0, rel=0.005)


BOUND = """
import numpy as np
from scrflow.actuarial import Curve, HullWhite, ScenarioGenerator, driver_space

class Bound(ScenarioGenerator):
    items = {"guarantee": -1}

    def __init__(self):
        risks = {
            "level": {"base": 0.0, "distribution": "normal", "deviation": 0.006},
            "equity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.15},
            "vol": {"base": 0.2, "distribution": "normal", "deviation": 0.03},
            "policies": {"base": 100.0, "distribution": "normal", "deviation": 3.0},
        }
        super().__init__(
            HullWhite(Curve("flat", [5], [np.expm1(0.02)]), 0.1, 0.01),
            years=5,
            steps_per_year=1,
            fund_volatilities={"fund": 0.2},
            correlations=[("rate", "fund", 0.5)],
            driver_space=driver_space(risks),
            drivers={"level": {"curve": {1: 1.0}}, "equity": {"index": "fund"}, "vol": {"volatility": "fund"}},
        )

    def inner(self, state, z):
        table = self.table(z, state)
        put = table.discount_factors[-1] * np.maximum(1.1 - table.index("fund")[-1], 0)
        return {"guarantee": state["policies"] * put}
"""


def run_bound(folder, method=None, **capital):
    (folder / "bound.py").write_text(BOUND)
    model, method = {"factory": f"{folder}/bound.py:Bound"}, {"budget": 2**18} | (method or {})
    return run(Job(model=model, method=method, capital={"by_risk": True} | capital, cluster={"kind": "inline"}))


@pytest.mark.long
def test_a_model_with_bound_drivers_answers_as_its_closed_form(tmp_path):
    def put(level=0.0, equity=1.0, vol=0.2):
        return 100 * black_put(equity, 1.1 * math.exp(-5 * (0.02 + level)), rates.fund_deviation(5, vol, 0.5))

    rates, stress, score = Vasicek(0.1, 0, 0.01), {"level": -0.01, "equity": 0.7, "vol": 0.3}, ndtri(0.995)
    result = run_bound(tmp_path, stresses={"crash": stress})
    assert result.value0 == pytest.approx(-put(), rel=0.002)
    assert result.stresses[0]["loss"] == pytest.approx(put(**stress) - put(), rel=0.01)
    intervals = {row["name"]: row["standalone_interval"] for row in result.risks}
    alone = {"level": put(level=-0.006 * score), "vol": put(vol=0.2 + 0.03 * score)}
    for name, value in (alone | {"policies": (1 + 0.03 * score) * put()}).items():
        low, high = intervals[name]
        assert abs((low + high) / 2 - (value - put())) < high - low < 0.15 * low  # four standard errors


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"stresses": {"calm": {"vol": 0.0}}}, "stresses.calm: vol = 0 .* must stay above 0"),
        ({"stresses": {"per cent": {"level": 1.0}}}, "100 percentage points"),
        ({"method": {"what_if": {"moves": [{"vol": -0.05}]}}}, "vol = -0.05 .* must stay above 0"),
        ({"method": {"what_if": {"moves": [{"vol": 0.05}]}}}, "shocks then take vol to -0.085"),
    ],
)
def test_a_level_that_the_market_cannot_take_is_refused(tmp_path, asked, message):
    with pytest.raises(InputError, match=message):
        run_bound(tmp_path, **asked)
