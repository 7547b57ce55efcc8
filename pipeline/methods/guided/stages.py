"""The stages of a guided run."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from scrflow.pipeline.methods.method import Engine, reducer
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.series import grow
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.guided.blocks import (
    CANDIDATE,
    EXTRAS,
    ROW_EXTRAS,
    SCOUT_EXTRAS,
    GuideDesign,
    RowsDesign,
    widened_normals,
)
from scrflow.tasks.guided.curves import GUIDE_REPLICATES, Curves, GuideBins
from scrflow.tasks.guided.design import GenerationDesign
from scrflow.tasks.guided.evidence import Valued
from scrflow.tasks.guided.mixture import WIDENED
from scrflow.tasks.guided.rows import BATCHES, GuidedRows, WithChances
from scrflow.tasks.guided.scouts import Scouts
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.stage import WEIGHT, Stage
from scrflow.tasks.statistic import Everything, Statistic, Summary, fold
from scrflow.tasks.stored import Document

_SCOUTED_TAIL, _SCOUTED_PER_NORMAL, _MOST_SCOUTED_TAIL = 40, 4, 200  # scenarios in the tail, to place the centres
_FEWEST_SCOUTS, _MOST_SCOUTS = 2**13, 2**21  # scenarios; the coordinator holds them all


def fit_stage(problem: Problem, scenarios: int, paths: int) -> Stage:
    design = {"mixture": WIDENED.document()}
    return plan_stage(
        problem, "fit", "inner", scenarios, paths, batches=2, extras=EXTRAS, kind="steered", design=design
    )


def fitted(problem: Problem, engine: Engine, stage: Stage) -> Valued:
    """Of the simulated fit."""
    found = engine.reduce(stage, Everything())
    weights, simulation = found.extras[WEIGHT], Simulation(problem.model, stage, problem.seed)
    looked_at = len(weights) / float((weights**2).mean())
    return Valued(found, weights / len(weights), 0, looked_at, functools.partial(widened_normals, simulation))


def guide_stage(
    problem: Problem, name: str, stream: str, first: int, count: int, design: Document, extras: dict[str, str] = EXTRAS
) -> Stage:
    return plan_stage(
        problem,
        name,
        "inner",
        count,
        batches=1,
        path_cost=0,
        kind="guide",
        stream=stream,
        first=first,
        policies=("loss",),
        state=extras,
        keep_paths=False,
        replicates=GUIDE_REPLICATES if problem.sampler == "sobol" else 0,
        design=design,
    )


def scout_count(problem: Problem) -> int:
    in_tail = min(_SCOUTED_TAIL + _SCOUTED_PER_NORMAL * problem.model.dimension("outer"), _MOST_SCOUTED_TAIL)
    count = min(max(in_tail / min(problem.level, 1 - problem.level), _FEWEST_SCOUTS), _MOST_SCOUTS)
    return 1 << math.ceil(math.log2(count))


def scout_stage(problem: Problem, round_number: int, design: GuideDesign) -> Stage:
    """The guide of the generation that starts in this round, on the widened design."""
    name = f"scout{round_number}_at_{problem.level}"
    return guide_stage(problem, name, name, 0, scout_count(problem), design.document(), SCOUT_EXTRAS)


def scouts_of(problem: Problem, engine: Engine, stage: Stage) -> Scouts:
    engine.simulate(stage)
    simulation = Simulation(problem.model, stage, problem.seed)
    return Scouts(engine.reduce(stage, Everything()), functools.partial(widened_normals, simulation))


@dataclass(frozen=True)
class Generation:
    """One guide, with the scenarios that it values and those that it steers."""

    problem: Problem
    engine: Engine
    design: GenerationDesign
    guide_stages: list[Stage]
    row_stages: tuple[list[Stage], list[Stage]]
    """Aimed, and survey."""

    @classmethod
    def simulated(
        cls,
        problem: Problem,
        engine: Engine,
        number: int,
        design: GenerationDesign,
        outer: int,
        aimed: int,
        survey: int,
    ) -> "Generation":
        def rows(kind: str, count: int, own: RowsDesign, paths: int) -> list[Stage]:
            name = f"{kind}{number}_at_{problem.level}"

            def plan(part: str, first: int, count: int) -> Stage:
                return plan_stage(
                    problem,
                    part,
                    "inner",
                    count,
                    design.inner,
                    batches=BATCHES,
                    extras=ROW_EXTRAS,
                    path_cost=paths / design.inner,
                    outer_cost=own.picker.candidates,
                    kind="steered",
                    stream=name,
                    first=first,
                    replicates=0,
                    design=replace(own, paths=count * paths).document(),
                    whole_rows=own.is_survey,  # or each block would screen again
                )

            return grow(engine, name, count, plan)

        of_survey = rows("survey", survey, RowsDesign(design.steering, is_survey=True), design.survey_paths)
        of_aimed = rows("correction", aimed, RowsDesign(design.steering, is_survey=False), design.inner)
        name, document = f"guide{number}_at_{problem.level}", design.of_guide_stage.document()
        of_guide = grow(engine, name, outer, lambda part, at, n: guide_stage(problem, part, name, at, n, document))
        return cls(problem, engine, design, of_guide, (of_aimed, of_survey))

    @functools.cached_property
    def rows(self) -> GuidedRows:
        aimed, survey = (reducer(self.engine, *stages)(Everything()) for stages in self.row_stages)
        return GuidedRows.of(self.problem.model, self.design.steering, aimed, survey)

    @functools.cached_property
    def looked_at(self) -> float:
        return self.rows.looked_at(self.design.median, self.design.jump)

    def _normals(self, places: Integers) -> Floats:
        rows, found, is_survey = self.rows.valuations, [], places >= self.rows.sampling.counts[0]
        for stages, own in zip(self.row_stages, (places[~is_survey], places[is_survey]), strict=True):
            design = RowsDesign(self.design.steering, is_survey=stages is self.row_stages[1])
            z, _ = design.candidates(self.problem.model, stages[0], self.problem.seed, rows.scenarios[own])
            found.append(z[:, np.arange(len(own)) * design.picker.candidates + rows.extras[CANDIDATE][own].astype(int)])
        return np.hstack(found)

    def reduce(self, statistic: Statistic[Summary]) -> Summary:
        """Over the rows of both kinds, each weighted by its chance."""
        kinds = zip(self.row_stages, self.rows.kinds, strict=True)
        parts = (reducer(self.engine, *own)(WithChances(statistic, self.rows.chances[kind])) for own, kind in kinds)
        return fold(statistic, parts)

    def valued(self) -> Valued:
        rows, aimed = self.rows, self.rows.sampling.counts[0]
        return Valued(rows.valuations, rows.chances, aimed, self.looked_at, self._normals, rows.screen_met())

    def curves(self) -> Curves:
        centre, scenarios = self.design.steering.aim.loss, sum(stage.scenarios for stage in self.guide_stages)
        grid = Grid.around(centre, self.design.scale, float(np.abs(self.rows.losses - centre).max()))
        tails = grid.beyond(reducer(self.engine, *self.guide_stages)(GuideBins(grid))) * (GUIDE_REPLICATES / scenarios)
        return Curves(self.problem.level, grid, tails, self.rows, self.design.evidence)
