"""Multilevel Monte Carlo: level l has scenarios of its own, with inner 2^l paths each."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.method import PATH_LIMIT, SCENARIO_LIMIT, Engine, check_paths, check_scenarios
from scrflow.pipeline.methods.mlmc_findings import Levels, grid_for, level_findings, measure_levels, tail_sitter
from scrflow.pipeline.methods.mlmc_stages import level_stages, pilot_findings, pilot_stage, plan_level
from scrflow.pipeline.methods.rounds import InRounds, Round, relative_half_width
from scrflow.pipeline.methods.series import reduce_all
from scrflow.pipeline.methods.today import Today, today_paths, value_today, weigh_today
from scrflow.pipeline.planning import Case
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.multilevel.allocation import ADAPTIVE_LEVEL_LIMIT, LEVEL_LIMIT, Prospects, best_inner
from scrflow.tasks.multilevel.exceedance import Exceedance
from scrflow.tasks.multilevel.levels import (
    LevelTails,
    Terms,
)
from scrflow.tasks.risk.estimate import Z95
from scrflow.tasks.risk.tail import fewest_scenarios
from scrflow.tasks.stage import Stage

_GROWTH, _FIRST_SHARES = 5, (1.0, 0.5)
_ADAPTIVE_MARGIN = 0.93  # of what is left, as its cost is random


@dataclass(frozen=True)
class _Found:
    prospects: Prospects
    half_width: float
    """In the chance, as `Allocation.half_width` predicts it."""
    discardable: int
    """The paths of the levels that a new threshold would leave behind."""


class Mlmc(InRounds):
    variant: Literal["geometric", "antithetic", "weighted", "adaptive"] = Field(
        default="weighted", description="How a level's coarse term is made."
    )
    inner: Count | None = Field(
        default=None, ge=1, le=PATH_LIMIT, description="Paths a scenario at level 0. A pilot chooses if left out."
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

    def _first_cost(self, case: Case, inner: int) -> int:
        """Of the smallest first round; adaptive counts are taken at their most."""
        fall = 4 if self.variant == "adaptive" else 2
        return math.ceil(fewest_scenarios(case.level) * inner * sum(s * fall**n for n, s in enumerate(_FIRST_SHARES)))

    def _first_today(self, case: Case) -> int:
        return today_paths(case, self.today_paths, (self.outer or 0) * (self.inner or 0) / 2)

    def plan(self, case: Case) -> list[Stage]:
        check_policy_loss(case, "inner")
        if case.keep_paths and self.variant == "adaptive":
            raise InputError('output.keep: adaptive scenarios have no common number of paths. Set it to "batches".')
        if self.outer and self.inner and self.levels:
            rule = {"inner": self.inner, "threshold": None}
            return [plan_level(case, f"level{n}", "", 0, self.outer >> n, n, rule) for n in range(self.levels)]
        self.require_budget(2 * self._first_cost(case, self.inner or 2) + self._first_today(case), case.level)
        return [pilot_stage(case, self.most_paths)]

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        today = self._first_today(case)
        size = min(self.most_paths - today, 10**7 if not self.outer else self.outer * (self.inner or 1))
        pilot = pilot_stage(case, engine.decide("pilot", lambda: size))
        engine.simulate(pilot)

        def measure(rounds: list[Round]) -> tuple[dict[str, Any], _Found]:
            return self._measure(case, engine, rounds[-1], pilot.inner_paths)

        def start(scenarios: list[int], inner: int, name: str) -> Round:
            """Level 0 alone gives the adaptive levels their first threshold."""
            plan: Round = {"scenarios": scenarios, "inner": inner, "today": today, "threshold": None, "name": ""}
            if self.variant == "adaptive":
                value0 = value_today(case, engine, today).value
                stages = level_stages(case, engine, 0, scenarios[0], plan)
                grid = grid_for(engine, stages, value0)
                tails = reduce_all(engine, stages, LevelTails(Terms(value0, 0, False), grid)) / scenarios[0]
                threshold = Exceedance(grid.nodes, *tails).root(1 - case.level)
                plan |= {"threshold": threshold, "value0": value0, "name": name}
            return plan | {"discarded": 0, "spent": 0}

        if self.outer and self.inner and self.levels:
            return self._fixed(case, start, measure)

        def first() -> Round:
            found = pilot_findings(case, engine, pilot, value_today(case, engine, today).value)
            left = self.most_paths - pilot.inner_paths - today
            aimed = left if self.tolerance is None else min(left, 2e4 / self.tolerance**2 / 4)
            most, tail = left / self._first_cost(case, 8), min(case.level, 1 - case.level)
            inner = self.inner or best_inner(
                self.variant, case.sampler, tail, aimed, most, found["noise"], found["paths"]
            )
            scale = min(max(left / _GROWTH**2 / self._first_cost(case, inner), 1), 8)
            return start(
                [2 * math.ceil(scale * share * fewest_scenarios(case.level) / 2) for share in _FIRST_SHARES],
                inner,
                "_1",
            )

        return self.run_rounds(engine, "levels", first, measure, lambda *state: self._plan_next(case, *state))

    def _fixed(self, case: Case, start: Any, measure: Any) -> dict[str, Any]:
        """Adaptive levels get their threshold from a first pass at an eighth of the size."""
        assert self.outer and self.inner and self.levels
        scenarios, name = [self.outer >> n for n in range(self.levels)], f"_{self.outer}_at_{case.level}"
        plan = start(scenarios, self.inner, f"{name}_first")
        if self.variant == "adaptive":
            findings, found = measure([plan | {"scenarios": [self.outer, *(max(n // 8, 2) for n in scenarios[1:])]}])
            plan |= {"threshold": findings["scr"], "name": f"{name}_second", "discarded": found.discardable}
        return {key: value for key, value in measure([plan])[0].items() if key != "today"}

    def _measure(self, case: Case, engine: Engine, plan: Round, pilot_paths: int) -> tuple[dict[str, Any], _Found]:
        today = value_today(case, engine, plan["today"])
        stages = [level_stages(case, engine, n, count, plan) for n, count in enumerate(plan["scenarios"])]
        today = weigh_today(case, engine, today, tail_sitter(case, stages, today.value))
        levels = measure_levels(case, engine, stages, self.variant, today.value, self.threshold)
        findings = level_findings(case, engine, stages, levels, today, pilot_paths + plan["discarded"])
        return findings | {"today": today}, self._prospects(case.level, levels, today)

    def _prospects(self, level: float, levels: Levels, today: Today) -> _Found:
        tail, variances, costs = min(level, 1 - level), levels.trusted[:, 0], levels.costs
        density = tail / max(levels.curve.tail_scale(level), 1e-100)
        today_deviation = min(today.loss_half_width / Z95 * density, 1.0)
        planning = np.maximum(variances, np.append(0, np.minimum(variances[:-1], tail) / 8))
        today_variance = 0.0 if self.today_paths else today_deviation**2 * today.paths
        prospects = Prospects(self.variant, planning, costs / levels.counts, levels.biases[0], today_variance)
        return _Found(prospects, math.hypot(levels.half_widths[0], Z95 * today_deviation), int(costs[1:].sum()))

    def _plan_next(self, case: Case, rounds: list[Round], findings: dict[str, Any], found: _Found) -> Round | None:
        last, spent, is_adaptive = rounds[-1], findings["inner_paths"], self.variant == "adaptive"
        left = self.most_paths - spent
        if left < (0.1 if is_adaptive else 0.01) * spent:
            return None
        in_levels = sum(level["cost"] for level in findings["levels"]) + last["today"]
        more: float = _GROWTH * spent - spent
        if self.tolerance is not None:
            wanted = 0.95 * found.half_width * self.tolerance / relative_half_width(findings)
            for share in 0.25 * 1.15 ** np.arange(20):
                trial = found.prospects.allocate(in_levels + share * spent, last["scenarios"], last["today"])
                if trial is not None and trial.half_width <= wanted:
                    more = share * spent
                    break
        more = left if left < 1.5 * more else min(more, left / 3) if self.tolerance is None else more
        more = min(more, left * _ADAPTIVE_MARGIN) if is_adaptive else more

        plan, held = dict(last), last["scenarios"]
        low, high = findings["interval"]
        has_moved = is_adaptive and abs(last["threshold"] - findings["scr"]) > (high - low) / 4
        if has_moved and more > 2 * found.discardable:  # the levels must agree on one threshold, so they start again
            plan |= {"threshold": findings["scr"], "value0": findings["value0"], "name": f"_{len(rounds) + 1}"}
            plan["discarded"] += found.discardable
            in_levels, held = in_levels - found.discardable, held[:1]
        others = spent - in_levels
        asked = max(self._first_today(case) - last["today"], 0)  # `today_paths` may have been raised
        more = min(max(more, 1.2 * asked), left)
        allocation = found.prospects.allocate(in_levels + more, held, last["today"] + asked * (asked < more))
        if allocation is None or (allocation.scenarios, allocation.today) == (last["scenarios"], last["today"]):
            return None
        return plan | {"scenarios": allocation.scenarios, "today": allocation.today, "spent": others + allocation.paths}
