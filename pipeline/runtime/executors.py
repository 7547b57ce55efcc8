"""Where steps run. The one for dask is in `on_dask/`."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from scrflow.pipeline.runtime.graph import GraphStep, Outcome
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.serving import attempt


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
