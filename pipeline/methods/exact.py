"""Outer scenarios valued by the model's closed form."""

from typing import Any, ClassVar

from pydantic import Field

from scrflow.pipeline.methods.method import SCENARIO_LIMIT, Engine, Method, SamplerName, check_scenarios
from scrflow.pipeline.methods.today import risk_findings, today_stages, value_today
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.risk.inner_bias import Halves
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Source, Stage

_AS_IF_INNER_PATHS = 2**22


class Exact(Method):
    source: ClassVar[Source] = "exact"

    outer: Count = Field(ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    sampler: SamplerName = Field(default="random", description="Antithetic pairs apply only to paths from today.")

    def check_level(self, level: float) -> None:
        check_scenarios(self.outer, level)

    def plan(self, case: Case) -> list[Stage]:
        stage = plan_stage(case, "exact", "exact", self.outer, stream=MAIN_STREAM)
        return [stage, *today_stages(case, self.today_paths, _AS_IF_INNER_PATHS, self.sampler)]

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage, *others = self.plan(case)
        today = value_today(case, engine, others)
        engine.simulate(stage)
        (largest,) = engine.reduce(stage, LargestLosses(Halves(()), today.value, tail_size(case.level, self.outer)))
        tail = Tail.of(largest, self.outer)
        var, shortfall = tail.value_at_risk(case.level), tail.expected_shortfall(case.level)
        return risk_findings(case, today, var, shortfall, 0, ["outer sampling"], outer=self.outer)
