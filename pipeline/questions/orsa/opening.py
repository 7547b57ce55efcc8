"""Today's balance sheet: as the projection values it, and what that gives the rest of the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.orsa.stages import OrsaPlan
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import OutOfReach
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.orsa.figures import LEFT_OVER, Variant, by_replicate, estimate_of
from scrflow.tasks.orsa.paths import CHECK_BLOCK, SOURCES, positions
from scrflow.tasks.orsa.policy import Policy, Position
from scrflow.tasks.orsa.valuing import YearProxies
from scrflow.tasks.stage import Valuations

LEAST_SCR = 0.01
"""Of today's net SCR. With less, a ratio is a quotient of two amounts that no simulation can tell from zero."""


@dataclass(frozen=True)
class Opening:
    """Today's figures, each (replicate,).

    Attributes:
        biases: The shares by which every SCR, and every risk margin, could be off in all replicates alike.
    """

    plan: OrsaPlan
    at: Position
    biases: tuple[float, float]

    @classmethod
    def of(cls, plan: OrsaPlan, proxies: YearProxies, today: Valuations) -> "Opening":
        found = by_replicate(positions(today.values, len(SOURCES))[:, 0], CHECK_BLOCK)
        by_proxy, at = Position(*found[0]), Position(*found[1:].mean(axis=0))

        def bias(of_shocks: float, valued: Floats, proxy: Floats) -> float:
            sizes = abs(valued.mean()), abs(proxy.mean()), 1e-100
            return math.hypot(of_shocks, LEFT_OVER * (valued - proxy).mean() / max(sizes))

        of_margin = bias(proxies.hedged_shocks.bias, at.risk_margin, by_proxy.risk_margin)
        opening = cls(plan, at, (bias(proxies.shocks.bias, at.scr, by_proxy.scr), of_margin))
        if opening.net_scr.min() <= 0:
            raise OutOfReach(
                f"[orsa]: today's SCR of {plan.ageing.name} is {at.scr.mean():,.6g}, so it has no ratio to project. "
                "Check that step() moves the value, and that inner() gives what shareholders receive, with its sign."
            )
        return opening

    @property
    def net_scr(self) -> Floats:
        return self.plan.policies[None].adjustments.net_scrs(np.maximum(self.at.scr, 0.0))

    @property
    def _beside_cash(self) -> Floats:
        return self.at.value - self.at.risk_margin - self.plan.policies[None].adjustments.risk_margin

    @property
    def cash(self) -> Floats:
        if self.plan.table.ratio is not None:
            return self.plan.table.ratio * self.net_scr - self._beside_cash
        if self.plan.own_funds is not None:
            return self.plan.own_funds - self.at.value
        return np.full(len(self.at.value), self.plan.table.cash or 0.0)

    @property
    def own_funds(self) -> Floats:
        return self.cash + self._beside_cash

    def policy(self, name: str | None) -> Policy:
        return replace(self.plan.policies[name], least_scr=LEAST_SCR * float(self.net_scr.mean()))

    @property
    def _factors(self) -> list[tuple[float, float]]:
        return [(1 + self.biases[0], 1.0), (1.0, 1 + self.biases[1])]

    def _scaled(self, scr: float, margin: float) -> "Opening":
        return replace(self, at=self.at._replace(scr=scr * self.at.scr, risk_margin=margin * self.at.risk_margin))

    def variants(self, name: str | None) -> list[Variant]:
        """One for each bias, and one with no least SCR."""
        biased = [Variant(*own, self.policy(name), float(self._scaled(*own).cash.mean())) for own in self._factors]
        return [*biased, Variant(1.0, 1.0, self.plan.policies[name], float(self.cash.mean()))]

    def estimate(self, figure: Callable[["Opening"], Floats]) -> Estimate:
        doubts = [figure(self._scaled(*own)) - figure(self) for own in self._factors]
        return estimate_of(np.array([figure(self), *doubts]))


def with_opening_balance(
    problem: Problem, table: BalanceSheetTable | None, projected: Findings
) -> tuple[Problem, BalanceSheetTable]:
    """A model whose value is all of its own funds keeps the method's figure for them, to which its items sum."""
    today, table = projected.orsa_today, table or BalanceSheetTable()
    assert today is not None
    if projected.risk_margin is not None:
        table = table.model_copy(update={"risk_margin": projected.risk_margin})
    own_funds = problem.own_funds
    if own_funds is None and (
        today["cash"] or today["ratio_is_stated"] or not problem.model.part("value_is_own_funds")
    ):
        own_funds = today["cash"] + today["value"]
    return replace(problem, own_funds=own_funds, awaits_own_funds=False), table


def with_projection(findings: Findings, projected: Findings | None) -> Findings:
    """The method's findings, with every field that the projection has filled."""
    if projected is None:
        return findings
    own: dict[str, Any] = {name: value for name, value in vars(projected).items() if value not in (None, [])}
    own["warnings"] = findings.warnings + projected.warnings
    return replace(findings, **own)
