"""Finds the run of consecutive rows that differs most from the rest."""

import numpy as np

from scrflow.tasks.arrays import Floats, Integers

PARTS = 256
"""Of a file, between which a run may start and end."""
SHORTEST_RUN = 10
RUN_SCORE = 6.0
"""In standard errors. Among rows in a random order, the best run stays below it."""


def _run_sums(values: Floats, cuts: Integers) -> Floats:
    """(..., start, stop)"""
    sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)[..., cuts]
    return np.asarray(sums[..., None, :] - sums[..., :, None])


def best_run(scores: Floats) -> tuple[int, int, int, float]:
    """The run in which a row of the centred `scores` has the largest sum, in standard errors.

    The run and the rest each have their own variance, since parts of a file may differ in their number of paths.
    """
    count = scores.shape[1]
    cuts = np.unique(np.linspace(0, count, PARTS + 1).astype(np.int64))
    share = np.maximum(cuts - cuts[:, None], 0) / count
    sums, squares = _run_sums(scores, cuts), _run_sums(scores**2, cuts)
    total = (scores**2).sum(axis=1)[:, None, None]
    inside = np.maximum(squares - sums**2 / np.maximum(share * count, 1), share * total)
    variance = (1 - share) ** 2 * inside + share**2 * np.maximum(total - squares, 0)
    is_run = (share * count >= SHORTEST_RUN) & ((1 - share) * count >= SHORTEST_RUN)
    found = np.where(is_run, np.abs(sums) / np.sqrt(np.abs(variance) + 1e-300), 0)
    row, start, stop = np.unravel_index(found.argmax(), found.shape)
    return int(cuts[start]), int(cuts[stop]), int(row), float(found.max())


def sharpest_run(scores: Floats, cuts: Integers) -> tuple[int, int]:
    """The run whose own mean fits the centred `scores` best."""
    share = (cuts - cuts[:, None]) / len(scores)
    found = _run_sums(scores, cuts) ** 2 / np.where((share > 0) & (share < 1), share * (1 - share), np.inf)
    start, stop = np.unravel_index(found.argmax(), found.shape)
    return int(cuts[start]), int(cuts[stop])
