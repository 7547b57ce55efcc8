import math

import numpy as np
import pytest
from support import NORMAL_VAR, figures, job, own_model

from scrflow.pipeline import InputError, run
from scrflow.tasks.models.put import Put

CASES = [
    ("equity-linked", {"maturity": 5}, 56.9508, 67.8249),
    ("equity-linked", {"maturity": 10}, 57.0989, 67.6426),
    ("equity-linked", {"maturity": 20}, 58.3708, 68.6358),
    ("equity-linked", {"maturity": 10, "correlation": -0.3, "rate_risk_price": 0.1}, 57.7558, 68.2629),
    ("put", {"strike": 100}, 15.673571, None),
    ("put", {"strike": 200}, 53.167343, None),
]
METHODS = {
    "exact": {"outer": 500_000},
    "nested": {"outer": 20_000, "inner": 4000, "sampler": "antithetic"},
    "lsmc": {"outer": 200_000, "inner": 40, "degree": 5, "sampler": "antithetic"},
}


def errors_from(exact, value, interval):
    """In standard errors, as the interval implies them."""
    return abs(value - exact) / (abs(interval[1 if exact > value else 0] - value) / 1.96)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "parameters", "var", "shortfall"), CASES)
def test_methods_agree_with_the_exact_values(method, model, parameters, var, shortfall):
    result = run(job(model, method, parameters=parameters, **METHODS[method]))
    assert errors_from(var, result.scr, result.interval) < 3.5
    assert result.interval[1] - result.interval[0] < (0.1 if method == "nested" else 0.04) * var
    shortfall = shortfall or result.exact_expected_shortfall
    assert errors_from(shortfall, result.expected_shortfall, result.expected_shortfall_interval) < 3.5
    paths = METHODS[method]["outer"] * METHODS[method].get("inner", 0)
    assert paths < result.inner_paths <= 2 * paths if result.correction else result.inner_paths == paths


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("risk", [{"level": 0.9, "horizon": 0.25}, {"level": 0.3, "horizon": 3}])
def test_other_levels_and_horizons(method, risk):
    result = run(job("put", method, risk=risk, **METHODS[method]))
    assert errors_from(result.exact_scr, result.scr, result.interval) < 3.5
    assert abs(result.exact_scr - 15.67) > 5


def test_the_degree_two_proxy_has_its_published_bias_and_says_so():
    result = run(
        job(method="lsmc", parameters={"maturity": 5}, outer=2_000_000, inner=20, degree=2, sampler="antithetic")
    )
    assert 0.019 < abs(result.scr / 56.9508 - 1) < 0.029  # 2.4%, with a standard error of 0.12%
    assert result.interval[0] < 56.9508 < result.interval[1] and result.interval_omits == []
    assert errors_from(56.9508, result.correction["scr"], result.correction["interval"]) < 3.5
    assert "misfits the tail" in result.warnings[0]


@pytest.mark.long
def test_the_four_bases():
    settings = {"outer": 200_000, "inner": 20, "parameters": {"maturity": 5}}
    full = [run(job(method="lsmc", basis=basis, **settings)).scr for basis in ("monomial", "hermite", "legendre")]
    assert full == pytest.approx([full[0]] * 3, rel=1e-10)
    optimal = run(job(method="lsmc", basis="optimal", terms=15, **settings))
    assert optimal.scr != pytest.approx(full[0], rel=1e-6)
    assert errors_from(56.9508, optimal.scr, optimal.interval) < 3.5


@pytest.mark.parametrize("basis", ["legendre", "optimal"])
@pytest.mark.parametrize("parameters", [{"rate_volatility": 0}, {"rate_volatility": 0, "volatility": 0}])
def test_a_constant_driver_does_not_upset_the_fit(basis, parameters):
    size = {"terms": 6} if basis == "optimal" else {}
    result = run(job(method="lsmc", parameters=parameters, outer=50_000, inner=20, basis=basis, **size))
    assert abs(result.scr - result.exact_scr) < 1e-9 + result.interval[1] - result.interval[0]
    assert not result.warnings


def test_widened_sobol_paths_are_unbiased_and_leave_an_exact_fit_exact(tmp_path):
    data = run(job("put", "lsmc", outer=2**16, inner=3, sampler="sobol")).dataset()
    exact = Put().exact({"log_stock": data["log_stock"].values})
    assert float(data["values"].mean()) == pytest.approx(exact.mean(), rel=1e-3)
    assert float(data["scrflow_path_weight"].mean()) == pytest.approx(1, rel=1e-4)
    certain = own_model(tmp_path, "value0 = 1e6\ndef inner(self, state, z): return 1e6 + state['x'] + 0 * z[0]")
    result = run(job(certain, "lsmc", outer=4096, sampler="sobol"))
    assert result.scr == pytest.approx(np.sort(result.dataset()["x"].values)[4075], abs=1e-7)
    assert not result.warnings


@pytest.mark.long
def test_lsmc_intervals_cover_when_the_basis_is_adequate(tmp_path):
    factory = own_model(tmp_path)
    settings = {"outer": 4000, "inner": 1, "degree": 2, "parameters": {"noise": 5}, "correct": False}
    results = [run(job(factory, "lsmc", seed=seed, **settings)) for seed in range(100)]
    assert sum(r.interval[0] <= NORMAL_VAR <= r.interval[1] for r in results) >= 89
    rmse = math.sqrt(np.mean([(r.scr - NORMAL_VAR) ** 2 for r in results]))
    assert np.mean([r.interval[1] - r.interval[0] for r in results]) / 2 < 2.7 * rmse


