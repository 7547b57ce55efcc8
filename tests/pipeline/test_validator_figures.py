"""The percentiles, the drivers, the proxy's errors and a study's page, against closed forms."""

import csv
import dataclasses
import json

import numpy as np
import pytest
from capital_cases import BASE, CORRELATION, DEVIATIONS, NAMES, external_job, holds, is_near, linear_value, own_job
from scipy import stats
from support import job, own_model
from typer.testing import CliRunner

from scrflow import Job, study
from scrflow.pipeline.cli import app
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.percentiles import TEMPLATE_LEVELS, chance_of_at_most
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing

LEVELS = np.array(TEMPLATE_LEVELS)

# Own funds are 50 - 10 exp(0.6 x + 0.3 y), so the loss is a shifted lognormal. Its paths share part of their noise.
SKEWED = """\
import numpy as np

class Skewed:
    outer_dimension, inner_dimension, value0, value_is_own_funds = 2, 2, 40.0, True

    def outer(self, z):
        return {"x": z[0], "y": z[1]}

    def exact(self, state):
        return 50 - 10 * np.exp(0.6 * state["x"] + 0.3 * state["y"])

    def inner(self, state, z):
        return self.exact(state) + (8 + state["x"]) * z[0] + 2 * np.sin(3 * state["y"]) * z[1]

    def loss(self, state, value, value0):
        return value0 - value
"""
TRUTH = 10 * np.expm1(np.hypot(0.6, 0.3) * stats.norm.ppf(LEVELS))
METHODS = {
    "guided": {"name": "guided", "budget": 100_000, "degree": 2},
    "lsmc": {"name": "lsmc", "outer": 8192, "degree": 2},
    "nested": {"name": "nested", "outer": 8192, "inner": 16},
    "exact": {"name": "exact", "outer": 2**15},
    "mlmc": {"name": "mlmc", "budget": 500_000},
}


@pytest.fixture
def skewed(tmp_path):
    (tmp_path / "skewed.py").write_text(SKEWED)
    return lambda method, **tables: Job(
        model={"factory": f"{tmp_path / 'skewed.py'}:Skewed"}, method=method, cluster={"kind": "inline"}, **tables
    )


def in_memory(asked, seeds=(1,)):
    prepared = prepare(asked)
    with computing():
        problems = [dataclasses.replace(prepared.problem, seed=seed) for seed in seeds]
        return [findings_of(dataclasses.replace(prepared, problem=p), MemoryEngine(p.model, p.seed)) for p in problems]


@pytest.mark.parametrize("method", METHODS)
def test_the_percentiles_are_true_in_both_tails_and_agree_with_the_scr(skewed, method):
    (found,) = in_memory(skewed(METHODS[method]))
    rows = found.percentiles
    assert [row["percentile"] for row in rows] == list(LEVELS)
    assert all(is_near(row["loss"], row["interval"], truth) for row, truth in zip(rows, TRUTH, strict=True))
    assert (np.diff([row["loss"] for row in rows]) > 0).all()
    assert np.ptp(rows[9]["interval"]) < 0.1 * TRUTH[19]
    assert rows[19]["loss"] == (found.correction["scr"] if found.correction else found.scr)
    assert [row["own_funds"] for row in rows] == pytest.approx([40 - row["loss"] for row in rows])
    interval = found.correction["interval"] if found.correction else found.interval
    assert np.hypot.reduce(list(found.errors.values())) == pytest.approx(np.ptp(interval) / 2)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_percentiles_intervals_cover(skewed, method):
    runs = in_memory(skewed(METHODS[method]), range(60))
    ends = np.array([[row["interval"] for row in found.percentiles] for found in runs])
    covered = (ends[..., 0] <= TRUTH) & (ends[..., 1] >= TRUTH)
    assert covered.mean() >= 0.93
    assert covered.sum(axis=0).min() >= stats.binom.ppf(0.01 / len(LEVELS), len(runs), 0.95)


