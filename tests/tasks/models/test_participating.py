"""The participating model against reference values, closed forms, a plain twin and martingale identities."""

import functools
import math

import numpy as np
import pytest
from participating_twin import bond_price, bridge, sobol_normals, twin
from pydantic import ValidationError

from scrflow.tasks.actuarial.rates import Cir, CirMoments
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.participating.model import Participating
from scrflow.tasks.models.participating.setups import SETUPS

# The fixed path's output, and by months the (value, standard error) of the mean and the variance; currency in 1e7.
REFERENCE = {
    "1": (16.397932, {16: ((5.92827, 0), (37.855, 0)), 128: ((26.5215, 0), (1233.56, 0))}),
    "2": (20.965218, {16: ((6.09484, 6e-05), (36.6949, 0.003)), 128: ((25.9312, 0.001), (930.908, 0.5))}),
    "3": (25.203728, {16: ((6.70784, 7e-05), (46.6344, 0.003)), 128: ((22.7967, 0.001), (777.151, 0.5))}),
    "4": (-22.420858, {16: ((5.92827, 0), (359.076, 0)), 128: ((26.5215, 0), (16677.9, 0))}),
    "5": (-9.530277, {16: ((5.81546, 6e-05), (36.0413, 0.003)), 128: ((14.1716, 0.001), (595.706, 0.4))}),
    "6": (-25.628050, {16: ((5.56119, 6e-05), (32.8607, 0.003)), 128: ((6.60773, 0.005), (437.137, 0.5))}),
    "7": (4.567193, {16: ((5.77773, 0.0004), (22.2077, 0.003)), 128: ((24.1461, 0.006), (489.93, 0.4))}),
    "8": (23.359874, {16: ((4.58123, 3e-06), (0.135918, 9e-06)), 128: ((10.9428, 0.0005), (155.036, 0.1))}),
    "9": (27.575546, {16: ((4.92262, 8e-06), (0.442391, 4e-05)), 128: ((15.2636, 0.0002), (138.318, 0.06))}),
    "10": (27.202696, {16: ((4.73219, 4e-06), (0.184398, 1e-05)), 128: ((12.7108, 0.0002), (159.541, 0.05))}),
    "11": (14.175833, {16: ((5.79476, 9e-06), (0.521188, 5e-05)), 128: ((9.76662, 0.0002), (15.2325, 0.007))}),
    "5L": (-1.896247, {16: ((5.90882, 6e-05), (37.3684, 0.003)), 128: ((18.9129, 0.0009), (706.176, 0.2))}),
    "6L": (-25.185899, {16: ((5.63123, 8e-05), (32.8543, 0.002)), 128: ((7.04762, 0.004), (408.126, 0.2))}),
    "7L": (11.830739, {16: ((0.150438, 0.0004), (4.38333, 0.003)), 128: ((2.37546, 0.006), (309.019, 0.2))}),
    "9L": (24.034526, {16: ((4.71424, 4e-06), (0.183835, 2e-05)), 128: ((12.3147, 0.0002), (126.713, 0.06))}),
    "10L": (24.864525, {16: ((4.69823, 4e-06), (0.171803, 1e-05)), 128: ((11.6428, 0.0001), (127.818, 0.03))}),
    "11L": (16.138442, {16: ((5.57386, 4e-06), (0.210599, 2e-05)), 128: ((10.7591, 0.0002), (19.263, 0.003))}),
    "9T": (31.523279, {16: ((5.05505, 9e-06), (0.594629, 4e-05)), 128: ((17.1498, 0.0002), (94.3983, 0.05))}),
}
BALANCES = ("assets", "guaranteed_reserve", "bonus", "free_reserve", "equity")
EVERYTHING = {"setup": 11, "model_points": 40, "bond_months": 7, "accounts": "separate", "reserve_ratio": 0.3}
CASES = [
    EVERYTHING | {"months": 61},
    {"setup": "9T", "months": 40, "bonus_share": 1.0, "reserve_ratio": 0.4, "rate_volatility": 0.3},
    {"setup": "6L", "months": 50, "term_months": 175, "elapsed_months": 145, "mortality_factor": 5.0},
    {"setup": 6, "portfolio": "mixed", "model_points": 30, "months": 40, "volatility": 0.6},
    {"setup": 8, "months": 30, "bond_months": 2, "surrender_rate": 0.2},
]


