"""Packs what a job names of a user's model: its source, its parameters' files, and the paths of [files].

A parameter's text does not say whether it is a path, nor whether the path is an input or the model's log. So a packing
is settled only after the model's first trial, by what the model read and wrote.
"""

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
from scrflow.pipeline.loading.own_model.seals import version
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
from scrflow.pipeline.loading.own_model.sources import Module
from scrflow.pipeline.loading.own_model.watched import Watch
from scrflow.storage.readers.text import read_bytes
from scrflow.storage.store.manifest import digest
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

_SPARE_BYTES = 100 * 2**20  # of a folder that may be no input
_MOST_OUTPUTS = 2000
_LINK = "a link that leads elsewhere"
_WORD = 'a mere word, and the model was not seen to read it; if it is an input, write "./{}"'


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


class _Named(NamedTuple):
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


def _too_large(named: _Named, error: TooLargeError) -> InputError:
    remedy = f"If every worker sees it at that path, leave it there: [files] leave = [{named.text!r}]."
    return InputError(f"model.{named.key}: {error} {remedy}")


class _Seen:
    """What a watch saw of a file, or of anything in a folder, under its own name or that of its link's target."""

    def __init__(self, watch: Watch) -> None:
        def with_parents(paths: set[Path]) -> set[Path]:
            return paths | {parent for path in paths for parent in path.parents}

        listed = {path for path in watch.listed if path.parent not in watch.listed}  # and not passed by in a search
        self._read = with_parents({path for path in {*watch.read, *listed} if os.path.exists(path)})  # noqa: PTH110
        self.files_read = sorted(watch.read)
        self._written, self._started_ns = with_parents(watch.written), watch.started_ns

    def is_read(self, path: Path) -> bool:
        return path in self._read or path.resolve() in self._read

    def is_written(self, path: Path) -> bool:
        return path in self._written or path.resolve() in self._written

    def is_new(self, path: Path) -> bool:
        """Whether it changed while the model ran, as when another process of the model's wrote it."""
        return (found := version(path)) is not None and found.is_since(self._started_ns)


def _is_empty(file: Path) -> bool:
    return (found := version(file)) is not None and found.size == 0


