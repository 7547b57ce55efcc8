"""What the levels of a multilevel run show: the risk measures, with their noise and their bias."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.contributions import weighted_group_findings
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.portrait import Sitter, curve_distribution
from scrflow.pipeline.methods.series import reduce_all
from scrflow.pipeline.methods.today import Today, risk_findings
from scrflow.pipeline.planning import Case
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.multilevel.levels import (
    GROUPS,
    LevelSums,
    LevelTails,
    LossMoments,
    Sums,
    Terms,
    bias_factors,
    fitted_rates,
    level_factors,
)
from scrflow.tasks.risk.estimate import Z95, Estimate, t95
from scrflow.tasks.risk.inner_bias import ALL_PATHS, InnerNoise
from scrflow.tasks.stage import Stage

_TAIL_SCENARIOS = 50  # enough to say what drives the tail


@dataclass(frozen=True)
class Levels:
    """The quantities are the chance beyond `near_var`, that beyond any `threshold`, and the excess over `near_var`."""

    curve: Exceedance
    near_var: float
    threshold: float | None
    sums: list[Sums]
    trusted: Floats
    """(level, quantity): the variances that the intervals rest on."""
    totals: Floats
    half_widths: Floats
    biases: list[float]
    """These three are (quantity,)."""

    @property
    def counts(self) -> Integers:
        return np.array([s.count for s in self.sums])

    @property
    def costs(self) -> Integers:
        return np.array([s.cost for s in self.sums])

    def risk_measures(self, level: float) -> tuple[Estimate, Estimate]:
        var = self.curve.quantile(level, float(self.half_widths[0]), self.biases[0])
        excess = float(self.totals[-1]), float(self.half_widths[-1]), self.biases[-1]
        return var, self.curve.shortfall(replace(var, value=self.near_var), level, *excess)


def _trusted(sums: list[Sums], counts: Integers, sampler: str) -> tuple[Floats, Floats]:
    """The variances, and each level's standard errors in a 95% half-width."""
    trusted, quantiles = np.array([s.variances for s in sums]), np.full(len(sums), Z95)
    trusted[:, :-1] += 0.25 / counts[:, None]  # one more crossing than was seen, as there may have been none
    if sampler == "sobol":
        # Even perfectly stratified counts are off by a rounding, whose variance is a sixth in each replicate.
        stratified = trusted[0] * min(GROUPS / 6 / (trusted[0, 0] * counts[0]), 1.0)
        trusted[0], quantiles[0] = np.maximum(sums[0].replicate_variances, stratified), t95(GROUPS - 1)
    return trusted, quantiles


def grid_for(engine: Engine, stages: list[Stage], value0: float) -> Grid:
    """One that reaches well past every loss of these stages, however rare the largest."""
    moments = reduce_all(engine, stages, LossMoments(value0))
    return Grid.around(float(moments.mean[0]), math.sqrt(moments.variance[0]), float((moments.most - moments.least)[0]))


def measure_levels(
    case: Case, engine: Engine, stages: list[list[Stage]], variant: str, value0: float, threshold: float | None
) -> Levels:
    """`stages` holds each level's own, all simulated."""
    grid = grid_for(engine, stages[0], value0)
    counts = np.array([sum(stage.scenarios for stage in own) for own in stages])
    terms = [Terms(value0, n, variant == "geometric") for n in range(len(stages))]
    factors = level_factors(variant, len(stages))
    tails = [reduce_all(engine, own, LevelTails(term, grid)) for own, term in zip(stages, terms, strict=True)]
    curve = Exceedance(grid.nodes, *(np.array(tails) * (factors / counts)[:, None, None]).sum(axis=0))
    curve = replace(curve, grain=float(np.abs(factors / counts).max()))
    x = curve.root(1 - case.level)
    if atom := curve.atom(case.level):  # the levels are judged on the side of it on which they still differ
        x = max(atom, key=lambda end: abs(np.interp(end, grid.nodes, tails[-1][0])))
    thresholds = (x,) if threshold is None else (x, threshold)
    sums = [reduce_all(engine, own, LevelSums(term, thresholds)) for own, term in zip(stages, terms, strict=True)]
    means, (trusted, quantiles) = np.array([s.means for s in sums]), _trusted(sums, counts, case.sampler)
    # The intervals are those of the estimates less their bias, whose own noise therefore counts.
    of_bias = np.array([bias_factors(variant, column) for column in means.T]).T
    half_widths = np.sqrt((trusted * (factors[:, None] - of_bias) ** 2 * (quantiles**2 / counts)[:, None]).sum(axis=0))
    totals, biases = (means * factors[:, None]).sum(axis=0), (means * of_bias).sum(axis=0).tolist()
    return Levels(curve, x, threshold, sums, trusted, totals, half_widths, biases)


