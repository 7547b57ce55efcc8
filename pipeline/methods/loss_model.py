"""What a method with a proxy yields, and what every further question is put to."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.case import Case, CaseLoss
from scrflow.tasks.capital.contributions import Parts, contributions, losses_needed
from scrflow.tasks.capital.loss import Loss, Point, as_state
from scrflow.tasks.capital.measures import (
    Figure,
    FittedRanges,
    RiskMeasures,
    ScenarioSet,
    TailMeasures,
    measure,
    weighted_sum,
)
from scrflow.tasks.capital.split import RiskParts, Risks
from scrflow.tasks.capital.units import Unit, UnitsLoss, today_error
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.risk.losses import MOST_SCENARIOS
from scrflow.tasks.stage import Stage

_NOTABLE_GAP = 0.03  # of the SCR: a split that has to be stretched by more is rough
_PICTURED = 2**16  # scenarios: enough for a smooth density, and few enough to sort for each of a year's dates
_STEPS = 3  # of the line from the base to each scenario; their error is far below that of sampling
_MOVE_STEPS = 64  # of the line from the old base to the new; there are few lines, so the split can be all but exact


class LossPlan(NamedTuple):
    """What is known of a method's `LossModel` before any work, so that a question it cannot answer is refused then."""

    drivers: tuple[str, ...]
    real_world: Stage | None
    """None if the drivers have no distribution, and so there is no SCR."""
    ranges: FittedRanges
    """As far as they do not depend on the scenarios drawn."""


@dataclass(frozen=True)
class Start:
    """Where the year starts from."""

    value0: float
    own_funds: Floats | None = None
    """(1 + refit,), if they are known."""
    direction: float = 1.0
    """1 if more value is better, and -1 if it is worse."""
    error: float = 0.0
    """The 95% half-width by which the simulation of today's value can move the risk measures."""
    value0_error: float = 0.0
    """That of today's value itself."""
    funds_error: float = 0.0
    """That of own funds, as far as the SCR does not share it."""

    def after(self, loss: Floats, error: float = 0.0) -> "Start":
        """After a `loss` (1 + refit,), whose own simulation has this `error`."""
        own_funds = None if self.own_funds is None else self.own_funds - loss
        value0 = self.value0 - self.direction * float(loss[0])
        return replace(self, value0=value0, own_funds=own_funds, error=self.error + error)


class Managed(NamedTuple):
    """What another value of a management parameter does to today's value."""

    loss: Loss
    """From the new value today."""
    rise: Floats
    """(1 + refit,)"""
    error: float = 0.0
    """The 95% half-width of the rise, if that was simulated."""
    warning: str | None = None


@dataclass(frozen=True)
class CaseFigures(RiskMeasures):
    """The risk measures of a case. Their errors leave out that of today's value, which is in `start`."""

    start: Start
    caveat: str | None
    """On how today's value was found."""

    @property
    def scr(self) -> Figure:
        return self.var.with_noise(self.start.error)

    def extrapolation_warnings(self, context: str = "") -> list[str]:
        texts = ((unit, outside.warning()) for unit, outside in self.outside.items())
        return [context + (f'In unit "{unit}", ' if unit else "") + text for unit, text in texts if text]


@dataclass(frozen=True)
class CaseAnswer(CaseFigures, TailMeasures):
    """A proxy's own, which holds its tail."""


class Moved(NamedTuple):
    answer: CaseFigures
    parts: Floats
    """Each risk's, of the loss from the move."""
    is_interpolated: bool = False


class Cause(NamedTuple):
    """A likeliest scenario of a reverse stress. Its `distance` from zero is in deviations."""

    drivers: dict[str, float]
    distance: float
    loss: Estimate


class Reversed(NamedTuple):
    """What a reverse stress finds."""

    amount: float
    chance: Estimate
    causes: list[Cause]
    warnings: list[str]


