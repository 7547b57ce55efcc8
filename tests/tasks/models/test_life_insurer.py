import numpy as np
import pytest
from life_insurer_twin import InsurerTwin

from scrflow.tasks.actuarial.curve import Curve, default_curve
from scrflow.tasks.actuarial.rates import HullWhiteSteps, Vasicek
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.models.life_insurer.market import Investments
from scrflow.tasks.models.life_insurer.model import LifeInsurer

MODEL = LifeInsurer()
NEGATIVE = Curve("negative", np.array([1.0, 5, 20, 60]), np.array([-0.003, -0.001, 0.011, 0.029]))
OTHER = LifeInsurer(curve=NEGATIVE, years=12, rate_equity_correlation=-0.3, mean_reversion=0.03, bond_term=15)


def normals(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def columns(state):
    return {name: entry[:, None] for name, entry in state.items()}


def assert_mean(sample, expected):
    error = sample.std(axis=-1) / np.sqrt(sample.shape[-1])
    assert (np.abs(sample.mean(axis=-1) - expected) <= 4 * error + 1e-12).all()


def own_funds(items):
    return items["assets"] - items["best_estimate"]


def pvfp(**drivers):
    """On common random numbers."""
    state = MODEL.state_at({name: np.array(values) for name, values in drivers.items()})
    z = normals(MODEL.inner_dimension, 1, 4000).repeat(len(state["lapse"]), axis=1)
    return own_funds(MODEL.inner(columns(state), z)).mean(axis=1)


@pytest.mark.parametrize("model", [MODEL, OTHER])
def test_the_kernels_agree_with_the_twin(model):
    z = normals(model.today_dimension, 300)
    assert np.allclose(own_funds(model.today(z)), InsurerTwin(model).pvfp(z), rtol=0, atol=1e-11)
    state = model.outer(2 * normals(model.outer_dimension, 300))
    values = own_funds(model.inner(columns(state), z[3:, :, None]))
    assert np.allclose(values[:, 0], InsurerTwin(model).pvfp(z[3:], state), rtol=0, atol=1e-11)


def test_a_path_does_not_depend_on_its_tile():
    outer, z = normals(MODEL.outer_dimension, 9), normals(MODEL.inner_dimension, 9, 50)
    whole = own_funds(MODEL.inner(columns(MODEL.outer(outer)), z))
    part = own_funds(MODEL.inner(columns(MODEL.outer(outer[:, 2:5])), z[:, 2:5, 7:10]))
    assert np.array_equal(part, whole[2:5, 7:10])
    probe(checked := Model(MODEL), ["inner", "today"], 1)
    assert Drivers.of(checked).names == tuple(MODEL.driver_ranges)
    assert MODEL.inner_dimension == MODEL.factors * len(MODEL.inner_times)


@pytest.mark.parametrize("model", [MODEL, OTHER])
def test_nothing_leaks(model):
    assert_mean(model.values_today(normals(model.today_dimension, 40_000)).sum(axis=0), 11)
    state = model.outer(2 * normals(model.outer_dimension, 4))
    values = model.values_at_horizon(columns(state), normals(model.inner_dimension, 4, 10_000))
    assert_mean(values.sum(axis=0), 11 * model.first_year_growth(state))


def test_the_best_estimate_is_the_mean_of_benefits_and_expenses_less_premiums():
    z, state = normals(MODEL.today_dimension, 20_000), columns(MODEL.outer(2 * normals(MODEL.outer_dimension, 2)))
    assert MODEL.today(z)["assets"] == pytest.approx(11)
    assert_mean(MODEL.today(z)["best_estimate"] - MODEL.values_today(z)[1], 0)
    z = z[3:].reshape(-1, 2, 10_000)
    assert_mean(MODEL.inner(state, z)["best_estimate"] - MODEL.values_at_horizon(state, z)[1], 0)


def test_no_path_leaks_when_all_assets_are_cash():
    cash = {"equity_ratio": {"base": 0, "range": [0, 0.001]}}
    model = LifeInsurer(bond_term=1, property_share=0, risk_drivers=cash)
    state = model.outer(3 * normals(model.outer_dimension, 50))
    values = model.values_at_horizon(columns(state), normals(model.inner_dimension, 50, 4))
    assert np.allclose(values.sum(axis=0), 11 * model.first_year_growth(state)[:, None], rtol=1e-12)


@pytest.mark.parametrize(("curve", "speed"), [(default_curve(), 0.1), (NEGATIVE, 0.1), (NEGATIVE, 0.0)])
def test_the_rates_are_hull_whites_and_reprice_the_curve(curve, speed):
    """The log deflator is linear in z, so its response to each normal gives its mean with no sampling error."""
    years, market = 60, Investments(HullWhiteSteps(speed, 1.0), 8, 0.1, 0.07, 0.02, np.eye(3))
    z = np.zeros((3 * years, years + 1))
    z[::3, 1:] = np.eye(years)
    logs = curve.log_bond(np.arange(years + 1))
    growth = market.growth(-np.diff(logs), MODEL.state_at({"rate_volatility": np.full(years + 1, 0.01)}), z)
    deflator = -np.log(growth[:, 0]).cumsum(axis=0)
    variance = ((deflator[:, 1:] - deflator[:, :1]) ** 2).sum(axis=1)
    assert np.allclose(deflator[:, 0] + variance / 2, logs[1:], rtol=0, atol=1e-11)
    rate, vasicek = np.log(growth[10, 0]), Vasicek(speed, 0.0, 0.01)
    assert ((rate[1:] - rate[0]) ** 2).sum() == pytest.approx(vasicek.duration(1) ** 2 * vasicek.covariance(10)[0, 0])


def test_the_deflated_portfolio_is_a_martingale_and_a_shifted_curve_is_repriced():
    market, paths = (
        Investments(HullWhiteSteps(0.1, 1.0), 8, 0.1, 0.07, 0.02, np.linalg.cholesky(OTHER.factor_correlation)),
        40_000,
    )
    shifts = {"short_rate": -0.01, "rate_level": 0.02, "rate_volatility": 0.01, "equity_ratio": 0.5}
    drivers = MODEL.state_at({k: np.full(paths, v) for k, v in shifts.items()})
    growth = market.growth(np.zeros(20), drivers, normals(60, paths))
    deflator = 1 / growth[:, 0].cumprod(axis=0)
    assert_mean(deflator * growth[:, 1].cumprod(axis=0), 1)
    assert_mean(deflator, np.exp(-np.cumsum(0.02 - 0.03 * np.exp(-0.1 * np.arange(20)))))
    assert_mean(deflator[6], market.bond_change(-0.01, 0.02))


@pytest.mark.parametrize("driver", ["equity_volatility", "credit", "longevity", "mortality", "equity_ratio"])
def test_the_pvfp_falls_as_a_risk_rises(driver):
    assert (np.diff(pvfp(**{driver: np.linspace(*MODEL.driver_ranges[driver], 5)})) < 0).all()


def test_low_rates_with_low_lapses_are_worst_and_high_rates_with_low_lapses_best():
    values = pvfp(rate_level=[-0.015, -0.015, 0.015, 0.015], lapse=[0.5, 1.5, 1.5, 0.5])
    assert (np.diff(values) > 0).all()


def test_the_scr_rises_with_the_equity_ratio():
    quantiles = []
    for ratio in (0.01, 0.05, 0.09):
        model = LifeInsurer(risk_drivers={"equity_ratio": {"base": ratio}})
        state = model.outer(normals(model.outer_dimension, 1000))
        z = normals(model.inner_dimension, 1, 50)
        values = own_funds(model.inner(columns(state), np.concatenate([z, -z], axis=2).repeat(1000, axis=1)))
        quantiles.append(np.quantile(0.1 - values.mean(axis=1), 0.995))
    assert quantiles[0] < quantiles[1] < quantiles[2]


def test_overrides_keep_the_other_defaults():
    model = LifeInsurer(
        risk_drivers={"lapse": {"distribution": "uniform", "bounds": [0.5, 1.5]}, "equity": {"deviation": 0.25}},
        copula={"kind": "t", "degrees_of_freedom": 5, "pairs": [["equity", "credit", -0.3]]},
    )
    names, matrix = list(model.driver_ranges), model.driver_space.copula.correlation
    assert matrix[names.index("equity"), names.index("credit")] == -0.3
    assert matrix[6:9, 6:9].tolist() == [[1, 0, 0.25], [0, 1, -0.25], [0.25, -0.25, 1]]
    assert not matrix[:6, 6:].any()
    assert model.driver_ranges["lapse"] == (0.5, 1.5)
    assert_mean(model.outer(normals(11, 10_000))["equity"], 1.06)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": 2}, "Set it to 1"),
        ({"curve": NEGATIVE, "years": 61, "annuitant_age": 50}, "ends at 60 years"),
        ({"years": 70}, "No annuitant"),
        ({"risk_drivers": {"lapses": {}}}, 'no driver "lapses"'),
        ({"risk_drivers": {"equity_ratio": {"base": 5, "range": [1, 9]}}}, "as fractions"),
        ({"risk_drivers": {"lapse": {"distribution": "normal"}}}, "cannot be negative"),
    ],
)
def test_bad_parameters_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        LifeInsurer(**keys)
