"""Each part's expected loss, given that the whole loss is the VaR.

A parabola in the whole loss is fitted to each part, over the scenarios near the VaR, with weights that fade to
nothing at the edges of a window. The parts sum to the whole, and so do their parabolas.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.capital.measures import ScenarioSet, TailMeasures, refit_half_width
from scrflow.tasks.capital.split import summing_to
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import Estimate, jackknife_half_width
from scrflow.tasks.proxy.regression import GROUPS
from scrflow.tasks.stage import Valuations

Parts: TypeAlias = Callable[[Model, State], Floats]
"""(1 + refit, part, scenario)"""

_REACH, _AT_TAIL = 0.6, 650  # in normal quantiles, with this many scenarios in the tail: 0.07% to 2.4% at 99.5%
_SHRINKING = 1 / 7  # the power of the tail's size by which the window narrows, so that bias falls faster than noise
_MOST_ROWS = 2**13  # each costs many values of the proxy, and more would gain under 0.3% of the SCR
_MOST_PARTS = 2**17  # of all rows together
_WINDOWS = 4  # each half as wide as the last, for parts that bend or jump near the VaR
_FEWEST_WEIGHT = 40.0  # of a narrower window's scenarios
_FALSE_ALARM = 0.002  # the chance of narrowing a window that needs it not
_ROUNDING = 1e-9


def _window_ranks(level: float, count: int) -> tuple[int, int]:
    score = float(ndtri(level))
    density = math.exp(-score * score / 2) / math.sqrt(2 * math.pi)
    reach = _REACH * (_AT_TAIL / (count * min(level, 1 - level))) ** _SHRINKING
    reach = min(reach, _MOST_ROWS / (2 * count * density))
    return max(math.floor(count * ndtr(score - reach)), 1), math.ceil(count * ndtr(score + reach))


def losses_needed(level: float, count: int) -> int:
    """How many of the largest the window reaches."""
    return count - _window_ranks(level, count)[0] + 1


def window_sums(distances: Floats, parts: Floats, weights: Floats | float = 1.0) -> Floats:
    """The normal equations (window, 3, 3 + part), for scenarios at these distances from the VaR, in widths."""
    sums = np.empty((_WINDOWS, 3, 3 + len(parts)))
    for window in range(_WINDOWS):
        u = distances * 2**window
        design = np.array([np.ones(len(u)), u, u * u])
        sums[window] = (design * weights * np.maximum(1 - u * u, 0)) @ np.vstack([design, parts]).T
    return sums


@dataclass(frozen=True)
class _NormalEquations:
    """(window, sample, 3, 3 + part). The samples are each set of scenarios, and then all of them by each refit."""

    parts: Parts
    rows: Integers
    centres: Floats
    """(1 + refit,): the sum of the parts at the VaR."""
    width: float
    """0 if all the rows' losses equal the VaR."""
    size: int
    """The number of parts."""

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        sums = np.zeros((_WINDOWS, GROUPS + len(self.centres) - 1, 3, 3 + self.size))
        near = valuations.take(np.flatnonzero(np.isin(valuations.scenarios, self.rows)))
        if not len(near.scenarios):
            return sums
        parts, sets = self.parts(model, near.state), near.scenarios % GROUPS
        distances = (parts.sum(axis=1) - self.centres[:, None]) / (self.width or np.inf)
        samples = [(distances[0, sets == i], parts[0][:, sets == i]) for i in range(GROUPS)]
        for i, (distance, values) in enumerate([*samples, *zip(distances[1:], parts[1:], strict=True)]):
            sums[:, i] = window_sums(distance, values)
        return sums

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def parabolas(sums: Floats) -> Floats:
    """(..., 3, part). With too few distinct losses for a parabola, it is the least one that fits."""
    return np.asarray(np.linalg.pinv(sums[..., :3], rcond=_ROUNDING, hermitian=True) @ sums[..., 3:])


def widest_sound(values: Floats, leave_outs: Floats, weights: Floats) -> int:
    """The first window that agrees with the next, within noise. `leave_outs` is (set, window, part)."""
    quantile = 1 - _FALSE_ALARM / (2 * values.shape[1])
    for window in range(len(values) - 1):
        noise = jackknife_half_width(leave_outs[:, window] - leave_outs[:, window + 1], quantile)
        agrees = np.abs(values[window] - values[window + 1]) <= noise + _ROUNDING * np.abs(values).max()
        if agrees.all() or weights[window + 1] < _FEWEST_WEIGHT:
            return window
    return len(values) - 1


def contributions(
    scenarios: ScenarioSet, parts: Parts, sums_of: Floats, whole: TailMeasures, less: Floats, scr: Estimate
) -> list[Estimate]:
    """For each row of `sums_of` (row, part). The parts sum to the `whole` loss, `less` (1 + refit,) a constant.

    `scr` is the loss that they are to explain, with its error. A correction may have moved it off the whole's VaR.
    """
    tail, var = whole.tail, whole.var.sampled.value
    low, high = map(tail.ranked, _window_ranks(whole.level, scenarios.size))
    # The nearer edge sets the width, so that the window does not reach across a gap that a rare event leaves.
    width, slack = min(var - low, high - var), _ROUNDING * abs(var)
    width = width if width > slack else 0.0
    rows = np.sort(tail.scenarios[np.abs(tail.largest - var) <= width + slack])
    rows = rows[:: math.ceil(len(rows) / min(2 * _MOST_ROWS, _MOST_PARTS // sums_of.shape[1]))]
    centres = var + np.append(0.0, whole.var.refits) - less
    sums = scenarios.reduce(_NormalEquations(parts, rows, centres, width, sums_of.shape[1]))

    sets, refits = sums[:, :GROUPS].swapaxes(0, 1), sums[:, GROUPS:]
    together = sets.sum(axis=0)
    fits, leave_outs = parabolas(together), parabolas(together - sets)[:, :, 0]
    window = widest_sound(fits[:, 0], leave_outs, together[:, 0, 0])
    width /= 2**window
    values, slopes = fits[window, 0], fits[window, 1] / (width or np.inf)
    values = values + slopes * np.clip(scr.value - var, -width, width)
    values = summing_to(values[:, None], np.array([scr.value - less[0]]))[:, 0]
    if not width:
        slopes = summing_to(values[:, None] * _ROUNDING, np.ones(1))[:, 0]
    refitted = parabolas(refits[window])[:, 0] @ sums_of.T
    noises = np.hypot(jackknife_half_width(leave_outs[:, window] @ sums_of.T), refit_half_width(refitted))
    values, slopes = sums_of @ values, sums_of @ slopes
    return [
        scr.part(value, slope).with_noise(noise)
        for value, slope, noise in zip(values.tolist(), slopes.tolist(), noises.tolist(), strict=True)
    ]
