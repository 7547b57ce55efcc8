"""The plan of a guided round, and how large the next one should be."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrflow.pipeline.methods.guided import sizes
from scrflow.pipeline.methods.rounds import Round
from scrflow.tasks.arrays import Floats, power_of_two
from scrflow.tasks.guided.design import GenerationDesign
from scrflow.tasks.guided.outlay import FEWEST_ROWS, MOST_ROWS, MOST_SURVEY_SHARE


@dataclass(frozen=True, kw_only=True)
class GuidedRound(Round):
    generation: int
    design: GenerationDesign
    outer: int
    """Scenarios that the guide values."""
    aimed: int
    survey: int
    """Rows of each kind."""
    today: int

    @property
    def aimed_paths(self) -> int:
        return self.aimed * self.design.inner

    @property
    def survey_paths(self) -> int:
        return self.survey * self.design.survey_paths

    @property
    def paths(self) -> int:
        """Of the generation."""
        return self.aimed_paths + self.survey_paths


def row_counts(
    design: GenerationDesign, total: int, survey_paths: float, held: tuple[int, int] = (0, 0)
) -> tuple[int, int]:
    """The aimed rows and the survey rows that `total` paths pay for, never fewer than are `held`."""
    room = total - max(held[0], FEWEST_ROWS) * design.inner
    survey = max(int(min(survey_paths, room)) // design.survey_paths, held[1], 2)
    return max((total - survey * design.survey_paths) // design.inner, held[0]), survey


class Shares(NamedTuple):
    """Paths."""

    aimed: float
    survey: float
    today: float


@dataclass(frozen=True)
class Needs:
    """What the last round leaves to be done."""

    allowed: float
    """The half-width that the tolerance allows; 0 without one."""
    errors: tuple[float, ...]
    """As half-widths: from the guide's scenarios, the aimed rows, the survey, and today's value."""
    survey_paths: float
    """Those with which an event that could be missed would no longer matter."""
    is_sound: bool
    """Whether more of the same rows would do."""
    most_outer: int
    """The scenarios that the guide may value."""
    least_growth: float
    """Of both kinds of row."""

    def guide_error_left(self, last: GuidedRound) -> float:
        """Once the guide has the scenarios that the tolerance calls for, if it may have more."""
        if last.outer >= self.most_outer:
            return self.errors[0]
        outer = self._scenarios_beside(self.allowed, last, last.outer, self.most_outer)
        return min(self.errors[0] * (last.outer / outer) ** sizes.GAIN_POWER, sizes.GUIDE_ERROR_SHARE * self.allowed)

    def _scenarios_beside(self, others: float, last: GuidedRound, fewest: int, most: int) -> int:
        """The power of two that gives the guide's error at most its share of these other errors."""
        excess = min(self.errors[0] / (sizes.GUIDE_ERROR_SHARE * max(others, 1e-300)), 1e6)
        return power_of_two(2 * min(last.outer * excess**sizes.GROWTH_POWER, most), fewest, max(most, fewest))

    def _best(self, last: GuidedRound, left: int) -> Shares:
        """For more of the same: paths in proportion to sqrt(variance x cost), which minimises their sum."""
        from scipy.optimize import brentq  # slow to import

        held = np.array([last.aimed_paths, last.survey_paths, last.today], np.float64)
        roots = np.array(self.errors[1:]) * np.sqrt(held)
        least = held * [self.least_growth, self.least_growth, 1]
        least[1] = max(least[1], min(self.survey_paths, held[1] + left * MOST_SURVEY_SHARE))
        shape = roots / (roots.sum() or 1.0) if roots.any() else np.array([1.0, 0, 0])
        room = self.allowed**2 / sizes.MARGIN - self.guide_error_left(last) ** 2

        def wanted(total: float) -> Floats:
            return np.asarray(np.maximum(shape * total, least))

        def unspent(total: float) -> float:
            return float(held.sum() + left - wanted(total).sum())

        def excess_variance(total: float) -> float:
            return float((roots**2 / np.maximum(wanted(total), 1)).sum() - room)

        total = brentq(unspent, 0, 2 * (held.sum() + left)) if unspent(0) > 0 else 0.0
        if self.allowed and excess_variance(total) <= 0:
            total = brentq(excess_variance, 0, total) if excess_variance(0) > 0 else 0.0
        return Shares(*wanted(total).tolist())

    def paths(self, last: GuidedRound, left: int) -> tuple[Shares, bool]:
        """Those after the next round, and whether its generation is the same one."""
        best, size = self._best(last, left), last.paths + last.today
        fits = best.aimed <= MOST_ROWS * last.design.inner and best.survey <= MOST_ROWS * last.design.survey_paths
        afresh = sizes.REFIT_GAIN * best.aimed + max(sizes.REFIT_GAIN * best.survey, self.survey_paths)
        is_cheaper = best.aimed + best.survey - last.paths <= afresh
        if (fits and is_cheaper and self.is_sound) or left < sizes.LAST_ROUND * size:
            return best, True
        rows = min(max(afresh, last.paths * (1 if self.is_sound else sizes.LEAST_GROWTH)), size * sizes.MOST_GROWTH)
        today = max(best.today * min(rows / afresh, 1.0), last.today)
        most = left - (today - last.today)
        if rows > most / sizes.LAST_ROUND or (not self.allowed and rows == afresh):
            rows = most
        elif not self.allowed:
            rows = min(rows, most * sizes.INTERIM_SHARE)
        survey = min(max(self.survey_paths, last.survey_paths), MOST_SURVEY_SHARE * rows)
        return Shares(rows - survey, survey, today), False

    @property
    def guide_leads(self) -> bool:
        """Whether the guide's scenarios give so much of the error that a round of them alone is worth having."""
        return self.errors[0] > sizes.LEADING_GUIDE_ERROR * math.hypot(*self.errors[1:])

    def guide_scenarios(self, last: GuidedRound, plan: GuidedRound) -> int:
        """They cost no inner path, so there are enough of them to keep their share of the error small."""
        _, aimed, survey, of_today = self.errors
        of_rows = math.hypot(aimed, survey) / (plan.paths / last.paths) ** sizes.GAIN_POWER
        others = math.hypot(of_rows, of_today * math.sqrt(last.today / (plan.today or 1)))
        most = min(self.most_outer, max(last.outer, plan.paths) * sizes.MOST_GROWTH)
        fewest = last.outer if plan.generation == last.generation else sizes.FEWEST_GUIDE_SCENARIOS
        return self._scenarios_beside(max(others, self.allowed), last, fewest, most)
