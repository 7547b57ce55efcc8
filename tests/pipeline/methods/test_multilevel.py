import math

import numpy as np
import pytest
from scipy import optimize, stats
from support import NORMAL_VAR, figures, job, own_model, scrflow_json

from scrflow.pipeline import InputError, Job, resume, run, study
from scrflow.pipeline.runs.inspection import verify
from scrflow.pipeline.runtime.runner import Runner
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.multilevel.levels import richardson_weights

VARIANTS = ["geometric", "antithetic", "weighted", "adaptive"]
TODAY = "value0 = None\ntoday_dimension = 2\ndef today(self, z): return np.exp(z[0]) * z[1] ** 2 - np.exp(0.5)"


def sobol(model="equity-linked", method="guided", **settings):
    return job(model, method, **{"sampler": "sobol"} | settings)


def half_width(result):
    return (result.interval[1] - result.interval[0]) / 2


def test_richardson_weights_cancel_the_bias_series():
    assert richardson_weights(2) == pytest.approx([1, 2])
    assert richardson_weights(3) == pytest.approx([1, 2 / 3, 8 / 3])
    levels = np.polynomial.polynomial.polyval(1 / 2.0 ** np.arange(5), [7, 3, -2, 5, 1])
    assert richardson_weights(5) @ np.diff(levels, prepend=0) == pytest.approx(7)


def test_each_loss_falls_between_its_nodes_however_far_out():
    grid, rng = Grid(3.0, 0.5), np.random.default_rng(2)
    losses = np.r_[3 + rng.normal(size=5001) * 10 ** rng.uniform(-6, 5, 5001), 1e200, -1e200]
    weights, groups = rng.random(len(losses)), rng.integers(3, size=len(losses))
    expected = np.zeros((3, len(grid.nodes) + 1))
    np.add.at(expected, (groups, np.searchsorted(grid.nodes, losses)), weights)
    np.testing.assert_array_equal(grid.binned(losses, weights, groups, 3)[0], expected)


def test_the_curve_matches_direct_sums_and_its_root_ignores_a_stray_crossing():
    losses, grid = np.random.default_rng(1).normal(size=100_000), Grid.around(1.0, 0.5, 10.0)
    weights = np.full(100_000, 1e-5)
    curve = Exceedance(grid.nodes, *grid.tails(losses, weights))
    for i in (0, 3000, 4096, 4700):
        x = grid.nodes[i]
        assert (curve.chance[i], curve.excess[i]) == pytest.approx(
            ((losses > x).mean(), np.maximum(losses - x, 0).mean())
        )
    assert curve.root(0.005) == pytest.approx(np.quantile(losses, 0.995), abs=0.003)
    dipped = grid.tails(np.append(losses, [1.5, 1.51, 4.0, 4.01]), np.append(weights, [0.1, -0.1, -0.01, 0.01]))
    assert Exceedance(grid.nodes, *dipped).root(0.005) == pytest.approx(curve.root(0.005), abs=0.003)


def test_guided_is_the_default_and_meets_its_tolerance():
    result = run(Job(model={"name": "equity-linked"}, cluster={"kind": "inline"}))
    assert (result.method, result.tolerance_met) == ("guided", True)
    assert abs(result.scr - 58.3708) < 2 * half_width(result) <= 0.01 * result.scr
    assert sum(level["mean"] for level in result.levels) == pytest.approx(0.005, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "settings", "most_mape"),
    [
        ("equity-linked", {}, 0.003),
        ("quadratic", {"degree": 1, "budget": 4e5}, 0.05),
        ("put", {"method": "mlmc", "budget": 2e6}, 0.01),
        ("quadratic", {"method": "mlmc", "budget": 3e6, "sampler": "random"}, 0.15),
    ],
)
@pytest.mark.long
def test_intervals_are_true_and_not_padded(model, settings, most_mape):
    (row,) = study(sobol(model, **{"budget": 2e5} | settings), 50).rows
    assert row["coverage"] >= 0.86  # three standard errors under 95%
    assert row["half_width"] < 3.5 * row["rmse"]
    assert row["mape"] < most_mape


