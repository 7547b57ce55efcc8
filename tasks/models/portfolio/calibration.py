"""Fits each cohort's force of mortality to a life table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.actuarial.life_table import OLD_AGE, LifeTable, makeham_table
from scrflow.tasks.actuarial.mortality import Force, Shift
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.portfolio.policies import ANNUITY, SEXES, TERM, TYPES, Policies

MOST_CUT_SHORT = 0.05
"""The share of a cohort that may still be alive, and insured, where a table stops."""

_TOLERATED_MISFIT = 0.02
_AGES = 1000  # more than any age, so that sex and age make one key


@dataclass(frozen=True, eq=False)
class Cohorts:
    """One entry for each sex and age, in that order. The parameters are real-world."""

    sex: Integers
    age: Integers
    lifetime: Floats
    """Years to the end of the table, when all who are left die."""
    force: Floats
    """Today's."""
    a: Floats
    b: Floats
    s: Floats
    fit_error: Floats
    """The largest gap between the fitted survival curve and the table's, before any shift."""
    table_force: Floats
    """(cohort, year from today), and 0 past its lifetime."""

    def __len__(self) -> int:
        return len(self.age)

    @property
    def process(self) -> Force:
        """With parameters of shape (cohort, 1)."""
        return Force(self.a[:, None], self.b[:, None], self.s[:, None])

    @property
    def shift(self) -> Shift:
        return Shift(self.process, self.force[:, None], self.lifetime[:, None], self.table_force)

    def of(self, policies: Policies) -> Integers:
        """Each policy's cohort."""
        keys, wanted = self.sex * _AGES + self.age, policies.sex * _AGES + policies.age
        found = np.minimum(keys.searchsorted(wanted), len(self) - 1)
        if (keys[found] != wanted).any():
            raise InputError("Mortality was calibrated for other ages or sexes than the policies'. Calibrate again.")
        return found

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Cohorts":
        return cls(**{field.name: arrays[field.name] for field in fields(cls)})


def standard_tables() -> tuple[LifeTable, LifeTable]:
    return makeham_table("male"), makeham_table("female")


def limiting_age(table: LifeTable) -> int:
    """The first age at which death is certain."""
    return table.first_age + int(np.argmax(np.append(table.qx, 1.0) == 1))


def outside_table(table: LifeTable, age: NDArray[Any]) -> NDArray[np.bool_]:
    return (age < table.first_age) | (age >= limiting_age(table))


def cut_short(table: LifeTable, age: NDArray[Any], term: Floats) -> NDArray[np.bool_]:
    """Which policies run past the end of a table that stops while many are alive."""
    end = limiting_age(table)
    inside = np.clip(age, table.first_age, end)
    alive = 0.0 if end >= OLD_AGE else table.survival(inside, end - inside)
    return np.asarray((age + term > end) & (alive > MOST_CUT_SHORT) & ~outside_table(table, age))


def _fit(table: LifeTable, age: int, volatility: float) -> tuple[float, ...]:
    from scipy.optimize import least_squares

    lifetime = limiting_age(table) - age
    years = np.linspace(0, lifetime, max(lifetime, 12) + 1)[1:]
    target, force = table.survival(age, years), float(table.force(age))
    s, scale = volatility * np.sqrt(force), max(force, 1e-5)

    def gaps(x: Floats) -> Floats:
        level, slope = Force(x[1] * scale, x[2], s).log_survival(years)
        return np.asarray(np.exp(level - slope * x[0] * scale) - target)

    # The force today, its inflow (both in units of the table's force) and its growth.
    bounds = ([1e-4, 0.0, -1.0], [np.inf, np.inf, 1.0])
    starts = [np.array([share, 1e-3, growth]) for share in (1.0, 0.1, 0.01) for growth in (0.03, 0.06, 0.09, 0.12)]
    start = min(starts, key=lambda x: float(np.square(gaps(x)).sum()))
    x = least_squares(gaps, start, bounds=bounds, x_scale="jac", gtol=1e-12).x
    return lifetime, x[0] * scale, x[1] * scale, x[2], s, np.abs(gaps(x)).max()


def calibrate(policies: Policies, tables: Sequence[LifeTable], volatility: float) -> Cohorts:
    """Least squares on the survival curve, to the end of the table. `tables` are in the order of SEXES.

    s is `volatility` times the root of the table's force at the cohort's age, and is not fitted.
    """
    for sex, table in enumerate(tables):
        age, term = policies.age[policies.sex == sex], policies.term[policies.sex == sex]
        if (wrong := outside_table(table, age) | cut_short(table, age, term)).any():
            raise InputError(
                f"The life table {table.name} covers ages {table.first_age} to {limiting_age(table) - 1}, which is "
                f"not enough for the policies of {SEXES[sex]} lives aged {age[wrong][0]}. Use a longer table."
            )
    sexes, ages = np.divmod(np.unique(policies.sex * _AGES + policies.age), _AGES)
    fits = [_fit(tables[sex], int(age), volatility) for sex, age in zip(sexes, ages, strict=True)]
    lifetime, force, a, b, s, error = np.array(fits).T.copy()
    table_force = np.zeros((len(ages), int(lifetime.max()) + 1))
    for row, sex, youngest, years in zip(table_force, sexes, ages, lifetime.astype(np.int64), strict=True):
        row[:years] = tables[sex].force(youngest + np.arange(years))
    return Cohorts(sexes, ages, lifetime, force, a, b, s, error, table_force)


def fit_by_type(policies: Policies, tables: Sequence[LifeTable], cohorts: Cohorts) -> dict[str, tuple[float, float]]:
    """What each type's value is proportional to, by the unshifted curves and by the tables, weighted by fund.

    That is the chance of survival to maturity, the chance of death before it, or the expectation of life.
    A gap that is small on the survival curve can be a large part of a chance of death.
    """
    cohort = cohorts.of(policies)
    sums = np.zeros((len(TYPES), 3))
    for c in range(len(cohorts)):
        months = np.arange(12 * cohorts.lifetime[c] + 1) / 12
        level, slope = Force(cohorts.a[c], cohorts.b[c], cohorts.s[c]).log_survival(months)
        curves = np.exp(level - slope * cohorts.force[c]), tables[cohorts.sex[c]].survival(cohorts.age[c], months)
        rows = np.flatnonzero(cohort == c)
        kind, size = policies.type[rows], policies.count[rows] * policies.fund[rows]
        sums[:, 2] += np.bincount(kind, size, len(TYPES))
        for i, curve in enumerate(curves):
            alive = np.interp(policies.term[rows], months, curve, right=0.0)
            factor = np.select([kind == ANNUITY, kind == TERM], [np.trapezoid(curve, months), 1 - alive], alive)
            sums[:, i] += np.bincount(kind, size * factor, len(TYPES))
    rows_by_type = zip(TYPES, sums.tolist(), strict=True)
    return {name: (fitted / size, table / size) for name, (fitted, table, size) in rows_by_type if size}


def fit_warnings(by_type: Mapping[str, tuple[float, float]]) -> list[str]:
    """From `fit_by_type`."""
    return [
        f"Fitted mortality puts the value of the {name} policies about {abs(fitted / table - 1):.0%} "
        f"{'above' if fitted > table else 'below'} the life table's. Three parameters a cohort cannot follow this "
        'table closely enough for them, and no interval covers that error. Set model.mortality_fit = "exact".'
        for name, (fitted, table) in by_type.items()
        if table and abs(fitted / table - 1) > _TOLERATED_MISFIT
    ]
