"""What travels with a user's model, and where each part came from."""

import functools
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any, Literal

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.seals import Seal, seal_of
from scrflow.pipeline.loading.own_model.sources import as_declared, enclosing_package, is_library, source_text
from scrflow.storage.store.manifest import digest
from scrflow.tasks.stored import AsIs, Stored

SOURCE, DATA, FILE, FOLDER = "source:", "data:", "file:", "folder:"
"""An input's name is one of these, then a module's path, a parameter's key, a file's path or a folder's path."""

LISTED = "files.ship"

Role = Literal["source", "named", "found", "spare"]
"""Why a parcel travels: it is imported, a key names it, or the model was seen to read it.

A spare is a parameter's file or folder that may be no input, as the model writes to it or it is empty. Workers get it
in case, and a change to it does not make another run. What the model reads in such a folder is found, and has that
parameter's key. A found parcel with no key is of format 2, which copied files that no key names.
"""

_SYSTEM = ("/dev", "/etc", "/lib", "/proc", "/run", "/sys", "/usr", "/bin", "/System", "/Library", "/private/etc")


@functools.cache
def _system_folders(cache: str) -> list[Path]:
    """What libraries read there differs from one machine to the next."""
    others = [sys.prefix, sys.base_prefix, os.environ.get("SYSTEMROOT"), cache, os.path.expanduser("~/.cache")]  # noqa: PTH111
    return [Path(folder) for folder in (*_SYSTEM, *others) if folder]


@dataclass(frozen=True)
class Parcel:
    role: Role
    origin: str
    """Its absolute path on the coordinator, with forward slashes. Empty if the store does not say."""
    sha256: str = ""
    key: str = ""
    """Of the parameter that names it, or LISTED."""
    is_read: bool = False
    """Whether the model was seen to read it."""

    def holds(self, data: bytes, source: bytes) -> bool:
        """Whether its bytes are this source. Format 1 holds source as UTF-8 text, with no digest."""
        return data == source or (not self.sha256 and data == source_text(source).encode())


