"""A portfolio's SCR from a few of its policies (Costabile and Viviano 2021)."""

import functools
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import group_findings
from scrflow.pipeline.methods.metamodel_errors import assess
from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Engine,
    Method,
    check_paths,
    check_scenarios,
    power_of_two_advice,
)
from scrflow.pipeline.methods.portrait import tail_findings
from scrflow.pipeline.methods.today import Today, risk_findings
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.blocks.representatives import population_of, selected, smoothing_document
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.models.portfolio.features import FEWEST_OF_A_KIND
from scrflow.tasks.models.portfolio.model import Portfolio
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.by_policy import PolicyFactors
from scrflow.tasks.proxy.latin_hypercube import conditional_latin_hypercube
from scrflow.tasks.proxy.metamodel import Fits, hold_out, regress
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Source, Stage
from scrflow.tasks.statistic import Everything, StateMoments

_FEWEST_SCENARIOS = 256
_GB2_VALUE_LIMIT = 2**24  # a likelihood does not merge, so the driver holds these


@functools.lru_cache(maxsize=2)
def _choose(model: Model, seed: int, representatives: int, held_out: int) -> list[list[int]]:
    """The representatives and the held-out policies, as positions among those in force."""
    features, population = population_of(model)
    if len(features.size) < representatives + 2:
        raise InputError(
            f"method.representatives: {representatives:,} leave none to check them against, as only "
            f"{len(features.size):,} policies are in force after the horizon. Use `lsmc` or `exact` for so few."
        )
    chosen = conditional_latin_hypercube(
        features.numeric, features.categories, representatives, seed, fewest=FEWEST_OF_A_KIND
    )
    population.require_spanned(chosen)
    return [chosen.tolist(), hold_out(features.size, chosen, held_out, seed).tolist()]


class Metamodel(Method):
    outer: Count = Field(ge=_FEWEST_SCENARIOS, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    inner: Count = Field(
        default=2, ge=1, le=PATH_LIMIT, description="Risk-neutral paths a scenario. An antithetic pair is two."
    )
    representatives: Count = Field(default=100, ge=5, le=2000, description="The policies that stand for all.")
    held_out: Count = Field(default=50, ge=10, le=2000, description="Other policies, valued only to measure the error.")
    regression: Literal["ols", "gb2"] = Field(
        default="ols", description="Least squares, or maximum likelihood with the GB2 distribution."
    )
    degree: Count = Field(
        default=2, ge=1, le=4, description="Of the Hermite polynomials that smooth each policy over the drivers."
    )

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        check_paths(self.inner, self.sampler, None)
        most = _GB2_VALUE_LIMIT // (self.representatives + self.held_out)
        if self.regression == "gb2" and self.outer > most:
            raise ValueError(
                f"method.outer: GB2 is fitted in memory, to at most {most:,} scenarios of this many policies; found "
                f'{self.outer:,}. Lower it and raise method.inner, or use regression = "ols".'
            )
        return self

    def check_level(self, level: float) -> None:
        check_scenarios(self.outer, level)

    def sources(self, model: Model) -> list[Source]:
        if not isinstance(model.implementation, Portfolio):
            raise InputError(
                f"Method metamodel regresses on the type, age, sex and term of each policy, which the model "
                f'`portfolio` has and {model.name} does not. Set model.name = "portfolio", or use method lsmc.'
            )
        return super().sources(model)

    def plan(self, case: Case) -> list[Stage]:
        chosen, held = _choose(case.model, case.seed, self.representatives, self.held_out)
        return [self._simulation(case, chosen + held), self._extension(case, {})]

    def _simulation(self, case: Case, rows: list[int]) -> Stage:
        policies = population_of(case.model)[0].policies[rows].tolist()
        return plan_stage(
            case,
            "metamodel",
            "inner",
            self.outer,
            self.inner,
            usual_batches=1,
            stream=MAIN_STREAM,
            kind="representatives",
            policies=selected(case.model, tuple(policies)).names("policies"),
            design={"policies": policies},
        )

    def _extension(self, case: Case, design: dict[str, Any]) -> Stage:
        """More scenarios give another smoothing, and so another stage."""
        name, groups = f"groups_{self.outer}", case.probe.policies["inner"]
        return plan_stage(
            case, name, "exact", self.outer, stream=MAIN_STREAM, kind="regressed-groups", policies=groups, design=design
        )

    def _smooth(self, engine: Engine, stage: Stage, basis: Basis) -> dict[str, Any]:
        if self.regression == "gb2":
            found = engine.reduce(stage, Everything(by_policy=True))
            return smoothing_document(basis, regress(basis.design(found.state), found.policy_means.T, "gb2"))
        coefficients = engine.reduce(stage, PolicyFactors(basis)).coefficients()
        return smoothing_document(
            basis, Fits("ols", coefficients, np.zeros(len(coefficients)), np.ones(len(coefficients)))
        )

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        assert case.value0 is not None
        level, today, drivers = case.level, Today(case.value0), case.probe.drivers
        chosen, held = engine.decide(
            "policies", lambda: _choose(case.model, case.seed, self.representatives, self.held_out)
        )
        stage = self._simulation(case, chosen + held)
        engine.simulate(stage)
        moments = engine.reduce(stage, StateMoments(drivers))
        basis, richer = (total_degree_basis("hermite", drivers, moments, self.degree + more) for more in (0, 1))
        smoothing = engine.decide(f"smoothing_{self.outer}", lambda: self._smooth(engine, stage, basis))
        whole = self._extension(case, {"representatives": chosen, "smoothing": smoothing})
        engine.simulate(whole)

        (largest,) = engine.reduce(whole, LargestLosses(ALL_PATHS, today.value, tail_size(level, self.outer)))
        tail = Tail.of(largest, self.outer, whole.replicates)
        found = assess(case, engine, stage, (basis, richer), smoothing, (chosen, held), tail)
        return risk_findings(
            case,
            today,
            found.var,
            found.shortfall,
            stage.inner_paths,
            ["outer sampling", "the fit's noise"],
            outer=self.outer,
            inner=self.inner,
            interval_omits=["the regression's error over policies", "misfit over the drivers"],
            metamodel={"regression": self.regression, "degree": self.degree, "stage": whole.name} | found.report,
            warnings=found.warnings,
            advice=power_of_two_advice(self.sampler, outer=self.outer, inner=self.inner),
            **group_findings(case, engine, whole, today, tail),
            **tail_findings(case, whole, ALL_PATHS, today.value, tail),
        )
