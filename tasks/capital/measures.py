"""VaR and expected shortfall of several fitted losses at once, in two passes, with the noise of their fit.

The first pass finds each tail. To first order, a refit then moves the VaR by the mean change of the losses near it,
and the shortfall by the mean change of those beyond it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.case import CaseLoss
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.space import Ranges
from scrflow.tasks.estimate import Estimate, jackknife_half_width
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.risk.losses import SortedLosses
from scrflow.tasks.risk.tail import Largest, Tail, TailWindow, tail_size
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Reducer

FittedRanges: TypeAlias = Mapping[str, Ranges]
"""Where each proxy was fitted, by the name of its unit. A lone proxy's name is empty."""

_NUMBERS_AT_ONCE = 2**22  # in the summary of one pass; further cases wait for the next


def refit_half_width(refits: Floats) -> Floats:
    """From figures (refit, ...). With no refits, it is 0."""
    return jackknife_half_width(refits) if len(refits) else np.zeros(refits.shape[1:])


@dataclass(frozen=True)
class Figure:
    """An estimate that keeps the fit's noise apart, since that noise is shared with other figures of the same fit."""

    sampled: Estimate
    """With every error but the fit's noise."""
    refits: Floats = field(default_factory=lambda: np.empty(0))
    """(refit,): how far each refit moves it. A corrected figure has the deviations of its replicates here."""

    @classmethod
    def of(cls, amount: Floats) -> "Figure":
        """`amount` is (1 + refit,)."""
        return cls(Estimate(*[float(amount[0])] * 3), amount[1:] - amount[0])

    @property
    def estimate(self) -> Estimate:
        return self.sampled.with_noise(float(refit_half_width(self.refits)))

    @property
    def parts(self) -> dict[str, float]:
        """Of the half-width of a figure that comes from a fit alone."""
        of_fit = {"the fit's noise": float(refit_half_width(self.refits))} if len(self.refits) else {}
        return {"outer sampling": self.sampled.half_width} | of_fit

    def with_noise(self, half_width: float) -> "Figure":
        return Figure(self.sampled.with_noise(half_width), self.refits)

    def shifted(self, by: float) -> "Figure":
        return Figure(self.sampled.shifted(by), self.refits)

    def less(self, amount: Floats) -> "Figure":
        """`amount` is (1 + refit,)."""
        return Figure(self.sampled.shifted(-float(amount[0])), self.refits - (amount[1:] - amount[0]))


def weighted_sum(figures: Sequence[Figure], weights: Sequence[float]) -> Figure:
    """Their refits and their biases add up. Their other errors count as independent."""
    pairs = list(zip(figures, weights, strict=True))
    value, bias = (sum(weight * getattr(own.sampled, key) for own, weight in pairs) for key in ("value", "bias"))
    sides = np.array([np.sort(w * (np.array([f.sampled.low, f.sampled.high]) - f.sampled.value)) for f, w in pairs])
    below, above = np.linalg.norm(sides, axis=0).tolist()
    refits = [weight * own.refits for own, weight in pairs if len(own.refits)]
    return Figure(
        Estimate(value, value - below, value + above, bias), np.sum(refits, axis=0) if refits else np.empty(0)
    )


@dataclass(frozen=True)
class RiskMeasures:
    level: float
    var: Figure
    shortfall: Figure
    outside: dict[str, Outside]
    """Of the scenarios beyond the VaR, for each fitted range."""
    distribution: tuple[Floats, Floats] | None
    """For a picture: losses, and the chance of a larger one than each."""
    scenarios: int
    """From the real world."""


@dataclass(frozen=True)
class TailMeasures(RiskMeasures):
    tail: Tail


class ScenarioSet(NamedTuple):
    """Equally likely, and from the real world."""

    reduce: Reducer
    size: int
    replicates: int = 0
    may_be_sorted: bool = False

    @classmethod
    def in_memory(cls, model: Model, state: State) -> "ScenarioSet":
        count = count_of(state)
        unvalued = Valuations(np.arange(count), state, np.full((count, 1, 1), np.nan), np.ones(1, np.int64))
        return cls(lambda statistic: statistic.summarise(model, unvalued), count)


class _Top(NamedTuple):
    largest: Largest
    pictured: Floats


