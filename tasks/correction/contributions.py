"""Contributions, corrected by valuations in two ways.

The valued scenarios show which ones truly lose about the VaR. The valued lines show by how much the proxy errs in each
part of that loss.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.capital.contributions import parabolas, widest_sound, window_sums
from scrflow.tasks.capital.split import summing_to
from scrflow.tasks.correction.estimate import Corrected, deviations
from scrflow.tasks.correction.samples import PickedScenarios
from scrflow.tasks.correction.world import REPLICATES

_WIDTH = 1.5  # of the window, in tail scales
_MOST_NUMBERS = 2**29  # that the proxy's parts may cost
_FEWEST_LINES = 24  # in their window


@dataclass(frozen=True)
class Split:
    """Parts that sum to a scenario's loss, less that at the base.

    Attributes:
        of_proxy: Gives the proxy's (part, scenario), for scenarios by their numbers.
        cost: Of that, in numbers for each scenario.
        picks: Some of the whole's sample, or all.
        errors: (part, pick): by how much each part is truly larger than the proxy's.
    """

    of_proxy: Callable[[Integers], Floats]
    cost: int
    picks: PickedScenarios
    errors: Floats


def _by_replicate(numbers: Integers, distances: Floats, weights: Floats, parts: Floats) -> Floats:
    """(replicate, window, 3, 3 + part)"""
    chosen = (numbers % REPLICATES == replicate for replicate in range(REPLICATES))
    return np.array([window_sums(distances[rows], parts[:, rows], weights[rows]) for rows in chosen])


def _mean_error(split: Split, distances: Floats) -> tuple[Floats, Floats]:
    """At the VaR, from a straight line through the errors near it, and each replicate's term (part, replicate)."""
    distances = distances / max(1.0, float(np.sort(np.abs(distances))[:_FEWEST_LINES][-1]) * 1.01)
    design = np.array([np.ones(len(distances)), distances])
    weighted = design * split.picks.chances * np.maximum(1 - distances**2, 0)
    solver = np.linalg.pinv(weighted @ design.T, rcond=1e-6, hermitian=True) @ weighted
    line = split.errors @ solver.T
    terms = (split.errors - line @ design) * solver[0]
    return line[:, 0], terms @ (split.picks.numbers[:, None] % REPLICATES == np.arange(REPLICATES))


def corrected_parts(whole: Corrected, numbers: Integers, split: Split, total: float) -> tuple[Floats, Floats]:
    """The parts (part,) that sum to `total`, and their deviations. `numbers` are those of the whole's sample."""
    most_rows = max(_MOST_NUMBERS // split.cost, 2**9)
    rows, var = whole.rows, whole.measured.var.value
    width = max(_WIDTH * whole.measured.scale, 1e-9 * abs(var), 1e-100)
    of_proxy = (whole.controls + rows.offset - var) / width
    near = np.flatnonzero(np.abs(of_proxy) < 1)
    count = len(of_proxy) if len(near) <= most_rows else REPLICATES * max(near[most_rows] // REPLICATES, 1)
    near = near[near < count]
    distances = (rows.losses[:2] + np.array([[rows.offset], [-whole.measured.inner_bias]]) - var) / width
    inside = np.flatnonzero(np.abs(distances).min(axis=0) <= max(np.abs(distances[1]).min(), 1.0))
    parts, own = np.hsplit(split.of_proxy(np.append(near, numbers[inside])), [len(near)])

    pooled = _by_replicate(near, of_proxy[near], np.full(len(near), 1 / count), parts)
    before, after = (_by_replicate(numbers[inside], at[inside], rows.chances[inside], own) for at in distances)
    together = (pooled + after - before).sum(axis=0)
    # A replicate is replaced by the mean of all, which to first order moves the figure by its deviation.
    refits = [parabolas(together + sums - sums.mean(axis=0))[:, :, 0] for sums in (after - before, pooled)]
    fits = parabolas(together)[:, 0]
    counts = (np.abs(distances[1]) * 2.0 ** np.arange(len(fits))[:, None] < 1).sum(axis=1)
    window = widest_sound(fits, refits[0] + refits[1], counts)

    error, of_lines = _mean_error(split, distances[1][np.searchsorted(numbers, split.picks.numbers)] * 2**window)

    def summed(found: Floats) -> Floats:
        return summing_to(found + error[:, None], np.full(found.shape[1], total))

    spread = deviations(summed(refits[0][:, window].T + of_lines), summed(refits[1][:, window].T))
    return summed(fits[window, :, None])[:, 0], spread
