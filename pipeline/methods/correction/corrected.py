"""A loss model whose answers are corrected by valuations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scrflow.pipeline.methods.contributions import GroupsToday
from scrflow.pipeline.methods.correction.figures import Figures, picture_of
from scrflow.pipeline.methods.correction.groups import corrected_groups, item_changes
from scrflow.pipeline.methods.correction.questions import (
    BASE,
    BY_UNIT,
    TOTAL,
    Question,
    Sizing,
    all_questions,
    of_case,
    of_risks,
    of_stress,
)
from scrflow.pipeline.methods.correction.reverse import ReverseRounds, reverse_budget
from scrflow.pipeline.methods.correction.rounds import QuestionRounds, Spending
from scrflow.pipeline.methods.forecast import short_digest
from scrflow.pipeline.methods.group_rows import GroupFigures
from scrflow.pipeline.methods.loss_model import CaseFigures, LossModel, Moved, Reversed
from scrflow.pipeline.methods.method import Engine
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.arrays import Floats, effective_count
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import Point
from scrflow.tasks.capital.measures import Figure, weighted_sum
from scrflow.tasks.capital.split import Risks, summing_to
from scrflow.tasks.capital.units import Unit
from scrflow.tasks.correction.estimate import CaseSample, Corrected
from scrflow.tasks.correction.sharing import interpolated, to_be_valued
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.valuers.software import NOTABLE_SHARE

_PLAIN_GAP = 0.75  # of an interval's width, which is three standard errors


@dataclass(frozen=True)
class Own:
    """The run's own figures. If they `are_corrected`, a case that is like the run's is measured as a change in them."""

    scr: Estimate
    shortfall: Estimate
    are_corrected: bool


def holding(figure: Estimate, truth: Estimate) -> Estimate:
    """With its interval widened to hold the other's."""
    (low, high), (least, most) = figure.interval, truth.interval
    return Estimate(figure.value, min(low, least), max(high, most))


