"""Turns steps into dask tasks, and watches over them."""

import asyncio
import contextlib
import itertools
import operator
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from dask.task_spec import Task as DaskTask
from dask.task_spec import TaskRef
from distributed import KilledWorker, wait

from scrflow.deploy.cluster import Cluster
from scrflow.pipeline.runtime.executors import Stuck, Usage
from scrflow.pipeline.runtime.graph import GraphStep, Outcome
from scrflow.pipeline.runtime.on_dask.roster import Roster, lost_scheduler
from scrflow.pipeline.runtime.on_dask.stragglers import Stragglers
from scrflow.pipeline.runtime.serving import Ticket, sealed_call

_POLL_SECONDS = 0.5
_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS, _STALL_SECONDS = 4.0, 60.0, 60.0
_MOST_IN_FLIGHT = 20_000
_UNKNOWN_SLOTS = 64  # for a cluster that has no worker yet, and does not say how many it will have


@dataclass
class _Handle:
    """The scheduler keeps a step's result for as long as its handle lives."""

    key: str
    needs: list[str]
    submitted: float
    allowed: frozenset[str] | None = None
    future: Any = None


class DaskExecutor:
    is_remote = True

    def __init__(self, cluster: Cluster, ticket: Ticket, say: Callable[[str], None], asked_slots: int | None) -> None:
        self._cluster, self._client, self._ticket, self._say = cluster, cluster.client, ticket, say
        self._asked_slots = asked_slots
        self.roster, self._stragglers = Roster(self._client, ticket, say), Stragglers(self._client, say)
        self._keys = (f"{prefix}{n:08x}" for prefix in [uuid.uuid4().hex[:12]] for n in itertools.count())
        self._flying: set[GraphStep] = set()
        self._ended: queue.SimpleQueue[tuple[GraphStep, Outcome | None]] = queue.SimpleQueue()
        self._polled = self._progressed = self._noticed = time.monotonic()
        self._notice_after = _FIRST_NOTICE_SECONDS
        self._most_slots = 0
        self._busy_seconds = self._slot_seconds = self._seconds = 0.0
        self._has_begun = False

    @property
    def _present_slots(self) -> int:
        return sum(threads for worker, threads in self.roster.threads.items() if worker not in self.roster.unfit)

    @property
    def slots(self) -> int:
        self._poll()
        return max(self._present_slots, self._asked_slots or 0) or _UNKNOWN_SLOTS

    @property
    def window(self) -> int:
        """Enough that no worker idles for a round trip, and few enough not to swamp the scheduler."""
        return min(2 * self._present_slots + 4, _MOST_IN_FLIGHT)

    def _poll(self) -> None:
        if self._has_begun and self._present_slots:
            self._seconds += (seconds := time.monotonic() - self._polled)
            self._slot_seconds += self._present_slots * seconds
        self._polled = time.monotonic()
        self.roster.poll()
        self._most_slots = max(self._most_slots, self._present_slots)

    def usage(self) -> Usage | None:
        self._poll()
        if not self._busy_seconds or not self._slot_seconds:
            return None
        return Usage(
            self._most_slots, min(self._busy_seconds / self._slot_seconds, 1.0), self._seconds, self.roster.waiting
        )

    def _allowed(self, *, is_retry: bool) -> frozenset[str] | None:
        """None stands for any worker. A retry goes to those that are known to be fit, so that its failure counts."""
        present = self.roster.threads.keys()
        usable = present - self.roster.unfit.keys()
        usable = usable - self._stragglers.workers or usable
        if is_retry and usable & self.roster.fit:
            return frozenset(usable & self.roster.fit)
        return frozenset(usable) if usable and usable != present else None

    def _task(self, step: GraphStep) -> DaskTask:
        """Made of the standard library alone, which is all that the scheduler may have."""
        needs = [earlier.handle.key for earlier in (*step.inputs, *step.after)]
        step.handle = _Handle(f"{step.task.name.replace('-', '_')}-{next(self._keys)}", needs, time.monotonic())
        reply = DaskTask(None, pickle.loads, sealed_call(self._ticket, step.task, len(step.inputs)))
        return DaskTask(
            step.handle.key, operator.call, DaskTask(None, operator.getitem, reply, 1), *map(TaskRef, needs)
        )

    def submit(self, steps: list[GraphStep], *, is_urgent: bool, is_retry: bool) -> bool:
        if not self._has_begun:
            self._poll()
            self._has_begun = True
        graph, allowed = {task.key: task for task in map(self._task, steps)}, self._allowed(is_retry=is_retry)
        where: dict[str, Any] = {"workers": sorted(allowed)} if allowed else {}
        if not allowed and len(steps) == 1 and steps[0].near in self.roster.threads:
            where = {"workers": [steps[0].near], "allow_other_workers": True}
        try:
            futures = self._client.get(graph, list(graph), sync=False, priority=int(is_urgent), **where)
        except Exception as error:
            raise lost_scheduler(error) from error
        for step, future in zip(steps, futures, strict=True):
            step.handle.future, step.handle.allowed = future, allowed
        self._flying.update(steps)
        loop: Any = self._client.loop
        asyncio.run_coroutine_threadsafe(self._await_all(steps), loop.asyncio_loop)
        return allowed is not None and allowed <= self.roster.fit

    async def _await_all(self, steps: list[GraphStep]) -> None:
        """On the client's own loop, because fetching a result whose worker has just died can take for ever."""
        waits = [asyncio.ensure_future(self._await(step)) for step in steps]
        del steps  # or a slow step would keep the results of all the others
        await asyncio.wait(waits)

    async def _await(self, step: GraphStep) -> None:
        outcome = None
        try:
            if step.is_last:
                outcome = Outcome(*await step.handle.future)
            else:
                await wait(step.handle.future)
        except KilledWorker:
            outcome = Outcome("killed", self._cluster.cause_of_death())
        except (Exception, asyncio.CancelledError) as error:
            outcome = Outcome("unfit", repr(error))
        self._ended.put((step, outcome if step.is_last else None))

    def collect(self) -> list[tuple[GraphStep, Outcome | None]]:
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=0.1))
            while True:
                ended.append(self._ended.get_nowait())
        ended = [(step, outcome) for step, outcome in ended if step in self._flying]
        for step, outcome in ended:
            self._flying.remove(step)
            self._stragglers.ended(step, outcome)
            if outcome is None or outcome.status == "done":
                self._progressed, self._notice_after = time.monotonic(), _FIRST_NOTICE_SECONDS
            if outcome is not None and outcome.worker and outcome.status != "unfit":
                self.roster.fit.add(outcome.worker)
                self._busy_seconds += outcome.seconds
        if any(outcome and outcome.status == "unfit" for _, outcome in ended):
            self.roster.try_the_unknown()
            self._watch()
        elif time.monotonic() - self._polled > _POLL_SECONDS:
            self._watch()
        return ended

    def forget(self, steps: Collection[GraphStep]) -> None:
        self._flying.difference_update(steps)
        if steps:
            with contextlib.suppress(Exception):
                self._client.cancel([step.handle.future for step in steps])

    def stuck(self, flying: Mapping[GraphStep, float | None]) -> list[Stuck]:
        present, now = self.roster.threads.keys(), time.monotonic()
        stranded = [s for s in flying if s.handle.allowed is not None and s.handle.allowed.isdisjoint(present)]
        try:
            found = self._stragglers.find(flying, {step: now - step.handle.submitted for step in flying})
        except Exception as error:
            raise lost_scheduler(error) from error
        return [*found, *(Stuck(step, is_lost=True) for step in stranded)]

    def _watch(self) -> None:
        self._poll()
        self.roster.review()
        waiting_for, now, workers = self._cluster.tend(), time.monotonic(), len(self.roster.threads)
        quiet = now - max(self._progressed, self._noticed)
        if not workers and quiet > self._notice_after:
            self._say(f"No workers. Waiting for {waiting_for}.")
        elif quiet > _STALL_SECONDS:
            self._say(
                f"No task has finished for {now - self._progressed:.0f} s. Waiting for {len(self._flying)} on "
                f"{workers} workers."
            )
        else:
            return
        self._noticed, self._notice_after = now, _NOTICE_SECONDS

    def close(self) -> None:
        """Leave nothing queued on a cluster that outlives the run."""
        if self._client.status == "running":
            self.forget(list(self._flying))
