"""Control variates for software that reads scenario files: a portfolio with a known price that tracks its values.

A simulation's value carries the luck of its path. Much of that luck is also in the payoffs of bonds and of options on
the funds, whose prices are known under every stress. Taking a portfolio's payoff less its price off each value
changes no mean, whatever the portfolio, and removes most of the noise if it tracks well.

See Glasserman (2004), "Monte Carlo Methods in Financial Engineering", section 4.1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.actuarial.scenarios.source import ScenarioSource
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.outside.trend import evenly
from scrflow.tasks.stored import Stored, StoredFloats

MOST_ASSETS = 24
_LEAST_GAIN = 0.01  # of the variance that is left
_PLAINLY = 5.0  # standard errors, which chance seldom reaches among thousands of candidates
_MOST_NUMBERS = 2**22  # candidates times pairs of simulations


@dataclass(frozen=True)
class ControlAsset:
    """It pays at this step: 1, or an option on the fund that is struck at its index of time 0 grown as cash has."""

    kind: Literal["bond", "call", "put"]
    step: int
    fund: str | None = None


def _candidates(source: ScenarioSource) -> list[ControlAsset]:
    """At each whole year, and at the end. A call less a put is the fund itself, less cash."""
    economy, last = source.economy, len(source.economy.times) - 1
    steps = [*range(source.given.keys.steps_per_year, last, source.given.keys.steps_per_year), last]
    bonds = [ControlAsset("bond", step) for step in steps if economy.rates.volatility]
    kinds: list[Literal["call", "put"]] = ["call", "put"]
    return bonds + [ControlAsset(kind, step, fund) for fund in economy.volatilities for kind in kinds for step in steps]


def _gains(source: ScenarioSource, assets: Sequence[ControlAsset], rows: Rows) -> Iterator[tuple[slice, Floats]]:
    """Some rows at a time, with (asset, row): the deflated payoff less the price."""
    funds = {asset.fund for asset in assets if asset.fund}
    for start in range(0, len(rows), source.piece):
        own = slice(start, start + source.piece)
        economy = source.under(rows.inputs[own])
        table = economy.table(source.normals(rows.seeds[own]))
        deflators, bonds = table.discount_factors, np.exp(economy.log_curve(economy.times, 1))
        indices = {fund: table.index(fund) for fund in funds}
        gains = np.empty((len(assets), deflators.shape[1]))
        for place, asset in enumerate(assets):
            if asset.fund is None:
                gains[place] = deflators[asset.step] - bonds[asset.step]
                continue
            first, later = indices[asset.fund][0], indices[asset.fund][asset.step] * deflators[asset.step]
            price = first * (2 * ndtr(economy.deflated_deviation(asset.fund, asset.step) / 2) - 1)
            gains[place] = np.maximum(later - first if asset.kind == "call" else first - later, 0) - price
        yield own, gains


def _chosen(gains: Floats, values: Floats, paths: int) -> list[int]:
    """Forward selection: each is the one that takes most from what the others leave. It spoils its arguments."""
    chosen, whole, sizes = list[int](), values @ values, np.einsum("ij,ij->i", gains, gains)
    while len(chosen) < MOST_ASSETS and (left := values @ values) > 1e-12 * whole:
        squares = np.einsum("ij,ij->i", gains, gains)
        cuts = (gains @ values) ** 2 / np.where(squares > 1e-9 * sizes, squares, np.inf)
        if cuts[best := int(cuts.argmax())] < max(_LEAST_GAIN, _PLAINLY**2 / paths) * left:
            break
        chosen.append(best)
        direction = gains[best] / np.sqrt(squares[best])
        values -= direction * (direction @ values)
        gains -= np.outer(gains @ direction, direction)
    return chosen


def _pairs(rows: Rows, most: int) -> tuple[Integers, Integers]:
    """Simulations of one scenario, whose gap is free of its value. They do not depend on the order of the rows."""
    order = np.lexsort((rows.seeds, *rows.inputs.T))
    seconds = evenly(np.flatnonzero(rows.take(order).is_repeat()), most)
    return order[seconds - 1], order[seconds]


@dataclass(frozen=True)
class ControlPortfolio(Stored):
    """The same for every scenario of a run.

    Attributes:
        amounts: (asset, column), for the columns of an answer. Those of its lines add up as the lines do.
        variance_left: The share of a simulation's variance that it left, in the answers that it was fitted to.
    """

    assets: tuple[ControlAsset, ...]
    amounts: StoredFloats
    variance_left: float

    @classmethod
    def fit(cls, source: ScenarioSource, answered: Sequence[tuple[Rows, Floats]]) -> "ControlPortfolio":
        """By least squares on rows with their answers (row, column), or NaN. The first column chooses the assets."""
        rows, columns = Rows.joined([own for own, _ in answered]), np.concatenate([own for _, own in answered])
        has_value, candidates = ~np.isnan(columns[:, 0]), _candidates(source)
        rows, columns = rows.take(has_value), columns[has_value]
        firsts, seconds = _pairs(rows, _MOST_NUMBERS // len(candidates))
        if not len(firsts):
            return cls((), np.empty(0), 1.0)
        # Paired scenarios share a path, which must count once.
        _, which, counts = np.unique(rows.seeds[seconds], return_inverse=True, return_counts=True)
        roots = counts[which] ** -0.5
        gaps = (columns[seconds] - columns[firsts]) * roots[:, None]
        first, second = (
            np.hstack([own for _, own in _gains(source, candidates, rows.take(some))]) for some in (firsts, seconds)
        )
        gains = (second - first) * roots
        if not (chosen := sorted(_chosen(gains.copy(), gaps[:, 0].copy(), len(counts)))):
            return cls((), np.empty(0), 1.0)
        amounts = np.linalg.lstsq(gains[chosen].T, gaps)[0]
        left = np.square(gaps[:, 0] - amounts[:, 0] @ gains[chosen]).sum() / np.square(gaps[:, 0]).sum()
        return cls(tuple(candidates[place] for place in chosen), amounts, float(left))

    def controlled(self, source: ScenarioSource, rows: Rows, columns: Floats) -> Floats:
        """The answers (row, column), less the portfolio's gain in each."""
        if not self.assets:
            return columns
        found = columns.copy()
        for own, gains in _gains(source, self.assets, rows):
            # A matrix product would round a row differently in requests of different sizes.
            for of_asset, amounts in zip(gains, self.amounts, strict=True):
                found[own] -= of_asset[:, None] * amounts
        return found
