"""One guided run: rounds of fit, design, estimate and plan, until the tolerance is met or the budget spent."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scrflow.pipeline.methods.guided.figures import measurement_of
from scrflow.pipeline.methods.guided.planner import Planner, Room
from scrflow.pipeline.methods.guided.simulations import Anchor, Found, Simulations
from scrflow.pipeline.methods.guided.stages import GuidedRound
from scrflow.pipeline.methods.rounds import Measurement
from scrflow.tasks.guided.plan import FEWEST_SETS, Bounds, Forecast, Shares
from scrflow.tasks.guided.samples import Valued
from scrflow.tasks.stage import Document

_MARGIN, _LAST_MARGIN = 0.9, 0.75  # of the tolerance, at which a round aims: usually, and if no other can follow
_FRESH_GROWTH = 4 / 3  # of every sample in an enlargement, so that a quarter of the data are new
_MOST_ENLARGEMENT = 3  # beyond it, a new generation repays the one that it sets aside
_MOST_GROWTH = 4  # of a round to a tolerance, over all before it: one wild variance must not set its size


@dataclass(frozen=True)
class GuidedRun:
    simulations: Simulations
    planner: Planner
    tolerance: float
    beside: Callable[[GuidedRound], None] | None = None
    """Starts what else should share the hand-off of the first round's correction."""

    def read(self, document: Document) -> GuidedRound:
        return GuidedRound.from_document(document)

    def _limits(self, wanted: float, spent: int, hand_offs: float) -> tuple[float, float]:
        """The paths by which a round ends, and the tolerance at which it aims. `hand_offs` would be left after it."""
        budget = self.simulations.allowance.budget
        if hand_offs < 2:
            return budget, _LAST_MARGIN * self.tolerance
        return budget if budget - spent < 1.5 * wanted else spent + wanted, _MARGIN * self.tolerance

    def first(self) -> GuidedRound:
        allowance = self.simulations.allowance
        return self.planner.first(
            *self._limits(allowance.first_round + 2 * self.planner.designer.sizes.anchor, 0, allowance.hand_offs - 3)
        )

    def measure(self, rounds: list[GuidedRound]) -> Measurement[Found]:
        simulations, last, generation = self.simulations, rounds[-1], rounds[-1].generation
        self.planner.designer.first_samples()
        simulations.start(rounds)
        if self.beside:
            self.beside(rounds[0])
        anchor = simulations.anchor(last.today, last.reference, generation.reference)
        found = simulations.found(generation, simulations.pooled(rounds, generation), anchor, last.spent)
        return measurement_of(simulations, rounds, found)

    def samples(self, rounds: list[GuidedRound], anchor: Anchor) -> list[Valued]:
        """All of the run's that can be fitted, oldest first."""
        generations = {plan.generation.number: plan.generation for plan in rounds}.values()
        pools = [
            self.simulations.pooled(rounds, own).tails.joined(own.multiple, anchor.reference_value)
            for own in generations
        ]
        return [*self.planner.designer.first_samples(), *pools]

    def following(self, rounds: list[GuidedRound], measurement: Measurement[Found]) -> GuidedRound | None:
        last, found = rounds[-1], measurement.for_planning
        hand_offs, (forecast, held) = (
            self.simulations.allowance.hand_offs - last.hand_offs,
            _more_of_the_same(rounds, found),
        )
        limits = self._limits(_MOST_GROWTH * last.spent if self.tolerance else math.inf, last.spent, hand_offs - 2)
        room = Room(*limits, last.spent, last.today, last.reference, last.hand_offs)
        left, size = room.budget - room.spent, sum(held)
        if hand_offs < 1 or left < max(size / 20, FEWEST_SETS * forecast.set_paths / 2):
            return None
        can_search = hand_offs >= 2 or not last.generation.suspicion
        least_anchor, most_anchor = self.planner.anchor_bounds(room, is_paired=forecast.is_paired)
        most = Shares(math.inf, most_anchor, math.inf if can_search else held.search)
        is_fresh = left >= 1.1 * (_FRESH_GROWTH - 1) * size
        least = Shares(*np.minimum(np.array(held) * (_FRESH_GROWTH if is_fresh else 1), most))
        least = least._replace(anchor=max(least.anchor, least_anchor))
        bounds = Bounds(least, most, size + left, room.tolerance * abs(measurement.findings.scr))
        shares = forecast.shares(bounds)
        if left < 2 * size or (sum(shares) <= _MOST_ENLARGEMENT * size and shares.tail <= 2 * forecast.most_paths):
            plan = self.planner.enlargement(rounds, forecast, bounds, held, room)
            return plan if is_fresh else plan.unconfirmed()
        room = room._replace(fewest=min(sum(shares) / 2, left))
        return self.planner.afresh(rounds, self.samples(rounds, found.anchor), found, room)


def _more_of_the_same(rounds: list[GuidedRound], found: Found) -> tuple[Forecast, Shares]:
    """The last generation's errors as a forecast for further samples, and the paths that it has."""
    last, errors = rounds[-1], found.errors
    generation, own = last.generation, rounds[last.generation.number - 1 :]
    valued, is_paired = sum(stage.inner_paths for stage in found.pooled.tail_stages), bool(generation.multiple)
    search = sum(plan.screening.inner_paths for plan in own if plan.screening) + valued * generation.body_share
    held = Shares(valued * (1 - generation.body_share), last.today + last.reference * is_paired, search)
    of_tail = math.hypot(errors["proxy misfit"], errors["inner noise"])
    squares = np.square([of_tail, errors["reference and today"], errors["rare events"]]) * held
    return Forecast(generation.paths, is_paired, Shares(*squares), found.reach * search, errors["inner bias"]), held
