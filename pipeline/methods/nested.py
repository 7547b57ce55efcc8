"""Nested simulation: the quantile of the losses that the inner means imply."""

import math
import re
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtri

from scrflow.pipeline.methods.contributions import check_policy_loss, group_findings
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
from scrflow.pipeline.methods.today import risk_findings, today_paths, today_stages, value_today, weigh_today
from scrflow.pipeline.planning import Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.risk.estimate import Z95, Estimate
from scrflow.tasks.risk.inner_bias import ALL_PATHS, NOISE_DOMINATED, Halves, InnerNoise
from scrflow.tasks.risk.tail import LargestLosses, Tail, fewest_scenarios, tail_size
from scrflow.tasks.stage import MAIN_STREAM, Stage

_MOST_NOISE = 0.6  # of the simulated losses' deviation; past it the bias is far from c / K
_PILOT_SHARE = 0.1
_FEWEST_CHOSEN_PATHS = 4  # two antithetic pairs, so that there are halves to compare


class _Measured(NamedTuple):
    tail: Tail
    var: Estimate
    shortfall: Estimate
    jackknife_holds: bool
    """If so the estimates carry its bias. If not they carry a rough bound, or with one batch nothing."""
    normal_bias: float = 0.0
    """The VaR's bias if losses and noise were normal. It is cruder than the jackknife, but rests on every scenario."""


def _measure(case: Case, engine: Engine, stage: Stage, value0: float) -> _Measured:
    level, size = case.level, tail_size(case.level, stage.scenarios)
    halves = Halves.of(stage.batches, most=10 if size < 200_000 else 2)
    engine.simulate(stage)
    tails = [
        Tail.of(found, stage.scenarios, stage.replicates)
        for found in engine.reduce(stage, LargestLosses(halves, value0, size))
    ]
    var, shortfall = tails[0].value_at_risk(level), tails[0].expected_shortfall(level)
    if not halves.subsets:
        return _Measured(tails[0], var, shortfall, False)

    # A bounded loss piles up at its bound under noise, and halving the paths then moves the VaR no further.
    spread, noise = np.sqrt(engine.reduce(stage, InnerNoise(halves.subsets[0], value0)).variance)
    piled_up = any(tail.is_tied(level) for tail in tails)
    if noise > 1e-9 * max(spread, abs(var.value)) and (piled_up or noise > _MOST_NOISE * spread):
        deviations = float(ndtri(level))
        bound = math.copysign(noise * (abs(deviations) + 1), deviations)
        return _Measured(tails[0], replace(var, bias=bound), replace(shortfall, bias=abs(bound)), False)
    var = replace(var, bias=halves.bias([tail.harrell_davis(level) for tail in tails], stage.batch_sizes))
    shortfalls = [tail.expected_shortfall(level).value for tail in tails]
    shortfall = replace(shortfall, bias=halves.bias(shortfalls, stage.batch_sizes))
    normal_bias = abs(ndtri(level)) * (spread - math.sqrt(max(spread**2 - noise**2, 0)))
    return _Measured(tails[0], var, shortfall, True, float(normal_bias))


def _round_paths(paths: float) -> int:
    """Even, and from 20 on a multiple of 20, which makes ten equal batches of pairs."""
    step = 20 if paths >= 20 else 2
    return max(_FEWEST_CHOSEN_PATHS, step * int(paths / step))


def _stage(case: Case, name: str, outer: int, inner: int, **options: Any) -> Stage:
    """A few large Sobol sets are more accurate than many small ones."""
    return plan_stage(case, name, "inner", outer, inner, usual_batches=4 if case.sampler == "sobol" else 10, **options)


