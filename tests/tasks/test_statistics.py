import numpy as np
import pytest
from scipy import stats
from scipy.stats import mstats

from scrflow.tasks.proxy.basis import total_degree_basis
from scrflow.tasks.proxy.regression import GROUPS, Factors, Proxy
from scrflow.tasks.risk.inner_bias import Halves
from scrflow.tasks.risk.tail import Largest, LargestLosses, Tail, fewest_scenarios, tail_size, var_rank
from scrflow.tasks.stage import Valuations
from scrflow.tasks.statistic import Moments, StateMoments, fold


class Identity:
    def loss(self, state, value, value0, scenarios):
        return value - value0


def tail_of(losses, level):
    return Tail.of(Largest(losses, np.arange(len(losses))).cut(tail_size(level, len(losses))), len(losses))


def in_pieces(statistic, valuations, rng):
    cuts = [0, *sorted(rng.choice(np.arange(1, len(valuations.scenarios)), 6, replace=False)), None]
    pieces = [valuations.take(slice(a, b)) for a, b in zip(cuts, cuts[1:], strict=False)]  # noqa: RUF007
    return fold(statistic, (statistic.summarise(Identity(), piece) for piece in pieces))


def sample(rng, n=3000):
    state = {"a": 1000 + rng.normal(size=n), "b": rng.exponential(1e-3, size=n)}
    return Valuations(
        np.arange(n), state, rng.normal(size=(n, 3, 1)) + np.sin(state["a"])[:, None, None], np.array([4, 4, 2])
    )


def test_the_rank_is_that_of_the_decimal_level():
    assert 0.07 * 100 > 7  # floating point alone would give 8
    assert [var_rank(0.07, 100), var_rank(0.995, 1000), var_rank(0.995, 1001)] == [7, 995, 996]


@pytest.mark.parametrize("level", [0.01, 0.5, 0.9, 0.995])
def test_measures_from_the_tail_equal_those_from_the_whole_sample(level):
    losses = np.random.default_rng(6).lognormal(size=20_000)
    tail, ordered, rank = tail_of(losses, level), np.sort(losses), round(level * 20_000)
    var = tail.value_at_risk(level)
    assert var.value == ordered[rank - 1]
    assert (var.low, var.high) == tuple(stats.quantile_test(losses, p=level).confidence_interval(0.95))
    assert tail.expected_shortfall(level).value == pytest.approx(ordered[rank:].mean(), rel=1e-12)
    assert tail.harrell_davis(level) == pytest.approx(mstats.hdquantiles(losses, level)[0], rel=1e-9)


def test_the_fewest_scenarios_are_those_that_bound_the_quantile():
    n = fewest_scenarios(0.995)
    highs = [stats.quantile_test(np.arange(m), p=0.995).confidence_interval(0.95).high for m in (n - 1, n)]
    assert np.isnan(highs[0])
    assert highs[1] == tail_of(np.arange(float(n)), 0.995).value_at_risk(0.995).high


@pytest.mark.parametrize(("count", "least"), [(1000, 0.9), (10_000, 0.93)])
def test_intervals_cover(count, least):
    rng, var = np.random.default_rng(7), -np.log(0.005)
    tails = [tail_of(rng.exponential(size=count), 0.995) for _ in range(1000)]
    assert 0.93 < np.mean([(e := t.value_at_risk(0.995)).low <= var <= e.high for t in tails]) < 0.995
    assert least < np.mean([(e := t.expected_shortfall(0.995)).low <= var + 1 <= e.high for t in tails]) < 0.985


def test_merged_tails_and_moments_equal_numpys():
    rng = np.random.default_rng(8)
    valuations = sample(rng)
    (largest,) = in_pieces(LargestLosses(Halves(()), 1.0, 77), valuations, rng)
    means = np.average(valuations.batch_means, axis=1, weights=[4, 4, 2])
    np.testing.assert_allclose(np.sort(largest.losses), np.sort(means - 1)[-77:], atol=1e-14)
    moments = in_pieces(StateMoments(("a", "b")), valuations, rng)
    np.testing.assert_allclose(moments.variance, [np.var(entry, ddof=1) for entry in valuations.state.values()])


@pytest.mark.parametrize("family", ["monomial", "hermite", "legendre"])
def test_merged_regression_equals_one_least_squares_fit(family):
    rng = np.random.default_rng(9)
    valuations = sample(rng)
    a, b = valuations.state.values()
    basis = total_degree_basis(family, ("a", "b"), Moments.of(np.array([a, b])), 3)
    proxy = Proxy.fit(basis, in_pieces(Factors(basis), valuations, rng))
    design = np.array([(a - 1000) ** i * (b * 1000) ** j for i in range(4) for j in range(4 - i)]).T
    for rows, coefficients in [(slice(None), None), (np.arange(len(a)) % GROUPS != 5, proxy.leave_outs[5])]:
        expected = design @ np.linalg.lstsq(design[rows], valuations.mean()[rows])[0]
        np.testing.assert_allclose(proxy.predict(valuations.state, coefficients), expected, atol=1e-9)


def test_bases_have_the_published_sizes():
    moments = Moments.of(np.random.default_rng(10).normal(size=(2, 10)))
    assert [len(total_degree_basis("hermite", ("a", "b"), moments, d).degrees) for d in (2, 3, 4, 5)] == [6, 10, 15, 21]
