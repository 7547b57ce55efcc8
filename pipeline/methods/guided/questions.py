"""How a guided run shares its paths between the total and the job's questions, and has those corrected."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scrflow.pipeline.methods.correction.corrected import CorrectedLoss, Own
from scrflow.pipeline.methods.correction.questions import Question, Sizing, at_most, least_paths
from scrflow.pipeline.methods.correction.reverse_sizes import reverse_weight
from scrflow.pipeline.methods.correction.rounds import Spending, stored_paths
from scrflow.pipeline.methods.findings import DataChoice, Findings
from scrflow.pipeline.methods.forecast import sample_scenarios, short_digest
from scrflow.pipeline.methods.guided.allowance import Allowance
from scrflow.pipeline.methods.guided.stages import GuidedRound, picture_stage
from scrflow.pipeline.methods.loss_model import LossModel, Start
from scrflow.pipeline.methods.method import Engine, decided_in_turn
from scrflow.pipeline.methods.planning import Problem
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate

_TOTAL_WEIGHT = 4  # questions: the total is wanted to half of their half-width
_LEAST_SHARE = 0.25  # of a budget, for the total, on which most other figures rest
_USUAL = 0.01  # of the SCR: the half-width of a further figure, under the default tolerance


class Spent(NamedTuple):
    """By the total."""

    paths: int
    hand_offs: int


@dataclass(frozen=True)
class Sharing:
    """`allowance` is the whole run's, and `least` the smallest budget with which the total could be found alone."""

    problem: Problem
    allowance: Allowance
    budget: int | None
    tolerance: float | None
    least: int

    @cached_property
    def _questions(self) -> list[Question]:
        return at_most(self.problem, is_anchored=True)

    @property
    def _sizing(self) -> Sizing:
        return Sizing(self.problem, self.allowance.least)

    @property
    def is_shared(self) -> bool:
        """A cap that the job does not state is the total's, and the questions have as much again."""
        return self.budget is not None or self.allowance.limits.rows is not None

    @property
    def first_paths(self) -> int:
        """Of the questions' first round, with a tolerance."""
        return self._sizing.first_paths * (len(self._questions) + 3 * reverse_weight(self.problem))

    def _require(self, of_total: int, of_questions: int) -> None:
        allowance, limits = self.allowance, self.allowance.limits
        if not self.is_shared or (lacking := of_total + of_questions - allowance.budget) <= 0:
            return
        needed = math.ceil(((self.budget or allowance.budget) + 1.01 * lacking) / 100) * 100
        key, remedy = "method.budget", f"method.budget to at least {needed:,}"
        if limits.rows is not None:
            key, rows = "model.max_rows", max(math.ceil(1.1 * needed / allowance.least), limits.rows)
            is_short = allowance.least == limits.least_paths and self.budget  # else the rows alone are too few
            remedy = f"model.max_rows to at least {rows:,}" + (f", and {remedy}" if is_short else "")
        raise InputError(
            f"{key}: too few {limits.unit} for the job's questions. "
            f"They take at least {of_questions:,}, beside {of_total:,} for the SCR itself. Raise {remedy}, "
            "or ask fewer. More gives narrower intervals."
        )

    def of_total(self) -> int:
        """The most paths that the total may take in a new store. It refuses a budget that is too small."""
        if not self.is_shared:
            return self.allowance.budget
        budget, of_questions = self.allowance.budget, least_paths(self._sizing, self._questions)
        self._require(self.least, of_questions)
        share = max(_TOTAL_WEIGHT / (_TOTAL_WEIGHT + len(self._questions) + reverse_weight(self.problem)), _LEAST_SHARE)
        return max(min(int(share * budget), budget - of_questions), self.least)

    def of_stored_total(self, engine: Engine, series: str) -> int:
        """The total keeps the rounds that it has. If it had ended, a budget that came with new questions is theirs."""
        rounds = decided_in_turn(engine, lambda place: f"round {place + 1} of {series}")
        spent = [plan["spent"] for plan in rounds if plan["spent"] <= self.allowance.budget]
        if not spent or not self.is_shared:
            of_total = self.of_total()
        else:
            of_reverse = self._sizing.reverse.stored_paths(engine)
            self._require(spent[-1], stored_paths(engine, self._sizing, self._questions) + of_reverse)
            of_total = max(self.of_total(), spent[-1])
        reverse = self.problem.asked.reverse
        asked = short_digest([*(question.key for question in self._questions), *([reverse.key] if reverse else [])])
        has_ended = bool(spent) and self.tolerance is None and engine.decided(f"end of {series} at {spent[-1]}")
        first = engine.decide(
            f"budget when {asked} was asked of {series}", lambda: [self.budget, has_ended and spent[-1]]
        )
        return int(first[1]) if first[0] == self.budget and first[1] else of_total

    def _effort(self, last: Spent, spent: int, allowed: float) -> Spending:
        allowance = self.allowance
        budget = allowance.budget - spent if self.is_shared else allowance.budget
        usual = math.inf if self.tolerance is None else max(last.paths / 2, 2 * self._sizing.first_paths)
        rounds = max(1 + allowance.hand_offs - last.hand_offs, 1)
        return Spending(budget, rounds, usual, allowed, has_tolerance=self.tolerance is not None)

    def start(self, engine: Engine, of_total: int, first: GuidedRound) -> None:
        """With the total's first correction, so that they share its hand-off. The samples are picked by its proxy."""
        problem, control = self.problem, first.generation.aim.control
        base = problem.drivers.base(sample_scenarios(problem, engine, picture_stage(problem)).state)
        steps = [step for step in control.proxy.steps if {*step.loadings, step.along} <= set(base)]
        terms = control.proxy.coefficients
        proxy = replace(control.proxy, steps=tuple(steps), leave_outs=np.empty((0, len(terms))))
        loss = ProxyLoss(proxy, tuple(base), np.array([control.value0]))
        fitted = LossModel(problem.model, loss, base, {}, problem.level, None, Start(control.value0))
        spent = first.spent if first.hand_offs >= self.allowance.hand_offs else of_total
        effort = self._effort(Spent(first.spent, first.hand_offs), spent, 0.0)
        CorrectedLoss(problem, engine, fitted, self._sizing, effort, is_anchored=True).begin()

    def corrected(
        self, engine: Engine, last: Spent, proxy: LossModel, findings: Findings
    ) -> tuple[Findings, CorrectedLoss]:
        assert findings.scr is not None and findings.interval and findings.inner_paths is not None
        assert findings.expected_shortfall is not None and findings.expected_shortfall_interval
        scr = Estimate(findings.scr, *findings.interval)
        own = Own(scr, Estimate(findings.expected_shortfall, *findings.expected_shortfall_interval), are_corrected=True)
        wanted = 2 * (self.tolerance or 0.0) * abs(scr.value)
        allowed = max(wanted, 2 * scr.half_width) if self.tolerance else min(scr.half_width, _USUAL * abs(scr.value))
        effort = self._effort(last, findings.inner_paths, allowed)
        answers = CorrectedLoss(self.problem, engine, proxy, self._sizing, effort, is_anchored=True)
        answers.finish(own)
        paths, warnings, is_met = answers.paths, list(findings.warnings), findings.tolerance_met
        if is_met and (widest := answers.widest()) > wanted:
            more = "method.exchanges by 1" if effort.rounds < math.inf else "method.budget"
            is_met = False
            warnings.append(
                f"The SCR has met the tolerance, but not every further figure has met twice that: the widest "
                f"half-width is {100 * widest / abs(scr.value):.3g}% of the SCR. To go on, raise {more}."
            )
        choice = DataChoice(
            name="paths for the questions", value=paths, rule="More for a figure whose interval is wider"
        )
        findings = replace(
            findings, inner_paths=findings.inner_paths + paths, choices=[*(findings.choices or ()), choice]
        )
        return replace(findings, warnings=warnings, tolerance_met=is_met), answers
