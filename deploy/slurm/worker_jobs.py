"""Workers as Slurm jobs of their own.

dask-jobqueue is not used: its `scale` never replaces a lost job, its `adapt` does so only for jobs of one process,
and it knows a job by its number alone.
"""

import contextlib
import os
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from scrflow.deploy.cluster import Cluster, ClusterError, ClusterRequest
from scrflow.deploy.scheduler import Attendance
from scrflow.deploy.settings import has_option
from scrflow.deploy.slurm import logs
from scrflow.deploy.slurm.commands import JobId, NoAnswer, QueuedJob, Refusal, require, scancel, squeue
from scrflow.deploy.slurm.janitor import Janitor, clear_queue
from scrflow.deploy.slurm.network import failure_to_connect, reachable_scheduler
from scrflow.deploy.slurm.scripts import TURN, Script, clusters_named, worker_mark, worker_script
from scrflow.deploy.workers.orders import Death

_TRIES = 3
_LOOK_SECONDS = 0.25
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _PAUSE_GROWTH = 1.0, 30.0, 1.3
_FIRST_ANSWER_SECONDS = 10.0  # so that a script which Slurm refuses is refused before any work
_CLOSING_SECONDS = 15.0  # a cancelled coordinator has 30 by default
_DESERTED_SECONDS = 120.0  # a launcher replaces a worker, or gives up, in less


def _jobs_of(workers: Iterable[str]) -> set[JobId]:
    """From the workers' names. Each job is there with its cluster and without, as sbatch may give it either way."""
    named = {JobId(*name.partition("/")[0].split(";")[:2]) for name in workers}
    return named | {JobId(job.number) for job in named}


