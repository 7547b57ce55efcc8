"""The search and the chance of a reverse stress, on losses that are made for the purpose."""

import numpy as np
import pytest
from scipy.stats import norm

from scrflow.tasks.correction.reverse.chance import corrected_chance
from scrflow.tasks.correction.reverse.mend import Valuation
from scrflow.tasks.correction.reverse.sampling import Aimed, RayMixture
from scrflow.tasks.correction.reverse.search import nearest_points


def causes(loss, dimension, amount):
    found = nearest_points(loss, dimension, amount)
    return (found.directions * found.distances)[:, found.causes].T


def test_three_causes_are_found_among_many_normals():
    found = causes(lambda z: np.max([z[0] / 4, -z[0] / 4.2, (z[1] + z[2]) / 6.2], axis=0), 40, 1.0)
    assert found[:, :3] == pytest.approx(np.array([[4, 0, 0], [-4.2, 0, 0], [0, 3.1, 3.1]]), abs=0.02)


def test_a_jump_is_met_where_its_edge_is_nearest():
    found = causes(lambda z: 2.0 * (0.28 * z[0] + 0.96 * z[1] > 3) + 0.1 * z[2], 5, 1.0)
    assert found == pytest.approx(np.array([[0.84, 2.88, 0, 0, 0]]), abs=0.05)


def test_a_loss_that_is_alike_in_every_direction_has_one_cause():
    assert np.linalg.norm(causes(lambda z: (z**2).sum(axis=0), 4, 25.0), axis=1) == pytest.approx([5], abs=1e-3)


def test_a_loss_that_zero_has_already_needs_no_move():
    assert causes(lambda z: 3 + z[0], 2, 1.0).tolist() == [[0, 0]]


@pytest.mark.parametrize(("misfit", "noise"), [(0.3, 0.0), (0.0, 0.2), (0.2, 0.2)])
def test_misfit_raises_the_chance_and_noise_does_not(misfit, noise):
    """A misfit of 0.2 raises it by 62%, as would this noise if it were taken for misfit."""
    aim = RayMixture.along(0, 0, np.eye(2, 1), np.array([4.8]))
    aimed = Aimed.picked(aim, lambda z: z[0], 5.0, 2048, 512, 0.7)
    z = aimed.normals
    halves = z[0] + 0.1 + misfit * z[1] + noise * 2**0.5 * np.random.default_rng(0).standard_normal((2, 2048))
    sample = Valuation(z, np.vstack([halves.mean(axis=0), halves]), aimed.chances, np.arange(2048) // 4)
    low, high = corrected_chance(aim, sample, [lambda z: z[0]], 5.0, 0.0).estimate.interval
    truth = norm.sf(4.9 / np.hypot(1, misfit))
    assert truth / 1.45 < low < truth < high < truth * 1.45


def test_a_proxy_that_is_wrong_where_nothing_was_valued_does_not_set_the_chance():
    aim = RayMixture.along(0, 0, np.eye(2, 1), np.array([4.0]))
    aimed = Aimed.picked(aim, lambda z: z[0], 4.0, 512, 128, 0.7)
    z = aimed.normals
    sample = Valuation(z, np.tile(z[0], (3, 1)), aimed.chances, np.arange(512) // 4)

    def proxy(at):
        is_valued = np.isin(at[1], z[1])
        return at[0] + 9 * ((at[1] > 3) & ~is_valued)

    found = corrected_chance(aim, sample, [proxy], 4.0, 0.0).estimate
    assert found.value == pytest.approx(norm.sf(4), rel=0.3) and found.high > norm.sf(3)
