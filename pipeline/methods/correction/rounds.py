"""Sizes the questions' samples, in rounds: each question is asked again, larger, until it is exact enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scrflow.pipeline.methods.correction.figures import Figures
from scrflow.pipeline.methods.correction.questions import BASE, Need, Question, Size, Sizing, paths_of
from scrflow.pipeline.methods.method import Engine, decided_in_turn
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.correction.estimate import half_widths
from scrflow.tasks.estimate import NOTHING

_OF_VALUES, _OF_SCENARIOS = 0.67, 0.53  # of the half-width that is allowed. The rest is for the run's own error
_MARGIN = 0.8  # of that, at which a round aims, so that it is usually the last
_LEAST_GROWTH, _MOST_GROWTH = 2, 32  # a question's earlier sample is not used again, and may have misjudged its error
_MOST_ROUNDS = 5
_FIRST_SHARE = 1 / 8  # of a budget, for a round that only shows where the rest should go


@dataclass(frozen=True)
class Spending:
    """What a run's questions may take.

    Attributes:
        budget: The most paths, of all of them together.
        rounds: The most, where each takes a hand-off.
        usual: The most paths of a question that has only one round.
        allowed: The half-width that will do. It is 0 until the run's own SCR is known.
        has_tolerance: If not, the budget is there to be spent.
    """

    budget: float
    rounds: float
    usual: float
    allowed: float
    has_tolerance: bool


class _Error(NamedTuple):
    """Half-widths of a question's least exact figure."""

    of_values: float
    of_scenarios: float
    noise_share: float


def _name(sizing: Sizing, question: Question, number: int) -> str:
    return f"size {number + 1} of question {question.key}{sizing.fit} at {sizing.problem.level}"


def _stored(engine: Engine, sizing: Sizing, question: Question) -> list[Size]:
    return list(map(Size.from_document, decided_in_turn(engine, lambda number: _name(sizing, question, number))))


def stored_paths(engine: Engine, sizing: Sizing, questions: Sequence[Question]) -> int:
    """That these questions have taken, with those that are new to the store at their smallest."""
    sizes = ((own, size) for own in questions for size in _stored(engine, sizing, own) or [sizing.of(0)])
    return paths_of(need for question, size in sizes for need in sizing.needs(question, size))


