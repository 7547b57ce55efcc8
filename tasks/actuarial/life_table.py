"""A life table by whole ages, with a constant force of mortality within each year of age."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

OLD_AGE = 100
"""A table that runs so far is a whole one, however many reach its end. One that stops earlier may be an extract."""

_MAKEHAM = {"male": (2.38e-4, 7.81e-6, 0.1103), "female": (1.37e-4, 3.23e-6, 0.1160)}
"""(a, b, c) in force = a + b exp(c age), fitted to Italy in 2016."""
_MAKEHAM_LAST_AGE = 120


@dataclass(frozen=True, eq=False)
class LifeTable:
    """`qx[i]` is the probability that a life aged exactly `first_age + i` dies within a year.

    The table closes after its last age: whoever reaches `last_age + 1` dies at once.
    """

    name: str
    first_age: int
    qx: Floats

    def __post_init__(self) -> None:
        qx = np.array(self.qx, dtype=np.float64)
        if qx.ndim != 1 or not qx.size:
            raise InputError(f"Life table {self.name}: expected one qx for each age, found shape {qx.shape}.")
        if (bad := np.flatnonzero(~((qx >= 0) & (qx <= 1)))).size:
            raise InputError(
                f"Life table {self.name}, age {self.first_age + bad[0]}: expected a qx from 0 to 1, "
                f"found {qx[bad[0]]:g}. Give probabilities, not rates per thousand."
            )
        qx.flags.writeable = False
        object.__setattr__(self, "qx", qx)

    @property
    def last_age(self) -> int:
        return self.first_age + len(self.qx) - 1

    def force(self, age: ArrayLike) -> Floats:
        """The force of mortality, a year, in the year of age that holds `age`. Infinite where death is certain."""
        row = np.minimum(self._offset(age), len(self.qx)).astype(np.intp)
        return np.asarray(self._forces()[row])

    def survival(self, age: ArrayLike, years: ArrayLike) -> Floats:
        """The probability that a life aged `age` lives `years` more. Both may be fractional, and they broadcast."""
        start, span = self._offset(age), np.asarray(years, dtype=np.float64)
        if not (span >= 0).all():
            raise InputError(f"Life table {self.name}: expected 0 or more years to survive, found {span.min():g}.")
        forces = self._forces()
        certain = np.isinf(forces)
        edges = np.arange(len(forces) + 1)

        def integral(yearly: Floats) -> Floats:
            total = np.concatenate([[0.0], np.cumsum(yearly)])
            return np.asarray(np.interp(start + span, edges, total) - np.interp(start, edges, total))

        # Infinite forces are summed apart, since their differences would be NaN.
        dies = (integral(certain.astype(np.float64)) > 0) | ((start >= len(self.qx)) & (span > 0))
        return np.where(dies, 0.0, np.exp(-integral(np.where(certain, 0.0, forces))))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {key: np.asarray(value) for key, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "LifeTable":
        return cls(str(arrays["name"].item()), int(arrays["first_age"]), arrays["qx"])

    def _forces(self) -> Floats:
        """By year of age, with one more for the closing year."""
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log1p(-np.append(self.qx, 1.0)))

    def _offset(self, age: ArrayLike) -> Floats:
        ages = np.asarray(age, dtype=np.float64)
        if not (ages >= self.first_age).all():
            raise InputError(
                f"Life table {self.name} starts at age {self.first_age}, but age {ages.min():g} is needed. "
                "Use a table that covers it."
            )
        return np.asarray(ages - self.first_age)


class LifeTableExtract(LifeTable):
    """Some ages out of a table. It does not close after its last age, and refuses later ones."""

    def _require(self, age: ArrayLike) -> None:
        if (oldest := float(np.max(age))) > self.last_age + 1 + 1e-9:
            raise InputError(
                f"Life table {self.name} stops at age {self.last_age}, but survival to {oldest:g} is needed. "
                "Use a table that covers it."
            )

    def survival(self, age: ArrayLike, years: ArrayLike) -> Floats:
        self._require(np.add(age, years))
        return super().survival(age, years)

    def force(self, age: ArrayLike) -> Floats:
        self._require(np.floor(age) + 1)
        return super().force(age)


def makeham_table(sex: Literal["male", "female"]) -> LifeTable:
    """Ages 0 to 120 under Makeham's law, whose force is integrated exactly over each year of age."""
    if sex not in _MAKEHAM:
        raise InputError(f'Expected the sex "male" or "female", found {sex!r}.')
    a, b, c = _MAKEHAM[sex]
    hazard = a + b * np.exp(c * np.arange(_MAKEHAM_LAST_AGE + 1)) * np.expm1(c) / c
    return LifeTable(f"makeham-{sex}", 0, -np.expm1(-hazard))
