"""The files in which a stored request goes to outside software, and in which its answer comes back."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.samples.answers import FileAnswers, read_answers
from scrflow.storage.readers.samples.endings import ends_whole
from scrflow.storage.readers.samples.funds import Expected
from scrflow.storage.store.requests import Handout, Request
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.storage.writers.scenario_files import ScenarioWriter
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.outside.layout import Breakdown
from scrflow.tasks.outside.rows import Rows

_SPARES = 0, 99_999_999  # numbers in ids that no row has, and that come first and last in any order
_PIECE_ROWS = 2**14


class Piece(NamedTuple):
    """Consecutive rows of a request's file. The `first` has that number in it, counted from 1."""

    ids: list[str]
    rows: Rows
    first: int


def handout(request: Request, wanted: NDArray[np.bool_], after: bytes) -> Handout:
    """Of the `wanted` rows. `after` is the answer that left those without a number.

    If that had no line end, the next one may be cut short too. A spare row at each end then takes the cut.
    """
    return Handout(request, wanted, has_spares=bool(after and wanted.any() and not ends_whole(after)))


def pieces(handed: Handout, size: int) -> Iterator[Piece]:
    request, places = handed.request, np.flatnonzero(handed.wanted)
    numbers = places + 1
    if handed.has_spares:
        places, numbers = np.r_[places[0], places, places[-1]], np.r_[_SPARES[0], numbers, _SPARES[1]]
    for start in range(0, len(places), size):
        own = slice(start, start + size)
        ids = [request.id_of(number - 1) for number in numbers[own].tolist()]
        yield Piece(ids, request.rows.take(places[own]), start + 1)


def request_text(handed: Handout) -> Iterator[bytes]:
    request = handed.request
    yield (headings := csv_text(request.headings, []).encode())
    for piece in pieces(handed, _PIECE_ROWS):
        yield csv_text(request.headings, request.cells_of(*piece)).encode().removeprefix(headings)


def request_csv(request: Request) -> bytes:
    """With all of its rows."""
    return b"".join(request_text(Handout(request, np.ones(len(request.rows), bool), has_spares=False)))


def writer_of(source: ScenarioSource) -> ScenarioWriter:
    return ScenarioWriter(source.layout, source.economy)


def scenario_lines(source: ScenarioSource, piece: Piece) -> bytes:
    """A piece of the scenario file, which starts with the writer's header."""
    return writer_of(source).lines(source.table(piece.rows.inputs, piece.rows.seeds), piece.ids, piece.first)


def read_results(request: Request, file: str, data: bytes, known: Breakdown, vouched: Collection[str]) -> FileAnswers:
    """`known` is what the store's answers have shown so far."""
    expected = Expected(request.layout, known, not request.breakdown, request.rows.paths, vouched)
    return read_answers(file, data, request.ids, f"{request.run}-", request.headings, expected)
