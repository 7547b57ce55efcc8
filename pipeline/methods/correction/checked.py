"""The sample that checked a fit, as errors of the proxy. It values nothing."""

import math

import numpy as np

from scrflow.pipeline.methods.checked import CheckedProxy
from scrflow.pipeline.methods.correction.corrected import CorrectedLoss
from scrflow.tasks.correction.percentiles import ProxyDistribution, ProxyErrors
from scrflow.tasks.correction.world import REPLICATES
from scrflow.tasks.multilevel.exceedance import Grid

_MOST_CONTROLS = 2**20  # more would take longer to sort into cells than they gain


def checked_fit(answers: CorrectedLoss) -> CheckedProxy:
    """The proxy is the refitted one, whose loss in a valued scenario does not rest on that valuation."""
    (sample, found), base_error = answers.check, answers.loss_at_base.estimate.half_width
    controls, own = found.controls[:_MOST_CONTROLS], found.rows.losses[0]
    grid = Grid.around(float(controls.mean()), float(controls.std()) / 4, float(np.ptp(controls)))
    bins = grid.binned(controls, np.ones(len(controls)), np.arange(len(controls)) % REPLICATES, REPLICATES)
    distribution = ProxyDistribution.of(grid, grid.beyond(bins)[0] * (REPLICATES / len(controls)))
    sets = np.unique(sample.numbers % sample.sets, return_inverse=True)[1]

    errors = {name: error for name, error in found.measured.errors.items() if name != "rare events"}
    errors["base and today"] = base_error
    low, high = answers.total[0].estimate.interval
    whole, listed = (high - low) / 2, math.hypot(*errors.values())
    errors = {name: error * min(whole / listed, 1.0) if listed else 0.0 for name, error in errors.items()}
    # The estimator sees only a share of noisy errors, and the rest is the noise of their mean.
    errors["inner noise"] = math.sqrt(errors["inner noise"] ** 2 + max(whole**2 - listed**2, 0.0))
    of_refit, of_fit = (
        ProxyErrors(g, sample.losses - g, sample.chances, sets, base_error) for g in (own, sample.proxy)
    )
    return CheckedProxy(distribution, [of_refit], of_fit, errors)