class QuestionRounds:
    def __init__(self, engine: Engine, figures: Figures, questions: Sequence[Question], effort: Spending) -> None:
        self._engine, self._figures, self._questions, self._effort = engine, figures, questions, effort
        self._history = {question.key: _stored(engine, figures.sizing, question) for question in questions}
        self._counts: dict[str, int] = {}
        self._found: dict[str, tuple[object, list[Figure]]] = {}

    def _needs(self, sizes: Callable[[Question], Sequence[Size]]) -> list[Need]:
        needs = self._figures.sizing.needs
        return [need for question in self._questions for size in sizes(question) for need in needs(question, size)]

    def _cost(self, further: dict[str, Size]) -> int:
        """Of all rounds so far, and these `further` sizes."""
        return paths_of(self._needs(lambda q: [*self._history[q.key], *([further[q.key]] if q.key in further else [])]))

    @property
    def paths(self) -> int:
        return self._cost({})

    @property
    def most_rounds(self) -> int:
        """That any question has had."""
        return max(map(len, self._history.values()))

    def _go_on(self, sizes: dict[str, Size]) -> None:
        for question in self._questions:
            if size := sizes.get(question.key):
                self._engine.decide(
                    _name(self._figures.sizing, question, len(self._history[question.key])), size.document
                )
                self._history[question.key].append(size)
            self._figures.sizes[question.key] = self._history[question.key][-1]
        if sizes:
            news = f"{len(sizes):,} question(s), with {self._cost({}):,} inner paths so far"
            self._engine.tell(f"Correcting by valuations: {news}.")
        self._figures.start(self._needs(lambda question: self._history[question.key][-1:]))

    def first_sizes(self) -> dict[str, Size]:
        """Of the questions that are new to the store. Nothing is known of their errors."""
        effort, sizing = self._effort, self._figures.sizing
        new = [question for question in self._questions if not self._history[question.key]]
        paths, most = min(effort.usual, effort.budget), effort.budget
        if effort.rounds == math.inf:
            most = self.paths + (0.5 if effort.has_tolerance else _FIRST_SHARE) * (effort.budget - self.paths)
            paths = sizing.first_paths if effort.has_tolerance else effort.budget
        while True:
            sizes = {question.key: sizing.first(question, paths, effort.usual) for question in new}
            if not new or paths < 1 or self._cost(sizes) <= most:
                return sizes
            paths *= 0.9

    def start(self) -> None:
        """The first round, without waiting for it."""
        self._go_on(self.first_sizes())

    def count(self, question: Question) -> int:
        """The real-world scenarios that its proxy values."""
        pool = self._figures.pool(question.case or Case(), self._figures.sizes[question.key])
        return max(self._counts.get(question.key, 0), pool)

    def found(self, question: Question) -> list[Figure]:
        """Its figures, as `Figures` gives them."""
        figures, count = self._figures, self.count(question)
        state = figures.sizes[question.key], figures.sizes[BASE.key], count
        if self._found.get(question.key, (None,))[0] != state:
            if question.is_split:
                found = figures.parts(question, count)
            elif question.case:
                found = figures.measures(question, count)
            else:
                found = (
                    list(map(Figure.of, figures.point_losses(question))) if question.points else [figures.base_loss()]
                )
            self._found[question.key] = state, found
        return self._found[question.key][1]

    def _errors(self) -> dict[str, _Error]:
        self._figures.measure((question, self.count(question)) for question in self._questions)
        errors = {}
        for question in self._questions:
            found, share = self.found(question), 1.0
            if question.case:
                share = self._figures.cases(question, self.count(question))[0].noise_share
                found = found if question.is_split else found[:1]
            if question.case and question.case.moved:
                found = [*found, Figure.of(self._figures.point_losses(question)[0])]
            if question.key == BASE.key:  # it is a part of other figures, and today's own error is not ours to narrow
                found = [Figure.of(np.append(0.0, 1.5 * found[0].refits))]
            of_values, of_scenarios = zip(*map(half_widths, found), strict=True)
            errors[question.key] = _Error(max(of_values), max(of_scenarios), share)
        return errors

    @property
    def _enough(self) -> float:
        """A half-width from the valuations that is not worth narrowing."""
        return self._effort.allowed * (_OF_VALUES if self._effort.has_tolerance else _OF_VALUES / 4)

    def _sizes_for(self, errors: dict[str, _Error], target: float) -> dict[str, Size]:
        """With which the valuations would leave this half-width."""
        effort, figures, sizes = self._effort, self._figures, dict[str, Size]()
        for question in self._questions:
            error, rounds = errors[question.key], len(self._history[question.key])
            factor = (error.of_values / target) ** 2
            is_short = error.of_values > max(self._enough, target * 1.15)
            if is_short and rounds < min(effort.rounds, _MOST_ROUNDS):
                most = _MOST_GROWTH if effort.has_tolerance and rounds + 1 < effort.rounds else math.inf
                size = figures.sizes[question.key]
                grown = figures.sizing.grown(size, min(max(factor, _LEAST_GROWTH), most), error.noise_share)
                sizes |= {question.key: grown} if grown != size else {}
        # Cases that are beside the run's own then share its sample.
        alike = [question.key for question in self._questions if question.beside and question.key in sizes]
        largest = max((sizes[key] for key in alike), key=lambda size: size.scenarios * size.paths, default=None)
        return sizes | dict.fromkeys(alike, largest) if largest else sizes

    def _next_sizes(self, errors: dict[str, _Error]) -> dict[str, Size]:
        """For the narrowest half-width that is wanted, and that the budget allows to all."""
        target = max(_MARGIN * self._enough, 1e-6 * max(e.of_values for e in errors.values()), NOTHING)
        while (sizes := self._sizes_for(errors, target)) and self._cost(sizes) > self._effort.budget:
            target *= 1.04
        return sizes

    def finish(self) -> None:
        """The proxy's scenarios cost no inner path, so at the end they grow until their error is small too."""
        self.start()
        while sizes := self._next_sizes(errors := self._errors()):
            self._go_on(sizes)
        for _ in range(2):
            for question in self._questions:
                error, count = errors[question.key], self.count(question)
                allowed = _OF_SCENARIOS * max(self._effort.allowed, error.of_values / _OF_VALUES)
                if error.of_scenarios > allowed > NOTHING:
                    wanted = count * max((error.of_scenarios / allowed) ** 2, 1.5)
                    self._counts[question.key] = self._figures.valuations.scenarios(wanted)
            errors = self._errors()
