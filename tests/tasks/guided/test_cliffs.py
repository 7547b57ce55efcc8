"""A row that stands for more than the tail's chance must not pass for an atom of the loss."""

import numpy as np
import pytest
from guided_samples import WIDEST, generation
from scipy import stats
from support import NORMAL_VAR

from scrflow.tasks.guided.correction import measure

SHORTFALL = stats.norm.pdf(NORMAL_VAR) / 0.005
SCATTER = np.array([-0.3, -0.1, 0.1, 0.3])
CLIFFS = {
    "just short of the VaR": {0: (0.0, 2.35 + SCATTER)},
    "just beyond it": {0: (0.0, 2.9 + SCATTER)},
    "far beyond it": {0: (0.0, 30 + SCATTER)},
    "two that lie together": {0: (0.0, 8 + SCATTER), 1: (0.5, 8.01 + SCATTER)},
    "three apart": {0: (0.0, 2.35 + SCATTER), 1: (0.5, 5 + SCATTER), 2: (-1.0, 9 + SCATTER)},
}


@pytest.mark.parametrize("noise", [0.0, 0.05, 0.2])
@pytest.mark.parametrize("planted", CLIFFS.values(), ids=CLIFFS)
def test_a_few_heavy_rows_shrink_neither_the_scale_nor_the_interval(planted, noise):
    for seed in range(2):
        usual, found = (measure(generation(seed, noise=noise, planted=own), WIDEST) for own in (None, planted))
        slack = usual.var.half_width  # so that no test hangs on its seed
        assert found.var.low - slack < NORMAL_VAR < found.var.high + slack
        assert found.shortfall.low - 2 * slack < SHORTFALL < found.shortfall.high + 2 * slack
        assert found.tail_scale > usual.tail_scale / 2
        assert found.rise(0.995, 0.001) > usual.rise(0.995, 0.001) / 2


def test_a_heavy_row_may_be_a_true_loss_and_stays_in_the_estimate():
    found = measure(generation(0, planted=CLIFFS["far beyond it"]), WIDEST)
    assert found.var.value == pytest.approx(30, abs=0.5)
    assert found.events < 2


@pytest.mark.parametrize("planted", [None, {0: (0.0, np.full(4, 30.0))}])
def test_a_true_atom_keeps_its_narrow_interval(planted):
    found = measure(generation(0, noise=0.0, cap=2.0, planted=planted), WIDEST).var
    assert 1.995 < found.low <= 2 <= found.high < 2.005


def test_the_first_rows_are_a_sample_in_their_own_right():
    """Their chances must add up as those of all do, and not to a share of that."""
    rows = generation(0, 8000, 2000).rows
    first = rows.first(4000, 500)
    assert first.losses.shape[1] == 4500
    assert first.chances.sum() == pytest.approx(1, abs=0.05)
    assert first.chances @ (first.losses[0] > NORMAL_VAR) == pytest.approx(0.005, rel=0.08)
