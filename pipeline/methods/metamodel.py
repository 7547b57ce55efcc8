"""A portfolio's SCR from a few of its policies (Costabile and Viviano 2021)."""

import functools
import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import group_findings
from scrflow.pipeline.methods.findings import Findings, HeldOutErrors, HeldOutPolicy, MetamodelSummary
from scrflow.pipeline.methods.loss_sample import prefix_convergence, stage_sample
from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Conclusion,
    Engine,
    Method,
    check_paths,
    check_scenarios,
    power_of_two_advice,
    reducer,
)
from scrflow.pipeline.methods.planning import Problem, plan_stage
from scrflow.pipeline.methods.today import Today, risk_findings
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.metamodel.blocks import (
    RegressedDesign,
    RepresentativesDesign,
    Smoothing,
    population_of,
    selected,
)
from scrflow.tasks.metamodel.errors import MetamodelErrors, measure_errors
from scrflow.tasks.metamodel.latin_hypercube import conditional_latin_hypercube
from scrflow.tasks.metamodel.regression import Fits, HeldOutError, hold_out, regress
from scrflow.tasks.models.portfolio.features import FEWEST_OF_A_KIND
from scrflow.tasks.models.portfolio.model import Portfolio
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.by_policy import PolicyFactors
from scrflow.tasks.risk.inner_bias import ALL_PATHS
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Document, Source, Stage
from scrflow.tasks.statistic import Everything, StateMoments
from scrflow.tasks.valuers.valuer import Valuer

_TOLERATED_SCR_ERROR = (0.02, 0.05)
"""As a share of the SCR. Between these, it is a quarter of the interval's width."""
_TOLERATED_POLICY_ERROR = 0.05
_TOLERATED_UNCONVERGED = 0.05
_FEWEST_SCENARIOS = 256
_GB2_VALUE_LIMIT = 2**24  # a likelihood does not merge, so the coordinator holds these


def _held_out_errors(found: HeldOutError) -> HeldOutErrors:
    return HeldOutErrors(bias=found.bias, standard_error=found.standard_error, absolute=found.absolute)


def _held_out_policies(names: tuple[str, ...], found: MetamodelErrors) -> list[HeldOutPolicy]:
    points = zip(names, found.held_out.tolist(), found.predicted.tolist(), strict=True)
    return [HeldOutPolicy(name=name, value=value, predicted=predicted) for name, value, predicted in points]


