"""The keys of built-in models that name users' files. The maths in `tasks` gets records, never files."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from numpy.typing import NDArray

from scrflow.tasks.keys import Keys

MODEL_FILES: dict[str, str] = {
    "external": "scrflow.pipeline.model_files.external:ExternalFiles",
    "life-insurer": "scrflow.pipeline.model_files.life_insurer:LifeInsurerFiles",
    "portfolio": "scrflow.pipeline.model_files.portfolio:PortfolioFiles",
}
"""By the model's name."""

Arrays: TypeAlias = dict[str, dict[str, NDArray[Any]]]
"""Groups of arrays of numbers or text, which the store keeps in place of the files."""

Load: TypeAlias = Callable[[str, str], bytes]
"""load(key, file name) gives a file's bytes, and notes its digest under that dotted key of [model]."""


@dataclass(frozen=True)
class Read:
    arrays: Arrays
    echo: list[str] = field(default_factory=list)
    """What was read, for the user to check."""
    warnings: list[str] = field(default_factory=list)


class ModelFiles(Keys):
    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        """On the driver, once. `parameters` are the model's other keys."""
        raise NotImplementedError

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        """In every process: what the model is built with beside its other keys."""
        raise NotImplementedError


def files_schema(model: str) -> type[ModelFiles] | None:
    return pkgutil.resolve_name(MODEL_FILES[model]) if model in MODEL_FILES else None
