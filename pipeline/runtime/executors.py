"""The pieces of a run's task graph, and where they run. The executor for dask is in `on_dask/`."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.serving import attempt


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


class Usage(NamedTuple):
    slots: int
    """The most that were there at once."""
    share: float
    """Of their time, from the start of the first task."""
    seconds: float
    waiting: str = ""
    """A notice, if threads had to take turns in the model."""


class Stuck(NamedTuple):
    step: GraphStep
    is_lost: bool
    """If not, it is only late, and may still end."""


class Executor(Protocol):
    is_remote: bool
    """Whether steps go on while the coordinator does something else."""

    @property
    def slots(self) -> int:
        """How many steps can run at once, when all the workers that were asked for are there."""

    @property
    def window(self) -> int:
        """How many steps to keep in flight."""

    def submit(self, steps: list[GraphStep], *, is_urgent: bool, is_retry: bool) -> bool:
        """Returns whether they go only to workers that are known to be fit."""

    def collect(self) -> list[tuple[GraphStep, Outcome | None]]:
        """What has ended, with the outcome of each last step. It waits for at most a moment."""

    def forget(self, steps: Collection[GraphStep]) -> None: ...

    def stuck(self, flying: Mapping[GraphStep, float | None]) -> list[Stuck]:
        """Those steps, each given with its expected seconds, that should run again elsewhere."""

    def usage(self) -> Usage | None: ...


class InlineExecutor:
    is_remote, slots, window = False, 1, 1

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._ended: list[tuple[GraphStep, Outcome | None]] = []

    def submit(self, steps: list[GraphStep], *, is_urgent: bool, is_retry: bool) -> bool:
        for step in steps:
            step.handle = attempt(self._context, step.task, [before.handle for before in step.inputs])
            self._ended.append((step, step.handle if step.is_last else None))
        return True

    def collect(self) -> list[tuple[GraphStep, Outcome | None]]:
        ended, self._ended = self._ended, []
        return ended

    def forget(self, steps: Collection[GraphStep]) -> None:
        """They have all ended."""

    def stuck(self, flying: Mapping[GraphStep, float | None]) -> list[Stuck]:
        return []

    def usage(self) -> Usage | None:
        return None
