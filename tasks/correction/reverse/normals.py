"""From the normals that `outer` takes to a state, and to a proxy's loss."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, State, joined_states
from scrflow.tasks.blocks.paths import call_size
from scrflow.tasks.capital.loss import Loss, ProxyLoss
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers

FURTHEST = 8.0
"""In deviations. The chance beyond is 6e-16, and further out a normal's probability rounds to 1."""

Surface: TypeAlias = Callable[[Floats], Floats]
"""From normals (dimension, n) to losses (n,)."""

_TILE_NUMBERS = 2**21


def tiles(count: int, dimension: int) -> Iterator[slice]:
    step = max(_TILE_NUMBERS // dimension, 1)
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True)
class Normals:
    """A model's real world as a function of its normals. `dtypes` are those of the state's entries."""

    model: Model
    dtypes: dict[str, str]

    @cached_property
    def dimension(self) -> int:
        if self.model.has("outer"):
            return self.model.dimension("outer")
        law = Drivers.of(self.model).law
        assert law is not None
        return law.dimension

    def drawn(self, z: Floats) -> State:
        model, drivers, z = self.model, Drivers.of(self.model), z.clip(-FURTHEST, FURTHEST)
        if not model.has("outer"):
            assert drivers.law is not None
            return drivers.whole_state(drivers.law.real_world(z), self.dtypes)
        step = max(call_size(model, "outer", len(z) + len(self.dtypes)), _TILE_NUMBERS // len(z))
        parts = (np.ascontiguousarray(z[:, start : start + step]) for start in range(0, z.shape[1], step))
        return joined_states([model.outer(part, range(part.shape[1])) for part in parts], self.dtypes)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """To which outside software keeps."""
        return Drivers.of(self.model).requested.stated_ranges if self.model.takes_requests else {}

    def state(self, z: Floats) -> State:
        """As it is valued."""
        state = self.drawn(z)
        return {**state, **{name: state[name].clip(*ends) for name, ends in self.ranges.items()}}


def unbounded(loss: Loss) -> Loss:
    """A proxy may be held within the values that it was fitted on, and a reverse stress often lies beyond them."""
    return replace(loss, proxy=replace(loss.proxy, bounds=None)) if isinstance(loss, ProxyLoss) else loss


@dataclass(frozen=True)
class ProxyOfNormals:
    normals: Normals
    loss: Loss

    def at(self, state: State) -> Floats:
        return np.asarray(self.loss(self.normals.model, state, state)[0])

    def __call__(self, z: Floats) -> Floats:
        return np.concatenate([self.at(self.normals.state(z[:, some])) for some in tiles(z.shape[1], len(z))])
