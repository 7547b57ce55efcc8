"""Real-world scenarios, each valued by inner paths or by the closed form."""

import numpy as np

from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import PATH_WEIGHT, Block, BlockValues, Stage


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, scenarios = Simulation(model, stage, seed), stage.addresses_of(block)
    state = simulation.real_world(scenarios)
    addresses = np.arange(scenarios.start, scenarios.stop, dtype=np.int64)
    if PATH_WEIGHT not in stage.state:
        values = simulation.values(state, addresses, stage.paths_of(block))
    else:
        values = simulation.means(state, addresses, stage.paths_of(block), stage.batch_paths, np.zeros(len(addresses)))
        if block.column == 0:
            state = {**state, PATH_WEIGHT: simulation.mean_weights(addresses, range(stage.paths))}
    return BlockValues(values, state if block.column == 0 else {})
