"""The risk-neutral scenarios of `[model.economy]`: one simulation for each row of a request."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field, Strict

from scrflow.tasks.actuarial.rates import HullWhite
from scrflow.tasks.actuarial.scenarios.bindings import Bindings, BindingTable
from scrflow.tasks.actuarial.scenarios.economy import MOST_STEPS_PER_YEAR, MOST_YEARS, Economy, ScenarioTable
from scrflow.tasks.actuarial.scenarios.layout import ScenarioLayout
from scrflow.tasks.actuarial.swaptions import Calibration
from scrflow.tasks.arrays import Floats, Integers, power_of_two
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.errors import InputError

KEY = "model.economy"
POINT_SHIFT = 31
"""A simulation's address is the seed of its Sobol set, plus its place in that set shifted left by so many bits."""
_PIECE_NUMBERS = 2**19  # 6 MB of text
_MOST_FUNDS, _MOST_NUMBERS = 100, 2**21


class EconomyKeys(ScenarioLayout):
    years: float = Field(gt=0, le=MOST_YEARS, description="The length of a simulation, from the horizon.")
    steps_per_year: int = Field(default=1, ge=1, le=MOST_STEPS_PER_YEAR, description="12 for monthly steps.")
    funds: dict[str, float] = Field(
        default={}, max_length=_MOST_FUNDS, description="The volatility of each fund, as in `{ equity = 0.2 }`."
    )
    correlations: list[Annotated[tuple[str, str, float], Strict(False)]] = Field(
        default=[], description='Risk-neutral, among the funds and "rate", as in `[["rate", "equity", 0.2]]`.'
    )
    drivers: dict[str, BindingTable] = Field(default={}, description="What each risk driver does to the market.")
    control_variates: bool = Field(
        default=True, description="Whether assets with known prices take noise out of the software's answers."
    )


@dataclass(frozen=True, eq=False)
class GivenEconomy:
    """`[model.economy]`, with its files read."""

    keys: EconomyKeys
    rates: HullWhite
    calibration: Calibration | None = None
    """Of the `rates`, if they were fitted to swaptions."""


@dataclass(frozen=True, eq=False)
class ScenarioSource:
    """Gives each simulation its path, as a pure function of its drivers and its address.

    The simulations of one seed are a scrambled Sobol set under a Brownian bridge. Scenarios that share a seed share
    their normals, which pairs them.
    """

    given: GivenEconomy
    economy: Economy
    bindings: Bindings
    space: DriverSpace

    @classmethod
    def of(cls, given: GivenEconomy, space: DriverSpace) -> "ScenarioSource":
        keys = given.keys
        if (needed := keys.years + keys.longest_term) > (end := given.rates.curve.maturities[-1]) + 1e-9:
            raise InputError(
                f"{KEY}.curve ends at {end:g} years, and {needed:g} are needed: the `years` and the longest of the "
                "`terms`. Extend the curve, or shorten those."
            )
        try:
            economy = Economy.of(given.rates, keys.funds, keys.correlations, keys.years, keys.steps_per_year)
        except InputError as error:
            raise InputError(f"{KEY}: {error}") from None
        if not economy.factors:
            raise InputError(f"{KEY}: nothing is random. Give `funds`, or the rates a volatility.")
        source = cls(given, economy, Bindings.of(keys.drivers, space, economy, f"{KEY}.drivers"), space)
        if source.numbers > _MOST_NUMBERS:
            raise InputError(
                f"{KEY}: one simulation would have {source.numbers:,} numbers, and the limit is {_MOST_NUMBERS:,}. "
                "Use fewer steps, funds or terms."
            )
        keys.check_against(economy, list(space.base))
        source._check_index_bases()
        return source

    def _check_index_bases(self) -> None:
        """An index may start at 100 by its driver's base. A return, or a scale as well, takes it to start at 1."""
        for variable in self.layout.written(self.economy.volatilities):
            driver = self.bindings.indices.get(variable.fund)
            if driver and self.bindings.base[driver] != 1 and (variable.kind == "return" or variable.scale != 1):
                raise InputError(
                    f'{KEY}.variables: the returns or the scaled index of "{variable.fund}" need an index that is 1 '
                    f'before the stress, and the driver "{driver}" has a base of {self.bindings.base[driver]:g}. Give '
                    "it a base of 1."
                )

    @property
    def calibration(self) -> Calibration | None:
        return self.given.calibration

    @property
    def layout(self) -> ScenarioLayout:
        return self.given.keys

    @cached_property
    def numbers(self) -> int:
        funds = self.economy.volatilities
        return len(self.economy.times) * max(len(self.layout.written(funds)), 1 + len(funds))

    @property
    def piece(self) -> int:
        """The most simulations to hold at a time."""
        return power_of_two(_PIECE_NUMBERS / self.numbers, 1)

    def normals(self, addresses: Integers) -> Floats:
        """(dimension, simulation): the increments, in the order of time."""
        from scrflow.tasks.sampling.construction import TimeGrid, constructor  # the compiler is slow to import
        from scrflow.tasks.sampling.samplers import Sobol

        points, seeds = np.divmod(addresses, 1 << POINT_SHIFT)
        z, sampler = np.empty((self.economy.dimension, len(addresses))), Sobol(0, "economy")
        is_next = (seeds[1:] == seeds[:-1]) & (points[1:] == points[:-1] + 1)
        starts = np.flatnonzero(np.append(True, ~is_next))
        counts = np.diff(starts, append=len(addresses))
        # Runs of the same points of several sets take one call.
        for first, count in np.unique(np.column_stack([points[starts], counts]), axis=0).tolist():
            own = starts[(points[starts] == first) & (counts == count)]
            sampler.inner(seeds[own], first, drawn := np.empty((len(z), len(own), count)))
            z[:, own[:, None] + np.arange(count)] = drawn
        times, correlation = self.economy.times[1:].tolist(), self.economy.correlation.tolist()
        constructor("bridge", TimeGrid(tuple(times), tuple(map(tuple, correlation))))(z)
        return z

    def under(self, inputs: Floats) -> Economy:
        """`inputs` are (simulation or 1, driver), in the order of `space.base`."""
        return self.economy.under(self.bindings.stress(dict(zip(self.space.base, inputs.T, strict=True))))

    def table(self, inputs: Floats, addresses: Integers) -> ScenarioTable:
        """(time, simulation)"""
        return self.under(inputs).table(self.normals(addresses))
