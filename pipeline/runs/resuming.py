"""A store's job, with what a store does not hold: its folder, and the values that are hidden."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from scrflow.pipeline.job import Job
from scrflow.pipeline.loading.listing import recipe_to_run
from scrflow.pipeline.loading.model_files import free_keys
from scrflow.pipeline.loading.recipe import Recipe
from scrflow.pipeline.runs.job_folder import Home, find_home, not_found, tables_in
from scrflow.pipeline.runtime.outside.site import file_versions, not_stored
from scrflow.pipeline.schema.job_file import with_changes
from scrflow.pipeline.schema.values import from_json
from scrflow.storage.store.hidden import COMMAND, has_mark, hidden_keys, in_clear, is_hidden
from scrflow.storage.store.manifest import CORRECTIONS_IN_USE, Manifest
from scrflow.storage.store.requests import Ledger
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError

_HIDDEN_NEEDS = {"slurm": ("setup", "directives"), "existing": ("address",)}  # to start, by the kind of cluster
_FILES_OF_EXISTING = ("scheduler_file", "tls_ca_file", "tls_cert", "tls_key")


def _command_of_files(store: RunStore) -> list[str]:
    """What the command was if it hides nothing but the files that the answers name, such as a script."""
    ledger = Ledger.read(store.files)
    program, *arguments = store.manifest.job["model"]["command"]
    names = (name for name in file_versions(ledger.answers) if name != program)
    return [next(names, part) if is_hidden(part) else part for part in (program, *arguments)]


def _candidates(key: str, store: RunStore, home: Home | None) -> Iterator[Any]:
    yield store.manifest.in_clear.get(key)
    if home and home.file:
        yield in_clear(tables_in(home.folder / home.file, store)).get(key)
    if key == COMMAND:
        yield _command_of_files(store)


def _revealed(store: RunStore, home: Home | None) -> dict[str, Any]:
    """By dotted key, the hidden values that are found again and have the store's marks."""
    found = {
        key: next((value for value in _candidates(key, store, home) if value and has_mark(value, mark)), None)
        for key, mark in store.manifest.marks.items()
    }
    return {key: value for key, value in found.items() if value is not None}


def _is_relative(path: object) -> bool:
    return isinstance(path, str) and not Path(path).expanduser().is_absolute()


def _as_before(manifest: Manifest, changes: dict[str, Any]) -> dict[str, Any]:
    """A store from before `method.correct` asks for no further valuation, until it is asked a further question."""
    method = manifest.job["method"]
    is_asked = any(key.startswith(("capital", "method.what_if")) or key == "method" for key in changes)
    is_older = method["name"] in ("guided", "lsmc") and "correct" not in method
    return {"method.correct": False} if is_older and not is_asked else {}


def stored_job(store: RunStore, changes: dict[str, Any], recipe: Recipe | None = None) -> tuple[Job, Recipe]:
    """The job and the model's files come from the store. What is not found is missed only when it is needed.

    `recipe` is the store's, if the caller has it already.
    """
    manifest = store.manifest
    if manifest.is_study:
        raise InputError(f"{store.files.location} holds a study. Repeat its `scrflow study` command to continue it.")
    recipe, home = recipe or recipe_to_run(store), find_home(store)
    changes = _revealed(store, home) | changes
    settable = {f"model.{name}" for name in free_keys(recipe.name)} | manifest.marks.keys()
    of_model = [key for key in changes if key.partition(".")[0] in ("model", "files") or key == "risk.horizon"]
    if fixed := [key for key in of_model if key not in settable]:
        raise InputError(f"{fixed[0]}: a store's model cannot be changed. Run the changed job into a new store.")
    folder, file = home or (Path.cwd(), None)  # which then takes Slurm's logs, and nothing is read from
    job = Job._at(folder, with_changes(from_json(manifest.job), _as_before(manifest, changes) | changes), file)
    job._lost = None if home else not_found(manifest.model)
    moves = job.to_dict()["method"].get("what_if", {}).get("moves")
    if job._lost and isinstance(moves, dict) and _is_relative(moves["file"]):
        raise InputError(f"method.what_if.moves: {job._lost} Or give the file's full path.")
    names = [key.removeprefix("model.") for key in of_model]
    return job, replace(recipe, parameters=recipe.parameters | {name: job._model[name] for name in names})


def require_cluster_keys(job: Job) -> None:
    """Before a job's cluster is started."""
    cluster, hidden = job._cluster, hidden_keys(job.to_dict())
    if lacking := [name for name in _HIDDEN_NEEDS.get(cluster.kind, ()) if f"cluster.{name}" in hidden]:
        raise InputError(not_stored(f"cluster.{lacking[0]}"))
    relative = [name for name in _FILES_OF_EXISTING if _is_relative(getattr(cluster, name))]
    if job._lost and cluster.kind == "existing" and relative:
        raise InputError(f"cluster.{relative[0]}: {job._lost} Or give the file's full path.")


def put_back_result(store: RunStore, before: Manifest) -> None:
    """After a larger job has begun and then could not ask its software. What it has computed stays, unused."""
    saved = RunStore.open(store.files)
    now = saved.manifest
    is_corrected = now.superseded != before.superseded or (
        now.decisions.get(CORRECTIONS_IN_USE, 0) != before.decisions.get(CORRECTIONS_IN_USE, 0)
    )
    if before.result and not now.result and not is_corrected:
        now.job, now.marks, now.result = before.job, before.marks, before.result
        now.wanted = dict.fromkeys(now.wanted, 0) | before.wanted
        saved.save()
