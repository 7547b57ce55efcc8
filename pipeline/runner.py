"""Runs a method's stages against a store: the one place that knows of checkpoints, damage and progress."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from scrflow.pipeline import stopping, work
from scrflow.pipeline.dispatch import ATTEMPTS, dispatch
from scrflow.pipeline.executors import Executor, InlineExecutor
from scrflow.pipeline.methods import METHODS
from scrflow.pipeline.planning import require_room, size_text
from scrflow.pipeline.progress import Progress
from scrflow.pipeline.work import Damaged, Site, StageName
from scrflow.pipeline.worker import Task
from scrflow.storage.claim import Claim
from scrflow.storage.files import StoreError
from scrflow.storage.layout import chunk_bytes, stored_bytes
from scrflow.tasks.blocks.spans import spans
from scrflow.tasks.stage import MAIN_STREAM, Block, Stage
from scrflow.tasks.statistic import Statistic, Summary, fold

# The driver reads a stage this small by itself, so that reducing again need not wait in a Slurm queue.
_DRIVER_BYTES, _DRIVER_BLOCKS = 2**25, 5000
_MINOR_BYTES = 10**8
_CHECK_BYTES, _CHECK_BLOCKS = 2**26, 1000


def _is_minor(stage: Stage) -> bool:
    """One of the many small stages around a method's main one, or of a run in rounds."""
    is_main = stage.stream == MAIN_STREAM or stage.name in METHODS or stage.kind == "repeats"
    return not is_main and stored_bytes(stage) < _MINOR_BYTES


def _describe(stage: Stage) -> str:
    what = f"{stage.scenarios:,} {'nodes' if stage.kind == 'sparse-grid' else 'scenarios'}"
    if stage.kind in ("sets", "managed-sets"):
        what = f"{stage.inner_paths:,} paths from today"
    elif stage.source == "inner" and "paths" not in stage.design:
        what += f" x {stage.paths:,} paths"
    return f"{stage.name}: {what}, about {size_text(stored_bytes(stage))} in the store"


