"""Which of a cluster's workers are there, and which of those are fit to take part."""

import concurrent.futures
import math
import pickle
import time
import uuid
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from scrflow.deploy.cluster import ClusterError, ClusterSetupError
from scrflow.pipeline.runtime import stopping
from scrflow.pipeline.runtime.serving import Ticket, sealed_trial

if TYPE_CHECKING:
    from distributed import Client

_PATIENCE_SECONDS, _PATIENCE = 15.0, 3  # after one worker's answer, others get this long, or this many times as long
_TRIAL_PRIORITY = 2


def lost_scheduler(error: Exception) -> ClusterError:
    return ClusterError(f"Lost the connection to the dask scheduler ({error!r}).")


def _unfitness(trial: Any) -> str | None:
    """From a trial that has ended. One that was lost with its worker shows nothing."""
    from distributed import KilledWorker

    try:
        status, reason, *_ = trial.result(timeout=_PATIENCE_SECONDS)
    except (KilledWorker, TimeoutError, concurrent.futures.CancelledError):
        return None
    except Exception as error:
        is_absent = isinstance(error, ModuleNotFoundError) and (error.name or "scrflow").startswith("scrflow")
        return "has no scrflow installed" if is_absent else f"cannot load scrflow: {error!r}"
    return str(reason) if status == "unfit" else None


class Roster:
    def __init__(self, client: "Client", ticket: Ticket, say: Callable[[str], None]) -> None:
        self._client, self._ticket, self._say = client, ticket, say
        self.threads: dict[str, int] = {}
        self.fit: set[str] = set()
        self.unfit: dict[str, str] = {}
        self._trials: dict[str, Any] = {}
        self.takes_turns = False
        """Whether the threads of a worker cannot be in the model together."""
        self.waiting = ""

    def poll(self) -> None:
        try:
            self.threads = dict(self._client.nthreads())
        except Exception as error:
            raise lost_scheduler(error) from error
        self._trials = {worker: trial for worker, trial in self._trials.items() if worker in self.threads}
        if self.takes_turns and not self.waiting and (most := max(self.threads.values(), default=1)) > 1:
            self.waiting = (
                f"Calls into the model take turns within a worker, so only {len(self.threads):,} of the cluster's "
                f"{sum(self.threads.values()):,} threads can run it at once. That is up to {most} times slower. "
                f"Start one thread in each worker: `dask worker ADDRESS --nworkers {most} --nthreads 1`, or "
                "`LocalCluster(threads_per_worker=1)`. If the model's calls share nothing that they change, give it "
                "`thread_safe = True` instead."
            )
            self._say(self.waiting)

    def try_the_unknown(self) -> None:
        """Have each worker that has done nothing yet build the model, and try it."""
        self.poll()
        call = sealed_trial(self._ticket)
        for worker in self.threads.keys() - self.fit - self.unfit.keys() - self._trials.keys():
            key = f"trial-{uuid.uuid4().hex}"
            self._trials[worker] = self._client.submit(
                pickle.loads, call, key=key, workers=[worker], priority=_TRIAL_PRIORITY
            )

    def _read_trials(self) -> dict[str, str]:
        """Returns the workers that have just been found unfit."""
        found = {}
        for worker in [worker for worker, trial in self._trials.items() if trial.done()]:
            if reason := _unfitness(self._trials.pop(worker)):
                found[worker] = reason
            else:
                self.fit.add(worker)
        self.unfit |= found
        return found

    def require_all_fit(self) -> None:
        """Before any work. A worker that is busy or frozen is not waited for, and is judged when it answers."""
        self.try_the_unknown()
        started, deadline = time.monotonic(), math.inf
        while self._trials and time.monotonic() < deadline:
            stopping.check()
            time.sleep(0.02)
            self.poll()
            self._read_trials()
            if deadline == math.inf and (self.fit or self.unfit):
                deadline = time.monotonic() + max(_PATIENCE_SECONDS, _PATIENCE * (time.monotonic() - started))
        if self.unfit:
            raise self._refusal()

    def review(self) -> None:
        """During the run: work on without workers that joined unfit, unless there are no others."""
        found = self._read_trials()
        if self.threads and self.threads.keys() <= self.unfit.keys():
            raise self._refusal()
        for worker, reason in found.items():
            self._say(f"Not using the worker {worker}: {reason}")

    def _refusal(self) -> ClusterSetupError:
        unfit = [(worker, reason) for worker, reason in self.unfit.items() if worker in self.threads]
        listed = "".join(f"\n  - {worker}: {reason}" for worker, reason in unfit[:20])
        return ClusterSetupError(
            f"{len(unfit)} of the cluster's {len(self.threads)} workers cannot take part in this run:{listed}\n"
            "Every worker needs the coordinator's scrflow, the packages that the model imports, and a store that all "
            "share, at the same path or on S3."
        )
