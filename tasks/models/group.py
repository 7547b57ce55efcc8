"""Several units on the same real-world scenarios. The group's loss is the sum of its shares of theirs."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.capital.loss import as_state, refitted_values
from scrflow.tasks.capital.unit_paths import dimension_of, proxy_errors
from scrflow.tasks.capital.units import Unit, Units
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.parameters import Parameters


class Group(Parameters):
    risk_drivers: dict[str, DriverTable] = Field(
        default={}, description="Each driver's base value and real-world distribution."
    )
    copula: CopulaTable | None = Field(default=None, description="The drivers' real-world dependence.")
    units: list[InstanceOf[Unit]] = Field(default=[], exclude=True)
    scenarios: InstanceOf[Sample] | None = Field(default=None, exclude=True)

    @model_validator(mode="after")
    def _check_the_drivers(self) -> Self:
        bare = [driver.name for driver in self._space.drivers if driver.distribution is None]
        if not self.units:
            return self
        if self.scenarios is not None and (self._space.is_random or self.copula is not None):
            raise InputError(
                "model.scenarios takes the place of the distributions and the copula. Give one or the other."
            )
        if self.scenarios is None and bare:
            raise InputError(
                f"model.risk_drivers: there is no `distribution` for {', '.join(bare)}. Give each one, or name a file "
                "of real-world scenarios as model.scenarios."
            )
        _ = self.joined_units
        return self

    @cached_property
    def _space(self) -> DriverSpace:
        return DriverSpace.of(self.risk_drivers, self.copula)

    @property
    def driver_space(self) -> DriverSpace | None:
        return self._space if self.scenarios is None else None

    @property
    def stated_base(self) -> dict[str, float]:
        return self._space.base

    @cached_property
    def real_world_scenarios(self) -> State | None:
        if self.scenarios is None:
            return None
        fixed = {name: np.full(len(self.scenarios), value) for name, value in self._space.fixed.items()}
        return self.scenarios.state | fixed

    @property
    def drivers(self) -> list[str]:
        return list(self.real_world_scenarios or self.risk_drivers)

    def _valued_today(self, unit: Unit) -> Unit:
        """A unit that states no value today has its proxy's at the base: its own base, or else the group's."""
        if (fitted := unit.fitted) is None or fitted.has_value0:
            return unit
        shared = {name: self.stated_base[source] for name, source in unit.sources.items() if source in self.stated_base}
        base, proxy = {**shared, **fitted.base}, fitted.loss.proxy
        if missing := [unit.sources[name] for name in fitted.loss.drivers if name not in base]:
            raise InputError(
                f"model.units.{unit.name}: its run has no value today. Give a `base` in model.risk_drivers for "
                f"{', '.join(missing)}, or run the unit with model.value0."
            )
        loss = replace(fitted.loss, value0=refitted_values(proxy, as_state(base))[:, 0])
        return replace(unit, fitted=replace(fitted, loss=loss))

    @cached_property
    def joined_units(self) -> Units:
        return Units(map(self._valued_today, self.units))

    @property
    def value0(self) -> float:
        """A unit whose value is a liability counts against it."""
        return sum(u.share * u.fitted.direction * float(u.fitted.loss.value0[0]) for u in self.joined_units if u.fitted)

    @property
    def inner_dimension(self) -> int:
        return max(dimension_of(unit.fitted) for unit in self.joined_units if unit.fitted)

    def inner(self, state: State, z: Floats) -> Floats:
        """A scenario's value is by how much its loss is less than the proxies say, unit by unit."""
        drivers = {name: entry[:, 0] for name, entry in state.items()}
        return np.array([proxy_errors(unit, drivers, z) for unit in self.joined_units])

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return np.asarray(sum(unit.losses(state, {}, refits=False)[0] for unit in self.joined_units) - value)
