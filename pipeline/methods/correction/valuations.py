"""The questions' samples in the store. Each is valued once, and found again by its name."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from scrflow.pipeline.methods.contributions import by_group
from scrflow.pipeline.methods.forecast import plan_rows, short_digest
from scrflow.pipeline.methods.management import plan_managed
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.series import plan_sets
from scrflow.tasks.arrays import Floats, count_of, power_of_two
from scrflow.tasks.blocks.sets import SetsDesign, Totals
from scrflow.tasks.correction.reverse.sampling import Aimed, OnRays
from scrflow.tasks.correction.samples import SET, CaseRows, Lines, NamedRows, Points, SamplesDesign, spans_of
from scrflow.tasks.correction.world import REPLICATES, RUN, STREAM, Columns, ScenarioColumn, World
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.stage import Stage
from scrflow.tasks.statistic import Chosen, Everything
from scrflow.tasks.stored import Stored, UnlessEmpty

MOST_SCENARIOS = 2**22  # of a case, that its proxy values
_NUMBERS_AT_ONCE = 2**22  # that a pass over the scenarios brings to the coordinator
_TASKS = 16  # into which a pass is cut, unless they would be too small or too large

Kind = TypeVar("Kind", CaseRows, Points, Lines, Aimed, OnRays)


@dataclass(frozen=True)
class _Batch(Stored):
    """Samples that were planned together and have as many paths in a row. They make one stage."""

    paths: int
    design: SamplesDesign
    by_line: UnlessEmpty[bool] = False


class SampleStore:
    def __init__(self, problem: Problem, engine: Engine, world: World) -> None:
        self._problem, self._engine, self._world = problem, engine, world
        self._stages: list[Stage] = []
        self._places: dict[str, tuple[NamedRows, Stage, slice]] = {}
        self._values: dict[str, Floats] = {}
        while (stored := engine.decided(self._next_name())) is not None:
            self._add(_Batch.from_document(stored))

    def _next_name(self) -> str:
        return f"questions{len(self._stages) + 1}"

    def _add(self, batch: _Batch) -> None:
        samples, problem = batch.design.samples, self._problem
        spans = spans_of(samples)
        fields = {"kind": "questions", "stream": STREAM, "replicates": 0, "keep_paths": False, "state": {SET: "int64"}}
        fields |= {"policies": tuple(unit.name for unit in problem.valuer.units)} if problem.valuer.units else {}
        stage = plan_stage(
            problem,
            self._next_name(),
            "inner",
            spans[-1].stop,
            max(batch.paths, 2),
            batches=2,
            by_line=batch.by_line,
            design=batch.design.document(),
            **fields,  # type: ignore[arg-type]
        )
        self._stages.append(stage)
        self._places |= {own.name: (own, stage, span) for own, span in zip(samples, spans, strict=True)}

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def sample(self, name: str, kind: type[Kind]) -> Kind:
        found = self._places[name][0].kind
        assert isinstance(found, kind)
        return found

    def plan(self, samples: Iterable[tuple[int, NamedRows]], by_line: Collection[str] = ()) -> None:
        """New ones, each with the paths of a row. Those named `by_line` keep the lines of a balance sheet."""

        def shape(own: tuple[int, NamedRows]) -> tuple[int, bool]:
            return own[0], bool(self._problem.lines) and own[1].name in by_line

        for (paths, has_lines), alike in itertools.groupby(sorted(samples, key=shape), shape):
            batch = _Batch(paths, SamplesDesign(self._world, tuple(sample for _, sample in alike)), has_lines)
            self._engine.decide(self._next_name(), batch.document)
            self._add(batch)

    def start(self, names: Iterable[str]) -> None:
        for stage in {self._places[name][1].name: self._places[name][1] for name in names}.values():
            self._engine.simulate(stage)

    def values(self, name: str, unit: str | None = None) -> Floats:
        """(half, row), of a sample that has been started. They are the whole's, or those of a group's unit."""
        _, stage, span = self._places[name]
        if stage.name not in self._values:
            by_unit = bool(self._problem.valuer.units)
            self._values[stage.name] = self._engine.reduce(stage, Everything(by_policy=by_unit)).values.T
        values = self._values[stage.name][:, :, span]
        return np.asarray(values.sum(axis=0) if unit is None else values[stage.policies.index(unit)])

    def by_group(self, name: str) -> tuple[Stage, Floats] | None:
        """(group, half, row), with the stage that names the groups. None if the sample has only the whole."""
        _, stage, span = self._places[name]
        if not (stages := by_group(self._problem, self._engine, [stage])):
            return None
        return stages[0], self._engine.reduce(stages[0], Chosen(np.arange(span.start, span.stop))).values.T

    def start_base(self, paths: int) -> list[Stage]:
        """So many paths from the base, and as many from today on the same normals."""
        designs = {"inner": SetsDesign(paths, None, self._world.centre, True), "today": SetsDesign(paths)}
        stages = [
            plan_sets(self._problem, f"base_{source}_{paths}", source, 0, design, REPLICATES)  # type: ignore[arg-type]
            for source, design in designs.items()
        ]
        for stage in stages:
            self._engine.simulate(stage)
        return stages

    def base_less_today(self, paths: int) -> Floats:
        """(group, replicate), or (1, replicate) if today's groups are not those of the horizon."""
        totals = (self._engine.reduce(stage, Totals("today", REPLICATES)) for stage in self.start_base(paths))
        base, today = (own.sums / own.counts for own in totals)
        return np.asarray(base - today if len(base) == len(today) else [base.sum(axis=0) - today.sum(axis=0)])

    def start_managed(self, name: str, value: float, paths: int) -> Stage:
        title, values = f"today_managed_{short_digest([name, value])}_{paths}", [self._world.base[name], value]
        self._engine.simulate(stage := plan_managed(self._problem, title, name, values, paths, REPLICATES))
        return stage

    def managed_rise(self, name: str, value: float, paths: int) -> Floats:
        """(replicate,): of today's value, with a management parameter at this value."""
        totals = self._engine.reduce(self.start_managed(name, value, paths), Totals("today", REPLICATES))
        return np.asarray((totals.sums[1] - totals.sums[0]) / totals.counts)

    def scenarios(self, wanted: float) -> int:
        """How many real-world scenarios to take. A file has only its own, and all are taken."""
        columns = self._problem.drivers.scenarios
        return count_of(columns) if columns else power_of_two(1.5 * wanted, 2**16, MOST_SCENARIOS)

    def columns(self, copula: Copula | None, count: int, columns: Sequence[ScenarioColumn]) -> Iterator[Floats]:
        """Each column on the first `count` real-world scenarios. Workers take a few columns at a time."""
        runs = -(-count // RUN)
        design = {"span": min(max(runs // _TASKS, 4), 32)}
        stage = plan_rows(self._problem, "scenarios", "runs", MOST_SCENARIOS // RUN, drawn=False, design=design)
        stage = replace(stage, state={}, scenarios=max(stage.scenarios, runs), block_scenarios=MOST_SCENARIOS // RUN)
        self._engine.simulate(stage)
        step = max(_NUMBERS_AT_ONCE // count, 2)
        for start in range(0, len(columns), step):
            statistic = Columns(self._world, copula, count, columns[start : start + step])
            yield from np.hstack(self._engine.reduce(replace(stage, scenarios=runs), statistic))
