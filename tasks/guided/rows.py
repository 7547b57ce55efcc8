"""The aimed rows and the survey rows of a generation, as one weighted sample.

Either kind alone would give an unbiased mean. Each scenario's term is shared between them in proportion to
their densities there, so aimed rows answer for small errors near the quantile, and survey rows for jumps.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.model import Model
from scrflow.tasks.guided.blocks import AIMED_WEIGHT, RIVALS, SURVEY_WEIGHT, Steering
from scrflow.tasks.guided.picking import Aim
from scrflow.tasks.guided.residuals import usual_size
from scrflow.tasks.stage import WEIGHT, Valuations
from scrflow.tasks.statistic import Everything, Statistic, Summary
from scrflow.tasks.stored import StoredFlags, StoredFloats

BATCHES = 4  # quarters give two orders of the inner bias: one to remove, and one to bound what is left
_NEAREST_ROWS = 100  # those that tell how a change in today's value moves the quantile
_NUMBERS_AT_ONCE = 2**22

# A row's losses: the guide's, then from all paths, from each half, and from each quarter.
_HALVES = [np.array(pair) for pair in itertools.combinations(range(BATCHES), 2)]
GUIDE, ALL, HALF, QUARTER = (
    np.repeat(np.eye(4)[i], [1, 1, len(_HALVES), BATCHES]) / count
    for i, count in enumerate([1, 1, len(_HALVES), BATCHES])
)


def losses_of(model: Model, rows: Valuations, values: list[Floats], value0: float) -> Floats:
    """(valuation, row), in few calls, since a call can be dear however small it is."""
    step, found = max(_NUMBERS_AT_ONCE // (len(rows.scenarios) * len(rows.state)), 1), []
    for some in (values[start : start + step] for start in range(0, len(values), step)):
        state = {name: np.tile(entry, len(some)) for name, entry in rows.state.items()}
        found.append(model.loss(state, np.concatenate(some), value0, np.tile(rows.scenarios, len(some))))
    return np.concatenate(found).reshape(len(values), -1)


@dataclass(frozen=True)
class Places:
    """What decides how densely a generation samples some scenarios."""

    guided: StoredFloats
    losses: StoredFloats
    on_step: StoredFlags
    aimed_weights: StoredFloats
    survey_weights: StoredFloats

    @classmethod
    def of(cls, steering: Steering, rows: Valuations, losses: Floats) -> "Places":
        """`losses` start with the guide's and those from all paths."""
        on_step = steering.guide.step_numbers(rows.state) > 0
        return cls(losses[0], losses[1], on_step, rows.extras[AIMED_WEIGHT], rows.extras[SURVEY_WEIGHT])


@dataclass(frozen=True)
class Sampling:
    """How many rows of each kind there are, and how strong their candidates' rivals were."""

    steering: Steering
    counts: tuple[int, int]
    rivals: tuple[float, float]

    def densities(self, at: Places) -> Floats:
        """(kind, scenario): the size of a plain sample that would meet each scenario as often."""
        aimed = self.steering.aim.density(at.guided, at.aimed_weights, self.rivals[0])
        survey = self.steering.screen.density(at.guided, at.losses, at.on_step, at.survey_weights, self.rivals[1])
        return np.array([self.counts[0] * aimed, self.counts[1] * survey])

    def chances(self, at: Places, weights: Floats, is_survey: NDArray[np.bool_] | bool) -> Floats:
        """The real-world chance that each row stands for."""
        densities = self.densities(at)
        own = np.where(is_survey, densities[1] / self.counts[1], densities[0] / self.counts[0])
        return np.asarray(weights * own / densities.sum(axis=0))


@dataclass(frozen=True)
class WithChances(Generic[Summary]):
    """A statistic of rows of one kind, to which their `WEIGHT` is the chance that each stands for among both."""

    statistic: Statistic[Summary]
    chances: Floats

    def summarise(self, model: Model, valuations: Valuations) -> Summary:
        return self.statistic.summarise(model, replace(valuations, extras={WEIGHT: self.chances[valuations.scenarios]}))

    def combine(self, first: Summary, second: Summary) -> Summary:
        return self.statistic.combine(first, second)


