"""Polynomials in standardised drivers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre, polynomial

from scrflow.tasks.arrays import Floats, Integers, State
from scrflow.tasks.statistic import Moments

_FAMILIES: dict[str, Callable[[Floats, int], Any]] = {
    "monomial": polynomial.polyvander,
    "hermite": hermite_e.hermevander,
    "legendre": legendre.legvander,
}


@dataclass(frozen=True)
class Basis:
    """Products of one-dimensional polynomials in x = transform (drivers - centre)."""

    family: str
    drivers: tuple[str, ...]
    centre: Floats
    transform: Floats
    degrees: Integers
    """(term, coordinate of x)"""

    def document(self) -> dict[str, Any]:
        """As JSON, which keeps every bit."""
        arrays = {name: getattr(self, name).tolist() for name in ("centre", "transform", "degrees")}
        return {"family": self.family, "drivers": list(self.drivers)} | arrays

    @classmethod
    def from_document(cls, found: dict[str, Any]) -> "Basis":
        drivers, degrees = tuple(found["drivers"]), np.array(found["degrees"], dtype=np.int64)
        transform = np.array(found["transform"], dtype=np.float64).reshape(-1, len(drivers))
        return cls(found["family"], drivers, np.array(found["centre"]), transform, degrees)

    def design(self, state: State) -> Floats:
        """(term, scenario)"""
        centred = np.array([state[name] for name in self.drivers], dtype=np.float64) - self.centre[:, None]
        design = np.ones((len(self.degrees), centred.shape[1]))
        for x, degrees in zip(self.transform @ centred, self.degrees.T, strict=True):
            powers = _FAMILIES[self.family](x, int(degrees.max())).T
            for term in np.flatnonzero(degrees):
                design[term] *= powers[degrees[term]]
        return design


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
