"""The samples of a guided run: scenarios drawn by importance sampling, and valued in sets on shared inner normals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, State, joined_states
from scrflow.tasks.blocks.paths import Simulation, call_size
from scrflow.tasks.capital.allocation import DriversAtVar
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.mixture import Mixture
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import PROXY_LOSS, WEIGHT, Block, BlockValues, Stage, StageDesign, Valuations
from scrflow.tasks.statistic import Statistic, Summary
from scrflow.tasks.stored import AsIs, Stored, StoredFloats, UnlessEmpty, UnlessNone

_FEWEST_WIDENED = 16  # Sobol points; in a smaller set the weights add more noise than they remove
_TILE_SCENARIOS, _TILE_NUMBERS = 2**15, 2**21  # a state of many entries costs much for each call


@dataclass(frozen=True)
class Control(Stored):
    """A proxy as a control variate: its loss, under a value today that stays as it is when better ones come."""

    proxy: Proxy
    value0: float

    def losses(self, model: Model, state: State, values: Floats | None = None) -> Floats:
        """Of the proxy's values, or of others."""
        values = self.proxy.predict(state) if values is None else values
        return model.loss(state, values, self.value0, range(len(values)))


@dataclass(frozen=True)
class Focus:
    """How much a sample favours a scenario, by the proxy's loss in it. The logarithm is interpolated."""

    losses: StoredFloats
    priorities: StoredFloats
    mean: float
    """Of the priority, over the real world."""

    def __call__(self, losses: Floats) -> Floats:
        return np.asarray(np.exp(np.interp(losses, self.losses, np.log(self.priorities))))


@dataclass(frozen=True)
class SampleDesign(StageDesign):
    """How a stage's rows come by their scenarios, and which of them share inner normals.

    Attributes:
        dtypes: Of the entries of the state.
        stream: Names the outer normals, so that a stage can value again some scenarios of another.
        set_size: Rows in a set, the reference included.
        reference: The state that takes each set's first row, with a weight of 0.
        control: The proxy, for a focus or for a stage of its losses.
        focus: With it, each row draws `candidates` scenarios from the mixture, and keeps one by resampling.
        picks: The address in the stream of each row's scenario, if that is not the row's own.
    """

    dtypes: dict[str, str]
    mixture: Mixture
    stream: str
    set_size: int = 1
    reference: UnlessNone[AsIs[dict[str, float]]] = None
    control: UnlessNone[Control] = None
    focus: UnlessNone[Focus] = None
    candidates: int = 1
    picks: UnlessEmpty[tuple[int, ...]] = ()
    paths: UnlessNone[int] = None


