"""Regroups a stage's blocks into the spans of scenarios that statistics see."""

from collections.abc import Iterable

import numpy as np

from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.blocks.paths import add_batch_sums
from scrflow.tasks.stage import EXTRA, Block, BlockValues, Stage, Valuations


def spans(stage: Stage) -> list[range]:
    """The rows of each reduction task. They ignore the block shape, so that no rounding depends on it."""
    _, columns, policies = stage.shape
    held = stage.batches * policies + len(stage.state)
    most = min(2**18, 2**21 // held, 2**25 // (columns * policies), 2**34 // stage.paths)
    step = power_of_two(most, stage.design.get("set_size", 1), stage.design.get("span", 2**18))
    return [range(start, min(start + step, stage.scenarios)) for start in range(0, stage.scenarios, step)]


def _batch_means(stage: Stage, columns: slice, values: Floats) -> Floats:
    if not stage.keep_paths:
        return values
    sizes = stage.batch_sizes[columns]
    sums = np.zeros((len(values), len(sizes), values.shape[2]))
    add_batch_sums(np.array(values.transpose(2, 0, 1), order="C"), stage.batch_paths, 0, sums)
    return sums / sizes[:, None]


def assemble(stage: Stage, span: range, blocks: Iterable[tuple[Block, BlockValues]]) -> Valuations:
    """From every block that `stage.blocks(span)` lists."""
    means = np.empty((len(span), stage.batches, len(stage.policies)))
    entries = {name: np.empty(len(span), dtype) for name, dtype in stage.state.items()}
    for block, found in blocks:
        held = stage.scenarios_of(block)
        start, stop = max(held.start, span.start), min(held.stop, span.stop)
        source, target = slice(start - held.start, stop - held.start), slice(start - span.start, stop - span.start)
        columns = slice(block.column * stage.block_batches, (block.column + 1) * stage.block_batches)
        means[target, columns] = _batch_means(stage, columns, found.values[source])
        for name, values in found.state.items():
            entries[name][target] = values[source]
    first = 0 if stage.kind == "sets" else stage.first
    return Valuations(
        np.arange(first + span.start, first + span.stop, dtype=np.int64),
        {name: entry for name, entry in entries.items() if not name.startswith(EXTRA)},
        means,
        stage.batch_sizes,
        {name: entry for name, entry in entries.items() if name.startswith(EXTRA)},
    )
