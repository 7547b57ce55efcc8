"""One round of a sparse grid: a row for each node."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.paths import Simulation, call_size
from scrflow.tasks.blocks.sets import output_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.sampling.sparse_grid import Index, nodes
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign, Valuations


@dataclass(frozen=True)
class GridDesign(StageDesign):
    indices: Sequence[Index]
    """Those whose nodes this round adds."""


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, rows, dimension = Simulation(model, stage, seed), stage.scenarios_of(block), model.dimension("today")
    values, step = np.empty(stage.shape_of(block)), call_size(model, stage.source, dimension + len(stage.policies))
    indices = GridDesign.of(stage).indices
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        z = simulation.construct("today", nodes(indices, dimension, some))
        values[start : start + step, 0] = model.today(z[:, :, None], some, lambda: None, stage.source)[:, :, 0].T
    return BlockValues(values, {})


@dataclass(frozen=True)
class Outputs:
    """The output at each node."""

    source: str

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        return output_of(self.source, valuations.policy_means.T)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return np.concatenate([first, second])


@dataclass(frozen=True)
class WeightedSums:
    """Of each column, over the nodes."""

    weights: Floats

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        return np.asarray((valuations.policy_means * self.weights[valuations.scenarios, None]).sum(axis=0))

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second
