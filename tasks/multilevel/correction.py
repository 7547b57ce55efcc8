"""The guided estimator: the guide's tail on many scenarios, corrected by nested levels on a few.

    P(loss > x) = E 1{guide > x} + E weight [G(half - x) - G(guide - x)] + 2 E weight [G(all - x) - G(half - x)]

`all` and `half` are the losses from all of a scenario's paths and from half of them, and doubling the last
level removes the bias in 1 / paths. G is a smooth step, so that every scenario near x tells of the guide's
error, and not only the few that cross x. Its second moment is zero, and it smooths the guide and the truth
alike, so it adds a bias only of the order of (width / tail scale)^4 times their difference.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.guided import WEIGHT
from scrflow.tasks.errors import RunError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid, allowed_chances
from scrflow.tasks.multilevel.guide import Guide
from scrflow.tasks.risk.estimate import Estimate, t95
from scrflow.tasks.stage import Valuations

BATCHES = 4
GUIDE_REPLICATES = 32

# A row's losses: the guide's, then from all paths, from each half, and from each quarter.
_HALVES = [np.array(pair) for pair in itertools.combinations(range(BATCHES), 2)]
_GUIDE, _ALL, _HALF, _QUARTER = (
    np.repeat(np.eye(4)[i], [1, 1, len(_HALVES), BATCHES]) / count
    for i, count in enumerate([1, 1, len(_HALVES), BATCHES])
)
_CORRECTION = 2 * _ALL - _HALF - _GUIDE
_NEXT_ORDER = (3 * _HALF - 2 * _ALL - _QUARTER) / 3  # what the correction leaves: the bias in 1 / paths^2


@dataclass(frozen=True)
class GuideTails:
    """Of a stage of the guide's losses: (2, replicate, node), as `Grid.tails` gives it."""

    grid: Grid

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        groups = valuations.scenarios % GUIDE_REPLICATES
        return self.grid.tails(valuations.values[:, 0, 0], valuations.extras[WEIGHT], groups, GUIDE_REPLICATES)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def _step(gaps: Floats, width: float) -> Floats:
    if width == 0:
        return np.asarray(gaps > 0, np.float64)
    u = np.clip(gaps / width, -40, 40)
    return np.asarray(ndtr(u) + u * np.exp(-u * u / 2) / math.sqrt(8 * math.pi))


def _ramp(gaps: Floats, width: float) -> Floats:
    """The integral of `_step`."""
    if width == 0:
        return np.asarray(np.maximum(gaps, 0))
    u = np.clip(gaps / width, -40, 40)
    return np.asarray(gaps * ndtr(u) + width * np.exp(-u * u / 2) / math.sqrt(8 * math.pi))


def _error(terms: Floats) -> float:
    return float(terms.std(ddof=1)) / math.sqrt(len(terms))


def _half_width(terms: Floats) -> float:
    """At 95%. If a few terms carry the variance, it is known as poorly as from a sample of that few."""
    squares = ((terms - terms.mean()) / (np.abs(terms).max() or 1.0)) ** 2
    degrees = 2 * squares.sum() ** 2 / max(float((squares**2).sum()), 1e-300)
    return t95(max(round(degrees), 3)) * _error(terms)


def _beyond_noise(terms: Floats) -> float:
    """The terms' mean, shrunk to nothing if noise alone could have given it."""
    mean = float(terms.mean())
    return mean * max(1 - (_error(terms) / mean) ** 2, 0.0) if mean else 0.0


def _fall_through(function: Callable[[float], float], start: float, step: float) -> float:
    """The first root at which the function falls, searching from `start` in growing steps."""
    near, at_near = start, function(start)
    step = math.copysign(step, at_near)
    for _ in range(60):
        far, at_far = near + step, function(near + step)
        if at_near * at_far <= 0:
            break
        near, at_near, step = far, at_far, 1.5 * step
    else:
        raise RunError("The estimated chance of a loss never reaches the risk level. Raise method.budget.")
    middle = near
    for _ in range(4):  # false position, on a stretch that is nearly straight
        if at_near == at_far:
            break
        middle = near - at_near * (far - near) / (at_far - at_near)
        if (found := function(middle)) * at_near > 0:
            near, at_near = middle, found
        else:
            far, at_far = middle, found
    return middle


@dataclass(frozen=True)
class Measured:
    """What a generation found. Losses are under its own value today."""

    var: Estimate
    shortfall: Estimate
    tail_scale: float
    guide_error: float
    correction_error: float
    """The shares of the VaR's half-width, which add in squares."""
    is_biased: bool
    """Whether what is left of the inner bias exceeds the sampling error."""
    blur: float
    """How far inner noise can carry an atom of the loss, if the chance drops abruptly near the VaR; otherwise 0."""
    misfit: float
    noise: float
    """Standard deviations near the quantile: of the guide's error, and of a scenario's inner noise."""
    levels: list[tuple[float, float]]
    """The mean and variance of the three terms."""


def row_losses(model: Model, rows: Valuations, guide: Guide, value0: float) -> Floats:
    """(valuation, row)"""
    values = [guide(rows.state), rows.mean(), *map(rows.mean, _HALVES), *rows.batch_means.T]
    return np.array([model.loss(rows.state, value, value0, rows.scenarios) for value in values])


def smoothing_width(tail_scale: float, noise: float, rows: int) -> float:
    """It narrows as the rows grow, so its bias stays below their error. A step sharper than the noise adds variance."""
    return min(max(tail_scale * min(0.3 * (rows / 1000) ** (-1 / 7), 0.3), noise), 0.6 * tail_scale)


