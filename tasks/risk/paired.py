"""Figures of runs on one seed, and their differences.

The random numbers of a seed fall into independent groups, which are the same in every run. A figure comes with how far
it moves when each group is left out. Two figures move alike as far as they share their noise, so the jackknife of
their difference (Efron 1982, chapter 3) measures only the noise that does not cancel.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import betainc

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.estimate import Z95, Estimate, jackknife_half_width
from scrflow.tasks.risk.inner_bias import NOISE_DOMINATED
from scrflow.tasks.risk.tail import Tail, var_rank

GROUPS = 16
"""Scenario s is in group s mod GROUPS, as it is for Sobol replicates and for a fit's leave-outs."""


@dataclass(frozen=True)
class PairedFigure:
    """A figure in a form from which its difference to another of the same seed gets an interval.

    Attributes:
        moves: (group,): how far it moves when each group is left out. It is (1,) and 0 if the figure has no groups.
        inner_bias: By which inner noise is estimated to raise it.
        other_bias: By which anything else may, such as a mean over neighbouring ranks.
        rank_noise: If it is one order statistic: its gap to that mean, which is noise that `moves` do not show.
        others: The 95% half-widths of errors that have no groups. One cancels only with another of the same name.
    """

    value: float
    moves: Floats
    inner_bias: float = 0.0
    other_bias: float = 0.0
    rank_noise: float = 0.0
    others: Mapping[str, float] = field(default_factory=dict)

    def moved(self, moves: Floats) -> "PairedFigure":
        """With one more source of noise."""
        return replace(self, moves=self.moves + moves)

    def changed(self, before: "PairedFigure", after: "PairedFigure") -> "PairedFigure":
        """Plus the change from one figure to another."""
        names = {**self.others, **before.others, **after.others}
        others = {n: self.others.get(n, 0.0) + after.others.get(n, 0.0) - before.others.get(n, 0.0) for n in names}
        parts = ("value", "moves", "inner_bias", "other_bias", "rank_noise")
        sums = {part: getattr(self, part) + (getattr(after, part) - getattr(before, part)) for part in parts}
        return PairedFigure(**sums, others=others)

    def less(self, other: "PairedFigure") -> Estimate:
        value = self.value - other.value
        apart = [self.others.get(name, 0.0) - other.others.get(name, 0.0) for name in {**self.others, **other.others}]
        moves = self.moves - other.moves
        of_groups = float(jackknife_half_width(moves)) if len(moves) > 1 else 0.0
        half_width = math.hypot(of_groups, Z95 * (self.rank_noise - other.rank_noise), *apart)
        inner = self.inner_bias - other.inner_bias
        if abs(inner) > half_width / 2:  # as a nested run allows for its own
            inner *= NOISE_DOMINATED
        biases = (inner, self.other_bias - other.other_bias)
        below, above = sum(max(bias, 0.0) for bias in biases), sum(max(-bias, 0.0) for bias in biases)
        return Estimate(value, value - half_width - below, value + half_width + above)


def _smooth(largest: Floats, count: int, level: float, breadth: float = 1.0) -> float:
    """Harrell and Davis's (1982) mean of order statistics, over `breadth` times as many ranks."""
    size, edges = (count + 1) / breadth**2, np.arange(count - len(largest), count + 1) / count
    weights = np.diff(betainc(size * level, size * (1 - level), edges))
    centre = largest[np.argmax(weights)]
    return float(centre + weights @ (largest - centre) / weights.sum())


def _groups(tail: Tail, *, may_be_sorted: bool) -> tuple[Integers, Integers]:
    """The group of each loss, and each group's size. Rows dealt in turn from a sorted file would agree too well."""
    if not may_be_sorted:
        return tail.scenarios % GROUPS, (tail.count + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
    drawn = np.random.default_rng(0).integers(GROUPS, size=tail.count)
    return drawn[tail.scenarios], np.bincount(drawn, minlength=GROUPS)


def smooth_var(tail: Tail, level: float, *, may_be_sorted: bool = False) -> PairedFigure:
    """The VaR as a mean over ranks. A difference of two order statistics would rest on one scenario of each."""
    value, (groups, sizes) = _smooth(tail.largest, tail.count, level), _groups(tail, may_be_sorted=may_be_sorted)
    without = [_smooth(tail.largest[groups != g], tail.count - int(size), level) for g, size in enumerate(sizes)]
    # With a kink at the VaR, as under a hedge that is struck there, twice the breadth doubles the bias.
    bias = _smooth(tail.largest, tail.count, level, 2.0) - value
    return PairedFigure(value, np.array(without) - value, other_bias=bias)


def ranked_var(tail: Tail, level: float, *, may_be_sorted: bool = False) -> PairedFigure:
    """The VaR as the order statistic."""
    value, smooth = tail.ranked(var_rank(level, tail.count)), smooth_var(tail, level, may_be_sorted=may_be_sorted)
    return PairedFigure(value, smooth.moves, rank_noise=value - smooth.value)


def paired_mean(sums: Floats, counts: Floats) -> PairedFigure:
    """From the sum and the number of each group's observations. At least two groups have some."""
    value = float(sums.sum() / counts.sum())
    return PairedFigure(value, (value * counts - sums) / (counts.sum() - counts))
