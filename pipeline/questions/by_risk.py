"""Capital by risk: the result's `risks`, `base_loss` and `diversification`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import CapitalRow, Findings
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.schema.capital import CapitalTable, RiskNode, every_risk
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.measures import weighted_sum
from scrflow.tasks.capital.split import Risks
from scrflow.tasks.capital.trial import require_loss_of_drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate


def risks_of(problem: Problem, drivers: Sequence[str]) -> Risks:
    return (problem.capital or CapitalTable()).risks_of(drivers)


def check_drivers(problem: Problem, plan: LossPlan, asker: str, risks: Risks | None = None) -> None:
    """For a question that holds or moves drivers: the loss must follow from them."""
    values = problem.probe.sample[1]
    value = float(values.mean()) if len(values) else 0.0
    require_loss_of_drivers(problem.model, plan.drivers, value, asker, list((risks or {}).values()))


def check_risks(problem: Problem, method: str, plan: LossPlan | None) -> None:
    if (table := problem.capital) is None:
        return
    if plan is not None:
        table.risks_of(plan.drivers)
    if not table.splits:
        return
    if plan is None:
        raise InputError(
            f"[capital]: a split by risk comes from a proxy, and method {method} holds none. Set method.name "
            'to "guided" or "lsmc", or give only `own_funds`.'
        )
    check_drivers(
        problem, plan, "capital.by_risk" if table.risks is None else "capital.risks", table.risks_of(plan.drivers)
    )


def _alone(risk: RiskNode) -> Case:
    return Case(alone=tuple(sorted(risk.drivers)))


def standalone_cases(problem: Problem, drivers: Sequence[str]) -> list[Case]:
    if problem.capital is None or not problem.capital.splits:
        return []
    return [_alone(risk) for risk in every_risk(problem.capital.tree_of(drivers))]


def capital_row(name: str, standalone: Estimate, contribution: Estimate) -> CapitalRow:
    return CapitalRow(
        name=name,
        standalone=standalone.value,
        standalone_interval=list(standalone.interval),
        contribution=contribution.value,
        contribution_interval=list(contribution.interval),
    )


def with_risks(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if problem.capital is None or not problem.capital.splits:
        return findings
    tree, leaves = problem.capital.tree_of(tuple(answers.base)), problem.asked.risks
    risks = list(every_risk(tree))
    holds = np.array([[float(own[0] in risk.drivers) for own in leaves.values()] for risk in risks])
    shares, doubts = answers.risk_contributions(leaves, holds)
    contributions, standalone, warnings = dict(zip(risks, shares, strict=True)), {}, list(findings.warnings)
    for risk, (figure, own) in zip(risks, answers.standalone([_alone(risk) for risk in risks]), strict=True):
        standalone[risk] = figure
        warnings += [f'For risk "{risk.name}" alone: {text}' for text in own]

    def row(risk: RiskNode) -> CapitalRow:
        found = capital_row(risk.name, standalone[risk].estimate, contributions[risk])
        if risk.parts:
            figures = [standalone[own] for own in (*risk.parts, risk)]
            gain = weighted_sum(figures, [*[1] * len(risk.parts), -1]).estimate
            found["risks"] = [row(part) for part in risk.parts]
            found["diversification"], found["diversification_interval"] = gain.value, list(gain.interval)
        return found

    base, gain = answers.loss_at_base.estimate, answers.diversification([standalone[risk] for risk in tree])
    return replace(
        findings,
        base_loss=base.value,
        base_loss_interval=base.interval,
        risks=[row(risk) for risk in tree],
        diversification=gain.value,
        diversification_interval=gain.interval,
        warnings=warnings + doubts,
    )
