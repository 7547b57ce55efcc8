"""Outer scenarios valued by the model's closed form."""

from typing import Any, ClassVar

from pydantic import Field

from scrflow.pipeline.methods.contributions import check_policy_loss, group_findings
from scrflow.pipeline.methods.method import SCENARIO_LIMIT, Engine, Method, check_scenarios, power_of_two_advice
from scrflow.pipeline.methods.portrait import tail_findings
from scrflow.pipeline.methods.today import risk_findings, today_paths, today_stages, value_today, weigh_today
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Source, Stage

_TODAY_PATHS = 2**20


class Exact(Method):
    source: ClassVar[Source] = "exact"

    outer: Count = Field(ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")

    def check_level(self, level: float) -> None:
        check_scenarios(self.outer, level)

    def plan(self, case: Case) -> list[Stage]:
        check_policy_loss(case, "exact")
        stage = plan_stage(case, "exact", "exact", self.outer, stream=MAIN_STREAM)
        return [stage, *today_stages(case, today_paths(case, self.today_paths, _TODAY_PATHS))]

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage, today = self.plan(case)[0], value_today(case, engine, today_paths(case, self.today_paths, _TODAY_PATHS))
        engine.simulate(stage)
        (largest,) = engine.reduce(stage, LargestLosses(ALL_PATHS, today.value, tail_size(case.level, self.outer)))
        tail = Tail.of(largest, self.outer, stage.replicates)
        var, shortfall = tail.value_at_risk(case.level), tail.expected_shortfall(case.level)
        advice = power_of_two_advice(self.sampler, outer=self.outer)
        others = tail_findings(case, stage, ALL_PATHS, today.value, tail)
        others |= group_findings(case, engine, stage, today, tail)
        today = weigh_today(case, engine, today, others["sitter"])
        return risk_findings(
            case, today, var, shortfall, 0, ["outer sampling"], outer=self.outer, advice=advice, **others
        )