def normals(*shape):
    return np.random.default_rng(1).standard_normal(shape)


@functools.cache
def scrambles(months, factors):
    matrix = bridge(months, factors)
    return np.hstack([matrix @ sobol_normals(months * factors, 1024, seed) for seed in range(16)])


def assert_mean(samples, expected, error=0.0):
    assert abs(samples.mean() - expected) <= 4 * math.hypot(samples.std(ddof=1) / len(samples) ** 0.5, error)


@pytest.mark.parametrize("setup", SETUPS)
def test_fixed_path(setup):
    model, k = Participating(setup=setup), np.arange(1, 129)
    z = np.array([np.sin(k / 7), np.cos(k / 5)])[: model.factors].T.reshape(-1, 1)
    assert model.output(z)[0] / 1e7 == pytest.approx(REFERENCE[setup][0], abs=1e-6)


@pytest.mark.parametrize("months", [16, 128])
@pytest.mark.parametrize("setup", SETUPS)
def test_mean_and_variance(setup, months):
    model = Participating(setup=setup, months=months)
    output = model.output(scrambles(months, model.factors)).reshape(16, -1) / 1e7
    mean, variance = REFERENCE[setup][1][months]
    assert_mean(output.mean(axis=1), *mean)
    assert_mean(((output - output.mean()) ** 2).mean(axis=1), *variance)


@pytest.mark.parametrize("setup", [1, 4])
def test_exact_moments(setup):
    """Three months are few enough for a full Gauss-Hermite product."""
    model = Participating(setup=setup, months=3)
    x, w = np.polynomial.hermite_e.hermegauss(10)
    weights = np.einsum("i,j,k", w, w, w).ravel() / w.sum() ** 3
    output = model.output(np.array(np.meshgrid(x, x, x)).reshape(3, -1))
    reserve, premium, f = 432_648_257.75, 2.5e6, math.exp(0.05 / 12)
    mean, square = 1.1 * reserve, (1.1 * reserve) ** 2
    for _ in range(3):
        square = f**2 * math.exp(model.volatility**2 / 12) * (square + 2 * premium * mean + premium**2)
        mean, reserve = f * (mean + premium), 1.03 ** (1 / 12) * (reserve + premium)
    assert weights @ output == pytest.approx(mean - reserve, rel=1e-9)
    assert weights @ (output - weights @ output) ** 2 == pytest.approx(square - mean**2, rel=1e-9)


@pytest.mark.parametrize("keys", CASES)
def test_twin_and_balance_on_every_step(keys):
    model = Participating(**keys)
    z = normals(model.today_dimension, 150)
    projection = model.projection(z)
    found = np.array([projection[name] for name in BALANCES])
    np.testing.assert_allclose(found, twin(model, z), rtol=1e-10, atol=0.01)
    np.testing.assert_allclose(found[0], found[1:].sum(axis=0), rtol=0, atol=0.01)
    np.testing.assert_array_equal(projection["output"], model.output(z))
    np.testing.assert_array_equal(model.output(z[:, 131:140]), projection["output"][131:140])


@pytest.mark.parametrize(("setup", "account"), [(1, 3), (7, 4)])
def test_default_is_for_good_and_ignores_rounding(setup, account):
    model, z = Participating(setup=setup, months=48), normals(48, 300)
    balance = twin(model, z)[account]
    default = model.projection(z)["default"]
    np.testing.assert_array_equal(default, np.minimum.accumulate(balance) < -0.01)
    assert 0 < (balance[-1] < 0).mean() < default[-1].mean() < 1


@pytest.mark.parametrize("now", [5, 12, 29])
@pytest.mark.parametrize("keys", CASES)
def test_inner_continues_outer(keys, now):
    """With both parts under one measure, stopping at the horizon must change nothing."""
    model = Participating(**keys, horizon=now / 12, measure="risk-neutral")
    z = normals(model.today_dimension, 140)
    model._markets["real-world"] = model._markets["risk-neutral"]
    state, whole = model.outer(z[: model.outer_dimension]), model.projection(z)
    discount = whole["assets"][now] / state["assets"]
    inner = model.inner({name: row[:, None] for name, row in state.items()}, z[model.outer_dimension :, :, None])
    # Own funds so far, plus the discounted change in them, from a projection that stops at the horizon.
    so_far = Participating(**keys | {"months": now}).today(z[: model.outer_dimension])
    book = discount * (state["free_reserve"] + state["equity"])
    np.testing.assert_allclose(so_far + discount * inner[:, 0] - book, model.today(z), rtol=0, atol=0.01)


