"""Questions to outside software, whose value is linear."""

import math

import numpy as np
import pytest
from capital_cases import is_near
from outside_software import DRIVERS, SCR, exact, go_round, noisy, software_job
from support import NORMAL_VAR

from scrflow.pipeline import InputError, resume, run

QUESTIONS = {"capital.by_risk": True, "capital.stresses.up": {"y": 2.0}, "method.what_if.moves": {"x": -1.0}}
LSMC = {"name": "lsmc", "outer": 1024, "degree": 1, "forecast": 2**14}


def assert_true(result):
    for row, slope in zip(result.risks, (10, 5), strict=True):
        assert is_near(row["standalone"], row["standalone_interval"], slope * NORMAL_VAR)
        assert is_near(row["contribution"], row["contribution_interval"], SCR * slope**2 / 125)
    (moved,), (stress,) = result.what_if, result.stresses
    assert is_near(moved["scr"], moved["interval"], SCR) and np.ptp(moved["interval"]) < 0.25 * SCR
    assert (result.value0 - moved["value0"], stress["loss"]) == pytest.approx((10, 10), abs=1e-6)
    assert "not checked" not in str(result)


def paths_of(requests):
    return sum(int(row["paths"]) for rows in requests for row in rows)


@pytest.mark.parametrize(
    ("method", "keys", "value", "hand_offs"),
    [
        ({"budget": 60_000}, {"value0": None}, noisy, 3),
        ({"budget": 4000}, {"deterministic": True}, exact, 3),
        (LSMC, {}, noisy, 2),
    ],
    ids=["guided", "deterministic", "lsmc"],
)
def test_questions_from_the_start_take_no_further_hand_off(tmp_path, method, keys, value, hand_offs):
    job = software_job(tmp_path, method, exchange="out", **keys).changed(QUESTIONS)
    result, requests = go_round(job, tmp_path / "store", value)
    assert_true(result)
    assert len(requests) <= hand_offs and paths_of(requests) == result.inner_paths <= method.get("budget", math.inf)


def test_questions_to_a_finished_store_take_one_more(tmp_path):
    job = software_job(tmp_path, {"budget": 30_000}, exchange="out")
    before, requests = go_round(job, store := tmp_path / "store")
    after, further = go_round(job.changed(QUESTIONS | {"method.budget": 70_000}), store)
    assert_true(after)
    assert (len(requests), len(further), after.scr) == (3, 1, before.scr)
    assert paths_of(requests + further) == after.inner_paths <= 70_000
    assert resume(store).risks == after.risks


def test_a_program_answers_them(tmp_path):
    assert_true(run(software_job(tmp_path, LSMC).changed(QUESTIONS)))


def test_a_default_range_goes_with_a_move_and_a_stated_one_does_not(tmp_path):
    """Most of the tail lies beyond the 4.5 deviations of the old range."""
    job = software_job(tmp_path, LSMC, exchange="out").changed({"method.what_if.moves": {"x": -3.0}})
    (moved,) = go_round(job, tmp_path / "store")[0].what_if
    assert is_near(moved["scr"], moved["interval"], SCR) and np.ptp(moved["interval"]) < 0.1 * SCR
    stated = job.changed({"model.risk_drivers.x": DRIVERS["x"] | {"range": [-4.5, 4.5]}, "model.exchange": "other"})
    result, requests = go_round(stated, tmp_path / "stated")
    assert min(float(row["x"]) for rows in requests for row in rows) == -4.5
    assert any("scenarios leave the `range` of x" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="x = -5 is outside its `range`"):
        run(stated.changed({"capital.stresses.far": {"x": -5}}), tmp_path / "stated")


def test_a_job_with_no_hand_off_to_spare_says_that_nothing_has_checked_it(tmp_path):
    result, requests = go_round(software_job(tmp_path, LSMC | {"exchanges": 1}, exchange="out"), tmp_path / "store")
    assert len(requests) == 1 and "proxy only, not checked" in str(result)
    assert "Raise method.exchanges" in " ".join(result.advice)
