"""Stores as release 65a96ad left them must open, report and go on for ever, with every answer that they hold."""

import json
import math
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from outside_software import go_round, open_request, read_request, results_of
from support import contents

from scrflow.pipeline import InputError, Job, RunError, open_run, resume, run
from scrflow.pipeline.runs.inspection import status, status_text, verify
from scrflow.pipeline.schema.corrections import ModelCode, corrections_for
from scrflow.storage.store.files import open_files
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore

HERE = Path(__file__).parent
FINISHED = ["corrected", "group", "guided-capital", "lsmc-moves", "own-model", "software-finished"]
LARGER = {
    "group": {"method.forecast": 8192},
    "guided-capital": {"method.budget": 90_000},
    "lsmc-moves": {"method.forecast": 8192},
    "own-model": {"method.outer": 2048},
    "software-finished": {"method.budget": 40_000},
}


def unpacked(name, folder):
    shutil.unpack_archive(HERE / f"{name}.zip", folder)
    return folder / "job.zarr"


def stored_result(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]["result"]


def answers(store):
    """The value of each row that has one, by its id."""
    (ledger := Ledger(open_files(store))).refresh()
    pairs = (zip(r.ids, ledger.values(r).tolist(), strict=True) for r in ledger.requests.values())
    return {name: value for request in pairs for name, value in request if not math.isnan(value)}


def overlap(one, other):
    return one[0] < other[1] and other[0] < one[1]


def test_every_archive_is_tested():
    assert {archive.stem for archive in HERE.glob("*.zip")} == {*FINISHED, "generator", "software-waiting"}


@pytest.mark.parametrize("name", [*FINISHED, "generator"])
def test_it_opens_whole_and_reports(name, tmp_path):
    store = unpacked(name, tmp_path / "job")
    before, result, stored = contents(store), open_run(store), stored_result(store) | {"store": str(store)}
    assert {key: result.to_dict()[key] for key in stored} == stored
    assert not verify(RunStore.open(open_files(store)))["damage"]
    assert np.isfinite(result.dataset()["claims" if name == "group" else "values"]).all()
    result.report(tmp_path / "report.html")
    assert result.method in (tmp_path / "report.html").read_text("utf-8")
    assert "Job" in openpyxl.load_workbook(result.report(tmp_path / "report.xlsx")).sheetnames
    assert contents(store) == before


@pytest.mark.parametrize("name", FINISHED)
def test_it_resumes_from_the_store_alone(name, tmp_path):
    store = unpacked(name, tmp_path / "job").rename(tmp_path / "alone.zarr")
    shutil.rmtree(tmp_path / "job")
    before, paid = open_run(store), answers(store)
    after = resume(store)
    assert answers(store) == paid
    if before.method == "guided":  # it is computed again, by today's estimator
        assert after.errors and overlap(after.interval, before.interval)
        before, after = after, resume(store)
    assert after.blocks_computed == 0
    assert after.scr == pytest.approx(before.scr, rel=1e-7)


def test_funds_under_random_rates_are_computed_again_and_join_no_old_block(tmp_path):
    def shown():
        opened = RunStore.open(open_files(store))
        return " ".join(status_text(opened, status(opened), "").split())

    store = unpacked("generator", tmp_path)
    before = stored_result(store)
    assert "ScenarioGenerator left the rate's moves" in shown()
    after, fresh = resume(store), run(tmp_path / "job.toml", tmp_path / "fresh.zarr")
    assert after.blocks_reused == 0 and after.scr == fresh.scr != before["scr"]
    assert RunStore.open(open_files(store)).manifest.superseded[0].result == before
    assert "predate" not in shown()
    assert resume(store).blocks_computed == resume(tmp_path / "fresh.zarr").blocks_computed == 0


@pytest.mark.parametrize(
    ("source", "state", "is_touched"),
    [
        (b"ScenarioGenerator", ["equity@1", "equity", "rate_shift"], True),
        (b"ScenarioGenerator", ["its own"], True),
        (b"ScenarioGenerator", ["equity@1", "equity"], False),
        (b"HullWhite", ["equity", "rate_shift"], False),
    ],
)
def test_a_model_with_certain_rates_or_no_generator_keeps_its_blocks(source, state, is_touched):
    job = {"model": {"factory": "plan.py:Plan"}, "method": {"name": "exact"}}
    code = ModelCode(lambda: {"source:plan.py": source}, [f"outer()[{name!r}]" for name in state])
    assert bool(corrections_for(job, code=code)) == is_touched


def test_a_finished_guided_run_is_estimated_again_from_its_answers_and_asks_for_none(tmp_path):
    store = unpacked("software-finished", tmp_path)
    paid, first = answers(store), resume(store)
    assert first.inner_paths == stored_result(unpacked("software-finished", tmp_path / "old"))["inner_paths"]
    rows = [f"{name},{value - 0.5}" for name, value in paid.items() if name.split("-")[1][0] == "2"][::7]
    (tmp_path / "mended.csv").write_text("\n".join(["id,value", *rows, ""]))
    assert run(Job.from_file(tmp_path / "job.toml", {"model.corrections": ["mended.csv"]}), store).scr != first.scr
    assert answers(store).keys() == paid.keys()


@pytest.mark.parametrize("name", LARGER)
def test_its_job_goes_on_in_another_folder(name, tmp_path):
    store = unpacked(name, tmp_path)
    before, paid = open_run(store), answers(store)
    after = run(Job.from_file(tmp_path / "job.toml", LARGER[name]), store)
    assert after.blocks_computed > 0 and (after.blocks_reused > 0 or before.method == "guided")
    assert (after.inner_paths or 0) <= LARGER[name].get("method.budget", math.inf)
    assert overlap(after.interval, before.interval)
    assert answers(store).items() >= paid.items()
    assert resume(store).blocks_computed == 0


def test_a_waiting_run_takes_the_answers_to_the_request_that_it_issued(tmp_path, monkeypatch):
    store, job = unpacked("software-waiting", tmp_path), Job.from_file(tmp_path / "job.toml")
    assert status(RunStore.open(open_files(store)))["state"] == "waiting"
    paid, issued, asked = answers(store), open_request(tmp_path / "requests"), []
    assert issued.name.endswith("-2.request.csv")
    for _ in range(4):
        try:
            result = run(job, store)
            break
        except RunError as error:
            assert "Waiting for answers" in str(error)
        asked.append(request := open_request(tmp_path / "requests"))
        monkeypatch.setattr(sys, "argv", ["engine.py", str(request), str(results_of(request))])
        runpy.run_path(str(tmp_path / "engine.py"))
    assert asked[0] == issued
    assert answers(store).keys() == paid.keys() | {row["id"] for request in asked for row in read_request(request)}
    assert answers(store).items() >= paid.items()
    finished = stored_result(unpacked("software-finished", tmp_path / "by command"))
    assert overlap(result.interval, finished["interval"])
    result.report(tmp_path / "report.html")


def test_a_waiting_run_refuses_the_other_sign_though_its_request_has_no_repeats(tmp_path):
    store, job = unpacked("software-waiting", tmp_path), Job.from_file(tmp_path / "job.toml")

    def turned(row):
        return -(300 + 2000 * float(row["rate"]) - 120 / float(row["equity"]))

    with pytest.raises(InputError, match="are refused"):
        go_round(job, store, turned)
