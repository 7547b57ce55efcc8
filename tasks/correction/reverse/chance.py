"""The chance of losing more than an amount: a proxy's on very many scenarios, corrected by a few that were valued."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, effective_count
from scrflow.tasks.correction.reverse.mend import Valuation
from scrflow.tasks.correction.reverse.normals import Surface
from scrflow.tasks.correction.reverse.sampling import RayMixture, TailChance
from scrflow.tasks.correction.reverse.search import apart
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.estimate import Z95, Estimate, t95
from scrflow.tasks.guided.fit import FAR_OUT, agreed, usual_size

LEAST_CHANCE = 1e-15
_RESAMPLES = 1000
_SAME_SIDE = 0.5  # the cosine of two rays
_BESIDE_JUMP = 4  # times fewer scenarios are picked just short of a jump than beyond it, since their loss is ordinary
_PLAINLY = 3.5  # standard errors
_WIDEST = 10.0  # factor beyond which a low end says nothing about the high one
_FURTHEST_PLACE, _LEAST_SPREAD = 4.0, 0.1  # in the logarithm of the chance, along which the errors may have a trend
_FEWEST_NEAR = 24  # scenarios in effect, from which the proxy's error near the amount is measured


class Chance(NamedTuple):
    """The estimate, and what a further sample needs to know.

    Attributes:
        noise: The deviation of a valued loss near the amount.
        scale: The distance in the loss over which the chance falls by a factor of e.
        log_error: The 95% half-width of the chance's logarithm, as far as more valuations would narrow it.
        beyond: The effective number of valued scenarios that lose more than the amount.
    """

    estimate: Estimate
    noise: float
    scale: float
    log_error: float
    beyond: float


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


def _ends(value: float, resampled: Floats, stretch: float) -> tuple[float, float]:
    """Of a 95% interval. Where the resampled chances lean to one side of the value, the truth can lie to the other."""
    low, high = np.quantile(resampled, [0.025, 0.975]).tolist()
    if value <= 0:
        return 0.0, high
    factor = max(high / value, value / max(low, value / _WIDEST)) ** stretch
    return value / factor if low > 0 else 0.0, value * factor


@dataclass(frozen=True)
class _Resampled:
    """The proxy's errors in a sample. The first of each axis `resample` is the sample as it is.

    Attributes:
        chances: (resample, scenario)
        shifts: (resample,): the mean error at the amount.
        rests: (resample, scenario): each error less that mean, without its noise.
        noise: Its deviation there.
        near: Weights (scenario,) of the scenarios there.
    """

    chances: Floats
    shifts: Floats
    rests: Floats
    noise: float
    near: Floats

    @classmethod
    def of(cls, sample: Valuation, fitted: Floats, near: Floats, places: Floats, sides: Integers) -> "_Resampled":
        """Noise in a valued loss would carry many more scenarios up across the amount than down.

        So the errors are drawn in towards a straight line in their `places` until their variance is that of the misfit
        alone, which the two halves of the paths show. An error that is far out in both halves is left whole.
        The misfit is measured on each of the `sides` apart, since one cause may be fitted far better than another.
        """
        errors, groups = sample.losses - fitted, int(sample.groups.max()) + 1
        centred = errors - np.average(errors[0], weights=near)
        is_event = np.abs(agreed(centred[1:])) > FAR_OUT * usual_size(centred[0], near)
        near = near * ~is_event + 1e-300
        drawn = np.random.RandomState(0).multinomial(groups, np.full(groups, 1 / groups), _RESAMPLES)
        counts = np.vstack([np.ones(groups), drawn])[:, sample.groups]
        weights = counts * near / (counts @ near)[:, None]
        offsets = places - (middles := weights @ places)[:, None]
        slopes = (weights * offsets) @ errors[0] / ((weights * offsets**2).sum(axis=1) + _LEAST_SPREAD**2)
        shifts, trends = weights @ errors[0] - slopes * middles, slopes[:, None] * places
        rests, noises = errors[0] - shifts[:, None] - trends, weights * (errors[1] - errors[2]) ** 2 / 4
        by_side = np.eye(sides.max() + 1)[sides]
        kept = np.sqrt(np.maximum(1 - noises @ by_side / np.maximum((weights * rests**2) @ by_side, 1e-300), 0.0))
        rests = trends + rests * np.where(is_event, 1.0, kept[:, sides])
        return cls(counts * sample.chances, shifts, rests, math.sqrt(noises[0].sum()), near)

    def beyond(self, fitted: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """(resample,): the sample's chance of a larger loss by the shifted proxy, and by valuation."""
        gaps = (amounts - self.shifts)[:, None] - fitted
        return (self.chances * (gaps < 0)).sum(axis=1), (self.chances * (gaps < self.rests)).sum(axis=1)


def corrected_chance(
    aim: RayMixture, sample: Valuation, fits: Sequence[Surface], amount: float, doubt: float
) -> Chance:
    """The proxy's chance, plus that of the valued scenarios which cross the amount upwards, less that of the others.

    Group g has the fit g mod 2, which has not seen it. `doubt` is the 95% half-width of an error that all losses share.
    The interval comes from resampling the groups.
    """
    chances, pooled = aim.pool(lambda z: np.array([fit(z) for fit in fits]))
    tail = TailChance(np.tile(chances, len(fits)) / len(fits), pooled.ravel())
    fitted = np.choose(sample.groups % len(fits), [fit(sample.normals) for fit in fits])
    sides = (aim.directions[:, apart(aim.directions, _SAME_SIDE)].T @ sample.normals).argmax(axis=0)
    places = tail.logs(fitted, amount).clip(-_FURTHEST_PLACE, _FURTHEST_PLACE)
    errors = _Resampled.of(sample, fitted, _near(tail, fitted, sample.chances, amount), places, sides)
    shift, sets = float(errors.shifts[0]), effective_count(np.bincount(sample.groups, errors.near).astype(np.float64))
    scale, stretch = tail.scale(amount - shift), t95(max(sets - 1, 3)) / Z95

    def interval(doubts: Floats) -> Estimate:
        seen, valued = errors.beyond(fitted, amount + doubts)
        found = tail(amount + doubts - errors.shifts) - seen + valued
        unseen = found - valued
        if found[0] > 0 and unseen[0] <= _PLAINLY * unseen[1:].std():
            return Estimate(float(found[0]), *_ends(float(found[0]), found[1:], stretch))
        # Much of the proxy's chance lies where nothing was valued. It counts only in the interval.
        low, high = _ends(float(valued[0]), valued[1:], stretch)
        return Estimate(float(valued[0]), low, max(high, float(np.quantile(found, 0.975))))

    own = interval(np.zeros(_RESAMPLES + 1))
    whole = interval(np.append(0.0, np.random.RandomState(1).standard_normal(_RESAMPLES)) * doubt / Z95)
    chances_beyond = sample.chances[sample.losses[0] > amount]
    beyond = effective_count(chances_beyond) if len(chances_beyond) else 0.0
    # The share that may truly cross the amount though none of the sample does, by the rule of three.
    uncrossed = min(3 / max(beyond, 3.0) * (_BESIDE_JUMP if scale > amount / 2 else 1), 1.0)
    of_pool = sampling_error(chances, (pooled + shift > amount).mean(axis=0))
    log_error = math.log(own.high / max(own.low, own.value / 100)) / 2 if own.value > 0 else math.inf
    return Chance(
        widened(whole.value, whole.low, whole.high, math.hypot(uncrossed, of_pool)),
        errors.noise,
        scale,
        math.hypot(log_error, uncrossed),
        beyond,
    )
