"""The keys of built-in models that name users' files. The maths in `tasks` gets records, never files."""

import json
import pkgutil
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

from numpy.typing import NDArray

from scrflow.pipeline.loading.own_model.folders import LIMIT_BYTES
from scrflow.pipeline.schema.job_file import job_path
from scrflow.storage.readers.text import read_bytes
from scrflow.storage.store.manifest import digest
from scrflow.tasks.keys import Keys
from scrflow.tasks.stored import Document

MODEL_FILES: dict[str, str] = {
    "external": "scrflow.pipeline.loading.model_files.external:ExternalFiles",
    "group": "scrflow.pipeline.loading.units:GroupFiles",
    "life-insurer": "scrflow.pipeline.loading.model_files.life_insurer:LifeInsurerFiles",
    "portfolio": "scrflow.pipeline.loading.model_files.portfolio:PortfolioFiles",
}
"""By the model's name."""

Arrays: TypeAlias = dict[str, dict[str, NDArray[Any]]]
"""Groups of arrays of numbers or text, which the store keeps in place of the files."""


@dataclass(frozen=True)
class Load:
    """load(key, file name) gives a file's bytes, and notes its digest under that dotted key of [model]."""

    folder: Path
    """The job's."""
    files: dict[str, dict[str, str]] = field(default_factory=dict)

    def __call__(self, key: str, file: str) -> bytes:
        data = read_bytes(job_path(self.folder, file), f"file of model.{key}", LIMIT_BYTES)
        self.note(key, file, digest(data))
        return data

    def note(self, key: str, name: str, sha256: str) -> None:
        self.files[key] = {"name": name, "sha256": sha256}


@dataclass(frozen=True)
class Read:
    arrays: Arrays
    echo: list[str] = field(default_factory=list)
    """What was read, for the user to check."""
    warnings: list[str] = field(default_factory=list)

    def __add__(self, other: "Read") -> "Read":
        return Read(self.arrays | other.arrays, self.echo + other.echo, self.warnings + other.warnings)


class ModelFiles(Keys):
    may_change: ClassVar[frozenset[str]] = frozenset()
    """The model's keys, of files or not, on which no stored block rests. A store accepts any value."""

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        """On the coordinator, once. `parameters` are the model's other keys."""
        raise NotImplementedError

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        """In every process: what the model is built with beside its other keys."""
        raise NotImplementedError

    @classmethod
    def groups(cls, parameters: dict[str, Any]) -> dict[str, list[str]]:
        """The groups that `read` gives for all of a model's keys, each with the job's keys on which it rests."""
        return {key: [f"model.{key}"] for key in cls.model_fields if parameters.get(key) is not None}

    @classmethod
    def derived(cls, group: str, parameters: dict[str, Any], arrays: Arrays) -> dict[str, NDArray[Any]] | None:
        """A group that follows from the groups before it, with no file. None if it does not."""
        return None

    @classmethod
    def is_optional(cls, group: str) -> bool:
        """Whether the model can be built without it, so that an older store may lack it."""
        return False

    @classmethod
    def check_stored(cls, parameters: dict[str, Any], arrays: Callable[[], Arrays]) -> list[str]:
        """Warnings about what format 1 or 2 read, or an InputError. `parameters` are all of the model's keys."""
        return []

    @classmethod
    def inner_models(cls, arrays: Callable[[], Arrays]) -> dict[str, tuple[Document, dict[str, bytes]]]:
        """The recipe and the inputs of each model that `arguments` builds, by a name for it."""
        return {}


def option_hint(message: str, files: Mapping[str, str]) -> str:
    """A line that shows where the key that a reader's error asks for goes. `files` are the names read, by key."""
    option = re.search(r"[Ss]et `(\w+)", message)
    about = [key for key, name in files.items() if re.match(rf"{re.escape(name)}[ ,:]", message)]
    if not option or not about or option[1] in ("columns", "codes"):
        return ""
    key = about[-1]
    table, _, part = key.rpartition(".")
    if option[1] in ("value_column", "error_column"):
        example = f"{{ inputs = ..., {option[1]} = ... }}"
        return f"\nThat key goes beside `inputs` in model.{table.partition('.')[0]}, as in {example}"
    example = f"{{ file = {json.dumps(files[key], ensure_ascii=False)}, {option[1]} = ... }}"
    place = f"{part} = {example} in model.{table.partition('.')[0]}" if table else f"model.{key} = {example}"
    return f"\nOptions for a file go with its name, as in {place}"


def may_change(model: str, name: str) -> bool:
    """Of a key such as "model.validation.0", and of the inputs that are named after it, as "data:validation.0" is."""
    schema, key = files_schema(model), re.match(r"(?:model\.|\w+:)(\w+)", name)
    return schema is not None and key is not None and key[1] in schema.may_change


def free_keys(model: str) -> frozenset[str]:
    """Those that may change and name no file, so that a store alone can be continued with other values."""
    schema = files_schema(model)
    return schema.may_change.difference(schema.model_fields) if schema else frozenset()


def files_schema(model: str) -> type[ModelFiles] | None:
    return pkgutil.resolve_name(MODEL_FILES[model]) if model in MODEL_FILES else None
