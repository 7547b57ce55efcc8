"""Every question of a run: checked before any work, and answered once the method has ended."""

from dataclasses import replace

from scrflow.pipeline.methods.findings import PROXY_MISFIT, QUESTIONS_MISFIT, Findings
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Asked, Problem
from scrflow.pipeline.questions.by_risk import check_risks, risks_of, standalone_cases, with_risks
from scrflow.pipeline.questions.by_unit import unit_cases, with_units
from scrflow.pipeline.questions.moves import check_moves, listed_moves, with_moves
from scrflow.pipeline.questions.reverse_stress import checked_reverse, with_reverse_stress
from scrflow.pipeline.questions.solvency import check_solvency, with_solvency
from scrflow.pipeline.questions.stresses import check_stresses, stresses_of, with_stresses
from scrflow.pipeline.questions.what_if import plan_what_ifs, what_if_cases, with_what_ifs
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable
from scrflow.tasks.stage import Stage

_ANSWERED = (with_units, with_what_ifs, with_risks, with_moves, with_stresses, with_reverse_stress)
"""Each leaves the findings as they are unless the job asks it."""


def with_questions(
    problem: Problem, method: str, plan: LossPlan | None, balance_sheet: BalanceSheetTable | None
) -> Problem:
    """With what its questions will have `asked` of the loss model. One that the method could not answer is refused."""
    check_solvency(problem, method, plan, balance_sheet)
    check_risks(problem, method, plan)
    check_stresses(problem, method, plan)
    risk_margin = (balance_sheet.risk_margin if balance_sheet else None) or 0.0
    reverse = checked_reverse(problem, method, plan, risk_margin)
    if plan is None:
        return problem
    cases = what_if_cases(problem, plan)
    check_moves(problem, plan, risk_margin)
    asked = Asked(
        cases=(*cases, *standalone_cases(problem, plan.drivers), *unit_cases(problem)),
        moves=tuple(move.drivers for move in listed_moves(problem, plan.drivers)),
        stresses=tuple(stresses_of(problem).values()),
        risks=risks_of(problem, plan.drivers),
        splits=problem.capital is not None and problem.capital.splits,
        reverse=reverse,
    )
    return replace(problem, asked=asked)


def plan_questions(problem: Problem, plan: LossPlan | None, *, is_corrected: bool) -> list[Stage]:
    """The stages that are known before any work."""
    return [] if plan is None else plan_what_ifs(problem, plan, is_corrected=is_corrected)


def with_answers(
    problem: Problem, answers: Answerer | None, findings: Findings, balance_sheet: BalanceSheetTable | None
) -> Findings:
    findings = with_solvency(problem, answers, findings, balance_sheet)
    if answers is None:
        return findings
    for answered in _ANSWERED:
        findings = answered(problem, answers, findings)
    if problem.asked and not answers.is_checked and PROXY_MISFIT not in findings.interval_omits:
        return replace(findings, interval_omits=[*findings.interval_omits, QUESTIONS_MISFIT])
    return findings
