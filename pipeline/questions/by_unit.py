"""A group's capital by unit: the result's `units`."""

from dataclasses import replace

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import Answerer
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import capital_row
from scrflow.tasks.capital.case import Case


def unit_cases(problem: Problem) -> list[Case]:
    return [Case(unit=unit.name) for unit in problem.valuer.units]


def with_units(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if not (units := problem.valuer.units):
        return findings
    figures, warnings = answers.by_unit(units)
    rows = [capital_row(unit.name, *own) for unit, own in zip(units, figures, strict=True)]
    return replace(findings, units=rows, warnings=findings.warnings + warnings)
