"""A dask scheduler inside the coordinator, for the clusters that it starts itself."""

import contextlib
import errno
import importlib
import ipaddress
import logging
import socket
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster

from scrflow.deploy.cluster import ClusterRequest, ClusterSetupError, scheduler_address
from scrflow.deploy.dask_settings import QUIET_AND_CLOSED, WithoutHttp
from scrflow.deploy.settings import dashboard_address
from scrflow.deploy.workers.orders import DEATHS, OVERRUNS, Death, Orders

_DASHBOARD_ROUTES = {
    "distributed.scheduler.http.routes": ["distributed.http.scheduler.info", "distributed.http.statics"]
}


class _Scheduler(WithoutHttp, Scheduler):
    pass


class Attendance(SchedulerPlugin):
    """Which workers have come and gone, and why. The scheduler's thread writes it, and any thread may read it."""

    def __init__(self, memory_advice: str, say: Callable[[str], None]) -> None:
        self._memory_advice, self._say = memory_advice, say
        self._present: dict[str, str] = {}
        self.joined: list[str] = []
        """The name of each worker that has ever joined."""
        self._last_death = Death("", is_out_of_memory=False)
        self._overrun = ""
        self._reported: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._present[worker] = str(scheduler.workers[worker].name)
        self.joined.append(self._present[worker])

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._present.pop(worker, None)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == DEATHS:
            self.note(Death(*msg))
        elif topic == OVERRUNS:
            self._overrun = (
                f"A block had run for {msg:,.0f} s, most of its worker's life, when the walltime ended it. It is tried "
                "again, but may never fit. Raise cluster.walltime, or lower method.block_paths."
            )

    def present(self) -> list[str]:
        return list(self._present.copy().values())

    def note(self, death: Death) -> None:
        self._last_death = death

    def cause_of_death(self) -> str | None:
        death = self._last_death
        return f"{death.description}. {self._memory_advice}" if death.is_out_of_memory else None

    def report(self) -> None:
        """Each kind once. The run goes on, since a fresh worker may do, as with a model that leaks."""
        for topic, notice in ((DEATHS, self.cause_of_death()), (OVERRUNS, self._overrun)):
            if notice and topic not in self._reported:
                self._reported.add(topic)
                self._say(notice)


def _require_bokeh() -> None:
    try:
        importlib.import_module("distributed.dashboard.scheduler")
    except ImportError as error:
        raise ClusterSetupError(
            f"cluster.dashboard needs the package bokeh ({error}): pip install bokeh, or leave the key out."
        ) from None


def _announcement(server: Any) -> str:
    """From the socket, since dask takes another port if the one that was asked for is in use."""
    host, port = next(iter(server._sockets.values())).getsockname()[:2]
    address = ipaddress.ip_address(host)
    shown = socket.gethostname() if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    readers = f"every user of {socket.gethostname()}" if address.is_loopback else "the network"
    return f"Dashboard: http://{shown}:{port}/status (open to {readers}, with no password)"


@contextlib.contextmanager
def own_scheduler(
    request: ClusterRequest, attendance: Attendance, host: str = "127.0.0.1", port: int = 0
) -> Iterator[Client]:
    """A scheduler runs the code of anyone whom it lets in, so it asks for a key that is made here, in memory."""
    security = Security.temporary() if request.settings.tls else None
    if dashboard := dashboard_address(request.settings.dashboard):
        _require_bokeh()
    options: dict[str, Any] = {
        "host": host,
        "port": port,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": bool(dashboard),
        "dashboard_address": dashboard or "127.0.0.1:0",
        "plugins": [attendance],
    }
    configuration = QUIET_AND_CLOSED | (_DASHBOARD_ROUTES if dashboard else {})
    with contextlib.ExitStack() as stack:
        try:
            with dask.config.set(configuration), warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Port \d+ is already in use")
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler if dashboard else _Scheduler, "options": options},
                    security=security,
                    silence_logs=logging.CRITICAL,
                )
        except (RuntimeError, OSError) as error:
            raise _failure_to_start(error, f"{host}:{port}" if port else host, dashboard) from error
        stack.callback(cluster.close)
        if dashboard:
            scheduler: Any = cluster.scheduler
            request.say(_announcement(scheduler.http_server))
        yield stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))


def orders_to_join(client: Client, workers: int) -> Orders:
    """They hold the run's key, so they travel only by a pipe or in a batch script."""
    keys = client.security.get_tls_config_for_role("worker") if client.security.require_encryption else {}
    return Orders(scheduler_address(client), workers, certificate=keys.get("cert"), key=keys.get("key"))


def _failure_to_start(error: BaseException, address: str, dashboard: str | None) -> ClusterSetupError:
    while error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
        return ClusterSetupError(f"cluster.port: {address} is in use, perhaps by another run. Choose another port.")
    also = f", with cluster.dashboard on {dashboard}" if dashboard else ""
    return ClusterSetupError(f"Could not start a scheduler on {address}{also}: {error}")
