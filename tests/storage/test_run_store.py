import json
import shutil
import warnings

import numpy as np
import pytest
import xarray
import zarr
from support import contents, figures, job, own_model

from scrflow.pipeline import InputError, open_run, resume, run
from scrflow.pipeline.runs.inspection import status, verify
from scrflow.pipeline.runtime.runner import Runner
from scrflow.storage.store.files import LocalFiles, open_files
from scrflow.storage.store.run_store import RunStore

TEN_BLOCKS = {"block_paths": 8000}
POLICIES = """
policies = ["<b>", "=1+1", "Rente ä"]
value0 = [1, 2, 3]
def outer(self, z): return {"x": z[0], "S&P/500": z[0] > 0, "values": (z[0] > 1).astype(int), "X": z[0]}
def inner(self, state, z): return np.array([state["x"] + z[0], 2 * z[0], state["values"] + 0 * z[0]])
"""


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


def damage_in(store):
    return {found["key"]: found["problem"] for found in verify(RunStore.open(open_files(store)))["damage"]}


def test_xarray_and_zarr_open_it_without_a_warning(store, tmp_path):
    result = run(job(own_model(tmp_path, POLICIES), outer=1001, **TEN_BLOCKS), store)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (xarray.open_zarr(store, group="nested"), xarray.open_zarr(store / "nested")):
            assert dict(data["values"].sizes) == {"scenario": 1001, "inner": 10, "policy": 3}
            assert list(data["policy"].values) == ["<b>", "=1+1", "Rente ä"]
            assert data["S_P_500"].attrs["long_name"] == "S&P/500"
            np.testing.assert_array_equal(data["state_values"], data["x"] > 1)
        assert "nested" in xarray.open_datatree(store, engine="zarr")
        root = zarr.open_group(store, mode="r", use_consolidated=False)
        assert dict(root.members(max_depth=None))["checkpoints/nested"][:].any()
    assert root.attrs["format_version"] == 1
    assert root.attrs["job"]["method"]["outer"] == 1001
    losses = np.sort(data["values"].sum("policy").mean("inner").values) - 6
    assert result.scr == pytest.approx(losses[995], rel=1e-12)


@pytest.mark.parametrize("block_paths", [None, 20])
def test_every_path_can_be_kept_and_changes_no_figure(block_paths):
    settings = {"risk": {"level": 0.9}, "outer": 50, "inner": 74, "sampler": "antithetic", "block_paths": block_paths}
    batched, kept = run(job(**settings)), run(job(output={"keep": "paths"}, **settings))
    assert (figures(kept), kept.inner_bias) == (figures(batched), batched.inner_bias)
    paths, batches = kept.dataset()["values"], batched.dataset()["values"]
    assert paths.shape == (50, 74, 1)
    assert list(batches["paths"].values) == [8] * 9 + [2]
    np.testing.assert_allclose(batches.weighted(batches["paths"]).mean("inner"), paths.mean("inner"))


def test_state_that_is_not_a_driver_is_stored_together(store, tmp_path):
    ladder = """
    drivers = ["x"]
    def outer(self, z): return {"x": z[0]} | {f"bond {n}": n * z[0] for n in range(5)}
    def loss(self, state, value, value0): return value + state["bond 4"] - 4 * state["x"]
    """
    result = run(job(own_model(tmp_path, ladder), outer=1001, **TEN_BLOCKS), store)
    data = result.dataset()
    np.testing.assert_array_equal(data["state"].sel(entry="bond 3"), 3 * data["x"])
    assert result.scr == pytest.approx(run(job(own_model(tmp_path, name="plain.py"), outer=1001)).scr)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.write_bytes(data)


def test_verify_names_each_damage_and_resume_computes_just_those(store, tmp_path):
    first, before = run(job(**TEN_BLOCKS), store), contents(store)
    run(job(seed=2, **TEN_BLOCKS), tmp_path / "other")
    values = store / "nested" / "values" / "c"
    (values / "0/0/0").unlink()
    (values / "1/0/0").write_bytes((values / "1/0/0").read_bytes()[:100])
    flip(values / "2/0/0")
    shutil.copy(values / "9/0/0", values / "3/0/0")
    flip(store / "nested/rate/c/4")
    (store / "checkpoints/nested/c.5.0.0").unlink()
    for key in ("nested/values/c/6/0/0", "nested/rate/c/6", "nested/log_fund/c/6", "checkpoints/nested/c.6.0.0"):
        shutil.copy(tmp_path / "other" / key, store / key)
    (store / "nested/policy/c/0").unlink()
    (values / "7/0/0.abc.partial").write_text("left by a kill")
    assert damage_in(store) == {
        "nested/values/c/0/0/0": "missing",
        "nested/values/c/1/0/0": "truncated",
        "nested/values/c/2/0/0": "corrupt",
        "nested/values/c/3/0/0": "misplaced",
        "nested/rate/c/4": "corrupt",
        "checkpoints/nested/c.5.0.0": "missing",
        "nested/values/c/6/0/0": "misplaced",
        "nested/rate/c/6": "misplaced",
        "nested/log_fund/c/6": "misplaced",
        "nested/policy/c/0": "missing",
    }
    with pytest.raises(InputError, match="incomplete or damaged"):
        open_run(store).dataset()
    mended = resume(store)
    assert (mended.blocks_computed, mended.blocks_reused, figures(mended)) == (7, 3, figures(first))
    assert contents(store) | {"zarr.json": b""} == before | {"zarr.json": b""}
    assert not damage_in(store)


def test_a_reducer_never_reads_a_chunk_damaged_during_the_run(store, monkeypatch):
    expected, simulate = figures(run(job(**TEN_BLOCKS))), Runner.simulate

    def then_damage(self, stage):
        simulate(self, stage)
        shutil.copy(store / "nested/values/c/1/0/0", store / "nested/values/c/2/0/0")

    monkeypatch.setattr(Runner, "simulate", then_damage)
    result = run(job(**TEN_BLOCKS), store)
    assert (result.blocks_computed, figures(result)) == (11, expected)


@pytest.mark.parametrize("method", ["nested", "lsmc"])
def test_more_scenarios_extend_a_run_and_fewer_or_another_level_only_reduce(store, method):
    def sized(outer, **others):
        return job(method=method, outer=outer, inner=40, **others, **({"correct": False} if method == "lsmc" else {}))

    first = run(sized(2000, **TEN_BLOCKS), store)
    for asked, computed, reused in [
        (sized(3100), 6, 10),
        (sized(3400), 2, 15),  # the half-filled block is done again
        (sized(3400, risk={"level": 0.9}), 0, 17),
        (sized(2000), 0, 10),
        (sized(3400), 0, 17),
    ]:
        result = run(asked, store)
        assert (result.blocks_computed, result.blocks_reused) == (computed, reused)
        assert figures(result) == figures(run(asked)) == figures(open_run(store))
        assert result.dataset().sizes["scenario"] == result.outer
        assert not damage_in(store)
    assert first.blocks_computed == 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, "seed is 1 in the store, and 2 in the job"),
        ({"model.guarantee": 90}, r"model\.guarantee is 100\.0 in the store, and 90\.0 in the job"),
        ({"model.name": "put"}, r'model\.name is "equity-linked" in the store, and "put" in the job\nName a new'),
        ({"method.inner": 80}, r"method\.inner is 40"),
        ({"risk.horizon": 2}, r"risk\.horizon"),
        ({"output.keep": "paths"}, r"output\.keep"),
    ],
)
def test_a_changed_job_is_refused_and_the_store_left_alone(store, changes, message):
    run(job(), store)
    before = contents(store)
    with pytest.raises(InputError, match=message):
        run(job().changed(changes), store)
    assert contents(store) == before


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "nested/values/c/0"])
def test_a_folder_that_is_not_a_store_is_never_touched(store, name):
    (store / name).parent.mkdir(parents=True)
    (store / name).write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    before = sorted(store.rglob("*")), contents(store)
    for attempt in (lambda: run(job(), store), lambda: resume(store), lambda: run(job(), store / name)):
        with pytest.raises(InputError, match="not a scrflow store"):
            attempt()
    assert (sorted(store.rglob("*")), contents(store)) == before


@pytest.mark.parametrize(
    ("edit", "message"), [({"format_version": 99}, "Upgrade"), ({"wanted": {}}, "damaged or edited")]
)
def test_a_manifest_that_cannot_be_trusted_is_refused(store, edit, message):
    run(job(), store)
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"] |= edit
    (store / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=message):
        open_run(store)


def test_a_damaged_input_is_found_and_mended_from_the_job(store, tmp_path):
    own = job(own_model(tmp_path))
    run(own, store)
    flip(store / "inputs/0/c/0")
    assert damage_in(store) == {"inputs/0/c/0": "corrupt"}
    with pytest.raises(InputError, match=r"mine\.py in the store"):
        resume(store)
    run(own, store)
    assert not damage_in(store)
    assert status(RunStore.open(open_files(store)))["state"] == "finished"


def test_a_temporary_store_lasts_while_its_result_or_its_data_is_in_use():
    result = run(job())
    files = open_files(result.store)
    assert files.names()
    del result
    assert not files.names()
    assert np.isfinite(run(job()).dataset()["values"]).all()


def test_the_manifest_is_written_only_when_it_has_changed(store, monkeypatch):
    written, write = [], LocalFiles.write

    def noting(self, key, data, **options):
        written.extend([data] * (key == "zarr.json"))
        write(self, key, data, **options)

    monkeypatch.setattr(LocalFiles, "write", noting)
    result = run(job(method="guided", budget=30_000), store)
    assert len(set(written)) == len(written) > 5
    assert figures(open_run(store)) == figures(result)
