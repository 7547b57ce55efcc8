"""Telling a scenario's large residual from its noise, which can have heavy tails and vary from place to place."""

import math

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats

_NEIGHBOURS = 64  # in the fitted value, which tell how large the noise is there
_FALSE_ALARMS = 0.004  # about the chance that noise makes any scenario of a sample stand out


def usual_size(residuals: Floats, weights: Floats) -> float:
    """Their root mean square, which the largest 4% are kept from swelling."""
    largest = 1.5 * float(np.quantile(np.abs(residuals), 0.96, weights=weights, method="inverted_cdf"))
    return largest * math.sqrt(np.average(np.minimum(np.abs(residuals) / (largest or 1.0), 1) ** 2, weights=weights))


def _mean_among_neighbours(values: Floats, places: Floats) -> Floats:
    order, means = np.argsort(places), np.empty(len(values))
    groups = np.arange(len(values)) * max(len(values) // _NEIGHBOURS, 1) // len(values)
    means[order] = (np.bincount(groups, values[order]) / np.bincount(groups))[groups]
    return means


def stand_out(halves: Floats, fitted: Floats, leniency: float = 0.0) -> NDArray[np.bool_]:
    """Whether both halves (2, scenario) of the paths lie further to one side of the fit than noise takes them.

    The noise shows in the gaps between the halves, which no event widens. Whether it is normal or has heavy tails,
    a far quantile of one half is about 1.1 mean gaps less than that of a gap. `leniency` is in mean gaps too.
    """
    gaps, residuals = np.abs(halves[0] - halves[1]), halves - fitted
    nearby = _mean_among_neighbours(gaps, fitted) + 1e-3 * gaps.mean() + 1e-300
    furthest = np.quantile(gaps / nearby, 1 - math.sqrt(_FALSE_ALARMS / len(gaps))) - 1.1 - leniency
    return np.asarray((residuals * np.sign(residuals[0])).min(axis=0) > np.maximum(furthest * nearby, gaps))
