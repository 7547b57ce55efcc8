"""The portfolio that takes a path's luck out of the software's answers."""

import numpy as np
import pytest

from scrflow.actuarial import Curve, HullWhite, driver_space
from scrflow.tasks.actuarial.scenarios.source import EconomyKeys, GivenEconomy, ScenarioSource
from scrflow.tasks.outside.controls import ControlAsset, ControlPortfolio
from scrflow.tasks.outside.rows import Rows, seeds_at

SPACE = driver_space(
    {
        "level": {"base": 0.0, "distribution": "normal", "deviation": 0.01},
        "equity": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
        "risk": {"base": 1.0, "distribution": "lognormal", "deviation": 0.2},
    }
)


def source_of(steps_per_year=1):
    keys = EconomyKeys(
        years=6.0,
        steps_per_year=steps_per_year,
        funds={"property": 0.1, "equity": 0.25},
        correlations=[["rate", "equity", 0.5]],
        drivers={
            "level": {"curve": {1: 1.0}},
            "equity": {"index": "equity"},
            "risk": {"volatility": ["equity", "rate"]},
        },
    )
    return ScenarioSource.of(GivenEconomy(keys, HullWhite(Curve("flat", [20], [0.02]), 0.05, 0.03)), SPACE)


def pairs(count):
    inputs = SPACE.within_ranges(SPACE.real_world(np.random.default_rng(1).standard_normal((3, count))))
    return Rows(inputs, np.full(count, 2), seeds_at(1, "test", np.arange(count))).simulations()


@pytest.mark.parametrize("steps_per_year", [1, 4])
def test_every_asset_has_its_true_price_under_a_stress(steps_per_year):
    source, last = source_of(steps_per_year), 6 * steps_per_year
    rows = Rows(np.array([[-0.02, 0.6, 1.4]]), np.array([2**15]), np.array([7])).simulations()
    options = [ControlAsset(kind, step, "equity") for kind in ("call", "put") for step in (steps_per_year, last)]
    assets = (ControlAsset("bond", last), ControlAsset("put", last, "property"), *options)
    gains = -ControlPortfolio(assets, np.eye(6), 1.0).controlled(source, rows, np.zeros((len(rows), 6)))
    assert gains.std(axis=0).min() > 0.05
    assert np.abs(gains.mean(axis=0)).max() < 5e-4


def test_a_book_that_the_assets_replicate_loses_all_its_noise_and_its_lines_still_add_up():
    source, rows = source_of(), pairs(500)
    table = source.table(rows.inputs, rows.seeds)
    units, annuity = 900 * table.discount_factors[4] * table.index("equity")[4], 300 * table.discount_factors[6]
    lines = np.column_stack([1000 * rows.inputs[:, 1], units, annuity])
    columns = np.column_stack([lines @ [1, -1, -1], lines])
    portfolio = ControlPortfolio.fit(source, [(rows, columns)])
    found = portfolio.controlled(source, rows, columns)
    assert found[:, 1].tolist() == lines[:, 0].tolist()
    assert found[:, 2] == pytest.approx(900 * rows.inputs[:, 1])
    assert found[:, 3] == pytest.approx(300 * 1.02**-6 * np.exp(-6 * rows.inputs[:, 0]))
    assert found[:, 0] == pytest.approx(found[:, 1:] @ [1, -1, -1])

    order = np.random.default_rng(2).permutation(len(rows))
    parts = [(rows.take(own), columns[own]) for own in np.array_split(order, 3)]
    unanswered = rows.take(order[:9]), np.full((9, 4), np.nan)
    assert ControlPortfolio.fit(source, [unanswered, *parts]).document() == portfolio.document()


@pytest.mark.parametrize("noise", [0.0, 50.0])
def test_values_that_do_not_follow_the_paths_are_left_alone(noise):
    rows = pairs(500)
    columns = 100 * rows.inputs[:, 1:2] + noise * np.random.default_rng(3).standard_normal((len(rows), 1))
    assert ControlPortfolio.fit(source_of(), [(rows, columns)]).assets == ()
