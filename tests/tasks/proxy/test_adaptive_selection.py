import csv
import io
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from forward_selection_twin import forward_selection
from in_memory import InMemory, fit_adaptive, fit_selected

from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.adaptive import Selection, select_terms
from scrflow.tasks.proxy.basis import Basis
from scrflow.tasks.proxy.export import power_table
from scrflow.tasks.proxy.regression import Proxy


def named(x):
    return {f"x{i}": row for i, row in enumerate(x)}


def terms(selected):
    return list(map(tuple, selected.basis.degrees.tolist()))


def option(dimension=6, count=4000, normal=False):
    generator = np.random.default_rng(1)
    x = generator.normal(size=(dimension, count)) if normal else generator.uniform(-1, 1, (dimension, count))
    x[1] += 0.5 * x[0]
    return x, np.logaddexp(0, 3 * 0.7 ** np.arange(dimension) @ x) + generator.normal(0, 0.05, count)


@pytest.mark.parametrize(
    ("criterion", "max_terms", "max_degree", "normal", "weighting"),
    [("aic", 30, 6, False, "none"), ("bic", 300, 3, True, "none"), ("aic", 300, 3, False, "variance")],
)
def test_chooses_what_a_plain_forward_selection_does(criterion, max_terms, max_degree, normal, weighting):
    """The plain selection cannot leap to a term whose divisors are idle, so the degrees leave no such term."""
    x, y = option(normal=normal)
    selection = Selection(criterion=criterion, max_terms=max_terms, max_degree=max_degree, weighting=weighting)
    proxy, selected = fit_adaptive(named(x), y, selection)
    weights = selected.weights(InMemory.of(named(x), y).valuations)
    assert (np.ptp(weights) > 0) == (weighting != "none")
    expected = forward_selection(x, y, max_terms, max_degree, 2 if criterion == "aic" else math.log(len(y)), weights)
    assert terms(selected) == expected
    assert selected.at_limit == (max_terms == 30)
    design = np.array([np.prod(x.T**term, axis=1) for term in expected]).T
    root = np.sqrt(weights)
    assert np.allclose(proxy.predict(named(x)), design @ np.linalg.lstsq(design * root[:, None], y * root)[0])


@pytest.mark.parametrize("weighting", ["none", "variance"])
def test_blocks_change_nothing_and_passes_are_few(weighting):
    x, y = option()
    selection, passes = Selection(max_terms=50, weighting=weighting), []

    def reduce(statistic):
        passes.append(statistic)
        return replace(InMemory.of(named(x), y), block_scenarios=399)(pickle.loads(pickle.dumps(statistic)))

    selected = select_terms(reduce, tuple(named(x)), selection)
    assert selected.passes == len(passes) <= (5 if weighting == "none" else 9)
    whole, _ = fit_adaptive(named(x), y, selection)
    assert np.array_equal(selected.basis.degrees, whole.basis.degrees)
    assert np.allclose(fit_selected(selected, reduce).leave_outs, whole.leave_outs, atol=1e-9)


def test_finds_terms_whose_divisors_have_no_effect_and_stops_at_an_exact_fit():
    x = np.array(np.meshgrid(*[np.linspace(-1, 1, 11)] * 3)).reshape(3, -1)
    y = 1e6 + x[0] ** 2 + x[1] * x[2]
    proxy, selected = fit_adaptive(named(x), y)
    assert set(terms(selected)) == {(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1)}
    assert np.allclose(proxy.predict(named(x)), y, rtol=1e-13)


def test_constant_duplicate_and_two_valued_drivers_add_no_dependent_terms():
    x, y = option(2)
    state = {"a": x[0], "b": x[1], "again": 2 * x[0], "flag": 1.0 * (x[1] > 0), "fixed": np.full(len(y), 0.05)}
    proxy, _ = fit_adaptive(state, y + state["flag"])
    assert proxy.rank == len(proxy.coefficients)
    assert (proxy.predict(state) - y - state["flag"]).std() < 0.055
    for drivers, values in ((state, np.full(len(y), 3.0)), ({"fixed": state["fixed"]}, y)):
        proxy, _ = fit_adaptive(drivers, values, Selection(weighting="variance"))
        assert proxy.coefficients == pytest.approx([values.mean()])


def test_a_pool_that_outgrows_its_limit_keeps_the_fit():
    """The 2,016 products of 64 drivers are more than a pool holds, and the value has the first and the last."""
    generator = np.random.default_rng(1)
    x = generator.uniform(-1, 1, (64, 1000))
    y = np.linspace(2, 1, 64) @ x + x[0] * x[1] + x[62] * x[63] + generator.normal(0, 0.01, 1000)
    proxy, _ = fit_adaptive(named(x), y, Selection(max_terms=70, max_degree=2, weighting="none"))
    assert (proxy.predict(named(x)) - y).std() < 0.011


@pytest.mark.parametrize(("weighting", "power"), [("variance", 1), ("deviation", 0.5)])
def test_weights_follow_the_noise(weighting, power):
    generator = np.random.default_rng(2)
    x = generator.uniform(-1, 1, (2, 20_000))
    y = x[0] + x[1] ** 2 + np.exp(0.7 * x[0]) * generator.normal(size=20_000)
    _, selected = fit_adaptive(named(x), y, Selection(weighting=weighting))
    slope = np.polyfit(x[0], np.log(selected.weights(InMemory.of(named(x), y).valuations)), 1)[0]
    assert slope / power == pytest.approx(-1.4, abs=4 * 2.22 * math.sqrt(3 / 20_000))  # the log of a chi-square: 2.22


def test_too_few_scenarios_are_refused():
    with pytest.raises(InputError, match="19 fitting scenarios are too few"):
        fit_adaptive({"x": np.arange(19.0)}, np.ones(19))


@pytest.mark.parametrize("family", ["monomial", "hermite", "legendre"])
@pytest.mark.parametrize("transform", [[[0.5, 0, 0], [0, 0, 30.0]], [[0.5, 1.0, 0], [-0.2, 0, 3.0]]])
def test_the_exported_table_reproduces_the_predictions(family, transform):
    generator = np.random.default_rng(3)
    degrees = np.array([[0, 0], [1, 0], [0, 2], [5, 0], [2, 3]])
    basis = Basis(family, ("x0", "x1", "x2"), np.array([1.0, -2.0, 0.03]), np.array(transform), degrees)
    proxy = Proxy(basis, generator.normal(size=5), np.empty((0, 5)), 5)
    table = power_table(proxy)
    headings, centre, scale, *rows = csv.reader(io.StringIO(csv_text(table.headings, table.rows())))
    x = generator.normal(size=(3, 20))
    u = {i: (named(x)[headings[i]] - float(centre[i])) / float(scale[i]) for i in (2, 3, 4)}
    found = sum(float(row[1]) * math.prod(u[i] ** int(row[i]) for i in u) for row in rows)
    assert np.allclose(found, proxy.predict(named(x)), rtol=1e-11)
