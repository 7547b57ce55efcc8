"""Two independent normal losses, of variances 1 and 4, contribute a fifth and four fifths of any tail figure."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import norm
from support import job, own_model

from scrflow.pipeline import run
from scrflow.pipeline.methods import contributions, group_rows
from scrflow.pipeline.methods.findings import RiskFindings
from scrflow.pipeline.methods.today import Today
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.basis import total_degree_basis
from scrflow.tasks.proxy.regression import Factors, Proxy
from scrflow.tasks.risk.quantiles import POINTS, Quantiles
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import EXTRA, Valuations
from scrflow.tasks.statistic import StateMoments

PAIR = """
outer_dimension, policies, value0 = 2, ["a", "b"], [10.0, 20.0]

def outer(self, z):
    return {"x": z[0], "y": 2 * z[1]}

def exact(self, state):
    return np.array([10 + state["x"], 20 + state["y"]])

def inner(self, state, z):
    return self.exact(state) + 0.1 * z[0]

def policy_loss(self, state, values, value0):
    return values - value0[:, None]
"""
FROM_TODAY = "value0, today_dimension = None, 1\ndef today(self, z): return np.array([10 + z[0], 20 - z[0]])"
OUTER, SHARES = 100_000, np.array([0.2, 0.8])


def rows_of(found, var, shortfall):
    exact = {"interval": (var, var), "expected_shortfall_interval": (shortfall, shortfall)}
    return found.added_to(RiskFindings(scr=var, expected_shortfall=shortfall, value0=30, inner_paths=0, **exact)).groups


def assert_euler(groups, var, shortfall, tail_scenarios=OUTER / 200):
    """Given the whole, each loss has a variance of 4 / 5. A quarter as many scenarios lie near the VaR."""
    for key, whole, count in (("scr", var, tail_scenarios / 4), ("expected_shortfall", shortfall, tail_scenarios)):
        parts = np.array([group[key] for group in groups])
        assert parts.sum() == pytest.approx(whole, rel=1e-10)
        np.testing.assert_allclose(parts, SHARES * whole, atol=4 * np.sqrt(0.8 / count))


@pytest.mark.parametrize(
    ("more", "method", "settings"),
    [("", "exact", {}), (FROM_TODAY, "exact", {}), ("", "nested", {"inner": 4, "estimator": "harrell-davis"})],
)
def test_a_users_model_gets_contributions_and_the_distribution_of_its_value(tmp_path, more, method, settings):
    result = run(job(own_model(tmp_path, PAIR + more), method, outer=OUTER + 77, **settings))
    assert_euler(result.groups, result.scr, result.expected_shortfall)
    assert [group["value0"] for group in result.groups] == pytest.approx([10, 20], abs=0.01)
    values = np.sort(result.dataset()["values"].mean("inner").sum("policy").values)
    quantiles = np.quantile(values, [0.005, 0.05, 0.5, 0.95, 0.995], method="inverted_cdf")
    assert list(result.value_distribution.values()) == pytest.approx([values.mean(), *quantiles], rel=1e-12)
    assert "share of SCR" in str(result)


def test_a_proxy_is_split_by_group(tmp_path):
    prepared = prepare(job(own_model(tmp_path, PAIR), "lsmc", outer=OUTER))
    case, stage, engine = prepared.problem, prepared.stages[0], MemoryEngine(prepared.problem.model, 1)
    engine.simulate(stage)
    basis = total_degree_basis("hermite", ("x", "y"), engine.reduce(stage, StateMoments(("x", "y"))), 2)
    fitted = Proxy.fit(basis, engine.reduce(stage, Factors(basis)))
    for proxy in (fitted, dataclasses.replace(fitted, coefficients=1.001 * fitted.coefficients)):
        tail = Tail.of(engine.reduce(stage, LargestLosses(proxy, 30.0, tail_size(0.995, OUTER)))[0], OUTER)
        found = contributions.proxy_group_findings(case, engine, stage, proxy, Today(30.0), tail)
        measures = tail.value_at_risk(0.995).value, tail.expected_shortfall(0.995).value
        assert_euler(rows_of(found, *measures), *measures)


@pytest.mark.parametrize(("method", "settings"), [("exact", {}), ("lsmc", {"degree": 1, "forecast": 32_768})])
def test_the_groups_intervals_cover(tmp_path, method, settings):
    """The groups' inner noise cancels, so that under the proxy only their own fits' noise can explain their errors."""
    noisy = "def inner(self, state, z): return self.exact(state) + np.array([8 * z[0], -8 * z[0]])"
    prepared = prepare(job(own_model(tmp_path, PAIR + noisy), method, outer=8000, **settings))
    truths = np.sqrt(5) * np.outer(SHARES, [norm.ppf(0.995), norm.pdf(norm.ppf(0.995)) / 0.005])
    errors = []
    for seed in range(20):
        problem = dataclasses.replace(prepared.problem, seed=seed)
        groups = prepared.job._method.estimate(problem, MemoryEngine(problem.model, seed)).findings.groups
        ends = np.array([[group["interval"], group["expected_shortfall_interval"]] for group in groups])
        errors.append(np.abs(ends.mean(axis=2) - truths) / (np.ptp(ends, axis=2) / 2))
    assert np.mean(np.array(errors) <= 1) >= 0.85 and np.mean(errors) > 0.2  # 0.4 for intervals of just the right width


def test_importance_weights_undo_a_shift_of_one_driver(tmp_path):
    prepared = prepare(job(own_model(tmp_path, PAIR), "lsmc", outer=OUTER))
    z = np.random.default_rng(1).standard_normal((2, OUTER)) + np.array([[0.0], [2.0]])
    state, weights = {"x": z[0], "y": 2 * z[1]}, {f"{EXTRA}weight": np.exp(2 - 2 * z[1])}
    values = prepared.problem.model.exact(state, range(OUTER)).T[:, None]
    rows = Valuations(np.arange(OUTER), state, values, np.ones(1, np.int64), weights)

    class Shifted:
        def reduce(self, stage, statistic):
            return statistic.summarise(prepared.problem.model, rows)

    var, shortfall = np.sqrt(5) * norm.ppf(0.995), np.sqrt(5) * norm.pdf(norm.ppf(0.995)) / 0.005
    found = contributions.level_group_findings(
        prepared.problem, Shifted(), prepared.stages[0], Today(30.0), var, shortfall, shortfall - var
    )
    assert_euler(rows_of(found, var, shortfall), var, shortfall, 3000)


def test_a_capped_loss_still_adds_up(tmp_path):
    capped = "def exact(self, state): return np.array([10 + (state['x'] > 0), 20 + 3 * (state['x'] > 0)])"
    groups = run(job(own_model(tmp_path, PAIR + capped), "exact", outer=2000)).groups
    figures = {group["name"]: (group["scr"], group["expected_shortfall"]) for group in groups}
    assert figures == {"a": pytest.approx((1, 1), rel=1e-14), "b": pytest.approx((3, 3), rel=1e-14)}


def test_of_too_many_groups_the_smallest_are_joined_and_all_still_add_up():
    sizes = np.array([1.0, -9, 2, *[5] * (group_rows.GROUP_LIMIT - 1)])
    names, parts = tuple(map(str, range(len(sizes)))), np.array([sizes, 2 * sizes, sizes])
    found = group_rows._at_most_limit(
        group_rows.GroupFigures(names, (), parts, parts[:2], [parts[None]], parts, means=sizes)
    )
    assert found.names == ("1", *names[3:], "the other 2")
    joined = [-9, *sizes[3:], 3]
    assert found.slopes[0].tolist() == found.means.tolist() == joined
    assert found.figures.tolist() == found.leave_outs[0][0].tolist() == [joined, [2 * size for size in joined], joined]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("def policy_loss(self, state, values, value0): return values", "must sum to that of loss"),
        ("def policy_loss(self, state, values, value0): return values.T", "returned shape"),
        ("def policy_loss(self, state, values, value0): return values * np.nan", "returned NaN"),
        ("def policy_loss(self, state, values, value0): return values - value0", "raised ValueError"),
        ("def policy_loss(self, s, v, v0): return v - v0[:, None] + np.array([[1], [-1]]) * s['x'].mean()", "mixes"),
        ("value0 = 30.0", "each of the 2 policies"),
    ],
)
def test_a_faulty_policy_loss_is_refused_before_any_work(tmp_path, fault, message):
    with pytest.raises(InputError, match=message):
        run(job(own_model(tmp_path, PAIR + fault)))


def test_quantiles_of_a_large_sample_stay_small_and_close_in_rank():
    parts = np.random.default_rng(1).lognormal(size=(4, POINTS + 999))
    a, b, c, d = map(Quantiles.of, parts)
    merged = (a + b) + (c + d)
    assert len(merged.values) == POINTS
    for level in (0.05, 0.5, 0.995):
        assert (parts <= merged.at(level)).mean() == pytest.approx(level, abs=3 / POINTS)