@pytest.mark.parametrize("inner", [20, 23])
@pytest.mark.long
def test_the_jackknife_finds_the_known_inner_bias(tmp_path, inner):
    factory = own_model(tmp_path)
    results = [run(job(factory, seed=seed, outer=200_000, inner=inner, sampler="random")) for seed in range(8)]
    bias, found = NORMAL_VAR * (math.sqrt(1 + 1 / inner) - 1), [result.inner_bias for result in results]
    error = np.std(found, ddof=1) / math.sqrt(8)
    assert abs(np.mean(found) - bias) < 3.5 * error + 0.025 * bias < bias / 4  # the jackknife omits the 1 / K^2 term
    for result in results:
        assert result.interval[0] < NORMAL_VAR < result.scr
        assert "Raise method.inner" in result.warnings[0]


@pytest.mark.parametrize(("strike", "inner"), [(100, 4), (100, 12), (100, 16), (100, 32), (100, 100), (50, 100)])
def test_a_bounded_loss_under_heavy_noise_never_passes_for_accurate(strike, inner):
    result = run(job("put", outer=100_000, inner=inner, sampler="random", parameters={"strike": strike}))
    assert result.interval[0] < result.exact_scr < result.scr
    assert "Raise method.inner" in result.warnings[0]


def test_with_one_independent_unit_the_bias_is_declared_unknown():
    result = run(job(inner=2, sampler="antithetic"))
    assert (result.inner_bias, result.interval_omits) == (None, ["inner bias"])


def test_antithetic_pairs_cancel_linear_noise(tmp_path):
    values = (result := run(job(own_model(tmp_path), sampler="antithetic", inner=6))).dataset()
    np.testing.assert_allclose(values["values"], values["x"].broadcast_like(values["values"]), atol=1e-14)
    assert result.inner_paths == 12_000


def test_harrell_davis_is_an_option():
    plain, smooth = (run(job(estimator=name)) for name in ("order-statistic", "harrell-davis"))
    assert smooth.scr != plain.scr
    assert plain.interval[0] < smooth.scr < plain.interval[1]


def test_a_budget_is_split_by_the_noise_and_never_exceeded(tmp_path):
    factory, budget = own_model(tmp_path), 5_000_000
    quiet, noisy = (run(job(factory, budget=budget, sampler="random", parameters={"noise": noise})) for noise in (1, 3))
    for result in (quiet, noisy):
        assert 0.999 * budget < result.inner_paths <= budget
    best = (2 * (9 * NORMAL_VAR / 2 / 4.88) ** 2 * 0.9 * budget) ** (1 / 3)  # 4.88 = sqrt(p (1 - p)) / density
    assert quiet.inner < best / 2 < noisy.inner < best * 2
    with pytest.raises(InputError, match=r"method\.budget.*at least 29,440"):
        run(job(budget=1000))


@pytest.mark.long
def test_no_pilot_starves_the_scenarios_of_paths():
    """Here the jackknife alone would give one run in ten so few paths that it is 10% to 20% off."""
    results = [run(job(budget=2**21, sampler="sobol", seed=seed)) for seed in range(1, 21)]
    assert max(abs(result.scr / result.exact_scr - 1) for result in results) < 0.09  # observed 0.066


def test_a_larger_budget_reuses_the_store(tmp_path):
    first = run(job(budget=10**6), tmp_path)
    second = run(job(budget=3 * 10**6), tmp_path)
    assert second.inner == first.inner
    assert second.blocks_reused >= first.blocks_computed - 1


def test_a_simulated_value_today_widens_the_interval(tmp_path):
    today = "value0 = None\ntoday_dimension = 2\ndef today(self, z): return 3 + 20 * z[1]"
    stated = run(job(own_model(tmp_path, "value0 = 3", "stated.py"), outer=50_000, sampler="random"))
    result = run(job(own_model(tmp_path, today), outer=50_000, today_paths=40_960, sampler="random"))
    assert result.value0_standard_error == pytest.approx(20 / math.sqrt(40_960), rel=0.02)
    assert abs(result.value0 - 3) < 4 * result.value0_standard_error
    assert result.scr == pytest.approx(stated.scr + 3 - result.value0)
    assert result.interval[1] - result.scr > 1.96 * result.value0_standard_error > stated.interval[1] - stated.scr
    assert result.inner_paths == stated.inner_paths + 40_960


@pytest.mark.parametrize("sampler", ["random", "antithetic", "sobol"])
@pytest.mark.parametrize(("method", "inner"), [("nested", 46), ("lsmc", 12)])
def test_the_block_shape_never_changes_a_result(method, inner, sampler):
    settings = {"method": method, "risk": {"level": 0.9}, "outer": 151, "inner": inner, "sampler": sampler}
    settings |= {"batches": 6, "correct": False} if method == "lsmc" else {"batches": 6}
    results = [run(job(block_paths=n, **settings)) for n in (None, 333, 11)]
    assert figures(results[0]) == figures(results[1]) == figures(results[2])
    assert results[2].blocks_computed > 151  # so the inner axis was split


def test_batches_longer_than_a_tile():
    settings = {"risk": {"level": 0.5}, "outer": 8, "inner": 150_002, "batches": 2, "sampler": "random"}
    whole, split = (run(job(block_paths=n, **settings)) for n in (10**7, 1))
    assert figures(whole) == figures(split)
    assert run(job(output={"keep": "paths"}, **settings)).scr == pytest.approx(whole.scr, rel=1e-12)
