"""Method guided on rare events: a quick part of benchmarks/gauntlet.py, and what a result says it could have missed."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import NORMAL_VAR, figures, job, own_model

from scrflow.pipeline import open_run, resume, run, study
from scrflow.pipeline.runtime.runner import Runner

TESTS = Path(__file__).parents[2]
MODELS = TESTS.parent / "benchmarks" / "gauntlet_models.py"


def scattered(chance, cost):
    """An event in thin slices of a normal, which no proxy can learn."""
    return f"""
    outer_dimension, drivers = 2, ["x"]
    def outer(self, z): return {{"x": z[0], "other": z[1]}}
    def event(self, state): return {cost} * ((state["other"] + 9) * 1e4 % 1 < {chance})
    def inner(self, state, z): return state["x"] + self.noise * z[0] + self.event(state)
    """


def guided(model, **settings):
    return job(model, "guided", sampler="sobol", **settings)


@pytest.mark.parametrize("event", [["hidden", 0.003, 35.0], ["scattered", 0.002, 40.0]])
def test_the_gauntlets_jumps_are_inside_true_intervals(event):
    var, _ = runpy.run_path(str(MODELS))["Guarantee"](events=[event]).truth()
    asked = guided(f"{MODELS}:Guarantee", parameters={"events": [event]}, budget=2e5)
    (row,) = study(asked, 25, reference=var).rows
    assert row["coverage"] >= 0.82  # three standard errors under 95%
    assert row["rmse"] < 0.025 * var
    assert row["half_width"] < 3.5 * row["rmse"]


def test_an_event_as_common_as_was_stated_is_found(tmp_path):
    chance = run(guided(own_model(tmp_path, scattered(0, 0)), budget=1e5)).missed_event_chance
    asked = guided(own_model(tmp_path, scattered(chance, 1000), "event.py"), budget=1e5)
    results = [run(asked.changed({"seed": seed})) for seed in range(6)]
    assert chance < 5e-4
    assert sum(result.expected_shortfall > 4 for result in results) >= 5


def skewed(cost, chance=0):
    """Noise with heavy tails, which all scenarios share, and an event in whose scenarios it has the other sign."""
    return f"""
    outer_dimension, drivers = 2, ["x"]
    def outer(self, z): return {{"x": z[0], "other": z[1]}}
    def inner(self, state, z):
        event = (state["other"] + 9) * 1e4 % 1 < {chance}
        return state["x"] + np.where(event, -0.5, 0.5) * (np.exp(z[0]) - np.exp(0.5)) + {cost} * event
    """


def test_an_event_as_common_and_as_small_as_was_stated_is_found_through_shared_noise(tmp_path):
    chance = run(guided(own_model(tmp_path, skewed(0)), budget=1e5)).missed_event_chance
    asked = guided(own_model(tmp_path, skewed(1.5 * NORMAL_VAR, chance), "event.py"), budget=1e5)
    found = []
    for seed in range(10):
        run(asked.changed({"seed": seed}), store=(store := tmp_path / f"{seed}.zarr"))
        others = open_run(store).dataset("suspects1_at_0.995")["other"].to_numpy()
        found.append(np.count_nonzero((others + 9) * 1e4 % 1 < chance))
    assert chance < 1e-3
    assert sum(found) >= 19  # 30 are expected; this is two standard errors fewer


def test_a_tolerance_is_not_met_while_an_unseen_event_could_break_it(tmp_path):
    factory, settings = own_model(tmp_path), {"tolerance": 0.002, "parameters": {"noise": 0.01}}
    short = run(guided(factory, budget=4e4, **settings))
    assert short.scr - short.interval[0] < 0.002 * short.scr < short.missed_event_scr - short.scr
    assert short.tolerance_met is False

    met = run(guided(factory, **settings))
    assert met.tolerance_met
    assert met.scr < met.missed_event_scr <= 1.002 * met.scr
    rise = stats.norm.isf(0.005 - met.missed_event_chance) - NORMAL_VAR
    assert met.missed_event_scr - met.scr == pytest.approx(rise, rel=0.25)
    assert "could raise the SCR to" in str(met)
    assert "It could have missed an event rarer than 1 in" in met.report(tmp_path / "report.html").read_text("utf-8")


def test_a_handful_of_events_gives_a_true_interval(tmp_path):
    asked = guided(own_model(tmp_path, scattered(1e-4, 50)), budget=5e4, parameters={"noise": 0.1})
    (row,) = study(asked, 40, reference=stats.norm.isf(0.0049 / (1 - 1e-4))).rows
    assert row["coverage"] >= 0.9


@pytest.mark.parametrize(
    ("method", "settings", "scenarios"),
    [
        ("exact", {"outer": 4000}, 4000),
        ("nested", {}, 2000),
        ("mlmc", {"outer": 2**13, "inner": 8, "levels": 2}, 2**13),
    ],
)
def test_a_plain_sample_misses_what_it_fails_to_meet_once_in_twenty(method, settings, scenarios):
    result = run(job("put", method, **settings))
    assert stats.binom.pmf(0, scenarios, result.missed_event_chance) == pytest.approx(0.05)
    assert "Could have missed" in str(result)


def test_a_proxys_own_scr_can_miss_any_event():
    result = run(job("put", "lsmc", outer=2**12, correct=False))
    assert result.missed_event_chance == 1
    assert "an event of any chance" in str(result)


def test_swamping_noise_errs_on_the_high_side_and_says_so(tmp_path):
    unshared = "def inner(self, state, z): return state['x'] + 20 * np.sin(25 * z[0] + 900 * state['x'])"
    asked = job(own_model(tmp_path, unshared), "guided", budget=1e5)
    (row,) = study(asked, 25, reference=NORMAL_VAR).rows
    assert 0 < row["bias"] < 0.3 * NORMAL_VAR
    assert row["coverage"] >= 0.9
    assert "too high" in run(asked).warnings[0]


def test_the_smallest_budget_of_the_first_release_runs_and_warns():
    result = run(guided("equity-linked", budget=12_288))
    assert result.inner_paths <= 12_288
    assert any("too few to look for rare events" in warning for warning in result.warnings)


@pytest.mark.parametrize("sampler", ["antithetic", "sobol"])
@pytest.mark.parametrize("value", ["3 + 0 * z[0]", "z[0] ** 2"])
def test_a_loss_that_no_scenario_moves(tmp_path, sampler, value):
    factory = own_model(tmp_path, f"def inner(self, state, z): return {value} + 0 * state['x']")
    result = run(job(factory, "guided", sampler=sampler, budget=2e4))
    assert result.interval[0] - 1e-9 <= (3 if value[0] == "3" else 1) <= result.interval[1] + 1e-9


def test_a_shortfall_that_could_not_be_told_from_the_scr_is_flagged(tmp_path):
    capped = "def loss(self, state, value, value0): return np.minimum(value - value0, 2)"
    result = run(guided(own_model(tmp_path, capped), budget=2e4))
    assert result.expected_shortfall == pytest.approx(result.scr, abs=1e-3)
    assert any("given as the SCR itself" in warning for warning in result.warnings)


def test_an_event_that_only_the_survey_finds_is_laid_to_its_group(tmp_path):
    by_group = """
    value0 = [0.0, 0.0]
    def inner(self, state, z): return np.array([state["x"] + z[0], self.event(state) + 0 * z[0]])
    def policy_loss(self, state, values, value0): return values
    """
    result = run(guided(own_model(tmp_path, scattered(0.002, 20) + by_group), budget=2e5))
    assert result.groups[1]["expected_shortfall"] == pytest.approx(20 * 0.002 / 0.005, rel=0.35)


def test_a_store_of_the_first_release_says_that_it_predates_the_correction_and_resumes(tmp_path):
    store = tmp_path / "run.zarr"
    shutil.unpack_archive(TESTS / "format_1" / "guided.zip", store)
    old = open_run(store)
    assert old.missed_event_chance is None
    assert "interval predate a correction" in old.report(tmp_path / "old.html").read_text("utf-8")
    new = resume(store, changes={"cluster.kind": "inline"})
    assert new.interval[0] < old.interval[1] and old.interval[0] < new.interval[1]
    assert new.missed_event_chance > 0 and new.blocks_computed > 0
    assert "predate" not in new.report(tmp_path / "new.html").read_text("utf-8")
    again = resume(store, changes={"cluster.kind": "inline"})
    assert (figures(again), again.blocks_computed) == (figures(new), 0)


def test_neither_blocks_nor_stops_change_a_bit_of_a_run_that_meets_events(tmp_path, monkeypatch):
    asked, store = guided(own_model(tmp_path, scattered(0.002, 20)), budget=11e5), tmp_path / "store"
    calm, simulate, seen = run(asked), Runner.simulate, set()
    assert len(calm.convergence) > 1
    assert figures(run(asked.changed({"method.block_paths": 30_000}))) == figures(calm)

    def stop_at_each_new_sample(self, stage, *others):
        simulate(self, stage, *others)
        if stage.name.startswith(("scouts", "screening", "training", "suspects")) and stage.name not in seen:
            seen.add(stage.name)
            raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "simulate", stop_at_each_new_sample)
    for _ in range(8):
        with pytest.raises(KeyboardInterrupt):
            run(asked, store)
    assert figures(resume(store)) == figures(calm)
