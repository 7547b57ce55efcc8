"""A proxy as plain powers, which a spreadsheet can evaluate.

value = the sum over terms of coefficient * the product over drivers of ((driver - centre) / scale)^exponent
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.polynomial import hermite_e, legendre

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.proxy.regression import Proxy

_Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""Coefficients by exponents."""


@dataclass(frozen=True)
class PowerTable:
    drivers: tuple[str, ...]
    centre: Floats
    scale: Floats
    exponents: Integers
    """(term, driver)"""
    coefficients: Floats

    @property
    def headings(self) -> list[str]:
        return ["term", "coefficient", *self.drivers]

    def rows(self) -> list[list[object]]:
        """The centres, the scales, and then one row for each term."""
        terms = enumerate(zip(self.coefficients.tolist(), self.exponents.tolist(), strict=True), start=1)
        return [
            ["centre", "", *self.centre.tolist()],
            ["scale", "", *self.scale.tolist()],
            *([number, coefficient, *exponents] for number, (coefficient, exponents) in terms),
        ]


def _powers(family: str, degree: int) -> Floats:
    """The family's polynomial of this degree, lowest power first."""
    unit = np.eye(degree + 1)[degree]
    if family == "monomial":
        return np.asarray(unit)
    return np.asarray(legendre.leg2poly(unit) if family == "legendre" else hermite_e.herme2poly(unit), np.float64)


def _times(polynomial: _Polynomial, powers: Floats, slopes: Floats) -> _Polynomial:
    """`polynomial` times the sum of powers[k] x^k, where x = slopes . scaled drivers, by Horner's rule."""
    result: _Polynomial = {}
    for coefficient in powers[::-1]:
        raised: _Polynomial = defaultdict(float)
        for exponents, value in result.items():
            for i in np.flatnonzero(slopes):
                raised[(*exponents[:i], exponents[i] + 1, *exponents[i + 1 :])] += value * slopes[i]
        if coefficient:
            for exponents, value in polynomial.items():
                raised[exponents] += coefficient * value
        result = raised
    return result


def power_table(proxy: Proxy) -> PowerTable:
    basis = proxy.basis
    size = np.linalg.norm(basis.transform, axis=0)
    scale = 1 / np.where(size > 0, size, 1.0)
    total: _Polynomial = defaultdict(float)
    for coefficient, degrees in zip(proxy.coefficients, basis.degrees, strict=True):
        if not coefficient and degrees.any():
            continue
        term: _Polynomial = {(0,) * len(scale): coefficient}
        for i in np.flatnonzero(degrees):
            term = _times(term, _powers(basis.family, int(degrees[i])), basis.transform[i] * scale)
        for exponents, value in term.items():
            total[exponents] += value
    return PowerTable(
        basis.drivers, basis.centre, scale, np.array(list(total), dtype=np.int64), np.array(list(total.values()))
    )
