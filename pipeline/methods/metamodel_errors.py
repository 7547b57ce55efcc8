"""What a metamodel can measure of its own errors: noise, misfit over the drivers, and misfit over the policies.

By least squares, the portfolio's value is a fixed weighted sum of the representatives'. A jackknife of that
sum's fit gives the noise, for GB2 as an approximation.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.planning import Case
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.blocks.representatives import population_of, smoothed
from scrflow.tasks.models.contract import Model
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.metamodel import extend, held_out_error
from scrflow.tasks.proxy.regression import Factors, Proxy
from scrflow.tasks.risk.estimate import Estimate, jackknife_half_width
from scrflow.tasks.risk.tail import Tail
from scrflow.tasks.stage import Stage, Valuations
from scrflow.tasks.statistic import Chosen

_SAMPLED = 256
"""The most scenarios looked at in the body of the distribution, near the VaR, and beyond it."""
_TOLERATED_SCR_ERROR = (0.02, 0.05)
"""As a share of the SCR. Between these, it is a quarter of the interval's width."""
_TOLERATED_POLICY_ERROR = 0.05


class Assessment(NamedTuple):
    var: Estimate
    shortfall: Estimate
    report: dict[str, Any]
    warnings: list[str]


@dataclass(frozen=True)
class _WeightedFactors(Factors):
    """Of a weighted sum of the first policies."""

    policy_weights: Floats

    def summarise(self, model: Model, valuations: Valuations) -> list[Floats]:
        values = (valuations.values[:, :, : len(self.policy_weights)] * self.policy_weights).sum(axis=2, keepdims=True)
        return super().summarise(model, replace(valuations, values=values))


def _thinned(scenarios: Integers) -> Integers:
    step = math.ceil(len(scenarios) / _SAMPLED)
    return scenarios[step // 2 :: step]


def assess(
    case: Case,
    engine: Engine,
    stage: Stage,
    bases: tuple[Basis, Basis],
    smoothing: dict[str, Any],
    policies: tuple[list[int], list[int]],
    tail: Tail,
) -> Assessment:
    """`bases` are the smoothing's and one of a degree more."""
    population, regression = population_of(case.model)[1], smoothing["fits"]["regression"]
    chosen, held = map(np.array, policies)
    var, shortfall = tail.value_at_risk(case.level), tail.expected_shortfall(case.level)
    low, high = tail.around(case.level)
    wanted = [
        np.arange(_SAMPLED),
        _thinned(tail.scenarios[(tail.largest >= low) & (tail.largest <= high)]),
        _thinned(tail.scenarios[tail.largest >= var.value]),
    ]
    rows = engine.reduce(stage, Chosen(np.concatenate(wanted)))
    body, near, beyond = (rows.scenarios.searchsorted(scenarios) for scenarios in wanted)
    known, unseen = np.split(smoothed(smoothing, rows.state), [len(chosen)])
    extended = extend(population, chosen, known, held, regression)
    value = extended.values.sum(axis=0)

    def moved(change: Floats, where: Integers) -> float:
        """The mean rise in the loss there, for this change in each scenario's value."""
        after, before = (
            case.model.loss(rows.state, v, case.value0 or 0.0, rows.scenarios) for v in (value + change, value)
        )
        return float((after - before)[where].mean())

    totals = population.design @ population.sizes.sum(axis=0)
    weights = np.asarray(np.linalg.lstsq(population.design_of(chosen), totals)[0], dtype=np.float64)
    plain, richer = (Proxy.fit(basis, engine.reduce(stage, _WeightedFactors(basis, weights))) for basis in bases)
    noise, richer_noise = (fit.predict(rows.state, fit.leave_outs) - fit.predict(rows.state) for fit in (plain, richer))
    var, shortfall = (
        figure.with_noise(float(jackknife_half_width(np.array([moved(change, where) for change in noise]))))
        for figure, where in ((var, near), (shortfall, beyond))
    )
    misfit = moved(weights @ known - richer.predict(rows.state), near)
    unshared = richer_noise - noise if regression == "ols" else richer_noise
    doubt = float(jackknife_half_width(np.array([moved(change, near) for change in unshared]), 0.995))

    overall, in_tail = (held_out_error(extended.held_out[:, where], unseen[:, where]) for where in (body, near))
    error, spread = (moved(value * share, near) for share in (in_tail.bias, in_tail.standard_error))
    warnings = []
    if abs(error) + 2 * spread > np.clip(var.half_width / 2, *np.multiply(_TOLERATED_SCR_ERROR, abs(var.value))):
        warnings.append(
            f"The policies held out put the metamodel's error in the SCR at {error:+,.6g}, with a standard error of "
            f"{spread:,.6g}, and the interval does not cover it. Raise method.representatives, or use method lsmc."
        )
    # Small policies weigh little in the whole, but can be all of a group.
    own, predicted = (values[:, near].mean(axis=1) for values in (unseen, extended.held_out))
    relative = float((np.abs(predicted - own) / np.maximum(np.abs(own), 1e-12)).mean())
    if relative > _TOLERATED_POLICY_ERROR and len(extended.values) > 1:
        warnings.append(
            f"The metamodel misses a held-out policy's value by {relative:.0%} on average, so do not "
            "rely on the results of small groups. Use method lsmc or exact for those."
        )
    if abs(misfit) > max(doubt, var.half_width / 2):
        remedy = "Raise method.degree" if regression == "ols" else 'Try regression = "ols"'
        warnings.append(
            f"The smoothing misfits the tail: losses there differ by {misfit:+,.6g} from those of least squares with "
            f"one degree more, and noise explains at most {doubt:,.6g}. {remedy}, or use method lsmc."
        )
    unsettled = smoothing["fits"]["converged"].count(0)
    if unsettled or extended.unconverged > 0.05 * len(value):
        warnings.append(
            f"GB2's likelihood was still rising at the last step for {unsettled} policies and "
            f'{extended.unconverged / len(value):.0%} of the scenarios checked. Compare with regression = "ols".'
        )
    names = stage.policies
    points = zip(names[len(chosen) :], own.tolist(), predicted.tolist(), strict=True)
    report = {
        "representatives": list(names[: len(chosen)]),
        "overall": vars(overall),
        "tail": vars(in_tail),
        "scr_error": error,
        "scr_standard_error": spread,
        "held_out": [dict(zip(("name", "value", "predicted"), point, strict=True)) for point in points],
    }
    return Assessment(var, shortfall, report, warnings)
