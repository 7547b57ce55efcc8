"""The three things that a worker does: compute a block, check blocks, and summarise scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrflow.pipeline import stopping
from scrflow.storage.store import RunStore
from scrflow.tasks.errors import RunError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, Stage, Valuations
from scrflow.tasks.statistic import Statistic, Summary
from scrflow.tasks.valuation import batch_means, compute_block


class StageName(NamedTuple):
    """All that a task carries of its stage: a portfolio's policy names would dwarf the rest."""

    name: str
    scenarios: int


class Damaged(NamedTuple):
    blocks: list[Block]


@dataclass
class Site:
    """A run, as one process holds it."""

    store: RunStore
    model: Model

    def stage(self, wanted: StageName) -> Stage:
        stage = self.store.stage(wanted.name)
        if stage is None or stage.scenarios != wanted.scenarios:
            self.store = RunStore.open(self.store.files)
            stage = self.store.stage(wanted.name)
        if stage is None or stage.scenarios != wanted.scenarios:
            raise RunError(f"A worker sees an old copy of the manifest of {self.store.files.location}.")
        return stage


def compute(site: Site, name: StageName, block: Block) -> None:
    stage = site.stage(name)
    computed = compute_block(site.model, stage, block, site.store.manifest.job["seed"])
    stopping.check()
    site.store.blocks(stage).write(block, computed)


def find_damage(site: Site, name: StageName, blocks: Sequence[Block]) -> list[Block]:
    stage = site.stage(name)
    return [block for block, found in site.store.blocks(stage).read(blocks) if isinstance(found, list)]


def summarise(site: Site, name: StageName, statistic: Statistic[Summary], span: range) -> Summary | Damaged:
    """The statistic sees the span only if every block of it matches its record."""
    stage = site.stage(name)
    means = np.empty((len(span), stage.batches))
    state = {entry: np.empty(len(span), dtype) for entry, dtype in stage.state.items()}
    damaged = []
    for block, found in site.store.blocks(stage).read(list(stage.blocks(span))):
        if isinstance(found, list):
            damaged.append(block)
            continue
        held = stage.scenarios_of(block)
        start, stop = max(held.start, span.start), min(held.stop, span.stop)
        source, target = slice(start - held.start, stop - held.start), slice(start - span.start, stop - span.start)
        columns = slice(block.column * stage.block_batches, (block.column + 1) * stage.block_batches)
        means[target, columns] = batch_means(stage, block, found.values[source]).sum(axis=2)
        for entry, values in found.state.items():
            state[entry][target] = values[source]
    if damaged:
        return Damaged(damaged)
    scenarios = np.arange(span.start, span.stop, dtype=np.int64)
    return statistic.summarise(site.model, Valuations(scenarios, state, means, stage.batch_sizes))
