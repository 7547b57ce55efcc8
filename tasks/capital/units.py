"""The units of a group, whose losses add."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from scrflow.tasks.arrays import Floats, State, count_of
from scrflow.tasks.capital.loss import Point, ProxyLoss
from scrflow.tasks.contract.model import Model
from scrflow.tasks.proxy.regression import GROUPS


@dataclass(frozen=True)
class Fitted:
    """What the group keeps of a unit's finished run."""

    model: Model
    loss: ProxyLoss
    ranges: Mapping[str, tuple[float, float]]
    base: Point
    """Of the drivers for which the unit states one."""
    fixed: Point
    """Its management parameters."""
    has_value0: bool
    """If not, today's value is the proxy's at the base, which the group completes."""
    direction: float
    today_error: float
    """The 95% half-width by which the simulation of today's value, and of any reference, moves all its losses."""
    seed: int


@dataclass(frozen=True)
class Unit:
    name: str
    share: float
    sources: Mapping[str, str]
    """The group's driver for each of the unit's own. A unit with no fit has one, which is its loss."""
    fitted: Fitted | None = None

    def losses(self, drivers: State, held: Point, *, refits: bool) -> Floats:
        """The group's share, as (1 + refit, scenario) or (1, scenario). `held` are drivers that do not vary."""
        own, fitted = {name: drivers[source] for name, source in self.sources.items()}, self.fitted
        if fitted is None:
            (column,) = own.values()
            return np.broadcast_to(self.share * column, (1 + GROUPS if refits else 1, len(column)))
        kept = {name: value for name, value in fitted.fixed.items() if name not in own}
        own |= {name: np.broadcast_to(value, count_of(drivers)) for name, value in kept.items()}
        kept |= {name: held[source] for name, source in self.sources.items() if source in held}
        loss = fitted.loss.holding(kept) if kept else fitted.loss
        return self.share * loss(fitted.model, own, refits=refits)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Where it was fitted, by the group's names."""
        assert self.fitted is not None
        found: dict[str, tuple[float, float]] = {}
        for name, source in self.sources.items():
            (low, high), (least, most) = self.fitted.ranges[name], found.get(source, (-np.inf, np.inf))
            found[source] = max(low, least), min(high, most)
        return found


class Units(tuple[Unit, ...]):
    """A type of its own, so that no attribute of a user's model is taken for it."""


def units_of(model: Model) -> Units | None:
    found = model.part("joined_units")
    return found if isinstance(found, Units) else None


def unit_ranges(units: Sequence[Unit]) -> dict[str, dict[str, tuple[float, float]]]:
    return {unit.name: unit.ranges for unit in units if unit.fitted}


def today_error(units: Sequence[Unit]) -> float:
    """Runs with one seed share their normals, so their errors may add up in full."""
    by_seed: dict[int, float] = {}
    for unit in units:
        if unit.fitted:
            by_seed[unit.fitted.seed] = by_seed.get(unit.fitted.seed, 0.0) + unit.share * unit.fitted.today_error
    return float(np.linalg.norm(list(by_seed.values())))


@dataclass(frozen=True)
class UnitsLoss:
    """Each refit leaves the same group out of every unit's data, which is sound even if their noise is shared."""

    only: str | None = None
    """A unit's name, to have its loss alone."""
    held: Point = field(default_factory=dict)

    def _units(self, model: Model) -> list[Unit]:
        return [unit for unit in units_of(model) or () if self.only in (None, unit.name)]

    def __call__(self, model: Model, drivers: State, state: State | None = None, *, refits: bool = False) -> Floats:
        return np.asarray(sum(unit.losses(drivers, self.held, refits=refits) for unit in self._units(model)))

    def holding(self, held: Point) -> Self:
        return replace(self, held=held)

    def by_unit(self, model: Model, drivers: State, *, refits: bool = True) -> Floats:
        """(1 + refit, unit, scenario)"""
        return np.stack([unit.losses(drivers, self.held, refits=refits) for unit in self._units(model)], axis=1)
