"""The result's `own_funds` and `solvency_ratio`. Any method with an SCR can give them."""

from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import REPLICATES, Problem
from scrflow.pipeline.methods.today import own_funds_today
from scrflow.tasks.capital.measures import Figure, solvency_ratio
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate, t95


def check_solvency(problem: Problem, method: str, plan: LossPlan | None) -> None:
    if problem.capital is None:
        return
    if plan is None and not problem.probe.state:
        raise InputError(f"[capital]: method {method} gives no SCR to explain. Remove the table.")
    if plan is not None and plan.real_world is None:
        raise InputError("[capital]: there is no SCR without a real-world distribution. Give one, or remove the table.")


def with_solvency(problem: Problem, answers: Answerer | None, findings: Findings) -> Findings:
    if problem.capital is None and not (problem.what_if and problem.what_if.moves):
        return findings
    assert findings.scr is not None and findings.interval is not None and findings.value0 is not None
    own_funds = answers.start.own_funds if answers else own_funds_today(problem, np.array([findings.value0]))
    if own_funds is None:
        return findings
    error = t95(REPLICATES - 1) * (findings.value0_standard_error or 0.0) / (findings.scr or 1.0)
    scr = answers.scr if answers and not findings.correction else Figure(Estimate(findings.scr, *findings.interval))
    findings = replace(findings, own_funds=float(own_funds[0]))
    if (ratio := solvency_ratio(own_funds, scr)) is None:
        warning = "There is no solvency ratio, since the SCR's interval reaches down to zero."
        return replace(findings, warnings=[*findings.warnings, warning])
    is_simulated = problem.capital is None or problem.capital.own_funds is None
    # Pairing takes today's error out of the SCR, but not out of own funds.
    if findings.correction and is_simulated:
        ratio = ratio.with_noise(error)
    return replace(findings, solvency_ratio=ratio.value, solvency_ratio_interval=ratio.interval)
