"""The rows of the proxy workflow: fitting scenarios, real-world scenarios with no value, and chosen points."""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks import sets
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.blocks.real_world import valued
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.drivers.space import Ranges, space_filling
from scrflow.tasks.estimate import t95
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Block, BlockValues, Stage, StageDesign
from scrflow.tasks.stored import StoredFloats

DESIGN_STREAM = "design"
_NODES = 5  # values of a management parameter at which today's value is simulated, beside its base


@dataclass(frozen=True)
class ValidationDesign(StageDesign):
    state: dict[str, list[float]]
    """Each entry's value in every row."""


@dataclass(frozen=True)
class ForecastDesign(StageDesign):
    """Of a forecast under another copula than the model's. One under the model's own has no design."""

    correlation: StoredFloats
    degrees_of_freedom: float | None


@dataclass(frozen=True)
class ManagedDesign(StageDesign):
    paths: int
    parameter: str
    values: list[float]
    """One for each column, starting with the parameter's base."""
    policies: tuple[str, ...]
    """The model's own, which each column sums."""


def design_points(ranges: Ranges, sampler: str, seed: int, replicates: int, scenarios: range) -> dict[str, Floats]:
    z = SAMPLERS[sampler](seed, DESIGN_STREAM, replicates=replicates).outer(len(ranges), scenarios)
    return space_filling(ranges, z)


def compute_space_filling(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Scenarios spread evenly over the drivers' ranges, valued by inner paths."""
    simulation, drivers = Simulation(model, stage, seed), Drivers.of(model)
    ranges = drivers.ranges
    # The inner paths continue the design's Sobol coordinates, of which there may be more than outer() takes.
    simulation.sampler = SAMPLERS[stage.sampler](
        seed, stage.stream, replicates=stage.replicates, set_paths=stage.set_paths, outer_dimension=len(ranges)
    )
    points = design_points(ranges, stage.sampler, seed, stage.replicates, stage.scenarios_of(block))
    return valued(simulation, drivers.whole_state(points, stage.state), block)


def compute_validation(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """The states that the stage's design lists, valued by inner paths."""
    rows, listed = stage.scenarios_of(block), ValidationDesign.of(stage).state
    state = {name: np.array(listed[name][rows.start : rows.stop], dtype) for name, dtype in stage.state.items()}
    return valued(Simulation(model, stage, seed), state, block)


def compute_given(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Fitting scenarios that were valued elsewhere."""
    assert model.given is not None
    held, sample = stage.scenarios_of(block), model.given.fitting
    assert sample.values is not None
    rows = slice(held.start, held.stop)
    return BlockValues(sample.values[rows, None, None], {name: sample.state[name][rows] for name in stage.state})


def compute_forecast(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Real-world scenarios alone. Their values are NaN: the stage outlives any one fit."""
    rows, drivers = stage.scenarios_of(block), Drivers.of(model)
    if (columns := drivers.scenarios) is not None:
        state = drivers.whole_state(
            {name: entry[rows.start : rows.stop] for name, entry in columns.items()}, stage.state
        )
    elif (space := drivers.law) is not None:
        if stage.design:
            design = ForecastDesign.of(stage)
            space = replace(space, copula=Copula(design.correlation, design.degrees_of_freedom))
        z = SAMPLERS[stage.sampler](seed, stage.stream, replicates=stage.replicates).outer(space.dimension, rows)
        state = drivers.whole_state(space.real_world(z), stage.state)
    else:
        state = Simulation(model, stage, seed).real_world(rows)
    return BlockValues(np.full(stage.shape_of(block), np.nan), state)


def compute_managed_sets(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    """Sets of paths from today, with a column for each value of a management parameter, all on the same normals."""
    design = ManagedDesign.of(stage)
    single = replace(stage, policies=design.policies)
    models = (Drivers.of(model).managed(design.parameter, value) for value in design.values)
    columns = [sets.compute(one, single, block, seed) for one in models]
    return BlockValues(np.stack([column.values.sum(axis=2) for column in columns], axis=2), columns[0].state)


def simulated_values(base: float, low: float, high: float) -> list[float]:
    """A management parameter's base, then Chebyshev's points, which keep a polynomial through them from swinging."""
    nodes = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    return [base, *nodes.clip(low, high).tolist()]


def move_from_base(totals: sets.SetTotals, simulated: list[float], value: float) -> tuple[float, float]:
    """The change in today's value, and its 95% half-width. `totals` has a column for each simulated value."""
    base, *nodes = simulated
    if value == base:
        return 0.0, 0.0
    weights = [np.prod([(value - x) / (node - x) for x in nodes if x != node]) for node in nodes]
    sums = np.array(weights) @ totals.sums[1:] - totals.sums[0]
    return float(sums.sum() / totals.counts.sum()), (totals.standard_error(sums) or 0.0) * t95(len(totals.counts) - 1)
