"""Cash-flow software that values scenarios on request, and draws its own risk-neutral paths."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, State


@dataclass(frozen=True)
class Software:
    """Most fields are the keys of model `external` that have their names."""

    drivers: tuple[str, ...]
    ranges: Mapping[str, tuple[float, float]]
    """No request goes outside them."""
    base: Mapping[str, float]
    command: tuple[str, ...] | None
    exchange: str | None
    deterministic: bool
    min_paths: int
    max_rows: int | None
    licences: int | None
    timeout: float | None
    retries: int
    items: Mapping[str, float] | None
    vouched: frozenset[str]
    corrections: tuple[str, ...]

    def inputs(self, state: State) -> Floats:
        """(scenario, driver), as a request gives them: each within its range."""
        return np.column_stack(
            [np.clip(state[name], *self.ranges.get(name, (-np.inf, np.inf))) for name in self.drivers]
        )
