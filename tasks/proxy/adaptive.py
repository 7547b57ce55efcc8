"""Adaptive term selection, in a few passes over the fitting data.

A pass adds a pool of terms to a matrix of inner products, and the selection is then run on that matrix.
If it met a candidate that was not in the pool, the pool grows and there is another pass. Once it meets
none, the terms are those that a selection with all the data at hand would choose. The coefficients come
from QR factors in one more pass, so the squared condition number of the products does not reach them.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from pydantic import Field

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.proxy.basis import Basis, total_degree_basis
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.proxy.stepwise import Term, candidates, divisors, forward
from scrflow.tasks.proxy.weighting import (
    InverseVariance,
    NoiseFactors,
    Weights,
    equal_weights,
    tiles,
)
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments, Reducer

SCENARIOS_PER_TERM = 10
_FIRST_POOL = 600
_POOL_LIMIT = 2000  # 32 MB of products
_MOST_POOLS = 8
_ROUGH_POOLS = 2  # enough for a fit whose residuals show the noise
_POWERS = {"none": 0.0, "deviation": 0.5, "variance": 1.0}


class Selection(Keys):
    criterion: Literal["aic", "bic"] = Field(default="aic", description="What each added term must lower.")
    max_terms: int = Field(default=300, ge=1, le=500, description="The most terms, the constant included.")
    max_degree: int = Field(default=8, ge=1, le=12, description="The highest total degree of a term.")
    weighting: Literal["none", "deviation", "variance"] = Field(
        default="deviation", description="Weights scenarios by the inverse of this measure of their modelled noise."
    )


@dataclass(frozen=True)
class Selected:
    basis: Basis
    """Its terms are in the order of their choice."""
    weights: Weights
    """Those under which the terms were chosen, and with which they should be fitted."""
    ranges: dict[str, tuple[float, float]]
    """Of the drivers in the fitting data."""
    passes: int
    at_limit: bool
    """Whether the number of terms ended the selection, and not the criterion."""

    def widened(self, max_degree: int, most: int) -> Basis:
        """The basis, and then up to `most` of the candidates that were passed over, lowest degree first."""
        terms = list(map(tuple, self.basis.degrees.tolist()))
        return _with_terms(self.basis, terms + sorted(candidates(terms, max_degree), key=sum)[:most])


@dataclass(frozen=True)
class _Extent:
    """The moments of (*drivers, value) over the scenarios that have weight, if any has."""

    drivers: tuple[str, ...]
    weights: Weights

    def summarise(self, model: Model, valuations: Valuations) -> Moments | None:
        columns = np.array([*(valuations.state[name] for name in self.drivers), valuations.mean()], dtype=np.float64)
        columns = columns[:, self.weights(valuations) > 0]
        return Moments.of(columns) if columns.size else None

    def combine(self, first: Moments | None, second: Moments | None) -> Moments | None:
        return first + second if first and second else first or second


@dataclass(frozen=True)
class _Products:
    """The rows after the first `known` of the weighted inner products of (value - centre, *terms)."""

    basis: Basis
    known: int
    centre: float
    weights: Weights

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        size = len(self.basis.degrees) + 1
        products = np.zeros((size - self.known, size))
        # A second constant leaves a row for the value, and saves a copy of the design.
        padded = replace(self.basis, degrees=np.vstack([self.basis.degrees[:1], self.basis.degrees]))
        for some in tiles(valuations):
            rows = padded.design(some.state)
            rows[0] = some.mean() - self.centre
            if self.weights is not equal_weights:
                rows *= np.sqrt(self.weights(some))
            old, new = rows[: self.known], rows[self.known :]
            products[:, : self.known] += new @ old.T
            products[:, self.known :] += new @ new.T
        return products

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def _with_terms(basis: Basis, terms: Sequence[Term]) -> Basis:
    return replace(basis, degrees=np.array(terms, dtype=np.int64))


def _low_terms(dimension: int, degree: int, power: int) -> list[Term]:
    """Every term up to the total degree, and each driver's own powers up to `power`."""
    mixed = (f for total in range(degree + 1) for f in itertools.combinations_with_replacement(range(dimension), total))
    pure = ((i,) * total for total in range(degree + 1, power + 1) for i in range(dimension))
    return [tuple(map(factors.count, range(dimension))) for factors in itertools.chain(mixed, pure)]


