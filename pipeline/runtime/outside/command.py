"""Shares the rows of a hand-off between runs of the user's program, and keeps those within the licences."""

import math
from collections import deque
from dataclasses import replace

from scrflow.pipeline.runtime.dispatch import Dispatcher
from scrflow.pipeline.runtime.graph import Outcome, Task, single
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.outside import scenarios
from scrflow.pipeline.runtime.outside.desk import Desk
from scrflow.pipeline.runtime.outside.program import FOLDER, Program
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.pipeline.runtime.progress import Progress
from scrflow.storage.store.files import StoreError
from scrflow.storage.store.requests import Ledger, Request
from scrflow.tasks.errors import RunError
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.outside.software import Software

_FEWEST_REQUESTS = 8  # of a hand-off: a stop loses little, and a program that is slow to start is not started often
_REQUESTS_PER_SLOT = 2  # so that a slot that starts late or runs slowly holds the others up for less
_MOST_SCENARIO_BYTES = 10**9
"""Of one request, unless the job sets its size. So a large hand-off needs no large disk."""
_MAKE_ROOM = "Make room, or have fewer on the disk at once: lower model.licences or method.block_paths."


def _at_once(software: Software, slots: int) -> int:
    return min(slots, software.licences or slots)


def _shared_out(rows: Rows, slots: int, block_paths: int | None, scenario_bytes: int) -> list[Rows]:
    """In whole waves of the slots, or in requests of at most `block_paths` where a pair of rows fits in one."""
    if block_paths is None:
        fewest = max(_FEWEST_REQUESTS, scenario_bytes / _MOST_SCENARIO_BYTES)
        return rows.dealt(slots * max(math.ceil(fewest / slots), _REQUESTS_PER_SLOT))
    count = math.ceil(rows.paths.sum() / block_paths)
    while count < len(rows) and any(part.paths.sum() > block_paths for part in rows.dealt(count)):
        count = math.ceil(1.05 * count)
    return rows.dealt(count)


def _answer(context: WorkerContext, software: Software, site: Site, request: Request) -> tuple[str | None, set[str]]:
    """The message of a failure, and the request's files in the store."""
    ledger = Ledger(context.store.files, request.breakdown)
    return Program(software, site, request, ledger).answer(software.retries), ledger.seen


def _run_all(
    requests: list[Request], software: Software, site: Site, workers: Dispatcher, progress: Progress
) -> set[str]:
    """Returns the names of their files in the store.

    After a failure no request is started, and those under way are finished, since they are paid for.
    """
    stored = set[str]()
    waiting, running, failures = deque(requests), set[str](), list[str]()
    # No request counts as late before its time limit, since a second run beside it would take a licence.
    longest = (software.timeout or math.inf) * (software.retries + 1)

    def start(request: Request) -> None:
        def deliver(outcome: Outcome) -> None:
            running.remove(request.name)
            failure, names = outcome.value
            stored.update(names)
            if failure is None:
                advance()
            else:
                failures.append(failure)

        running.add(request.name)
        task = Task("answer_request", _answer, (software, site, request))
        workers.add(iter([single(f"request {request.name}", task, deliver, task_seconds=longest)]), first=True)

    def wait_for_one() -> None:
        before = len(running)
        workers.run_until(lambda: len(running) < before)

    with progress.bar(f"hand-off {requests[0].hand_off}", 0, len(requests)) as advance:
        while running or (waiting and not failures):
            most = _at_once(software, workers.executor.slots)
            while waiting and not failures and len(running) < most:
                start(waiting.popleft())
            wait_for_one()
    if failures:
        others = f"\n{len(failures) - 1:,} other request(s) failed too." if len(failures) > 1 else ""
        raise RunError(f"{failures[0]}{others}\nAll answers so far are in the store.")
    return stored


class CommandDesk(Desk):
    """Workers run the program, and the run goes on when they have stored its answers."""

    def _collect(self, request: Request, site: Site) -> None:
        Program(self._software, site, request, self.ledger).take_leftovers()

    def _finish(self, request: Request) -> None:
        """Nothing is on its way: a program ends with the run that started it."""

    def _hand_off(self, rows: Rows, site: Site) -> None:
        if not len(rows := self._unanswered(rows)):
            return
        slots = _at_once(self._software, self._runner.workers().executor.slots)
        source = self._software.economy
        size = scenarios.file_bytes(source, len(rows)) if source else 0
        parts = _shared_out(rows.mixed(), slots, self._problem.block_paths, size)
        if source:
            scenarios.require_disk(source, sum(map(len, parts[:slots])), site.folder / FOLDER, _MAKE_ROOM)
        requests = self._new_requests(parts, first_part=1)
        count, paths = sum(len(own.rows) for own in requests), sum(own.rows.paths.sum() for own in requests)
        work = f"{count:,} rows" if self._limits.is_deterministic else f"{count:,} rows with {paths:,} paths"
        work = f"{count:,} simulations" if source else work
        self._progress.tell(f"Asking the program for {work}, in {len(requests):,} requests.")
        self._run(requests, site)

    def _send_check(self, request: Request, why: str, site: Site) -> None:
        self._progress.tell(f"{why}. Asking the program for {len(request.rows):,} rows to check.")
        self._run([request], site)

    def _run(self, requests: list[Request], site: Site) -> None:
        ledger = self.ledger
        ledger.refresh(also=_run_all(requests, self._software, site, self._runner.workers(), self._progress))
        if not (short := [request for request in requests if ledger.lacking(request).any()]):
            return
        if ledger.breakdown and not any(request.breakdown for request in short):
            # Each worker has learnt the funds by itself, and some have seen fewer than others.
            self._progress.tell(f"{self._shortfall(short[0])} Asking for {len(short):,} request(s) again.")
            self._run([replace(request, breakdown=ledger.breakdown) for request in short], site)
        else:  # to go on would be to ask without end
            raise StoreError(f"Answers that workers stored do not read back from {self._store.files.location}.")
