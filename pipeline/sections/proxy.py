"""Tables about the proxy."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from scrflow.pipeline.sections import Section

if TYPE_CHECKING:
    from scrflow.pipeline.result import Result


def sections(result: "Result") -> Iterator[Section]:
    yield from ()
