"""The likeliest year in which some entries of the state take given values."""

from collections.abc import Mapping

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.ageing import Ageing, Entries
from scrflow.tasks.orsa.draws import repeated

FURTHEST = 8.0
"""In standard deviations."""

_NUDGE, _STEPS, _CLOSE = 1e-4, 100, 1e-7


def normals_reaching(ageing: Ageing, state: Entries, year: int, wanted: Mapping[str, float]) -> Floats | None:
    """The shortest normals with which a step from this one state gives the `wanted` entries. None if it finds none.

    Each move goes towards the shortest normals that would do so if the step were linear (Hasofer and Lind 1974).
    """
    z, size = np.zeros(ageing.dimension), ageing.dimension
    if not wanted:
        return z
    nudges = np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)]) * _NUDGE
    for _ in range(_STEPS):
        after = ageing.step(repeated(state, 2 * size + 1), z[:, None] + nudges, year)
        gaps = np.array([after[name] - value for name, value in wanted.items()])
        slopes = (gaps[:, 1 : size + 1] - gaps[:, size + 1 :]) / (2 * _NUDGE)
        scales = np.linalg.norm(slopes, axis=1) + 1e-100
        gap, slopes = gaps[:, 0] / scales, slopes / scales[:, None]
        move = np.linalg.lstsq(slopes, slopes @ z - gap, rcond=1e-8)[0] - z
        if np.abs(gap).max() < _CLOSE and np.linalg.norm(move) < _NUDGE:
            return z
        z = z + move / max(float(np.linalg.norm(move)), 1.0)
        if np.linalg.norm(z) > FURTHEST:
            break
    return None
