"""All that it takes to build a job's model in any process, from the job or from the store."""

import atexit
import contextvars
import functools
import importlib
import importlib.util
import inspect
import io
import os
import pkgutil
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from scrflow.pipeline.model_files import ModelFiles, Read, files_schema
from scrflow.pipeline.tables import check, from_json, suggest, to_json
from scrflow.pipeline.user_sources import gather, import_gathered, module_files, module_name
from scrflow.storage.store import digest
from scrflow.storage.text import read_bytes
from scrflow.tasks.errors import InputError
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.models.contract import Model
from scrflow.tasks.models.diagnosis import raised_at

SOURCE, DATA, ARRAYS = "source:", "data:", "arrays:"
_DATA_LIMIT_BYTES = 2**30

_building = contextvars.ContextVar("building", default=False)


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


def _installed_sources(module: str) -> tuple[Path, dict[str, str]]:
    package = module.partition(".")[0]
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        raise InputError(
            f"model.factory: there is no module {package!r} beside the job file or among the installed packages. "
            'For a file, write its name in full, as in "my_model.py:MyModel".'
        )
    root = Path(next(iter(spec.submodule_search_locations or [spec.origin or "."]))).parent
    return root, gather(root, module_files(root, module.split(".")), package)


def _data_files(parameters: dict[Any, Any], folder: Path, prefix: str = "") -> dict[str, bytes]:
    """Text that has a file's extension and names a file is taken for an input, in lists and tables too."""
    files: dict[str, bytes] = {}
    for key, value in parameters.items():
        if isinstance(value, dict | list):
            members = value if isinstance(value, dict) else dict(enumerate(value))
            files |= _data_files(members, folder, f"{prefix}{key}.")
        elif isinstance(value, str) and Path(value).suffix and os.path.isfile(folder / value):  # noqa: PTH113
            files[f"{DATA}{prefix}{key}"] = read_bytes(folder / value, "input file", _DATA_LIMIT_BYTES)
    return files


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
            folder / Path(file.replace("\\", "/")).expanduser(), f"file of model.{key}", _DATA_LIMIT_BYTES
        )
        files[key] = {"name": file, "sha256": digest(data)}
        return data

    read, inputs = keys.read(others | {"horizon": horizon}, load) if keys else Read({}), {}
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
    if _building.get():
        raise InputError(
            "The model's file starts a run when it is imported. Put that call under "
            '`if __name__ == "__main__":`, or move the model to a file of its own.'
        )
    parameters = {key: value for key, value in table.items() if key not in ("name", "factory")}
    if "name" in table:
        return _built_in_recipe(table["name"], parameters, horizon, folder)
    module, _, attribute = table["factory"].strip().rpartition(":")
    kind: Literal["gathered", "installed"] = "gathered"
    if module.lower().endswith(".py"):
        file = (folder / Path(module.replace("\\", "/")).expanduser()).resolve()
        root, module, sources = file.parent, module_name(file.name), gather(file.parent, [file.name])
    elif files := module_files(folder, module.split(".")):
        root, sources = folder, gather(folder, files)
    else:
        kind, (root, sources) = "installed", _installed_sources(module)
    inputs = {SOURCE + file: text.encode() for file, text in sources.items()} | _data_files(parameters, folder)
    return Recipe(kind, module, attribute, parameters, horizon, str(root), inputs)


@functools.cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="scrflow-inputs-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _with_copies(value: Any, files: dict[str, bytes], key: str = "") -> Any:
    """Parameters in which each input's name is replaced by the path of a copy of it as it was read."""
    if isinstance(value, dict):
        return {k: _with_copies(v, files, f"{key}{k}.") for k, v in value.items()}
    if isinstance(value, list):
        return [_with_copies(v, files, f"{key}{i}.") for i, v in enumerate(value)]
    if (data := files.get(key[:-1])) is None:
        return value
    copy = _scratch() / digest(data)[:16] / Path(value).name
    copy.parent.mkdir(exist_ok=True)
    copy.write_bytes(data)
    return str(copy)


def _arguments(recipe: Recipe, factory: Callable[..., Any]) -> dict[str, Any]:
    arguments: dict[str, Any] = _with_copies(recipe.parameters, recipe.named(DATA))
    declared = inspect.signature(factory).parameters.values()
    named = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if "horizon" in named:
        arguments["horizon"] = recipe.horizon
    elif recipe.horizon != 1:  # **keywords could swallow it, and give a one-year answer under another name
        raise InputError(
            f"risk.horizon: {recipe.attribute} has no `horizon` parameter, so it is taken to be a one-year "
            f"model; found {recipe.horizon:g}. Give it that parameter, or set the horizon to 1."
        )
    mistakes = [
        f"model.{name}: missing. {recipe.attribute} has no default for it."
        for name, parameter in named.items()
        if parameter.default is parameter.empty and name not in arguments
    ]
    if not any(p.kind == p.VAR_KEYWORD for p in declared):
        known = [name for name in named if name != "horizon"]
        mistakes += [f"model.{key}: unknown key. {suggest(key, known)}" for key in arguments if key not in named]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return arguments


def _factory(recipe: Recipe, root: Path, sources: dict[str, str]) -> Callable[..., Any]:
    if recipe.kind == "gathered":
        found: Any = import_gathered(str(root), sources, recipe.module)
    else:
        found = importlib.import_module(recipe.module)
    for name in recipe.attribute.split("."):
        if not hasattr(found, name):
            classes = [key for key, value in vars(found).items() if isinstance(value, type)]
            raise InputError(f"model.factory: {recipe.module} has no {name!r}. {suggest(name, classes, 'classes')}")
        found = getattr(found, name)
    if not callable(found):
        raise InputError(f"model.factory: {recipe.attribute} must be a class or a function that makes the model.")
    return found  # type: ignore[no-any-return]


def build(recipe: Recipe) -> Model:
    if recipe.kind == "built-in":
        return _built_in(recipe)
    root, sources = Path(recipe.root), {file: data.decode() for file, data in recipe.named(SOURCE).items()}
    if recipe.kind == "installed":
        root, found = _installed_sources(recipe.module)
        if changed := [file for file in sorted({*found, *sources}) if found.get(file) != sources.get(file)]:
            raise InputError(f"model.factory: the installed {', '.join(changed)} is not the source of this run.")
    files = {str(root / file) for file in sources}
    token = _building.set(True)
    try:
        factory = _factory(recipe, root, sources)
        return Model(factory(**_arguments(recipe, factory)), files)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"model.factory: loading {recipe.attribute} raised {type(error).__name__}: {error}{raised_at(error, files)}"
        ) from error
    finally:
        _building.reset(token)
