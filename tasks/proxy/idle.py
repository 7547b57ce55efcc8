"""Finds the drivers that valued scenarios show to have no effect on the value.

Noise can hide a weak driver, so it is not enough that an effect is insignificant: it must also be known to be small.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from scrflow.tasks.arrays import Floats

NEGLIGIBLE = 0.02
"""The most that an idle driver's effect can be, as a share of the standard deviation of the fitted values."""

_DEGREE, _ROWS_PER_TERM, _MOST_PAIRS = 3, 8, 200
_MOST_ROWS, _MOST_NUMBERS = 2**14, 2**22
_SIGNIFICANCE = 0.01
_STANDARD_ERRORS, _PAIR_STANDARD_ERRORS = 2.0, 4.0
_ROUNDING = 1e-9


def _terms(drivers: int, rows: int) -> list[tuple[int, ...]]:
    """Each term lists the drivers that it multiplies: powers, and pairs if there are rows enough."""
    powers = [(i,) * power for i in range(drivers) for power in range(1, _DEGREE + 1)]
    pairs: list[tuple[int, ...]] = list(itertools.combinations(range(drivers), 2))
    has_room = len(pairs) <= _MOST_PAIRS and _ROWS_PER_TERM * (len(powers) + len(pairs)) <= rows
    return powers + pairs if has_room else powers


def _acts_with_another(x: Floats, driver: int, residuals: Floats) -> bool:
    products = x * (x[driver] * residuals)
    return bool((np.abs(products.sum(axis=1)) > _PAIR_STANDARD_ERRORS * np.linalg.norm(products, axis=1)).any())


def idle_in_values(names: Sequence[str], inputs: Floats, values: Floats) -> list[str]:
    """`inputs` is (driver, scenario). A driver that does not vary in them is not judged."""
    count = min(len(values), _MOST_ROWS, _MOST_NUMBERS // (_DEGREE * len(names)))
    rows = np.random.default_rng(0).permutation(len(values))[:count]  # a stride would take one slab of a Sobol design
    varying = [i for i, column in enumerate(inputs) if count and np.ptp(column[rows])]
    terms = _terms(len(varying), count)
    if not terms or count < _ROWS_PER_TERM * len(terms):
        return []
    if not np.ptp(values):
        return [names[i] for i in varying]
    x, y = inputs[:, rows][varying], values[rows] - values[rows].mean()
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    design = np.array([x[list(term)].prod(axis=0) for term in terms])
    design -= design.mean(axis=1, keepdims=True)
    gram = design @ design.T / count
    solver = np.linalg.pinv(gram, hermitian=True) @ design / count  # (term, scenario)
    coefficients = solver @ y
    fitted = coefficients @ design
    # Leave-one-out residuals in a sandwich estimate, which allows for misfit and for uneven noise.
    residuals = (y - fitted) / np.maximum(1 - (solver * design).sum(axis=0), _ROUNDING)

    def is_idle(driver: int) -> bool:
        own = [k for k, term in enumerate(terms) if driver in term]
        spread, errors = gram[np.ix_(own, own)], solver[own] * residuals
        effect = np.sqrt(abs(coefficients[own] @ spread @ coefficients[own]))
        noise = np.sqrt(abs(np.trace(spread @ errors @ errors.T)))
        if effect + noise <= _ROUNDING * y.std():
            return True
        is_significant = effect**2 > noise**2 * chdtri(len(own), _SIGNIFICANCE) / len(own)
        is_small = effect + _STANDARD_ERRORS * noise <= NEGLIGIBLE * fitted.std()
        return bool(is_small and not is_significant and not _acts_with_another(x, driver, residuals))

    return [names[i] for driver, i in enumerate(varying) if is_idle(driver)]
