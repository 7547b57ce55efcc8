"""Importance sampling along the rays of a reverse stress, and the scenarios of it that are valued."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from scrflow.tasks.arrays import Floats, Integers, State, joined_states
from scrflow.tasks.contract.model import Model
from scrflow.tasks.correction.reverse.normals import FURTHEST, Normals, Surface, tiles
from scrflow.tasks.correction.world import REPLICATES, World
from scrflow.tasks.sampling.samplers import Random, Sobol
from scrflow.tasks.stored import Stored, StoredFloats, StoredIntegers

POOL, _TRIAL_POOL = 2**16, 2**13
_ALONG = np.array([0.55, 0.7, 0.85, 1.0, 1.15, 1.4])  # of a ray's distance, since the proxy may be wrong about that
_ON_AXES = np.array([0.65, 1.0])  # of the likeliest cause's distance
_PLAIN_SHARE, _AXES_SHARE = 0.05, 0.25
_FOCUS_WIDTH = 2.0  # in the logarithm of the chance
_SETS_OF_A_ROUND = 2**22  # past those of the other questions


@dataclass(frozen=True)
class RayMixture(Stored):
    """A mixture of normals with a deviation of 1, centred on zero, along rays, and on either side of each axis.

    The axes look for a cause in a single driver, of which the proxy knows nothing.

    Attributes:
        number: Each has its own random numbers.
        directions: (dimension, ray)
        distances: (ray, centre)
        shares: (ray, centre). They sum to 1.
        on_axes: The distances of the centres there.
    """

    seed: int
    number: int
    directions: StoredFloats
    distances: StoredFloats
    shares: StoredFloats
    on_axes: StoredFloats

    @classmethod
    def along(cls, seed: int, number: int, directions: Floats, distances: Floats) -> "RayMixture":
        """`distances` are (ray,), and the first is the likeliest cause's."""
        centres = np.minimum(distances[:, None] * _ALONG, np.maximum(distances, FURTHEST)[:, None])
        shares = np.full(centres.shape, 1 / centres.size)
        return cls(seed, number, directions, centres, shares, min(distances[0], FURTHEST) * _ON_AXES)

    @property
    def _all_shares(self) -> Floats:
        axes, rays = (
            2 * len(self.directions) * len(self.on_axes),
            (1 - _PLAIN_SHARE - _AXES_SHARE) * self.shares.ravel(),
        )
        return np.concatenate([rays, [_PLAIN_SHARE], np.full(axes, _AXES_SHARE / axes)])

    def normals(self, numbers: Integers) -> Floats:
        """(dimension, scenario)"""
        dimension, shares = len(self.directions), self._all_shares
        z = Sobol(self.seed, f"reverse stress {self.number}", replicates=REPLICATES).outer_at(dimension + 1, numbers)
        on_rays, axes = (self.directions[:, :, None] * self.distances).reshape(dimension, -1), np.eye(dimension)
        on_axes = [side * distance * axes for distance in self.on_axes for side in (1, -1)]
        centres = np.hstack([on_rays, np.zeros((dimension, 1)), *on_axes])
        return np.asarray(z[1:] + centres[:, np.searchsorted(np.cumsum(shares)[:-1], ndtr(z[0]))])

    def _logs(self, z: Floats) -> Floats:
        """(centre, scenario): of each one's share of the mixture's density, over the real world's density."""
        distances = self.distances[:, :, None]
        on_rays = (distances * (self.directions.T @ z)[:, None] - distances**2 / 2).reshape(-1, z.shape[1])
        on_axes = [side * distance * z - distance**2 / 2 for distance in self.on_axes for side in (1, -1)]
        return np.asarray(np.vstack([on_rays, np.zeros(z.shape[1]), *on_axes]) + np.log(self._all_shares)[:, None])

    def pool(self, figures: Callable[[Floats], Floats], count: int = POOL) -> tuple[Floats, Floats]:
        """For the first scenarios: the real-world chance that each stands for, and the figures (..., scenario)."""
        chances, found = [], []
        for some in tiles(count, len(self._all_shares)):
            z = self.normals(np.arange(count)[some])
            chances.append(np.exp(-logsumexp(self._logs(z), axis=0)) / count)
            found.append(figures(z))
        return np.concatenate(chances), np.concatenate(found, axis=-1)

    def focused(self, loss: Surface, amount: float) -> "RayMixture":
        """Half of the rays' share goes to the centres that draw the scenarios beyond the amount."""
        chances, losses = self.pool(loss, _TRIAL_POOL)
        if not len(beyond := np.flatnonzero(losses > amount)):
            return self
        logs = self._logs(self.normals(beyond))[: self.shares.size] - np.log(self.shares).reshape(-1, 1)
        drawn = (softmax(logs, axis=0) @ chances[beyond]).reshape(self.shares.shape)
        return replace(self, shares=(self.shares + drawn / drawn.sum()) / 2)