@dataclass(frozen=True)
class _Tops:
    losses: Sequence[CaseLoss]
    size: int
    pictured: range

    def summarise(self, model: Model, valuations: Valuations) -> list[_Top]:
        scenarios = valuations.scenarios
        shown = (scenarios % self.pictured.step == 0) & (scenarios < self.pictured.stop)
        found = (loss(model, valuations.state)[0] for loss in self.losses)
        return [_Top(Largest(losses, scenarios).cut(self.size), losses[shown]) for losses in found]

    def combine(self, first: list[_Top], second: list[_Top]) -> list[_Top]:
        return [
            _Top(a.largest.joined(b.largest).cut(self.size), np.append(a.pictured, b.pictured))
            for a, b in zip(first, second, strict=True)
        ]


class _Refit(NamedTuple):
    sums: Floats
    """(2, 1 + refit): near the VaR and beyond it, the number of scenarios and then each refit's change in them."""
    outside: dict[str, Outside]


@dataclass(frozen=True)
class _Refits:
    tails: Sequence[tuple[CaseLoss, Tail, TailWindow]]
    ranges: FittedRanges

    def _of(self, model: Model, valuations: Valuations, loss: CaseLoss, tail: Tail, window: TailWindow) -> _Refit:
        # The tail holds only a part of an atom, so the rest is looked for. Not for a risk alone: if the fit has no
        # term in it, all scenarios tie, and over all of them a refit's changes cancel, which would claim no noise.
        if tail.largest[0] >= window.low and loss.case.alone is None:
            losses = loss(model, valuations.state)[0]
        else:
            losses, places = np.full(len(valuations.scenarios), -np.inf), tail.scenarios - valuations.scenarios[0]
            is_here = (places >= 0) & (places < len(losses))
            losses[places[is_here]] = tail.largest[is_here]
        counted = window.near_and_beyond(losses)
        rows = np.union1d(np.flatnonzero(counted.any(axis=0)), [0])  # a model is never called on no scenarios
        state, counted = valuations.take(rows).state, counted[:, rows]
        refitted = loss(model, state, refits=True)
        beyond = {name: entry[counted[1]] for name, entry in loss.drivers(model, state).items()}
        return _Refit(
            counted.astype(np.float64) @ np.vstack([np.ones(len(rows)), refitted[1:] - refitted[0]]).T,
            {unit: Outside.of(ranges, beyond) for unit, ranges in self.ranges.items()},
        )

    def summarise(self, model: Model, valuations: Valuations) -> list[_Refit]:
        return [self._of(model, valuations, *own) for own in self.tails]

    def combine(self, first: list[_Refit], second: list[_Refit]) -> list[_Refit]:
        return [
            _Refit(a.sums + b.sums, {unit: a.outside[unit] + b.outside[unit] for unit in a.outside})
            for a, b in zip(first, second, strict=True)
        ]


def measure(
    scenarios: ScenarioSet,
    losses: Sequence[CaseLoss],
    level: float,
    ranges: FittedRanges,
    *,
    keep: int = 0,
    pictured: int = 0,
) -> Iterator[TailMeasures]:
    """One for each loss. Its tail holds at least the `keep` largest, and its distribution is from `pictured` others."""
    count, size = scenarios.size, max(tail_size(level, scenarios.size), keep)
    step = math.ceil(count / pictured) if pictured and scenarios.may_be_sorted else 1
    at_once = max(_NUMBERS_AT_ONCE // (2 * size + min(count, pictured)), 1)
    for some in (losses[start : start + at_once] for start in range(0, len(losses), at_once)):
        tops = scenarios.reduce(_Tops(some, size, range(0, step * pictured, step)))
        tails = [Tail.of(top.largest, count, scenarios.replicates) for top in tops]
        windows = [(loss, tail, TailWindow.of(tail, level)) for loss, tail in zip(some, tails, strict=True)]
        for top, tail, refit in zip(tops, tails, scenarios.reduce(_Refits(windows, ranges)), strict=True):
            near, beyond = refit.sums[:, 1:] / refit.sums[:, :1]
            picture = SortedLosses.of(np.array([top.pictured, np.ones(len(top.pictured))]))
            yield TailMeasures(
                level,
                Figure(tail.value_at_risk(level), near),
                Figure(tail.expected_shortfall(level), beyond),
                refit.outside,
                picture.distribution(level) if pictured else None,
                count,
                tail,
            )
