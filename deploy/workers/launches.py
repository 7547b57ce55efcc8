"""The coordinator's end of a launcher that is its own child. However the coordinator ends, their pipe closes."""

import contextlib
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any

from scrflow.deploy.cluster import ClusterError
from scrflow.deploy.workers.orders import Orders

Launcher = subprocess.Popen[bytes]

_LAUNCHES = 4
_PATIENCE_SECONDS = 5.0


def launch(command: Sequence[str], environment: Mapping[str, str], output: IO[bytes] | int) -> Launcher:
    """Apart from the terminal, so that Ctrl-C reaches only the coordinator."""
    apart: dict[str, Any]
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    else:
        apart = {"start_new_session": True}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0, env=environment, **apart
    )


def end(launcher: Launcher, patience: float = _PATIENCE_SECONDS) -> None:
    from scrflow.deploy.workers import families

    assert launcher.stdin is not None
    launcher.stdin.close()
    try:
        launcher.wait(patience)
    except subprocess.TimeoutExpired:
        families.kill(families.descendants(launcher.pid))
        launcher.kill()
        launcher.wait()


class Launches:
    """Keeps a launcher running, unless it keeps ending before any worker has joined."""

    def __init__(self, first: Launcher, again: Callable[[], Launcher], fault: Callable[[], str | None]) -> None:
        """`fault` says what was wrong with the launcher that has just ended. None excuses it."""
        self._launcher, self._again, self._fault = first, again, fault
        self._orders = b""
        self._failures = self._joined = 0

    def give(self, orders: Orders) -> None:
        self._orders = orders.line().encode()
        self._send()

    def _send(self) -> None:
        assert self._launcher.stdin is not None
        with contextlib.suppress(OSError):  # it has ended, which on Windows is no BrokenPipeError
            self._launcher.stdin.write(self._orders)

    def tend(self, joined: int) -> None:
        """`joined` counts the workers that have ever joined."""
        if (status := self._launcher.poll()) is None:
            return
        if joined > self._joined:
            self._failures, self._joined = 0, joined
        elif status >= 0 and (fault := self._fault()):  # a kill from outside is no fault of its own
            self._failures += 1
            if self._failures == _LAUNCHES:
                raise ClusterError(fault)
        self.close()
        self._launcher = self._again()
        self._send()

    def close(self) -> None:
        end(self._launcher)
