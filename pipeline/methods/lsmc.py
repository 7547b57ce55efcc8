"""Least-squares Monte Carlo: regress the inner means on the drivers, and take the fitted losses' quantile."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.method import PATH_LIMIT, SCENARIO_LIMIT, Engine, Method, check_paths, power_of_two_advice
from scrflow.pipeline.methods.today import Today, risk_findings, today_paths, today_stages, value_today
from scrflow.pipeline.planning import Case
from scrflow.pipeline.proxy import fitting
from scrflow.pipeline.proxy.description import describe_fit, describe_losses
from scrflow.pipeline.proxy.fitting import DEGREE_LIMIT, Fit
from scrflow.pipeline.proxy.forecast import Question, answer, check_size, glimpse, plan_forecast, scr_region, size_key
from scrflow.pipeline.proxy.settings import ValidationTable, WhatIfTable
from scrflow.pipeline.proxy.stages import is_external
from scrflow.pipeline.proxy.validation import REGION_POINTS, validate_given, validate_simulated
from scrflow.pipeline.proxy.what_if import WhatIf, paths_of, plan_today_managed, plan_what_if
from scrflow.pipeline.tables import Count
from scrflow.tasks.arrays import State
from scrflow.tasks.drivers.of_model import driver_space
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.models.external import External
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

    def sources(self, model: Model) -> list[Source]:
        return [] if isinstance(model.implementation, External) else super().sources(model)

    def fitting_scenarios(self) -> int:
        if self.outer is None:
            raise InputError("method.outer: missing. Add it to [method]. (The number of fitting scenarios.)")
        return self.outer

    def _plan_fitting(self, case: Case) -> Stage:
        if is_external(case):
            return fitting.plan_given(case)
        even = self.design == "space-filling"
        return fitting.plan_simulated(case, self.fitting_scenarios(), self.inner, self.batches, space_filling=even)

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
            raise InputError(
                f"{'model.fitting' if is_external(case) else 'method.outer'}: {stage.scenarios:,} scenarios are too "
                f"few to fit {terms} terms. Raise it to at least {SCENARIOS_A_TERM * terms:,}"
                + ("." if self.basis == "adaptive" else f", or lower method.{key}.")
            )
        for pair in self.surfaces or ():
            if len(pair) != 2 or len(set(pair).intersection(drivers)) != 2:
                raise InputError(f"method.surfaces: expected two drivers out of {', '.join(drivers)}; found {pair}.")

    def _today_paths(self, case: Case, stage: Stage) -> int:
        return 0 if is_external(case) else today_paths(case, self.today_paths, stage.inner_paths / 2)

    def plan(self, case: Case) -> list[Stage]:
        stage = self._plan_fitting(case)
        if (forecast := plan_forecast(case, stage, self.forecast)) is not None:
            check_size(case, forecast, case.level)
        self._check_basis(case, stage)
        if is_external(case) and self.validation is not None:
            if self.validation.points or self.validation.inner or not case.model.part("validation"):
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
        return fitting.fit_adaptive(case, engine, stage, Selection(**keys))

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage = self._plan_fitting(case)
        fit, forecast = self._fit(case, engine, stage), plan_forecast(case, stage, self.forecast)
        engine.simulate(forecast or stage)
        seen = glimpse(case, engine, forecast or stage)
        base = _base(case, fit, seen.state)
        design = "given" if is_external(case) else self.design
        proxy = {"basis": self.basis, "design": design, **describe_fit(fit, base, self.surfaces)}
        found = {"proxy": proxy, "warnings": list[str](), "value0": case.value0}
        proxy |= {"forecast": None, "outside": None, "losses": None, "scr_region": None}
        if forecast is not None:
            found |= self._risk(case, engine, fit, forecast, base, seen.state, proxy)
        warnings: list[str] = found["warnings"]  # type: ignore[assignment]
        if is_external(case):
            if case.model.part("validation"):
                scale = next(abs(x) for x in (found.get("scr"), case.value0, float(seen.mean().std()), 1.0) if x)  # type: ignore[arg-type]
                found["validation"], more = validate_given(case, fit, self.validation or ValidationTable(), scale)
                warnings += more
            if self.outer not in (None, stage.scenarios):
                warnings.append(
                    f"method.outer asks for {self.outer:,} fitting scenarios, and the files hold {stage.scenarios:,}."
                )
        if fit.proxy.rank < len(fit.proxy.coefficients):
            warnings.append(
                f"Only {fit.proxy.rank} of the {len(fit.proxy.coefficients)} terms can be told apart: some drivers "
                "move together or take few values. The fit uses the combinations that can."
            )
        advice = []
        if not is_external(case):
            advice = power_of_two_advice(self.sampler, outer=stage.scenarios, inner=self.inner)
        if fit.at_limit:
            advice.append(
                f"The selection stopped at its limit of {proxy['terms']} terms: method.max_terms, or a tenth of "
                "the fitting scenarios. More terms might fit better."
            )
        return found | {"outer": stage.scenarios, "inner": None if is_external(case) else self.inner, "advice": advice}

    def _risk(
        self, case: Case, engine: Engine, fit: Fit, forecast: Stage, base: dict[str, float], seen: State,
        proxy: dict[str, Any],
    ) -> dict[str, Any]:  # fmt: skip
        """The findings that need real-world scenarios. Those about the proxy are added to `proxy`."""
        if is_external(case) and case.value0 is None:
            point = {name: np.array([value]) for name, value in base.items()}
            today, leave_outs = Today(fit.proxy.predict(point).item()), fit.proxy.predict(point, fit.proxy.leave_outs)
            question = Question(forecast, case.level, today.value, leave_outs[:, 0])
        else:
            today = value_today(case, engine, self._today_paths(case, fit.stage))
            question = Question(forecast, case.level, today.value)
        managed = plan_today_managed(case, fit.stage)
        for stage in managed.values():
            engine.simulate(stage)
        risk, paths = answer(engine, fit, question), fit.stage.inner_paths + sum(map(paths_of, managed.values()))
        values = fit.proxy.predict(seen)
        proxy["forecast"] = forecast.scenarios
        proxy["losses"] = describe_losses(case.model.loss(seen, values, today.value, range(len(values))))

        warnings, others = list[str](), dict[str, Any]()
        if risk.misfit is not None:
            key = {"optimal": "terms", "adaptive": "outer"}.get(self.basis, "degree")
            warnings.append(
                f"The proxy misfits the tail: simulated losses there differ from fitted ones by {risk.misfit[0]:+.3g} "
                f"on average, and noise explains at most {risk.misfit[1]:.2g}. Raise method.{key}, or use another "
                "method."
            )
        if risk.outside is not None:
            proxy["outside"] = risk.outside.outside / risk.outside.scenarios
            warnings += filter(None, [risk.outside.warning()])
        if is_external(case):
            region = scr_region(engine, question, risk, REGION_POINTS)
            proxy["scr_region"] = {name: region[name].tolist() for name in fit.drivers}
        elif self.validation is not None:
            others["validation"], more = validate_simulated(
                case, engine, fit, self.validation, question, risk, base, seen
            )
            warnings, paths = warnings + more, paths + others["validation"]["inner_paths"]
        if self.what_if is not None:
            others["what_if"], more = WhatIf(case, engine, fit, question, today, base, managed).answers(self.what_if)
            warnings += more
        covers = ["outer sampling", "the fit's noise"]
        omits = ["proxy misfit", *(["the choice of terms"] if self.basis == "adaptive" else [])]
        found = risk_findings(
            case, today, risk.var, risk.shortfall, paths, covers, outer=forecast.scenarios, interval_omits=omits
        )
        thin = [text.replace("method.outer", size_key(case, forecast)) for text in found.get("warnings", [])]
        return found | others | {"warnings": warnings + thin}


def _base(case: Case, fit: Fit, seen: State) -> dict[str, float]:
    """Each driver's unstressed value, or its median where the model states none."""
    space = driver_space(case.model)
    stated = case.model.part("stated_base") if is_external(case) else space.base if space else {}
    return {name: float(stated.get(name, np.median(seen[name].astype(np.float64)))) for name in fit.drivers}
