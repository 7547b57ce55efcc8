import json
import math

import numpy as np
import pytest
from support import NORMAL_VAR, figures, job, own_model

from scrflow.pipeline import resume, run, study
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError

# Own funds are ratio (10 + 2 x) and more noise where x is high, so the SCR is 2 ratio times the normal quantile.
MANAGED = """
    drivers = ("x", "ratio")
    driver_ranges = {"x": (-4.5, 4.5), "ratio": (0.5, 2.0)}
    ratio, value0, today_dimension = 1.0, None, 1

    def outer(self, z):
        return self.state_at({"x": z[0], "ratio": np.full(z.shape[1], self.ratio)})

    def state_at(self, drivers):
        return {**drivers, "scale": 10 * drivers["ratio"]}

    def inner(self, state, z):
        return 2 * state["ratio"] * state["x"] + self.noise * np.exp(0.1 * state["x"]) * z[0]

    def today(self, z):
        return self.ratio * (10 + z[0])

    def loss(self, state, value, value0):
        return value0 - state["scale"] - value

    def managed(self, parameter, value):
        other = Mine()
        other.ratio = value
        return other
"""
EVEN = {"design": "space-filling", "outer": 2048, "inner": 4, "forecast": 2**15, "sampler": "sobol"}


@pytest.fixture
def mine(tmp_path):
    return own_model(tmp_path, MANAGED)


def test_validation_fails_degree_two_on_equity_linked_and_passes_a_good_proxy():
    settings = {"parameters": {"maturity": 5}, "outer": 2**17, "inner": 16, "sampler": "sobol", "validation": True}
    poor, good = (
        run(job(method="lsmc", correct=False, **settings, **basis)) for basis in ({"degree": 2}, {"basis": "adaptive"})
    )
    region = poor.validation["sets"][0]
    assert (poor.validation["passed"], region["name"], region["passed"]) == (False, "SCR region", False)
    assert abs(region["mean_error"]) / poor.validation["scale"] == pytest.approx(0.024, abs=0.005)
    assert "FAIL" in str(poor) and any("fails validation" in warning for warning in poor.warnings)
    assert good.validation["passed"] and not good.warnings
    assert good.inner_paths == 2**21 + (100 + 2 * 7) * 2**14
    json.dumps(good.to_dict(), allow_nan=False)


def test_the_validation_errors_are_those_of_the_valuations(mine):
    region = run(job(mine, "lsmc", **EVEN, validation={"inner": 1024, "points": 400})).validation["sets"][0]
    scores = (np.array(region["value"]) - 2 * np.array(region["drivers"]["x"])) / region["standard_error"]
    assert np.median(region["drivers"]["x"]) == pytest.approx(-NORMAL_VAR, abs=0.1)
    assert scores.std() == pytest.approx(math.sqrt(15 / 13), abs=0.2)  # Student's t; the standard error is 0.05


def test_intervals_cover_on_a_space_filling_design(mine):
    settings = EVEN | {"outer": 512, "inner": 1, "degree": 2, "forecast": 2**13, "parameters": {"noise": 6}}
    (row,) = study(
        job(mine, "lsmc", **settings | {"sampler": "random", "correct": False}), 40, reference=2 * NORMAL_VAR
    ).rows
    assert row["coverage"] >= 34 / 40
    assert row["half_width"] / (2.13 * row["rmse"]) == pytest.approx(1, abs=0.35)  # the RMSE is good to 11%


@pytest.mark.long
def test_intervals_allow_for_the_choice_of_terms():
    """The chosen terms' own jackknife covers only about 80%."""
    settings = {"outer": 4096, "inner": 4, "forecast": 2**14, "basis": "adaptive", "correct": False}
    (row,) = study(job(method="lsmc", seed=0, parameters={"maturity": 5}, **settings), 100).rows
    assert row["coverage"] >= 0.89
    assert row["half_width"] / (2.13 * row["rmse"]) == pytest.approx(1, abs=0.25)  # the RMSE is good to 7%


