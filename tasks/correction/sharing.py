"""Many moves share the valuations of a few: the proxy's error at the others is interpolated."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.measures import Figure, weighted_sum
from scrflow.tasks.estimate import t95

MOST_VALUED = 12


def _apart(moves: Floats, radius: float) -> list[int]:
    """In their order, each move that is further than this from the base and from those before it."""
    chosen, distances = list[int](), np.linalg.norm(moves, axis=1)
    while (distances > radius).any() and len(chosen) <= MOST_VALUED:
        chosen.append(int(np.argmax(distances > radius)))
        distances = np.minimum(distances, np.linalg.norm(moves - moves[chosen[-1]], axis=1))
    return chosen


def to_be_valued(moves: Floats) -> list[int]:
    """Of moves (move, driver), in deviations of a year's shocks. Dates that are added seldom change the choice."""
    radii = (0.0, *(2.0 ** (power / 4) for power in range(-80, 4000)))
    return next(chosen for radius in radii if len(chosen := _apart(moves, radius)) <= MOST_VALUED)


def interpolated(moves: Floats, of_proxy: Floats, valued: Sequence[Sequence[Figure]]) -> list[list[Figure]]:
    """For each move that is not `valued`: by how much its figures differ from the base's.

    `moves` (move, driver) and the proxy's figures (move, figure) are of the base, the valued moves and the others. The
    proxy's error is interpolated by kriging. It is taken to wander as a Brownian motion does, at the rate that the
    valued moves show.
    """
    known, others, changes = moves[1 : len(valued)], moves[len(valued) :], of_proxy - of_proxy[0]

    def covariances(some: Floats) -> Floats:
        lengths = np.add.outer(np.linalg.norm(some, axis=1), np.linalg.norm(known, axis=1))
        return np.asarray((lengths - cdist(some, known)) / 2)

    inverse = np.linalg.pinv(covariances(known))
    weights = covariances(others) @ inverse
    left = np.maximum(np.linalg.norm(others, axis=1) - (weights * covariances(others)).sum(axis=1), 0.0)
    found = []
    for figures, own in zip(zip(*valued, strict=True), changes.T, strict=True):
        errors = (
            np.array([figure.sampled.value for figure in figures[1:]]) - figures[0].sampled.value - own[1 : len(valued)]
        )
        half_widths = t95(len(known)) * np.sqrt(errors @ inverse @ errors / len(known) * left)
        rests = own[len(valued) :] - weights @ own[1 : len(valued)]
        found.append(
            [
                weighted_sum(figures, [-sum(shares), *shares]).shifted(rest).with_noise(half_width)
                for shares, rest, half_width in zip(weights.tolist(), rests.tolist(), half_widths.tolist(), strict=True)
            ]
        )
    return [list(figures) for figures in zip(*found, strict=True)]
