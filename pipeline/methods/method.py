"""What a method is: the schema of its `[method]` table, a plan, and a reduction."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Protocol, get_args

from pydantic import Field, model_validator

from scrflow.pipeline.planning import Case
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.models.contract import Model
from scrflow.tasks.risk.tail import fewest_scenarios, tail_size
from scrflow.tasks.sampling.construction import DENSE_LIMIT, Construction
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.statistic import Statistic, Summary

SCENARIO_LIMIT = 10**10
PATH_LIMIT = 10**10
TAIL_LIMIT = 10**7

SamplerName = Literal["random", "antithetic", "sobol"]


class Engine(Protocol):
    """What a method may ask of the runner."""

    def simulate(self, stage: Stage) -> None:
        """Have every block of the stage in the store."""

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        """A statistic of a simulated stage."""

    def tell(self, news: str) -> None:
        """Show it with the progress."""

    def stage_names(self) -> list[str]:
        """Of all stages in the store."""

    def decided(self, name: str) -> Any:
        """The stored decision of that name, or None."""

    def decide(self, name: str, choose: Callable[[], Any]) -> Any:
        """The stored decision of that name, or else a new one, which is stored before it is used."""


class Method(Keys):
    source: ClassVar[Source] = "inner"

    name: str = Field(default="guided", description="The method.")
    sampler: SamplerName = Field(default="sobol", description="Where the normals come from.")
    paths: Construction | None = Field(
        default=None,
        description="How normals become a path, for a model with a time grid. If left out, `bridge` for Sobol "
        "points and sparse grids, and otherwise `random-walk`.",
    )
    block_paths: Count | None = Field(
        default=None,
        ge=1,
        description="The most paths in a block, which is the unit of work and of checkpointing. Lower it for a "
        "slow model. A block holds at least one batch. It never changes a result, and a store keeps its first.",
    )
    today_paths: Count | None = Field(
        default=None,
        ge=2**14,
        le=10**10,
        description="Paths from today, for a model with no `value0`. Chosen by the method if left out.",
    )

    @model_validator(mode="before")
    @classmethod
    def _keep_grids_to_means(cls, table: dict[str, Any]) -> dict[str, Any]:
        if table.get("sampler") == "sparse-grid" and "sparse-grid" not in get_args(
            cls.model_fields["sampler"].annotation
        ):
            raise ValueError(
                'method.sampler: a sparse grid gives a mean and no sample, so only method mean can use it. Use "sobol".'
            )
        return table

    def check_level(self, level: float) -> None:
        """Refuse a risk level that these settings cannot estimate."""

    def check_model(self, model: Model) -> None:
        """Refuse a model whose scenarios or values this method would have to simulate, and cannot."""
        if model.is_external or model.has("real_world_scenarios"):
            what = "an external model" if model.is_external else "given real-world scenarios"
            raise InputError(f'method.name: only "lsmc" works with {what}; found "{self.name}".')

    def construction(self, model: Model, sources: list[Source]) -> Construction:
        methods = {"inner": ("outer", "inner"), "exact": ("outer",)}
        grids = [grid for source in sources for m in methods.get(source, ("today",)) if (grid := model.time_grid(m))]
        if self.paths is None:
            return "bridge" if grids and self.sampler not in ("random", "antithetic") else "random-walk"
        if self.paths != "random-walk" and not grids:
            raise InputError(
                f'method.paths: "{self.paths}" needs a time grid, and {model.name} declares none here '
                "(`inner_times`, `today_times` or `outer_times`). Remove the key."
            )
        if self.paths in ("pca", "evd") and (size := max(len(g.times) * g.factors for g in grids)) > DENSE_LIMIT:
            raise InputError(
                f'method.paths: "{self.paths}" is limited to {DENSE_LIMIT:,} normals a path, and this grid has '
                f'{size:,}. Use "bridge".'
            )
        return self.paths

    def sources(self, model: Model) -> list[Source]:
        """The model's methods that the stages will call."""
        for part in ("outer", self.source, "loss"):
            model.require(part, f"Method {self.name}")
        if model.value0() is not None:
            return [self.source]
        if not model.has("today"):
            raise InputError(
                f"{model.name} has neither `value0` nor `today`. Give it today's value as `value0`, or a "
                "method today(z) with `today_dimension`, whose paths average to it."
            )
        return [self.source, "today"]

    def plan(self, case: Case) -> list[Stage]:
        """The stages that are known before any work. Refuse here what the model cannot do."""
        raise NotImplementedError

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        """Fields of the result."""
        raise NotImplementedError


def check_scenarios(outer: int, level: float) -> None:
    if outer < (fewest := fewest_scenarios(level)):
        raise InputError(
            f"method.outer: {outer:,} scenarios are too few for risk.level = {level:g}. A 95% interval for that "
            f"quantile takes at least {fewest:,}. Raise method.outer."
        )
    if (size := tail_size(level, outer)) > TAIL_LIMIT:
        raise InputError(
            f"method.outer: at risk.level = {level:g}, {outer:,} scenarios put {size:,} losses in the tail, which "
            f"is held in memory; the limit is {TAIL_LIMIT:,}. Lower method.outer."
        )


def check_paths(inner: int, sampler: str, batches: int | None) -> None:
    unit = SAMPLERS[sampler].unit
    if inner % unit:
        raise ValueError(
            f"method.inner counts paths, and antithetic paths come in pairs; found {inner}. Use {inner + 1}."
        )
    if batches is not None and batches > inner // unit:
        raise ValueError(
            f"method.batches: {inner:,} {sampler} paths make at most {inner // unit:,}; found {batches:,}."
        )


def power_of_two_advice(sampler: str, **counts: int) -> list[str]:
    """Sobol points are most even in sets of 2^m. Counts are named by their keys in [method]."""
    return [
        f"Sobol points do best in powers of two: method.{key} = {1 << round(math.log2(count)):_} would serve better "
        f"for its cost than {count:_}."
        for key, count in counts.items()
        if sampler == "sobol" and count & (count - 1)
    ]
