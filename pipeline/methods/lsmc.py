"""Least-squares Monte Carlo: regress the inner means on the drivers, and take the fitted losses' quantile."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from scrflow.pipeline.methods.contributions import check_policy_loss
from scrflow.pipeline.methods.method import PATH_LIMIT, SCENARIO_LIMIT, Engine, Method, check_paths, power_of_two_advice
from scrflow.pipeline.methods.today import today_paths, today_stages
from scrflow.pipeline.planning import Case
from scrflow.pipeline.proxy import fitting
from scrflow.pipeline.proxy.findings import Asked, findings
from scrflow.pipeline.proxy.fitting import DEGREE_LIMIT, Fit
from scrflow.pipeline.proxy.forecast import check_size, plan_forecast
from scrflow.pipeline.proxy.settings import ValidationTable, WhatIfTable
from scrflow.pipeline.proxy.what_if import plan_today_managed, plan_what_if
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.proxy.adaptive import SCENARIOS_A_TERM, Selection
from scrflow.tasks.stage import Source, Stage

TERM_LIMIT = 500
_ADAPTIVE_DEGREE_LIMIT = 12
_ADAPTIVE = Selection().model_dump()
_ADAPTIVE["degree"] = _ADAPTIVE.pop("max_degree")
_DEFAULTS: dict[str, dict[str, Any]] = {"optimal": {"terms": 15}, "adaptive": _ADAPTIVE}


class Lsmc(Method):
    outer: Count | None = Field(
        default=None, ge=1, le=SCENARIO_LIMIT, description="Fitting scenarios. Only model `external` does without."
    )
    inner: Count = Field(
        default=2, ge=1, le=PATH_LIMIT, description="Risk-neutral paths a scenario. An antithetic pair is two."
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

    def check_model(self, model: Model) -> None:
        """A proxy needs no more than valued scenarios, wherever they come from."""

    def sources(self, model: Model) -> list[Source]:
        return [] if model.is_external else super().sources(model)

    def fitting_scenarios(self) -> int:
        if self.outer is None:
            raise InputError("method.outer: missing. Add it to [method]. (The number of fitting scenarios.)")
        return self.outer

    def _plan_fitting(self, case: Case) -> Stage:
        if case.model.is_external:
            return fitting.plan_given(case)
        even = self.design == "space-filling"
        return fitting.plan_simulated(
            case, self.fitting_scenarios(), self.inner, self.batches, space_filling=even, fixed=self.basis != "adaptive"
        )

    def _check_basis(self, case: Case, stage: Stage) -> None:
        drivers = fitting.drivers_of(case, stage)
        if self.terms is not None:
            key, terms = "terms", len(fitting.optimal(case, drivers, self.terms).degrees)
        else:
            degree = 1 if self.basis == "adaptive" else self.degree or 0
            key, terms = "degree", math.comb(len(drivers) + degree, degree)
        if terms > TERM_LIMIT:
            raise InputError(
                f"method.degree: degree {degree} in {len(drivers)} drivers makes {terms:,} terms, and the limit is "
                f'{TERM_LIMIT}. Lower it, set basis = "adaptive", or list fewer `drivers` in the model.'
            )
        if stage.scenarios < SCENARIOS_A_TERM * terms:
            size_key = "model.fitting" if case.model.is_external else "method.outer"
            raise InputError(
                f"{size_key}: {stage.scenarios:,} scenarios are too few to fit {terms} terms. "
                f"Raise it to at least {SCENARIOS_A_TERM * terms:,}"
                + ("." if self.basis == "adaptive" else f", or lower method.{key}.")
            )
        for pair in self.surfaces or ():
            if len(pair) != 2 or len(set(pair).intersection(drivers)) != 2:
                raise InputError(f"method.surfaces: expected two drivers out of {', '.join(drivers)}; found {pair}.")

    def _today_paths(self, case: Case, stage: Stage) -> int:
        return 0 if case.model.is_external else today_paths(case, self.today_paths, stage.inner_paths / 2)

    def plan(self, case: Case) -> list[Stage]:
        stage = self._plan_fitting(case)
        if (forecast := plan_forecast(case, stage, self.forecast)) is not None:
            check_size(case, forecast, case.level)
        self._check_basis(case, stage)
        check_policy_loss(case, "inner")
        limits = self.validation if case.model.is_external else None
        if limits and (limits.points or limits.inner or not case.model.part("validation")):
            raise InputError(
                "method.validation: an external model is valued elsewhere. Name the valuations in "
                "model.validation, and give only the limits here."
            )
        return [
            stage,
            *today_stages(case, self._today_paths(case, stage)),
            *plan_today_managed(case, stage).values(),
            *([forecast] if forecast and forecast is not stage else []),
            *(plan_what_if(case, self.what_if, stage, forecast) if self.what_if else []),
        ]

    def _fit(self, case: Case, engine: Engine, stage: Stage) -> Fit:
        engine.simulate(stage)
        if self.basis != "adaptive":
            return fitting.fit_fixed(case, engine, stage, self.basis, self.terms or self.degree or 0)
        keys = self.model_dump(include={"criterion", "max_terms", "weighting"}) | {"max_degree": self.degree}
        return fitting.fit_adaptive(case, engine, stage, Selection.model_validate(keys))

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage = self._plan_fitting(case)
        forecast, paths = plan_forecast(case, stage, self.forecast), self._today_paths(case, stage)
        fit = self._fit(case, engine, stage)
        asked = Asked(self.basis, forecast, paths, self.validation, self.what_if, self.surfaces)
        found = findings(case, engine, fit, asked)
        if case.model.is_external:
            found |= {"inner_paths": None, "advice": []}
            if self.outer not in (None, stage.scenarios):
                found["warnings"].append(
                    f"method.outer asks for {self.outer:,} fitting scenarios, and the files hold {stage.scenarios:,}."
                )
        else:
            advice = power_of_two_advice(self.sampler, outer=stage.scenarios, inner=self.inner)
            found |= {"inner": self.inner, "advice": advice}
        if fit.at_limit:
            found["advice"].append(
                f"The selection stopped at its limit of {fit.terms} terms: method.max_terms, or a "
                "tenth of the fitting scenarios. More terms might fit better."
            )
        return found
