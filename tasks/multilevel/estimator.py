"""What the levels of a multilevel run show: the risk measures, with their noise and their bias."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.estimate import Z95, Estimate, t95
from scrflow.tasks.multilevel.allocation import LevelErrors
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid, allowed_chances
from scrflow.tasks.multilevel.levels import (
    GROUPS,
    LevelSums,
    LevelTails,
    LevelTerms,
    LossMoments,
    Sums,
    bias_factors,
    level_factors,
)
from scrflow.tasks.risk.inner_bias import InnerNoise
from scrflow.tasks.statistic import Reducer


@dataclass(frozen=True)
class Levels:
    """The quantities are the chance beyond `near_var`, that beyond any `threshold`, and the excess over `near_var`."""

    variant: str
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
        if self._has_few_crossings(level):  # whole scenarios cross, so each end goes out by half of one
            half = self.curve.grain / 2
            higher, lower = allowed_chances(level, float(self.half_widths[0]), self.biases[0])
            low, high = self.curve.root(higher + half), self.curve.root(max(lower - half, min(lower, half)))
            var = replace(var, low=min(var.low, low), high=max(var.high, high))
        excess = float(self.totals[-1]), float(self.half_widths[-1]), self.biases[-1]
        return var, self.curve.shortfall(replace(var, value=self.near_var), level, *excess)

    def exceedance(self, shift: float) -> Estimate:
        """The chance of a loss beyond the threshold, if every loss could be off by `shift`."""
        assert self.threshold is not None
        curve, total, bias = self.curve, self.totals[1], self.biases[1]
        moved = np.interp(self.threshold + shift * np.array([-1, 1]), curve.nodes, curve.chance)
        error = math.hypot(self.half_widths[1], (moved[0] - moved[1]) / 2)
        ends = min(total, total - bias - error), max(total, total - bias + error)
        return Estimate(*np.clip([total, *ends], 0, 1).tolist())

    def _has_few_crossings(self, level: float) -> bool:
        return bool(self.half_widths[0] > 0.7 * min(level, 1 - level))

    def hides_its_bias(self, level: float) -> bool:
        """Noise of a tail scales flips about 0.4 a of the tail, and past a = 2 the bias follows no simple law."""
        tail = min(level, 1 - level)
        is_swamped = self.sums[-1].variances[0] > 0.8 * tail or abs(self.biases[0]) > max(tail / 2, self.half_widths[0])
        return bool(is_swamped or self._has_few_crossings(level))

    def prospects(self, level: float, today_half_width: float, today_paths: int) -> tuple[LevelErrors, float]:
        """What more paths would bring, and the present half-width in the chance.

        The error in today's value is in units of loss. It has no `today_paths` if it cannot be given more.
        """
        tail, variances = min(level, 1 - level), self.trusted[:, 0]
        density = tail / max(self.curve.tail_scale(level), 1e-100)
        today_deviation = min(today_half_width / Z95 * density, 1.0)
        planning = np.maximum(variances, np.append(0, np.minimum(variances[:-1], tail) / 8))
        prospects = LevelErrors(
            self.variant, planning, self.costs / self.counts, self.biases[0], today_deviation**2 * today_paths
        )
        return prospects, math.hypot(self.half_widths[0], Z95 * today_deviation)


def _trusted(sums: list[Sums], counts: Integers, sampler: str) -> tuple[Floats, Floats]:
    """The variances, and each level's standard errors in a 95% half-width."""
    trusted, quantiles = np.array([s.variances for s in sums]), np.full(len(sums), Z95)
    trusted[:, :-1] += 0.25 / counts[:, None]  # one more crossing than was seen, as there may have been none
    if sampler == "sobol":
        # Even perfectly stratified counts are off by a rounding, whose variance is a sixth in each replicate.
        stratified = trusted[0] * min(GROUPS / 6 / (trusted[0, 0] * counts[0]), 1.0)
        trusted[0], quantiles[0] = np.maximum(sums[0].replicate_variances, stratified), t95(GROUPS - 1)
    return trusted, quantiles


def grid_for(reduce: Reducer, value0: float) -> Grid:
    """One that reaches well past every loss of these scenarios, however rare the largest."""
    moments = reduce(LossMoments(value0))
    return Grid.around(float(moments.mean[0]), math.sqrt(moments.variance[0]), float((moments.most - moments.least)[0]))


def first_threshold(reduce: Reducer, scenarios: int, level: float, value0: float) -> float:
    """The VaR from level 0 alone."""
    grid = grid_for(reduce, value0)
    return Exceedance(grid.nodes, *reduce(LevelTails(LevelTerms(value0, 0, False), grid)) / scenarios).root(1 - level)


def measure_levels(
    reducers: Sequence[Reducer],
    counts: Integers,
    level: float,
    value0: float,
    *,
    variant: str,
    sampler: str,
    threshold: float | None,
) -> Levels:
    """Each level has a reducer, and a count of scenarios."""
    grid = grid_for(reducers[0], value0)
    terms = [LevelTerms(value0, n, variant == "geometric") for n in range(len(counts))]
    factors = level_factors(variant, len(counts))
    tails = [reduce(LevelTails(term, grid)) for reduce, term in zip(reducers, terms, strict=True)]
    curve = Exceedance(grid.nodes, *(np.array(tails) * (factors / counts)[:, None, None]).sum(axis=0))
    curve = replace(curve, grain=float(np.abs(factors / counts).max()))
    x = curve.root(1 - level)
    if atom := curve.atom(level):  # the levels are judged on the side of it on which they still differ
        x = max(atom, key=lambda end: abs(np.interp(end, grid.nodes, tails[-1][0])))
    thresholds = (x,) if threshold is None else (x, threshold)
    sums = [reduce(LevelSums(term, thresholds)) for reduce, term in zip(reducers, terms, strict=True)]
    means, (trusted, quantiles) = np.array([s.means for s in sums]), _trusted(sums, counts, sampler)
    # The intervals are those of the estimates less their bias, whose own noise therefore counts.
    of_bias = np.array([bias_factors(variant, column) for column in means.T]).T
    half_widths = np.sqrt((trusted * (factors[:, None] - of_bias) ** 2 * (quantiles**2 / counts)[:, None]).sum(axis=0))
    totals, biases = (means * factors[:, None]).sum(axis=0), (means * of_bias).sum(axis=0).tolist()
    return Levels(variant, curve, x, threshold, sums, trusted, totals, half_widths, biases)


def loss_variances(reduce: Reducer, value0: float) -> tuple[float, float]:
    """Of the simulated losses, and of their inner noise."""
    total, noise = reduce(InnerNoise(np.zeros(1, np.int64), value0)).variance.tolist()
    return total, noise
