"""Losses with floors, atoms, rare jumps and rare payoffs must give a true interval, or say that they cannot."""

import math

import pytest
from scipy import stats
from support import NORMAL_VAR, job, own_model

from scrflow.pipeline import run, study

TODAY = "value0 = None\ntoday_dimension = 2\ndef today(self, z): return 5 * z[0]\n"


def floored(floor):
    return f"def loss(self, state, value, value0): return np.maximum(value - value0 - {floor}, 0)"


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "guided", "budget": 2e5},
        {"method": "mlmc", "budget": 1e7, "today_paths": 2**14},
        {"method": "nested", "outer": 2**15, "inner": 64, "today_paths": 2**14},
        {"method": "lsmc", "outer": 2**16, "degree": 1, "today_paths": 2**14},
    ],
)
def test_the_error_in_todays_value_is_weighed_in_the_tail(tmp_path, settings):
    """Below its floor the loss does not depend on today's value at all."""
    result = run(job(own_model(tmp_path, TODAY + floored(2), "floored.py"), parameters={"noise": 0.1}, **settings))
    assert result.interval[1] - result.interval[0] >= 2 * 1.95 * result.value0_standard_error
    assert abs(result.scr - (NORMAL_VAR - 2)) < result.interval[1] - result.interval[0]


def test_the_shortfall_above_a_floor_at_which_the_var_lies(tmp_path):
    result = run(job(own_model(tmp_path, floored(3)), "mlmc", budget=2e7))
    low, high = result.expected_shortfall_interval
    assert low < (stats.norm.pdf(3) - 3 * stats.norm.sf(3)) / 0.005 < high < low + 0.15


def test_a_tail_that_the_pilot_never_meets(tmp_path):
    rare = """
    outer_dimension = 2
    def outer(self, z): return {"x": (z[0] > 2.45) * np.exp(z[1] / 2) * 1e6}
    """
    var = 1e6 * math.exp(stats.norm.isf(0.005 / stats.norm.sf(2.45)) / 2)
    (row,) = study(job(own_model(tmp_path, rare), "mlmc", budget=3e5, sampler="sobol"), 20, reference=var).rows
    assert row["coverage"] >= 0.8
    assert row["mape"] < 0.2


def test_mlmc_says_when_payoffs_are_too_rare_for_its_paths(tmp_path):
    digital = own_model(tmp_path, "def inner(self, state, z): return 100.0 * (0.3 * state['x'] + z[0] > 3.3)")
    for seed in range(5):
        result = run(job(digital, "mlmc", seed=seed, budget=1e6, sampler="sobol"))
        assert result.interval_omits == ["inner bias"]
        assert "Too few paths" in result.warnings[0]


def test_guided_covers_an_atom_under_inner_noise(tmp_path):
    whole = own_model(tmp_path, "def outer(self, z): return {'x': np.floor(2 * z[0]).astype(int)}")
    (row,) = study(job(whole, "guided", budget=2e5, sampler="sobol"), 12, reference=5.0).rows
    assert row["coverage"] >= 0.9
    assert row["half_width"] < 0.2


@pytest.mark.parametrize("method", ["guided", "mlmc"])
@pytest.mark.parametrize(
    ("methods", "settings", "reason"),
    [(floored(3), {}, "SCR is zero"), (TODAY, {"today_paths": 2**14}, "today's value alone")],
)
def test_a_tolerance_out_of_reach_ends_early_and_says_why(tmp_path, method, methods, settings, reason):
    result = run(job(own_model(tmp_path, methods), method, tolerance=0.005, budget=1e8, **settings))
    assert result.tolerance_met is False
    assert reason in result.warnings[-1]
    assert result.inner_paths < 5e7


@pytest.mark.parametrize("method", ["guided", "mlmc"])
def test_more_paths_from_today_and_a_smaller_budget_on_a_store(tmp_path, method):
    factory, store = own_model(tmp_path, TODAY), tmp_path / "store"
    first = run(job(factory, method, budget=3e5, today_paths=2**14), store)
    second = run(job(factory, method, budget=4e6, today_paths=2**21), store)
    assert second.value0_standard_error < first.value0_standard_error / 10
    assert "store's next round" in run(job(factory, method, budget=1e6, today_paths=2**14), store).advice[0]


@pytest.mark.parametrize("cap", [2.5, 2.62])
def test_guided_covers_a_loss_that_is_capped_just_below_or_above_the_quantile(tmp_path, cap):
    """Beyond the cap a loss does not move with its value, and the proxy's curve is far from smooth."""
    capped = own_model(tmp_path, f"def loss(self, state, value, value0): return np.minimum(value - value0, {cap})")
    (row,) = study(job(capped, "guided", budget=1e5, sampler="sobol"), 20, reference=min(cap, NORMAL_VAR)).rows
    assert row["coverage"] >= 0.85
    assert row["mape"] < 0.005
