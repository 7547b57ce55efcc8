"""Euler's allocation of the VaR and the expected shortfall to groups of policies, or to the lines of a balance sheet.

A group's part of the VaR is its expected loss given that the whole loss is the VaR, and its part of the shortfall is
its mean loss over the tail. A scenario is counted as near the VaR by some of its inner paths, and its groups' losses
are taken from the others. Otherwise the noisiest group would be blamed for the noise that had the scenario counted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.capital.contributions import parabolas, widest_sound, window_sums
from scrflow.tasks.contract.model import Model
from scrflow.tasks.contract.policy_loss import policy_loss
from scrflow.tasks.risk.quantiles import Quantiles
from scrflow.tasks.stage import PROXY_LOSS, WEIGHT, Valuations
from scrflow.tasks.statistic import fold

WIDTH = 1.5
"""Of the window around the VaR, in tail scales."""

SETS = 16
"""Scenario s is in set s mod this, as it is in that replicate of Sobol points."""

_NUMBERS_AT_ONCE = 2**21
_FOLDS = 4  # of a scenario's batches; each is measured while the others say where the scenario lies
_SCENARIOS_PER_DRIVER = 16  # in the window; with fewer, a regression on the drivers would hide part of its own noise
_MOST_COEFFICIENTS = 2**20  # of that regression
_MOST_NOISE, _AT_COUNT = 0.4, 3000  # of a half, in tail scales as for a corrected VaR, with so many in the window
_MOST_NARROWED = 1000  # groups; with more, the sums of narrower windows would take too much memory
_FAR_OUT = 4.0  # deviations
_FEWEST_NARROWER = SETS  # scenarios in a window that is to show the misfit of a wider one


class GroupValues(Protocol):
    def total(self, valuations: Valuations) -> Floats:
        """(scenario,): the values from which the method took its VaR."""

    def by_group(self, valuations: Valuations) -> Floats:
        """(group, scenario), which sums to them."""


class Simulated:
    """A stage's own values."""

    def total(self, valuations: Valuations) -> Floats:
        return valuations.mean()

    def by_group(self, valuations: Valuations) -> Floats:
        return valuations.policy_means.T


@dataclass(frozen=True)
class Window:
    """The losses within `width` of the VaR count as near it."""

    var: float
    width: float

    def distances(self, losses: Floats) -> Floats:
        """In widths, and at most 2. With no width, only the VaR itself is near."""
        return np.clip((losses - self.var) / max(self.width, 1e-9 * abs(self.var), 1e-100), -2, 2)


def _by_set(numbers: Integers, distances: Floats, weights: Floats, parts: Floats) -> Floats:
    """(set, window, 3, 3 + part)"""
    chosen = (np.flatnonzero((numbers % SETS == own) & (np.abs(distances) < 1)) for own in range(SETS))
    windows = slice(1 if len(parts) > _MOST_NARROWED else None)
    return np.array([window_sums(distances[rows], parts[:, rows], weights[rows])[windows].copy() for rows in chosen])


def _with_leave_outs(by_set: Floats) -> Floats:
    """(1 + set, ...): the sum, and then the sum without each set."""
    return np.asarray(by_set.sum(axis=0) - np.concatenate([np.zeros_like(by_set[:1]), by_set]))


def _in_proportion(losses: Floats) -> Floats:
    """Shares that sum to 1. They keep their signs, so that lines which offset each other go on doing so."""
    has_sum = abs(losses.sum()) > 1e-9 * np.abs(losses).sum()
    return losses / losses.sum() if has_sum else np.full(len(losses), 1 / len(losses))


