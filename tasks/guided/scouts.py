"""Where a guide puts the quantile and its steps, in the loss and in the outer normals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.guided.blocks import STEP
from scrflow.tasks.guided.evidence import Events
from scrflow.tasks.guided.mixture import Centre, centre_of, centres_of
from scrflow.tasks.guided.residuals import usual_size
from scrflow.tasks.multilevel.exceedance import Exceedance, Grid
from scrflow.tasks.stage import WEIGHT, Valuations

LEAST_EVENT_CHANCE = 0.01  # of the tail's; what is rarer than this gets no centre
_FOR_THE_MIDDLE = 2048  # scenarios, which place it well enough
_FEWEST_NEAR, _MOST_NEAR = 100, 1000  # scenarios whose normals give a centre


@dataclass(frozen=True)
class Scouts:
    """A guide's losses on the widened design."""

    valuations: Valuations
    normals: Callable[[Integers], Floats]

    @property
    def losses(self) -> Floats:
        return self.valuations.values[:, 0, 0]

    @cached_property
    def chances(self) -> Floats:
        return np.asarray(self.valuations.extras[WEIGHT] / self.valuations.extras[WEIGHT].sum())

    def curve(self, events: Events | None = None) -> Exceedance:
        """With the `events` that the guide cannot explain moved to their true losses."""
        losses, chances = self.losses, self.chances
        if events:
            losses = np.concatenate([losses, events.losses, events.guided])
            chances = np.concatenate([chances, events.chances, -events.chances])
        grid = Grid.around(self.middle()[0], float(self.losses.std()), float(np.ptp(losses)))
        return Exceedance(grid.nodes, *grid.tails(losses, chances))

    def middle(self) -> tuple[float, float]:
        """The median loss, and the usual distance from it."""
        losses, chances = self.losses[:_FOR_THE_MIDDLE], self.chances[:_FOR_THE_MIDDLE]
        median = float(np.quantile(losses, 0.5, weights=chances, method="inverted_cdf"))
        return median, usual_size(losses - median, chances)

    def centres(self, var: float, scale: float, level: float) -> tuple[list[Centre], list[Centre]]:
        """Of the scenarios near the quantile, and of those on each step that come near it or beyond."""
        chances, steps = self.chances, self.valuations.extras[STEP] * (self.losses > var - scale)
        distances = np.where(chances > 0, np.abs(self.losses - var), np.inf)
        count = int(np.clip(np.count_nonzero(distances < scale), _FEWEST_NEAR, _MOST_NEAR))
        near, on_steps = np.sort(np.argpartition(distances, count)[:count]), []
        for number in range(1, int(steps.max()) + 1):
            own = np.flatnonzero((steps == number) & (chances > 0))
            if chances[own].sum() > LEAST_EVENT_CHANCE * min(level, 1 - level):
                near = near[steps[near] != number]
                on_steps.append(own[:_MOST_NEAR])
        rows = np.unique(np.concatenate([near, *on_steps]))
        normals = self.normals(rows)
        of_steps = [centre_of(normals[:, np.searchsorted(rows, own)], chances[own]) for own in on_steps]
        return centres_of(normals[:, np.searchsorted(rows, near)], chances[near], level), of_steps
