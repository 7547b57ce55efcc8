"""Multilevel Monte Carlo for the chance of a loss beyond x (Boumezoued, Cherchali and Truc 2022).

A scenario's term is 1{fine loss > x} at level 0, and that less the same for its coarse losses above it.

An adaptive level chooses its inner counts scenario by scenario (Giles and Haji-Ali 2019).
A scenario far from the threshold, measured in its own deviations, needs few paths. The fine and the coarse
count are chosen apart, and the larger is then drawn afresh. Its row holds the means of groups of the smaller
size, each repeated so as to fill the row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.contract.model import Model
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage, StageDesign, Valuations
from scrflow.tasks.statistic import Moments

SIGN, COST = f"{EXTRA}sign", f"{EXTRA}cost"
EXTRAS = {SIGN: "int64", COST: "int64"}
"""The sign of the fine count less the coarse one, and all the paths drawn, those for choosing included."""

_CONFIDENCE, _POWER = 3.0, 1.5
GROUPS = 16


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


def compute_adaptive(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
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


def richardson_weights(levels: int) -> Floats:
    """The factor on each level's mean that cancels the bias up to 1 / K^(levels - 1) (Lemaire and Pages 2017)."""
    own = [
        (-1) ** (levels - 1 - i) / math.prod(abs(1 - 2.0 ** (j - i)) for j in range(levels) if j != i)
        for i in range(levels)
    ]
    return np.cumsum(own[::-1], dtype=np.float64)[::-1]


@dataclass(frozen=True)
class LevelTerms:
    value0: float
    level: int
    first_half_only: bool

    def __call__(self, model: Model, rows: Valuations) -> Iterator[tuple[Floats, Floats]]:
        """Each of a scenario's losses, with its factor in the scenario's term."""
        sign = np.asarray(rows.extras.get(SIGN, np.ones(len(rows.scenarios))), np.float64)
        yield model.loss(rows.state, rows.mean(), self.value0, rows.scenarios), sign
        if not self.level:
            return
        coarse = rows.batch_means.T[:1] if self.first_half_only else rows.batch_means.T
        for values in coarse:
            yield model.loss(rows.state, values, self.value0, rows.scenarios), -sign / len(coarse)


@dataclass(frozen=True)
class LossMoments:
    value0: float

    def summarise(self, model: Model, valuations: Valuations) -> Moments:
        return Moments.of(model.loss(valuations.state, valuations.mean(), self.value0, valuations.scenarios)[None])

    def combine(self, first: Moments, second: Moments) -> Moments:
        return first + second


@dataclass(frozen=True)
class LevelTails:
    """(2, node): the sums of the terms at every threshold of the grid, and of those for the excess."""

    terms: LevelTerms
    grid: Grid

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        losses, factors = map(np.concatenate, zip(*self.terms(model, valuations), strict=True))
        return self.grid.tails(losses, factors)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


@dataclass(frozen=True)
class Sums:
    count: int
    by_group: Floats
    """(quantity, group). The quantities are the term at each threshold, and then the excess over the first."""
    squares: Floats
    cost: int

    @property
    def means(self) -> Floats:
        return np.asarray(self.by_group.sum(axis=1) / self.count)

    @property
    def variances(self) -> Floats:
        return np.maximum(self.squares - self.count * self.means**2, 0) / max(self.count - 1, 1)

    @property
    def replicate_variances(self) -> Floats:
        """The variances that independent scenarios would need to give the spread seen between the groups."""
        sizes = (self.count + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
        return np.asarray((self.by_group - sizes * self.means[:, None]).var(axis=1, ddof=1) * GROUPS / self.count)


@dataclass(frozen=True)
class LevelSums:
    terms: LevelTerms
    thresholds: tuple[float, ...]

    def summarise(self, model: Model, valuations: Valuations) -> Sums:
        count = len(valuations.scenarios)
        quantities = np.zeros((len(self.thresholds) + 1, count))
        for losses, factors in self.terms(model, valuations):
            quantities[:-1] += factors * (losses > np.array(self.thresholds)[:, None])
            quantities[-1] += factors * np.maximum(losses - self.thresholds[0], 0)
        by_group = np.array([np.bincount(valuations.scenarios % GROUPS, row, GROUPS) for row in quantities], np.float64)
        cost = valuations.extras[COST].sum() if COST in valuations.extras else count * valuations.batch_sizes.sum()
        return Sums(count, by_group, (quantities**2).sum(axis=1), int(cost))

    def combine(self, first: Sums, second: Sums) -> Sums:
        return Sums(*(getattr(first, name) + getattr(second, name) for name in vars(first)))


def level_factors(variant: str, levels: int) -> Floats:
    return richardson_weights(levels) if variant == "weighted" else np.ones(levels)


def bias_factors(variant: str, means: Floats) -> Floats:
    """The factors on the levels' means that estimate by how much the telescope is too high."""
    count = len(means)
    if variant == "weighted":
        # The last weighting changed the estimate by the bias of the one before; each order is a share of the last.
        first_order = min(max(2 * abs(means[1]) / max(abs(means[0] + 2 * means[1]), 1e-300), 0.25), 2.0)
        step = richardson_weights(count) - np.append(richardson_weights(count - 1), 0)
        return np.asarray(-step * first_order / 2 ** (count - 1))
    fall = 4 if variant == "adaptive" else 2
    last = [0.5 / fall, 0.5] if count > 2 else [1.0]  # two levels, as the last is the noisiest
    return np.asarray(np.pad(last, (count - len(last), 0)) / (1 - fall))


def fitted_rates(means: Floats, variances: Floats, costs: Floats) -> dict[str, float]:
    """Slopes of log2 against the level, over the corrections at which each is not zero."""
    rates = {}
    for name, series in (("mean", np.abs(means)), ("variance", variances), ("cost", costs)):
        levels = np.flatnonzero(series[1:] > 0) + 1
        if len(levels) > 1:
            rates[name] = float(np.polyfit(levels, np.log2(series[levels]), 1)[0])
    return rates
