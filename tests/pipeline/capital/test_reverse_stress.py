"""The reverse stress test, against closed forms."""

import numpy as np
import pytest
from capital_cases import BASE, NAMES, SLOPES, covariance, external_job, linear_value, real_world
from outside_software import DRIVERS, go_round, software_job
from scipy.stats import norm

from scrflow.pipeline import InputError, Job, open_run, resume, run

MODEL = """
import numpy as np

class Book:
    outer_dimension, inner_dimension = 3, 1
    drivers = ["a", "b"]

    def __init__(self, fall="30 * a - 40 * b", value0=250.0, share=1.0):
        self.fall, self.value0, self.share = fall, value0, share

    def outer(self, z):
        return {"a": z[0], "b": 0.6 * z[0] + 0.8 * z[1], "no_driver": z[2]}

    def inner(self, state, z):
        fall = eval(self.fall, {"np": np}, dict(state))
        return self.value0 - fall + 20 * np.sin(40 * z[0] + 300 * state["a"])

    def loss(self, state, value, value0):
        return self.share * (value0 - value)
"""
COVARIANCE, FALLS = np.array([[1, 0.6], [0.6, 1]]), np.array([30.0, -40.0])
DEVIATION = np.sqrt(FALLS @ COVARIANCE @ FALLS)
GUIDED, LSMC = {"budget": 100_000}, {"name": "lsmc", "outer": 2048, "degree": 2}
UNCHECKED = "proxy only, not checked"


def job(folder, asked, method=GUIDED, capital=None, **parameters):
    (folder / "book.py").write_text(MODEL)
    model, capital = {"factory": f"{folder}/book.py:Book", **parameters}, {"reverse_stress": asked, **(capital or {})}
    return Job(model=model, method=method, capital=capital, cluster={"kind": "inline"})


def assert_chance(found, truth, within=1.5):
    low, high = found["chance_interval"]
    assert truth / within < low <= truth <= high < truth * within


def point_of(scenario):
    return list(scenario["drivers"].values())


@pytest.mark.parametrize(("method", "amount"), [(GUIDED, 180.0), (LSMC, 100)])
def test_a_linear_loss_has_its_closed_forms_without_state_at_and_a_resume_values_nothing(tmp_path, method, amount):
    result = run(job(tmp_path, amount, method), tmp_path / "store")
    found = result.reverse_stress
    assert found["loss"] == amount
    assert_chance(found, norm.sf(amount / DEVIATION))
    (scenario,) = found["scenarios"]
    assert point_of(scenario) == pytest.approx(amount * COVARIANCE @ FALLS / DEVIATION**2, abs=0.1)
    assert scenario["distance"] == pytest.approx(amount / DEVIATION, rel=0.01)
    assert scenario["valued_loss"] == pytest.approx(amount, rel=0.01)
    assert UNCHECKED not in str(result) and "Likeliest scenarios" in str(result) and not result.warnings
    assert result.inner_paths <= method.get("budget", np.inf)
    again = resume(tmp_path / "store")
    assert (again.reverse_stress, again.inner_paths, again.blocks_computed) == (found, result.inner_paths, 0)


def test_a_hedged_book_has_two_causes_and_true_takes_its_value_as_own_funds(tmp_path):
    result = run(job(tmp_path, True, fall="np.maximum(-60 * a, 55 * a)"))
    found = result.reverse_stress
    assert found["loss"] == 250 and "today's value, 250, as own funds" in result.advice[0]
    assert_chance(found, norm.sf(250 / 60) + norm.sf(250 / 55))
    assert [own["drivers"]["a"] for own in found["scenarios"]] == pytest.approx([-250 / 60, 250 / 55], rel=0.02)


def test_valuations_find_a_jump_that_the_proxy_has_never_met(tmp_path):
    found = run(job(tmp_path, 250.0, LSMC, fall="10 * b + 300 * (a > 4.2)")).reverse_stress
    assert_chance(found, norm.sf(4.2))
    (scenario,) = found["scenarios"]
    assert 4.2 < scenario["drivers"]["a"] < 4.3 and scenario["valued_loss"] > 300


