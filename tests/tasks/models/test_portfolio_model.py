import dataclasses
import functools

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from scrflow.tasks.actuarial.life_table import LifeTable
from scrflow.tasks.actuarial.mortality import Force
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.probe import probe
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.equity_linked import EquityLinked
from scrflow.tasks.models.portfolio.calibration import Cohorts, calibrate, fit_by_type, fit_warnings, standard_tables
from scrflow.tasks.models.portfolio.economy import walk
from scrflow.tasks.models.portfolio.model import Portfolio
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED, Policies
from scrflow.tasks.models.portfolio.projection import project

ROWS = [  # type, age, sex, term, fund, guarantee, count
    (UNIT_LINKED, 60, 0, 10, 100, 120, 2),
    (UNIT_LINKED, 60, 0, 10, 50, 20, 1),
    (UNIT_LINKED, 60, 0, 10, 80, 160, 3),
    (UNIT_LINKED, 60, 0, 10, 0, 30, 1),
    (UNIT_LINKED, 60, 0, 10, 70, 0, 1),
    (UNIT_LINKED, 40, 1, 0.5, 100, 100, 1),
    (UNIT_LINKED, 95, 1, 40, 100, 100, 1),
    (TERM, 40, 1, 7.25, 300, 0, 1),
    (TERM, 60, 0, 1, 300, 0, 1),
    (TERM, 60, 0, np.inf, 100, 0, 1),
    (TERM, 120, 0, 5, 100, 0, 1),
    (ANNUITY, 60, 0, np.inf, 100, 0, 1),
    (ANNUITY, 95, 1, np.inf, 100, 0, 4),
]
MARKET = {"correlation": -0.4, "rate_risk_price": 0.2, "projection_years": 12.0}


def book(rows=ROWS):
    columns = np.array(rows, dtype=float).T
    return Policies(*columns[:3].astype(np.int64), *columns[3:].copy())


@functools.cache
def cohorts():
    return calibrate(book(), standard_tables(), 0.05)


def mixed(**keys):
    return Portfolio(**{"group_by": "policy", "contracts": book(), "calibration": cohorts(), **MARKET, **keys})


