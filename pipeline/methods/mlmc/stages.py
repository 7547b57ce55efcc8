"""The stages of a multilevel run."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

from pydantic import Field

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.rounds import Round
from scrflow.pipeline.methods.series import grow
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.multilevel.levels import EXTRAS, AdaptiveDesign
from scrflow.tasks.stage import Document, Stage
from scrflow.tasks.stored import UnlessEmpty

_PILOT_SCENARIOS = 256


@dataclass(frozen=True)
class Threshold:
    """The loss at which adaptive levels aim, under this value today."""

    loss: float
    value0: float
    suffix: str
    """Tells their stages from those of other thresholds."""


@dataclass(frozen=True, kw_only=True)
class LevelsRound(Round):
    scenarios: list[int]
    """By level."""
    inner: int
    """Paths per scenario at level 0."""
    today: int
    threshold: Threshold | None = None
    discarded: int = 0
    """The paths of levels that were started again."""
    is_swamped: Annotated[UnlessEmpty[bool], Field(alias="swamped")] = False
    """Whether the pilot found level 0 too noisy for Richardson's weights."""

    def document(self) -> Document:
        """The threshold's parts are stored beside the round's own keys."""
        if not (aim := self.threshold):
            return super().document() | {"name": ""}
        return super().document() | {"threshold": aim.loss, "value0": aim.value0, "name": aim.suffix}

    @classmethod
    def from_document(cls, found: Document) -> Self:
        if found["threshold"] is not None:
            found = found | {"threshold": Threshold(found["threshold"], found["value0"], found["name"])}
        return super().from_document(found)


def pilot_stage(problem: Problem, paths: int) -> Stage:
    """About a twentieth of the paths, and at most 256 per scenario."""
    inner = power_of_two(paths / 20 / _PILOT_SCENARIOS, 4, 256)
    return plan_stage(problem, "pilot", "inner", _PILOT_SCENARIOS, inner, batches=2)


def plan_level(
    problem: Problem, name: str, first: int, count: int, level: int, inner: int, threshold: Threshold | None = None
) -> Stage:
    """Sobol sets keep the size of level 0's, because the bias falls as 1 / K only in the number of sets."""
    if not level or threshold is None:
        stage = plan_stage(problem, name, "inner", count, inner * 2**level, batches=min(level + 1, 2), by_line=True)
    else:
        groups = 2 ** (level + 1)  # the most that the larger count can hold of the smaller
        stage = plan_stage(
            replace(problem, block_paths=problem.block_paths and max(problem.block_paths // (2 * inner), groups * 2)),
            name,
            "inner",
            count,
            2 * groups,
            batches=groups,
            extras=EXTRAS,
            path_cost=2 * inner,
            kind="adaptive",
            design=AdaptiveDesign(level, inner, threshold.loss, threshold.value0).document(),
            whole_rows=True,
        )
    return replace(stage, first=first, set_paths=inner, replicates=0 if level else stage.replicates)


def level_stages(problem: Problem, engine: Engine, level: int, plan: LevelsRound) -> list[Stage]:
    name = f"level{level}{plan.threshold.suffix.replace('_', '-') if level and plan.threshold else ''}"

    def plan_part(part: str, first: int, count: int) -> Stage:
        return replace(plan_level(problem, part, first, count, level, plan.inner, plan.threshold), stream=name)

    return grow(engine, name, plan.scenarios[level], plan_part)
