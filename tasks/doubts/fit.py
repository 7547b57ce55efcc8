"""A quick fit that a few wild values cannot bend. It only judges rows: no figure of a result rests on it.

Terms are products of hinges, chosen forwards as in Friedman's MARS (1991). The coefficients are Huber's M-estimate,
found by least squares on winsorised residuals. It follows kinks and products of drivers, since a file cannot be asked
again and must be judged by its own rows. Under a stiff fit such as `Trend`, wild values would hide in the misfit.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats, Integers

_MOST_ROWS = 2**13
_MOST_BENT = 16  # drivers that get terms of their own; all are in the linear index
_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROUNDS, _TERMS_A_ROUND, _SHORTLIST = 10, 6, 48
_MOST_FACTORS = 3
_ROWS_PER_TERM = 12
_MOST_LEVERAGE = 0.3  # of one row on one term; a term that rests on a few rows would hide a wild one
_LEAST_GAIN = 12.0  # of a term, in residual variances

Term: TypeAlias = tuple[int, ...]


def _winsorised(residuals: Floats) -> Floats:
    sizes = np.abs(residuals)
    limit = 2.5 * np.quantile(sizes[sizes > 0], 0.75) if sizes.any() else 0.0
    return np.asarray(np.clip(residuals, -limit, limit))


def _refitted(basis: Floats, values: Floats, fitted: Floats, steps: int) -> Floats:
    """`basis` (term, row) is orthonormal, and spans `fitted`."""
    for _ in range(steps):
        fitted = fitted + basis @ _winsorised(values - fitted) @ basis
    return fitted


@dataclass(frozen=True)
class _Factors:
    """The linear index of all drivers and some drivers alone: each as it is, and its hinges."""

    centre: Floats
    directions: Floats
    """(direction, driver)"""
    knots: Floats
    """(knot, direction)"""

    def __call__(self, inputs: Floats) -> Floats:
        along = self.directions @ (inputs - self.centre[:, None])
        sides = np.where(np.array(_KNOTS) < 0.5, -1.0, 1.0)[:, None, None]
        return np.concatenate([along, *np.maximum(sides * (along - self.knots[:, :, None]), 0)])


def _design(factors: Floats, terms: list[Term]) -> Floats:
    return np.array([factors[list(term)].prod(axis=0) for term in terms])


def _linear(inputs: Floats, values: Floats) -> _Factors:
    centre, deviation = inputs.mean(axis=1), inputs.std(axis=1)
    standard = (inputs - centre[:, None]) / deviation[:, None]
    squares, axes = np.linalg.eigh(standard @ standard.T)
    whitening = (axes[:, squares > 1e-9 * squares[-1]] / np.sqrt(squares[squares > 1e-9 * squares[-1]])).T
    basis = np.vstack([np.full(len(values), len(values) ** -0.5), whitening @ standard])
    fitted = _refitted(basis, values, np.full(len(values), np.median(values)), 20)
    slopes, left = basis[1:] @ fitted @ whitening, _winsorised(values - fitted)
    strength = slopes**2 + ((standard**2 - 1) @ left / len(values)) ** 2
    bent = np.argsort(-strength)[:_MOST_BENT]
    index = slopes / (np.linalg.norm(slopes) or 1.0)
    directions = np.vstack([index, np.eye(len(inputs))[bent]]) / deviation
    return _Factors(centre, directions, np.quantile(directions @ (inputs - centre[:, None]), _KNOTS, axis=1))


def _shortlist(factors: Floats, terms: list[Term], left: Floats) -> list[Term]:
    parents = [term for term in terms if len(term) < _MOST_FACTORS]
    design = _design(factors, parents)
    gains = ((design * left) @ factors.T) ** 2 / (design**2 @ factors.T**2 + 1e-300)
    best = np.unravel_index(np.argsort(-gains, axis=None)[:_SHORTLIST], gains.shape)
    return [(*parents[parent], int(factor)) for parent, factor in zip(*best, strict=True)]


def _select(factors: Floats, values: Floats) -> tuple[list[Term], Floats]:
    """The terms, and the fitted values."""
    count = len(values)
    terms: list[Term] = [()]
    basis, fitted = np.full((1, count), count**-0.5), np.full(count, np.median(values))
    for _ in range(_ROUNDS):
        left, before = _winsorised(values - fitted), len(terms)
        left = left - basis @ left @ basis
        candidates = _shortlist(factors, terms, left)
        columns = _design(factors, candidates)
        sizes = (columns**2).sum(axis=1)
        columns -= columns @ basis.T @ basis
        while len(terms) < min(before + _TERMS_A_ROUND, max(count // _ROWS_PER_TERM, 2)):
            new = (columns**2).sum(axis=1)
            is_sound = (new > 1e-8 * sizes) & (np.abs(columns).max(axis=1) ** 2 < max(_MOST_LEVERAGE, 6 / count) * new)
            gains = np.where(is_sound, (columns @ left) ** 2 / (new + 1e-300), 0)
            if gains[best := int(gains.argmax())] <= min(_LEAST_GAIN, count / 4) * np.mean(left**2):
                break
            unit = columns[best] / np.sqrt(new[best])
            terms.append(candidates[best])
            basis, left = np.vstack([basis, unit]), left - (left @ unit) * unit
            columns -= np.outer(columns @ unit, unit)
        fitted = _refitted(basis, values, fitted, 8)
        if len(terms) == before:
            break
    return terms, fitted


@dataclass(frozen=True)
class RobustFit:
    varying: Integers
    factors: _Factors
    terms: list[Term]
    coefficients: Floats
    inverse: Floats
    """Of the design's Gram matrix."""

    @classmethod
    def of(cls, inputs: Floats, values: Floats) -> "RobustFit":
        """`inputs` are (driver, row), and at least one driver varies."""
        rows = np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS]
        varying = np.flatnonzero(np.ptp(inputs[:, rows], axis=1) > 0)
        inputs, values = inputs[:, rows][varying], values[rows]
        factors = _linear(inputs, values)
        terms, fitted = _select(found := factors(inputs), values)
        solver = np.linalg.pinv(_design(found, terms))
        return cls(varying, factors, terms, fitted @ solver, solver.T @ solver)

    def _design(self, inputs: Floats) -> Floats:
        return _design(self.factors(inputs[self.varying]), self.terms)

    def __call__(self, inputs: Floats) -> Floats:
        starts = range(0, inputs.shape[1], _MOST_ROWS)
        return np.concatenate([self.coefficients @ self._design(inputs[:, i : i + _MOST_ROWS]) for i in starts])

    def relative_error(self, inputs: Floats) -> Floats:
        """The fit's standard error at each point, in units of one row's noise."""
        design = self._design(inputs)
        return np.asarray(np.sqrt(np.abs((self.inverse @ design * design).sum(axis=0))))