def normals(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def columns(state):
    return {name: entry[:, None] for name, entry in state.items()}


def assert_mean(samples, expected):
    error = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    assert (np.abs(samples.mean(axis=-1) - expected) <= 4 * error + 1e-6 * np.abs(expected) + 1e-12).all()


@pytest.mark.parametrize(
    ("a", "b", "s"),
    [(2e-4, 0.1, 0.005), (0, 0.1, 0.03), (1e-3, -0.2, 0.05), (1e-3, 0.1, 0), (1e-3, 0, 0), (0.1, 0, 0.1)],
)
def test_survival_solves_its_riccati_equations(a, b, s):
    solved = solve_ivp(
        lambda _, y: [-a * y[1], 1 + b * y[1] - s * s * y[1] ** 2 / 2], (0, 25), [0, 0], rtol=1e-11, atol=1e-13
    )
    found = Force(*np.array([a, b, s], dtype=float)).log_survival(np.array(25.0))
    np.testing.assert_allclose(found, solved.y[:, -1], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("steps_per_year", "tolerance"), [(12, 5e-6), (1, 1e-4)])
@pytest.mark.parametrize(("force", "a"), [(0.006, 0.0), (0.002, 4e-4), (0.1, 0.0)])
def test_the_mortality_scheme_has_no_bias_to_speak_of(force, a, steps_per_year, tolerance):
    """A squared normal has a Laplace transform, so the scheme's own mean survival is known with no sampling."""
    process = Force(*np.array([a, 0.11, 0.05 * force**0.5]))
    growth, inflow, c, floor, weight, rest, _ = process.steps(np.array(1 / steps_per_year))
    level = slope = 0.0
    for step in range(1, 40 * steps_per_year + 1):
        rate = slope + weight
        damped = rate / (1 + 2 * rate * c * c)
        level -= rest + rate * floor + np.log1p(2 * rate * c * c) / 2 + damped * (inflow - c * c)
        slope = weight + damped * growth
        exact_level, exact_slope = process.log_survival(np.array(step / steps_per_year))
        assert abs(np.exp(level - slope * force) - np.exp(exact_level - exact_slope * force)) < tolerance


def test_stepped_rates_reprice_bonds_and_keep_the_variance_of_the_asset():
    model = mixed()
    economy, dates = model._economy, np.append(0, model.today_times)
    z = np.eye(model.today_dimension, model.today_dimension + 1)  # the last path has no shocks
    asset, discount = np.empty((2, len(dates) - 1, z.shape[1]))
    walk(np.zeros(z.shape[1]), np.full(z.shape[1], model.rate), economy.steps(dates), z, asset, discount)
    for paths, price in ((asset[-1], 1.0), (discount[-1], economy.bond(12))):
        assert paths[-1] * np.exp((np.log(paths / paths[-1]) ** 2).sum() / 2) == pytest.approx(price, rel=1e-11)
    grown = np.log(asset[-1] / discount[-1])
    assert np.linalg.norm(grown - grown[-1]) == pytest.approx(economy.deviation(12), rel=1e-5)


def test_todays_value_is_a_life_table_calculation_to_within_the_fit():
    model, men = mixed(mortality_fit="least-squares"), standard_tables()[0]
    fit = model.cohorts.fit_error[model.cohorts.of(model.book)[0]]
    price = EquityLinked(guarantee=120.0, maturity=10.0, correlation=-0.4, rate_risk_price=0.2).value0
    assert 0 < fit < 0.003
    assert abs(model.value0[0] / (2 * price) - men.survival(60, 10)) <= fit
    assert abs(model.value0[8] / 300 - men.qx[60]) <= fit
    assert abs(model.value0[11] / 10 - men.survival(60, np.arange(0.005, 61, 0.01)).sum() / 100) <= 61 * fit
    assert model.value0[[6, 9, 10]] == pytest.approx([0, 100, 100])
    one = book(ROWS[:1])
    fitted, table = fit_by_type(one, standard_tables(), cohorts())["unit-linked"]
    assert (fitted, table) == pytest.approx((model.value0[0] / (2 * price), float(men.survival(60, 10))))


@pytest.mark.parametrize("volatility", [0.0, 0.05, 0.3])
def test_the_shift_gives_the_values_of_a_rough_table_exactly(volatility):
    bumps = np.exp(0.2 * np.sin(np.arange(111.0)))
    table = LifeTable("rough", 0, np.minimum(standard_tables()[0].qx[:111], 0.4) * bumps)
    ages, months = (0, 20, 40, 60, 105), (np.arange(111 * 1200) + 0.5) / 1200
    rows = [(kind, age, 0, term, 1, 0, 1) for age in ages for kind, term in enumerate((5, 3.25, np.inf))]
    model = mixed(contracts=book(rows), calibration=calibrate(book(rows), (table, table), volatility))
    plain = [(table.survival(x, 5), 1 - table.survival(x, 3.25), table.survival(x, months).sum() / 12e3) for x in ages]
    np.testing.assert_allclose(model.value0, np.ravel(plain), rtol=1e-7)


def test_the_shift_leaves_the_price_of_longevity_risk_as_it_is():
    ratios = [
        mixed(mortality_fit=fit, longevity_risk_price=2.0).value0[0] / mixed(mortality_fit=fit).value0[0]
        for fit in ("exact", "least-squares")
    ]
    assert 1.001 < ratios[0] == pytest.approx(ratios[1], rel=1e-12)


def test_the_annuity_is_the_integral_of_risk_neutral_survival():
    model = mixed(longevity_risk_price=2.0, mortality_fit="least-squares")
    c, fitted = model.cohorts.of(model.book)[11], model.cohorts
    process = Force(fitted.a[c], fitted.b[c] - 2 * fitted.s[c], fitted.s[c])
    integral = quad(lambda t: np.exp(np.dot(process.log_survival(np.array(t)), [1, -fitted.force[c]])), 0, 61)[0]
    assert model.value0[11] == pytest.approx(10 * integral, rel=1e-8)


@pytest.mark.parametrize("projection_years", [12.0, 120.0])
def test_with_no_randomness_a_path_is_the_closed_form(projection_years):
    still = dataclasses.replace(cohorts(), s=0 * cohorts().s)
    model = mixed(calibration=still, volatility=0.0, rate_volatility=0.0, projection_years=projection_years)
    np.testing.assert_allclose(model.today(normals(model.today_dimension, 1))[:, 0], model.value0, rtol=1e-6)


def test_the_kernel_matches_a_projection_policy_by_policy():
    model = mixed(group_by="none", steps_per_year=4, projection_years=120.0)
    z, dates = normals(model.today_dimension, 70), np.append(0, model.today_times)
    asset, discount = np.empty((2, len(dates) - 1, 70))
    walk(np.zeros(70), np.full(70, model.rate), model._economy.steps(dates), z, asset, discount)
    steps, total = model._today_plan[0].mortality, np.zeros(70)
    for (kind, _, _, term, fund, guarantee, count), c in zip(ROWS, model.cohorts.of(model.book), strict=True):
        force, alive, lifetime = model.cohorts.force[c], 1.0, model.cohorts.lifetime[c]
        for k in range(round(4 * min(term, lifetime))):
            growth, inflow, spread, floor, weight, rest, opening = steps[c, k]
            later = (np.sqrt(growth * force + inflow - spread**2) + spread * z[3 * k + 2]) ** 2 + floor
            left = alive * np.exp(-weight * (force + later) - rest)
            lived = alive * opening + left / 8 + (later * left - force * alive) / 192
            total += count * fund * asset[k] * {TERM: alive - left, ANNUITY: 0.1 * lived}.get(kind, 0)
            force, alive = later, left
        if kind == UNIT_LINKED and term <= lifetime:
            total += count * alive * np.maximum(fund * asset[k], guarantee * discount[k])
        if kind == TERM and term > lifetime:
            total += count * alive * fund * asset[k]
    np.testing.assert_allclose(model.today(z)[0], total, rtol=1e-11)


@pytest.mark.parametrize("paths", [1, 3, 300])
def test_forces_that_touch_zero_or_soar_among_usual_ones_take_their_own_formulas(paths):
    plan = mixed(group_by="none")._today_plan[0]
    cohorts, steps = plan.mortality.shape[:2]
    start = np.resize([1e-9, 0.01, 1.15, 1e-4], (paths, cohorts)).T * np.exp(normals(cohorts, paths) / 50)
    mortality = np.array([Force(*np.array([0.0, 0.05, 0.03])).steps(np.diff(plan.dates))] * cohorts)
    plan = plan._replace(mortality=mortality, steps=np.full(cohorts, steps))
    z, ones, force, alive = normals(steps, paths), np.ones((steps, paths)), start.copy(), np.ones_like(start)
    project(plan, ones, ones, z, np.arange(steps)[None], force, alive, np.zeros((1, paths)))
    before, hazards, squares = start, [], []
    for (growth, inflow, c, floor, weight, rest, _), shock in zip(mortality[0], z, strict=True):
        squares.append(square := growth * before + inflow - c * c)
        after = np.where(square >= 0, (np.sqrt(abs(square)) + c * shock) ** 2, (square + c * c) * shock**2) + floor
        hazards.append(weight * (before + after) + rest)
        before = after
    assert 0 < np.mean(np.less(squares, 0)) < 1 and 0 < np.mean(np.greater(hazards, 0.1)) < 1
    np.testing.assert_allclose(force, before, rtol=1e-6, atol=1e-15)
    np.testing.assert_allclose(alive, np.exp(-np.sum(hazards, axis=0)), rtol=1e-10)


def test_simulation_agrees_with_the_closed_form():
    model = mixed(longevity_risk_price=1.0, steps_per_year=4, volatility=0.1)
    state = model.outer(2 * normals(model.outer_dimension, 2))
    assert_mean(model.inner(columns(state), normals(model.inner_dimension, 2, 20_000)), model.exact(state))
    assert_mean(model.today(normals(model.today_dimension, 20_000)), model.value0)


@pytest.mark.parametrize("keys", [{}, {"shared_shock": False}, {"horizon": 8.0}, {"horizon": 0.25}])
def test_with_no_risk_premium_and_a_still_rate_each_policy_expects_no_loss(keys):
    model = mixed(risk_premium=0.0, rate_volatility=0.0, volatility=0.02, **keys)
    state = model.outer(normals(model.outer_dimension, 20_000))
    values = model.exact(state)
    losses = model.policy_loss(state, values, model.value0)
    assert_mean(losses + model.value0[:, None], model.value0)
    np.testing.assert_allclose(losses.sum(0), model.loss(state, values.sum(0), model.value0.sum()), atol=1e-9)


def test_the_real_world_asset_earns_the_rate_and_the_premium():
    model = mixed(rate_volatility=0.0, long_rate=0.04)
    state = model.outer(normals(model.outer_dimension, 20_000))
    assert_mean(np.exp([state["log_asset_6"], state["log_asset"]]), np.exp([0.035, 0.07]))
    assert_mean((state["log_asset_6"] - 0.025) ** 2, 0.02)


def test_cohorts_with_their_own_shocks_diversify():
    spreads = []
    for shared in (True, False):
        model = mixed(shared_shock=shared, volatility=0.0, rate_volatility=0.0)
        spreads.append(np.corrcoef(model.exact(model.outer(normals(model.outer_dimension, 2000)))[11:])[0, 1])
    assert spreads[0] > 0.99
    assert abs(spreads[1]) < 4 / np.sqrt(2000)


def test_a_path_does_not_depend_on_its_tile():
    model = mixed(group_by="type")
    outer, z = normals(model.outer_dimension, 9), normals(model.inner_dimension, 9, 15)
    state, one = model.outer(outer), model.outer(outer[:, 4:5].copy())
    assert all(state[name][4] == one[name][0] for name in state)
    assert (model.exact(state)[:, 4:5] == model.exact(one)).all()
    assert (model.inner(columns(state), z)[:, 4:5, 3:6] == model.inner(columns(one), z[:, 4:5, 3:6])).all()


def test_chosen_policies_keep_their_scenarios_and_their_value_per_unit():
    model, chosen = mixed(horizon=8.0), np.array([2, 9, 12, 2])
    some, z = model.select(chosen), normals(model.outer_dimension, 5)
    size = (model.book.count * model.book.fund)[chosen, None]
    assert some.policies == ("3", "10", "13", "3 (again, 4)")
    np.testing.assert_allclose(some.exact(some.outer(z)) * size, model.exact(model.outer(z))[chosen], rtol=1e-12)


def test_the_standard_portfolio_keeps_the_contract():
    model = Portfolio(group_by="sex")
    found = probe(Model(model), ("inner", "exact", "today"), 1)
    assert (len(model.book), len(model.cohorts), found.policies["inner"]) == (10_000, 22, ("male", "female"))
    assert len(model.inner_times) == 29 * 12


def test_a_portfolio_that_ends_before_the_horizon_is_worth_nothing_at_it():
    model = mixed(contracts=book(ROWS[5:6]))
    state = model.outer(normals(model.outer_dimension, 3))
    assert not model.exact(state).any()
    assert not model.inner(columns(state), normals(model.inner_dimension, 3, 2)).any()


def test_stored_arrays_give_the_same_model():
    stored = mixed(
        contracts=Policies.from_arrays(book().to_arrays()), calibration=Cohorts.from_arrays(cohorts().to_arrays())
    )
    assert (stored.value0 == mixed().value0).all()


def test_a_table_that_stops_early_is_refused():
    short = LifeTable("short", 0, standard_tables()[0].qx[:80])
    with pytest.raises(InputError, match="covers ages 0 to 79"):
        calibrate(book(ROWS[11:12]), (short, short), 0.05)


def test_term_cover_that_the_fit_misprices_gets_a_warning():
    young = book([(TERM, 30, 0, 10, 100, 0, 1), (ANNUITY, 30, 0, np.inf, 100, 0, 1)])
    (warning,) = fit_warnings(fit_by_type(young, standard_tables(), calibrate(young, standard_tables(), 0.05)))
    assert "term policies" in warning
    assert "below" in warning
