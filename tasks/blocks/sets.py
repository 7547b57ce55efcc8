"""Paths from today, stored as the means of sets.

The paths are dealt in turn to the stage's replicates, each of which is one long sequence of points. Row s is
the next run of paths of replicate s mod R, so the last rows can be short or empty.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.blocks.paths import Simulation, tile_paths
from scrflow.tasks.models.contract import Model
from scrflow.tasks.risk.estimate import t95
from scrflow.tasks.sampling import effective_dimension
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage, Valuations
from scrflow.tasks.statistic import Moments

SIZE, SQUARES = f"{EXTRA}paths", f"{EXTRA}squares"
STATE = {SIZE: "int64", SQUARES: "float64"}
"""Each set's number of paths, and its output's sum of squared deviations."""


def replicate_paths(replicate: int, replicates: int, unit: int, first: int, count: int) -> range:
    """A replicate's share of the `count` paths that follow the `first`."""
    start, stop = (
        unit * ((total // unit + replicates - 1 - replicate) // replicates) for total in (first, first + count)
    )
    return range(start, stop)


def output_of(source: str, columns: Floats) -> Floats:
    """A projection's first column is its output. Otherwise the columns are policies, and add up."""
    output: Floats = columns[0] if source == "projection" else columns.sum(axis=0)
    return output


def _dimension_columns(simulation: Simulation, replicate: Integers, paths: range) -> Iterator[Floats]:
    model, stage = simulation.model, simulation.stage

    def output(z: Floats) -> Floats:
        increments = simulation.construct("today", np.ascontiguousarray(z))[:, None]
        return output_of(stage.source, model.today(increments, replicate, lambda: None, stage.source)[:, 0])

    dimension = model.dimension("today")
    step = tile_paths(8 * dimension)
    for start in range(paths.start, paths.stop, step):
        normals = np.empty((effective_dimension.sample_dimension(dimension), 1, min(step, paths.stop - start)))
        simulation.sampler.inner(replicate, start, normals)
        yield effective_dimension.sample_columns(output, normals[:, 0], superposition=stage.design["superposition"])


def compute(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    simulation, rows = Simulation(model, stage, seed), stage.scenarios_of(block)
    values, sizes, squares = np.zeros(stage.shape_of(block)), np.zeros(len(rows), np.int64), np.zeros(len(rows))
    for i, row in enumerate(rows):
        run, number = divmod(row, stage.replicates)
        whole = replicate_paths(
            number, stage.replicates, SAMPLERS[stage.sampler].unit, stage.first, stage.design["paths"]
        )
        paths, replicate = whole[run * stage.paths : (run + 1) * stage.paths], np.array([number], dtype=np.int64)
        if not paths:
            continue
        if "superposition" in stage.design:
            tiles = _dimension_columns(simulation, replicate, paths)
        else:
            tiles = (found[:, 0] for _, _, found in simulation.tiles({}, replicate, paths, stage.paths))
        moments = []
        for columns in tiles:
            values[i, 0] += columns.sum(axis=1)
            moments.append(Moments.of(output_of(stage.source, columns)[None]))
        values[i] /= len(paths)
        sizes[i], squares[i] = len(paths), sum(moments[1:], moments[0]).squares[0]
    return BlockValues(values, {SIZE: sizes, SQUARES: squares})


@dataclass(frozen=True)
class SetTotals:
    counts: Floats
    """(replicate,)"""
    sums: Floats
    """(column, replicate)"""
    output: Moments

    @property
    def means(self) -> Floats:
        """(column,)"""
        return np.asarray(self.sums.sum(axis=1) / self.counts.sum())

    def standard_error(self, sums: Floats) -> float | None:
        """Of the mean of a quantity with these sums by replicate; None if there is only one replicate."""
        used, total = np.count_nonzero(self.counts), self.counts.sum()
        residuals = sums - self.counts * (sums.sum() / total)
        return float(np.sqrt((residuals**2).sum() * used / (used - 1)) / total) if used > 1 else None

    def output_error(self, source: str, sampler: str) -> tuple[float, float] | None:
        """The standard error of the output's mean, and its 95% half-width; None if nothing shows them."""
        if sampler == "random":
            error, degrees = math.sqrt(self.output.variance[0] / self.output.count), self.output.count - 1
        elif (spread := self.standard_error(output_of(source, self.sums))) is not None:
            error, degrees = spread, int(np.count_nonzero(self.counts)) - 1
        else:
            return None
        return error, error * t95(degrees)


@dataclass(frozen=True)
class Totals:
    source: str
    replicates: int

    def summarise(self, model: Model, valuations: Valuations) -> SetTotals:
        sizes, columns = valuations.extras[SIZE], valuations.policy_means.T
        replicate = valuations.scenarios % self.replicates
        sums = np.array([np.bincount(replicate, column * sizes, self.replicates) for column in columns], np.float64)
        outputs, count = output_of(self.source, columns), int(sizes.sum())
        mean = (outputs * sizes).sum(keepdims=True) / max(count, 1)
        squares = (valuations.extras[SQUARES] + sizes * (outputs - mean) ** 2).sum(keepdims=True)
        counts = np.bincount(replicate, sizes, self.replicates).astype(np.float64)
        return SetTotals(counts, sums, Moments(count, mean, squares, mean, mean))

    def combine(self, first: SetTotals, second: SetTotals) -> SetTotals:
        output = first.output + second.output if second.output.count else first.output
        return SetTotals(first.counts + second.counts, first.sums + second.sums, output)
