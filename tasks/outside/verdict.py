"""Whether to believe a hand-off's answers, and what to ask the software in order to know.

A true loss comes back when its row is asked for again, and moves a little when the scenario does. A passing fault
does not come back, and an error code does not move.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.contract.software import Software
from scrflow.tasks.outside import repeats
from scrflow.tasks.outside.rows import CheckKind, Rows, seeds_at
from scrflow.tasks.outside.suspects import Mask, Suspects, stray_files, suspects
from scrflow.tasks.outside.trend import Trend, evenly

_FIRST_ASKED, _FIRST_PROBED = 8, 2  # suspects that are asked for again, and of one cluster those with neighbours too
_MOST_ASKED = 4  # times, of a row that gives another wild value each time
_LIKENESS, _ODD_LIKENESS = 0.5, 0.1  # shares of a suspect's error
_STEPS = (0.02, -0.02, 0.25, -0.25)  # in deviations: short ones stay on a jump, and long ones outdo rounding
_STEPPED_VALUES = 16  # software or a driver with no more distinct values than this moves only in steps
_PLAIN_JUMP = 300  # in spreads, or about 100 SCRs; a larger one is not believed on its scenario's other rows alone
_OTHER_LEVEL, _LEVEL_ERRORS = 0.5, 6  # a share of the value, and standard errors: a year's drift is less than both
_RARE_PATH = 12  # times the largest ordinary error: what a heavy tail may give, if no seed can bring it back
_RUN = 3  # scenarios in a row, which are more likely a passage of the file than a region of the drivers


@dataclass(frozen=True)
class Checks:
    """The answered check rows, in the order of asking."""

    origins: Integers
    """The row that each is about."""
    kinds: list[CheckKind]
    values: Floats
    batches: Integers
    """Those that were asked for together share a number."""

    def of_kind(self, kind: CheckKind) -> Mask:
        return np.array([own == kind for own in self.kinds], bool)


@dataclass(frozen=True)
class Change:
    """The same rows gave other values."""

    batch: int
    checks: Integers
    file: int | None = None
    """If one file is out of line with the rest, and not the batch."""


@dataclass(frozen=True)
class Verdict:
    """All empty if the answers are believed."""

    change: Change | None = None
    replaced: dict[int, int] = field(default_factory=dict)
    """A wrong row, and the check that has its right value."""
    doubted: list[int] = field(default_factory=list)
    questions: list[tuple[int, CheckKind]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.change or self.replaced or self.doubted or self.questions)


_Finding = Literal["true", "wrong", "doubt", "unasked", "unprobed"]


@dataclass(frozen=True)
class Evidence:
    """Every answered row up to the hand-offs under review, in the order of their requests."""

    software: Software
    rows: Rows
    values: Floats
    hand_offs: Integers
    files: Integers
    """Rows that one file answered share a number. It is -1 if the user has vouched for the file."""
    is_new: Mask
    """Under review. The others have been believed."""
    is_vouched: Mask
    is_corrected: Mask
    """By the user, whose value no check may replace."""
    is_replaced: Mask
    """By the value of a check."""
    checks: Checks

    @cached_property
    def trend(self) -> Trend:
        return Trend.fit(self.rows.inputs, self.values, self.hand_offs)

    @cached_property
    def suspects(self) -> Suspects:
        return suspects(self.rows, self.values, self.trend)

    @cached_property
    def _stray_files(self) -> list[int]:
        own = self.is_new & (self.files >= 0) & ~self.is_corrected
        stray = stray_files(self.values[own], self.suspects.errors[own], self.files[own], self.trend.spread)
        return stray[1:] if len(stray) == len(np.unique(self.files[own])) else stray

    def repeatable(self, among: Mask | None = None) -> list[int]:
        """Ordinary rows to repeat. Unless said otherwise they are the first hand-off's, so that no drift adds up."""
        if among is None:
            among = (self.hand_offs == self.hand_offs[0]) & ~np.isin(self.files, self._stray_files) & ~self.suspects.any
        expected, count = self.values - self.suspects.errors, repeats.repeat_count(self.software)
        return list(repeats.chosen(np.flatnonzero(among), self.rows.paths, self.values, expected, count).tolist())

    def _pairs(self, checks: Integers) -> tuple[Floats, Floats]:
        return self.values[self.checks.origins[checks]], self.checks.values[checks]

    @cached_property
    def _repeats(self) -> dict[int, Integers]:
        is_repeat, batches = self.checks.of_kind("repeat"), self.checks.batches
        return {int(batch): np.flatnonzero(is_repeat & (batches == batch)) for batch in np.unique(batches[is_repeat])}

    @cached_property
    def is_reproducible(self) -> bool:
        """Whether a seed names the random numbers."""
        return self.software.deterministic or any(repeats.are_same(*self._pairs(own)) for own in self._repeats.values())

    def change_in(self, batch: int) -> Change | None:
        if (own := self._repeats.get(batch)) is None:
            return None
        old, new = self._pairs(own)
        if repeats.have_changed(old, new, should_be_same=self.is_reproducible):
            return Change(batch, own)
        if repeats.are_same(old, new) or np.sign(old) @ np.sign(new) > 0 or self.is_new.all():
            return None
        inputs, before = self.rows.inputs, ~self.is_new
        expected = Trend.fit(inputs[before], self.values[before], self.hand_offs[before])(inputs[self.is_new])
        return Change(batch, own) if repeats.run_against(expected, self.values[self.is_new]) else None

    @cached_property
    def _checks_by_row(self) -> dict[tuple[int, CheckKind], list[int]]:
        found: dict[tuple[int, CheckKind], list[int]] = {}
        for check, key in enumerate(zip(self.checks.origins.tolist(), self.checks.kinds, strict=True)):
            found.setdefault(key, []).append(check)
        return found

    def _of_files(self) -> Verdict:
        for file in self._stray_files:
            rows = self.repeatable(self.files == file)
            asked = [self._checks_by_row.get((row, "sample"), []) for row in rows]
            if not any(asked):
                return Verdict(questions=[(row, "sample") for row in rows])
            latest = np.array([own[-1] for own in asked if own])
            if repeats.have_changed(*self._pairs(latest), should_be_same=self.is_reproducible):
                return Verdict(Change(int(self.checks.batches[latest[0]]), latest, file))
        return Verdict()

    def _is_alike(self, row: int, others: Floats) -> Mask:
        """Nearer to the suspect than to what was expected. An odd value must not pass for a jump that lies near it."""
        share = _ODD_LIKENESS if self.suspects.is_odd[row] else _LIKENESS
        return np.asarray(np.abs(others - self.values[row]) < share * abs(self.suspects.errors[row]))

    def _finding(self, row: int) -> _Finding:
        """What the row's own checks show."""
        found, value = self.suspects, self.values[row]
        again, near = (self.checks.values[self._checks_by_row.get((row, kind), [])] for kind in ("again", "near"))
        moves = bool((self._is_alike(row, near) & (near != value)).any())
        is_own_witness = self.is_replaced[row] and np.count_nonzero(again == value) == 1 and again[-1] == value
        if not len(again) or is_own_witness:
            return "unasked" if len(again) < _MOST_ASKED else "doubt"
        if again[-1] != value and (found.is_code[row] or not self._is_alike(row, again[-1])):
            return "unasked" if moves and len(again) == 1 and self.is_reproducible else self._of_one_that_has_gone(row)
        if found.is_absurd[row]:
            return "doubt"
        if again[-1] != value:
            return "true"
        if not len(near):
            return "unprobed"
        if len(np.unique(self.values)) <= _STEPPED_VALUES and not found.is_code[row]:
            return "true"
        if moves and not (found.is_odd[row] and value in near):
            return "true"
        may_be_bad_luck = self.software.deterministic and value not in near and len(again) == 1
        return "unasked" if may_be_bad_luck else "doubt"

    def _of_one_that_has_gone(self, row: int) -> _Finding:
        """With other random numbers each time, a rare path cannot come back, and must not be replaced."""
        found = self.suspects
        if self.is_reproducible or found.is_absurd[row] or (found.is_code[row] and found.is_wild[row]):
            return "doubt" if self.is_corrected[row] else "wrong"
        return "doubt" if found.is_odd[row] or abs(found.errors[row]) > _RARE_PATH * found.reaches[row] else "true"

    def _is_borne_out(self, cluster: Integers) -> bool:
        """By a scenario with two rows that have other seeds, and so other values, and are both wild."""
        found, is_repeat = self.suspects, self.rows.is_repeat()
        scenarios = np.unique(np.cumsum(~is_repeat)[cluster])
        if len(scenarios) >= _RUN and (scenarios[_RUN - 1 :] - scenarios[: 1 - _RUN] == _RUN - 1).any():
            return False
        is_plain = ~found.is_odd & (np.abs(found.errors) <= _PLAIN_JUMP * self.trend.spread)
        return any(
            self._is_alike(row, self.values[other]) and self.values[other] != self.values[row]
            for row in cluster[is_plain[cluster]].tolist()
            for other in (row - 1, row + 1)
            if other in range(len(is_repeat)) and is_repeat[max(row, other)] and not found.is_odd[other]
        )

    def _kinds_of_suspects(self) -> list[Integers]:
        """Rows that stand or fall together: those with one odd value, and the others of a cluster."""
        found = self.suspects
        kinds: dict[tuple[str, float], list[int]] = {}
        for row in np.flatnonzero(found.any).tolist():
            if found.is_odd[row] and not found.is_absurd[row]:
                key = "value", self.values[row]
            else:
                key = "absurd" if found.is_absurd[row] else "plain", found.clusters[row]
            kinds.setdefault(key, []).append(row)
        return [np.array(rows) for rows in kinds.values()]

    def _is_known(self, kind: Integers) -> bool:
        """Whether one of these rows is believed already. An earlier code may only have gone unnoticed in the noise."""
        earlier = kind[~self.is_new[kind]].tolist()
        if self.suspects.is_code[kind[0]]:
            earlier = [row for row in earlier if self._finding(row) == "true"]
        return bool(earlier or self.is_vouched[kind].any())

    def _of_rows(self) -> Verdict:
        has_had_faults = (self.is_replaced & self.is_new).any()  # each suspect must then come back itself
        replaced: dict[int, int] = {}
        doubted: list[int] = []
        questions: list[tuple[int, CheckKind]] = []
        for kind in self._kinds_of_suspects():
            findings = {row: self._finding(row) for row in kind[self.is_new[kind] & ~self.is_vouched[kind]].tolist()}
            rows = {name: [row for row, own in findings.items() if own == name] for name in {*findings.values()}}
            replaced |= {row: self._checks_by_row[row, "again"][-1] for row in rows.get("wrong", [])}
            unasked, unprobed = rows.get("unasked", []), rows.get("unprobed", [])
            is_believed = self._is_known(kind) or "true" in rows
            is_believed = is_believed or (not has_had_faults and self._is_borne_out(kind))
            if is_believed and not has_had_faults:
                continue
            if "doubt" in rows and not is_believed:
                doubted += [row for row in findings if row not in replaced]
                continue
            again = unasked if has_had_faults else evenly(np.array(unasked), _FIRST_ASKED).tolist()
            bare = [row for row in unprobed or again if (row, "near") not in self._checks_by_row]
            probed = [] if is_believed else evenly(np.array(bare), _FIRST_PROBED).tolist()
            questions += [(row, "again") for row in again] + [(row, "near") for row in probed]
        return Verdict(replaced=replaced) if replaced else Verdict(doubted=sorted(doubted), questions=questions)

    def verdict(self) -> Verdict:
        return self._of_files() or self._of_rows()

    def asked_again(self, row: int) -> float | None:
        asked = self._checks_by_row.get((row, "again"))
        return float(self.checks.values[asked[-1]]) if asked else None

    def second_thoughts(self, doubted: list[int]) -> list[tuple[int, CheckKind]]:
        """For a program that may have been mended: the rows on which a doubt rests."""
        return [(row, "again") for row in doubted if (row, "again") in self._checks_by_row]

    def value_at_base(self) -> tuple[float, float]:
        """And its standard error."""
        base = np.array([self.software.base[name] for name in self.software.drivers])
        is_ordinary = ~self.suspects.any
        return self.trend.at(base, self.rows.inputs[is_ordinary], self.values[is_ordinary])

    def other_level(self, stated: float) -> float | None:
        """The value in the base scenario, if the `stated` one seems to have another sign or unit."""
        found, error = self.value_at_base()
        allowed = max(_OTHER_LEVEL * max(abs(found), abs(stated)), self.trend.spread + _LEVEL_ERRORS * error)
        return found if abs(found - stated) > allowed else None

    def check_rows(self, row: int, kind: CheckKind, stream: str) -> Rows:
        """`stream` names the seeds that are not the row's own."""
        count = len(_STEPS) + (not self.software.deterministic) if kind == "near" else 1
        own = self.rows.take(np.full(count, row))
        fresh = seeds_at(int(own.seeds[0]), f"{stream}/{kind}", np.arange(count))
        if kind != "near":
            return Rows(own.inputs, own.paths, fresh if self.software.deterministic and kind == "again" else own.seeds)
        moves = np.array([len(np.unique(column[:1000])) > _STEPPED_VALUES for column in self.rows.inputs.T])
        ways = np.random.default_rng(own.seeds[0]).uniform(-1, 1, (count, len(moves)))[np.arange(count) // 2]
        steps = np.array([*_STEPS, 0.0][:count])
        moved = own.inputs + steps[:, None] * ways * self.trend.deviations * moves
        inputs = self.software.inputs(dict(zip(self.software.drivers, moved.T, strict=True)))
        return Rows(inputs, own.paths, np.where(self.software.deterministic | (steps == 0), fresh, own.seeds))
