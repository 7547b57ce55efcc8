"""The chance of losing more than an amount: a proxy's on very many scenarios, corrected by a few that were valued."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats, effective_count
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.estimate import Z95, Estimate, t95
from scrflow.tasks.guided.fit import FAR_OUT, agreed, usual_size
from scrflow.tasks.reverse.mend import Valuation
from scrflow.tasks.reverse.normals import Surface
from scrflow.tasks.reverse.sampling import Aim, TailChance

LEAST_CHANCE = 1e-15
_RESAMPLES = 1000
_FEWEST_NEAR = 24  # scenarios in effect, from which the proxy's error near the amount is measured


class Chance(NamedTuple):
    """Attributes:

    shift: The proxy's mean error near the amount.
    noise: The deviation of a valued loss there.
    scale: The distance in the loss over which the chance falls by a factor of e.
    log_error: The 95% half-width of the chance's logarithm, as far as more valuations would narrow it.
    """

    estimate: Estimate
    shift: float
    noise: float
    scale: float
    log_error: float


def sampling_error(chances: Floats, is_beyond: Floats) -> float:
    """The 95% half-width of the logarithm of a pool's chance. `is_beyond` is from 0 to 1."""
    sums = (chances * is_beyond).reshape(-1, REPLICATES).sum(axis=0)
    return t95(REPLICATES - 1) * float(sums.std(ddof=1) / (sums.mean() or 1.0)) / math.sqrt(REPLICATES)


def widened(value: float, low: float, high: float, log_error: float) -> Estimate:
    """By an independent error of the logarithm."""
    if value <= 0:
        return Estimate(0.0, 0.0, min(max(high, 0.0), 1.0))
    below = math.hypot(math.log(value / min(low, value)), log_error) if low > 0 else math.inf
    above = math.hypot(math.log(max(high, value) / value), log_error)
    return Estimate(min(value, 1.0), min(value, 1.0) * math.exp(-below), math.exp(min(math.log(value) + above, 0.0)))


def _near(tail: TailChance, fitted: Floats, chances: Floats, amount: float) -> Floats:
    """Weights. If a few scenarios would have most of it, they are evened out."""
    weights = chances * tail.nearness(fitted, amount) + 1e-300
    weights /= weights.max()
    while effective_count(weights) < min(_FEWEST_NEAR, len(weights) / 2):
        weights **= 0.8
    return weights


def corrected_chance(aim: Aim, sample: Valuation, fits: Sequence[Surface], amount: float, doubt: float) -> Chance:
    """Group g has the fit g mod 2, which has not seen it. `doubt` is the 95% half-width of an error in every loss.

    Noise in a valued loss would carry many more scenarios up across the amount than down. So the errors are drawn in
    towards their mean until their variance is that of the misfit alone, which the two halves of the paths show. An
    error that is far out in both halves is left whole. The interval comes from resampling the groups.
    """
    chances, pooled = aim.pool(lambda z: np.array([fit(z) for fit in fits]))
    tail = TailChance(np.tile(chances, len(fits)) / len(fits), pooled.ravel())
    fitted = np.choose(sample.groups % len(fits), [fit(sample.normals) for fit in fits])
    errors, near = sample.losses - fitted, _near(tail, fitted, sample.chances, amount)
    centred = errors - np.average(errors[0], weights=near)
    is_event = np.abs(agreed(centred[1:])) > FAR_OUT * usual_size(centred[0], near)
    near = near * ~is_event + 1e-300

    groups, generator = int(sample.groups.max()) + 1, np.random.RandomState(0)
    counts = np.vstack([np.ones(groups), generator.multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)])
    counts = counts[:, sample.groups]
    weights = counts * near / (counts @ near)[:, None]
    shifts, noises = weights @ errors[0], weights @ (errors[1] - errors[2]) ** 2 / 4
    rests = errors[0] - shifts[:, None]
    kept = np.sqrt(np.maximum(1 - noises / np.maximum((weights * rests**2).sum(axis=1), 1e-300), 0.0))
    rests *= np.where(is_event, 1.0, kept[:, None])

    def chances_of(amounts: Floats) -> Floats:
        gaps = (amounts - shifts)[:, None] - fitted
        crossed = (rests > gaps).astype(np.float64) - (gaps < 0)
        return np.asarray(tail(amounts - shifts) + (counts * crossed) @ sample.chances)

    doubts = np.append(0.0, generator.standard_normal(_RESAMPLES)) * doubt / Z95
    own, found = chances_of(np.full(len(shifts), amount)), chances_of(amount + doubts)
    value, shift = float(found[0]), float(shifts[0])
    if value <= 0:  # a few heavy scenarios have taken away more than the proxy had
        value = float(sample.chances @ (fitted + shift + rests[0] > amount))
    stretch = t95(max(effective_count(np.bincount(sample.groups, near)) - 1, 3)) / Z95
    low, high = np.quantile(found[1:], [0.025, 0.975]).tolist()
    if value > 0:
        low, high = (value * (max(end, 0.0) / value) ** stretch for end in (low, high))
    estimate = widened(value, low, high, sampling_error(chances, (pooled + shift > amount).mean(axis=0)))
    ends = np.maximum(np.quantile(own[1:], [0.025, 0.975]), max(value / 100, 1e-300))
    return Chance(estimate, shift, math.sqrt(noises[0]), tail.scale(amount - shift), math.log(ends[1] / ends[0]) / 2)
