"""Real-world scenarios, each valued by inner paths or by the closed form."""

import numpy as np

from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, BlockValues, Stage


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, scenarios = Simulation(model, stage, seed), stage.addresses_of(block)
    state = simulation.real_world(scenarios)
    values = simulation.values(state, np.arange(scenarios.start, scenarios.stop, dtype=np.int64), stage.paths_of(block))
    return BlockValues(values, state if block.column == 0 else {})