def _error_warnings(found: MetamodelErrors, fits: Fits, *, has_groups: bool) -> list[str]:
    var, error, spread, warnings = found.var, found.scr_error, found.scr_standard_error, []
    if abs(error) + 2 * spread > np.clip(var.half_width / 2, *np.multiply(_TOLERATED_SCR_ERROR, abs(var.value))):
        warnings.append(
            f"The policies held out put the metamodel's error in the SCR at {error:+,.6g}, with a standard error of "
            f"{spread:,.6g}, and the interval does not cover it. Raise method.representatives, or use method lsmc."
        )
    if found.policy_error > _TOLERATED_POLICY_ERROR and has_groups:
        warnings.append(
            f"The metamodel misses a held-out policy's value by {found.policy_error:.0%} on average, so do not "
            "rely on the results of small groups. Use method lsmc or exact for those."
        )
    if abs(found.misfit) > max(found.misfit_noise, var.half_width / 2):
        remedy = "Raise method.degree" if fits.regression == "ols" else 'Try regression = "ols"'
        warnings.append(
            f"The smoothing misfits the tail: losses there differ by {found.misfit:+,.6g} from those of least squares "
            f"with one degree more, and noise explains at most {found.misfit_noise:,.6g}. {remedy}, or use method lsmc."
        )
    unsettled = np.count_nonzero(fits.converged == 0)
    if unsettled or found.unconverged > _TOLERATED_UNCONVERGED:
        warnings.append(
            f"GB2's likelihood was still rising at the last step for {unsettled} policies and "
            f'{found.unconverged:.0%} of the scenarios checked. Compare with regression = "ols".'
        )
    return warnings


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
    may_change = Method.may_change | {"outer"}
    size_keys = frozenset({"outer", "inner"})

    outer: Count = Field(ge=_FEWEST_SCENARIOS, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    inner: Count = Field(
        default=2, ge=1, le=PATH_LIMIT, description="Risk-neutral paths per scenario. An antithetic pair is two."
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

    def sources(self, valuer: Valuer) -> list[Source]:
        model = valuer.model
        if not isinstance(model.implementation, Portfolio):
            raise InputError(
                f"Method metamodel regresses on the type, age, sex and term of each policy, which the model "
                f'`portfolio` has and {model.name} does not. Set model.name = "portfolio", or use method lsmc.'
            )
        return super().sources(valuer)

    def plan(self, problem: Problem) -> list[Stage]:
        chosen, held = _choose(problem.model, problem.seed, self.representatives, self.held_out)
        return [self._simulation(problem, chosen + held), self._extension(problem, {})]

    def _simulation(self, problem: Problem, rows: list[int]) -> Stage:
        policies = tuple(population_of(problem.model)[0].policies[rows].tolist())
        return plan_stage(
            problem,
            "metamodel",
            "inner",
            self.outer,
            self.inner,
            usual_batches=1,
            stream=MAIN_STREAM,
            kind="representatives",
            policies=selected(problem.model, policies).names("policies"),
            design=RepresentativesDesign(policies).document(),
        )

    def _extension(self, problem: Problem, design: Document) -> Stage:
        """More scenarios give another smoothing, and so another stage."""
        name, groups = f"groups_{self.outer}", problem.probe.policies["inner"]
        return plan_stage(
            problem,
            name,
            "exact",
            self.outer,
            stream=MAIN_STREAM,
            kind="regressed-groups",
            policies=groups,
            design=design,
        )

    def _smooth(self, engine: Engine, stage: Stage, basis: Basis) -> Smoothing:
        if self.regression == "gb2":
            found = engine.reduce(stage, Everything(by_policy=True))
            return Smoothing(basis, regress(basis.design(found.state), found.policy_means.T, "gb2"))
        coefficients = engine.reduce(stage, PolicyFactors(basis)).coefficients()
        return Smoothing(basis, Fits("ols", coefficients, np.zeros(len(coefficients)), np.ones(len(coefficients))))

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        assert problem.value0 is not None
        level, today, drivers = problem.level, Today(problem.value0), problem.drivers.names
        chosen, held = engine.decide(
            "policies", lambda: _choose(problem.model, problem.seed, self.representatives, self.held_out)
        )
        stage = self._simulation(problem, chosen + held)
        engine.simulate(stage)
        moments = engine.reduce(stage, StateMoments(drivers))
        basis, richer = (total_degree_basis("hermite", drivers, moments, self.degree + more) for more in (0, 1))
        smoothing = Smoothing.from_document(
            engine.decide(f"smoothing_{self.outer}", lambda: self._smooth(engine, stage, basis).document())
        )
        whole = self._extension(problem, RegressedDesign(chosen, smoothing).document())
        engine.simulate(whole)

        (largest,) = engine.reduce(whole, LargestLosses(ALL_PATHS, today.value, tail_size(level, self.outer)))
        tail = Tail.of(largest, self.outer, whole.replicates)
        found = measure_errors(problem.model, reducer(engine, stage), smoothing, richer, (chosen, held), tail, level)
        sample = stage_sample(problem, whole, ALL_PATHS, today.value)
        sampled = tail.value_at_risk(level).half_width
        others = Findings(
            outer=self.outer,
            inner=self.inner,
            inner_paths=stage.inner_paths,
            errors={
                "outer sampling": sampled,
                "the fit's noise": math.sqrt(max(found.var.half_width**2 - sampled**2, 0)),
            },
            interval_covers=["outer sampling", "the fit's noise"],
            interval_omits=["the regression's error over policies", "misfit over the drivers"],
            missed_event_chance=1.0,  # a polynomial can miss an event however often the fit meets it
            metamodel=MetamodelSummary(
                regression=self.regression,
                degree=self.degree,
                stage=whole.name,
                representatives=list(stage.policies[: len(chosen)]),
                overall=_held_out_errors(found.overall),
                tail=_held_out_errors(found.in_tail),
                scr_error=found.scr_error,
                scr_standard_error=found.scr_standard_error,
                held_out=_held_out_policies(stage.policies[len(chosen) :], found),
            ),
            convergence=prefix_convergence(sample, tail, level),
            warnings=_error_warnings(found, smoothing.fits, has_groups=len(whole.policies) > 1),
            advice=power_of_two_advice(problem, outer=self.outer, inner=self.inner),
        )
        findings = risk_findings(problem, today, found.var, found.shortfall, others)
        return Conclusion(group_findings(problem, engine, whole, today, tail).added_to(findings), sample)