@dataclass(frozen=True)
class Shrinking:
    """Heavy noise would count scenarios from anywhere as near the VaR, and the noisiest of them most often.

    So a scenario lies at its proxy's loss, plus only this `share` of the error that its paths show. An error that is
    beyond `far` in both halves is an event, and counts whole. `offset` is the error that all have in common.

    The rest is taken on trust. But n scenarios with a noise s cannot rule out that the proxy is tilted by s / sqrt(n)
    along a driver. Where the tail scale is d, that moves the driver's mean at the VaR by s / (d sqrt(n)) deviations.
    `tilt` is that over the mean's own sampling error, if a third of the sample counts towards the mean.
    """

    offset: float
    share: float
    far: float
    tilt: float

    @classmethod
    def of(cls, window: Window, of_proxy: Window, proxy: Floats, halves: Floats, chances: Floats) -> "Shrinking":
        """From a sample's losses by its `proxy` and by its `halves` (2, scenario)."""
        nearness, scale = np.maximum(1 - of_proxy.distances(proxy) ** 2, 0), window.width / WIDTH
        weights = chances * nearness + 1e-300
        noise = math.sqrt(np.average((halves[0] - halves[1]) ** 2, weights=weights) / 2)
        # The bias grows as the square of the noise that is let in, and is kept in step with the sampling error.
        most = _MOST_NOISE * scale * (_AT_COUNT / max(int(np.count_nonzero(nearness)), 1)) ** 0.25
        share = min(most / noise, 1.0) if noise else 1.0
        in_scales = noise / math.sqrt(2) / scale if scale else 0.0
        return cls(window.var - of_proxy.var, share, _FAR_OUT * noise, (1 - share) * in_scales / math.sqrt(3))

    def __call__(self, proxy: Floats, halves: Floats) -> Floats:
        """(2, scenario): where each half says that the scenario lies."""
        errors = halves - proxy - self.offset
        is_event = (errors > self.far).all(axis=0) | (errors < -self.far).all(axis=0)
        return np.asarray(proxy + self.offset + np.where(is_event, 1.0, self.share) * errors)


@dataclass(frozen=True)
class DriversAtVar:
    """The drivers serve as control variates: the proxy's many scenarios show their true means near its own VaR.

    By as much as a sample's drivers are off those means, a regression says how far its groups' losses are off.

    Attributes:
        window: Of the proxy's losses.
        centres: Of each driver, and `spreads` its size.
    """

    window: Window
    names: tuple[str, ...]
    centres: Floats
    spreads: Floats

    @classmethod
    def of(cls, window: Window, drivers: State, proxy: Floats, groups: int) -> "DriversAtVar | None":
        """From a sample's drivers and proxy losses. None if it is too small for them."""
        rows = np.abs(window.distances(proxy)) < 1
        near = {name: entry[rows].astype(np.float64) for name, entry in drivers.items()}
        near = {name: entry for name, entry in near.items() if len(entry) and np.ptp(entry)}
        if not near or rows.sum() < _SCENARIOS_PER_DRIVER * (1 + len(near)) or groups * len(near) > _MOST_COEFFICIENTS:
            return None
        table = np.array(list(near.values()))
        return cls(window, tuple(near), table.mean(axis=1), table.std(axis=1))

    def standardised(self, state: State) -> Floats:
        """(driver, scenario)"""
        table = np.array([state[name] for name in self.names], np.float64)
        return np.asarray((table - self.centres[:, None]) / self.spreads[:, None])

    def sums(self, numbers: Integers, state: State, proxy: Floats, chances: Floats) -> Floats:
        """(set, window, 3, 3 + driver)"""
        return _by_set(numbers, self.window.distances(proxy), chances, self.standardised(state))

    def equations(self, state: State, proxy: Floats, chances: Floats, losses: Floats) -> Floats:
        """(1 + driver, 1 + driver + group): the normal equations of the regression."""
        design = np.vstack([np.ones(len(proxy)), self.standardised(state)])
        weights = chances * np.maximum(1 - self.window.distances(proxy) ** 2, 0)
        return np.asarray((design * weights) @ np.vstack([design, losses]).T)


class Allocated(NamedTuple):
    parts: Floats
    """(2, group): the contributions to the VaR and to the shortfall."""
    slopes: Floats
    """(2, group): how each moves with the whole. Each row sums to 1."""
    leave_outs: list[Floats]
    """(set, 2, group) for each source of noise: how the parts change if one set of its scenarios is left out."""
    misfits: Floats
    """(1 + set, group): the parts of the VaR less those from a window half as wide, and the same without each set."""


