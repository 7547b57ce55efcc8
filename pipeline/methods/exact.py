"""Outer scenarios valued by the model's closed form."""

from typing import ClassVar

from pydantic import Field

from scrflow.pipeline.methods.contributions import check_policy_loss, group_findings
from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.method import (
    SCENARIO_LIMIT,
    Conclusion,
    Engine,
    Measure,
    Method,
    check_scenarios,
    power_of_two_advice,
)
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.today import risk_findings, today_paths, today_stages, value_today, weigh_today
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Source, Stage

_TODAY_PATHS = 2**20


class Exact(Method):
    source: ClassVar[Source] = "exact"
    may_change = Method.may_change | {"outer"}
    size_keys = frozenset({"outer"})

    outer: Count = Field(ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")

    def check_level(self, level: float) -> None:
        check_scenarios(self.outer, level)

    def plan(self, problem: Problem) -> list[Stage]:
        check_policy_loss(problem, "exact")
        stage = plan_stage(problem, "exact", "exact", self.outer, stream=MAIN_STREAM, by_line=True)
        return [stage, *today_stages(problem, today_paths(problem, self.today_paths, _TODAY_PATHS))]

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        engine.simulate(stage := self.plan(problem)[0])
        today = value_today(problem, engine, today_paths(problem, self.today_paths, _TODAY_PATHS))
        (largest,) = engine.reduce(stage, LargestLosses(ALL_PATHS, today.value, tail_size(problem.level, self.outer)))
        tail = Tail.of(largest, self.outer, stage.replicates)
        var, shortfall = tail.value_at_risk(problem.level), tail.expected_shortfall(problem.level)
        sample = stage_sample(problem, stage, ALL_PATHS, today.value)
        others = Findings(
            outer=self.outer,
            interval_covers=["outer sampling"],
            convergence=prefix_convergence(sample, tail, problem.level),
            advice=power_of_two_advice(problem, outer=self.outer),
        )
        findings = risk_findings(problem, weigh_today(problem, engine, today, sample), var, shortfall, others)
        return Conclusion(group_findings(problem, engine, stage, today, tail).added_to(findings), sample)

    def measure(self, problem: Problem) -> Measure:
        return super().measure(problem)._replace(cost_unit="scenarios")