class Answerer(Protocol):
    """What questions are put to: a `LossModel` alone, or a `CorrectedLoss`. A list of texts is of warnings."""

    @property
    def is_checked(self) -> bool:
        """Whether valuations correct its figures, so that their intervals cover the proxy's error."""

    @property
    def proxy(self) -> "LossModel": ...

    @property
    def reversed(self) -> Reversed | None:
        """The reverse stress, if it has been valued."""

    @property
    def base(self) -> Point: ...

    @property
    def start(self) -> Start: ...

    @property
    def scr(self) -> Figure: ...

    @property
    def loss_at_base(self) -> Figure: ...

    def what_ifs(self, cases: Sequence[Case]) -> list[CaseFigures]: ...

    def standalone(self, cases: Sequence[Case]) -> list[tuple[Figure, list[str]]]:
        """Each one's VaR, less the loss at the base."""

    def diversification(self, standalone: Sequence[Figure]) -> Estimate:
        """Between risks that together hold every driver."""

    def risk_contributions(self, risks: Risks, sums_of: Floats) -> tuple[list[Estimate], list[str]]:
        """For each row of `sums_of` (row, risk). All risks' sum to the SCR, less the loss at the base."""

    def by_unit(self, units: Sequence[Unit]) -> tuple[list[tuple[Estimate, Estimate]], list[str]]:
        """Each one's standalone figure and contribution."""

    def after_moves(self, moves: Sequence[Point], risks: Risks) -> list[Moved]: ...

    def stresses(self, stresses: Sequence[Point]) -> list[tuple[Figure, list[str]]]:
        """Each one's loss, less that at the base."""

    def item_changes(self, stress: Point) -> dict[str, Estimate]:
        """Under one of those stresses. Empty unless it was valued by item."""


def _loss_at(model: Model, loss: Loss, point: Point) -> Floats:
    return loss(model, as_state(point), refits=True)[:, 0]


