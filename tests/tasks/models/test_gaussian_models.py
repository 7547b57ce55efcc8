import math

import numpy as np
import pytest
from scipy import linalg, stats

from scrflow.tasks.actuarial.rates import Vasicek
from scrflow.tasks.models.equity_linked import EquityLinked
from scrflow.tasks.models.put import Put
from scrflow.tasks.proxy.optimal import optimal_basis
from scrflow.tasks.sampling.loadings import loadings

CORRELATED = {"maturity": 10, "correlation": -0.3, "rate_risk_price": 0.1}
STRESSED = {"maturity": 8, "correlation": 0.7, "rate_volatility": 0.04, "rate_risk_price": -0.3, "horizon": 2.5}


def paths(model, scenarios=3, count=200_000, seed=4):
    rng = np.random.default_rng(seed)
    state = model.outer(rng.normal(size=(model.outer_dimension, scenarios)))
    z = rng.normal(size=(model.inner_dimension, scenarios, count))
    return state, z, model.inner({name: entry[:, None] for name, entry in state.items()}, z)


@pytest.mark.parametrize(
    ("model", "value0", "var", "shortfall"),
    [
        (EquityLinked(maturity=5), 109.955844, 56.9508, 67.8249),
        (EquityLinked(maturity=10), 112.673045, 57.0989, 67.6426),
        (EquityLinked(maturity=20), 118.375365, 58.3708, 68.6358),
        (EquityLinked(**CORRELATED), 113.271712, 57.7558, 68.2629),
        (Put(strike=100), 18.058934, 15.673571, None),
        (Put(strike=200), 82.202344, 53.167343, None),
    ],
)
def test_closed_forms_give_the_reference_values(model, value0, var, shortfall):
    assert model.value0 == pytest.approx(value0, abs=1e-6)
    found = model.exact_risk(0.995)
    assert found[0] == pytest.approx(var, abs=2e-4)
    assert shortfall is None or found[1] == pytest.approx(shortfall, abs=2e-4)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9999])
def test_quadrature_finds_the_puts_loss_at_the_stocks_quantile(level):
    put = Put(horizon=0.25)
    state = put.outer(np.array([[stats.norm.ppf(level)]]))
    assert put.exact_risk(level)[0] == pytest.approx(put.value0 - put.exact(state)[0], abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        EquityLinked(),
        EquityLinked(**CORRELATED),
        EquityLinked(**STRESSED),
        EquityLinked(**STRESSED, steps_per_year=1),
        EquityLinked(maturity=2.3, correlation=-1, mean_reversion=5, rate_volatility=0.1, steps_per_year=4),
        EquityLinked(mean_reversion=0, rate_risk_price=0.1, maturity=10),
        EquityLinked(volatility=0, guarantee=200),
        EquityLinked(rate_volatility=0),
        EquityLinked(guarantee=0),
        Put(),
        Put(strike=200, horizon=3),
    ],
)
def test_paths_average_to_the_closed_form(model):
    state, _, values = paths(model)
    assert (np.abs(values.mean(axis=1) - model.exact(state)) < 4 * stats.sem(values, axis=1)).all()


@pytest.mark.parametrize(
    "model", [EquityLinked(volatility=0, rate_volatility=0), EquityLinked(maturity=1), Put(maturity=1)]
)
def test_with_no_risk_left_every_path_is_the_closed_form(model):
    state, _, values = paths(model, count=5)
    np.testing.assert_allclose(
        values, np.broadcast_to(model.exact(state)[:, None], values.shape), rtol=1e-13, atol=1e-12
    )


@pytest.mark.parametrize("steps", [None, 2])
def test_the_discounted_fund_and_bond_are_martingales(steps):
    state, _, fund = paths(EquityLinked(**STRESSED, guarantee=0, steps_per_year=steps))
    assert (np.abs(fund.mean(axis=1) - np.exp(state["log_fund"])) < 4 * stats.sem(fund, axis=1)).all()

    state, _, discount = paths(EquityLinked(**STRESSED, fund=1e-9, guarantee=1, steps_per_year=steps))
    k, sigma, t = 0.1, 0.04, 5.5
    theta, b = 0.02 + 0.3 * sigma / k, (1 - math.exp(-k * t)) / k
    bond = np.exp((theta - sigma**2 / (2 * k * k)) * (b - t) - sigma**2 * b * b / (4 * k) - b * state["rate"])
    assert (np.abs(discount.mean(axis=1) - bond) < 4 * stats.sem(discount, axis=1)).all()


