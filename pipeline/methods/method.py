"""What a method is: the schema of its `[method]` table, a plan, and a reduction."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, get_args

from pydantic import Field, model_validator

from scrflow.pipeline.methods.checked import CheckedProxy
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.schema.tables import Count
from scrflow.pipeline.schema.what_if import WhatIfTable
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.risk.tail import fewest_scenarios, tail_size
from scrflow.tasks.sampling.construction import DENSE_LIMIT, Construction
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.statistic import Reducer, Statistic, Summary, fold
from scrflow.tasks.valuers.valuer import Valuer

SCENARIO_LIMIT = 10**10
PATH_LIMIT = 10**10
TAIL_LIMIT = 10**7

SamplerName = Literal["random", "antithetic", "sobol"]


class Engine(Protocol):
    """What a method may ask of the runner."""

    def simulate(self, stage: Stage) -> None:
        """Set the workers on the stage's missing blocks. It need not wait, so call it for all that can run at once."""

    def reduce(self, stage: Stage, statistic: Statistic[Summary]) -> Summary:
        """A statistic of a stage that was given to `simulate`. It waits for the blocks that it needs."""

    def by_item(self, stage: Stage) -> Stage | None:
        """A simulated stage with the same scenarios and paths, whose `lines` are a balance sheet's. None if none is."""

    def tell(self, news: str) -> None:
        """Show it with the progress."""

    def stage_names(self) -> list[str]:
        """Of all stages in the store."""

    def inheritance(self) -> Inheritance | None:
        """What outside software answered for stages that a correction has since set aside, if anything."""

    def decided(self, name: str) -> Any:
        """The stored decision of that name, or None."""

    def decide(self, name: str, choose: Callable[[], Any]) -> Any:
        """The stored decision of that name, or else a new one, which is stored before it is used."""


def decided_in_turn(engine: Engine, name: Callable[[int], str]) -> list[Any]:
    """The stored decisions of a series. `name` gives each one's from its place, which counts from 0."""
    return list(itertools.takewhile(bool, (engine.decided(name(place)) for place in itertools.count())))


def reducer(engine: Engine, *stages: Stage) -> Reducer:
    """Over the scenarios of these simulated stages together."""

    def reduce(statistic: Statistic[Summary]) -> Summary:
        return fold(statistic, (engine.reduce(stage, statistic) for stage in stages))

    return reduce


class Conclusion(NamedTuple):
    findings: Findings
    sample: LossSample | None = None
    """With an SCR: the scenarios from which the loss distribution is drawn."""
    loss_model: Answerer | None = None
    """With a proxy: what answers the job's further questions."""
    checked: Callable[[], CheckedProxy] | None = None
    """If valuations have corrected a proxy: gives them. A study has no use for them, and so does not call it."""


class Observation(NamedTuple):
    """What a study records of one run."""

    estimate: float
    interval: tuple[float, float] | None
    cost: int


class Measure(NamedTuple):
    """What a study of a method measures."""

    of: Callable[[Findings], Observation]
    cost_unit: str
    exact: float | None
    """The true value, if the model knows it."""


class LaterWork(NamedTuple):
    """Stands for the stages that a method will plan once it has seen its first results."""

    stage: Stage
    """The largest."""
    others: Sequence[Stage] = ()
    at_most: Stage | None = None
    """If a tolerance decides the size, `stage` is the first round's, and this is the whole budget's."""
    is_rough: bool = True
    """Whether their sizes depend on those results."""


