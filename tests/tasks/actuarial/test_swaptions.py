import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, minimize

from scrflow.tasks.actuarial.curve import Curve, default_curve
from scrflow.tasks.actuarial.rates import HullWhite
from scrflow.tasks.actuarial.swaptions import (
    Calibration,
    SwaptionVolatilities,
    calibrate,
    normal_volatility,
    swaption_price,
)
from scrflow.tasks.errors import InputError

EXPIRIES, TENORS = np.repeat([1, 5, 10, 20], 4), np.tile([2, 5, 10, 20], 4)
MARKET = np.ravel(
    [
        [75.94, 72.90, 69.23, 66.13],
        [77.09, 73.99, 71.15, 67.39],
        [73.26, 70.71, 68.06, 63.53],
        [66.30, 62.76, 59.66, 54.81],
    ]
)


def level(rate, years=100):
    return Curve("level", [years], [np.expm1(rate)])


def quotes(basis_points, **more):
    return SwaptionVolatilities("vols.csv", EXPIRIES, TENORS, basis_points / 1e4, **more)


@pytest.mark.parametrize(
    ("rate", "expiry", "tenor", "offset", "price", "basis_points"),
    [
        (0.025, 1, 1, 0, 0.003702304, 97.5611),
        (0.025, 5, 5, 0, 0.029470893, 80.6521),
        (0.025, 10, 10, 0, 0.055549081, 64.7049),
        (0.025, 10, 10, 0.01, 0.028463527, 65.2747),
        (0.025, 20, 20, 0, 0.074202297, 44.1173),
        (-0.005, 10, 10, 0, 0.084563143, 62.0252),
    ],
)
def test_prices_are_quantlibs(rate, expiry, tenor, offset, price, basis_points):
    found = swaption_price(HullWhite(level(rate), 0.05, 0.01), expiry, tenor, offset)
    assert found == pytest.approx(price, abs=5e-9)
    assert 1e4 * normal_volatility(level(rate), found, expiry, tenor, offset) == pytest.approx(basis_points, abs=1e-4)


@pytest.mark.parametrize(
    ("curve", "speed", "volatility", "expiry", "tenor", "offset"),
    [
        (default_curve(), 0.03, 0.008, 1.5, 7, 0.004),
        (default_curve(), 0.0, 0.01, 30, 30, 0.0),
        (default_curve(), 1.0, 0.05, 5, 50, -0.06),
        (level(-0.01), 0.0, 0.007, 10, 20, -0.02),
        (level(-0.01), 0.2, 0.007, 1 / 12, 1, 0.001),
    ],
)
def test_prices_are_the_payoff_integrated_over_the_rate(curve, speed, volatility, expiry, tenor, offset):
    rates, today = HullWhite(curve, speed, volatility), np.exp(curve.log_bond(expiry + np.arange(tenor + 1)))
    strike = (today[0] - today[-1]) / today[1:].sum() + offset
    intercepts, slopes = np.transpose([rates.bond(years, time=expiry) for years in range(1, tenor + 1)])
    mean, above = rates.step(0.0, expiry, [0.0, 1.0], time=0.0, pricing=True)

    def weighted_swap(z):
        bonds = np.exp(intercepts - slopes * (mean + (above - mean) * z))
        return (1 - bonds[-1] - strike * bonds.sum()) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    start = -12 if weighted_swap(-12) > 0 else brentq(weighted_swap, -12, 12)
    expected = today[0] * quad(weighted_swap, start, 12, epsabs=1e-12)[0]
    assert swaption_price(rates, expiry, tenor, offset) == pytest.approx(expected, abs=1e-9)


def test_no_volatility_leaves_the_intrinsic_value():
    curve, offsets = level(0.02), np.array([-0.01, 0, 0.01])
    annuity = np.exp(-0.02 * np.arange(6, 9)).sum()
    prices = swaption_price(HullWhite(curve, 0.1, 0.0), 5, 3, offsets)
    assert prices == pytest.approx([0.01 * annuity, 0, 0])
    assert normal_volatility(curve, prices[0], 5, 3, -0.01) == pytest.approx(0, abs=1e-3)
    with pytest.raises(InputError, match="a price of at least"):
        normal_volatility(curve, 0.009 * annuity, 5, 3, -0.01)


