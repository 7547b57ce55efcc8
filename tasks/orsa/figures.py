"""A policy's figures by year: those of many paths by the proxies, plus the mean error of a few that were valued.

Every figure is found for each replicate, with that replicate's own paths, valuations and opening cash. So their spread
holds all three errors. What it cannot hold, since all replicates share it, is kept beside it as *doubts*: signed
amounts by which the figure could be off. An array of such figures ends in the axes (1 + doubt, replicate). Sums and
differences of these arrays are figures too, so the difference of two policies has its interval in the same way.
"""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Estimate, t95
from scrflow.tasks.orsa.paths import CHECK_BLOCK, PATH_BLOCK, REPLICATES, positions
from scrflow.tasks.orsa.policy import HIGHEST_RATIO, Account, Policy, Position
from scrflow.tasks.stage import Valuations

AMOUNTS = ("own_funds", "scr", "net_scr", "risk_margin", "dividend", "injection")
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
LEFT_OVER = 0.25
"""Of a correction, which is exact only to the second order."""

REACH = float(np.arcsinh(HIGHEST_RATIO))
"""Ratios are held as asinh(ratio), which is near the ratio around 0, and near its logarithm far out."""

_BINS = 2**13
_BREACH = float(np.arcsinh(1.0))
# On the few checked paths, a breach counts by degrees, and a quantile is a mean of neighbours. Sharp ones would be all
# noise. The width is this share of the ratio's spread, but for a breach at most 7 points of the ratio.
_BLUR, _WIDEST_BLUR = 0.15, 0.05


def estimate_of(figure: Floats) -> Estimate:
    """From (1 + doubt, replicate)."""
    mean, error = float(figure[0].mean()), float(figure[0].std(ddof=1)) / REPLICATES**0.5
    half_width = math.hypot(t95(REPLICATES - 1) * error, *figure[1:].mean(axis=1))
    return Estimate(mean, mean - half_width, mean + half_width)


def replicate_of(rows: Integers, block: int) -> Integers:
    return rows // block % REPLICATES


def by_replicate(values: NDArray[np.generic], block: int) -> Floats:
    """(..., replicate): the means of (..., row), which holds as many blocks of each replicate."""
    return np.asarray(values.reshape(*values.shape[:-1], -1, REPLICATES, block).mean(axis=(-3, -1)))


def _pseudo_values(leave_outs: Floats, whole: Floats) -> Floats:
    """(..., replicate) that lie around `whole`, with the spread that the jackknife gives it."""
    return np.asarray(whole[..., None] + (REPLICATES - 1) * (leave_outs.mean(axis=-1, keepdims=True) - leave_outs))


class Outcomes(NamedTuple):
    """Of some paths under a policy."""

    means: Floats
    """(figure, year, path): the AMOUNTS, discounted to today, and then what each rule sets."""
    ratios: Floats
    is_faint: NDArray[np.bool_]
    is_undecided: NDArray[np.bool_]
    """These three are (year, path), and the last two as in `YearEnd`."""

    @classmethod
    def of(cls, found: Floats, policy: Policy, cash: Floats | float) -> "Outcomes":
        """From (year, field of a Position, path)."""
        account, means, ends = Account(policy, cash), [], []
        for at in (Position(*year) for year in found):
            ends.append(end := account.close(at))
            margin, scr = at.risk_margin + policy.adjustments.risk_margin, np.maximum(at.scr, 0.0)
            amounts = np.array([end.own_funds, scr, end.net_scr, margin, end.dividend, end.injection])
            means.append([*amounts * at.discount, *end.parameters.values()])
        flags = np.array([[end.is_faint for end in ends], [end.is_undecided for end in ends]])
        return cls(np.stack(means, axis=1), np.arcsinh([end.ratio for end in ends]), *flags)

    @property
    def worst(self) -> Floats:
        """(year, path): the lowest ratio so far."""
        return np.minimum.accumulate(self.ratios)


class PathSums(NamedTuple):
    paths: int
    means: Floats
    """(figure, year, replicate)"""
    breaches: Floats
    """(3, year, replicate): as found, then the sure ones, then the possible ones."""
    ratios: NDArray[np.int32]
    """(year, bin, replicate)"""
    unknown: Integers
    """(2, year, bin): those of the ratios that could be any lower, and any higher."""


@dataclass(frozen=True)
class PathTotals:
    policy: Policy
    cash: float

    def summarise(self, model: Model, valuations: Valuations) -> PathSums:
        found = Outcomes.of(positions(valuations.values, 1)[0], self.policy, self.cash)
        count, is_below = len(valuations.scenarios), found.ratios < _BREACH
        kinds = np.array([is_below, is_below & ~found.is_undecided, is_below | found.is_undecided])
        means, breaches = (by_replicate(own, PATH_BLOCK) for own in (found.means, np.maximum.accumulate(kinds, axis=1)))

        bins = np.clip((found.ratios + REACH) * (_BINS / (2 * REACH)), 0, _BINS - 1).astype(np.int64)
        places = bins * REPLICATES + replicate_of(valuations.scenarios, PATH_BLOCK)
        ratios = np.array([np.bincount(year, minlength=_BINS * REPLICATES) for year in places], np.int32)
        unknown = [
            [np.bincount(year[is_open], minlength=_BINS) for year, is_open in zip(bins, flags, strict=True)]
            for flags in (found.is_undecided, found.is_undecided | found.is_faint)
        ]
        return PathSums(
            count, count * means, count * breaches, ratios.reshape(-1, _BINS, REPLICATES), np.array(unknown)
        )

    def combine(self, first: PathSums, second: PathSums) -> PathSums:
        return PathSums._make(map(operator.add, first, second))