class Nested(Method):
    outer: Count | None = Field(default=None, ge=1, le=SCENARIO_LIMIT, description="Real-world scenarios.")
    inner: Count | None = Field(
        default=None, ge=1, le=PATH_LIMIT, description="Risk-neutral paths a scenario. An antithetic pair is two."
    )
    budget: Count | None = Field(
        default=None,
        ge=1,
        le=10**14,
        description="All inner paths, in place of `outer` and `inner`. A pilot takes a tenth and splits the rest. "
        "Raising it on a store adds scenarios and keeps the paths a scenario.",
    )
    batches: Count | None = Field(
        default=None,
        ge=1,
        le=10_000,
        description="Batches that a scenario's paths form. If left out, about ten, or four Sobol sets.",
    )
    estimator: Literal["order-statistic", "harrell-davis"] = Field(
        default="order-statistic", description="The ceil(level n)-th smallest loss, or a smooth mean around it."
    )

    @model_validator(mode="after")
    def _size_it_one_way(self) -> Self:
        sizes = ("outer", "inner")
        if self.budget is None and (missing := [key for key in sizes if getattr(self, key) is None]):
            raise ValueError(f"method.{missing[0]}: missing. Give both `outer` and `inner`, or only `budget`.")
        if self.budget is not None and (extra := [k for k in (*sizes, "batches") if getattr(self, k) is not None]):
            raise ValueError(f"method.budget chooses `{extra[0]}` itself. Remove one of the two.")
        if self.inner is not None:
            check_paths(self.inner, self.sampler, self.batches)
        return self

    def check_level(self, level: float) -> None:
        if self.outer is not None:
            check_scenarios(self.outer, level)

    def plan(self, case: Case) -> list[Stage]:
        check_policy_loss(case, "inner")
        if self.outer and self.inner:
            stage = self._main(case, self.outer, self.inner)
            return [stage, *today_stages(case, self._today_paths(case))]
        assert self.budget is not None
        others = today_stages(case, self._today_paths(case))
        for_today, fewest = sum(stage.inner_paths for stage in others), fewest_scenarios(case.level)
        spend = int((self.budget - for_today) * _PILOT_SHARE)
        if spend < fewest * _FEWEST_CHOSEN_PATHS:
            least = math.ceil(fewest * _FEWEST_CHOSEN_PATHS / _PILOT_SHARE) + for_today
            raise InputError(
                f"method.budget: {self.budget:,} paths are too few for risk.level = {case.level:g}. "
                f"Raise it to at least {least:,}."
            )
        inner = _round_paths(min(self.budget ** (1 / 3), spend / fewest))
        return [_stage(case, "pilot", spend // inner, inner), *others]

    def _today_paths(self, case: Case) -> int:
        return today_paths(case, self.today_paths, (self.budget or (self.outer or 0) * (self.inner or 0)) / 4)

    def _main(self, case: Case, outer: int, inner: int) -> Stage:
        return _stage(case, "nested", outer, inner, stream=MAIN_STREAM, batches=self.batches)

    def _split(self, case: Case, engine: Engine, planned: Stage, value0: float, budget: int) -> tuple[Stage, Stage]:
        """The pilot, and the stage that minimises a^2 / outer + (c / inner)^2 with what the pilot leaves."""
        outer, inner = engine.decide("pilot", lambda: [planned.scenarios, planned.paths])
        pilot = _stage(case, "pilot", outer, inner)
        left, fewest = budget - pilot.inner_paths, fewest_scenarios(case.level)
        measured = _measure(case, engine, pilot, value0)

        def choose() -> int:
            a = measured.var.half_width / Z95 * math.sqrt(outer)
            # A pilot's few tail losses can put the jackknife near zero by chance, and too few paths cost the most.
            c = max(abs(measured.var.bias), measured.normal_bias) * inner
            best = (2 * (c / a) ** 2 * left) ** (1 / 3) if a > 0 else inner
            return _round_paths(min(max(best, inner / 4), left / fewest))

        chosen = engine.decide("inner", choose)
        if left // chosen < fewest:
            raise InputError(
                f"method.budget: this store has {chosen:,} paths a scenario, so at risk.level = {case.level:g} "
                f"it needs at least {budget - left + chosen * fewest:,}. Raise the budget, or use a new store."
            )
        check_scenarios(left // chosen, case.level)
        return pilot, self._main(case, left // chosen, chosen)

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        stage, today, pilot_paths = self.plan(case)[0], value_today(case, engine, self._today_paths(case)), 0
        if self.budget is not None:
            pilot, stage = self._split(case, engine, stage, today.value, self.budget - today.paths)
            pilot_paths = pilot.inner_paths
        tail, var, shortfall, jackknife_holds, _ = _measure(case, engine, stage, today.value)
        if self.estimator == "harrell-davis":
            smooth = tail.harrell_davis(case.level)
            var = replace(var, value=smooth, low=min(var.low, smooth), high=max(var.high, smooth))

        bias, covers, omits, warnings = None, ["outer sampling"], [], []
        if not jackknife_holds:
            omits = ["inner bias"]
            warnings = [
                "Inner noise distorts this SCR, and is too large for its bias to be estimated. The interval is "
                "stretched by the size of the noise. Raise method.inner, or use method lsmc."
            ]
        if stage.batches == 1:
            warnings = [
                "Inner noise biases a nested SCR, and with one batch a scenario the bias cannot be estimated. "
                "Raise method.inner, or use method lsmc."
            ]
        elif jackknife_holds:
            bias, covers = var.bias, [*covers, "inner bias"]
            if abs(bias) > max(var.half_width / 2, 1e-9 * abs(var.value)):
                warnings = [
                    f"Inner noise biases the SCR by about {bias:+.3g}, which is large beside the sampling error, and "
                    "the interval is stretched for it. Raise method.inner."
                ]
                var, shortfall = (replace(e, bias=e.bias * NOISE_DOMINATED) for e in (var, shortfall))
        others = tail_findings(case, stage, ALL_PATHS, today.value, tail)
        findings = risk_findings(
            case,
            weigh_today(case, engine, today, others["sitter"]),
            var,
            shortfall,
            stage.inner_paths + pilot_paths,
            covers,
            outer=stage.scenarios,
            inner=stage.paths,
            inner_bias=bias,
            interval_omits=omits,
            warnings=warnings,
            advice=[] if self.budget else power_of_two_advice(self.sampler, outer=stage.scenarios, inner=stage.paths),
            **group_findings(case, engine, stage, today, tail, var=var.value),
            **others,
        )
        if self.budget is not None:  # it chooses both sizes
            findings["warnings"] = [re.sub(r"method\.(inner|outer)", "method.budget", w) for w in findings["warnings"]]
        return findings