@dataclass(frozen=True)
class LossModel:
    """A fitted loss with the real-world scenarios to apply it to. It answers cases, and values no inner path.

    The run's own SCR is the answer to `Case()`, by the same code as any other. So a case that changes nothing gives
    that figure exactly, unless the method has corrected it. A question makes cases and arranges the answers:

        (alone,) = loss_model.answer([Case(alone=("equity",))])
        alone.var.less(loss_model.base_loss).estimate

    Attributes:
        model: Turns a value into a loss.
        loss: The fit, with the refits that measure its noise.
        base: The base point, with a value for every driver. Risks are held at it, and moves start from it.
        ranges: Where the fit is to be trusted. An answer counts the scenarios of its tail that lie outside.
        level: The run's confidence level.
        scenarios: Gives the real-world scenarios, under another copula or, given None, as the model has them.
            One that `compare` builds from a store has none, and is given those of each mixture.
        start: Today's value and own funds.
        corrected: The run's SCR, if valuations have corrected it and it is not simply the VaR of `loss`.
        managed: Gives the effect of a management parameter at a value, if the fit has any.
        is_checked: Whether there is no proxy to be wrong, as in a group whose units are all drivers.
    """

    model: Model
    loss: Loss
    base: Point
    ranges: FittedRanges
    level: float
    scenarios: Callable[[Copula | None], ScenarioSet] | None
    start: Start
    corrected: Estimate | None = None
    managed: Callable[[str, float], Managed] | None = None
    is_checked: bool = False

    @property
    def proxy(self) -> "LossModel":
        return self

    @property
    def reversed(self) -> None:
        return None

    def loss_at(self, point: Point) -> Floats:
        """(1 + refit,), with the drivers that the point leaves out at their base."""
        return _loss_at(self.model, self.loss, {**self.base, **point})

    @cached_property
    def base_loss(self) -> Floats:
        """(1 + refit,)"""
        return self.loss_at({})

    def _under(self, copula: Copula | None) -> ScenarioSet:
        assert self.scenarios is not None
        return self.scenarios(copula)

    def _posed(self, case: Case) -> tuple[CaseLoss, Start, str | None]:
        loss, start, caveat, past = self.loss, self.start, None, np.zeros(1)
        if case.unit is not None:
            loss = UnitsLoss(only=case.unit)
        if case.managed is not None:
            assert self.managed is not None
            loss, rise, error, caveat = self.managed(*case.managed)
            start = start.after(-start.direction * rise, error)
        if case.moved:
            decided = {**self.base, **dict([case.managed])} if case.managed else self.base
            past = _loss_at(self.model, loss, {**decided, **case.moved}) - _loss_at(self.model, loss, decided)
            start = start.after(past)
        return (
            CaseLoss(case, loss.holding(held) if (held := case.held(self.base)) else loss, self.base, past),
            start,
            caveat,
        )

    def answer(self, cases: Sequence[Case], *, keep: int = 0, pictured: int = 0) -> Iterator[CaseAnswer]:
        """One for each case. Neighbours with one copula and level share their passes over the scenarios.

        Each tail holds at least the `keep` largest losses, and each distribution is drawn from `pictured` scenarios.
        """
        for _, alike in itertools.groupby(cases, lambda case: (id(case.copula), case.level)):
            losses, starts, caveats = zip(*map(self._posed, alike), strict=True)
            scenarios, level = self._under(losses[0].case.copula), losses[0].case.level or self.level
            found = measure(scenarios, losses, level, self.ranges, keep=keep, pictured=pictured)
            for measures, start, caveat in zip(found, starts, caveats, strict=True):
                yield CaseAnswer(**vars(measures), start=start, caveat=caveat)

    @cached_property
    def total(self) -> CaseAnswer:
        return next(self.answer([Case()]))

    @cached_property
    def total_to_split(self) -> CaseAnswer:
        """The same, with the longer tail that `contributions` needs."""
        return next(self.answer([Case()], keep=losses_needed(self.level, self._under(None).size)))

    @property
    def scr(self) -> Figure:
        return self.total.scr if self.corrected is None else Figure(self.corrected)

    def contributions(self, parts: Parts, sums_of: Floats, less: Floats) -> list[Estimate]:
        """For each row of `sums_of` (row, part), at the SCR. The parts sum to the loss `less` (1 + refit,)."""
        whole = self.total_to_split
        return contributions(self._under(None), parts, sums_of, whole, less, self.corrected or whole.var.sampled)

    @property
    def loss_at_base(self) -> Figure:
        return Figure.of(self.base_loss)

    def what_ifs(self, cases: Sequence[Case]) -> list[CaseFigures]:
        return list(self.answer(cases, pictured=MOST_SCENARIOS))

    def standalone(self, cases: Sequence[Case]) -> list[tuple[Figure, list[str]]]:
        return [(found.var.less(self.base_loss), found.extrapolation_warnings()) for found in self.answer(cases)]

    def diversification(self, standalone: Sequence[Figure]) -> Estimate:
        return weighted_sum([*standalone, self.loss_at_base, self.scr], [*[1] * len(standalone), 1, -1]).estimate

    def risk_contributions(self, risks: Risks, sums_of: Floats) -> tuple[list[Estimate], list[str]]:
        found = self.contributions(RiskParts(self.loss, self.base, risks, _STEPS), sums_of, self.base_loss)
        scr, var = self.scr.sampled.value, self.total_to_split.var.sampled
        if abs(scr - var.value) <= max(_NOTABLE_GAP * abs(scr), 2 * var.half_width):
            return found, []
        return found, [
            f"The split by risk is rough: it comes from a proxy whose own VaR is {var.value:.6g}, against the SCR of "
            f"{scr:.6g}. The contributions share the gap, and the standalone figures lack it. If the value rests on "
            "an entry of the state that is not among the model's `drivers`, list it there."
        ]

    def by_unit(self, units: Sequence[Unit]) -> tuple[list[tuple[Estimate, Estimate]], list[str]]:
        shares, found, warnings = self.contributions(UnitsLoss().by_unit, np.eye(len(units)), np.zeros(1)), [], []
        for unit, alone, share in zip(units, self.answer([Case(unit=own.name) for own in units]), shares, strict=True):
            found.append((alone.var.estimate.with_noise(error := today_error([unit])), share.with_noise(error)))
            if unit.fitted and (warning := alone.outside[unit.name].warning()):
                warnings.append(f'For unit "{unit.name}" alone: {warning}')
        return found, warnings

    def move_parts(self, moves: Sequence[Point], risks: Risks) -> Floats:
        """(move, risk): the loss from each move, split along the line to it."""
        ends = {name: np.array([move.get(name, base) for move in moves]) for name, base in self.base.items()}
        return np.asarray(RiskParts(self.loss, self.base, risks, _MOVE_STEPS, refits=False)(self.model, ends)[0].T)

    def after_moves(self, moves: Sequence[Point], risks: Risks) -> list[Moved]:
        answers = self.answer([Case(moved=move) for move in moves], pictured=_PICTURED)
        return [Moved(*pair) for pair in zip(answers, self.move_parts(moves, risks), strict=True)]

    def stresses(self, stresses: Sequence[Point]) -> list[tuple[Figure, list[str]]]:
        def doubts(stress: Point) -> list[str]:
            point = as_state({**self.base, **stress})
            is_outside = any(Outside.of(ranges, point).outside for ranges in self.ranges.values())
            return ["is outside the fitted range, where the proxy extrapolates."] if is_outside else []

        return [(Figure.of(self.loss_at(stress) - self.base_loss), doubts(stress)) for stress in stresses]

    def item_changes(self, stress: Point) -> dict[str, Estimate]:
        return {}