class Variant(NamedTuple):
    """One doubt that all paths share: factors on every SCR and risk margin, with the policy and cash that follow."""

    scr: float
    risk_margin: float
    policy: Policy
    cash: float


Measure: TypeAlias = Callable[[Outcomes], Floats]
"""A figure (..., replicate) of some paths."""


@dataclass(frozen=True)
class CheckedPaths:
    """The same paths by the proxies, by each of two valuations, and by the mean of those."""

    by_proxy: Outcomes
    each: list[Outcomes]
    both: Outcomes
    variants: list[Outcomes]

    @classmethod
    def of(cls, found: Floats, policy: Policy, cash: Floats, variants: Sequence[Variant], block: int) -> "CheckedPaths":
        """From (source, year, field, path), and each replicate's opening cash. The proxies have its mean."""
        own = cash[replicate_of(np.arange(found.shape[-1]), block)]

        def varied(variant: Variant) -> Outcomes:
            factors = np.array([1, 1, 1, variant.scr, variant.risk_margin])[:, None]
            return Outcomes.of(found[0] * factors, variant.policy, variant.cash)

        return cls(
            Outcomes.of(found[0], policy, float(cash.mean())),
            [Outcomes.of(one, policy, own) for one in found[1:]],
            Outcomes.of(found[1:].mean(axis=0), policy, own),
            [varied(variant) for variant in variants],
        )

    def corrected(self, measure: Measure, of_all_paths: Floats | None = None) -> Floats:
        """(..., 1 + doubt, replicate). `of_all_paths` is the same figure on many paths, by the proxies.

        Noise in a valuation biases a dividend, which is convex in it. The bias is twice as large with one valuation as
        with the mean of two, so their difference is what to take off. It needs little noise, so it is a doubt too.
        """
        by_proxy, both = measure(self.by_proxy), measure(self.both)
        of_noise = np.mean([measure(one) for one in self.each], axis=0) - both
        error = both - of_noise - by_proxy
        doubts = [LEFT_OVER * error, of_noise, *(measure(variant) - by_proxy for variant in self.variants)]
        return np.stack([(by_proxy if of_all_paths is None else of_all_paths) + error, *doubts], axis=-2)


class YearFigures(NamedTuple):
    means: Floats
    """(figure, year, 1 + doubt, replicate), as in `Outcomes`."""
    breaches: Floats
    quantiles: Floats
    """(year, 1 + doubt, replicate) and (quantile, year, 1 + doubt, replicate)."""
    breach_room: Floats
    quantile_room: Floats
    """(2, year) and (2, quantile, year): how far down and up the paths with next to no SCR could move them."""
    faint: float
    """The largest share of such paths in a year."""


def _quantiles(counts: NDArray[np.integer], below: Integers | int = 0, above: Integers | int = 0) -> Floats:
    """(quantile, year), from counts (year, bin), and those (year,) that are put in the first bin and in the last."""
    counts = counts.astype(np.int64)
    counts[:, 0] += below
    counts[:, -1] += above
    shares = np.pad(counts.cumsum(axis=1) / counts.sum(axis=1, keepdims=True), [(0, 0), (1, 0)])
    found = []
    for year in shares:
        after = np.searchsorted(year, QUANTILES)
        found.append(after - (year[after] - QUANTILES) / (year[after] - year[after - 1]))
    return np.asarray(np.array(found).T * (2 * REACH / _BINS) - REACH)


def _smooth_quantiles(ratios: Floats, weights: Floats) -> Floats:
    """(quantile, year, replicate), of the checked paths."""
    replicates, found = replicate_of(np.arange(len(weights)), CHECK_BLOCK), []
    for year in ratios:
        order = np.argsort(year, kind="stable")
        kept = weights[order] * (replicates[order] != np.arange(REPLICATES + 1)[:, None])  # the last leaves none out
        ranks = ndtri(np.minimum(kept.cumsum(axis=1) / kept.sum(axis=1, keepdims=True), 1.0))
        found.append([np.diff(ndtr((ranks - ndtri(at)) / _BLUR), prepend=0.0) @ year[order] for at in QUANTILES])
    quantiles = np.stack(found, axis=1)
    return _pseudo_values(quantiles[..., :-1], quantiles[..., -1])


def year_figures(sums: PathSums, checked: CheckedPaths, weights: Floats) -> YearFigures:
    low, high = np.quantile(checked.by_proxy.worst, [0.25, 0.75], axis=1, keepdims=True)
    blur = np.clip(_BLUR * (high - low) / 1.35, 1e-9, _WIDEST_BLUR)
    chances, counts = sums.breaches / sums.paths, sums.ratios.sum(axis=2)
    whole = _quantiles(counts)
    leave_outs = np.stack([_quantiles(counts - sums.ratios[..., r]) for r in range(REPLICATES)], axis=2)
    lower, higher = sums.unknown
    ends = _quantiles(counts - lower, below=lower.sum(axis=1)), _quantiles(counts - higher, above=higher.sum(axis=1))

    def breaches(paths: Outcomes) -> Floats:
        return by_replicate(weights * ndtr((_BREACH - paths.worst) / blur), CHECK_BLOCK)

    return YearFigures(
        checked.corrected(lambda paths: by_replicate(weights * paths.means, CHECK_BLOCK), sums.means / sums.paths),
        checked.corrected(breaches, chances[0]),
        checked.corrected(lambda paths: _smooth_quantiles(paths.ratios, weights), _pseudo_values(leave_outs, whole)),
        (chances[1:] - chances[0]).mean(axis=2),
        np.array(ends) - whole,
        float(higher.sum(axis=1).max() / sums.paths),
    )
