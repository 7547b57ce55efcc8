"""A store on NFS, on Windows, and under the eyes of a file manager. The first two are imitated."""

import builtins
import errno
import json
import os
import struct
import warnings

import numpy as np
import pytest
import xarray
from support import Clock, figures, job

from scrflow.pipeline import InputError, open_run, resume, run
from scrflow.pipeline.runs.inspection import status
from scrflow.pipeline.runtime import executors
from scrflow.storage.file_systems import extended
from scrflow.storage.store.files import StoreError, open_files
from scrflow.storage.store.run_store import RunStore

LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".nfs0001", "._zarr.json", "._c.0.0.0")


class Nfs:
    """Each machine remembers a name that it found missing or removed, until it lists or writes that folder."""

    def __init__(self, root, monkeypatch):
        self.root, self.machine, self.missing, self.stale_answers = str(root), "coordinator", set(), 0
        for owner, name in ((builtins, "open"), (os, "stat"), (os, "lstat"), (os, "unlink"), (os, "mkdir")):
            monkeypatch.setattr(owner, name, self.looking_up(getattr(owner, name), name))
        for name in ("listdir", "scandir"):
            monkeypatch.setattr(os, name, self.looking_up(getattr(os, name), "list"))

    def forget(self, folder):
        own = {path for who, path in self.missing if who == self.machine}
        self.missing -= {(self.machine, path) for path in own if path.rpartition("/")[0] == folder}

    def looking_up(self, function, action):
        def call(target=".", *arguments, **options):
            path = str(target).rstrip("/")
            if not path.startswith(self.root):
                return function(target, *arguments, **options)
            is_new = action == "mkdir" or arguments[:1] == ("wb",)
            looked_up = path.rpartition("/")[0] if is_new else path
            if any(who == self.machine and f"{looked_up}/".startswith(f"{gone}/") for who, gone in self.missing):
                self.stale_answers += os.access(looked_up, os.F_OK)
                raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
            try:
                found = function(target, *arguments, **options)
            except FileNotFoundError:
                while not os.access(looked_up.rpartition("/")[0], os.F_OK):
                    looked_up = looked_up.rpartition("/")[0]
                self.missing.add((self.machine, looked_up))
                raise
            if is_new or action == "list":
                self.forget(looked_up)
            elif action == "unlink":
                self.missing.add((self.machine, path))
            return found

        return call


@pytest.fixture
def nfs(tmp_path, monkeypatch):
    """Blocks are computed on another machine than the one that reads them."""
    nfs, attempt = Nfs(tmp_path, monkeypatch), executors.attempt

    def elsewhere(context, task, *others):
        nfs.machine = "worker" if task.name.startswith("simulate") else "coordinator"
        try:
            return attempt(context, task, *others)
        finally:
            nfs.machine = "coordinator"

    monkeypatch.setattr(executors, "attempt", elsewhere)
    return nfs


@pytest.mark.parametrize("damage", ["flipped", "deleted"])
def test_mending_works_under_a_cache_of_missing_names(tmp_path, nfs, damage):
    store = tmp_path / "run.zarr"
    first = run(job(block_paths=20_000), store)
    chunk = store / "nested/values/c/2/0/0"
    chunk.write_bytes(chunk.read_bytes()[::-1]) if damage == "flipped" else chunk.unlink()
    mended = resume(store)
    assert (figures(mended), mended.blocks_computed, nfs.stale_answers > 0) == (figures(first), 1, True)


def test_enlarging_works_under_a_cache_of_missing_names(tmp_path, nfs):
    store = tmp_path / "run.zarr"
    run(job(outer=1900, block_paths=20_000), store)
    larger = resume(store, changes={"method.outer": 3000})
    assert larger.blocks_computed == 3
    assert figures(larger) == figures(run(job(outer=3000)))


def test_a_folder_that_another_machine_made_can_be_listed_and_written_to(tmp_path, nfs):
    files = open_files(tmp_path / "run.zarr")
    assert files.read(["a/x", "b/x"]) == [None, None]
    nfs.machine = "worker"
    files.write("a/x", b"1")
    nfs.machine = "coordinator"
    assert (files.names("a"), files.read(["b/x"])) == (["x"], [None])
    nfs.machine = "worker"
    files.write("b/x", b"2")
    nfs.machine = "coordinator"
    files.write("b/y", b"3")
    assert files.read(["b/x", "b/y"]) == [b"2", b"3"]


