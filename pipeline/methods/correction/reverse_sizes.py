"""The rounds of a reverse stress as a store holds them, and how large they are."""

import math
from dataclasses import dataclass

from scrflow.pipeline.methods.forecast import short_digest
from scrflow.pipeline.methods.method import Engine, decided_in_turn
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.correction.reverse.rays import AT_ONCE
from scrflow.tasks.correction.reverse.search import MOST_CAUSES
from scrflow.tasks.stored import Stored

_WEIGHT = 3  # other questions: it takes several samples, where the paths are at their noisiest
SET_SIZE = 4  # scenarios that share a row at the base
_RAY_SETS = 8
_FEWEST_SCENARIOS, _USUAL_SCENARIOS, _MOST_SCENARIOS = 128, 256, 2**12
_LEAST_PATHS = 2**12


@dataclass(frozen=True)
class ReverseRound(Stored):
    """It has a sample of scenarios, or one of points on rays, or both.

    Attributes:
        paths: Of all its rows.
        scenario_paths: Of a scenario, or 0 if it has none.
        point_paths: Of a point in one set, or 0 if it has none.
        is_early: Whether it was planned before the run had its SCR.
    """

    paths: int
    scenario_paths: int
    point_paths: int
    is_early: bool


def round_name(problem: Problem, number: int) -> str:
    asked = problem.asked.reverse
    assert asked is not None
    return f"round {number + 1} of reverse stress {short_digest(asked.key)}"


def stored_rounds(engine: Engine, problem: Problem) -> list[ReverseRound]:
    if problem.asked.reverse is None:
        return []
    return list(map(ReverseRound.from_document, decided_in_turn(engine, lambda number: round_name(problem, number))))


def reverse_weight(problem: Problem) -> int:
    """As how many questions it counts when paths are shared out."""
    return 0 if problem.asked.reverse is None else _WEIGHT


@dataclass(frozen=True)
class ReverseSizes:
    """`least` are the paths in half of a row."""

    problem: Problem
    least: int

    @property
    def _is_deterministic(self) -> bool:
        return self.problem.valuer.limits.is_deterministic

    @property
    def ray_sets(self) -> int:
        return 1 if self._is_deterministic else _RAY_SETS

    def sets(self, scenarios: int) -> int:
        return 1 if self._is_deterministic else scenarios // SET_SIZE

    def _row(self, wanted: float) -> int:
        return self.problem.valuer.limits.in_two_halves(wanted, self.least)

    @property
    def least_of_scenarios(self) -> int:
        return (_FEWEST_SCENARIOS + self.sets(_FEWEST_SCENARIOS)) * self._row(0)

    @property
    def least_of_points(self) -> int:
        return self.ray_sets * (1 + MOST_CAUSES * len(AT_ONCE)) * self._row(0)

    @property
    def least_paths(self) -> int:
        if self.problem.asked.reverse is None:
            return 0
        return max(self.least_of_scenarios + self.least_of_points, 0 if self._is_deterministic else _LEAST_PATHS)

    def stored_paths(self, engine: Engine) -> int:
        """That it has taken, or must take at least."""
        rounds = stored_rounds(engine, self.problem)
        lacking = self.least_of_points if rounds and not rounds[-1].point_paths else 0
        return max(sum(own.paths for own in rounds) + lacking, self.least_paths)

    def of_scenarios(self, paths: float, wanted: float | None) -> tuple[int, int]:
        """How many, and the paths of each, within so many paths in all. Each would best have the `wanted`."""
        if self._is_deterministic:
            return int(min(max(paths - 1, _FEWEST_SCENARIOS), _MOST_SCENARIOS)), 1
        own = paths / (1 + 1 / SET_SIZE)
        scenarios = math.sqrt(own) if wanted is None else own / max(wanted, 1.0)
        each = self._row(own / min(max(scenarios, _USUAL_SCENARIOS), _MOST_SCENARIOS / 2))
        return min(max(2 * SET_SIZE * int(own / each / (2 * SET_SIZE)), _FEWEST_SCENARIOS), _MOST_SCENARIOS), each

    def of_points(self, paths: float, points: int) -> int:
        """The paths of each in one set."""
        return self._row(paths / self.ray_sets / (1 + points))
