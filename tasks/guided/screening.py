"""A survey row as several tasks: each screens some of its candidates, and the last picks one and values it."""

import math
from collections.abc import Sequence

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.blocks import RIVALS, RowsDesign, compute_rows, screened
from scrflow.tasks.stage import Block, BlockValues, Stage


def least_share(stage: Stage) -> int | None:
    """Half as long as the last task, which no sharing shortens."""
    if RIVALS not in stage.state or not (design := RowsDesign.of(stage)).is_survey:
        return None
    screen = design.steering.screen
    return math.ceil(stage.paths**2 / (stage.paths + screen.candidates * screen.paths) / 2) if screen.paths else None


def shares(stage: Stage, row: int, size: int) -> list[range]:
    screen = RowsDesign.of(stage).steering.screen
    step = math.ceil(size / stage.paths * (stage.paths / screen.paths + screen.candidates))
    return [range(screen.candidates)[start : start + step] for start in range(0, screen.candidates, step)]


def compute_share(model: Model, stage: Stage, row: int, share: range, seed: int) -> Floats:
    simulation, design = Simulation(model, stage, seed), RowsDesign.of(stage)
    (address,), screen = stage.addresses_of(Block(row, 0)), design.steering.screen
    z, _ = design.candidates(model, stage, seed, np.array([address]))
    state = simulation.outer(z[:, share.start : share.stop], np.full(len(share), address))
    return screened(simulation, screen, state, screen.addresses(np.array([address]), np.array(share)), seed)


def join_shares(model: Model, stage: Stage, block: Block, shares: Sequence[Floats], seed: int) -> BlockValues:
    return compute_rows(model, stage, block, seed, np.concatenate(shares))