def test_an_unchecked_what_if_needs_no_new_block_and_moves_the_value_today(mine, tmp_path):
    first = run(
        job(mine, "lsmc", **EVEN, basis="adaptive", validation={"inner": 1024}, correct=False), tmp_path / "store"
    )
    asked = {"parameters": {"ratio": [0.6, 1.0, 1.9]}, "levels": 0.99}
    later = resume(first.store, changes={"method.what_if": asked})
    assert (later.blocks_computed, figures(later), later.validation) == (0, figures(first), first.validation)
    for row in later.what_if[:3]:
        assert row["value0"] == pytest.approx(10 * row["value"], abs=0.01)
        assert abs(row["scr"] - 2 * row["value"] * NORMAL_VAR) < row["interval"][1] - row["interval"][0] < 0.5
    assert later.what_if[1]["scr"] == first.scr
    lower = resume(first.store, changes={"risk.level": 0.99})
    assert (lower.blocks_computed, lower.scr) == (0, later.what_if[3]["scr"])
    assert "SCR region of level 0.995" in lower.warnings[0]


def test_blocks_and_growth_change_nothing(mine, tmp_path):
    settings = EVEN | {"basis": "adaptive", "validation": {"inner": 64, "points": 10}}
    whole = run(job(mine, "lsmc", **settings))
    run(job(mine, "lsmc", **settings | {"outer": 1000, "forecast": 5000}, block_paths=500), tmp_path / "store")
    grown = run(job(mine, "lsmc", **settings), tmp_path / "store")
    assert (figures(grown), grown.proxy, grown.validation) == (figures(whole), whole.proxy, whole.validation)


def test_tail_scenarios_beyond_the_range_draw_a_warning(tmp_path):
    narrow = own_model(tmp_path, MANAGED.replace("-4.5", "-2.0"))
    result = run(job(narrow, "lsmc", **EVEN))
    assert result.proxy["outside"] == 1 and "outside the fitted range" in result.warnings[0]


def test_the_case_study_reads_a_curve_and_answers_what_if(tmp_path):
    curve = tmp_path / "curve.csv"
    curve.write_text("maturity,rate\n1,-0.003\n40,0.015\n")
    settings = EVEN | {"basis": "adaptive", "max_terms": 60, "what_if": {"parameters": {"equity_ratio": [0.02, 0.08]}}}
    model = {"curve": str(curve), "years": 10}
    first = run(job("life-insurer", "lsmc", parameters=model, correct=False, **settings), tmp_path / "store")
    low, high = first.what_if
    assert low["scr"] < first.scr < high["scr"] and "-0.300% at maturity 1" in first.inputs[0]
    direct = run(job("life-insurer", "mean", parameters=model | {"risk_drivers": {"equity_ratio": {"base": 0.08}}},
                     samples=2**16, sampler="sobol"))  # fmt: skip
    assert abs(high["value0"] - direct.mean) < 4 * math.hypot(first.value0_standard_error, direct.standard_error)
    assert first.value0 - high["value0"] > 20 * first.value0_standard_error
    curve.unlink()
    copulas = [{}, {"pairs": [["short_rate", "rate_level", 0.9]]}]
    before = RunStore.open(open_files(first.store)).live_stages()
    later = resume(first.store, changes={"method.what_if": {"copulas": copulas}})
    assert later.what_if[0]["scr"] == first.scr < later.what_if[1]["scr"]
    forecasts = [stage for stage in RunStore.open(open_files(first.store)).stages() if stage.name not in before]
    assert (later.inner_paths, len(forecasts)) == (first.inner_paths, 2)
    assert later.blocks_computed == sum(stage.block_count for stage in forecasts)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method.outer": None}, "method.outer: missing"),
        ({"method.forecast": 100}, "method.forecast: 100 scenarios are too few"),
        ({"method.max_terms": 5}, 'Set basis = "adaptive"'),
        ({"method.what_if.parameters.x": 1}, "expected a management parameter"),
        ({"method.what_if.parameters.ratio": 5}, "outside the fitted range, 0.5 to 2"),
        ({"method.what_if.levels": [0.999999]}, "too few for method.what_if.levels"),
        ({"method.what_if.copulas": [{}]}, "none to change"),
        ({"method.validation.bais": 0.1}, 'Did you mean "bias"'),
        ({"method.surfaces": [["x", "y"]]}, "two drivers out of x, ratio"),
        ({"model": {"name": "put"}}, "needs the model to have `driver_ranges`"),
    ],
)
def test_mistakes_are_named_before_any_work(mine, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run(job(mine, "lsmc", **EVEN).changed(changes), tmp_path / "store")
    assert not (tmp_path / "store").exists()
