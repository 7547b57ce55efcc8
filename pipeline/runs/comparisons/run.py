"""A finished run, as a comparison reads it. Nothing here writes to its store."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from scrflow.pipeline.loading.listing import recipe_to_run
from scrflow.pipeline.loading.recipe import Recipe, build
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.results.result import Result
from scrflow.pipeline.runs.preparation import Prepared, prepare
from scrflow.pipeline.runs.resuming import stored_job
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.blocks.spans import assemble, spans
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.stage import Block, BlockValues, Stage, Valuations


@dataclass(frozen=True)
class Run:
    store: RunStore
    result: Result
    prepared: Prepared | None = None
    """If it was run just now."""

    @property
    def seed(self) -> int:
        return int(self.store.manifest.job["seed"])

    @cached_property
    def recipe(self) -> Recipe:
        return self.prepared.recipe if self.prepared else recipe_to_run(self.store)

    @cached_property
    def model(self) -> Model:
        return self.prepared.problem.model if self.prepared else build(self.recipe)

    @cached_property
    def problem(self) -> Problem:
        """For valuing more of its model."""
        return (self.prepared or prepare(*stored_job(self.store, {}, self.recipe))).problem

    @cached_property
    def stages(self) -> dict[str, Stage]:
        """Those that the result rests on, with as many scenarios as it uses."""
        wanted, stages = self.store.manifest.wanted, self.store.live_stages().items()
        return {name: replace(stage, scenarios=wanted[stage.name]) for name, stage in stages if wanted[stage.name]}

    def _blocks(self, stored: Stage, span: range) -> Iterator[tuple[Block, BlockValues]]:
        for block, found in self.store.blocks(stored).read(list(stored.blocks(span))):
            if isinstance(found, list):
                place = self.store.files.location
                raise InputError(f"The stage {stored.name!r} of {place} is damaged. `scrflow resume` mends it.")
            yield block, found

    def valuations(self, stage: Stage) -> Iterator[Valuations]:
        """Of one of its `stages`, a span at a time."""
        stored = self.store.manifest.stages[stage.name]
        return (assemble(stored, span, self._blocks(stored, span)) for span in spans(stage))
