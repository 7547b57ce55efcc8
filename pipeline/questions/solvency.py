"""The reported figures: the net SCR, own funds and their ratio. Any method with an SCR can give them."""

from dataclasses import replace

import numpy as np

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan, Start
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.today import own_funds_today, today_half_width
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.capital.reported import Adjustments
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Estimate


def require_own_funds(problem: Problem, subject: str) -> None:
    """`subject` starts the message, and says what needs them."""
    if own_funds_today(problem, np.zeros(1)) is None and not problem.awaits_own_funds:
        raise InputError(
            f"{subject}, and those of {problem.model.name} are not known. Give them, before any risk margin, as "
            "capital.own_funds."
        )


def check_solvency(problem: Problem, method: str, plan: LossPlan | None, table: BalanceSheetTable | None) -> None:
    if problem.capital is None and table is None:
        return
    name = "[balance_sheet]" if problem.capital is None else "[capital]"
    if plan is None and not problem.probe.state:
        raise InputError(f"{name}: method {method} gives no SCR to explain. Remove the table.")
    if plan is not None and plan.real_world is None:
        raise InputError(f"{name}: there is no SCR without a real-world distribution. Give one, or remove the table.")
    if table is not None and table.risk_margin:
        require_own_funds(problem, "balance_sheet.risk_margin: it comes off own funds")


def adjustments_of(findings: Findings) -> Adjustments:
    found = Adjustments.of(findings.add_ons, findings.tax, findings.risk_margin)
    if (today := findings.orsa_today) is None or findings.scr is None or findings.interval is None:
        return found
    if not today["ratio_is_stated"]:
        low, high = today["own_funds_interval"]
        return replace(found, funds_error=(high - low) / 2)
    net = found.net(Estimate(findings.scr, *findings.interval))
    shift = today["ratio"] * net.value - today["own_funds"]
    return replace(found, funds_error=today["ratio"] * net.half_width, to_stated_ratio=shift)


def funds_at(problem: Problem, start: Start) -> Figure | None:
    """Own funds before the risk margin, with all their errors. None if they are not known."""
    if start.own_funds is None:
        return None
    is_stated = problem.own_funds is not None
    # A `funds_error` holds that of today's value already, where valuations have set it.
    return Figure.of(start.own_funds).with_noise(max(start.funds_error, 0.0 if is_stated else start.value0_error))


def _shows_own_funds(findings: Findings) -> bool:
    """Whether the model's own balance sheet has both sides."""
    weights = [row["weight"] for row in findings.balance_sheet or ()]
    return min(weights, default=0.0) < 0 < max(weights, default=0.0)


def _with_net_scr(findings: Findings, table: BalanceSheetTable, var: Estimate) -> Findings:
    findings = replace(findings, **table.model_dump())
    adjustments = adjustments_of(findings)
    net = adjustments.net(var)
    return replace(
        findings, tax_relief=adjustments.tax_relief(var.value), net_scr=net.value, net_scr_interval=net.interval
    )


def with_solvency(
    problem: Problem, answers: Answerer | None, findings: Findings, table: BalanceSheetTable | None
) -> Findings:
    is_asked = table is not None or problem.capital is not None or bool(problem.what_if and problem.what_if.moves)
    if findings.scr is None or not (is_asked or _shows_own_funds(findings)):
        return findings
    assert findings.interval is not None and findings.value0 is not None
    var = Estimate(findings.scr, *findings.interval)
    if table is not None:
        findings = _with_net_scr(findings, table, var)
    if answers is None:
        value0, error = findings.value0 or 0.0, today_half_width(findings)
        start = Start(value0, own_funds_today(problem, np.array([value0])), value0_error=error)
    else:
        start = answers.proxy.start
    if (funds := funds_at(problem, start)) is None:
        return findings
    adjustments = adjustments_of(findings)
    own = adjustments.own_funds(funds).estimate
    findings = replace(findings, own_funds=own.value, own_funds_interval=own.interval if own.half_width else None)
    if findings.orsa_today and findings.orsa_today["ratio_is_stated"]:
        return replace(findings, solvency_ratio=findings.orsa_today["ratio"])
    scr = answers.scr if answers and not findings.correction else Figure(var)
    if (ratio := adjustments.solvency_ratio(funds, scr)) is None:
        warning = "There is no solvency ratio, since the SCR's interval reaches down to zero."
        return replace(findings, warnings=[*findings.warnings, warning])
    return replace(findings, solvency_ratio=ratio.value, solvency_ratio_interval=ratio.interval)
