"""A distribution that is given as a sample, as weighted values, or as a table of quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError


def _could_be_masses(chances: Floats) -> bool:
    return bool(len(chances) > 2 and chances.min() > 0 and abs(chances.sum() - 1) < 1e-6)


@dataclass(frozen=True, eq=False)
class Empirical:
    values: Floats
    """Rising."""
    probabilities: Floats | None
    """The chance of each value or less. None if the values are an equally likely sample."""

    @classmethod
    def of(cls, values: Sequence[float], probabilities: Sequence[float] | None, where: str) -> "Empirical":
        """In any order. `where` is what errors call it."""
        if min(values) == max(values):
            raise InputError(f'{where}: every value is {values[0]:g}. For a constant, use the distribution "fixed".')
        if probabilities is None:
            return cls(np.sort(values), None)
        if len(probabilities) != len(values):
            raise InputError(f"{where}: there are {len(values):,} values and {len(probabilities):,} probabilities.")
        if wrong := [p for p in probabilities if not 0 <= p <= 1]:
            raise InputError(f"{where}: expected probabilities from 0 to 1, found {wrong[0]:g}. Write 99.5% as 0.995.")
        order = np.lexsort((values, probabilities))
        rising, chances = np.array(values)[order], np.array(probabilities)[order]
        are_masses = _could_be_masses(chances)
        if are_masses or (np.diff(rising) < 0).any():
            raise InputError(
                f"{where}: each probability must be the chance of its value or less, so the two rise together. These "
                + ("sum to 1, as the chances of single values do." if are_masses else "do not.")
            )
        return cls(rising, chances)

    @classmethod
    def of_quantiles(cls, values: Floats, probabilities: Floats, where: str) -> "Empirical":
        """For chances that are known to be cumulative, even if they happen to sum to 1."""
        if _could_be_masses(probabilities):  # the same distribution, in a form that `of` cannot mistake
            values, probabilities = np.append(values, values.min()), np.append(probabilities, 0.0)
        return cls.of(values.tolist(), probabilities.tolist(), where)

    @classmethod
    def of_weights(cls, values: Floats, weights: Floats, where: str) -> "Empirical":
        """Each value has a chance in proportion to its weight, and nothing lies between two values."""
        values, weights = values[weights > 0], weights[weights > 0]
        if not np.ptp(weights):
            return cls.of(values.tolist(), None, where)
        order = np.argsort(values, kind="stable")
        edges = np.append(0.0, np.cumsum(weights[order]))
        # As a table of quantiles, each value is a flat step from the chance of less to the chance of it or less.
        return cls.of(np.repeat(values[order], 2).tolist(), np.repeat(edges / edges[-1], 2)[1:-1].tolist(), where)

    def quantile(self, chance: Floats) -> Floats:
        """A table is joined by straight lines, and is flat beyond its ends."""
        if self.probabilities is not None:
            return np.interp(chance, self.probabilities, self.values)
        return self.values[np.minimum((chance * len(self.values)).astype(np.int64), len(self.values) - 1)]

    def bounded(self) -> "Empirical":
        """The same distribution, with its ends stated as the least and the most that can happen."""
        if self.probabilities is None:
            return self
        return Empirical(np.pad(self.values, 1, "edge"), np.pad(self.probabilities, 1, constant_values=(0, 1)))

    @property
    def unseen(self) -> float:
        """The larger of the chances, at either end, about which it says nothing."""
        if self.probabilities is None:
            return 1 / len(self.values)
        return float(max(self.probabilities[0], 1 - self.probabilities[-1]))
