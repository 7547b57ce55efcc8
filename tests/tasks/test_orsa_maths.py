"""The parts of the projection, each on arrays or a model made for it."""

import numpy as np
import pytest
from ageing_models import UnitLinked, Walk
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import binom, chi2

from scrflow.tasks.capital.reported import Adjustments
from scrflow.tasks.contract.ageing import Ageing
from scrflow.tasks.contract.model import Model
from scrflow.tasks.orsa import draws
from scrflow.tasks.orsa.capital import YearAhead
from scrflow.tasks.orsa.draws import RowDraws, value_of
from scrflow.tasks.orsa.figures import QUANTILES, CheckedPaths, PathTotals, by_replicate, estimate_of, year_figures
from scrflow.tasks.orsa.policy import Account, Policy, Position
from scrflow.tasks.orsa.proxies import YearProxy, fit_proxy
from scrflow.tasks.orsa.scenarios import normals_reaching
from scrflow.tasks.orsa.valuing import MarginRule, Shocks, Valuing, YearProxies
from scrflow.tasks.stage import Valuations

DEPTH = ndtri(0.995)


def rows(count):
    return RowDraws(1, "test", np.arange(count))


class Shocked:
    """Its value is minus a function of last year's normals, with noise."""

    years, inner_dimension = 3, 1

    def __init__(self, dimension, loss):
        self.outer_dimension, self.loss_of, self.start = dimension, loss, {f"z{i}": 0.0 for i in range(dimension)}

    def step(self, state, z, year, pricing=False):
        return dict(zip(self.start, z, strict=True))

    def inner(self, state, z, year):
        return z[0] - self.loss_of(np.array(list(state.values())))


def year_ahead(dimension, loss, proxy_loss, count=128):
    ageing = Ageing(Model(Shocked(dimension, loss)))

    def proxy(state):
        return -proxy_loss(np.array(list(state.values())))

    return YearAhead(ageing, ageing.starts(count), 0, proxy, 0.995, False, 1024, rows(count))


def with_jump(chance, size):
    exact = brentq(lambda x: (1 - chance) * ndtr(-x) + chance * ndtr(size - x) - 0.005, 0, 50)
    return 2, lambda z: z[0] + size * (z[1] > -ndtri(chance)), exact


def two_of_ten():
    counts = np.arange(11)
    return brentq(lambda x: binom.pmf(counts, 10, 0.02) @ ndtr(10 * counts - x) - 0.005, 0, 100)


