"""A cohort's force of mortality as a square-root process, and the survival that it implies.

dm = (a + b m) dt + s sqrt(m) dW        survival(t | m) = exp(level(t) - slope(t) m)
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from scrflow.tasks.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def quadrature(years: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, (cohort, node), for an integral over `years` (cohort, 1)."""
    return years * (_NODES + 1) / 2, years * _WEIGHTS / 2


@dataclass(frozen=True, eq=False)
class Force:
    """The process under one measure. The parameters broadcast with each other and with `years`."""

    a: Floats
    b: Floats
    s: Floats

    def risk_neutral(self, risk_price: float) -> "Force":
        return Force(self.a, self.b - risk_price * self.s, self.s)

    def log_survival(self, years: Floats) -> tuple[Floats, Floats]:
        """Level and slope.

        The textbook form divides by s^2. It is even in g = sqrt(b^2 + 2 s^2), so g takes the sign of b
        here, and then g - b = 2 s^2 / (g + b) lets s^2 cancel.
        """
        b = np.where(np.hypot(self.b, self.s) < 1e-9, 1e-9, self.b)
        g = np.copysign(np.sqrt(b**2 + 2 * self.s**2), b)
        growth = np.expm1(g * years) / g
        x = self.s**2 / (g + b) * growth
        damping = np.divide(np.log1p(x), x, out=np.ones_like(x), where=x != 0)
        return 2 * self.a / (g + b) * (years - growth * damping), growth / (1 + x)

    def annuity_terms(self, years: Floats) -> tuple[Floats, Floats]:
        """Levels and slopes, (cohort, node), whose exp(level - slope m) sum to the integral of survival.

        The parameters and `years` are (cohort, 1).
        """
        nodes, weights = quadrature(years)
        level, slope = self.log_survival(nodes)
        with np.errstate(divide="ignore"):
            return level + np.log(weights), slope

    def steps(self, years: Floats) -> Floats:
        """(..., 7): growth, inflow, c, floor, weight, rest and opening of a step from m to m', given a normal z.

            m' = (sqrt(growth m + inflow - c^2) + c z)^2 + floor        integral = weight (m + m') + rest

        m' is never negative. It and the integral have their exact means. The variance of m' is exact
        if 4 a >= s^2, and otherwise short by at most 2 c^4. Where the root does not exist,
        m' = (growth m + inflow) z^2 + floor, which still has the exact mean. `opening` is the weight
        of those alive at the start in the years lived.
        """
        x = self.b * years
        duration = years * exprel(x)
        square = self.s**2 * duration / 4
        floor = np.maximum(self.a * duration - square, 0.0) / 2
        weight = duration / (1 + np.exp(x))
        small = np.abs(x) < 1e-4
        second = years**2 * np.where(small, 1 / 2 + x / 6, (exprel(x) - 1) / np.where(small, 1.0, x))
        rest = self.a * (second - weight * duration)
        columns = np.exp(x), self.a * duration - floor, np.sqrt(square), floor, weight, rest, years / 2
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