@pytest.mark.parametrize("sampler", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.long
def test_every_variant_on_a_users_model_whose_value_today_is_simulated(tmp_path, variant, sampler):
    factory = own_model(tmp_path, TODAY)
    result = run(
        job(factory, "mlmc", variant=variant, sampler=sampler, budget=1e7, threshold=2.0, parameters={"noise": 2})
    )
    assert abs(result.scr - NORMAL_VAR) < 2 * half_width(result) < 0.4
    low, high = result.expected_shortfall_interval
    assert abs(result.expected_shortfall - stats.norm.pdf(NORMAL_VAR) / 0.005) < high - low < 0.6
    low, high = result.exceedance_interval
    assert abs(result.exceedance_probability - stats.norm.sf(2)) < high - low < 0.015
    assert 8e6 < result.inner_paths <= 1e7
    assert "the simulation of today's value" in result.interval_covers


@pytest.mark.parametrize(("variant", "rate"), [("antithetic", -0.5), ("adaptive", -1.0)])
def test_level_variances_fall_at_their_rates(variant, rate):
    result = run(job("quadratic", "mlmc", risk={"level": 0.975}, variant=variant, outer=2**17, inner=32, levels=6))
    assert [level["scenarios"] for level in result.levels] == [2**17 >> n for n in range(6)]
    assert result.level_rates["variance"] == pytest.approx(rate, abs=0.25)
    assert abs(result.scr - 0.0804777) < 2 * half_width(result)


@pytest.mark.long
def test_a_tail_that_the_proxy_cannot_see_is_found(tmp_path):
    two_sided = "def inner(self, state, z): return state['x'] + 15 * np.maximum(-2.4 - state['x'], 0) + z[0]"
    var = optimize.brentq(lambda x: stats.norm.sf(x) + stats.norm.sf((x + 36) / 14) - 0.005, 2, 5)
    assert var > NORMAL_VAR + 0.2
    (row,) = study(sobol(own_model(tmp_path, two_sided), budget=3e5, degree=1), 25, reference=var).rows
    assert row["coverage"] >= 0.8
    assert row["mape"] < 0.03


@pytest.mark.parametrize("method", ["guided", "mlmc"])
@pytest.mark.parametrize("parameters", [{"maturity": 1}, {"volatility": 0}])
def test_an_atom_at_the_quantile_is_inside_the_interval(method, parameters):
    for seed in range(4):
        result = run(sobol("put", method, seed=seed, parameters=parameters, budget=3e5))
        assert result.interval[0] - 1e-9 <= result.exact_scr <= result.interval[1] + 1e-9


@pytest.mark.parametrize("level", [0.02, 0.5, 0.9999])
def test_guided_at_other_levels(level):
    result = run(sobol(risk={"level": level, "horizon": 2}, budget=4e5))
    assert abs(result.scr - result.exact_scr) < 2 * (result.scr - result.interval[0]) < 1.5


@pytest.mark.parametrize(("method", "loose", "tight"), [("guided", 0.01, 0.001), ("mlmc", 0.02, 0.005)])
def test_a_tighter_tolerance_reuses_the_store_and_a_spent_budget_is_said(tmp_path, method, loose, tight):
    model, unneeded = ("equity-linked", 5) if method == "guided" else ("put", 0)  # blocks of an earlier proxy
    first = run(sobol(model, method, tolerance=loose), tmp_path)
    short = run(sobol(model, method, tolerance=tight / 10, budget=first.inner_paths * 2), tmp_path)
    assert short.tolerance_met is False and short.convergence[: len(first.convergence)] == first.convergence
    assert short.blocks_reused >= first.blocks_computed - unneeded * len(first.convergence)
    assert "budget ran out" in short.warnings[-1]
    assert "NOT MET" in str(short)
    last = run(sobol(model, method, tolerance=tight), tmp_path)
    assert last.tolerance_met
    assert last.blocks_reused >= short.blocks_reused + short.blocks_computed - unneeded * len(short.convergence)
    assert half_width(last) <= tight * last.scr
    assert last.convergence[-1]["scr"] == last.scr

    again = run(sobol(model, method, tolerance=loose, budget=first.inner_paths), tmp_path)
    assert (figures(again), again.blocks_computed) == (figures(first), 0)
    other = run(sobol(model, method, tolerance=loose, risk={"level": 0.99}), tmp_path)
    assert other.blocks_reused > 0
    assert abs(other.scr - other.exact_scr) < 2 * half_width(other)
    assert not verify(RunStore.open(open_files(tmp_path)))["damage"]


@pytest.mark.parametrize("settings", [{}, {"method": "mlmc"}, {"method": "mlmc", "variant": "adaptive"}])
@pytest.mark.long
def test_a_run_stopped_at_any_stage_resumes_to_the_same_bits(tmp_path, monkeypatch, settings):
    asked = sobol(own_model(tmp_path, TODAY), budget=1e6, **settings)
    calm, compute, stops = run(asked), Runner._start, 0

    def stop_part_way(self, stage, blocks, *others):
        compute(self, stage, blocks[: math.ceil(len(blocks) * 0.6)], *others)
        raise KeyboardInterrupt

    monkeypatch.setattr(Runner, "_start", stop_part_way)
    while True:
        try:
            rough = resume(tmp_path / "store") if stops else run(asked, tmp_path / "store")
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops > 5
    assert (figures(rough), rough.levels) == (figures(calm), calm.levels)
    monkeypatch.undo()
    assert figures(run(asked.changed({"method.block_paths": 50_000}))) == figures(calm)


@pytest.mark.long
def test_workers_give_the_same_bits_and_savings_its_figures(tmp_path):
    (tmp_path / "job.toml").write_text('[model]\nname = "savings"\n[method]\nbudget = 400_000\n')
    result = run(Job.from_file(tmp_path / "job.toml", {"cluster.kind": "inline"}))
    assert figures(scrflow_json("run", tmp_path / "job.toml", "--workers", 2)) == figures(result)
    assert result.figures["capital to add"] == result.scr - result.value0
    lsmc = run(sobol("savings", "lsmc", outer=2**16, inner=8, degree=3))
    assert abs(lsmc.scr - result.scr) < 2 * math.hypot(half_width(lsmc), half_width(result)) < 0.05 * result.scr


@pytest.mark.parametrize("method", ["guided", "mlmc"])
def test_the_budget_is_never_exceeded_and_the_least_is_stated(tmp_path, method):
    factory = own_model(tmp_path, TODAY)
    with pytest.raises(InputError, match=r"method\.budget.*at least") as raised:
        run(sobol(factory, method, budget=100))
    least = int(str(raised.value).split()[-1].replace(",", "").rstrip("."))
    for budget in (least, least + 1001, 77_777, 333_333):
        assert run(sobol(factory, method, budget=budget)).inner_paths <= budget
