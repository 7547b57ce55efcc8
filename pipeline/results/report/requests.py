"""The audit trail's tables of what outside software was asked, and what it answered."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from scrflow.pipeline.results.report.tables import PageTable
from scrflow.storage.request_files import request_csv
from scrflow.storage.store.manifest import digest
from scrflow.storage.store.requests import CORRECTED, Ledger, Request
from scrflow.storage.store.run_store import RunStore

_MOST_SHOWN = 300


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value


def _corrections(ledger: Ledger, request: Request) -> Iterator[list[Any]]:
    values = np.full(len(request.rows), np.nan)
    for answer in ledger.of(request):
        if answer.replaces:
            for row in np.flatnonzero(answer.replaces.rows).tolist():
                was, now = _number(float(values[row])), _number(float(answer.values[row]))
                yield [request.id_of(row), was, now, answer.replaces.by, answer.file, _time(answer.received)]
            values[answer.replaces.rows] = np.nan
        values = np.where(np.isnan(values), answer.values, values)


def _time(received: str) -> str:
    return received[:19].replace("T", " ")


def _cells(rows: list[list[Any]]) -> list[list[str]]:
    def cell(own: object) -> str:
        return "" if own is None else f"{own:.9g}" if isinstance(own, float) else str(own)

    return [[cell(own) for own in row] for row in rows[:_MOST_SHOWN]]


def _correction_tables(store: RunStore, ledger: Ledger, requests: list[Request]) -> Iterator[PageTable]:
    if rows := [row for request in requests for row in _corrections(ledger, request)]:
        headings = ["id", "was", "is", "by", "file", "received (UTC)"]
        note = "By the user, or by a check that asked for the row again. One with no new value was requested anew."
        yield PageTable("Corrected answers", headings, rows, _cells(rows), note)
    results = [part.result for part in store.manifest.superseded if part.result and part.corrections == [CORRECTED]]
    if rows := [[number, found["scr"], *found["interval"]] for number, found in enumerate(results, start=1)]:
        note = "They rested on answers that have since been corrected."
        yield PageTable("Withdrawn results", ["result", "SCR", "from", "to"], rows, _cells(rows), note)


def request_tables(store: RunStore) -> Iterator[PageTable]:
    ledger = Ledger(store.files)
    ledger.refresh()
    requests = ledger.in_order()
    if not (requests := [request for request in requests if ledger.of(request)]):
        return
    asked: list[list[Any]] = [
        [r.name, r.hand_off, len(r.rows), int(r.rows.paths.sum()), digest(request_csv(r))] for r in requests
    ]
    cells = [[name, str(hand_off), f"{rows:,}", f"{paths:,}", sha256] for name, hand_off, rows, paths, sha256 in asked]
    note = "Each request that the software answered, with the digest of its file. The CSV file lists them all."
    yield PageTable(
        "Requests", ["request", "hand-off", "rows", "paths", "SHA-256"], asked, cells[:_MOST_SHOWN], note, "digests"
    )

    answers = [
        [
            answer.file,
            int(np.isfinite(answer.values).sum()),
            _time(answer.received),
            digest(answer.data),
        ]
        for request in requests
        for answer in ledger.of(request)
        if answer.file
    ]
    note = "The store holds each file to the byte. Rows that one left without a number were asked for again."
    yield PageTable(
        "Answers", ["file", "rows used", "received (UTC)", "SHA-256"], answers, _cells(answers), note, "digests"
    )
    yield from _correction_tables(store, ledger, requests)

    versions = [list(mark) for mark in dict.fromkeys(m for answer in ledger.answers for m in answer.program.items())]
    if versions:
        note = "The files that the command names, as they were when it answered. A large one has its size and time."
        yield PageTable("Program", ["file", "SHA-256"], versions, versions, note, "digests")

    rows = (
        [*row, *map(_number, values[1:]), _number(values[0])]
        for request in requests
        for row, values in zip(request.cells(), ledger.columns(request).tolist(), strict=True)
    )
    checks = [[r.id_of(row), *check] for r in requests for row, check in enumerate(r.checks, start=r.own)]
    if checks:
        yield PageTable.download("Rows that check others", ["id", "checks", "kind"], checks)
    first = requests[0]
    items = list(first.items) if first.items and len(first.items) > 1 else []
    yield PageTable.download("Every row and its value", [*first.headings, *items, "value"], rows)
