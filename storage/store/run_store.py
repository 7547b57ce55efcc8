"""The run store: a zarr group whose attributes, the manifest, say what it holds."""

import dataclasses
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

from scrflow.storage.file_systems import PARTIAL
from scrflow.storage.store import layout
from scrflow.storage.store.blocks import Damage, StageBlocks
from scrflow.storage.store.claim import CLAIMS
from scrflow.storage.store.files import Files, is_partial
from scrflow.storage.store.manifest import NEWEST_FORMAT, Manifest, Superseded, digest, digest_of, is_intact, is_ours
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Block, Stage
from scrflow.tasks.stored import Document

_REVISION = re.compile(r"_v\d+$")


class RunStore:
    def __init__(self, files: Files, manifest: Manifest, members: dict[str, Any] | None = None) -> None:
        self.files = files
        self.manifest = manifest
        self._members = members or {}
        self._saved: str | None = None
        self._run_id = manifest.run_id or digest_of(manifest.fingerprint)

    @classmethod
    def find(cls, files: Files) -> "RunStore | None":
        """None if there is nothing yet; an error if there is something else."""
        (data,) = files.read([layout.METADATA])
        if data is None:
            # A coordinator that was killed while it made the store leaves at most these.
            others = [
                name
                for name in files.names()
                if name != CLAIMS and not (name.startswith(layout.METADATA) and name.endswith(PARTIAL))
            ]
            if not others:
                return None
            if layout.METADATA in others:  # another coordinator has just made it
                (data,) = files.read([layout.METADATA])
        try:
            document = json.loads(data or b"")
            attributes = document["attributes"]
            ours = is_ours(attributes)
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            if CLAIMS in files.names():
                raise cls._unreadable(files)
            raise InputError(
                f"{files.location} is not a scrflow store, and is not empty, so it was left as it is. "
                "Name a store, a new folder or an empty one."
            )
        if attributes.get("format_version") not in range(1, NEWEST_FORMAT + 1):
            raise InputError(
                f"The store {files.location} has format {attributes.get('format_version')}, and this scrflow "
                f"reads formats up to {NEWEST_FORMAT}. Upgrade scrflow."
            )
        if not is_intact(attributes):
            raise cls._unreadable(files)
        return cls(
            files, Manifest.from_document(attributes), (document.get("consolidated_metadata") or {}).get("metadata")
        )

    @staticmethod
    def _unreadable(files: Files) -> InputError:
        return InputError(
            f"The manifest of the store {files.location} ({layout.METADATA}) is missing, damaged or edited. "
            "Restore that file from a copy, or run the job into a new store."
        )

    @classmethod
    def open(cls, files: Files) -> "RunStore":
        store = cls.find(files)
        if store is None:
            raise InputError(f"There is no scrflow store at {files.location}. `scrflow run JOB` makes one.")
        return store

    def save(self) -> None:
        """Nothing is written, or synced, if the manifest is as this object last saved it."""
        attributes = self.manifest.attributes()
        if attributes["checksum"] != self._saved:
            self.files.write(layout.METADATA, layout.group_document(attributes, self._members))
            self._saved = attributes["checksum"]

    def stage(self, name: str) -> Stage | None:
        return self.manifest.stages.get(name)

    def finished_result(self) -> Document:
        """Refuses a store that holds no result."""
        location = self.files.location
        if self.manifest.is_study:
            raise InputError(f"{location} holds a study, which `scrflow report` shows. Name the store of one run.")
        if self.manifest.result is None:
            raise InputError(f"The run in {location} has not finished. `scrflow resume` continues it.")
        return self.manifest.result

    def stages(self) -> list[Stage]:
        return list(self.manifest.stages.values())

    def _superseded_stages(self) -> set[str]:
        return {name for part in self.manifest.superseded for name in part.stages}

    def stored_name(self, name: str) -> str:
        """Where the stage of this name is kept: as NAME_v2 if NAME is superseded, and so on."""
        superseded = self._superseded_stages()
        candidates = itertools.chain([name], (f"{name}_v{number}" for number in itertools.count(2)))
        return next(candidate for candidate in candidates if candidate not in superseded)

    def live_stages(self) -> dict[str, Stage]:
        """Those that are not superseded, by the names that their method knows."""
        superseded = self._superseded_stages()
        return {_REVISION.sub("", stage.name): stage for stage in self.stages() if stage.name not in superseded}

    def supersede(self, corrections: list[str], is_affected: Callable[[str], bool]) -> None:
        """Set aside the result, and the stages and decisions whose names these corrections affect."""
        manifest = self.manifest
        stages = [stage.name for name, stage in self.live_stages().items() if is_affected(name)]
        decisions = {name: manifest.decisions.pop(name) for name in list(manifest.decisions) if is_affected(name)}
        manifest.superseded.append(Superseded(corrections, stages, decisions, manifest.job, manifest.result))
        manifest.wanted |= dict.fromkeys(stages, 0)
        manifest.corrections, manifest.result = manifest.corrections + corrections, None

    def blocks(self, stage: Stage) -> StageBlocks:
        return StageBlocks(self.files, stage, self._run_id)

    def wanted_blocks(self, stage: Stage) -> Iterator[Block]:
        return stage.blocks(range(self.manifest.wanted.get(stage.name, 0)))

    def resolve(self, wanted: Stage) -> Stage:
        """The stage as it will be stored: it keeps its stored block shape, and never drops a finished block."""
        stored = self.stage(wanted.name)
        if stored is None:
            return wanted
        if wanted.scenarios >= stored.scenarios:
            return dataclasses.replace(stored, scenarios=wanted.scenarios)
        filled = max((stored.scenarios_of(block).stop for block in self.blocks(stored).recorded()), default=0)
        return dataclasses.replace(stored, scenarios=max(wanted.scenarios, filled))

    def put_stage(self, wanted: Stage) -> Stage:
        """Make, resize or mend a stage's arrays. If they need none of that, nothing is written."""
        stored, stage = self.stage(wanted.name), self.resolve(wanted)
        if stored and stage.scenarios > stored.scenarios and stored.scenarios % stored.block_scenarios:
            for block in stored.blocks(range(stored.scenarios - 1, stored.scenarios)):
                self.blocks(stored).forget(block)  # it now has more scenarios to hold
        folders = (f"{stage.name}/", f"{layout.CHECKPOINTS}/{stage.name}/", f"{layout.CHECKPOINTS}/{layout.METADATA}")
        self.manifest.wanted[stage.name] = wanted.scenarios
        if stage != stored or self.damaged_files(folders):
            files = layout.stage_files(stage)
            self._members[stage.name] = json.loads(files[f"{stage.name}/{layout.METADATA}"])
            arrays = self._members[stage.name].pop("consolidated_metadata")["metadata"]
            self._members |= {f"{stage.name}/{name}": document for name, document in arrays.items()}
            self.manifest.stages[stage.name] = stage
            self._put_files(files)
        return stage

    def differing_inputs(self, inputs: dict[str, bytes]) -> set[str]:
        """Those that were stored with other bytes."""
        keys = {name: layout.input_key(index) for index, name in enumerate(self.manifest.inputs) if name in inputs}
        stored = {name: self.manifest.files[key] for name, key in keys.items() if key in self.manifest.files}
        return {name for name, found in stored.items() if digest(layout.seal(inputs[name])) != found}

    def put_inputs(self, inputs: dict[str, bytes], replacing: Collection[str] = ()) -> None:
        """Store those that are new, damaged or to be replaced. A damaged one that is no longer given becomes empty."""
        names = self.manifest.inputs = list(dict.fromkeys([*self.manifest.inputs, *inputs]))
        damaged = {damage.key for damage in self.damaged_files((f"{layout.INPUTS}/",))}
        due = {key.split("/")[1] for key in damaged} | {
            str(index)
            for index, name in enumerate(names)
            if name in replacing or layout.input_key(index) not in self.manifest.files
        }
        if due:
            files = layout.input_files({name: inputs.get(name, b"") for name in names})
            self._put_files({key: data for key, data in files.items() if key.split("/")[1] in {*due, layout.METADATA}})

    def _put_files(self, files: dict[str, bytes]) -> None:
        # The manifest goes first: files that it lists and a kill left unwritten are mended like any damage.
        self.manifest.files |= {key: digest(data) for key, data in files.items()}
        self.save()
        for key, data in files.items():
            self.files.write(key, data, durable=key.startswith(layout.INPUTS))

    def inputs(self) -> dict[str, bytes]:
        keys = [layout.input_key(index) for index in range(len(self.manifest.inputs))]
        inputs = {}
        for name, key, chunk in zip(self.manifest.inputs, keys, self.files.read(keys), strict=True):
            if chunk is None or digest(chunk) != self.manifest.files[key]:
                raise InputError(
                    f"The copy of {name} in the store {self.files.location} is missing or damaged. "
                    "`scrflow run JOB` with the original files mends it."
                )
            inputs[name] = layout.unseal(chunk)
        return inputs

    def damaged_files(self, folders: tuple[str, ...] = ("",)) -> list[Damage]:
        """Of the metadata, coordinates and inputs."""
        keys = [key for key in self.manifest.files if key.startswith(folders)]
        return [
            Damage(key, "missing" if data is None else "corrupt")
            for key, data in zip(keys, self.files.read(keys), strict=True)
            if data is None or digest(data) != self.manifest.files[key]
        ]

    def damaged_blocks(self, stage: Stage) -> Iterator[Damage]:
        """A block with no record is damage only if the run claims to be finished."""
        blocks = self.blocks(stage)
        expected = blocks.recorded() | set(self.wanted_blocks(stage) if self.manifest.result else ())
        for _, found in blocks.read(sorted(expected)):
            if isinstance(found, list):
                yield from found

    def sweep(self) -> None:
        for name in self.files.names():
            if is_partial(name):
                self.files.remove(name)
            elif name in (layout.CHECKPOINTS, layout.INPUTS, *self.manifest.stages):
                self.files.sweep(name)
