"""Every question of a run: checked before any work, and answered once the method has ended."""

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import LossModel, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import check_risks, with_risks
from scrflow.pipeline.questions.by_unit import with_units
from scrflow.pipeline.questions.moves import check_moves, with_moves
from scrflow.pipeline.questions.solvency import check_solvency, with_solvency
from scrflow.pipeline.questions.what_if import plan_what_ifs, with_what_ifs
from scrflow.tasks.stage import Stage

_ANSWERED = (with_units, with_what_ifs, with_risks, with_moves)
"""Each leaves the findings as they are unless the job asks it."""


def plan_questions(problem: Problem, method: str, plan: LossPlan | None) -> list[Stage]:
    """Refuses a question that the method could not answer. Returns the stages that the others add."""
    check_solvency(problem, method, plan)
    check_risks(problem, method, plan)
    if plan is None:
        return []
    stages = plan_what_ifs(problem, plan)
    check_moves(problem, plan)
    return stages


def with_answers(problem: Problem, loss_model: LossModel | None, findings: Findings) -> Findings:
    findings = with_solvency(problem, loss_model, findings)
    if loss_model is not None:
        for answered in _ANSWERED:
            findings = answered(problem, loss_model, findings)
    return findings
