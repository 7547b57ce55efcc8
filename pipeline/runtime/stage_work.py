"""One stage as work: its missing blocks, and the reductions that depend on them."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from scrflow.pipeline.runtime import operations
from scrflow.pipeline.runtime.graph import GraphStep, Outcome, Task, Work, single
from scrflow.pipeline.runtime.operations import Compute, StageName
from scrflow.pipeline.runtime.shapes import Cut
from scrflow.tasks.blocks.sharing import sharing
from scrflow.tasks.stage import Block, Stage
from scrflow.tasks.statistic import Statistic, Tree

_BUNDLE_SECONDS, _MOST_BUNDLED = 0.1, 256  # blocks that prove shorter go several to a task
_BUNDLES_PER_SLOT = 4  # the fewest that the rest of a stage is left in, so that its end is shared evenly
_MOST_LINKS = 32  # a summary fetches a token from each block that it comes after, so it waits until they are few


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

        if (size := self._cut.share_paths) and (parts := sharing(stage).shares(stage, blocks[0].row, size)):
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
