"""Estimate: the proxy's chance of a loss beyond x, corrected by valued scenarios, and the VaR and shortfall from it.

A scenario's term is G(its loss - x) - G(the proxy's loss - x). G is a smooth step, so that every scenario near x tells
of the proxy's error, and not only the few that cross x. Twice the term from all its paths, less that from half of
them, has no inner bias in 1 / paths (Gordy and Juneja 2008). docs/guided.md has every formula.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, Integers, effective_count, weighted_median
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Z95, Estimate
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.stage import WEIGHT, Valuations

PROXY_REPLICATES = 32  # enough that their spread is known, and few enough that each keeps Sobol's gain
_BANDWIDTH = 0.3  # in tail scales, with 1,000 scenarios; the kernel's bias is then a thousandth of a scale
_PLAINLY = 3.0  # standard errors, by which a narrower step must disagree
_PROBES = 0.5 ** np.arange(6)  # in the design's tail scales
_LEAST_CHANCE = 0.02  # of the tail's: no interval reaches further, since no sample can tell what lies there

# How a figure weighs a scenario's four losses: the proxy's, that from all paths, and those from each half.
_ALL, _HALF, _CORRECTED = np.array([[-1, 1, 0, 0], [-1, 0, 0.5, 0.5], [-1, 2, -0.5, -0.5]])
_GAP = np.array([0, 0, 0.5, -0.5])


def nearness(losses: Floats, var: float, width: float) -> Floats:
    """1 at the quantile, and an eighth one width away."""
    return np.asarray(1 / (1 + np.clip((losses - var) / max(width, 1e-100), -1e10, 1e10) ** 2) ** 3)


def local_scale(curve: Exceedance, level: float) -> float:
    """The distance over which the tail's chance changes by a factor of e: the least of four, as a gap swells one."""
    tail, var = min(level, 1 - level), curve.root(1 - level)
    chances = {power: tail * math.exp(power) for power in (-0.3, 0.3, 1.0, 2.0)}
    ends = {power: curve.root(p if level >= 0.5 else 1 - p) for power, p in chances.items() if p < 0.7}
    return min(abs((end - var) / power) for power, end in ends.items())


@dataclass(frozen=True)
class ProxyBins:
    """Of a stage of the proxy's losses: (2, replicate, cell), as `Grid.binned` gives it."""

    grid: Grid

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        replicates = valuations.scenarios % PROXY_REPLICATES
        return self.grid.binned(valuations.values[:, 0, 0], valuations.extras[WEIGHT], replicates, PROXY_REPLICATES)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


@dataclass(frozen=True)
class Corrections:
    """Scenarios that were valued afresh.

    Attributes:
        losses: (4, scenario): the proxy's, that from all paths, and those from each half.
        chances: The real-world chance that each stands for.
        sets: Numbers the independent sets from 0.
        inclusions: By set: 0 in the tail sample, and for a suspect the chance that it had of being picked.
        offset: The proxy's usual error near the quantile. It is moved by that, which needs no new scenario.
    """

    losses: Floats
    chances: Floats
    sets: Integers
    inclusions: Floats
    offset: float


def usual_error(losses: Floats, chances: Floats, var: float, scale: float) -> float:
    """The median of the proxy's errors near its quantile. `losses` are as in `Corrections`."""
    near = chances * nearness(losses[0], var, scale) + 1e-300
    return weighted_median(losses[1] - losses[0], near)


def _smoothed(gaps: Floats, width: float, *, is_excess: bool) -> Floats:
    """The smooth step, or else its integral. Its kernel has a second moment of zero."""
    found = np.maximum(gaps, 0.0) if is_excess else (gaps > 0).astype(np.float64)
    near = np.abs(gaps) < 7 * width
    u = gaps[near] / (width or 1.0)
    bell = np.exp(-u * u / 2) / math.sqrt(8 * math.pi)
    found[near] = width * (u * ndtr(u) + bell) if is_excess else ndtr(u) + u * bell
    return np.asarray(found)


def _fall_through(function: Callable[[float], float], start: float, step: float) -> float:
    """The nearest root at which the function falls, searching from `start` in growing steps."""
    from scipy.optimize import brentq  # slow to import

    near, step = start, math.copysign(step, function(start))
    for _ in range(100):
        if function(far := near + step) * step <= 0:
            return float(brentq(function, near, far, xtol=1e-5 * abs(step)))
        near, step = far, 1.5 * step
    return near


