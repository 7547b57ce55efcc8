"""What a coordinator tells a launcher, as one line on its standard input, and what it hears back."""

import dataclasses
import json
from typing import Literal, NamedTuple

LAUNCHER = ("-P", "-u", "-m", "scrflow.deploy.workers.launcher")
"""Python's arguments. The modules to import first follow them."""
DEATHS = "scrflow-deaths"
"""The topic, among dask's events, under which a worker reports on the one that it replaces."""
OVERRUNS = "scrflow-overruns"
"""The topic under which a retiring worker gives the seconds that it has spent on a block that had most of its life."""


class Death(NamedTuple):
    description: str
    is_out_of_memory: bool


@dataclasses.dataclass(frozen=True)
class Orders:
    address: str
    workers: int
    """In an allocation, the most for one node."""
    place: Literal["local", "job", "allocation"] = "local"
    """A batch job has no pipe from the coordinator. Elsewhere the launcher ends when that pipe closes."""
    interface: str | None = None
    ports: str | None = None
    """As dask writes a range: 9000:9100."""
    certificate: str | None = None
    key: str | None = dataclasses.field(default=None, repr=False)
    lifetime: float | None = None
    """Seconds from the start of the job until its workers retire."""
    grace: float = 0.0
    """Seconds more in which a worker may finish its block. It is then ended, whatever it is doing."""

    def line(self) -> str:
        return json.dumps(dataclasses.asdict(self)) + "\n"

    @classmethod
    def read(cls, line: bytes) -> "Orders":
        """Another release's fields are passed over, so that its workers connect and the handshake names them."""
        known = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in json.loads(line).items() if name in known})
