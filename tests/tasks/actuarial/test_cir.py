"""The square-root rate's steps against its closed forms, where it reaches zero too."""

import math

import numpy as np
import pytest
from scipy import stats

from scrflow.tasks.actuarial.rates import Cir, CirMoments
from scrflow.tasks.models.participating.model import Participating
from scrflow.tasks.models.participating.setups import SETUPS

Z = np.linspace(-8, 8, 4001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


@pytest.mark.parametrize("years", [1 / 12, 1])
@pytest.mark.parametrize(
    ("speed", "pull", "volatility", "rate"),
    [(0.1, 0.004, 0.05, 0.03), (0.1, 0.004, 0.5, 0.03), (0.1, 0.002, 0.15, 0.0), (12, 0.5, 0.5, 0.2)],
)
def test_a_step_has_the_moments_of_the_noncentral_chi_square(speed, pull, volatility, rate, years):
    scale = volatility**2 * -math.expm1(-speed * years) / (4 * speed)
    law = stats.ncx2(4 * pull / volatility**2, rate * math.exp(-speed * years) / scale + 1e-12, scale=scale)
    found = Cir(speed, pull, volatility).step(rate, years, Z)
    assert found.min() >= 0
    assert WEIGHTS @ found == pytest.approx(law.mean(), rel=1e-4)
    assert WEIGHTS @ (found - law.mean()) ** 2 == pytest.approx(law.var(), rel=1e-4)


@pytest.mark.parametrize("volatility", [0.0, 0.05, 0.15, 0.5])
@pytest.mark.parametrize(("speed", "pull"), [(0.05, 0.004), (1e-9, 0.0), (1e-9, 0.004), (24, 1.0)])
def test_every_bond_is_a_martingale_from_every_rate(speed, pull, volatility):
    """By induction the whole curve then reprices, to within a basis point a year."""
    cir, rates = Cir(speed, pull, volatility), np.array([0, 1e-4, 1e-3, 0.005, 0.01, 0.03, 0.1, 1])[:, None]
    moved = cir.step(rates, 1 / 12, Z, pricing=True)
    for years in (1 / 12, 3, 30, 100):
        (a1, b1), (a, b), (a0, b0) = (cir.bond(t) for t in (1 / 12, years, years + 1 / 12))
        leak = np.exp(a1 + a - a0 + (b0 - b1) * rates - b * moved) @ WEIGHTS - 1
        assert 12 * abs(leak).max() <= 1e-4 * volatility / 0.5 + 1e-9  # observed 6.8e-5 at most


def test_eulers_moments_and_the_forward_rate_as_the_pricing_mean():
    cir = Cir(0.1, 0.004, 0.5)
    assert CirMoments.of_euler(cir, 0.5) == pytest.approx((0.002, 0.95, 0, 0.125))
    intercept, slope, *_ = CirMoments.of(cir, 1.0, pricing=True)
    forward = (cir.bond(1 + 1e-6)[0] - cir.bond(1)[0] - (cir.bond(1 + 1e-6)[1] - cir.bond(1)[1]) * 0.03) / -1e-6
    assert intercept + slope * 0.03 == pytest.approx(forward, rel=1e-5)


@pytest.mark.parametrize("speed", [0.0, 1e-300, 1e-15, 0.99e-6, 1.01e-6])
def test_a_bond_when_the_rate_hardly_reverts(speed):
    assert Cir(speed, 0.004, 0.0).bond(30) == pytest.approx((-0.004 * 450, 30), rel=2e-5)


def test_a_step_broadcasts_and_refuses_what_has_no_square_root():
    cir = Cir(0.1, 0.004, 0.2)
    assert cir.step(np.full((3, 1), 0.02), 1, np.zeros((3, 5))).shape == (3, 5)
    assert cir.step(0.02, 1, 0).shape == ()
    for arguments, words in (((-0.01, 1, 0.0), "rate of 0 or more"), ((0.01, 0, 0.0), "positive number of years")):
        with pytest.raises(ValueError, match=words):
            cir.step(*arguments)


def test_only_sound_markets_take_normal_steps():
    assert all(Participating(setup=setup).steps_normally for setup in SETUPS)
    assert Participating(setup=8, rate=0.01, long_rate=0.03, rate_volatility=0.04).steps_normally
    skewed = {"mean_reversion": 0.25, "long_rate": 1.0, "rate_volatility": 0.4}
    for keys in ({"rate_volatility": 0.07}, {"long_rate": 0.0}, {"mean_reversion": 6.0}, skewed):
        model = Participating(setup=8, **keys)
        assert not model.steps_normally
        assert model.outer(np.random.default_rng(1).normal(-1, 2, (12, 500)))["rate"].min() >= 0
    assert not Participating(setup=8, rate_scheme="non-negative").steps_normally
