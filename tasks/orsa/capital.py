"""The capital that states need for the year ahead: first by the proxy of next year's value, then by valuations.

The proxy finds the shocks whose loss is near the quantile, by importance sampling. To first order the true quantile
is the proxy's, plus the mean of (true loss - proxy's loss) over those shocks (Gourieroux, Laurent and Scaillet 2000).
If that difference scatters with a variance s^2, and the tail falls off over a distance d, the second order adds
s^2 / (2 d).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.ageing import Ageing, Entries, cash_flow_of, discount_of
from scrflow.tasks.orsa.draws import CALL_PATHS, RowDraws, mean_over, repeated, taken, value_of
from scrflow.tasks.orsa.proxies import YearProxy

HEDGE_POINTS = 8
"""Over which the proxy averages the hedgeable normals."""

_BEYOND = np.array([0.0, 0.5, 1.0, 1.5])  # the pilot shocks lie so far beyond the quantile of one normal
_PLAIN_SHARE = 0.125  # of the shocks are not shifted, in case the pilot has missed a way to lose
_MOST_BY_FALL = 0.75
_MEAN_SHOCKS = 32
_PAIRS, _BATCHES = 4, 2
_WINDOW = 0.4  # the valued shocks have tail chances within a factor exp(_WINDOW) of the level's
_NARROWEST = 0.05  # of the quantile: the least distance over which the tail is taken to fall off


@dataclass(frozen=True)
class ProxyTail:
    """Shocks (row of normals, state, shock) and the proxy's losses (state, shock), from the worst down.

    `chances` holds the chance of a loss at least as large as each.
    """

    shocks: Floats
    losses: Floats
    chances: Floats

    def place(self, chances: Floats) -> Integers:
        """(state, k): the shocks that stand for these chances (state, k)."""
        found = (self.chances[:, None, :] < chances[:, :, None]).sum(axis=2)
        return np.asarray(np.minimum(found, self.losses.shape[1] - 1))

    def quantile(self, chance: float) -> Floats:
        """(state,): the loss that is exceeded with this chance. Each shock stands in the middle of its own chance."""
        middles = self.chances - np.diff(self.chances, prepend=0.0) / 2
        after = np.clip((middles < chance).sum(axis=1), 1, middles.shape[1] - 1)[:, None] - [1, 0]
        (first, second), (high, low) = (np.take_along_axis(a, after, 1).T for a in (middles, self.losses))
        return np.asarray(high + (low - high) * np.clip((chance - first) / np.maximum(second - first, 1e-300), 0, 1))


@dataclass(frozen=True)
class YearAhead:
    """The year that follows some states.

    Attributes:
        later: The proxy of the value a year later. None if the run-off has then ended.
        is_hedged: Whether the loss is the unhedgeable one: under pricing, with the hedgeable normals averaged out.
        shocks: How many the proxy's quantile takes, for each state.
    """

    ageing: Ageing
    state: Entries
    year: int
    later: YearProxy | None
    level: float
    is_hedged: bool
    shocks: int
    draws: RowDraws

    @cached_property
    def _rows(self) -> tuple[list[int], list[int]]:
        """Of the step's normals: those that are shocked, and those that are averaged out."""
        every = range(self.ageing.dimension)
        shocked = self.ageing.unhedgeable if self.is_hedged else list(every)
        return shocked, [row for row in every if row not in shocked]

    def _stepped(self, state: Entries, shocks: Floats, hedged: Floats) -> tuple[Entries, Floats]:
        """From n states, and normals that broadcast to (row, n, ...): the states a year on, and the discounts."""
        shape = np.broadcast_shapes(shocks.shape[1:], hedged.shape[1:])
        z = np.empty((self.ageing.dimension, *shape))
        z[self._rows[0]], z[self._rows[1]] = shocks, hedged
        before = repeated(state, z[0, 0].size)
        after = self.ageing.step(before, z.reshape(len(z), -1), self.year, pricing=self.is_hedged)
        return after, discount_of(after) / discount_of(before)

    @cached_property
    def _hedged(self) -> Floats:
        count = len(self._rows[1])
        return self.draws.of("hedged").normals(count, HEDGE_POINTS if count else 1)[:, :, None, :]

    def _proxy_worth(self, shocks: Floats) -> Floats:
        """(state, shock): next year's value and cash flow, in this year's money."""
        (_, states, count), points = shocks.shape, self._hedged.shape[3]
        found, step = np.empty((states, count)), max(CALL_PATHS // (count * points), 1)
        for rows in (slice(start, start + step) for start in range(0, len(found), step)):
            after, discount = self._stepped(taken(self.state, rows), shocks[:, rows, :, None], self._hedged[:, rows])
            worth = discount * (cash_flow_of(after) + (self.later(after) if self.later else 0.0))
            found[rows] = worth.reshape(-1, count, points).mean(axis=2)
        return found

    @cached_property
    def _radius(self) -> float:
        return float(ndtri(self.level))

    @cached_property
    def _central(self) -> Floats:
        """(state,): the worth with no shock."""
        return self._proxy_worth(np.zeros((len(self._rows[0]), len(self.draws.rows), 1)))[:, 0]

    def _falls(self, directions: Floats) -> Floats:
        """(state, direction, distance): the fall in worth at the _BEYOND distances along (state, direction, axis)."""
        shocks = directions.transpose(2, 0, 1)[..., None] * (self._radius + _BEYOND)
        worth = self._proxy_worth(shocks.reshape(*shocks.shape[:2], -1))
        return np.asarray((self._central[:, None] - worth).reshape(shocks.shape[1:]))

    @cached_property
    def mean_worth(self) -> Floats:
        """(state,), by the proxy."""
        shocks = self.draws.of("mean").normals(len(self._rows[0]), _MEAN_SHOCKS)
        return np.asarray(self._proxy_worth(shocks).mean(axis=1))

    def _shifts(self) -> tuple[Floats, Floats]:
        """The centres (state, centre, axis) around which shocks are drawn, and their shares. The last is no shift.

        The directions are the steepest, its opposite, and the axes. Each gets a centre where its loss reaches a first
        guess at the quantile. So a second way to lose, or a jump that is rarer than the level, has shocks of its own.
        Jumps also reach it together. They show in a steepest direction that loses less than the axes' falls promise,
        and every axis then gets a share by its own fall.
        """
        size = len(self._rows[0])
        axes = np.tile(np.vstack([np.eye(size), -np.eye(size)]), (len(self.draws.rows), 1, 1))
        of_axes = self._falls(axes)
        up, down = np.split(of_axes[:, :, 0], 2, axis=1)
        steepest = np.where(up >= down, 1.0, -1.0) * (np.maximum(np.maximum(up, down), 0.0) + 1e-100)
        promised = np.linalg.norm(steepest, axis=1, keepdims=True)
        along = np.stack([steepest, -steepest], axis=1) / promised[:, :, None]
        falls = np.concatenate([self._falls(along), of_axes], axis=1)

        is_reached = falls >= falls[:, :, :1].max(axis=1, keepdims=True)
        distances = self._radius + np.maximum(_BEYOND[is_reached.argmax(axis=2)] - _BEYOND[1] / 2, 0.0)
        by_reach = np.where(is_reached.any(axis=2), np.sqrt(ndtr(-distances)), 0.0)
        by_fall = np.pad(np.maximum(of_axes[:, :, 0], 0.0) + 1e-100, [(0, 0), (2, 0)])
        lacking = np.clip(1 - falls[:, :1, 0] / promised, 0.0, _MOST_BY_FALL)
        shares = sum(
            part * own / own.sum(axis=1, keepdims=True) for part, own in ((1 - lacking, by_reach), (lacking, by_fall))
        )
        shifts = np.pad(np.concatenate([along, axes], axis=1) * distances[:, :, None], [(0, 0), (0, 1), (0, 0)])
        return shifts, np.pad((1 - _PLAIN_SHARE) * shares, [(0, 0), (0, 1)], constant_values=_PLAIN_SHARE)

    @cached_property
    def tail(self) -> ProxyTail:
        """Its losses leave out the value at the year's start, which is the same for all shocks."""
        shifts, shares = self._shifts()
        counts = np.diff(np.rint(shares.cumsum(axis=1) * self.shocks), prepend=0).astype(np.int64)
        steepest = shifts[:, :1] / np.linalg.norm(shifts[:, :1], axis=2, keepdims=True)
        shifts, counts = shifts[:, counts.any(axis=0)], counts[:, counts.any(axis=0)]
        count, kinds, size = shifts.shape
        kind = np.tile(np.arange(kinds), count).repeat(counts.ravel()).reshape(count, -1, 1)
        z = self.draws.of("shocks").normals(size, self.shocks).transpose(1, 2, 0)
        # A reflection lays the first Sobol coordinate, which is the most even, along the steepest direction.
        mirror = steepest + np.copysign(np.eye(size)[0], steepest[:, :, :1])
        z = z - (z @ mirror.mT) * (2 * mirror / (mirror @ mirror.mT))
        z += np.take_along_axis(shifts, kind, 1)
        densities = np.exp(z @ shifts.mT - (shifts**2).sum(axis=2)[:, None, :] / 2) @ counts[:, :, None].astype(float)
        shocks = z.transpose(2, 0, 1)
        losses = -self._proxy_worth(shocks)
        order = np.argsort(-losses, axis=1, kind="stable")
        losses, weights = (np.take_along_axis(own, order, 1) for own in (losses, 1 / densities[:, :, 0]))
        return ProxyTail(np.take_along_axis(shocks, order[None], 2), losses, weights.cumsum(axis=1))

    def by_proxy(self, value: Floats | None) -> Floats:
        """(state,): the quantile of the loss from the `value` at the year's start, or else from the `mean_worth`."""
        return (self.mean_worth if value is None else value) + self.tail.quantile(1 - self.level)

    def _valued_worth(self, shocks: Floats, paths: range, draws: RowDraws) -> Floats:
        """(state, 2), of a pair of shocks (row of normals, state, 2) that share their inner paths."""
        ageing, year, extra = self.ageing, self.year + 1, len(self._rows[1])
        if not extra:
            after, discount = self._stepped(self.state, shocks, np.empty((0, 1, 1)))
            values = value_of(after, year, paths, draws, ageing, twins=2)
            return np.asarray((discount * (values.ravel() + cash_flow_of(after))).reshape(-1, 2))

        def worth(rows: slice, z: Floats) -> Floats:
            """Each inner path has hedgeable normals of its own."""
            hedged = z[:extra].reshape(extra, -1, 2, z.shape[2])
            after, discount = self._stepped(taken(self.state, rows), shocks[:, rows, :, None], hedged)
            values = ageing.inner(after, z[extra:].reshape(len(z) - extra, -1, 1), year)[:, 0]
            return np.asarray((discount * (values + cash_flow_of(after))).reshape(z.shape[1:]))

        return mean_over(paths, draws, ageing, worth, 2, extra)

    def by_valuations(self, value: Floats, inner: int) -> Floats:
        """(state,): the same, corrected with this many inner paths for each state."""
        tail, chance, each = self.tail, 1 - self.level, inner // (2 * _PAIRS * _BATCHES)
        spread = (np.arange(2 * _PAIRS) + self.draws.of("window").uniforms()[:, None]) / _PAIRS - 1
        places = tail.place(chance * np.exp(_WINDOW * spread))
        shocks = np.take_along_axis(tail.shocks, places[None], 2).reshape(len(tail.shocks), -1, _PAIRS, 2)
        worth = [
            [
                self._valued_worth(shocks[:, :, pair], range(pair * each, (pair + 1) * each), draws)
                for pair in range(_PAIRS)
            ]
            for draws in (self.draws.of(f"batch {batch}") for batch in range(_BATCHES))
        ]
        proxy = np.take_along_axis(tail.losses, places, 1).reshape(-1, _PAIRS, 2)
        errors = -np.array(worth).transpose(0, 2, 1, 3) - proxy  # (batch, state, pair, 2)
        gaps = errors[..., 0] - errors[..., 1]
        scatter = (gaps[0] * gaps[1]).mean(axis=1) / 2  # the batches' noises are independent, and so drop out
        quantile = tail.quantile(chance)
        distance = (tail.quantile(chance / 2) - tail.quantile(2 * chance)) / np.log(4)
        distance = np.maximum(distance, _NARROWEST * np.abs(quantile + self._central))
        distance = np.maximum(distance, np.sqrt(np.abs(scatter)) / (2 * self._radius) + 1e-100)
        return np.asarray(value + quantile + errors.mean(axis=(0, 2, 3)) + scatter / (2 * distance))
