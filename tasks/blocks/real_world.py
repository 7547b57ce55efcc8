"""Real-world scenarios, each valued by inner paths or by the closed form."""

import numpy as np

from scrflow.tasks.arrays import State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, BlockValues, Stage


def valued(simulation: Simulation, state: State, block: Block) -> BlockValues:
    """The block's scenarios, which have this state."""
    scenarios, paths = simulation.stage.addresses_of(block), simulation.stage.paths_of(block)
    values = simulation.values(state, np.arange(scenarios.start, scenarios.stop, dtype=np.int64), paths)
    return BlockValues(values, state if block.column == 0 else {})


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation = Simulation(model, stage, seed)
    return valued(simulation, simulation.real_world(stage.addresses_of(block)), block)
