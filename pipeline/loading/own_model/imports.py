"""Gives a model's modules their own names while its code runs, and the process's own modules back afterwards."""

import builtins
import contextlib
import importlib
import importlib.abc
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES, ExtensionFileLoader, ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.sources import Module, is_library, package_folder, read_source, source_text
from scrflow.pipeline.loading.own_model.watched import Watch
from scrflow.tasks.contract.diagnosis import SourceFile
from scrflow.tasks.contract.turns import has_turn

_NEVER_THE_MODELS = {"scrflow", "__main__", *sys.builtin_module_names}

_extensions: dict[str, ModuleType] = {}
"""The compiled modules that this process has, by their files."""


class _SourceLoader(SourceFileLoader):
    """Runs the archived text, whatever the file or its cached bytecode holds by now."""

    def __init__(self, fullname: str, path: Path, text: str) -> None:
        super().__init__(fullname, str(path))
        self._text = text

    def get_source(self, fullname: str) -> str:
        return self._text

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)


class _ExtensionLoader(ExtensionFileLoader):
    """Compiled code cannot be loaded twice, so a process has one module for each file."""

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        self._is_new = self.path not in _extensions
        if self._is_new:
            _extensions[self.path] = super().create_module(spec)
        return _extensions[self.path]

    def exec_module(self, module: ModuleType) -> None:
        if self._is_new:
            super().exec_module(module)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _key(path: Path) -> str:
    """A module's name has an underscore where its file's or folder's has a dot."""
    return str(path).replace(".", "_")


