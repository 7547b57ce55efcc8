"""All that the software has answered up to a hand-off, as the checks see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.software import Software
from scrflow.tasks.doubts.signs import Mask
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.outside.rows import CheckKind, Rows, seeds_at
from scrflow.tasks.outside.suspects import Suspects, suspects
from scrflow.tasks.outside.trend import Trend, distinct, evenly

STEPPED_VALUES = 16
"""Software or a driver with no more distinct values than this moves only in steps."""

_STEPS = (0.02, -0.02, 0.25, -0.25)  # in deviations: short ones stay on a jump, and long ones outdo rounding
_LAST_DIGITS = 1e-9  # relative
_SHARE_EQUAL = 0.25  # of the rows that were asked for twice; the others may be the faults in question


def repeat_count(software: Software) -> int:
    """Software with paths may draw others each time, and then it takes more rows to see a change."""
    return 4 if software.deterministic else 16


@dataclass(frozen=True)
class Checks:
    """The answered rows that check others, in the order of asking."""

    origins: Integers
    """The row that each is about."""
    kinds: list[CheckKind]
    values: Floats
    batches: Integers
    """Those that were asked for together share a number."""

    def of_kind(self, *kinds: CheckKind) -> Mask:
        return np.array([own in kinds for own in self.kinds], bool)


@dataclass(frozen=True)
class Evidence:
    """The arrays have an entry for each answered row, in the order of the requests."""

    software: Software
    drivers: DriverSpace
    rows: Rows
    values: Floats
    hand_offs: Integers
    is_new: Mask
    """Under review. The others have been believed."""
    is_mixed: Mask
    """Its request has the scenarios in a random order, and the user has not vouched for it."""
    is_retried: Mask
    """It had no number at first, and the user has not vouched for its request."""
    is_unguarded: Mask
    """Its hand-off is a later one with no repeats, as in a store of format 2, and the user has not vouched for it."""
    is_vouched: Mask
    is_corrected: Mask
    """By the user, whose value no check may replace."""
    is_replaced: Mask
    """By the value of a check."""
    checks: Checks
    is_item: bool = False
    """Whether the values are one of several items, which may well be nil."""

    @cached_property
    def base(self) -> Floats:
        return np.array(list(self.drivers.base.values()))

    @cached_property
    def trend(self) -> Trend:
        return Trend.fit(self.rows.inputs, self.values, self.hand_offs)

    @cached_property
    def expected(self) -> Floats:
        """The trend in each row."""
        return self.trend(self.rows.inputs)

    @cached_property
    def suspects(self) -> Suspects:
        return suspects(self.rows, self.values, self.trend, self.base, may_be_nil=self.is_item)

    def pairs(self, checks: Integers | Mask) -> tuple[Floats, Floats]:
        """The first values, and those of these checks."""
        return self.values[self.checks.origins[checks]], self.checks.values[checks]

    @cached_property
    def is_reproducible(self) -> bool:
        """Whether a seed names the random numbers. Equal repeats show that only if other seeds give other values."""
        if self.software.deterministic:
            return True
        old, new = self.pairs(self.checks.of_kind("repeat", "sample"))
        gaps = np.diff(self.values, prepend=np.nan)[self.rows.is_repeat()]
        if not len(old) or not len(gaps):
            return False
        return bool(np.isclose(new, old, _LAST_DIGITS, 0).mean() >= _SHARE_EQUAL and np.mean(gaps != 0) > 0.5)

    def spanning(self, among: Mask, count: int) -> list[int]:
        """The cheapest of these rows, with distinct values, from the lowest expected value to the highest."""
        rows, paths = np.flatnonzero(among)[distinct(self.values[among])], self.rows.paths
        rows = rows[paths[rows] <= np.sort(paths[rows])[:count].max(initial=0)]
        return list(evenly(rows[np.argsort(self.expected[rows], kind="stable")], count).tolist())

    def repeatable(self) -> list[int]:
        """Ordinary rows of the first hand-off, so that no drift adds up."""
        return self.spanning((self.hand_offs == self.hand_offs[0]) & ~self.suspects.any, repeat_count(self.software))

    def check_rows(self, row: int, kind: CheckKind, stream: str) -> Rows:
        """`stream` names the seeds that are not the row's own."""
        is_deterministic, is_base = self.software.deterministic, (self.rows.inputs[row] == self.base).all()
        # A loss may move with the seed alone. The base scenario's must agree with its neighbours'.
        steps = np.array([0.0] if kind != "near" else _STEPS if is_deterministic or is_base else [*_STEPS, 0.0])
        own = self.rows.take(np.full(len(steps), row))
        fresh = seeds_at(int(own.seeds[0]), f"{stream}/{kind}", np.arange(len(steps)))
        if kind != "near":
            return Rows(own.inputs, own.paths, fresh if is_deterministic and kind == "again" else own.seeds)
        moves = np.array([len(np.unique(column[:1000])) > STEPPED_VALUES for column in self.rows.inputs.T])
        ways = np.random.default_rng(own.seeds[0]).uniform(-1, 1, own.inputs.shape)[np.arange(len(steps)) // 2]
        moved = own.inputs + steps[:, None] * ways * self.trend.deviations * moves
        inputs = self.drivers.within_ranges(dict(zip(self.drivers.base, moved.T, strict=True)))
        return Rows(inputs, own.paths, np.where(is_deterministic | (steps == 0), fresh, own.seeds))
