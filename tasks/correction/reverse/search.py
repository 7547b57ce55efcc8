"""The points nearest to zero at which a loss reaches an amount: the design points of structural reliability.

From each of several starts, a ray from zero is turned towards the steepest rise of the loss, for as long as that
brings its crossing of the amount nearer.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from scrflow.tasks.arrays import Floats
from scrflow.tasks.correction.reverse.normals import FURTHEST, Surface
from scrflow.tasks.sampling.samplers import Random

MOST_CAUSES = 4
_LEAST_DENSITY = 1e-3  # of a further cause, beside the likeliest's
_RIDGE = 0.1  # deviations by which the way from one cause to another must lead outwards
_DRAWS, _WORST = 2**12, 2**7  # real-world scenarios, and those of them from which a search may start
_STARTS, _SEARCHES = 4, 3
_MOST_TURNS, _LEAST_GAIN = 30, 1e-5
_TURNS = np.array([0.03, 0.1, 0.3, 0.6, 1.0, 2.0, 6.0])  # shares of the way to the steepest rise
_NUDGES = (0.02, 0.3)  # deviations: a slope is measured over the first, and if that leads nowhere, across a kink
_GRID, _PASSES = 8, 4
_JUMP = 0.02  # of the loss's rise from zero to the amount


class Crossings(NamedTuple):
    """Rays, the nearest crossing first.

    Attributes:
        directions: (dimension, ray), of length 1.
        distances: At which each crosses the amount. If no ray does, they are infinite.
        causes: The rays that are distinct causes, and likely enough to count. If none crosses, the most promising.
        largest: The largest loss at the end of any ray.
    """

    directions: Floats
    distances: Floats
    causes: list[int]
    largest: float

    @property
    def is_reached(self) -> bool:
        return math.isfinite(self.distances[0])


def furthest_cause(nearest: float) -> float:
    """The distance beyond which a cause does not count beside the nearest."""
    return math.sqrt(nearest**2 - 2 * math.log(_LEAST_DENSITY))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=0), 1e-300))


@dataclass(frozen=True)
class _Search:
    """`rise` is the amount less the loss at zero, and is positive."""

    loss: Surface
    amount: float
    rise: float

    def _excess(self, z: Floats) -> Floats:
        """(dimension, ...) to (...), as a share of the rise."""
        return (self.loss(z.reshape(len(z), -1)).reshape(z.shape[1:]) - self.amount) / self.rise

    def crossings(self, starts: Floats, directions: Floats, length: float, passes: int = _PASSES) -> Floats:
        """(2, line): how far along each line the amount is first reached, and the jump of the loss there.

        A line that falls short gets more than its length, by as much as it falls short.
        """
        lines, low, step = np.arange(directions.shape[1]), np.zeros(directions.shape[1]), length
        short = None
        for _ in range(passes):
            places = low[:, None] + (step := step / _GRID) * np.arange(_GRID + 1)
            excess = self._excess(starts[:, :, None] + directions[:, :, None] * places)
            short = -excess.max(axis=1) if short is None else short
            first = np.where((is_past := excess[:, 1:] >= 0).any(axis=1), is_past.argmax(axis=1), _GRID - 1)
            low, below, above = places[lines, first], excess[lines, first], excess[lines, first + 1]
        assert short is not None
        shares = np.where(above - below > _JUMP, 1.0, -below / np.maximum(above - below, 1e-300)).clip(0, 1)
        return np.where(short > 0, [length * (1 + short), 0 * short], [low + step * shares, above - below])

    def _slopes(self, points: Floats, nudge: float) -> Floats:
        steps = nudge * np.eye(len(points))[:, :, None]
        return self._excess(points[:, None] + steps) - self._excess(points[:, None] - steps)

    def _edge(self, direction: Floats, distance: float, nudge: float) -> Floats:
        """At a jump the loss has no slope. How far the edge moves, for a step in each normal, shows how it faces."""
        starts = direction[:, None] * (distance - 1) + nudge * np.eye(len(direction))
        edges = self.crossings(starts, direction[:, None].repeat(len(direction), 1), 2.0)[0]
        return np.asarray(1 - edges.clip(max=2.0))

    def turned(self, directions: Floats, length: float) -> tuple[Floats, Floats]:
        """The rays once they gain no more, and their crossings."""
        directions = _unit(directions)
        (distances, jumps), stalls = self.crossings(0 * directions, directions, length), np.zeros(directions.shape[1])
        for _ in range(_MOST_TURNS):
            if not len(rays := np.flatnonzero(stalls == stalls.min())) or stalls.min() == len(_NUDGES):
                break
            own, nudge = directions[:, rays], _NUDGES[int(stalls.min())]
            steepest = self._slopes(own * distances[rays].clip(max=length), nudge)
            for place in np.flatnonzero(jumps[rays] > _JUMP):
                steepest[:, place] = self._edge(own[:, place], distances[rays[place]], nudge)
            tried = _unit(own[:, :, None] + (_unit(steepest) - own)[:, :, None] * _TURNS).reshape(len(own), -1)
            found = self.crossings(0 * tried, tried, length)
            best = found[0].reshape(len(rays), -1).argmin(axis=1) + len(_TURNS) * np.arange(len(rays))
            gains = distances[rays] - found[0, best]
            stalls[rays] += gains < _LEAST_GAIN
            rays, best = rays[gains > 0], best[gains > 0]
            directions[:, rays], (distances[rays], jumps[rays]) = tried[:, best], found[:, best]
        return directions, distances

    def valleys(self, points: Floats, losses: Floats, known: Floats) -> Floats:
        """For each point: how far the loss dips on the way to the known point that is easiest to get to."""
        shares = np.array([0.15, 0.35, 0.6])
        ways = points[:, :, None, None] * (1 - shares) + known[:, None, :, None] * shares
        return np.asarray(np.minimum(losses - self.amount, 0) / self.rise - self._excess(ways).min(axis=2).max(axis=1))

    def causes(self, directions: Floats, distances: Floats, length: float) -> list[int]:
        """Of rays in order. One is no cause if the amount's contour leads from it to a nearer one without a ridge."""
        ridges, shares = np.zeros((len(distances), len(distances))), np.linspace(0, 1, 9)[1:-1]
        if pairs := list(combinations(range(len(distances)), 2)):
            first, second = np.transpose(pairs)
            arcs = directions[:, first, None] * shares + directions[:, second, None] * (1 - shares)
            arcs = _unit(arcs).reshape(len(arcs), -1)
            heights = self.crossings(0 * arcs, arcs, length + _RIDGE, 3)[0].reshape(len(pairs), -1).max(axis=1)
            ridges[first, second] = ridges[second, first] = heights
        found = []
        for ray in np.flatnonzero(distances <= furthest_cause(distances[0])).tolist():
            is_low = distances <= (height := distances[ray] + _RIDGE)
            labels = connected_components((ridges <= height) & is_low & is_low[:, None], directed=False)[1]
            found += [] if labels[ray] in labels[:ray] else [ray]
        return [found[place] for place in apart(directions[:, found])[:MOST_CAUSES]]


