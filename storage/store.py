"""The run store: a zarr group whose attributes, the manifest, say what it holds."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from scrflow.storage import layout
from scrflow.storage.blocks import Damage, StageBlocks
from scrflow.storage.claim import CLAIMS
from scrflow.storage.files import PARTIAL, Files
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Block, Stage

FORMAT_VERSION = 1
STUDY = "study"
"""The key of the fingerprint that marks a study."""
_SOFTWARE = "scrflow"
_TUPLES = ("policies", "bundled")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digest_of(document: Any) -> str:
    return digest(json.dumps(document, sort_keys=True).encode())


@dataclass
class Manifest:
    job: dict[str, Any]
    """As last run, with every default filled in."""
    fingerprint: dict[str, Any]
    model: dict[str, Any]
    """How to build it from the inputs."""
    answers: dict[str, list[float]]
    """The model's results on a few scenarios."""
    inputs: list[str]
    versions: list[dict[str, str]]
    """Of the packages, for each set that has driven the run."""
    stages: dict[str, dict[str, Any]] = field(default_factory=dict)
    wanted: dict[str, int] = field(default_factory=dict)
    """How many of each stage's scenarios the job uses."""
    decisions: dict[str, Any] = field(default_factory=dict)
    """What a method chose from earlier stages."""
    files: dict[str, str] = field(default_factory=dict)
    """The digest of each file that no block owns."""
    result: dict[str, Any] | None = None

    @property
    def is_study(self) -> bool:
        """A study's stages are whole jobs, each named after its own keys and answers. It has no result."""
        return STUDY in self.fingerprint


class RunStore:
    def __init__(self, files: Files, manifest: Manifest, members: dict[str, Any] | None = None) -> None:
        self.files = files
        self.manifest = manifest
        self._members = members or {}
        self._run_id = _digest_of(manifest.fingerprint)

    @classmethod
    def find(cls, files: Files) -> "RunStore | None":
        """None if there is nothing yet; an error if there is something else."""
        (data,) = files.read([layout.METADATA])
        if data is None:
            # A driver that was killed while it made the store leaves at most these.
            others = [
                name
                for name in files.names()
                if name != CLAIMS and not (name.startswith(layout.METADATA) and name.endswith(PARTIAL))
            ]
            if not others:
                return None
            if layout.METADATA in others:  # another driver has just made it
                (data,) = files.read([layout.METADATA])
        try:
            document = json.loads(data or b"")
            attributes = document["attributes"]
            ours = attributes["software"] == _SOFTWARE
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            if CLAIMS in files.names():
                raise cls._unreadable(files)
            raise InputError(
                f"{files.location} is not a scrflow store, and is not empty, so it was left as it is. "
                "Name a store, a new folder or an empty one."
            )
        if attributes.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"The store {files.location} has format {attributes.get('format_version')}, and this scrflow "
                f"reads format {FORMAT_VERSION}. Upgrade scrflow."
            )
        content = {f.name: attributes[f.name] for f in dataclasses.fields(Manifest) if f.name in attributes}
        if _digest_of(content) != attributes.get("checksum"):
            raise cls._unreadable(files)
        return cls(files, Manifest(**content), (document.get("consolidated_metadata") or {}).get("metadata"))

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
        content = vars(self.manifest)
        header = {"software": _SOFTWARE, "format_version": FORMAT_VERSION, "checksum": _digest_of(content)}
        self.files.write(layout.METADATA, layout.group_document(header | content, self._members))

    def stage(self, name: str) -> Stage | None:
        if (stored := self.manifest.stages.get(name)) is None:
            return None
        fields: dict[str, Any] = {key: tuple(value) if key in _TUPLES else value for key, value in stored.items()}
        return Stage(**fields)

    def stages(self) -> list[Stage]:
        return list(filter(None, map(self.stage, self.manifest.stages)))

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
        """Make, resize or mend a stage's arrays."""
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
            self.manifest.stages[stage.name] = vars(stage) | {key: list(vars(stage)[key]) for key in _TUPLES}
            self._put_files(files)
        else:
            self.save()
        return stage

    def put_inputs(self, inputs: dict[str, bytes]) -> None:
        """Store the inputs, unless they are there and sound, and save the manifest."""
        folder = (f"{layout.INPUTS}/",)
        if inputs and (layout.input_key(0) not in self.manifest.files or self.damaged_files(folder)):
            self._put_files(layout.input_files({name: inputs[name] for name in self.manifest.inputs}))
        else:
            self.save()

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
            if name.endswith(PARTIAL):
                self.files.remove(name)
            elif name in (layout.CHECKPOINTS, layout.INPUTS, *self.manifest.stages):
                self.files.sweep(name)
