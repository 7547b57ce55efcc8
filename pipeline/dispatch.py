"""Feeds tasks to an executor through a bounded window, and tries again what fails."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from scrflow.pipeline.executors import Executor
from scrflow.pipeline.worker import Task
from scrflow.storage.files import DiskFullError
from scrflow.tasks.errors import RunError

ATTEMPTS = 3
_PAUSE_SECONDS = 0.2


def dispatch(
    executor: Executor, tasks: Iterable[Task], check: Callable[[], None], *, ordered: bool = False
) -> Iterator[Any]:
    """The tasks' results, as they come or in the tasks' order. `check` is called often, and may raise.

    dask gives up on a task after four workers have died holding it, even if it was only waiting there or
    the walltime killed them. Such a suspect runs again with nothing beside it, and only then is it blamed.
    """
    fresh = enumerate(tasks)
    flying: dict[int, Task] = {}
    suspects: deque[tuple[int, Task]] = deque()
    alone: set[int] = set()
    failures: Counter[int] = Counter()
    held: dict[int, Any] = {}
    released = 0
    while True:
        check()
        if suspects and not flying:
            number, flying[number] = suspects.popleft()
            alone.add(number)
            executor.submit(number, flying[number])
        while not suspects and alone.isdisjoint(flying) and len(flying) + len(held) < executor.window:
            if (entry := next(fresh, None)) is None:
                break
            flying[entry[0]] = entry[1]
            executor.submit(*entry)
        if not flying:
            return
        for number, (status, value) in executor.collect():
            task = flying[number]
            if status == "done":
                del flying[number]
                held[number] = value
            elif status == "disk full":
                raise DiskFullError(value)
            elif status == "killed":
                if number in alone:
                    raise RunError(
                        f"Every worker that takes {task.label} dies. The model may crash its process or run out of "
                        "memory there, or the block may outlast the workers' walltime. `--cluster inline` shows a "
                        "crash directly; a lower method.block_paths makes blocks shorter."
                    )
                suspects.append((number, flying.pop(number)))
            else:
                if status == "failed":
                    failures[number] += 1
                    if failures[number] == ATTEMPTS:
                        raise RunError(f"{value}\n(In {task.label}, on each of {ATTEMPTS} attempts.)")
                    time.sleep(_PAUSE_SECONDS * (failures[number] - 1))
                executor.submit(number, task)
        while held and (not ordered or released in held):
            yield held.pop(released if ordered else next(iter(held)))
            released += 1
