"""Effective dimensions of functions with a known ANOVA decomposition, and of the participating model."""

import itertools

import numpy as np
import pytest
from participating_twin import bridge

from scrflow.tasks.errors import InputError
from scrflow.tasks.models.participating.model import Participating
from scrflow.tasks.sampling.effective_dimension import (
    effective_dimension,
    sample_columns,
    sample_dimension,
    sample_evaluations,
)


def measure(f, dimension, samples, superposition=True):
    normals = np.random.default_rng(1).standard_normal((sample_dimension(dimension), samples))
    return effective_dimension(sample_columns(f, normals, superposition=superposition), superposition=superposition)


@pytest.mark.parametrize("superposition", [True, False])
def test_product(superposition):
    """In prod(1 + a z), the term of a set u has variance prod(a[u]^2)."""
    a = np.array([0.5, 0.8, 0.3, 0.6, 0.4])
    sets = [u for size in range(1, 6) for u in itertools.combinations(range(5), size)]
    terms = np.array([np.prod(a[list(u)] ** 2) for u in sets])
    shares, sizes, lasts = terms / terms.sum(), np.array(list(map(len, sets))), np.array(list(map(max, sets)))
    calls = []
    found = measure(lambda z: calls.append(1) or 100 + np.prod(1 + a[:, None] * z, axis=0), 5, 100_000, superposition)
    pairs = [(found.variance, terms.sum()), (found.mean_dimension, shares @ sizes)]
    if superposition:
        pairs += [(found.first_order_share, shares @ (sizes < 2)), (found.second_order_share, shares @ (sizes < 3))]
    for (value, error), exact in pairs:
        assert abs(value - exact) < 4 * error < 0.1 * exact
    leading = np.bincount(lasts, shares).cumsum()
    assert (abs(found.leading_shares - leading) <= 4 * found.leading_share_errors + 1e-12).all()
    assert len(calls) == sample_evaluations(5, superposition=superposition)


@pytest.mark.parametrize(
    ("f", "truncation", "order"),
    [
        (lambda z: z[0] + z[2] ** 2 + 0.05 * z[5], 3, 1),
        (lambda z: z[0] + z[1] * z[4] + z[2] * z[3], 5, 2),
        (lambda z: z[0] + 0.2 * z[1] * z[2] * z[3], 4, "more than 2"),
        (lambda z: z[0] + 0.08 * z[1] * z[2] * z[3] * z[4], 1, 1),
    ],
)
def test_dimensions(f, truncation, order):
    found = measure(f, 6, 40_000)
    assert (found.truncation, found.superposition, found.superposition_settled) == (truncation, order, True)


@pytest.mark.parametrize(
    ("setup", "months", "bridged", "expected"),
    [(1, 16, False, 16), (1, 128, True, 2), (5, 128, True, 8), (11, 16, True, 7)],
)
def test_participating_truncation(setup, months, bridged, expected):
    model = Participating(setup=setup, months=months)
    matrix = bridge(months, model.factors) if bridged else np.eye(model.today_dimension)
    found = measure(lambda z: model.output(matrix @ z), len(matrix), 2048, superposition=False)
    assert abs(found.truncation - expected) <= 1


@pytest.mark.parametrize(("setup", "expected"), [(1, 1), (6, 1), (7, 2)])
def test_participating_superposition(setup, expected):
    model, matrix = Participating(setup=setup, months=16), bridge(16)
    assert measure(lambda z: model.output(matrix @ z), 16, 2048).superposition == expected


def test_bad_input():
    with pytest.raises(InputError, match="does not vary"):
        measure(lambda z: np.ones(z.shape[1]), 3, 10)
    with pytest.raises(InputError, match="at least 2"):
        measure(lambda z: z[0], 3, 1)
