"""The guide as a loss of the drivers alone, for a split by risk.

The guide that steers a run need only be good near the quantile. A split also needs the base and each risk alone, so
the guide is fitted once more, to the same scenarios wherever they lie.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import Point, as_floats, losses_at
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.fitting import fit_guide
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.polynomial import solve
from scrflow.tasks.proxy.regression import GROUPS


def _columns(guide: Guide, drivers: State) -> Floats:
    """(term + step, scenario)"""
    steps = np.zeros((len(guide.steps), count_of(drivers)))
    for amounts, step in zip(steps, guide.steps, strict=True):
        rows = np.flatnonzero(step.holds(drivers))
        amounts[rows] = step.amounts(drivers, rows)
    return np.vstack([guide.basis.design(drivers), steps])


@dataclass(frozen=True)
class GuideLoss:
    guide: Guide
    drivers: tuple[str, ...]
    value0: float
    refits: Floats
    """(refit, term + step): how the fit's coefficients, and the sizes of its steps, move without each set of rows."""

    @classmethod
    def fit(cls, drivers: State, halves: Floats, weights: Floats, degree: int | None, value0: float) -> "GuideLoss":
        """The arguments are as for `fit_guide`."""
        guide = fit_guide(drivers, tuple(drivers), halves, weights, degree)
        rows = np.vstack([_columns(guide, drivers), halves.mean(axis=0) - guide(drivers)]) * np.sqrt(weights)
        sets = np.array([rows[:-1, i::GROUPS] @ rows[:, i::GROUPS].T for i in range(GROUPS)])
        whole, *others = (solve(s[:, :-1], s[:, -1]) for s in (sets.sum(axis=0), *(sets.sum(axis=0) - sets)))
        return cls(guide, tuple(drivers), value0, np.array(others) - whole)

    def __call__(self, model: Model, drivers: State, state: State | None = None, *, refits: bool = False) -> Floats:
        own = as_floats(drivers, self.drivers)
        values = self.guide(own)[None]
        if refits:
            values = values + np.pad(self.refits, ((1, 0), (0, 0))) @ _columns(self.guide, own)
        return losses_at(model, own, state, values, np.array([self.value0]))

    def holding(self, held: Point) -> Self:
        return self
