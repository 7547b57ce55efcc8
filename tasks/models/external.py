"""A cash-flow model that runs elsewhere, known only by the scenarios that it has valued.

The value is own funds, or anything else of which more is better. The loss is today's value less a scenario's.
"""

from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import Driver, DriverTable
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.parameters import Parameters
from scrflow.tasks.proxy.sample import Sample


class External(Parameters):
    is_external: ClassVar[bool] = True

    value0: float | None = Field(
        default=None, description="Today's value. If left out, the proxy's value with every driver at its `base`."
    )
    drivers: list[str] | None = Field(
        default=None, min_length=1, description="The columns to fit on. All but the id and the value if left out."
    )
    risk_drivers: dict[str, DriverTable] = Field(
        default={}, description="Each driver's base value, fitting range and real-world distribution."
    )
    copula: CopulaTable | None = Field(default=None, description="The drivers' real-world dependence.")
    fitting: InstanceOf[Sample] | None = Field(default=None, exclude=True)
    validation: dict[str, InstanceOf[Sample]] = Field(default={}, exclude=True)
    scenarios: InstanceOf[Sample] | None = Field(default=None, exclude=True)

    @model_validator(mode="after")
    def _check_the_drivers(self) -> Self:
        _ = self._space
        if self.fitting is None:
            return self
        names, tables = self.fitting.drivers, self.risk_drivers
        if unknown := [name for name in tables if name not in names]:
            raise InputError(f"model.risk_drivers.{unknown[0]}: the fitting data's drivers are {', '.join(names)}.")
        if self._is_random and self.scenarios is not None:
            raise InputError("model.scenarios takes the place of the drivers' distributions. Give one or the other.")
        if self._is_random and (bare := [n for n in names if n not in tables or not tables[n].distribution]):
            raise InputError(
                f"model.risk_drivers: an SCR needs a `distribution` for every driver, and there is none for "
                f'{", ".join(bare)}. That of a management parameter is "fixed".'
            )
        if not self._is_random and self.copula is not None:
            raise InputError("model.copula joins the distributions in model.risk_drivers, and there are none.")
        baseless = [name for name in names if name not in self.stated_base]
        if self.value0 is None and baseless and (self._is_random or self.scenarios is not None):
            raise InputError(
                "An SCR is measured from today's value. Give it as model.value0, or give a `base` in "
                f"model.risk_drivers for {', '.join(baseless)}."
            )
        return self

    @cached_property
    def _space(self) -> DriverSpace:
        return DriverSpace.of(self.risk_drivers, self.copula)

    @property
    def _is_random(self) -> bool:
        return any(table.distribution not in (None, "fixed") for table in self.risk_drivers.values())

    @property
    def driver_space(self) -> DriverSpace | None:
        return self._space if self._is_random else None

    @property
    def stated_base(self) -> dict[str, float]:
        return {name: table.base for name, table in self.risk_drivers.items() if table.base is not None}

    @property
    def driver_ranges(self) -> dict[str, tuple[float, float]]:
        if missing := [name for name in self.drivers or () if name not in self.risk_drivers]:
            raise InputError(f"model.risk_drivers: give a `range` for {', '.join(missing)}.")
        if not self.risk_drivers:
            raise InputError(
                "model.risk_drivers: missing. Fitting scenarios need a range for each driver, "
                "as in risk_drivers.rate = { range = [-0.02, 0.02] }."
            )
        return self._space.ranges

    @cached_property
    def real_world_scenarios(self) -> State | None:
        if self.scenarios is None:
            return None
        fixed = [Driver.of(n, table) for n, table in self.risk_drivers.items() if table.distribution == "fixed"]
        return {driver.name: np.full(len(self.scenarios), driver.base) for driver in fixed} | self.scenarios.state

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return value0 - value