class _WorkerJobs:
    """Keeps the wanted number of them in the queue.

    It has a thread of its own, since any of Slurm's commands can take minutes. It asks only while workers are missing.
    """

    def __init__(
        self, request: ClusterRequest, attendance: Attendance, script: Script, folder: Path, advice: str
    ) -> None:
        """`folder` holds the jobs' logs. `advice` is for workers that cannot connect."""
        self._request, self._attendance, self._script = request, attendance, script
        self._folder, self._advice, self._wanted = folder, advice, request.settings.jobs
        self._mark = worker_mark(request.run_name, os.environ.get(TURN) or uuid.uuid4().hex[:12])
        self._clusters = frozenset([clusters_named(request.settings.directives)])
        self._jobs: frozenset[JobId] = frozenset()
        self._last_at_work: dict[JobId, float] = {}
        self._failures = 0
        self._has_swept = self._was_accepted = self._is_in_doubt = False
        self._trouble: type[Exception] | None = None
        self._waiting_for = "Slurm to answer"
        self._notices: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._error: BaseException | None = None
        self._has_tried, self._closing = threading.Event(), threading.Event()
        self._janitor = Janitor(self._mark, self._clusters)
        self._thread = threading.Thread(target=self._supervise, name="scrflow-slurm", daemon=True)

    def start(self) -> None:
        self._thread.start()
        self._has_tried.wait(_FIRST_ANSWER_SECONDS)
        self.tend()

    def tend(self) -> str:
        while not self._notices.empty():
            self._request.say(self._notices.get())
        self._attendance.report()
        if self._error:
            raise self._error
        return self._waiting_for

    def close(self) -> None:
        self._closing.set()
        with self._janitor.pipe:  # unless it is dismissed, the janitor starts when this closes
            if self._thread.is_alive():
                self._thread.join(_FIRST_PAUSE_SECONDS)
            is_in_doubt = self._is_in_doubt or self._thread.is_alive()
            is_clear = not self._jobs or clear_queue(self._mark, self._clusters, self._jobs, _CLOSING_SECONDS)
            if is_clear and not is_in_doubt:
                self._janitor.dismiss()
            elif not is_clear:
                self._request.say(
                    f"Slurm has not confirmed that the worker jobs ({', '.join(map(str, sorted(self._jobs)))}) are "
                    "cancelled. A background process keeps trying, for up to an hour."
                )

    def _supervise(self) -> None:
        pause, due, before = _FIRST_PAUSE_SECONDS, 0.0, set[JobId]()
        try:
            while not self._closing.is_set():
                working = _jobs_of(self._attendance.present()) & self._jobs
                self._last_at_work |= dict.fromkeys(working, time.monotonic())
                if working - before:
                    self._failures = 0
                if working != before:
                    pause, due = _FIRST_PAUSE_SECONDS, min(due, time.monotonic() + _FIRST_PAUSE_SECONDS)
                if len(working) < self._wanted and time.monotonic() >= due:
                    self._ask_slurm(working)
                    pause, due = min(pause * _PAUSE_GROWTH, _LONGEST_PAUSE_SECONDS), time.monotonic() + pause
                before = working
                self._closing.wait(_LOOK_SECONDS)
        except Exception as error:
            self._error = error
            self._has_tried.set()

    def _ask_slurm(self, working: set[JobId]) -> None:
        try:
            listing = {job: found for job, found in squeue(self._clusters).items() if not found.is_ending}
            self._cancel_leftovers(listing)
            self._reconcile(listing, working)
            self._top_up()
            self._trouble, self._waiting_for = None, self._describe(listing)
        except (NoAnswer, Refusal) as error:
            if type(error) is Refusal and not self._was_accepted:
                raise  # once Slurm has taken this script, the fault is not the script's, and may pass
            self._waiting_for = f"Slurm, with {len(self._jobs)} of {self._wanted} worker jobs submitted. {error}"
            if type(error) is not self._trouble:
                jobs = f"{len(self._jobs)} of {self._wanted} worker jobs"
                self._notices.put(f"{error}\nThe run goes on with {jobs}, and keeps trying.")
            self._trouble = type(error)
        self._has_tried.set()

    def _cancel_leftovers(self, listing: dict[JobId, QueuedJob]) -> None:
        """Those of an earlier coordinator of this store, whose machine went down with it."""
        if not self._has_swept:
            any_mark = worker_mark(self._request.run_name)
            with contextlib.suppress(Refusal):
                scancel([job for job, found in listing.items() if found.mark.startswith(any_mark)])
            self._has_swept = True
            listing.clear()

    def _reconcile(self, listing: dict[JobId, QueuedJob], working: set[JobId]) -> None:
        ended, numbers = self._jobs - listing.keys(), {job.number for job in self._jobs}
        # Slurm can take a job and yet fail to say so.
        unannounced = {job for job, found in listing.items() if found.mark == self._mark and job.number not in numbers}
        self._jobs = (self._jobs - ended) | unannounced
        self._was_accepted |= bool(unannounced)
        joined = _jobs_of(self._attendance.joined.copy())
        for job in sorted(ended):
            self._inquest(job, has_joined=job in joined, is_alone=not working)
        now = time.monotonic()
        deserted = {job for job in self._jobs if now - self._last_at_work.get(job, now) > _DESERTED_SECONDS}
        by_use = sorted(self._jobs - deserted, key=lambda job: (job not in working, listing[job].state == "PENDING"))
        scancel([*deserted, *by_use[self._wanted :]])
        self._jobs -= set(by_use[self._wanted :])

    def _inquest(self, job: JobId, *, has_joined: bool, is_alone: bool) -> None:
        self._last_at_work.pop(job, None)
        file = logs.log_file(self._folder, "worker", job.number)
        text = logs.tail(file)
        if text is None:
            cause = f"Job {job} left no log. Can the nodes write to {self._folder}?"
        else:
            cause = f"The end of {file}:\n{failure_to_connect(text, self._advice)}"
        if logs.shows_want_of_memory(text or ""):
            self._attendance.note(Death(f"Slurm job {job} ran out of memory", is_out_of_memory=True))
            cause += f"\n{self._attendance.cause_of_death()}"
        if not has_joined:
            self._failures += 1
        if self._failures >= _TRIES * self._wanted and is_alone:
            raise ClusterError(f"Slurm's worker jobs keep failing before they connect. {cause}")
        is_first_failure = not has_joined and self._failures == 1
        self._notices.put(f"Slurm job {job} has ended; submitting another.{f' {cause}' if is_first_failure else ''}")

    def _top_up(self) -> None:
        while len(self._jobs) < self._wanted and not self._closing.is_set():
            try:
                job = self._script.submit(self._mark, hold=[self._janitor.pipe.fileno()])
            except NoAnswer:
                self._is_in_doubt = True
                raise
            self._jobs, self._clusters, self._was_accepted = self._jobs | {job}, self._clusters | {job.cluster}, True
            self._has_tried.set()

    def _describe(self, listing: dict[JobId, QueuedJob]) -> str:
        def state(job: JobId) -> str:
            if job not in listing:
                return "just submitted"
            if listing[job].state == "RUNNING":
                return "started but not yet connected"
            return f"{listing[job].state.lower()} ({listing[job].reason})"

        counts = ", ".join(f"{count} {text}" for text, count in Counter(map(state, sorted(self._jobs))).items())
        return f"Slurm's worker jobs: {counts}. Their logs are in {self._folder}"


def _memory_advice(directives: list[str]) -> str:
    for option in ("mem-per-cpu", "mem"):
        if has_option(directives, option):
            return f"Raise --{option} in cluster.directives."
    return "Raise cluster.memory."


@contextlib.contextmanager
def slurm_cluster(request: ClusterRequest) -> Iterator[Cluster]:
    require("sbatch")
    settings = request.settings
    folder = logs.log_folder(settings, request.folder)
    attendance = Attendance(_memory_advice(settings.directives), request.say)
    with reachable_scheduler(request, attendance, settings.cores) as scheduler:
        script = worker_script(settings, request.run_name, folder, scheduler.orders, request.preload)
        logs.make_log_folder(folder)
        with contextlib.closing(_WorkerJobs(request, attendance, script, folder, scheduler.advice)) as jobs:
            jobs.start()
            yield Cluster(scheduler.client, jobs.tend, attendance.cause_of_death)
