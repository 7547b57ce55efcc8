"""Goes through a store's answers, hand-off by hand-off, until each is believed. Only then may a stage use it.

All that it knows is in the ledger, so a resumed run comes to the same verdicts.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from scrflow.pipeline.runtime.outside import refusals
from scrflow.pipeline.runtime.outside.sheet import Questions, Sheet
from scrflow.storage.requests import Answer, Check, Ledger, Replacement, Request
from scrflow.tasks.contract.software import Software
from scrflow.tasks.outside.rows import Rows
from scrflow.tasks.outside.verdict import Change, Evidence, Verdict

Ask = Callable[[Request, str], None]
"""Gets a request answered, or raises. The text says why it is made."""


class Review:
    def __init__(self, ledger: Ledger, software: Software, levels: Callable[[], Mapping[str, float]]) -> None:
        """`levels` gives what the job says of the value in the base scenario, by its key."""
        self._ledger, self._software, self._levels = ledger, software, levels
        self._earlier = set(ledger.requests)
        """The requests of earlier runs on this store. The user may have mended the program since."""
        self._repeats: tuple[Rows, tuple[Check, ...]] | None = None
        self.believed = 0
        """The last hand-off that is."""

    def with_repeats(self, requests: list[Request]) -> list[Request]:
        """A new hand-off's requests, with some earlier rows dealt among them."""
        if self._repeats is None:
            return requests
        (rows, checks), count = self._repeats, len(requests)
        hands = [np.arange(len(checks))[place::count] for place in range(count)]
        return [
            dataclasses.replace(
                own, rows=Rows.joined([own.rows, rows.take(hand)]), checks=tuple(checks[i] for i in hand)
            )
            for own, hand in zip(requests, hands, strict=True)
        ]

    def _is_whole(self, hand_off: int) -> bool:
        own = [request for request in self._ledger.requests.values() if request.hand_off == hand_off and request.own]
        return not any(self._ledger.lacking(request).any() for request in own)

    def catch_up(self, ask: Ask, *, is_all_in: bool = False) -> None:
        """A hand-off that lacks answers is judged with the next, unless no more are to come. Raises on a doubt."""
        last = self._ledger.last_hand_off
        for number in range(self.believed + 1, last + 1):
            if self._is_whole(number) or (is_all_in and number == last):
                hand_offs = range(self.believed + 1, number + 1)
                while not self._is_settled(Sheet(self._ledger, self._software, hand_offs), ask):
                    pass
                if self._is_whole(number) or is_all_in:
                    self.believed = number

    def _is_settled(self, sheet: Sheet, ask: Ask) -> bool:
        """Otherwise it has asked for something or replaced something, and must be called again."""
        if not sheet.ids or sheet.places[-1][0].hand_off not in sheet.hand_offs:
            return True
        if not self._have_not_changed(sheet, ask):
            return False
        for item, evidence in zip([None, *(self._software.items or ())], sheet.evidence, strict=False):
            if verdict := evidence.verdict():
                self._act(sheet, evidence, verdict, item, ask)
                return False
        if self._repeats is None:
            self._require_levels(sheet)
            if questions := sheet.repeats():
                self._repeats = sheet.rows_for(questions, "")
        return True

    def _may_be_mended(self, request: Request) -> bool:
        return self._software.command is not None and request.name in self._earlier

    def _have_not_changed(self, sheet: Sheet, ask: Ask) -> bool:
        """After a refusal, the next run tries the program on a few rows. If they are right again, it asks for all."""
        changes = {}
        for batch, (first, *_) in enumerate(sheet.batches):
            is_due = first.hand_off in sheet.hand_offs and not sheet.is_vouched(first)
            if is_due and (change := sheet.evidence[0].change_in(batch)):
                changes[batch] = change
        for batch, change in changes.items():
            if not self._may_be_mended(sheet.batches[batch][0]):
                raise self._refusal(sheet, change, sheet.batches[batch])
        refused = [request for batch in changes for request in sheet.batches[batch] if request.own]
        if refused and sheet.requests[-1].name in self._earlier:
            self._ask(sheet, [], "The last hand-off was refused", ask)
        elif refused:
            for request in refused:
                self._withdraw(request, np.ones(len(request.rows), bool))
        else:
            for batch in changes:
                sheet.leave_out(batch)
        return not refused

    def _refusal(self, sheet: Sheet, change: Change, requests: list[Request]) -> Exception:
        checks, first = sheet.evidence[0].checks, requests[0]
        origins = checks.origins[change.checks]
        pairs = [
            refusals.Pair(sheet.ids[row], sheet.evidence[0].values[row], request.id_of(place), checks.values[check])
            for row, check in zip(origins, change.checks, strict=True)
            for request, place in [sheet.check_places[check]]
        ]
        name = first.hand_off_name if first.own and change.file is None else first.name
        return refusals.changed(self._software, name, pairs, is_earlier_at_fault=change.file is not None)

    def _withdraw(self, request: Request, rows: NDArray[np.bool_]) -> None:
        none = np.full_like(self._ledger.columns(request), np.nan)
        self._ledger.put_answer(Answer(request, none, "", b"", replaces=Replacement(rows, "check", is_late=False)))

    def _act(self, sheet: Sheet, evidence: Evidence, verdict: Verdict, item: str | None, ask: Ask) -> None:
        if change := verdict.change:
            rows = np.flatnonzero(evidence.files == change.file)
            request = sheet.places[rows[0]][0]
            if not self._may_be_mended(sheet.batches[change.batch][0]):
                raise self._refusal(sheet, change, [request])
            self._withdraw(request, np.isin(np.arange(len(request.rows)), [sheet.places[row][1] for row in rows]))
        elif verdict.replaced:
            self._replace(sheet, verdict.replaced)
        elif verdict.doubted and not self._may_be_mended(sheet.requests[-1]):
            expected = evidence.values - evidence.suspects.errors
            doubts = [
                refusals.Doubt(sheet.ids[row], evidence.values[row], expected[row], evidence.asked_again(row))
                for row in verdict.doubted
            ]
            raise refusals.doubted(self._software, doubts, item)
        else:
            questions = [*verdict.questions, *evidence.second_thoughts(verdict.doubted)]
            values = {sheet.ids[row]: float(evidence.values[row]) for row, _ in sorted(questions)}
            self._ask(sheet, questions, refusals.unusual(values, is_file=questions[0][1] == "sample"), ask)

    def _replace(self, sheet: Sheet, replaced: Mapping[int, int]) -> None:
        ledger, moves = self._ledger, dict[tuple[Request, Request], list[tuple[int, int]]]()
        for row, check in replaced.items():
            (request, place), (source, at) = sheet.places[row], sheet.check_places[check]
            moves.setdefault((request, source), []).append((place, at))
        for (request, source), pairs in moves.items():
            places, ats = np.array(pairs).T
            columns = np.full_like(ledger.columns(request), np.nan)
            columns[places] = ledger.columns(source)[ats]
            replaces = Replacement(~np.isnan(columns[:, 0]), "check", ledger.last_hand_off >= sheet.hand_offs.stop)
            answer = ledger.of(source)[-1]
            ledger.put_answer(Answer(request, columns, answer.file, answer.data, answer.program, replaces=replaces))

    def _ask(self, sheet: Sheet, questions: Questions, why: str, ask: Ask) -> None:
        last = sheet.requests[-1]
        if self._software.exchange and not last.own and self._ledger.lacking(last).any():
            return ask(last, why)
        request = dataclasses.replace(last, part=last.part + 1)
        rows, checks = sheet.rows_for([*questions, *sheet.repeats()], str(request.order))
        return ask(dataclasses.replace(request, rows=rows, checks=checks), why)

    def _require_levels(self, sheet: Sheet) -> None:
        for key, stated in self._levels().items():
            if key not in self._software.vouched and (found := sheet.evidence[0].other_level(stated)) is not None:
                raise refusals.other_level(self._software, key, stated, found)
