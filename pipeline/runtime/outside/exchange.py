"""Hands requests to a person, through a folder, and takes the answers that they leave there."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn, NotRequired, TypedDict

import numpy as np

from scrflow.pipeline.methods.planning import size_text
from scrflow.pipeline.runtime.outside import scenarios
from scrflow.pipeline.runtime.outside.corrections import take_results
from scrflow.pipeline.runtime.outside.desk import WAITING, Desk
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.storage.readers.samples.answers import FileAnswers
from scrflow.storage.request_files import handout, read_results, request_text
from scrflow.storage.store.requests import Handout, Request
from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.errors import AwaitingAnswers, InputError
from scrflow.tasks.outside.rows import Rows

_MAKE_ROOM = "Make room, as by deleting scenario files that have been answered, or put model.exchange on another disk."


class Awaited(TypedDict):
    request: str
    results: str
    rows: int
    paths: int
    columns: NotRequired[list[str]]
    """Of the answer, if they are not just `value`."""
    scenarios: NotRequired[str]


def instructions(awaited: Awaited) -> str:
    *others, last = "id", *awaited.get("columns", ["value"])
    on = f"on the scenarios in\n  {awaited['scenarios']}\n" if "scenarios" in awaited else ""
    return (
        f"Waiting for answers. Have your software value the {awaited['rows']:,} rows of\n  {awaited['request']}\n{on}"
        f"and save the columns {', '.join(others)} and {last} as\n  {awaited['results']}"
    )


class ExchangeDesk(Desk):
    """Each request ends the run, and the next run takes the answers."""

    @property
    def _folder(self) -> Path:
        return self._site.exchange_folder(self._software)

    def _results(self, request: Request) -> list[Path]:
        """The answers to the request itself come first, and then those to the rows that were asked for again."""
        pattern = re.compile(rf"{request.name}(-again(\d+))?\.results\.(csv|xlsx?|ods)", re.IGNORECASE)
        found = {path: match for path in self._folder.glob("*") if (match := pattern.fullmatch(path.name))}
        return sorted(found, key=lambda path: (int(found[path][2] or 0), path))

    def _collect(self, request: Request, site: Site) -> None:
        take_results(self.ledger, request, self._results(request), self._software.vouched)

    @property
    def _most_hand_offs(self) -> int:
        """A run that a correction has interrupted needs two more to end on."""
        inherited = self._inherited_hand_offs
        return max(self._limits.hand_offs or 0, inherited + 2 if inherited else 0, self.ledger.last_hand_off)

    def _finish(self, request: Request) -> None:
        if self.ledger.lacking(request).any():
            self._wait_for(request, f"This is hand-off {request.hand_off} of at most {self._most_hand_offs}.")

    def _hand_off(self, rows: Rows, site: Site) -> None:
        if request := self._open_request(rows):
            self._store.manifest.result = None
            self._wait_for(request, f"This is hand-off {request.hand_off} of at most {self._most_hand_offs}.")

    def _send_check(self, request: Request, why: str, site: Site) -> None:
        self._wait_for(request, f"{why}. This small request checks them, and does not count as a hand-off.")

    def _open_request(self, rows: Rows) -> Request | None:
        """The one that is to be answered next. None if all of these rows have their answers.

        Questions that are put to a finished store always get their hand-off.
        """
        for request in self.ledger.in_order():
            lacking = self.ledger.lacking(request)
            due = lacking[: request.own] | (request.hand_off > self._review.believed and lacking.any())
            if due.any() and not set(rows.identities()).isdisjoint(request.rows.take(np.flatnonzero(due)).identities()):
                return request
        if not len(rest := self._unanswered(rows)):
            return None
        if (used := self.ledger.last_hand_off) >= self._most_hand_offs and self._waiting.kinds != {"questions"}:
            raise InputError(
                f"method.exchanges: this store has had {used} hand-off(s), and the job needs another. "
                f"Raise the key to at least {used + 1}."
            )
        if source := self._software.economy:
            scenarios.require_disk(source, len(rest), self._folder, _MAKE_ROOM)
        return self._new_requests([rest.mixed()], first_part=0)[0]

    def _wait_for(self, request: Request, purpose: str) -> NoReturn:
        awaited, why = self._hand_over(request)
        self._store.manifest.decisions[WAITING] = awaited
        self._runner.save()
        notes = [f"Warning: {warning}" for warning in self._seed_warnings]
        raise AwaitingAnswers("\n".join([*notes, why or purpose, instructions(awaited)]))

    def _write_file(self, path: Path, text: Iterable[bytes]) -> None:
        """It is whole or absent. What a killed run leaves of it is written over by the next."""
        partial = path.with_name(f".{path.name}.partial")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(text)
            partial.replace(path)
        except OSError as error:
            raise InputError(f"model.exchange: cannot write {path}: {error.strerror}. Name another folder.") from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()

    def _write_scenarios(self, source: ScenarioSource, handed: Handout, path: Path) -> None:
        scenarios.require_disk(source, len(handed), self._folder, _MAKE_ROOM)
        size = size_text(scenarios.file_bytes(source, len(handed)))
        self._progress.tell(f"Writing the scenarios of {len(handed):,} simulations, {size}.")
        text = scenarios.made_by(self._runner.workers(), source, handed)
        self._write_file(path, scenarios.recorded(text, handed, path.name, self.ledger))

    def _hand_over(self, request: Request) -> tuple[Awaited, str]:
        """Write the rows that have no answer. Returns what is awaited, and why if they were asked for before."""
        lacking, earlier = self.ledger.lacking(request), self.ledger.of(request)
        name = f"{request.name}-again{len(earlier)}" if earlier else request.name
        path = self._folder / f"{name}.request.csv"
        handed = handout(request, lacking, earlier[-1].data if earlier else b"")
        awaited = Awaited(
            request=str(path),
            results=str(self._folder / f"{name}.results.csv"),
            rows=len(handed),
            paths=int(request.rows.paths[lacking].sum()),
        )
        if source := self._software.economy:  # first, since something may be waiting for the request to appear
            awaited["scenarios"] = str(beside := self._folder / f"{name}.scenarios.csv")
            if not beside.exists():
                self._write_scenarios(source, handed, beside)
            elif beside.stat().st_size not in (own.size for own in self.ledger.scenarios if own.file == beside.name):
                self._progress.say(f"Warning: {beside} is not as it was written. Delete it to have it written again.")
        if not path.exists():
            self._write_file(path, request_text(handed))
        if request.layout.headings != ["value"]:
            awaited["columns"] = request.layout.headings
        if not earlier:
            return awaited, ""
        ids = [request.id_of(row) for row in np.flatnonzero(lacking).tolist()]
        reading = FileAnswers(earlier[-1].columns, {})
        with contextlib.suppress(InputError):  # format 2 may hold an answer that is refused now
            reading = read_results(
                request, earlier[-1].file, earlier[-1].data, self.ledger.breakdown, self._software.vouched
            )
        why = (
            f"After {earlier[-1].file}, {len(ids):,} of {len(lacking):,} rows have no number: {reading.named(ids)}. "
            "The others are stored. Leaving these out would bias the tail, so they are asked for again."
        )
        if shortfall := self._shortfall(request):
            why += f" {shortfall}"
        elif len(earlier) > 1:
            why += " If the software cannot value such states, narrow the drivers' `range` in a new store."
        return awaited, why
