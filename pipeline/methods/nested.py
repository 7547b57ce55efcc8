"""Nested simulation: the quantile of the losses that the inner means imply."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss, group_findings
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Conclusion,
    Engine,
    LaterWork,
    Method,
    check_paths,
    check_scenarios,
    later_stage,
    power_of_two_advice,
    reducer,
)
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.today import Today, risk_findings, today_paths, today_stages, value_today, weigh_today
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.risk.inner_bias import ALL_PATHS, NOISE_DOMINATED
from scrflow.tasks.risk.nested import FEWEST_CHOSEN_PATHS, NestedEstimates, best_inner, measure_nested
from scrflow.tasks.risk.tail import fewest_scenarios
from scrflow.tasks.risk.tail_noise import measure_tail_noise
from scrflow.tasks.stage import MAIN_STREAM, Stage

_PILOT_SHARE = 0.1
_FEWEST_PILOT_SCENARIOS = 200  # so that those it measures lie in the tail
_PILOT_TAIL = 200  # scenarios beyond the quantile; more would not change the choice
_OUTGROWN = 3  # times the stored paths per scenario; the least error is flat for about a factor of two


class _Spending(NamedTuple):
    """How the paths are spent."""

    stage: Stage
    today: Today
    pilot_paths: int
    advice: list[str]


def _stage(problem: Problem, name: str, outer: int, inner: int, **options: Any) -> Stage:
    """A few large Sobol sets are more accurate than many small ones."""
    return plan_stage(
        problem, name, "inner", outer, inner, usual_batches=4 if problem.sampler == "sobol" else 10, **options
    )


def _with_bias(found: NestedEstimates, var: Estimate, inner_key: str) -> tuple[Estimate, Estimate, list[str]]:
    """The VaR and the shortfall with all the bias that they may have, and a warning if that is much."""
    shortfall = found.shortfall
    if found.swamping:
        warning = (
            f"{found.swamping.warning()} The noise is too large for its bias to be estimated, and the interval is "
            f"stretched by its size. Raise {inner_key}, or use method lsmc."
        )
    elif not found.jackknife_holds:
        warning = (
            "Inner noise biases a nested SCR away from the mean loss, which is upwards at the usual levels, and with "
            f"one batch per scenario the bias cannot be estimated. Raise {inner_key}, or use method lsmc."
        )
    elif abs(var.bias) > max(var.half_width / 2, 1e-9 * abs(var.value)):
        warning = (
            f"Inner noise biases the SCR by about {var.bias:+.3g}, so it is too {'high' if var.bias > 0 else 'low'}. "
            f"That is large beside the sampling error, and the interval is stretched for it. Raise {inner_key}."
        )
        var, shortfall = (replace(e, bias=e.bias * NOISE_DOMINATED) for e in (var, shortfall))
    else:
        return var, shortfall, []
    return var, shortfall, [warning]


class Nested(Method):
    may_change = Method.may_change | {"outer", "budget"}
    size_keys = frozenset({"outer", "inner", "budget"})
    makes_requests = True

    outer: Count | None = Field(default=None, ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    inner: Count | None = Field(
        default=None, ge=1, le=PATH_LIMIT, description="Risk-neutral paths per scenario. An antithetic pair is two."
    )
    budget: Count | None = Field(
        default=None,
        ge=1,
        le=10**14,
        description="All inner paths, in place of `outer` and `inner`. A pilot takes up to a tenth and splits the "
        "rest. Raising it on a store adds scenarios and keeps the paths per scenario.",
    )
    batches: Count | None = Field(
        default=None,
        ge=1,
        le=10_000,
        description="Batches that a scenario's paths form. If left out, about ten, or four Sobol sets.",
    )
    estimator: Literal["order-statistic", "harrell-davis"] = Field(
        default="order-statistic", description="The ceil(level n)-th smallest loss, or a smooth mean around it."
    )

    @model_validator(mode="after")
    def _size_it_one_way(self) -> Self:
        sizes = ("outer", "inner")
        if self.budget is None and (missing := [key for key in sizes if getattr(self, key) is None]):
            raise ValueError(f"method.{missing[0]}: missing. Give both `outer` and `inner`, or only `budget`.")
        if self.budget is not None and (extra := [k for k in (*sizes, "batches") if getattr(self, k) is not None]):
            raise ValueError(f"method.budget chooses `{extra[0]}` itself. Remove one of the two.")
        if self.inner is not None:
            check_paths(self.inner, self.sampler, self.batches)
        return self

    def check_level(self, level: float) -> None:
        if self.outer is not None:
            check_scenarios(self.outer, level)

    @property
    def _outer_key(self) -> str:
        return "method.budget" if self.budget else "method.outer"

    def _has_pilot(self, problem: Problem) -> bool:
        return self.budget is not None and not problem.valuer.limits.is_deterministic

    def hand_offs(self, problem: Problem) -> int:
        return 2 if self._has_pilot(problem) else 1

    def plan(self, problem: Problem) -> list[Stage]:
        check_policy_loss(problem, "inner")
        limits = problem.valuer.limits
        if limits.is_deterministic:
            today = self._today_paths(problem)
            check_scenarios(outer := self.outer or (self.budget or 0) - today, problem.level, self._outer_key)
            # Two equal batches show that there is no inner bias.
            return [_stage(problem, "nested", outer, 2, stream=MAIN_STREAM, batches=2), *today_stages(problem, today)]
        if self.budget and (limits.least_paths > 1 or limits.rows):
            raise InputError("method.budget: a pilot cannot keep to the software's limits. Give `outer` and `inner`.")
        if self.outer and self.inner:
            stage = self._main(problem, self.outer, self.inner)
            return [stage, *today_stages(problem, self._today_paths(problem))]
        assert self.budget is not None
        others = today_stages(problem, self._today_paths(problem))
        for_today, fewest = sum(stage.inner_paths for stage in others), fewest_scenarios(problem.level)
        spend = int((self.budget - for_today) * _PILOT_SHARE)
        if spend < fewest * FEWEST_CHOSEN_PATHS:
            least = math.ceil(fewest * FEWEST_CHOSEN_PATHS / _PILOT_SHARE) + for_today
            raise InputError(
                f"method.budget: {self.budget:,} paths are too few for risk.level = {problem.level:g}. "
                f"Raise it to at least {least:,}."
            )
        # The cube root is near the best for most models, so the pilot's noise need not be carried far.
        inner = 1 << round(math.log2(self.budget) / 3)
        while inner > FEWEST_CHOSEN_PATHS and spend // inner < _FEWEST_PILOT_SCENARIOS:
            inner //= 2
        scenarios = min(spend // inner, math.ceil(_PILOT_TAIL / min(problem.level, 1 - problem.level)))
        return [_stage(problem, "pilot", scenarios, inner), *others]

    def _today_paths(self, problem: Problem) -> int:
        return today_paths(problem, self.today_paths, (self.budget or (self.outer or 0) * (self.inner or 0)) / 4)

    def _main(self, problem: Problem, outer: int, inner: int) -> Stage:
        return _stage(problem, "nested", outer, inner, stream=MAIN_STREAM, batches=self.batches, by_line=True)

    def _start(self, problem: Problem, engine: Engine, stage: Stage) -> Today:
        """The stage and today's value run at once."""
        engine.simulate(stage)
        return value_today(problem, engine, self._today_paths(problem))

    def _split(self, problem: Problem, engine: Engine, planned: Stage, budget: int) -> _Spending:
        outer, inner = engine.decide("pilot", lambda: [planned.scenarios, planned.paths])
        today = self._start(problem, engine, pilot := _stage(problem, "pilot", outer, inner))
        left, fewest = budget - today.paths - pilot.inner_paths, fewest_scenarios(problem.level)
        noise = measure_tail_noise(reducer(engine, pilot), pilot, problem.level, today.value)
        best = best_inner(noise, problem.level, max(left, 1), left // fewest)
        chosen = engine.decide("inner", lambda: best)
        if left // chosen < fewest:
            raise InputError(
                f"method.budget: this store has {chosen:,} paths per scenario, so at risk.level = {problem.level:g} "
                f"it needs at least {budget - left + chosen * fewest:,}. Raise the budget, or use a new store."
            )
        check_scenarios(left // chosen, problem.level, self._outer_key)
        advice = (
            f"This store keeps its {chosen:,} paths per scenario. For this budget {best:,} would give less error, "
            "in a new store."
        )
        engine.simulate(stage := self._main(problem, left // chosen, chosen))
        return _Spending(stage, today, pilot.inner_paths, [advice] if best >= _OUTGROWN * chosen else [])

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork | None:
        if self.budget is None or not self._has_pilot(problem):
            return None
        left = self.budget - sum(stage.inner_paths for stage in planned)
        return LaterWork(later_stage(problem, left, planned[0].paths, planned[0].batches))

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        planned = self.plan(problem)[0]
        if self.budget is None or not self._has_pilot(problem):
            advice = power_of_two_advice(problem, outer=planned.scenarios, inner=planned.paths)
            split = _Spending(planned, self._start(problem, engine, planned), 0, advice)
        else:
            split = self._split(problem, engine, planned, self.budget)
        stage, today = split.stage, split.today
        found = measure_nested(reducer(engine, stage), stage, problem.level, today.value)
        tail, var = found.tail, found.var
        if self.estimator == "harrell-davis":
            smooth = tail.harrell_davis(problem.level)
            var = replace(var, value=smooth, low=min(var.low, smooth), high=max(var.high, smooth))

        inner_key, outer_key = ("method.budget",) * 2 if self.budget else ("method.inner", "method.outer")
        var, shortfall, warnings = _with_bias(found, var, inner_key)
        sample = stage_sample(problem, stage, ALL_PATHS, today.value)
        others = Findings(
            outer=stage.scenarios,
            inner=stage.paths,
            inner_paths=stage.inner_paths + split.pilot_paths,
            inner_bias=found.var.bias if found.jackknife_holds else None,
            convergence=prefix_convergence(sample, tail, problem.level),
            interval_covers=["outer sampling", "inner bias"] if found.jackknife_holds else ["outer sampling"],
            interval_omits=[] if found.jackknife_holds else ["inner bias"],
            warnings=warnings,
            advice=split.advice,
        )
        findings = risk_findings(
            problem, weigh_today(problem, engine, today, sample), var, shortfall, others, outer_key
        )
        return Conclusion(group_findings(problem, engine, stage, today, tail, var=var.value).added_to(findings), sample)
