"""A cash-flow model that runs elsewhere, known by the scenarios that it has valued or values on request.

The value is own funds, or anything else of which more is better. The loss is today's value less a scenario's.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator
from scipy.special import ndtr

from scrflow.tasks.actuarial.scenarios.source import GivenEconomy, ScenarioSource
from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.given import GivenValuations, Sample
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import DriverTable
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.parameters import Parameters
from scrflow.tasks.outside.rows import OWN_COLUMNS
from scrflow.tasks.outside.software import Software

_OF_COMMAND = ("licences", "timeout", "retries")
_OF_SOFTWARE = ("deterministic", "min_paths", "max_rows")


class External(Parameters):
    inner_dimension: ClassVar[int] = 1

    command: list[str] | None = Field(
        default=None,
        min_length=1,
        description='The program and its arguments, as in `["prog", "{request}", "{results}"]`, and '
        '`"{scenarios}"` with an economy. Workers run it, with no shell, in the job\'s folder.',
    )
    exchange: str | None = Field(
        default=None, min_length=1, description="In place of `command`: a folder for requests that a person answers."
    )
    deterministic: bool = Field(
        default=False,
        description="Whether a row is valued in full, whatever its `paths` and `seed`. A budget counts valuations.",
    )
    min_paths: int = Field(default=1, ge=1, le=10**9, description="The fewest paths in a row.")
    max_rows: int | None = Field(default=None, ge=1, description="The most rows, in all requests of a run together.")
    licences: int | None = Field(
        default=None, ge=1, description="The most runs of `command` at once. One for each worker if left out."
    )
    timeout: float | None = Field(
        default=None, gt=0, description="Seconds after which a run of `command` is ended, and counts as failed."
    )
    retries: int = Field(
        default=2, ge=0, le=100, description="Further runs of `command` for a request that failed or lacks rows."
    )
    harmless_changes: list[str] = Field(
        default=[],
        description="Changes to the files that `command` names which alter no value, each as the refusal spells it. "
        "A file's name alone stands for any change to it.",
    )
    value0: float | None = Field(
        default=None,
        description="Today's value. If left out, the value with every driver at its `base`: it is requested, or with "
        "`lsmc` on fitting files it is the proxy's, corrected if the rows near the base show a misfit.",
    )
    items: dict[str, float] | None = Field(
        default=None,
        min_length=1,
        description="The columns of values, each with its weight in own funds, as in `{ ASSETS = 1, BEL = -1 }`. "
        "One column of own funds if left out.",
    )
    by: str | None = Field(
        default=None,
        min_length=1,
        description="A column of funds. Each id has a row for each fund, and they are summed.",
    )
    simulation: str | None = Field(
        default=None, min_length=1, description="A column of simulations. The rows of an id in a fund are averaged."
    )
    vouched: list[str | int] = Field(
        default=[], description="Rows or funds whose values look wrong, and are right: as the refusal spells them."
    )
    corrections: list[str] = Field(
        default=[], description="Files with the right values of rows that the software has answered wrongly."
    )
    drivers: list[str] | None = Field(
        default=None, min_length=1, description="The columns to fit on. All but the id and the value if left out."
    )
    risk_drivers: dict[str, DriverTable] = Field(
        default={}, description="Each driver's base value, fitting range and real-world distribution."
    )
    copula: CopulaTable | None = Field(default=None, description="The drivers' real-world dependence.")
    economy: InstanceOf[GivenEconomy] | None = Field(default=None, exclude=True)
    fitting: InstanceOf[Sample] | None = Field(default=None, exclude=True)
    validation: dict[str, InstanceOf[Sample]] = Field(default={}, exclude=True)
    scenarios: InstanceOf[Sample] | None = Field(default=None, exclude=True)

    def _stated(self, keys: tuple[str, ...]) -> list[str]:
        return [key for key in keys if getattr(self, key) != type(self).model_fields[key].default]

    @model_validator(mode="after")
    def _check_the_software(self) -> Self:
        if self.command and self.exchange:
            raise InputError("model.command and model.exchange: a request is answered one way. Remove one of them.")
        if not self.command and (keys := self._stated(_OF_COMMAND)):
            raise InputError(f"model.{keys[0]} applies to the program of model.command, and there is none.")
        if not (self.command or self.exchange):
            if keys := self._stated((*_OF_SOFTWARE, "corrections")):
                raise InputError(f"model.{keys[0]} applies to requests. Give model.command or model.exchange too.")
            return self
        for place, what in (("{request}", "the request"), ("{results}", "the file that it writes")):
            if self.command and not any(place in part for part in self.command):
                raise InputError(f'model.command: no argument holds "{place}", which stands for the path of {what}.')
        if self.deterministic and self.min_paths > 1:
            raise InputError("model.min_paths: deterministic software is asked for no paths. Remove the key.")
        if not self.risk_drivers:
            raise InputError(
                "model.risk_drivers: missing. A request needs each driver's real-world distribution, as in "
                'risk_drivers.rate = { base = 0.02, distribution = "normal", deviation = 0.006 }.'
            )
        if taken := [name for name in self.risk_drivers if name.strip().lower() in OWN_COLUMNS]:
            raise InputError(f"model.risk_drivers.{taken[0]}: a request has a column of that name. Rename it.")
        return self

    @model_validator(mode="after")
    def _check_the_economy(self) -> Self:
        """A job is first checked without its files, and so without its economy."""
        if self.economy and (keys := self._stated(_OF_SOFTWARE)):
            raise InputError(
                f"model.{keys[0]}: with model.economy, each row is one simulation, and method.budget counts them. "
                "Remove the key."
            )
        return self

    @model_validator(mode="after")
    def _check_the_drivers(self) -> Self:
        is_random = self._space.is_random
        if self.fitting is None and self.software is None:
            return self
        tables = self.risk_drivers
        names = self.fitting.drivers if self.fitting else tuple(self.drivers or tables)
        if unknown := [name for name in tables if name not in names]:
            where = "the fitting data's drivers are" if self.fitting else "model.drivers lists only"
            raise InputError(f"model.risk_drivers.{unknown[0]}: {where} {', '.join(names)}.")
        if is_random and self.scenarios is not None:
            raise InputError("model.scenarios takes the place of the drivers' distributions. Give one or the other.")
        if is_random and (bare := [n for n in names if n not in tables or not tables[n].distribution]):
            raise InputError(
                f"model.risk_drivers: an SCR needs a `distribution` for every driver, and there is none for "
                f'{", ".join(bare)}. That of a management parameter is "fixed".'
            )
        if not is_random and self.copula is not None:
            raise InputError("model.copula joins the distributions in model.risk_drivers, and there are none.")
        baseless = [name for name in names if name not in self.stated_base]
        if self.value0 is None and baseless and (is_random or self.scenarios is not None):
            raise InputError(
                "An SCR is measured from today's value. Give it as model.value0, or give a `base` in "
                f"model.risk_drivers for {', '.join(baseless)}."
            )
        return self

    @cached_property
    def _space(self) -> DriverSpace:
        return DriverSpace.of(self.risk_drivers, self.copula)

    @property
    def requested_drivers(self) -> DriverSpace:
        return self._space

    @property
    def driver_space(self) -> DriverSpace | None:
        return self._space if self._space.is_random else None

    @cached_property
    def software(self) -> Software | None:
        if not (self.command or self.exchange):
            return None
        return Software(
            command=tuple(self.command) if self.command else None,
            exchange=self.exchange,
            items=self.items,
            by=self.by,
            simulation=self.simulation,
            vouched=frozenset(map(str, self.vouched)),
            corrections=tuple(self.corrections),
            economy=ScenarioSource.of(self.economy, self._space) if self.economy else None,
            **{key: getattr(self, key) for key in (*_OF_COMMAND, *_OF_SOFTWARE)},
        )

    def driver_fault(self, name: str, values: Floats) -> str | None:
        """Why the economy cannot take these values of a driver."""
        source = self.software.economy if self.software else None
        return source.bindings.fault(name, values) if source else None

    @property
    def outer_dimension(self) -> int:
        return self._space.dimension if self._space.is_random else 1

    @property
    def outer(self) -> Callable[[Floats], State] | None:
        """Only software that takes requests is given scenarios to value."""
        if self.software is not None and self._space.is_random:
            return self._space.real_world
        return self._from_the_file if self.software and self.scenarios is not None else None

    def _from_the_file(self, z: Floats) -> State:
        assert self.scenarios is not None
        assert self.real_world_scenarios is not None
        rows = np.minimum(ndtr(z[0]) * len(self.scenarios), len(self.scenarios) - 1).astype(np.int64)
        return {name: self.real_world_scenarios[name][rows] for name in self.risk_drivers}

    @property
    def value_is_own_funds(self) -> bool:
        """If all items are liabilities, it is minus those."""
        return self.items is None or max(self.items.values()) > 0

    @property
    def given_valuations(self) -> GivenValuations | None:
        return None if self.fitting is None else GivenValuations(self.fitting, self.validation)

    @classmethod
    def before_valuation(cls, keys: Mapping[str, Any]) -> Self:
        """As it stands when its fitting scenarios are designed, and none of its files exists yet."""
        return cls.model_validate({"drivers": keys["drivers"], "risk_drivers": keys["risk_drivers"]})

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
        fixed = {name: np.full(len(self.scenarios), value) for name, value in self._space.fixed.items()}
        return fixed | self.scenarios.state

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return value0 - value
