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

    def _dead_end(self, findings: dict[str, Any]) -> str | None:
        """Why more paths would be of no use, if they would not."""
        (low, high), today = findings["interval"], findings["today"]
        if relative_half_width(findings) < 1e-10:
            return "The result has no sampling error left."
        if self.tolerance is None:
            return None
        if max(-low, high) <= 10 * self.tolerance * abs(findings["expected_shortfall"]) and low <= high - low:
            return "The SCR is zero or nearly so, and no share of it can be reached. Give a `budget` alone."
        is_fixed = self.today_paths is not None and today.paths >= self.today_paths
        if is_fixed and today.loss_half_width > max(self.tolerance * abs(findings["scr"]), 0.4 * (high - low)):
            return "The error in today's value alone exceeds it: raise or remove method.today_paths."
        return None

    def run_rounds(
        self,
        engine: Engine,
        series: str,
        first: Callable[[], Round],
        measure: Callable[[list[Round]], tuple[dict[str, Any], Found]],
        plan_next: Callable[[list[Round], dict[str, Any], Found], Round | None],
    ) -> dict[str, Any]:
        """Take up the stored rounds that the budget allows, then plan, store and run more until one is the last.

        `measure` simulates the rounds and gives the result's fields, with `today` among them, and whatever
        else `plan_next` needs.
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
        while not self.is_met(findings) and not self._dead_end(findings) and engine.decided(name()) is None:
            if (planned := plan_next(rounds, findings, found)) is None:
                break
            so_far = f"{findings['scr']:.6g} to within {100 * relative_half_width(findings):.2g}%"
            engine.tell(f"Round {len(rounds)}: the SCR is {so_far}, after {findings['inner_paths']:,} inner paths.")
            planned["before"] = _point(findings)
            rounds.append(engine.decide(name(), lambda: planned))
            if (further := measure(rounds))[0]["inner_paths"] > self.most_paths:
                break
            findings, found = further
        earlier = [plan["before"] for plan in rounds[1:] if plan["before"]["inner_paths"] < findings["inner_paths"]]
        findings["convergence"] = [*earlier, _point(findings)]
        return self._with_verdict(findings, engine.decided(name()))

    def _with_verdict(self, findings: dict[str, Any], unused: Round | None) -> dict[str, Any]:
        """`unused` is a stored round that the budget does not allow."""
        reason, today = self._dead_end(findings), findings.pop("today")
        warnings, advice = list(findings.get("warnings", [])), []
        if unused is not None and unused["spent"] > self.most_paths:
            advice.append(
                f"This result uses {findings['inner_paths']:,} paths of the budget, because the store's next round "
                f"ends at {unused['spent']:,}. Raise method.budget to that, or use a new store."
            )
        if 0 < today.paths < (self.today_paths or 0):
            advice.append(f"Today's value has {today.paths:,} paths, as no round was left in which to add more.")
        if self.tolerance is not None and not self.is_met(findings):
            if reason is None and (unused is not None or findings["inner_paths"] > self.most_paths / 2):
                reason = "The budget ran out: raise method.budget to go on."
            warnings.append(
                f"The tolerance was not met: the half-width is {100 * relative_half_width(findings):.3g}% of the SCR, "
                f"and {100 * self.tolerance:.3g}% was asked for. {reason or 'The method is at its limits.'}"
            )
        met = None if self.tolerance is None else self.is_met(findings)
        return findings | {"tolerance_met": met, "warnings": warnings, "advice": advice}
