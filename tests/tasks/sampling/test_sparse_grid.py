"""The sparse grid on integrals with closed forms, smooth and kinked."""

import json
import math

import numpy as np
import pytest
from participating_twin import bridge
from scipy.special import ndtr

from scrflow.tasks.errors import InputError
from scrflow.tasks.models.participating.model import Participating
from scrflow.tasks.sampling.sparse_grid import SparseGrid, node_count, nodes

SLOPES = 0.8 / np.arange(1, 9) ** 2


def lognormal(z):
    return np.exp(SLOPES @ z)


def run(f, dimension, budget):
    """The grid, all its nodes, and the result after each round."""
    grid, points, results = SparseGrid(dimension, budget), [], []
    while grid.pending:
        points.append(nodes(json.loads(json.dumps(grid.pending)), dimension, range(node_count(grid.pending))))
        grid.record(f(points[-1]))
        results.append(grid.result())
    return grid, np.hstack(points), results


def test_smooth_mean_variance_and_weights():
    grid, z, results = run(lognormal, 8, 3000)
    mean, last = math.exp(SLOPES @ SLOPES / 2), results[-1]
    assert all(abs(r.mean - mean) <= r.error for r in results)
    assert abs(last.variance - mean**2 * (mean**2 - 1)) < 1e-3
    assert last.error < 1e-6
    assert last.warning is None
    assert grid.weights() @ lognormal(z) == pytest.approx(last.mean, rel=1e-12)
    assert grid.weights().sum() == pytest.approx(1, rel=1e-12)
    assert np.unique(z, axis=1).shape[1] == z.shape[1] == last.nodes <= 3000
    assert len(results) < 30


def test_interaction_that_no_axis_shows():
    assert run(lambda z: (z[0] * z[2]) ** 2, 3, 200)[2][-1].mean == pytest.approx(1)


@pytest.mark.parametrize("budget", [17, 18, 100, 777])
def test_a_larger_budget_continues(budget):
    small, large = run(lognormal, 8, budget)[1], run(lognormal, 8, 1500)[1]
    assert small.shape[1] <= budget
    np.testing.assert_array_equal(small, large[:, : small.shape[1]])


def test_any_range_of_a_round():
    indices = [[], [[1, 2]], [[0, 1], [2, 3]]]
    np.testing.assert_array_equal(nodes(indices, 3, range(3, 11)), nodes(indices, 3, range(17))[:, 3:11])
    with pytest.raises(IndexError):
        nodes(indices, 3, range(18))


@pytest.mark.parametrize("strike", [0.3, 1.0, 3.2])
def test_a_kink_is_noticed_even_far_out(strike):
    result = run(lambda z: z[0] + z[1] + np.maximum(z[0] - strike, 0), 6, 2000)[2][-1]
    exact = math.exp(-(strike**2) / 2) / math.sqrt(2 * math.pi) - strike * ndtr(-strike)
    assert "kinks" in result.warning
    assert "Sobol" in result.warning
    assert result.mean == pytest.approx(exact, rel=0.2)


def test_a_flat_output_is_not_trusted():
    assert "same at every node" in run(lambda z: np.maximum(z[0] - 3, 0), 4, 9)[2][-1].warning


@pytest.mark.parametrize("setup", range(1, 8))
def test_participating_setups(setup):
    model, matrix = Participating(setup=setup, months=16), bridge(16)
    result = run(lambda z: model.output(matrix @ z), 16, 2000)[2][-1]
    assert ("kinks" in str(result.warning)) == (result.warning is not None) == (setup >= 5)
    if setup <= 4:
        # Without a bonus the output is linear in each month's return, and this normal gives the mean return.
        exact = model.output(np.full((16, 1), model.volatility / 12**0.5 / 2))[0]
        assert abs(result.mean - exact) <= result.error < 1e-6 * exact


def test_bad_input():
    with pytest.raises(InputError, match="needs 33 nodes"):
        SparseGrid(16, 32)
    with pytest.raises(ValueError, match="33 finite values"):
        SparseGrid(16, 100).record(np.zeros(5))
