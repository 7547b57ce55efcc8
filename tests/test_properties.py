"""What must hold for any size, shape and grouping."""

import dataclasses
import functools
import json
import tempfile

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import job

from scrflow.pipeline.methods.planning import plan_stage
from scrflow.pipeline.methods.series import grow
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.schema.values import from_json, to_json
from scrflow.storage.store.files import open_files
from scrflow.storage.store.manifest import Manifest, StoredModel
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.tail import LargestLosses, Tail
from scrflow.tasks.stage import BlockValues, Stage, Valuations
from scrflow.tasks.statistic import Everything, StateMoments

AMOUNTS = st.floats(-1e6, 1e6)


@functools.cache
def put_problem():
    return prepare(job("put")).problem


@st.composite
def stages(draw, most_scenarios=300, most_paths=200):
    """A problem, and a stage that is planned for it."""
    sampler = draw(st.sampled_from(["random", "antithetic", "sobol"]))
    paths = draw(st.integers(1, most_paths)) * (2 if sampler == "antithetic" else 1)
    block_paths = draw(st.none() | st.integers(paths // 3 + 1, 40 * paths))
    problem = dataclasses.replace(
        put_problem(), sampler=sampler, block_paths=block_paths, keep_paths=draw(st.booleans())
    )
    return problem, plan_stage(problem, "main", "inner", draw(st.integers(1, most_scenarios)), paths)


def valuations(problem, stage):
    engine = MemoryEngine(problem.model, problem.seed)
    engine.simulate(stage)
    return engine.reduce(stage, Everything())


@given(stages())
def test_blocks_hold_every_path_of_every_scenario_once(planned):
    problem, stage = planned
    held = np.zeros((stage.scenarios, stage.paths), int)
    for block in stage.blocks():
        rows, paths = stage.scenarios_of(block), stage.paths_of(block)
        held[rows.start : rows.stop, paths.start : paths.stop] += 1
        assert paths.start % stage.batch_paths == 0
        assert 0 < len(rows) * len(paths) <= max(problem.block_paths or np.inf, stage.batch_paths)
    assert (held == 1).all()
    assert stage.batch_sizes.sum() == stage.paths
    assert Stage.from_document(json.loads(json.dumps(stage.document()))) == stage


@settings(max_examples=25)
@given(stages(30, 40))
def test_the_shape_of_blocks_changes_no_bit(planned):
    problem, stage = planned
    whole = dataclasses.replace(stage, block_scenarios=stage.scenarios, block_batches=stage.batches)
    np.testing.assert_array_equal(valuations(problem, stage).values, valuations(problem, whole).values)


@settings(max_examples=25)
@given(st.lists(st.integers(1, 200), min_size=1, max_size=5))
def test_a_series_that_grew_in_any_steps_equals_one_made_at_once(totals):
    problem = put_problem()
    engine = MemoryEngine(problem.model, problem.seed)

    def plan(name, first, count):
        return plan_stage(problem, name, "inner", count, 4, first=first, stream="series")

    for total in sorted(totals):
        parts = grow(engine, "series", total, plan)
        grown = np.concatenate([engine.reduce(part, Everything()).values for part in parts])
        np.testing.assert_array_equal(grown, valuations(problem, plan("series", 0, total)).values)
    assert len(engine.stage_names()) == len(set(totals)), "no path is computed twice"


def fill(store, stage, values):
    """Writes the blocks that the store lacks, and returns all as they read back."""
    blocks = store.blocks(stage)
    for block in set(stage.blocks()) - blocks.recorded():
        rows, shape = stage.scenarios_of(block), stage.shape_of(block)
        first = block.column * stage.chunk_shape[1]
        state = dict.fromkeys(stage.state, values[rows.start : rows.stop, 0, 0])
        blocks.write(block, BlockValues(values[rows.start : rows.stop, first : first + shape[1]], state))
    found = dict(blocks.read(list(stage.blocks())))
    return np.vstack(
        [np.hstack([found[row, column].values for column in range(stage.grid[1])]) for row in range(stage.grid[0])]
    )


@settings(max_examples=20)
@given(stages(12, 6), st.integers(1, 12), st.data())
def test_any_numbers_read_back_to_the_bit_also_after_the_stage_has_grown(planned, more, data):
    stage = planned[1]
    values = data.draw(arrays(np.float64, (stage.scenarios + more, *stage.shape[1:])))
    with tempfile.TemporaryDirectory() as folder:
        store = RunStore(open_files(folder), Manifest({}, {}, StoredModel({}, [], ""), {}, []))
        for scenarios in (stage.scenarios, stage.scenarios + more):
            stored = store.put_stage(dataclasses.replace(stage, scenarios=scenarios))
            assert fill(store, stored, values).tobytes() == values[:scenarios].tobytes()
            store = RunStore.open(store.files)


class Identity:
    def loss(self, state, value, value0, scenarios):
        return value - value0


@given(arrays(np.float64, st.integers(2, 60), elements=AMOUNTS), st.data())
def test_statistics_merge_in_any_grouping(x, data):
    rows = Valuations(np.arange(len(x)), {"x": x}, x[:, None, None], np.ones(1, np.int64))
    held = data.draw(st.integers(1, len(x)))

    def merged(statistic, start=0, stop=None):
        stop = len(x) if stop is None else stop
        if stop - start == 1 or data.draw(st.integers(0, 3)) == 0:
            return statistic.summarise(Identity(), rows.take(slice(start, stop)))
        cut = data.draw(st.integers(start + 1, stop - 1))
        return statistic.combine(merged(statistic, start, cut), merged(statistic, cut, stop))

    moments = merged(StateMoments(("x",)))
    assert (moments.count, moments.least[0], moments.most[0]) == (len(x), x.min(), x.max())
    rounding = 1e-12 * np.abs(x).max() + 1e-150
    np.testing.assert_allclose(moments.mean[0], x.mean(), rtol=0, atol=rounding)
    np.testing.assert_allclose(np.sqrt(moments.variance[0]), x.std(ddof=1), rtol=0, atol=rounding)
    (largest,) = merged(LargestLosses(ALL_PATHS, 0.0, held))
    np.testing.assert_array_equal(Tail.of(largest, len(x)).largest, np.sort(x)[-held:])
    np.testing.assert_array_equal(merged(Everything()).state["x"], x)


LEAVES = st.booleans() | st.integers() | st.floats() | st.text() | st.dates() | st.datetimes() | st.times()
TABLES = st.recursive(LEAVES, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=10)


@given(TABLES.filter(lambda value: "fold=1" not in repr(value)))
def test_whatever_a_job_file_can_hold_reads_back_from_the_manifest(value):
    assert repr(from_json(json.loads(json.dumps(to_json(value), allow_nan=False)))) == repr(value)
