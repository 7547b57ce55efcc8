"""Runs a method's stages against a store: the one place that knows of checkpoints, damage and progress."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from scrflow.pipeline.methods.planning import require_room, size_text
from scrflow.pipeline.runtime import operations, stopping
from scrflow.pipeline.runtime.dispatch import ATTEMPTS, Dispatcher
from scrflow.pipeline.runtime.executors import Executor, InlineExecutor, Usage
from scrflow.pipeline.runtime.graph import GraphStep, Notes, Outcome, Task, Work, single
from scrflow.pipeline.runtime.operations import Compute, Damaged, StageName, WorkerContext
from scrflow.pipeline.runtime.outside.desk import Desk
from scrflow.pipeline.runtime.progress import Progress
from scrflow.pipeline.runtime.shapes import Cut, Cutter
from scrflow.storage.store.claim import Claim
from scrflow.storage.store.files import StoreError
from scrflow.storage.store.layout import chunk_bytes, stored_bytes
from scrflow.storage.store.manifest import with_workers
from scrflow.tasks.blocks import sets
from scrflow.tasks.blocks.spans import spans
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.outside.rows import by_item, is_by_item, is_requested
from scrflow.tasks.stage import MAIN_STREAM, Block, Document, Stage
from scrflow.tasks.statistic import Statistic, Summary, Tree

_BUNDLE_SECONDS, _MOST_BUNDLED = 0.1, 256  # blocks that prove shorter go several to a task
_BUNDLES_PER_SLOT = 4  # the fewest that the rest of a stage is left in, so that its end is shared evenly
_MOST_LINKS = 32  # a summary fetches a token from each block that it comes after, so it waits until they are few
# The coordinator reads a stage this small by itself if that spares it starting workers, and waiting in a Slurm queue.
_SMALL_BYTES, _SMALL_BLOCKS = 2**25, 5000
_TINY_BYTES, _TINY_BLOCKS = 2**17, 16  # a round trip to a worker would take longer
_MINOR_BYTES = 10**8
_CHECK_BYTES, _CHECK_BLOCKS = 2**26, 1000


class MissingBlocks:
    """Those of one stage, in the order of their scenarios."""

    def __init__(
        self, cut: Cut, blocks: Iterable[Block], function: Compute, call_sizes: Mapping[str, int], slots: int
    ) -> None:
        self._cut, self._function, self._call_sizes, self._slots = cut, function, call_sizes, slots
        self._stage, self._name = cut.stage, StageName(cut.stage.name, cut.stage.scenarios)
        self._waiting = deque(blocks)
        self._running: dict[Work, range] = {}
        """With its scenarios."""
        self._block_seconds: float | None = None
        self.count, self.done = len(self._waiting), 0
        self.on_block: Callable[[], None] = lambda: None
        self.work = self._all_work()

    @property
    def is_done(self) -> bool:
        return self.done == self.count

    def _all_work(self) -> Iterator[Work]:
        while self._waiting:
            size = 1
            if self._block_seconds and not self._cut.share_paths:
                spread = len(self._waiting) // (_BUNDLES_PER_SLOT * self._slots)
                size = max(min(int(_BUNDLE_SECONDS / self._block_seconds), spread, _MOST_BUNDLED), 1)
            yield self._work([self._waiting.popleft() for _ in range(size)])

    def _work(self, blocks: list[Block]) -> Work:
        stage, seconds = self._stage, self._cut.task_seconds
        scenarios = range(stage.scenarios_of(blocks[0]).start, stage.scenarios_of(blocks[-1]).stop)
        noun = "blocks" if len(blocks) > 1 else "block"
        label = f"the {noun} of stage `{stage.name}` with scenarios {scenarios[0]} to {scenarios[-1]}"

        def deliver(outcome: Outcome) -> None:
            del self._running[work]
            self._block_seconds = outcome.seconds / len(blocks)
            for _ in blocks:
                self.done += 1
                self.on_block()

        if (size := self._cut.share_paths) and (parts := sets.shares(stage, blocks[0].row, size)):
            work = Work(label, functools.partial(self._shares, blocks[0], parts), deliver, task_seconds=seconds)
        else:
            task = Task(
                f"simulate_{stage.name}", operations.compute, (self._name, blocks, self._function, self._call_sizes)
            )
            work = single(label, task, deliver, task_seconds=seconds)
        self._running[work] = scenarios
        return work

    def _shares(self, block: Block, parts: list[range], is_first: bool) -> Iterator[GraphStep]:
        name, shares = self._stage.name, []
        for part in parts:
            arguments = (self._name, block.row, part, self._call_sizes)
            shares.append(GraphStep(Task(f"simulate_{name}", operations.compute_share, arguments)))
            yield shares[-1]
        yield GraphStep(Task(f"join_{name}", operations.join_shares, (self._name, block)), tuple(shares), is_last=True)

    def still_to_end(self, span: range, *, may_link: bool) -> tuple[GraphStep, ...] | None:
        """The steps that a summary of these scenarios must come after. None if it is too early to say."""
        if self._waiting and self._stage.scenarios_of(self._waiting[0]).start < span.stop:
            return None
        running = [work for work, own in self._running.items() if own.start < span.stop and span.start < own.stop]
        steps = tuple(work.only_step for work in running if work.only_step and work.only_step.handle)
        most = _MOST_LINKS if may_link else 0
        return steps if len(steps) == len(running) <= most else None


def reduction_steps(
    stage: Stage,
    spans: list[range],
    statistic: Statistic[Any],
    missing: MissingBlocks | None,
    near: str,
    is_first: bool,
) -> Iterator[GraphStep | None]:
    """A summary of each span, and the tree that combines them. A later attempt waits for the blocks to be done."""
    name, made = StageName(stage.name, stage.scenarios), deque[GraphStep]()

    def combined(first: GraphStep, second: GraphStep) -> GraphStep:
        made.append(GraphStep(Task(f"combine_{stage.name}", operations.combine, (statistic,)), (first, second)))
        return made[-1]

    tree = Tree(combined)
    for span in spans:
        while (after := missing.still_to_end(span, may_link=is_first) if missing else ()) is None:
            yield None
        made.append(
            GraphStep(
                Task(f"summarise_{stage.name}", operations.summarise, (name, statistic, span)), (), after, near=near
            )
        )
        tree.add(made[-1])
        if span is spans[-1]:
            tree.root().is_last = True
        while made:
            yield made.popleft()


def _describe(stage: Stage) -> str:
    what = f"{stage.scenarios:,} {'nodes' if stage.kind == 'sparse-grid' else 'scenarios'}"
    if stage.kind in ("sets", "managed-sets"):
        what = f"{stage.inner_paths:,} paths from today"
    elif stage.source == "inner" and "paths" not in stage.design:
        what += f" x {stage.paths:,} paths"
    return f"{stage.name}: {what}, about {size_text(stored_bytes(stage))} in the store"


def _is_within(stage: Stage, blocks: int, size: int) -> bool:
    return stage.block_count <= blocks and stage.block_count * sum(chunk_bytes(stage)) <= size


@dataclass
class _Simulating:
    missing: MissingBlocks
    reused: int
    title: str
    is_shown: bool = False


class Runner:
    def __init__(
        self,
        context: WorkerContext,
        claim: Claim,
        progress: Progress,
        connect: Callable[[], Executor],
        compute: Compute,
        cutter: Cutter,
        smaller: str,
    ) -> None:
        """`connect` is called at most once, when the workers are first needed. `compute` gives a block's values.
        `smaller` says how to ask for a smaller run, should a stage not fit.

        The manifest is saved only once there is work to do, so a job that is refused before then changes nothing.
        """
        self._store, self._claim, self._progress = context.store, claim, progress
        self._connect, self._function, self._cutter, self._smaller = connect, compute, cutter, smaller
        self._notes, self._host = Notes(), context.model.host
        self._here = Dispatcher(InlineExecutor(context), self._check, self._notes)
        self._started: Dispatcher | None = None
        self._simulated: set[tuple[str, int]] = set()
        self._simulating: dict[str, _Simulating] = {}
        self._readers: dict[str, str] = {}
        """The worker that last read each stage."""
        self.desk: Desk | None = None
        """If outside software values the scenarios."""
        self.blocks_computed = 0
        self.blocks_reused = 0

    def workers(self) -> Dispatcher:
        self._started = self._started or Dispatcher(self._connect(), self._check, self._notes)
        return self._started

    def _is_minor(self, stage: Stage) -> bool:
        """One of the many small stages around a method's main one, or of a run in rounds."""
        is_main = stage.stream == MAIN_STREAM or stage.name == self._store.manifest.job["method"]["name"]
        return not is_main and stored_bytes(stage) < _MINOR_BYTES

    def _check(self) -> None:
        stopping.check()
        self._claim.check()

    def _reader(self, stage: Stage) -> Dispatcher:
        if self._started and "span" in stage.design:  # it holds little, and takes long to summarise
            return self._started
        limits = (_TINY_BLOCKS, _TINY_BYTES) if self._started else (_SMALL_BLOCKS, _SMALL_BYTES)
        return self._here if _is_within(stage, *limits) else self.workers()

    def _wait(self, name: str, is_reached: Callable[[], bool]) -> None:
        """Work on, with this stage's blocks first and its progress shown."""
        simulating, workers = self._simulating.get(name), self.workers()
        if simulating is None or (simulating.missing.is_done and simulating.is_shown):
            workers.run_until(is_reached)
            return
        missing, reused, simulating.is_shown = simulating.missing, simulating.reused, True
        is_minor = not simulating.title and self._is_minor(self._store.manifest.stages[name])
        with self._progress.bar(
            simulating.title or name, reused + missing.done, reused + missing.count, minor=is_minor
        ) as missing.on_block:
            workers.run_until(is_reached)
        missing.on_block = lambda: None

    def _complete(self, name: str) -> None:
        if simulating := self._simulating.get(name):
            self.workers().add(simulating.missing.work, first=True)
            self._wait(name, lambda: simulating.missing.is_done)

    def _start(self, cut: Cut, blocks: list[Block], reused: int, title: str = "") -> None:
        if self.desk and is_requested(cut.stage):
            self.blocks_computed += 0 if is_by_item(cut.stage) else len(blocks)
            self.desk.add(cut.stage, blocks)
            return
        workers, name = self.workers(), cut.stage.name
        self.save()
        missing = MissingBlocks(cut, blocks, self._function, self._cutter.call_sizes, workers.executor.slots)
        self._simulating[name] = _Simulating(missing, reused, title)
        self.blocks_computed += len(blocks)
        workers.add(missing.work)
        if workers.executor.is_remote:
            workers.fill()
        else:
            self._complete(name)

    def _discard(self, stage: Stage, damaged: set[Block]) -> None:
        if damaged:
            self._progress.say(f"{stage.name}: {len(damaged):,} stored block(s) are damaged, and will not be used.")
        for block in damaged:
            self._store.blocks(stage).forget(block)

    def _sound_blocks(self, stage: Stage) -> set[Block]:
        recorded = sorted(self._store.blocks(stage).recorded())
        if not recorded:
            return set()
        step = max(1, min(_CHECK_BLOCKS, _CHECK_BYTES // sum(chunk_bytes(stage))))
        name, label = StageName(stage.name, stage.scenarios), f"the check of stage `{stage.name}`"
        parts, found = [recorded[i : i + step] for i in range(0, len(recorded), step)], list[Outcome]()
        tasks = (Task(f"check_{stage.name}", operations.find_damage, (name, part)) for part in parts)
        reader = self._reader(stage)
        reader.add((single(label, task, found.append, is_reading=True) for task in tasks), first=True)
        reader.run_until(lambda: len(found) == len(parts))
        damaged = {block for outcome in found for block in outcome.value}
        self._discard(stage, damaged)
        return set(recorded) - damaged

    def simulate(self, stage: Stage, title: str = "") -> None:
        """`title` stands for the stage's name in the progress."""
        stage = replace(stage, name=self._store.stored_name(stage.name))
        if (stage.name, stage.scenarios) in self._simulated:
            return
        self._simulated.add((stage.name, stage.scenarios))
        self._complete(stage.name)  # at another size
        store, wanted = self._store, range(stage.scenarios)
        before = store.stage(stage.name)
        if before is None or before.scenarios < stage.scenarios:
            slots = self.workers().executor.slots  # a cluster is refused before the store changes
            stage = stage if before else self._cutter.cut(stage, None, slots).stage
        resolved = store.resolve(stage)
        done = len(store.blocks(resolved).recorded()) if before else 0
        require_room([(resolved, done)], store.files.free_bytes(), store.files.location, self._smaller)
        self._claim.confirm()
        stored = store.put_stage(stage)
        sound = self._sound_blocks(stored)
        missing = [block for block in stored.blocks(wanted) if block not in sound]
        reused = sum(block in sound for block in stored.blocks(wanted))
        self.blocks_reused += 0 if is_by_item(stage) else reused
        if missing:
            if not title and not self._is_minor(stage) and not self.desk:
                self._progress.tell(_describe(stored))
            self._start(self._cutter.cut(stage, stored, self.workers().executor.slots), missing, reused, title)

    def _reduce_once(self, stored: Stage, parts: list[range], statistic: Statistic[Summary]) -> Summary | Damaged:
        if self.desk:
            self.desk.settle(stored.name)
        reader, found = self._reader(stored), list[Outcome]()
        if reader is self._here:
            self._complete(stored.name)
        missing = simulating.missing if (simulating := self._simulating.get(stored.name)) else None
        near = self._readers.get(stored.name, "") if len(parts) == 1 else ""
        steps = functools.partial(reduction_steps, stored, parts, statistic, missing, near)
        if missing and not missing.is_done:
            reader.add(missing.work, first=True)
        reader.add(
            iter([Work(f"the reduction of stage `{stored.name}`", steps, found.append, is_reading=True)]), first=True
        )
        if reader is self._here:
            reader.run_until(lambda: bool(found))
        else:
            is_whole = parts[-1].stop == stored.scenarios  # its last blocks may be reported after their summary
            self._wait(stored.name, lambda: bool(found) and (not is_whole or missing is None or missing.is_done))
        outcome = found.pop()  # the dispatcher may hold the work, and so this list, for long
        self._readers[stored.name] = outcome.worker
        summary: Summary | Damaged = outcome.value
        return summary

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        """Blocks that are damaged after they were written are computed again, and the reduction repeated."""
        stored = self._store.manifest.stages[self._store.stored_name(stage.name)]
        for _ in range(ATTEMPTS + 1):
            if not isinstance(found := self._reduce_once(stored, spans(stage), statistic), Damaged):
                return found
            self._complete(stored.name)
            self._discard(stored, set(found.blocks))
            self._start(Cut(stored), sorted(set(found.blocks)), 0)
        raise StoreError(
            f"Blocks of stage `{stage.name}` keep reading back damaged from {self._store.files.location}. "
            "Check the disk, and that the coordinator and all workers see the same store."
        )

    def by_item(self, stage: Stage) -> Stage | None:
        """Outside software's funds are not known when a stage is planned, so its answers fill a second stage."""
        if stage.lines:
            return stage
        store = self._store
        stored = store.manifest.stages[store.stored_name(stage.name)]
        if not (self.desk and is_requested(stored) and (lines := self.desk.lines(stored))):
            return None
        original = replace(stored, scenarios=stage.scenarios)
        twin = by_item(original, lines)
        if (before := store.stage(store.stored_name(twin.name))) and len(before.lines) != len(lines):
            twin = by_item(original, lines, f"_{len(lines)}")  # a correction has added a fund
        self.simulate(twin)
        return twin

    def complete(self) -> Usage | None:
        """Wait for the blocks that no reduction has needed, and say how busy the workers were."""
        if self.desk:
            self.desk.settle()
        for name in self._simulating:
            self._complete(name)
        return self._started.executor.usage() if self._started else None

    def unused_scenarios(self) -> list[str]:
        """Advice on stages that hold more than this job asked for."""
        wanted = self._store.manifest.wanted
        return [
            f"The store holds up to {stage.scenarios:,} rows of stage `{stage.name}`, and this result uses the first "
            f"{wanted[stage.name]:,}. Ask for the larger size again to use them all."
            for stage in self._store.stages()
            if stage.stream == MAIN_STREAM and not is_by_item(stage) and 0 < wanted[stage.name] < stage.scenarios
        ]

    def tell(self, news: str) -> None:
        self._progress.tell(news)

    def stage_names(self) -> list[str]:
        return list(self._store.live_stages())

    def inheritance(self) -> Inheritance | None:
        return self.desk.inheritance() if self.desk else None

    def finish(self, result: Document | None) -> None:
        """Record the result. Stages that this job no longer uses are kept, less any damage."""
        self.complete()
        used = {name for name, _ in self._simulated}
        for stage in self._store.stages():
            if stage.name not in used:
                self._sound_blocks(self._store.put_stage(stage))
                self._store.manifest.wanted[stage.name] = 0
        self._claim.confirm()
        self._store.sweep()
        self._keep_notes()
        self._store.manifest.result = result
        self._store.save()

    def save(self) -> None:
        self._claim.confirm()
        self._keep_notes()
        self._store.save()

    def model_warnings(self) -> list[str]:
        """From every process that has worked on the store, each once."""
        return sorted({*self._store.manifest.model.warnings, *self._notes.warnings, *self._host.warnings})

    def _keep_notes(self) -> None:
        model = self._store.manifest.model
        workers = with_workers(model.workers, self._notes.versions)
        self._store.manifest.model = replace(model, warnings=self.model_warnings(), workers=workers)

    def decided(self, name: str) -> Any:
        return self._store.manifest.decisions.get(name)

    def decide(self, name: str, choose: Callable[[], Any]) -> Any:
        decisions = self._store.manifest.decisions
        if name not in decisions:
            decisions[name] = choose()  # it is saved ahead of the first block that rests on it
        return decisions[name]
