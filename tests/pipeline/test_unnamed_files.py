"""A store holds what the job names and nothing else, and yet never mixes two versions of what else the model reads."""

import os
import shutil
from dataclasses import replace

import pytest
from projects import levels, model, project, write
from support import contents

from scrflow.pipeline import InputError, Job, RunError, compare, open_run, resume, run, study
from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.loader import keep_reads
from scrflow.pipeline.loading.own_model.shipment import Parcel
from scrflow.pipeline.loading.recipe import Recipe, build
from scrflow.pipeline.results.report.audit import audit_tables
from scrflow.storage.store.files import open_files
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import ModelError

PRIVATE = "7 # confidential"
MORE = {"method.outer": 800}
PROXY = {"method": {"name": "lsmc", "outer": 1024}}
RARELY = "7 + (state['x'].size > 150 and 0 * np.loadtxt(HERE / 'rare.txt'))"


def holds(folder, text="confidential"):
    return any(text.encode() in path.read_bytes() for path in folder.rglob("*") if path.is_file())


def stored_recipe(store):
    opened = RunStore.open(open_files(store))
    return Recipe.from_document(opened.manifest.model.recipe, opened.inputs())


def link(folder, links):
    for name, target in links.items():
        (folder / name).symlink_to(target)


UNNAMED = {
    "beside the job": ("fees.txt", {}, [], {}),
    "far from the job": ("../../../far/fees.txt", {}, [], {}),
    "hidden in a named folder": ("basis/.old/fees.txt", {"given": "basis"}, [], {}),
    "hidden under a wildcard": ("basis/.fees", {}, ["basis/.*", "basis/**"], {}),
    "in the job's folder": ("fees.txt", {"given": "../mine"}, ["."], {}),
    "in a parent": ("../fees.txt", {"given": "../../b"}, [".."], {}),
    "in the job's folder, through a link": ("here/fees.txt", {"given": "here"}, [], {"here": "."}),
    "behind a link to a file": ("basis/fees.txt", {"given": "basis"}, [], {"basis/fees.txt": "../../fees.txt"}),
    "behind a link to a folder": ("basis/up/fees.txt", {}, ["basis/**"], {"basis/up": "../../other"}),
    "behind a link to a hidden file": ("basis/fees.txt", {"given": "basis"}, [], {"basis/fees.txt": ".fees"}),
}


@pytest.mark.parametrize("where", UNNAMED)
def test_what_no_key_names_is_not_copied_and_may_not_change(tmp_path, where, capsys):
    """The change is to a comment, so the model's results cannot show it."""
    file, parameters, ship, links = UNNAMED[where]
    if links and os.name == "nt":
        pytest.skip("links take a privilege")
    folder, out = tmp_path / "a/b/mine", tmp_path / "out"
    files = {"model.py": model(f"np.loadtxt({file!r})", "", "given=None"), "basis/open.txt": "", "../other/a": ""}
    job = project(folder, files, parameters, **{"files.ship": ship})
    link(folder, links)
    write(folder, {file: PRIVATE})
    result = run(job, out / "run.zarr")
    assert levels(result) == {7}
    assert not holds(out) and not holds(out, digest(PRIVATE.encode()))
    assert "fees" in capsys.readouterr().err.partition("Read by the model and not copied")[2]

    write(folder, {"model.py": "edited, so the model runs from the store's copy"})
    assert levels(resume(out / "run.zarr", changes=MORE)) == {7}
    write(folder, files | {file: "7 # another"})
    before = contents(out / "run.zarr")
    for go_on in (lambda: run(job, out / "run.zarr"), lambda: resume(out / "run.zarr")):
        with pytest.raises(InputError, match=r"(?s)fees.*files\W+ship"):
            go_on()
    assert contents(out / "run.zarr") == before


def test_only_what_is_named_is_copied_and_the_run_lists_it(tmp_path, capsys):
    top = "if __name__ == '__main__':\n    import passwords"
    files = {
        "model.py": model("7", top, "**given", "list(os.walk(HERE))"),
        "basis/qx.txt": "",
        "basis/.named": "",
        "rates.toml": "a = 1",
    }
    files |= dict.fromkeys(["passwords.py", "term/staff.txt", "annuity", "basis/.netrc"], PRIVATE)
    files |= dict.fromkeys(["q3.toml", "basis/q2.toml"], "[cluster]\nsetup = ['export KEY=confidential']")
    given = {"products": ["term", "annuity"], "basis": "./basis", "last": "q3.toml"}
    job = project(tmp_path / "mine", files, given, **{"files.ship": ["*s.toml", "q*.toml", "basis/.named"]})
    run(job, tmp_path / "run.zarr")
    assert not holds(tmp_path / "run.zarr")
    said = capsys.readouterr().err.splitlines()
    assert [line for line in said if line.startswith("Copied")] == [
        "Copied into the store (source): model.py.",
        "Copied into the store (files.ship): rates.toml, basis/.named.",
        "Copied into the store (model.basis): basis/qx.txt.",
    ]
    assert "Not copied (a job file): q3.toml." in said
    assert any('write "./term"' in line for line in said)
    write(tmp_path / "mine", {"basis/.netrc": "unread, so it may change"})
    assert run(job, tmp_path / "run.zarr").blocks_computed == 0
    assert "Copied" not in capsys.readouterr().err