@dataclass(frozen=True)
class Shipment(Stored):
    parcels: dict[str, Parcel] = field(default_factory=dict)
    """By the name of the input that holds the bytes."""
    paths: dict[str, str] = field(default_factory=dict)
    """The parameters that the model gets as absolute paths: the origin, or the input's name, of each by its text."""
    working_folder: str = ""
    """Empty for that of the process."""
    import_folders: list[str] = field(default_factory=list)
    """Those that hold the model's top-level modules and packages. The first holds the factory's."""
    package: str = ""
    """The package that the model's file is a part of, if it is named by its path and imports from that package."""
    packages: list[str] = field(default_factory=list)
    """The top-level names that the source imports from elsewhere, beyond the standard library."""
    outputs: list[str] = field(default_factory=list)
    """The files that the model was seen to write."""
    left: list[str] = field(default_factory=list)
    """The paths of `files.leave`."""
    watched: dict[str, AsIs[Seal]] = field(default_factory=dict)
    """The files that the model read in its first trial and that do not travel, by origin."""
    is_fully_watched: bool = False
    """Whether those are all. Format 2 kept no trace of hidden and large files that the model read."""

    @classmethod
    def of_format_1(cls, root: str, parameters: dict[str, Any], inputs: Mapping[str, bytes]) -> "Shipment":
        """A store of 0.1.0 holds sources and parameters' files, and says only where the sources were."""
        folder = PureWindowsPath(root).as_posix() if PureWindowsPath(root).drive else root or "/model"
        sources = {name.removeprefix(SOURCE): data for name, data in inputs.items() if name.startswith(SOURCE)}
        parcels = {SOURCE + file: Parcel("source", f"{folder}/{file}") for file in sources}
        named = {key: text for key, text, _ in texts(parameters) if DATA + key in inputs}
        parcels |= {DATA + key: Parcel("named", "", key=key) for key in named}
        shipment = cls(parcels, {text: DATA + key for key, text in named.items()}, import_folders=[folder])
        return shipment.within(enclosing_package(PurePath(folder), sources, is_alone=True))

    def within(self, package: str) -> "Shipment":
        """With the model's folder as this package."""
        if not package:
            return self
        above = self.import_folders[0].rsplit("/", package.count(".") + 1)[0] or "/"
        return replace(self, package=package, import_folders=[*self.import_folders, above])

    def sources(self, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
        """By their origins."""
        found = {parcel: inputs[name] for name, parcel in self.parcels.items() if parcel.role == "source"}
        return {parcel.origin: data if parcel.sha256 else as_declared(data) for parcel, data in found.items()}

    def label(self, origin: str) -> str:
        """As the job would name it."""
        is_inside = self.working_folder and origin.startswith(f"{self.working_folder}/")
        return origin.removeprefix(f"{self.working_folder}/") if is_inside else origin

    def as_here(self, working_folder: str, origin: str) -> str:
        """An origin of a run of the same job in that folder, which may have moved since, with or without its parent."""
        if not (self.working_folder and working_folder and origin) or working_folder == self.working_folder:
            return origin
        old, new, path = Path(working_folder), Path(self.working_folder), Path(origin)
        if path.is_relative_to(old):
            return (new / path.relative_to(old)).as_posix()
        known = {*self.watched, *self.import_folders, *(parcel.origin for parcel in self.parcels.values())}
        for before, now in zip(old.parents, new.parents, strict=False):
            if path.is_relative_to(before) and origin not in known:
                moved = now / path.relative_to(before)
                return moved.as_posix() if moved.as_posix() in known or not path.exists() else origin
        return origin

    def in_study(self, shared: "Shipment") -> "Shipment":
        """That of a stored case, with its files where the study last found them, and any that were shipped since."""
        if not self.working_folder or not shared.is_fully_watched:
            return self
        here = functools.partial(shared.as_here, self.working_folder)
        own = {name: replace(parcel, origin=here(parcel.origin)) for name, parcel in self.parcels.items()}
        return replace(
            self,
            parcels=own | {name: parcel for name, parcel in shared.parcels.items() if parcel.role != "spare"},
            paths={text: here(origin) for text, origin in self.paths.items()},
            working_folder=shared.working_folder,
            import_folders=list(map(here, self.import_folders)),
            outputs=list(map(here, self.outputs)),
            left=shared.left,
            watched=shared.watched,
        )

    def only_named(self, inputs: Mapping[str, bytes]) -> tuple["Shipment", dict[str, bytes]]:
        """With its inputs, for another store: without what format 2 copied though no key named it."""
        if not self.working_folder:  # format 1 copied nothing unasked
            return self, dict(inputs)
        parcels, kept, unnamed = {}, {}, {}
        for name, parcel in self.parcels.items():
            data, origin = inputs[name], Path(parcel.origin)
            is_idle = parcel.role == "spare" and not parcel.is_read
            if parcel.role == "found" and not parcel.key:
                unnamed[parcel.origin] = digest(data)
            elif name.startswith(FOLDER):
                is_emptied = is_idle or Path(self.working_folder).is_relative_to(origin.resolve())
                kept[name] = folders.zipped([]) if is_emptied else folders.only_members(origin, data)
                parcels[name] = replace(parcel, sha256=digest(kept[name]), role="spare" if is_emptied else parcel.role)
            elif not is_idle and not folders.is_job(data):
                parcels[name], kept[name] = parcel, data
        watched = {origin: seal_of(plain, among=len(unnamed)) for origin, plain in unnamed.items()}
        is_whole = self.is_fully_watched and all(data == inputs[name] for name, data in kept.items())
        return replace(self, parcels=parcels, watched=self.watched | watched, is_fully_watched=is_whole), kept

    def is_left(self, path: Path) -> bool:
        return any(path.is_relative_to(left) for left in self.left)

    def is_input(self, path: Path) -> bool:
        """Whether a file that the model reads is the user's: it is not left alone, nor the system's or a library's."""
        if (
            self.is_left(path)
            or is_library(path)
            or path == Path(getattr(sys.modules["__main__"], "__file__", "") or "")
        ):
            return False
        own = [Path(home) for home in (self.working_folder, *self.import_folders) if path.is_relative_to(home or "?")]
        system = filter(path.is_relative_to, _system_folders(os.environ.get("XDG_CACHE_HOME", "")))
        return all(any(home.is_relative_to(folder) for home in own) for folder in system)

    def is_near(self, path: Path) -> bool:
        """Further off, a library may read a file in one process and not in another, having read it earlier."""
        homes = [Path(home) for home in (self.working_folder, *self.import_folders) if home]
        beside = [path.relative_to(home.parent).parts for home in homes if path.is_relative_to(home.parent)]
        return any(not any(part.startswith(".") for part in parts[:-1]) for parts in beside)

    def held(self, inputs: Mapping[str, bytes]) -> set[str]:
        """The origin of each file that is compared and that the store holds, with and without links in its path."""
        found = set()
        for name, parcel in self.parcels.items():
            if parcel.role != "spare" and parcel.origin:
                members = folders.names(inputs[name]) if name.startswith(FOLDER) else [""]
                found |= {
                    Path(origin, member).as_posix()
                    for origin in (parcel.origin, os.path.realpath(parcel.origin))
                    for member in members
                }
        return found

    def digests(self) -> dict[str, str]:
        """Of the parcels that a run's numbers depend on."""
        return {name: parcel.sha256 for name, parcel in self.parcels.items() if parcel.role != "spare"}


def text_of(value: str | PurePath) -> str:
    return value if isinstance(value, str) else value.as_posix()


def texts(value: Any, key: str = "") -> Iterator[tuple[str, str, bool]]:
    """Every text and path in the parameters, at any depth: its dotted key, its text, and whether it is a path."""
    if isinstance(value, str | PurePath):
        yield key, text_of(value), isinstance(value, PurePath)
    elif isinstance(value, dict | list | tuple | set | frozenset):
        members = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        for name, item in members.items() if isinstance(members, dict) else enumerate(members):
            yield from texts(item, f"{key}.{name}" if key else str(name))
