"""A command's arguments and a cluster's set-up lines are neither stored nor shown."""

import hashlib
import json
import shutil
import sys
from pathlib import Path

import pytest
from outside_software import DRIVERS, job_file
from support import contents

from scrflow.pipeline import InputError, Job, RunError, compare, open_run, resume, run
from scrflow.pipeline.runs.inspection import verify
from scrflow.pipeline.runs.submission import submit
from scrflow.pipeline.schema.job_file import shown_argument
from scrflow.storage.store.files import open_files
from scrflow.storage.store.hidden import scrubbed, secret_words
from scrflow.storage.store.manifest import digest_of
from scrflow.storage.store.run_store import RunStore

ARCHIVES = Path(__file__).parents[2] / "format_2"
PASSWORD, KEY = "kumquat", "zebra-7731"
COMMAND = ["perl", "engine.pl", "{request}", "{results}", "--password", PASSWORD]
CLUSTER = f'kind = "inline"\nsetup = ["export SEAT={KEY}"]\ndirectives = ["--qos=long", "--export=ALL,SEAT={KEY}"]'
METHOD = 'name = "lsmc"\nouter = 256\ndegree = 1\nforecast = 2048\ncorrect = false\nblock_paths = 10_000'
LARGER = {"method.outer": 300}


def written(folder, command=COMMAND):
    return job_file(folder, f"command = {json.dumps(command)}\nretries = 0", METHOD, CLUSTER)


def holding(folder, words=(PASSWORD, KEY)):
    """NumPy writes text as UTF-32."""
    forms = [word.encode(encoding) for word in words for encoding in ("utf-8", "utf-32-le")]
    return [path for path in folder.rglob("*") if path.is_file() and any(f in path.read_bytes() for f in forms)]


