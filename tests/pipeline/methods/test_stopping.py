"""When guided may say that its tolerance is met."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from guided_samples import WIDEST, generation
from outside_software import SCR, go_round, software_job
from support import NORMAL_VAR, job, own_model

from scrflow.pipeline import run
from scrflow.pipeline.methods.guided.plans import GuidedRound
from scrflow.pipeline.methods.guided.stopping import has_fresh_rows, judge, with_fresh_rows
from scrflow.tasks.guided.correction import measure

DESIGN = SimpleNamespace(widest_scale=WIDEST, inner=10, survey_paths=100)


def plan(aimed, survey, generation=1):
    spent = 10 * aimed + 100 * survey
    return GuidedRound(generation=generation, design=DESIGN, outer=1, aimed=aimed, survey=survey, today=0, spent=spent)


def doubts(curves, measured, allowed, earlier=()):
    """Those that stand in the way of a stop."""
    rounds = [*earlier, plan(*curves.rows.sampling.counts)]
    verdict = judge(rounds, curves, measured, of_today=0.0, allowed=allowed, stretch=1.0)
    found = [reason for reason, error in verdict.doubts.items() if error > allowed]
    assert not found or verdict.half_width > allowed or verdict.least_growth > 1  # the next round must add rows
    return " ".join(found)


@pytest.fixture(scope="module")
def sound():
    return (curves := generation(0, 4000, 1000)), measure(curves, WIDEST)


def test_a_stop_needs_the_tolerance_met_before_the_fresh_rows_too(sound):
    half_width = sound[1].var.half_width
    assert not doubts(*sound, 2 * half_width)
    assert "Fresh scenarios have not confirmed" in doubts(*sound, 1.01 * half_width)


def test_rows_that_an_earlier_round_saw_confirm_nothing(sound):
    allowed = 2 * sound[1].var.half_width
    assert not doubts(*sound, allowed, [plan(3200, 1000), plan(4000, 1000)])
    assert "Too few fresh" in doubts(*sound, allowed, [plan(3900, 500)])
    assert "Too few fresh" in doubts(*sound, allowed, [plan(2000, 900)])
    assert not doubts(*sound, allowed, [plan(3900, 900, generation=0)])


def test_fresh_rows_that_move_the_scr_do_not_confirm_it():
    """Only the newest survey rows meet an event, and so often that its chance seems well measured."""
    curves = generation(0, 4000, 20_000, planted=dict.fromkeys(range(-40, 0), (0.0, np.full(4, 30.0))))
    measured = measure(curves, WIDEST)
    assert "moved the SCR" in doubts(curves, measured, 1.5 * measured.var.half_width)


def test_no_stop_on_a_variance_of_a_few_scenarios_unless_it_is_negligible(sound):
    curves, measured = sound[0], replace(sound[1], events=2.0)
    assert "rests on about 2 scenarios" in doubts(curves, measured, 5 * measured.var.half_width)
    assert not doubts(curves, measured, 20 * measured.var.half_width)


@pytest.mark.parametrize("loss", [2.3, 3.0, 30.0])
def test_no_stop_on_the_cliff_of_one_row(loss):
    curves = generation(1, planted={0: (0.0, loss + np.array([-0.3, -0.1, 0.1, 0.3]))})
    assert doubts(curves, measure(curves, WIDEST), 0.05 * NORMAL_VAR)


def test_every_enlargement_can_confirm_a_stop_if_the_budget_allows():
    for held in range(2, 60):
        last, wanted = plan(held, held), plan(held + 1, held)
        larger = with_fresh_rows(last, wanted, math.inf)
        assert has_fresh_rows([last, larger])
        assert larger == plan(larger.aimed, held)
        assert with_fresh_rows(last, wanted, wanted.spent) == wanted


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


def test_three_hand_offs_can_confirm_a_tolerance_and_do_not_meet_one_that_they_cannot(tmp_path):
    asked = software_job(tmp_path, {"budget": 40_000}, exchange="out")
    first, requests = go_round(asked, store := tmp_path / "store")
    assert len(requests) == 3
    reached = max(np.ptp(first.interval) / 2, first.missed_event_scr - first.scr) / first.scr
    result, more = go_round(asked.changed({"method.tolerance": 3 * reached}), store)
    assert (result.tolerance_met, more) == (True, [])
    assert result.scr == pytest.approx(SCR, rel=3 * reached)

    barely = 1.001 * np.ptp(first.interval) / 2 / first.scr
    result, more = go_round(asked.changed({"method.tolerance": barely, "method.budget": 10**6}), store)
    assert (result.tolerance_met, more) == (False, [])
    assert "Fresh scenarios have not confirmed" in " ".join(result.warnings)
