"""Finds the entries of an ageing model's state that are no risks of their own, since they follow from others."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.ageing_parts import CASH_FLOW, DISCOUNT
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers

_POINTS, _WIDENING, _FURTHEST = 32, 2.0, 4.5  # a claim may be paid only in the tail
_STEP, _OWN_SLOPE = 1e-3, 1e-3  # they leave room for single precision
_ROUNDING = 1e-12
_SPARE_DIRECTIONS = 4
_MOST_BUNCHES, _MOST_NUMBERS = 128, 2**18


def _points(dimension: int, count: int) -> Floats:
    z = np.random.default_rng(0).standard_normal((dimension, count))
    z[:, ::2] = np.clip(_WIDENING * z[:, ::2], -_FURTHEST, _FURTHEST)
    return z


def _entries(model: Model, names: Sequence[str], z: Floats) -> Floats:
    """(name, scenario)"""
    state = model.outer(z, range(z.shape[1]))
    return np.array([state[name] for name in names], np.float64)


def _change(after: Floats, before: Floats) -> Floats:
    return np.where(np.abs(after - before) > _ROUNDING * np.abs(before), after - before, 0.0)


def _slopes(model: Model, names: Sequence[str]) -> Floats:
    """(point, name, direction), along random directions of the normals. Each row has length 1, or is 0."""
    dimension, count = model.dimension("outer"), len(names) + _SPARE_DIRECTIONS
    steps, found = _STEP * np.random.default_rng(1).standard_normal((dimension, count)), []
    for point in _points(dimension, _POINTS).T:
        ends = _entries(model, names, point[:, None] + np.hstack([steps, -steps]))
        found.append(_change(ends[:, :count], ends[:, count:]))
    lengths = np.linalg.norm(found, axis=2, keepdims=True)
    return np.asarray(np.array(found) / np.where(lengths > 0, lengths, 1.0))


def _rank(slopes: Floats) -> Floats:
    """(point,)"""
    return np.asarray((np.linalg.svd(slopes, compute_uv=False) > _OWN_SLOPE).sum(axis=1), np.float64)


def _moved_by(model: Model, names: Sequence[str]) -> list[set[int]]:
    """For each name, the normals that move it. Very many normals are taken in bunches."""
    dimension = model.dimension("outer")
    z = _points(dimension, max(min(_MOST_NUMBERS // dimension, 2**11), 2))
    before, found = _entries(model, names, z), [set[int]() for _ in names]
    for bunch, rows in enumerate(np.array_split(np.arange(dimension), min(dimension, _MOST_BUNCHES))):
        other = z.copy()
        other[rows] = np.roll(z[rows], 1, axis=1)
        for row in np.flatnonzero(_change(_entries(model, names, other), before).any(axis=1)):
            found[row].add(bunch)
    return found


def tied_drivers(model: Model, risks: Collection[Sequence[str]]) -> list[str]:
    """Some drivers that cannot move while those of the other `risks` are held. Empty if all can.

    A driver is tied if its slopes in the normals are a sum of other risks' slopes. Unless the model lists its drivers,
    so is a cash flow, a discount or an entry that moves in jumps, if it shares a normal with another risk.
    """
    names = [name for risk in risks for name in risk]
    risk_of = np.array([number for number, risk in enumerate(risks) for _ in risk])
    slopes = _slopes(model, names)
    whole = _rank(slopes)

    def is_tied(number: int) -> bool:
        own = risk_of == number
        return bool((_rank(slopes[:, own]) + _rank(slopes[:, ~own]) > whole).any())

    if len(risks) < 2:
        return []
    if tied := [name for number, risk in enumerate(risks) if is_tied(number) for name in risk]:
        return tied
    if Drivers.of(model).listed:
        return []
    is_smooth, moved_by = np.abs(slopes).sum(axis=(0, 2)) > 0, _moved_by(model, names)
    for one, other in itertools.permutations(range(len(names)), 2):
        may_follow = names[one] in (CASH_FLOW, DISCOUNT) or not is_smooth[one]
        if may_follow and risk_of[one] != risk_of[other] and moved_by[one] & moved_by[other]:
            return [names[other], names[one]]
    return []