def test_a_further_file_that_the_model_finds_makes_another_run(tmp_path):
    source = model("7", "[path.read_text() for path in HERE.glob('*.ini')]")
    job = project(tmp_path, {"model.py": source, "a.ini": ""})
    run(job, tmp_path / "run.zarr")
    write(tmp_path, {"b.ini": ""})
    with pytest.raises(InputError, match=r"b\.ini.* is new"):
        run(job, tmp_path / "run.zarr")
    with pytest.raises(InputError, match=r"b\.ini, which it did not read"):
        resume(tmp_path / "run.zarr")


def test_each_of_many_files_has_its_own_seal(tmp_path):
    files = {f"tables/{number:03}.txt": "" for number in range(150)}
    source = model("7", "[path.read_text() for path in HERE.glob('tables/*')]")
    run(project(tmp_path, files | {"model.py": source}), tmp_path / "run.zarr")
    write(tmp_path, {"tables/149.txt": "edited"})
    with pytest.raises(InputError, match=r"149\.txt, which is not as this run first read it"):
        resume(tmp_path / "run.zarr")


@pytest.mark.parametrize("is_study", [False, True])
def test_the_folders_may_move_together(tmp_path, is_study):
    files = {"model.py": model("np.loadtxt('a.txt') + np.loadtxt('../b.txt')"), "a.txt": "3", "../b.txt": "4"}

    def go_on(folder, size):
        job = project(tmp_path / folder / "mine", {})
        if is_study:
            return study(job, size, store=tmp_path / "run.zarr")
        return run(job.changed({"method.outer": 200 * size}), tmp_path / "run.zarr")

    write(tmp_path / "old/mine", files)
    go_on("old", 2)
    (tmp_path / "old").rename(tmp_path / "new")
    found = go_on("new", 4)
    assert found.blocks_reused and found.blocks_computed
    write(tmp_path / "new", {"b.txt": "4.0"})
    with pytest.raises(InputError, match=r"b\.txt.* has changed"):
        go_on("new", 4)


def test_a_file_that_only_rare_scenarios_read_may_not_change_either(tmp_path):
    job = project(tmp_path / "mine", {"model.py": model(RARELY), "rare.txt": PRIVATE})
    result = run(job, tmp_path / "run.zarr")
    assert not holds(tmp_path / "run.zarr")
    (files,) = (t for t in audit_tables(result, RunStore.open(open_files(result.store))) if t.title == "Files")
    assert ["read by the model, not copied", "rare.txt", ""] in files.rows
    assert levels(resume(tmp_path / "run.zarr", changes=MORE)) == {7}
    write(tmp_path / "mine", {"rare.txt": "8"})
    for changes in ({}, {"files.ship": "rare.txt"}):
        with pytest.raises(InputError, match=r"rare\.txt.* has changed"):
            run(job.changed(changes), tmp_path / "run.zarr")


def test_two_processes_that_see_a_rare_file_differently_cannot_both_go_on(tmp_path):
    rare = "\n    def rare(self):\n        return np.loadtxt(HERE / 'rare.txt')"
    run(project(tmp_path, {"model.py": model("7") + rare, "rare.txt": "1"}), tmp_path / "run.zarr")
    first, second = (build(stored_recipe(tmp_path / "run.zarr")) for _ in range(2))

    def call(worker):
        keep_reads(worker, open_files(tmp_path / "run.zarr"))
        with worker.host.turn():
            worker.implementation.rare()
        worker.host.current(worker.implementation)

    call(first)
    write(tmp_path, {"rare.txt": "22"})
    with pytest.raises(ModelError, match=r"rare\.txt, which is not as this run first read it"):
        call(second)
    write(tmp_path, {"rare.txt": "1"})
    call(first)
    with pytest.raises(ModelError):  # it may have kept what it read
        call(second)


