"""What is to be corrected, the samples that each figure needs, and how large they are."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from scrflow.pipeline.methods.correction.reverse_sizes import ReverseSizes
from scrflow.pipeline.methods.forecast import short_digest
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import Point
from scrflow.tasks.capital.split import Risks
from scrflow.tasks.correction.sharing import MOST_VALUED
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stored import Stored

_FEWEST_SCENARIOS, _MOST_SCENARIOS = 128, 2**15  # fewer could not be refitted; the coordinator holds them all
_SET_SIZE = 4  # scenarios that share a row at the start
_FIRST_PATHS = 2**14  # of a figure, with a tolerance: enough to measure its errors
_LEAST_PATHS = 2**11
_SEARCHED, _SEARCH_FACTOR = 2**12, 4  # scenarios of a total's first sample, and its paths over another figure's


@dataclass(frozen=True)
class Size(Stored):
    """Of a case's sample. A figure's other samples follow from it."""

    scenarios: int
    paths: int


@dataclass(frozen=True)
class Question(Stored):
    """One figure, or a few that rest on the same samples. With no field, it asks for the loss at the base.

    Attributes:
        case: Whose VaR and shortfall are asked for.
        points: Whose losses are, beside the base's.
        risks: The drivers of each risk whose contribution is.
        units: Whether the contributions of a group's units are.
        beside: A case whose sample must have the same size, since the figure is a difference from it.
    """

    case: Case | None = None
    points: tuple[dict[str, float], ...] = ()
    risks: tuple[tuple[str, ...], ...] = ()
    units: bool = False
    beside: Case | None = None

    @property
    def is_split(self) -> bool:
        return bool(self.risks) or self.units

    @cached_property
    def key(self) -> str:
        return short_digest(self.document(), 12)


BASE, TOTAL, BY_UNIT = Question(), Question(Case()), Question(Case(), units=True)


@dataclass(frozen=True)
class Need:
    """A sample that a question needs. `count` is that of its picks, or for points of its sets."""

    kind: Literal["tail", "points", "lines", "today", "managed"]
    of: Question
    count: int
    paths: int
    rows: int
    """A row here has all of its `paths`, in two halves."""
    size: Size
    fit: str = ""
    """The proxy that picks it."""

    @property
    def is_sample(self) -> bool:
        """Otherwise it is of paths from today."""
        return self.kind not in ("today", "managed")

    @cached_property
    def name(self) -> str:
        whole = f" of {self.size.scenarios} x {self.size.paths}" if self.of.risks else ""
        return f"{self.kind} {self.of.key}{self.fit} {self.count} x {self.paths}{whole}"


def paths_of(needs: Iterable[Need]) -> int:
    return sum({need.name: need.rows * need.paths for need in needs}.values())


@dataclass(frozen=True)
class Sizing:
    """`least` are the paths in half of a row. `fit` names the proxy, if a store can hold several."""

    problem: Problem
    least: int
    fit: str = ""

    @classmethod
    def within(cls, problem: Problem, fit: str = "") -> "Sizing":
        """With as few as the valuer and the sampler allow."""
        limits = problem.valuer.limits
        return cls(problem, limits.least_paths if limits.gives_only_means else SAMPLERS[problem.sampler].unit, fit)

    @property
    def reverse(self) -> ReverseSizes:
        return ReverseSizes(self.problem, self.least)

    @property
    def _is_deterministic(self) -> bool:
        return self.problem.valuer.limits.is_deterministic

    def _paths(self, wanted: float) -> int:
        return self.problem.valuer.limits.in_two_halves(wanted, self.least)

    def sets(self, size: Size) -> int:
        return 1 if self._is_deterministic else REPLICATES * max(size.scenarios // (_SET_SIZE * REPLICATES), 1)

    def _size(self, paths: float, scenarios: float) -> Size:
        """With about so many paths in all, and at least so many scenarios if those allow."""
        if self._is_deterministic:
            return Size(int(min(max(paths, _FEWEST_SCENARIOS), _MOST_SCENARIOS)), 1)
        own = paths / (1 + 1 / _SET_SIZE)
        each = self._paths(own / min(max(scenarios, _FEWEST_SCENARIOS), _MOST_SCENARIOS / 2))
        return Size(_FEWEST_SCENARIOS * min(max(int(own / each / _FEWEST_SCENARIOS), 1), 2**8), each)

    def of(self, paths: float) -> Size:
        """Before anything is known of a figure's errors."""
        return self._size(max(paths, 0 if self._is_deterministic else _LEAST_PATHS), 3 * math.sqrt(paths))

    def first(self, question: Question, paths: float, most: float) -> Size:
        """Nothing else has looked for rare events if the total is asked for, so that takes many scenarios."""
        if question.key != TOTAL.key:
            return self.of(paths)
        return self._size(
            max(min(_SEARCH_FACTOR * paths, most), _LEAST_PATHS * (not self._is_deterministic)), _SEARCHED
        )

    @property
    def first_paths(self) -> int:
        return 2 * _FEWEST_SCENARIOS if self._is_deterministic else _FIRST_PATHS

    def grown(self, size: Size, factor: float, noise_share: float) -> Size:
        """More scenarios lessen misfit and noise alike. More paths are cheaper, and lessen the inner bias too."""
        scenarios = size.scenarios * min(max(2 * factor * (1 - noise_share), factor**0.25), factor)
        paths = factor * size.scenarios * size.paths * (1 if self._is_deterministic else 1 + 1 / _SET_SIZE)
        grown = self._size(paths, scenarios)
        return size if grown.scenarios <= size.scenarios and noise_share < 0.25 else grown

    def tail(self, case: Case, size: Size) -> Need:
        level = case.level or self.problem.level
        question = Question(replace(case, level=level))
        return Need("tail", question, size.scenarios, size.paths, size.scenarios + self.sets(size), size, self.fit)

    def points(self, points: Sequence[dict[str, float]], size: Size) -> Need:
        """Together they have at most as many paths as the case's sample."""
        sets, each = 1 if self._is_deterministic else REPLICATES, max(1 + len(points), _SET_SIZE)
        paths = self._paths(size.scenarios * size.paths / sets / each)
        return Need("points", Question(points=tuple(points)), sets, paths, sets * (1 + len(points)), size)

    def lines(self, risks: tuple[tuple[str, ...], ...], size: Size) -> Need:
        count = max(size.scenarios // (_SET_SIZE * (1 + len(risks) // 16)), 3 * REPLICATES)
        paths = self._paths(min(2 * size.scenarios / count / (1 + len(risks)), 1) * size.paths)
        question = Question(Case(level=self.problem.level), risks=risks)
        return Need("lines", question, count, paths, count * (1 + len(risks)), size, self.fit)

    def base(self, size: Size) -> Need | None:
        """None if today's value is the base's by definition."""
        problem, model = self.problem, self.problem.model
        if problem.value0 is not None:
            return self.points((), replace(size, scenarios=_SET_SIZE * size.scenarios))
        if problem.valuer.limits.gives_only_means or model.today_is_base:
            return None
        if model.dimension("today") < model.dimension("inner"):
            return self.points((), replace(size, scenarios=_SET_SIZE * size.scenarios))
        return self._from_today("today", BASE, size)

    def _from_today(self, kind: Literal["today", "managed"], question: Question, size: Size) -> Need:
        paths = self._paths(size.scenarios * size.paths / REPLICATES / 2)
        return Need(kind, question, REPLICATES, paths, 2 * REPLICATES, size)

    def managed(self, case: Case | None, size: Size) -> Need | None:
        """Today's value with and without a management decision, if the model simulates that."""
        is_simulated = self.problem.value0 is None and self.problem.drivers.can_be_managed
        return self._from_today("managed", Question(case), size) if case and case.managed and is_simulated else None

    def needs(self, question: Question, size: Size) -> list[Need]:
        if question.key == BASE.key:
            return [need] if (need := self.base(size)) else []
        needs = [self.tail(case, size) for case in (question.case, question.beside) if case]
        needs += filter(None, [self.managed(question.case, size)])
        if question.points:
            needs.append(self.points(question.points, size))
        return [*needs, self.lines(question.risks, size)] if question.risks else needs


def of_case(case: Case, *, is_anchored: bool, risks: Risks | None = None) -> Question:
    """A case that is like the run's own `is_anchored` on the run's SCR, if that has been corrected.

    A move of several `risks` also values each one's move alone.
    """
    points = [case.start] if case.start else []
    alone = [part for own in (risks or {}).values() if (part := {n: case.moved[n] for n in own if n in case.moved})]
    is_alike = case.alone is None and case.unit is None and case.level is None
    return Question(
        case, (*points, *(alone if len(alone) > 1 else ())), beside=Case() if is_anchored and is_alike else None
    )


def of_risks(risks: Risks) -> Question:
    return Question(Case(), risks=tuple(map(tuple, risks.values())))


def of_stress(stress: Point) -> Question:
    return Question(points=(dict(stress),))


def all_questions(
    problem: Problem, cases: Iterable[Case], moves: Iterable[Point], *, is_anchored: bool
) -> list[Question]:
    """Those of the job, with these of its cases and moves."""
    asked, found = problem.asked, [BASE]
    found += [of_case(case, is_anchored=is_anchored) for case in cases]
    found += [of_case(Case(moved=move), is_anchored=is_anchored, risks=asked.risks) for move in moves]
    found += [of_risks(asked.risks)] if asked.splits else []
    found += [BY_UNIT] if problem.valuer.units else []
    found += map(of_stress, asked.stresses)
    found += [] if is_anchored else [TOTAL]
    return list({question.key: question for question in found}.values())


def at_most(problem: Problem, *, is_anchored: bool) -> list[Question]:
    """Before any work, when it is not known which moves will be valued: the dearest."""
    moves = sorted({short_digest(move): move for move in problem.asked.moves}.values(), key=len)[-MOST_VALUED:]
    return all_questions(problem, problem.asked.cases, moves, is_anchored=is_anchored)


def least_paths(sizing: Sizing, questions: Iterable[Question]) -> int:
    needs = (need for question in questions for need in sizing.needs(question, sizing.of(0)))
    return paths_of(needs) + sizing.reverse.least_paths


def why_not_valued(problem: Problem, drivers: Sequence[str]) -> str | None:
    """A warning, if the questions need states that the model cannot build from these drivers."""
    others = [name for name in problem.probe.state if name not in drivers]
    if not problem.asked.sets_drivers or not others or problem.drivers.has_state_at:
        return None
    return (
        f"The figures beside the SCR come from the proxy alone, since {problem.model.name} has {', '.join(others[:8])} "
        "in its state beside the drivers. To have them checked, give it a method state_at(drivers), which returns the "
        "whole state that the drivers imply."
    )
