"""The chance of a loss beyond x: the guide's on many scenarios, corrected by the rows of a generation.

A row's term is G(its loss - x) - G(the guide's loss - x). G is a smooth step, so that every scenario near x tells
of the guide's error, and not only the few that cross x. The kernel's second moment is zero, and it smooths the
guide and the truth alike, so it adds a bias only of the order of (width / tail scale)^4 times their difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import RunError
from scrflow.tasks.guided.evidence import EarlierEvents
from scrflow.tasks.guided.rows import GUIDE, GuidedRows
from scrflow.tasks.guided.spread import Spread, of_replicates
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.stage import WEIGHT, Valuations

GUIDE_REPLICATES = 32  # enough that their spread is known, and few enough that each keeps Sobol's gain
_KERNEL_REACH = 7  # widths, beyond which the smooth step is a sharp one
_SPANS = ((-0.2, 1.5), (0.2, 1.5), (1.0, 1.2), (2.0, 1.1), (4.0, 1.0))
"""Steps in the logarithm of the chance over which a scale is taken, each with leeway for its noise."""


@dataclass(frozen=True)
class GuideBins:
    """Of a stage of the guide's losses: (2, replicate, cell), as `Grid.binned` gives it."""

    grid: Grid

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        groups = valuations.scenarios % GUIDE_REPLICATES
        return self.grid.binned(valuations.values[:, 0, 0], valuations.extras[WEIGHT], groups, GUIDE_REPLICATES)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


def _smoothed(gaps: Floats, width: float, *, is_excess: bool) -> Floats:
    """The smooth step, or else its integral."""
    found = np.maximum(gaps, 0.0) if is_excess else (gaps > 0).astype(np.float64)
    near = np.abs(gaps) < _KERNEL_REACH * width
    u = gaps[near] / (width or 1.0)
    bell = np.exp(-u * u / 2) / math.sqrt(8 * math.pi)
    found[near] = width * (u * ndtr(u) + bell) if is_excess else ndtr(u) + u * bell
    return np.asarray(found)


def fall_through(function: Callable[[float], float], start: float, step: float) -> float:
    """The first root at which the function falls, searching from `start` in growing steps."""
    near, at_near = start, function(start)
    step = math.copysign(step, at_near)
    for _ in range(100):
        far, at_far = near + step, function(near + step)
        if at_near * at_far <= 0:
            break
        near, at_near, step = far, at_far, 1.5 * step
    else:
        raise RunError("The estimated chance of a loss never reaches the risk level. Raise method.budget.")
    enough = 1e-5 * abs(at_near - at_far)
    for _ in range(20):  # false position, in the Illinois form
        if abs(at_far) <= enough:
            break
        middle = far - at_far * (far - near) / (at_far - at_near)
        found = function(middle)
        near, at_near = (far, at_far) if found * at_far < 0 else (near, at_near / 2)
        far, at_far = middle, found
    return far


def local_scale(curve: Exceedance, level: float) -> float:
    """The tail scale, unless a gap in the losses swells it, or the bulk of them lies nearer than it implies."""
    tail, x, scales = min(level, 1 - level), curve.root(1 - level), [curve.tail_scale(level)]
    for power, leeway in _SPANS:
        if (chance := tail * math.exp(power)) < 0.7:
            scales.append(leeway * abs((curve.root(chance if level >= 0.5 else 1 - chance) - x) / power))
    return min(scales)