@pytest.mark.parametrize(("size", "error"), [(0, InputError), (150, RunError)], ids=["in the trial", "later"])
def test_an_edit_during_a_run_stops_it(tmp_path, size, error):
    top = f"""
    import subprocess
    def level(state):
        found = np.loadtxt('fees.txt')
        if state['x'].size > {size} and 'edited' not in open('fees.txt').read():
            subprocess.run('echo 7 #edited> fees.txt'.replace('#', '\\\\#' if os.name != 'nt' else '#'), shell=True)
        return found
    """
    with pytest.raises(error, match=r"fees\.txt"):
        run(project(tmp_path, {"model.py": model("level(state)", top), "fees.txt": "7"}))


def test_a_shipped_file_that_is_opened_by_its_full_path_may_not_change(tmp_path):
    source = model(f"np.loadtxt({str(tmp_path / 'fees.txt')!r})")
    run(project(tmp_path, {"model.py": source, "fees.txt": "7"}, **{"files.ship": "fees.txt"}), tmp_path / "run.zarr")
    write(tmp_path, {"fees.txt": "7.0"})
    with pytest.raises(InputError, match=r"fees\.txt by its full path"):
        resume(tmp_path / "run.zarr", changes=MORE)


def as_released(store, folder):
    """Gives a store what an earlier release copied unasked: a file that the model read, and a hidden one."""
    opened, recipe = RunStore.open(open_files(store)), stored_recipe(store)
    basis = folders.zipped([(".netrc", PRIVATE.encode()), *folders.members(recipe.inputs["folder:basis"])])
    inputs = recipe.inputs | {"file:fees.txt": PRIVATE.encode(), "folder:basis": basis}
    parcels = recipe.shipment.parcels
    parcels["file:fees.txt"] = Parcel("found", (folder / "fees.txt").as_posix(), digest(PRIVATE.encode()))
    parcels["folder:basis"] = replace(parcels["folder:basis"], sha256=digest(basis))
    document = recipe.document()
    del document["shipment"]["watched"], document["shipment"]["is_fully_watched"]
    opened.manifest.model = replace(opened.manifest.model, recipe=document)
    opened.put_inputs(inputs, {"folder:basis"})


@pytest.fixture
def released(tmp_path):
    source = model(
        "np.loadtxt('fees.txt') + np.loadtxt(self.basis + '/zero.txt')", "", "basis", "open('basis/.netrc').close()"
    )
    files = {"model.py": source, "fees.txt": PRIVATE, "basis/zero.txt": "0", "basis/.netrc": PRIVATE}
    job = project(tmp_path / "mine", files, {"basis": "basis"}, **PROXY)
    run(job, tmp_path / "unit.zarr")
    as_released(tmp_path / "unit.zarr", tmp_path / "mine")
    return job, tmp_path / "unit.zarr"


def test_a_store_with_files_that_travelled_unasked_goes_on_and_keeps_them(tmp_path, released):
    job, store = released
    assert run(job, store).blocks_computed == run(job, store).blocks_computed == 0
    write(tmp_path / "mine", {"fees.txt": "7.0"})
    with pytest.raises(InputError, match=r"fees\.txt has changed"):
        run(job, store)
    shutil.rmtree(tmp_path / "mine")
    assert resume(store, changes={"method.outer": 2048}).blocks_computed


def test_a_group_does_not_pass_them_on_and_each_command_says_whose_source_it_runs(tmp_path, released, capsys):
    unit, group = released[1], tmp_path / "group.zarr"
    run(*released)
    drivers = {"x": {"distribution": "normal", "mean": 0, "deviation": 1}}
    job = Job(
        model={"name": "group", "units": {"life": {"store": str(unit)}}, "risk_drivers": drivers},
        method={"name": "lsmc", "forecast": 4096},
        cluster={"kind": "inline"},
    )

    def said(command):
        capsys.readouterr()
        command()
        return [line for line in capsys.readouterr().err.splitlines() if line.startswith("Running")]

    line = "Running the source code that the store {} holds: model.py{}."
    assert said(lambda: run(job, group)) == said(lambda: resume(unit)) == [line.format(unit, "")]
    assert holds(unit) and not holds(group)
    assert said(lambda: resume(group)) == [line.format(group, " of unit life")]
    assert said(lambda: compare(unit, unit)) == [line.format(unit, "")] * 2
    assert said(lambda: open_run(unit).dataset()) == []


def test_a_comparison_shows_a_file_that_neither_store_holds(tmp_path):
    job, results = project(tmp_path, {"model.py": model("np.loadtxt('fees.txt')")}), []
    for day in (1, 2):
        write(tmp_path, {"fees.txt": str(day)})
        os.utime(tmp_path / "fees.txt", (0, day * 86400))
        results.append(run(job))
    (row,) = compare(*results).differences
    assert row["name"] == "fees.txt" and "1970-01-03" in row["after"]
