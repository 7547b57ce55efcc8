"""What the projection gives today's balance sheet: the risk margin, and own funds with the opening cash."""

from dataclasses import replace

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable


def with_opening_balance(
    problem: Problem, table: BalanceSheetTable | None, projected: Findings
) -> tuple[Problem, BalanceSheetTable]:
    """A model whose value is all of its own funds keeps the method's figure for them, to which its items sum."""
    today, table = projected.orsa_today, table or BalanceSheetTable()
    assert today is not None
    if projected.risk_margin is not None:
        table = table.model_copy(update={"risk_margin": projected.risk_margin})
    own_funds = problem.own_funds
    if own_funds is None and (today["cash"] or not problem.model.part("value_is_own_funds")):
        own_funds = today["cash"] + today["value"]
    return replace(problem, own_funds=own_funds, awaits_own_funds=False), table


def with_projection(findings: Findings, projected: Findings | None) -> Findings:
    """The method's findings, with every field that the projection has filled."""
    if projected is None:
        return findings
    own = {name: value for name, value in vars(projected).items() if value is not None and value != []}
    return replace(findings, **own | {"warnings": findings.warnings + projected.warnings})
