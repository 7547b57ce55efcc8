"""Polynomials in standardised drivers."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial
from pydantic import ValidationInfo, field_validator

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.statistic import Moments
from scrflow.tasks.stored import Stored, StoredFloats, StoredIntegers

_FAMILIES: dict[str, Callable[[Floats, int], Any]] = {
    "monomial": polynomial.polyvander,
    "hermite": hermite_e.hermevander,
    "legendre": legendre.legvander,
}


@dataclass(frozen=True)
class Basis(Stored):
    """Products of one-dimensional polynomials in x = transform (drivers - centre)."""

    family: str
    drivers: tuple[str, ...]
    centre: StoredFloats
    transform: StoredFloats
    degrees: StoredIntegers
    """(term, coordinate of x)"""

    @field_validator("transform")
    @classmethod
    def _with_columns(cls, transform: Floats, read: ValidationInfo) -> Floats:
        """If no driver varies it has no rows, and its JSON does not show the columns."""
        return transform.reshape(-1, len(read.data["drivers"]))

    def design(self, state: State) -> Floats:
        """(term, scenario)"""
        centred = np.array([state[name] for name in self.drivers], dtype=np.float64) - self.centre[:, None]
        design = np.ones((len(self.degrees), centred.shape[1]))
        for x, degrees in zip(self.transform @ centred, self.degrees.T, strict=True):
            powers = _FAMILIES[self.family](x, int(degrees.max())).T
            for term in np.flatnonzero(degrees):
                design[term] *= powers[degrees[term]]
        return design

    def holding(self, held: Mapping[str, float]) -> tuple["Basis", Floats]:
        """The fewer terms that are left with some drivers held, and the matrix (term, term left) that leads to them."""
        is_free = np.array([name not in held for name in self.drivers])
        varies = self.transform[:, is_free].any(axis=1)
        centred = np.array([held.get(name, 0.0) for name in self.drivers]) - self.centre
        powers = _FAMILIES[self.family](np.atleast_1d(self.transform @ centred), int(self.degrees.max(initial=0)))
        factors = powers[np.arange(len(powers)), self.degrees][:, ~varies].prod(axis=1)
        degrees, merged = np.unique(self.degrees * varies, axis=0, return_inverse=True)
        matrix = np.zeros((len(self.degrees), len(degrees)))
        matrix[np.arange(len(matrix)), merged.ravel()] = factors
        used = np.flatnonzero(self.transform[varies].any(axis=0)).tolist() or [0]
        drivers, transform = tuple(self.drivers[i] for i in used), self.transform[varies][:, used]
        return Basis(self.family, drivers, self.centre[used], transform, degrees[:, varies]), matrix


def total_degree_basis(family: str, drivers: tuple[str, ...], moments: Moments, degree: int) -> Basis:
    """Every term up to the total degree, in the drivers that vary.

    Legendre polynomials get the drivers' range as (-1, 1); the others get mean 0 and variance 1.
    """
    width = moments.most - moments.least
    varies = np.flatnonzero(width > 1e-13 * np.abs(moments.mean))
    if family == "legendre":
        centre, scale = moments.least + width / 2, width / 2
    else:
        centre, scale = moments.mean, np.sqrt(moments.variance)
    degrees = [
        np.bincount(np.array(factors, dtype=np.int64), minlength=len(varies))
        for total in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(len(varies)), total)
    ]
    transform = np.eye(len(drivers))[varies] / scale[varies, None]
    return Basis(family, drivers, centre, transform, np.array(degrees))