@dataclass(frozen=True)
class GuidedRows:
    """The aimed ones come first."""

    valuations: Valuations
    sampling: Sampling
    losses: Floats
    """(valuation, row), in the order of `GUIDE`, `ALL`, `HALF` and `QUARTER`."""
    left_out: tuple[int, ...] = ()
    """Rows that count for nothing, to see what rests on them."""

    @classmethod
    def of(cls, model: Model, steering: Steering, aimed: Valuations, survey: Valuations) -> "GuidedRows":
        rows = Everything().combine(aimed, survey)
        values = [steering.guide(rows.state), rows.mean(), *map(rows.mean, _HALVES), *rows.batch_means.T]
        rivals = float(aimed.extras[RIVALS].mean()), float(survey.extras[RIVALS].mean())
        sampling = Sampling(steering, (len(aimed.scenarios), len(survey.scenarios)), rivals)
        return cls(rows, sampling, losses_of(model, rows, values, steering.value0))

    def first(self, aimed: int, survey: int) -> "GuidedRows":
        """The sample that these would be, had only so many of each kind been drawn."""
        kept = np.concatenate([np.arange(aimed), self.sampling.counts[0] + np.arange(survey)])
        rows = self.valuations.take(kept)
        rivals = float(rows.extras[RIVALS][:aimed].mean()), float(rows.extras[RIVALS][aimed:].mean())
        return GuidedRows(rows, Sampling(self.sampling.steering, (aimed, survey), rivals), self.losses[:, kept])

    @property
    def kinds(self) -> tuple[slice, slice]:
        return slice(self.sampling.counts[0]), slice(self.sampling.counts[0], None)

    @cached_property
    def chances(self) -> Floats:
        places = Places.of(self.sampling.steering, self.valuations, self.losses)
        is_survey = np.arange(self.losses.shape[1]) >= self.sampling.counts[0]
        chances = self.sampling.chances(places, self.valuations.extras[WEIGHT], is_survey)
        chances[list(self.left_out)] = 0.0
        return chances

    def looked_at(self, usual: float, jump: float) -> float:
        """The size of a plain sample that is as sure to meet a jump of this size, wherever it happens."""
        steering, rivals = self.sampling.steering, self.valuations.extras[RIVALS][self.kinds[1]]
        return steering.survey.plain_share * steering.screen.looked_at(usual, jump, rivals)

    def screen_met(self) -> tuple[int, float] | None:
        """A common screen's paths, and the priority which, if every candidate had it, would hide as many events."""
        screen, rivals = self.sampling.steering.screen, self.valuations.extras[RIVALS][self.kinds[1]]
        if not (screen.is_common and screen.paths):
            return None
        return screen.paths, float(np.average(rivals, weights=1 / (1 + rivals))) / screen.candidates

    def offset(self) -> float:
        """The guide's mean error near the quantile, by the aimed rows. Events are kept from moving it."""
        aim, (guided, losses) = self.sampling.steering.aim, self.losses[:2, self.kinds[0]]
        weights = (self.chances[self.kinds[0]] * Aim(aim.loss, aim.width / 2).nearness(guided)) ** 2 + 1e-300
        reach = 3 * usual_size(losses - guided, weights)
        return float(np.average(np.clip(losses - guided, -reach, reach), weights=weights))

    def shift(self, model: Model, var: float, value0: float) -> float:
        """How far the losses near the VaR move when today's value is revised."""
        if value0 == self.sampling.steering.value0:
            return 0.0
        nearest = np.argsort(np.abs(self.losses[1] - var), kind="stable")[:_NEAREST_ROWS]
        rows = self.valuations.take(nearest)
        return float((model.loss(rows.state, rows.mean(), value0, rows.scenarios) - self.losses[1, nearest]).mean())
