"""The coordinator's dealings with the software: what the stages want, what is stored, and what is still to ask."""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import numpy as np

from scrflow.pipeline.methods.software import IGNORES_SEED, Terms, passed_row_limit
from scrflow.pipeline.runtime.dispatch import Dispatcher
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.outside import command
from scrflow.pipeline.runtime.outside.exchange import WAITING, Exchange, instructions
from scrflow.pipeline.runtime.outside.program import Program
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.pipeline.runtime.progress import Progress
from scrflow.storage.files import StoreError
from scrflow.storage.requests import Ledger, Request
from scrflow.tasks.errors import AwaitingAnswers, InputError
from scrflow.tasks.outside.answers import Answers, Waiting
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.stage import Block, BlockValues, Stage

_RUN = "name of the run in requests"
_LETTERS, _NAME_LENGTH = "bcdfghjkmnpqrstvwxz", 6  # no spreadsheet takes these for a number or a date


def run_letters() -> str:
    """Next quarter's job may be the same to the letter, so only chance can tell its ids from these."""
    return "".join(secrets.choice(_LETTERS) for _ in range(_NAME_LENGTH))


class Services(Protocol):
    """Of the runner."""

    def save(self) -> None: ...

    def decide(self, name: str, choose: Callable[[], str]) -> str: ...

    def workers(self) -> Dispatcher: ...


class Desk:
    def __init__(self, context: WorkerContext, terms: Terms, site: Site, runner: Services, progress: Progress) -> None:
        store, self._software = context.store, terms.software
        self._store, self._terms, self._runner, self._progress = store, terms, runner, progress
        self._site, self._ledger = site, Ledger(store.files)
        folder = self._software.exchange
        self._exchange = Exchange(site.folder / Path(folder).expanduser(), self._ledger) if folder else None
        self.answers, self._added = Answers(), 0
        self._waiting = Waiting(context.model, store.manifest.job["seed"], self.answers, self._write)
        self._warnings: list[str] = []
        self._take_stock()

    def _write(self, stage: Stage, block: Block, computed: BlockValues) -> None:
        self._store.blocks(stage).write(block, computed)

    def _learn(self) -> None:
        for answer in self._ledger.answers[self._added :]:
            self.answers.add(answer.request.rows, answer.values)
        self._added = len(self._ledger.answers)

    def _take_stock(self) -> None:
        """Of the store, and of the answers that have come since it was last open."""
        self._ledger.refresh()
        if damage := self._ledger.damage:
            self._progress.say(f"{len(damage):,} stored request(s) or answer(s) are damaged, and will not be used.")
            self._ledger.discard_damage()
        site = self._site.with_versions(self._ledger)
        for request in [] if site.lost else list(self._ledger.requests.values()):
            if self._exchange:
                self._warnings += self._exchange.collect(request)
            else:
                Program(self._software, site, request, self._ledger).take_leftovers()
        self._learn()
        self._store.manifest.decisions.pop(WAITING, None)

    def add(self, stage: Stage, blocks: list[Block]) -> None:
        self._waiting.add(stage, blocks)

    def settle(self, name: str | None = None) -> None:
        """Finish the stage of this name, or all."""
        self._waiting.settle(name, self._ask)

    def _require_rows(self, rows: Rows) -> None:
        needed = len(self.answers) + len(rows)
        if limit := passed_row_limit(self._software, needed):
            raise InputError(f"The run needs {needed:,} rows of the software, and {limit}. Ask for fewer.")

    def _new_requests(self, parts: list[Rows], *, is_shared: bool) -> list[Request]:
        """They are stored before anything is asked, and after the decisions that they rest on."""
        run = self._runner.decide(_RUN, run_letters)
        hand_off = max((request.hand_off for request in self._ledger.requests.values()), default=0) + 1
        if self._exchange and hand_off > self._terms.exchanges:
            raise InputError(
                f"method.exchanges: this store has had {hand_off - 1} hand-off(s), and the job needs another. "
                f"Raise the key to at least {hand_off}."
            )
        self._runner.save()
        drivers = self._software.drivers
        requests = [Request(run, hand_off, n * is_shared, drivers, rows) for n, rows in enumerate(parts, start=1)]
        for request in requests:
            self._ledger.put_request(request)
        return requests

    def _ask(self, rows: Rows) -> None:
        self._require_rows(rows)
        site = self._site.cleared(self._software, self._ledger)
        if self._exchange:
            raise self._handed_over(self._exchange, rows)
        workers = self._runner.workers()
        slots = command.at_once(self._software, workers.executor.slots)
        requests = self._new_requests(command.shared_out(rows, slots, self._terms.block_paths), is_shared=True)
        work = f"{len(rows):,} rows" + f" with {rows.paths.sum():,} paths" * (not self._software.deterministic)
        self._progress.tell(f"Asking the program for {work}, in {len(requests):,} requests.")
        self._ledger.refresh(also=command.run_all(requests, self._software, site, workers, self._progress))
        self._learn()
        if np.isnan(self.answers.of(rows)).any():  # to go on would be to ask again, without end
            raise StoreError(f"Answers that workers stored do not read back from {self._store.files.location}.")

    def _handed_over(self, exchange: Exchange, rows: Rows) -> AwaitingAnswers:
        wanted = set(rows.identities())

        def is_open(request: Request) -> bool:
            return not wanted.isdisjoint(request.rows.take(np.isnan(self._ledger.values(request))).identities())

        request = next(filter(is_open, self._ledger.requests.values()), None)
        request = request or self._new_requests([rows], is_shared=False)[0]
        awaited, why = exchange.hand_over(request)
        self._store.manifest.decisions[WAITING], self._store.manifest.result = awaited, None
        self._runner.save()
        count = f"This is hand-off {request.hand_off} of at most {self._terms.exchanges}."
        notes = [f"Warning: {warning}" for warning in self._warnings + [IGNORES_SEED] * bool(self.answers.ignores_seed)]
        return AwaitingAnswers("\n".join([*notes, why or count, instructions(awaited)]))

    def warnings(self) -> list[str]:
        return self._warnings + self._site.warnings(self._software, self._ledger)
