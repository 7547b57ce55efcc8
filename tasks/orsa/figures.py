"""A policy's figures by year: those of many paths by the proxies, plus the mean error of a few that were valued.

Every figure is found for each replicate, with that replicate's own paths, valuations and opening cash. So their spread
holds all three errors, and the difference of two policies has its interval in the same way.

Noise in a valuation would bias a dividend, which is convex in it. The bias is twice as large with one valuation as with
the mean of two, so twice the one figure less the other has none, to first order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Estimate, t95
from scrflow.tasks.orsa.paths import PATH_BLOCK, REPLICATES, positions
from scrflow.tasks.orsa.policy import Account, Policy, Position
from scrflow.tasks.stage import WEIGHT, Valuations

AMOUNTS = ("own_funds", "scr", "net_scr", "risk_margin", "dividend", "injection")
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

_BINS, _REACH = 2**13, 8.0  # of asinh(ratio), which is near the ratio around 0 and near its logarithm far out
_EDGES = np.linspace(-_REACH, _REACH, _BINS + 1)
_BREACH = float(np.arcsinh(1.0))
_BLUR = 0.15  # of the ratio's spread. A path that crosses a threshold counts by degrees, or it would be all noise


def estimate_of(replicates: Floats) -> Estimate:
    mean, error = float(replicates.mean()), float(replicates.std(ddof=1)) / len(replicates) ** 0.5
    return Estimate(mean, mean - t95(len(replicates) - 1) * error, mean + t95(len(replicates) - 1) * error)


def replicate_of(rows: Integers, block: int) -> Integers:
    return rows // block % REPLICATES


def by_replicate(values: Floats, block: int) -> Floats:
    """(..., replicate): the means of (..., row), which holds as many blocks of each replicate."""
    return np.asarray(values.reshape(*values.shape[:-1], -1, REPLICATES, block).mean(axis=(-3, -1)))


class Outcomes(NamedTuple):
    """Of some paths under a policy."""

    means: Floats
    """(figure, year, path): the AMOUNTS, discounted to today, and then what each rule sets."""
    ratios: Floats
    """(year, path), as asinh(ratio)."""

    @classmethod
    def of(cls, found: Floats, policy: Policy, cash: Floats | float) -> "Outcomes":
        """From (year, field of a Position, path)."""
        account, means, ratios = Account(policy, cash), [], []
        for at in (Position(*year) for year in found):
            end = account.close(at)
            margin = at.risk_margin + policy.adjustments.risk_margin
            amounts = np.array(
                [end.own_funds, np.maximum(at.scr, 0.0), end.net_scr, margin, end.dividend, end.injection]
            )
            means.append([*amounts * at.discount, *end.parameters.values()])
            ratios.append(np.arcsinh(end.ratio))
        return cls(np.stack(means, axis=1), np.array(ratios))

    @property
    def worst(self) -> Floats:
        """(year, path): the lowest ratio so far."""
        return np.minimum.accumulate(self.ratios)


class PathSums(NamedTuple):
    """The last axis of each is the replicate."""

    paths: int
    means: Floats
    breaches: Floats
    ratios: Integers
    """(year, bin, replicate)"""


@dataclass(frozen=True)
class PathTotals:
    policy: Policy
    cash: float

    def summarise(self, model: Model, valuations: Valuations) -> PathSums:
        outcomes = Outcomes.of(positions(valuations.values, 1)[0], self.policy, self.cash)
        count = len(valuations.scenarios)
        bins = np.clip((outcomes.ratios + _REACH) * (_BINS / (2 * _REACH)), 0, _BINS - 1).astype(np.int64)
        places = bins * REPLICATES + replicate_of(valuations.scenarios, PATH_BLOCK)
        ratios = np.array([np.bincount(year, minlength=_BINS * REPLICATES).reshape(_BINS, -1) for year in places])
        means, breaches = (count * by_replicate(own, PATH_BLOCK) for own in (outcomes.means, outcomes.worst < _BREACH))
        return PathSums(count, means, breaches, ratios)

    def combine(self, first: PathSums, second: PathSums) -> PathSums:
        return PathSums._make(one + other for one, other in zip(first, second, strict=True))


@dataclass(frozen=True)
class ValuedPaths:
    """The outcomes of paths that were valued twice: by each valuation, and by their mean."""

    each: tuple[Outcomes, ...]
    both: Outcomes

    @classmethod
    def of(cls, found: Floats, policy: Policy, cash: Floats, block: int) -> "ValuedPaths":
        """From (valuation, year, field, path), and each replicate's opening cash."""
        own = cash[replicate_of(np.arange(found.shape[-1]), block)]
        return cls(tuple(Outcomes.of(one, policy, own) for one in found), Outcomes.of(found.mean(axis=0), policy, own))

    def __call__(self, figure: Callable[[Outcomes], Floats]) -> Floats:
        """On each path, without the bias of the noise."""
        return np.asarray(2 * figure(self.both) - np.mean([figure(one) for one in self.each], axis=0))


