"""How nested and mlmc split a budget, and what they say when it is too small for the noise."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from support import NORMAL_VAR, job, own_model

from scrflow.pipeline import run
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.schema.corrections import corrections_for, outdated_notices
from scrflow.tasks.risk.tail_noise import measure_tail_noise, normal_hazard

pytestmark = pytest.mark.filterwarnings("error")

JUMP = "outer_dimension = 2\ndef outer(self, z): return {'x': z[0] + 30 * (z[1] > 2.45)}"
RARE_PAYOFF = "def inner(self, state, z): return state['x'] + 1e5 * (z[0] > 4.265)"  # adds 1 to the mean


def findings(asked, seeds, decisions=None):
    prepared = prepare(asked)
    for seed in seeds:
        engine = MemoryEngine(prepared.problem.model, seed)
        for name, decision in (decisions or {}).items():
            engine.decide(name, lambda decision=decision: decision)
        yield asked._method.estimate(dataclasses.replace(prepared.problem, seed=seed), engine).findings


@pytest.mark.parametrize("level", [0.995, 0.01])
@pytest.mark.parametrize(("methods", "noise"), [("", 1.0), ("", 4.0), (JUMP, 1.0)])
def test_tail_noise_is_that_of_normal_theory_and_ignores_a_gap(tmp_path, methods, noise, level):
    """The jump's gap lies among the losses that are measured, and the jumped losses have a scale of their own."""
    prepared = prepare(job(own_model(tmp_path, methods), parameters={"noise": noise}, outer=40_000, inner=16))
    engine, (stage,) = MemoryEngine(prepared.problem.model, 1), prepared.stages
    engine.simulate(stage)
    found = measure_tail_noise(lambda statistic: engine.reduce(stage, statistic), stage, level, 0.0)
    jumping = stats.norm.sf(2.45) if methods and level > 0.5 else 1.0
    expected = noise / 4 * normal_hazard(min(level, 1 - level) / jumping)
    assert found.in_scales == pytest.approx(expected, rel=0.7 if methods else 0.3)
    assert found.direction == (1 if level > 0.5 else -1)


def relative_error(asked, seeds):
    exact = prepare(asked).problem.model.optional("exact_risk", 0.995)[0]
    return np.sqrt(np.mean([(found.scr / exact - 1) ** 2 for found in findings(asked, range(seeds))]))


def test_more_budget_gives_nested_less_error_on_the_put():
    errors = [relative_error(job("put", budget=2**power, sampler="sobol"), 10) for power in (17, 19, 21)]
    assert errors[2] < errors[1] / 1.3 < errors[0] / 1.3**2
    assert errors[2] < 0.005  # the best fixed splits give 0.0025


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_ten_times_the_budget_gives_more_paths_per_scenario(sampler):
    less, more = ([f.inner for f in findings(job("put", budget=b, sampler=sampler), range(3))] for b in (2e5, 2e6))
    assert np.median(more) >= 1.5 * np.median(less)


def test_a_small_budget_does_not_starve_the_first_level():
    error = relative_error(job("quadratic", "mlmc", budget=130_000, sampler="sobol"), 10)
    assert error < 0.18  # observed 0.09, and 0.38 with eight paths at level 0


@pytest.mark.parametrize("method", ["nested", "mlmc"])
@pytest.mark.parametrize(("level", "way"), [(0.995, "high"), (0.005, "low")])
def test_a_swamped_run_says_which_way_it_errs_and_covers(tmp_path, method, level, way):
    asked = job(own_model(tmp_path), method, budget=2e5, parameters={"noise": 30}, risk={"level": level})
    sign = 1 if way == "high" else -1
    for found in findings(asked, range(4)):
        assert f"probably too {way}" in found.warnings[0]
        assert sign * found.scr > NORMAL_VAR
        assert found.interval[0] < sign * NORMAL_VAR < found.interval[1]


@pytest.mark.parametrize("settings", [{"outer": 20_000, "inner": 64}, {"method": "mlmc", "budget": 2e6, "inner": 32}])
def test_a_payoff_that_most_scenarios_miss_makes_the_scr_too_low(tmp_path, settings):
    for found in findings(job(own_model(tmp_path, RARE_PAYOFF), **settings), range(3)):
        assert "rare payoff, so this SCR is probably too low" in found.warnings[0]
        assert found.scr < NORMAL_VAR + 1 < found.interval[1]


@pytest.mark.parametrize("settings", [{}, {"method": "mlmc"}, {"method": "mlmc", "variant": "adaptive"}])
@pytest.mark.parametrize(
    "inner",
    ["0 * z[0]", "state['x'] + 0 * z[0]", "1e9 * z[0]", "1.0 * (z[0] > 3)", "np.exp(6 * z[0])", "z[0] / 1e200"],
)
def test_no_raw_warning_whatever_the_noise(tmp_path, inner, settings):
    asked = job(own_model(tmp_path, f"def inner(self, state, z): return {inner}"), budget=60_000, **settings)
    for sampler in ("random", "sobol"):
        (found,) = findings(asked.changed({"method.sampler": sampler}), [1])
        assert found.interval[0] <= found.scr <= found.interval[1] < np.inf


def test_an_older_store_goes_on_with_its_decisions_and_an_older_study_starts_again():
    asked = job("put", budget=2e5, sampler="sobol")
    (found,) = findings(asked, [1], {"pilot": [1000, 20], "inner": 20})
    assert (found.outer, found.inner) == (9000, 20)
    for tables in (asked.to_dict(), job(method="mlmc", budget=2e5).to_dict()):
        assert not corrections_for(tables) and not outdated_notices(tables, [])
        assert corrections_for(tables, in_study=True)
    tables, of_format_2 = job(method="guided").to_dict(), ["guided: rare events"]
    assert corrections_for(tables, of_format_2, in_study=True)
    assert not corrections_for(job().to_dict(), in_study=True)


def test_a_store_that_outgrows_its_split_says_so(tmp_path):
    assert not run(job(budget=40_000), tmp_path).advice
    assert "in a new store" in run(job(budget=1e6), tmp_path).advice[0]


def test_mlmc_starts_all_levels_before_it_waits_and_takes_few_rounds(tmp_path):
    prepared, calls = prepare(job(own_model(tmp_path), "mlmc", budget=500_000, sampler="sobol")), []

    class Recording(MemoryEngine):
        def simulate(self, stage):
            calls.extend("s" * (stage.name not in self.stage_names()))
            super().simulate(stage)

        def reduce(self, stage, statistic):
            calls.append("r")
            return super().reduce(stage, statistic)

    prepared.job._method.estimate(prepared.problem, Recording(prepared.problem.model, 1))
    assert calls.count("s") >= 5
    assert "".join(calls).count("sr") == 3  # the pilot, and two rounds
