"""Multilevel Monte Carlo: level l has scenarios of its own, with inner 2^l paths each."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Conclusion,
    Engine,
    LaterWork,
    check_paths,
    check_scenarios,
    later_stage,
    reducer,
)
from scrflow.pipeline.methods.mlmc.findings import level_findings, tail_sample
from scrflow.pipeline.methods.mlmc.stages import LevelsRound, Threshold, level_stages, pilot_stage, plan_level
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import InRounds, Measurement
from scrflow.pipeline.methods.today import today_paths, value_today, weigh_today
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.multilevel.allocation import (
    ADAPTIVE_LEVEL_LIMIT,
    LEVEL_LIMIT,
    MOST_NOISE,
    LevelErrors,
    best_inner,
    first_level_noise,
)
from scrflow.tasks.multilevel.estimator import first_threshold, measure_levels
from scrflow.tasks.risk.tail import fewest_scenarios
from scrflow.tasks.risk.tail_noise import measure_tail_noise
from scrflow.tasks.stage import Document, Stage

_FIRST_SHARES = (1.0, 0.5)
"""The scenarios of the first round's levels, relative to each other."""
_GROWTH = 5
_LARGEST_FIRST_ROUND = 8  # times the smallest, which puts about 30 scenarios in the tail
_ADAPTIVE_MARGIN = 0.93  # of what is left, as its cost is random
_USUAL_INNER = 16


class Mlmc(InRounds):
    may_change = InRounds.may_change | {"outer", "threshold"}
    size_keys = InRounds.size_keys | {"outer", "inner"}

    variant: Literal["geometric", "antithetic", "weighted", "adaptive"] = Field(
        default="weighted", description="How a level's coarse term is made."
    )
    inner: Count | None = Field(
        default=None, ge=1, le=PATH_LIMIT, description="Paths per scenario at level 0. A pilot chooses if left out."
    )
    outer: Count | None = Field(
        default=None,
        ge=1,
        le=SCENARIO_LIMIT,
        description="With `inner` and `levels`, in place of a budget or tolerance: level l has outer / 2^l scenarios.",
    )
    levels: Count | None = Field(default=None, ge=2, le=LEVEL_LIMIT, description="How many levels, level 0 included.")
    threshold: float | None = Field(default=None, description="Also give the probability of a loss beyond this.")

    @model_validator(mode="after")
    def _size_it_one_way(self) -> Self:
        is_fixed = self.outer is not None or self.levels is not None
        if is_fixed == (self.budget is not None or self.tolerance is not None) or (
            is_fixed and None in (self.outer, self.inner, self.levels)
        ):
            raise ValueError("give `budget` or `tolerance`, or else all of `outer`, `inner` and `levels`.")
        if self.inner is not None:
            check_paths(self.inner, self.sampler, None)
        if self.outer and self.levels and self.outer >> (self.levels - 1) < 2:
            raise ValueError(f"method.outer: {self.levels} levels need at least {2**self.levels:,} scenarios.")
        if self.variant == "adaptive" and (self.levels or 0) > ADAPTIVE_LEVEL_LIMIT:
            raise ValueError(f"method.levels: the adaptive variant takes at most {ADAPTIVE_LEVEL_LIMIT}.")
        if self.variant == "adaptive" and self.inner == 1:
            raise ValueError("method.inner: the adaptive variant needs at least 2, to measure a deviation.")
        return self

    @property
    def most_paths(self) -> int:
        return 2**62 if self.outer else super().most_paths

    def check_level(self, level: float) -> None:
        if self.outer is not None and self.outer < fewest_scenarios(level):
            check_scenarios(self.outer, level)

    def first_cost(self, problem: Problem, inner: int) -> int:
        """Of the smallest first round; adaptive counts are taken at their most."""
        fall = 4 if self.variant == "adaptive" else 2
        return math.ceil(
            fewest_scenarios(problem.level) * inner * sum(s * fall**n for n, s in enumerate(_FIRST_SHARES))
        )

    def first_today(self, problem: Problem) -> int:
        return today_paths(problem, self.today_paths, (self.outer or 0) * (self.inner or 0) / 2)

    def plan(self, problem: Problem) -> list[Stage]:
        check_policy_loss(problem, "inner")
        if problem.keep_paths and self.variant == "adaptive":
            raise InputError('output.keep: adaptive scenarios have no common number of paths. Set it to "batches".')
        if self.outer and self.inner and self.levels:
            return [plan_level(problem, f"level{n}", 0, self.outer >> n, n, self.inner) for n in range(self.levels)]
        self.require_budget(2 * self.first_cost(problem, self.inner or 2) + self.first_today(problem), problem.level)
        return [pilot_stage(problem, self.most_paths)]

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork | None:
        if self.outer:
            return None
        (paths, most), inner = self.later_paths(planned), 2 * (self.inner or _USUAL_INNER)
        at_most = None if most is None else later_stage(problem, most, inner, 1)
        return LaterWork(later_stage(problem, paths, inner, 1), at_most=at_most)

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        size = min(self.most_paths - self.first_today(problem), self.outer * (self.inner or 1) if self.outer else 10**7)
        pilot = pilot_stage(problem, engine.decide("pilot", lambda: size))
        engine.simulate(pilot)
        run = _Run(self, problem, engine, pilot)
        if self.outer and self.inner and self.levels:
            return run.fixed(self.outer, self.inner, self.levels)
        ended = self.run_rounds(engine, "levels", run)
        return Conclusion(self.concluded(ended, ended.found.findings), ended.found.sample)


