"""The recipe of a model that has some keys of one stored run, and all its others from an earlier one.

A key takes its files along, as the store holds them. So it needs no file on disk, and two runs may differ in the
contents of a file of one name.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from scrflow.pipeline.loading.model_files import Arrays, files_schema
from scrflow.pipeline.loading.model_files.marginals import marginal_groups
from scrflow.pipeline.loading.own_model.mixing import Shipped, mixed_shipment, parcels_of
from scrflow.pipeline.loading.own_model.shipment import LISTED, texts
from scrflow.pipeline.loading.recipe import Recipe, as_inputs
from scrflow.pipeline.schema.key_paths import ABSENT, KeyPath, is_within, key_path, value_at
from scrflow.pipeline.schema.values import to_json
from scrflow.storage.store.manifest import digest
from scrflow.tasks.errors import InputError

SOURCE_KEY = "model.factory"
"""It takes the model's source along."""


class JobVersion(NamedTuple):
    """A job's tables, with the recipe of its model."""

    tables: dict[str, Any]
    recipe: Recipe

    def _files(self) -> Iterator[tuple[str, str]]:
        """The key that names each file, and a digest."""
        recipe = self.recipe
        if recipe.shipment is None:
            yield from ((f"model.{key}.file", file["sha256"]) for key, file in recipe.files.items())
            return
        for key, text, _ in texts(recipe.parameters):
            named = parcels_of(recipe.shipment, key, text).items()
            yield from ((f"model.{key}", digest(recipe.inputs[name])) for name, p in named if p.role != "spare")
        for name, parcel in recipe.shipment.parcels.items():
            if parcel.role == "source" or parcel.key == LISTED:
                yield SOURCE_KEY if parcel.role == "source" else LISTED, f"{name} {digest(recipe.inputs[name])}"

    def at(self, path: KeyPath) -> tuple[str, list[tuple[str, str]]]:
        """All that a key stands for, in a form to compare: its value with its order, and its files."""
        value = value_at(self.tables, path)
        files = sorted(file for file in self._files() if is_within(file[0], [path]))
        return "" if value is ABSENT else repr(to_json(value)), files


def _own(earlier: Recipe, later: Recipe, parameters: dict[str, Any], taken: Collection[KeyPath]) -> Recipe:
    assert earlier.shipment is not None and later.shipment is not None
    takes_source = is_within(SOURCE_KEY, taken)
    found = mixed_shipment(
        Shipped(earlier.parameters, earlier.shipment, earlier.inputs),
        Shipped(later.parameters, later.shipment, later.inputs),
        parameters,
        lambda key: is_within(f"model.{key}", taken),
        takes_source=takes_source,
        takes_listed=is_within(LISTED, taken),
    )
    code = later if takes_source else earlier
    return replace(code, parameters=found.parameters, shipment=found.shipment, inputs=dict(found.inputs))


def _groups(name: str, parameters: dict[str, Any]) -> dict[str, list[str]]:
    """The groups of arrays of a built-in, each with the keys that it was read by."""
    schema = files_schema(name)
    return marginal_groups(parameters) | (schema.groups(parameters) if schema else {})


def _built_in(earlier: JobVersion, later: JobVersion, mixed: JobVersion, taken: Collection[KeyPath]) -> Recipe:
    files = {key: file for key, file in earlier.recipe.files.items() if not is_within(f"model.{key}.file", taken)}
    files |= {key: file for key, file in later.recipe.files.items() if is_within(f"model.{key}.file", taken)}
    mixed = mixed._replace(recipe=replace(mixed.recipe, files=files))
    recipe, stored = mixed.recipe, [(version, version.recipe.arrays()) for version in (earlier, later)]
    schema, arrays = files_schema(recipe.name), Arrays()
    for group, keys in _groups(recipe.name, recipe.parameters).items():
        paths = list(map(key_path, keys))
        alike = (
            held[group]
            for version, held in stored
            if group in held and all(version.at(path) == mixed.at(path) for path in paths)
        )
        found = next(alike, None) or (schema.derived(group, recipe.parameters, arrays) if schema else None)
        if found is not None:
            arrays[group] = found
        elif not (schema and schema.is_optional(group)):
            differing = [key for key, path in zip(keys, paths, strict=True) if earlier.at(path) != later.at(path)]
            raise InputError(
                f"The stores hold the model's files only as they were read, and neither has the {group} as this job "
                f"would read them. Take {'+'.join(differing)} in one step."
            )
    return replace(recipe, inputs=as_inputs(arrays), echo=[], warnings=[])


def mixed_recipe(
    earlier: JobVersion, later: JobVersion, tables: dict[str, Any], model: dict[str, Any], taken: Collection[KeyPath]
) -> Recipe:
    """For a job of these `tables`, whose keys `taken` are the later run's. `model` is its checked table [model]."""
    parameters = {key: value for key, value in model.items() if key not in ("name", "factory")}
    is_whole = is_within("model", taken)
    if earlier.recipe.name != later.recipe.name and any(path[0] == "model" for path in taken) and not is_whole:
        raise InputError("The runs are of different models, whose keys cannot be mixed. Name the whole table, `model`.")
    if is_whole or earlier.recipe.name != later.recipe.name:
        earlier = later = later if is_whole else earlier
    if earlier.recipe.shipment is None:
        recipe = _built_in(earlier, later, JobVersion(tables, replace(earlier.recipe, parameters=parameters)), taken)
    else:
        recipe = _own(earlier.recipe, later.recipe, parameters, taken)
    return replace(recipe, horizon=tables["risk"]["horizon"])
