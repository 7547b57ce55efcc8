"""A stage is one simulation of (scenario, inner, policy) values. It is cut into blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State

MAIN_STREAM = "main"
"""Shared by the methods' main stages, so that one seed gives each method the same outer scenarios."""

Source: TypeAlias = Literal["inner", "exact", "today"]
"""The model's method that gives a stage its values."""


class Block(NamedTuple):
    """A place in a stage's grid of chunks."""

    row: int
    column: int


@dataclass(frozen=True)
class Stage:
    name: str
    source: Source
    stream: str
    """Names its random numbers."""
    sampler: str
    scenarios: int
    paths: int
    """For each scenario; a closed form counts as one."""
    batch_paths: int
    """Batches are independent of each other. Only the last can be shorter."""
    keep_paths: bool
    policies: tuple[str, ...]
    state: dict[str, str]
    """The dtype of each entry."""
    block_scenarios: int
    block_batches: int

    @property
    def batches(self) -> int:
        return math.ceil(self.paths / self.batch_paths)

    @property
    def batch_sizes(self) -> Integers:
        return np.minimum(self.batch_paths, self.paths - self.batch_paths * np.arange(self.batches))

    @property
    def inner_paths(self) -> int:
        return 0 if self.source == "exact" else self.scenarios * self.paths

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.scenarios, self.paths if self.keep_paths else self.batches, len(self.policies)

    @property
    def chunk_shape(self) -> tuple[int, int, int]:
        width = self.block_batches * (self.batch_paths if self.keep_paths else 1)
        return self.block_scenarios, min(width, self.shape[1]), len(self.policies)

    @property
    def grid(self) -> tuple[int, int]:
        return math.ceil(self.scenarios / self.block_scenarios), math.ceil(self.batches / self.block_batches)

    @property
    def block_count(self) -> int:
        return math.prod(self.grid)

    def blocks(self, scenarios: range | None = None) -> Iterator[Block]:
        """The blocks that hold these scenarios, or all blocks, row by row."""
        start, stop = (0, self.scenarios) if scenarios is None else (scenarios.start, scenarios.stop)
        for row in range(start // self.block_scenarios, math.ceil(stop / self.block_scenarios)):
            for column in range(self.grid[1]):
                yield Block(row, column)

    def scenarios_of(self, block: Block) -> range:
        start = block.row * self.block_scenarios
        return range(start, min(start + self.block_scenarios, self.scenarios))

    def paths_of(self, block: Block) -> range:
        width = self.block_batches * self.batch_paths
        return range(block.column * width, min((block.column + 1) * width, self.paths))

    def shape_of(self, block: Block) -> tuple[int, int, int]:
        """The part of its chunk that a block fills."""
        width = math.ceil(len(self.paths_of(block)) / (1 if self.keep_paths else self.batch_paths))
        return len(self.scenarios_of(block)), width, len(self.policies)


@dataclass(frozen=True)
class BlockValues:
    """What one block computes. Only the first block of a row carries the state."""

    values: Floats
    """(scenario, inner, policy)"""
    state: State


@dataclass(frozen=True)
class Valuations:
    """Consecutive scenarios of a finished stage, as a statistic sees them."""

    scenarios: Integers
    state: State
    batch_means: Floats
    """(scenario, batch), summed over policies."""
    batch_sizes: Integers

    def mean(self, batches: Integers | slice = slice(None)) -> Floats:
        """Each scenario's mean over the paths of these batches."""
        sizes = self.batch_sizes[batches]
        total: Floats = (self.batch_means[:, batches] * (sizes / sizes.sum())).sum(axis=1)
        return total

    def take(self, rows: Integers | slice) -> "Valuations":
        state = {name: entry[rows] for name, entry in self.state.items()}
        return Valuations(self.scenarios[rows], state, self.batch_means[rows], self.batch_sizes)