@dataclass(frozen=True)
class _Curves:
    """`tails` (2, replicate, node) are the proxy's chances and excesses. An excess is in units of the grid's scale."""

    level: float
    grid: Grid
    tails: Floats
    rows: Corrections
    width: float = 0.0

    @cached_property
    def _nodes(self) -> Floats:
        return self.grid.nodes

    def of_proxy(self, x: float, *, is_excess: bool = False) -> Floats:
        """By replicate."""
        cell = min(max(int(np.searchsorted(self._nodes, x)), 1), len(self._nodes) - 1)
        share = min(max((x - self._nodes[cell - 1]) / (self._nodes[cell] - self._nodes[cell - 1]), 0), 1)
        tails, unit = self.tails[int(is_excess)], self.grid.scale if is_excess else 1.0
        return np.asarray((tails[:, cell - 1] * (1 - share) + tails[:, cell] * share) / unit)

    def terms(self, x: float, signs: Floats = _CORRECTED, *, is_excess: bool = False) -> Floats:
        """By set: what it adds to the proxy's figure."""
        shapes = _smoothed(self.rows.losses[signs != 0] - x, self.width, is_excess=is_excess)
        terms = signs[signs != 0] @ shapes * self.rows.chances / (self.grid.scale if is_excess else 1.0)
        return np.asarray(np.bincount(self.rows.sets, terms, len(self.rows.inclusions)), np.float64)

    def spreads(self, terms: Floats) -> list[Spread]:
        """Of the tail sample, and of the screening."""
        inclusions = self.rows.inclusions
        return [Spread.of(terms[part], inclusions[part]) for part in (inclusions == 0, inclusions > 0)]

    def figure(self, x: float, *, is_excess: bool = False) -> tuple[float, Spread]:
        """The chance of a loss beyond x, or the mean excess over it."""
        of_proxy, terms = self.of_proxy(x, is_excess=is_excess), self.terms(x, is_excess=is_excess)
        return float(of_proxy.mean() + terms.sum()), sum(self.spreads(terms), Spread.of_replicates(of_proxy))

    def sharp(self, signs: Floats) -> Exceedance:
        """Without smoothing. Far from the tail a few scenarios weigh much, so the crossing nearest to it counts."""
        own = self.grid.tails(self.rows.losses.ravel(), np.outer(signs, self.rows.chances).ravel())
        chance, excess = self.tails.mean(axis=1) + own
        falling = np.maximum.accumulate(chance[::-1])[::-1] if self.level >= 0.5 else np.minimum.accumulate(chance)
        return Exceedance(self._nodes, falling, excess)

    def root(self, start: float, signs: Floats = _CORRECTED) -> float:
        def surplus(x: float) -> float:
            return float(self.of_proxy(x).mean() + self.terms(x, signs).sum()) - (1 - self.level)

        return _fall_through(surplus, start, self.width / 4) if self.width else self.sharp(signs).root(1 - self.level)


@dataclass(frozen=True)
class Measured:
    """What the samples show. The intervals leave out the errors of the reference's value and of today's.

    Attributes:
        errors: The shares of the VaR's half-width by component, which add in squares.
        curve: The corrected chances, without smoothing.
        proxy_var: The proxy's own VaR, before it was moved by its `offset`.
        inner_bias: What was taken off for it.
        noise: The deviation near the quantile of a loss from all its paths.
        effective_size: The equally weighted scenarios that would measure the proxy's error there as well.
        levels: The mean and the variance of the terms: the proxy's, the tail sample's and the screening's.
        terms: Of the chance at the VaR, and of the excess over it: by set, and the proxy's by replicate.
    """

    var: Estimate
    shortfall: Estimate
    errors: dict[str, float]
    curve: Exceedance
    scale: float
    bandwidth: float
    proxy_var: float
    offset: float
    inner_bias: float
    noise: float
    effective_size: float
    levels: list[tuple[float, float]]
    terms: list[tuple[Floats, Floats]]

    def rise(self, level: float, chance: float) -> float:
        """How far an event of this chance, with a loss beyond the VaR, would raise it.

        Over a stretch that holds too few scenarios to tell, the curve is taken as straight.
        """
        stretch = max(chance, 0.1 * min(level, 1 - level))
        return max(self.curve.root(_allowed(level, stretch)) - self.curve.root(1 - level), 0.0) * chance / stretch


def _allowed(level: float, error: float) -> float:
    """The estimated chance at which the true one, larger by `error`, would be 1 - level."""
    least = _LEAST_CHANCE * min(level, 1 - level)
    return min(max(1 - level - error, least), 1 - least)


def _narrowed(curves: _Curves, start: float) -> _Curves:
    """While a step a quarter as wide gives a plainly different chance, as it does near an atom."""
    for _ in range(4):
        x, narrow = curves.root(start), replace(curves, width=curves.width / 4)
        difference = curves.terms(x) - narrow.terms(x)
        if difference.sum() ** 2 <= _PLAINLY**2 * sum(part.variance for part in curves.spreads(difference)):
            break
        curves = narrow
    return curves


def _interval(curves: _Curves, x: float, scale: float, reach: float) -> Estimate:
    """It holds each threshold at which a chance of 1 - level lies within the margin that is found there.

    An estimated curve need not fall everywhere, so the search for an end starts at the furthest probe that is held.
    """
    level, spread = curves.level, curves.figure(x)[1]
    least = Z95 * math.sqrt(spread.variance) * scale / min(level, 1 - level)

    def end(side: int) -> float:
        def surplus(at: float) -> float:
            chance, own = curves.figure(at)
            return chance - _allowed(level, side * own.margin)

        start = next((at for at in x + side * reach * _PROBES if side * surplus(at) > 0), x)
        return _fall_through(surplus, start, max(least / 2, 1e-6 * curves.grid.scale))

    return Estimate(x, min(end(-1), x - least), max(end(1), x + least))