@pytest.mark.parametrize("keys", [{"setup": 6}, {"setup": 11}, {"setup": "9T"}, EVERYTHING | {"bond_months": 120}])
def test_discounted_assets_and_outflows_are_a_martingale(keys):
    model = Participating(**keys, measure="risk-neutral")
    z = scrambles(128, model.factors)
    leak = (model.output(z) - model.today(z)).reshape(16, -1).mean(axis=1)
    assert_mean(leak, 0.0)
    assert leak.std() / 4 < 2e-4 * 5e8


def test_own_funds_without_bonus_follow_from_the_yield_curve():
    model = Participating(setup=8)
    prices = bond_price(model, 0.03, np.arange(129))
    reserve = twin(model, np.zeros((128, 1)))[1, :, 0]
    expected = 1.1 * reserve[0] + 2.5e6 * prices[:-1].sum() - prices[-1] * reserve[-1]
    assert_mean(model.today(scrambles(128, 1)).reshape(16, -1).mean(axis=1), expected)


def test_loss_without_bonus_is_the_discounted_fall_in_assets():
    model, z = Participating(), normals(128, 20)
    state = model.outer(z[:12])
    np.testing.assert_allclose(state["assets"], twin(model, z)[0, 12])
    value = model.inner({name: row[:, None] for name, row in state.items()}, z[12:, :, None])[:, 0]
    funded = 1.1 * 432_648_257.75 + 2.5e6 * np.exp(-0.03 * np.arange(12) / 12).sum()
    loss = model.loss(state, value, model.today(z).mean())
    np.testing.assert_allclose(loss, funded - math.exp(-0.03) * state["assets"], atol=0.1)


@pytest.mark.parametrize("rate", [0.005, 0.03, 0.1])
def test_pricing_step_carries_a_bond_far_better_than_euler(rate):
    cir = Cir(0.05, 0.004, 0.05)
    (a1, b1), (a, b), (a0, b0) = (cir.bond(months / 12) for months in (1, 35, 36))

    def leak(step):
        variance = step.variance_intercept + step.variance_slope * rate
        return abs(
            a1 - b1 * rate + a - b * (step.intercept + step.slope * rate) + b * b * variance / 2 - a0 + b0 * rate
        )

    assert leak(CirMoments.of(cir, 1 / 12, pricing=True)) < min(3e-8, leak(CirMoments.of_euler(cir, 1 / 12)) / 20)


def test_bond_without_volatility():
    duration = -math.expm1(-0.5) / 0.05
    assert Cir(0.05, 0.004, 0.0).bond(10) == pytest.approx((-0.08 * (10 - duration), duration))


def test_contract_and_resolved_keys():
    model = Participating(**EVERYTHING, drift=0.06)
    probe(checked := Model(model), ["inner", "today"], 1)
    assert Drivers.of(checked).names == ("assets", "rate", "free_reserve")
    resolved = model.model_dump()
    assert (resolved["drift"], resolved["allocation"]) == (0.06, "cppi")
    assert Participating(**resolved).model_dump() == resolved


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"setup": 12}, "no setup 12"),
        ({"horizon": 0.3}, "whole number of months"),
        ({"stock_share": 0.5}, "has no bonds"),
        ({"market": "rate"}, "has no stock"),
        ({"setup": 9, "stock_share": 2}, "above 1"),
        ({"setup": 9, "rate_risk_price": -0.2}, "risk-neutral speed"),
        ({"setup": 3, "entry_age": 40}, "applies only"),
        ({"elapsed_months": 420}, "nothing is in force"),
        ({"entry_age": 90}, "past age 110"),
        ({"setup": 5, "bonus_cap": 0.01}, "Raise the cap"),
        ({"reported": "equity"}, "always zero"),
    ],
)
def test_bad_keys(keys, words):
    with pytest.raises(ValidationError, match=words):
        Participating(**keys)


def test_bad_lengths():
    with pytest.raises(InputError, match="must reach past"):
        _ = Participating(months=12).outer_dimension
    with pytest.raises(InputError, match="from 17 normals"):
        Participating(months=16).output(normals(17, 2))
