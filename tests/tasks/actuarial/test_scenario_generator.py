"""The scenario generator against the textbook's Hull-White, and its martingale test against wrong tables."""

import math
from dataclasses import replace

import numpy as np
import pytest
from linear_logs import black, covariance, exchange, log_mean, unit_normals
from scipy.special import ndtr

from scrflow.pipeline.actuarial import Curve, HullWhite, ScenarioGenerator, driver_space
from scrflow.tasks.models.life_insurer.model import LifeInsurer

CURVE = Curve("humped", [1, 2, 5, 30], [-0.004, 0.01, 0.03, 0.02])
SPEED, VOLATILITY = 0.08, 0.012
RATES = HullWhite(CURVE, SPEED, VOLATILITY)
FUNDS = {"equity": 0.2, "property": 0.1}
PAIRS = [("rate", "equity", -0.4), ("equity", "property", 0.5)]
DRIVERS = {
    "equity": {"base": 1.0, "distribution": "lognormal", "mean": 1.06, "deviation": 0.2},
    "rate_shift": {"base": 0.0, "distribution": "t", "deviation": 0.008, "degrees_of_freedom": 8},
    "lapse": {"base": 1.0, "distribution": "uniform", "bounds": (0.5, 1.5)},
}


def generator(rates=RATES, **keys):
    return ScenarioGenerator(rates, **{"years": 6, "fund_volatilities": FUNDS, "correlations": PAIRS} | keys)


