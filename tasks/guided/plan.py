"""Plan: how many paths each part of a round gets, from a forecast of its errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scrflow.tasks.estimate import Z95
from scrflow.tasks.guided.design import Aim, Noise
from scrflow.tasks.guided.screening import MOST_SUSPECTS

SET_SIZE = 8  # rows of a paired set in the tail sample, so that the reference takes an eighth of the paths
FEWEST_SETS = 32  # fewer cannot measure their own variance
_FEWEST_SCENARIOS = 2**10  # of a tail sample, to meet errors that no fit has shown; under heavy noise, FEWEST_SETS
_MOST_SCENARIOS = 2**16  # of a tail sample; the coordinator holds them all
OUTER_SHARE = 0.4  # of the other errors, at most, for the proxy's own scenarios: that adds 8% to the half-width
_DESIGN_EFFECT = 8.0  # the kernel's squared norm over the focus's density at the quantile, with 4,000 scenarios
_SOBOL_POWER = 1.5  # variance falls as paths to this power: between 1, for any payoff, and 2, for a smooth one


class Shares(NamedTuple):
    """Paths: of the tail sample, of today's value with the reference's, and of the search for events."""

    tail: float
    anchor: float
    search: float


class Bounds(NamedTuple):
    """On the paths of a generation. With a half-width that is `allowed`, it may have fewer than the `total`."""

    least: Shares
    most: Shares
    total: float
    allowed: float
    anchor_share: float = 0.0
    """Of the tail sample's and the search's, at least."""
    fewest: float = 0.0


@dataclass(frozen=True)
class Forecast:
    """The squared half-width that each part would have with one path, for one way to value the tail sample.

    Attributes:
        paths: Of a scenario in the tail sample.
        reach: How far an event that a search of one path could miss would raise the VaR.
        bias: What no number of scenarios removes.
        fewest: Scenarios in the tail sample.
    """

    paths: int
    is_paired: bool
    squares: Shares
    reach: float
    bias: float = 0.0
    fewest: int = _FEWEST_SCENARIOS

    @property
    def set_paths(self) -> int:
        return self.paths * (SET_SIZE if self.is_paired else 1)

    @property
    def fewest_paths(self) -> int:
        return self.paths * self.fewest

    @property
    def most_paths(self) -> int:
        return self.paths * _MOST_SCENARIOS

    def half_width(self, shares: Shares) -> float:
        """An unseen event widens only the upper side, and so counts half."""
        sampling = sum(square / max(paths, 1) for square, paths in zip(self.squares, shares, strict=True))
        unseen = self.reach / max(shares.search, 1)
        return math.sqrt(sampling * (1 + OUTER_SHARE**2) + unseen**2 / 2) + self.bias

    def shares(self, bounds: Bounds) -> Shares:
        """The fewest paths that give the half-width that is allowed, or else the total that gives the least.

        At the optimum one more path gains as much in each part, so one price sets them all.
        """
        least, most, total, allowed, anchor_share, fewest = bounds
        if sum(least) > total:
            least = least._replace(tail=max(total - least.anchor - least.search, 0) / (1 if least.search else 3))

        def at(price: float) -> Shares:
            tail, anchor, search = (price * math.sqrt(square) for square in self.squares)
            search = max(search, (price * self.reach / 2) ** (2 / 3), self.reach / allowed if allowed else 0.0)
            search = min(max(min(search, 2 * total / 3), least.search), most.search)
            tail = min(
                max(tail, min(anchor, most.anchor), search / 3 if least.search < most.search else 0, least.tail),
                most.tail,
            )
            return Shares(tail, min(max(anchor, anchor_share * (tail + search), least.anchor), most.anchor), search)

        low, high = -300.0, 300.0
        for _ in range(24):
            shares = at(math.exp(middle := (low + high) / 2))
            is_ample = sum(shares) > total or (self.half_width(shares) <= allowed and sum(shares) >= fewest)
            low, high = (low, middle) if is_ample else (middle, high)
        return at(math.exp(low))

    def suspects(self, shares: Shares, most: float, count: float) -> int:
        """How many to value afresh: twice the `count`, within the events' share of the `most` that a round could."""
        of_events = self.squares.search / max(shares.search, 1) / (self.half_width(shares) ** 2 + 1e-300)
        affordable = most * min(max(of_events, 0.2), 0.6)
        return int(max(min(max(2 * count, FEWEST_SETS), affordable, MOST_SUSPECTS), 2))


def best_forecast(choices: Sequence[tuple[Forecast, Bounds]]) -> tuple[Forecast, Shares]:
    """The cheapest that meets the tolerance, or else the narrowest. The fewest paths are always affordable."""
    ranked = []
    for place, (forecast, bounds) in enumerate(choices):
        if forecast.paths == choices[0][0].paths or sum(bounds.least) <= bounds.total:
            shares = forecast.shares(bounds)
            half_width = max(forecast.half_width(shares), 1.01 * bounds.allowed)
            unspent = bounds.total - sum(shares)
            is_cut_short = not bounds.allowed and unspent > bounds.total / 2  # the tail sample would be too large
            ranked.append((is_cut_short, half_width, -unspent, place, forecast, shares))
    return min(ranked)[-2:]


def forecasts(
    aim: Aim,
    noise: Noise,
    level: float,
    sizes: list[int],
    anchors: tuple[float, float],
    screen_paths: int | None,
    *,
    is_sobol: bool,
) -> Iterator[Forecast]:
    """One for each number of paths in `sizes`, without pairing and with it.

    `anchors` are the squared half-widths with one path that the values of today and of the reference add in those two
    cases. With no `screen_paths` the tail sample searches for events itself.
    """
    per_chance = aim.scale / min(level, 1 - level)
    for paths in sizes:
        # With fewer paths than were measured, Sobol's gain may be lost as fast as it can come.
        more = paths / noise.paths if is_sobol else 1.0
        gain = paths * min(more ** (_SOBOL_POWER - 1), more)
        for is_paired in (False, True) if noise.multiple else (False,):
            own, shared = (noise.paired, noise.shared) if is_paired else (noise.alone, 0.0)
            cost = paths * (SET_SIZE / (SET_SIZE - 1) if is_paired else 1)
            ratio = min(own / math.sqrt(min(gain, paths)) / aim.scale, 1e10)  # the bias counts on no further gain
            of_noise = (_DESIGN_EFFECT * own**2 * (1 + ratio) + (SET_SIZE - 2) * shared**2) / gain
            of_tail = Z95**2 * (_DESIGN_EFFECT * noise.misfit**2 + of_noise) * cost
            search = screen_paths or cost
            squares = Shares(of_tail, anchors[is_paired], (Z95 * per_chance) ** 2 * aim.event_chance * search)
            bias = aim.scale * ratio**2 * min(ratio**2, math.sqrt(2)) / 2
            fewest = FEWEST_SETS * SET_SIZE if ratio > 1 / 6 else _FEWEST_SCENARIOS
            yield Forecast(paths, is_paired, squares, 3 * per_chance * search, bias, fewest)
