"""What a guided run may spend, within the valuer's limits, and the samples that come before any forecast."""

import math
from dataclasses import dataclass, replace

from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.rounds import DEFAULT_BUDGET
from scrflow.pipeline.methods.today import FEWEST_BASE_ROWS
from scrflow.tasks.arrays import power_of_two
from scrflow.tasks.errors import InputError
from scrflow.tasks.guided.plan import FEWEST_SETS
from scrflow.tasks.outside.answers import Inheritance
from scrflow.tasks.outside.evidence import repeat_count
from scrflow.tasks.outside.rows import ROW_LIMIT
from scrflow.tasks.sampling.samplers import SAMPLERS
from scrflow.tasks.stored import Stored
from scrflow.tasks.valuers.valuer import Limits

FIT_SET_SIZE = 16  # rows that share normals in a sample that is fitted or screened: a set's noise costs one of them
_FIRST_ROUND = 2**17  # paths, with a tolerance: enough for a first forecast of the errors
_DETERMINISTIC_PATHS = 64  # that one valuation of deterministic software stands for, in the default sizes
_SOFTWARE_CAP = 10**6  # paths, if the job states no budget
_FIT_SHARE = 0.125  # of the first round, for each of pilot and training; more gains less than the correction loses
_FEWEST_FOR_TRAINING = 2**10  # rows; with fewer, the pilot takes its share
_AMPLE_ROWS = 2**13  # with fewer there is little or no screening, and the pilot is the main search for events
_MOST_FITTED = 2**14  # scenarios of the pilot, and half as many for training; further paths go to the same ones
_CHECKED_ROWS = 30  # that are kept back, for asking again about answers that look wrong
_FEWEST_PATHS = 2**12  # of a run


@dataclass(frozen=True)
class FirstSamples(Stored):
    """The sizes of the pilot and of the training sample, which may be none, and of the first paths from today."""

    pilot: int
    pilot_paths: int
    pilot_batches: int
    training: int
    training_paths: int
    anchor: int


@dataclass(frozen=True)
class Allowance:
    """Deterministic software counts one path for a valuation.

    Attributes:
        budget: The most paths, less those that checks on the software's answers may take.
        least: Paths in a row. With so many in each, the budget cannot make too many rows.
        hand_offs: The most.
        is_worth_going_on: False if an earlier release has finished the run, and left too little for another.
    """

    limits: Limits
    budget: int
    least: int
    hand_offs: float
    has_tolerance: bool
    is_worth_going_on: bool = True

    @classmethod
    def of(cls, problem: Problem, budget: int | None, *, has_tolerance: bool) -> "Allowance":
        limits, software = problem.valuer.limits, problem.valuer.software
        if software is None:
            return cls(limits, budget or DEFAULT_BUDGET, SAMPLERS[problem.sampler].unit, math.inf, has_tolerance)
        rows = limits.rows or ROW_LIMIT
        if (limits.is_deterministic or limits.has_a_row_per_path) and (budget or 0) > rows:
            raise InputError(f"method.budget: {budget:,} {limits.unit} are more than the {rows:,} rows allowed.")
        budget = budget or (min(_SOFTWARE_CAP // 50, rows) if limits.is_deterministic else _SOFTWARE_CAP)
        least = 1 if limits.is_deterministic else max(limits.least_paths, math.ceil(budget / rows))
        checks = (2 * repeat_count(software) + _CHECKED_ROWS) * least + budget // 200
        return cls(limits, budget - checks, least, limits.hand_offs or math.inf, has_tolerance)

    def after(self, inherited: Inheritance) -> "Allowance":
        """What an earlier release has left. An unfinished run gets half a budget and two hand-offs to end on."""
        left, hand_offs = self.budget - inherited.paths, self.hand_offs - inherited.hand_offs
        budget = left if inherited.samples else max(left, self.budget // 2)
        is_worth_it = left > self.budget / 4 and hand_offs >= 2
        return replace(self, budget=budget, hand_offs=max(hand_offs, 2), is_worth_going_on=is_worth_it)

    @property
    def sizes(self) -> list[int]:
        """The paths that a scenario of the tail sample may have, in two halves."""
        return [1] if self.limits.is_deterministic else [self.least << power for power in range(1, 34)]

    @property
    def _unit(self) -> int:
        return _DETERMINISTIC_PATHS if self.limits.is_deterministic else 1

    @property
    def first_round(self) -> int:
        """Its paths, as far as they can be known beforehand. A large budget is worth a round that designs the next."""
        usual = max(_FIRST_ROUND // self._unit, 2**10 * self.least)
        if self.has_tolerance:
            return self.budget if self.budget < 2 * usual else usual
        return self.budget if self.budget < 8 * usual or self.hand_offs < 5 else min(self.budget // 8, 8 * usual)

    def _sample(self, share: float, fewest: float, most: int, halves: int) -> tuple[int, int]:
        """Its scenarios and the paths of each, with about this share of the first round."""
        total, each = self.first_round, 1 if self.limits.is_deterministic else halves * self.least
        wanted = max(min(share * total / each, most), min(fewest, total / each / 3), FEWEST_SETS)
        scenarios = FIT_SET_SIZE * int(wanted // FIT_SET_SIZE)
        return scenarios, each * (
            1 if self.limits.is_deterministic else power_of_two(share * total / each / scenarios, 1)
        )

    def fewest(self, terms: int, today_paths: int) -> int:
        """The paths of the smallest run."""
        rows = max(3 * FEWEST_SETS + FEWEST_BASE_ROWS, 2 * terms)
        return max(rows * self.least, _FEWEST_PATHS // self._unit) + int(1.6 * today_paths)

    def first_samples(self, problem: Problem, terms: int, today_paths: int | None, *, has_pilot: bool) -> FirstSamples:
        """For a proxy of at least so many `terms`. It refuses a budget that would leave too little to correct it."""
        total, least, is_deterministic = self.first_round, self.least, self.limits.is_deterministic
        has_training = self.hand_offs >= 2 + has_pilot and total / least >= _FEWEST_FOR_TRAINING
        # Two halves tell an event from a rare payoff, but cost two rows.
        halves = 2 if has_training and total / least >= _AMPLE_ROWS and not is_deterministic else 1
        share = _FIT_SHARE * (3 if is_deterministic else 3 - halves)
        pilot, pilot_paths = self._sample(share, 8 * terms, _MOST_FITTED, halves)
        training, training_paths = self._sample(_FIT_SHARE, 8 * terms, _MOST_FITTED // 2, 2)
        asked = 0 if problem.value0 is not None or is_deterministic else today_paths or 0
        anchor = 1 if is_deterministic else asked or max(total // 50, FEWEST_BASE_ROWS * least)
        self._require(self.fewest(terms, asked), problem.level)
        return FirstSamples(pilot * has_pilot, pilot_paths, halves, training * has_training, training_paths, anchor)

    def _require(self, needed: int, level: float) -> None:
        limits = self.limits
        if needed <= self.budget:
            return
        if limits.gives_only_means and self.least > limits.least_paths:
            raise InputError(
                f"model.max_rows: {limits.rows:,} rows are too few for method guided. Raise it to about "
                f"{math.ceil(1.4 * needed / self.least):,}."
            )
        remedy = ", or value each row in full and set model.deterministic = true" if limits.least_paths > 1 else ""
        raise InputError(
            f"method.budget: too few {limits.unit} for guided on this model at risk.level = {level:g}. Raise it to at "
            f"least {math.ceil(1.4 * needed) if limits.gives_only_means else needed:,}{remedy}."
        )
