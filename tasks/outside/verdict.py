"""Whether to believe the suspects among a hand-off's answers, and what to ask the software in order to know.

A true loss comes back when its row is asked for again, and moves a little when the scenario does. A passing fault
does not come back, and an error code does not move.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.doubts.places import RowPlaces
from scrflow.tasks.doubts.signs import Mask
from scrflow.tasks.outside.evidence import STEPPED_VALUES, Evidence
from scrflow.tasks.outside.rows import CheckKind
from scrflow.tasks.outside.trend import evenly

_FIRST_ASKED, _FIRST_PROBED = 8, 2  # suspects of a kind that are asked for again, and those with neighbours too
_MOST_ASKED = 4  # times, of a row that gives another wild value each time
_LIKENESS, _CLOSE_LIKENESS = 0.5, 0.1  # shares of a suspect's error
_RARE_PATH = 12  # times the largest ordinary error: what a heavy tail may give, if no seed can bring it back

_Finding = Literal["true", "wrong", "lost", "doubt", "unasked", "unprobed"]
"""A `wrong` value has given way to another. A `lost` one has too, and nothing shows which is right."""


@dataclass
class Verdict:
    """All empty if the answers are believed."""

    replaced: dict[int, int] = field(default_factory=dict)
    """A wrong row, and the check that has its right value."""
    doubted: list[int] = field(default_factory=list)
    questions: list[tuple[int, CheckKind]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.replaced or self.doubted or self.questions)


class Inquiry:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._values, self._found = evidence, evidence.values, evidence.suspects
        self._checks: dict[tuple[int, CheckKind], list[int]] = {}
        for check, key in enumerate(zip(evidence.checks.origins.tolist(), evidence.checks.kinds, strict=True)):
            self._checks.setdefault(key, []).append(check)

    def checked(self, row: int, kind: CheckKind) -> Floats:
        return self._evidence.checks.values[self._checks.get((row, kind), [])]

    def _is_alike(self, row: int, others: Floats, *, closely: bool) -> Mask:
        """Nearer to the suspect than to what was expected."""
        share = _CLOSE_LIKENESS if closely else _LIKENESS
        return np.asarray(np.abs(others - self._values[row]) < share * abs(self._found.errors[row]))

    def _finding(self, row: int) -> _Finding:
        """What the row's own checks show."""
        evidence, found, value = self._evidence, self._found, self._values[row]
        again, near = self.checked(row, "again"), self.checked(row, "near")
        is_own_witness = evidence.is_replaced[row] and np.count_nonzero(again == value) == 1 and again[-1] == value
        if not len(again) or is_own_witness:
            return "unasked" if len(again) < _MOST_ASKED else "lost"
        moves = (self._is_alike(row, near, closely=found.is_odd[row]) & (near != value)).any()
        is_alike = self._is_alike(row, again[-1], closely=evidence.is_reproducible) and not found.is_code[row]
        if again[-1] != value and not is_alike:
            may_be_the_checks_fault = moves and len(again) == 1 and evidence.is_reproducible
            return "unasked" if may_be_the_checks_fault else self._of_one_that_has_gone(row)
        if found.is_absurd[row]:
            return "doubt"
        if not len(near):
            return "unprobed"
        if moves and not (found.is_odd[row] and value in near):
            return "true"
        if len(np.unique(self._values)) <= STEPPED_VALUES and not found.is_code[row]:
            return "true"
        may_be_bad_luck = evidence.software.deterministic and value not in near and len(again) == 1
        return "unasked" if may_be_bad_luck else "doubt"

    def _of_one_that_has_gone(self, row: int) -> _Finding:
        """With other random numbers each time, a rare path cannot come back, and must not be replaced."""
        found = self._found
        is_no_loss = found.is_absurd[row] or (found.is_code[row] and abs(self._values[row]) > 1)
        if self._evidence.is_reproducible or is_no_loss:
            return "lost" if self._evidence.is_corrected[row] else "wrong"
        return "lost" if found.is_odd[row] or abs(found.errors[row]) > _RARE_PATH * found.reaches[row] else "true"

    def _kinds(self) -> list[Integers]:
        """Suspects that stand or fall together: those with one odd value, and the others of a cluster."""
        found, kinds = self._found, dict[tuple[str, float], list[int]]()
        for row in np.flatnonzero(found.any).tolist():
            if found.is_odd[row] and not found.is_absurd[row]:
                key = "value", self._values[row]
            else:
                key = "absurd" if found.is_absurd[row] else "plain", found.clusters[row]
            kinds.setdefault(key, []).append(row)
        return [np.array(rows) for rows in kinds.values()]

    @cached_property
    def _scenarios(self) -> tuple[Integers, RowPlaces]:
        """Each row's, and where they lie."""
        inputs, scenarios = np.unique(self._evidence.rows.inputs, axis=0, return_inverse=True)
        return scenarios.ravel(), RowPlaces(inputs[:, np.ptp(inputs, axis=0) > 0].T)

    def _in_one_region(self, kind: Integers) -> Mask:
        """Which of them lie in a corner of the drivers, as on a true jump. A passing fault hits rows anywhere."""
        inputs = self._evidence.rows.inputs
        scenarios, places = self._scenarios
        if len(own := np.unique(scenarios[kind])) < 2:
            return np.zeros(len(kind), bool)
        return places.lie_with(own, inputs[kind][:, np.ptp(inputs, axis=0) > 0].T)

    def _has_twins(self, rows: Integers) -> bool:
        """Whether two rows of one scenario, with other seeds and so other values, both show the loss."""
        rows = rows[~self._found.is_odd[rows]]
        seconds = rows[self._evidence.rows.is_repeat()[rows] & np.isin(rows - 1, rows)]
        return bool((self._values[seconds] != self._values[seconds - 1]).any())

    def _is_known(self, kind: Integers) -> bool:
        """Whether one of these rows is believed already. An earlier code may only have gone unnoticed in the noise."""
        earlier = kind[~self._evidence.is_new[kind]].tolist()
        if self._found.is_code[kind[0]]:
            earlier = [row for row in earlier if self._finding(row) == "true"]
        return bool(earlier)

    def _judge(self, kind: Integers, verdict: Verdict, *, has_had_faults: bool) -> None:
        """After a fault, each suspect must come back itself. Otherwise a few speak for the others."""
        if not (is_new := self._evidence.is_new[kind]).any():
            return
        findings = {row: self._finding(row) for row in kind[is_new].tolist()}
        rows = {name: [row for row, own in findings.items() if own == name] for name in {*findings.values()}}
        is_vouched = self._evidence.is_vouched
        verdict.replaced |= {
            row: self._checks[row, "again"][-1] for row in rows.get("wrong", []) if not is_vouched[row]
        }
        if is_vouched[kind].any():
            return
        at_home = kind[:0] if has_had_faults else kind[self._in_one_region(kind)]
        is_believed = "true" in rows or self._is_known(kind) or self._has_twins(at_home)
        if not is_believed and ("lost" in rows or "doubt" in rows):
            verdict.doubted += [row for row in findings if row not in verdict.replaced]
            return
        verdict.doubted += rows.get("lost", [])
        unasked = np.array(rows.get("unasked", []), np.int64)
        if is_believed and not has_had_faults:
            is_sampled = any((row, "again") in self._checks for row in findings)
            unasked = unasked[:0] if is_sampled else np.setdiff1d(unasked, at_home)
        again = (unasked if has_had_faults else evenly(unasked, _FIRST_ASKED)).tolist()
        bare = [row for row in rows.get("unprobed", again) if (row, "near") not in self._checks and not is_believed]
        verdict.questions += [(row, "again") for row in again]
        verdict.questions += [(row, "near") for row in evenly(np.array(bare), _FIRST_PROBED).tolist()]

    def verdict(self) -> Verdict:
        verdict, has_had_faults = Verdict(), bool((self._evidence.is_replaced & self._evidence.is_new).any())
        for kind in self._kinds():
            self._judge(kind, verdict, has_had_faults=has_had_faults)
        return Verdict(replaced=verdict.replaced) if verdict.replaced else verdict
