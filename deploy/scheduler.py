"""A dask scheduler inside the driver, for the clusters that it starts itself."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from scrflow.deploy.cluster import ClusterSetupError

QUIET_AND_CLOSED = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # These only feed the dashboard, and at their usual pace take time from the workers' cores.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "10s",
    # Results are fetched once, from where they are, so there are no copies to manage.
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextlib.contextmanager
def own_scheduler(host: str, security: Security | None = None) -> Iterator[Client]:
    """dask opens an HTTP port even with no dashboard, so that port is kept to this machine."""
    options: dict[str, Any] = {
        "host": host,
        "port": 0,
        "protocol": "tls" if security else "tcp",
        "security": security,
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
    }
    with contextlib.ExitStack() as stack:
        try:
            with dask.config.set(QUIET_AND_CLOSED):
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options}, security=security, silence_logs=logging.CRITICAL
                )
        except (RuntimeError, OSError) as error:
            raise ClusterSetupError(f"Could not start a scheduler on {host}: {error}") from error
        stack.callback(cluster.close)
        yield stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
