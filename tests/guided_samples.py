"""A guided generation made of arrays. The loss is a standard normal, and the guide is that plus an error."""

import numpy as np
from scipy import stats
from support import NORMAL_VAR

from scrflow.tasks.guided.blocks import AIMED_WEIGHT, RIVALS, SURVEY_WEIGHT, Steering
from scrflow.tasks.guided.curves import GUIDE_REPLICATES, Curves
from scrflow.tasks.guided.evidence import EarlierEvents
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.mixture import Mixture
from scrflow.tasks.guided.picking import Aim, Screen
from scrflow.tasks.guided.rows import GuidedRows, Places
from scrflow.tasks.multilevel.exceedance import Grid
from scrflow.tasks.proxy.basis import total_degree_basis
from scrflow.tasks.stage import WEIGHT, Valuations
from scrflow.tasks.statistic import Moments

WIDEST = 1.0
GUIDE_SCENARIOS = 2**12  # in each replicate


class Capped:
    """The model: a value is a loss, up to a cap."""

    def __init__(self, cap):
        self.cap = cap

    def loss(self, state, value, value0, scenarios):
        return np.minimum(value, self.cap)


def _ratio(guided):
    """The real world's density over that of the aimed rows."""
    return stats.norm.pdf(guided) / stats.norm.pdf(guided, NORMAL_VAR, 0.7)


def valuations(guided, quarters, weights):
    ones = np.ones(len(guided))
    extras = {WEIGHT: weights, AIMED_WEIGHT: _ratio(guided), SURVEY_WEIGHT: ones, RIVALS: ones}
    return Valuations(np.arange(len(guided)), {"x": guided}, quarters[:, :, None], np.full(4, 8), extras)


def line(height, slope, steps=()):
    basis = total_degree_basis("monomial", ("x",), Moments.of(np.array([[-1.0, 1.0]])), 1)
    return Guide(basis, np.array([height, slope / basis.transform[0, 0]]), (-99.0, 99.0), steps)


def generation(seed, aimed=400, survey=80, *, noise=0.05, misfit=0.05, cap=np.inf, planted=None, steps=()):
    """Of 80 survey rows, each stands for 2.5 times the tail's chance.

    `planted` gives, by a survey row's place, the guide's loss and those of the four quarters of its paths.
    `steps` are the guide's, and the loss has none.
    """
    rng = np.random.default_rng(seed)

    def quarters(guided):
        true = np.sqrt(1 - misfit**2) * guided + misfit * rng.standard_normal(len(guided))
        return true[:, None] + 2 * noise * rng.standard_normal((len(guided), 4))

    near, anywhere = rng.normal(NORMAL_VAR, 0.7, aimed), rng.standard_normal(survey)
    of_near, of_anywhere = quarters(near), quarters(anywhere)
    for place, (guided, own) in (planted or {}).items():
        anywhere[place], of_anywhere[place] = guided, own

    guide = line(0.0, 1.0, steps)
    steering = Steering(
        guide, 0.0, Aim(NORMAL_VAR, 0.7), Mixture(0.0), Screen(NORMAL_VAR, 1.0, 0.0, 0, 1), Mixture(0.0)
    )
    kinds = valuations(near, of_near, _ratio(near)), valuations(anywhere, of_anywhere, np.ones(survey))
    rows = GuidedRows.of(Capped(cap), steering, *kinds)

    grid, groups = Grid(NORMAL_VAR, 0.3), np.arange(GUIDE_REPLICATES).repeat(GUIDE_SCENARIOS)
    strata = np.tile(np.arange(GUIDE_SCENARIOS), GUIDE_REPLICATES) + rng.random(len(groups))
    losses = np.minimum(guide({"x": stats.norm.ppf(strata / GUIDE_SCENARIOS)}), cap)
    tails = grid.beyond(grid.binned(losses, np.full(len(losses), 1 / GUIDE_SCENARIOS), groups, GUIDE_REPLICATES))
    none = np.zeros(0)
    return Curves(0.995, grid, tails, rows, EarlierEvents(Places(none, none, none > 0, none, none), none, none > 0))
