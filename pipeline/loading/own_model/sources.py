"""Finds the source of a user's model: its file, and the user's own modules that import statements lead to."""

import ast
import contextlib
import functools
import importlib.machinery
import io
import itertools
import os
import sys
import sysconfig
import tokenize
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath, PurePosixPath
from typing import Literal, NamedTuple

from scrflow.storage.readers.text import decode, read_bytes, unicode_encoding
from scrflow.tasks.errors import InputError

_LIMIT_BYTES = 16 * 2**20
_LIMIT_FILES = 2000
_NEVER_ON_IMPORT = {"__name__ == '__main__'", "'__main__' == __name__", "TYPE_CHECKING", "typing.TYPE_CHECKING"}


class Module(NamedTuple):
    """The source of one of the user's own."""

    folder: Path
    """The one that holds its top-level module or package."""
    data: bytes


class Code(NamedTuple):
    kind: Literal["gathered", "installed"]
    root: Path
    module: str
    sources: dict[str, Module]
    """By their paths under their folders."""


def read_source(path: Path) -> bytes:
    return read_bytes(path, "model file", _LIMIT_BYTES)


def _encoding(data: bytes) -> str:
    encoding = unicode_encoding(data)
    if encoding == "utf-8":
        with contextlib.suppress(SyntaxError):
            encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    return encoding


def source_text(data: bytes) -> str:
    return decode(data, _encoding(data))


def as_declared(text: bytes) -> bytes:
    """Source in UTF-8, in the encoding that its first lines name."""
    try:
        return text.decode().encode(_encoding(text), errors="replace")
    except UnicodeDecodeError:  # it is in that encoding already
        return text


@functools.cache
def _library_folders() -> tuple[Path, ...]:
    """Python's own, and scrflow's wherever it is kept."""
    ours = {Path(__file__).parents[3], Path(__file__).resolve().parents[3]}
    rooms = [folder / room for folder in ours for room in ("pipeline", "storage", "tasks", "deploy")]
    python = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    return (*rooms, *python, *(folder.resolve() for folder in python), Path(sys.base_prefix, "DLLs"))


def is_library(path: Path) -> bool:
    """Whether it is part of the Python installation, which every worker must have."""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_installed or any(path.is_relative_to(folder) for folder in _library_folders())


def package_folder(package: str, without: object = None) -> Path | None:
    """The folder from which a fresh process would import this top-level name."""
    for finder in [finder for finder in sys.meta_path if finder is not without]:
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            if spec := finder.find_spec(package, None):
                places = [*(spec.submodule_search_locations or []), *([spec.origin] if spec.has_location else [])]
                return Path(os.path.abspath(places[0] or "")).parent if places else None  # noqa: PTH100
    return None


def _own_folder(package: str) -> Path | None:
    """That of a module which the user edits and Python finds, as through PYTHONPATH or `pip install -e`."""
    if package in sys.stdlib_module_names or (folder := package_folder(package)) is None:
        return None
    if is_library(folder / package) or any(folder.glob("*.dist-info")):
        return None
    is_compiled = any(any((folder / package).rglob(f"*{end}")) for end in importlib.machinery.EXTENSION_SUFFIXES)
    return None if is_compiled else folder


def _reachable(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes below, less those that run only in a script or for a type checker."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_ON_IMPORT:
            waiting += node.orelse
        else:
            waiting += ast.iter_child_nodes(node)


def imported(data: bytes, folder: Path, file: str) -> Iterator[list[str]]:
    """The dotted name, in parts, of everything that a file's import statements could load."""
    try:
        tree = ast.parse(source_text(data), str(folder / file))
    except (SyntaxError, ValueError) as error:
        line, code = getattr(error, "lineno", "?"), (getattr(error, "text", None) or "").strip()
        raise InputError(f"{folder / file}, line {line}: {error.args[0]}\n    {code}".rstrip()) from None
    for node in _reachable(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = list(PurePosixPath(file).parts[: -node.level]) if node.level else []
            module = package + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


def module_files(folder: Path, parts: Sequence[str]) -> list[str]:
    """The files under `folder` that importing this dotted name would run."""
    files = []
    for depth in range(1, len(parts) + 1):
        stem = "/".join(parts[:depth])
        files += [name for name in (f"{stem}/__init__.py", f"{stem}.py") if (folder / name).is_file()][:1]
    return files


def gather(root: Path, files: Sequence[str], left: Sequence[Path], package: str | None = None) -> dict[str, Module]:
    """These files under `root`, and the user's own that they import, less packages elsewhere that are to be `left`.

    If `package` is given, only it is looked for under `root`.
    """
    sources: dict[str, Module] = {}
    waiting, elsewhere = [(root, file) for file in files], functools.cache(_own_folder)
    while waiting:
        folder, file = waiting.pop()
        if file in sources:
            continue
        sources[file] = Module(folder, read_source(folder / file))
        if len(sources) > _LIMIT_FILES:
            raise InputError(f"model.factory: the model imports more than {_LIMIT_FILES:,} files of its own.")
        for parts in imported(sources[file].data, folder, file):
            if parts[0] in ("scrflow", "__main__") and parts[0] != package:
                continue
            if package in (None, parts[0]) and (beside := module_files(root, parts)):
                waiting += [(root, name) for name in beside]
            elif (other := elsewhere(parts[0])) and not any(map((other / parts[0]).is_relative_to, left)):
                waiting += [(other, name) for name in module_files(other, parts)]
    return dict(sorted(sources.items()))


def module_name(file: str) -> str:
    parts = [part.replace(".", "_") for part in PurePosixPath(file).with_suffix("").parts]
    return ".".join(parts[:-1] if parts[-1] == "__init__" and len(parts) > 1 else parts)


def find(module: str, folder: Path, left: Sequence[Path]) -> Code:
    """`module` is a file's path, a module beside the job file, or an installed one."""
    importlib.invalidate_caches()
    if module.lower().endswith(".py"):
        file = (folder / Path(module.replace("\\", "/")).expanduser()).resolve()
        return Code("gathered", file.parent, module_name(file.name), gather(file.parent, [file.name], left))
    if files := module_files(folder, module.split(".")):
        return Code("gathered", folder, module, gather(folder, files, left))
    package = module.partition(".")[0]
    if (installed := package_folder(package)) is None:
        raise InputError(
            f"model.factory: there is no module {package!r} beside the job file or among the installed packages. "
            'For a file, write its name in full, as in "my_model.py:MyModel".'
        )
    files = module_files(installed, module.split("."))
    return Code("installed", installed, module, gather(installed, files, left, package))


def enclosing_package(root: PurePath, sources: Mapping[str, bytes], *, is_alone: bool = False) -> str:
    """The dotted name of the folder `root`, if the files in it import one another as parts of that package.

    If `is_alone`, the packages around it are not looked for.
    """
    has_namesake = any(PurePosixPath(file).parts[0] in (root.name, f"{root.name}.py") for file in sources)
    packages = list(itertools.takewhile(lambda folder: Path(folder, "__init__.py").is_file(), [root, *root.parents]))
    packages = [] if is_alone else packages
    for file, data in sources.items():
        depth = len(PurePosixPath(file).parts)
        nodes = ast.walk(ast.parse(source_text(data)))
        is_relative = any(isinstance(node, ast.ImportFrom) and node.level >= depth for node in nodes)
        names = {parts[0] for parts in imported(data, Path(root), file)}
        if is_relative or (packages and packages[-1].name in names and not has_namesake):
            return ".".join(folder.name.replace(".", "_") for folder in reversed(packages or [root]))
    return ""