@dataclass(frozen=True)
class _FoundInLevels:
    prospects: LevelErrors
    half_width: float
    """In the chance, as `Allocation.half_width` predicts it."""
    in_levels: int
    discardable: int
    """The paths of all levels, and of those that a new threshold would leave behind."""


@dataclass(frozen=True)
class _Run:
    method: Mlmc
    problem: Problem
    engine: Engine
    pilot: Stage

    def read(self, document: Document) -> LevelsRound:
        return LevelsRound.from_document(document)

    def _start(self, scenarios: list[int], inner: int, suffix: str) -> LevelsRound:
        """Level 0 alone gives the adaptive levels their first threshold."""
        problem, engine = self.problem, self.engine
        plan = LevelsRound(scenarios=scenarios, inner=inner, today=self.method.first_today(problem), spent=0)
        if self.method.variant != "adaptive":
            return plan
        reduce = reducer(engine, *level_stages(problem, engine, 0, plan))
        value0 = value_today(problem, engine, plan.today).value
        return replace(
            plan, threshold=Threshold(first_threshold(reduce, scenarios[0], problem.level, value0), value0, suffix)
        )

    def fixed(self, outer: int, inner: int, levels: int) -> Conclusion:
        """With no rounds. Adaptive levels get their threshold from a first pass at an eighth of the size."""
        scenarios, suffix = [outer >> n for n in range(levels)], f"_{outer}_at_{self.problem.level}"
        plan = self._start(scenarios, inner, f"{suffix}_first")
        if plan.threshold:
            found = self.measure([replace(plan, scenarios=[outer, *(max(n // 8, 2) for n in scenarios[1:])])])
            threshold = replace(plan.threshold, loss=found.findings.scr, suffix=f"{suffix}_second")
            plan = replace(plan, threshold=threshold, discarded=found.for_planning.discardable)
        found = self.measure([plan])
        return Conclusion(found.findings, found.sample)

    def first(self) -> LevelsRound:
        method, problem, today = self.method, self.problem, self.method.first_today(self.problem)
        value0 = value_today(problem, self.engine, today).value
        noise = measure_tail_noise(reducer(self.engine, self.pilot), self.pilot, problem.level, value0)
        left = method.most_paths - self.pilot.inner_paths - today
        aimed = left if method.tolerance is None else min(left, 2e4 / method.tolerance**2 / 4)
        most, tail = left / method.first_cost(problem, 1), min(problem.level, 1 - problem.level)
        inner = method.inner or best_inner(method.variant, tail, aimed, most, noise)
        # A budget alone is spent in any case, so it takes fewer rounds, each of which ends in a wait.
        share = 1 / _GROWTH if method.tolerance is None else 1 / _GROWTH**2
        scale = min(max(share * left / method.first_cost(problem, inner), 1), _LARGEST_FIRST_ROUND)
        scenarios = [2 * math.ceil(scale * part * fewest_scenarios(problem.level) / 2) for part in _FIRST_SHARES]
        return replace(self._start(scenarios, inner, "_1"), is_swamped=first_level_noise(noise, inner) > MOST_NOISE)

    def measure(self, rounds: list[LevelsRound]) -> Measurement[_FoundInLevels]:
        method, problem, engine, plan = self.method, self.problem, self.engine, rounds[-1]
        stages = [level_stages(problem, engine, level, plan) for level in range(len(plan.scenarios))]
        today = value_today(problem, engine, plan.today)
        variant = "antithetic" if plan.is_swamped and method.variant == "weighted" else method.variant
        sample = tail_sample(problem, stages, today.value)
        today = weigh_today(problem, engine, today, sample)
        levels = measure_levels(
            [reducer(engine, *own) for own in stages],
            np.array(plan.scenarios),
            problem.level,
            today.value,
            variant=variant,
            sampler=problem.sampler,
            threshold=method.threshold,
        )
        findings = level_findings(problem, engine, stages, levels, today, self.pilot.inner_paths + plan.discarded)
        open_paths = 0 if method.today_paths else today.paths
        prospects, half_width = levels.prospects(problem.level, today.loss_half_width, open_paths)
        found = _FoundInLevels(prospects, half_width, int(levels.costs.sum()), int(levels.costs[1:].sum()))
        return Measurement(findings, sample, today, found)

    def _more_paths(self, last: LevelsRound, measurement: Measurement[_FoundInLevels], left: int) -> float:
        tolerance, spent, found = self.method.tolerance, measurement.findings.inner_paths, measurement.for_planning
        more: float = _GROWTH * spent - spent
        if tolerance is not None:
            wanted = 0.95 * found.half_width * tolerance / measurement.findings.relative_half_width
            for share in 0.25 * 1.15 ** np.arange(20):
                trial = found.prospects.allocate(
                    found.in_levels + last.today + share * spent, last.scenarios, last.today
                )
                if trial is not None and trial.half_width <= wanted:
                    more = share * spent
                    break
        more = left if left < 1.5 * more else min(more, left / 3) if tolerance is None else more
        return min(more, left * _ADAPTIVE_MARGIN) if last.threshold else more

    def following(self, rounds: list[LevelsRound], measurement: Measurement[_FoundInLevels]) -> LevelsRound | None:
        last, findings, found = rounds[-1], measurement.findings, measurement.for_planning
        spent, left = findings.inner_paths, self.method.most_paths - findings.inner_paths
        if left < (0.1 if last.threshold else 0.01) * spent:
            return None
        in_levels, more = found.in_levels + last.today, self._more_paths(last, measurement, left)

        plan, held, (low, high) = last, last.scenarios, findings.interval
        has_moved = last.threshold and abs(last.threshold.loss - findings.scr) > (high - low) / 4
        if has_moved and more > 2 * found.discardable:  # the levels must agree on one threshold, so they start again
            threshold = Threshold(findings.scr, findings.value0, f"_{len(rounds) + 1}")
            plan = replace(last, threshold=threshold, discarded=last.discarded + found.discardable)
            in_levels, held = in_levels - found.discardable, held[:1]
        asked = max(self.method.first_today(self.problem) - last.today, 0)  # `today_paths` may have been raised
        more = min(max(more, 1.2 * asked), left)
        least_today = last.today + asked if asked < more else last.today
        allocation = found.prospects.allocate(in_levels + more, held, least_today)
        if allocation is None or (allocation.scenarios, allocation.today) == (last.scenarios, last.today):
            return None
        return replace(
            plan, scenarios=allocation.scenarios, today=allocation.today, spent=spent - in_levels + allocation.paths
        )
