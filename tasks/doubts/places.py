"""Whether the drivers tell a group of rows from the others, as they do the rows of a true jump."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.signs import Mask


def normal_scores(values: Floats, among: Floats | None = None) -> Floats:
    """Of the values' ranks among themselves, or `among` others."""
    levels, counts = np.unique(values if among is None else among, return_counts=True)
    return np.asarray(np.interp(values, levels, ndtri((np.cumsum(counts) - counts / 2) / counts.sum())))


class RowPlaces:
    def __init__(self, inputs: Floats) -> None:
        self._inputs = inputs
        self.scores = np.array([normal_scores(column) for column in inputs], dtype=np.float32)
        """(driver, row)"""

    @cached_property
    def _features(self) -> Floats:
        """How high and how far out each row lies in each driver, made uncorrelated and of variance 1."""
        features = np.vstack([self.scores, *(normal_scores(np.abs(row)).astype(np.float32) for row in self.scores)])
        features -= features.mean(axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(features @ features.T / features.shape[1])
        return np.asarray(axes / np.sqrt(np.maximum(variances, 0.05)) @ axes.T @ features)

    def explain(self, rows: Integers, among: Mask | None = None, chance: float = 0.003) -> bool:
        """Whether the rows lie together, as rows picked at random would with about that `chance`. One never does."""
        features = self._features if among is None else self._features[:, among]
        if not 1 < len(rows) < (count := features.shape[1]):
            return False
        shifts = (self._features[:, rows].mean(axis=1) - features.mean(axis=1)) / np.maximum(features.std(axis=1), 0.2)
        squares = np.sort(shifts.astype(np.float64) ** 2)[::-1] * len(rows) / (1 - len(rows) / count)
        # The chi-squared test of the largest shifts, with Bonferroni's allowance for the ways to choose so many.
        taken = np.arange(1, len(squares) + 1)
        ways = gammaln(len(squares) + 1) - gammaln(taken + 1) - gammaln(len(squares) - taken + 1)
        chances = np.log(chdtrc(taken, np.cumsum(squares)) + 1e-300) + ways
        return bool(chances[: len(squares) // 2].min() < np.log(chance))

    def lie_with(self, rows: Integers, inputs: Floats) -> Mask:
        """Which of the points `inputs` lie where the `rows` do, if those have a corner to themselves."""
        shift = self.scores[:, rows].mean(axis=1)
        along = (direction := shift * np.abs(shift)) @ self.scores
        share = np.mean(along > np.quantile(along[rows], 0.25))
        if share > max(0.1, 2 * len(rows) / len(along)) or not self.explain(rows):
            return np.zeros(inputs.shape[1], dtype=bool)
        scores = np.array([normal_scores(*pair) for pair in zip(inputs, self._inputs, strict=True)])
        return np.asarray(direction @ scores > min(np.quantile(along, 0.9), np.quantile(along[rows], 0.05)))
