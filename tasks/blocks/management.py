"""How today's value moves with a management parameter: simulated at a few values, and interpolated between them."""

import numpy as np

from scrflow.tasks.blocks.sets import SetTotals
from scrflow.tasks.estimate import t95

_NODES = 5


def simulated_values(base: float, low: float, high: float) -> list[float]:
    """The base, and then Chebyshev's points, which keep a polynomial through them from swinging."""
    nodes = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    return [base, *nodes.clip(low, high).tolist()]


def move_from_base(totals: SetTotals, simulated: list[float], value: float) -> tuple[float, float]:
    """The change in today's value, and its 95% half-width. `totals` has a column for each simulated value."""
    base, *nodes = simulated
    if value == base:
        return 0.0, 0.0
    weights = [np.prod([(value - x) / (node - x) for x in nodes if x != node]) for node in nodes]
    sums = np.array(weights) @ totals.sums[1:] - totals.sums[0]
    return float(sums.sum() / totals.counts.sum()), (totals.standard_error(sums) or 0.0) * t95(len(totals.counts) - 1)
