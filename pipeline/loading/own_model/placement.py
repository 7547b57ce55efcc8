"""Where a model's files are in this process: where they came from, or in a private copy with the same layout."""

import contextlib
import functools
import itertools
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.shipment import FOLDER, LISTED, Shipment
from scrflow.pipeline.loading.own_model.sources import is_library
from scrflow.storage.store.manifest import digest
from scrflow.tasks.errors import InputError

_LINKS = os.name != "nt"  # there, making one takes a privilege
_MOST_LINKS = 1000  # in one folder, so that a crowded one costs little

Stamp = tuple[int, int] | None


def stamp(path: Path) -> Stamp:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size


def under(folder: Path, path: str) -> Path:
    """A path from a store, whether absolute or relative, as one that cannot leave this folder."""
    parts = [part for part in path.split("/") if part]
    if os.name == "nt":  # a colon would name a drive, and Windows drops the dots and spaces that end a name
        parts = [part.replace(":", "_").replace("\\", "_").rstrip(". ") or ".." for part in parts]
    if ".." in parts or "\0" in path:
        raise InputError(f"The store names the file {path!r}, which scrflow would not have written.")
    return folder.joinpath(*parts)


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)


class Placement:
    """The model uses the files where they came from only while they are those of the store, to the byte.

    Its modules are always in the copy too, as that is where its child processes import them from.
    """

    def __init__(self, shipment: Shipment, inputs: Mapping[str, bytes], *, is_fresh: bool = False) -> None:
        """`is_fresh` says that the inputs were read just now, from where they are."""
        self.shipment, self._inputs = shipment, inputs
        self.copy_folder = Path(tempfile.mkdtemp(prefix="scrflow-inputs-")).resolve()
        self.compiled_code = self.copy_folder / "compiled"
        weakref.finalize(self, _remove, self.copy_folder, os.getpid())
        self.stamps: dict[Path, Stamp] = {}
        """Of the data files, when they were found to be those of the store."""
        self._unpacked: set[str] = set()
        self.is_in_place = is_fresh or self._is_unchanged()
        self.unpack()

    def copy_of(self, origin: str) -> Path:
        return under(self.copy_folder, origin)

    def locate(self, origin: str) -> Path:
        """Where the model finds what came from there."""
        return Path(origin) if self.is_in_place else self.copy_of(origin)

    def origin_of(self, path: Path) -> str:
        if path.is_relative_to(self.copy_folder):
            return "/" + path.relative_to(self.copy_folder).as_posix()
        return path.as_posix()

    @functools.cached_property
    def held(self) -> set[str]:
        return self.shipment.held(self._inputs)

    def has_in_a_folder(self, file: Path) -> bool:
        parcels = self.shipment.parcels.items()
        return any(name.startswith(FOLDER) and self.locate(parcel.origin) in file.parents for name, parcel in parcels)

    def copy_of_input(self, name: str, text: str) -> Path:
        """Of a file whose origin the store does not say."""
        path = self.copy_of(f"{digest(self._inputs[name])[:16]}/{PurePosixPath(text).name}")
        self.write(path, self._inputs[name])
        return path

    def _is_unchanged(self) -> bool:
        if self.shipment.working_folder and not Path(self.shipment.working_folder).is_dir():
            return False
        try:
            return all(self._matches(name) for name in self.shipment.digests())
        except (OSError, InputError):
            return False

    def _matches(self, name: str) -> bool:
        parcel, data = self.shipment.parcels[name], self._inputs[name]
        if not parcel.origin:
            return True
        path = Path(parcel.origin)
        if name.startswith(FOLDER):
            paths = folders.contents(path, self.shipment.is_left)
            self.stamps |= {member: stamp(member) for member in paths if member.is_file()}
            return not folders.changed_members(path, data, paths)
        if not path.is_file():
            return False
        if parcel.role != "source":
            self.stamps[path] = stamp(path)
            return path.stat().st_size == len(data) and path.read_bytes() == data
        return parcel.holds(data, path.read_bytes())

    def has_changed(self, written: set[Path]) -> bool:
        """Whether a data file that the model uses in place has been changed, and not by the model."""
        stamps = self.stamps.items() if self.is_in_place else ()
        return any(stamp(path) != found for path, found in stamps if path not in written)

    def leave_the_originals(self) -> None:
        self.is_in_place = False
        self.unpack()

    def write(self, path: Path, data: bytes) -> None:
        """Never through a link."""
        for part in reversed([path, *path.parents[: len(path.parts) - len(self.copy_folder.parts)]]):
            if part.is_symlink():
                part.unlink()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        path.chmod(0o700)  # it may be a program

    def unpack(self) -> None:
        """All that the copy needs and still lacks."""
        parcels = {name: parcel for name, parcel in self.shipment.parcels.items() if parcel.origin}
        needed = {name: p for name, p in parcels.items() if not self.is_in_place or self._is_for_children(name)}
        try:
            self._unlink_all()
            for name in [name for name in needed if name not in self._unpacked]:
                self._unpack(name, self.copy_of(needed[name].origin))
            homes = {_parent(parcel.origin) for parcel in needed.values()}
            if not self.is_in_place:
                homes |= {self.shipment.working_folder, *map(_parent, self.shipment.outputs + self.shipment.left)}
            homes = {home for home in homes if home}
            for home in homes:
                self.copy_of(home).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot copy the model's files to {self.copy_folder}: {error}. Set TMPDIR to a folder with room."
            ) from None
        whole = {name: Path(parcel.origin) for name, parcel in needed.items() if name.startswith(FOLDER)}
        for home in homes | set(map(_parent, homes)):
            if home and not any(Path(home).is_relative_to(folder) for folder in whole.values()):
                self._link_the_rest(Path(home), lambda path: not _is_code(path))
        for name, folder in whole.items():
            inner = [folder / member for member in folders.names(self._inputs[name]) if member.endswith("/")]
            for original in (folder, *inner):
                self._link_the_rest(original, functools.partial(_is_no_member, folder))
        for origin in [] if self.is_in_place else self.shipment.watched:
            with contextlib.suppress(OSError):  # the model then says which file it lacks
                self._link(Path(origin), self.copy_of(origin))

    def _is_for_children(self, name: str) -> bool:
        """Whether a child process may look for it from a module in the copy, and no link would lead there."""
        parcel = self.shipment.parcels[name]
        if name.startswith(FOLDER) and any(member.endswith(".py") for member in folders.names(self._inputs[name])):
            return True
        return parcel.role == "source" or (not _LINKS and (parcel.role == "found" or parcel.key == LISTED))

    def _unpack(self, name: str, path: Path) -> None:
        if name.startswith(FOLDER):
            path.mkdir(parents=True, exist_ok=True)
            for member, data in folders.members(self._inputs[name]):
                if member.endswith("/"):
                    under(path, member).mkdir(parents=True, exist_ok=True)
                else:
                    self.write(under(path, member), data)
        else:
            self.write(path, self._inputs[name])
        self._unpacked.add(name)

    def _unlink_all(self) -> None:
        """Before anything is unpacked, so that nothing is written through a link."""
        for parent, subfolders, files in os.walk(self.copy_folder):
            for path in (Path(parent, name) for name in subfolders + files):
                if path.is_symlink():
                    path.unlink()

    def _link(self, original: Path, copy: Path) -> None:
        if original.exists() and not os.path.lexists(copy) and not self.copy_folder.is_relative_to(original):
            copy.parent.mkdir(parents=True, exist_ok=True)
            (os.symlink if _LINKS else shutil.copyfile)(original, copy)

    def _link_the_rest(self, original: Path, is_wanted: Callable[[Path], bool]) -> None:
        """What does not travel stays within the model's reach, if this process can see it."""
        if not _LINKS or (is_library(original) and not (original / "__init__.py").exists()):
            return
        with contextlib.suppress(OSError):
            left = [path for path in map(Path, self.shipment.left) if path.parent == original]
            for path in [*left, *itertools.islice(filter(is_wanted, original.iterdir()), _MOST_LINKS)]:
                self._link(path, self.copy_of(path.as_posix()))


def _is_no_member(folder: Path, path: Path) -> bool:
    return path.name != "__pycache__" and not folders.is_member(folder, path)


def _is_code(path: Path) -> bool:
    return path.suffix == ".py" or path.name == "__pycache__" or os.path.exists(path / "__init__.py")  # noqa: PTH110


def _parent(origin: str) -> str:
    return origin.rpartition("/")[0]
