"""Where tasks run: in this process, or on a dask cluster."""

import asyncio
import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from typing import Any, Protocol

from scrflow.deploy.cluster import Cluster, ClusterError, ClusterSetupError
from scrflow.pipeline.work import Site
from scrflow.pipeline.worker import Outcome, Task, Ticket, attempt, sealed_call

_POLL_SECONDS = 0.5
_FIRST_NOTICE_SECONDS, _NOTICE_SECONDS, _STALL_SECONDS = 4.0, 60.0, 60.0
_MOST_IN_FLIGHT = 20_000


class Executor(Protocol):
    @property
    def window(self) -> int:
        """How many tasks to keep in flight."""

    def submit(self, number: int, task: Task) -> None: ...

    def collect(self) -> list[tuple[int, Outcome]]:
        """What has ended. It waits for at most a moment."""


class InlineExecutor:
    window = 1

    def __init__(self, site: Site) -> None:
        self._site = site
        self._ended: list[tuple[int, Outcome]] = []

    def submit(self, number: int, task: Task) -> None:
        self._ended.append((number, attempt(self._site, task)))

    def collect(self) -> list[tuple[int, Outcome]]:
        ended, self._ended = self._ended, []
        return ended


def _unfitness(reply: Any) -> str | None:
    if isinstance(reply, ModuleNotFoundError) and (reply.name or "scrflow").startswith("scrflow"):
        return "has no scrflow installed"
    if isinstance(reply, OSError):
        return None  # it left while it was being asked
    if isinstance(reply, BaseException):
        return f"cannot load scrflow: {reply!r}"
    return str(reply[1]) if reply[0] == "unfit" else None


class DaskExecutor:
    def __init__(self, cluster: Cluster, ticket: Ticket, say: Callable[[str], None]) -> None:
        self._cluster, self._client, self._ticket, self._say = cluster, cluster.client, ticket, say
        self._prefix = uuid.uuid4().hex[:12]
        self._submitted = 0
        self._futures: dict[int, Any] = {}
        self._ended: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()
        self._threads: dict[str, int] = {}
        self._unfit: dict[str, str] = {}
        self._fit: set[str] = set()
        self._polled = 0.0
        self._progressed = self._noticed = time.monotonic()
        self._notice_after = _FIRST_NOTICE_SECONDS

    @property
    def window(self) -> int:
        """Enough that no worker idles for a round trip, and few enough not to swamp the scheduler."""
        return min(3 * sum(self._threads.values()) + 4, _MOST_IN_FLIGHT)

    def check_workers(self) -> None:
        """Before any work: refuse the cluster if one of its present workers is unfit."""
        if found := self._find_unfit():
            raise ClusterSetupError(self._refusal(found))

    def _refusal(self, unfit: dict[str, str]) -> str:
        listed = "".join(f"\n  - {worker}: {reason}" for worker, reason in list(unfit.items())[:20])
        return (
            f"{len(unfit)} of the cluster's {len(self._threads)} workers cannot take part in this run:{listed}\n"
            "Every worker needs the driver's scrflow, the packages that the model imports, and a store that all "
            "share, at the same path or on S3."
        )

    def _poll(self) -> None:
        try:
            self._threads = dict(self._client.nthreads())
        except Exception as error:
            raise ClusterError(f"Lost the connection to the dask scheduler ({error!r}).") from error
        self._polled = time.monotonic()

    def _find_unfit(self) -> dict[str, str]:
        """Among the workers that have not been asked yet."""
        self._poll()
        new = [worker for worker in self._threads if worker not in self._fit and worker not in self._unfit]
        if not new:
            return {}
        replies = self._client.run(pickle.loads, sealed_call(self._ticket, None), workers=new, on_error="return")
        found = {worker: reason for worker, reply in replies.items() if (reason := _unfitness(reply))}
        self._unfit |= found
        self._fit |= replies.keys() - found.keys()
        return found

    def submit(self, number: int, task: Task) -> None:
        self._submitted += 1
        usable = [worker for worker in self._threads if worker not in self._unfit]
        only = {"workers": usable, "allow_other_workers": True} if len(usable) < len(self._threads) else {}
        key = f"scrflow_{task.function.__name__}-{self._prefix}{self._submitted:08x}"
        try:
            future = self._client.submit(pickle.loads, sealed_call(self._ticket, task), key=key, **only)
        except Exception as error:
            raise ClusterError(f"Lost the connection to the dask scheduler ({error!r}).") from error
        self._futures[number] = future
        loop: Any = self._client.loop
        asyncio.run_coroutine_threadsafe(self._await(number, future), loop.asyncio_loop)

    async def _await(self, number: int, future: Any) -> None:
        """On the client's own loop, because fetching a result whose worker has just died can take for ever."""
        from distributed import KilledWorker

        try:
            outcome = Outcome(*await future)
        except KilledWorker:
            outcome = Outcome("killed", None)
        except (Exception, asyncio.CancelledError) as error:
            outcome = Outcome("unfit", repr(error))
        self._ended.put((number, outcome))

    def collect(self) -> list[tuple[int, Outcome]]:
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._ended.get(timeout=0.1))
            while True:
                ended.append(self._ended.get_nowait())
        for number, _ in ended:
            self._futures.pop(number).release()
        if any(outcome.status == "done" for _, outcome in ended):
            self._progressed, self._notice_after = time.monotonic(), _FIRST_NOTICE_SECONDS
        if any(outcome.status == "unfit" for _, outcome in ended):
            ended = self._after_unfit(ended)
        if time.monotonic() - self._polled > _POLL_SECONDS:
            self._watch()
        return ended

    def _after_unfit(self, ended: list[tuple[int, Outcome]]) -> list[tuple[int, Outcome]]:
        """Work on without workers that joined unfit. If there are none such, the task has simply failed."""
        found = self._find_unfit()
        present = {worker: reason for worker, reason in self._unfit.items() if worker in self._threads}
        if present and len(present) == len(self._threads):
            raise ClusterSetupError(self._refusal(present))
        for worker, reason in found.items():
            self._say(f"Not using the worker {worker}: {reason}")
        if self._unfit:
            return ended
        return [(n, Outcome("failed", o.value) if o.status == "unfit" else o) for n, o in ended]

    def _watch(self) -> None:
        self._poll()
        waiting_for, now = self._cluster.tend(), time.monotonic()
        quiet = now - max(self._progressed, self._noticed)
        if not self._threads and quiet > self._notice_after:
            self._say(f"No workers. Waiting for {waiting_for}.")
        elif quiet > _STALL_SECONDS:
            self._say(
                f"No task has finished for {now - self._progressed:.0f} s. Waiting for {len(self._futures)} on "
                f"{len(self._threads)} workers. For a slow model, a lower method.block_paths saves work more often."
            )
        else:
            return
        self._noticed, self._notice_after = now, _NOTICE_SECONDS

    def close(self) -> None:
        """Leave nothing queued on a cluster that outlives the run."""
        with contextlib.suppress(Exception):
            if self._futures and self._client.status == "running":
                self._client.cancel(list(self._futures.values()))
        self._futures.clear()