class Runner:
    def __init__(self, site: Site, claim: Claim, progress: Progress, connect: Callable[[], Executor]) -> None:
        """`connect` is called at most once, when the workers are first needed."""
        self._site, self._store, self._claim, self._progress = site, site.store, claim, progress
        self._workers = functools.cache(connect)
        self._simulated: set[tuple[str, int]] = set()
        self.blocks_computed = 0
        self.blocks_reused = 0

    def _check(self) -> None:
        stopping.check()
        self._claim.check()

    def _read(self, stage: Stage, tasks: Iterable[Task]) -> Iterator[Any]:
        small = stage.block_count <= _DRIVER_BLOCKS and stage.block_count * sum(chunk_bytes(stage)) <= _DRIVER_BYTES
        return dispatch(InlineExecutor(self._site) if small else self._workers(), tasks, self._check, ordered=True)

    def _compute(self, stage: Stage, blocks: list[Block], done: int, title: str = "") -> None:
        name = StageName(stage.name, stage.scenarios)

        def task(block: Block) -> Task:
            scenarios = stage.scenarios_of(block)
            label = f"the block of stage `{stage.name}` with scenarios {scenarios[0]} to {scenarios[-1]}"
            return Task(work.compute, (name, block), label)

        workers = self._workers()
        with self._progress.bar(title or stage.name, done, done + len(blocks), minor=_is_minor(stage)) as advance:
            for _ in dispatch(workers, map(task, blocks), self._check):
                self.blocks_computed += 1
                advance()

    def _discard(self, stage: Stage, damaged: set[Block]) -> None:
        if damaged:
            self._progress.say(f"{stage.name}: {len(damaged):,} stored block(s) are damaged, and will not be used.")
        for block in damaged:
            self._store.blocks(stage).forget(block)

    def _sound_blocks(self, stage: Stage) -> set[Block]:
        recorded = sorted(self._store.blocks(stage).recorded())
        step = max(1, min(_CHECK_BLOCKS, _CHECK_BYTES // sum(chunk_bytes(stage))))
        name, label = StageName(stage.name, stage.scenarios), f"the check of stage `{stage.name}`"
        tasks = [Task(work.find_damage, (name, recorded[i : i + step]), label) for i in range(0, len(recorded), step)]
        damaged = {block for found in self._read(stage, tasks) for block in found} if tasks else set()
        self._discard(stage, damaged)
        return set(recorded) - damaged

    def simulate(self, stage: Stage, title: str = "") -> None:
        """`title` stands for the stage's name in the progress."""
        if (stage.name, stage.scenarios) in self._simulated:
            return
        self._simulated.add((stage.name, stage.scenarios))
        store, wanted = self._store, range(stage.scenarios)
        resolved = store.resolve(stage)
        done = len(store.blocks(resolved).recorded())
        require_room([(resolved, done)], store.files.free_bytes(), store.files.location)
        if not done:
            self._workers()  # they start while the arrays are made
        self._claim.confirm()
        stored = store.put_stage(stage)
        sound = self._sound_blocks(stored)
        missing = [block for block in stored.blocks(wanted) if block not in sound]
        reused = sum(block in sound for block in stored.blocks(wanted))
        self.blocks_reused += reused
        if missing:
            if not title and not _is_minor(stage):
                self._progress.tell(_describe(stored))
            self._compute(stored, missing, reused, title)

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        """Blocks that are damaged after they were written are computed again, and the reduction repeated."""
        stored = self._store.stage(stage.name)
        assert stored is not None
        name, label = StageName(stored.name, stored.scenarios), f"the reduction of stage `{stage.name}`"
        damaged: set[Block] = set()

        def summaries() -> Iterator[Summary]:
            tasks = (Task(work.summarise, (name, statistic, span), label) for span in spans(stage))
            for found in self._read(stored, tasks):
                if isinstance(found, Damaged):
                    damaged.update(found.blocks)
                elif not damaged:
                    yield found
            if damaged:
                raise _Spoiled

        for _ in range(ATTEMPTS + 1):
            try:
                return fold(statistic, summaries())
            except _Spoiled:
                self._discard(stored, damaged)
                self._compute(stored, sorted(damaged), 0)
                damaged.clear()
        raise StoreError(
            f"Blocks of stage `{stage.name}` keep reading back damaged from {self._store.files.location}. "
            "Check the disk, and that the driver and all workers see the same store."
        )

    def unused_scenarios(self) -> list[str]:
        """Advice on stages that hold more than this job asked for."""
        wanted = self._store.manifest.wanted
        return [
            f"The store holds up to {stage.scenarios:,} rows of stage `{stage.name}`, and this result uses the first "
            f"{wanted[stage.name]:,}. Ask for the larger size again to use them all."
            for stage in self._store.stages()
            if stage.stream == MAIN_STREAM and 0 < wanted[stage.name] < stage.scenarios
        ]

    def tell(self, news: str) -> None:
        self._progress.tell(news)

    def stage_names(self) -> list[str]:
        return list(self._store.manifest.stages)

    def finish(self, result: dict[str, Any] | None) -> None:
        """Record the result. Stages that this job no longer uses are kept, less any damage."""
        used = {name for name, _ in self._simulated}
        for stage in self._store.stages():
            if stage.name not in used:
                self._sound_blocks(self._store.put_stage(stage))
                self._store.manifest.wanted[stage.name] = 0
        self._claim.confirm()
        self._store.sweep()
        self._store.manifest.result = result
        self._store.save()

    def decided(self, name: str) -> Any:
        return self._store.manifest.decisions.get(name)

    def decide(self, name: str, choose: Callable[[], Any]) -> Any:
        decisions = self._store.manifest.decisions
        if name not in decisions:
            decisions[name] = choose()
            self._claim.confirm()
            self._store.save()
        return decisions[name]


class _Spoiled(Exception):
    """A reduction met damage."""
