"""A stage is one simulation of (scenario, inner, policy) values. It is cut into blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.items import Line
from scrflow.tasks.stored import AsIs, NotStored, Stored, UnlessEmpty
from scrflow.tasks.stored import Document as Document

MAIN_STREAM = "main"
"""Shared by the methods' main stages, so that one seed gives each method the same outer scenarios."""

EXTRA = "scrflow_"
"""Starts the name of what a stage stores by scenario beside the model's state, such as a weight."""

WEIGHT = f"{EXTRA}weight"
"""A mean over the real world is the mean over rows of this times the quantity."""

PROXY_LOSS = f"{EXTRA}proxy_loss"
"""Stored with each scenario that corrects a proxy, for those who repeat the estimate."""

PATH_WEIGHT = f"{EXTRA}path_weight"
"""In a stage with this extra the inner paths are widened, and its values are means of weight times payoff. They
are unbiased as they stand. It holds the mean weight, with which a fit takes the weights' own noise out of them."""

Source: TypeAlias = Literal["inner", "exact", "today", "output", "projection"]
"""The model's method that gives a stage its values."""


Kind: TypeAlias = Literal[
    "real-world",  # a scenario, valued by inner paths or by the closed form
    "space-filling",  # a point of an even design over the drivers' ranges, valued by inner paths
    "given",  # a fitting scenario that was valued elsewhere
    "forecast",  # a real-world scenario with no value, for a proxy
    "validation",  # a state that the stage's design lists, valued by inner paths
    "proxy-losses",  # a weighted scenario, with a proxy's loss
    "paired",  # a weighted scenario, valued on the same inner normals as the others of its set
    "questions",  # a state that a question needs, valued in the same way
    "runs",  # a run of real-world scenarios, which a statistic draws for itself
    "adaptive",  # a scenario with an inner count of its own
    "representatives",  # a scenario, with a few policies valued by inner paths
    "regressed-groups",  # a scenario, with every group valued by regression on those policies
    "sets",  # a set of paths from today
    "managed-sets",  # the same, under several values of a management parameter
    "sparse-grid",  # a node
    "orsa-fitting",  # a state in some year, with its value or its capital
    "orsa-shocks",  # a state in some year, with its capital from few shocks and from many
    "orsa-today",  # today's state, with fresh valuations of its value, its SCR and its risk margin
    "orsa-paths",  # a real-world path, with those figures in each year by the proxies
    "orsa-checks",  # a weighted path, with them by the proxies and by valuations
    "orsa-scenario",  # a named path, with them in both ways
    "repeats",  # one whole run of a study
]
"""What a row of a stage is. These names are part of the store's format."""


class Block(NamedTuple):
    """A place in a stage's grid of chunks."""

    row: int
    column: int


@dataclass(frozen=True)
class Effort:
    """What the runner needs in order to cut a new stage into blocks by their cost."""

    path_cost: float = 1.0
    outer_cost: float = 1.0
    """The paths and the scenarios that the model evaluates for each one that is stored."""
    whole_rows: bool = False
    """Whether a block must hold all of a scenario's batches."""
    is_stated: bool = False
    """Whether the job states the blocks' size."""


