"""Counts the scenarios that lie outside the fitted range, where a polynomial is not to be trusted."""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.drivers.space import Ranges

_SLACK = 0.002  # of the range: a design's own points stop a little short of its ends


@dataclass(frozen=True)
class Outside:
    drivers: tuple[str, ...]
    scenarios: int
    outside: int
    """Those outside the range in any driver."""
    by_driver: Integers
    furthest: Floats
    """For each driver, the greatest distance beyond its range, as a share of the range's width."""

    @classmethod
    def of(cls, ranges: Ranges, state: State) -> "Outside":
        low, high = np.array(list(ranges.values())).T[:, :, None]
        drivers = np.array([state[name] for name in ranges], dtype=np.float64)
        # A driver that was constant in the fit has no width, and its own size stands in.
        width = np.where(high > low, high - low, np.where(low == 0, 1.0, np.abs(low)))
        beyond = np.maximum(low - drivers, drivers - high) / width
        out = beyond > _SLACK
        count = int(out.any(axis=0).sum())
        return cls(tuple(ranges), drivers.shape[1], count, out.sum(axis=1), beyond.max(axis=1, initial=0.0))

    def __add__(self, other: "Outside") -> "Outside":
        return Outside(
            self.drivers,
            self.scenarios + other.scenarios,
            self.outside + other.outside,
            self.by_driver + other.by_driver,
            np.maximum(self.furthest, other.furthest),
        )

    def warning(
        self, what: str = "tail scenarios", tolerated: float = 0.01, remedy: str = "Fit over wider ranges."
    ) -> str | None:
        """None unless more than the `tolerated` share of the scenarios is outside."""
        if self.outside <= tolerated * self.scenarios:
            return None
        drivers = "; ".join(
            f"{self.drivers[i]}: {self.by_driver[i]:,}, by up to {self.furthest[i]:.1%} of its range"
            for i in np.argsort(-self.by_driver, kind="stable")
            if self.by_driver[i]
        )
        return (
            f"{self.outside:,} of {self.scenarios:,} {what} are outside the fitted range, where the proxy "
            f"extrapolates ({drivers}). {remedy}"
        )
