import math

import numpy as np
import pytest
from pydantic import ValidationError
from savings_twin import twin, zero_coupon

from scrflow.tasks.actuarial.life_table import makeham_table
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.models.savings.model import Savings

CASES = [
    {},
    {"book": 400.0, "guaranteed_rate": 0.04},  # the assets run out
    {"bond_term": 1, "cash_floor": 100.0, "correlation": -0.7, "sex": "female"},
    {"bond_term": 30, "term": 12, "age": 95, "structural_lapse": 0.5, "lapse_cap": 1.0},
]


def normals(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) < 4 * sample.std() / math.sqrt(sample.size)


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_matches_its_twin_and_no_path_leaks(case):
    model = Savings(**case)
    z = normals(model.today_dimension, 1001)
    expected = twin(model)(z)
    shareholders, assets_less_outflows = model.today(z), Savings(**case, valuation="outflows").today(z)
    np.testing.assert_allclose(shareholders, expected["shareholders"], atol=1e-8)
    np.testing.assert_allclose(assets_less_outflows, 300 - expected["outflows"], atol=1e-8)
    # All that is paid out is the opening assets and what they gained over the short rate.
    np.testing.assert_allclose(shareholders - assets_less_outflows, expected["gains"], atol=1e-8)


@pytest.mark.parametrize("horizon", [1, 10, 13])
def test_the_real_world_matches_the_twin(horizon):
    model = Savings(horizon=horizon)
    z = normals(model.outer_dimension, 300)
    expected = twin(model)(z, premium=0.04)
    for name, entry in model.outer(z).items():
        np.testing.assert_allclose(entry, expected[name], atol=1e-9, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_the_assets_equal_the_bel_plus_the_shareholders_flows(case):
    model = Savings(**case)
    z = normals(model.today_dimension, 100_000)
    assert_mean(model.today(z) - Savings(**case, valuation="outflows").today(z), 0.0)


@pytest.mark.parametrize("years", [1, 7, 15])
def test_the_market_is_a_martingale(years):
    model = Savings(horizon=years, book=0.0, equity_premium=0.0)
    state = model.outer(normals(model.outer_dimension, 100_000))
    discount = state["discount"]
    assert_mean(discount, zero_coupon(model, 0.03, years))
    assert_mean(discount * zero_coupon(model, state["rate"], 10), zero_coupon(model, 0.03, years + 10))
    assert_mean(discount * state["stock"], 45.0)
    assert_mean(discount * (state["assets"] - state["stock"]), 255.0)


def test_the_stock_earns_its_premium_in_the_real_world():
    state = Savings(book=0.0).outer(normals(3, 100_000))
    assert_mean(state["discount"] * state["stock"], 45 * math.exp(0.04))


@pytest.mark.parametrize("valuation", ["shareholders", "outflows"])
@pytest.mark.parametrize("horizon", [1, 10, 19])
def test_outer_then_inner_is_a_path_from_today(horizon, valuation):
    model = Savings(horizon=horizon, equity_premium=0.0, valuation=valuation, book=330.0)
    z = normals(60, 20_000)
    early = np.r_[: 2 * horizon, 40 : 40 + horizon]
    state = model.outer(z[early])
    value = model.inner({name: entry[:, None] for name, entry in state.items()}, np.delete(z, early, 0)[:, :, None])
    gap = model.loss(state, value[:, 0], 0.0) + model.today(z)
    if valuation == "shareholders":
        np.testing.assert_allclose(gap, 0.0, atol=1e-9)
    else:
        assert_mean(gap, 0.0)


@pytest.mark.parametrize("valuation", ["shareholders", "outflows"])
def test_a_certain_market_gives_the_textbook_reserve(valuation):
    flat = {"volatility": 0.0, "rate_volatility": 0.0, "mean_reversion": 0.0}
    model = Savings(**flat, profit_share=0.0, valuation=valuation)
    lapse = 0.04 + 50 * (0.03 - math.expm1(0.015)) ** 2
    in_force, bel = 270.0, 0.0
    for death in makeham_table("male").qx[50:70]:
        in_force *= math.exp(0.015 - 0.03)
        bel += in_force * (death + 0.98 * lapse)
        in_force *= 1 - death - lapse
    np.testing.assert_allclose(model.today(normals(60, 3)), 300 - bel - in_force, rtol=1e-11)


@pytest.mark.parametrize(
    "case",
    [
        {"correlation": 1.0},
        {"correlation": -1.0, "mean_reversion": 0.0, "rate_volatility": 0.005},
        {"volatility": 0.0},
        {"rate": -0.02, "long_rate": -0.01, "rate_volatility": 0.01},
        {"stock": 0.0, "bond": 0.0, "cash": 300.0},
        {"age": 115},
    ],
)
def test_nothing_leaks_at_the_limits(case):
    z = normals(60, 20_000)
    assert_mean(Savings(**case).today(z) - Savings(**case, valuation="outflows").today(z), 0.0)


def test_without_assets_the_shareholders_pay_everything():
    z, bare = normals(60, 50), {"stock": 0.0, "bond": 0.0, "cash": 0.0}
    paid = Savings(**bare).today(z)
    assert (paid < 0).all()
    np.testing.assert_allclose(paid, Savings(**bare, valuation="outflows").today(z))


def test_a_path_does_not_depend_on_its_tile():
    model = Savings()
    state = {name: entry[:, None] for name, entry in model.outer(normals(3, 5)).items()}
    z = normals(57, 5, 131)
    part = model.inner({name: entry[2:4] for name, entry in state.items()}, z[:, 2:4, 7:10])
    np.testing.assert_array_equal(part, model.inner(state, z)[2:4, 7:10])


def test_it_keeps_the_model_contract():
    model = Savings(horizon=3)
    probe(checked := Model(model), ["inner", "today"], seed=1)
    assert Drivers.of(checked).names == model.drivers
    assert model.inner_times.tolist() == list(range(1, 18))
    assert model.inner_dimension == (model.factors + 1) * len(model.inner_times)
    assert model.today_dimension == (model.factors + 1) * len(model.today_times)


def test_the_capital_to_add_covers_the_nav_at_the_var():
    model = Savings()
    state = {"discount": np.array([0.9]), "shareholders": np.zeros(1)}
    figures = model.figures(float(model.loss(state, np.array([-50.0]), 10.0)[0]), 10.0)
    assert figures == pytest.approx({"NAV today": 10.0, "BEL today": 290.0, "capital to add": 45.0})


@pytest.mark.parametrize(("horizon", "remedy"), [(1.5, "whole years"), (20.0, "Raise the term")])
def test_a_horizon_off_the_grid_is_refused(horizon, remedy):
    with pytest.raises(ValidationError, match=remedy):
        Savings(horizon=horizon)
