"""Whether a simulation can reach the paths that carry a model's value.

A lognormal amount whose log has deviation s owes the share Phi(s - z) of its mean to normals beyond z. A sample that
never gets so far is too low by that share, and its standard error knows nothing of it.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from scrflow.tasks.errors import InputError

_ONE_IN_A_MILLION, _ONE_IN_A_BILLION = 4.75, 6.0  # the furthest normals of a usual run, and of a very large one
_MOST_MISSED = 0.01  # of the value


def _missed(deviations: ArrayLike, shares: ArrayLike, reach: float) -> float:
    return float(np.sum(np.multiply(shares, ndtr(np.subtract(deviations, reach)))))


def is_within_reach(deviations: ArrayLike, shares: ArrayLike = 1.0) -> bool:
    """Of a usual run. Models choose their estimators by it, so stores rest on it."""
    return _missed(deviations, shares, _ONE_IN_A_MILLION) <= _MOST_MISSED


class HeavyTail(NamedTuple):
    """Lognormal amounts in a model's paths."""

    cause: str
    deviations: ArrayLike
    """Of their logs."""
    shares: ArrayLike
    """Of the model's value."""
    remedy: str


class KnownTails:
    """A model that knows its heavy tails."""

    def heavy_tails(self, source: str) -> Iterable[HeavyTail]:
        """Of the paths of `inner`, `today`, `output` or `projection`."""
        return ()


def check_reach(model: object, sources: Collection[str]) -> list[str]:
    """Refuse what no run can simulate, and give warnings of what only a very large one can."""
    if not isinstance(model, KnownTails):
        return []
    warnings = {}
    for tail in (tail for source in sources if source != "exact" for tail in model.heavy_tails(source)):
        if (missed := _missed(tail.deviations, tail.shares, _ONE_IN_A_BILLION)) > _MOST_MISSED:
            raise InputError(
                f"{tail.cause} puts about {missed:.0%} of the value on paths rarer than one in a billion, so a "
                f"simulation would miss it and give a wrong result. {tail.remedy}"
            )
        if (missed := _missed(tail.deviations, tail.shares, _ONE_IN_A_MILLION)) > _MOST_MISSED:
            warnings[tail.cause] = (
                f"{tail.cause} puts about {missed:.0%} of the value on paths rarer than one in a million. "
                f"Most runs miss them, and their intervals are then too narrow. {tail.remedy}"
            )
    return list(warnings.values())
