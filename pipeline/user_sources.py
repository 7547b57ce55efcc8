"""Gathers the source of a user's model, and imports it again from that text alone.

The driver and the workers both build the model from the gathered text, so no worker needs the file.
"""

import ast
import builtins
import contextlib
import hashlib
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import io
import linecache
import sys
import tokenize
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

from scrflow.storage.text import decode, read_bytes, unicode_encoding
from scrflow.tasks.errors import InputError

_LIMIT_BYTES = 16 * 2**20
_LIMIT_FILES = 2000


def _read_source(path: Path) -> str:
    data = read_bytes(path, "model file", _LIMIT_BYTES)
    encoding = unicode_encoding(data)
    if encoding == "utf-8":
        with contextlib.suppress(SyntaxError):
            encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    return decode(data, encoding)


def _imported(text: str, root: Path, file: str) -> Iterator[list[str]]:
    """The dotted name, in parts, of everything that a file's import statements could load."""
    try:
        tree = ast.parse(text, str(root / file))
    except (SyntaxError, ValueError) as error:
        line, code = getattr(error, "lineno", "?"), (getattr(error, "text", None) or "").strip()
        raise InputError(f"{root / file}, line {line}: {error.args[0]}\n    {code}".rstrip()) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = list(PurePosixPath(file).parts[: -node.level]) if node.level else []
            module = package + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


def module_files(root: Path, parts: Sequence[str]) -> list[str]:
    """The files under `root` that importing this dotted name would run."""
    files = []
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        files += [name for name in (f"{stem}/__init__.py", f"{stem}.py") if (root / name).is_file()][:1]
    return files


def gather(root: Path, files: Sequence[str], package: str | None = None) -> dict[str, str]:
    """These files, and all under `root` that they import, by relative path; only from `package` if given."""
    sources: dict[str, str] = {}
    waiting = list(files)
    while waiting:
        file = waiting.pop()
        if file not in sources:
            sources[file] = _read_source(root / file)
            if len(sources) > _LIMIT_FILES:
                raise InputError(f"model.factory: the model imports more than {_LIMIT_FILES:,} files of its own.")
            for parts in _imported(sources[file], root, file):
                if parts[0] == package or (package is None and parts[0] != "scrflow"):
                    waiting += module_files(root, parts)
    return dict(sorted(sources.items()))


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves the sources under a package named after their content.

    A user's `tasks.py` then clashes with nothing, and a long-lived worker never reuses an edited file.
    """

    def __init__(self, package: str, root: str, sources: Mapping[str, str]) -> None:
        self._package, self._root, self._sources = package, root, sources
        self._files = {module_name(file): file for file in sources}
        self._folders = {".".join(Path(file).parts[:i]) for file in sources for i in range(len(Path(file).parts))}
        self._own = {name.partition(".")[0] for name in self._files}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        package, _, name = fullname.partition(".")
        if package != self._package or not (name in self._files or name in self._folders):
            return None
        return importlib.machinery.ModuleSpec(fullname, self, is_package=name in self._folders)

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.partition(".")[0]
        if level or top not in self._own:
            return __import__(name, globals, locals, fromlist, level)
        module = __import__(f"{self._package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self._package}.{top}"]

    def exec_module(self, module: ModuleType) -> None:
        file = self._files.get(module.__name__.partition(".")[2])
        if file is not None:
            path, text = str(Path(self._root, file)), self._sources[file]
            linecache.cache[path] = (len(text), None, [f"{line}\n" for line in text.split("\n")], path)
            vars(module).update(__file__=path, __builtins__=vars(builtins) | {"__import__": self._import})
            exec(compile(text, path, "exec", dont_inherit=True), vars(module))


def module_name(file: str) -> str:
    parts = [part.replace(".", "_") for part in PurePosixPath(file).with_suffix("").parts]
    return ".".join(parts[:-1] if parts[-1] == "__init__" and len(parts) > 1 else parts)


def import_gathered(root: str, sources: Mapping[str, str], module: str) -> ModuleType:
    """Runs the files afresh, as they may read data that has changed."""
    package = "scrflow_model_" + hashlib.sha256(repr((root, sorted(sources.items()))).encode()).hexdigest()[:16]
    if package in sys.modules:
        for name in [name for name in sys.modules if name.partition(".")[0] == package]:
            del sys.modules[name]
    else:
        sys.meta_path.insert(0, _Importer(package, root, sources))
    return importlib.import_module(f"{package}.{module}")
