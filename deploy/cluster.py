"""What every kind of cluster offers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from scrflow.deploy import granted
from scrflow.deploy.settings import ClusterSettings

if TYPE_CHECKING:
    from distributed import Client


class ClusterError(RuntimeError):
    """The cluster failed while in use."""


class ClusterSetupError(ClusterError):
    """The cluster cannot be used as described."""


@dataclass(frozen=True)
class ClusterRequest:
    """What a coordinator asks `connect` for."""

    settings: ClusterSettings
    folder: Path
    """Paths in the settings are relative to it."""
    run_name: str
    """The same for every coordinator of one store, and for no other."""
    preload: Sequence[str]
    """Modules that the workers will need."""
    say: Callable[[str], None]


@dataclass(frozen=True)
class Cluster:
    client: "Client"
    tend: Callable[[], str]
    """Call it every second or so. It returns at once, with what more workers are waiting for."""
    cause_of_death: Callable[[], str | None] = lambda: None
    """Of the last worker to die, with the remedy, if that is known."""


def scheduler_address(client: "Client") -> str:
    return str(getattr(client.scheduler, "address", "a closed connection"))


def allocation_workers(settings: ClusterSettings) -> list[int]:
    """By node: in the Slurm job that this process is in, or else in the one that would be submitted."""
    cores = granted.cores_by_node() or [settings.cores] * settings.nodes
    share = math.ceil(settings.workers / len(cores)) if settings.workers else max(cores)
    return [min(count, share) for count in cores]


def worker_bytes(settings: ClusterSettings) -> int | None:
    """One worker's share of the memory that Slurm gives. None if Slurm sets no limit."""
    if settings.kind == "slurm":
        return settings.job_bytes // settings.cores
    if settings.kind != "allocation":
        return None
    per_node = granted.bytes_here() if granted.cores_by_node() else settings.job_bytes
    return per_node and per_node // allocation_workers(settings)[0]


def planned_slots(settings: ClusterSettings) -> int | None:
    """How many blocks can run at once when all the workers that are asked for are there. None if it is not known."""
    if settings.kind == "local":
        from dask.system import CPU_COUNT

        return settings.workers or int(CPU_COUNT)
    if settings.kind == "allocation":
        return sum(allocation_workers(settings))
    return {"inline": 1, "slurm": settings.jobs * settings.cores}.get(settings.kind, settings.workers)
