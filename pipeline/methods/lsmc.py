"""Least-squares Monte Carlo: regress the inner means on the drivers, and take the fitted losses' quantile."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.method import (
    PATH_LIMIT,
    SCENARIO_LIMIT,
    Engine,
    Method,
    check_paths,
    check_scenarios,
    power_of_two_advice,
)
from scrflow.pipeline.methods.today import risk_findings, today_paths, today_stages, value_today
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.fit_error import Shifts, misfit, noise_half_width
from scrflow.tasks.proxy.optimal import DriverLaw, optimal_basis
from scrflow.tasks.proxy.regression import Factors, Proxy
from scrflow.tasks.risk.tail import LargestLosses, Tail, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Stage
from scrflow.tasks.statistic import StateMoments

TERM_LIMIT = 500
_DEGREE_LIMIT = 20
_SCENARIOS_A_TERM = 10
_DEFAULTS = {"degree": 4, "terms": 15}


class Lsmc(Method):
    outer: Count = Field(ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    inner: Count = Field(
        default=2, ge=1, le=PATH_LIMIT, description="Risk-neutral paths a scenario. An antithetic pair is two."
    )
    batches: Count | None = Field(
        default=None, ge=1, le=10_000, description="Batches that a scenario's paths form. One if left out."
    )
    basis: Literal["monomial", "hermite", "legendre", "optimal"] = Field(
        default="hermite", description="The polynomials. The first three span the same functions."
    )
    degree: Count | None = Field(
        default=None, ge=1, le=_DEGREE_LIMIT, description="The total degree, 4 if left out. Not for `optimal`."
    )
    terms: Count | None = Field(
        default=None, ge=2, le=TERM_LIMIT, description="How many `optimal` functions, 15 if left out."
    )

    @model_validator(mode="before")
    @classmethod
    def _size_the_basis(cls, table: dict[str, Any]) -> dict[str, Any]:
        used, unused = ("terms", "degree") if table.get("basis") == "optimal" else ("degree", "terms")
        if table.get(unused) is not None:
            raise ValueError(f"method.{unused} does not apply to this basis. Give `{used}` in its place.")
        return table | {used: _DEFAULTS[used] if table.get(used) is None else table[used]}

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        check_paths(self.inner, self.sampler, self.batches)
        return self

    def check_level(self, level: float) -> None:
        check_scenarios(self.outer, level)

    def plan(self, case: Case) -> list[Stage]:
        if self.terms is not None:
            key, terms = "terms", len(self._optimal_basis(case, self.terms).degrees)
        else:
            key, terms = "degree", math.comb(len(case.probe.drivers) + (self.degree or 0), self.degree or 0)
        if terms > TERM_LIMIT:
            raise InputError(
                f"method.degree: degree {self.degree} in {len(case.probe.drivers)} drivers makes {terms:,} terms, "
                f"and the limit is {TERM_LIMIT}. Lower it, or list fewer `drivers` in the model."
            )
        if self.outer < _SCENARIOS_A_TERM * terms:
            raise InputError(
                f"method.outer: {self.outer:,} scenarios are too few to fit {terms} terms. "
                f"Raise it to at least {_SCENARIOS_A_TERM * terms:,}, or lower method.{key}."
            )
        stage = plan_stage(
            case,
            "lsmc",
            "inner",
            self.outer,
            self.inner,
            stream=MAIN_STREAM,
            batches=self.batches,
            usual_batches=1,
        )
        return [stage, *today_stages(case, today_paths(case, self.today_paths, stage.inner_paths / 2))]

    def _optimal_basis(self, case: Case, terms: int) -> Basis:
        model, count = case.model, len(case.probe.drivers)
        if not model.has("driver_law"):
            raise InputError(
                f'method.basis: "optimal" needs the joint normal law of the drivers from a method `driver_law`, '
                f'and {model.name} has none. Add one, or use "hermite".'
            )
        try:
            law = DriverLaw(*(np.asarray(part, dtype=np.float64) for part in model.implementation.driver_law()))
            if [part.shape for part in law] != [(count,), *[(count, count)] * 3]:
                raise ValueError(f"expected a mean and three covariance matrices for {count} drivers")
            basis = optimal_basis(case.probe.drivers, law, terms)
        except Exception as error:
            raise InputError(f"{model.name}.driver_law() failed with {model.describe(error)}") from error
        if basis.degrees.max(initial=0) > _DEGREE_LIMIT:
            raise InputError(f"method.terms: {terms} terms reach past degree {_DEGREE_LIMIT}. Use fewer.")
        return basis

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage, level, drivers = self.plan(case)[0], case.level, case.probe.drivers
        today = value_today(case, engine, today_paths(case, self.today_paths, stage.inner_paths / 2))
        engine.simulate(stage)
        if self.terms is not None:
            basis = self._optimal_basis(case, self.terms)
        else:
            moments = engine.reduce(stage, StateMoments(drivers))
            basis = total_degree_basis(self.basis, drivers, moments, self.degree or 0)
        proxy = Proxy.fit(basis, engine.reduce(stage, Factors(basis)))

        (largest,) = engine.reduce(stage, LargestLosses(proxy, today.value, tail_size(level, self.outer)))
        tail = Tail.of(largest, self.outer, stage.replicates)
        var, shortfall = tail.value_at_risk(level), tail.expected_shortfall(level)
        near, beyond = engine.reduce(stage, Shifts(proxy, today.value, tail.around(level), var.value))
        var, shortfall = var.with_noise(noise_half_width(near)), shortfall.with_noise(noise_half_width(beyond))

        warnings, key = list[str](), "degree" if self.terms is None else "terms"
        for sums, figure in ((near, var), (beyond, shortfall)):
            gap, doubt = misfit(sums)
            if not warnings and abs(gap) > max(doubt, figure.half_width / 2, 1e-6 * abs(var.value)):
                warnings.append(
                    f"The proxy misfits the tail: simulated losses there differ from fitted ones by {gap:+.3g} on "
                    f"average, and noise explains at most {doubt:.2g}. Raise method.{key}, or use another method."
                )
        if proxy.rank < len(basis.degrees):
            warnings.append(
                f"Only {proxy.rank} of the {len(basis.degrees)} terms can be told apart: some drivers move together "
                "or take few values. The fit uses the combinations that can."
            )
        return risk_findings(
            case,
            today,
            var,
            shortfall,
            stage.inner_paths,
            ["outer sampling", "the fit's noise"],
            outer=self.outer,
            inner=self.inner,
            interval_omits=["proxy misfit"],
            warnings=warnings,
            advice=power_of_two_advice(self.sampler, outer=self.outer, inner=self.inner),
        )