def _first_pool(dimension: int, max_degree: int, max_terms: int) -> list[Term]:
    room = min(_FIRST_POOL, 4 * max_terms)
    degree = max(d for d in range(1, max_degree + 1) if d == 1 or math.comb(dimension + d, d) <= room)
    return _low_terms(dimension, degree, min(max_degree, _FIRST_POOL // max(dimension, 1)))


@dataclass(frozen=True)
class _TermSearch:
    reduce: Reducer
    constant: Basis
    centre: float
    count: int
    penalty: float
    max_terms: int
    max_degree: int

    def run(self, fresh: list[Term], weights: Weights, most_passes: int) -> tuple[list[Term], Floats, int]:
        """The chosen terms, the products of (value, *those terms), and the passes made."""
        pool: list[Term] = []
        seen: set[Term] = set()
        products, passes = np.empty((0, 0)), 0
        while True:
            pool += fresh
            seen.update(fresh)
            known = len(products)
            rows = self.reduce(_Products(_with_terms(self.constant, pool), known, self.centre, weights))
            products, passes = np.block([[products, rows[:, :known].T], [rows]]), passes + 1
            steps = forward(pool, products, self.count, self.penalty, self.max_terms)
            fresh = [term for term in candidates(steps.terms, self.max_degree) if term not in seen]
            if not fresh or passes == most_passes:
                kept = [0, *(pool.index(term) + 1 for term in steps.terms)]
                return steps.terms, products[np.ix_(kept, kept)], passes
            # The runners-up may get in next time, and to have their candidates ready saves passes.
            further = forward(pool, products, self.count, self.penalty / 2, self.max_terms * 5 // 4).terms
            fresh += [term for term in candidates(further, self.max_degree) if term not in seen]
            fresh = list(dict.fromkeys(fresh))[: _POOL_LIMIT // 2]
            if len(pool) + len(fresh) > _POOL_LIMIT:
                needed = [*steps.terms, *(divisor for term in fresh for divisor in divisors(term))]
                pool, products = _thinned(pool, products, steps.gains, needed, _POOL_LIMIT - len(fresh))


def _thinned(
    pool: list[Term], products: Floats, gains: Floats, needed: list[Term], size: int
) -> tuple[list[Term], Floats]:
    """With many drivers the pool outgrows its limit, and the least promising terms leave it for good."""
    keep = set(needed).intersection(pool)
    for i in np.argsort(-gains, kind="stable"):
        if len(keep) >= size:
            break
        keep.update(divisors(pool[i]))
    kept = [0, *(i for i, term in enumerate(pool, start=1) if term in keep)]
    return [pool[i - 1] for i in kept[1:]], products[np.ix_(kept, kept)]


def _noise_weights(
    search: _TermSearch, terms: list[Term], products: Floats, prior: Weights, power: float
) -> Weights | None:
    """From one pass over the residuals of the fit so far. None if that fit is exact."""
    coefficients = np.asarray(np.linalg.solve(products[1:, 1:], products[0, 1:]), dtype=np.float64)
    squares = products[0, 0] - coefficients @ products[0, 1:]
    if squares <= 1e-13 * products[0, 0]:
        return None
    coefficients[0] += search.centre
    fit = Proxy(_with_terms(search.constant, terms), coefficients, np.empty((0, len(terms))), len(terms))
    shape = _low_terms(len(terms[0]), 1, 2)[: search.count // SCENARIOS_PER_TERM]
    noise = _with_terms(search.constant, shape)
    factors = search.reduce(NoiseFactors(noise, fit, prior, squares / search.count))
    return InverseVariance(Proxy.fit(noise, factors), prior, power)


def select_terms(
    reduce: Reducer, drivers: tuple[str, ...], selection: Selection, weights: Weights = equal_weights
) -> Selected:
    """A driver that does not vary gets no term, and there are never more terms than a tenth of the scenarios."""
    found = reduce(_Extent(drivers, weights))
    if found is None or found.count < 2 * SCENARIOS_PER_TERM:
        raise InputError(
            f"{found.count if found else 0} fitting scenarios are too few to choose a proxy's terms. "
            f"Give at least {2 * SCENARIOS_PER_TERM}, and {SCENARIOS_PER_TERM} for each term that it may need."
        )
    moments = Moments(found.count, found.mean[:-1], found.squares[:-1], found.least[:-1], found.most[:-1])
    # The families span the same functions. The one nearer to orthogonal keeps the products accurate.
    even = ((moments.most - moments.least) ** 2 <= 25 * moments.variance).all()
    constant = total_degree_basis("legendre" if even else "hermite", drivers, moments, 0)
    max_terms = min(selection.max_terms, found.count // SCENARIOS_PER_TERM)
    penalty = 2.0 if selection.criterion == "aic" else math.log(found.count)
    search = _TermSearch(reduce, constant, found.mean[-1], found.count, penalty, max_terms, selection.max_degree)

    first = _first_pool(len(constant.transform), selection.max_degree, max_terms)
    power = _POWERS[selection.weighting]
    terms, products, passes = search.run(first, weights, _ROUGH_POOLS if power else _MOST_POOLS)
    if power and (noise := _noise_weights(search, terms, products, weights, power)):
        pool = list(dict.fromkeys([*terms, *first, *candidates(terms, selection.max_degree)]))
        terms, _, more = search.run(pool[:_POOL_LIMIT], noise, _MOST_POOLS)
        weights, passes = noise, passes + 1 + more
    ranges = {name: (float(moments.least[i]), float(moments.most[i])) for i, name in enumerate(drivers)}
    return Selected(_with_terms(constant, terms), weights, ranges, passes + 1, len(terms) == max_terms)
