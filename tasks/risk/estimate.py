"""A figure with its 95% interval."""

import math
from dataclasses import dataclass

Z95 = 1.959963984540054


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    def with_noise(self, half_width: float) -> "Estimate":
        """Widened by an independent error with this 95% half-width."""
        below, above = self.value - self.low, self.high - self.value
        return Estimate(
            self.value, self.value - math.hypot(below, half_width), self.value + math.hypot(above, half_width)
        )

    def with_bias(self, bias: float) -> "Estimate":
        """Stretched to cover the figure both with and without this much bias."""
        return Estimate(self.value, self.low - max(bias, 0.0), self.high - min(bias, 0.0))