class Modules(importlib.abc.MetaPathFinder):
    """Those of one build of a model. `sys.modules`, `sys.path` and `sys.meta_path` know them only within `active`.

    Python has one module for each name. Without the swap, two models in a notebook or on a worker that each have a
    `basis.py` would share the first, and a run after an edit would get the module from before it. Without the archive,
    a module that is first imported late in a run would have the text that its file has by then.
    """

    def __init__(self, placement: Placement, sources: dict[str, bytes], watch: Watch, *, is_installed: bool) -> None:
        """`sources` are by their origins."""
        self._placement, self._watch, self._is_installed = placement, watch, is_installed
        self.files: dict[str, SourceFile] = {}
        self.adopted: dict[str, Module] | None = None
        """While it is not None, modules that were not foreseen are read, and kept here by their paths."""
        self._archived: dict[str, Path] = {}
        self._packages: set[str] = set()
        self._origins = list(placement.shipment.import_folders)
        self._folders = [placement.locate(origin) for origin in self._origins]
        self._tops: set[str] = set()
        self.archive(sources)
        self._served: set[str] = set()
        self._own: dict[str, ModuleType] = {}
        self._shadowed = {top for top in self._tops if self._is_in_library(top)}
        self._displaced: dict[str, ModuleType] = {}
        self._added: tuple[list[str], list[str]] = [], []
        """What the model has put before, and after, the entries of `sys.path`."""
        self._outside: list[str] = []
        self._copies: list[str] = []
        self._known: tuple[int, list[str]] = 0, []
        for name in self._shadowed & sys.stdlib_module_names:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)

    def _is_in_library(self, top: str) -> bool:
        if top in sys.stdlib_module_names:
            return True
        folder = package_folder(top)
        return folder is not None and is_library(folder / top) and folder.as_posix() not in self._origins

    def start_adopting(self) -> None:
        """A module beside the model that the process imported earlier may be stale, so it is read afresh too."""
        self.adopted = {}
        if not self._is_installed:
            beside = {path.stem for path in self._folders[0].iterdir()} & sys.modules.keys() - _NEVER_THE_MODELS
            self._tops |= {top for top in beside if not self._is_in_library(top)}

    def stop_adopting(self) -> dict[str, Module]:
        adopted = self.adopted or {}
        self._tops = {top for top in self._tops if any(self._holds(folder, top) for folder in self._folders)}
        self.adopted, self._known = None, (0, [])
        return adopted

    def archive(self, sources: dict[str, bytes]) -> None:
        """`sources` are by their origins."""
        for origin, data in sources.items():
            path = self._placement.locate(origin)
            self.files[str(path)] = SourceFile(str(Path(origin)), source_text(data))
            stem = path.with_suffix("")
            self._archived[_key(stem)] = path
            self._packages |= set(map(_key, path.parents))
            tops = {stem.relative_to(folder).parts[0] for folder in self._folders if folder in stem.parents}
            self._tops |= {top.replace(".", "_") for top in tops} - _NEVER_THE_MODELS

    def _holds(self, folder: Path, name: str) -> bool:
        return _key(folder / name) in self._archived or _key(folder / name) in self._packages

    def _own_additions(self) -> tuple[list[Path], list[Path]]:
        before, after = self._additions()
        here = self._placement

        def located(entries: list[str]) -> list[Path]:
            paths = [Path(os.path.abspath(entry)) for entry in entries]  # noqa: PTH100
            return [here.locate(p.as_posix()) if p.as_posix() in self._origins else p for p in paths]

        return located(before), located(after)

    def find_spec(self, fullname: str, path: Sequence[str] | None = None, target: Any = None) -> ModuleSpec | None:
        top, name = _top(fullname), fullname.rpartition(".")[2]
        if top in _NEVER_THE_MODELS or (top not in self._tops and (path is not None or top in sys.stdlib_module_names)):
            return None
        if path is None:
            before, after = self._own_additions()
            open_to_all = [*before, *after, *([] if self._is_installed else self._folders[:1])]
            searched = [*before, *self._folders, *after]
            folders = [folder for folder in searched if folder in open_to_all or self._holds(folder, name)]
        else:
            folders = [Path(folder) for folder in path]
        spec = self._find(fullname, name, folders)
        if spec is not None:
            self._tops.add(top)
            self._served.add(fullname)
        return spec

    def _find(self, fullname: str, name: str, folders: list[Path]) -> ModuleSpec | None:
        is_ours = _top(fullname) in self._tops
        for folder in folders:
            for stem in (folder / name / "__init__", folder / name):
                file = self._archived.get(_key(stem))
                if file is None and self._is_unforeseen(stem, fullname, is_ours):
                    file = self._adopt(stem.with_name(f"{stem.name}.py"), fullname)
                if file is not None:
                    inside = [str(file.parent)] if file.stem == "__init__" and name != "__init__" else None
                    loader = _SourceLoader(fullname, file, self.files[str(file)].text)
                    return importlib.util.spec_from_file_location(
                        fullname, file, loader=loader, submodule_search_locations=inside
                    )
            for file in (folder / f"{name}{suffix}" for suffix in EXTENSION_SUFFIXES):
                if file.is_file():
                    self._watch.note_read(file)
                    return importlib.util.spec_from_file_location(
                        fullname, file, loader=_ExtensionLoader(fullname, str(file))
                    )
        held = [str(folder / name) for folder in folders if _key(folder / name) in self._packages]
        if not held and (is_ours or not self._is_elsewhere(fullname)):
            held = [str(folder / name) for folder in folders if (folder / name).is_dir()]
        if not held:
            return None
        spec = ModuleSpec(fullname, None, is_package=True)  # a folder with no __init__.py
        spec.submodule_search_locations = held
        return spec

    def _is_elsewhere(self, top: str) -> bool:
        folder = package_folder(top, without=self)
        return folder is not None and is_library(folder / top)

    def _is_unforeseen(self, stem: Path, fullname: str, is_ours: bool) -> bool:
        """Whether there is a source file here that the store does not hold, and the model wants."""
        if not stem.with_name(f"{stem.name}.py").is_file():
            return False
        if self.adopted is None and stem.name == "__init__" and _key(stem.parent) in self._packages:
            return False
        return is_ours or (has_turn() and not self._is_elsewhere(fullname))

    def _must_be_archived(self, file: Path) -> bool:
        """A worker may have a package from elsewhere too. What is beside the model, it has only from the store."""
        return not self._is_installed and self._folders[0] in file.parents and not self._placement.has_in_a_folder(file)

    def _adopt(self, file: Path, fullname: str) -> Path:
        origin, data = self._placement.origin_of(file), read_source(file)
        if self.adopted is not None:
            module = file.parent if file.stem == "__init__" else file
            folder = module.parents[fullname.count(".")]
            if folder not in self._folders:
                self._folders.append(folder)
                self._origins.append(folder.as_posix())
            self.adopted[file.relative_to(folder).as_posix()] = Module(folder, data)
            self._placement.write(self._placement.copy_of(origin), data)
        elif self._must_be_archived(file):
            raise ModuleNotFoundError(f"{origin} is not in the store: the first trial did not import it", name=fullname)
        else:
            self._watch.note_read(file)
        self.archive({origin: data})
        return file

    def _additions(self) -> tuple[list[str], list[str]]:
        known = {*self._outside, *self._copies}
        first = next((index for index, entry in enumerate(sys.path) if entry in self._outside), len(sys.path))
        added = [(index, str(entry)) for index, entry in enumerate(sys.path) if entry not in known]
        own = [(index, entry) for index, entry in added if not is_library(Path(entry))]
        return [entry for index, entry in own if index < first], [entry for index, entry in own if index > first]

    def _namesakes(self) -> list[str]:
        """The process's own modules that have the name of one of the model's."""
        if not any(top in sys.modules for top in self._tops):
            return []
        if self._known[0] != len(sys.modules):
            self._known = len(sys.modules), [name for name in list(sys.modules) if _top(name) in self._tops]
        return [name for name in {*self._known[1], *self._tops} if name in sys.modules]

    def _importer(self, usual: Callable[..., Any]) -> Callable[..., Any]:
        """Only the model gets its own `random.py`. Other code gets the library's, as it did before the call."""

        def import_(name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
            is_shadowed = not level and name in self._displaced and _top(name) in self._shadowed
            if is_shadowed and (globals or {}).get("__file__") not in self.files:
                return self._displaced[name if fromlist else _top(name)]
            return usual(name, globals, locals, fromlist, level)

        return import_

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        usual, self._outside = builtins.__import__, sys.path[:]
        self._displaced = {name: sys.modules[name] for name in self._namesakes()}
        if self._shadowed:
            builtins.__import__ = self._importer(usual)
        for name, module in self._displaced.items():
            if (file := getattr(module, "__file__", None)) and file.endswith(tuple(EXTENSION_SUFFIXES)):
                _extensions.setdefault(file, module)
            del sys.modules[name]
        sys.modules.update(self._own)
        if len(self._copies) != len(self._origins):
            self._copies = [str(self._placement.copy_of(origin)) for origin in self._origins]
        sys.path[:] = inside = [*self._copies, *self._added[0], *self._outside, *self._added[1]]
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            if sys.path != inside:
                self._added = self._additions()
                self._outside += [entry for entry in sys.path if entry not in inside and is_library(Path(entry))]
            sys.path[:] = self._outside
            self._own = {name: sys.modules.pop(name) for name in self._served if name in sys.modules}
            self._served = set(self._own)
            sys.modules.update(self._displaced)
            builtins.__import__ = usual
