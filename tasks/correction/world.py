"""Real-world scenarios by number. All cases draw the same ones, and none is stored."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State, count_of, joined_states, power_of_two
from scrflow.tasks.blocks.paths import call_size
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.guided.estimate import PROXY_REPLICATES
from scrflow.tasks.sampling.construction import constructor
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Block, BlockValues, Stage, Valuations
from scrflow.tasks.stored import Stored

STREAM = "questions"
REPLICATES = PROXY_REPLICATES
"""Scenario s belongs to replicate s mod this, with the inner normals that it is valued on."""

RUN = 2**12
"""The scenarios that a row of a stage of kind "runs" stands for."""

_TILE_NUMBERS = 2**21


@functools.lru_cache(maxsize=1)
def _shuffled(count: int) -> Integers:
    """A file may be sorted. Numpy's old generator is the one whose numbers never change."""
    return np.asarray(np.random.RandomState(0).permutation(count), np.int64)


@dataclass(frozen=True)
class World(Stored):
    """A run's real world, and the way from its drivers to a state that can be valued.

    Attributes:
        dtypes: Of the entries of the state.
        base: Each driver's.
        centre: The state with which the run's own scenarios are paired. It is the base's, if that can be built.
    """

    seed: int
    sampler: str
    construction: str
    dtypes: dict[str, str]
    base: dict[str, float]
    centre: dict[str, float]

    def drawn(self, model: Model, numbers: Integers, copula: Copula | None = None) -> State:
        """For outside software they are within the drivers' ranges, as all that it is asked are until a move."""
        state = self._drawn(model, numbers, copula)
        ranges = Drivers.of(model).requested.known_ranges if model.takes_requests else {}
        return {name: entry.clip(*ranges[name]) if name in ranges else entry for name, entry in state.items()}

    def _drawn(self, model: Model, numbers: Integers, copula: Copula | None) -> State:
        drivers = Drivers.of(model)
        if (columns := drivers.scenarios) is not None:
            rows = _shuffled(count_of(columns))[numbers]
            return drivers.whole_state({name: entry[rows] for name, entry in columns.items()}, self.dtypes)
        sampler = SAMPLERS[self.sampler](self.seed, STREAM, replicates=REPLICATES)
        if copula or not model.has("outer"):
            assert drivers.law is not None
            law = replace(drivers.law, copula=copula or drivers.law.copula)
            return drivers.whole_state(law.real_world(sampler.outer_at(law.dimension, numbers)), self.dtypes)
        dimension, states = model.dimension("outer"), []
        step = max(call_size(model, "outer", dimension + len(self.dtypes)), power_of_two(2**20 // dimension, 1, 2**14))
        for start in range(0, len(numbers), step):
            z = sampler.outer_at(dimension, some := numbers[start : start + step])
            if self.construction != "random-walk":
                constructor(self.construction, model.time_grid("outer"))(z)
            states.append(model.outer(z, some))
        return joined_states(states, self.dtypes)

    def at(self, model: Model, drivers: State) -> State:
        """The state that these drivers imply. A flag or a count takes its nearest whole value."""
        typed = {
            name: entry if np.dtype(self.dtypes[name]).kind == "f" else np.rint(entry.astype(np.float64))
            for name, entry in ((name, drivers[name]) for name in self.base)
        }
        return Drivers.of(model).whole_state({k: v.astype(self.dtypes[k]) for k, v in typed.items()}, self.dtypes)

    def at_points(self, model: Model, points: Sequence[Point]) -> State:
        """The drivers that a point leaves out are at their base."""
        if not any(points):
            return {name: np.full(len(points), self.centre[name], dtype) for name, dtype in self.dtypes.items()}
        return self.at(model, joined_states([as_state({**self.base, **point}) for point in points], self.base))

    def under(self, model: Model, case: Case, numbers: Integers) -> State:
        """The states of a case's scenarios. An entry that no move changes stays as it was drawn."""
        state = self.drawn(model, numbers, case.copula)
        if case.alone is None and not case.start:
            return state
        changed = self.at(model, case.applied(model, state, self.base))
        if case.alone is not None or len(state) == len(self.base):
            return changed
        before = self.at(model, state)
        return {name: np.where(before[name] == changed[name], state[name], changed[name]) for name in state}


class ScenarioColumn(Protocol):
    def __call__(self, model: Model, state: State, numbers: Integers) -> Floats:
        """A figure for each of these scenarios."""


@dataclass(frozen=True)
class Columns:
    """Figures for the first `count` scenarios, as a statistic of a stage of kind "runs". Each part is (column, n)."""

    world: World
    copula: Copula | None
    count: int
    columns: Sequence[ScenarioColumn]

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        first, last = valuations.scenarios[[0, -1]].tolist()
        numbers, parts = np.arange(first * RUN, min((last + 1) * RUN, self.count)), []
        step = power_of_two(_TILE_NUMBERS // len(self.world.dtypes), 2**10, 2**15)
        for start in range(0, len(numbers), step):
            state = self.world.drawn(model, some := numbers[start : start + step], self.copula)
            parts.append(np.array([column(model, state, some) for column in self.columns]))
        return parts

    def combine(self, first: list[Floats], second: list[Floats]) -> list[Floats]:
        return first + second


def compute_runs(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """They hold nothing. A statistic draws their scenarios again, which is as quick as reading them."""
    return BlockValues(np.full(stage.shape_of(block), np.nan), {})


def varying(case: Case, base: Mapping[str, float]) -> tuple[str, ...]:
    return tuple(base) if case.alone is None else case.alone
