import numpy as np
import pytest
from in_memory import InMemory, fit_adaptive
from scipy.stats import qmc

from scrflow.tasks.errors import InputError
from scrflow.tasks.models.equity_linked import EquityLinked
from scrflow.tasks.proxy.adaptive import Selection
from scrflow.tasks.proxy.basis import total_degree_basis
from scrflow.tasks.proxy.extrapolation import Outside
from scrflow.tasks.proxy.profiles import jackknife, profile
from scrflow.tasks.proxy.regression import Proxy
from scrflow.tasks.proxy.validation import Thresholds, validate
from scrflow.tasks.proxy.weighting import WeightedFactors
from scrflow.tasks.statistic import StateMoments


def polynomial_fit(state, values, degree):
    reduce = InMemory.of(state, values)
    basis = total_degree_basis("hermite", tuple(state), reduce(StateMoments(tuple(state))), degree)
    return Proxy.fit(basis, reduce(WeightedFactors(basis)))


def test_the_defaults_fail_degree_two_on_equity_linked_and_pass_a_good_proxy():
    model, generator = EquityLinked(), np.random.default_rng(1)

    def simulate(state, paths):
        z = generator.standard_normal((2, len(state["rate"]), paths))
        values = model.inner({name: entry[:, None] for name, entry in state.items()}, z)
        return values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(paths)

    state, fresh = (model.outer(generator.standard_normal((2, count))) for count in (100_000, 20_000))
    values, scr = simulate(state, 50)[0], model.exact_risk(0.995)[0]
    verdicts = []
    for proxy in (polynomial_fit(state, values, 2), fit_adaptive(state, values)[0]):
        near = np.argsort(-proxy.predict(fresh))[50:150]
        tail = {name: entry[near] for name, entry in fresh.items()}
        verdicts.append(validate(proxy.predict(tail), *simulate(tail, 30_000), scr))
    assert "bias error is" in verdicts[0].failures[0]
    assert verdicts[1].passed


@pytest.mark.parametrize("measure", ["bias", "rms", "worst"])
def test_a_proxy_at_the_limit_is_seldom_failed_and_one_beyond_it_always(measure):
    generator, noise = np.random.default_rng(2), np.linspace(0.1, 0.3, 200)
    limits = Thresholds(**{"bias": 9.0, "rms": 9.0, "worst": 9.0, measure: 1.0})

    def share_failed(misfit):
        values = generator.normal(0, noise, (1000, 200))
        return np.mean([not validate(np.full(200, misfit), v, noise, 1.0, limits).passed for v in values])

    assert share_failed(-1.0) == pytest.approx(0.025, abs=4 * np.sqrt(0.025 * 0.975 / 1000))
    assert share_failed(1.5) == 1


def test_noisy_valuations_pass_nothing_and_exact_ones_get_no_allowance():
    assert "too noisy" in validate(np.zeros(9), np.zeros(9), np.ones(9), 1.0).failures[0]
    found = validate(np.array([1.0, -3.0]), np.zeros(2), None, 10.0)
    assert (found.mean_error, found.mean_absolute_error) == (-1, 2)
    assert [check.at_least for check in found.checks] == pytest.approx([1, 5**0.5, 3])
    with pytest.raises(InputError, match="finite"):
        validate(np.array([np.nan]), np.zeros(1), None, 1.0)


def test_jackknife_intervals_cover_on_a_sobol_design_with_uneven_noise():
    generator, repeats = np.random.default_rng(3), 400
    a, b = 2 * qmc.Sobol(2, seed=1).random(512).T - 1
    points = {"a": np.array([0.0, 0.95, -0.95]), "b": np.array([0.0, 0.5, -0.9])}
    truth, covered = points["a"] * points["b"], np.zeros(3)
    for _ in range(repeats):
        proxy = polynomial_fit({"a": a, "b": b}, a * b + generator.normal(0, np.exp(a)), 2)
        band = jackknife(proxy, points)
        covered += (band.low <= truth) & (truth <= band.high)
    assert covered / repeats == pytest.approx([0.95] * 3, abs=3.5 * np.sqrt(0.95 * 0.05 / repeats))


def test_curves_and_surfaces_hold_the_other_drivers_at_their_base():
    a, b, c = np.random.default_rng(4).uniform(0, 2, (3, 300))
    proxy, selected = fit_adaptive({"a": a, "b": b, "c": c}, a + b * b + 10 * c, Selection(max_degree=2))
    base = {"a": 1.0, "b": 0.5, "c": 2.0}
    axes, curve = profile(proxy, base, selected.ranges, "b")
    assert np.allclose(curve.value, 21 + axes["b"] ** 2)
    axes, surface = profile(proxy, base, selected.ranges, "c", "a", points=5)
    assert np.allclose(surface.high, 0.25 + 10 * axes["c"][:, None] + axes["a"])


def test_scenarios_outside_the_range_are_counted():
    x = np.linspace(-2, 2, 41)
    found = Outside.of({"x": (-1.5, 1.0)}, {"x": x[:3]}) + Outside.of({"x": (-1.5, 1.0)}, {"x": x[3:11]})
    assert "5 of 11 tail scenarios" in found.warning()
    assert "x: 5, by up to 20.0%" in found.warning()
    assert found.warning(tolerated=0.5) is None
    assert Outside.of({"x": (-2.0, 2.0)}, {"x": x}).warning() is None
