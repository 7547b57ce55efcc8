"""The rows of a request, and the stages that need them. A row is a scenario with a number of paths and a seed."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.actuarial.scenarios.source import POINT_SHIFT
from scrflow.tasks.arrays import Floats, Integers, power_of_two
from scrflow.tasks.items import Line
from scrflow.tasks.outside.software import Software
from scrflow.tasks.stage import Stage

ROW_LIMIT = 2_000_000
"""Of a run. The coordinator holds them all."""

OWN_COLUMNS = ("id", "paths", "seed", "value")

CheckKind = Literal["repeat", "sample", "again", "near", "index"]
"""Why a row checks an earlier one. It repeats an ordinary row, a row of a group that is out of line, or a suspect; or
it is a scenario near a suspect's; or it differs from a simulation only in a fund's index."""

_MASK = 2**31 - 1
_SEEDS = _MASK - 1  # from 1 to 2^31 - 2: some generators stall on 0 or on their modulus
_MULTIPLIERS = (0x45D9F3B, 0x2C1B3C6D, 0x297A2D39)  # odd, so that each step can be undone
_BY_ITEM = "_by_item"
_BLOCK_NUMBERS = 2**21
SPLIT_SCENARIOS = 64
"""Of a stage without batches. They are asked for in two halves, which shows whether the software uses its seed."""


def _scrambled(numbers: Integers) -> Integers:
    """A permutation of the 31-bit numbers that leaves 0 where it is."""
    for multiplier in _MULTIPLIERS:
        numbers = (numbers ^ (numbers >> 15)) * multiplier & _MASK
    return numbers ^ (numbers >> 16)


def _seeds(numbers: Integers) -> Integers:
    seeds = _scrambled(numbers % _SEEDS + 1)
    return np.where(seeds > _SEEDS, _scrambled(seeds), seeds)


def seeds_at(seed: int, stream: str, places: Integers) -> Integers:
    """Distinct for distinct places in a stream, and far apart: simple generators give alike paths for near seeds."""
    start = int.from_bytes(hashlib.sha256(f"{seed} {stream}".encode()).digest()[:7])
    return _seeds(start + places)


@dataclass(frozen=True, eq=False)
class Rows:
    """Those of one scenario follow each other."""

    inputs: Floats
    """(row, driver)"""
    paths: Integers
    seeds: Integers
    """A row that is one of the `simulations` of another has its address here, as `ScenarioSource` takes it."""

    def __len__(self) -> int:
        return len(self.paths)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))

    def take(self, rows: Integers | NDArray[np.bool_]) -> "Rows":
        return Rows(self.inputs[rows], self.paths[rows], self.seeds[rows])

    def simulations(self) -> "Rows":
        """A row for each path. Those of one row are the points of its seed's Sobol set."""
        rows = np.arange(len(self)).repeat(self.paths)
        points = np.arange(len(rows)) - (np.cumsum(self.paths) - self.paths)[rows]
        return Rows(self.inputs[rows], np.ones(len(rows), np.int64), self.seeds[rows] + (points << POINT_SHIFT))

    def plain_seeds(self) -> Integers:
        """As a request gives them: each simulation has its own, for any random numbers beside the economy's."""
        points, seeds = np.divmod(self.seeds, 1 << POINT_SHIFT)
        return np.where(points > 0, _seeds(seeds + points), seeds)

    def identities(self) -> list[bytes]:
        """Equal for rows that ask the same. Another processor may round a driver's last digits otherwise."""
        rounded = np.ascontiguousarray(self.inputs, np.float32).view(np.uint32)
        table = np.column_stack([self.seeds >> 32, self.seeds, self.paths, rounded]).astype(np.uint32)
        return [row.tobytes() for row in table]

    def is_repeat(self) -> NDArray[np.bool_]:
        """Whether each row has the scenario and the paths of the row before it, and another seed."""
        same = (self.inputs[1:] == self.inputs[:-1]).all(axis=1) & (self.paths[1:] == self.paths[:-1])
        return np.concatenate([[False], same & (self.seeds[1:] != self.seeds[:-1])])

    def scenarios(self) -> Integers:
        """The number of each row's scenario, counted from 0."""
        return np.cumsum(~self.is_repeat()) - 1

    def mixed(self) -> "Rows":
        """With the scenarios in a random order, so that one part of an answer is like any other."""
        scenarios = self.scenarios()
        places = np.random.default_rng(self.seeds[0]).permutation(int(scenarios[-1]) + 1)
        return self.take(np.argsort(places[scenarios], kind="stable"))

    def dealt(self, count: int) -> list["Rows"]:
        """At most `count` parts, dealt like cards so that they cost alike.

        A scenario's rows go in twos: their gap shows the noise, and the base or the reference has too many for a part.
        """
        scenarios = self.scenarios()
        places = np.arange(len(self)) - np.searchsorted(scenarios, scenarios)
        hands = (np.cumsum(places % 2 == 0) - 1) % count
        order = np.argsort(hands, kind="stable")
        return [self.take(part) for part in np.split(order, np.flatnonzero(np.diff(hands[order])) + 1)]


def can_split(stage: Stage, software: Software) -> bool:
    return (
        stage.kind != "paired" and stage.batches == 1 and stage.paths >= 2 * software.min_paths and stage.paths % 2 == 0
    )


def as_asked(rows: Rows, software: Software) -> Rows:
    """Software that reads scenario files gets a row for each path."""
    return rows.simulations() if software.economy else rows


def means_of(rows: Rows, software: Software, values: Floats) -> Floats:
    """(row, ...), from the values of the rows `as_asked`."""
    if software.economy is None or not len(rows):
        return values
    return np.asarray((np.add.reduceat(values, np.cumsum(rows.paths) - rows.paths).T / rows.paths).T)


def is_requested(stage: Stage) -> bool:
    """Whether the software gives this stage its values."""
    return stage.source == "inner" and stage.inner_paths > 0


def by_item(stage: Stage, lines: tuple[Line, ...], suffix: str = "") -> Stage:
    """A second stage of the same rows, which keeps their answers apart by line. It costs the software nothing."""
    scenarios = min(stage.block_scenarios, power_of_two(_BLOCK_NUMBERS / (stage.batches * len(lines)), 1))
    name, labels = f"{stage.name}{_BY_ITEM}{suffix}", tuple(line.label for line in lines)
    return replace(stage, name=name, lines=lines, policies=labels, block_scenarios=scenarios)


def is_by_item(stage: Stage) -> bool:
    """Whether `by_item` made it, so that its rows and paths are another stage's."""
    return bool(stage.lines) and _BY_ITEM in stage.name
