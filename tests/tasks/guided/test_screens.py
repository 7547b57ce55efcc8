from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import job

from scrflow.pipeline.runs.preparation import prepare
from scrflow.tasks.blocks.paths import Simulation
from scrflow.tasks.guided.blocks import screened
from scrflow.tasks.guided.outlay import Prospects, Trial, best_outlay
from scrflow.tasks.guided.picking import Screen, pick

SCREEN = Screen(2.5, 0.3, 0.1, paths=4, candidates=16, is_common=True)
APART = replace(SCREEN, is_common=False)


@pytest.mark.parametrize("sampler", ["sobol", "random", "antithetic"])
@pytest.mark.parametrize(("screen", "sets"), [(SCREEN, 13), (APART, 13 * 16)])
def test_candidates_that_share_normals_get_the_values_that_each_gets_alone(sampler, screen, sets):
    prepared = prepare(job("life-insurer", outer=1000, sampler=sampler))
    simulation = Simulation(prepared.problem.model, prepared.stages[0], 1)
    addresses = screen.addresses(np.arange(5, 18), np.arange(16))
    state = simulation.real_world(range(len(addresses)))
    together = screened(simulation, screen, state, addresses, 1)
    for i in range(0, len(addresses), 7):
        alone = {name: entry[i : i + 1] for name, entry in state.items()}
        assert screened(simulation, screen, alone, addresses[i : i + 1], 1) == together[i]
    assert len(set(addresses)) == sets


ROWS = 20_000
# Of every candidate, from its row's normal z. The event is always a row's first candidate.
NOISES = {
    "shared": lambda rng, z: z,
    "drawn by the model itself": lambda rng, z: rng.normal(size=z.shape),
    "of either sign": lambda rng, z: z * rng.choice([-1, 1], z.shape),
    "reversed in the event": lambda rng, z: z * np.where(np.arange(z.shape[1]) == 0, -1, 1),
    "with a rare payoff": lambda rng, z: 8 * (z > rng.normal(2.3, 0.3, z.shape)) + 0.9 * rng.normal(size=z.shape),
}


def priorities_of(screen, guided, seen):
    guided, seen = guided.ravel(), screen.less_common_noise(guided.ravel(), seen.ravel())
    return screen.priorities(guided, seen, guided > np.inf, np.ones(len(guided))).reshape(-1, screen.candidates)


def sight(screen, noise, jump):
    """The share of the events that it claims to pick, having met none, and the share that it does pick."""
    rng, shape = np.random.default_rng(1), (ROWS, screen.candidates)
    guided, is_event = rng.normal(0, screen.loss / 2.58, shape), np.arange(screen.candidates) == 0
    guided[:, is_event] = 0
    z = rng.normal(size=guided.size)[screen.addresses(np.arange(ROWS), np.arange(screen.candidates))]
    seen = guided + noise(rng, z.reshape(shape))
    claimed = screen.looked_at(0, jump, priorities_of(screen, guided, seen).sum(axis=1)) / guided.size
    picked, _ = pick(priorities_of(screen, guided, seen + jump * is_event), screen.share, rng.random(ROWS))
    return claimed, is_event[picked].mean()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("candidates", "jump"), [(8, 4), (16, 3), (16, 4), (64, 7)])
def test_a_common_screen_picks_as_many_events_as_it_claims_whatever_the_noise_shares(noise, candidates, jump):
    claimed, picked = sight(Screen(jump / 1.5, 1, 0, 4, candidates, is_common=True), NOISES[noise], jump)
    assert picked > 0.95 * claimed > 0.4


def test_heavy_tailed_noise_that_the_candidates_share_hides_no_event():
    apart, common = (
        sight(Screen(4, 1, 0, 4, 64, is_common=is_common), lambda _, z: (np.exp(z) - 1.65) / 1.5, 6)[1]
        for is_common in (False, True)
    )
    assert apart < 0.5 and common > 0.89  # a tenth of each pick is blind


@pytest.mark.parametrize("screen", [SCREEN, APART])
@pytest.mark.parametrize("chance", [0.02, 0.6])
def test_rows_are_unbiased_and_uncorrelated_even_if_events_make_the_median(screen, chance):
    rng, rows = np.random.default_rng(1), np.arange(160_000)
    addresses = screen.addresses(rows, np.arange(16))
    guided, is_event = rng.normal(size=len(addresses)), rng.random(len(addresses)) < chance
    seen = guided + 4 * is_event + rng.standard_t(2, addresses.max() + 1)[addresses] * np.exp(guided)
    picked, chances = pick(priorities_of(screen, guided, seen), screen.share, rng.random(len(rows)))
    terms = is_event[16 * rows + picked] / (16 * chances)
    assert abs(terms.mean() - chance) < 4 * stats.sem(terms)
    assert abs(stats.pearsonr(terms[::2], terms[1::2])[0]) < 4 / np.sqrt(len(rows) / 2)


def test_a_quiet_survey_earns_the_next_more_candidates_unless_it_must_measure_an_event():
    rng = np.random.default_rng(1)
    guided, errors = rng.normal(size=4096), 0.15 * rng.standard_t(2.5, 4096)
    trial = Trial(guided, errors, np.full(4096, 1 / 4096), 8, 0.01, 2.58, 0.0, 3.87, "random")
    untried = Prospects(0.35, 0.01, 0.05, 256, trial, 0.0, 0.0)
    expected = untried.screen(4)[1]

    def candidates_per_path(known):
        outlay = best_outlay(known, 2_000_000, 1e6, is_interim=False)
        return outlay.screen.candidates / (outlay.inner + outlay.screen.candidates * outlay.screen.paths)

    quiet, loud = (replace(untried, last_screen=(4, share * expected)) for share in (0.1, 10))
    assert candidates_per_path(quiet) > 1.3 * candidates_per_path(untried) == 1.3 * candidates_per_path(loud)
    assert quiet.screen(4)[1] == pytest.approx(0.1 * expected)
    assert replace(quiet, event_chance=0.1, event_variance=20.0).screen(4)[1] == expected


def test_a_stored_screen_that_names_no_sharing_has_normals_for_each_candidate():
    stored = {"loss": 2.5, "noise": 0.3, "misfit": 0.1, "paths": 4, "candidates": 16, "share": 0.9}
    assert Screen(**stored).document() == stored
    assert Screen.from_document(SCREEN.document()) == SCREEN
    assert Screen(**stored).addresses(np.arange(2, 5), np.arange(16)).tolist() == list(range(32, 80))


def test_a_survey_with_no_screen_looks_at_one_scenario_for_each_row():
    """The result's `missed_event_chance` rests on this count."""
    blind = Screen(2.5, 0.3, 0.1, paths=0, candidates=1)
    assert blind.looked_at(0.0, 3.0, np.linspace(0, 5, 300)) == pytest.approx(300)
