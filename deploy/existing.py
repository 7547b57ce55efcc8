"""A dask cluster that someone else started, and that is left running."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from distributed import Client, Security

from scrflow.deploy.cluster import Cluster, ClusterRequest, ClusterSetupError, scheduler_address

_CONNECT_SECONDS = 10


def _file(request: ClusterRequest, key: str) -> str | None:
    name = getattr(request.settings, key)
    if name is None:
        return None
    path = request.folder / Path(name).expanduser()
    if not path.is_file():
        raise ClusterSetupError(f"cluster.{key}: there is no file {path}.")
    return str(path)


def _address(request: ClusterRequest) -> str:
    """dask itself would wait for ever for a scheduler file that is missing or half written."""
    file = _file(request, "scheduler_file")
    if file is None:
        return str(request.settings.address)
    try:
        return str(json.loads(Path(file).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise ClusterSetupError(
            f"cluster.scheduler_file: {file} names no address. `dask scheduler --scheduler-file` writes one."
        ) from None


def borrowed(client: Client) -> Cluster:
    return Cluster(client, lambda: f"workers to join the scheduler at {scheduler_address(client)}")


@contextlib.contextmanager
def existing_cluster(request: ClusterRequest) -> Iterator[Cluster]:
    address, security = _address(request), None
    if authority := _file(request, "tls_ca_file"):
        security = Security(
            require_encryption=True,
            tls_ca_file=authority,
            tls_client_cert=_file(request, "tls_cert"),
            tls_client_key=_file(request, "tls_key"),
        )
        address = address if "://" in address else f"tls://{address}"
    try:
        client = Client(address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        advice = "Check that it is running and that this machine can reach it."
        if address.startswith("tls://"):
            advice += " TLS needs cluster.tls_ca_file, tls_cert and tls_key to match the scheduler's."
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        raise ClusterSetupError(
            f"Could not connect to the dask scheduler at {address}: {error}{cause}. {advice}"
        ) from error
    with contextlib.closing(client):
        yield borrowed(client)