@dataclass(frozen=True)
class Draws:
    """The scenarios of a stage. Normals are not stored, and anyone who needs them draws them again."""

    model: Model
    stage: Stage
    seed: int

    @cached_property
    def design(self) -> SampleDesign:
        return SampleDesign.of(self.stage)

    @cached_property
    def _simulation(self) -> Simulation:
        stage = replace(self.stage, stream=self.design.stream, state=self.design.dtypes)
        return Simulation(self.model, stage, self.seed)

    def _normals(self, addresses: Integers, each: int) -> Floats:
        numbers = (each * addresses[:, None] + np.arange(each)).ravel()
        return self._simulation.sampler.outer_at(self.model.dimension("outer") + 1, numbers)

    def _tile(self, rows: Integers) -> tuple[Floats, State, Floats]:
        design, each = self.design, self.design.candidates
        addresses = np.array(design.picks)[rows] if design.picks else rows
        z, weights = design.mixture.draw(self._normals(addresses, each))
        state = self._simulation.outer(z if self.stage.construction == "random-walk" else z.copy(), rows.repeat(each))
        if design.focus and design.control:
            priorities = design.focus(design.control.losses(self.model, state))
            sums = np.cumsum((priorities * weights).reshape(-1, each), axis=1)
            uniforms = np.empty((1, len(rows), 1))
            Random(self.seed, f"{design.stream}/resampling").inner(rows, 0, uniforms)
            kept = each * np.arange(len(rows)) + (sums[:, :-1] < ndtr(uniforms[0]) * sums[:, -1:]).sum(axis=1)
            z, state = z[:, kept], {name: entry[kept] for name, entry in state.items()}
            weights = sums[:, -1] / each / priorities[kept]
        if design.reference:
            is_first = rows % design.set_size == 0
            state = {name: np.where(is_first, design.reference[name], entry) for name, entry in state.items()}
            weights = weights * ~is_first
        return z, state, weights

    def tiles(self, rows: Integers) -> Iterator[tuple[Floats, State, Floats]]:
        """These rows' outer normals, states and weights, a few whole sets at a time."""
        numbers, size = 2 * self.model.dimension("outer"), self.design.set_size
        most = max(call_size(self.model, "outer", numbers), min(_TILE_SCENARIOS, _TILE_NUMBERS // numbers))
        step = size * max(most // size // self.design.candidates, 1)
        return (self._tile(rows[start : start + step]) for start in range(0, len(rows), step))

    def normals(self, rows: Integers) -> Floats:
        """(dimension, row)"""
        none = np.empty((self.model.dimension("outer"), 0))
        return np.hstack([none, *(z for z, _, _ in self.tiles(rows))])


def compute_proxy_losses(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    draws, parts = Draws(model, stage, seed), []
    assert draws.design.control is not None
    for _, state, weights in draws.tiles(np.array(stage.addresses_of(block))):
        parts.append([draws.design.control.losses(model, state), weights])
    losses, weights = np.hstack(parts)
    return BlockValues(losses[:, None, None], {WEIGHT: weights})


def compute_paired(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The rows of a set have one address, and so the same inner normals."""
    draws, rows = Draws(model, stage, seed), np.array(stage.addresses_of(block))
    parts = [{**state, WEIGHT: weights} for _, state, weights in draws.tiles(rows)]
    state = joined_states(parts, draws.design.dtypes)
    simulation, sets, control = Simulation(model, stage, seed), rows // draws.design.set_size, draws.design.control
    if control and stage.sampler == "sobol" and stage.set_paths >= _FEWEST_WIDENED and not stage.keep_paths:
        values = simulation.means(state, sets, stage.paths_of(block), stage.batch_paths, control.proxy.predict(state))
    else:
        values = simulation.values(state, sets, stage.paths_of(block))
    kept = state | joined_states(parts, [WEIGHT])
    if control:
        kept[PROXY_LOSS] = control.losses(model, state)
    return BlockValues(values, {name: kept[name] for name in stage.state} if block.column == 0 else {})


@dataclass(frozen=True)
class Valued:
    """A sample's scenarios with their values, without the rows of the reference.

    Attributes:
        values: (batch, scenario). A sample has one batch, or two halves.
        chances: The real-world chance that each scenario stands for.
        set_size: The consecutive scenarios that share their inner normals.
        paths: Of each scenario, in all batches together.
        reference: (batch, scenario): the reference's values in each scenario's set, or zeros if it has none.
        normals: Gives the outer normals of some scenarios. None if the valuations were made elsewhere.
    """

    state: State
    values: Floats
    chances: Floats
    set_size: int
    paths: int
    reference: Floats
    normals: Callable[[Integers], Floats] | None = None

    @classmethod
    def of(cls, draws: Draws, found: Valuations) -> "Valued":
        design, rows = draws.design, np.arange(len(found.scenarios))
        rows = rows[rows % design.set_size > 0] if design.reference else rows
        own, size = found.take(rows), design.set_size - bool(design.reference)
        reference = found.batch_means[rows - rows % design.set_size].T * bool(design.reference)
        chances, paths = own.extras[WEIGHT] / len(rows), draws.stage.paths
        return cls(own.state, own.batch_means.T, chances, size, paths, reference, lambda at: draws.normals(rows[at]))

    @property
    def sets(self) -> Integers:
        return np.arange(len(self.chances)) // self.set_size

    def paired(self, multiple: float, mean: float) -> Floats:
        """The values, less this multiple of the reference's noise. `mean` is the reference's true value."""
        return self.values - multiple * (self.reference - mean)


@dataclass(frozen=True)
class AsPaired(Generic[Summary]):
    """A statistic of a stage's scenarios with these `chances`, and with each policy's values paired.

    `means` are the reference's true values by policy, or None if the stage has no reference. Each scenario goes by the
    number of its set, so that a statistic which leaves some out leaves out whole sets.
    """

    statistic: Statistic[Summary]
    set_size: int
    multiple: float
    means: Floats | None
    chances: Floats

    def summarise(self, model: Model, valuations: Valuations) -> Summary:
        rows, size = np.arange(len(valuations.scenarios)), self.set_size
        if self.means is not None:
            noise = valuations.values[rows - rows % size] - self.means
            valuations = replace(valuations, values=valuations.values - self.multiple * noise).take(
                rows[rows % size > 0]
            )
        sets = valuations.scenarios // size
        chances = self.chances[valuations.scenarios - (0 if self.means is None else sets + 1)]
        return self.statistic.summarise(
            model, replace(valuations, scenarios=sets, extras={**valuations.extras, WEIGHT: chances})
        )

    def combine(self, first: Summary, second: Summary) -> Summary:
        return self.statistic.combine(first, second)


@dataclass(frozen=True)
class ProxyDrivers:
    """Of a stage of the proxy's losses: the sums of the `drivers` near its VaR. Those scenarios are drawn again."""

    drivers: DriversAtVar
    stage: Stage
    seed: int

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        is_near = np.abs(self.drivers.window.distances(valuations.mean())) < 1
        near, first, sums = valuations.take(np.union1d(np.flatnonzero(is_near), [0])), 0, []
        for _, state, weights in Draws(model, self.stage, self.seed).tiles(near.scenarios):
            own, first = near.take(slice(first, first + len(weights))), first + len(weights)
            sums.append(self.drivers.sums(own.scenarios, state, own.mean(), weights))
        return np.asarray(np.sum(sums, axis=0))

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second