class Method(Keys):
    """A way to estimate a job's figures. Its fields are the keys of the job's table [method].

    It only plans and reduces. `plan` gives the stages that are known before any work, and refuses what cannot be done.
    `estimate` has an `Engine` simulate those and any further ones, and reduces them to a `Conclusion`. It runs again
    from its start on every resume, so a choice that rests on results goes through `Engine.decide`, which stores it.
    """

    source: ClassVar[Source] = "inner"
    may_change: ClassVar[frozenset[str]] = frozenset({"block_paths", "today_paths", "exchanges"})
    """The keys that only ask for more or less of the same run, or put questions to it. A store accepts any value."""
    size_keys: ClassVar[frozenset[str]] = frozenset()
    """The keys that set the cost. A study's cases that differ only in these form one series."""
    gives_scr: ClassVar[bool] = True
    """If not, it looks only at paths from today, and the risk level does not concern it."""
    visits_far_scenarios: ClassVar[bool] = False
    """Whether the model must survive scenarios far rarer than a sample of the real world would hold."""
    makes_requests: ClassVar[bool] = False
    """Whether it can work with means of paths alone, which is all that outside software gives."""
    uses_held_valuations: ClassVar[bool] = False
    """Whether it can fit its proxy on valuations that were made before the run."""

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
        description="The most paths in a block, which is the unit of work and of checkpointing. If left out, it is "
        "chosen from the model's measured cost and the number of workers. A block holds at least one batch. It never "
        "changes a result, and a store keeps its first.",
    )
    today_paths: Count | None = Field(
        default=None,
        ge=2**14,
        le=10**10,
        description="Paths from today, for a model with no `value0`. Chosen by the method if left out.",
    )

    exchanges: Count | None = Field(
        default=None,
        ge=1,
        le=1000,
        description="The most hand-offs, for model `external` with `exchange`: 3 if left out. Rows that are asked "
        "for again do not count.",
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

    def check_valuer(self, valuer: Valuer) -> None:
        """Refuse a valuer that cannot give what this method would ask of it."""
        if valuer.limits.gives_only_means and not self.makes_requests:
            raise InputError(
                f'method.name: outside software works with "guided", "lsmc" and "nested"; found "{self.name}".'
            )
        if not valuer.can_be_asked or (valuer.held and not self.uses_held_valuations):
            raise InputError(f'method.name: only "lsmc" works with {valuer.title}; found "{self.name}".')
        if Drivers.of(valuer.model).has_scenarios:
            what = valuer.title if valuer.held else "given real-world scenarios"
            raise InputError(f'method.name: only "lsmc" works with {what}; found "{self.name}".')

    def check_limits(self, problem: Problem, planned: list[Stage]) -> None:
        """Refuse, before anything is asked, a plan that the valuer's limits would cut short."""
        limits = problem.valuer.limits
        if limits.hand_offs is None and self.exchanges is not None:
            raise InputError("method.exchanges counts the hand-offs of model.exchange, and there is none. Remove it.")
        if limits.gives_only_means and problem.keep_paths:
            raise InputError('output.keep: the software answers with means, and has no paths to keep. Use "batches".')
        if limits.hand_offs is not None and (needed := self.hand_offs(problem)) > limits.hand_offs:
            raise InputError(
                f"method.exchanges: this job needs {needed} hand-offs, as each rests on the last. Raise it."
            )
        rows = sum(map(problem.valuer.rows_of, planned))
        if limit := limits.passed_by(rows):
            remedy = self.smaller(problem)
            raise InputError(f"The job asks the software for {rows:,} rows, and {limit}. To ask for fewer, {remedy}.")

    def what_ifs(self) -> WhatIfTable | None:
        """Its key `what_if`, if it has one."""
        return None

    def corrects(self, problem: Problem) -> bool:
        """Whether valuations will correct the answers to the job's questions."""
        return False

    def plan_loss_model(self, problem: Problem) -> LossPlan | None:
        """None if it holds no proxy to put questions to."""
        return None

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
                f'method.paths: "{self.paths}" is limited to {DENSE_LIMIT:,} normals per path, and this grid has '
                f'{size:,}. Use "bridge".'
            )
        return self.paths

    def sources(self, valuer: Valuer) -> list[Source]:
        """What the stages will ask of the valuer, by the names of a model's methods."""
        if valuer.limits.gives_only_means:
            return [self.source]
        model = valuer.model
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

    def plan(self, problem: Problem) -> list[Stage]:
        """The stages that are known before any work. Refuse here what the model cannot do."""
        raise NotImplementedError

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        raise NotImplementedError

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork | None:
        """For an estimate of the cost. None if the plan holds all the work."""
        return None

    def smaller(self, problem: Problem) -> str:
        """How to ask for a smaller run, in words that name only the keys which size this job."""
        keys = sorted(key for key in self.size_keys if getattr(self, key) is not None)
        ways = [f"{'raise' if key == 'tolerance' else 'lower'} method.{key}" for key in keys]
        return " or ".join(ways) or "ask for a smaller run"

    def hand_offs(self, problem: Problem) -> int:
        """The fewest times that it must turn to outside software, each with requests that rest on the last answers."""
        return 1

    def measure(self, problem: Problem) -> Measure:
        """Refuse here if a study would have nothing to measure."""
        problem.valuer.require_repeatable()

        def of(findings: Findings) -> Observation:
            assert findings.scr is not None
            return Observation(findings.scr, findings.interval, findings.inner_paths or findings.outer or 0)

        exact = problem.model.optional("exact_risk", problem.level)
        return Measure(of, "inner paths", None if exact is None else float(exact[0]))

    def fitting_scenarios(self) -> int:
        """How many `scrflow design` writes."""
        raise InputError(f'method.name: fitting scenarios are for method "lsmc"; found "{self.name}".')


def later_stage(problem: Problem, paths: int, inner: int, batches: int) -> Stage:
    return plan_stage(problem, "later", "inner", max(paths // inner, 1), inner, batches=batches)


def check_scenarios(outer: int, level: float, key: str = "method.outer") -> None:
    """`key` is the one that sets the number of scenarios."""
    if outer < (fewest := fewest_scenarios(level)):
        raise InputError(
            f"{key}: {outer:,} scenarios are too few for risk.level = {level:g}. A 95% interval for that "
            f"quantile takes at least {fewest:,}. Raise {key}."
        )
    if (size := tail_size(level, outer)) > TAIL_LIMIT:
        raise InputError(
            f"{key}: at risk.level = {level:g}, {outer:,} scenarios put {size:,} losses in the tail, which "
            f"is held in memory; the limit is {TAIL_LIMIT:,}. Lower {key}."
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


def power_of_two_advice(problem: Problem, **counts: int) -> list[str]:
    """Sobol points are most even in sets of 2^m. Counts are named by their keys in [method]."""
    if problem.sampler != "sobol" or problem.valuer.limits.gives_only_means:
        return []
    return [
        f"Sobol points do best in powers of two: method.{key} = {1 << round(math.log2(count)):_} would serve better "
        f"for its cost than {count:_}."
        for key, count in counts.items()
        if count & (count - 1)
    ]