def test_kernels_match_numpy_twins():
    state, z, values = paths(EquityLinked(**CORRELATED), count=1001)
    k, sf, sr, rho, t, theta = 0.1, 0.2, 0.02, -0.3, 9, 0.0
    b = (1 - math.exp(-k * t)) / k
    s12, s22 = rho * sf * sr * (t - b) / k, (sr / k) ** 2 * (t - 2 * b + (1 - math.exp(-2 * k * t)) / (2 * k))
    shock, integral = np.einsum("ij,jnk->ink", np.linalg.cholesky([[sf * sf * t, s12], [s12, s22]]), z)
    integral += theta * t + (state["rate"][:, None] - theta) * b
    fund = np.exp(state["log_fund"][:, None] + integral - sf * sf * t / 2 + shock)
    np.testing.assert_allclose(values, np.exp(-integral) * np.maximum(fund, 100), rtol=1e-12)

    state, z, values = paths(Put(), count=1001)
    stock = np.exp(state["log_stock"][:, None] + (0.03 - 0.045) * 4 + 0.6 * z[0])
    np.testing.assert_allclose(values, math.exp(-0.12) * np.maximum(100 - stock, 0), atol=1e-11)


@pytest.mark.parametrize("speed", [0, 1e-9, 0.01, 0.166, 0.167, 0.34, 2])
def test_vasicek_covariance_matches_the_matrix_exponential(speed):
    drift = np.array([[-speed, 0, 0], [0, 0, 0], [1, 0, 0]])
    noise = np.array([[0.03**2, -0.4 * 0.03 * 0.2, 0], [-0.4 * 0.03 * 0.2, 0.04, 0], [0, 0, 0]])
    van_loan = linalg.expm(3 * np.block([[-drift, noise], [np.zeros((3, 3)), drift.T]]))
    found = Vasicek(speed, 0.0, 0.03).covariance(3, 0.2, -0.4)
    np.testing.assert_allclose(found, van_loan[3:, 3:].T @ van_loan[:3, 3:], rtol=1e-9)
    np.testing.assert_allclose(loadings(found) @ loadings(found).T, found, rtol=1e-12)


def test_the_optimal_basis_diagonalises_the_papers_matrix():
    model = EquityLinked(**CORRELATED)
    law = model.driver_law()
    basis = optimal_basis(("log_fund", "rate"), law, 10)
    a = law.cross @ np.linalg.inv(law.at_maturity) @ law.cross.T @ np.linalg.inv(law.at_horizon)
    root = linalg.sqrtm(law.at_horizon)
    eigenvalues, p = np.linalg.eigh(np.linalg.inv(root) @ a @ root)
    np.testing.assert_allclose(np.abs(basis.transform), np.abs(p[:, ::-1].T @ np.linalg.inv(root)), rtol=1e-8)
    weights = sorted((eigenvalues[1] ** i * eigenvalues[0] ** j for i in range(10) for j in range(10)), reverse=True)
    np.testing.assert_allclose((eigenvalues[::-1] ** basis.degrees).prod(axis=1), weights[:10])


def test_the_driver_law_matches_small_euler_steps():
    rng, n, dt = np.random.default_rng(5), 40_000, 0.02
    y = np.array([np.full(n, math.log(100)), np.full(n, 0.04)])
    for step in range(250):
        if step == 50:
            at_horizon = y.copy()
        w = rng.normal(size=(2, n)) * math.sqrt(dt)
        y[0] += ((0.05 if step < 50 else y[1]) - 0.02) * dt + 0.2 * w[0]
        y[1] += 0.1 * (0.02 - y[1]) * dt + 0.05 * (0.6 * w[0] + 0.8 * w[1])
    law = EquityLinked(maturity=5, correlation=0.6, rate_volatility=0.05).driver_law()
    expected = np.block([[law.at_horizon, law.cross], [law.cross.T, law.at_maturity]])
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((np.cov(np.vstack([at_horizon, y])) - expected) / scale).max() < 4 * math.sqrt(2 / n)
    assert (np.abs(at_horizon.mean(axis=1) - law.mean) < 4 * stats.sem(at_horizon, axis=1)).all()
