"""Where the fitting scenarios show that a proxy is off: at the base, and in the tail.

Every loss is measured from today's value, so a misfit at the base goes into the SCR in full. It is measured by a local
regression of the residuals (Fan and Gijbels 1996).
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial import KDTree
from scipy.special import stdtrit

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.contract.model import Model
from scrflow.tasks.estimate import jackknife_error
from scrflow.tasks.proxy.regression import GROUPS, Proxy
from scrflow.tasks.proxy.weighting import WeightedFactors
from scrflow.tasks.risk.tail import TailWindow
from scrflow.tasks.stage import Valuations

_MATERIAL = 0.01  # of the SCR
_SIGNIFICANT = 4.0  # standard errors
_MOST_DRIVERS = 5  # in more, no row is near another
_NEIGHBOURS, _BINS, _TRIAL_ROWS = 8, 16, 2**14
_ROWS_PER_TERM = 8
_STEP = 1e-4  # of each gap: a loss that is not linear in the value would turn the noise of a few paths into a bias


@dataclass(frozen=True)
class BaseMisfit:
    gap: float
    """The value that the rows show, less the proxy's."""
    leave_outs: Floats
    """(group,): that gap for each of the proxy's leave-outs, without the same rows."""
    rows: int


@dataclass(frozen=True)
class _Neighbours:
    """The fitting rows, placed by some of their drivers in units of each one's standard deviation."""

    scales: dict[str, float]
    tree: KDTree

    @classmethod
    def of(cls, state: State, names: list[str]) -> "_Neighbours":
        scales = {name: float(state[name].std()) for name in names}
        return cls(scales, KDTree(np.column_stack([state[name] / scales[name] for name in names])))

    def place(self, state: State) -> Floats:
        return np.column_stack([state[name] / scale for name, scale in self.scales.items()])

    def nearest(self, places: Floats, count: int) -> Integers:
        return np.asarray(self.tree.query(places, count)[1])

    def noise(self, residuals: Floats) -> float:
        """The standard deviation of what a row's neighbours do not tell of its residual."""
        rows = np.arange(0, len(residuals), 1 + len(residuals) // _TRIAL_ROWS)
        near = self.nearest(self.tree.data[rows], _NEIGHBOURS + 1)
        others = near != rows[:, None]
        expected = (residuals[near] * others).sum(axis=1) / others.sum(axis=1)
        return float(np.sqrt(np.mean((residuals[rows] - expected) ** 2) / (1 + 1 / _NEIGHBOURS)))


def _neighbours(state: State, residuals: Floats) -> _Neighbours:
    """By the drivers on which the residuals depend, since any other only keeps like rows apart."""

    def explained(name: str) -> float:
        bins = np.searchsorted(np.quantile(state[name], np.arange(1, _BINS) / _BINS), state[name])
        return float(np.sum(np.bincount(bins, residuals) ** 2 / np.maximum(np.bincount(bins), 1)))

    ranked = sorted(state, key=explained, reverse=True)[:_MOST_DRIVERS]
    trials = (_Neighbours.of(state, ranked[: i + 1]) for i in range(len(ranked)))
    return min(trials, key=lambda trial: trial.noise(residuals))


def _intercept_weights(offsets: Floats) -> Floats:
    """(row,): the weights that give a fitted quadratic's value at 0, from offsets (row, driver)."""
    factors = [np.ones(len(offsets)), *offsets.T]
    design = np.column_stack([one * other for one, other in combinations_with_replacement(factors, 2)])
    return np.asarray(np.linalg.pinv(design)[0])


def _local_fit(proxy: Proxy, sample: Sample, near: _Neighbours, base: State, noise: float) -> tuple[BaseMisfit, float]:
    """With its standard error. The window doubles for as long as its estimate agrees with all narrower ones."""
    assert sample.values is not None
    centre, drivers = near.place(base), len(near.scales)
    count, low, high = _ROWS_PER_TERM * (drivers + 1) * (drivers + 2) // 2, -np.inf, np.inf
    found = BaseMisfit(0.0, np.zeros(GROUPS), 0), np.inf
    while count <= len(sample) // 2:
        rows = near.nearest(centre, count)[0]
        state, offsets = {name: column[rows] for name, column in sample.state.items()}, near.tree.data[rows] - centre
        weights = _intercept_weights(offsets)
        if np.isclose(weights.sum(), 1):  # or else these rows cannot tell the value at the base
            gap = float(weights @ (sample.values[rows] - proxy.predict(state)))
            refits = sample.values[rows] - proxy.predict(state, proxy.leave_outs)
            kept = WeightedFactors(proxy.basis).groups(rows) != np.arange(GROUPS)[:, None]
            gaps = np.array([_intercept_weights(offsets[k]) @ left[k] for k, left in zip(kept, refits, strict=True)])
            # A few rows can all miss a rare, large value, so they are taken to be no less noisy than the whole file.
            error = max(jackknife_error(gaps), noise * float(np.linalg.norm(weights)))
            low, high = max(low, gap - error), min(high, gap + error)
            if low > high:
                break
            found = BaseMisfit(gap, gaps, count), error
        count *= 2
    return found


def base_misfit(proxy: Proxy, sample: Sample, base: State, scr_region: State, scr: float) -> BaseMisfit | None:
    """None unless it is significant and material.

    None, too, if the proxy is off by over half as much on the same side in the `scr_region`. The two then cancel in
    the loss, and to correct only one would take the SCR further from the truth.
    """
    assert sample.values is not None
    residuals, least = sample.values - proxy.predict(sample.state), _MATERIAL * abs(scr)
    if np.abs(residuals).max() <= least or len(sample) <= _NEIGHBOURS:
        return None
    near = _neighbours(sample.state, residuals)
    found, error = _local_fit(proxy, sample, near, base, near.noise(residuals))
    if abs(found.gap) <= max(least, _SIGNIFICANT * error):
        return None
    in_tail = residuals[near.nearest(near.place(scr_region), _NEIGHBOURS)].mean()
    return found if in_tail / found.gap < 0.5 else None


@dataclass(frozen=True)
class TailResiduals:
    """(2, 3): near the VaR and beyond it, the count, sum and sum of squares of simulated less fitted loss."""

    proxy: Proxy
    value0: float
    window: TailWindow

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        fitted = self.proxy.predict(valuations.state)
        stepped = fitted + _STEP * (valuations.mean() - valuations.path_weights * fitted)
        losses, moved = (model.loss(valuations.state, v, self.value0, valuations.scenarios) for v in (fitted, stepped))
        return self.window.near_and_beyond(losses) @ np.vander((moved - losses) / _STEP, 3, increasing=True)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def tail_misfit(sums: Floats) -> tuple[float, float]:
    """From one row of `TailResiduals`: their mean, and what noise alone exceeds once in 2,000 runs."""
    count, mean = sums[0], sums[1] / sums[0]
    degrees = max(count - 1, 1)
    return float(mean), float(stdtrit(degrees, 0.99975)) * math.sqrt(max(sums[2] / count - mean**2, 0.0) / degrees)
