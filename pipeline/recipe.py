"""All that it takes to build a job's model in any process, from the job or from the store."""

import io
import pkgutil
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from scrflow.pipeline import factories
from scrflow.pipeline.factories import INPUT_LIMIT_BYTES
from scrflow.pipeline.model_files import ModelFiles, Read, files_schema
from scrflow.pipeline.tables import check, from_json, to_json
from scrflow.storage.store import digest
from scrflow.storage.text import read_bytes
from scrflow.tasks.errors import InputError
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.models.contract import Model

SOURCE, DATA, ARRAYS = "source:", "data:", "arrays:"


@dataclass(frozen=True)
class Recipe:
    kind: Literal["built-in", "gathered", "installed"]
    """Gathered source travels with the run. An installed package is imported, and its source only compared."""
    module: str
    attribute: str
    parameters: dict[str, Any]
    horizon: float
    root: str = ""
    """Where the source was found."""
    inputs: dict[str, bytes] = field(default_factory=dict)
    """A user's model has SOURCE + path and DATA + parameter. A built-in has ARRAYS + group, as read from files."""
    name: str = ""
    """Of a built-in."""
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    """The `name` and `sha256` of each file that a built-in read, by its key."""
    echo: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def document(self) -> dict[str, Any]:
        """For the store, which keeps the inputs apart."""
        return {key: to_json(value) for key, value in vars(self).items() if key != "inputs"}

    @classmethod
    def from_document(cls, document: dict[str, Any], inputs: dict[str, bytes]) -> "Recipe":
        return cls(**from_json(document), inputs=inputs)

    def digests(self) -> dict[str, str]:
        """Of the files as the user gave them."""
        given = {name: digest(data) for name, data in self.inputs.items() if not name.startswith(ARRAYS)}
        return given | {DATA + key: file["sha256"] for key, file in self.files.items()}

    def named(self, prefix: str) -> dict[str, bytes]:
        return {name.removeprefix(prefix): data for name, data in self.inputs.items() if name.startswith(prefix)}


def _split(name: str, parameters: dict[str, Any]) -> tuple[ModelFiles | None, dict[str, Any]]:
    """A built-in's keys that name files, and its others."""
    schema = files_schema(name)
    keys = schema.model_fields if schema else {}
    files = schema.model_validate({k: v for k, v in parameters.items() if k in keys}) if schema else None
    return files, {k: v for k, v in parameters.items() if k not in keys}


def _built_in_recipe(name: str, parameters: dict[str, Any], horizon: float, folder: Path) -> Recipe:
    module, _, attribute = BUILT_IN[name].partition(":")
    (keys, others), files = _split(name, parameters), {}

    def load(key: str, file: str) -> bytes:
        data = read_bytes(
            folder / Path(file.replace("\\", "/")).expanduser(), f"file of model.{key}", INPUT_LIMIT_BYTES
        )
        files[key] = {"name": file, "sha256": digest(data)}
        return data

    try:
        read, inputs = keys.read(others | {"horizon": horizon}, load) if keys else Read({}), {}
    except InputError as error:
        if files and (option := re.search(r"Set `(\w+)`", str(error))):
            key, file = list(files.items())[-1]
            example = f'model.{key} = {{ file = "{file["name"]}", {option[1]} = ... }}'
            raise InputError(f"{error}\nOptions for a file go with its name, as in {example}") from None
        raise
    for group, arrays in read.arrays.items():
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
        inputs[ARRAYS + group] = buffer.getvalue()
    return Recipe("built-in", module, attribute, parameters, horizon, "", inputs, name, files, read.echo, read.warnings)


def _built_in(recipe: Recipe) -> Model:
    keys, arguments = _split(recipe.name, recipe.parameters)
    if keys:
        arguments |= keys.arguments({group: dict(np.load(io.BytesIO(d))) for group, d in recipe.named(ARRAYS).items()})
    factory = pkgutil.resolve_name(f"{recipe.module}:{recipe.attribute}")
    return Model(check(factory, "model", arguments | {"horizon": recipe.horizon}))


def recipe_for(table: dict[str, Any], horizon: float, folder: Path) -> Recipe:
    """Reads every file that a job's [model] table names."""
    factories.refuse_while_loading()
    parameters = {key: value for key, value in table.items() if key not in ("name", "factory")}
    if "name" in table:
        return _built_in_recipe(table["name"], parameters, horizon, folder)
    module, _, attribute = table["factory"].strip().rpartition(":")
    kind, root, module, sources = factories.find(module, folder)
    inputs = {SOURCE + file: text.encode() for file, text in sources.items()}
    inputs |= {DATA + key: data for key, data in factories.data_files(parameters, folder).items()}
    return Recipe(kind, module, attribute, parameters, horizon, str(root), inputs)


def build(recipe: Recipe) -> Model:
    if recipe.kind == "built-in":
        return _built_in(recipe)
    sources = {file: data.decode() for file, data in recipe.named(SOURCE).items()}
    code = factories.Code(recipe.kind, Path(recipe.root), recipe.module, sources)
    return factories.load(code, recipe.attribute, recipe.parameters, recipe.named(DATA), recipe.horizon)
