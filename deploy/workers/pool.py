"""A launcher's workers. It replaces those that die, and finds out why they did."""

import contextlib
import math
import multiprocessing
import signal
import socket
import sys
import time
from collections.abc import Sequence
from multiprocessing.process import BaseProcess
from typing import Any

import psutil
from distributed.comm.addressing import get_address_host_port

from scrflow.deploy import granted
from scrflow.deploy.workers import families
from scrflow.deploy.workers.orders import Death, Orders
from scrflow.deploy.workers.worker import FAILED_TO_START, work

_SURVEY_SECONDS = 1.0  # a survey reads every process of the machine
_KNOCK_SECONDS = 5.0
_KILLED = -9


class CannotWork(Exception):
    """No worker can join the coordinator from here."""


def _cause(status: int) -> str:
    if status < 0:
        return signal.strsignal(-status) or f"signal {-status}"
    return f"exit status {status}" if status < 256 else f"exit status {status:#x}"  # as Windows numbers its crashes


def _require_coordinator(address: str) -> None:
    """dask would try for a minute, on a node that is being paid for. A refusal or a missing route is final."""
    try:
        with contextlib.suppress(TimeoutError):
            socket.create_connection(get_address_host_port(address), _KNOCK_SECONDS).close()
    except OSError as error:
        raise CannotWork(
            f"{socket.gethostname()} cannot reach the coordinator at {address}: {error.strerror}."
        ) from None


class Pool:
    def __init__(self, orders: Orders, preload: Sequence[str], scratch: str) -> None:
        self._orders, self._preload, self._scratch = orders, preload, scratch
        self._size = min(orders.workers, granted.cores_here()) if orders.place == "allocation" else orders.workers
        self._limit = None if orders.place == "local" else granted.bytes_here()
        # A job's script ends in `exec`, so this process is as old as the job, set-up lines included.
        age = max(time.time() - psutil.Process().create_time(), 0.0) if orders.lifetime else 0.0
        self._retirement = time.monotonic() + orders.lifetime - age if orders.lifetime else math.inf
        # Forking shares the imports, and is safe here: the only other thread is blocked in a system call.
        self._context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self._workers: list[BaseProcess] = []
        self._families: dict[int, families.Family] = {}
        self._too_large: set[int] = set()
        self._kills_for_memory, self._surveyed = families.kills_for_memory(), time.monotonic()

    def tend(self) -> bool:
        """Returns whether any worker is left, with time to run."""
        ended = [worker for worker in self._workers if worker.exitcode is not None]
        deaths = [death for worker in ended if (death := self._bury(worker))]
        if len(self._workers) < self._size and time.monotonic() < self._retirement:
            if self._orders.place != "local":
                _require_coordinator(self._orders.address)
            while len(self._workers) < self._size:
                self._start(deaths.pop() if deaths else None)
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            self._survey()
        return bool(self._workers) and time.monotonic() < self._retirement + self._orders.grace

    def _start(self, replaces: Death | None) -> None:
        worker = self._context.Process(
            target=work, args=(self._orders, self._preload, self._scratch, self._retirement, replaces)
        )
        worker.start()
        self._workers.append(worker)

    def _survey(self) -> None:
        """Note who would be orphaned by a worker's death. Many sites leave it to a job to keep within its memory."""
        if all(worker.is_alive() for worker in self._workers):
            self._kills_for_memory = families.kills_for_memory()  # none of them was ours
        self._families |= families.families()
        if self._limit and (largest := families.largest_if_over(self._families, self._limit)):
            self._too_large.add(largest)
            families.kill(self._families[largest][:1])
        self._surveyed = time.monotonic()

    def _bury(self, worker: BaseProcess) -> Death | None:
        pid, status = worker.pid or 0, worker.exitcode or 0
        self._workers.remove(worker)
        families.end(self._families.pop(pid, [])[1:])
        if status == FAILED_TO_START:
            raise CannotWork("A worker failed to start, so the others are ended too.")
        if status == 0:
            return None
        who = "A local worker" if self._orders.place == "local" else f"A worker on {socket.gethostname()}"
        if pid in self._too_large or (status == _KILLED and families.kills_for_memory() > self._kills_for_memory):
            share = f": Slurm gives {self._limit // 2**20:,} MB to {self._size} worker(s) there" if self._limit else ""
            death = Death(f"{who} ran out of memory{share}", is_out_of_memory=True)
        else:
            death = Death(f"{who} ended ({_cause(status)})", is_out_of_memory=False)
        self._too_large.discard(pid)
        with contextlib.suppress(OSError):  # the log may be on a disk that is full
            print(f"{death.description}; starting another.", file=sys.stderr)
        return death

    def close(self) -> None:
        self._families |= families.families()
        for worker in self._workers:
            worker.kill()
        families.end([program for family in self._families.values() for program in family[1:]])
        for worker in self._workers:
            worker.join()
