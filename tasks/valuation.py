"""Computes one block: normals, model, batch means, a cache-sized tile at a time."""

import functools
import math

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.errors import ModelError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.sampling.samplers import SAMPLERS, Sampler
from scrflow.tasks.stage import Block, BlockValues, Stage

_TILE_NUMBERS = 3 * 2**15  # normals and results together fit a second-level cache
_FEWEST_TILE_PATHS = 512  # below this a model's Python overhead outweighs the cache
_MOST_TILE_NUMBERS = 2**22


def tile_paths(numbers_per_path: int) -> int:
    """A power of two, so that a tile never parts an antithetic pair."""
    paths = max(_TILE_NUMBERS // numbers_per_path, _FEWEST_TILE_PATHS)
    return 1 << int(math.log2(max(min(paths, _MOST_TILE_NUMBERS // numbers_per_path), 2)))


@kernel
def add_batch_sums(values: Floats, batch_paths: int, first_batch: int, out: Floats) -> None:
    """Add `values` (policy, scenario, path) to `out` (scenario, batch, policy), in one fixed order."""
    policies, scenarios, paths = values.shape
    for policy in range(policies):
        for scenario in range(scenarios):
            row = values[policy, scenario]
            for batch, start in enumerate(range(0, paths, batch_paths)):
                part = row[start : start + batch_paths]
                a = b = c = d = e = f = g = h = 0.0
                for i in range(part.size // 8):
                    j = 8 * i
                    a, b, c, d = a + part[j], b + part[j + 1], c + part[j + 2], d + part[j + 3]
                    e, f, g, h = e + part[j + 4], f + part[j + 5], g + part[j + 6], h + part[j + 7]
                for i in range(part.size // 8 * 8, part.size):
                    a += part[i]
                out[scenario, first_batch + batch, policy] += ((a + e) + (b + f)) + ((c + g) + (d + h))


def batch_means(stage: Stage, block: Block, values: Floats) -> Floats:
    """(scenario, batch, policy), from a block's values in either form."""
    if not stage.keep_paths:
        return values
    sizes = stage.batch_sizes[block.column * stage.block_batches :][: stage.block_batches]
    sums = np.zeros((len(values), len(sizes), values.shape[2]))
    add_batch_sums(np.array(values.transpose(2, 0, 1), order="C"), stage.batch_paths, 0, sums)
    return sums / sizes[:, None]


def _pieces(paths: range, batch_paths: int, tile: int) -> list[range]:
    """Whole batches if they fit a tile, or else fixed parts of one: no sum depends on the block's shape."""
    step = max(tile // batch_paths, 1) * batch_paths
    groups = [paths[start : start + step] for start in range(0, len(paths), step)]
    return [group[start : start + tile] for group in groups for start in range(0, len(group), tile)]


def _state(model: Model, stage: Stage, sampler: Sampler, scenarios: range) -> State:
    dimension = model.dimension("outer")
    state = {name: np.empty(len(scenarios), dtype) for name, dtype in stage.state.items()}
    step = tile_paths(dimension + len(state))
    for start in range(0, len(scenarios), step):
        some = scenarios[start : start + step]
        found = model.outer(sampler.outer(dimension, some), some)
        kinds = {name: entry.dtype.name for name, entry in found.items()}
        if kinds != stage.state:
            raise ModelError(
                f"{model.name}.outer() for scenarios {some[0]} to {some[-1]} returned {kinds}, "
                f"but at first {stage.state}. It must always return the same names and types."
            )
        for name, entry in found.items():
            state[name][start : start + step] = entry
    return state


def compute_block(model: Model, stage: Stage, block: Block, seed: int) -> BlockValues:
    sampler = SAMPLERS[stage.sampler](seed, stage.stream)
    scenarios, paths = stage.scenarios_of(block), stage.paths_of(block)
    state = {} if stage.source == "today" else _state(model, stage, sampler, scenarios)
    dimension = 0 if stage.source == "exact" else model.dimension(stage.source)
    tile = tile_paths(dimension + len(stage.policies))
    scratch = np.empty(dimension * tile + 8)
    scratch = scratch[-scratch.ctypes.data % 64 // 8 :]  # so that no vector straddles two cache lines

    def evaluate(rows: slice, piece: range) -> Floats:
        some = scenarios[rows]
        given = {name: entry[rows] for name, entry in state.items()}
        if stage.source == "exact":
            values = model.exact(given, some)[:, :, None]
        else:
            z = scratch[: dimension * len(some) * len(piece)].reshape(dimension, len(some), len(piece))
            fill = functools.partial(sampler.inner, some.start, piece.start, z)
            fill()
            values = model.today(z, some, fill) if stage.source == "today" else model.inner(given, z, some, fill)
        if len(values) != len(stage.policies):
            raise ModelError(
                f"{model.name}.{stage.source}() for scenarios {some[0]} to {some[-1]} returned "
                f"{len(values)} policies, but at first {len(stage.policies)}."
            )
        return values

    out = np.zeros(stage.shape_of(block))
    for piece in _pieces(paths, stage.batch_paths, tile):
        offset, step = piece.start - paths.start, tile // len(piece)
        for start in range(0, len(scenarios), step):
            rows = slice(start, start + step)
            values = evaluate(rows, piece)
            if stage.keep_paths:
                out[rows, offset : offset + len(piece)] = values.transpose(1, 2, 0)
            else:
                add_batch_sums(values, stage.batch_paths, offset // stage.batch_paths, out[rows])
    if not stage.keep_paths:
        out /= stage.batch_sizes[block.column * stage.block_batches :][: stage.block_batches, None]
    if not np.isfinite(out).all():
        raise ModelError(
            f"{model.name}.{stage.source}() for scenarios {scenarios[0]} to {scenarios[-1]} returned values "
            "so large that their sum overflows."
        )
    return BlockValues(out, state if block.column == 0 else {})
