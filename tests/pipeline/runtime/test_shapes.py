"""Blocks and calls are sized by cost. The timings here are stated, or come from a clock that the test moves."""

import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import figures, job, own_model

from scrflow.pipeline import run
from scrflow.pipeline.methods.planning import BLOCK_LIMIT, plan_stage
from scrflow.pipeline.methods.series import plan_sets
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runtime import shapes, timing
from scrflow.pipeline.runtime.shapes import Cutter
from scrflow.pipeline.runtime.timing import Timing, measure
from scrflow.tasks.blocks import compute_block, sets
from scrflow.tasks.contract import probe
from scrflow.tasks.stage import Block

GIGABYTE = 2**30
TODAY = "value0, today_dimension = None, 2\ndef today(self, z):\n    return np.exp(z[0]) + z[1]\n"


def costing(call_seconds, item_seconds, item_bytes=100.0):
    return Timing(call_seconds, item_seconds, item_bytes, tile=2048, largest=2**16)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return prepare(job(own_model(tmp_path_factory.mktemp("model"), TODAY))).problem


def cutter(problem, inner, outer=(1e-5, 1e-8)):
    timings = {"inner": costing(*inner), "today": costing(*inner), "outer": costing(*outer)}
    return Cutter(problem, {method: found.document() for method, found in timings.items()}, GIGABYTE)


@pytest.mark.parametrize(
    ("call_seconds", "item_seconds"), [(0.8, 3.6e-5), (1.0, 1e-9), (0.0, 0.02), (0.0, 2.0), (0.05, 1e-6), (0.004, 1e-3)]
)
def test_both_costs_are_found_in_a_few_calls(monkeypatch, call_seconds, item_seconds):
    clock, sizes = [0.0], []
    monkeypatch.setattr(timing, "time", type("Clock", (), {"perf_counter": staticmethod(lambda: clock[0])}))
    monkeypatch.setattr(timing, "working_clock", lambda: clock[0])

    def call(size):
        sizes.append(size)
        clock[0] += call_seconds + size * item_seconds
        return size

    found = measure(call, 10, 10**7, 100 * GIGABYTE)
    best = found.call_size(GIGABYTE)
    assert found.seconds(best, best) == pytest.approx(call_seconds + best * item_seconds, rel=0.1)
    assert best == 2**20 or call_seconds < 0.15 * best * item_seconds
    assert len(sizes) <= 8 and clock[0] <= 20 * call_seconds + 12 * item_seconds


def test_a_call_stays_within_its_memory():
    assert costing(1.0, 1e-6, item_bytes=1e5).call_size(GIGABYTE) == 8192
    assert costing(0.0, 1e-6, item_bytes=1e7).call_size(GIGABYTE) == 64


@pytest.mark.parametrize("slots", [2, 64, 256, 1024])
@pytest.mark.parametrize(("outer", "inner"), [(20_000, 100), (1_000_000, 2), (2000, 1000)])
def test_a_slow_model_fills_any_cluster(problem, slots, outer, inner):
    cut = cutter(problem, (0.0, 0.02)).cut(plan_stage(problem, "main", "inner", outer, inner), None, slots)
    waves = np.ceil(cut.tasks / slots)
    assert waves >= 3
    assert outer * inner * 0.02 / slots / (waves * cut.task_seconds) > 0.9
    assert 0.5 < cut.task_seconds < 61


def test_a_cost_per_call_makes_blocks_large_and_a_slow_outer_makes_them_many(problem):
    stage = plan_stage(problem, "main", "inner", 4000, 500)
    assert cutter(problem, (0.8, 3.6e-5)).cut(stage, None, 2).stage.block_paths > 100_000
    assert cutter(problem, (0.0, 1e-9), outer=(0.0, 0.05)).cut(stage, None, 64).tasks >= 128


@given(st.integers(1, 10**8), st.integers(1, 10**4), st.integers(1, 5000), st.floats(0, 5), st.floats(1e-9, 1))
def test_any_cost_and_cluster_give_a_shape_within_the_limits(problem, outer, inner, slots, per_call, per_path):
    planned = plan_stage(problem, "main", "inner", outer, inner)
    stage = cutter(problem, (per_call, per_path)).cut(planned, None, slots).stage
    assert stage.block_count <= BLOCK_LIMIT and np.prod(stage.chunk_shape) <= 2**20
    assert dataclasses.replace(stage, block_scenarios=1, block_batches=1) == dataclasses.replace(
        planned, block_scenarios=1, block_batches=1
    )


