"""The rows that are valued for a question. Rows that are compared with each other have the same inner normals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, State, joined_states
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.capital.case import Case
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.reverse.sampling import Aimed, OnRays
from scrflow.tasks.correction.world import STREAM, World
from scrflow.tasks.sampling.samplers import Random
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage, StageDesign
from scrflow.tasks.stored import Stored, StoredIntegers, UnlessNone

SET = f"{EXTRA}set"
"""Rows with one number here have the same inner normals."""

LINE_STEPS = 3  # the order of the risks within a third of a line hardly matters, and a shorter step is noisier
_NEAR_SHARE, _FAR_SHARE = 0.65, 0.25  # of a sample: near the proxy's quantile, and far out in any driver
_FOCUS_WIDTH = 1.5  # as guided's, halfway between that for a good proxy and that for a poor one
_CLASSES = 4  # of priority for each halving, so that a store keeps a small whole number for a scenario
_TILE_NUMBERS = 2**20  # of states at once
_LINE_SETS = 2**20  # the first of their sets, past those of any sample


def _ranks(values: Floats) -> Floats:
    """The chance of a value that is at least as large. Equal values share the middle of their ranks."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((len(values) - np.cumsum(counts) + (counts + 1) / 2)[places] / len(values))


@dataclass(frozen=True)
class Reach:
    """How far out each scenario's furthest driver lies, by the `ends` (3, driver) and middle of each one's range."""

    names: tuple[str, ...]
    ends: Floats

    def __call__(self, model: Model, state: State, numbers: Integers) -> Floats:
        found = np.zeros(len(numbers))
        for name, (low, middle, high) in zip(self.names, self.ends.T.tolist(), strict=True):
            gaps, least = state[name].astype(np.float64) - middle, max(1e-3 * (high - low), 1e-100)
            np.maximum(found, np.maximum(gaps / max(high - middle, least), -gaps / max(middle - low, least)), out=found)
        return found


@dataclass(frozen=True)
class PickedScenarios(Stored):
    """Scenarios out of the first `pool`, by priority sampling (Duffield, Lund and Thorup 2005).

    A scenario has one random key in every case, so cases that are alike pick nearly the same scenarios.
    Its priority is 2^(-class / 4), and it had the chance priority / threshold of being picked, or else 1.
    """

    pool: int
    numbers: StoredIntegers
    classes: StoredIntegers
    threshold: float

    @classmethod
    def of(cls, seed: int, level: float, losses: Floats, reaches: Floats, count: int) -> "PickedScenarios":
        """The proxy may be wrong about where the tail lies, so part of the sample does not rest on it."""
        tail = min(level, 1 - level)
        ranks = np.maximum(_ranks(losses if level >= 0.5 else -losses) / tail, 1.0)
        near, far = 1 / ranks / (1 + (np.log(ranks) / _FOCUS_WIDTH) ** 2), 1 / np.maximum(_ranks(reaches), tail)
        priorities = _NEAR_SHARE * near / near.mean() + _FAR_SHARE * far / far.mean() + 1 - _NEAR_SHARE - _FAR_SHARE
        classes = np.rint(-_CLASSES * np.log2(priorities)).astype(np.int64)
        return cls(len(losses), np.arange(len(losses)), classes, 0.0).fewer(seed, count)

    def fewer(self, seed: int, count: int) -> "PickedScenarios":
        """Those that a sample of this size would have had."""
        if count >= len(self.numbers):
            return self
        uniforms = ndtr(Random(seed, f"{STREAM}/picks").outer(1, range(self.pool))[0][self.numbers])
        keys = 2.0 ** (-self.classes / _CLASSES) / uniforms
        order = np.argpartition(-keys, count)
        kept = np.sort(order[:count])
        return PickedScenarios(self.pool, self.numbers[kept], self.classes[kept], float(keys[order[count]]))

    @property
    def chances(self) -> Floats:
        """The real-world chance that each stands for."""
        return np.asarray(np.maximum(self.threshold * 2.0 ** (self.classes / _CLASSES), 1.0) / self.pool)


def _taken(state: State, rows: Integers) -> State:
    return {name: entry[rows] for name, entry in state.items()}


