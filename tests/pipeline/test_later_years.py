"""A model that ages, in its later years: the trial before a projection, and the martingale of `scrflow check`."""

import re

import numpy as np
import pytest
from capital_cases import external_job, linear_value
from outside_software import software_job
from saver import ITEMS, changing_step, fees, saver
from support import job, own_model

from scrflow.pipeline import InputError, Job
from scrflow.pipeline.runs.checks import martingale
from scrflow.pipeline.runs.checks.verdict import check
from scrflow.pipeline.runs.preparation import as_bad_input, prepare
from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.contract.ageing_trial import require_ageing
from scrflow.tasks.contract.probe import changed_answers

INNER = "def inner(self, state, z, year):\n    value = super().inner(state, z, year)\n    return {}\n"
RARE_CLAIM = changing_step("after['cash_flow'] -= 3000 * (z[1] > 3.431614)") + (
    "def expenses(self, year):\n    return super().expenses(year) * (1 + 3000 * 0.0003 / 2)\n"
)
NO_RISK = """
def step(self, state, z, year, pricing=False):
    return super().step(state, 0.1 + 0 * z, year, True)
def inner(self, state, z, year):
    return super().inner(state, 0.15 + 0 * z, year)
"""


def model_of(folder, methods="", **parameters):
    return prepare(job(saver(folder, methods), parameters=parameters)).problem.model


def tried(model):
    with as_bad_input():
        return require_ageing(model, 1)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (changing_step("if year == 6: del after['fund']"), "lost the entry 'fund' of the state in year 6"),
        (changing_step("if pricing: del after['discount']"), "lost the entry 'discount' .* under pricing"),
        (changing_step("after['cash_flow'] *= np.sqrt(6.5 - year)"), "NaN as 'cash_flow' in year 7"),
        (changing_step("if year == 3: after['fund'] = after['fund'][1:]"), "returned shape .* in year 3"),
        (changing_step("after['fund'] += pricing * after['fund'].mean()"), r"step\(\) in year 1 under pricing mixes"),
        (changing_step("after['fund'] += year * np.random.rand()"), r"step\(\) in year 1 gave two different"),
        (INNER.format("value.T if year == 5 else value"), r"inner\(\) .* returned shape"),
        (INNER.format("value - (year > 2) * z[0].mean()"), r"inner\(\) in year 4 mixes"),
        ("unhedgeable = [2]", "unhedgeable must list distinct rows"),
        ("def loss(self, state, value, value0):\n    return value - value0", r"Remove loss\(\)"),
    ],
)
def test_a_fault_of_a_later_year_is_found_by_the_trial(tmp_path, methods, message):
    model = model_of(tmp_path, methods)
    with pytest.raises(InputError, match=message):
        tried(model)


def test_what_cannot_age_is_refused_with_the_reason(tmp_path):
    jobs = {
        r"Mine has no method step\(\)\. A model that ages has `years`": job(own_model(tmp_path)),
        "does not. Use life-insurer": job(),
        "Outside software cannot age yet": software_job(tmp_path),
        "Valuations from files cannot age yet": external_job(tmp_path / "values.csv", linear_value()),
    }
    for message, refused in jobs.items():
        model = prepare(refused).problem.model
        with pytest.raises(InputError, match=message):
            tried(model)


def test_the_trials_answers_show_a_change_in_a_later_year(tmp_path):
    changes = ("", "", ITEMS, INNER.format("value + (year == 6)"))
    first, *others = (tried(model_of(tmp_path, methods)) for methods in changes)
    by_year = ["inner() by year", "inner() by year under pricing"]
    assert [changed_answers(found, first) for found in others] == [[], [], by_year]


@pytest.fixture
def findings(tmp_path, monkeypatch):
    """With as many paths on any machine."""
    monkeypatch.setattr(martingale, "_affordable_paths", lambda trial: 2**18)

    def of(methods="", seeds=(1,), **parameters):
        ageing = Ageing(model_of(tmp_path, methods, **parameters))
        return [finding for seed in seeds for finding in martingale.ageing_findings(ageing, seed)]

    return of


