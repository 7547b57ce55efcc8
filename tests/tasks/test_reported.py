import numpy as np
import pytest

from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.capital.reported import Adjustments
from scrflow.tasks.estimate import Z95, Estimate, jackknife_half_width

TERMS = Adjustments(add_ons=35, tax_rate=0.25, tax_limit=140, risk_margin=40)


def around(value, half_width):
    return Figure(Estimate(value, value - half_width, value + half_width))


@pytest.mark.parametrize(("var", "relief", "net"), [(365, 100, 300), (525, 140, 420), (965, 140, 860), (-135, 0, -100)])
def test_relief_stops_at_its_limit_and_is_never_negative(var, relief, net):
    assert (TERMS.tax_relief(var), TERMS.net_scr(var)) == (relief, net)


def test_each_end_of_an_interval_has_its_own_side_of_the_limit():
    var = Estimate(525, 495, 565, bias=10)
    assert TERMS.net(var).interval == (390, 460)
    ratio = TERMS.solvency_ratio(around(880, 0), Figure(var))
    assert (ratio.value, *ratio.interval) == pytest.approx((2, 840 / 460, 840 / 390))
    assert TERMS.solvency_ratio(around(880, 0), around(10, 45)) is None


@pytest.mark.parametrize("funds", [300.0, 2.0, -150.0])
def test_a_plain_quotient_has_fiellers_interval(funds):
    first, second = np.random.default_rng(1).standard_normal((2, 16))
    of_funds, of_var = 2 * first + second, 1.5 * first - second / 2
    spread = np.cov([of_funds, of_var]) * (jackknife_half_width(first) ** 2 / first.var(ddof=1))
    spread += np.diag([5.0**2, 8.0**2])
    roots = np.roots([100**2 - spread[1, 1], -2 * (100 * funds - spread[0, 1]), funds**2 - spread[0, 0]])
    figures = Figure(around(funds, 5).sampled, of_funds), Figure(around(100, 8).sampled, of_var)
    assert Adjustments().solvency_ratio(*figures).interval == pytest.approx(sorted(roots), abs=1e-4)


@pytest.mark.parametrize("var", [490, 525, 560])
def test_the_ratio_is_held_95_times_in_100_beside_the_limit_and_on_it(var):
    truth, count = 840 / (var + 35 - min(0.25 * (var + 35), 140)), 600
    errors = np.random.default_rng(var).standard_normal((count, 2)) * [25, 30]
    ratios = [TERMS.solvency_ratio(around(880 + f, Z95 * 25), around(var + v, Z95 * 30)) for f, v in errors]
    held = np.mean([ratio.low <= truth <= ratio.high for ratio in ratios])
    assert held == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / count))
