"""All that it takes to build a job's model in any process, from the job or from the store."""

import io
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read, files_schema, option_hint
from scrflow.pipeline.loading.model_files.marginals import read_marginals, with_marginals
from scrflow.pipeline.loading.own_model import loader
from scrflow.pipeline.loading.own_model.factory import Factory
from scrflow.pipeline.loading.own_model.packing import FileKeys
from scrflow.pipeline.loading.own_model.shipment import DATA, Shipment
from scrflow.pipeline.schema.tables import check
from scrflow.pipeline.schema.values import from_json, to_json
from scrflow.storage.store.manifest import digest
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.stored import Document, NotStored, Stored

ARRAYS = "arrays:"

Found = TypeVar("Found")


@dataclass(frozen=True)
class Recipe(Stored):
    kind: Literal["built-in", "gathered", "installed"]
    """A process that has an installed model's package too must have the same source."""
    module: str
    attribute: str
    parameters: Annotated[dict[str, Any], PlainValidator(from_json), PlainSerializer(to_json)]
    horizon: float
    root: str = ""
    """Where the source was found."""
    inputs: NotStored[dict[str, bytes]] = field(default_factory=dict)
    """A user's model has its shipment's parcels. A built-in has ARRAYS + group, as read from files."""
    name: str = ""
    """Of a built-in."""
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    """The `name` and `sha256` of each file that a built-in read, by its key."""
    echo: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shipment: Annotated[Shipment | None, Field(exclude_if=lambda found: not (found and found.working_folder))] = None
    """Of a user's model. Format 1 has none: the one made for it has no working folder, and is not stored."""
    passed_over: NotStored[dict[str, list[str]]] = field(default_factory=dict)
    """What a key seems to name and that does not travel, by the reason."""

    @classmethod
    def from_document(cls, found: Document, inputs: dict[str, bytes]) -> Self:  # type: ignore[override]
        """The store keeps the inputs apart."""
        recipe = replace(super().from_document(found), inputs=inputs)
        if recipe.shipment is None and recipe.kind != "built-in":
            return replace(recipe, shipment=Shipment.of_format_1(recipe.root, recipe.parameters, inputs))
        return recipe

    def digests(self) -> dict[str, str]:
        """Of the files as the user gave them."""
        if self.shipment is None:
            return {DATA + key: file["sha256"] for key, file in self.files.items()}
        return {name: found or digest(self.inputs[name]) for name, found in self.shipment.digests().items()}

    def named(self, prefix: str) -> dict[str, bytes]:
        return {name.removeprefix(prefix): data for name, data in self.inputs.items() if name.startswith(prefix)}

    def arrays(self) -> Arrays:
        return {group: dict(np.load(io.BytesIO(data))) for group, data in self.named(ARRAYS).items()}

    def inner_recipes(self) -> dict[str, "Recipe"]:
        """Of the models that a built-in builds in turn, by what it calls them."""
        schema = files_schema(self.name) if self.kind == "built-in" else None
        found = schema.inner_models(self.arrays) if schema else {}
        return {name: Recipe.from_document(document, inputs) for name, (document, inputs) in found.items()}


def as_inputs(groups: Arrays) -> dict[str, bytes]:
    inputs = {}
    for group, arrays in groups.items():
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
        inputs[ARRAYS + group] = buffer.getvalue()
    return inputs


def _split(name: str, parameters: dict[str, Any]) -> tuple[ModelFiles | None, dict[str, Any]]:
    """A built-in's keys that name files, and its others."""
    schema = files_schema(name)
    keys = schema.model_fields if schema else {}
    files = schema.model_validate({k: v for k, v in parameters.items() if k in keys}) if schema else None
    return files, {k: v for k, v in parameters.items() if k not in keys}


def _built_in_recipe(name: str, parameters: dict[str, Any], horizon: float, folder: Path) -> Recipe:
    module, _, attribute = BUILT_IN[name].partition(":")
    (keys, others), load = _split(name, parameters), Load(folder)
    files = load.files
    try:
        read = read_marginals(name, others, load) + (
            keys.read(others | {"horizon": horizon}, load) if keys else Read({})
        )
    except InputError as error:
        hint = option_hint(str(error), {key: file["name"] for key, file in files.items()})
        raise InputError(f"{error}{hint}") from None
    inputs = as_inputs(read.arrays)
    return Recipe("built-in", module, attribute, parameters, horizon, "", inputs, name, files, read.echo, read.warnings)


def _built_in(recipe: Recipe) -> Model:
    keys, arguments = _split(recipe.name, recipe.parameters)
    arguments, arrays = with_marginals(arguments, recipe.arrays())
    if keys:
        arguments |= keys.arguments(arrays)
    factory = pkgutil.resolve_name(BUILT_IN[recipe.name])  # by name, as its file may have moved since it was stored
    return Model(check(factory, "model", arguments | {"horizon": recipe.horizon}))


def load(
    table: dict[str, Any], horizon: float, folder: Path, keys: FileKeys, trial: Callable[[Model], Found]
) -> tuple[Recipe, Model, Found]:
    """Builds the model of a job's [model] table, and gives it a trial, which shows what else it reads."""
    loader.refuse_from_within()
    parameters = {key: value for key, value in table.items() if key not in ("name", "factory")}
    if "name" in table:
        recipe = _built_in_recipe(table["name"], parameters, horizon, folder)
        return recipe, (model := _built_in(recipe)), trial(model)
    module, _, attribute = table["factory"].strip().rpartition(":")
    packing, model, found = loader.from_job(module, attribute, parameters, horizon, folder, keys, trial)
    kind, root, module, _ = packing.code
    passed_over: dict[str, list[str]] = {}
    for path, reason in packing.passed_over.items():
        passed_over.setdefault(reason, []).append(packing.shipment.label(path.as_posix()))
    recipe = Recipe(
        kind,
        module,
        attribute,
        parameters,
        horizon,
        str(root),
        packing.inputs,
        shipment=packing.shipment,
        passed_over=passed_over,
    )
    return recipe, model, found


def build(recipe: Recipe) -> Model:
    if recipe.shipment is None:
        return _built_in(recipe)
    factory = Factory(recipe.module, recipe.attribute, recipe.parameters, recipe.horizon, recipe.kind == "installed")
    return loader.from_store(factory, recipe.shipment, recipe.inputs)


def build_for_design(table: dict[str, Any], horizon: float, folder: Path, keys: FileKeys) -> Model:
    """Enough of a job's model to design its fitting scenarios. One that runs elsewhere has no valuations yet."""
    schema = pkgutil.resolve_name(BUILT_IN[table["name"]]) if "name" in table else None
    if before_valuation := getattr(schema, "before_valuation", None):
        return Model(before_valuation(table))
    return load(table, horizon, folder, keys, lambda model: None)[1]
