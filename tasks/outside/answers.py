"""Makes blocks from the software's answers, with the same functions that simulate any other model.

A block is tried with the answers at hand. If some are lacking it is thrown away, and the rows that it wanted are
asked for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.items import Line
from scrflow.tasks.outside.rows import SPLIT_SCENARIOS, Rows, as_asked, can_split, is_by_item, means_of, seeds_at
from scrflow.tasks.outside.software import Software
from scrflow.tasks.stage import Block, BlockValues, Stage, Valuations

_FEWEST_REPEATS = 32  # fewer could all be equal by chance, where most paths pay nothing


class Answers:
    """All that a run believes, whatever request each came in."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self._parts: list[Floats] = []
        """Each is (row, column). A place counts through them all."""
        self._repeats = self._equal_repeats = 0

    def __len__(self) -> int:
        return len(self._places)

    def add(self, rows: Rows, columns: Floats) -> None:
        """`columns` are as `Answer.columns`. NaN is no answer."""
        values, first = columns[:, 0], sum(map(len, self._parts))
        for place, (identity, value) in enumerate(zip(rows.identities(), values.tolist(), strict=True), start=first):
            if not math.isnan(value):
                self._places.setdefault(identity, place)
        self._parts.append(columns)
        gaps = np.diff(values, prepend=np.nan)[rows.is_repeat()]
        self._repeats += int(np.isfinite(gaps).sum())
        self._equal_repeats += int((gaps == 0).sum())

    def _columns(self, rows: Rows, wanted: slice) -> Floats:
        places = np.full(len(rows), -1)
        if self._places:
            places[:] = [self._places.get(identity, -1) for identity in rows.identities()]
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        found = np.full((len(rows), wanted.stop - wanted.start), np.nan)
        if (is_known := places >= 0).any():
            found[is_known] = self._parts[0][places[is_known], wanted]
        return found

    def of(self, rows: Rows) -> Floats:
        """NaN where there is none."""
        return self._columns(rows, slice(0, 1))[:, 0]

    def by_line(self, rows: Rows, lines: Sequence[Line]) -> Floats:
        """(row, line), times the weights. With one line or none, that is the value."""
        if len(lines) < 2:
            return self.of(rows)[:, None]
        return np.multiply(self._columns(rows, slice(1, 1 + len(lines))), [line.weight for line in lines])

    @property
    def ignores_seed(self) -> bool | None:
        """None if too few scenarios were asked for twice."""
        if self._equal_repeats < self._repeats:
            return False
        return True if self._repeats >= _FEWEST_REPEATS else None


@dataclass(frozen=True)
class Inheritance:
    """The answers that a store had paid for when a correction set its stages aside.

    Attributes:
        hand_offs: That they took.
        samples: If the run had finished: its last two samples, whose scenarios have importance weights. The first lies
            near the quantile, and the second covers the real world.
        in_samples: Which rows are theirs.
        missed_event_chance: Of that finished run.
    """

    rows: Rows
    values: Floats
    hand_offs: int
    samples: tuple[Valuations, ...]
    in_samples: NDArray[np.bool_]
    missed_event_chance: float

    @property
    def paths(self) -> int:
        return int(self.rows.paths.sum())

    def without_samples(self) -> "Inheritance":
        return replace(self, rows=self.rows.take(~self.in_samples), values=self.values[~self.in_samples])


@dataclass
class AnsweredMeans:
    """Stands in for the simulation of inner paths during one try of a block."""

    software: Software
    drivers: DriverSpace
    answers: Answers
    seed: int
    lacking: list[Rows] = field(default_factory=list)

    def _values(self, stage: Stage, inputs: Floats, scenarios: Integers, sizes: Integers) -> Floats:
        """(scenario, row, policy), with a row for each of the `sizes`."""
        places = scenarios[:, None] * max(stage.batches, 2) + np.arange(len(sizes))
        seeds = seeds_at(self.seed, stage.stream, places.ravel())
        rows = Rows(inputs.repeat(len(sizes), axis=0), np.tile(sizes, len(scenarios)), seeds)
        values = self.answers.by_line(asked := as_asked(rows, self.software), stage.lines)
        if (unknown := np.isnan(values[:, 0])).any():
            self.lacking.append(asked.take(unknown))
        means = means_of(rows, self.software, np.where(unknown[:, None], 0.0, values))
        return means.reshape(*places.shape, values.shape[1])

    def __call__(self, stage: Stage, state: State, scenarios: Integers, sizes: Integers) -> Floats:
        """(scenario, batch, policy)"""
        software, total = self.software, int(sizes.sum())
        inputs = self.drivers.within_ranges(state, only_stated=stage.kind == "questions")
        if software.deterministic:
            return self._values(stage, inputs, scenarios, np.ones(1, np.int64)).repeat(len(sizes), axis=1)
        is_split = (scenarios < SPLIT_SCENARIOS) & can_split(stage, software)
        values = np.empty((len(scenarios), len(sizes), max(len(stage.lines), 1)))
        halves = self._values(stage, inputs[is_split], scenarios[is_split], np.full(2, total // 2))
        values[is_split] = halves.mean(axis=1, keepdims=True)
        values[~is_split] = self._values(stage, inputs[~is_split], scenarios[~is_split], sizes)
        return values


class Waiting:
    """The blocks that lack answers."""

    def __init__(
        self,
        model: Model,
        software: Software,
        seed: int,
        answers: Answers,
        deliver: Callable[[Stage, Block, BlockValues], None],
    ) -> None:
        self._model, self._software = Model(model.implementation), software
        self._drivers = Drivers.of(model).requested
        self._seed, self._answers, self._deliver = seed, answers, deliver
        self._blocks: list[tuple[Stage, Block]] = []

    def add(self, stage: Stage, blocks: list[Block]) -> None:
        self._blocks += [(stage, block) for block in blocks]

    @property
    def kinds(self) -> set[str]:
        """Of their stages."""
        return {stage.kind for stage, _ in self._blocks}

    def _try_all(self) -> list[Rows]:
        """The rows that are lacking. A stage by item wants the same as its original, unless that is stored already."""
        left, wanted, by_item = [], list[Rows](), list[Rows]()
        for stage, block in self._blocks:
            means = AnsweredMeans(self._software, self._drivers, self._answers, self._seed)
            self._model.answered_means = means
            computed = compute_block(self._model, stage, block, self._seed)
            if means.lacking:
                left.append((stage, block))
                (by_item if is_by_item(stage) else wanted).extend(means.lacking)
            else:
                self._deliver(stage, block, computed)
        self._blocks = left
        return wanted or by_item

    def settle(self, name: str | None, ask: Callable[[Rows], None]) -> None:
        """Finish the stage of this name, or all. Whatever other stages want goes into the same requests.

        `ask` adds the answers to all of its rows, or raises.
        """

        def is_due() -> bool:
            return any(name in (None, stage.name) for stage, _ in self._blocks)

        while is_due():
            wanted = self._try_all()
            if is_due():
                ask(Rows.joined(wanted))
