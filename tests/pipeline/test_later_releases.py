"""A store outlives the release that wrote it: keys are added, files move, and numerics are corrected."""

import sys
import types

import pytest
from support import contents, figures, free_port, job, scrflow_json

import scrflow.pipeline.job as job_module
from scrflow.pipeline import InputError, open_run, resume, run, study
from scrflow.pipeline.methods.nested import Nested
from scrflow.pipeline.runs.inspection import status, status_text, verify
from scrflow.pipeline.schema import corrections
from scrflow.pipeline.schema.corrections import Correction
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.models.put import Put

SAVINGS = {"model": "savings", "parameters": {"term": 3}}


class LaterNested(Nested):
    polish: int = 3


class LaterPut(Put):
    fee: float = 0.0


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def add_keys(monkeypatch):
    def add():
        monkeypatch.setitem(sys.modules, "later", types.SimpleNamespace(Nested=LaterNested, Put=LaterPut))
        monkeypatch.setitem(job_module._METHODS, "nested", "later:Nested")
        monkeypatch.setitem(BUILT_IN, "put", "later:Put")

    return add


@pytest.fixture
def correct(monkeypatch):
    def add(touches, **others):
        added = Correction(f"number {len(corrections.CORRECTIONS)}", touches, "It was too low.", **others)
        monkeypatch.setattr(corrections, "CORRECTIONS", (*corrections.CORRECTIONS, added))

    return add


def is_nested(tables):
    return tables["method"]["name"] == "nested"


def test_a_key_that_a_store_lacks_has_its_default(store, add_keys):
    first = run(job("put"), store)
    add_keys()
    for again in (run(job("put"), store), resume(store), run(job("put", polish=3), store)):
        assert (again.blocks_computed, figures(again)) == (0, figures(first))
    with pytest.raises(InputError, match=r"method\.polish is 3 in the store, and 4 in the job"):
        run(job("put", polish=4), store)
    with pytest.raises(InputError, match=r"model\.fee is 0\.0 in the store, and 1\.0 in the job"):
        run(job("put", parameters={"fee": 1.0}), store)


def test_a_study_keeps_its_repeats_when_a_key_is_added(store, add_keys):
    study(job("put"), 2, store=store)
    add_keys()
    found = study(job("put"), 3, {"method.polish": [3, 4]}, store=store)
    assert (found.blocks_reused, found.blocks_computed) == (2, 4)


def test_a_built_in_is_found_by_name_wherever_its_file_was(store):
    first = run(job("put"), store)
    opened = RunStore.open(open_files(store))
    opened.manifest.model.recipe["module"] = "scrflow.tasks.models.moved_since"
    opened.save()
    (store / "checkpoints/nested/c.0.0.0").unlink()
    assert figures(scrflow_json("resume", store, "--cluster", "local", "--workers", 1)) == figures(first)


def test_a_correction_to_another_method_leaves_a_store_as_it_is(store, correct):
    first = run(job(), store)
    correct(lambda tables: tables["method"]["name"] == "guided")
    again = resume(store)
    assert (again.blocks_computed, figures(again)) == (0, figures(first))
    assert RunStore.open(open_files(store)).manifest.attributes()["format_version"] == 1


def test_a_correction_says_why_computes_what_it_affects_and_deletes_nothing(store, tmp_path, correct, capsys):
    first = run(job(**SAVINGS), store)
    old = {key: data for key, data in contents(store).items() if key != "zarr.json"}
    for number in (2, 3):
        correct(is_nested, unaffected="(size of )?today")
        opened = RunStore.open(open_files(store))
        assert "predate a correction" in open_run(store).report(tmp_path / "report.html").read_text("utf-8")
        assert "It was too low" in " ".join(status_text(opened, status(opened), "").split())

        again = resume(store) if number == 2 else run(job(**SAVINGS), store)
        assert "It was too low." in capsys.readouterr().err
        assert figures(again) == figures(first)
        opened = RunStore.open(open_files(store))
        assert (again.blocks_computed, again.blocks_reused) == tuple(
            opened.stage(n).block_count for n in ("nested", "today")
        )
        assert again.dataset().equals(again.dataset(f"nested_v{number}"))
        assert opened.live_stages()["nested"].name == f"nested_v{number}"
        assert opened.manifest.superseded[-1].result["scr"] == first.scr
        assert contents(store).items() >= old.items() and not verify(opened)["damage"]
        assert "predate" not in again.report(tmp_path / "report.html").read_text("utf-8")
        assert resume(store).blocks_computed == 0


def test_a_corrected_model_may_give_other_answers(store, correct, monkeypatch):
    first = run(job("put"), store)
    monkeypatch.setattr(Put, "loss", lambda self, state, value, value0: 2 * (value - value0))
    with pytest.raises(InputError, match="the model gives other results"):
        resume(store)
    correct(lambda tables: tables["model"].get("name") == "put", changes_model=True)
    again = resume(store)
    assert figures(again) == figures(run(job("put"))) != figures(first)
    assert again.blocks_reused == 0


def test_a_store_with_a_correction_from_the_future_opens_but_is_not_added_to(store, correct, monkeypatch):
    known = corrections.CORRECTIONS
    correct(is_nested)
    first = run(job(), store)
    monkeypatch.setattr(corrections, "CORRECTIONS", known)
    with pytest.raises(InputError, match="Upgrade scrflow"):
        resume(store)
    assert open_run(store) == first


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method.budget": 50_000}, "Raise"),
        ({"method.budget": 50_000, "risk.level": 0.99}, "Raise"),
        ({"method.budget": 9_000_000, "cluster": {"address": f"tls://127.0.0.1:{free_port()}"}}, "Could not connect"),
    ],
)
def test_a_refused_job_leaves_the_store_and_its_result_as_they_were(store, changes, message):
    guided = job(method="guided", budget=2_000_000, sampler="sobol")
    first, before = run(guided, store), contents(store)
    with pytest.raises(InputError, match=message):
        run(guided.changed(changes), store)
    assert contents(store) == before
    assert open_run(store) == first