def attributes(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(written(folder), folder / "job.zarr")
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_no_store_report_or_group_holds_them(folder):
    result = open_run(folder / "job.zarr")
    result.report(folder / "report.html", csv=folder / "tables")
    group = {"name": "group", "units": {"life": {"store": "job.zarr"}}, "risk_drivers": DRIVERS}
    run(Job._at(folder, {"model": group, "method": {"forecast": 2048}, "cluster": {"kind": "inline"}}), folder / "all")
    assert holding(folder) == [folder / "job.toml"]
    assert not holding(folder, [hashlib.sha256(PASSWORD.encode()).hexdigest(), digest_of(COMMAND)])
    assert result.job["cluster"]["directives"][0] == "--qos=long"
    assert attributes(folder / "job.zarr")["format_version"] == 3


def test_another_password_is_another_run_and_a_comparison_sees_it(folder):
    job, before = Job.from_file(folder / "job.toml"), contents(folder / "job.zarr")
    other = job.changed({"model.command": [*COMMAND[:-1], "quince"]})
    with pytest.raises(InputError, match=r"model\.command differs"):
        run(other, folder / "job.zarr")
    with pytest.raises(InputError, match=r"model\.command differs"):
        resume(folder / "job.zarr", changes={"model.command": [*COMMAND[:-1], "quince"]})
    assert contents(folder / "job.zarr") == before
    found = compare(folder / "job.zarr", run(other, folder / "other"))
    assert [row["name"] for row in found.differences] == ["model.command"]
    assert not any(word in f"{found} {found.to_dict()}" for word in (PASSWORD, "quince"))
    assert not compare(folder / "job.zarr", run(job, folder / "same")).differences
    assert (
        attributes(folder / "same")["marks"]["model.command"]
        != attributes(folder / "job.zarr")["marks"]["model.command"]
    )


def test_resume_reads_them_from_the_job_file_or_says_how_to_give_them(folder):
    store = folder / "job.zarr"
    assert resume(store, changes=LARGER).outer == 300
    written(folder, [*COMMAND[:-1], "quince"])
    assert resume(store, changes={"risk.level": 0.99}).level == 0.99
    before = contents(store)
    with pytest.raises(InputError, match=r"model\.command is needed.*scrflow run JOB.*--set model\.command"):
        resume(store, changes={"method.outer": 400})
    assert contents(store) == before
    with pytest.raises(InputError, match=r"model\.command is needed"):
        resume(store, changes={"method.validation": {"points": 10, "inner": 32}})
    assert open_run(store).level == 0.99
    assert resume(store, changes={"method.outer": 400, "model.command": COMMAND}).outer == 400
    assert not holding(store)


def test_no_slurm_job_is_started_without_its_set_up_lines(folder):
    written(folder).write_text((folder / "job.toml").read_text().replace(KEY, "another"))
    with pytest.raises(InputError, match=r"cluster\.setup is needed"):
        resume(folder / "job.zarr", changes=LARGER | {"cluster.kind": "slurm"})


def test_a_program_that_repeats_them_is_not_quoted(tmp_path, monkeypatch):
    monkeypatch.setenv("SEAT", KEY)
    job = written(tmp_path)
    (tmp_path / "engine.pl").write_text('print "x" x 5000, "\\nno seat $ENV{SEAT} for @ARGV\\n"; exit 3')
    with pytest.raises(RunError, match=r"(?s)no seat <hidden> for.*perl engine\.pl \S+ \S+ '<hidden>'") as failure:
        run(job, tmp_path / "job.zarr")
    assert PASSWORD not in str(failure.value)
    (output,) = set(holding(tmp_path)) - {job}
    assert sys.platform == "win32" or output.stat().st_mode & 0o077 == 0


def test_nor_is_it_stored_if_it_writes_them_among_its_results(tmp_path):
    job = written(tmp_path)
    program = (tmp_path / "engine.pl").read_text()
    (tmp_path / "engine.pl").write_text(
        program.replace("id,value", "id,value,by").replace("$id,$value", "$id,$value,$ARGV[3]")
    )
    run(job, tmp_path / "job.zarr")
    assert holding(tmp_path) == [job]


@pytest.mark.parametrize(
    "text",
    [
        f'[model]\nname = "external"\ncommand = "engine --password {PASSWORD}"',
        f'[model]\nname = "external"\ncommand = ["engine", ["{PASSWORD}"]]',
        f'[[model]]\nname = "external"\ncommand = ["engine", "{PASSWORD}"]',
        f'[model]\nname = "external"\ncommand = ["engine", {PASSWORD}]',
        f'[model]\nname = "external"\ncommand = [\n"engine",\n"-p" "{PASSWORD}"]',
        f'[model]\nname = "put"\n[cluster]\nsetup = "module load x"\nexport SEAT={PASSWORD}',
        f'[model]\nname = "put"\n[cluster]\nsetup = {{ SEAT = "{PASSWORD}" }}',
        f'[model]\nname = "put"\n[cluster]\ndirectives = ["x --export=SEAT={PASSWORD}"]',
    ],
)
def test_no_mistake_in_a_job_file_shows_them(tmp_path, text):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(InputError) as mistake:
        Job.from_file(tmp_path / "job.toml")
    assert PASSWORD not in str(mistake.value)


def test_nor_does_a_repr_a_printed_script_or_a_repeated_command_line(tmp_path):
    job = Job.from_file(file := written(tmp_path), {"cluster.address": f"tls://me:{PASSWORD}@127.0.0.1:1"})
    setting = f"model.command={json.dumps(COMMAND)}"
    script = submit(job, file, str(tmp_path / "job.zarr"), [setting], print, dry_run=True)
    for text in (repr(job), script, shown_argument(setting)):
        assert "<hidden>" in text and PASSWORD not in text and KEY not in text
    assert shown_argument("method.outer=5") == "method.outer=5"


@pytest.mark.parametrize(
    ("argument", "secret"),
    [
        ("--key=open sesame", "open sesame"),
        ("-psesame1", "sesame1"),
        ("engine --pin 4711 {request}", "4711"),
        ("postgres://me:sesame@db/runs", "sesame"),
        ("Server=db;Pwd=sesame;", "sesame"),
        ("Authorization: Bearer a1b2c3d4", "a1b2c3d4"),
    ],
)
def test_a_secret_is_found_apart_from_its_argument(argument, secret):
    words = secret_words({"model": {"command": ["run", argument]}})
    assert scrubbed(f"'{secret}' was refused at 47110", words) == "'<hidden>' was refused at 47110"


def test_a_store_of_format_2_shows_none_and_loses_them_when_it_is_written(tmp_path):
    shutil.unpack_archive(ARCHIVES / "software-finished.zip", tmp_path)
    store, old = tmp_path / "job.zarr", ["MADE_UP_KEY", "MADE_UP_TOKEN"]
    open_run(store).report(tmp_path / "report.html", csv=tmp_path / "tables")
    assert set(holding(tmp_path, old)) == {tmp_path / "job.toml", store / "zarr.json"}
    resume(store)
    assert holding(tmp_path, old) == [tmp_path / "job.toml"]
    assert not verify(RunStore.open(open_files(store)))["damage"]
    assert attributes(store)["model"]["place"]["file"] == "job.toml"
