"""Goes through a store's answers, hand-off by hand-off, until each is believed. Only then may a stage use it.

All that it knows is in the ledger, so a resumed run comes to the same verdicts.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.runtime.outside import refusals
from scrflow.pipeline.runtime.outside.sheet import Questions, Sheet
from scrflow.storage.store.requests import Answer, Check, Ledger, Replacement, Request
from scrflow.tasks.arrays import Integers
from scrflow.tasks.outside import changes
from scrflow.tasks.outside.evidence import Evidence
from scrflow.tasks.outside.file_checks import first_checks
from scrflow.tasks.outside.rows import CheckKind, Rows
from scrflow.tasks.outside.trend import Trend
from scrflow.tasks.outside.verdict import Inquiry

Ask = Callable[[Request, str], None]
"""Gets a request answered, or raises. The text says why it is made."""


class Review:
    def __init__(self, ledger: Ledger, problem: Problem) -> None:
        valuer = problem.valuer
        assert valuer.software is not None
        self._ledger, self._software, self._drivers = ledger, valuer.software, problem.drivers.requested
        self._value0, self._fitting = problem.value0, valuer.held.fitting if valuer.held else None
        self._earlier = set(ledger.requests)
        """The requests of earlier runs on this store. The user may have mended the program since."""
        self._repeats: tuple[Rows, tuple[Check, ...]] | None = None
        self.believed = 0
        """The last hand-off that is."""

    def with_repeats(self, requests: list[Request]) -> list[Request]:
        """A new hand-off's requests, each with its share of the repeats at the end."""
        if self._repeats is None:
            return requests if self.believed else self._with_first_checks(requests)
        rows, checks = self._repeats
        hands = [np.arange(len(checks))[place :: len(requests)] for place in range(len(requests))]
        return [
            dataclasses.replace(
                request, rows=Rows.joined([request.rows, rows.take(hand)]), checks=tuple(checks[row] for row in hand)
            )
            for request, hand in zip(requests, hands, strict=True)
        ]

    def _with_first_checks(self, requests: list[Request]) -> list[Request]:
        if (source := self._software.economy) is None:
            return requests
        first, *others = requests
        rows, about = first_checks(source, first.rows, by_hand=bool(self._software.exchange))
        checks = tuple(Check(first.id_of(row), kind) for row, kind in about)
        return [dataclasses.replace(first, rows=Rows.joined([first.rows, rows]), checks=checks), *others]

    def _is_whole(self, hand_off: int) -> bool:
        own = [request for request in self._ledger.requests.values() if request.hand_off == hand_off and request.own]
        return not any(self._ledger.lacking(request).any() for request in own)

    def catch_up(self, ask: Ask, *, is_all_in: bool = False) -> None:
        """A hand-off that lacks answers is judged with the next, unless no more are to come. Raises on a doubt."""
        last = self._ledger.last_hand_off
        for number in range(self.believed + 1, last + 1):
            if self._is_whole(number) or (is_all_in and number == last):
                hand_offs = range(self.believed + 1, number + 1)
                while not self._is_settled(Sheet(self._ledger, self._software, self._drivers, hand_offs), ask):
                    pass
                if self._is_whole(number) or is_all_in:
                    self.believed = number

    def _is_settled(self, sheet: Sheet, ask: Ask) -> bool:
        """Otherwise it has asked for something or replaced something, and must be called again."""
        if not sheet.ids or sheet.places[-1][0].hand_off not in sheet.hand_offs:
            return True
        if not (self._is_as_before(sheet, ask) and self._is_of_one_piece(sheet, ask)):
            return False
        if not self._has_no_suspects(sheet, ask):
            return False
        if self._repeats is None:
            self._require_agreement(sheet.evidence)
            if questions := sheet.repeats():
                self._repeats = sheet.rows_for(questions, "")
        return True

    def _may_be_mended(self, request: Request) -> bool:
        return self._software.command is not None and request.name in self._earlier

    def _is_as_before(self, sheet: Sheet, ask: Ask) -> bool:
        """After a refusal, the next run tries the program on a few rows. If they are right again, it asks for all."""
        changed = set()
        for batch, (first, *_) in enumerate(sheet.batches):
            is_due = first.hand_off in sheet.hand_offs and not sheet.is_vouched(first)
            if is_due and (checks := changes.changed_repeats(sheet.evidence, batch)) is not None:
                if not self._may_be_mended(first):
                    name = first.hand_off_name if first.own else first.name
                    raise refusals.changed(self._software, name, self._pairs(sheet, checks))
                changed.add(batch)
        refused = [request for batch in changed for request in sheet.batches[batch] if request.own]
        if refused and sheet.requests[-1].name in self._earlier:
            self._ask(sheet, sheet.repeats(), "The last hand-off was refused", ask)
        elif refused:
            self._withdraw(refused)
        elif changed:
            sheet.leave_out(changed)
        return not refused

    def _is_of_one_piece(self, sheet: Sheet, ask: Ask) -> bool:
        """Within a hand-off, the software as it now is tells which part is wrong."""
        evidence = sheet.evidence
        wanted, checks = changes.sampled(evidence)
        if wanted:
            questions: Questions = [(row, "sample") for row in wanted]
            repeats = [] if evidence.is_new.all() else sheet.repeats()
            self._ask(sheet, [*questions, *repeats], "Some answers are out of line with the others", ask)
        elif checks is not None:
            wrong = list(dict.fromkeys(sheet.places[row][0] for row in evidence.checks.origins[checks]))
            if not all(map(self._may_be_mended, wrong)):
                raise refusals.mixed(self._software, wrong[0].hand_off_name, self._pairs(sheet, checks))
            self._withdraw(wrong)
        return not wanted and checks is None

    def _has_no_suspects(self, sheet: Sheet, ask: Ask) -> bool:
        """What any column leaves in doubt goes into one request."""
        questions, values = dict[tuple[int, CheckKind], None](), dict[str, float]()
        for line, evidence in sheet.by_column():
            verdict = (inquiry := Inquiry(evidence)).verdict()
            if verdict.replaced:
                self._replace(sheet, verdict.replaced)
                return False
            if verdict.doubted and not self._may_be_mended(sheet.requests[-1]):
                expected = evidence.values - evidence.suspects.errors
                doubts = [
                    refusals.DoubtedRow(
                        sheet.ids[row], evidence.values[row], expected[row], inquiry.checked(row, "again")
                    )
                    for row in verdict.doubted
                ]
                raise refusals.doubted(self._software, doubts, line)
            anew: Questions = [(row, "again") for row in verdict.doubted if len(inquiry.checked(row, "again"))]
            questions |= dict.fromkeys(own := [*verdict.questions, *anew])
            for row, _ in sorted(own):
                values.setdefault(sheet.ids[row], float(evidence.values[row]))
        if questions:
            self._ask(sheet, [*questions, *sheet.repeats()], refusals.unusual(values), ask)
        return not questions

    @staticmethod
    def _pairs(sheet: Sheet, checks: Integers) -> list[refusals.Pair]:
        olds, news = sheet.evidence.pairs(checks)
        old_ids = [sheet.ids[row] for row in sheet.evidence.checks.origins[checks]]
        new_ids = [request.id_of(row) for request, row in (sheet.check_places[check] for check in checks)]
        return [refusals.Pair(*pair) for pair in zip(old_ids, olds.tolist(), new_ids, news.tolist(), strict=True)]

    def _withdraw(self, requests: list[Request]) -> None:
        for request in requests:
            replaces = Replacement(~self._ledger.lacking(request), "check")
            none = np.full_like(self._ledger.columns(request), np.nan)
            self._ledger.put_answer(Answer(request, none, "", b"", replaces=replaces, breakdown=self._ledger.breakdown))

    def _replace(self, sheet: Sheet, replaced: Mapping[int, int]) -> None:
        ledger, moves = self._ledger, dict[tuple[Request, Request], list[tuple[int, int]]]()
        for row, check in replaced.items():
            (request, place), (source, at) = sheet.places[row], sheet.check_places[check]
            moves.setdefault((request, source), []).append((place, at))
        for (request, source), pairs in moves.items():
            places, ats = np.array(pairs).T
            columns = np.full_like(ledger.columns(request), np.nan)
            columns[places] = ledger.columns(source)[ats]
            replaces = Replacement(~np.isnan(columns[:, 0]), "check")
            answer = ledger.of(source)[-1]
            file = answer.file, answer.data, answer.program
            ledger.put_answer(Answer(request, columns, *file, replaces=replaces, breakdown=ledger.breakdown))

    def _ask(self, sheet: Sheet, questions: Questions, why: str, ask: Ask) -> None:
        last = sheet.requests[-1]
        if self._software.exchange and not last.own and self._ledger.lacking(last).any():
            return ask(last, why)
        request = dataclasses.replace(last, part=last.part + 1, breakdown=self._ledger.breakdown)
        rows, checks = sheet.rows_for(questions, str(request.order))
        return ask(dataclasses.replace(request, rows=rows, checks=checks, is_mixed=False), why)

    def _require_agreement(self, evidence: Evidence) -> None:
        """With what the job itself says of the values."""
        software, value0, fitting = self._software, self._value0, self._fitting
        if value0 is not None and "value0" not in software.vouched:
            self._require_level(evidence, "value0", value0)
        if fitting is None or fitting.values is None or "fitting" in software.vouched:
            return
        inputs = np.column_stack([fitting.state[name] for name in self._drivers.base])
        trend = Trend.fit(inputs, fitting.values, np.ones(len(inputs), np.int64))
        self._require_level(evidence, "fitting", trend.at(evidence.base, inputs, fitting.values)[0])
        if (
            drift := changes.Drift.of(inputs, fitting.values, evidence.rows.inputs, evidence.values)
        ) and drift.is_scaled:
            raise refusals.disagreement(software, "fitting", "move with the drivers quite otherwise than the values of")

    def _require_level(self, evidence: Evidence, key: str, stated: float) -> None:
        if (found := changes.other_level(evidence, stated)) is not None:
            text = f"put the base scenario at about {found:.4g}, and not at the {stated:.6g} of"
            raise refusals.disagreement(self._software, key, text)
