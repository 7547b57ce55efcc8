"""The files in which a stored request goes to outside software, and in which its answer comes back."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.samples.answers import FileAnswers, read_answers
from scrflow.storage.readers.samples.endings import ends_whole
from scrflow.storage.readers.samples.funds import Expected
from scrflow.storage.store.requests import Request
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.outside.layout import Breakdown

_GUARDS = 0, 99_999_999  # numbers in ids that no row has, and that come first and last in any order


def request_csv(request: Request, wanted: NDArray[np.bool_] | None = None, after: bytes = b"") -> bytes:
    """Of all rows, or the `wanted`. `after` is the answer that left those without a number.

    If that had no line end, the next one may be cut short too. A spare row at each end then takes the cut.
    """
    cells = [row for place, row in enumerate(request.cells()) if wanted is None or wanted[place]]
    if after and cells and not ends_whole(after):
        first, last = (f"{request.name}-{number}" for number in _GUARDS)
        cells = [(first, *cells[0][1:]), *cells, (last, *cells[-1][1:])]
    return csv_text(request.headings, cells).encode()


def read_results(request: Request, file: str, data: bytes, known: Breakdown, vouched: Collection[str]) -> FileAnswers:
    """`known` is what the store's answers have shown so far."""
    expected = Expected(request.layout, known, not request.breakdown, request.rows.paths, vouched)
    return read_answers(file, data, request.ids, f"{request.run}-", request.headings, expected)
