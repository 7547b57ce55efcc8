"""Rates, discount factors and returns, step by step from today."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.actuarial.hull_white import HullWhite, bond_line
from scrflow.tasks.arrays import Floats


@dataclass(frozen=True, eq=False)
class ScenarioTable:
    """Row t is the step from times[t] to times[t + 1]. The other axes are the paths'."""

    times: Floats
    """(steps + 1,), in years from today."""
    rates: Floats
    """(steps, ...): what cash earns in each step, a year, continuously compounded."""
    discount_factors: Floats
    """(steps + 1, ...): from each time to today. Row 0 is 1."""
    returns: Mapping[str, Floats]
    """{fund: (steps, ...)}: the total return in each step, 0.01 for 1%."""
    _model: HullWhite

    def log_bond(self, years: float) -> Floats:
        """(steps, ...): the log price, at the start of each step, of 1 paid `years` later."""
        prices = np.empty(self.rates.shape)
        for step, (start, end) in enumerate(zip(self.times[:-1], self.times[1:], strict=True)):
            shift = shift_of(self._model, self.rates[step] * (end - start), end - start, start)
            prices[step] = self._model.log_bond(shift, years, time=start)
        return prices


def shift_of(rates: HullWhite, log_growth: Floats, years: float, time: float) -> Floats:
    """The rate shift at `time`, given the log of what cash grows by in the `years` after it."""
    intercept, slope = bond_line(rates, years, time)
    return (log_growth + intercept) / slope


def accumulated(steps: Floats) -> Floats:
    """(steps + 1, ...): the sums of the first 0, 1, 2, ... rows."""
    sums = np.zeros((len(steps) + 1, *steps.shape[1:]))
    np.cumsum(steps, axis=0, out=sums[1:])
    return sums