@dataclass(frozen=True)
class Telescope:
    level: float
    grid: Grid
    guide_tails: Floats
    """As means for each replicate."""
    losses: Floats
    weights: Floats

    def _terms(
        self, x: float, width: float, signs: Floats = _CORRECTION, shape: Callable[..., Floats] = _step
    ) -> Floats:
        used = np.flatnonzero(signs)
        return np.asarray((shape(self.losses[used] - x, width) * signs[used, None]).sum(axis=0) * self.weights)

    @cached_property
    def _nodes(self) -> Floats:
        return self.grid.nodes

    @cached_property
    def _guide(self) -> Floats:
        """Below the median, the lower tail is the one that is sampled well, so the chance is one less it."""
        tails = self.guide_tails.copy()
        if self.level < 0.5:
            surplus = tails[0, :, :1] - 1
            tails[0] -= surplus
            tails[1] += surplus * (self._nodes - self.grid.centre)
        return tails

    def _guide_at(self, x: float, which: int = 0) -> Floats:
        """By replicate."""
        cell = int(np.clip(np.searchsorted(self._nodes, x), 1, len(self._nodes) - 1))
        share = np.clip((x - self._nodes[cell - 1]) / (self._nodes[cell] - self._nodes[cell - 1]), 0, 1)
        return np.asarray(self._guide[which, :, cell - 1] * (1 - share) + self._guide[which, :, cell] * share)

    def _sharp_curve(self) -> Exceedance:
        used = np.flatnonzero(_CORRECTION)
        weights = np.outer(_CORRECTION[used], self.weights / len(self.weights)).ravel()
        return Exceedance(
            self._nodes, *(self._guide.mean(axis=1) + self.grid.tails(self.losses[used].ravel(), weights)[:, 0])
        )

    def _root(self, chance: float, start: float, width: float) -> float:
        def gap(x: float) -> float:
            return float(self._guide_at(x).mean() + self._terms(x, width).mean()) - chance

        return _fall_through(gap, start, width / 4)

    def _safe_width(self, start: float, width: float) -> float:
        """Narrow the step while a narrower one gives a plainly different answer, as near an atom of the loss."""
        for _ in range(6):
            x = self._root(1 - self.level, start, width)
            difference = self._terms(x, width) - self._terms(x, width / 4)
            near = np.count_nonzero(np.abs(self.losses[1] - x) < width)
            if near < 50 or abs(difference.mean()) <= 3.5 * _error(difference):
                return width
            width /= 4
        return 0.0

    def _errors_near(self, x: float, scale: float) -> tuple[float, float]:
        """The deviations of the guide's error and of the inner noise."""
        near = self.weights * sum(1 / (1 + ((self.losses[i] - x) / scale) ** 2) ** 2 for i in (0, 1)) + 1e-300
        noise = float(np.average(self.losses[-BATCHES:].var(axis=0, ddof=1), weights=near)) / BATCHES
        misfit = float(np.average((self.losses[1] - self.losses[0]) ** 2, weights=near)) - noise
        return math.sqrt(max(misfit, 0.0)), math.sqrt(noise)

    def _noise_reach(self, x: float) -> float:
        """Twice the noise that is exceeded, among the rows it could carry across x, by a quarter of the tail's mass."""
        noise = self.losses[-BATCHES:].std(axis=0, ddof=1) / math.sqrt(BATCHES)
        noise *= np.abs(self.losses[1] - x) < 4 * noise
        order = np.argsort(-noise, kind="stable")
        place = int(np.searchsorted(np.cumsum(self.weights[order]), len(noise) * min(self.level, 1 - self.level) / 4))
        return 2 * float(noise[order[min(place, len(noise) - 1)]])

    def measure(self) -> Measured:
        level, tail, curve = self.level, 1 - self.level, self._sharp_curve()
        x, scale = curve.root(tail), curve.tail_scale(level)
        nearest = np.argsort(np.abs(self.losses - x).min(axis=0), kind="stable")[:5]
        curve = replace(curve, grain=2 * float(self.weights[nearest].max()) / len(self.weights))
        misfit, noise = self._errors_near(x, scale or self.grid.scale)
        usual = smoothing_width(scale, noise, len(self.weights))
        width = self._safe_width(x, usual) if not curve.atom(level) and usual > 0 else 0.0
        x = self._root(tail, x, width) if width else x
        t = t95(GUIDE_REPLICATES - 1)
        errors = t * _error(self._guide_at(x)), _half_width(self._terms(x, width))
        half_width, bias = math.hypot(*errors), _beyond_noise(self._terms(x, width, _NEXT_ORDER))
        if width and half_width + abs(bias) < min(level, tail) / 2:
            ends = [x, *(self._root(chance, x, width) for chance in allowed_chances(level, half_width, bias))]
            var = Estimate(x, min(ends), max(ends))
        else:
            sharp = curve.quantile(level, half_width, bias)
            var = Estimate(x, min(sharp.low, x), max(sharp.high, x))

        guide, terms = self._guide_at(x, 1), self._terms(x, width, shape=_ramp)
        excess_error = math.hypot(t * _error(guide), _half_width(terms))
        excess_bias = _beyond_noise(self._terms(x, width, _NEXT_ORDER, _ramp))
        shortfall = curve.shortfall(var, level, float(guide.mean() + terms.mean()), excess_error, excess_bias)

        blur = max(3 * noise, self._noise_reach(x)) if width < usual or not width else 0.0
        parts = [self._guide_at(x), self._terms(x, width, _HALF - _GUIDE), self._terms(x, width, 2 * (_ALL - _HALF))]
        shares = [var.half_width * error / (half_width or 1.0) for error in errors]
        levels = [(float(part.mean()), float(part.var(ddof=1))) for part in parts]
        return Measured(
            var,
            shortfall,
            scale,
            shares[0],
            shares[1],
            abs(bias) > half_width,
            blur,
            misfit,
            noise,
            levels,
        )
