"""What the methods that go in rounds share: a budget, a tolerance, and a stored plan for each round."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from pydantic import Field

from scrflow.pipeline.methods.method import Engine, Method
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError

DEFAULT_BUDGET = 10**10

Round: TypeAlias = dict[str, Any]
"""JSON. It gives the sizes reached by its end, and `spent`, the inner paths of it and of all before it."""

Found = TypeVar("Found")


def relative_half_width(findings: dict[str, Any]) -> float:
    low, high = findings["interval"]
    return float((high - low) / 2 / max(abs(findings["scr"]), 1e-300))


def _point(findings: dict[str, Any]) -> dict[str, float]:
    low, high = findings["interval"]
    return {"inner_paths": findings["inner_paths"], "scr": findings["scr"], "low": low, "high": high}


class InRounds(Method):
    budget: Count | None = Field(
        default=None,
        ge=1,
        le=10**13,
        description="The most inner paths, those from today included. Alone, it is spent. With a `tolerance` it "
        "is a cap, 10^10 if left out.",
    )
    tolerance: float | None = Field(
        default=None, ge=1e-7, lt=1, description="Stop once the interval's half-width is at most this share of the SCR."
    )

    @property
    def most_paths(self) -> int:
        return self.budget or DEFAULT_BUDGET

    def require_budget(self, least: int, level: float) -> None:
        if self.most_paths < least:
            raise InputError(
                f"method.budget: {self.most_paths:,} paths are too few for {self.name} on this model at "
                f"risk.level = {level:g}. Raise it to at least {least:,}."
            )

    def is_met(self, findings: dict[str, Any]) -> bool:
        return self.tolerance is not None and relative_half_width(findings) <= self.tolerance

    def run_rounds(
        self,
        engine: Engine,
        series: str,
        first: Callable[[], Round],
        measure: Callable[[list[Round]], tuple[dict[str, Any], Found]],
        plan_next: Callable[[list[Round], dict[str, Any], Found], Round | None],
    ) -> dict[str, Any]:
        """Take up the stored rounds that the budget allows, then plan, store and run more until one is the last.

        `measure` simulates the rounds and gives the result's fields, with whatever else `plan_next` needs.
        """

        def name() -> str:
            return f"round {len(rounds) + 1} of {series}"

        rounds: list[Round] = []
        rounds.append(engine.decide(name(), first))
        while (stored := engine.decided(name())) is not None and stored["spent"] <= self.most_paths:
            rounds.append(stored)
        findings, found = measure(rounds)
        while findings["inner_paths"] > self.most_paths:  # only adaptive counts can cost more than was planned
            if len(rounds) == 1:
                raise InputError(
                    f"method.budget: the first round in this store takes {findings['inner_paths']:,} paths. "
                    "Raise the budget, or use a new store."
                )
            rounds.pop()
            findings, found = measure(rounds)
        while not self.is_met(findings) and engine.decided(name()) is None:
            if (planned := plan_next(rounds, findings, found)) is None:
                break
            planned["before"] = _point(findings)
            rounds.append(engine.decide(name(), lambda: planned))
            if (further := measure(rounds))[0]["inner_paths"] > self.most_paths:
                break
            findings, found = further
        earlier = [plan["before"] for plan in rounds[1:] if plan["before"]["inner_paths"] < findings["inner_paths"]]
        findings["convergence"] = [*earlier, _point(findings)]
        if self.tolerance is None:
            return findings
        if not self.is_met(findings):
            spent = findings["inner_paths"] > self.most_paths / 2
            findings["warnings"] = [
                *findings.get("warnings", []),
                f"The tolerance was not met: the half-width is {relative_half_width(findings):.3%} of the SCR, and "
                f"{self.tolerance:.3%} was asked for. "
                + ("The budget ran out: raise method.budget to go on." if spent else "The method is at its limits."),
            ]
        return findings | {"tolerance_met": self.is_met(findings)}
