"""Makes the scenario file that goes with a request, in a stream, if the disk has room for it."""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from scrflow.pipeline.methods.planning import size_text
from scrflow.pipeline.runtime.dispatch import Dispatcher
from scrflow.pipeline.runtime.graph import Outcome, Task, single
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.storage.file_systems import room_in
from scrflow.storage.request_files import Piece, pieces, scenario_lines, writer_of
from scrflow.storage.store.requests import Handout, Ledger, WrittenScenarios
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.errors import InputError

_ID_LENGTH = 16  # as of "kftqcp-3p12-1234"
_MOST_PIECES = 32  # that workers make ahead of the file, and that the coordinator may so have to hold


def file_bytes(source: ScenarioSource, simulations: int) -> int:
    return writer_of(source).size(simulations, _ID_LENGTH)


def require_disk(source: ScenarioSource, simulations: int, folder: Path, remedy: str) -> None:
    if (needed := file_bytes(source, simulations)) > (free := room_in(folder)):
        raise InputError(
            f"The scenarios of {simulations:,} simulations take {size_text(needed)}, and the disk of {folder} has "
            f"{size_text(free)} free. Nothing of them was written. {remedy}"
        )


def made_here(source: ScenarioSource, handed: Handout) -> Iterator[bytes]:
    yield writer_of(source).header()
    for piece in pieces(handed, source.piece):
        yield scenario_lines(source, piece)


def _lines(context: WorkerContext, piece: Piece) -> bytes:
    return scenario_lines(context.model.part("software").economy, piece)


def made_by(workers: Dispatcher, source: ScenarioSource, handed: Handout) -> Iterator[bytes]:
    """The same bytes. Workers need not see the file's folder."""
    made, due = dict[int, bytes](), deque[int]()

    def start(piece: Piece) -> None:
        def deliver(outcome: Outcome) -> None:
            made[piece.first] = outcome.value

        due.append(piece.first)
        label = f"the scenarios of request {handed.request.name}"
        workers.add(iter([single(label, Task("write_scenarios", _lines, (piece,)), deliver)]))

    def next_piece() -> bytes:
        workers.run_until(lambda: due[0] in made)
        return made.pop(due.popleft())

    yield writer_of(source).header()
    for piece in pieces(handed, source.piece):
        start(piece)
        if len(due) >= min(2 * workers.executor.slots, _MOST_PIECES):
            yield next_piece()
    while due:
        yield next_piece()


class Digest:
    """Of a text that passes through it."""

    def __init__(self) -> None:
        self._hash, self.size = hashlib.sha256(), 0

    def of(self, text: Iterable[bytes]) -> Iterator[bytes]:
        for part in text:
            self._hash.update(part)
            self.size += len(part)
            yield part

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()


def recorded(text: Iterable[bytes], handed: Handout, file: str, ledger: Ledger) -> Iterator[bytes]:
    """The `text` as it comes. After its end, the store has its digest."""
    yield from (digest := Digest()).of(text)
    ledger.put_scenarios(WrittenScenarios.of(handed, file, digest.sha256, digest.size))
