"""Feeds work to an executor through a bounded window, and tries again what fails."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from scrflow.pipeline.runtime.executors import Executor
from scrflow.pipeline.runtime.graph import GraphStep, Notes, Outcome, Work
from scrflow.storage.store.files import DiskFullError
from scrflow.tasks.errors import ImpureModelError, RunError

ATTEMPTS = 3
_PAUSE_SECONDS = 0.2
_LOOK_SECONDS = 2.0  # between two looks for stuck steps
_LEAST_REFILL = 1 / 16  # of the window: the scheduler takes many tasks at once far more cheaply
_CAUSES_OF_DEATH = (
    "The model may crash its process or run out of memory there, or the block may outlast the workers' walltime. "
    "`--cluster inline` shows a crash directly; a lower method.block_paths makes blocks shorter."
)


@dataclass(eq=False)
class _Attempt:
    work: Work
    failures: int = 0
    is_first: bool = True
    is_alone: bool = False
    is_double: bool = False
    """Whether it stands in for one that was late. It then gets no stand-in of its own."""
    steps: Iterator[GraphStep | None] | None = None
    flying: set[GraphStep] = field(default_factory=set)
    is_linked: bool = False
    """Whether it comes after other work, and so may fail through no fault of its own."""
    is_on_fit_workers: bool = True
    is_given_up: bool = False

    def again(self, *, failed: bool = False, alone: bool = False, double: bool = False) -> "_Attempt":
        failures = self.failures + 1 if failed else self.failures
        return _Attempt(self.work, failures, False, alone or self.is_alone, double or self.is_double)


class Dispatcher:
    """dask gives up on a task after four workers have died holding it, even if it was only waiting there or the
    walltime killed them. Such a suspect runs again with nothing beside it, and only then is it blamed."""

    def __init__(self, executor: Executor, check: Callable[[], None], notes: Notes) -> None:
        """`check` is called often, and may raise. What workers tell is added to `notes`."""
        self.executor, self._check, self._notes = executor, check, notes
        self._sources: deque[Iterator[Work]] = deque()
        self._open: list[_Attempt] = []
        """Those with steps still to submit."""
        self._flying: dict[GraphStep, _Attempt] = {}
        self._late: dict[GraphStep, _Attempt] = {}
        self._suspects: deque[_Attempt] = deque()
        self._alone: _Attempt | None = None
        self._looked = time.monotonic()

    def add(self, source: Iterator[Work], *, first: bool = False) -> None:
        """Its work is taken as there is room. A source that is added again only changes its place in the queue."""
        if source in self._sources:
            self._sources.remove(source)
        self._sources.insert(0 if first else len(self._sources), source)

    def run_until(self, is_reached: Callable[[], bool]) -> None:
        while not is_reached():
            self._check()
            self.fill()
            for step, outcome in self.executor.collect():
                self._ended(step, outcome)
            if time.monotonic() - self._looked > _LOOK_SECONDS:
                self._replace_the_stuck()
                self._looked = time.monotonic()

    def _next_steps(self, attempt: _Attempt, room: int) -> list[tuple[_Attempt, GraphStep]]:
        attempt.steps, found = attempt.steps or attempt.work.steps(attempt.is_first), list[tuple[_Attempt, GraphStep]]()
        while len(found) < room and (step := next(attempt.steps)) is not None:
            found.append((attempt, step))
            attempt.is_linked |= bool(step.after)
            if step.is_last:
                attempt.work.only_step = None if step.inputs else step
                self._open.remove(attempt)
                break
        return found

    def fill(self) -> None:
        """Submit what the window has room for."""
        if self._alone and (self._alone.work.is_done or self._alone.is_given_up):
            self._alone = None
        if self._suspects and not self._flying and not self._alone:
            self._alone = self._suspects.popleft()
            self._open.append(self._alone)
        window, chosen = self.executor.window, list[tuple[_Attempt, GraphStep]]()
        room, is_held = window - len(self._flying), bool(self._suspects or self._alone)
        for attempt in [attempt for attempt in self._open if attempt is self._alone or not is_held]:
            chosen += self._next_steps(attempt, room - len(chosen))
        while not is_held and self._sources and len(chosen) < room >= window * _LEAST_REFILL:
            if (work := next(self._sources[0], None)) is None:
                self._sources.popleft()
            else:
                self._open.append(attempt := _Attempt(work))
                chosen += self._next_steps(attempt, room - len(chosen))
        for (is_urgent, is_first), group in itertools.groupby(chosen, lambda a: (a[0].work.is_reading, a[0].is_first)):
            pairs = list(group)
            is_fit = self.executor.submit([step for _, step in pairs], is_urgent=is_urgent, is_retry=not is_first)
            for attempt, step in pairs:
                attempt.flying.add(step)
                attempt.is_on_fit_workers &= is_fit
                self._flying[step] = attempt
                step.inputs = step.after = ()  # so that their results can be freed

    def _ended(self, step: GraphStep, outcome: Outcome | None) -> None:
        if (attempt := self._flying.pop(step, None) or self._late.pop(step, None)) is None:
            return
        attempt.flying.discard(step)
        work = attempt.work
        if outcome is None or work.is_done:
            return
        if outcome.status == "done":
            work.is_done, work.only_step = True, None
            self._notes.add([outcome.notes])
            work.deliver(outcome)
        elif not attempt.is_given_up:
            self._failed(attempt, outcome)

    def _failed(self, attempt: _Attempt, outcome: Outcome) -> None:
        work = attempt.work
        if outcome.status == "disk full":
            raise DiskFullError(outcome.value)
        if outcome.status == "impure":
            raise ImpureModelError(
                f"{outcome.value}\nThis showed during the run, so do not rely on the store's blocks."
            )
        self._give_up(attempt)
        if attempt.is_linked or (outcome.status == "unfit" and not attempt.is_on_fit_workers):
            self._open.append(attempt.again())
        elif outcome.status == "killed" and not work.is_reading and not attempt.is_alone:
            self._suspects.append(attempt.again(alone=True))
        elif outcome.status == "killed" and (attempt.is_alone or attempt.failures + 1 == ATTEMPTS):
            raise RunError(f"Every worker that takes {work.label} dies. {outcome.value or _CAUSES_OF_DEATH}")
        elif attempt.failures + 1 == ATTEMPTS:
            raise RunError(f"{outcome.value}\n(In {work.label}, on each of {ATTEMPTS} attempts.)")
        else:
            time.sleep(_PAUSE_SECONDS * attempt.failures)
            self._retry(attempt.again(failed=True))

    def _retry(self, attempt: _Attempt) -> None:
        (self._suspects if attempt.is_alone else self._open).append(attempt)

    def _give_up(self, attempt: _Attempt, *, may_still_end: bool = False) -> None:
        attempt.is_given_up, attempt.work.only_step = True, None
        if attempt in self._open:
            self._open.remove(attempt)
        for step in attempt.flying:
            del self._flying[step]
        if may_still_end:
            self._late |= dict.fromkeys(attempt.flying, attempt)
        else:
            self.executor.forget(attempt.flying)

    def _replace_the_stuck(self) -> None:
        """Blocks are safe to run twice at once, so the one that is stuck is left to end if it can."""
        expected = {step: attempt.work.task_seconds for step, attempt in self._flying.items()}
        stuck = self.executor.stuck(expected)
        attempts = [self._flying[s.step] for s in stuck if s.is_lost or not self._flying[s.step].is_double]
        attempts += [attempt for attempt in {*self._flying.values(), *self._open} if attempts and attempt.is_linked]
        for attempt in dict.fromkeys(attempts):
            self._give_up(attempt, may_still_end=True)
            self._retry(attempt.again(double=True))
