"""Finds the folder of a store's job again. Both may have been renamed or copied, and nothing is guessed."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.model_files import may_change
from scrflow.pipeline.runs.fingerprint import with_new_defaults
from scrflow.pipeline.runtime.outside.site import file_versions, is_new_version, program_files
from scrflow.pipeline.schema.job_file import read_tables, store_location
from scrflow.pipeline.schema.order import orders
from scrflow.pipeline.schema.values import to_json
from scrflow.storage.store.manifest import Place, StoredModel
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError
from scrflow.tasks.stored import Document

_DEEPEST_STORE = 3  # folders below its job's, in a store that does not say


class Home(NamedTuple):
    folder: Path
    file: str | None
    """The name of the job file in it. None for a job from Python."""


def _local(location: str) -> Path | None:
    return None if "://" in location else Path(location)


def place_of(job: Job, location: str) -> Place:
    folder, store, from_store = job._folder.resolve(), _local(location), None
    if store is not None and store.drive == folder.drive:
        from_store = Path(os.path.relpath(folder, store)).as_posix()
    return Place(file=job._file, folder=str(folder), from_store=from_store, inode=_inode(folder))


def _inode(folder: Path) -> str | None:
    """It stays when a folder is renamed, and differs in one that takes the old name."""
    return str(folder.stat().st_ino) if folder.is_dir() else None


def not_found(model: StoredModel) -> str:
    return (
        f"The job's folder is needed to go on. The store was last run from {model.job_folder}, and has been parted "
        "from that folder: nothing shows where it is now. Use `scrflow run JOB --store STORE` (in Python, `run`)."
    )


def tables_in(file: Path, store: RunStore) -> dict[str, Any]:
    """A job file's [model], [cluster] and [output], with their defaults. Nothing if they cannot be read."""
    with contextlib.suppress(InputError):
        found = {name: table for name, table in read_tables(file).items() if name in ("model", "cluster", "output")}
        return dict(to_json(Job(**found, risk={"horizon": store.manifest.job["risk"]["horizon"]}).to_dict()))
    return {}


def _meaning(model: Document) -> list[Document]:
    """The command is checked apart, against its mark."""
    name = model.get("name", "")
    kept = {key: value for key, value in model.items() if key != "command" and not may_change(name, f"model.{key}")}
    return [kept, orders(model)]


def _has_the_model(file: Path, store: RunStore) -> bool:
    tables = tables_in(file, store)
    return bool(tables) and _meaning(tables["model"]) == _meaning(with_new_defaults(store.manifest.job)["model"])


def _has_the_softwares_files(folder: Path, store: RunStore) -> bool:
    """For a job with no file: a request of this store, or the program that answered it."""
    ledger = Ledger.read(store.files)
    if exchange := store.manifest.job["model"].get("exchange"):
        is_own = not Path(exchange).expanduser().is_absolute()
        return is_own and any((folder / exchange / f"{name}.request.csv").is_file() for name in ledger.requests)
    known = {name: marks for name, marks in file_versions(ledger.answers).items() if not Path(name).is_absolute()}
    found = program_files(list(known), folder)
    return bool(known) and all(name in found and not is_new_version(found[name], known[name]) for name in known)


def _by_place(store: RunStore, place: Place) -> Home | None:
    recorded, here, file = Path(place["folder"]), _local(store.files.location), place["file"]
    folder = Path(os.path.normpath(here / place["from_store"])) if here and place["from_store"] else recorded
    if folder == recorded:
        is_known = (here is not None and here.is_relative_to(folder)) or _inode(folder) == place["inode"]
    else:
        is_known = _has_the_model(folder / file, store) if file else _has_the_softwares_files(folder, store)
    return Home(folder, file) if is_known and folder.is_dir() else None


def _names_the_store(file: Path, store: RunStore) -> bool:
    named = tables_in(file, store)["output"].get("store")
    location = store_location(file.parent, named) if named else str(file.with_suffix(".zarr"))
    return (os.path.realpath(location) if _local(location) else location.rstrip("/")) == store.files.location


def _by_search(store: RunStore) -> Home | None:
    """Formats 1 and 2 record only where the folder was. A job file whose own store this is outranks that."""
    recorded, here = Path(store.manifest.model.job_folder).resolve(), _local(store.files.location)
    near = list(here.parents[:_DEEPEST_STORE]) if here else []
    folders = dict.fromkeys([*near, recorded])
    files = [file for folder in folders for file in sorted(folder.glob("*.toml")) if _has_the_model(file, store)]
    if named := [file for file in files if _names_the_store(file, store)]:
        return Home(named[0].parent, named[0].name)
    if here is None or not here.is_relative_to(recorded):
        return None
    if any(file.parent != recorded and file.is_relative_to(recorded) for file in files):  # a copy within the folder
        return None
    return Home(recorded, next((file.name for file in files if file.parent == recorded), None))


def find_home(store: RunStore) -> Home | None:
    place = store.manifest.model.place
    return _by_place(store, place) if place else _by_search(store)
