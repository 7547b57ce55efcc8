"""Which files go into a store, and when a change to them makes another run."""

import contextlib
import json
import os
import shutil
import zipfile
from pathlib import Path

import pytest
from projects import levels, model, project, write
from support import contents

from scrflow.pipeline import InputError, Job, RunError, resume, run
from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.shipment import Parcel, Shipment
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.pipeline.runs.checks.verdict import check
from scrflow.storage.store.files import open_files
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.run_store import RunStore

TABLES = {"tables/level.txt": "7", "model.py": model("np.loadtxt(self.tables + '/level.txt')", "", "tables")}
MORE = {"method.outer": 800}


def inputs(store):
    return RunStore.open(open_files(store)).inputs()


def test_the_store_holds_the_source_to_the_byte(tmp_path):
    source = b"\xef\xbb\xbf" + model("7").replace("\n", "\r\n").encode()
    run(project(tmp_path, {"model.py": source}), tmp_path / "run.zarr")
    assert inputs(tmp_path / "run.zarr") == {"source:model.py": source}


def test_a_folder_is_found_from_the_job_file_and_a_change_in_it_is_refused_by_name(tmp_path, monkeypatch):
    job, store = (
        project(tmp_path / "q4", TABLES | {"tables/unread.txt": ""}, {"tables": "tables"}),
        tmp_path / "run.zarr",
    )
    write(tmp_path / "q3", {"tables/level.txt": "1"})
    monkeypatch.chdir(tmp_path / "q3")
    result = run(job, store)
    assert levels(result) == {7}
    assert "Copied into the store (model.tables): tables/level.txt, tables/unread.txt." in check(job).inputs
    (files,) = (table for table in audit_tables(result, RunStore.open(open_files(store))) if table.title == "Files")
    assert ["model.tables", "tables/unread.txt", digest(b"")] in files.rows
    write(tmp_path / "q4", {"tables/__pycache__/a.pyc": "", "tables/~$open.xlsx": ""})
    assert run(job, store).blocks_computed == 0
    write(tmp_path / "q4", {"tables/unread.txt": "edited"})
    before = contents(store)
    with pytest.raises(InputError, match=r"the folder tables of model\.tables has changed, in unread\.txt"):
        run(job, store)
    assert contents(store) == before


def test_a_file_is_not_looked_for_in_the_current_folder(tmp_path, monkeypatch):
    write(tmp_path, {"data/level.txt": "7"})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"(?s)level\.txt.*runs in the job's folder, .*jobs\."):
        run(project(tmp_path / "jobs", {"model.py": model("np.loadtxt('data/level.txt')")}))


def test_a_word_that_matches_a_folder_does_not_tie_the_run_to_it(tmp_path):
    job = project(tmp_path, {"runs/notes.txt": "", "model.py": model("7", "", "label")}, {"label": "runs"})
    run(job, tmp_path / "runs" / "a.zarr")
    with (tmp_path / "runs" / "large.bin").open("wb") as file:
        file.truncate(2**31)
    assert run(job, tmp_path / "runs" / "a.zarr").blocks_computed == 0


@pytest.mark.parametrize("text", ["tables", "./tables", "tables/large.bin"])
def test_what_is_too_large_is_refused_unless_it_is_left_alone(tmp_path, text):
    source = model("np.loadtxt('tables/level.txt') * (self.tables == %r)" % text, "", "tables")  # noqa: UP031
    job = project(tmp_path, TABLES | {"model.py": source}, {"tables": text})
    with (tmp_path / "tables" / "large.bin").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match=r"model\.tables: .* limit of 1,024 MB.*\[files\] leave"):
        run(job)
    assert levels(run(job.changed({"files.leave": ["tables"]}), tmp_path / "run.zarr")) == {7}
    assert list(inputs(tmp_path / "run.zarr")) == ["source:model.py"]


