"""A proxy as plain powers, which a spreadsheet can evaluate."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.polynomial import hermite_e, legendre

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.regression import Proxy

_Polynomial: TypeAlias = dict[tuple[int, ...], float]
"""Coefficients by exponents."""


@dataclass(frozen=True)
class PowerTable:
    """value = the sum over terms of coefficient * the product over drivers of ((driver - centre) / scale)^exponent"""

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


@dataclass(frozen=True)
class VariableTable:
    """A proxy with bounds and steps, in variables that are sums of drivers. Their powers are not multiplied out.

    A variable is the sum over drivers of weight * (driver - centre). One with a threshold is 1 above it, and else 0.
    The value is the sum of the `terms`, held within the bounds, plus the sum of the `steps`.
    """

    drivers: tuple[str, ...]
    centre: Floats
    weights: Floats
    """(variable, driver)"""
    thresholds: dict[int, float]
    """By variable."""
    terms: list[tuple[float, dict[int, int]]]
    """Each coefficient, with the exponents by variable, as the `steps` have."""
    steps: list[tuple[float, dict[int, int]]]
    bounds: tuple[float, float]

    @property
    def headings(self) -> list[str]:
        return ["kind", "name", "number", *(f"x{i + 1}" for i in range(len(self.weights)))]

    def rows(self) -> list[list[object]]:
        variables, blank = range(len(self.weights)), [""] * len(self.weights)
        drivers = zip(self.drivers, self.centre.tolist(), self.weights.T.tolist(), strict=True)
        return [
            ["least", "", self.bounds[0], *blank],
            ["most", "", self.bounds[1], *blank],
            ["above", "", "", *(self.thresholds.get(i, "") for i in variables)],
            *(["driver", name, centre, *(weight or 0 for weight in weights)] for name, centre, weights in drivers),
            *(
                [kind, number, coefficient, *(exponents.get(i, 0) for i in variables)]
                for kind, products in (("term", self.terms), ("step", self.steps))
                for number, (coefficient, exponents) in enumerate(products, start=1)
            ),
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


def _variable_table(proxy: Proxy, bounds: tuple[float, float]) -> VariableTable:
    basis, count, size = proxy.basis, len(proxy.basis.transform), len(proxy.basis.degrees)
    own = Basis(basis.family, tuple(map(str, range(count))), np.zeros(count), np.eye(count), basis.degrees)
    powers = power_table(replace(proxy, basis=own, coefficients=proxy.coefficients[:size]))
    products = zip(powers.coefficients.tolist(), powers.exponents.tolist(), strict=True)
    terms = [(coefficient, dict(enumerate(exponents))) for coefficient, exponents in products]

    weights, thresholds, steps = list(basis.transform), {}, []
    for multiple, step in zip(proxy.coefficients[size:].tolist(), proxy.steps, strict=True):
        flag, along = len(weights), basis.drivers.index(step.along)
        weights.append(np.array([step.loadings.get(name, 0.0) for name in basis.drivers]))
        thresholds[flag] = step.cut - float(weights[flag] @ basis.centre)
        steps.append((multiple * (step.size + step.slope * float(basis.centre[along])), {flag: 1}))
        if step.slope:
            weights.append(1.0 * (np.arange(len(basis.drivers)) == along))
            steps.append((multiple * step.slope, {flag: 1, flag + 1: 1}))
    matrix = np.array(weights or [np.zeros(len(basis.drivers))])  # a formula needs a column, even for a constant
    return VariableTable(basis.drivers, basis.centre, matrix, thresholds, terms, steps, bounds)


def exported(proxy: Proxy) -> PowerTable | VariableTable:
    """A plain polynomial is written in the drivers themselves. Only a proxy with bounds has steps."""
    return power_table(proxy) if proxy.bounds is None else _variable_table(proxy, proxy.bounds)
