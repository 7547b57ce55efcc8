"""What the software's answers lead one to expect of each other: a rough fit that wrong values cannot bend.

It is stiff on purpose. Software may fail wherever a driver passes some level, and those rows must stand out so that
they are asked for again. The hinges of `RobustFit`, which judges files, would follow them.
"""

from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers

GAP = 3.0
"""A distance from the trend stands apart if it is this many times the next smaller one."""

_KEPT, _STEPS = 0.75, 4  # least trimmed squares (Rousseeuw 1984): the share of rows that is fitted, and the refits
_FITTED_ROWS = 2048  # of a hand-off, so that a large one in the tail does not outweigh the first
_ROWS_PER_TERM = 8
_NEAR_SHARE, _FEWEST_NEAR = 0.1, 16
_LEAST_GAP_START = 0.5  # in spreads; where the fit is all but exact, a kink must not count as a gap


def spread_of(values: Floats) -> float:
    """The standard deviation of a normal sample with these quartiles."""
    low, high = np.quantile(values, [0.25, 0.75])
    return float(high - low) / 1.349


def distinct(values: Floats) -> Integers:
    """The first row with each value. Error codes and zero payoffs repeat, and so count once."""
    return np.sort(np.unique(values, return_index=True)[1])


def evenly(rows: Integers, count: int) -> Integers:
    """At most `count`, from the middles of equal parts."""
    return rows if len(rows) <= count else rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]


def reach(distances: Floats, spread: float) -> float:
    """The largest ordinary distance from the trend: the last one before a gap.

    Only a gap counts, so noise may be as skewed and heavy-tailed as it likes.
    """
    start = max(float(np.quantile(distances, _KEPT, method="lower")), _LEAST_GAP_START * spread)
    chain = np.concatenate([[start], np.sort(distances[distances > start]), [np.inf]])
    return float(chain[np.argmax(chain[1:] / GAP > chain[:-1])])


@dataclass(frozen=True)
class Trend:
    """A constant, then each driver and its square, as far as there are rows to fit them."""

    centre: Floats
    deviations: Floats
    coefficients: Floats
    rows: int
    """That it was fitted on."""
    spread: float
    """How much the expected value differs between scenarios."""

    def _standardised(self, inputs: Floats) -> Floats:
        return np.asarray((inputs - self.centre) / np.where(self.deviations > 0, self.deviations, np.inf))

    def outlying(self, inputs: Floats) -> Floats:
        """How far out each row's furthest driver lies."""
        return np.asarray(np.abs(self._standardised(inputs)).max(axis=1))

    def _terms(self, inputs: Floats, count: int) -> Floats:
        z = self._standardised(inputs)
        return np.column_stack([np.ones(len(z)), z, z**2])[:, :count]

    def __call__(self, inputs: Floats) -> Floats:
        parts = np.array_split(inputs, len(inputs) // _FITTED_ROWS + 1)
        return np.concatenate([self._terms(part, len(self.coefficients)) @ self.coefficients for part in parts])

    @classmethod
    def fit(cls, inputs: Floats, values: Floats, hand_offs: Integers) -> "Trend":
        """`inputs` are (row, driver)."""
        rows, drivers = distinct(values), inputs.shape[1]
        samples = [evenly(rows[hand_offs[rows] == number], _FITTED_ROWS) for number in np.unique(hand_offs[rows])]
        rows = np.concatenate(samples)
        count = next((n for n in (1 + 2 * drivers, 1 + drivers) if _ROWS_PER_TERM * n <= len(rows)), 1)
        frame = cls(inputs[rows].mean(axis=0), inputs[rows].std(axis=0), np.zeros(count), len(rows), 0.0)
        terms, values, hand_offs = frame._terms(inputs[rows], count), values[rows], hand_offs[rows]

        def fitted(limit: float, distances: Floats) -> tuple[Floats, Floats, float]:
            kept = distances <= limit
            coefficients = np.linalg.lstsq(terms[kept].T @ terms[kept], terms[kept].T @ values[kept])[0].astype(float)
            expected = terms @ coefficients
            return (
                coefficients,
                np.abs(values - expected),
                max(spread_of(expected[hand_offs == n]) for n in {*hand_offs}),
            )

        distances, spread = np.abs(values - np.quantile(values, 0.5, method="lower")), 0.0
        for _ in range(_STEPS):
            _, distances, spread = fitted(float(np.quantile(distances, _KEPT, method="lower")), distances)
        coefficients, _, spread = fitted(reach(distances, spread), distances)
        return cls(frame.centre, frame.deviations, coefficients, len(rows), spread)

    def at(self, point: Floats, inputs: Floats, values: Floats) -> tuple[float, float]:
        """The value at one point, corrected by the nearest of these rows, and its standard error."""
        distances = ((self._standardised(inputs) - self._standardised(point)) ** 2).sum(axis=1)
        near = np.argsort(distances)[: max(int(_NEAR_SHARE * len(values)), _FEWEST_NEAR)]
        errors = values[near] - self(inputs[near])
        return float(self(point[None])[0] + errors.mean()), float(errors.std() / np.sqrt(len(near)))
