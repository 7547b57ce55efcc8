"""The deterministic shift of the force of mortality that makes real-world survival the life table's.

    force(t) = m(t) + shift(t)        exp(-integral of shift to t) = table's survival(t) / survival(t | m today)

It is the same under both measures, and multiplies every survival by a known factor, so the closed form stays.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from scrflow.tasks.arrays import Floats
from scrflow.tasks.models.portfolio.mortality import Force, quadrature


@dataclass(frozen=True, eq=False)
class Shift:
    """Dates are years from today, (date,) or (cohort, date), and results are (cohort, date)."""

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
        nodes, weights = quadrature(self.lifetime - start)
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