def plain_draws(dimension: int) -> Floats:
    return Random(0, "reverse stress").outer(dimension, range(_DRAWS))


def nearest_points(loss: Surface, dimension: int, amount: float, *, searches: int = _SEARCHES) -> Crossings:
    """Each further search starts from those bad scenarios that a valley parts from all that has been found."""
    at_zero = float(loss(np.zeros((dimension, 1)))[0])
    if at_zero >= amount:
        return Crossings(np.eye(dimension, 1), np.zeros(1), [0], at_zero)
    search, losses = _Search(loss, amount, amount - at_zero), loss(drawn := plain_draws(dimension))
    worst = np.argsort(-losses, kind="stable")[:_WORST]
    # If very many normals each add a little, even an ordinary loss is far from zero.
    length = FURTHEST + (math.sqrt(dimension) if losses[worst[0]] - at_zero > search.rise / 2 else 0.0)
    axes = FURTHEST * np.hstack([np.eye(dimension), -np.eye(dimension)])
    axes = axes[:, np.argsort(search.crossings(0 * axes, axes / FURTHEST, FURTHEST, 1)[0], kind="stable")[:_WORST]]
    points = np.hstack([drawn[:, worst], axes])
    losses, chosen = loss(points), np.array([0, 1, _WORST, _WORST + 1])
    directions, distances, is_left = np.empty((dimension, 0)), np.empty(0), np.ones(len(losses), bool)
    for _ in range(searches):
        turned, crossings = search.turned(points[:, chosen], length)
        directions = np.hstack([directions, turned])
        distances = np.append(distances, np.where(crossings <= length, crossings, 2 * FURTHEST * dimension + crossings))
        is_left[chosen], length = False, min(length, furthest_cause(distances.min()))
        dips = search.valleys(points, losses, directions * distances.clip(max=length)) * is_left
        halves = [np.argsort(-own, kind="stable")[: _STARTS // 2] for own in np.split(dips, [_WORST])]
        chosen = np.append(halves[0], _WORST + halves[1])
        if not len(chosen := chosen[dips[chosen] > 1e-6]):
            break
    order = np.argsort(distances, kind="stable")
    directions, distances = directions[:, order], distances[order]
    largest = float(loss((directions[:, :, None] * np.linspace(0, length, _GRID + 1)).reshape(dimension, -1)).max())
    if not (count := np.count_nonzero(distances <= length)):
        return Crossings(directions, np.full(len(order), np.inf), apart(directions)[:MOST_CAUSES], largest)
    directions, distances = directions[:, :count], distances[:count]
    return Crossings(directions, distances, search.causes(directions, distances, length), largest)


def apart(directions: Floats, likeness: float = 0.85) -> list[int]:
    """In their order, those whose cosine with each before them is less than this."""
    kept: list[int] = []
    for place in range(directions.shape[1]):
        kept += [place] if (directions[:, place] @ directions[:, kept] < likeness).all() else []
    return kept
