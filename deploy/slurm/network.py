"""A scheduler that other nodes can reach, and the orders that lead their workers to it."""

import contextlib
import ipaddress
import socket
from collections.abc import Iterator
from dataclasses import dataclass, replace

import psutil
from distributed import Client

from scrflow.deploy.cluster import ClusterRequest, ClusterSetupError
from scrflow.deploy.scheduler import Attendance, orders_to_join, own_scheduler
from scrflow.deploy.settings import ClusterSettings, port_range
from scrflow.deploy.workers.orders import Orders


@dataclass(frozen=True)
class Reachable:
    client: Client
    orders: Orders
    """Those for a batch job."""
    advice: str
    """For when workers cannot connect."""


def _interfaces() -> dict[str, str]:
    found = psutil.net_if_addrs().items()
    return {name: a.address for name, addresses in found for a in reversed(addresses) if a.family == socket.AF_INET}


def _choices() -> str:
    return ", ".join(f"{name} ({address})" for name, address in _interfaces().items())


def _host(settings: ClusterSettings) -> str:
    if interface := settings.driver_interface or settings.interface:
        if address := _interfaces().get(interface):
            return address
        key = "driver_interface" if settings.driver_interface else "interface"
        raise ClusterSetupError(f"cluster.{key}: {socket.gethostname()} has no {interface}. It has {_choices()}.")
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError as error:
        raise ClusterSetupError(
            f"{socket.gethostname()} has no known address ({error}). Set cluster.interface to one of {_choices()}."
        ) from None


def _advice(host: str) -> str:
    if ipaddress.ip_address(host).is_loopback:
        return (
            f"The coordinator listens on {host}, a loopback address that other nodes cannot reach. Unless the workers "
            f"run on {socket.gethostname()} too, set cluster.interface to the network that they share: {_choices()}."
        )
    return (
        f"The nodes must be able to reach the coordinator at {host}, which has {_choices()}. cluster.interface chooses "
        "the network, and cluster.port and cluster.worker_ports the ports that a firewall must let through."
    )


@contextlib.contextmanager
def reachable_scheduler(request: ClusterRequest, attendance: Attendance, workers: int) -> Iterator[Reachable]:
    """`workers` is the most that one launcher starts."""
    settings = request.settings
    host = _host(settings)
    ports = port_range(settings.worker_ports) if settings.worker_ports else None
    if ports and len(ports) < workers:
        raise ClusterSetupError(
            f"cluster.worker_ports: {settings.worker_ports} has {len(ports)} port(s), and a node has {workers} "
            "workers. Each needs one of its own."
        )
    if ipaddress.ip_address(host).is_loopback and not (settings.driver_interface or settings.interface):
        request.say(_advice(host))
    with own_scheduler(request, attendance, host, settings.port or 0) as client:
        orders = replace(
            orders_to_join(client, workers),
            place="job",
            interface=settings.interface,
            ports=":".join(map(str, sorted({ports[0], ports[-1]}))) if ports else None,
        )
        yield Reachable(client, orders, _advice(host))


def failure_to_connect(log: str, advice: str) -> str:
    """The end of a log, with the advice if it shows that the coordinator was out of reach."""
    return f"{log}\n{advice}" if "the coordinator at" in log else log
