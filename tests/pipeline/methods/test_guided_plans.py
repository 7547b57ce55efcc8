"""How method guided pairs its paths, answers a case, and stops."""

import numpy as np
import pytest
from outside_software import SCR, go_round, software_job
from support import NORMAL_VAR, job, own_model

from scrflow.pipeline import InputError, run
from scrflow.pipeline.runs.preparation import prepare

SHARED = "def inner(self, state, z): return state['x'] + 20 * np.sin(9 * z[0])\n"
UNSHARED = "def inner(self, state, z): return state['x'] + 3 * np.sin(25 * z[0] + 900 * state['x'])\n"


def guided(model, **settings):
    return job(model, "guided", sampler="sobol", **settings)


def chosen(result):
    return {choice["name"]: choice["value"] for choice in result.choices}


def holds(result, truth):
    """Twice as wide, so that no test hangs on its seed."""
    return 2 * (result.interval[0] - result.scr) <= truth - result.scr <= 2 * (result.interval[1] - result.scr)


def test_noise_that_today_shares_leaves_the_scr_and_stays_in_own_funds(tmp_path):
    today = "value0, today_dimension, value_is_own_funds = None, 1, True\n"
    today += "def today(self, z): return 20 * np.sin(9 * z[0])\n"
    asked = job(own_model(tmp_path, SHARED + today), "guided", budget=1e5).changed({"capital": {}})
    result = run(asked)
    assert result.errors["reference and today"] < 1e-9 < 0.05 < result.value0_standard_error
    assert result.scr == pytest.approx(NORMAL_VAR, abs=0.005)
    assert result.pairing_gain > 1000
    assert np.hypot.reduce(list(result.errors.values())) == pytest.approx(np.ptp(result.interval) / 2)
    assert np.ptp(result.solvency_ratio_interval) > 2 * 1.96 * result.value0_standard_error / result.scr
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    assert all(text in page for text in ("Error by component", "effective sample size", "multiple of the reference"))


def test_a_year_between_today_and_the_horizon_is_paired_on_the_later_steps(tmp_path):
    """Only the second of today's two normals is the inner one."""
    today = "value0, today_dimension = None, 2\ndef today(self, z): return z[0] + 20 * np.sin(9 * z[1])\n"
    result = run(job(own_model(tmp_path, SHARED + today), "guided", budget=1e5))
    assert 0 < result.errors["reference and today"] < result.value0_standard_error / 3
    assert holds(result, NORMAL_VAR)


def test_where_sharing_gains_nothing_it_costs_next_to_nothing(tmp_path):
    result = run(guided(own_model(tmp_path, UNSHARED), budget=2e5))
    assert (chosen(result)["multiple of the reference"], result.pairing_gain) == (0, 1)
    assert chosen(result)["paths from the reference"] <= result.inner_paths / 50
    assert holds(result, NORMAL_VAR)


def test_software_that_gives_other_paths_for_one_seed_is_not_paired(tmp_path):
    rng = np.random.default_rng(0)

    def value(row):
        return 100 + 10 * float(row["x"]) - 5 * float(row["y"]) + rng.normal(0, 8 / int(row["paths"]) ** 0.5)

    result, _ = go_round(software_job(tmp_path, {"budget": 40_000}, exchange="out"), tmp_path / "store", value)
    assert result.pairing_gain == 1
    assert holds(result, SCR)


def test_a_thousand_drivers_are_accepted_and_no_more(tmp_path):
    many = """
    outer_dimension = {0}
    def outer(self, z): return {{f"x{{i}}": row for i, row in enumerate(z)}}
    def inner(self, state, z): return sum(state.values()) / 1000**0.5 + z[0]
    """
    with pytest.raises(InputError, match="1,001 drivers"):
        run(guided(own_model(tmp_path, many.format(1001), "more.py"), budget=3e4))
    assert prepare(guided(own_model(tmp_path, many.format(1000)), budget=1e5)).stages


def test_no_round_is_out_of_proportion_and_the_last_was_foreseen_to_be_enough(tmp_path):
    result = run(guided(own_model(tmp_path, UNSHARED), tolerance=0.002), tmp_path / "store")
    spent = np.array([point["inner_paths"] for point in result.convergence])
    assert result.tolerance_met and len(spent) > 2
    assert (spent[1:] <= 5 * spent[:-1]).all() and spent[-1] >= 1.2 * spent[-2]


def test_an_interval_that_is_narrow_by_luck_does_not_meet_a_tolerance(tmp_path):
    """The tolerance is set between the half-width and its forecast, in a store whose budget is spent."""
    lucky = 0
    for seed in range(6):
        asked, store = guided(own_model(tmp_path, UNSHARED), seed=seed, budget=2e5), tmp_path / f"{seed}.zarr"
        first = run(asked, store)
        reached = max(np.ptp(first.interval) / 2, first.missed_event_scr - first.scr) / first.scr
        assert run(asked.changed({"method.tolerance": 4 * reached}), store).tolerance_met
        barely = run(asked.changed({"method.tolerance": 1.001 * reached}), store)
        lucky += not barely.tolerance_met and "Fresh scenarios have not confirmed" in barely.warnings[-1]
    assert lucky


@pytest.mark.parametrize(
    ("methods", "noise", "scr"),
    [
        ("", 0.0, NORMAL_VAR),
        ("def loss(self, state, value, value0): return np.minimum(value - value0, 2)", 0.1, 2.0),
        ("def outer(self, z): return {'x': np.floor(2 * z[0])}", 0.0, 5.0),
    ],
    ids=["deterministic", "capped", "whole numbers"],
)
def test_models_with_little_or_no_variance_still_stop(tmp_path, methods, noise, scr):
    result = run(job(own_model(tmp_path, methods), "guided", tolerance=0.01, parameters={"noise": noise}))
    assert result.tolerance_met
    assert result.scr == pytest.approx(scr, rel=0.02)
    assert result.inner_paths < 2e6


def test_a_second_generation_has_the_level_of_the_tail_and_keeps_enough_paths():
    """The put is out of the money in the tail, so with few paths many scenarios would have none that pays."""
    for seed in range(5):
        result = run(job("put", "guided", seed=seed, parameters={"strike": 80}, sampler="sobol", budget=2e6))
        choices = {choice["name"]: choice["value"] for choice in result.choices}
        assert (choices["rounds"], choices["rounds in the estimate"]) == (2, 1)
        assert abs(choices["offset of the proxy"]) < choices["tail scale"] / 10
        assert result.scr == pytest.approx(result.exact_scr, rel=5e-4)
