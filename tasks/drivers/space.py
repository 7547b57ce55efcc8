"""A model's drivers together: real-world scenarios and fitting scenarios, both from standard normals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.drivers.copula import Copula, CopulaChange, CopulaTable, correlation_matrix
from scrflow.tasks.drivers.driver import Driver, DriverTable
from scrflow.tasks.errors import InputError

Ranges = Mapping[str, tuple[float, float]]


def space_filling(ranges: Ranges, z: Floats) -> dict[str, Floats]:
    """z (driver, n) -> drivers that are uniform over their ranges, and as evenly spread as z is."""
    return {name: low + (high - low) * ndtr(row) for (name, (low, high)), row in zip(ranges.items(), z, strict=True)}


@dataclass(frozen=True)
class DriverSpace:
    """The drivers as a job or a model declares them: each one's base, range and distribution, and their copula."""

    drivers: tuple[Driver, ...]
    copula: Copula
    copula_table: CopulaTable
    """As the job or the model gave it."""

    @classmethod
    def of(
        cls,
        tables: Mapping[str, DriverTable],
        copula: CopulaTable | None = None,
        default_pairs: Sequence[tuple[str, str, float]] = (),
    ) -> "DriverSpace":
        drivers = tuple(Driver.of(name, table) for name, table in tables.items())
        copula, names = copula or CopulaTable(), list(tables)
        # A fixed driver's default correlations have no effect, and must not contradict the stated ones.
        fixed = {driver.name for driver in drivers if driver.distribution == "fixed"}
        default = correlation_matrix(names, [pair for pair in default_pairs if fixed.isdisjoint(pair[:2])])
        return cls(drivers, Copula.of(copula, names, [name for name in names if name not in fixed], default), copula)

    def with_copula(self, change: CopulaChange) -> "DriverSpace":
        """All that the change leaves out stays as it was stated."""
        fixed = self.fixed
        varying = [name for name in self.base if name not in fixed]
        table = change.completed(self.copula_table, len(varying))
        stated = self.copula.correlation if self.copula.stated is None else self.copula.stated
        return DriverSpace(self.drivers, Copula.of(table, list(self.base), varying, stated), table)

    @property
    def dimension(self) -> int:
        """A fixed driver has a normal too, so that to fix one leaves the others their rows."""
        return self.copula.dimension

    @property
    def base(self) -> dict[str, float]:
        return {driver.name: driver.base for driver in self.drivers}

    @property
    def fixed(self) -> dict[str, float]:
        """The drivers that have one value in the real world, with that value."""
        return {driver.name: driver.base for driver in self.drivers if driver.distribution == "fixed"}

    @property
    def is_random(self) -> bool:
        return any(driver.distribution not in (None, "fixed") for driver in self.drivers)

    @property
    def known_ranges(self) -> dict[str, tuple[float, float]]:
        """Of the drivers that have one."""
        return {driver.name: driver.range for driver in self.drivers if driver.range}

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        if missing := [driver.name for driver in self.drivers if driver.range is None]:
            raise InputError(f"Fitting scenarios need a range for every driver. Give `range` for {', '.join(missing)}.")
        return self.known_ranges

    @property
    def stated_ranges(self) -> dict[str, tuple[float, float]]:
        return {driver.name: driver.range for driver in self.drivers if driver.range and driver.is_range_stated}

    def within_ranges(self, state: State, *, only_stated: bool = False) -> Floats:
        """(scenario, driver): a value that is outside its range is put at the end of it."""
        ranges = self.stated_ranges if only_stated else self.known_ranges
        return np.column_stack([np.clip(state[name], *ranges.get(name, (-np.inf, np.inf))) for name in self.base])

    def real_world(self, z: Floats) -> dict[str, Floats]:
        """z (dimension, n) -> {driver: (n,)} at the horizon."""
        if z.ndim != 2 or len(z) != self.dimension:
            raise ValueError(f"Expected normals of shape ({self.dimension}, n) for the drivers, found {z.shape}.")
        scores = self.copula.scores(z)
        return {driver.name: driver.at_score(score) for driver, score in zip(self.drivers, scores, strict=True)}