def test_a_proxy_that_nothing_checks_says_so_and_is_far_off(skewed):
    (found,) = in_memory(skewed(METHODS["lsmc"] | {"correct": False}))
    assert {row["basis"] for row in found.percentiles} == {"proxy only"}
    assert not holds(found.percentiles[-1]["interval"], TRUTH[-1])
    assert found.proxy_check is None


def test_a_what_if_takes_its_row_and_another_level_gets_one(skewed):
    (found,) = in_memory(skewed(METHODS["lsmc"] | {"what_if": {"levels": [0.99, 0.005]}}, risk={"level": 0.95}))
    rows = {row["percentile"]: row for row in found.percentiles}
    for asked in found.what_if:
        assert (rows[asked["level"]]["loss"], rows[asked["level"]]["interval"]) == (asked["scr"], asked["interval"])
    assert rows[0.95]["loss"] == found.correction["scr"]
    assert len(rows) == len(LEVELS) + 1


def test_too_few_scenarios_bound_no_far_percentile(skewed):
    (found,) = in_memory(skewed({"name": "exact", "outer": 1024}))
    assert [row["percentile"] for row in found.percentiles if row["basis"] == "too few"] == [0.001, 0.997, 0.999]


def test_blocks_change_no_figure_for_a_validator(skewed):
    first, second = (vars(in_memory(skewed(METHODS["guided"] | {"block_paths": size}))[0]) for size in (2**12, 2**20))
    for name in ("percentiles", "proxy_check", "risk_drivers", "dependence"):
        assert first[name] and first[name] == second[name]


def with_losses(losses):
    return Findings(percentiles=[{"percentile": p, "loss": x} for p, x in zip(LEVELS, losses, strict=True)])


def test_the_chance_of_a_loss_follows_the_rows_and_goes_on_beyond_them():
    for score in (-3.6, -1.0, 0.1, 1.7, 2.65, 3.8):
        assert chance_of_at_most(with_losses(5 + 3 * stats.norm.ppf(LEVELS)), 5 + 3 * score) == pytest.approx(
            stats.norm.cdf(score)
        )
    for level in (0.03, 0.55, 0.95, 0.992):
        loss = 10 * np.expm1(np.hypot(0.6, 0.3) * stats.norm.ppf(level))
        assert chance_of_at_most(with_losses(TRUTH), loss) == pytest.approx(level, abs=0.03 * min(level, 1 - level))


def test_the_chance_of_a_loss_jumps_at_an_atom():
    capped = with_losses(np.clip(stats.norm.ppf(LEVELS), -2.0, 2.1))
    assert [chance_of_at_most(capped, loss) for loss in (-2.001, -2.0, 2.1)] == pytest.approx([0, 0.01, 1])
    chances = [chance_of_at_most(capped, loss) for loss in np.linspace(-3, 3, 200)]
    assert (np.diff(chances) >= 0).all()
    assert [chance_of_at_most(with_losses(0 * LEVELS), loss) for loss in (-1e-6, 0.0)] == [0, 1]


def test_stated_drivers_have_their_closed_forms(tmp_path):
    drivers = {
        "rate": {"base": 0.02, "distribution": "t", "deviation": 0.006, "degrees_of_freedom": 5},
        "equity": {"base": 1.0, "distribution": "lognormal", "mean": 1.05, "deviation": 0.15},
        "lapse": {"base": 1.0, "distribution": "uniform", "bounds": [0.5, 1.7]},
    }
    copula = {"kind": "t", "degrees_of_freedom": 4, "matrix": CORRELATION}
    model = {"risk_drivers": drivers, "copula": copula}
    (found,) = in_memory(external_job(tmp_path / "fit.csv", linear_value(), model=model, method={"forecast": 4096}))
    spread = np.sqrt(np.log1p((0.15 / 1.05) ** 2))
    laws = [
        stats.t(5, 0.02, 0.006 * np.sqrt(0.6)),
        stats.lognorm(spread, scale=1.05 * np.exp(-(spread**2) / 2)),
        stats.uniform(0.5, 1.2),
    ]
    for row, law in zip(found.risk_drivers, laws, strict=True):
        figures = [row[key] for key in ("mean", "deviation", "low", "high")]
        assert figures == pytest.approx([law.mean(), law.std(), *law.ppf([0.005, 0.995])])
    assert (found.dependence["copula"], found.dependence["degrees_of_freedom"]) == ("t", 4)
    assert found.dependence["matrix"] == CORRELATION.tolist()
    assert [tuple(pair.values()) for pair in found.dependence["pairs"]] == [
        ("equity", "lapse", -0.4),
        ("rate", "equity", 0.3),
    ]


