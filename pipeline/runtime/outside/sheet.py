"""A ledger's answers laid out as arrays, to be judged."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.store.requests import Check, Ledger, Request
from scrflow.tasks.arrays import Floats
from scrflow.tasks.doubts.signs import Mask
from scrflow.tasks.drivers.space import DriverSpace
from scrflow.tasks.items import Line
from scrflow.tasks.outside.evidence import Checks, Evidence
from scrflow.tasks.outside.rows import CheckKind, Rows
from scrflow.tasks.outside.software import Software

Questions = Sequence[tuple[int, CheckKind]]
Place = tuple[Request, int]

_LARGEST = 1e100  # its square is still a number


class Sheet:
    """The answered rows of the `hand_offs` under review, and of those before them."""

    def __init__(self, ledger: Ledger, software: Software, drivers: DriverSpace, hand_offs: range) -> None:
        self._ledger, self._software, self._drivers, self.hand_offs = ledger, software, drivers, hand_offs
        self.requests = [request for request in ledger.in_order() if request.hand_off < hand_offs.stop]
        self._answered = {request: np.flatnonzero(~ledger.lacking(request)[: request.own]) for request in self.requests}
        self.places: list[Place] = [(own, row) for own, rows in self._answered.items() for row in rows.tolist()]
        self.ids = [request.id_of(row) for request, row in self.places]
        by_batch = itertools.groupby(self.requests, lambda request: request.hand_off if request.own else request.order)
        self.batches = [list(requests) for _, requests in by_batch]
        """Requests whose check rows are judged together: a hand-off's own, or one that only checks."""
        self.check_places: list[Place] = []
        self._left_out: set[int] = set()

    def is_vouched(self, request: Request) -> bool:
        return not self._software.vouched.isdisjoint({request.name, request.hand_off_name})

    def leave_out(self, batches: set[int]) -> None:
        self._left_out = batches
        for name in ("_checks", "evidence"):
            vars(self).pop(name, None)

    def _gathered(self, of_request: Callable[[Request], NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([of_request(request)[rows] for request, rows in self._answered.items()])

    @cached_property
    def _columns(self) -> Floats:
        return self._gathered(self._ledger.columns).clip(-_LARGEST, _LARGEST)

    @cached_property
    def _checks(self) -> tuple[Checks, Floats]:
        """And their columns. A request that only checks counts once it is answered whole."""
        rows_by_id, found, self.check_places = {own: row for row, own in enumerate(self.ids)}, [], []
        for batch, requests in enumerate(self.batches):
            for request in requests:
                columns = self._ledger.columns(request)
                if batch in self._left_out or (not request.own and np.isnan(columns).any()):
                    continue
                for row, check in enumerate(request.checks, start=request.own):
                    if check.of in rows_by_id and not np.isnan(columns[row, 0]):
                        found.append((rows_by_id[check.of], batch, check.kind, columns[row]))
                        self.check_places.append((request, row))
        origins, batches = np.array([own[:2] for own in found], np.int64).reshape(-1, 2).T
        columns = np.array([own[3] for own in found]).reshape(-1, self._columns.shape[1]).clip(-_LARGEST, _LARGEST)
        return Checks(origins, [own[2] for own in found], columns[:, 0], batches), columns

    def _marked(self, is_so: Callable[[Request], Mask | bool]) -> Mask:
        """Never the rows of a request that the user has vouched for."""
        return self._gathered(lambda own: np.full(len(own.rows), not self.is_vouched(own)) & is_so(own))

    @cached_property
    def evidence(self) -> Evidence:
        """Of the value."""
        ledger = self._ledger
        hand_offs = np.array([request.hand_off for request, _ in self.places])
        is_corrected = self._gathered(lambda request: ledger.replaced(request, "user"))
        is_replaced = self._gathered(lambda request: ledger.replaced(request, "check"))
        guarded = {request.hand_off for request in self.requests if request.own and request.checks}
        return Evidence(
            software=self._software,
            drivers=self._drivers,
            rows=Rows.joined([request.rows.take(rows) for request, rows in self._answered.items()]),
            values=self._columns[:, 0],
            hand_offs=hand_offs,
            is_new=hand_offs >= self.hand_offs.start,
            is_mixed=self._marked(lambda request: request.is_mixed),
            is_retried=self._marked(lambda request: ledger.sources(request) > 0) & ~is_corrected & ~is_replaced,
            is_unguarded=self._marked(lambda request: request.hand_off not in guarded),
            is_vouched=np.array([own in self._software.vouched for own in self.ids]),
            is_corrected=is_corrected,
            is_replaced=is_replaced,
            checks=self._checks[0],
        )

    def by_column(self) -> Iterator[tuple[Line | None, Evidence]]:
        """Of the value, and of each item in each fund if there are several: a fault in one is hidden in their sum."""
        yield None, self.evidence
        checks, of_checks = self._checks
        lines = self.requests[0].layout.lines(self._ledger.breakdown)
        for line, own, checked in zip(lines, self._columns.T[1:], of_checks.T[1:], strict=False):
            if np.ptp(own):
                own_checks = dataclasses.replace(checks, values=checked)
                yield (
                    line,
                    dataclasses.replace(self.evidence, values=own.copy(), checks=own_checks, whole=self.evidence),
                )

    def repeats(self) -> Questions:
        return [(row, "repeat") for row in self.evidence.repeatable()]

    def rows_for(self, questions: Questions, stream: str) -> tuple[Rows, tuple[Check, ...]]:
        """`stream` names any new seeds."""
        parts, checks = [], list[Check]()
        for row, kind in questions:
            parts.append(self.evidence.check_rows(row, kind, stream))
            checks += [Check(self.ids[row], kind)] * len(parts[-1])
        return Rows.joined(parts), tuple(checks)
