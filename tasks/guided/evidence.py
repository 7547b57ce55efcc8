"""The large residuals that a run has met, kept for as long as its guide cannot explain them.

They aim the survey, and they put a floor under the variance of a later sample that happens to meet too few.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.guided.guide import Guide
from scrflow.tasks.guided.picking import Aim, Flags
from scrflow.tasks.guided.residuals import stand_out, usual_size
from scrflow.tasks.guided.rows import Places, Sampling
from scrflow.tasks.guided.spread import Spread
from scrflow.tasks.stage import Valuations
from scrflow.tasks.stored import Flattened, StoredFlags, StoredFloats

_LARGE = 4.5  # times the usual residual, which noise alone reaches in one scenario of 100,000
_MOST_EVENTS = 200  # from each stage; of more, every n-th stands for its neighbours


@dataclass(frozen=True)
class Valued:
    """The scenarios of the fit or of a generation."""

    valuations: Valuations
    chances: Floats
    """The real-world chance that each stands for."""
    aimed: int
    """How many, from the first, are aimed rows."""
    looked_at: float
    """The size of a plain sample that would meet as many events."""
    normals: Callable[[Integers], Floats]
    """The outer normals of some of them, in rising order: (dimension, row)."""
    screen_met: tuple[int, float] | None = None


def large_residuals(losses: Floats, chances: Floats, var: float, scale: float) -> Integers:
    """The rows that contradict the guide, near or beyond the quantile, in both halves of their paths.

    `losses` are the guide's, then those from all paths and from each half.
    """
    residuals, chances = losses[1] - losses[0], chances + 1e-300
    near = chances * (Aim(var, 2 * scale).nearness(losses[0]) + 1e-9)
    least = max(_LARGE * usual_size(residuals, chances), _LARGE * usual_size(residuals, near), scale / 2)
    matters = (losses[:2].max(axis=0) > var - scale) & (chances > 1e-200)
    return np.flatnonzero((np.abs(residuals) > least) & matters & stand_out(losses[2:], losses[0]))


@dataclass(frozen=True)
class Events:
    """Scenarios with a large residual, and those on the edge of a step, which would have one but for themselves."""

    rows: list[Integers]
    """Their places in each part."""
    guided: Floats
    losses: Floats
    chances: Floats
    on_edge: Flags
    normals: Floats

    @classmethod
    def of(cls, parts: list[Valued], guide: Guide, losses: list[Floats], var: float, scale: float) -> "Events":
        """`losses` are each part's, as for `large_residuals`."""
        rows, columns, normals, whole = [], [], [], sum(part.looked_at for part in parts)
        for part, own in zip(parts, losses, strict=True):
            rows.append(large_residuals(own, part.chances, var, scale))
            on_edge = guide.on_edge(part.valuations.state) & (own[:2].max(axis=0) > var - scale)
            step = len(rows[-1]) // _MOST_EVENTS + 1
            kept = np.union1d(rows[-1][::step], np.flatnonzero(on_edge))
            chances = part.chances[kept] * np.where(on_edge[kept], 1, step) * part.looked_at / whole
            columns.append(np.vstack([own[:2, kept], chances, on_edge[kept]]))
            normals.append(part.normals(kept))
        guided, found, chances, edges = np.hstack(columns)
        return cls(rows, guided, found, chances, edges > 0, np.hstack(normals))


@dataclass(frozen=True)
class EarlierEvents(Flattened):
    """Earlier events, as a new generation would meet them."""

    places: Places
    chances: StoredFloats
    on_edge: StoredFlags

    def sizes(self, sampling: Sampling) -> Floats:
        """The chance that each would stand for, if the earlier samples and this one were one."""
        return np.asarray(self.chances / (1 + sampling.densities(self.places).sum(axis=0) * self.chances))

    def allowed_for(self, spread: Spread, terms: Floats) -> Spread:
        """The spread of a generation's rows, given the terms that these events would have among them.

        It is never less than theirs. A step's cut can be out by about one scenario to either side, a sliver that
        the rows often fail to meet, so that is added.
        """
        doubt = float((terms[self.on_edge] ** 2).sum())
        return spread.at_least(Spread.of_events(terms[~self.on_edge])) + Spread(doubt, 0.0, doubt**2 / 4)
