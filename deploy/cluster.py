"""What every kind of cluster offers, and the one way to get one."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from scrflow.deploy.settings import ClusterSettings

if TYPE_CHECKING:
    from distributed import Client


class ClusterError(RuntimeError):
    """The cluster failed while in use."""


class ClusterSetupError(ClusterError):
    """The cluster cannot be used as described."""


@dataclass(frozen=True)
class Request:
    settings: ClusterSettings
    folder: Path
    """Paths in the settings are relative to it."""
    run_name: str
    """The same for every driver of one store, and for no other."""
    preload: Sequence[str]
    """Modules that the workers will need."""
    say: Callable[[str], None]


@dataclass(frozen=True)
class Cluster:
    client: "Client"
    tend: Callable[[], str]
    """Call it every second or so. It replaces lost workers, and says what more of them are waiting for."""


def scheduler_address(client: "Client") -> str:
    return str(getattr(client.scheduler, "address", "a closed connection"))


def connect(request: Request) -> AbstractContextManager[Cluster]:
    """Leaving the context ends all that entering it started."""
    if request.settings.kind == "existing":
        from scrflow.deploy.existing import existing_cluster

        return existing_cluster(request)
    if request.settings.kind == "slurm":
        from scrflow.deploy.slurm import slurm_cluster

        return slurm_cluster(request)
    from scrflow.deploy.local import local_cluster

    return local_cluster(request)
