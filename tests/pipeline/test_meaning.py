"""Whatever gives a job its meaning tells it from another job, in a store and in a comparison."""

import math
import shutil
from pathlib import Path

import pytest
from support import NORMAL_VAR, contents

from scrflow.pipeline import InputError, Job, compare, resume, run, study
from scrflow.pipeline.runs.preparation import prepare

INLINE = {"kind": "inline"}
DEVIATIONS = {"storm": 4.0, "lapse": 1.0, "credit": 2.0}
OWN = """
class Own:
    outer_dimension, inner_dimension, value0 = 1, 1, 0.0
    def __init__(self, table=0): pass
    def outer(self, z): return {"x": z[0]}
    def inner(self, state, z): return state["x"] + z[0]
    def loss(self, state, value, value0): return value - value0
"""


def group(drivers=tuple(DEVIATIONS), units=tuple(DEVIATIONS), **keys):
    tables = {name: {"base": 0.0, "distribution": "normal", "deviation": DEVIATIONS[name]} for name in drivers}
    model = {"name": "group", "units": {name: {"loss": name} for name in units}, "risk_drivers": tables} | keys
    return Job(model=model, method={"forecast": 8192}, cluster=INLINE)


def named(comparison):
    return [row["name"] for row in comparison.differences]


def test_reordered_drivers_are_another_run_and_a_store_keeps_their_order(tmp_path):
    copula = {"matrix": [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]]}
    job, other = group(copula=copula), group(("lapse", "credit", "storm"), copula=copula)
    assert job != other
    first, second = run(job, tmp_path / "first"), run(other, tmp_path / "second")
    before = contents(tmp_path / "first")
    with pytest.raises(
        InputError, match=r"order of model\.risk_drivers is storm, lapse, credit in the store, and laps"
    ):
        run(other, tmp_path / "first")
    assert contents(tmp_path / "first") == before
    assert named(compare(first, second)) == ["order of model.risk_drivers"]
    assert "lapse, credit, storm" in str(compare(first, second))
    larger = resume(tmp_path / "second", changes={"method.forecast": 2**16})
    assert larger.scr == pytest.approx(NORMAL_VAR * math.sqrt(21 + 2 * 0.8 * 1 * 2), rel=0.01)


@pytest.mark.parametrize("key", ["drivers", "units"])
def test_the_order_counts_without_a_matrix_too(tmp_path, key):
    run(group(), tmp_path / "store")
    with pytest.raises(InputError, match=f"order of model.*{key}"):
        run(group(**{key: ("storm", "credit", "lapse")}), tmp_path / "store")


def test_the_order_of_a_built_ins_overrides_does_not_count():
    keys = {"credit": {"deviation": 0.004}, "longevity": {"deviation": 0.03}}
    one, other = (Job(model={"name": "life-insurer", "risk_drivers": dict(k)}) for k in (keys, reversed(keys.items())))
    assert one == other


def test_a_store_of_format_2_takes_its_own_order_alone(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "format_2" / "lsmc-moves.zip", tmp_path)
    job = Job.from_file(tmp_path / "job.toml")
    drivers = dict(reversed(job.to_dict()["model"]["risk_drivers"].items()))
    with pytest.raises(InputError, match=r"order of model\.risk_drivers is rate, equity in the store"):
        run(job.changed({"model.risk_drivers": drivers}), tmp_path / "job.zarr")
    assert run(job, tmp_path / "job.zarr").blocks_computed == 0


@pytest.mark.parametrize(
    ("before", "after", "name"),
    [
        ({"table": [{"a": 1, "b": 2}]}, {"table": [{"b": 2, "a": 1}]}, "order of model.table.0"),
        ({"table": {"a.b": 1, "a": {"b": 5}}}, {"table": {"a.b": 2, "a": {"b": 5}}}, 'model.table."a.b"'),
        ({}, {"table": {}}, "model.table"),
        ({}, {"table": None}, "model.table"),
    ],
)
def test_every_difference_in_a_users_parameters_counts(tmp_path, before, after, name):
    (tmp_path / "own.py").write_text(OWN)
    tables = {"method": {"name": "nested", "outer": 256, "inner": 2}, "risk": {"level": 0.9}, "cluster": INLINE}
    job, other = (Job._at(tmp_path, tables | {"model": {"factory": "own.py:Own"} | keys}) for keys in (before, after))
    first = run(job, tmp_path / "first")
    with pytest.raises(InputError, match=name):
        run(other, tmp_path / "first")
    assert named(compare(first, run(other, tmp_path / "second"))) == [name]


def test_a_value_that_is_also_a_files_name_is_in_the_fingerprint(tmp_path):
    (tmp_path / "storm").write_text("storm\n" + "".join(f"{n}\n" for n in range(2000)))
    drivers = {"storm": {"base": 0.0, "distribution": "empirical", "table": "storm"}}
    model = {"name": "group", "units": {"cat": {"loss": "storm"}}, "risk_drivers": drivers}
    marks = prepare(Job._at(tmp_path, {"model": model})).fingerprint
    assert marks["model.units.cat.loss"] == "storm"
    assert "model.risk_drivers.storm.table" not in marks


def test_a_study_keeps_reordered_cases_apart(tmp_path):
    first = study(group(), 2, store=tmp_path / "store")
    assert study(group(), 2, store=tmp_path / "store").blocks_computed == 0
    assert study(group(("credit", "lapse", "storm")), 2, store=tmp_path / "store").estimates != first.estimates
