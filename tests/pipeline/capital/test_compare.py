import csv
import itertools

import numpy as np
import pytest
from capital_cases import (
    BASE,
    CORRELATION,
    DEVIATIONS,
    SLOPES,
    external_job,
    holds,
    linear_scr,
    linear_value,
    market,
    own_job,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from support import NORMAL_VAR, contents, job, scrflow_json

from scrflow.pipeline import InputError, compare, run
from scrflow.tasks.capital.mixtures import shapley_values

NEW = {"slopes": SLOPES * [1.3, 0.9, 1], "deviations": DEVIATIONS * [1, 1.3, 1], "correlation": np.eye(3)}


def steps(found):
    assert sum(step["change"] for step in found.steps) == pytest.approx(found.change, abs=1e-9)
    return {step["name"]: step["change"] for step in found.steps}


def quarter(folder, name, slopes=SLOPES, seed=1, **keys):
    method = {"forecast": 32_768}
    run(
        external_job(folder / "fit.csv", linear_value(slopes), seed=seed, model=market(**keys), method=method),
        folder / name,
    )
    return folder / name


@pytest.fixture(scope="module")
def quarters(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quarters")
    return quarter(folder, "q1.zarr"), quarter(folder, "q2.zarr", seed=2, **NEW)


def test_steps_are_the_closed_forms_averaged_over_the_order(quarters):
    before = [contents(store) for store in quarters]
    found, expected = compare(*quarters), dict.fromkeys(NEW, 0.0)
    for order in itertools.permutations(NEW):
        scrs = [linear_scr(**{key: NEW[key] for key in order[:taken]}) for taken in range(4)]
        for key, change in zip(order, np.diff(scrs), strict=True):
            expected[key] += change / 6
    split = steps(found)
    business = "business (model.fitting.inputs)"
    assert list(split) == [business, "rate", "equity", "lapse", "dependence", "rest"]
    assert [split[business], split["equity"], split["dependence"]] == pytest.approx(list(expected.values()), abs=0.3)
    assert split["rate"] == split["lapse"] == 0 and holds(found.change_interval, linear_scr(**NEW) - linear_scr())
    assert {(row["kind"], row["name"]) for row in found.differences} == {
        ("file", "model.fitting.inputs"),
        ("key", "seed"),
        ("key", "model.risk_drivers.equity.deviation"),
        ("key", "model.copula.matrix"),
    }
    assert [contents(store) for store in quarters] == before


def test_another_seed_is_noise_and_a_moved_base_changes_nothing_linear(quarters, tmp_path):
    other = compare(quarters[0], quarter(tmp_path, "seed.zarr", seed=3, correlation=CORRELATION))
    assert other.significant is False and steps(other)["rest"] == pytest.approx(other.change)
    moved = compare(quarters[0], quarter(tmp_path, "moved.zarr", base=BASE * [1, 0.9, 1]))
    assert list(steps(moved).values()) == pytest.approx([0] * 6, abs=1e-8)


def test_a_model_of_your_own_is_split_by_its_ranks(tmp_path):
    method = {"name": "lsmc", "outer": 16_384, "degree": 1}
    first = run(own_job(tmp_path, parameters={"noise": 0.0}, method=method))
    doubled = "    def loss(self, state, value, value0):\n        return 2 * (value - value0)\n"
    found = compare(first, run(own_job(tmp_path, doubled, parameters={"noise": 0.0, "spread": 2.0}, method=method)))
    old, new, split = 5 * NORMAL_VAR, 52**0.5 * NORMAL_VAR, steps(found)
    business = split["business (mine.py, model.spread)"]
    assert (business, split["x"]) == pytest.approx(((old + new) / 2, 1.5 * (new - old)), rel=0.01)
    assert split["y"] == split["dependence"] == 0 and found.significant and "earlier run's proxy" in found.warnings[0]
    assert [(row["kind"], row["name"]) for row in found.differences] == [("source", "mine.py"), ("key", "model.spread")]


def test_any_two_finished_runs_can_be_compared(quarters, tmp_path):
    nested, mean = run(job("put")), run(job(method="mean", samples=4096))
    found = compare(nested, run(job("put", "exact", outer=4096, risk={"level": 0.9})))
    assert found.significant and found.steps is None and "differ in risk.level" in found.warnings[0]
    assert compare(mean, mean).change == 0 and compare(mean, mean).differences == []
    unlike = compare(mean, nested)
    assert unlike.change is None and "neither an SCR nor a mean" in str(unlike)
    assert "neither an SCR" in unlike.report(tmp_path / "page.html").read_text("utf-8")
    assert "only one run has" in compare(quarters[0], run(job(method="lsmc", outer=2000))).advice[0]
    with pytest.raises(RuntimeError):
        run(own_job(tmp_path, "    def inner(self, state, z):\n        return z[0][:99]\n"), tmp_path / "run.zarr")
    with pytest.raises(InputError, match="has not finished"):
        compare(nested, tmp_path / "run.zarr")


def test_the_command_gives_json_a_page_and_csv(quarters, tmp_path):
    found = scrflow_json("compare", *quarters, "--out", tmp_path / "page.html", "--csv", tmp_path / "tables")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert 'id="bridge"' in page and "SCR after" in page and found["significant"] is not None
    with (tmp_path / "tables" / "why-it-moved.csv").open(encoding="utf-8-sig") as file:
        assert [{"name": row["step"], "change": float(row["change"])} for row in csv.DictReader(file)] == found["steps"]


@settings(max_examples=12)
@given(st.integers(1, 12), st.integers(0, 99))
def test_effects_of_pairs_are_halved_whether_or_not_orders_are_drawn(players, seed):
    effects = np.random.default_rng(seed).normal(size=(players, players))
    values = shapley_values(lambda taken: float(effects[np.ix_(*[sorted(taken)] * 2)].sum()), players)
    assert values == pytest.approx((effects.sum(axis=0) + effects.sum(axis=1)) / 2)
