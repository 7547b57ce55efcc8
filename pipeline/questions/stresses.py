"""Named stresses: the result's `stresses`."""

from dataclasses import replace

from scrflow.pipeline.methods.findings import Findings, StressRow
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import check_drivers
from scrflow.pipeline.questions.moves import check_levels
from scrflow.tasks.errors import InputError


def stresses_of(problem: Problem) -> dict[str, dict[str, float]]:
    return (problem.capital and problem.capital.stresses) or {}


def check_stresses(problem: Problem, method: str, plan: LossPlan | None) -> None:
    if not (stresses := stresses_of(problem)):
        return
    if plan is None:
        raise InputError(f'capital.stresses: method {method} values none. Set method.name to "guided" or "lsmc".')
    for name, stress in stresses.items():
        check_levels(problem, plan, stress, f"capital.stresses.{name}")
    check_drivers(problem, plan, "capital.stresses")


def with_stresses(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if not (stresses := stresses_of(problem)):
        return findings
    rows, warnings = [], list(findings.warnings)
    for (name, stress), (loss, doubts) in zip(stresses.items(), answers.stresses(list(stresses.values())), strict=True):
        found = loss.estimate
        rows.append(StressRow(name=name, drivers=dict(stress), loss=found.value, loss_interval=list(found.interval)))
        if changes := answers.item_changes(stress):
            rows[-1]["items"] = {item: change.value for item, change in changes.items()}
            rows[-1]["items_interval"] = {item: list(change.interval) for item, change in changes.items()}
        warnings += [f'The stress "{name}" {doubt}' for doubt in doubts]
    return replace(findings, stresses=rows, warnings=warnings)
