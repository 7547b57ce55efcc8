"""A loss distribution to ask about, and its loss on a run's real-world scenarios."""

from dataclasses import dataclass, field

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import Loss, Point
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.copula import Copula
from scrflow.tasks.drivers.drivers import Drivers


def _moved(model: Model, name: str, column: Floats, old: float, new: float) -> Floats:
    is_lognormal = Drivers.of(model).distributions.get(name) == "lognormal"
    return column * (new / old) if is_lognormal else column + (new - old)


def _managed(model: Model, state: State, base: Point, name: str, value: float) -> State:
    """The entries that do not follow from the parameter stay as they were drawn."""
    changed: State = {name: np.full(count_of(state), value)}
    if len(base) < len(state):
        drivers = {driver: state[driver] for driver in base}
        before, after = (Drivers.of(model).state(own) for own in (drivers, {**drivers, **changed}))
        changed = {entry: np.where(before[entry] == after[entry], state[entry], after[entry]) for entry in after}
    return {**state, **changed}


@dataclass(frozen=True)
class Case:
    """A loss distribution to ask a `LossModel` about, by how it differs from the run's own, which is `Case()`.

    A case says what is asked, and nothing of how it is answered: it holds no proxy, no scenario and no valuation.

    Attributes:
        alone: The only drivers that vary, for a standalone figure. The others stay at their base.
        moved: The new base of drivers after a market move. Their shocks are centred on it, and the loss from the
            move itself is past.
        managed: A management parameter and another value for it. Today's value moves with it.
        copula: Another dependence between the drivers.
        level: Another confidence level.
        unit: The one unit of a group whose loss counts.
    """

    alone: tuple[str, ...] | None = None
    moved: Point = field(default_factory=dict)
    managed: tuple[str, float] | None = None
    copula: Copula | None = None
    level: float | None = None
    unit: str | None = None

    @property
    def start(self) -> dict[str, float]:
        """The drivers that do not start the year at their base, each with its value."""
        return {**dict([self.managed] if self.managed else []), **self.moved}

    def held(self, base: Point) -> Point:
        return {} if self.alone is None else {name: value for name, value in base.items() if name not in self.alone}

    def applied(self, model: Model, state: State, base: Point) -> State:
        """The drivers of these scenarios under the case. The other entries of the state come with them."""
        if self.managed:
            state = _managed(model, state, base, *self.managed)
        held = {name: np.broadcast_to(value, count_of(state)) for name, value in self.held(base).items()}
        moved = {name: _moved(model, name, state[name], base[name], new) for name, new in self.moved.items()}
        return {**state, **moved, **held}


@dataclass(frozen=True)
class CaseLoss:
    """A case's loss in each scenario, as a worker computes it."""

    case: Case
    loss: Loss
    base: Point
    past: Floats
    """(1 + refit,): the loss from the case's move."""

    def drivers(self, model: Model, state: State) -> State:
        return self.case.applied(model, state, self.base)

    def __call__(self, model: Model, state: State, *, refits: bool = False) -> Floats:
        """(1, scenario), or with `refits` (1 + refit, scenario)."""
        drivers = self.drivers(model, state)
        is_as_drawn = self.case.alone is None and not self.case.moved
        losses = self.loss(model, drivers, drivers if is_as_drawn else None, refits=refits)
        return losses - self.past[: len(losses), None]