@dataclass(frozen=True)
class Stage(Stored):
    """One simulation that a method asks for: its size, its random numbers, and how it is cut into blocks.

    Its values are a pure function of this record, the model and the seed. The store keeps it in the manifest, and
    its values as an array (scenario, inner, policy), where `inner` counts batches, or paths with `keep_paths`.
    A block is `block_scenarios` scenarios by `block_batches` batches. Its shape never changes a value.
    """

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
    kind: AsIs[Kind] = "real-world"
    """Unchecked when it is read, so that a store with a later release's kind still opens."""
    first: int = 0
    """The address of its first scenario, or of its first path from today, if it continues another stage."""
    replicates: int = 0
    """Scenario s belongs to the independent randomisation s mod this. With 0, each is one of its own."""
    set_paths: int = 2**32
    """Inner paths in each separately randomised Sobol set."""
    construction: str = "random-walk"
    design: Document = field(default_factory=dict)
    """What else its kind needs. Each kind has a `StageDesign` that writes and reads it, beside its block function.

    Three keys are common: "paths" gives the stage's inner paths, where they are not scenarios times paths; "set_size" a
    power of two of consecutive scenarios that a statistic must see together; and "span" the most that it should."""
    bundled: tuple[str, ...] = ()
    """Entries of the state that are stored together, since a file each would cost more than computing them."""
    lines: UnlessEmpty[tuple[Line, ...]] = ()
    """The item and fund of each of the `policies`, if it holds a balance sheet. Otherwise they are as they came."""
    effort: NotStored[Effort | None] = field(default=None, compare=False)
    """Only a plan has it, and no store. With none, the planned block shape stands."""

    @property
    def batches(self) -> int:
        return math.ceil(self.paths / self.batch_paths)

    @property
    def batch_sizes(self) -> Integers:
        return np.minimum(self.batch_paths, self.paths - self.batch_paths * np.arange(self.batches))

    @property
    def inner_paths(self) -> int:
        return int(self.design.get("paths", 0 if self.source == "exact" else self.scenarios * self.paths))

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

    @property
    def block_paths(self) -> int:
        """Of a full block."""
        return min(self.block_scenarios, self.scenarios) * min(self.block_batches * self.batch_paths, self.paths)

    def blocks(self, scenarios: range | None = None) -> Iterator[Block]:
        """The blocks that hold these scenarios, or all blocks, row by row."""
        start, stop = (0, self.scenarios) if scenarios is None else (scenarios.start, scenarios.stop)
        for row in range(start // self.block_scenarios, math.ceil(stop / self.block_scenarios)):
            for column in range(self.grid[1]):
                yield Block(row, column)

    def scenarios_of(self, block: Block) -> range:
        start = block.row * self.block_scenarios
        return range(start, min(start + self.block_scenarios, self.scenarios))

    def addresses_of(self, block: Block) -> range:
        rows = self.scenarios_of(block)
        return range(self.first + rows.start, self.first + rows.stop)

    def paths_of(self, block: Block) -> range:
        width = self.block_batches * self.batch_paths
        return range(block.column * width, min((block.column + 1) * width, self.paths))

    def shape_of(self, block: Block) -> tuple[int, int, int]:
        """The part of its chunk that a block fills."""
        width = math.ceil(len(self.paths_of(block)) / (1 if self.keep_paths else self.batch_paths))
        return len(self.scenarios_of(block)), width, len(self.policies)


class StageDesign(Stored):
    """The base of the records that `Stage.design` holds."""

    @classmethod
    def of(cls, stage: Stage) -> Self:
        return cls.from_document(stage.design)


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
    values: Floats
    """(scenario, batch, policy): the batches' means."""
    batch_sizes: Integers
    extras: State = field(default_factory=dict)

    @cached_property
    def batch_means(self) -> Floats:
        """(scenario, batch), summed over policies."""
        return self.values[:, :, 0] if self.values.shape[2] == 1 else np.asarray(self.values.sum(axis=2))

    @cached_property
    def policy_means(self) -> Floats:
        """(scenario, policy), over all paths."""
        return np.asarray((self.values * (self.batch_sizes / self.batch_sizes.sum())[:, None]).sum(axis=1))

    @property
    def path_weights(self) -> Floats | float:
        return self.extras.get(PATH_WEIGHT, 1.0)

    def mean(self, batches: Integers | slice = slice(None)) -> Floats:
        """Each scenario's mean over the paths of these batches, summed over policies."""
        sizes = self.batch_sizes[batches]
        total: Floats = (self.batch_means[:, batches] * (sizes / sizes.sum())).sum(axis=1)
        return total

    def take(self, rows: Integers | slice) -> "Valuations":
        state, extras = ({name: entry[rows] for name, entry in part.items()} for part in (self.state, self.extras))
        return Valuations(self.scenarios[rows], state, self.values[rows], self.batch_sizes, extras)
