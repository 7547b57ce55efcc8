"""A dask cluster on this machine's loopback interface.

The workers come from a launcher process and not from dask's nanny, which imports the user's main script
again and pays for every import once a worker. The launcher ends them when the driver ends, however it does.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence

from scrflow.deploy.cluster import Cluster, ClusterError, Request, scheduler_address

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
_LAUNCHES = 4

_spare: list[subprocess.Popen[bytes]] = []


def _launch(preload: Sequence[str]) -> subprocess.Popen[bytes]:
    """In a session of its own, so that Ctrl-C reaches only the driver. What a model prints goes to stderr."""
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", "scrflow.deploy.launcher", *preload],
        stdin=subprocess.PIPE,
        stdout=2,
        bufsize=0,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.fspath, sys.path))},
        start_new_session=True,
    )


def _end(launcher: subprocess.Popen[bytes]) -> None:
    assert launcher.stdin is not None
    launcher.stdin.close()
    try:
        launcher.wait(timeout=5)
    except subprocess.TimeoutExpired:
        launcher.kill()
        launcher.wait()


@contextlib.contextmanager
def head_start(preload: Sequence[str]) -> Iterator[None]:
    """Let the next local cluster's launcher do its imports while the driver does its own."""
    _spare.append(_launch(preload))
    try:
        yield
    finally:
        while _spare:
            _spare[-1].kill()
            _end(_spare.pop())


@contextlib.contextmanager
def local_cluster(request: Request) -> Iterator[Cluster]:
    launchers = [_spare.pop() if _spare else _launch(request.preload)]
    failures = 0
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: _end(launchers[-1]))
        from dask.system import CPU_COUNT

        from scrflow.deploy.scheduler import own_scheduler

        client = stack.enter_context(own_scheduler("127.0.0.1"))
        stack.callback(lambda: _end(launchers[-1]))  # first, as a scheduler waits for busy workers
        orders = {"address": scheduler_address(client), "workers": request.settings.workers or CPU_COUNT}

        def give_orders() -> None:
            assert launchers[-1].stdin is not None
            with contextlib.suppress(BrokenPipeError):
                launchers[-1].stdin.write(json.dumps(orders).encode() + b"\n")

        def tend() -> str:
            nonlocal failures
            if (status := launchers[-1].poll()) is not None:
                failures += status >= 0  # a kill from outside is no fault of its own
                if failures >= _LAUNCHES:
                    raise ClusterError("Local workers keep failing to start; their messages are above.")
                _end(launchers.pop())
                launchers.append(_launch(request.preload))
                give_orders()
            return "local workers to start"

        give_orders()
        yield Cluster(client, tend)
