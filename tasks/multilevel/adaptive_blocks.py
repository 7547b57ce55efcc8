"""A multilevel correction whose inner counts are chosen scenario by scenario (Giles and Haji-Ali 2019).

A scenario far from the threshold, measured in its own deviations, needs few paths. The fine and the coarse
count are chosen apart, and the larger is then drawn afresh. Its row holds the means of groups of the smaller
size, each repeated so as to fill the row.
"""

from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.contract.model import Model
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage, StageDesign

SIGN, COST = f"{EXTRA}sign", f"{EXTRA}cost"
EXTRAS = {SIGN: "int64", COST: "int64"}
"""The sign of the fine count less the coarse one, and all the paths drawn, those for choosing included."""

_CONFIDENCE, _POWER = 3.0, 1.5


@dataclass(frozen=True)
class AdaptiveDesign(StageDesign):
    level: int
    inner: int
    """Paths per scenario at level 0."""
    threshold: float
    """The loss near which scenarios get the most paths."""
    value0: float
    paths: int = 0
    """None are planned: each row records its own."""


def _some(state: State, rows: Integers) -> State:
    return {name: entry[rows] for name, entry in state.items()}


def _distance(simulation: Simulation, state: State, scenarios: Integers, paths: range) -> Floats:
    """|loss - threshold| over the deviation of one path's loss."""
    sums, design = np.zeros((2, len(scenarios))), AdaptiveDesign.of(simulation.stage)
    for rows, _, values in simulation.tiles(state, scenarios, paths, len(paths)):
        total = values.sum(axis=0)
        sums[:, rows] += total.sum(axis=1), (total * total).sum(axis=1)
    mean = sums[0] / len(paths)
    error = np.sqrt(np.maximum(sums[1] / len(paths) - mean**2, 0) / len(paths))
    loss, moved = (simulation.model.loss(state, value, design.value0, scenarios) for value in (mean, mean + error))
    return np.asarray(np.abs(loss - design.threshold) / np.maximum(np.abs(moved - loss) * len(paths) ** 0.5, 1e-100))


def _choose(
    model: Model, stage: Stage, seed: int, level: int, state: State, scenarios: Integers
) -> tuple[Integers, Integers]:
    """Each scenario's count at this level, and the paths spent on choosing it."""
    simulation = Simulation(model, replace(stage, stream=f"{stage.stream}/choice {level}"), seed)
    inner = AdaptiveDesign.of(stage).inner
    paths, most = inner * 2**level, inner * 4**level
    counts, spent = np.full(len(scenarios), most, np.int64), np.zeros(len(scenarios), np.int64)
    undecided = np.arange(len(scenarios))
    while 2 * paths < most and len(undecided):
        distance = _distance(simulation, _some(state, undecided), scenarios[undecided], range(paths, 2 * paths))
        spent[undecided] += paths
        enough = distance >= _CONFIDENCE / most**0.5 * (most / paths) ** (1 / _POWER)
        counts[undecided[enough]] = paths
        undecided, paths = undecided[~enough], 2 * paths
    return counts, spent


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, addresses, level = (
        Simulation(model, stage, seed),
        stage.addresses_of(block),
        AdaptiveDesign.of(stage).level,
    )
    state, scenarios = simulation.real_world(addresses), np.arange(addresses.start, addresses.stop, dtype=np.int64)
    (fine, fine_cost), (coarse, coarse_cost) = (
        _choose(model, stage, seed, n, state, scenarios) for n in (level, level - 1)
    )
    larger, smaller = np.maximum(fine, coarse), np.minimum(fine, coarse)
    values = np.empty(stage.shape_of(block))
    for paths, group in sorted(set(zip(larger.tolist(), smaller.tolist(), strict=True))):
        rows = np.flatnonzero((larger == paths) & (smaller == group))
        means = simulation.means(_some(state, rows), scenarios[rows], range(paths), group)
        values[rows] = means.repeat(stage.batches * group // paths, axis=1)
    return BlockValues(values, {**state, SIGN: np.sign(fine - coarse), COST: fine_cost + coarse_cost + larger})
