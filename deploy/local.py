"""A dask cluster on this machine's loopback interface."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

from scrflow.deploy.cluster import Cluster, ClusterRequest, planned_slots
from scrflow.deploy.workers.launches import Launcher, Launches, end, launch
from scrflow.deploy.workers.orders import LAUNCHER

_MEMORY_ADVICE = "Lower cluster.workers or, with `scrflow submit`, raise cluster.memory."

_spare: list[Launcher] = []


def _launch(preload: Sequence[str]) -> Launcher:
    """What a model prints goes to stderr. A windowed program on Windows has none."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.fspath, sys.path))}
    return launch([sys.executable, *LAUNCHER, *preload], environment, 2 if sys.__stderr__ else subprocess.DEVNULL)


@contextlib.contextmanager
def head_start(preload: Sequence[str]) -> Iterator[None]:
    """Let the next local cluster's launcher do its imports while the coordinator does its own."""
    _spare.append(_launch(preload))
    try:
        yield
    finally:
        while _spare:
            end(_spare.pop(), patience=0)


@contextlib.contextmanager
def local_cluster(request: ClusterRequest) -> Iterator[Cluster]:
    launches = Launches(
        _spare.pop() if _spare else _launch(request.preload),
        lambda: _launch(request.preload),
        lambda: "Local workers keep failing to start; their messages are above.",
    )
    with contextlib.ExitStack() as stack:
        stack.callback(launches.close)
        # The launcher does its own imports meanwhile.
        from scrflow.deploy.scheduler import Attendance, orders_to_join, own_scheduler

        attendance = Attendance(_MEMORY_ADVICE, request.say)
        client = stack.enter_context(own_scheduler(request, attendance))
        stack.callback(launches.close)  # first, as a scheduler waits for busy workers
        launches.give(orders_to_join(client, planned_slots(request.settings) or 1))

        def tend() -> str:
            attendance.report()
            launches.tend(len(attendance.joined))
            return "local workers to start"

        yield Cluster(client, tend, attendance.cause_of_death)
