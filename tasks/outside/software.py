"""Cash-flow software that values scenarios on request."""

from collections.abc import Mapping
from dataclasses import dataclass

from scrflow.tasks.actuarial.scenarios.source import ScenarioSource


@dataclass(frozen=True)
class Software:
    """The keys of model `external` that have these names. `Drivers.requested` says what a request holds."""

    command: tuple[str, ...] | None
    exchange: str | None
    deterministic: bool
    min_paths: int
    max_rows: int | None
    licences: int | None
    timeout: float | None
    retries: int
    items: Mapping[str, float] | None
    by: str | None
    simulation: str | None
    vouched: frozenset[str]
    corrections: tuple[str, ...]
    economy: ScenarioSource | None = None
    """The scenarios that go with each request. With none, the software draws its own risk-neutral paths."""
