"""What every rate model promises. Means over a normal are sums on a fine grid, so nothing is random."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from scrflow.pipeline.actuarial import Cir, Curve, HullWhite, ScenarioGenerator, Vasicek

Z = np.linspace(-9, 9, 2001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
RATES = np.array([0.005, 0.03, 0.1])[:, None]
CURVE = Curve("humped", [1, 2, 5, 60], [-0.004, 0.01, 0.03, 0.02])

each_model = pytest.mark.parametrize(
    "model",
    [
        Vasicek(0.2, 0.006, 0.02),
        Vasicek(0.0, 0.001, 0.01),
        HullWhite(CURVE, 0.08, 0.012),
        HullWhite(CURVE, 0.0, 0.01),
        Cir(0.1, 0.004, 0.05),
    ],
    ids=lambda model: f"{type(model).__name__}-{model.speed}",
)
each_step = pytest.mark.parametrize(("time", "years"), [(0, 1 / 12), (1.5, 1), (7, 5)])


@each_model
@each_step
def test_a_discounted_bond_is_a_martingale(model, time, years):
    """The normal models are exact. The square-root rate's third cumulant is not, and leaks under a basis point."""
    moved = model.step(RATES, years, Z, time=time, pricing=True)
    for left in (0.25, 30):
        later = np.exp(model.log_bond(RATES, years, time=time) + model.log_bond(moved, left, time=time + years))
        now = np.exp(model.log_bond(RATES[:, 0], years + left, time=time))
        assert later @ WEIGHTS == pytest.approx(now, rel=1e-4 * years if isinstance(model, Cir) else 1e-12)


@each_model
@each_step
def test_a_step_has_the_moments_of_the_differential_equation(model, time, years):
    """Hull-White's pull, for the shift, is the variance that the rate has gathered since today."""
    speed, variance, rate = model.speed, model.volatility**2, 0.03

    def pull(t):
        return quad(lambda s: variance * math.exp(-2 * speed * s), 0, t)[0] if hasattr(model, "curve") else model.pull

    def mean(t):
        return rate * math.exp(-speed * t) + quad(lambda s: pull(time + s) * math.exp(-speed * (t - s)), 0, t)[0]

    def shocks(t):
        return variance * (mean(t) if isinstance(model, Cir) else 1) * math.exp(-2 * speed * (years - t))

    moved = model.step(rate, years, Z, time=time)
    assert WEIGHTS @ moved == pytest.approx(mean(years), rel=1e-9)
    assert WEIGHTS @ (moved - mean(years)) ** 2 == pytest.approx(quad(shocks, 0, years)[0], rel=1e-9)


@each_model
def test_calls_broadcast_and_a_step_must_go_forward(model):
    intercept, slope = model.bond(10, time=2)
    assert model.log_bond([0.01, 0.02], 10, time=2) == pytest.approx(intercept - slope * np.array([0.01, 0.02]))
    assert model.log_bond(0.02, 0, time=2) == 0
    assert model.step(RATES, 1, np.zeros(5), time=2).shape == (3, 5)
    assert model.step(0.02, 1, 0, time=2).shape == ()
    with pytest.raises(ValueError, match=f"{type(model).__name__}.step: expected a positive number of years"):
        model.step(0.02, 0, 0.0, time=2)


def test_hull_white_needs_the_date():
    rates = HullWhite(CURVE, 0.08, 0.012)
    assert rates.log_bond(rate_shift=0.0, years=7, time=0) == pytest.approx(CURVE.log_bond(7))
    with pytest.raises(TypeError, match="time"):
        rates.step(0.0, 1, 0.0)
    with pytest.raises(ValueError, match="time of 0 or more"):
        rates.step(0.0, 1, 0.0, time=-1)


def test_a_table_of_scenarios_takes_the_pricing_steps():
    rates, z = HullWhite(CURVE, 0.08, 0.012), np.random.default_rng(1).standard_normal((20, 4))
    table, shift = ScenarioGenerator(rates, years=10, steps_per_year=2).table(z), np.zeros(4)
    for time, earned, normals in zip(table.times[:-1], table.rates, z, strict=True):
        assert earned / 2 == pytest.approx(-rates.log_bond(shift, 0.5, time=time), abs=1e-14)
        shift = rates.step(shift, 0.5, normals, time=time, pricing=True)
