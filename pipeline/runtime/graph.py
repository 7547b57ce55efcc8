"""The pieces of a run's task graph."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


class Task(NamedTuple):
    name: str
    """As dask's dashboard shows it. Tasks of one name take about the same time."""
    function: Callable[..., Any]
    """It takes a WorkerContext, then the arguments, then the results of its step's inputs."""
    arguments: tuple[Any, ...]


@dataclass
class Notes:
    """What workers tell the coordinator beside their results."""

    warnings: set[str] = field(default_factory=set)
    """The model's own."""
    versions: dict[str, dict[str, str]] = field(default_factory=dict)
    """Of the packages, by worker."""

    def add(self, others: Iterable["Notes | None"]) -> "Notes":
        for other in filter(None, others):
            self.warnings |= other.warnings
            self.versions |= other.versions
        return self


class Outcome(NamedTuple):
    """A failure travels as text: a user's exception class may not unpickle anywhere else."""

    status: Literal["done", "failed", "impure", "disk full", "unfit", "killed"]
    value: Any
    seconds: float = 0.0
    """For which it held a slot, together with its inputs."""
    worker: str = ""
    setup_seconds: float = 0.0
    """For which it waited first, while its worker built the model."""
    notes: Notes | None = None


@dataclass(eq=False)
class GraphStep:
    """A task with its place in the graph. Only the result of a work's last step leaves the workers."""

    task: Task
    inputs: tuple["GraphStep", ...] = ()
    after: tuple["GraphStep", ...] = ()
    """Steps of other work that must end first."""
    is_last: bool = False
    near: str = ""
    """A worker that holds what it needs."""
    handle: Any = None
    """The executor's, once it is submitted."""


@dataclass(eq=False)
class Work:
    """Steps that lead to one result. If any of them fails, all are made again."""

    label: str
    steps: Callable[[bool], Iterator[GraphStep | None]]
    """It is told whether this is the first attempt, and gives None while it waits for other work."""
    deliver: Callable[[Outcome], None]
    is_reading: bool = False
    """Whether it reads blocks. Such work is short, is waited for, and may itself wait."""
    task_seconds: float | None = None
    """As expected."""
    only_step: GraphStep | None = None
    """While it runs, and if it has no other: what other work can come after."""
    is_done: bool = False


def single(label: str, task: Task, deliver: Callable[[Outcome], None], **others: Any) -> Work:
    return Work(label, lambda _: iter([GraphStep(task, is_last=True)]), deliver, **others)