def normals(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def duration(years):
    return (1 - math.exp(-SPEED * years)) / SPEED


def rate_variance(time):
    return VOLATILITY**2 * (1 - math.exp(-2 * SPEED * time)) / 2 / SPEED


@pytest.mark.parametrize("rates", [RATES, HullWhite(CURVE, 0, 0.01), HullWhite(CURVE, 0.1, 0)])
@pytest.mark.parametrize("steps_per_year", [1, 12])
def test_a_table_from_today_prices_every_bond_and_fund(rates, steps_per_year):
    scenarios = generator(rates, steps_per_year=steps_per_year, fund_premiums={"equity": 0.05})
    table = scenarios.table(unit_normals(scenarios.today_dimension))
    discount = np.log(table.discount_factors)
    assert log_mean(discount) == pytest.approx(CURVE.log_bond(table.times), abs=1e-12)
    assert -np.diff(discount, axis=0) * steps_per_year == pytest.approx(table.rates, abs=1e-12)
    assert log_mean(discount[:-1] + table.log_bond(7.5)) == pytest.approx(CURVE.log_bond(table.times[:-1] + 7.5))
    equity, property_ = (discount[1:] + np.log1p(table.returns[name]).cumsum(axis=0) for name in FUNDS)
    assert np.abs([log_mean(equity), log_mean(property_)]).max() < 1e-12
    spread = 0.2**2 + 0.1**2 - 2 * 0.5 * 0.2 * 0.1
    assert covariance(equity - property_, equity - property_) == pytest.approx(spread * table.times[1:])


@pytest.mark.parametrize("steps_per_year", [1, 12])
def test_a_put_has_its_closed_form_today_and_in_each_scenario(steps_per_year):
    def variance(years):
        b, ratio = duration(years), VOLATILITY / SPEED
        return 0.2**2 * years - 2 * 0.4 * 0.2 * ratio * (years - b) + ratio**2 * (years - b - SPEED * b * b / 2)

    def put(table, first):
        discount = np.log(table.discount_factors[-1] / table.discount_factors[first])
        return exchange(discount + math.log(1.2), discount + np.log(table.index("equity")[-1]))

    scenarios = generator(steps_per_year=steps_per_year, fund_premiums={"equity": 0.05}, rate_risk_price=0.5)
    today = scenarios.table(unit_normals(scenarios.today_dimension))
    assert put(today, 0) == pytest.approx(black(1.2 * np.exp(CURVE.log_bond(6)), 1, variance(6)), rel=1e-10)
    state = scenarios.outer(2 * normals(scenarios.outer_dimension, 3))
    joined = scenarios.table(np.repeat(unit_normals(scenarios.inner_dimension)[:, None], 3, axis=1), state)
    strike = 1.2 * np.exp(RATES.log_bond(state["rate_shift"], 5, time=1))
    assert put(joined, steps_per_year) == pytest.approx(black(strike, state["equity"], variance(5)), rel=1e-10)


def test_an_option_on_a_bond_has_jamshidians_price():
    scenarios, expiry, term, strike = ScenarioGenerator(RATES, years=4), 3, 10, 0.8
    table = scenarios.table(normals(scenarios.today_dimension, 50_000))
    payoffs = table.discount_factors[36] * np.maximum(strike - np.exp(table.log_bond(term)[36]), 0)
    short, long = np.exp(CURVE.log_bond([expiry, expiry + term]))
    deviation = math.sqrt(rate_variance(expiry)) * duration(term)
    h = math.log(long / short / strike) / deviation + deviation / 2
    price = strike * short * ndtr(deviation - h) - long * ndtr(-h)
    assert abs(payoffs.mean() - price) < 4 * payoffs.std() / math.sqrt(payoffs.size) < 0.03 * price


def test_the_real_world_year_has_its_premiums():
    neutral, real = generator(), generator(fund_premiums={"equity": 0.05}, rate_risk_price=-0.3)
    z = unit_normals(real.outer_dimension)
    state, shift = real.outer(z), real.outer(z)["rate_shift"]
    assert covariance(shift, shift) == pytest.approx(rate_variance(1))
    # Cash in one-month bonds is not quite the continuous account, under which this is exact.
    assert neutral.outer(z)["rate_shift"][0] == pytest.approx((VOLATILITY * duration(1)) ** 2 / 2, rel=0.1)
    assert shift - neutral.outer(z)["rate_shift"] == pytest.approx(-0.3 * VOLATILITY * duration(1))
    table = real.table(np.zeros((real.inner_dimension, z.shape[1], 1)), state)
    for name, premium in (("equity", 0.05), ("property", 0.0)):
        assert np.prod(1 + table.returns[name][:12, :, 0], axis=0) == pytest.approx(state[name])
        assert log_mean(np.log(state[name] * table.discount_factors[12, :, 0])) == pytest.approx(premium, abs=1e-12)
    assert table.log_bond(9)[12, :, 0] == pytest.approx(RATES.log_bond(shift, 9, time=1))


@pytest.mark.parametrize("rates", [RATES, HullWhite(CURVE, 0.1, 0)])
@pytest.mark.parametrize("horizon", [0.25, 1, 2])
def test_with_no_premium_the_joined_table_has_the_law_of_todays(rates, horizon):
    scenarios = generator(rates, horizon=horizon)
    z, early = unit_normals(scenarios.today_dimension), scenarios.outer_dimension
    today, joined = scenarios.table(z), scenarios.table(z[early:, :, None], scenarios.outer(z[:early]))
    assert joined.rates[..., 0] == pytest.approx(today.rates, abs=1e-12)
    assert joined.discount_factors[..., 0] == pytest.approx(today.discount_factors, abs=1e-12)
    assert joined.returns["property"][..., 0] == pytest.approx(today.returns["property"], abs=1e-12)


def test_annual_rates_are_the_life_insurers():
    insurer = LifeInsurer(curve=CURVE, years=20, mean_reversion=SPEED)
    z, state = normals(60, 5), insurer.state_at({"rate_volatility": np.full(5, VOLATILITY)})
    growth = insurer._market.growth(insurer._forwards, state, z)
    table = ScenarioGenerator(RATES, years=20, steps_per_year=1).table(z[::3])
    assert np.exp(table.rates) == pytest.approx(growth[:, 0], rel=1e-12)


@pytest.mark.parametrize("rates", [RATES, HullWhite(CURVE, SPEED, 0)])
def test_risk_drivers_set_the_year(rates):
    space = driver_space(DRIVERS, {"pairs": [("equity", "lapse", -0.5)]})
    scenarios = ScenarioGenerator(rates, years=6, fund_volatilities={"equity": 0.2}, driver_space=space)
    z = normals(scenarios.outer_dimension, 3)
    state, drivers = scenarios.outer(z), space.real_world(z)
    assert scenarios.drivers == list(scenarios.driver_ranges) == list(DRIVERS)
    assert state["lapse"] == pytest.approx(drivers["lapse"])
    table = scenarios.table(normals(scenarios.inner_dimension, 3, 4000), state)
    assert table.returns["equity"][:12, :, 0] == pytest.approx(np.tile(drivers["equity"] ** (1 / 12) - 1, (12, 1)))
    assert table.log_bond(9)[12, :, 0] == pytest.approx(rates.log_bond(drivers["rate_shift"], 9, time=1))
    assert scenarios.martingale_test(table, state)


def test_a_path_does_not_depend_on_the_others():
    scenarios = generator()
    outer, z = normals(scenarios.outer_dimension, 5), normals(scenarios.inner_dimension, 5, 9)
    whole, part = (
        scenarios.table(z, scenarios.outer(outer)),
        scenarios.table(z[:, 3:, 2:4], scenarios.outer(outer[:, 3:])),
    )
    assert np.array_equal(whole.returns["property"][:, 3:, 2:4], part.returns["property"])
    assert np.array_equal(whole.discount_factors[:, 3:, 2:4], part.discount_factors)


def with_equity(table, returns):
    return replace(table, returns={"equity": returns})


WRONG = {
    "log returns": lambda g, z, t: with_equity(t, np.log1p(t.returns["equity"])),
    "a premium": lambda g, z, t: with_equity(t, t.returns["equity"] + 0.01 / 12),
    "per cent": lambda g, z, t: with_equity(t, t.returns["equity"] * 100),
    "a NaN": lambda g, z, t: with_equity(t, np.where(z[0] > 3, np.nan, t.returns["equity"])),
    "one normal for all months": lambda g, z, t: g.table(np.tile(z[:3], (72, 1))),
    "another curve": lambda g, z, t: generator(replace(RATES, curve=Curve("", [30], [0.02]))).table(z),
    "discounted a month late": lambda g, z, t: replace(t, discount_factors=t.discount_factors[[0, *range(72)]]),
    "annual compounding": lambda g, z, t: replace(t, rates=np.expm1(t.rates)),
}


@pytest.fixture(scope="module")
def sound():
    scenarios = generator()
    z = normals(scenarios.today_dimension, 20_000)
    return scenarios, z, scenarios.table(z)


@pytest.mark.parametrize("mistake", WRONG)
def test_the_martingale_test_fails_a_wrong_table(sound, mistake):
    test = sound[0].martingale_test(WRONG[mistake](*sound))
    assert not test and not test.passed and "Passed" not in str(test)


def test_the_martingale_test_passes_sound_tables_and_says_when_it_cannot_tell(sound):
    assert str(sound[0].martingale_test(sound[2])).startswith("Passed")
    skewed = ScenarioGenerator(HullWhite(CURVE, 0, 0), years=25, fund_volatilities={"equity": 0.2}, steps_per_year=1)
    assert all(skewed.martingale_test(skewed.table(normals(25, 2000, seed=seed))) for seed in range(100))
    wild = ScenarioGenerator(HullWhite(CURVE, 0, 0), years=25, fund_volatilities={"equity": 0.6}, steps_per_year=1)
    test = wild.martingale_test(wild.table(normals(25, 2000)))
    assert not test and "more paths" in test.summary


def test_the_martingale_test_looks_at_each_scenario():
    """A rest that ignores the year's rates is right on average over these two."""
    scenarios = generator(fund_premiums={"equity": 0.05})
    drivers = {"equity": np.ones(2), "property": np.ones(2), "rate_shift": np.array([-0.002, 0.002])}
    z, state = normals(scenarios.inner_dimension, 2, 2000), scenarios.state_at(drivers)
    assert scenarios.martingale_test(scenarios.table(z, state), state)
    unshifted = scenarios.table(z, scenarios.state_at(drivers | {"rate_shift": np.zeros(2)}))
    assert "in scenario" in (test := scenarios.martingale_test(unshifted, state)).summary and not test


RISKS = {
    "level": {"base": 0.0, "distribution": "normal", "deviation": 0.006},
    "equity": DRIVERS["equity"],
    "equity_vol": {"base": 0.2, "distribution": "normal", "deviation": 0.03},
    "rate_vol": {"base": 1.0, "distribution": "lognormal", "deviation": 0.15},
    "lapse": DRIVERS["lapse"],
}
BINDINGS = {
    "level": {"curve": {1: np.float32(1)}},
    "equity": {"index": ("equity", "property")},
    "equity_vol": {"volatility": "equity"},
    "rate_vol": {"volatility": "rate"},
}


def bound(risks=RISKS, **bindings):
    return generator(driver_space=driver_space(risks), drivers=BINDINGS | bindings, steps_per_year=2)


def parts(table):
    return np.concatenate([table.rates, table.discount_factors, table.returns["equity"], table.bond(3)])


def test_a_bound_scenario_is_the_market_that_its_drivers_describe():
    scenarios = bound()
    state, z = scenarios.outer(2 * normals(scenarios.outer_dimension, 3)), normals(scenarios.inner_dimension, 3, 5)
    assert list(state) == scenarios.drivers == list(scenarios.driver_ranges) == list(RISKS)
    assert np.array_equal(scenarios.inner_times, scenarios.today_times) and scenarios.today_dimension == len(z)
    table = scenarios.table(z, {name: values[:, None] for name, values in state.items()})
    for i in range(3):
        curve = Curve("stressed", CURVE.maturities, (1 + CURVE.spot_rates) * np.exp(state["level"][i]) - 1)
        rates, funds = HullWhite(curve, SPEED, VOLATILITY * state["rate_vol"][i]), {"equity": state["equity_vol"][i]}
        plain = generator(rates, fund_volatilities=FUNDS | funds, steps_per_year=2).table(z[:, i])
        assert parts(table)[:, i] == pytest.approx(parts(plain), abs=1e-12)
        assert table.index("property")[:, i] == pytest.approx(state["equity"][i] * plain.index("property"))


def test_the_base_scenario_is_today_on_every_path():
    scenarios = bound()
    z = normals(scenarios.today_dimension, 5)
    assert parts(scenarios.table(z, scenarios.driver_space.base)) == pytest.approx(parts(scenarios.table(z)), abs=1e-15)


def test_the_martingale_test_holds_a_bound_table_to_its_stressed_curve():
    scenarios = bound()
    state, z = scenarios.outer(normals(scenarios.outer_dimension, 2)), normals(scenarios.inner_dimension, 2, 3000)
    assert scenarios.martingale_test(scenarios.table(z[:, 0]))
    assert scenarios.martingale_test(scenarios.table(z, state), state)
    assert not scenarios.martingale_test(scenarios.table(z, state | {"level": state["level"] + 0.001}), state)
    stress = scenarios.driver_space.base | {"level": 0.02}
    assert scenarios.martingale_test(scenarios.table(z[:, 0], stress), stress)
    assert not scenarios.martingale_test(scenarios.table(z[:, 0]), stress)


def with_drivers(**changes):
    space = driver_space({name: keys for name, keys in (DRIVERS | changes).items() if keys})
    return ScenarioGenerator(RATES, years=6, fund_volatilities={"equity": 0.2}, driver_space=space)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: HullWhite(CURVE, 0.1, 1.2), "For 1%"),
        (lambda: HullWhite(0.02, 0.1, 0.01), "expected a Curve"),
        (lambda: RATES.log_bond(0.0, -1, time=1), "0 or more"),
        (lambda: generator(years=31), "ends at 30 years"),
        (lambda: generator(years=1), "more than the horizon"),
        (lambda: generator(horizon=0.1), "whole number of steps"),
        (lambda: generator(fund_volatilities={"equity": 20}), "For 20%"),
        (lambda: generator(fund_premiums={"equity": 4}), "For 4%"),
        (lambda: generator(fund_premiums={"equities": 0.04}), 'no fund "equities"'),
        (lambda: generator(fund_volatilities={"rate": 0.01}), "cannot be called"),
        (lambda: generator(correlations=["rate", "equity", 0.3]), "expected a list"),
        (lambda: generator(correlations=[*PAIRS, ("rate", "property", 0.9)]), "cannot all hold"),
        (lambda: ScenarioGenerator(HullWhite(CURVE, 0, 0), years=5), "nothing is random"),
        (lambda: generator().table(normals(180, 2, 2)), "give the state"),
        (lambda: generator().table(normals(180, 2, 2), {"equity": np.ones(2)}), "from outer"),
        (lambda: generator().table(normals(180, 2, 2), generator().outer(normals(36, 3))), "each of the 2"),
        (lambda: generator().martingale_test(generator().table(normals(216, 10))), "at least 1,000"),
        (lambda: generator(driver_space=driver_space(DRIVERS), fund_premiums={"equity": 0.04}), "remove"),
        (lambda: generator().table(normals(216, 2)).index("cash"), 'no fund "cash"'),
        (lambda: generator(drivers=BINDINGS), "Give `driver_space`"),
        (lambda: generator(driver_space=driver_space(RISKS), drivers=list(RISKS)), "drivers: expected"),
        (lambda: bound(level="curve"), "drivers.level: cannot use 'curve'"),
        (lambda: bound(level={"shape": {1: 1}}), "drivers.level.shape: there is no such key"),
        (lambda: bound(level={"curve": 1.0}), "drivers.level.curve: cannot use 1.0"),
        (lambda: bound(level={"curve": {1: math.nan}}), "drivers.level.curve.1: cannot use nan"),
        (lambda: bound(level={"curve": {1: 100}}), "percentage points"),
        (lambda: bound(slope={"curve": {1: 1}}), "drivers.slope: there is no such risk driver"),
        (lambda: bound(equity={"index": "shares"}), 'no fund "shares"'),
        (lambda: bound(RISKS | {"equity_vol": RISKS["equity_vol"] | {"deviation": 0.1}}), "must stay above 0"),
        (
            lambda: bound(RISKS | {"equity_vol": RISKS["equity_vol"] | {"deviation": 0.1, "range": [0.1, 0.4]}}),
            "whatever its `range`",
        ),
        (lambda: bound().table(normals(36, 2, 2)), "give their state"),
        (lambda: bound().table(normals(36, 2), bound().outer(normals(5, 2))), "or else one number"),
        (lambda: bound().table(normals(36, 2, 2), {"level": np.zeros(2)}), 'with "equity"'),
        (lambda: with_drivers(rate_shift=None), 'lack "rate_shift"'),
        (lambda: with_drivers(rate_shift=DRIVERS["rate_shift"] | {"base": 0.03}), "less today's forward"),
        (lambda: with_drivers(equity={"distribution": "normal", "base": 0.06, "deviation": 0.2}), "fund's index"),
    ],
)
def test_misuse_is_refused(misuse, message):
    with pytest.raises((ValueError, TypeError), match=message):
        misuse()
