"""Settles a packing by what the first trial showed: which words are paths, and what the model reads and writes."""

import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from scrflow.pipeline.loading.own_model import folders
from scrflow.pipeline.loading.own_model.folders import LIMIT_BYTES, TooLargeError
from scrflow.pipeline.loading.own_model.packing import LINK, Named, Packing
from scrflow.pipeline.loading.own_model.placement import stamp
from scrflow.pipeline.loading.own_model.seals import sealed, version
from scrflow.pipeline.loading.own_model.shipment import FILE, FOLDER, Role
from scrflow.pipeline.loading.own_model.sources import Source
from scrflow.pipeline.loading.own_model.watch import Opening, Watch
from scrflow.tasks.errors import InputError

_SPARE_BYTES = 100 * 2**20  # of a folder that may be no input
_MOST_OUTPUTS = 2000
_WORD = 'a mere word, and the model was not seen to read it; if it is an input, write "./{}"'


class _Seen:
    """What a watch saw of a file, or of anything in a folder, under its own name or that of its link's target."""

    def __init__(self, watch: Watch) -> None:
        def with_parents(paths: set[Path]) -> set[Path]:
            return paths | {parent for path in paths for parent in path.parents}

        listed = {path for path in watch.listed if path.parent not in watch.listed}  # and not passed by in a search
        self._read = with_parents({path for path in {*watch.read, *listed} if os.path.exists(path)})  # noqa: PTH110
        self._written, self._started_ns = with_parents(watch.written), watch.started_ns

    def is_read(self, path: Path) -> bool:
        return path in self._read or path.resolve() in self._read

    def is_written(self, path: Path) -> bool:
        return path in self._written or path.resolve() in self._written

    def is_new(self, path: Path) -> bool:
        """Whether it changed while the model ran, as when another process of the model's wrote it."""
        found = stamp(path)
        return found is not None and self._started_ns <= found[0] <= time.time_ns()


def _is_empty(file: Path) -> bool:
    return (found := stamp(file)) is not None and found[1] == 0


class Repacking:
    def __init__(self, packing: Packing, watch: Watch) -> None:
        self._packing, self._shipment, self._watch, self._seen = packing, packing.shipment, watch, _Seen(watch)

    def add(self, adopted: Mapping[str, Source]) -> None:
        self._packing.add_sources(adopted)
        for file, source in adopted.items():
            self._packing.add_sources(self._packing.with_imports(source.folder, file))
        for named in self._packing.named:
            try:
                (self._settle_folder if named.path.is_dir() else self._settle_file)(named)
            except TooLargeError as error:
                raise self._packing.refusal(f"model.{named.key}", named.text, error) from None
        for named in self._packing.absent:
            if os.path.exists(named.path):  # noqa: PTH110
                self._note_output(named)
        self._watch_the_rest()
        for path in self._watch.written:
            self._packing.stamps.pop(path, None)

    def _note_output(self, named: Named) -> None:
        self._shipment.outputs.append(named.path.as_posix())
        if Path(named.text).is_absolute():
            self._shipment.paths[named.text] = named.path.as_posix()

    def _settle_file(self, named: Named) -> None:
        path, parcels = named.path, self._shipment.parcels
        name = self._packing.data_name(named) if path.suffix else FILE + named.text
        is_read = self._seen.is_read(path)
        if self._seen.is_written(path) or (not is_read and (self._seen.is_new(path) or _is_empty(path))):
            self._note_output(named)
            self._packing.stamps.pop(path, None)
            if name in parcels and is_read:
                parcels[name] = replace(parcels[name], role="spare")
            elif name in parcels:
                del parcels[name], self._packing.inputs[name]
            return
        if not named.is_sure and not is_read:
            self._packing.passed_over[path] = _WORD.format(named.text)
        elif name not in parcels and path.is_file():
            self._packing.add_file(name, "named", path, named.key)
        if name in parcels:
            parcels[name] = replace(parcels[name], is_read=is_read)

    def _settle_folder(self, named: Named) -> None:
        """One that holds the model's output changes from run to run, so only what is read there counts."""
        path, name, is_read = named.path, FOLDER + named.text, self._seen.is_read(named.path)
        if not (named.is_sure or is_read or self._seen.is_written(path)):
            self._packing.passed_over[path] = _WORD.format(named.text)
            return
        is_input = not self._seen.is_written(path) and (is_read or any(path.iterdir()))
        try:
            contents = folders.contents(path, self._shipment.is_left, LIMIT_BYTES if is_input else _SPARE_BYTES)
        except InputError:
            if is_input:
                raise
            contents = None
        kept = [member for member in contents or [] if member.is_dir() or not self._seen.is_new(member)]
        has_output = self._seen.is_written(path) or len(kept) < len(contents or [])
        if has_output:
            self._note_output(named)
        if contents is None or (has_output and not is_read):
            kept = []
        role: Role = "named" if is_input and not has_output else "spare"
        self._packing.add_folder(name, role, path, kept, named.key)
        self._shipment.parcels[name] = replace(self._shipment.parcels[name], is_read=is_read)
        for file in sorted(self._watch.read) if role == "spare" else []:
            is_old = file.is_file() and not self._seen.is_written(file) and not self._seen.is_new(file)
            if (
                is_old
                and folders.is_member(path, file)
                and self._shipment.is_input(file)
                and not folders.is_job_file(file)
            ):
                self._packing.add_file(FILE + self._packing.label(file), "found", file, named.key)

    def _watch_the_rest(self) -> None:
        """Seals what the model read and the store will not hold. So too a linked file, which compiled code may read."""
        packing, shipment, read = self._packing, self._shipment, self._watch.take()
        links = [path for path, reason in packing.passed_over.items() if reason == LINK]
        held, written = shipment.held(packing.inputs), set(self._watch.written)
        paths = [path for path in sorted({*read, *links} - written) if path.as_posix() not in held and path.is_file()]
        paths = [path for path in paths if shipment.is_input(path) and path.as_posix() not in shipment.outputs]
        watched = {}
        for path in paths:
            opening = read.get(path, Opening(0))._replace(since_ns=self._watch.started_ns)
            if opening.was_just_written(path):
                written.add(path)
            elif seal := sealed(path, among=len(paths)):
                watched[path.as_posix()] = seal
                if opening.version not in (None, version(path)):
                    raise InputError(
                        f"{path} was changed while the model was tried on it. Run the job again, or if that file is "
                        "no input, list it under files.leave."
                    )
        outputs = [path.as_posix() for path in sorted(written) if shipment.is_input(path) and path.exists()]
        packing.shipment = replace(shipment, watched=watched, is_fully_watched=True)
        shipment.outputs.extend(outputs[:_MOST_OUTPUTS])
