"""Says what goes into a store, and whose code is about to run from one."""

import contextlib
import sys
from collections.abc import Collection

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.shipment import FOLDER, LISTED, Shipment
from scrflow.pipeline.loading.recipe import Recipe
from scrflow.storage.readers.text import first_few, without_controls
from scrflow.storage.store.run_store import RunStore

_MOST_NAMES = 100
_SOURCE = "source"


def _some(names: list[str]) -> str:
    return without_controls(first_few(names, _MOST_NAMES)).replace("\n", " ")


def _by_key(recipe: Recipe) -> dict[str, list[str]]:
    """The files of a user's model that travel."""
    groups: dict[str, list[str]] = {}
    shipment = recipe.shipment or Shipment()
    for name, parcel in shipment.parcels.items():
        key = LISTED if parcel.key == LISTED else f"model.{parcel.key}" if parcel.key else _SOURCE
        label = (
            name.partition(":")[2] if parcel.role == "source" or not parcel.origin else shipment.label(parcel.origin)
        )
        if name.startswith(FOLDER):
            files = [f"{label}/{member}" for member in folders.names(recipe.inputs[name]) if not member.endswith("/")]
        else:
            files = [label]
        groups.setdefault(key, []).extend(files)
    return {key: list(dict.fromkeys(files)) for key, files in groups.items() if files}


def _copied(groups: dict[str, list[str]]) -> list[str]:
    return [f"Copied into the store ({key}): {_some(files)}." for key, files in groups.items()]


def shipped_data(recipe: Recipe) -> list[str]:
    """Lines on which files of a user's model a store gets beside the source, and which it does not."""
    if (shipment := recipe.shipment) is None:
        return []
    lines = _copied({key: files for key, files in _by_key(recipe).items() if key != _SOURCE})
    if watched := [shipment.label(origin) for origin in shipment.watched]:
        lines.append(
            f"Read by the model and not copied, as no key names them: {_some(watched)}. Workers and `resume` need "
            "them in place and unchanged, unless files.ship lists them."
        )
    lines += [f"Not copied ({reason}): {_some(paths)}." for reason, paths in recipe.passed_over.items()]
    others = {"Written by the model": list(dict.fromkeys(shipment.outputs)), "Left alone": shipment.left}
    return lines + [f"{what}: {_some([*map(shipment.label, paths)])}." for what, paths in others.items() if paths]


def to_be_copied(recipe: Recipe, stored: Collection[str]) -> list[str]:
    """Lines on all that a store gets of a job's files. None if it has these inputs, and gets nothing more."""
    if recipe.inputs.keys() <= set(stored):
        return []
    groups = {key: files for key, files in _by_key(recipe).items() if key == _SOURCE}
    groups |= {f"model.{key}, as read": [file["name"]] for key, file in recipe.files.items()}
    for unit, inner in recipe.inner_recipes().items():
        groups |= {f"{unit}, {key}": files for key, files in _by_key(inner).items()}
    return _copied(groups) + shipped_data(recipe)


def _source_files(recipe: Recipe) -> list[str]:
    parcels = recipe.shipment.parcels if recipe.shipment else {}
    files = [name.partition(":")[2] for name, parcel in parcels.items() if parcel.role == "source"]
    for name in [name for name in parcels if name.startswith(FOLDER)]:
        modules = [member for member in folders.names(recipe.inputs[name]) if member.endswith(".py")]
        files += [f"{name.removeprefix(FOLDER).rstrip('/')}/{module}" for module in modules]
    inner = recipe.inner_recipes().items()
    return files + [f"{file} of {unit}" for unit, found in inner for file in _source_files(found)]


def recipe_to_run(store: RunStore) -> Recipe:
    """A store's recipe, for a command that will build it. If that runs any source, this says so on stderr."""
    recipe = Recipe.from_document(store.manifest.model.recipe, store.inputs())
    if (files := _source_files(recipe)) and sys.stderr is not None:
        with contextlib.suppress(OSError):  # the log may be on a full disk
            line = f"Running the source code that the store {store.files.location} holds: {_some(files)}."
            print(line, file=sys.stderr, flush=True)
    return recipe
