"""Wild values in a fitting file.

A fitting value may be one path's: skewed, heavy-tailed, noisier in some states than in others, and tied at a payoff of
0. So no test here assumes a law for the noise. Each looks for a pattern that noise does not make, and then asks
whether the drivers tell which rows have it, as they do for a true jump.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.fit import RobustFit
from scrflow.tasks.doubts.places import RowPlaces, normal_scores
from scrflow.tasks.doubts.runs import PARTS, RUN_SCORE, SHORTEST_RUN, best_run, sharpest_run
from scrflow.tasks.doubts.signs import (
    Doubt,
    Mask,
    beyond_gaps,
    doubts_of,
    is_round,
    other_sizes,
    spread,
    turned_run,
)

_SLIGHT = 0.05  # of the values' spread: a residual that is too small to matter
_LARGEST_JUMP = 200.0  # in spreads; the drivers excuse nothing larger
_BEYOND_DOUBT = 1e-8  # the chance at which the drivers excuse rows that look like a known fault
_MULTIPLES = ((-1, 0, -2), (10, 3.5, 30), (100, 30, 300), (0.1, 0.3, -0.1))  # each with a nearer and a further one
_BY_CHANCE = 1e-5  # of a count of rows


class FittingCheck:
    def __init__(self, inputs: Floats, values: Floats) -> None:
        self.inputs, self.values = inputs, np.clip(values, -1e100, 1e100)
        self.fit, self.places = RobustFit.of(inputs, self.values), RowPlaces(inputs)
        self.expected = self.fit(inputs)
        self.residuals = self.values - self.expected
        self.noise = float(np.quantile(np.abs(self.residuals), 0.68))
        """The standard deviation, were the noise normal."""
        self.spread = max(spread(self.expected), 2 * self.noise) or float(np.abs(np.median(values))) or 1.0
        self.floor = _SLIGHT * self.spread

    def _is_jump(self, rows: Integers) -> bool:
        """Whether the drivers explain these outliers, alone or with those that are nearly as far off."""
        sizes = np.abs(self.residuals[rows])
        if np.median(sizes) > _LARGEST_JUMP * self.spread:
            return False
        scaled = self.residuals / self.residuals[rows[sizes.argmin()]]
        alike = np.union1d(rows, np.flatnonzero(scaled > 1 / 3))
        is_among = len(alike) > 3 * len(rows) and self.places.lie_with(alike, self.inputs[:, rows]).all()
        return bool(is_among) or self.places.explain(rows)

    def _outliers(self) -> list[Doubt]:
        wrong = np.zeros(len(self.values), dtype=bool)
        for side in (1, -1):
            for rows in beyond_gaps(side * self.residuals, self.floor):
                sizes = np.abs(self.residuals[rows]) / self.spread
                matters = sizes.max() > 0.5 or sizes.sum() > 0.002 * len(wrong)
                is_clear = np.median(side * self.residuals[rows]) > 4 * self.noise
                wrong[rows] |= is_clear and matters and not self._is_jump(rows)
        return doubts_of(wrong, "far from what the other rows imply, and the drivers do not explain it")

    def _second_hump(self) -> list[Doubt]:
        """More residuals lie beyond four times a size than between it and that, and far beyond the usual values."""
        sizes, usual = np.abs(self.residuals), np.quantile(np.unique(np.abs(self.values)), 0.6)
        for low in (3 * self.noise + self.floor) * 2.0 ** np.arange(12):
            far, between = np.flatnonzero(sizes > 4 * low), np.count_nonzero((sizes > low) & (sizes <= 4 * low))
            if _outnumbers(len(far), between) and np.median(sizes[far]) > 20 * usual and not self._is_jump(far):
                return [Doubt(far, "far from what the other rows imply, and the drivers do not explain it")]
        return []

    def _thousandfold(self) -> list[Doubt]:
        """Heavy noise excuses a wide gap, but not before a value that would be an ordinary one in other units."""
        sizes = np.abs(self.values)
        second, largest = np.sort(sizes)[-2:]
        if largest <= 4 * second or largest / 1000 < np.quantile(sizes[sizes > 0], 0.25):
            return []
        wrong = (sizes == largest) & (sizes > 100 * np.abs(self.expected))
        return doubts_of(wrong, "far beyond all others, as if in other units")

    def _round_extremes(self) -> list[Doubt]:
        """Among values with many digits, a round one needs no gap: it is enough that no other is as far off."""
        suspect, wrong = is_round(self.values), np.zeros(len(self.values), dtype=bool)
        if suspect.mean() < 0.4 and len(np.unique(self.values[~suspect])) > 0.9 * np.count_nonzero(~suspect):
            for side in (1, -1):
                limit = max((side * self.residuals[~suspect]).max(), 4 * self.noise) + 2 * self.floor
                wrong |= suspect & (side * self.residuals > limit) & self._is_alone(suspect)
        return doubts_of(wrong, "round, and further from what the other rows imply than any other")

    def _is_alone(self, suspect: Mask) -> Mask:
        """A payoff's floor has values just above it. A code has none near, or else is rare."""
        others, alone = self.values[~suspect], np.zeros(len(suspect), dtype=bool)
        for value in np.unique(self.values[suspect]):
            same = self.values == value
            if same.sum() < 3 or np.abs(others - value).min() > self.floor:
                alone |= same
        return alone

    def _is_payoff(self, same: Mask) -> bool:
        """Whether the rows that share a value are those which the fit puts nearest to it, or beyond it."""
        value, others = np.median(self.values[same]), self.values[~same]
        if np.abs(others - value).min() > 2 * self.floor + self.noise:
            return False
        is_floor, is_cap = others.min() > value, others.max() < value
        gap = self.expected if is_floor else -self.expected if is_cap else np.abs(self.expected - value)
        nearness, count = -normal_scores(gap)[same].mean(), same.sum()
        is_near = nearness * np.sqrt(count / (1 - same.mean())) > min(3.0, 0.6 * np.sqrt(count))
        return bool(is_near or same.mean() > 0.4) if is_floor or is_cap else bool(is_near and nearness > 0.3)

    def _matters(self, same: Mask) -> bool:
        sizes = np.abs(self.residuals[same])
        return bool(same.sum() >= 3 and sizes.mean() > 2 * self.floor and sizes.sum() > 4e-4 * self.spread * len(same))

    def _repeats(self) -> list[Doubt]:
        """One value in many rows. Rounded values repeat too, but then so do their neighbours."""
        levels, counts = np.unique(self.values, return_counts=True)
        wrong = np.zeros(len(self.values), dtype=bool)
        for i in np.argsort(-counts)[: 8 if len(levels) > 20 else 0].tolist():
            usual = np.median(np.delete(counts, i)[max(i - 5, 0) : i + 5])
            same = self.values == levels[i]
            is_heap = counts[i] > (2 if len(levels) > 0.98 * (len(same) - counts[i]) else 3 * usual + 8)
            is_one_scenario = not np.ptp(self.inputs[:, same], axis=1).any()
            if is_heap and not is_one_scenario and self._matters(same) and not self._is_payoff(same):
                wrong |= same
        return doubts_of(wrong, "the same in scenarios that should differ")

    def _near_zero(self) -> list[Doubt]:
        """Rows in larger units, among values that pass through 0."""
        sizes = np.abs(self.values)
        usual = np.quantile(sizes, 0.75)
        for limit in (usual / 300, usual / 30):
            tiny, next_up = (sizes > 0) & (sizes < limit), np.count_nonzero((sizes >= limit) & (sizes < 4 * limit))
            if _outnumbers(int(tiny.sum()), next_up, 1 / 3) and self._matters(tiny) and not self._is_payoff(tiny):
                return doubts_of(tiny, "close to 0, as if in other units")
        return []

    def _multiples(self) -> list[Doubt]:
        """More rows lie at a multiple of the fit than half way there, or as far beyond."""
        sizes, is_off = np.abs(self.expected), (np.abs(self.residuals) > 3 * self.noise) & (self.values != 0)
        width = np.minimum(0.5, (2 * self.noise + self.floor) / np.maximum(sizes, self.floor))
        for deviations, (factor, *rivals) in itertools.product((1.5, 3, 6), _MULTIPLES):
            clear = sizes > deviations * self.noise + self.floor
            ratios = self.values / np.where(clear, self.expected, np.inf)
            at, *beside = (
                clear & is_off & (np.abs(ratios - middle) < width * abs(middle if factor > 1 else factor))
                for middle in (factor, *rivals)
            )
            is_heap = _outnumbers(int(at.sum()), max(map(np.count_nonzero, beside)))
            if is_heap and not self.places.explain(np.flatnonzero(at), clear, _BEYOND_DOUBT):
                return doubts_of(at, f"about {factor:g} times what the other rows imply")
        return []

    def _shifted_run(self, order: Integers) -> list[Doubt]:
        """A run of rows that is off as a whole, in its level or in a slope, though its scenarios are like the rest."""
        count, steps = len(order), np.diff(self.values[order])
        if count < 50 or max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9:  # sorted by value
            return []
        limit = np.quantile(np.abs(self.residuals), 0.9) * 3 + self.floor
        left = np.clip(self.residuals, -limit, limit)[order]
        slopes = np.vstack([np.ones(count), normal_scores(self.expected), self.places.scores[:12]])[:, order]
        scores = slopes * left
        scores -= scores.mean(axis=1, keepdims=True)
        start, stop, row, score = best_run(scores)
        if score < RUN_SCORE:
            return []
        near = np.arange(-count // PARTS - 1, count // PARTS + 2, 1 + count // PARTS**2)
        start, stop = sharpest_run(scores[row], np.unique(np.clip([start + near, stop + near], 0, count)))
        inside = (np.arange(count) >= start) & (np.arange(count) < stop)
        shift = abs(scores[row, inside].mean() - scores[row, ~inside].mean())
        rows = np.sort(order[min(inside, ~inside, key=np.count_nonzero)])
        if len(rows) < SHORTEST_RUN or shift < 2 * self.floor or self.places.explain(rows, chance=_BEYOND_DOUBT):
            return []
        return [Doubt(rows, "in a part of the file that is off as a whole, as if in other units or of the other sign")]

    def doubts(self, orders: Sequence[Integers]) -> list[Doubt]:
        """`orders` are those of the rows in each file. One fault can fail several tests, the plainest of them first."""
        found = other_sizes(self.values)
        for order in orders:
            found += [Doubt(np.sort(order[doubt.rows]), doubt.reason) for doubt in turned_run(self.values[order])]
        found = found or self._round_extremes() + self._repeats() + (
            self._outliers() or self._second_hump() or self._thousandfold()
        )
        runs = [doubt for order in orders for doubt in self._shifted_run(order)]
        return found + runs[:1] + self._near_zero() + self._multiples()


def _outnumbers(count: int, rivals: int | np.intp, share: float = 0.5) -> bool:
    """Whether `count` is more than its `share` of both together, beyond chance."""
    return count > 0 and bool(bdtrc(count - 1, count + rivals, share) < _BY_CHANCE)
