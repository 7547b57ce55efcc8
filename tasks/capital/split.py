"""Splits a change in the loss among the risks, along the straight line from the base (Aumann and Shapley 1974).

A risk's part of l(x) - l(b) is the integral, along that line, of the rate at which its own drivers change l.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import Loss, Point, as_state
from scrflow.tasks.contract.model import Model

Risks: TypeAlias = Mapping[str, Sequence[str]]
"""The drivers of each risk. Every driver belongs to one."""

_NUMBERS_AT_ONCE = 2**20  # of the points that one call of the loss is given


def summing_to(parts: Floats, total: Floats) -> Floats:
    """Parts (..., part, n), with what they lack of their total (..., n) shared among them by size."""
    sizes = np.abs(parts) + ~parts.any(axis=-2, keepdims=True)
    lacking = total - parts.sum(axis=-2)
    return np.asarray(parts + sizes / sizes.sum(axis=-2, keepdims=True) * lacking[..., None, :])


@dataclass(frozen=True)
class RiskParts:
    """In each step of the line, a risk moves while the others stand at the step's middle.

    Differences take the place of derivatives, so a jump in one driver is not missed. Richardson's extrapolation from
    `steps` and twice as many is exact for polynomials up to degree 4, and otherwise errs as steps^-4.
    """

    loss: Loss
    base: Point
    risks: Risks
    steps: int
    refits: bool = True

    def __call__(self, model: Model, state: State) -> Floats:
        """(1 + refit, risk, scenario), or (1, risk, scenario) without `refits`."""
        at_once = max(_NUMBERS_AT_ONCE // (6 * self.steps * len(self.base)), 1)
        starts = range(0, count_of(state), at_once)
        tiles = ({name: state[name][start : start + at_once] for name in self.base} for start in starts)
        return np.concatenate([self._of_tile(model, tile) for tile in tiles], axis=2)

    def _rule(self) -> tuple[Floats, Floats, Floats]:
        """For each point: how far along the line the moving risk is, how far the others are, and its weight."""
        points = [
            ((step + end) / steps, (step + 0.5) / steps, weight if end else -weight)
            for steps, weight in ((self.steps, -1 / 3), (2 * self.steps, 4 / 3))
            for step in range(steps)
            for end in (0, 1)
        ]
        own, others, weights = np.array(points).T
        return own, others, weights

    def _of_tile(self, model: Model, state: State) -> Floats:
        own, others, weights = self._rule()
        moves = {name: state[name].astype(np.float64) - base for name, base in self.base.items()}

        def along(name: str, shares: Floats) -> Floats:
            return np.asarray(self.base[name] + np.outer(moves[name], shares).ravel())

        middles = {name: along(name, others) for name in self.base}
        total = self.loss(model, state, refits=self.refits) - self.loss(model, as_state(self.base), refits=self.refits)
        parts = np.zeros((len(total), len(self.risks), count_of(state)))
        for i, drivers in enumerate(self.risks.values()):
            if any(moves[name].any() for name in drivers):
                losses = self.loss(model, middles | {name: along(name, own) for name in drivers}, refits=self.refits)
                parts[:, i] = losses.reshape(len(total), -1, len(weights)) @ weights
        return summing_to(parts, total)