@dataclass(frozen=True)
class CaseRows(Stored):
    """A case's picked scenarios. Scenario s is in set s mod `sets`, and each set also has a row at the case's start."""

    case: Case
    picks: PickedScenarios
    sets: int

    @cached_property
    def _order(self) -> Integers:
        """The rows, set by set. They are numbered as the starts, and then the picks."""
        return np.argsort(np.append(np.arange(self.sets), self.picks.numbers % self.sets), kind="stable")

    def __len__(self) -> int:
        return self.sets + len(self.picks.numbers)

    def rows(self, model: Model, world: World, some: slice) -> tuple[State, Integers]:
        """Their states and sets."""
        order = self._order[some]
        is_start, states = order < self.sets, [world.at_points(model, [self.case.start])]
        numbers = self.picks.numbers[np.maximum(order - self.sets, 0)]
        if not is_start.all():
            states.append(world.under(model, self.case, numbers[~is_start]))
        state = _taken(joined_states(states, world.dtypes), np.where(is_start, 0, np.cumsum(~is_start)))
        return state, np.where(is_start, order, numbers % self.sets)

    def changes(self, values: Floats) -> Floats:
        """From the rows' values (..., row): each pick's, less the start's in its set."""
        values = values[..., np.argsort(self._order)]
        return values[..., self.sets :] - values[..., self.picks.numbers % self.sets]


@dataclass(frozen=True)
class Points(Stored):
    """The base and then these points, in each of the `sets`."""

    points: tuple[dict[str, float], ...]
    sets: int

    def __len__(self) -> int:
        return self.sets * (1 + len(self.points))

    def rows(self, model: Model, world: World, some: slice) -> tuple[State, Integers]:
        sets, places = np.divmod(np.arange(len(self))[some], 1 + len(self.points))
        return _taken(world.at_points(model, [{}, *self.points]), places), sets

    def by_set(self, values: Floats) -> Floats:
        """(..., row) to (..., set, 1 + point)"""
        return values.reshape(*values.shape[:-1], self.sets, -1)


@dataclass(frozen=True)
class Lines(Stored):
    """For each pick, one step of the line to it from the base. The risks take that step in turn, in a random order.

    So a pick has a row before the step and one after each risk, and is a set of its own.
    """

    picks: PickedScenarios
    risks: tuple[tuple[str, ...], ...]

    def __len__(self) -> int:
        return len(self.picks.numbers) * (1 + len(self.risks))

    def _turns(self, seed: int, numbers: Integers) -> Integers:
        """(risk, pick): each one's place in the order."""
        Random(seed, f"{STREAM}/lines").inner(numbers, 0, keys := np.empty((len(self.risks), len(numbers), 1)))
        return keys[:, :, 0].argsort(axis=0).argsort(axis=0)

    def rows(self, model: Model, world: World, some: slice) -> tuple[State, Integers]:
        picks, taken = np.divmod(np.arange(len(self))[some], 1 + len(self.risks))
        numbers, own = self.picks.numbers[picks[0] : picks[-1] + 1], picks - picks[0]
        ends, drivers = world.drawn(model, numbers), dict[str, Floats]()
        for names, turns in zip(self.risks, self._turns(world.seed, numbers), strict=True):
            shares = (picks % LINE_STEPS + (turns[own] < taken)) / LINE_STEPS
            drivers |= {name: world.base[name] + shares * (ends[name][own] - world.base[name]) for name in names}
        return world.at(model, drivers), _LINE_SETS + numbers[own]

    def parts(self, seed: int, losses: Floats) -> Floats:
        """From the rows' losses: (risk, pick), whose mean over the steps is each risk's part of the whole line."""
        rises = np.diff(losses.reshape(-1, 1 + len(self.risks))).T
        return LINE_STEPS * np.take_along_axis(rises, self._turns(seed, self.picks.numbers), axis=0)


@dataclass(frozen=True)
class NamedRows(Stored):
    """One of the kinds, under the name by which a run finds it again."""

    name: str
    tail: UnlessNone[CaseRows] = None
    points: UnlessNone[Points] = None
    lines: UnlessNone[Lines] = None
    aimed: UnlessNone[Aimed] = None
    on_rays: UnlessNone[OnRays] = None

    @property
    def kind(self) -> CaseRows | Points | Lines | Aimed | OnRays:
        return next(own for own in (self.tail, self.points, self.lines, self.aimed, self.on_rays) if own is not None)


@dataclass(frozen=True)
class SamplesDesign(StageDesign):
    """A stage's rows are those of one sample after another."""

    world: World
    samples: tuple[NamedRows, ...]


def spans_of(samples: Sequence[NamedRows]) -> list[slice]:
    ends = np.cumsum([len(sample.kind) for sample in samples]).tolist()
    return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    design, rows, simulation = SamplesDesign.of(stage), stage.scenarios_of(block), Simulation(model, stage, seed)
    step, values, sets = max(_TILE_NUMBERS // len(design.world.dtypes), 1), [], []
    for sample, span in zip(design.samples, spans_of(design.samples), strict=True):
        own = range(max(rows.start, span.start) - span.start, min(rows.stop, span.stop) - span.start)
        for start in own[::step]:
            state, numbers = sample.kind.rows(model, design.world, slice(start, min(start + step, own.stop)))
            values.append(simulation.values(state, numbers, stage.paths_of(block)))
            sets.append(numbers)
    return BlockValues(np.concatenate(values), {SET: np.concatenate(sets)} if block.column == 0 else {})
