"""The models and the reference that judge the projection, against plain simulation and closed forms."""

import numpy as np
import orsa_twin as twin
import pytest
from ageing_models import Catastrophe, Straddle, UnitLinked, Walk
from scipy.special import ndtri

REPLICATES = 16


def state_at(model, year):
    """The end of one real-world path, as entries of shape (1,)."""
    state = {name: np.array([entry]) for name, entry in model.start.items()}
    for past, z in enumerate(np.random.default_rng(year).standard_normal((year, model.outer_dimension, 1))):
        state = model.step(state, z, past)
    return state


def assert_is_mean(expected, estimate, dimension, paths, precision, resolution=0):
    """Of estimate(z), over scramblings of Sobol' points, which must pin it to within `precision`."""
    random = np.random.default_rng(0)
    found = [estimate(twin.sobol_normals(1, dimension, paths, random)[0]) for _ in range(REPLICATES)]
    error = np.std(found, ddof=1) / np.sqrt(REPLICATES)
    assert abs(np.mean(found) - expected) < 4 * error + resolution < precision


def assert_is_one_in_200(happens, dimension, paths):
    """Every scrambling may give the same count, so the error is not less than one path."""
    assert_is_mean(0.005, lambda z: happens(z).mean(), dimension, paths, 0.0003, resolution=1 / paths)


@pytest.mark.parametrize("year", [0, 5, 11])
@pytest.mark.parametrize("share", [0.0, 0.8])
def test_the_value_of_unit_linked_policies_is_the_mean_of_their_paths(year, share):
    model = UnitLinked(equity_share=share)
    state = state_at(model, year)
    value = model.value(state, year)
    assert_is_mean(value, lambda z: model.inner(state, z[:, None], year).mean(), model.inner_dimension, 4096, 40)


@pytest.mark.parametrize("year", range(11))
def test_their_value_and_cash_flow_are_a_martingale_under_pricing_alone(year):
    model = UnitLinked()
    state, (z, weights) = state_at(model, year), twin.gauss_hermite(4, 14)
    assert weights @ twin.one_year_loss(model, state, year, pricing=True)(z) == pytest.approx(0, abs=0.01)
    assert weights @ twin.one_year_loss(model, state, year)(z) < -100


@pytest.mark.parametrize("model", [Walk(), Catastrophe(), Straddle()])
def test_the_value_of_a_walk_is_the_mean_of_its_paths(model):
    state = state_at(model, 3)
    value = model.value(state, 3)
    assert_is_mean(value, lambda z: model.inner(state, z[:, None], 3).mean(), model.inner_dimension, 4096, 0.3)


@pytest.mark.parametrize("model", [UnitLinked(), UnitLinked(equity_share=0.1), Walk(), Catastrophe(), Straddle()])
def test_the_scr_is_exceeded_once_in_200(model):
    state = state_at(model, 5)
    scr, loss = twin.scr(model, state, 5, nodes=3), twin.one_year_loss(model, state, 5)
    assert_is_one_in_200(lambda z: loss(z) > scr, model.outer_dimension, 2**15)


@pytest.mark.parametrize("year", [0, 8])
def test_so_is_the_unhedgeable_scr_with_the_markets_averaged_out(year):
    model = UnitLinked()
    state, (markets, weights) = state_at(model, year), twin.gauss_hermite(2, 5)
    scr, loss = twin.unhedgeable_scr(model, state, year, nodes=3), twin.one_year_loss(model, state, year, pricing=True)
    assert_is_one_in_200(lambda z: weights @ loss([*markets[:, :, None], *z]) > scr, 2, 2**14)


@pytest.mark.parametrize("model", [Walk(), Catastrophe(), Straddle()])
def test_the_unhedgeable_scr_of_a_walk_is_the_quantile_of_its_other_loss(model):
    state, z = state_at(model, 5), ndtri((np.arange(100_000) + 0.5) / 100_000)
    losses = twin.one_year_loss(model, state, 5, pricing=True)([0, z, 0])
    assert model.true_unhedgeable_scr(state) == pytest.approx(np.quantile(losses, 0.995, method="hazen"), rel=1e-4)


def test_a_walk_from_the_dividend_barrier_pays_its_running_maximum():
    """Spitzer's identity gives the mean of that maximum."""
    job = {"orsa": {"years": 5, "ratio": 1.8, "dividend_above": 1.8}, "balance_sheet": {}}
    rows = twin.reference(Walk(), job, paths=1024)["orsa"]
    for year, row in enumerate(rows, start=1):
        assert row["scr"] == pytest.approx(10 * ndtri(0.995))
        assert abs(row["dividend"] - 10 / np.sqrt(2 * np.pi * year)) < 4 * row["dividend_error"] < 0.1


def test_the_risk_margin_of_a_walk_is_a_sum_of_its_weights():
    terms = {"cost": 0.06, "decay": 0.8}
    job = {"orsa": {"years": 2, "ratio": 1.6, "risk_margin": terms}, "balance_sheet": {}}
    found = twin.reference(Walk(), job, replicates=2, paths=4, pricing_paths_today=4)
    margins = [found["risk_margin"], *(row["risk_margin"] for row in found["orsa"])]
    weights = 1 + 0.8 + 0.64 + 0.512 + 0.5 * np.array([4, 3, 2])
    assert margins == pytest.approx(0.06 * 6 * ndtri(0.995) * weights)


def test_a_rule_reads_the_ratio_after_the_payment_and_the_ratio_is_over_the_net_scr():
    """Every path is paid to a ratio of 1.5, where the rule doubles the exposure. The limit on tax then binds."""
    orsa = {"years": 2, "ratio": 1.5, "dividend_above": 1.5, "inject_below": 1.5}
    job = {
        "orsa": orsa | {"rules": {"exposure": [[1.0, 1.0], [2.0, 3.0]]}},
        "balance_sheet": {"add_ons": {"operational": 4.0}, "tax": {"rate": 0.25, "limit": 10.0}},
    }
    first, second = twin.reference(Walk(), job, paths=1024)["orsa"]
    scr = 10 * ndtri(0.995)
    assert first["parameters"] == pytest.approx({"exposure": 2})
    assert [first["net_scr"], second["net_scr"]] == pytest.approx([0.75 * (scr + 4), 2 * scr + 4 - 10])
    assert abs(second["own_funds"] - 1.5 * first["net_scr"]) < 4 * second["own_funds_error"] < 0.1
