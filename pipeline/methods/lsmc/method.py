"""Least-squares Monte Carlo: regress the inner means on the drivers, and take the fitted losses' quantile."""

import math
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.correction.questions import why_not_valued
from scrflow.pipeline.methods.forecast import check_size, plan_forecast
from scrflow.pipeline.methods.loss_model import LossPlan
from scrflow.pipeline.methods.lsmc import fitting
from scrflow.pipeline.methods.lsmc.correction import FitCheck
from scrflow.pipeline.methods.lsmc.findings import Wanted, conclude
from scrflow.pipeline.methods.lsmc.fitting import DEGREE_LIMIT, Fit
from scrflow.pipeline.methods.lsmc.group import conclude_group
from scrflow.pipeline.methods.lsmc.validation import ValidationTable, validation_work
from scrflow.pipeline.methods.management import check_parameters, plan_today_managed
from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Conclusion,
    Engine,
    LaterWork,
    Method,
    check_paths,
    later_stage,
    power_of_two_advice,
)
from scrflow.pipeline.methods.planning import Problem, too_many_drivers
from scrflow.pipeline.methods.today import start_today, today_paths, today_stages
from scrflow.pipeline.schema.tables import Count
from scrflow.pipeline.schema.what_if import WhatIfTable
from scrflow.tasks.capital.units import unit_ranges
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.adaptive import SCENARIOS_PER_TERM, Selection
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.valuers.valuer import Valuer

TERM_LIMIT = 500
_ADAPTIVE_DEGREE_LIMIT = 12
_ADAPTIVE = Selection().model_dump()
_ADAPTIVE["degree"] = _ADAPTIVE.pop("max_degree")
_DEFAULTS: dict[str, dict[str, Any]] = {"optimal": {"terms": 15}, "adaptive": _ADAPTIVE}
_FITTING_KEYS = ("basis", "design", "inner", "batches", "terms", *_ADAPTIVE, "validation", "surfaces", "today_paths")