@pytest.mark.parametrize("number", [errno.EACCES, errno.EBUSY, errno.ESTALE])
def test_a_file_that_is_refused_for_a_moment_is_written_read_and_removed(tmp_path, monkeypatch, number):
    def contested(function):
        refusals = [OSError(number, os.strerror(number))] * 3

        def call(path, *arguments):
            if refusals and "wb" not in arguments:
                raise refusals.pop()
            return function(path, *arguments)

        return call

    files = open_files(tmp_path)
    with monkeypatch.context() as patch:
        for owner, name in ((os, "replace"), (os, "unlink"), (builtins, "open")):
            patch.setattr(owner, name, contested(getattr(owner, name)))
        files.write("a", b"1")
        assert files.read(["a"]) == [b"1"]
        files.remove("a")
    assert list(tmp_path.iterdir()) == []


def test_a_refusal_that_lasts_is_an_error_and_leaves_the_old_file(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    files = open_files(tmp_path)
    files.write("a", b"old")
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr("scrflow.storage.file_systems.time", clock := Clock())
    with pytest.raises(StoreError, match="Access is denied"):
        files.write("a", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    assert 1 < clock.now < 60


def test_long_paths_take_the_form_that_windows_documents():
    given = [r"C:\runs\a.zarr", r"\\server\share\a.zarr", r"\\?\C:\a.zarr"]
    assert list(map(extended, given)) == [r"\\?\C:\runs\a.zarr", r"\\?\UNC\server\share\a.zarr", r"\\?\C:\a.zarr"]


def strew(store, names):
    paths = [folder / name for folder in (store, *filter(os.path.isdir, store.rglob("*"))) for name in names]
    for path in paths:
        path.write_bytes(b"\0not ours")
    return paths


def test_files_that_are_not_ours_never_matter_and_are_left_alone(tmp_path):
    store = tmp_path / "run.zarr"
    store.mkdir()
    strew(store, LITTER)
    first = run(job(block_paths=20_000), store)
    strays = strew(store, [*LITTER, "notes.txt", "report.pdf.partial", "c.0.0.0 (conflicted copy)", "zarr.json~"])
    (store / "scrflow_claims" / "New folder").mkdir()
    assert figures(open_run(store)) == figures(first)
    found = RunStore.open(open_files(store))
    assert (status(found)["state"], found.damaged_files()) == ("finished", [])
    assert [damage for stage in found.stages() for damage in found.damaged_blocks(stage)] == []
    larger = resume(store, changes={"method.outer": 3000})
    assert (figures(larger), larger.blocks_reused) == (figures(run(job(outer=3000))), 4)
    with warnings.catch_warnings(action="error"):
        assert xarray.open_zarr(store, group="nested")["values"].equals(larger.dataset()["values"])
    assert all(path.exists() for path in strays)


def test_a_folder_with_somebodys_own_hidden_file_is_still_not_taken_for_empty(tmp_path):
    (tmp_path / ".bashrc").touch()
    with pytest.raises(InputError, match="is not empty"):
        run(job(), tmp_path)


def test_another_zarr_reader_gets_the_numbers_and_the_names_follow_the_registered_codec(tmp_path):
    tensorstore = pytest.importorskip("tensorstore")
    stage = run(job(), tmp_path / "run.zarr").dataset()
    folder = tmp_path / "run.zarr" / "nested"
    for name in ("values", "paths", "log_fund"):
        array = tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": str(folder / name)}})
        np.testing.assert_array_equal(array.result().read().result(), stage[name])

    metadata = json.loads((folder / "policy/zarr.json").read_bytes())
    assert (metadata["data_type"], metadata["fill_value"]) == ("string", "")
    assert [codec["name"] for codec in metadata["codecs"]] == ["vlen-utf8", "crc32c"]
    names = [str(name).encode() for name in stage["policy"].values]
    expected = struct.pack("<I", len(names)) + b"".join(struct.pack("<I", len(name)) + name for name in names)
    assert (folder / "policy/c/0").read_bytes()[:-4] == expected