@pytest.mark.skipif(os.name == "nt", reason="links take a privilege")
def test_a_named_link_and_links_within_it_are_followed_but_not_in_a_circle(tmp_path):
    write(tmp_path / "shared", {"2026/level.txt": "7"})
    for name, target in {"level.txt": "2026/level.txt", "again": ".", "broken": "nowhere"}.items():
        (tmp_path / "shared" / name).symlink_to(target)
    job = project(tmp_path / "mine", {"model.py": TABLES["model.py"]}, {"tables": "tables"})
    (tmp_path / "mine/tables").symlink_to(tmp_path / "shared")
    run(job, tmp_path / "run.zarr")
    shutil.rmtree(tmp_path / "shared")
    assert levels(resume(tmp_path / "run.zarr", changes=MORE)) == {7}
    assert not (tmp_path / "shared").exists()


@pytest.mark.parametrize("is_there", [False, True])
@pytest.mark.parametrize("when", ["True", "z[0].size > 500"], ids=["in the trial", "later"])
def test_a_log_is_written_where_it_was_asked_for_and_the_run_continues(tmp_path, is_there, when):
    source = model(f"7 + 0 * ({when} and open(self.log, 'a').write('.'))", "", "log")
    job, store = project(tmp_path, {"model.py": source}, {"log": "model.log"}), tmp_path / "run.zarr"
    if is_there:
        write(tmp_path, {"model.log": "old"})
    run(job, store)
    if is_there and when != "True":  # nothing has shown that it is no input
        with pytest.raises(InputError, match=r"model\.log has changed(?s:.*)files\.leave"):
            run(job, store)
        job = job.changed({"files.leave": "model.log"})
    for outer in (800, 1200):
        size = (tmp_path / "model.log").stat().st_size
        assert run(job.changed({"method.outer": outer}), store).blocks_reused
        assert (tmp_path / "model.log").stat().st_size > size


@pytest.mark.parametrize("when", ["True", "z[0].size > 500"], ids=["in the trial", "later"])
def test_a_folder_for_output_does_not_make_another_run(tmp_path, when):
    source = model(f"7 + 0 * ({when} and (self.out / str(time.time_ns())).write_text('.'))", "", "out")
    job, store = project(tmp_path, {"model.py": source}, {"out": Path("out")}), tmp_path / "run.zarr"
    (tmp_path / "out").mkdir()
    for outer in (400, 800, 1200):
        count = len(list((tmp_path / "out").iterdir()))
        run(job.changed({"method.outer": outer}), store)
        assert len(list((tmp_path / "out").iterdir())) > count


def test_a_cache_that_the_model_writes_and_then_reads_does_not_make_another_run(tmp_path):
    start = "os.path.exists('cache.txt') or np.savetxt('cache.txt', [np.loadtxt('raw.txt')])"
    job = project(tmp_path, {"raw.txt": "7", "model.py": model("np.loadtxt('cache.txt')", "", "", start)})
    run(job, tmp_path / "run.zarr")
    assert run(job, tmp_path / "run.zarr").blocks_computed == run(job, tmp_path / "run.zarr").blocks_computed == 0


@pytest.mark.parametrize(
    ("file", "text", "late"),
    [("late.txt", "0", "np.loadtxt(HERE / 'late.txt')"), ("late.py", "ZERO = 0", "__import__('la' + 'te').ZERO")],
)
def test_what_the_trial_does_not_reach_is_asked_for_by_its_key(tmp_path, file, text, late):
    folder, store = tmp_path / "mine", tmp_path / "run.zarr"
    job = project(folder, {file: text, "model.py": model(f"7 + (state['x'].size > 150 and {late})")})
    with contextlib.suppress(RunError):  # a module is refused even here, as the store would not hold it
        run(job, store)
    folder.rename(tmp_path / "away")
    with pytest.raises(RunError, match=r"(?s)mine.model\.py, line .*\[files\] ship") as raised:
        resume(store, changes=MORE)
    assert "scrflow-" not in str(raised.value)
    (tmp_path / "away").rename(folder)
    run(job.changed({"files.ship": ["lat*"]}), store)
    shutil.rmtree(folder)
    assert levels(resume(store, changes=MORE)) == {7}


