"""Guides that misplace losses at the quantile, of a loss that is a standard normal."""

import math

import numpy as np
import pytest
from guided_samples import WIDEST, Capped, generation, line, valuations
from support import NORMAL_VAR

from scrflow.tasks.guided.blocks import STEP, GuideDesign
from scrflow.tasks.guided.correction import measure
from scrflow.tasks.guided.designer import Designer
from scrflow.tasks.guided.evidence import Valued
from scrflow.tasks.guided.guide import GuideStep
from scrflow.tasks.guided.mixture import Mixture
from scrflow.tasks.guided.scouts import Scouts
from scrflow.tasks.stage import WEIGHT, Valuations


def test_a_guide_that_puts_every_scenario_at_the_quantile_is_judged_by_the_fit():
    """As a refit does if the drivers leave out the main risks. On the rows that it was given, it looks accurate."""
    rng, guide = np.random.default_rng(0), line(NORMAL_VAR, 0.01)
    x = rng.standard_normal(2000)
    ones = np.ones(len(x))

    def normals(rows):
        return x[None, rows]

    def valued(losses):
        quarters = losses[:, None] + 0.1 * rng.standard_normal((len(x), 4))
        return Valued(valuations(x, quarters, ones), ones / len(x), 0, len(x), normals)

    fit, rows = valued(rng.standard_normal(len(x))), valued(guide({"x": x}))
    guided = guide({"x": x})[:, None, None]
    scouts = Scouts(Valuations(np.arange(len(x)), {}, guided, np.ones(1), {WEIGHT: ones, STEP: 0 * ones}), normals)
    designer, last = Designer(Capped(np.inf), ("x",), 0.995, "sobol", None), measure(generation(0), WIDEST)
    outlook = designer.outlook(GuideDesign(Mixture(0.0), guide, 0.0), scouts, [fit, rows], last)
    assert outlook.known.misfit == pytest.approx(math.hypot(1, NORMAL_VAR), rel=0.1)


def test_a_step_of_the_guide_that_the_loss_lacks_does_not_shift_the_scr():
    """It leaves a gap in the guide's losses at the quantile, which smoothing at the usual width turns into a bias."""
    step = GuideStep("x", side=1, cut=NORMAL_VAR, edge=None, size=0.4, slopes={}, bounds=[0.4, 0.4])
    samples = (generation(seed, 2000, 400, noise=0.1, steps=(step,)) for seed in range(16))
    errors = np.array([measure(curves, WIDEST).var.value - NORMAL_VAR for curves in samples])
    assert abs(errors.mean()) < 3 * errors.std(ddof=1) / math.sqrt(len(errors))