def test_fitting_files_give_the_proxys_answer_and_say_so(tmp_path):
    result = run(external_job(tmp_path / "fit.csv", linear_value(), capital={"reverse_stress": True}))
    found, variance = result.reverse_stress, SLOPES @ covariance() @ SLOPES
    assert_chance(found, norm.sf(250 / np.sqrt(variance)), within=1.1)
    expected = BASE + 250 * covariance() @ SLOPES / variance
    assert [own["drivers"] for own in found["scenarios"]] == [
        pytest.approx(dict(zip(NAMES, expected, strict=True)), 1e-3)
    ]
    assert f"Reverse stress: {UNCHECKED}" in str(result)


def test_with_exchange_it_shares_the_hand_offs_or_adds_one_to_a_finished_store(tmp_path):
    def asking(name, **capital):
        (tmp_path / name).mkdir(exist_ok=True)
        own = software_job(tmp_path / name, {"budget": 40_000}, exchange="requests", min_paths=4, risk_drivers=DRIVERS)
        return go_round(Job._at(tmp_path / name, own.to_dict() | capital), tmp_path / name / "store")

    capital, truth = {"reverse_stress": 40.0, "stresses": {"crash": {"x": -2.0}}}, norm.sf(40 / np.hypot(10, 5))
    result, requests = asking("first", capital=capital)
    assert len(requests) == 3 and sum(int(row["paths"]) for rows in requests for row in rows) == result.inner_paths
    assert result.inner_paths <= 40_000
    assert_chance(result.reverse_stress, truth)
    assert point_of(result.reverse_stress["scenarios"][0]) == pytest.approx([-3.2, 1.6], abs=0.15)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("Reverse stress test", "crash", "Drivers in those scenarios"))

    asking("later")
    own = software_job(tmp_path / "later", {"budget": 80_000}, exchange="requests", min_paths=4)
    result, requests = go_round(Job._at(own._folder, own.to_dict() | {"capital": capital}), tmp_path / "later/store")
    assert len(requests) == 1
    assert_chance(result.reverse_stress, truth)


@pytest.mark.parametrize("asked", [0, -5.0, float("inf"), float("nan"), "all", [100]])
def test_an_amount_must_be_positive_and_finite(tmp_path, asked):
    with pytest.raises(InputError, match=r"capital\.reverse_stress.*(above 0|finite)"):
        job(tmp_path, asked)


@pytest.mark.parametrize(
    ("asked", "keys", "message"),
    [
        (True, {"share": 0.9}, "those of Book are not known"),
        (True, {"value0": -3.0}, "own funds are -3 today"),
        (True, {"capital": {"own_funds": 0.0}}, "own funds are 0 today"),
        (100, {"method": {"name": "nested", "outer": 1024, "inner": 2}}, "method nested holds none"),
        (1e6, {}, r"no scenario was found that loses 1e\+06.* is 26\d\."),
        (200, {"fall": "np.minimum(40 * a, 120)"}, r"in a trial with few paths, is 1(19|20)"),
    ],
)
def test_a_question_with_no_answer_is_refused_before_any_work(tmp_path, asked, keys, message):
    with pytest.raises(InputError, match=message):
        run(job(tmp_path, asked, **keys), tmp_path / "store")
    assert not (tmp_path / "store").exists()


def test_given_scenarios_are_refused(tmp_path):
    table = np.column_stack([np.arange(2000), real_world(2000).T])
    np.savetxt(tmp_path / "world.csv", table, "%.9g", ",", header=",".join(["id", *NAMES]), comments="")
    model = {"scenarios": str(tmp_path / "world.csv"), "value0": 250.0}
    with pytest.raises(InputError, match="say nothing of how likely"):
        run(external_job(tmp_path / "fit.csv", linear_value(), model=model, capital={"reverse_stress": 10.0}))


def test_an_amount_that_only_valuations_show_to_be_out_of_reach_leaves_the_store_whole(tmp_path):
    """The trial's noise hides that the loss stops just short."""
    store = tmp_path / "store"
    before = run(job(tmp_path, False, LSMC, fall="np.minimum(40 * a, 120)"), store)
    with pytest.raises(InputError, match=r"by valuation, is 1[12]\d.*lost nothing"):
        resume(store, changes={"capital.reverse_stress": 135.0})
    assert open_run(store).scr == before.scr
    assert_chance(resume(store, changes={"capital.reverse_stress": 100.0}).reverse_stress, norm.sf(2.5))
