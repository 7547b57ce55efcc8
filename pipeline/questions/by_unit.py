"""A group's capital by unit: the result's `units`."""

from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import Answers
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import capital_row
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.units import UnitsLoss, today_error


def with_units(problem: Problem, answers: Answers, findings: Findings) -> Findings:
    if not (units := problem.valuer.units):
        return findings
    loss_model = answers.proxy
    shares = loss_model.contributions(UnitsLoss().by_unit, np.eye(len(units)), np.zeros(1))
    cases = [Case(unit=unit.name) for unit in units]

    rows, warnings = [], list(findings.warnings)
    for unit, alone, share in zip(units, loss_model.answer(cases), shares, strict=True):
        error = today_error([unit])
        rows.append(capital_row(unit.name, alone.var.estimate.with_noise(error), share.with_noise(error)))
        if unit.fitted and (warning := alone.outside[unit.name].warning()):
            warnings.append(f'For unit "{unit.name}" alone: {warning}')
    return replace(findings, units=rows, warnings=warnings)
