"""The files that a model reads and that the store does not hold. Every process must find them the same.

Those of the first trial are sealed in the shipment. One that the model opens only later, as in a rare scenario, is
sealed in the store by the process that opens it, before any result of that call is used.
"""

import json
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.seals import Seal, change, sealed, sha256, version
from scrflow.pipeline.loading.own_model.shipment import Shipment
from scrflow.pipeline.loading.own_model.watch import Opening, Watch
from scrflow.storage.files import Files
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import ModelError

_RECORDS = "reads"


class LateRead(TypedDict):
    origin: str
    working_folder: str
    """That of the run at the time. The job's folder may have moved since."""
    seal: Seal


def late_reads(files: Files, prefix: str = "") -> Iterator[LateRead]:
    keys = [
        f"{_RECORDS}/{name}" for name in files.names(_RECORDS) if name.startswith(prefix) and name.endswith(".json")
    ]
    for key, data in zip(keys, files.read(keys) if keys else [], strict=True):
        try:
            if data is not None:
                yield json.loads(data)
        except ValueError:
            raise ModelError(f"{key} in the store {files.location} is damaged. Run the job into a new store.") from None


def unshipped(store: RunStore) -> dict[str, Seal]:
    """The files that a store's model has read and that do not travel, as the job would name them."""
    if "shipment" not in store.manifest.model.recipe:
        return {}
    shipment = Shipment.from_document(store.manifest.model.recipe["shipment"])
    late = {shipment.as_here(read["working_folder"], read["origin"]): read["seal"] for read in late_reads(store.files)}
    shipped = {parcel.origin for parcel in shipment.parcels.values()}
    return {shipment.label(origin): seal for origin, seal in (late | shipment.watched).items() if origin not in shipped}


class WatchedFiles:
    def __init__(self, placement: Placement, watch: Watch) -> None:
        self._placement, self._watch = placement, watch
        self._seals = dict(placement.shipment.watched)
        self._versions: dict[Path, tuple[int, ...] | None] = {}
        """Of the files that were found sound, at that moment."""
        self._missing: set[str] = set()
        self._unrecorded: list[str] = []
        self._files: Files | None = None
        self._fault = ""
        self._lock = threading.Lock()

    def _refuse(self, origin: str, what: str, place: str = "") -> None:
        """For good, since the model may have kept what it read."""
        label = json.dumps(self._placement.shipment.label(origin), ensure_ascii=False)
        self._fault = (
            f"The model reads {Path(origin)}, which {what}.{place}\nThe store does not hold that file. Put it back as "
            "it was, where every worker sees it, or start a new store. To copy it into the store, run the job with "
            f"[files] ship = [{label}]. If it is no input, list it under files.leave."
        )
        raise ModelError(self._fault)

    def _verify(self, path: Path, origin: str, seal: Seal, place: str = "") -> None:
        found = version(path)
        if what := change(path, seal):
            self._refuse(
                origin, "cannot be found here" if what == "is gone" else "is not as this run first read it", place
            )
        self._versions[path] = found

    def require_all(self) -> None:
        for origin, seal in self._seals.items():
            self._verify(Path(origin), origin, seal)

    def keep_in(self, files: Files) -> None:
        """From now on, what is first read in this process is compared with what other processes have read."""
        with self._lock:
            self._files = files
            self._record()

    def _prefix(self, origin: str) -> str:
        return digest(self._placement.shipment.label(origin).encode())[:16]

    def _recorded(self, origin: str) -> list[Seal]:
        return [read["seal"] for read in late_reads(self._files, self._prefix(origin))] if self._files else []

    def _record(self) -> None:
        """Each process writes before it compares, so of two that differ at least one sees the other."""
        while self._files and self._unrecorded:
            origin, shipment = self._unrecorded[-1], self._placement.shipment
            path, key = self._placement.locate(origin), f"{_RECORDS}/{self._prefix(origin)}-{uuid.uuid4().hex}.json"
            if not self._recorded(origin):
                read = LateRead(origin=origin, working_folder=shipment.working_folder, seal=self._seals[origin])
                self._files.write(key, json.dumps(read).encode())
            try:
                for seal in self._recorded(origin):
                    self._verify(path if path.exists() else Path(origin), origin, seal)
            except ModelError:
                self._files.remove(key)
                raise
            self._unrecorded.pop()

    def _require_as_shipped(self, path: Path, place: str) -> None:
        """The model runs from a copy, and has gone past it to the original."""
        if path.is_file() and sha256(self._placement.copy_of(path.as_posix())) not in (None, sha256(path)):
            self._fault = (
                f"The model opens {path} by its full path, and that file is no longer the one in the store.{place}\n"
                "Put it back as it was, or give the model its path in a parameter."
            )
            raise ModelError(self._fault)

    def _seal(self, path: Path, origin: str, opening: Opening, *, is_building: bool) -> None:
        """Of a file that this process has not read before. Another may have, and it may be missing only here."""
        shipment, is_missing = self._placement.shipment, opening.is_plain and opening.version is None
        if not (path.is_file() or (is_missing and origin not in self._missing)):
            return
        if origin in shipment.outputs or not shipment.is_input(Path(origin)):
            return
        if recorded := self._recorded(origin):
            self._seals[origin] = recorded[0]
        elif opening.was_just_written(path):
            self._watch.written.add(path)
        elif (seal := sealed(path, among=len(self._seals) + 1)) is None:
            self._missing.add(origin)
        elif is_building and shipment.is_fully_watched and shipment.is_near(Path(origin)):
            self._refuse(origin, "it did not read when this run began", opening.place)
        else:
            self._seals[origin] = seal
            self._unrecorded.append(origin)

    def _note(self, path: Path, opening: Opening, *, is_building: bool) -> None:
        placement, origin = self._placement, self._placement.origin_of(path)
        if path in self._watch.written or path.is_relative_to(placement.compiled_code):
            return
        if origin in placement.held:
            if not placement.is_in_place and path == Path(origin):
                self._require_as_shipped(path, opening.place)
            return
        if origin not in self._seals:
            self._seal(path, origin, opening, is_building=is_building)
        if origin in self._seals:
            if self._versions.get(path, ()) != version(path):
                self._verify(path, origin, self._seals[origin], opening.place)
            if opening.version not in (None, self._versions[path]):
                self._refuse(origin, "was changed while the model read it", opening.place)

    def check_opened(self, *, is_building: bool = False) -> None:
        """After each call, and before its result is used."""
        with self._lock:
            if self._fault:
                raise ModelError(self._fault)
            for path, opening in self._watch.take().items():
                self._note(path, opening, is_building=is_building)
            self._record()

    def check_all(self) -> None:
        """The model may have kept one open."""
        with self._lock:
            for path, found in list(self._versions.items()):
                if version(path) != found and path not in self._watch.written:
                    origin = self._placement.origin_of(path)
                    self._verify(path, origin, self._seals[origin])
