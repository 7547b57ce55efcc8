"""A cohort's random force of mortality, the survival that it implies, and its shift onto a life table."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from scrflow.tasks.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _quadrature(years: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, (cohort, node), for an integral over `years` (cohort, 1)."""
    return years * (_NODES + 1) / 2, years * _WEIGHTS / 2


@dataclass(frozen=True, eq=False)
class Force:
    """The force of mortality m as a square-root process, under one measure (Costabile and Viviano 2021).

        dm = (a + b m) dt + s sqrt(m) dW        survival(t | m) = exp(level(t) - slope(t) m)

    Unlike a `Cir` rate it mostly grows, and has parameters for each cohort, which broadcast with `years`.
    """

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
        nodes, weights = _quadrature(years)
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


@dataclass(frozen=True, eq=False)
class Shift:
    """The deterministic shift of the force of mortality that makes real-world survival the life table's.

        force(t) = m(t) + shift(t)        exp(-integral of shift to t) = table's survival(t) / survival(t | m today)

    It is the same under both measures, and multiplies every survival by a known factor, so the closed form stays.
    Dates are years from today, (date,) or (cohort, date), and results are (cohort, date).
    """

    process: Force
    """Real-world. Its parameters are (cohort, 1), as are `force` and `lifetime`."""
    force: Floats
    lifetime: Floats
    table_force: Floats
    """(cohort, year from today), and 0 in the one or more years past its lifetime."""

    def integral(self, dates: Floats) -> Floats:
        """Of the shift, from today."""
        dates = np.minimum(dates, self.lifetime)
        level, slope = self.process.log_survival(dates)
        return np.asarray(level - slope * self.force + self._table(dates)[0])

    def onto_steps(self, steps: Floats, dates: Floats) -> Floats:
        """`Force.steps` between these dates, with the shift in each hazard and in the years lived.

        The shift jumps on birthdays, so the rule for the years lived is given the weight that makes
        their real-world mean the table's.
        """
        years, inside = np.diff(dates), np.minimum(dates, self.lifetime)
        (hazard, expectation), slope = self._table(inside), self.process.log_survival(inside)[1]
        a, b, s = self.process.a, self.process.b, self.process.s
        among_survivors = self.force * (1 + b * slope - (s * slope) ** 2 / 2) + a * slope
        at_end = years / 2 + years**2 / 12 * among_survivors[:, 1:]
        shifted = steps.copy()
        shifted[:, :, 5] += np.diff(self.integral(dates))
        shifted[:, :, 6] = expectation[:, :-1] + years**2 / 12 * among_survivors[:, :-1]
        shifted[:, :, 6] -= np.exp(-np.diff(hazard)) * (expectation[:, 1:] + at_end)
        return shifted

    def annuity_levels(self, date: float) -> Floats:
        """(cohort, node): what to add to the levels of `Force.annuity_terms` for the rest of life after `date`.

        The table's survival has a kink on each birthday, so the weights are scaled to integrate it exactly.
        """
        start = np.minimum(date, self.lifetime)
        nodes, weights = _quadrature(self.lifetime - start)
        hazard, expectation = self._table(start)
        by_rule = (weights * np.exp(hazard - self._table(start + nodes)[0])).sum(axis=1, keepdims=True)
        scale = np.divide(expectation, by_rule, out=np.ones_like(by_rule), where=by_rule > 0)
        return np.asarray(self.integral(start) - self.integral(start + nodes) + np.log(scale))

    def _table(self, dates: Floats) -> tuple[Floats, Floats]:
        """The table's integrated force to each date, and the expectation of life at it."""
        forces, year = self.table_force, dates.astype(np.int64)
        covered = np.arange(forces.shape[1]) < self.lifetime
        before = np.cumsum(forces, axis=1) - forces
        next_birthday = np.zeros_like(forces)
        for k in range(forces.shape[1] - 1, 0, -1):
            next_birthday[:, k - 1] = (
                covered[:, k] * exprel(-forces[:, k]) + np.exp(-forces[:, k]) * next_birthday[:, k]
            )
        force, hazard, later = (np.take_along_axis(x, year, axis=1) for x in (forces, before, next_birthday))
        left = np.minimum(year + 1, self.lifetime) - dates
        return hazard + force * (dates - year), left * exprel(-force * left) + np.exp(-force * left) * later
