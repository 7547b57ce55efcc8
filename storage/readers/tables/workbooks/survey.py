"""What must be known of a sheet beside its values: how far its cells reach, and which are formatted as per cent.

The engine lays a sheet out in full, so one cell in the far corner would exhaust memory. Nor does it give formats.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from scrflow.storage.readers.tables.grid import Extent

Cell: TypeAlias = tuple[int, int]
"""The row from 1, and the column from 0."""

_BUILT_IN_PERCENT = (9, 10)
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


@dataclass(frozen=True)
class Survey:
    """Each function takes a sheet's name."""

    extent: Callable[[str], Extent]
    percent_cells: Callable[[str], Iterable[Cell]]
    loaded_together: tuple[str, ...] = ()
    """The sheets that the engine lays out on opening the file, whichever is wanted."""


def percent_styles(formats: Iterable[int], codes: Mapping[int, str]) -> Iterator[int]:
    """The positions of the number formats that show 0.02 as 2%. A % between quotation marks is only text."""
    for style, number in enumerate(formats):
        if "%" in _LITERAL.sub("", codes[number]) if number in codes else number in _BUILT_IN_PERCENT:
            yield style
