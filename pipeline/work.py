"""The three things that a worker does: compute a block, check blocks, and summarise scenarios."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scrflow.pipeline import stopping
from scrflow.storage.store import RunStore
from scrflow.tasks.blocks import compute_block
from scrflow.tasks.blocks.spans import assemble
from scrflow.tasks.errors import RunError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.stage import Block, BlockValues, Stage
from scrflow.tasks.statistic import Statistic, Summary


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
    if stage.kind == "repeats":
        from scrflow.pipeline.repeats import compute_repeats  # a study's block runs whole jobs

        computed = compute_repeats(site.store, stage, block)
    else:
        computed = compute_block(site.model, stage, block, site.store.manifest.job["seed"])
    stopping.check()
    site.store.blocks(stage).write(block, computed)


def find_damage(site: Site, name: StageName, blocks: Sequence[Block]) -> list[Block]:
    stage = site.stage(name)
    return [block for block, found in site.store.blocks(stage).read(blocks) if isinstance(found, list)]


def summarise(site: Site, name: StageName, statistic: Statistic[Summary], span: range) -> Summary | Damaged:
    """The statistic sees the span only if every block of it matches its record."""
    stage = site.stage(name)
    damaged: list[Block] = []

    def sound() -> Iterator[tuple[Block, BlockValues]]:
        for block, found in site.store.blocks(stage).read(list(stage.blocks(span))):
            if isinstance(found, list):
                damaged.append(block)
            else:
                yield block, found

    valuations = assemble(stage, span, sound())
    return Damaged(damaged) if damaged else statistic.summarise(site.model, valuations)