@settings(max_examples=15)
@given(st.sampled_from([2, 64, 4096, 2**20]), st.sampled_from([(30, 7), (2, 150_001)]), st.booleans())
def test_the_size_of_calls_changes_no_bit(problem, size, shape, widened):
    size = max(size, 4096) if shape[1] > 1000 else size
    extras = {"scrflow_path_weight": "float64"} if widened else None
    stage = plan_stage(dataclasses.replace(problem, sampler="sobol"), "main", "inner", *shape, batches=1, extras=extras)
    usual = compute_block(problem.model, stage, Block(0, 0), 1).values
    problem.model.call_sizes = {"inner": size, "outer": size}
    try:
        assert compute_block(problem.model, stage, Block(0, 0), 1).values.tobytes() == usual.tobytes()
    finally:
        problem.model.call_sizes = {}


def test_tasks_that_share_a_set_of_paths_give_its_bits(problem):
    stage = dataclasses.replace(plan_sets(problem, "today", "today", 0, sets.SetsDesign(2**19)), block_scenarios=1)
    paths, cuts = sets.set_paths(stage, 3), [0, 2, 5000, 30_000, 2**15]
    shares = [sets.compute_share(problem.model, stage, 3, paths[a:b], 1) for a, b in itertools.pairwise(cuts)]
    joined, whole = (
        sets.join_shares(problem.model, stage, Block(3, 0), shares, 1),
        sets.compute(problem.model, stage, Block(3, 0), 1),
    )
    assert joined.values.tobytes() == whole.values.tobytes()
    assert joined.state[sets.SQUARES].tobytes() == whole.state[sets.SQUARES].tobytes()


@pytest.mark.parametrize(
    "method", [{"method": "nested"}, {"method": "lsmc", "outer": 2000}, {"method": "mlmc", "budget": 60_000}]
)
def test_a_run_has_the_same_bits_whatever_the_model_seemed_to_cost(tmp_path, monkeypatch, method):
    asked, results = job(own_model(tmp_path, TODAY), **method), []
    for seeming in (costing(0.0, 1e-9), costing(0.0, 1e-3), costing(5.0, 1e-9)):
        monkeypatch.setattr(shapes, "time_method", lambda *_, found=seeming: found)
        results.append(run(asked))
    assert figures(results[0]) == figures(results[1]) == figures(results[2])
    assert results[1].blocks_computed > 2 * results[0].blocks_computed


def test_many_drivers_share_a_file_and_still_have_their_names(tmp_path):
    many = "outer_dimension = 6\ndef outer(self, z): return {'x': z[0]} | {f'S&P {n}': z[n] for n in range(1, 6)}"
    data = run(job(own_model(tmp_path, many), block_paths=8000), tmp_path / "run.zarr").dataset()
    np.testing.assert_array_equal(data["S_P 4"], data["state"].sel(entry="S&P 4"))
    assert data["x"].dims == ("scenario",) and data["x"].std() == pytest.approx(1, abs=0.1)
    assert len([file for file in (tmp_path / "run.zarr/nested").glob("*/c/**/*") if file.is_file()]) == 2 * 10 + 3


@pytest.mark.parametrize("extra", ["", TODAY])
def test_workers_try_a_model_with_costly_paths_on_few_and_still_find_a_difference(tmp_path, monkeypatch, extra):
    clock = [0.0]
    monkeypatch.setattr(probe, "time", type("Clock", (), {"perf_counter": staticmethod(lambda: clock[0])}))
    prepared = prepare(job(own_model(tmp_path, extra)))
    model, inner = prepared.problem.model, prepared.problem.model.implementation.inner

    def charged(state, z):
        clock[0] += 0.02 * z[0].size
        return inner(state, z)

    model.implementation.inner = charged
    first = probe.probe(model, prepared.sources, 1, may_be_large=False)
    assert first.has_costly_paths and clock[0] < 0.02 * 150
    clock[0] = 0.0
    assert probe.differences(model, prepared.sources, 1, first.answers, is_brief=True) == []
    assert clock[0] == pytest.approx(0.02 * 12)
    model.implementation.noise = 1.01
    assert "inner()" in probe.differences(model, prepared.sources, 1, first.answers, is_brief=True)
