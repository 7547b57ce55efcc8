"""A run goes on with its own folder and its own program, or not at all."""

import json
import re
import shutil
from pathlib import Path

import pytest
from outside_software import COMMAND, job_file, log, open_request, read_request, save, software_job
from support import contents

from scrflow.pipeline import InputError, Job, RunError, compare, open_run, resume, run
from scrflow.pipeline.runs.inspection import status
from scrflow.storage.store.files import open_files
from scrflow.storage.store.run_store import RunStore

pytestmark = pytest.mark.long

METHOD = 'name = "lsmc"\nouter = 256\ndegree = 1\nforecast = 2048\ncorrect = false\nblock_paths = 10_000'
LARGER, LOST = {"method.outer": 300}, r"job's folder is needed.*scrflow run JOB"


def written(folder, command=COMMAND, method=METHOD):
    folder.mkdir(exist_ok=True)
    return job_file(folder, f"command = {json.dumps(command)}\nretries = 0", method)


def awaited(store):
    return status(RunStore.open(open_files(store)))["waiting_for"]["request"]


@pytest.mark.parametrize("how", ["renamed", "copied", "replaced"])
def test_the_program_runs_in_the_folder_that_went_with_the_store(tmp_path, monkeypatch, how):
    old, new = tmp_path / "march", tmp_path / "archive" / "march"
    run(written(old), old / "runs" / "first")
    shutil.copytree(old, new)
    if how != "copied":
        shutil.rmtree(old)
    if how == "replaced":
        written(old)
    monkeypatch.chdir(written(tmp_path / "elsewhere").parent)
    runs = len(log(new, "end")), len(log(old, "end"))
    assert resume(new / "runs" / "first", changes=LARGER).outer == 300
    assert len(log(new, "end")) > runs[0]
    assert (len(log(old, "end")), log(Path.cwd(), "end")) == (runs[1], [])


def test_a_store_that_is_parted_from_its_folder_reports_and_asks_nothing(tmp_path, monkeypatch):
    run(job := written(tmp_path / "march"), tmp_path / "march" / "job.zarr")
    store = shutil.move(tmp_path / "march" / "job.zarr", tmp_path / "job.zarr")
    monkeypatch.chdir(job.parent)
    for _ in range(2):  # the first must not record a folder
        assert resume(store).blocks_computed == 0
        with pytest.raises(InputError, match=LOST):
            resume(store, changes=LARGER)
    with pytest.raises(InputError, match=r"what_if\.moves.*full path"):
        resume(store, changes={"method.what_if.moves": "moves.csv"})
    run(job, store)
    assert resume(store, changes=LARGER).outer == 300


def test_a_new_folder_under_the_old_name_is_not_taken_for_that_of_a_store_outside_it(tmp_path):
    run(written(tmp_path / "current"), store := tmp_path / "stores" / "march")
    (tmp_path / "current").rename(tmp_path / "march")
    written(tmp_path / "current")
    with pytest.raises(InputError, match=LOST):
        resume(store, changes=LARGER)


def test_a_job_from_python_is_known_by_its_program(tmp_path):
    (old := tmp_path / "old").mkdir()
    run(
        software_job(old, {"name": "lsmc", "outer": 256, "degree": 1, "forecast": 2048, "block_paths": 10_000}),
        old / "store",
    )
    same, other = shutil.copytree(old, tmp_path / "same"), shutil.copytree(old, tmp_path / "other")
    (other / "engine.pl").write_text("die;" * 50)
    assert resume(same / "store", changes=LARGER).outer == 300
    with pytest.raises(InputError, match=LOST):
        resume(other / "store", changes=LARGER)


def test_answers_by_hand_are_taken_from_the_renamed_folder(tmp_path):
    (old := tmp_path / "old").mkdir()
    with pytest.raises(RunError, match="Waiting"):
        run(job_file(old, 'exchange = "out"', METHOD), old / "job.zarr")
    new = old.rename(tmp_path / "new")
    request = open_request(new / "out")
    assert awaited(new / "job.zarr") == str(request)
    save(request, read_request(request))
    assert resume(new / "job.zarr").outer == 256
    assert not old.exists()


def test_a_store_of_format_2_is_found_by_the_job_file_that_names_it(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "format_2" / "software-waiting.zip", folder := tmp_path / "job")
    request, alone = open_request(folder / "requests"), shutil.copytree(folder / "job.zarr", tmp_path / "job.zarr")
    assert awaited(folder / "job.zarr") == str(request)
    assert Path(awaited(alone)) == request.relative_to(folder)
    with pytest.raises(InputError, match=LOST):
        resume(alone)


def test_a_changed_script_is_refused_until_the_change_is_said_to_be_harmless(tmp_path):
    store, job = tmp_path / "job.zarr", Job.from_file(written(tmp_path))
    run(job, store)
    first, before, script = shutil.copytree(store, tmp_path / "first"), contents(store), tmp_path / "engine.pl"
    script.write_text(script.read_text() + "# mended\n")
    for refused in (lambda: run(job, store), lambda: resume(store, changes=LARGER)):
        with pytest.raises(InputError, match=r"engine\.pl.*has changed") as refusal:
            refused()
    assert contents(store) == before
    assert any("as it was" in warning for warning in resume(store).warnings)
    said = {"model.harmless_changes": json.loads(re.search(r"harmless_changes = (.*)", str(refusal.value))[1])}
    assert any("changed between" in warning for warning in resume(store, changes=LARGER | said).warnings)
    assert "engine.pl" in [row["name"] for row in compare(first, open_run(store)).differences]
    script.write_text(script.read_text() + "# and again\n")
    with pytest.raises(InputError, match=r"engine\.pl.*has changed"):
        resume(store, changes={"method.outer": 400})


def test_a_file_that_changes_within_a_hand_off_stops_it_and_a_log_does_not(tmp_path):
    job = written(tmp_path, [*COMMAND, "--log=log.txt", "rates.txt"], METHOD.replace("10_000", "200"))
    (tmp_path / "log.txt").write_text("of an earlier run\n")
    (tmp_path / "rates.txt").write_text("0.02")
    script = tmp_path / "engine.pl"
    script.write_text(script.read_text() + 'if ($finished == 0) { open(my $f, ">", "rates.txt"); print $f "0.03"; }')
    with pytest.raises(RunError, match=r"^rates\.txt, which model\.command names, has changed"):
        run(job, tmp_path / "job.zarr")
    (tmp_path / "rates.txt").write_text("0.02")
    assert not any("changed" in warning for warning in run(job, tmp_path / "job.zarr").warnings)


def test_a_script_that_is_edited_while_its_only_request_runs_is_no_log(tmp_path):
    job, script = written(tmp_path), tmp_path / "engine.pl"
    script.write_text(script.read_text() + 'open(my $own, ">>", "engine.pl"); print $own "# edited\\n";')
    with pytest.raises(RunError, match=r"^engine\.pl, which model\.command names, has changed"):
        run(job, tmp_path / "job.zarr")