@pytest.mark.parametrize(
    "methods",
    [
        changing_step("after['cash_flow'] *= 2"),
        changing_step("after['cash_flow'] *= year != 4"),
        changing_step("after['discount'] *= 0.99"),
        changing_step("after['cash_flow'] -= (year == 7) * np.maximum(50 - after['fund'], 0)"),
        INNER.format("value * state['discount']"),
        INNER.format("value + state['cash_flow']"),
        changing_step("if year == 6 and pricing: del after['fund']"),
    ],
)
def test_a_slip_fails_the_martingale(findings, methods):
    assert [found.status for found in findings(methods, range(3))] == ["failed"] * 3


def test_a_run_off_that_ends_too_soon_fails_in_its_last_year(findings):
    (found,) = findings("def fees(self, state, year):\n    return state['fund'] * (1 - 0.95 ** (12 - year))")
    assert found.status == "failed" and "in year 7" in found.detail and "`years` may also end" in found.detail


def test_a_real_world_drift_is_measured_and_an_idle_pricing_is_named(findings):
    drifting = "def step(self, state, z, year, pricing=False):\n    return super().step(state, z, year)"
    failed, idle = findings(drifting, years=1)
    gap = float(re.search(r"The gap is (\S+)", failed.detail)[1])
    assert gap == pytest.approx(fees(1) * np.expm1(0.05), rel=0.01)
    assert (failed.status, idle.name, idle.status) == ("failed", "pricing", "warning")


def test_a_small_gap_is_shown_and_passes(findings):
    (found,) = findings(changing_step("after['cash_flow'] += 0.005"), years=1)
    gap = float(re.search(r"the largest gap is (\S+)", found.detail)[1])
    assert found.status == "passed" and gap == pytest.approx(0.005 * np.exp(-0.04), abs=5e-4)


@pytest.mark.parametrize("seeds", [range(2), pytest.param(range(2, 50), marks=pytest.mark.long)])
@pytest.mark.parametrize(("methods", "wobble"), [("", 0.0), (ITEMS, 0.05), (NO_RISK, 0.0), (RARE_CLAIM, 0.0)])
def test_a_sound_model_does_not_fail(findings, methods, wobble, seeds):
    statuses = {found.status for found in findings(methods, seeds, wobble=wobble) if found.name == "martingale"}
    assert statuses <= ({"passed", "skipped"} if methods == RARE_CLAIM else {"passed"})


def test_a_noisy_model_does_not_pass_on_too_few_paths(findings):
    (found,) = findings(INNER.format("value + 1e4 * np.sin(1e4 * (year + 1) * z[0])"))
    assert found.status != "passed"


def test_check_fails_a_job_whose_model_is_no_martingale(tmp_path):
    verdict = check(job(saver(tmp_path, changing_step("after['cash_flow'] *= 2"))))
    assert not verdict.passed and "failed   martingale" in str(verdict)


def test_check_counts_the_projection(tmp_path):
    tables = {"model": {"factory": saver(tmp_path)}, "method": {"name": "nested", "outer": 1000, "inner": 4}}
    plain, verdict = check(Job(**tables)), check(Job(**tables, orsa={"years": 2, "checked_paths": 256, "inner": 64}))
    found, valuations = verdict.to_dict()["costs"]["orsa"], 256 * 3 * 2 * 64
    assert plain.costs.orsa is None and verdict.costs.store_bytes > plain.costs.store_bytes
    assert found["inner_paths"] > valuations and found["steps"] > 2 * 2**17
    assert verdict.costs.core_seconds > found["core_seconds"] > 0
    assert f"{found['inner_paths']:,} inner paths" in str(verdict)


def test_the_life_insurers_small_drift_does_not_fail(monkeypatch):
    monkeypatch.setattr(martingale, "_affordable_paths", lambda trial: 2**18)
    verdict = check(Job(model={"name": "life-insurer"}, orsa={"years": 2}))
    assert [found.status for found in verdict.checks if found.name == "martingale"] == ["passed"]
