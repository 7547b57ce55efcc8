"""The chance of a loss beyond x as a function of x, from terms that can be negative."""

import math
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers, contiguous
from scrflow.tasks.compiled.elementary import log
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import where
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.estimate import Estimate

_NODES, _REACH = 8193, math.asinh(1e4)


@kernel
def _add_to_cells(offsets: Floats, scale: float, weights: Floats, groups: Integers, sums: Floats) -> None:
    """Node k lies where asinh(offset / scale) is k steps above -_REACH."""
    places = np.empty(offsets.size)
    for j in lanes(offsets.size):
        x = offsets[j] / scale
        size = log(abs(x) + math.sqrt(x * x + 1.0))
        place = (where(x < 0.0, -size, size) + _REACH) * ((_NODES - 1) / (2 * _REACH))
        places[j] = min(max(0.0, place), _NODES)
    for i in range(offsets.size):
        cell = math.ceil(places[i])
        sums[0, groups[i], cell] += weights[i]
        sums[1, groups[i], cell] += weights[i] * offsets[i]


@dataclass(frozen=True)
class Grid:
    """Thresholds that lie 0.002 scales apart at the centre, and reach 10,000 scales from it."""

    centre: float
    scale: float

    @classmethod
    def around(cls, centre: float, scale: float, span: float) -> "Grid":
        """`span` is the range of the losses in sight, and the grid reaches five times as far."""
        return cls(centre, max(scale, span / 2000, 1e-12 * abs(centre), 1e-100))

    @property
    def nodes(self) -> Floats:
        return self.centre + self.scale * np.sinh(np.linspace(-_REACH, _REACH, _NODES))

    def binned(self, losses: Floats, weights: Floats, groups: Integers | None = None, count: int = 1) -> Floats:
        """(2, group, cell): the weights of the losses between nodes, and their weighted offsets from the centre."""
        sums = np.zeros((2, count, _NODES + 1))
        groups = np.zeros(len(losses), np.int64) if groups is None else groups
        _add_to_cells(losses - self.centre, self.scale, contiguous(weights), groups, sums)
        return sums

    def beyond(self, binned: Floats) -> Floats:
        """(2, group, node): the weights of the losses beyond each node, and their weighted excess over it."""
        beyond = np.empty((*binned.shape[:2], _NODES))
        np.cumsum(binned[:, :, :0:-1], axis=2, out=beyond[:, :, ::-1])
        beyond[1] -= beyond[0] * (self.nodes - self.centre)
        return beyond

    def tails(self, losses: Floats, weights: Floats) -> Floats:
        """(2, node), as `beyond` gives it for one group."""
        return self.beyond(self.binned(losses, weights))[:, 0]


@dataclass(frozen=True)
class Exceedance:
    nodes: Floats
    chance: Floats
    excess: Floats
    """E(loss - x)+, the integral of the chance from x upwards."""
    grain: float = 0.0
    """The most that one scenario near the quantile adds to the chance. A step of a few such is no atom."""

    def root(self, chance: float) -> float:
        """Where the curve falls through this chance.

        A noisy curve can do so several times. The crossing taken is the one that minimises x + excess / chance,
        which for a true distribution is the quantile's own definition, and which small changes move little.
        """
        chance = min(max(chance, 1e-12), 1 - 1e-12)
        above = self.chance > chance
        cells = np.flatnonzero(above[:-1] & ~above[1:])
        if not len(cells):
            return float(self.nodes[-1 if above[-1] else 0])
        cell = cells[np.argmin(self.nodes[cells] * chance + self.excess[cells])]
        share = (self.chance[cell] - chance) / (self.chance[cell] - self.chance[cell + 1])
        return float(self.nodes[cell] + share * (self.nodes[cell + 1] - self.nodes[cell]))

    def tail_scale(self, level: float) -> float:
        """The distance near the quantile over which the chance of the nearer tail changes by a factor of e."""
        tail = min(level, 1 - level)
        near, far = (tail * math.exp(power) for power in (0.5, -0.5))
        return abs(self.root(far) - self.root(near)) if level >= 0.5 else abs(self.root(1 - far) - self.root(1 - near))

    def atom(self, level: float) -> tuple[float, float] | None:
        """The cell of the quantile, if the chance drops so steeply there that the loss must have an atom in it."""
        cell = int(np.clip(np.searchsorted(self.nodes, self.root(1 - level)), 1, len(self.nodes) - 1))
        is_steep = self.chance[cell - 1] - self.chance[cell] > max(0.2 * min(level, 1 - level), 4 * self.grain)
        return (float(self.nodes[cell - 1]), float(self.nodes[cell])) if is_steep else None

    def quantile(self, level: float, half_width: float, bias: float) -> Estimate:
        """`half_width` and `bias` are errors in the chance. The interval holds the thresholds that they allow."""
        value = self.root(1 - level)
        ends = [value, *map(self.root, allowed_chances(level, half_width, bias)), *(self.atom(level) or ())]
        return Estimate(value, min(ends), max(ends))

    def shortfall(self, var: Estimate, level: float, excess: float, half_width: float, bias: float) -> Estimate:
        """From the mean excess over the VaR, with its 95% half-width and its bias."""
        start, error = var.value, half_width / (1 - level)
        if atom := self.atom(level):  # from below it, the atom's whole mass would count as excess
            start, excess, error = (
                atom[1],
                float(np.interp(atom[1], self.nodes, self.excess)),
                error + atom[1] - atom[0],
            )
        value = start + max(excess, 0.0) / (1 - level)
        unbiased = value - bias / (1 - level)
        return Estimate(value, min(unbiased - error, value), max(unbiased + error, value, var.high))


def allowed_chances(level: float, half_width: float, bias: float) -> tuple[float, float]:
    """The estimated chances that are consistent with a true one of 1 - level.

    As in Wilson's interval, the error is taken to grow as the root of the nearer tail's chance.
    """
    tail, sign = (1 - level, 1) if level >= 0.5 else (level, -1)
    centre = max(tail + sign * bias, tail / 4)
    ratio = half_width / math.sqrt(tail * centre)
    first, second = (centre * (math.sqrt(1 + ratio**2 / 4) + side * ratio / 2) ** 2 for side in (1, -1))
    return (first, second) if level >= 0.5 else (1 - second, 1 - first)