def test_a_sorted_file_of_scenarios_gives_its_own_drivers(tmp_path):
    z = np.linalg.cholesky(CORRELATION) @ np.random.default_rng(0).standard_normal((3, 20_000))
    x = (BASE[:, None] + DEVIATIONS[:, None] * z)[:, np.argsort(z[1])]
    table = np.vstack([np.arange(20_000), x]).T
    np.savetxt(tmp_path / "world.csv", table, "%.17g", ",", header=",".join(["id", *NAMES]), comments="")
    model = {"scenarios": str(tmp_path / "world.csv"), "value0": 250}
    (found,) = in_memory(external_job(tmp_path / "fit.csv", linear_value(), model=model))
    assert [row["high"] for row in found.risk_drivers] == pytest.approx(np.sort(x)[:, 19_899])
    assert (found.driver_scenarios, found.dependence["copula"]) == (20_000, None)
    assert np.array(found.dependence["matrix"]) == pytest.approx(CORRELATION, abs=0.03)


def test_the_check_shows_what_a_straight_proxy_misses(tmp_path):
    """It cannot follow x^2 - 1, whose deviation is the root of 2, and paired paths have no noise here."""
    curved = "\n    def inner(self, state, z):\n        return 100 + 30 * state['y'] + state['x'] ** 2 - 1 + z[0]\n"
    (found,) = in_memory(own_job(tmp_path, curved, method={"name": "lsmc", "outer": 8192, "degree": 1}))
    bands = found.proxy_check["bands"]
    assert sum(band["scenarios"] for band in bands) == found.correction["points"]
    assert np.median([band["scatter"] for band in bands]) == pytest.approx(np.sqrt(2), rel=0.2)
    assert max(band["noise"] for band in bands) < 1e-9
    errors = np.subtract(found.proxy_check["proxy"], found.proxy_check["valued"])
    assert errors.min() < -5 < errors.max() < 2


def test_a_studys_store_gives_a_page_without_the_model(tmp_path):
    asked, store = job(own_model(tmp_path), outer=800, inner=4), tmp_path / "study.zarr"
    study(asked, repeats=3, vary={"method.inner": [8]}, reference=9.0, store=store)
    found = study(asked, repeats=12, vary={"method.inner": [4, 64]}, reference=2.5758, store=store)
    (tmp_path / "mine.py").unlink()

    done = CliRunner().invoke(app, ["report", str(store), "--csv", str(tmp_path / "tables")])
    assert done.exit_code == 0, done.output

    def table(name):
        return list(csv.DictReader((tmp_path / "tables" / name).read_text("utf-8-sig").splitlines()))

    spreads, truths = table("spread-over-seeds.csv"), table("against-the-true-value.csv")
    assert [row["case"] for row in spreads] == ["method.inner = 4", "method.inner = 64"]
    for spread, truth, row in zip(spreads, truths, found.rows, strict=True):
        shown = [spread["standard deviation"], truth["bias"], truth["coverage"]]
        assert list(map(json.loads, shown)) == pytest.approx([row["deviation"], row["bias"], row["coverage"]])
    assert [float(row["figure"]) for row in table("each-seed.csv")] == pytest.approx(np.ravel(found.estimates))
    assert (tmp_path / "study.html").read_text().count("<svg") == 2

    for stage in store.glob("case_*"):
        for chunk in [path for path in stage.rglob("*") if path.is_file() and path.name != "zarr.json"]:
            chunk.write_bytes(b"damaged")
    refused = CliRunner().invoke(app, ["report", str(store)])
    assert refused.exit_code and "Repeat its" in " ".join(refused.output.split())
