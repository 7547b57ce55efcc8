"""Forward selection within a pool of terms, from their inner products alone.

A term is a tuple of degrees, one for each driver. It is a candidate once every term that divides it is
in (Krah, Nikolic and Korn 2018). Each step adds a row to the triangular factor, and nothing is refitted.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats

Term: TypeAlias = tuple[int, ...]

_DEPENDENT = 1e-9  # a term with less of its square left is a combination of the chosen ones
_ROUNDING = 1e-13  # the share of the value's square below which a residual is rounding error
_LEAPS_TRIED = 8


def _parents(term: Term) -> Iterator[Term]:
    return ((*term[:i], degree - 1, *term[i + 1 :]) for i, degree in enumerate(term) if degree)


def divisors(term: Term) -> list[Term]:
    """Each comes after those that divide it, and the term itself is last."""
    return list(itertools.product(*(range(degree + 1) for degree in term)))


def candidates(chosen: Sequence[Term], max_degree: int) -> list[Term]:
    """The terms that could be added next, those that became candidates first at the front."""
    present: set[Term] = set()
    found = []
    for term in chosen:
        present.add(term)
        if sum(term) < max_degree:
            children = ((*term[:i], degree + 1, *term[i + 1 :]) for i, degree in enumerate(term))
            found += [child for child in children if present.issuperset(_parents(child))]
    return [term for term in found if term not in present]


@dataclass(frozen=True)
class Steps:
    terms: list[Term]
    """In the order of their choice."""
    gains: Floats
    """For each term of the pool, how far adding it next would lower the residual sum of squares."""


class _Factor:
    """The triangular factor's rows for the chosen terms, across the value (column 0) and the whole pool."""

    def __init__(self, products: Floats, most: int) -> None:
        self._products = products
        self._rows = np.empty((most, len(products)))
        self.chosen: list[int] = []
        self._squares = np.diag(products).copy()
        self._with_value = products[0].copy()
        self._least = _DEPENDENT * self._squares
        self._floor = max(_ROUNDING * products[0, 0], np.finfo(float).tiny)

    def gains(self) -> Floats:
        free = self._squares > self._least
        free[0] = False
        return np.asarray(np.divide(self._with_value**2, self._squares, out=np.zeros(len(free)), where=free))

    def joint_gain(self, columns: list[int]) -> float:
        rows = self._rows[: len(self.chosen), columns]
        left = self._products[np.ix_(columns, columns)] - rows.T @ rows
        least = np.sqrt(self._least[columns])
        if not least.all() or np.linalg.eigvalsh(left / np.outer(least, least))[0] <= 1:
            return 0.0
        return float(self._with_value[columns] @ np.linalg.solve(left, self._with_value[columns]))

    def fall(self, gain: float) -> float:
        """In the log of the residual sum of squares."""
        return math.log(max(self._squares[0], self._floor) / max(self._squares[0] - gain, self._floor))

    def add(self, column: int) -> None:
        rows = self._rows[: len(self.chosen)]
        row = (self._products[column] - rows[:, column] @ rows) / math.sqrt(self._squares[column])
        self._rows[len(self.chosen)] = row
        self.chosen.append(column)
        self._with_value -= row[0] * row
        self._squares -= row * row
        self._squares[column] = 0.0


def forward(pool: Sequence[Term], products: Floats, count: int, penalty: float, max_terms: int) -> Steps:
    """Lower count log(residual sum of squares) + penalty terms, one best term at a time.

    `products` holds the inner products of (value, *pool). The pool starts with the constant, and holds
    every divisor of its terms.
    """
    column = {term: i for i, term in enumerate(pool, start=1)}
    children: list[list[int]] = [[] for _ in products]
    waiting = np.zeros(len(products), dtype=np.int64)
    for term, i in column.items():
        for parent in _parents(term):
            children[column[parent]].append(i)
            waiting[i] += 1
    factor = _Factor(products, max_terms)

    def leap(gains: Floats) -> list[int]:
        """A term with its missing divisors: x^2 would never get in if the value had no slope in x."""
        for best in np.argsort(-gains, kind="stable")[:_LEAPS_TRIED]:
            if gains[best] > 0:
                group = [column[term] for term in divisors(pool[best - 1]) if column[term] not in factor.chosen]
                # The best of many useless terms gains about 2 log(their number) by chance.
                hurdle = penalty * len(group) + 4 * math.log(len(pool))
                fits = len(factor.chosen) + len(group) <= max_terms
                if fits and count * factor.fall(factor.joint_gain(group)) > hurdle:
                    return group
        return []

    step = [1]
    while step:
        for i in step:
            factor.add(i)
            waiting[children[i]] -= 1
        gains = factor.gains()
        if len(factor.chosen) == max_terms:
            break
        allowed = np.where(waiting == 0, gains, 0.0)
        best = int(allowed.argmax())
        step = [best] if count * factor.fall(allowed[best]) > penalty else leap(gains)
    return Steps([pool[i - 1] for i in factor.chosen], gains[1:])