@dataclass(frozen=True)
class Curves:
    """`signs` weigh a row's valuations, and add up to 1. An excess is E(loss - x)+, in units of the grid's scale."""

    level: float
    grid: Grid
    guide_tails: Floats
    """As means for each replicate."""
    rows: GuidedRows
    evidence: EarlierEvents

    @cached_property
    def _offset(self) -> float:
        """The guide is moved by its mean error. That needs no new scenario, and one figure fitted takes up no noise."""
        return self.rows.offset()

    @cached_property
    def losses(self) -> Floats:
        return np.asarray(self.rows.losses + self._offset * GUIDE[:, None])

    @cached_property
    def _moved(self) -> Grid:
        return Grid(self.grid.centre + self._offset, self.grid.scale)

    @cached_property
    def _nodes(self) -> Floats:
        return self._moved.nodes

    @cached_property
    def _guide(self) -> Floats:
        """Below the median, the lower tail is the one that is sampled well, so the chance is one less it."""
        if self.level >= 0.5:
            return self.guide_tails
        surplus = self.guide_tails[0, :, :1] - 1
        return np.array(
            [self.guide_tails[0] - surplus, self.guide_tails[1] + surplus * (self._nodes - self._moved.centre)]
        )

    @cached_property
    def _event_sizes(self) -> Floats:
        return self.evidence.sizes(self.rows.sampling)

    def guide_at(self, x: float, *, is_excess: bool = False) -> Floats:
        """By replicate."""
        cell = min(max(int(np.searchsorted(self._nodes, x)), 1), len(self._nodes) - 1)
        share = min(max((x - self._nodes[cell - 1]) / (self._nodes[cell] - self._nodes[cell - 1]), 0), 1)
        tails, unit = self._guide[int(is_excess)], self.grid.scale if is_excess else 1.0
        return np.asarray((tails[:, cell - 1] * (1 - share) + tails[:, cell] * share) / unit)

    def roughness(self, x: float, width: float) -> Floats:
        """By replicate: the guide's chance under a sharp step, less that under a smooth one."""
        middles = (self._nodes[1:] + self._nodes[:-1]) / 2
        smooth = self._guide[0, :, -1] - np.diff(self._guide[0]) @ _smoothed(middles - x, width, is_excess=False)
        return np.asarray(self.guide_at(x) - smooth)

    def _shape(self, losses: Floats, x: float, width: float, is_excess: bool) -> Floats:
        return _smoothed(losses - x, width, is_excess=is_excess) / (self.grid.scale if is_excess else 1.0)

    def terms(self, x: float, width: float, signs: Floats, *, is_excess: bool = False) -> Floats:
        """By row: what it adds to the guide's figure."""
        used = np.flatnonzero(signs - GUIDE)
        shapes = self._shape(self.losses[used], x, width, is_excess)
        return np.asarray((signs - GUIDE)[used] @ shapes * self.rows.chances)

    def spreads(self, guide: Floats, terms: Floats) -> tuple[Spread, Spread, Spread]:
        """Of the guide's scenarios, the aimed rows and the survey."""
        aimed, survey = self.rows.kinds
        return of_replicates(guide), Spread.of(terms[aimed]), Spread.of(terms[survey])

    def spread(self, x: float, width: float, terms: Floats, *, is_excess: bool = False) -> Spread:
        """Of the whole figure at x, with the floor that earlier events set."""
        guide, aimed, survey = self.spreads(self.guide_at(x, is_excess=is_excess), terms)
        places = self.evidence.places
        found, guided = self._shape(np.array([places.losses, places.guided + self._offset]), x, width, is_excess)
        return guide + self.evidence.allowed_for(aimed + survey, (found - guided) * self._event_sizes)

    def sharp(self, signs: Floats) -> Exceedance:
        used = np.flatnonzero(signs - GUIDE)
        weights = np.outer((signs - GUIDE)[used], self.rows.chances).ravel()
        return Exceedance(
            self._nodes, *(self._guide.mean(axis=1) + self._moved.tails(self.losses[used].ravel(), weights))
        )

    def root(self, chance: float, start: float, width: float, signs: Floats) -> float:
        def gap(x: float) -> float:
            return float(self.guide_at(x).mean() + self.terms(x, width, signs).sum()) - chance

        return fall_through(gap, start, width / 4)

    def excess(self, x: float, width: float, signs: Floats) -> float:
        """In the units of the loss."""
        found = self.guide_at(x, is_excess=True).mean() + self.terms(x, width, signs, is_excess=True).sum()
        return float(found) * self.grid.scale