class TailChance:
    """The chance of a larger loss than any given, from weighted scenarios."""

    def __init__(self, chances: Floats, losses: Floats) -> None:
        order = np.argsort(losses, kind="stable")
        self._losses, self._beyond = losses[order], np.append(np.cumsum(chances[order][::-1])[::-1], 0.0)

    def __call__(self, amounts: Floats | float) -> Floats:
        return np.asarray(self._beyond[np.searchsorted(self._losses, amounts, side="right")])

    def loss_with(self, chance: float) -> float:
        return float(self._losses[min(int(np.searchsorted(-self._beyond, -chance)), len(self._losses) - 1)])

    def scale(self, amount: float) -> float:
        """The distance in the loss over which the chance falls by a factor of e."""
        chance = float(self(amount))
        return (self.loss_with(chance / 2) - self.loss_with(2 * chance)) / math.log(4)

    def logs(self, losses: Floats, amount: float) -> Floats:
        """Of each loss's chance over the amount's."""
        return np.asarray(np.log((self(losses) + 1e-300) / (self(amount) + 1e-300)))

    def nearness(self, losses: Floats, amount: float) -> Floats:
        """Times a scenario's chance, it weighs those about as rare as the amount, on either side of it."""
        logs = self.logs(losses, amount)
        return np.asarray(np.exp(-np.maximum(logs, 0) - (np.maximum(logs, -_FOCUS_WIDTH) / _FOCUS_WIDTH) ** 2 / 2))


def _beside_the_base(model: Model, world: World, z: Floats, is_base: Integers) -> State:
    """The rows' states. `z` has a column for each row that is not the base's."""
    states = [world.at_points(model, [{}]), *([Normals(model, world.dtypes).drawn(z)] if z.shape[1] else [])]
    rows = np.where(is_base, 0, np.cumsum(is_base == 0))
    return {name: entry[rows] for name, entry in joined_states(states, world.dtypes).items()}


@dataclass(frozen=True)
class Aimed(Stored):
    """Scenarios that were picked from an aim's pool, with the chances that they stand for.

    They make `sets` of equal size. A set has a row at the base, and then its scenarios.
    """

    aim: RayMixture
    numbers: StoredIntegers
    chances: StoredFloats
    sets: int

    @classmethod
    def picked(cls, aim: RayMixture, loss: Surface, amount: float, count: int, sets: int, near_share: float) -> "Aimed":
        """By priority sampling. Only the `near_share` rests on the proxy's word for where the amount is reached."""
        chances, losses = aim.pool(loss)
        near = chances * TailChance(chances, losses).nearness(losses, amount)
        priorities = near_share * near / (near.mean() or 1.0) + 1 - near_share
        uniforms = ndtr(Random(aim.seed, f"reverse stress {aim.number}/picks").outer(2, range(POOL)))
        order = np.argsort(-(keys := priorities / uniforms[0]), kind="stable")
        numbers = order[:count][np.argsort(uniforms[1][order[:count]], kind="stable")]
        return cls(aim, numbers, (chances * np.maximum(keys[order[count]] / priorities, 1.0))[numbers], sets)

    def __len__(self) -> int:
        return self.sets + len(self.numbers)

    @cached_property
    def normals(self) -> Floats:
        return self.aim.normals(self.numbers)

    def rows(self, model: Model, world: World, some: slice) -> tuple[State, Integers]:
        """Their states and sets."""
        sets, places = np.divmod(np.arange(len(self))[some], len(self) // self.sets)
        picks = (sets * (len(self.numbers) // self.sets) + places - 1)[places > 0]
        state = _beside_the_base(model, world, self.normals[:, picks], 1 * (places == 0))
        return state, _SETS_OF_A_ROUND + 2**12 * self.aim.number + sets

    def changes(self, values: Floats) -> Floats:
        """From the rows' values (half, row): each scenario's, less the base's in its set."""
        by_set = values.reshape(len(values), self.sets, -1)
        return (by_set[:, :, 1:] - by_set[:, :, :1]).reshape(len(values), -1)


@dataclass(frozen=True)
class OnRays(Stored):
    """The base and then points on some rays, in each of the `sets`. All such samples have the same inner normals.

    Attributes:
        directions: (dimension, ray)
        rays: That of each point.
    """

    directions: StoredFloats
    rays: StoredIntegers
    distances: StoredFloats
    sets: int

    def __len__(self) -> int:
        return self.sets * (1 + len(self.rays))

    @property
    def normals(self) -> Floats:
        return self.directions[:, self.rays] * self.distances

    def rows(self, model: Model, world: World, some: slice) -> tuple[State, Integers]:
        sets, places = np.divmod(np.arange(len(self))[some], 1 + len(self.rays))
        return _beside_the_base(model, world, self.normals[:, places[places > 0] - 1], 1 * (places == 0)), sets

    def changes(self, values: Floats) -> Floats:
        """From the rows' values (half, row): (replicate, point), less the base's. A half of a set is a replicate."""
        by_set = values.reshape(-1, 1 + len(self.rays))
        return by_set[:, 1:] - by_set[:, :1]