class Lsmc(Method):
    may_change = Method.may_change | {"outer", "forecast", "validation", "what_if", "surfaces", "correct"}
    size_keys = frozenset({"outer", "inner"})
    makes_requests = True
    uses_held_valuations = True

    outer: Count | None = Field(
        default=None,
        ge=1,
        le=SCENARIO_LIMIT,
        description="Fitting scenarios. Models `external` and `group` do without.",
    )
    inner: Count = Field(
        default=2, ge=1, le=PATH_LIMIT, description="Risk-neutral paths per scenario. An antithetic pair is two."
    )
    batches: Count | None = Field(
        default=None, ge=1, le=10_000, description="Batches that a scenario's paths form. One if left out."
    )
    design: Literal["real-world", "space-filling"] = Field(
        default="real-world", description="Fit on real-world scenarios, or evenly over the drivers' ranges."
    )
    basis: Literal["monomial", "hermite", "legendre", "optimal", "adaptive"] = Field(
        default="hermite", description="The polynomials. The first three span the same functions."
    )
    degree: Count | None = Field(
        default=None,
        ge=1,
        le=DEGREE_LIMIT,
        description="The highest total degree: 4 if left out, or 8 for `adaptive`. Not for `optimal`.",
    )
    terms: Count | None = Field(
        default=None, ge=2, le=TERM_LIMIT, description="How many `optimal` functions, 15 if left out."
    )
    max_terms: Count | None = Field(
        default=None, ge=1, le=TERM_LIMIT, description="The most `adaptive` terms, 300 if left out."
    )
    criterion: Literal["aic", "bic"] | None = Field(
        default=None, description="What each `adaptive` term must lower, `aic` if left out."
    )
    weighting: Literal["none", "deviation", "variance"] | None = Field(
        default=None,
        description="An `adaptive` fit weights by the inverse of this measure of noise, `deviation` if left out.",
    )
    forecast: Count | None = Field(
        default=None,
        ge=1,
        le=SCENARIO_LIMIT,
        description="Real-world scenarios for the proxy alone. If left out, the fitting scenarios if they are "
        "real-world ones, and otherwise 131,072.",
    )
    validation: ValidationTable | None = Field(
        default=None, description="`true`, or a table, to test the proxy against full valuations."
    )
    what_if: WhatIfTable | None = Field(default=None, description="Further SCRs from the same fit.")
    correct: bool = Field(
        default=True, description="Check the proxy on fresh valuations, and correct the further figures by them."
    )
    surfaces: list[list[str]] | None = Field(
        default=None, max_length=20, description="Pairs of drivers to tabulate. The three strongest if left out."
    )

    @model_validator(mode="before")
    @classmethod
    def _size_the_basis(cls, table: dict[str, Any]) -> dict[str, Any]:
        defaults = _DEFAULTS.get(str(table.get("basis")), {"degree": 4})
        for key in ("terms", *_ADAPTIVE):
            if key not in defaults and table.get(key) is not None:
                size = "max_terms" if "max_terms" in defaults else next(iter(defaults))
                remedy = f"Give `{size}` in its place" if key in ("terms", "degree") else 'Set basis = "adaptive"'
                raise ValueError(f"method.{key} does not apply to this basis. {remedy}.")
        if isinstance(table.get("validation"), bool):
            table = table | {"validation": {} if table["validation"] else None}
        return table | {key: value for key, value in defaults.items() if table.get(key) is None}

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        check_paths(self.inner, self.sampler, self.batches)
        if self.basis == "adaptive" and (self.degree or 0) > _ADAPTIVE_DEGREE_LIMIT:
            raise ValueError(f"method.degree: at most {_ADAPTIVE_DEGREE_LIMIT} for this basis; found {self.degree}.")
        return self

    def check_valuer(self, valuer: Valuer) -> None:
        """A proxy needs no more than valued scenarios, wherever they come from."""

    def what_ifs(self) -> WhatIfTable | None:
        return self.what_if

    def sources(self, valuer: Valuer) -> list[Source]:
        """With valuations to fit on, it asks only for those that correct the fit."""
        return super().sources(valuer) if valuer.can_be_asked and (self.correct or not valuer.held) else []

    def _correction(self, problem: Problem) -> FitCheck | None:
        """None if the job wants none, or if there is no SCR or no valuer for it."""
        if self.correct and any(unit.fitted for unit in problem.valuer.units):
            return FitCheck(problem, problem.drivers.names, 0)
        if not self.correct or not problem.valuer.can_be_asked:
            return None
        stage = self._plan_fitting(problem)
        if (forecast := plan_forecast(problem, stage, self.forecast)) is None:
            return None
        planned = [stage, *today_stages(problem, self._today_paths(problem, stage))]
        rows, fit = sum(map(problem.valuer.rows_of, planned)), f" by {stage.scenarios} on {forecast.scenarios}"
        return FitCheck(problem, problem.drivers.fitted(stage), stage.inner_paths or stage.scenarios, rows, fit)

    def corrects(self, problem: Problem) -> bool:
        found = self._correction(problem)
        return found is not None and not found.obstacle and not why_not_valued(problem, found.drivers)

    def hand_offs(self, problem: Problem) -> int:
        return 1 if self.validation is None or problem.valuer.held else 2

    def smaller(self, problem: Problem) -> str:
        ways = [super().smaller(problem)] if self.sources(problem.valuer) and not problem.valuer.held else []
        if not problem.drivers.has_scenarios and (self.forecast or not ways):
            ways.append("lower method.forecast")
        return " or ".join(ways) or "give fewer scenarios"

    def fitting_scenarios(self) -> int:
        if self.outer is None:
            raise InputError("method.outer: missing. Add it to [method]. (The number of fitting scenarios.)")
        return self.outer

    def _plan_fitting(self, problem: Problem) -> Stage:
        if given := problem.valuer.held:
            return fitting.plan_given(problem, given)
        even = self.design == "space-filling"
        return fitting.plan_simulated(
            problem,
            self.fitting_scenarios(),
            self.inner,
            self.batches,
            space_filling=even,
            fixed=self.basis != "adaptive",
        )

    def _check_basis(self, problem: Problem, stage: Stage) -> None:
        drivers = problem.drivers.fitted(stage)
        if self.terms is None and len(drivers) >= TERM_LIMIT:
            raise too_many_drivers(problem, len(drivers), TERM_LIMIT - 1)
        if self.terms is not None:
            key, terms = "terms", len(fitting.optimal(problem, drivers, self.terms).degrees)
        else:
            degree = 1 if self.basis == "adaptive" else self.degree or 0
            key, terms = "degree", math.comb(len(drivers) + degree, degree)
        if terms > TERM_LIMIT:
            raise InputError(
                f"method.degree: degree {degree} in {len(drivers)} drivers makes {terms:,} terms, and the limit is "
                f'{TERM_LIMIT}. Lower it, or set basis = "adaptive".'
            )
        if stage.scenarios < SCENARIOS_PER_TERM * terms:
            size_key = "model.fitting" if problem.valuer.held else "method.outer"
            raise InputError(
                f"{size_key}: {stage.scenarios:,} scenarios are too few to fit {terms} terms. "
                f"Raise it to at least {SCENARIOS_PER_TERM * terms:,}"
                + ("." if self.basis == "adaptive" or self.degree == 1 else f", or lower method.{key}.")
            )
        for pair in self.surfaces or ():
            if len(pair) != 2 or len(set(pair).intersection(drivers)) != 2:
                raise InputError(f"method.surfaces: expected two drivers out of {', '.join(drivers)}; found {pair}.")

    def _check_validation(self, valuer: Valuer) -> None:
        if (asked := self.validation) is None:
            return
        if valuer.held:
            if asked.points or asked.inner or not valuer.held.validation:
                raise InputError(
                    "method.validation: an external model is valued elsewhere. Name the valuations in "
                    "model.validation, and give only the limits here."
                )
        elif valuer.limits.gives_only_means and not valuer.limits.is_deterministic and not asked.inner:
            raise InputError("method.validation.inner: missing. State how many paths the software gives each point.")

    def _today_paths(self, problem: Problem, stage: Stage) -> int:
        return 0 if problem.valuer.held else today_paths(problem, self.today_paths, stage.inner_paths / 2)

    def _plan_group(self, problem: Problem) -> Stage:
        usual = type(self).model_validate({}).model_dump(include=set(_FITTING_KEYS))
        if given := [key for key in _FITTING_KEYS if getattr(self, key) != usual[key]]:
            raise InputError(f"method.{given[0]}: a group's units are fitted in their own jobs. Remove it.")
        if self.what_if and self.what_if.parameters:
            raise InputError(
                "method.what_if.parameters: in a group, make it a `fixed` driver and change it by `moves`."
            )
        forecast = plan_forecast(problem, None, self.forecast or self.outer)
        assert forecast is not None
        check_size(problem, forecast, problem.level)
        return forecast

    def plan_loss_model(self, problem: Problem) -> LossPlan:
        if problem.valuer.units:
            return LossPlan(problem.drivers.names, self._plan_group(problem), unit_ranges(problem.valuer.units))
        stage, drivers = self._plan_fitting(problem), problem.drivers
        forecast = plan_forecast(problem, stage, self.forecast)
        return LossPlan(drivers.fitted(stage), forecast, {"": drivers.planned_ranges(stage)})

    def plan(self, problem: Problem) -> list[Stage]:
        if problem.valuer.units:
            return [self._plan_group(problem)]
        stage = self._plan_fitting(problem)
        if (forecast := plan_forecast(problem, stage, self.forecast)) is not None:
            check_size(problem, forecast, problem.level)
            check_parameters(problem, stage)
        self._check_basis(problem, stage)
        check_policy_loss(problem, "inner")
        self._check_validation(problem.valuer)
        today = today_stages(problem, self._today_paths(problem, stage))
        return [*self._independent_stages(problem, stage, forecast), *today]

    def later_work(self, problem: Problem, planned: list[Stage]) -> LaterWork | None:
        is_simulated = "inner" in problem.probe.policies and not problem.valuer.limits.gives_only_means
        validation = validation_work(problem, self.validation) if self.validation and is_simulated else None
        if (correction := self._correction(problem)) is None or correction.obstacle or problem.valuer.units:
            return validation
        stage = later_stage(problem, correction.most_paths, max(problem.valuer.limits.least_paths, 16), 1)
        return LaterWork(stage, [validation.stage] if validation else [], is_rough=False)

    def _independent_stages(self, problem: Problem, stage: Stage, forecast: Stage | None) -> list[Stage]:
        """The fitting stage, and those that need nothing of the fit, but for today's value."""
        return [
            stage,
            *plan_today_managed(problem, stage).values(),
            *([forecast] if forecast and forecast is not stage else []),
        ]

    def _fit(self, problem: Problem, engine: Engine, stage: Stage) -> Fit:
        if self.basis != "adaptive":
            return fitting.fit_fixed(problem, engine, stage, self.basis, self.terms or self.degree or 0)
        keys = self.model_dump(include={"criterion", "max_terms", "weighting"}) | {"max_degree": self.degree}
        return fitting.fit_adaptive(problem, engine, stage, Selection.model_validate(keys))

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        if problem.valuer.units:
            return conclude_group(problem, engine, self._plan_group(problem), self._correction(problem))
        stage = self._plan_fitting(problem)
        forecast, paths = plan_forecast(problem, stage, self.forecast), self._today_paths(problem, stage)
        for independent in self._independent_stages(problem, stage, forecast):
            engine.simulate(independent)
        if paths and forecast:
            start_today(problem, engine, paths)
        fit = self._fit(problem, engine, stage)
        obstacle = correction.obstacle if (correction := self._correction(problem)) else None
        asked = Wanted(self.basis, forecast, paths, self.validation, self.surfaces, None if obstacle else correction)
        found, sample, loss_model, checked = conclude(problem, engine, fit, asked)
        warnings, advice = list(found.warnings), []
        if problem.valuer.held:
            found = replace(found, inner_paths=found.inner_paths or None)
            if self.outer not in (None, stage.scenarios):
                warnings.append(
                    f"method.outer asks for {self.outer:,} fitting scenarios, and the files hold {stage.scenarios:,}."
                )
        else:
            found = replace(found, inner=self.inner)
            advice = power_of_two_advice(problem, outer=stage.scenarios, inner=self.inner)
        advice += correction.advice if correction else []
        if fit.at_limit:
            advice.append(
                f"The selection stopped at its limit of {fit.terms} terms: method.max_terms, or a "
                "tenth of the fitting scenarios. More terms might fit better."
            )
        return Conclusion(replace(found, warnings=warnings, advice=found.advice + advice), sample, loss_model, checked)
