"""Before any work: whether a few paths of a Python model show that no scenario comes near an amount."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from scrflow.tasks.arrays import Floats, State
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.reverse.normals import FURTHEST, Normals
from scrflow.tasks.correction.reverse.search import nearest_points, plain_draws
from scrflow.tasks.sampling.samplers import Random

_PATHS, _TODAY_PATHS = 8, 2**10
_ERRORS = 5.0  # standard errors that count in the amount's favour
_MOST_NUMBERS = 2**25  # inner normals in the whole trial
_TILE_NUMBERS = 2**18
_RARE_PATHS = 2**12  # at each point that the search ends on, to meet a rare payoff


class _TooDear(Exception):
    pass


def rough_value0(model: Model) -> tuple[float, float]:
    """Today's value, and by how much it could be wrong."""
    if (stated := model.value0()) is not None:
        return stated, 0.0
    drawn = Random(0, "trial").outer(model.dimension("today"), range(_TODAY_PATHS))[:, None]
    refill = partial(np.copyto, z := drawn.copy(), drawn)
    values = model.today(z, range(1), refill).sum(axis=0)
    return float(values.mean()), _ERRORS * float(values.std()) / _TODAY_PATHS**0.5


@dataclass
class _Rough:
    """The loss from a few paths, at the end of its noise that is nearer to the amount."""

    normals: Normals
    value0: float
    value0_error: float
    numbers: int = 0

    def _values(self, state: State, count: int, paths: int, first: int | None) -> Floats:
        model = self.normals.model
        drawn = np.empty((model.dimension("inner"), count, paths))
        Random(0, "trial").inner(np.zeros(count, np.int64) if first is None else first + np.arange(count), 0, drawn)
        refill = partial(np.copyto, z := drawn.copy(), drawn)
        return np.asarray(model.inner(state, z, range(count), refill).sum(axis=0))

    def losses(self, z: Floats, paths: int = _PATHS, *, is_fresh: bool = False) -> Floats:
        """(2, scenario): as valued, and at most. Unless they are fresh, all scenarios have the same paths."""
        model, found = self.normals.model, []
        each = paths * model.dimension("inner")
        self.numbers += each * z.shape[1]
        if self.numbers > _MOST_NUMBERS:
            raise _TooDear
        for start in range(0, z.shape[1], step := max(_TILE_NUMBERS // each, 1)):
            state, rows = self.normals.drawn(some := z[:, start : start + step]), range(some.shape[1])
            values = self._values(state, len(rows), paths, start + 1 if is_fresh else None)
            means, errors = values.mean(axis=1), _ERRORS * values.std(axis=1) / paths**0.5 + self.value0_error
            own = np.array([model.loss(state, means + side * errors, self.value0, rows) for side in (0, -1, 1)])
            found.append([own[0], own.max(axis=0)])
        return np.concatenate(found, axis=1)

    def at_most(self, z: Floats) -> Floats:
        return np.asarray(self.losses(z)[1])


def largest_short_of(normals: Normals, amount: float, value0: float, value0_error: float) -> float | None:
    """The largest loss found, if even its noise leaves it short of the amount. None if the trial cannot show that."""
    rough, dimension = _Rough(normals, value0, value0_error), normals.dimension
    try:
        axes = FURTHEST * np.hstack([np.eye(dimension), -np.eye(dimension)])
        losses = rough.at_most(axes)
        rises = losses[:dimension] - losses[dimension:]
        steepest = FURTHEST * rises[:, None] / (np.linalg.norm(rises) or 1.0)
        if max(losses.max(), rough.at_most(steepest)[0]) >= amount:
            return None
        if (found := nearest_points(rough.at_most, dimension, amount)).is_reached:
            return None
        ends = (found.directions[:, :, None] * FURTHEST * np.array([0.5, 1.0])).reshape(dimension, -1)
        valued = rough.losses(ends, _RARE_PATHS, is_fresh=True)
        others = rough.losses(np.hstack([plain_draws(dimension), axes.repeat(8, axis=1)]), is_fresh=True)
    except _TooDear:
        return None
    return None if max(valued[1].max(), others[0].max()) >= amount else float(valued[0].max())
