"""The estimator on arrays made for the purpose. The loss is a standard normal, and the proxy's has an error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import NORMAL_VAR

from scrflow.tasks.guided.estimate import PROXY_REPLICATES, Corrections, measure, usual_error
from scrflow.tasks.guided.screening import RankedSuspects
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.multilevel.exceedance import Grid

SHORTFALL = stats.norm.pdf(NORMAL_VAR) / 0.005
GRID = Grid(NORMAL_VAR, 0.35)


def sample(seed, count=2000, misfit=0.1, noise=0.1, shift=0.3, shared=0.0):
    """The proxy's exact tails, and sets of eight scenarios from a normal that is shifted to the quantile."""
    rng, spread = np.random.default_rng(seed), np.hypot(1, misfit)
    z = (GRID.nodes - shift) / spread
    tails = np.array([stats.norm.sf(z), spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))])
    true = NORMAL_VAR + rng.standard_normal(count)
    chances, sets = np.exp(NORMAL_VAR**2 / 2 - NORMAL_VAR * true) / count, np.arange(count) // 8
    halves = true + 2**0.5 * (
        noise * rng.standard_normal((2, count)) + shared * rng.standard_normal((2, count))[:, sets]
    )
    losses = np.array([true + shift + misfit * rng.standard_normal(count), halves.mean(axis=0), *halves])
    offset = usual_error(losses, chances, NORMAL_VAR + shift, 0.35)
    return tails[:, None].repeat(PROXY_REPLICATES, 1), Corrections(losses, chances, sets, np.zeros(count // 8), offset)


def measured(tails, rows):
    return measure(0.995, GRID, tails, rows, GRID.scale)


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


@pytest.mark.parametrize("errors", [{}, {"misfit": 0.5}, {"noise": 0.02, "shared": 0.1}], ids=str)
def test_the_intervals_hold_the_truth_95_times_in_100(errors):
    found = [measured(*sample(seed, **errors)) for seed in range(150)]
    assert 0.9 <= np.mean([holds(own.var, NORMAL_VAR) for own in found]) < 1
    assert np.mean([holds(own.shortfall, SHORTFALL) for own in found]) >= 0.9
    error = np.sqrt(np.mean([(own.var.value - NORMAL_VAR) ** 2 for own in found]))
    assert np.median([own.var.half_width for own in found]) < 2.8 * error


def test_the_inner_bias_is_that_of_the_closed_form_and_is_removed():
    found = [measured(*sample(seed, 20_000, noise=0.2)) for seed in range(20)]
    bias = NORMAL_VAR * (np.sqrt(1 + 2 * 0.2**2) - np.sqrt(1 + 0.2**2))
    assert np.mean([own.inner_bias for own in found]) == pytest.approx(bias, rel=0.1)
    assert abs(np.mean([own.var.value for own in found]) - NORMAL_VAR) < bias / 8


def test_the_components_add_in_squares_and_name_the_cause():
    for errors, cause in (({"noise": 0.01}, "proxy misfit"), ({"misfit": 0.01}, "inner noise")):
        found = measured(*sample(0, **errors))
        assert np.hypot.reduce(list(found.errors.values())) == pytest.approx(found.var.half_width)
        assert max(found.errors, key=found.errors.get) == cause


def test_one_scenario_that_outweighs_the_tail_leaves_the_truth_in_the_interval():
    tails, rows = sample(1)
    rows.losses[:, 0], rows.chances[0] = [0.0, 30.0, 29.9, 30.1], 0.008
    found = measured(tails, rows)
    assert found.var.value > 25
    assert found.var.low < NORMAL_VAR + 0.1


def test_a_heavy_scenario_in_the_body_does_not_draw_the_quantile_to_itself():
    tails, rows = sample(2)
    heavy = replace(rows, losses=rows.losses.copy(), chances=rows.chances.copy())
    heavy.losses[:, 0], heavy.chances[0] = [1.3, -1.0, -1.1, -0.9], 0.6
    assert measured(tails, heavy).var.value == pytest.approx(measured(tails, rows).var.value, abs=0.01)


@pytest.mark.parametrize(("mean", "most"), [(3, 1), (10, 0.995), (40, 0.98)])
def test_the_margin_of_a_count_of_events_holds_its_mean(mean, most):
    counts = np.arange(1, 5 * mean)
    covered = np.abs(counts - mean) <= [Spread.of(np.ones(count), np.ones(count)).margin for count in counts]
    assert 0.94 < stats.poisson.pmf(counts, mean) @ covered / stats.poisson.sf(0, mean) < most


def test_the_weights_of_suspects_measure_any_sum_and_their_spread_its_error():
    errors, variances = [], []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        priorities = rng.uniform(size=2000) ** 40 + 1e-3
        terms = 1.0 * (rng.uniform(size=2000) < priorities)
        best = np.array([priorities / rng.uniform(size=2000), np.arange(2000), priorities, np.ones(2000)])
        picks = RankedSuspects(best[:, np.argsort(-best[0])], np.array([0, priorities.sum(), 2000, 2000, 2000])).picks(
            40
        )
        own = terms[picks.addresses] * picks.weights
        errors.append(own.sum() - 2000 * (1 / 41 + 1e-3))
        variances.append(Spread.of(own, picks.inclusions).variance)
    assert abs(np.mean(errors)) < 3 * np.std(errors) / 20
    assert np.mean(variances) == pytest.approx(np.var(errors), rel=0.25)
