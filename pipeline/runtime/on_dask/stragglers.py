"""Finds the steps that a frozen or very slow worker holds up.

A step is late once it has been on one worker for many times as long as its peers took, while another worker is idle.
A worker is silent once the scheduler has not heard from it for that long. A slow model alone makes neither.
"""

import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from scrflow.pipeline.runtime.executors import Stuck
from scrflow.pipeline.runtime.graph import GraphStep, Outcome

if TYPE_CHECKING:
    from distributed import Client

LEAST_SECONDS = 15.0  # a busy machine or file system can stall a sound worker for several
_TIMES_ITS_PEERS = 8  # a step may wait behind two others, and then be slow itself


class Stragglers:
    def __init__(self, client: "Client", say: Callable[[str], None]) -> None:
        self._client, self._say = client, say
        self._longest: dict[str, float] = {}
        """By the name of the task."""
        self._setup_seconds = 0.0
        self._seen: dict[str, tuple[str, float]] = {}
        """By key: the worker on which it was found, and since when."""
        self._late: dict[str, str] = {}
        """The worker of each key that was late, and has not ended."""
        self._silent: set[str] = set()
        self._named: set[str] = set()

    @property
    def workers(self) -> set[str]:
        """Those that should get no more work for now."""
        return {*self._late.values(), *self._silent}

    def ended(self, step: GraphStep, outcome: Outcome | None) -> None:
        self._late.pop(step.handle.key, None)
        if outcome and outcome.status == "done":
            self._longest[step.task.name] = max(self._longest.get(step.task.name, 0.0), outcome.seconds)
            self._setup_seconds = max(self._setup_seconds, outcome.setup_seconds)

    def _limit(self, step: GraphStep, expected: float | None) -> float | None:
        """None if there is nothing to go by."""
        known = [seconds for seconds in (self._longest.get(step.task.name), expected) if seconds is not None]
        return max(LEAST_SECONDS, _TIMES_ITS_PEERS * max(known) + 2 * self._setup_seconds) if known else None

    def _name(self, worker: str, problem: str) -> None:
        if worker not in self._named:
            self._named.add(worker)
            self._say(f"The worker {worker} {problem}. Its blocks run again on other workers.")

    def find(self, flying: Mapping[GraphStep, float | None], ages: Mapping[GraphStep, float]) -> list[Stuck]:
        """`flying` gives each step's expected seconds, and `ages` the time since it was submitted."""
        limits = {step: self._limit(step, expected) for step, expected in flying.items()}
        if not self._silent and all(ages[step] < (limit or LEAST_SECONDS) / 4 for step, limit in limits.items()):
            return []
        workers, processing = self._client.scheduler_info(n_workers=-1)["workers"], self._client.processing()
        now, steps = time.monotonic(), {step.handle.key: step for step in flying}
        held = {worker: [steps[key] for key in keys if key in steps] for worker, keys in processing.items()}
        places = {step.handle.key: worker for worker, own in held.items() for step in own}
        self._seen = {k: self._seen[k] if self._seen.get(k, ("",))[0] == w else (w, now) for k, w in places.items()}

        latest, self._silent = max((found["last_seen"] for found in workers.values()), default=0.0), set()
        longest = max((limit or 2 * LEAST_SECONDS for limit in limits.values()), default=LEAST_SECONDS)
        for worker, found in workers.items():
            if (silence := latest - found["last_seen"]) > longest:
                self._silent.add(worker)
                self._name(worker, f"has been silent for {silence:.0f} s")
        stuck = [Stuck(step, is_lost=True) for worker in self._silent for step in held.get(worker, ())]
        stuck += self._waiting_on_the_silent(limits, ages, longest)

        others = workers.keys() - self.workers
        idle = {worker for worker in others if len(processing.get(worker, ())) < workers[worker]["nthreads"]}
        for worker, own in held.items():
            own_limits = [limit for step in own if (limit := limits[step]) is not None]
            if own_limits and len(own_limits) == len(own) and idle - {worker} and worker not in self._silent:
                for step in own:
                    if (seconds := now - self._seen[step.handle.key][1]) > max(own_limits):
                        self._late[step.handle.key] = worker
                        self._name(worker, f"has held a block for {seconds:.0f} s, far longer than others take")
                        stuck.append(Stuck(step, is_lost=False))
        return stuck

    def _waiting_on_the_silent(
        self, limits: Mapping[GraphStep, float | None], ages: Mapping[GraphStep, float], longest: float
    ) -> list[Stuck]:
        """Steps whose own results, or whose inputs, a silent worker may hold."""
        if not self._silent:
            return []
        results = {key for keys in self._client.has_what(list(self._silent)).values() for key in keys}
        return [
            Stuck(step, is_lost=True)
            for step in limits
            if step.handle.key in results or (ages[step] > longest and not results.isdisjoint(step.handle.needs))
        ]