def _table(levels: Levels) -> dict[str, Any]:
    means, variances = np.array([(s.means[0], s.variances[0]) for s in levels.sums]).T
    rows = [
        {"level": n, "scenarios": s.count, "paths": s.cost / s.count, "mean": m, "variance": v, "cost": s.cost}
        for n, (s, m, v) in enumerate(zip(levels.sums, means.tolist(), variances.tolist(), strict=True))
    ]
    return {"levels": rows, "level_rates": fitted_rates(means, variances, levels.costs / levels.counts)}


def _exceedance(levels: Levels, today: Today) -> dict[str, Any]:
    if levels.threshold is None:
        return {}
    curve, total, bias = levels.curve, levels.totals[1], levels.biases[1]
    moved = np.interp(levels.threshold + today.loss_half_width * np.array([-1, 1]), curve.nodes, curve.chance)
    error = math.hypot(levels.half_widths[1], (moved[0] - moved[1]) / 2)
    ends = min(total, total - bias - error), max(total, total - bias + error)
    value, low, high = np.clip([total, *ends], 0, 1).tolist()
    return {"threshold": levels.threshold, "exceedance_probability": value, "exceedance_interval": (low, high)}


def tail_sitter(case: Case, stages: list[list[Stage]], value0: float) -> Sitter:
    """The finest level that has enough scenarios in the tail."""
    largest = [max(own, key=lambda stage: stage.scenarios) for own in stages]
    finest = next((s for s in largest[::-1] if s.scenarios * (1 - case.level) >= _TAIL_SCENARIOS), largest[0])
    return Sitter(finest, ALL_PATHS, value0, case.probe.drivers)


def level_findings(
    case: Case, engine: Engine, stages: list[list[Stage]], levels: Levels, today: Today, other_paths: int
) -> dict[str, Any]:
    """The result's fields. `other_paths` were spent on the pilot, and on levels that were started again."""
    level, (var, shortfall) = case.level, levels.risk_measures(case.level)
    sitter, tail = tail_sitter(case, stages, today.value), min(level, 1 - level)
    others = _table(levels) | _exceedance(levels, today) | {"sitter": sitter}
    others["loss_distribution"] = curve_distribution(levels.curve, level, levels.counts[0] / 5)
    others |= weighted_group_findings(case, engine, sitter.stage, None, today, var.value, shortfall.value)
    covers = ["outer sampling", "inner noise", "inner bias"]
    # Noise of a tail scales flips about 0.4 a of the tail, and past a = 2 the bias follows no simple law.
    is_swamped = levels.sums[-1].variances[0] > 0.8 * tail or abs(levels.biases[0]) > max(
        tail / 2, levels.half_widths[0]
    )
    noise = math.sqrt(engine.reduce(stages[-1][0], InnerNoise(np.zeros(1, np.int64), today.value)).variance[1])
    if (is_swamped or levels.half_widths[0] > 0.7 * tail) and noise > 1e-9 * abs(var.value):
        covers, others["interval_omits"] = covers[:-1], ["inner bias"]
        others["warnings"] = [
            "The levels have too few paths for the inner bias to be told. Give the run more, or use method guided."
        ]
        if levels.curve.atom(level):  # rare payoffs put the inner means on a lattice, and the interval with them
            var, shortfall = var.with_noise(3 * noise), shortfall.with_noise(3 * noise)
    return risk_findings(case, today, var, shortfall, other_paths + int(levels.costs.sum()), covers, **others)
