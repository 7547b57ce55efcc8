"""What a method with a proxy yields, and what every further question is put to."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.case import Case, CaseLoss
from scrflow.tasks.capital.contributions import Parts, contributions, losses_needed
from scrflow.tasks.capital.loss import Loss, Point, as_state
from scrflow.tasks.capital.measures import Figure, FittedRanges, RiskMeasures, ScenarioSet, measure
from scrflow.tasks.capital.units import UnitsLoss
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.estimate import Estimate
from scrflow.tasks.stage import Stage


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

    def after(self, loss: Floats, error: float = 0.0) -> "Start":
        """After a `loss` (1 + refit,), whose own simulation has this `error`."""
        own_funds = None if self.own_funds is None else self.own_funds - loss
        return Start(self.value0 - self.direction * float(loss[0]), own_funds, self.direction, self.error + error)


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
class CaseAnswer(RiskMeasures):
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


def _loss_at(model: Model, loss: Loss, point: Point) -> Floats:
    return loss(model, as_state(point), refits=True)[:, 0]


@dataclass(frozen=True)
class LossModel:
    """A fitted loss with the real-world scenarios to apply it to. It answers cases, and values no inner path.

    The run's own SCR is the answer to `Case()`, by the same code as any other. So a case that changes nothing gives
    that figure exactly, unless the method has corrected it. A question makes cases and arranges the answers:

        (alone,) = loss_model.answer([Case(held={"equity": 1.0})])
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
        return CaseLoss(case, loss.holding(case.held) if case.held else loss, self.base, past), start, caveat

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

    def contributions(self, parts: Parts, count: int, less: Floats) -> list[Estimate]:
        """The mean of each of `count` parts where the loss is the SCR. They sum to the loss `less` (1 + refit,)."""
        whole = self.total_to_split
        return contributions(self._under(None), parts, count, whole, less, self.corrected or whole.var.sampled)