@pytest.mark.skipif(os.name == "nt", reason="links take a privilege")
def test_what_is_left_alone_is_still_found_once_the_model_runs_from_a_copy(tmp_path):
    job = project(tmp_path, TABLES | {"tables/__init__.py": ""}, {"tables": "tables"}, **{"files.leave": "tables"})
    run(job, tmp_path / "run.zarr")
    write(tmp_path, {"model.py": "edited since"})
    assert levels(resume(tmp_path / "run.zarr", changes=MORE)) == {7}


def test_edits_during_a_run_do_not_reach_it(tmp_path):
    paths = [str(tmp_path / name) for name in ("tables/level.txt", "basis.py")]
    top = f"""
    def edited(state):
        if state["x"].size > 150:
            import subprocess, sys
            edit = "import sys\\nfor path in sys.argv[1:]: open(path, 'w').write('1000')"
            if not os.path.exists({str(tmp_path / "edited")!r}):
                os.mkdir({str(tmp_path / "edited")!r})
                subprocess.run([sys.executable, "-Sc", edit, *{paths!r}], check=True)
            import basis
            return basis.ZERO
        return 0
    """
    source = model("edited(state) + np.loadtxt(self.tables + '/level.txt')", top, "tables")
    job = project(tmp_path, TABLES | {"model.py": source, "basis.py": "ZERO = 0"}, {"tables": "tables"})
    assert levels(run(job)) == {7}
    assert (tmp_path / "tables/level.txt").read_text() == "1000"


def test_the_keys_are_checked(tmp_path):
    with pytest.raises(InputError, match=r"files\.ship: nothing matches 'gone\.csv'"):
        run(project(tmp_path, {"model.py": model("7")}, **{"files.ship": "gone.csv"}))
    with pytest.raises(InputError, match=r"\[files\] is for a model of your own"):
        Job(model={"name": "put"}, files={"ship": ["a.csv"]})
    job = project(tmp_path, {"model.py": model("self.ship + self.files", "", "ship, files")}, {"ship": 3, "files": 4})
    assert levels(run(job)) == {7}


@pytest.mark.parametrize("path", ["../../escaped", "a/../../../escaped"])
def test_a_path_in_a_store_cannot_leave_the_folder_that_it_is_unpacked_into(tmp_path, path):
    with zipfile.ZipFile(tmp_path / "folder.zip", "w") as archive:
        archive.writestr(path, "")
    for name, origin, data in [("file:a", f"/{path}", b""), ("folder:a", "/a", (tmp_path / "folder.zip").read_bytes())]:
        with pytest.raises(InputError, match="would not have written"):
            Placement(Shipment({name: Parcel("named", origin)}, working_folder=str(tmp_path / "gone")), {name: data})


def test_a_store_of_format_1_is_left_alone_by_its_job_and_enlarged_by_resume(tmp_path):
    store = tmp_path / "run.zarr"
    shutil.unpack_archive(Path(__file__).parent.parent / "format_1" / "own-model.zip", store)
    stored, tables = inputs(store), json.loads((store / "zarr.json").read_text())["attributes"]["job"]
    write(tmp_path, {"own.py": stored["source:own.py"], "level.txt": stored["data:table"], "job.toml": ""})
    job, before = Job.from_file(tmp_path / "job.toml", tables), contents(store)
    with pytest.raises(InputError, match=r"from scrflow 0\.1\.0.*`scrflow resume` goes on"):
        run(job, store)
    assert contents(store) == before
    larger = resume(store, changes={"method.outer": 256})
    assert larger.outer == 256 and larger.blocks_reused and not resume(store).blocks_computed