@dataclass(frozen=True)
class TailSums:
    """All that adds up over scenarios.

    Attributes:
        near: (set, window, 3, 3 + group): the normal equations of each group's parabola in the whole loss.
        counts: (window,): the scenarios in each.
        beyond: (set, 1 + group): the chance of the scenarios beyond the VaR, and their losses times their chances.
        drivers: As `DriversAtVar.sums` gives them, and `equations` too. They are empty if there is none.
    """

    near: Floats
    counts: Floats
    beyond: Floats
    drivers: Floats
    equations: Floats

    def __add__(self, other: "TailSums") -> "TailSums":
        return TailSums(*(own + vars(other)[name] for name, own in vars(self).items()))

    @property
    def is_empty(self) -> bool:
        return not self.counts[0] and not self.beyond[:, 0].any()

    def _beyond(self, otherwise: Floats) -> Floats:
        """(1 + set, group): the mean losses beyond the VaR."""
        sums = _with_leave_outs(self.beyond)
        is_seen = sums[:, :1] > 1e-9 * sums[0, 0]  # one set may hold all the weight, but for rounding
        means = sums[:, 1:] / np.where(is_seen, sums[:, :1], 1.0)
        return np.where(is_seen, means, means[0] if is_seen[0, 0] else otherwise)

    def _near(self, window: Window) -> tuple[Floats, Floats, int]:
        """The losses at the VaR (1 + set, window, group), their slopes (1 + set, group), and the window to use."""
        sums = _with_leave_outs(self.near)
        fits = parabolas(np.where(sums[..., :1, :1] > 1e-9 * sums[0, ..., :1, :1], sums, sums[0]))
        levels, rises = fits[:, :, 0] if self.counts[0] else self._beyond(fits[0, 0, 0])[:, None], fits[:, 0, 1]
        # The whole rises by the window's width, unless the window holds one loss alone, or little but noise.
        wholes = rises.sum(axis=1, keepdims=True)
        if window.width and (wholes > window.width / 4).all():
            slopes = rises / wholes
        else:
            slopes = np.broadcast_to(_in_proportion(levels[0, 0]), rises.shape)
        levels = levels - slopes[:, None] * (levels.sum(axis=2, keepdims=True) - window.var)
        chosen = widest_sound(levels[0], levels[1:], self.counts) if self.counts[0] else 0
        return levels, slopes, chosen

    def _sampling_error(self, of_proxy: Floats, window: int) -> tuple[Floats, Floats]:
        """(1 + set, group): by how much the drivers put the groups off. The sample's sets, and then the proxy's."""
        size = len(self.equations)
        coefficients = np.linalg.pinv(self.equations[:, :size], rcond=1e-9, hermitian=True) @ self.equations[:, size:]
        own, true = (parabolas(_with_leave_outs(sums[:, window]))[:, 0] for sums in (self.drivers, of_proxy))
        return (own - true[0]) @ coefficients[1:], (own[0] - true) @ coefficients[1:]

    def allocated(
        self, window: Window, var: float, shortfall: float, of_proxy: Floats | None = None, tilt: float = 0.0
    ) -> Allocated:
        """`of_proxy` are the `DriversAtVar.sums` of the proxy's scenarios, and `tilt` is as in `Shrinking`."""
        by_window, slopes, chosen = self._near(window)
        has_narrower = chosen + 1 < len(self.counts) and self.counts[chosen + 1] >= _FEWEST_NARROWER
        levels, narrower = by_window[:, chosen], by_window[:, chosen + 1 if has_narrower else chosen]
        beyond = self._beyond(levels[0])

        # The shortfall's parts lie on the straight line from the VaR's through the mean losses beyond it.
        wholes = beyond.sum(axis=1, keepdims=True) - window.var
        is_plain = wholes.min() > max(shortfall - var, 1e-9 * abs(var)) / 4
        rises = (beyond - levels) / wholes if is_plain else slopes

        def parts(levels: Floats, sets: slice = slice(None)) -> Floats:
            at_var = levels + slopes[sets] * (var - levels.sum(axis=1, keepdims=True))
            further = beyond[sets] + rises[sets] * (shortfall - beyond[sets].sum(axis=1, keepdims=True))
            return np.stack([at_var, np.broadcast_to(further, at_var.shape)], axis=1)

        variants = [parts(levels)]
        if of_proxy is not None and self.counts[0]:
            own, others = self._sampling_error(of_proxy, chosen)
            variants = [parts(levels - own), parts(levels[0] - others, slice(1))]
            tilted = parts(levels[0] + tilt * own, slice(1))[:, :1]
            variants.append(tilted.repeat(2, axis=1))
        leave_outs = [own[1:] - own[0] for own in variants]
        return Allocated(variants[0][0], np.array([slopes[0], rises[0]]), leave_outs, levels - narrower)


