"""Packs what a job names of a user's model: its source, its parameters' files, and the paths of [files]."""

import glob
import itertools
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from pydantic import Field, field_validator

from scrflow.pipeline.loading.own_model import folders, sources
from scrflow.pipeline.loading.own_model.folders import LIMIT_BYTES, TooLargeError
from scrflow.pipeline.loading.own_model.placement import Stamp, stamp
from scrflow.pipeline.loading.own_model.shipment import (
    DATA,
    FILE,
    FOLDER,
    LISTED,
    SOURCE,
    Parcel,
    Role,
    Shipment,
    texts,
)
from scrflow.pipeline.loading.own_model.sources import Source
from scrflow.storage.readers.text import read_bytes
from scrflow.storage.store.manifest import digest
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

LINK = "a link that leads elsewhere"


class FileKeys(Keys):
    ship: list[str] = Field(
        default=[], description="Further files, modules and folders that travel with the run. `*` and `**` match."
    )
    leave: list[str] = Field(
        default=[],
        description="Paths to leave alone. They are not copied or compared, and the model gets them as written.",
    )

    @field_validator("ship", "leave", mode="before")
    @classmethod
    def _one_alone(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value


class Named(NamedTuple):
    """A parameter that is, or may be, a path."""

    key: str
    text: str
    path: Path
    is_sure: bool
    """False for a mere word, such as "tables"."""


def _absolute(folder: Path, text: str) -> Path:
    """Links stay in it, so that a copy has the layout that the model knows."""
    path = folder / text
    return Path(os.path.realpath(path) if ".." in path.parts else os.path.abspath(path))  # noqa: PTH100


def _meant(folder: Path, text: str) -> Path:
    """As written, or else as a shell or Windows would read it."""
    path = _absolute(folder, text)
    other = _absolute(folder, os.path.expanduser(text.replace("\\", "/")))  # noqa: PTH111
    return other if os.path.exists(other) and not os.path.exists(path) else path  # noqa: PTH110


class Packing:
    def __init__(self, module: str, parameters: dict[str, Any], keys: FileKeys, folder: Path) -> None:
        self.folder = folder
        self.inputs: dict[str, bytes] = {}
        self.stamps: dict[Path, Stamp] = {}
        """Of the data files, when they were read."""
        self.warnings: list[str] = []
        self.passed_over: dict[Path, str] = {}
        """What a key seems to name and that does not travel, with the reason."""
        self.needs_its_folder = False
        """Whether a parameter that the model gets as written names something in the job's folder."""
        left = [_meant(folder, text) for text in keys.leave]
        left += [_absolute(folder, match) for text in keys.leave for match in self._matches(text)]
        self.code = code = sources.find(module, folder, left)
        self._left = left
        shipment = Shipment({}, {}, folder.as_posix(), [code.root.as_posix()])
        self.shipment = replace(shipment, left=list(dict.fromkeys(path.as_posix() for path in left)))
        if code.kind == "gathered" and "." not in code.module:
            beside = {file: source.data for file, source in code.sources.items() if source.folder == code.root}
            self.shipment = self.shipment.within(sources.enclosing_package(code.root, beside))
        self.add_sources(code.sources)
        self.named: list[Named] = []
        self.absent: list[Named] = []
        for key, text, is_path in texts(parameters):
            if "\0" not in text and any(character.isalnum() for character in text):  # and not "." or "/"
                self._add_parameter(key, text, is_path=is_path)
        for text in keys.ship:
            self._add_listed(text)

    def work_in(self, folder: Path) -> None:
        self.shipment = replace(self.shipment, working_folder=folder.as_posix())
        self.warnings.append(
            f"The model looks for a file that is not in the job's folder, so it ran in the current folder, {folder}. "
            "Write its paths relative to the job file."
        )

    def _matches(self, pattern: str) -> list[str]:
        return sorted(glob.glob(pattern.replace("\\", "/"), root_dir=self.folder, recursive=True))  # noqa: PTH207

    def label(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path, self.folder)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()

    def put(self, name: str, data: bytes, role: Role, path: Path, key: str = "") -> None:
        self.inputs[name] = data
        self.shipment.parcels[name] = Parcel(role, path.as_posix(), digest(data), key)

    def add_sources(self, found: Mapping[str, Source], key: str = "") -> None:
        known = {parcel.origin for parcel in self.shipment.parcels.values() if parcel.role == "source"}
        for file, (folder, data) in found.items():
            if (folder / file).as_posix() not in known:
                name = SOURCE + (self.label(folder / file) if SOURCE + file in self.inputs else file)
                self.put(name, data, "source", folder / file, key)
                tops = {parts[0] for parts in sources.imported(data, folder, file)} - sys.stdlib_module_names
                others = {top for top in tops if not (folder / f"{top}.py").exists() and top != "scrflow"}
                self.shipment.packages[:] = sorted({*self.shipment.packages, *others})
            if folder.as_posix() not in self.shipment.import_folders:
                self.shipment.import_folders.append(folder.as_posix())

    def add_file(self, name: str, role: Role, path: Path, key: str = "") -> None:
        if path.stat().st_size > LIMIT_BYTES:
            raise TooLargeError(f"the file {path} is larger than the limit of {LIMIT_BYTES // 2**20:,} MB.")
        self.stamps[path] = stamp(path)
        self.put(name, read_bytes(path, "input file", LIMIT_BYTES), role, path, key)

    def add_folder(self, name: str, role: Role, path: Path, contents: list[Path], key: str = "") -> None:
        self.passed_over |= dict.fromkeys(folders.links_out(path, contents), LINK)
        if role != "spare":
            self.stamps |= {member: stamp(member) for member in contents if member.is_file()}
        self.put(name, folders.packed(path, contents), role, path, key)

    def refusal(self, key: str, text: str, error: TooLargeError) -> InputError:
        return InputError(
            f"{key}: {error} If every worker sees it at that path, leave it there: [files] leave = [{text!r}]."
        )

    def _has_the_job(self, path: Path) -> bool:
        has_it = self.folder.is_relative_to(os.path.realpath(path)) or folders.is_job_file(path)
        if has_it:
            self.passed_over[path] = "a folder that holds the job" if path.is_dir() else "a job file"
        return has_it

    def _add_parameter(self, key: str, text: str, *, is_path: bool) -> None:
        path = _meant(self.folder, text)
        is_file, is_folder = os.path.isfile(path), os.path.isdir(path)  # noqa: PTH112, PTH113
        has_extension = is_file and bool(path.suffix)
        named = Named(key, text, path, is_path or has_extension or text.startswith(".") or "/" in text or "\\" in text)
        is_rewritten = (
            Path(text).is_absolute() or path != _absolute(self.folder, text) or (has_extension and not is_path)
        )
        self.needs_its_folder |= (is_file or is_folder) and (self.shipment.is_left(path) or not is_rewritten)
        if self.shipment.is_left(path) or (is_folder and folders.is_store(path)):
            return
        if not is_file and not is_folder:
            self.absent.append(named)
            return
        if is_rewritten:
            self.shipment.paths[text] = path.as_posix()
        if self._has_the_job(path):
            return
        self.named.append(named)
        try:
            if has_extension:
                self.add_file(self.data_name(named), "named", path, key)
        except TooLargeError as error:
            raise self.refusal(f"model.{key}", text, error) from None

    def data_name(self, named: Named) -> str:
        """Two keys can read alike, as 10 and "10" do."""
        taken = self.shipment.parcels.get(DATA + named.key)
        return DATA + named.key if taken is None or taken.origin == named.path.as_posix() else FILE + named.text

    def _matched(self, pattern: str) -> list[Path]:
        """A wildcard names no more than the folder before it would."""
        parts = itertools.takewhile(
            lambda part: not glob.has_magic(part), PurePosixPath(pattern.replace("\\", "/")).parts
        )
        above = _absolute(self.folder, str(PurePosixPath(*parts)))
        paths = [_absolute(self.folder, match) for match in self._matches(pattern)]
        if not paths:
            raise InputError(f"files.ship: nothing matches {pattern!r} in {self.folder}.")
        others = {path for path in paths if not folders.is_member(above, path)}
        self.passed_over |= {path: LINK for path in sorted(others) if path.is_symlink() and path.name[0] != "."}
        return [path for path in paths if path not in others]

    def _add_listed(self, text: str) -> None:
        whole = _meant(self.folder, text)
        paths = [whole] if os.path.exists(whole) else self._matched(text)  # noqa: PTH110
        for path in [path for path in paths if not self.shipment.is_left(path) and not self._has_the_job(path)]:
            label = text if path == whole and Path(text).is_absolute() else self.label(path)
            try:
                if path.is_dir() and not folders.is_store(path):
                    self.add_folder(
                        FOLDER + label, "named", path, folders.contents(path, self.shipment.is_left), LISTED
                    )
                elif path.suffix == ".py" and path.is_relative_to(self.code.root):
                    file = path.relative_to(self.code.root).as_posix()
                    self.add_sources(self.with_imports(self.code.root, file), LISTED)
                elif path.is_file() and not folders.is_in_store(path):
                    self.add_file(FILE + label, "named", path, LISTED)
            except TooLargeError as error:
                raise InputError(f"files.ship: {error} Take it out of the list, and let every worker see it.") from None

    def with_imports(self, folder: Path, file: str) -> dict[str, Source]:
        is_library = sources.is_library(folder)
        return sources.gather(folder, [file], self._left, file.partition("/")[0] if is_library else None)
