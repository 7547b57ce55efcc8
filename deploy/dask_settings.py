"""How dask is set in the schedulers and workers that scrflow starts."""

from typing import Any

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


class WithoutHttp:
    """For a scheduler or a worker. dask opens an HTTP port, with no TLS, even if it has no dashboard and no routes."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass
