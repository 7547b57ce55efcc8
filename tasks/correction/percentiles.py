"""Any quantile of the loss, from a proxy's distribution and from valuations that were made for another purpose.

It is the estimator of `estimate.py`, made quick enough for a table of levels. Near each level, a smooth step takes as
much of the proxy's errors as their noise allows, and the rest moves the quantile by its mean, which no noise can bias.
docs/validators.md gives the steps, and the coverage that was measured.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats, Integers, effective_count
from scrflow.tasks.estimate import Z95, Estimate, t95
from scrflow.tasks.guided.fit import FAR_OUT, agreed, usual_size
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.risk.inner_bias import NOISE_DOMINATED
from scrflow.tasks.risk.tail_noise import normal_hazard

_WIDTH, _WIDEST = 0.5, 2.0  # in tail scales: of what counts as near a quantile, usually and in a thin sample
_ENOUGH_NEAR, _FEWEST_NEAR, _FEWEST_BEYOND = 40, 12, 3  # scenarios; with fewer, their own spread is not known
_ATOM = 0.4  # of a tail's chance, between two thresholds: over three times what a smooth tail has there
_FOR_A_PARABOLA = 100  # scenarios near a quantile
_MOST_NOISE, _BANDWIDTH = 0.4, 0.3  # in tail scales, as for a case's VaR
_REACH, _STEP_COUNT = math.asinh(300), 401
_STEPS = np.sinh(
    np.linspace(-_REACH, _REACH, _STEP_COUNT)
)  # in tail scales: the thresholds at which a corrected chance is found
_SIGNS = np.array([-1, 2, -0.5, -0.5])  # of the proxy's loss, that from all paths, and those from each half


@dataclass(frozen=True)
class ProxyDistribution:
    """`below` and `above` (replicate, node) are the chances of a proxy's loss on each side of the `nodes`."""

    nodes: Floats
    below: Floats
    above: Floats

    @classmethod
    def of(cls, grid: Grid, chances: Floats) -> "ProxyDistribution":
        """From the chances (replicate, node) of a loss beyond each node, the first of which lies below all losses."""
        return cls(grid.nodes, chances[:, :1] - chances, chances)

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        return self.below.mean(axis=0), 1 - self.above.mean(axis=0)

    def at_most(self, level: float) -> Floats:
        """(node,). Weights need not sum to 1, so it is summed from the end that is nearer to the `level`."""
        return self._means[1 if level >= 0.5 else 0]

    def quantile(self, level: float) -> float:
        return _crossing(self.nodes, self.at_most(level), level)

    def cell(self, loss: float) -> int:
        return int(np.clip(np.searchsorted(self.nodes, loss), 1, len(self.nodes) - 1))

    def resolution(self, loss: float) -> float:
        return float(self.nodes[(cell := self.cell(loss))] - self.nodes[cell - 1])

    def spread(self, level: float, loss: float) -> Spread:
        return Spread.of_replicates((self.above if level >= 0.5 else self.below)[:, self.cell(loss)])

    def scale(self, level: float) -> float:
        """The distance over which the chance of the nearer tail changes by a factor of e."""
        tail = min(level, 1 - level)
        ends = [tail * math.exp(power) for power in (-0.5, 0.5)]
        first, second = (_crossing(self.nodes, self.at_most(level), p if level < 0.5 else 1 - p) for p in ends)
        return max(abs(second - first), self.resolution(first))


def _crossing(nodes: Floats, chances: Floats, level: float) -> float:
    """Where chances that never fall reach the level."""
    cell = int(np.clip(np.searchsorted(chances, level), 1, len(nodes) - 1))
    return float(np.interp(level, chances[cell - 1 : cell + 1], nodes[cell - 1 : cell + 1]))


@dataclass(frozen=True)
class ProxyErrors:
    """A valued sample, beside a proxy.

    Attributes:
        proxy: The proxy's loss in each scenario.
        errors: The valued loss less that. They are (3, scenario), from all paths and from each half, or else
            (1, scenario), and misfit cannot then be told from noise.
        chances: The real-world chance that each scenario stands for.
        sets: Numbers the independent sets of scenarios from 0.
        shared: The 95% half-width of an error that all of the valued losses have in common.
        hidden: The share of the errors' variance that is out of sight, if the proxy was fitted to this sample.
        level_terms: (set,): if the sample has helped to find its own level, how far each set has moved all its losses.
        stated_bias: Without halves: the bias that noise leaves in each error, where the loss is curved in the value.
    """

    proxy: Floats
    errors: Floats
    chances: Floats
    sets: Integers
    shared: float = 0.0
    hidden: float = 0.0
    level_terms: Floats | float = 0.0
    stated_bias: Floats | float = 0.0

    @property
    def has_halves(self) -> bool:
        return len(self.errors) > 1

    @cached_property
    def unbiased(self) -> Floats:
        """Noise biases a loss that is curved in the value, and twice as much in half of the paths."""
        return np.asarray(_SIGNS[1:] @ self.errors if self.has_halves else self.errors[0])

    @cached_property
    def bias(self) -> Floats:
        return np.asarray(self.errors[0] - self.unbiased + self.stated_bias)

    @cached_property
    def usual_error(self) -> float:
        return usual_size(self.errors[0] - np.median(self.errors[0]), self.chances)

    def chance_of_events(self, size: float) -> float:
        """Of an error beyond this size, which has a sign, in all of a scenario's batches. One or two prove nothing."""
        chances = self.chances[self.agreed_errors * size > size**2]
        return float(np.sort(chances)[: 1 - _FEWEST_BEYOND].sum())

    @cached_property
    def agreed_errors(self) -> Floats:
        return agreed(self.errors[-2:] - np.median(self.errors[0]))

    def spread(self, terms: Floats, density: float) -> Spread:
        """Of a chance with these terms (scenario,), at a loss with this density."""
        by_set = np.asarray(np.bincount(self.sets, terms) - density * self.level_terms, np.float64)
        return Spread.of(by_set, np.zeros(len(by_set)))


class _OnSteps(NamedTuple):
    """Losses as places on `_STEPS`: the step below each, and its share of the way to the next."""

    cells: Integers
    shares: Floats

    @classmethod
    def of(cls, losses: Floats) -> "_OnSteps":
        places = (np.clip(np.arcsinh(losses), -_REACH, _REACH) + _REACH) * ((_STEP_COUNT - 1) / (2 * _REACH))
        cells = np.minimum(places.astype(np.int64), _STEP_COUNT - 2)
        return cls(cells, places - cells)

    def binned(self, weights: Floats) -> Floats:
        """Each loss shares its weight between its two steps, so that an error far less than a step still counts."""
        cells, upper = self.cells.ravel(), (weights * self.shares).ravel()
        lower = np.bincount(cells, weights.ravel() - upper, _STEP_COUNT)
        return np.asarray(lower + np.bincount(cells + 1, upper, _STEP_COUNT), np.float64)

    def read(self, values: Floats) -> Floats:
        return np.asarray(values[self.cells] + self.shares * np.diff(values)[self.cells])


@cache
def _smooth_steps(width: float) -> Floats:
    """(threshold, loss), both on `_STEPS`."""
    return _smooth_step((_STEPS[:, None] - _STEPS) / width)


def _smooth_step(u: Floats) -> Floats:
    """Its kernel has a second moment of zero."""
    return np.asarray(ndtr(u) + u * np.exp(-u * u / 2) / math.sqrt(8 * math.pi))


@dataclass(frozen=True)
class _Near:
    """A sample's errors near the proxy's quantile at one level."""

    proxy: ProxyDistribution
    sample: ProxyErrors
    level: float

    @cached_property
    def quantile(self) -> float:
        return self.proxy.quantile(self.level)

    @cached_property
    def _window(self) -> tuple[Integers, Floats, Floats]:
        """The rows that are near, their distances in widths, and weights that sum to 1. A thin sample widens it."""
        gaps, width = (self.sample.proxy - self.quantile) / self.proxy.scale(self.level), _WIDTH
        sizes = np.abs(gaps)
        least = np.partition(sizes, rank := min(_FEWEST_NEAR, len(gaps) - 1))[rank]
        while True:
            rows = np.flatnonzero(sizes <= max(3 * width, least))
            weights = self.sample.chances[rows] * np.maximum(1 - (gaps[rows] / width / 3) ** 2, 1e-2) ** 3 + 1e-100
            if width >= _WIDEST or effective_count(weights) >= _ENOUGH_NEAR:
                return rows, np.clip(gaps[rows] / width, -3, 3), weights / weights.sum()
            width *= math.sqrt(2)

    @cached_property
    def is_supported(self) -> bool:
        """Whether valued scenarios lie on both sides of the quantile, and enough of them near it."""
        gaps, slack = self.sample.proxy - self.quantile, self.proxy.resolution(self.quantile)
        _, distances, weights = self._window
        sides = np.count_nonzero(gaps >= -slack), np.count_nonzero(gaps <= slack)
        near = weights[np.abs(distances) < 3]
        return bool(min(sides) >= _FEWEST_BEYOND) and len(near) > 0 and effective_count(near) >= _FEWEST_NEAR

    @cached_property
    def _regression(self) -> tuple[Floats, Floats, Floats]:
        """The design and its solver, both (term, row), and the share of each row's residual that the fit leaves."""
        _, distances, weights = self._window
        design = distances ** np.arange(3 if effective_count(weights) >= _FOR_A_PARABOLA else 2)[:, None]
        solver = np.linalg.pinv((design * weights) @ design.T, rcond=1e-6, hermitian=True) @ (design * weights)
        return design, solver, np.maximum(1 - (design * solver).sum(axis=0), 0.2)

    def _mean(self, values: Floats) -> tuple[float, Floats]:
        """Of values (scenario,) at the quantile, and each scenario's term in its error."""
        (design, solver, left), rows, terms = self._regression, self._window[0], np.zeros(len(values))
        coefficients = solver @ values[rows]
        terms[rows] = solver[0] * (values[rows] - coefficients @ design) / left
        return float(coefficients[0]), terms

    @cached_property
    def _residuals(self) -> Floats:
        (design, solver, left), errors = self._regression, self.sample.errors[:, self._window[0]]
        return np.asarray((errors - (solver @ errors[0]) @ design) / np.sqrt(left))

    @cached_property
    def noise(self) -> float:
        """The deviation of a loss from all its paths. Without halves, all that is not smooth may be noise."""
        residuals = self._residuals
        gaps = (residuals[1] - residuals[2]) / 2 if self.sample.has_halves else residuals[0]
        return math.sqrt(self._window[2] @ gaps**2)

    @cached_property
    def misfit(self) -> tuple[float, float]:
        """The least and the most that the variance of the proxy's true errors may be."""
        (rows, _, weights), residuals = self._window, self._residuals
        whole = float(weights @ residuals[0] ** 2)
        products = residuals[1] * residuals[2] if self.sample.has_halves else residuals[0] ** 2
        mean = float(weights @ products)
        error = float(np.linalg.norm(np.bincount(self.sample.sets[rows], weights * (products - mean))))
        least = max(mean - 2 * error, 0.0) if self.sample.has_halves else 0.0
        return least, max(mean, 0.0) + error + self.sample.hidden * whole

    @cached_property
    def scale(self) -> float:
        """Of the true losses, which misfit spreads."""
        of_misfit = math.sqrt(self.misfit[0]) / normal_hazard(min(self.level, 1 - self.level))
        return math.hypot(self.proxy.scale(self.level), of_misfit)

    @cached_property
    def shrinking(self) -> float:
        """The share of each error that the smooth step sees."""
        if not self.sample.has_halves:
            return 0.0
        return min(_MOST_NOISE * self.scale / self.noise, 1.0) if self.noise else 1.0

    @cached_property
    def _offset(self) -> float:
        return self._mean(self.sample.unbiased)[0]

    @cached_property
    def _is_event(self) -> NDArray[np.bool_]:
        """Whether an error is plainly far out, in both halves if there are two, by the errors here and by all."""
        usual = max(usual_size(self._residuals[0], self._window[2]), self.sample.usual_error)
        here, overall = agreed(self.sample.errors[-2:] - self._offset), self.sample.agreed_errors
        return np.minimum(np.abs(here), np.abs(overall)) > FAR_OUT * usual

    @cached_property
    def _own_curve(self) -> Floats:
        return np.interp(self.quantile + self.scale * _STEPS, self.proxy.nodes, self.proxy.at_most(self.level))

    @cached_property
    def _blur(self) -> float:
        """How finely the quantile can be placed. The smooth step spreads an atom that lies near it."""
        rises = np.diff(self._own_curve[np.abs(_STEPS) < 1])
        has_atom = rises.max() > _ATOM * min(self.level, 1 - self.level)
        return max(self.proxy.resolution(self.quantile), _BANDWIDTH * self.scale / 2 if has_atom else 0.0)

    def _seeing(self, shares: Floats) -> Estimate:
        """If the smooth step sees this share (scenario,) of each error. Losses are in scales from the quantile."""
        sample, level, scale, tail = self.sample, self.level, self.scale, min(self.level, 1 - self.level)
        rest, of_rest = self._mean((1 - shares) * (sample.unbiased - self._offset))
        rows = np.flatnonzero(shares)
        moves = np.vstack([np.zeros(len(rows)), shares[rows] * (sample.errors[:, rows] - self._offset)])
        losses = _OnSteps.of((sample.proxy[rows] + moves - self.quantile) / scale)
        weights = np.outer(_SIGNS if sample.has_halves else [-1, 1], sample.chances[rows])
        bins = losses.binned(weights)
        curve, narrow = (np.sort(self._own_curve + _smooth_steps(w) @ bins) for w in (_BANDWIDTH, _BANDWIDTH / 3))

        def margin(x: float) -> float:
            """Of the chance at x. A rise in it lowers the quantile, by a scale for each `tail` of chance."""
            terms = -of_rest * tail / scale
            terms[rows] += (weights * losses.read(_smooth_step((x - _STEPS) / _BANDWIDTH))).sum(axis=0)
            own = sample.spread(terms, tail / scale).margin * t95(effective_count(self._window[2])) / Z95
            return math.hypot(own, self.proxy.spread(level, self.quantile + scale * x).margin)

        def reached(chance: float) -> float:
            return _crossing(_STEPS, curve, level + float(np.clip(chance, -0.9 * tail, 0.9 * tail)))

        x = reached(0.0)
        usual = margin(x)
        # A few scenarios of much weight can lie just past the quantile, so each end has the margin that is found there.
        ends = [reached(side * max(usual, margin(reached(side * usual)))) for side in (-1, 1)]
        ends += [x - usual / tail, x + usual / tail]
        of_smoothing = x - _crossing(_STEPS, narrow, level)  # a bias, where the loss has a kink nearby
        found = Estimate(*(scale * own for own in (x, min(ends), max(ends), of_smoothing)))
        return Estimate(found.value, *found.interval).shifted(self.quantile + self._offset + rest)

    def estimate(self, most_misfit: float, others: Sequence[ProxyErrors]) -> Estimate:
        """`most_misfit` bounds the variance of the proxy's true errors here.

        An event is seen whole. Without halves it may as well be a rare payoff, so the interval holds both readings,
        and the figure takes it for an event only if one of the `others` that has halves meets about as many.
        """
        found = self._seeing(np.where(self._is_event, 1.0, self.shrinking))
        if not self.sample.has_halves and self._is_event.any():
            plain = self._seeing(np.zeros(len(self._is_event)))
            size = math.copysign(FAR_OUT * self.sample.usual_error, found.value - plain.value)
            confirmed = max(other.chance_of_events(size) for other in others if other.has_halves)
            are_real = confirmed > self.sample.chance_of_events(size) / 2
            found = Estimate(
                found.value if are_real else plain.value, min(plain.low, found.low), max(plain.high, found.high)
            )
        # At a floor or a cap the bias falls only as the root of the paths, so much of it is left.
        of_bias = NOISE_DOMINATED * float(self._window[2] @ self.sample.bias[self._window[0]])
        found = found.with_noise(math.hypot(self.sample.shared, self._blur, of_bias))
        return self._with_lost_misfit(found, most_misfit * (1 - self.shrinking**2))

    def _with_lost_misfit(self, found: Estimate, variance: float) -> Estimate:
        """Scatter moves a quantile outwards. A rare jump moves the mean more than the quantile, by half as much."""
        outwards = min(variance / (2 * self.scale), (abs(float(ndtri(self.level))) + 1) * math.sqrt(variance))
        inwards = found.with_noise(outwards / 2)
        if self.level >= 0.5:
            return replace(inwards, high=found.high + outwards)
        return replace(inwards, low=found.low - outwards)


class CorrectedQuantile(NamedTuple):
    estimate: Estimate
    is_supported: bool
    """If not, too few valued scenarios lie near it, and its interval cannot be trusted."""


def corrected_quantile(proxy: ProxyDistribution, samples: Sequence[ProxyErrors], level: float) -> CorrectedQuantile:
    """By the sample that gives the narrowest interval, of those that have enough scenarios there."""
    every = [_Near(proxy, sample, level) for sample in samples]
    supported = [near for near in every if near.is_supported]
    usable = supported or [min(every, key=lambda near: float(np.abs(near.sample.proxy - near.quantile).min()))]
    # A thin sample can lack the few large errors that make most of the misfit, so what another has shown stands.
    most_misfit = max(
        min(near.misfit[1] for near in usable), *(sum(near.misfit) / 2 for near in usable if near.misfit[0]), 0.0
    )
    if any(not near.sample.has_halves for near in usable):  # which are many, and may meet events that a pilot cannot
        usable = [near for near in usable if not near.sample.hidden] or usable
    found = (near.estimate(most_misfit, samples) for near in usable)
    best = min(found, key=lambda estimate: estimate.half_width)
    if supported:  # a loss may have a floor or a cap, which no valuation passes
        valued = np.concatenate([own.proxy + own.errors[0] for own in samples if own.has_halves])
        value = float(np.clip(best.value, valued.min(), valued.max()))
        best = Estimate(value, min(best.low, value), max(best.high, value))
    return CorrectedQuantile(best, bool(supported))
