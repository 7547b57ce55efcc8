"""The manifest: what a store holds, and how that is written. The names of the fields here are the format's."""

import hashlib
import json
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypedDict

from scrflow.storage.store import hidden
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.stored import AsIs, Document, NotStored, Stored, UnlessEmpty

NEWEST_FORMAT = 3
"""A store is written in the lowest format that holds it. Format 2 adds the corrections, and what they superseded.
Format 3 adds hidden values, and answers that can be corrected."""

CORRECTIONS_IN_USE = "corrections in use"
"""The decision that marks a store whose answers can be corrected."""

REFERENCES = "references"
"""The decision in a study's store that holds each case's true value, by its stage."""

STUDY = "study"
"""The key of the fingerprint that marks a study."""

_SOFTWARE = "scrflow"


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def digest_of(document: object) -> str:
    return digest(json.dumps(document, sort_keys=True).encode())


class Workers(TypedDict):
    """Those that have the same versions of the packages."""

    addresses: list[str]
    versions: dict[str, str]


def with_workers(known: list[Workers], versions: dict[str, dict[str, str]]) -> list[Workers]:
    """`versions` are by address."""
    groups = {digest_of(group["versions"]): (group["versions"], set(group["addresses"])) for group in known}
    for address, found in versions.items():
        groups.setdefault(digest_of(found), (found, set()))[1].add(address)
    return [Workers(addresses=sorted(addresses), versions=found) for found, addresses in groups.values()]


class Place(TypedDict):
    """Where the job was when it was last run."""

    file: str | None
    """The job file's name. None for a job from Python."""
    folder: str
    """With every link resolved."""
    from_store: str | None
    """The same, relative to the store. None if that is on S3 or on another drive."""
    inode: str | None


@dataclass(frozen=True)
class StoredModel:
    recipe: Document
    """How to build it from the inputs."""
    sources: list[Source]
    job_folder: str
    timings: UnlessEmpty[dict[str, Document]] = field(default_factory=dict)
    """What each of its methods was measured to cost. They are kept, so that a resumed run makes the same calls."""
    warnings: UnlessEmpty[list[str]] = field(default_factory=list)
    """That its own code gave."""
    workers: UnlessEmpty[list[AsIs[Workers]]] = field(default_factory=list)
    """Those that have run it."""
    place: UnlessEmpty[AsIs[Place | None]] = None


@dataclass(frozen=True)
class Superseded:
    """What corrections to the numerics made obsolete. It stays in the store, and no run uses it."""

    corrections: list[str]
    stages: list[str]
    decisions: Document
    job: Document
    result: Document | None


@dataclass
class Manifest(Stored):
    """All that a store knows but for its arrays and its requests: the job, the model, the stages and the result.

    It is the attributes of the store's zarr group, under a checksum, and is replaced whole whenever it is saved.
    The keys that may hold credentials are hidden in it whenever it is made, read or written.
    """

    job: Document
    """As last run, with every default filled in."""
    fingerprint: Document
    """As it was when the store was made. Every block's record depends on it, or else on `run_id`."""
    model: StoredModel
    answers: dict[str, list[float]]
    """The model's results on a few scenarios."""
    inputs: list[str]
    versions: list[dict[str, str]] = field(default_factory=list)
    """Of the packages, for each set that has led the run."""
    stages: dict[str, Stage] = field(default_factory=dict)
    wanted: dict[str, int] = field(default_factory=dict)
    """How many of each stage's scenarios the job uses."""
    decisions: Document = field(default_factory=dict)
    """What a method chose from earlier stages."""
    files: dict[str, str] = field(default_factory=dict)
    """The digest of each file that no block owns."""
    result: Document | None = None
    corrections: UnlessEmpty[list[str]] = field(default_factory=list)
    """Those to the numerics that its live stages were computed with."""
    superseded: UnlessEmpty[list[Superseded]] = field(default_factory=list)
    marks: UnlessEmpty[dict[str, str]] = field(default_factory=dict)
    """A salted digest of each hidden value, by its dotted key."""
    run_id: UnlessEmpty[str | None] = None
    """The digest that the fingerprint had before its command was hidden, in a store that began in format 1 or 2."""
    in_clear: NotStored[dict[str, Any]] = field(init=False, repr=False, compare=False)
    """The hidden values that it held in clear when it was read. They are never written."""

    def __post_init__(self) -> None:
        self.in_clear = hidden.in_clear(self.job)
        self._hide()

    def _hide(self) -> None:
        self.marks, self.job = hidden.marks_of(self.job, self.marks), hidden.with_stand_ins(self.job)
        self.model = replace(self.model, recipe=hidden.recipe_with_stand_ins(self.model.recipe))
        self.superseded = [replace(part, job=hidden.with_stand_ins(part.job)) for part in self.superseded]
        command = self.fingerprint.get(hidden.COMMAND)
        if hidden.COMMAND in self.marks and (shown := hidden.stand_in(hidden.COMMAND, command)) != command:
            self.run_id, self.fingerprint = digest_of(self.fingerprint), self.fingerprint | {hidden.COMMAND: shown}

    @property
    def is_study(self) -> bool:
        """A study's stages are whole jobs, each named after its own keys and answers. It has no result."""
        return STUDY in self.fingerprint

    @property
    def format_version(self) -> int:
        if self.marks or self.run_id or CORRECTIONS_IN_USE in self.decisions:
            return 3
        return 2 if self.corrections or self.superseded else 1

    def attributes(self) -> Document:
        self._hide()
        content: Document = self._adapter().dump_python(self)  # `document` takes twice as long, and a run saves often
        return {"software": _SOFTWARE, "format_version": self.format_version, "checksum": digest_of(content)} | content


def is_ours(attributes: Document) -> bool:
    return bool(attributes["software"] == _SOFTWARE)


def is_intact(attributes: Document) -> bool:
    """Attributes that a user has added beside ours do no harm."""
    content = {key.name: attributes[key.name] for key in fields(Manifest) if key.init and key.name in attributes}
    return bool(digest_of(content) == attributes.get("checksum"))
