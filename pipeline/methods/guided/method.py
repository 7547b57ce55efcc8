"""The keys of method guided, and its first fit."""

import math
from typing import Any

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.guided import sizes
from scrflow.pipeline.methods.guided.capital import forecast_stage
from scrflow.pipeline.methods.guided.on_software import OnSoftware
from scrflow.pipeline.methods.guided.run import FEWEST_CORRECTION_PATHS, GuidedRun, today_size
from scrflow.pipeline.methods.guided.stages import fit_stage
from scrflow.pipeline.methods.guided.typical import typical_work
from scrflow.pipeline.methods.loss_model import LossPlan
from scrflow.pipeline.methods.method import Conclusion, Engine, LaterWork
from scrflow.pipeline.methods.planning import Problem, too_many_drivers
from scrflow.pipeline.methods.rounds import InRounds
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.designer import Designer
from scrflow.tasks.guided.outlay import FEWEST_PATHS
from scrflow.tasks.stage import Stage

_DEFAULT_TOLERANCE = 0.005  # well below the uncertainty of any calibration, and reached in seconds by a fast model
_TERM_LIMIT = 500  # the coordinator holds the whole design matrix


class Guided(InRounds):
    visits_far_scenarios = True
    makes_requests = True
    uses_held_valuations = True

    degree: Count | None = Field(
        default=None,
        ge=1,
        le=12,
        description="Force the proxy's total degree. If left out it is cross-validated, or with six drivers or more "
        "the terms are chosen one by one.",
    )

    @model_validator(mode="before")
    @classmethod
    def _have_a_target(cls, table: dict[str, Any]) -> dict[str, Any]:
        is_open = table.get("budget") is None and table.get("tolerance") is None
        return table | {"tolerance": _DEFAULT_TOLERANCE} if is_open else table

    def hand_offs(self, problem: Problem) -> int:
        return 1 if problem.valuer.held else 2

    def _terms(self, problem: Problem) -> int:
        if (count := len(problem.drivers.names)) >= _TERM_LIMIT:
            raise too_many_drivers(problem, count, _TERM_LIMIT - 1)
        terms = math.comb(len(problem.drivers.names) + (self.degree or 1), self.degree or 1)
        if terms > _TERM_LIMIT:
            raise InputError(
                f"method.degree: {len(problem.drivers.names)} drivers make {terms:,} terms, and the limit is "
                f"{_TERM_LIMIT}. Lower it or leave it out."
            )
        return terms

    def _fit_size(self, problem: Problem) -> list[int]:
        terms = self._terms(problem)
        fewest = max(sizes.FEWEST_FIT_SCENARIOS, 1 << math.ceil(math.log2(sizes.FIT_SCENARIOS_PER_TERM * terms)))
        today = today_size(problem, self.today_paths, 0)
        self.require_budget(2 * (fewest * FEWEST_PATHS + FEWEST_CORRECTION_PATHS) + today, problem.level)
        for_events = min(sizes.EVENT_FIT_SHARE * (self.most_paths - today) / FEWEST_PATHS, sizes.EVENT_FIT_SCENARIOS)
        wanted = max(sizes.FIT_SHARE * self.most_paths / FEWEST_PATHS, for_events)
        scenarios = power_of_two(wanted, fewest, sizes.MOST_FIT_SCENARIOS)
        paths = 0 if self.tolerance else sizes.FIT_PATHS_SHARE * self.most_paths / scenarios
        return [scenarios, power_of_two(paths, FEWEST_PATHS, sizes.MOST_FIT_PATHS)]

    def plan_loss_model(self, problem: Problem) -> LossPlan:
        return LossPlan(problem.drivers.names, forecast_stage(problem), {})

    def _on_software(self, problem: Problem) -> OnSoftware | None:
        """The planner for a valuer that gives only means. None for one that takes the method's own normals."""
        return OnSoftware.of(self, problem, self._terms(problem)) if problem.valuer.limits.gives_only_means else None

    def plan(self, problem: Problem) -> list[Stage]:
        check_policy_loss(problem, "inner")
        if planner := self._on_software(problem):
            return planner.plan()
        return [fit_stage(problem, *self._fit_size(problem))]

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork:
        if planner := self._on_software(problem):
            return planner.later_work(planned)
        return typical_work(problem, *self.later_paths(planned), self.today_paths)

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        if planner := self._on_software(problem):
            return planner.estimate(engine, self.degree)
        fit = fit_stage(problem, *engine.decide("fit", lambda: self._fit_size(problem)))
        engine.simulate(fit)
        designer = Designer(problem.model, problem.drivers.names, problem.level, problem.sampler, self.degree)
        run = GuidedRun(self, problem, engine, designer, fit)
        return self.run_rounds(engine, f"level {problem.level}", run, run.loss_model)