def _stretched(found: Estimate, bias: float, left: float) -> Estimate:
    """What is `left` has the sign of the `bias` that was taken off. At most all of that was too much."""
    sides = [found.value - found.low, found.high - found.value]
    sides[bias <= 0] += left
    sides[bias > 0] = math.hypot(sides[bias > 0], min(left, abs(bias)))
    return Estimate(found.value, found.value - sides[0], found.value + sides[1])


def _errors(curves: _Curves, x: float, sampling: float, half_width: float) -> dict[str, float]:
    """The `sampling` part of the half-width is split as the variance of the chance at x is."""
    of_tail, of_events = (part.variance for part in curves.spreads(curves.terms(x)))
    of_noise = min(curves.spreads(curves.terms(x, _GAP))[0].variance, of_tail)
    variances = np.array([Spread.of_replicates(curves.of_proxy(x)).variance, of_tail - of_noise, of_noise, of_events])
    shares = [*sampling * np.sqrt(variances / (variances.sum() or 1.0)), math.sqrt(half_width**2 - sampling**2)]
    names = ["outer sampling", "proxy misfit", "inner noise", "rare events", "inner bias"]
    return dict(zip(names, map(float, shares), strict=True))


def measure(level: float, grid: Grid, tails: Floats, rows: Corrections, expected_scale: float) -> Measured:
    """`tails` (2, replicate, node) are the proxy's chances of a loss beyond each node, and its mean excesses.

    `expected_scale` is the tail scale that the design took from the proxy.
    """
    if level < 0.5:  # the lower tail is the one that is sampled well, so the chance is one less it
        surplus = tails[0, :, :1] - 1
        tails = np.array([tails[0] - surplus, tails[1] + surplus * (grid.nodes - grid.centre)])
    losses, in_tail = rows.losses + rows.offset * np.array([1, 0, 0, 0])[:, None], rows.inclusions == 0
    curves = _Curves(level, Grid(grid.centre + rows.offset, grid.scale), tails, replace(rows, losses=losses))

    noisy = curves.sharp(_ALL)
    x, scale = noisy.root(1 - level), local_scale(noisy, level)
    near = rows.chances * in_tail[rows.sets] * nearness(losses[1], x, max(scale, expected_scale)) + 1e-150
    noise = math.sqrt(np.average((losses[2] - losses[3]) ** 2, weights=near) / 4)
    usual = _BANDWIDTH * min((in_tail[rows.sets].sum() / 1000) ** (-1 / 7), 1.0) * scale
    width = min(max(usual, noise), 2 * _BANDWIDTH * scale)
    curves = _narrowed(replace(curves, width=width), x)
    # Large noise swells a chance far faster than in proportion, so the bias is measured on the quantile itself.
    x = curves.root(x, _ALL)
    bias = curves.root(x, _HALF) - x
    curves = replace(curves, rows=replace(rows, losses=losses - bias * np.array([0, 1, 2, 2])[:, None]))
    sampled = _interval(curves, x := curves.root(x - bias), scale, expected_scale)

    (excess, spread), unit = curves.figure(x, is_excess=True), grid.scale / (1 - level)
    value, margin = x + unit * max(excess, 0.0), unit * spread.margin
    shortfall = Estimate(value, min(x + unit * excess - margin, value), max(value + margin, sampled.high))
    # At an atom the bias falls only as the root of the paths, and the root of 2 times what was taken off is left.
    left = abs(bias) * min(noise**2 / scale**2 if width else math.inf, math.sqrt(2))
    # An atom shows as a tail far steeper than the design's. Noise can make one too: paths that all pay nothing.
    blur = math.hypot(Z95 * noise, width, grid.scale / 250) if scale < expected_scale / 4 else 0.0
    var, shortfall = (_stretched(own, bias, left).with_noise(blur) for own in (sampled, shortfall))

    of_proxy, terms = curves.of_proxy(x), curves.terms(x)
    means = [of_proxy.mean(), terms[in_tail].sum(), terms[~in_tail].sum()]
    spreads = [Spread.of_replicates(of_proxy), *curves.spreads(terms)]
    return Measured(
        var=var,
        shortfall=shortfall,
        errors=_errors(curves, x, sampled.half_width, max(var.half_width, sampled.half_width)),
        curve=curves.sharp(_CORRECTED),
        scale=scale,
        bandwidth=curves.width,
        proxy_var=Exceedance(grid.nodes, *tails.mean(axis=1)).root(1 - level),
        offset=rows.offset,
        inner_bias=bias,
        noise=noise,
        effective_size=effective_count(near),
        levels=[(float(mean), own.variance) for mean, own in zip(means, spreads, strict=True)],
        terms=[(terms, of_proxy), (curves.terms(x, is_excess=True), curves.of_proxy(x, is_excess=True))],
    )
