"""A draw that is never negative and has a given mean and variance: Andersen's quadratic-exponential scheme.

Where the variance is small beside the squared mean it is the square of a shifted normal. Otherwise it is zero
with some chance, and exponential with the rest. Both have a square-root process's third cumulant to leading order.
"""

import math

from scrflow.tasks.arrays import Floats
from scrflow.tasks.compiled.elementary import log
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import fma

_MOST_QUADRATIC = 1.5  # variance over squared mean. The square exists up to 2, and the exponential from 1


@inline
def _quadratic(mean: float, variance: float, z: float) -> float:
    shift_squared = math.sqrt(max(fma(mean, mean, -variance / 2), 0.0))
    scale_squared = variance / 2 / (mean + shift_squared) if mean > 0 else 0.0
    root: float = fma(math.sqrt(scale_squared), z, math.sqrt(shift_squared))
    return root * root


@inline
def _exponential(mean: float, variance: float, z: float) -> float:
    """It rises with z, so whatever is correlated with z stays so with the draw."""
    if mean <= 0:
        return 0.0
    scale = (variance / mean + mean) / 2
    positive_chance, chance_beyond = mean / scale, math.erfc(z / math.sqrt(2)) / 2
    return scale * log(positive_chance / chance_beyond) if chance_beyond < positive_chance else 0.0


@kernel
def draw_non_negative(mean: Floats, variance: Floats, z: Floats, out: Floats) -> None:
    """All are (n,), and z holds standard normals. The exponential draws call libm, so they are mended afterwards."""
    for j in range(out.size):
        out[j] = _quadratic(mean[j], variance[j], z[j])
    for j in range(out.size):
        if variance[j] > _MOST_QUADRATIC * mean[j] * mean[j]:
            out[j] = _exponential(mean[j], variance[j], z[j])