class Packing:
    """`shipment` says what travels, and `inputs` holds its bytes. Both are whole only after `settle`."""

    def __init__(self, module: str, parameters: dict[str, Any], keys: FileKeys, folder: Path) -> None:
        self.folder = folder
        self.inputs: dict[str, bytes] = {}
        self.stamps: dict[Path, Stamp] = {}
        """Of the data files, when they were read."""
        self.passed_over: dict[Path, str] = {}
        """What a key seems to name and that does not travel, with the reason."""
        left = [_meant(folder, text) for text in keys.leave]
        left += [_absolute(folder, match) for text in keys.leave for match in self._matches(text)]
        self.code = code = sources.find(module, folder, left)
        self._left = left
        self.shipment = Shipment(
            working_folder=folder.as_posix(),
            import_folders=[code.root.as_posix()],
            left=list(dict.fromkeys(path.as_posix() for path in left)),
            is_fully_watched=True,
        )
        if code.kind == "gathered" and "." not in code.module:
            beside = {file: source.data for file, source in code.sources.items() if source.folder == code.root}
            self.shipment = self.shipment.within(sources.enclosing_package(code.root, beside))
        self._add_sources(code.sources)
        self._named: list[_Named] = []
        self._absent: list[_Named] = []
        for key, text, is_path in texts(parameters):
            if "\0" not in text and any(character.isalnum() for character in text):  # and not "." or "/"
                self._add_parameter(key, text, is_path=is_path)
        for text in keys.ship:
            self._add_listed(text)

    def _matches(self, pattern: str) -> list[str]:
        return sorted(glob.glob(pattern.replace("\\", "/"), root_dir=self.folder, recursive=True))  # noqa: PTH207

    def _label(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path, self.folder)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()

    def _put(self, name: str, data: bytes, role: Role, path: Path, key: str = "") -> None:
        self.inputs[name] = data
        self.shipment.parcels[name] = Parcel(role, path.as_posix(), digest(data), key)

    def _add_sources(self, found: Mapping[str, Module], key: str = "") -> None:
        known = {parcel.origin for parcel in self.shipment.parcels.values() if parcel.role == "source"}
        for file, (folder, data) in found.items():
            if (folder / file).as_posix() not in known:
                name = SOURCE + (self._label(folder / file) if SOURCE + file in self.inputs else file)
                self._put(name, data, "source", folder / file, key)
                tops = {parts[0] for parts in sources.imported(data, folder, file)} - sys.stdlib_module_names
                others = {top for top in tops if not (folder / f"{top}.py").exists() and top != "scrflow"}
                self.shipment.packages[:] = sorted({*self.shipment.packages, *others})
            if folder.as_posix() not in self.shipment.import_folders:
                self.shipment.import_folders.append(folder.as_posix())

    def _add_file(self, name: str, role: Role, path: Path, key: str = "") -> None:
        if path.stat().st_size > LIMIT_BYTES:
            raise TooLargeError(f"the file {path} is larger than the limit of {LIMIT_BYTES // 2**20:,} MB.")
        self.stamps[path] = stamp(path)
        self._put(name, read_bytes(path, "input file", LIMIT_BYTES), role, path, key)

    def _add_folder(self, name: str, role: Role, path: Path, contents: list[Path], key: str = "") -> None:
        self.passed_over |= dict.fromkeys(folders.links_out(path, contents), _LINK)
        if role != "spare":
            self.stamps |= {member: stamp(member) for member in contents if member.is_file()}
        self._put(name, folders.packed(path, contents), role, path, key)

    def _has_the_job(self, path: Path) -> bool:
        has_it = self.folder.is_relative_to(os.path.realpath(path)) or folders.is_job_file(path)
        if has_it:
            self.passed_over[path] = "a folder that holds the job" if path.is_dir() else "a job file"
        return has_it

    def _add_parameter(self, key: str, text: str, *, is_path: bool) -> None:
        path = _meant(self.folder, text)
        is_file, is_folder = os.path.isfile(path), os.path.isdir(path)  # noqa: PTH112, PTH113
        has_extension = is_file and bool(path.suffix)
        named = _Named(key, text, path, is_path or has_extension or text.startswith(".") or "/" in text or "\\" in text)
        is_rewritten = (
            Path(text).is_absolute() or path != _absolute(self.folder, text) or (has_extension and not is_path)
        )
        if self.shipment.is_left(path) or (is_folder and folders.is_store(path)):
            return
        if not is_file and not is_folder:
            self._absent.append(named)
            return
        if is_rewritten:
            self.shipment.paths[text] = path.as_posix()
        if self._has_the_job(path):
            return
        self._named.append(named)
        try:
            if has_extension:
                self._add_file(self._data_name(named), "named", path, key)
        except TooLargeError as error:
            raise _too_large(named, error) from None

    def _data_name(self, named: _Named) -> str:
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
        self.passed_over |= {path: _LINK for path in sorted(others) if path.is_symlink() and path.name[0] != "."}
        return [path for path in paths if path not in others]

    def _add_listed(self, text: str) -> None:
        whole = _meant(self.folder, text)
        paths = [whole] if os.path.exists(whole) else self._matched(text)  # noqa: PTH110
        for path in [path for path in paths if not self.shipment.is_left(path) and not self._has_the_job(path)]:
            label = text if path == whole and Path(text).is_absolute() else self._label(path)
            try:
                if path.is_dir() and not folders.is_store(path):
                    self._add_folder(
                        FOLDER + label, "named", path, folders.contents(path, self.shipment.is_left), LISTED
                    )
                elif path.suffix == ".py" and path.is_relative_to(self.code.root):
                    file = path.relative_to(self.code.root).as_posix()
                    self._add_sources(self._with_imports(self.code.root, file), LISTED)
                elif path.is_file() and not folders.is_in_store(path):
                    self._add_file(FILE + label, "named", path, LISTED)
            except TooLargeError as error:
                raise InputError(f"files.ship: {error} Take it out of the list, and let every worker see it.") from None

    def _with_imports(self, folder: Path, file: str) -> dict[str, Module]:
        is_library = sources.is_library(folder)
        return sources.gather(folder, [file], self._left, file.partition("/")[0] if is_library else None)

    def settle(self, watch: Watch, adopted: Mapping[str, Module]) -> None:
        """`adopted` are the modules that the trial imported, and that no import statement names."""
        seen = _Seen(watch)
        self._add_sources(adopted)
        for file, source in adopted.items():
            self._add_sources(self._with_imports(source.folder, file))
        for named in self._named:
            try:
                (self._settle_folder if named.path.is_dir() else self._settle_file)(named, seen)
            except TooLargeError as error:
                raise _too_large(named, error) from None
        for named in self._absent:
            if os.path.exists(named.path):  # noqa: PTH110
                self._note_output(named)
        for path in watch.written:
            self.stamps.pop(path, None)
        for path, reason in self.passed_over.items():
            if reason == _LINK:  # compiled code may read it unheard
                watch.note_read(path)

    def note_written(self, written: set[Path]) -> None:
        outputs = [path.as_posix() for path in sorted(written) if self.shipment.is_input(path) and path.exists()]
        self.shipment.outputs.extend(outputs[:_MOST_OUTPUTS])

    def _note_output(self, named: _Named) -> None:
        self.shipment.outputs.append(named.path.as_posix())
        if Path(named.text).is_absolute():
            self.shipment.paths[named.text] = named.path.as_posix()

    def _settle_file(self, named: _Named, seen: _Seen) -> None:
        path, parcels = named.path, self.shipment.parcels
        name = self._data_name(named) if path.suffix else FILE + named.text
        is_read = seen.is_read(path)
        if seen.is_written(path) or (not is_read and (seen.is_new(path) or _is_empty(path))):
            self._note_output(named)
            self.stamps.pop(path, None)
            if name in parcels and is_read:
                parcels[name] = replace(parcels[name], role="spare")
            elif name in parcels:
                del parcels[name], self.inputs[name]
            return
        if not named.is_sure and not is_read:
            self.passed_over[path] = _WORD.format(named.text)
        elif name not in parcels and path.is_file():
            self._add_file(name, "named", path, named.key)
        if name in parcels:
            parcels[name] = replace(parcels[name], is_read=is_read)

    def _settle_folder(self, named: _Named, seen: _Seen) -> None:
        """One that holds the model's output changes from run to run, so only what is read there counts."""
        path, name, is_read = named.path, FOLDER + named.text, seen.is_read(named.path)
        if not (named.is_sure or is_read or seen.is_written(path)):
            self.passed_over[path] = _WORD.format(named.text)
            return
        is_input = not seen.is_written(path) and (is_read or any(path.iterdir()))
        try:
            contents = folders.contents(path, self.shipment.is_left, LIMIT_BYTES if is_input else _SPARE_BYTES)
        except InputError:
            if is_input:
                raise
            contents = None
        kept = [member for member in contents or [] if member.is_dir() or not seen.is_new(member)]
        has_output = seen.is_written(path) or len(kept) < len(contents or [])
        if has_output:
            self._note_output(named)
        if contents is None or (has_output and not is_read):
            kept = []
        role: Role = "named" if is_input and not has_output else "spare"
        self._add_folder(name, role, path, kept, named.key)
        self.shipment.parcels[name] = replace(self.shipment.parcels[name], is_read=is_read)
        for file in seen.files_read if role == "spare" else []:
            is_old = file.is_file() and not seen.is_written(file) and not seen.is_new(file)
            if (
                is_old
                and folders.is_member(path, file)
                and self.shipment.is_input(file)
                and not folders.is_job_file(file)
            ):
                self._add_file(FILE + self._label(file), "found", file, named.key)
