import numpy as np
import pytest
from scipy import integrate, optimize, special

from scrflow.tasks.errors import InputError
from scrflow.tasks.metamodel.gb2 import fit_gb2
from scrflow.tasks.metamodel.latin_hypercube import conditional_latin_hypercube
from scrflow.tasks.metamodel.regression import Population, extend, held_out_error, hold_out, regress
from scrflow.tasks.models.portfolio.features import policy_features
from scrflow.tasks.models.portfolio.model import Portfolio


def log_density(y, b, a, p, q):
    return (
        np.log(a)
        + (a * p - 1) * np.log(y)
        - a * p * np.log(b)
        - special.betaln(p, q)
        - (p + q) * np.log1p((y / b) ** a)
    )


def gb2_sample(count, a, p, q, responses=1):
    random = np.random.default_rng(1)
    design = np.vstack([np.ones(count), random.standard_normal(count)])
    ratio = random.gamma(p, size=(responses, count)) / random.gamma(q, size=(responses, count))
    return design, np.exp([1.5, -0.4] @ design) * ratio ** (1 / a)


@pytest.mark.parametrize("shapes", [(3.0, 0.7, 2.0), (8.0, 2.0, 0.4)])
def test_gb2_recovers_known_parameters(shapes):
    design, y = gb2_sample(20_000, *shapes)
    fit = fit_gb2(design, y)
    truth, found = np.array([1.5, -0.4, *shapes]), np.array([*fit.beta[0], fit.a[0], fit.p[0], fit.q[0]])

    def each(theta):
        return log_density(y[0], np.exp(theta[:2] @ design), *theta[2:])

    scores = optimize.approx_fprime(truth, each)
    assert (np.abs(found - truth) < 4 * np.sqrt(np.linalg.inv(scores.T @ scores).diagonal())).all()
    polished = optimize.minimize(lambda theta: -each(theta).sum(), found, method="Nelder-Mead")
    assert fit.converged[0]
    assert -polished.fun - each(found).sum() < 1e-3
    mean = integrate.quad(lambda v: v * np.exp(log_density(v, 1.0, *found[2:])), 0, np.inf)[0]
    assert np.exp(fit.log_mean_ratio()[0]) == pytest.approx(mean, rel=1e-6)


def test_gb2_says_when_it_does_not_apply():
    design, y = gb2_sample(2000, 1.0, 1.0, 0.5)
    with pytest.raises(InputError, match="no mean"):
        regress(design, y, "gb2")
    with pytest.raises(InputError, match="positive"):
        regress(design, y - y.min(), "gb2")


def test_the_subset_fills_the_strata_and_keeps_shares_and_correlation():
    random = np.random.default_rng(1)
    numeric = np.array([[1, 0], [0.8, 0.6]]) @ random.standard_normal((2, 20_000))
    categories = random.choice(3, (1, 20_000), p=[0.2, 0.3, 0.5])
    chosen = conditional_latin_hypercube(numeric, categories, 50, 1)
    assert len(set(chosen)) == 50
    for values in numeric:  # a random subset fills 32
        assert len(set(values.argsort().argsort()[chosen] // 400)) >= 46
    assert np.abs(np.bincount(categories[0, chosen]) - [10, 15, 25]).max() <= 1
    assert abs(np.corrcoef(numeric[:, chosen])[0, 1] - 0.8) < 0.05
    assert (chosen == conditional_latin_hypercube(numeric, categories, 50, 1)).all()


def test_a_rare_category_gets_its_fewest():
    categories = (np.arange(50_000) < 20)[None].astype(np.int64)
    chosen = conditional_latin_hypercube(np.arange(50_000.0)[None], categories, 40, 1, fewest=5, swaps=3000)
    assert categories[0, chosen].sum() == 5


@pytest.mark.parametrize(("regression", "link"), [("ols", np.positive), ("gb2", np.exp)])
def test_values_of_the_assumed_form_are_extended_exactly(regression, link):
    random = np.random.default_rng(1)
    design = np.vstack([np.ones(500), random.integers(9, size=(2, 500)), np.full(500, 2.0)])
    size, group = random.uniform(1, 9, 500), np.arange(500) % 2
    values = link(design.T @ random.uniform(0, 0.2, (4, 6)))
    chosen, held = np.arange(30), hold_out(size, np.arange(30), 10, 1)
    found = extend(Population.of(design, size, group, 2), chosen, values[chosen], held, regression)
    np.testing.assert_allclose(found.values, [(size * (group == g)) @ values for g in range(2)], rtol=1e-9)
    assert held.min() >= 30
    assert held_out_error(1.1 * found.held_out, values[held]).bias == pytest.approx(0.1)


def test_a_feature_that_no_representative_has_is_an_error():
    population = Population.of(np.array([np.ones(99), np.arange(99) > 90]), np.ones(99), np.zeros(99, int), 1)
    with pytest.raises(InputError, match="Raise `representatives`"):
        extend(population, np.arange(20), np.ones((20, 1)), np.arange(0), "ols")


@pytest.mark.parametrize("regression", ["ols", "gb2"])
def test_the_held_out_error_covers_the_portfolios_and_spans_do_not_matter(regression):
    model = Portfolio(group_by="type")
    features = policy_features(model)
    chosen = conditional_latin_hypercube(features.numeric, features.categories, 75, 1, swaps=3000)
    held = hold_out(features.size, chosen, 100, 1)
    state = model.outer(np.random.default_rng(1).standard_normal((model.outer_dimension, 20)))
    known, unseen = (model.select(features.policies[rows]).exact(state) for rows in (chosen, held))
    population = Population.of(features.design(2), features.size, features.group, 3)
    found = extend(population, chosen, known, held, regression)
    error, truth = held_out_error(found.held_out, unseen), model.exact(state)
    assert abs(found.values.sum() / truth.sum() - 1 - error.bias) < 4 * error.standard_error < 0.03
    assert (extend(population, chosen, known[:, 7:8], held, regression).values == found.values[:, 7:8]).all()