@pytest.mark.parametrize(
    ("terms", "message"), [((0, 5), "expiry above 0"), ((1, 2.5), "whole years"), ((1, 5, 100), "offset such as")]
)
def test_impossible_terms_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        swaption_price(HullWhite(level(0.02), 0.1, 0.01), *terms)


def test_the_calibration_is_quantlibs_and_survives_the_store():
    fit = calibrate(level(0.025), quotes(MARKET))
    assert (fit.speed, fit.volatility) == pytest.approx((0.0183675, 0.0077702), abs=5e-8)
    assert (1e4 * fit.rms_error, 1e4 * fit.largest_error) == pytest.approx((1.83, 3.15), abs=0.005)
    assert fit.warnings == [] and "1.83 bp" in fit.echo[1] and "1Y x 10Y" in fit.echo[1]
    again = Calibration.from_arrays(fit.to_arrays())
    assert (again.speed, again.volatility, again.echo) == (fit.speed, fit.volatility, fit.echo)


@pytest.mark.parametrize(("speed", "volatility"), [(0.0005, 0.002), (0.03, 0.02), (0.6, 0.03)])
@pytest.mark.parametrize("curve", [default_curve(), level(-0.005)])
def test_a_models_own_volatilities_give_it_back(curve, speed, volatility):
    prices = swaption_price(HullWhite(curve, speed, volatility), EXPIRIES, TENORS)
    fit = calibrate(curve, quotes(1e4 * normal_volatility(curve, prices, EXPIRIES, TENORS)))
    assert (fit.speed, fit.volatility) == pytest.approx((speed, volatility), rel=1e-6)


def test_rising_volatilities_put_the_speed_on_its_bound_and_say_so():
    curve, rising = default_curve(), quotes(40.0 + EXPIRIES + TENORS)
    fit = calibrate(curve, rising)
    assert fit.speed == 0
    assert ["poorly" in fit.warnings[0], "bound of 0" in fit.warnings[1]] == [True, True]

    def misfit(volatility):
        prices = swaption_price(HullWhite(curve, 0.0, volatility[0]), EXPIRIES, TENORS)
        return np.sum((normal_volatility(curve, prices, EXPIRIES, TENORS) / rising.volatilities - 1) ** 2)

    best = minimize(misfit, [0.005], method="Nelder-Mead", options={"xatol": 1e-8})
    assert fit.volatility == pytest.approx(best.x[0], abs=1e-7)


@pytest.mark.parametrize(
    ("expiries", "tenors", "message"),
    [
        ([5], [5], "at least 2 swaptions"),
        ([1, 5, 9], [9, 5, 1], "cannot tell the speed from the volatility"),
        ([1, 20], [1, 20], "1 of its 2 swaptions run past .* 20Y x 20Y needs 40.*last_payment = 30"),
    ],
)
def test_quotes_that_cannot_be_fitted_are_refused(expiries, tenors, message):
    with pytest.raises(InputError, match=message):
        calibrate(level(0.02, years=30), SwaptionVolatilities("v", expiries, tenors, [0.007] * len(tenors)))


def test_lognormal_volatilities_are_refused():
    with pytest.raises(InputError, match="lognormal"):
        quotes(np.full(16, 2500.0))


def test_the_curve_says_whether_bare_numbers_could_be_lognormal():
    bare = quotes(MARKET, may_be_lognormal=True)
    for rate in (0.025, -0.002):
        assert calibrate(level(rate), bare).speed == calibrate(level(rate), quotes(MARKET)).speed
    with pytest.raises(InputError, match=r'lognormal.*set `unit` to "basis-points"'):
        calibrate(level(0.01), bare)
