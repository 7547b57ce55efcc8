"""The readers' advice, taken in a job and on the command line; and stores that were read another way."""

import subprocess

import numpy as np
import pytest
from saved_tables import indexed, saved
from support import COMMAND

from scrflow.pipeline import Job, run
from scrflow.storage.readers.samples import sample_table
from scrflow.storage.readers.tables import header
from scrflow.tasks.errors import InputError

X = np.random.default_rng(1).normal(1, 0.2, 800).round(4).tolist()
WORLD = [["scenario", "equity"], *enumerate(X, 1)]


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fit.csv").write_bytes(saved([[*WORLD[0], "value"], *([i, x, 100 * x] for i, x in WORLD[1:60])]))
    (tmp_path / "world.csv").write_bytes(saved([*WORLD, ["Mean", 1], ["Min", min(X)]]))
    model = {"name": "external", "value0": 100.0, "fitting": "fit.csv", "scenarios": "world.csv"}
    return Job(model=model, method={"name": "lsmc"}, cluster={"kind": "inline"})


def test_a_store_of_another_reading_is_not_continued(job, tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(header, "without_footers", lambda table, **_: table)
        earlier.setattr(sample_table, "check_odd_ids", lambda *_, **__: None)
        run(job, store="misread.zarr")
    with pytest.raises(InputError, match=r"another reading.*scenarios"):
        run(job, store="misread.zarr")
    first = run(job, store="right.zarr")
    (tmp_path / "world.csv").rename("moved.csv")
    assert run(job.changed({"model.scenarios": "moved.csv"}), store="right.zarr").scr == first.scr


def test_an_error_shows_where_its_key_goes(job, tmp_path):
    (tmp_path / "in.csv").write_bytes(
        saved(indexed([[*WORLD[0], "step"], *([*r, t] for r in WORLD[1:] for t in (0, 1))]))
    )
    (tmp_path / "out.csv").write_bytes(saved([["scenario", "BEL", "OF"], *([i, 1.5, 100 * x] for i, x in WORLD[1:])]))
    job = job.changed({"model.fitting": {"inputs": "in.csv", "results": "out.csv"}})
    with pytest.raises(InputError, match=r'inputs = \{ file = "in.csv", where = ... \} in model.fitting'):
        run(job, store="s.zarr")
    job = job.changed({"model.fitting.inputs.where": {"step": 1}})
    with pytest.raises(InputError, match=r'(?s)"C" for "OF".*beside `inputs` in model.fitting'):
        run(job, store="s.zarr")
    assert run(job.changed({"model.fitting.value_column": "C"}), store="s.zarr").scr > 0


def test_predict_takes_the_keys_that_its_errors_name(job, tmp_path):
    run(job, store="s.zarr")
    (tmp_path / "ask.csv").write_text("id;equity\n\x1b[2J;1,250\n")
    command = [*COMMAND, "predict", "s.zarr", "ask.csv"]
    assert "--set KEY=VALUE" in subprocess.run(command, capture_output=True, text=True).stderr
    done = subprocess.run([*command, "--set", "decimal=,"], capture_output=True, text=True, check=True)
    name, *_, value = done.stdout.splitlines()[1].split(",")
    assert (name, float(value)) == (r"\x1b[2J", pytest.approx(125))
