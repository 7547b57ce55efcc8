"""Scenarios drawn by importance sampling: valued by the guide alone, or picked by it and given inner paths."""

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.blocks.paths import Simulation, tile_paths
from scrflow.tasks.models.contract import Model
from scrflow.tasks.multilevel.guide import Aim, Guide
from scrflow.tasks.multilevel.mixture import Mixture
from scrflow.tasks.sampling.samplers import SAMPLERS, Random
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage

WEIGHT = f"{EXTRA}weight"
"""A mean over the real world is the mean over rows of this times the quantity."""

EXTRAS = {WEIGHT: "float64"}


_FEWEST_WIDENED = 16  # in a smaller set the weights add more noise than they remove


def _tiles(model: Model, rows: range, each: int) -> list[range]:
    step = max(tile_paths(2 * model.dimension("outer") + 4) // each, 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def _addresses(rows: range) -> Integers:
    return np.arange(rows.start, rows.stop, dtype=np.int64)


def mixture_points(simulation: Simulation, rows: range) -> tuple[Floats, Floats]:
    """The outer normals of a stage's rows, and their weights."""
    normals = simulation.sampler.outer(simulation.model.dimension("outer") + 1, rows)
    return Mixture(**simulation.stage.design["mixture"]).draw(normals)


def compute_guide(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The values are the guide's losses."""
    simulation, guide = Simulation(model, stage, seed), Guide.from_document(stage.design["guide"])
    losses, weights = [], []
    for rows in _tiles(model, stage.addresses_of(block), 1):
        z, weight = mixture_points(simulation, rows)
        state = simulation.outer(z, rows)
        losses.append(model.loss(state, guide(state), stage.design["value0"], rows))
        weights.append(weight)
    return BlockValues(np.concatenate(losses)[:, None, None], {WEIGHT: np.concatenate(weights)})


def _picked(simulation: Simulation, rows: range, seed: int) -> tuple[State, Floats]:
    """Each row draws candidates of its own and keeps one, so rows are independent and need no list."""
    model, stage, design = simulation.model, simulation.stage, simulation.stage.design
    addresses, each = _addresses(rows), design["candidates"]
    normals = np.empty((model.dimension("outer") + 1, len(rows), each))
    SAMPLERS[stage.sampler](seed, f"{stage.stream}/candidates").inner(addresses, 0, normals)
    z, weights = Mixture(**design["mixture"]).draw(normals.reshape(len(normals), -1))
    state = simulation.outer(z, addresses.repeat(each))
    losses = model.loss(state, Guide.from_document(design["guide"])(state), design["value0"], addresses.repeat(each))
    uniforms = ndtr(Random(seed, f"{stage.stream}/pick").outer(1, rows)[0])
    picked, weight = Aim(**design["aim"]).pick(losses.reshape(-1, each), weights.reshape(-1, each), uniforms)
    return {name: entry[np.arange(len(rows)) * each + picked] for name, entry in state.items()}, weight


def compute_steered(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """With no guide in its design, a row is simply a draw from the mixture."""
    simulation, addresses = Simulation(model, stage, seed), stage.addresses_of(block)
    parts = []
    for rows in _tiles(model, addresses, stage.design.get("candidates", 1)):
        if "guide" in stage.design:
            parts.append(_picked(simulation, rows, seed))
        else:
            z, weights = mixture_points(simulation, rows)
            parts.append((simulation.outer(z, rows), weights))
    state = {name: np.concatenate([part[0][name] for part in parts]) for name in simulation.state}
    if (
        "guide" in stage.design
        and stage.sampler == "sobol"
        and stage.set_paths >= _FEWEST_WIDENED
        and not stage.keep_paths
    ):
        guesses = Guide.from_document(stage.design["guide"])(state)
        values = simulation.means(state, _addresses(addresses), stage.paths_of(block), stage.batch_paths, guesses)
    else:
        values = simulation.values(state, _addresses(addresses), stage.paths_of(block))
    return BlockValues(values, state | {WEIGHT: np.concatenate([p[1] for p in parts])} if block.column == 0 else {})
