import numpy as np
import pytest
from scipy import stats
from support import job

from scrflow.pipeline.runs.preparation import prepare
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.guided.blocks import screened
from scrflow.tasks.guided.picking import Screen, pick

SCREEN = Screen(2.5, 0.3, 0.1, paths=4, candidates=16, rows_together=8)


@pytest.mark.parametrize("sampler", ["sobol", "random", "antithetic"])
def test_candidates_that_share_normals_get_the_values_that_each_gets_alone(sampler):
    prepared = prepare(job("life-insurer", outer=1000, sampler=sampler))
    simulation = Simulation(prepared.problem.model, prepared.stages[0], 1)
    addresses = SCREEN.addresses(np.arange(5, 18), np.arange(16))
    state = simulation.real_world(range(len(addresses)))
    together = screened(simulation, SCREEN, state, addresses, 1)
    for i in range(0, len(addresses), 7):
        alone = {name: entry[i : i + 1] for name, entry in state.items()}
        assert screened(simulation, SCREEN, alone, addresses[i : i + 1], 1) == together[i]
    rows = addresses.reshape(-1, 16)
    assert all(len(set(row)) == 16 for row in rows) and len(set(addresses)) == 3 * 16


def test_rows_that_share_a_screens_noise_stay_unbiased_and_uncorrelated():
    """The noise has heavy tails, so that it often decides the pick, in all eight rows at once."""
    rng, rows = np.random.default_rng(1), np.arange(160_000)
    addresses = SCREEN.addresses(rows, np.arange(16))
    guided, is_event = rng.normal(size=len(addresses)), rng.random(len(addresses)) < 0.02
    seen = guided + 4 * is_event + rng.standard_t(2, addresses.max() + 1)[addresses]
    priorities = SCREEN.priorities(guided, seen, guided > 9, np.ones(len(guided)))
    picked, chances = pick(priorities.reshape(-1, 16), SCREEN.share, rng.random(len(rows)))
    terms = is_event[16 * rows + picked] / (16 * chances)
    assert abs(terms.mean() - 0.02) < 4 * stats.sem(terms)
    of_picks, of_terms = (stats.pearsonr(own[::2], own[1::2])[0] for own in (picked, terms))
    assert abs(of_terms) < 4 / np.sqrt(len(rows) / 2) < of_picks  # observed 0.19 for the picks


def test_a_stored_screen_that_names_no_sharing_has_normals_for_each_candidate():
    stored = {"loss": 2.5, "noise": 0.3, "misfit": 0.1, "paths": 4, "candidates": 16, "share": 0.9}
    assert Screen(**stored).document() == stored and Screen(**SCREEN.document()) == SCREEN
    assert Screen(**stored).addresses(np.arange(2, 5), np.arange(16)).tolist() == list(range(32, 80))
