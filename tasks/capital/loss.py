"""The loss as a function of the drivers, by a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.proxy.regression import Proxy

Point: TypeAlias = Mapping[str, float]
"""A value for each driver."""


class Loss(Protocol):
    """A fitted loss, with the refits that measure its noise. Each refit leaves out one group of the fit's data.

    A figure that comes with its refits has a first axis (1 + refit,), which is (1,) if no fit moves it.
    A loss travels to workers, so it holds no model and is handed one.
    """

    def __call__(self, model: Model, drivers: State, state: State | None = None, *, refits: bool = False) -> Floats:
        """(1, scenario), or with `refits` (1 + refit, scenario). With no `state`, the drivers imply it."""

    def holding(self, held: Point) -> Self:
        """The same wherever these drivers have these values, and quicker."""


def as_state(point: Point) -> dict[str, Floats]:
    return {name: np.array([value]) for name, value in point.items()}


def as_floats(state: State, names: Iterable[str]) -> dict[str, Floats]:
    return {name: np.asarray(state[name], np.float64) for name in names}


def losses_at(model: Model, drivers: State, state: State | None, values: Floats, today: Floats) -> Floats:
    """For each row of `values` (1 + refit, scenario), with that row's value `today`."""
    state, rows = state or Drivers.of(model).state(drivers), range(count_of(drivers))
    pairs = zip(values, np.resize(today, len(values)).tolist(), strict=True)
    return np.array([model.loss(state, value, value0, rows) for value, value0 in pairs])


@dataclass(frozen=True)
class ProxyLoss:
    proxy: Proxy
    drivers: tuple[str, ...]
    """The proxy's own are among them."""
    value0: Floats
    """(1 + refit,)"""

    @classmethod
    def of(cls, proxy: Proxy, value0: float | Floats) -> "ProxyLoss":
        return cls(proxy, proxy.basis.drivers, np.atleast_1d(value0))

    def __call__(self, model: Model, drivers: State, state: State | None = None, *, refits: bool = False) -> Floats:
        own = as_floats(drivers, self.drivers)
        values = refitted_values(self.proxy, own) if refits else self.proxy.predict(own)[None]
        return losses_at(model, own, state, values, self.value0)

    def holding(self, held: Point) -> Self:
        return replace(self, proxy=self.proxy.holding(held))


def refitted_values(proxy: Proxy, drivers: State) -> Floats:
    """(1 + refit, scenario)"""
    return proxy.predict(drivers, np.vstack([proxy.coefficients, proxy.leave_outs]))
