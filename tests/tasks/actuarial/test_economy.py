"""The economy's prices against those of the continuous Hull-White model, whose integrals are done by quadrature."""

import math

import numpy as np
import pytest
from linear_logs import black, exchange, log_mean, unit_normals
from scipy.integrate import quad

from scrflow.actuarial import Curve, HullWhite
from scrflow.tasks.actuarial.scenarios.economy import Economy, MarketStress, SpotShift

CURVE = Curve("humped", [1, 2, 5, 30], [-0.004, 0.01, 0.03, 0.02])
YEARS, TERM = 4, 7.5
USUAL = {"speed": 0.08, "rate": 0.012, "equity": 0.2, "property": 0.1, "correlations": (-0.4, 0.3, 0.5)}
MARKETS = {  # the correlations are of the rate with each fund, and then of the funds
    "usual": {},
    "no speed": {"speed": 0},
    "great speed": {"speed": 3},
    "certain rates": {"rate": 0},
    "a bank account": {"equity": 0},
    "two bank accounts": {"equity": 0, "property": 0},
    "all as one": {"correlations": (1, 1, 1)},
    "against the rate": {"correlations": (-1, -1, 1)},
    "opposite funds": {"correlations": (0.3, -0.3, -1)},
    "twins with no speed": {"speed": 0, "property": 0.2, "correlations": (1, 1, 1)},
}
BY_SCENARIO = {
    "level": [0.01, -0.02, 0],
    "slope": [-0.004, 0, 0.006],
    "index": [0.6, 1, 1.3],
    "equity": [0.35, 0.05, 0.2],
    "rate": [0.003, 0.012, 0.03],
}


def economy_of(market, steps_per_year):
    pairs = [("rate", "equity"), ("rate", "property"), ("equity", "property")]
    correlations = [(*pair, value) for pair, value in zip(pairs, market["correlations"], strict=True)]
    funds = {name: market[name] for name in ("equity", "property")}
    return Economy.of(HullWhite(CURVE, market["speed"], market["rate"]), funds, correlations, YEARS, steps_per_year)


def stress_of(values):
    shapes = {"level": ([1.0], [1.0]), "slope": ([2.0, 10.0], [-1.0, 1.0])}
    return MarketStress(
        [SpotShift(*map(np.array, shape), values[name]) for name, shape in shapes.items() if name in values],
        {"equity": values["index"]} if "index" in values else {},
        {name: values[name] for name in ("equity", "rate") if name in values},
    )


def closed_forms(market, time, length):
    speed, rate, equity, property_ = (market[name] for name in ("speed", "rate", "equity", "property"))
    with_equity, with_property, of_funds = market["correlations"]

    def bond(years):
        slope = min(max((years - 6) / 4, -1), 1)
        return math.exp(CURVE.log_bond(years) - years * (market.get("level", 0) + market.get("slope", 0) * slope))

    def duration(years):
        return (1 - math.exp(-speed * years)) / speed if speed else years

    def forward_variance(own, correlation):
        def at(left):
            return own**2 + 2 * correlation * own * rate * duration(left) + (rate * duration(left)) ** 2

        return quad(at, 0, time)[0]

    def bond_variance(term):
        return quad(lambda left: (rate * (duration(left + term) - duration(left))) ** 2, 0, time)[0]

    index, spread = market.get("index", 1), (equity**2 + property_**2 - 2 * of_funds * equity * property_) * time
    return {
        "bond": bond(time),
        "longer bond": bond(time + TERM),
        "fund": index,
        "call on equity": black(index, 1.05 * bond(time), forward_variance(equity, with_equity)),
        "put on property": black(1.1 * bond(time), 1, forward_variance(property_, with_property)),
        "exchange": black(index, 0.9, max(spread, 0)),
        "call on a bond": black(bond(time + TERM), 0.8 * bond(time), bond_variance(TERM)),
        "caplet": black(bond(time), (1 + 0.02 * length) * bond(time + length), bond_variance(length)),
    }


def prices(table, step, length):
    discount, later = np.log(table.discount_factors[step : step + 2])
    equity, property_ = (discount + np.log(table.index(name)[step]) for name in ("equity", "property"))
    bond = discount + np.log(table.bond(TERM)[step])
    return {
        "bond": np.exp(log_mean(discount)),
        "longer bond": np.exp(log_mean(discount + table.log_bond(TERM)[step])),
        "fund": np.exp(log_mean(equity)),
        "call on equity": exchange(equity, discount + math.log(1.05)),
        "put on property": exchange(discount + math.log(1.1), property_),
        "exchange": exchange(equity, property_ + math.log(0.9)),
        "call on a bond": exchange(bond, discount + math.log(0.8)),
        "caplet": exchange(later + table.rates[step] * length, later + math.log1p(0.02 * length)),
    }


def require_exact(market, steps_per_year, stressed):
    economy, length = economy_of(market, steps_per_year), 1 / steps_per_year
    stress = stress_of({name: np.array(BY_SCENARIO[name], float)[:, None] for name in stressed})
    table = economy.under(stress).table(np.repeat(unit_normals(economy.dimension)[:, None], 3, axis=1))
    for step in (1, 3 * steps_per_year):
        found = prices(table, step, length)
        for scenario in range(3):
            own = market | {name: BY_SCENARIO[name][scenario] for name in stressed}
            expected = closed_forms(own, step * length, length)
            assert {name: price[scenario] for name, price in found.items()} == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("steps_per_year", [1, 12])
@pytest.mark.parametrize("name", MARKETS)
def test_prices_are_exact_in_any_market_with_and_without_every_stress(name, steps_per_year):
    market = USUAL | MARKETS[name]
    require_exact(market, steps_per_year, [])
    require_exact(market, steps_per_year, [kind for kind in BY_SCENARIO if market.get(kind, 1)])


@pytest.mark.parametrize("steps_per_year", [1, 12])
@pytest.mark.parametrize("stressed", BY_SCENARIO)
def test_prices_are_exact_under_each_stress_alone(stressed, steps_per_year):
    require_exact(USUAL, steps_per_year, [stressed])


@pytest.mark.parametrize("name", ["usual", "certain rates", "all as one"])
def test_a_path_has_the_same_bits_in_any_tile(name):
    market, random = USUAL | MARKETS[name], np.random.default_rng(1)
    economy = economy_of(market, 12)
    z = random.standard_normal((economy.dimension, 300))
    values = {kind: random.choice(BY_SCENARIO[kind], 300) for kind in BY_SCENARIO if market.get(kind, 1)}

    def parts(paths):
        table = economy.under(stress_of({kind: own[paths] for kind, own in values.items()})).table(z[:, paths])
        return np.vstack([table.rates, table.discount_factors, table.index("equity"), table.bond(TERM)])

    whole = parts(slice(None))
    for paths in (slice(7, 8), slice(3, 20), slice(1, None, 3)):
        assert np.array_equal(parts(paths), whole[:, paths])
