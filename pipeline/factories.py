"""A user's `model.factory`: finds its code and its input files, and calls it with the job's keys."""

import atexit
import contextvars
import functools
import importlib
import importlib.util
import inspect
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from scrflow.pipeline.tables import suggest
from scrflow.pipeline.user_sources import gather, import_gathered, module_files, module_name
from scrflow.storage.store import digest
from scrflow.storage.text import read_bytes
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.models.diagnosis import described

INPUT_LIMIT_BYTES = 2**30

_loading = contextvars.ContextVar("loading", default=False)


class Code(NamedTuple):
    kind: Literal["gathered", "installed"]
    root: Path
    module: str
    sources: dict[str, str]
    """By their paths under the root."""


def refuse_while_loading() -> None:
    if _loading.get():
        raise InputError(
            "The model's file starts a run when it is imported. Put that call under "
            '`if __name__ == "__main__":`, or move the model to a file of its own.'
        )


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


def find(module: str, folder: Path) -> Code:
    """`module` is a file's path, a module beside the job file, or an installed one."""
    if module.lower().endswith(".py"):
        file = (folder / Path(module.replace("\\", "/")).expanduser()).resolve()
        return Code("gathered", file.parent, module_name(file.name), gather(file.parent, [file.name]))
    if files := module_files(folder, module.split(".")):
        return Code("gathered", folder, module, gather(folder, files))
    root, sources = _installed_sources(module)
    return Code("installed", root, module, sources)


def data_files(parameters: dict[Any, Any], folder: Path, prefix: str = "") -> dict[str, bytes]:
    """Text that has a file's extension and names a file is taken for an input, in lists and tables too."""
    files: dict[str, bytes] = {}
    for key, value in parameters.items():
        if isinstance(value, dict | list):
            members = value if isinstance(value, dict) else dict(enumerate(value))
            files |= data_files(members, folder, f"{prefix}{key}.")
        elif isinstance(value, str) and Path(value).suffix and os.path.isfile(folder / value):  # noqa: PTH113
            files[f"{prefix}{key}"] = read_bytes(folder / value, "input file", INPUT_LIMIT_BYTES)
    return files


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


def _arguments(
    factory: Callable[..., Any], attribute: str, arguments: dict[str, Any], horizon: float
) -> dict[str, Any]:
    declared = inspect.signature(factory).parameters.values()
    named = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if "horizon" in named:
        arguments = arguments | {"horizon": horizon}
    elif horizon != 1:  # **keywords could swallow it, and give a one-year answer under another name
        raise InputError(
            f"risk.horizon: {attribute} has no `horizon` parameter, so it is taken to be a one-year "
            f"model; found {horizon:g}. Give it that parameter, or set the horizon to 1."
        )
    mistakes = [
        f"model.{name}: missing. {attribute} has no default for it."
        for name, parameter in named.items()
        if parameter.default is parameter.empty and name not in arguments
    ]
    if not any(p.kind == p.VAR_KEYWORD for p in declared):
        known = [name for name in named if name != "horizon"]
        mistakes += [f"model.{key}: unknown key. {suggest(key, known)}" for key in arguments if key not in named]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return arguments


def _factory(code: Code, attribute: str) -> Callable[..., Any]:
    if code.kind == "gathered":
        found: Any = import_gathered(str(code.root), code.sources, code.module)
    else:
        found = importlib.import_module(code.module)
    for name in attribute.split("."):
        if not hasattr(found, name):
            classes = [key for key, value in vars(found).items() if isinstance(value, type)]
            raise InputError(f"model.factory: {code.module} has no {name!r}. {suggest(name, classes, 'classes')}")
        found = getattr(found, name)
    if not callable(found):
        raise InputError(f"model.factory: {attribute} must be a class or a function that makes the model.")
    return found  # type: ignore[no-any-return]


def load(code: Code, attribute: str, parameters: dict[str, Any], inputs: dict[str, bytes], horizon: float) -> Model:
    """`inputs` are what `data_files` read."""
    if code.kind == "installed":
        root, found = _installed_sources(code.module)
        if changed := [file for file in sorted({*found, *code.sources}) if found.get(file) != code.sources.get(file)]:
            raise InputError(f"model.factory: the installed {', '.join(changed)} is not the source of this run.")
        code = code._replace(root=root)
    files = {str(code.root / file) for file in code.sources}
    token = _loading.set(True)
    try:
        factory = _factory(code, attribute)
        return Model(factory(**_arguments(factory, attribute, _with_copies(parameters, inputs), horizon)), files)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"model.factory: loading {attribute} raised {described(error, files)}") from error
    finally:
        _loading.reset(token)
