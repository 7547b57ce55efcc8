"""VaR and expected shortfall with no sampling, for a closed form in one or two normals."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats

_REACH = 9.0


def _losses(model: Any, z: Floats) -> Floats:
    state = model.outer(z.reshape(len(z), -1))
    loss: Floats = model.loss(state, model.exact(state), model.value0)
    return loss.reshape(z.shape[1:])


def _lines(model: Any, nodes: int, points: int) -> tuple[Floats, Floats, Floats]:
    """Losses along parallel lines, the lines' weights, and the points on them.

    The lines follow the loss's slope, so the chance of exceeding a level varies smoothly across them.
    """
    along = np.linspace(-_REACH, _REACH, points)
    if model.outer_dimension == 1:
        return _losses(model, along[None, None, :]), np.ones(1), along
    slope = _losses(model, np.eye(2)) - _losses(model, -np.eye(2))
    angle = np.arctan2(slope[1], slope[0])
    across, weights = np.polynomial.hermite_e.hermegauss(nodes)
    cos, sin = np.cos(angle), np.sin(angle)
    z = np.array([cos * along - sin * across[:, None], sin * along + cos * across[:, None]])
    return _losses(model, z), weights / weights.sum(), along


def _integrate(losses: Floats, weights: Floats, along: Floats, level: float) -> Floats:
    """The loss is taken as linear between the points of a line."""
    mass = weights[:, None] * np.diff(ndtr(along))
    low, high = np.minimum(losses[:, :-1], losses[:, 1:]), np.maximum(losses[:, :-1], losses[:, 1:])
    cells = np.array([low.ravel(), high.ravel(), mass.ravel()])
    below, above, beyond = float(low.min()), float(high.max()), 0.0

    def share(cells: Floats, x: float) -> Floats:
        """The part of each cell in which the loss exceeds x."""
        width = np.maximum(cells[1] - cells[0], 1e-300)
        part: Floats = np.clip(cells[1] - x, 0, width) / width
        return part

    open_cells = cells
    for _ in range(80):  # bisection, dropping the cells that are settled
        middle = (below + above) / 2
        if beyond + (share(open_cells, middle) * open_cells[2]).sum() > 1 - level:
            below = middle
        else:
            above = middle
        beyond += open_cells[2, open_cells[0] > above].sum()
        open_cells = open_cells[:, (open_cells[0] <= above) & (open_cells[1] >= below)]
    excess = share(cells, above) * cells[2] * ((cells[1] + np.maximum(cells[0], above)) / 2 - above)
    return np.array([above, above + excess.sum() / (1 - level)])


def risk_by_quadrature(model: Any, level: float) -> tuple[float, float] | None:
    """VaR and expected shortfall, or None if two grids disagree in the fourth digit."""
    fineness = 1 if model.outer_dimension > 1 else 8
    coarse = _integrate(*_lines(model, 16, 1500 * fineness + 1), level)
    fine = _integrate(*_lines(model, 21, 3000 * fineness + 1), level)
    if not np.allclose(coarse, fine, rtol=0, atol=1e-4 * np.abs(fine).max()):
        return None
    var, shortfall = fine + (fine - coarse) / 3  # the error falls as the square of the spacing
    return float(var), float(shortfall)
