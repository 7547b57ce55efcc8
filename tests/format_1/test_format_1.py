"""Stores of format 1 must open and report for ever, and resume to the bit unless a correction touches them."""

import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import contents

from scrflow.pipeline import InputError, Job, open_run, resume, study
from scrflow.pipeline.methods import METHODS
from scrflow.pipeline.runs.inspection import verify
from scrflow.pipeline.schema.corrections import corrections_for
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

ARCHIVES = sorted(Path(__file__).parent.glob("*.zip"))


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.stem)
def store(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path / "run.zarr")
    return tmp_path / "run.zarr"


def manifest(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


def test_every_method_has_one():
    assert {archive.stem for archive in ARCHIVES} >= set(METHODS)


def test_it_opens_whole_and_reports(store, tmp_path):
    result, stored = open_run(store), manifest(store)["result"] | {"store": str(store)}
    assert {key: result.to_dict()[key] for key in stored} == stored
    assert not verify(RunStore.open(open_files(store)))["damage"]
    assert np.isfinite(result.dataset()["values"]).all()
    result.report(tmp_path / "report.html")
    assert result.method in (tmp_path / "report.html").read_text("utf-8")
    assert "Job" in openpyxl.load_workbook(result.report(tmp_path / "report.xlsx")).sheetnames


def test_it_resumes_to_the_same_numbers(store):
    """If this fails after a deliberate change to the numbers, add a correction for it."""
    before = open_run(store)
    if corrections_for(manifest(store)["job"]):
        old, after = contents(store), resume(store)
        assert after.blocks_computed > 0
        assert after.interval[0] < before.interval[1] and before.interval[0] < after.interval[1]
        assert contents(store).items() >= (old | {"zarr.json": contents(store)["zarr.json"]}).items()
        assert resume(store).blocks_computed == 0
        return
    values = before.dataset()["values"].load()
    assert resume(store).blocks_computed == 0
    for record in store.glob("checkpoints/*/c.0.0.0"):
        record.unlink()
    after = resume(store)
    assert after.blocks_computed > 0
    np.testing.assert_allclose(after.dataset()["values"], values, rtol=1e-9, atol=1e-9 * float(abs(values).max()))
    for field in ("scr", "expected_shortfall", "mean", "variance"):
        assert (getattr(after, field) or 0) == pytest.approx(getattr(before, field) or 0, rel=1e-7)


def test_a_study_of_a_users_model_opens_and_goes_on_with_its_job(tmp_path):
    """Its source was saved on Windows, and the release stored it with other line ends."""
    shutil.unpack_archive(Path(__file__).parent / "study" / "own-model.zip", store := tmp_path / "study.zarr")
    inputs, before = RunStore.open(open_files(str(store))).inputs(), contents(store)
    (tmp_path / "job.toml").touch()
    (tmp_path / "level.txt").write_bytes(inputs["data:table"])
    job = Job.from_file(tmp_path / "job.toml", manifest(store)["job"])
    (tmp_path / "own.py").write_bytes(inputs["source:own.py"] + b"#")
    with pytest.raises(InputError, match=r"own\.py has changed"):
        study(job, 3, store=store)
    assert contents(store) == before
    (tmp_path / "own.py").write_bytes(inputs["source:own.py"].replace(b"\n", b"\r\n"))
    stored, longer = study(job, 3, store=store), study(job, 4, store=store)
    assert (stored.blocks_computed, longer.blocks_computed) == (0, 1)
    assert longer.estimates[0] == pytest.approx(study(job, 4).estimates[0], rel=1e-9)
