import math

import numpy as np
import pytest
from support import job, own_model

from scrflow.pipeline import InputError, open_run, run
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

WALK = """
today_dimension = 8
today_times = np.arange(1, 9) / 8
def today(self, z): return np.exp(z.sum(axis=0) / 8**0.5 / 2)
"""
MEAN, VARIANCE = math.exp(1 / 8), math.exp(1 / 2) - math.exp(1 / 4)


def participating(setup, months, **settings):
    return job("participating", "mean", parameters={"setup": setup, "months": months}, **settings)


@pytest.mark.parametrize("sampler", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize("samples", [10, 100_002, 700_000])
def test_any_number_of_paths_of_a_users_model(tmp_path, sampler, samples):
    result = run(job(own_model(tmp_path, WALK), "mean", samples=samples, sampler=sampler))
    assert (result.evaluations, result.scr, result.interval) == (samples, None, None)
    assert result.dataset()["scrflow_paths"].sum() == samples
    assert abs(result.mean - MEAN) < 4 * result.standard_error
    assert result.variance == pytest.approx(VARIANCE, rel=15 / math.sqrt(samples))
    assert bool(result.advice) == (sampler == "sobol")


def test_the_figures_are_those_of_the_paths_themselves(tmp_path):
    log = tmp_path / "paths"
    logged = f"""
    today_dimension = 1
    def today(self, z):
        if z.size > 100:
            with open({str(log)!r}, "ab") as file:
                file.write((1e9 + z[0]).tobytes())
        return 1e9 + z[0]
    """
    result = run(job(own_model(tmp_path, logged), "mean", samples=2**19 + 5000, block_paths=1000))  # and so not timed
    paths = np.fromfile(log)
    assert len(set(paths)) > 0.97 * len(paths) == 0.97 * result.evaluations
    assert result.mean == pytest.approx(paths.mean(), rel=1e-15)
    assert result.variance == pytest.approx(paths.var(ddof=1), rel=1e-7)


def test_the_bridge_is_the_default_for_sobol_and_helps(tmp_path):
    factory = own_model(tmp_path, WALK + "def output(self, z): return np.maximum(1 - self.today(z), 0)")
    default, bridge, walk = (
        run(job(factory, "mean", samples=2**16, sampler="sobol", paths=paths))
        for paths in (None, "bridge", "random-walk")
    )
    assert default.mean == bridge.mean
    assert bridge.standard_error < walk.standard_error / 2
    with pytest.raises(InputError, match="needs a time grid"):
        run(job("put", paths="bridge"))
    with pytest.raises(InputError, match="today_times must be the rising"):
        run(job(own_model(tmp_path, WALK + "factors = 2"), "mean", samples=100))


@pytest.mark.parametrize("paths", ["random-walk", "bridge", "pca", "evd"])
def test_stepped_paths_price_the_policy_under_every_construction(paths):
    parameters = {"maturity": 5, "steps_per_year": 2, "correlation": -0.3}
    result = run(job(method="mean", parameters=parameters, samples=2**16, sampler="sobol", paths=paths))
    assert abs(result.mean - result.exact_mean) < 4 * result.standard_error < 0.1


def test_more_samples_add_a_stage_and_fewer_reuse_what_fits(tmp_path):
    def sized(samples):
        return job("put", "mean", samples=samples, sampler="sobol")

    first = run(sized(1000), tmp_path)
    more = run(sized(4099), tmp_path)
    assert (more.blocks_reused, more.evaluations) == (first.blocks_computed, 4099)
    fresh = run(sized(4099))
    assert (more.mean, more.standard_error) == pytest.approx((fresh.mean, fresh.standard_error), rel=1e-12)
    again = run(sized(1000), tmp_path)
    assert (again.mean, again.blocks_computed) == (first.mean, 0)
    assert run(sized(500), tmp_path).mean == run(sized(500)).mean


def test_the_expected_balance_sheet_balances(tmp_path):
    result = run(participating(7, 16, samples=8192, sampler="sobol"), tmp_path)
    sheet = {name: np.array(series) for name, series in open_run(tmp_path).projection.items()}
    np.testing.assert_allclose(
        sheet["assets"], sheet["guaranteed_reserve"] + sheet["bonus"] + sheet["free_reserve"] + sheet["equity"]
    )
    assert result.mean == pytest.approx(sheet["free_reserve"][-1]) == pytest.approx(5.77773e7, rel=2e-3)
    assert 0 == sheet["default"][0] < sheet["default"][8] < result.default_probability < 1
    assert run(participating(7, 16, samples=8192, sampler="sobol", projection=False)).mean == pytest.approx(result.mean)
    assert "Default probability" in str(result)


def test_the_sparse_grid_is_exact_when_smooth_warns_at_kinks_and_grows(tmp_path):
    growth, premium, reserve = math.exp(0.05 / 12), 2.5e6, 432_648_257.75
    assets = 1.1 * reserve
    for _ in range(16):
        assets, reserve = growth * (assets + premium), 1.03 ** (1 / 12) * (reserve + premium)
    first = run(participating(1, 16, samples=500, sampler="sparse-grid"), tmp_path)
    cut_short = RunStore.open(open_files(tmp_path)).stages()[-1]
    result = run(participating(1, 16, samples=2000, sampler="sparse-grid"), tmp_path)
    assert result.mean == pytest.approx(assets - reserve, rel=1e-6)
    assert result.projection["assets"][-1] == pytest.approx(assets, rel=1e-6)
    assert (result.evaluations <= 2000, result.warnings, result.default_probability) == (True, [], None)
    assert result.blocks_reused == first.blocks_computed - cut_short.block_count > 0
    assert result.mean == run(participating(1, 16, samples=2000, sampler="sparse-grid")).mean
    assert "kinks" in run(participating(6, 16, samples=2000, sampler="sparse-grid", projection=False)).warnings[0]


@pytest.mark.parametrize(("paths", "truncation"), [("random-walk", 32), ("bridge", 7), ("pca", 12), ("evd", 12)])
@pytest.mark.long
def test_the_effective_dimension_is_the_published_one(paths, truncation):
    result = run(
        job("participating", "dimension", parameters={"setup": 11, "months": 16}, sampler="sobol", paths=paths)
    )
    assert abs(result.effective_dimension["truncation"] - truncation) <= 2
    assert result.effective_dimension["superposition"] == 1
    assert "Truncation dimension" in str(result)


@pytest.mark.parametrize("setup", [5, 11])
def test_the_scr_methods_agree_on_the_participating_insurer(setup):
    settings = {"parameters": {"setup": setup, "months": 36}, "sampler": "sobol"}
    nested = run(job("participating", outer=8192, inner=128, **settings))
    lsmc = run(job("participating", "lsmc", outer=2**16, inner=4, **settings))
    assert 0 < nested.interval[0] < lsmc.interval[1]
    assert lsmc.interval[0] < nested.interval[1] < 1.25 * nested.interval[0]
