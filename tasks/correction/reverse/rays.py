"""Moves a point along its ray until its valued loss is the amount."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.correction.reverse.normals import FURTHEST

AT_ONCE = np.array([0.85, 0.92, 0.97, 1.0, 1.03, 1.08, 1.16, 1.3])
"""Of the proxy's distance: the points that are valued if there may be no second try."""

_CLOSE = 0.002  # of the amount
_EDGE = 0.01  # of the distance: a gap in the loss between two points as close as this is a jump
_STEEP = 3.0  # times the mean slope along the ray, at least, for a jump


@dataclass(frozen=True)
class Ray:
    """Its valued points, each with its loss and that loss's 95% half-width. `at_zero` is the loss where it starts."""

    direction: Floats
    distances: Floats
    losses: Floats
    errors: Floats
    amount: float
    at_zero: float

    @cached_property
    def _bracket(self) -> tuple[int | None, int | None]:
        """The first point that reaches the amount, after the one before it."""
        order = np.argsort(self.distances, kind="stable").tolist()
        first = next((place for place, point in enumerate(order) if self.losses[point] >= self.amount), len(order))
        return order[first - 1] if first else None, order[first] if first < len(order) else None

    @cached_property
    def _closest(self) -> int:
        ends = [point for point in self._bracket if point is not None]
        return min(ends, key=lambda point: abs(self.losses[point] - self.amount))

    @property
    def is_met(self) -> bool:
        point = self._closest
        return bool(abs(self.losses[point] - self.amount) <= max(self.errors[point], _CLOSE * self.amount))

    @property
    def is_at_jump(self) -> bool:
        """Also if the loss is beyond the amount at zero already."""
        below, above = self._bracket
        if self.is_met or above is None:
            return False
        if below is None:
            return bool(self.distances[above] == 0)
        width = 1 - self.distances[below] / self.distances[above]
        is_steep = self.losses[above] - self.losses[below] > _STEEP * width * (self.amount - self.at_zero)
        return bool(width <= 1.001 * _EDGE and is_steep)

    @property
    def is_settled(self) -> bool:
        return self.is_met or self.is_at_jump

    @property
    def crosses(self) -> bool:
        return self.is_met or self._bracket[1] is not None

    @property
    def best(self) -> int:
        """At a jump, the point beyond it."""
        above = self._bracket[1]
        return above if self.is_at_jump and above is not None else self._closest

    def next_distances(self) -> list[float]:
        """Where a straight line puts the amount, and two more points in case the loss is far from straight."""
        (below, above), distances, losses = self._bracket, self.distances, self.losses
        if self.is_settled:
            return []
        if below is not None and above is not None:
            shares = [(self.amount - losses[below]) / (losses[above] - losses[below]), 1 / 3, 2 / 3]
            return [float(distances[below] + share * (distances[above] - distances[below])) for share in shares]
        here, rise = max(float(distances[self._closest]), _EDGE), losses[self._closest] - self.at_zero
        factor = float(np.clip((self.amount - self.at_zero) / rise, 0.0, 1.4)) if rise > 0 else 1.4
        factors = (factor, factor**2, 1 + _EDGE if above is None else 1 - _EDGE)
        return sorted({min(here * own, max(FURTHEST, 1.2 * distances[0])) for own in factors} - set(distances.tolist()))