class YearFigures(NamedTuple):
    """The last axis of each is the replicate."""

    means: Floats
    """(figure, year, replicate), as in `Outcomes`."""
    breaches: Floats
    quantiles: Floats
    """(quantile, year, replicate), as asinh(ratio)."""


def _blur(ratios: Floats) -> Floats:
    """(year, 1)"""
    low, high = np.quantile(ratios, [0.25, 0.75], axis=1, keepdims=True)
    return np.asarray(_BLUR * (high - low) / 1.35 + 1e-9)


def _quantiles(counts: Integers, chances: Floats) -> Floats:
    """(chance, year), from counts (year, bin) and chances (chance, year)."""
    found = []
    for own, wanted in zip(counts, chances.T, strict=True):
        below, wanted = np.append(0, own.cumsum()) / own.sum(), wanted.clip(1e-9, 1 - 1e-9)
        after = np.searchsorted(below, wanted)
        found.append(_EDGES[after] - (below[after] - wanted) / (below[after] - below[after - 1]) * 2 * _REACH / _BINS)
    return np.array(found).T


def corrected(sums: PathSums, checks: Valuations, policy: Policy, cash: Floats, block: int) -> YearFigures:
    """`cash` is each replicate's, and the paths of the `sums` had its mean."""
    found = positions(checks.values, 3)
    by_proxy, valued = Outcomes.of(found[0], policy, float(cash.mean())), ValuedPaths.of(found[1:], policy, cash, block)

    def error(figure: Callable[[Outcomes], Floats]) -> Floats:
        return by_replicate(checks.extras[WEIGHT] * (valued(figure) - figure(by_proxy)), block)

    means = sums.means / sums.paths + error(lambda paths: paths.means)
    breaches = sums.breaches / sums.paths + error(lambda paths: ndtr((_BREACH - paths.worst) / _blur(by_proxy.worst)))

    counts = sums.ratios.sum(axis=2)
    chances = np.repeat(np.array(QUANTILES)[:, None], len(counts), axis=1)
    first = _quantiles(counts, chances)[:, :, None]
    errors = error(lambda paths: ndtr((first - paths.ratios) / _blur(by_proxy.ratios)))
    whole, others = _quantiles(counts, chances - errors.mean(axis=2)), (errors.sum(axis=2, keepdims=True) - errors)
    leave_outs = np.stack(
        [
            _quantiles(counts - sums.ratios[..., r], chances - others[..., r] / (REPLICATES - 1))
            for r in range(REPLICATES)
        ],
        axis=2,
    )
    spread = (REPLICATES - 1) * (leave_outs.mean(axis=2, keepdims=True) - leave_outs)  # the jackknife's
    return YearFigures(means, breaches, whole[:, :, None] + spread)
