"""One round of a sparse grid: a row for each node."""

import numpy as np

from scrflow.tasks.blocks.paths import Simulation, tile_paths
from scrflow.tasks.models.contract import Model
from scrflow.tasks.sampling.sparse_grid import nodes
from scrflow.tasks.stage import Block, BlockValues, Stage


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, rows, dimension = Simulation(model, stage, seed), stage.scenarios_of(block), model.dimension("today")
    values, step = np.empty(stage.shape_of(block)), tile_paths(dimension + len(stage.policies))
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        z = simulation.construct("today", nodes(stage.design["indices"], dimension, some))
        values[start : start + step, 0] = model.today(z[:, :, None], some, lambda: None, stage.source)[:, :, 0].T
    return BlockValues(values, {})