@dataclass(frozen=True)
class Allocation:
    sums: TailSums
    value_sums: Floats
    """(group,), over all scenarios."""
    values: Quantiles


@dataclass(frozen=True)
class Allocate:
    """Scenarios are equally likely, unless they have the extra `WEIGHT`.

    `shrinking` and `drivers` are for a sample in two halves, with the extra `PROXY_LOSS`.
    """

    group_values: GroupValues
    value0: Floats
    """(group,)"""
    total0: float
    window: Window
    are_lines: bool
    """If so, a group's loss is its fall in value. Otherwise the model's `policy_loss` gives it."""
    shrinking: Shrinking | None = None
    drivers: DriversAtVar | None = None

    def summarise(self, model: Model, valuations: Valuations) -> Allocation:
        step = max(_NUMBERS_AT_ONCE // len(self.value0), 1)
        starts = range(0, len(valuations.scenarios), step)
        return fold(self, (self._of(model, valuations.take(slice(start, start + step))) for start in starts))

    def _loss(self, model: Model, valuations: Valuations, values: Floats) -> Floats:
        return model.loss(valuations.state, values, self.total0, valuations.scenarios)

    def _losses(self, model: Model, valuations: Valuations, values: Floats) -> Floats:
        """(group, scenario)"""
        if self.are_lines:
            return self.value0[:, None] - values
        whole = self._loss(model, valuations, values.sum(axis=0))
        return policy_loss(model, valuations.state, values, self.value0, whole, valuations.scenarios)

    def _folds(self, valuations: Valuations) -> Iterator[tuple[float, Floats, Valuations]]:
        """Each one's share of the paths, the whole values without it, and its own valuations."""
        sizes, batches = valuations.batch_sizes, np.arange(len(valuations.batch_sizes))
        if len(batches) == 1 or not isinstance(self.group_values, Simulated):
            yield 1.0, self.group_values.total(valuations), valuations
            return
        for own in np.array_split(batches, min(len(batches), _FOLDS)):
            some = replace(valuations, values=valuations.values[:, own[0] : own[-1] + 1], batch_sizes=sizes[own])
            yield float(sizes[own].sum() / sizes.sum()), valuations.mean(np.setdiff1d(batches, own)), some

    def _of(self, model: Model, valuations: Valuations) -> Allocation:
        chances, sums = valuations.extras.get(WEIGHT, np.ones(len(valuations.scenarios))), []
        shares, of_others, folds = zip(*self._folds(valuations), strict=True)
        places = np.array([self._loss(model, valuations, values) for values in of_others])
        if self.shrinking:
            places = self.shrinking(valuations.extras[PROXY_LOSS], places)
        for share, distances, own in zip(shares, self.window.distances(places), folds, strict=True):
            rows = np.union1d(np.flatnonzero(distances > -1), [0])  # a model is never called on no scenarios
            own, distances, weights = own.take(rows), distances[rows], share * chances[rows]
            losses = self._losses(model, own, self.group_values.by_group(own))
            is_beyond = (own.scenarios % SETS == np.arange(SETS)[:, None]) & (distances > 0)
            near, none = _by_set(own.scenarios, distances, weights, losses), np.zeros(0)
            counts = share * (np.abs(distances) * 2.0 ** np.arange(near.shape[1])[:, None] < 1).sum(axis=1)
            beyond = (is_beyond * weights) @ np.vstack([np.ones(len(rows)), losses]).T
            sums.append(TailSums(near, counts, beyond, none, none))
        found, values = sum(sums[1:], sums[0]), self.group_values.by_group(valuations)
        if self.drivers:
            state, proxy = valuations.state, valuations.extras[PROXY_LOSS]
            equations = self.drivers.equations(state, proxy, chances, self._losses(model, valuations, values))
            drivers = self.drivers.sums(valuations.scenarios, state, proxy, chances)
            found = replace(found, drivers=drivers, equations=equations)
        return Allocation(found, values.sum(axis=1), Quantiles.of(self.group_values.total(valuations)))

    def combine(self, first: Allocation, second: Allocation) -> Allocation:
        return Allocation(first.sums + second.sums, first.value_sums + second.value_sums, first.values + second.values)
