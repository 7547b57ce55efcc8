"""What the methods that go in rounds share: a budget, a tolerance, and a stored plan for each round."""

from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

from pydantic import Field

from scrflow.pipeline.methods.findings import ConvergencePoint, RiskFindings
from scrflow.pipeline.methods.method import Engine, Method
from scrflow.pipeline.methods.today import Today
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import NOTHING
from scrflow.tasks.risk.losses import LossSample
from scrflow.tasks.stage import Stage
from scrflow.tasks.stored import AsIs, Document, Stored, UnlessNone

DEFAULT_BUDGET = 10**10
_ROUNDING = 1e-10  # of the SCR; a smaller error is none
_FIRST_ROUND_PATHS = 2**17  # typical of a run to a tolerance


@dataclass(frozen=True, kw_only=True)
class Round(Stored):
    """A method's own kind of round adds the sizes that are reached by its end."""

    spent: int
    """The inner paths of this round and of all before it."""
    before: UnlessNone[AsIs[ConvergencePoint]] = None
    """What the round before it found."""


RoundKind = TypeVar("RoundKind", bound=Round)
Found = TypeVar("Found")


@dataclass(frozen=True)
class Measurement(Generic[Found]):
    """What the rounds so far show."""

    findings: RiskFindings
    sample: LossSample
    today: Today
    for_planning: Found
    doubts: dict[str, float] = field(default_factory=dict)
    """Errors in the SCR that the half-width does not show, and that a tolerance must cover too, each by its reason."""


@dataclass(frozen=True)
class Ended(Generic[RoundKind, Found]):
    rounds: list[RoundKind]
    found: Measurement[Found]
    unused: RoundKind | None
    """A further round that the store holds."""


class Rounds(Protocol[RoundKind, Found]):
    """One run of a method in rounds."""

    def read(self, document: Document) -> RoundKind: ...

    def first(self) -> RoundKind: ...

    def measure(self, rounds: list[RoundKind]) -> Measurement[Found]:
        """Simulates them, and reduces."""

    def following(self, rounds: list[RoundKind], measurement: Measurement[Found]) -> RoundKind | None:
        """None if no further round is worth its paths."""


def _point(findings: RiskFindings) -> ConvergencePoint:
    low, high = findings.interval
    return ConvergencePoint(inner_paths=findings.inner_paths, scr=findings.scr, low=low, high=high)


class InRounds(Method):
    may_change = Method.may_change | {"budget", "tolerance"}
    size_keys = frozenset({"budget", "tolerance"})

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

    def later_paths(self, planned: list[Stage]) -> tuple[int, int | None]:
        """For `later_work`: the paths that will surely follow the planned stages, and with a tolerance the most."""
        left = self.most_paths - sum(stage.inner_paths for stage in planned)
        return (left, None) if self.tolerance is None else (min(left, _FIRST_ROUND_PATHS), self.most_paths)

    def _doubts(self, found: Measurement[Found]) -> list[str]:
        allowed = max(self.tolerance or 0.0, _ROUNDING) * abs(found.findings.scr)
        return [reason for reason, error in found.doubts.items() if error > allowed]

    def is_met(self, found: Measurement[Found]) -> bool:
        is_narrow = self.tolerance is not None and found.findings.relative_half_width <= self.tolerance
        return is_narrow and not self._doubts(found)

    def _dead_end(self, found: Measurement[Found]) -> str | None:
        """Why more paths would be of no use, if they would not."""
        findings, today, (low, high) = found.findings, found.today, found.findings.interval
        if high - low < NOTHING or (findings.relative_half_width < _ROUNDING and not self._doubts(found)):
            return "The result has no sampling error left."
        if self.tolerance is None:
            return None
        if max(-low, high) <= 10 * self.tolerance * abs(findings.expected_shortfall) and low <= high - low:
            return "The SCR is zero or nearly so, and no share of it can be reached. Give a `budget` alone."
        is_fixed = self.today_paths is not None and today.paths >= self.today_paths
        if is_fixed and today.loss_half_width > max(self.tolerance * abs(findings.scr), 0.4 * (high - low)):
            return "The error in today's value alone exceeds it: raise or remove method.today_paths."
        return None

    def run_rounds(self, engine: Engine, series: str, run: Rounds[RoundKind, Found]) -> Ended[RoundKind, Found]:
        """Take up the stored rounds that the budget allows, then plan, store and run more until one is the last."""
        rounds: list[RoundKind] = []

        def name() -> str:
            return f"round {len(rounds) + 1} of {series}"

        def stored_next() -> RoundKind | None:
            return None if (document := engine.decided(name())) is None else run.read(document)

        rounds.append(run.read(engine.decide(name(), lambda: run.first().document())))
        while (stored := stored_next()) is not None and stored.spent <= self.most_paths:
            rounds.append(stored)
        found = run.measure(rounds)
        while found.findings.inner_paths > self.most_paths:  # only adaptive counts can cost more than was planned
            if len(rounds) == 1:
                raise InputError(
                    f"method.budget: the first round in this store takes {found.findings.inner_paths:,} paths. "
                    "Raise the budget, or use a new store."
                )
            rounds.pop()
            found = run.measure(rounds)
        while not self.is_met(found) and not self._dead_end(found) and stored_next() is None:
            if (planned := run.following(rounds, found)) is None:
                break
            so_far = f"{found.findings.scr:.6g} to within {100 * found.findings.relative_half_width:.2g}%"
            engine.tell(f"Round {len(rounds)}: the SCR is {so_far}, after {found.findings.inner_paths:,} inner paths.")
            rounds.append(run.read(engine.decide(name(), replace(planned, before=_point(found.findings)).document)))
            if (further := run.measure(rounds)).findings.inner_paths > self.most_paths:
                break
            found = further
        return Ended(rounds, found, stored_next())

    def concluded(self, ended: Ended[RoundKind, Found], findings: RiskFindings) -> RiskFindings:
        """The last round's `findings`, with all that the method has added, and with the verdict and the convergence."""
        points = [plan.before for plan in ended.rounds if plan.before]
        earlier = [point for point in points if point["inner_paths"] < findings.inner_paths]
        with_verdict = self.with_verdict(replace(ended.found, findings=findings), ended.unused)
        return replace(with_verdict, convergence=[*earlier, _point(findings)])

    def with_verdict(self, found: Measurement[Found], unused: Round | None) -> RiskFindings:
        """`unused` is a stored round that the budget does not allow."""
        findings, today, reason = found.findings, found.today, self._dead_end(found)
        warnings, advice = list(findings.warnings), []
        if unused is not None and unused.spent > self.most_paths:
            advice.append(
                f"This result uses {findings.inner_paths:,} paths of the budget, because the store's next round "
                f"ends at {unused.spent:,}. Raise method.budget to that, or use a new store."
            )
        if 0 < today.paths < (self.today_paths or 0):
            advice.append(f"Today's value has {today.paths:,} paths, as no round was left in which to add more.")
        if self.tolerance is not None and not self.is_met(found):
            if reason is None and (unused is not None or findings.inner_paths > self.most_paths / 2):
                reason = "The budget ran out: raise method.budget to go on."
            doubts = self._doubts(found) if findings.relative_half_width <= self.tolerance else []
            reason = " ".join([*doubts, reason or "The method is at its limits."])
            warnings.append(
                f"The tolerance was not met: the half-width is {100 * findings.relative_half_width:.3g}% of the SCR, "
                f"and {100 * self.tolerance:.3g}% was asked for. {reason}"
            )
        met = None if self.tolerance is None else self.is_met(found)
        return replace(findings, tolerance_met=met, warnings=warnings, advice=advice)