class CorrectedLoss:
    """It answers what `LossModel` does, for the questions that the problem has `asked`, and values what they need.

    `begin` sets the workers on the first samples, so that outside software gets them with the run's own. `finish`
    takes the rounds to their end, and must come before any answer.
    """

    is_checked = True

    def __init__(
        self, problem: Problem, engine: Engine, proxy: LossModel, sizing: Sizing, effort: Spending, *, is_anchored: bool
    ) -> None:
        self._problem, self.proxy, self._is_anchored = problem, proxy, is_anchored
        self._figures = Figures(problem, engine, proxy, sizing, splits_total=not is_anchored)
        self.base, self.start = proxy.base, self._figures.today
        moves = [move for move in map(self._without_base, problem.asked.moves) if move]
        moves = list({short_digest(move): move for move in moves}.values())
        self._valued = [moves[i] for i in to_be_valued(self._in_deviations(moves))]
        cases = [case for case in problem.asked.cases if not self._changes_nothing(case)]
        self._questions = all_questions(problem, cases, self._valued, is_anchored=is_anchored)
        share = reverse_budget(engine, self._figures, self._questions, effort.budget)
        self.rounds = QuestionRounds(
            engine, self._figures, self._questions, replace(effort, budget=effort.budget - share)
        )
        self._reverse = ReverseRounds(engine, self._figures, replace(effort, budget=share)) if share else None
        self.reversed: Reversed | None = None
        self._own: Own

    def begin(self, *, is_early: bool = True) -> None:
        self.rounds.start()
        if self._reverse:
            self._reverse.start(is_early=is_early)

    @property
    def paths(self) -> int:
        return self.rounds.paths + (self._reverse.paths if self._reverse else 0)

    def finish(self, own: Own | None) -> None:
        """With no figures of its `own`, the run takes the corrected ones."""
        self.begin(is_early=False)
        self.rounds.finish()
        self.reversed = self._reverse.finish(self.rounds.most_rounds) if self._reverse else None
        if own is None:
            scr, shortfall = (figure.estimate for figure in self.total)
            own = Own(scr, shortfall, are_corrected=True)
        self._own = own

    def _without_base(self, move: Point) -> dict[str, float]:
        return {name: move[name] for name in self.base if move.get(name, self.base[name]) != self.base[name]}

    def _in_deviations(self, moves: Sequence[Point]) -> Floats:
        """(move, driver). A driver with no shocks goes by the largest of its moves."""
        gaps = np.array([[move.get(name, base) - base for name, base in self.base.items()] for move in moves])
        gaps = gaps.reshape(-1, len(self.base))
        spreads = np.array([own.std() if np.ptp(own) else 0.0 for own in self._figures.seen.values()])
        return np.asarray(gaps / np.where(spreads > 0, spreads, np.abs(gaps).max(axis=0, initial=1e-300)))

    def _changes_nothing(self, case: Case) -> bool:
        law, copula = self._problem.drivers.law, case.copula
        is_same = copula is None or (
            law is not None
            and copula.degrees_of_freedom == law.copula.degrees_of_freedom
            and np.array_equal(copula.correlation, law.copula.correlation)
        )
        is_whole = case.unit is None and (case.alone is None or set(case.alone) == set(self.base))
        return is_same and is_whole and not self._without_base(case.start) and case.level in (None, self._problem.level)

    def _question(self, case: Case) -> Question:
        return of_case(case, is_anchored=self._is_anchored, risks=self._problem.asked.risks)

    def _measures(self, question: Question) -> list[Figure]:
        found = self.rounds.found(question)
        return (
            [weighted_sum(pair, [1, 1]) for pair in zip(found, self.total, strict=True)] if question.beside else found
        )

    @cached_property
    def total(self) -> list[Figure]:
        """The corrected SCR and shortfall."""
        if self._is_anchored:
            return [Figure(self._own.scr), Figure(self._own.shortfall)]
        return self._measures(self._question(Case()))

    @property
    def sample(self) -> tuple[int, float]:
        """The scenarios that were valued for a `total` that is not the run's own, and their effective number."""
        chances = self._figures.sample(self._question(Case())).chances
        return len(chances), effective_count(chances)

    @property
    def check(self) -> tuple[CaseSample, Corrected]:
        """The same scenarios, and what they showed."""
        question = self._question(Case())
        return self._figures.sample(question), self._figures.cases(question, self.rounds.count(question))[0]

    def _as_published(self, figure: Estimate, truth: Figure) -> Estimate:
        return figure if self._own.are_corrected else holding(figure, truth.estimate)

    @property
    def scr(self) -> Figure:
        """The run's own, in an interval that holds the truth."""
        return Figure(self._as_published(self._own.scr, self.total[0]))

    @property
    def shortfall(self) -> Figure:
        return Figure(self._as_published(self._own.shortfall, self.total[1]))

    @property
    def loss_at_base(self) -> Figure:
        return self.rounds.found(BASE)[0]

    def _unchanged(self) -> CaseFigures:
        ((_, (losses, chances)),) = self._figures.after_moves_by_proxy([{}])
        picture, count = (losses + self._own.scr.value, chances), self._figures.valuations.scenarios(math.inf)
        return CaseFigures(self._problem.level, self.scr, self.shortfall, {}, picture, count, self.start, None)

    def _range_caveat(self, question: Question) -> str | None:
        """Outside software is asked for a scenario beyond a driver's range at the end of that range."""
        if self._problem.valuer.software is None or question.case is None or not question.case.moved:
            return None
        sample, level = self._figures.sample(question), self._problem.level
        ranges = self._problem.drivers.requested.stated_ranges
        chances = {
            name: float(sample.chances @ ((sample.drivers[name] < low) | (sample.drivers[name] > high)))
            for name, (low, high) in ranges.items()
            if name in question.case.moved
        }
        if not (names := [name for name, chance in chances.items() if chance > NOTABLE_SHARE * min(level, 1 - level)]):
            return None
        return (
            f"After a move, scenarios leave the `range` of {', '.join(names)}, and are valued at the end of it. The "
            "SCR can then be too low, and its interval does not cover that. Widen the range, in a new store."
        )

    def _answer(self, case: Case) -> CaseFigures:
        if self._changes_nothing(case):
            return self._unchanged()
        question, level = self._question(case), case.level or self._problem.level
        (var, shortfall), posed, count = (
            self._measures(question),
            self._figures.posed(question),
            self.rounds.count(question),
        )
        picture = picture_of(self._figures.cases(question, count)[0].controls, var.sampled.value, level)
        return CaseFigures(
            level, var, shortfall, {}, picture, count, posed.start, posed.caveat or self._range_caveat(question)
        )

    def what_ifs(self, cases: Sequence[Case]) -> list[CaseFigures]:
        return [self._answer(case) for case in cases]

    def standalone(self, cases: Sequence[Case]) -> list[tuple[Figure, list[str]]]:
        whole = weighted_sum([self.total[0], self.loss_at_base], [1, -1])
        return [
            (whole if self._changes_nothing(case) else self.rounds.found(self._question(case))[0], []) for case in cases
        ]

    def diversification(self, standalone: Sequence[Figure]) -> Estimate:
        """Of all risks. Like the SCR, its interval holds the truth even if the SCR is the proxy's own."""
        truth = weighted_sum([*standalone, self.loss_at_base, self.total[0]], [*[1] * len(standalone), 1, -1]).estimate
        value = truth.value + self.total[0].sampled.value - self._own.scr.value
        return holding(Estimate(value, value, value), truth)

    def _contributions(self, question: Question, sums_of: Floats) -> tuple[list[Figure], list[str]]:
        """Of the corrected SCR. The question's own sample has its own VaR, so the parts share what they lack."""
        parts, total = self.rounds.found(question), self.total[0]
        values = np.array([[part.sampled.value] for part in parts])
        shares = summing_to(values, values.sum(axis=0) + 1)[:, 0] - values[:, 0]
        lacking = weighted_sum([total, self.loss_at_base], [1, -1]).shifted(-float(values.sum()))
        whole = self._figures.measures(question, self.rounds.count(question))[0]
        # A gap beyond noise is an event that only one of the two samples met, and may be any risk's.
        gap = weighted_sum([total, whole], [1, -1]).estimate
        is_plain = self._is_anchored and abs(gap.value) > _PLAIN_GAP * float(np.ptp(gap.interval))
        found = [
            weighted_sum([*parts, lacking], [*row, row @ shares]).with_noise(is_plain * abs(gap.value))
            for row in sums_of
        ]
        warning = (
            f"The contributions' own valuations give an SCR of {whole.sampled.value:.6g}, and not "
            f"{total.sampled.value:.6g}. An event that only one of the samples met may explain that, and their "
            "intervals allow for the gap."
        )
        return found, [warning] if is_plain and abs(gap.value) > 0.01 * abs(total.sampled.value) else []

    def risk_contributions(self, risks: Risks, sums_of: Floats) -> tuple[list[Estimate], list[str]]:
        """If the SCR is the proxy's own they are scaled to it, and their intervals hold the truth."""
        found, warnings = self._contributions(of_risks(risks), np.vstack([np.eye(len(risks)), sums_of]))
        values = np.array([[figure.sampled.value] for figure in found[: len(risks)]])
        scaled = sums_of @ summing_to(values, np.array([self._own.scr.value - self.loss_at_base.sampled.value]))[:, 0]
        pairs = zip(scaled.tolist(), found[len(risks) :], strict=True)
        return [holding(Estimate(value, value, value), truth.estimate) for value, truth in pairs], warnings

    def by_unit(self, units: Sequence[Unit]) -> tuple[list[tuple[Estimate, Estimate]], list[str]]:
        parts, warnings = self._contributions(BY_UNIT, np.eye(len(units)))
        return [
            (
                self.rounds.found(self._question(Case(unit=unit.name)))[0].estimate,
                weighted_sum([part, self._figures.base_loss(unit.name)], [1, 1]).estimate,
            )
            for unit, part in zip(units, parts, strict=True)
        ], warnings

    def stresses(self, stresses: Sequence[Point]) -> list[tuple[Figure, list[str]]]:
        return [(self.rounds.found(of_stress(stress))[0], []) for stress in stresses]

    def item_changes(self, stress: Point) -> dict[str, Estimate]:
        return item_changes(self._figures, of_stress(stress))

    def groups(self, today: GroupsToday) -> GroupFigures | None:
        """Of a `total` that is not the run's own. They sum to the run's figures."""
        figures = self._own.scr.value, self._own.shortfall.value
        return corrected_groups(self._figures, self.rounds.count(TOTAL), today, *figures)

    def _valued_move(self, move: Point, risks: Risks, parts: Floats) -> Moved:
        """Each risk's part is corrected by the proxy's error when it moves alone. The rest is shared by size."""
        answer, found = self._answer(case := Case(moved=move)), np.zeros(len(risks))
        if move:
            posed = self._figures.posed(question := self._question(case))
            places = [i for i, names in enumerate(risks.values()) if any(name in move for name in names)]
            alone = [self._figures.proxy_loss(point) for point in question.points[1:]]
            own = parts[places] + (np.subtract(posed.alone, alone) if alone else 0.0)
            found[places] = summing_to(own[:, None], np.array([posed.past]))[:, 0]
        return Moved(answer, found)

    def _interpolated(self, moves: Sequence[Point], parts: Floats) -> list[Moved]:
        """They take the proxy's figures, with the errors that the valued moves show."""
        level, questions = self._problem.level, [self._question(Case(moved=move)) for move in self._valued]
        none = Figure.of(np.zeros(1))
        # Anchored figures were measured as changes, and the run's own error is no part of those.
        known = [[none] * 3 if self._is_anchored else [*self.total, none]]
        known += [[*self.rounds.found(own), Figure.of(self._figures.point_losses(own)[0])] for own in questions]
        all_moves = [{}, *self._valued, *moves]
        of_proxy, pictures = zip(*self._figures.after_moves_by_proxy(all_moves), strict=True)
        answers = []
        found = interpolated(self._in_deviations(all_moves), np.array(of_proxy), known)
        for (*measures, past), picture, own in zip(found, pictures[len(known) :], parts, strict=True):
            var, shortfall = (weighted_sum(pair, [1, 1]) for pair in zip(measures, self.total, strict=True))
            start = self.start.after(past.sampled.value + np.append(0.0, past.refits))
            start = replace(start, funds_error=math.hypot(start.funds_error, past.sampled.half_width))
            shown = picture[0] + var.sampled.value, picture[1]
            answer = CaseFigures(
                level, var, shortfall, {}, shown, self._figures.valuations.scenarios(math.inf), start, None
            )
            answers.append(Moved(answer, summing_to(own[:, None], np.array([past.sampled.value]))[:, 0], True))
        return answers

    def after_moves(self, moves: Sequence[Point], risks: Risks) -> list[Moved]:
        parts, moves = self.proxy.move_parts(moves, risks), [self._without_base(move) for move in moves]
        others = [i for i, move in enumerate(moves) if move and move not in self._valued]
        found = self._interpolated([moves[i] for i in others], parts[others]) if others else []
        shared = dict(zip(others, found, strict=True))
        return [shared.get(i) or self._valued_move(move, risks, parts[i]) for i, move in enumerate(moves)]

    def widest(self) -> float:
        """The largest half-width of a figure that was valued."""
        found = [
            figure
            for question in self._questions
            for figure in (
                self._measures(question)[:1] if question.case and not question.is_split else self.rounds.found(question)
            )
        ]
        return max(float(np.ptp(figure.estimate.interval)) / 2 for figure in found)
