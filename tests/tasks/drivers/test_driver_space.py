import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.drivers.driver import Driver, DriverTable
from scrflow.tasks.drivers.space import DriverSpace, space_filling

NORMAL = {"base": 0, "distribution": "normal", "deviation": 1}


def space(**copula):
    return DriverSpace.of({name: DriverTable(**NORMAL) for name in "abcd"}, CopulaTable(**copula))


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"distribution": "normal", "mean": 2, "deviation": 3}, stats.norm(2, 3)),
        ({"distribution": "lognormal", "mean": np.exp(0.5), "deviation": np.sqrt(np.e**2 - np.e)}, stats.lognorm(1)),
        ({"distribution": "t", "deviation": 2**0.5, "degrees_of_freedom": 4}, stats.t(4, 1)),
        ({"distribution": "uniform", "bounds": [0, 4]}, stats.uniform(0, 4)),
    ],
)
def test_marginals_are_scipys_far_into_both_tails(keys, law):
    driver, scores = Driver.of("x", DriverTable(base=1, **keys)), np.array([0.3, 2.0, 4.0, 7.5])
    assert driver.at_score(scores) == pytest.approx(law.isf(ndtr(-scores)), rel=1e-8)
    assert driver.at_score(-scores) == pytest.approx(law.ppf(ndtr(-scores)), rel=1e-8)
    assert driver.range == pytest.approx(keys.get("bounds") or law.ppf(ndtr([-4.5, 4.5])))


@pytest.mark.parametrize("degrees", [None, 3.0])
def test_joint_extremes_have_the_copulas_probability(degrees):
    found = space(kind="t" if degrees else "gaussian", degrees_of_freedom=degrees, pairs=[["c", "a", 0.5]])
    z = np.random.default_rng(1).standard_normal((found.dimension, 100_000))
    drivers, shape = found.real_world(z), [[1, 0.5], [0.5, 1]]
    if degrees:
        joint = stats.multivariate_t(shape=shape, df=degrees).cdf([stats.t.ppf(0.02, degrees)] * 2, random_state=1)
    else:
        joint = stats.multivariate_normal(cov=shape).cdf([ndtri(0.02)] * 2)
    share = np.mean(np.maximum(drivers["a"], drivers["c"]) < ndtri(0.02))
    assert share == pytest.approx(joint, abs=4 * np.sqrt(joint / 100_000))
    assert stats.kstest(drivers["c"], "norm").pvalue > 1e-3
    assert np.array_equal(found.real_world(z[:, 3:10])["c"], drivers["c"][3:10])


def test_a_matrix_and_pairs_agree_and_perfect_correlation_is_allowed():
    by_matrix = space(matrix=[[1, -1], [-1, 1]], order=["d", "b"])
    assert np.array_equal(by_matrix.copula.correlation, space(pairs=[["b", "d", -1]]).copula.correlation)
    drivers = by_matrix.real_world(np.random.default_rng(2).standard_normal((4, 5)))
    assert np.array_equal(drivers["d"], -drivers["b"])


@pytest.mark.parametrize(
    ("copula", "message"),
    [
        ({"matrix": [[1, 0.2], [0.3, 1]], "order": ["a", "b"]}, 'not symmetric: "b" with "a" is 0.3'),
        ({"matrix": [[1, 0], [0, 4]], "order": ["a", "b"]}, '4 on its diagonal, for "b"'),
        ({"matrix": [[1, 25], [25, 1]], "order": ["a", "b"]}, "out of range"),
        ({"matrix": [[1, 0], [0, 1]]}, "must be 4 by 4, for a, b, c, d"),
        ({"pairs": [["a", "b", 0.9], ["b", "d", 0.9], ["a", "c", 0.1]]}, "semi-definite.*among a, b, d cannot"),
        ({"pairs": [["a", "b", 0.1], ["b", "a", 0.2]]}, "given twice"),
        ({"pairs": [["a", "e", 0.1]]}, 'no driver "e"'),
        ({"pairs": [["a", 0.1]]}, "expected a pair"),
        ({"degrees_of_freedom": 4}, "go together"),
    ],
)
def test_what_is_wrong_with_a_copula_is_named(copula, message):
    with pytest.raises(ValueError, match=message):
        space(**copula)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"base": 0, "distribution": "normal"}, "needs `deviation`"),
        (NORMAL | {"degrees_of_freedom": 4}, "does not apply"),
        (NORMAL | {"distribution": "lognormal"}, "above 0"),
        (NORMAL | {"range": [1, -1]}, "low below high"),
        (NORMAL | {"range": [1, 2]}, "outside the fitting range"),
        ({"distribution": "fixed", "range": [0, 1]}, "give `base`"),
    ],
)
def test_what_is_wrong_with_a_driver_is_named(keys, message):
    with pytest.raises(ValueError, match=f'Driver "x".*{message}'):
        Driver.of("x", DriverTable(**keys))


def test_a_management_parameter_is_spread_in_the_design_and_fixed_in_the_forecast():
    ratio = DriverTable(base=0.05, distribution="fixed", range=[0.01, 0.09])
    found = DriverSpace.of({"ratio": ratio, "rate": DriverTable(**NORMAL)}, CopulaTable(matrix=[[1]]))
    z = ndtri(stats.qmc.Sobol(2, seed=1).random(64).T)
    design = space_filling(found.ranges, z)
    cells = np.histogram2d(design["ratio"], design["rate"], 8, [[0.01, 0.09], [-4.5, 4.5]])[0]
    assert (cells == 1).all()
    assert (found.real_world(z)["ratio"] == 0.05).all()