LOSSES = {
    "linear in nine normals": (9, lambda z: z.sum(axis=0) / 3, DEPTH),
    "lognormal": (3, lambda z: np.exp(z.sum(axis=0) / 12**0.5), np.exp(DEPTH / 2)),
    "two-sided": (2, lambda z: abs(0.8 * z[0] - 0.6 * z[1]), ndtri(0.9975)),
    "in every direction": (4, lambda z: (z**2).sum(axis=0), chi2.ppf(0.995, 4)),
    "a jump that sets the quantile": with_jump(0.01, 8),
    "a jump that is rarer than the level": with_jump(0.001, 8),
    "any two of ten jumps": (11, lambda z: 10 * (z[1:] > ndtri(0.98)).sum(axis=0) + z[0], two_of_ten()),
    "capped": (2, lambda z: np.minimum(z[0], 1.0), 1.0),
    "none": (2, lambda z: 0 * z[0], 0.0),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_quantile_of_a_loss_matches_its_closed_form(name):
    dimension, loss, exact = LOSSES[name]
    found = year_ahead(dimension, loss, loss).by_proxy(0.0)
    assert abs(found.mean() - exact) <= 4 * found.std() / len(found) ** 0.5 + 2e-4 * exact
    assert found.std() <= 0.02 * exact


def test_valuations_correct_a_proxy_that_has_the_wrong_level_slope_and_direction():
    ahead = year_ahead(2, lambda z: z[0], lambda z: 0.3 + 1.1 * z[0] + 0.15 * z[1], count=1024)
    assert ahead.by_proxy(0.0).mean() > 1.2 * DEPTH
    first_order = DEPTH * 1.1 / np.hypot(1.1, 0.15)  # the true loss, on average where the proxy's is at its quantile
    assert abs(ahead.by_valuations(0.0, 256).mean() - DEPTH) < (DEPTH - first_order) / 3


def constant(value):
    return fit_proxy({"surplus": np.zeros(64)}, np.full(64, value))


def test_valuations_correct_a_risk_margin_whose_proxies_are_wrong_by_year():
    ageing, rule, random = Ageing(Model(Walk(years=4))), MarginRule(0.06, 0.5, 0.2), np.random.default_rng(0)
    surplus = random.normal(50, 30, 1024)
    value = dict.fromkeys(range(1, 4), fit_proxy({"surplus": surplus}, 1.2 * surplus))
    proxies = YearProxies(
        0.995, rule, Shocks(256), Shocks(64), value, {}, {t: constant(10.0 + 4 * t) for t in range(4)}
    )
    found = [
        Valuing(ageing, proxies, ageing.starts(4), 0, RowDraws(seed, "test", np.arange(4))).valued(256).risk_margin
        for seed in range(64)
    ]
    exact, estimate = (
        0.06 * (1 + 0.5 + 0.25 + 0.2) * 6 * DEPTH,
        estimate_of(np.reshape(found, (1, 16, -1)).mean(axis=2)),
    )
    assert abs(estimate.value - exact) < 1.5 * estimate.half_width < 0.15 * exact
    assert Valuing(ageing, proxies, ageing.starts(1), 0, rows(1)).proxy_margin() == pytest.approx(
        0.06 * (10 + 7 + 4.5 + 4.4)
    )


def test_a_value_does_not_depend_on_how_its_paths_are_cut_into_calls(monkeypatch):
    ageing = Ageing(Model(UnitLinked()))
    state = ageing.starts(6) | {"fund": np.linspace(60, 160, 6)}
    whole = value_of(state, 3, range(1024), rows(3), ageing, twins=2)
    monkeypatch.setattr(draws, "CALL_PATHS", 256)
    assert value_of(state, 3, range(1024), rows(3), ageing, twins=2) == pytest.approx(whole, rel=1e-12)
    assert whole.ravel() == pytest.approx(UnitLinked().value(state, 3), abs=150)


def test_a_proxy_follows_an_option_on_a_small_gap_between_large_entries():
    def sample(seed):
        size, gap, idle = np.random.default_rng(seed).standard_normal((3, 4096))
        state = {"assets": 1000 + 50 * size + 2 * gap, "reserves": 1000 + 50 * size, "idle": idle, "one": size**0}
        return state | {"twice": 2 * idle}, np.log1p(np.exp(-4 * gap))

    proxy, (state, values) = fit_proxy(*sample(0)), sample(1)
    assert np.std(proxy(state) - values) < 0.01 * values.std()
    assert np.array_equal(YearProxy.from_document(proxy.document())(state), proxy(state))


def test_shared_noise_does_not_hide_a_small_slope():
    random = np.random.default_rng(2)
    large, small = random.standard_normal((2, 4096)) + random.standard_normal((2, 1024)).repeat(4, axis=1)
    values = large + 0.01 * small + 3 * random.standard_normal(1024).repeat(4)
    proxy = fit_proxy({"large": large, "small": small}, values, family=4)
    up, down = (proxy({"large": large, "small": 0 * large + end}).mean() for end in (2, -2))
    assert (up - down) / 4 == pytest.approx(0.01, abs=0.003)  # plain least squares has a standard error of 0.03


def test_a_fitted_capital_is_above_zero_even_far_out_and_where_its_data_are_not():
    x = np.random.default_rng(3).standard_normal(2048)
    proxy = fit_proxy({"x": x}, 10 * np.exp(-((x - 1) ** 2)) - 0.5, is_positive=True)
    assert proxy({"x": np.linspace(-1e6, 1e6, 101)}).min() > 0 < proxy({"x": np.linspace(-5, 5, 1001)}).min()
    assert proxy({"x": np.array([1.0])}) == pytest.approx(9.5, rel=0.01)


def test_the_account_by_hand():
    policy = Policy(Adjustments(2.0, 0.25, 2.5, 1.0), 2.0, 1.0, {"share": [[1.0, 0.1], [3.0, 0.5]]})
    account = Account(policy, 8.0)
    first = account.close(Position(*np.array([[0.8] * 2, [3.0] * 2, [20.0, -5.0], [6.0, 18.0], [2.0] * 2])))
    assert first.own_funds == pytest.approx([30, 5])  # 8 / 0.8 + 3 of cash, the value, and both margins
    assert first.net_scr == pytest.approx([6, 17.5])
    assert (first.dividend, first.injection) == (pytest.approx([18, 0]), pytest.approx([0, 12.5]))
    assert first.parameters["share"] == pytest.approx([0.3, 0.1])
    second = account.close(Position(*np.array([[0.4] * 2, [0.0] * 2, [0.0] * 2, [-1.0] * 2, [0.0] * 2])))
    assert second.own_funds == pytest.approx([2 * (13 - 18) - 1, 2 * (13 + 12.5) - 1])
    assert second.net_scr == pytest.approx([1.5, 1.5])  # a VaR below zero counts as zero


def test_noise_in_the_valuations_does_not_raise_the_dividend():
    random, count = np.random.default_rng(4), 2**18
    found = np.zeros((3, 1, 5, count))
    found[:, 0, [0, 3]], found[:, 0, 2] = 1.0, random.standard_normal(count)
    exact = np.maximum(found[0, 0, 2], 0).mean()
    found[0, 0, 2] *= 1.2
    found[1:, 0, 2] += 0.4 * random.standard_normal((2, count))
    paths = CheckedPaths.of(found, Policy(Adjustments(), 0.0), np.zeros(16), [], 16)
    assert paths.both.means[4].mean() > 1.03 * exact
    dividend = estimate_of(paths.corrected(lambda own: by_replicate(own.means[4, 0], 16)))
    assert dividend.value == pytest.approx(exact, rel=0.006)


def test_quantiles_are_corrected_even_where_the_proxies_are_far_out():
    """The proxies' ratios are normal around 1.5, and the true ones are all higher by four deviations."""
    random, policy = np.random.default_rng(5), Policy(Adjustments())

    def paths(sources, count):
        found = np.zeros((sources, 1, 5, count))
        found[:, 0, [0, 3]], found[:, 0, 2] = 1.0, random.normal(1.5, 0.1, count)
        found[1:, 0, 2] += 0.4
        return found

    many = Valuations(np.arange(2**14), {}, paths(1, 2**14).reshape(5, 1, -1).T, np.ones(1))
    checked = CheckedPaths.of(paths(3, 1024), policy, np.zeros(16), [], 16)
    figures = year_figures(PathTotals(policy, 0.0).summarise(None, many), checked, np.ones(1024))
    found = np.sinh([estimate_of(figure).value for figure in figures.quantiles[:, 0]])
    assert found == pytest.approx(1.9 + 0.1 * ndtri(QUANTILES), abs=0.01)


def test_a_scenario_takes_the_shortest_normals_that_reach_it():
    walk = Ageing(Model(Walk()))
    assert normals_reaching(walk, walk.starts(1), 0, {"surplus": 30.0}) == pytest.approx([1.6, 1.2, 0], abs=1e-6)
    assert normals_reaching(walk, walk.starts(1), 0, {"surplus": -100.0}) is None
    assert normals_reaching(walk, walk.starts(1), 0, {"discount": 0.9}) is None
    assert not normals_reaching(walk, walk.starts(1), 0, {"discount": 1.0}).any()
    book = Ageing(Model(UnitLinked()))
    z = normals_reaching(book, book.starts(1), 2, wanted := {"fund": 70.0, "rate": 0.01, "claims": 0.9})
    after = book.step(book.starts(1), z[:, None], 2)
    assert {name: after[name][0] for name in wanted} == pytest.approx(wanted, rel=1e-6) and z[2] == pytest.approx(0)
