"""Takes users' files of answers into the store. A value that differs from the stored one is a correction."""

import contextlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.samples.answers import FileAnswers, read_answers
from scrflow.storage.readers.samples.funds import Expected
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT
from scrflow.storage.readers.text import read_bytes
from scrflow.storage.request_files import read_results
from scrflow.storage.store.requests import Answer, Ledger, Replacement, Request
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_SAVED_AGAIN = 1e-6  # relative; a spreadsheet writes fewer digits than it read


def differ(columns: Floats, others: Floats) -> NDArray[np.bool_]:
    """By row. False where either has no value. Rows with other funds differ, whatever their sums."""
    if columns.shape != others.shape:
        return np.asarray(~np.isnan(columns[:, 0] + others[:, 0]))
    return np.asarray((np.abs(columns - others) > _SAVED_AGAIN * np.abs(others)).any(axis=1))


def last_version(ledger: Ledger, request: Request, file: str) -> bytes | None:
    return next((answer.data for answer in reversed(ledger.of(request)) if answer.file == file), None)


def _refuse_cut(path: Path, reading: FileAnswers) -> None:
    raise InputError(
        f"{path} ends with no line end, in the value of {reading.named([reading.cut or ''])}. "
        "If that value is whole, add a line end after it."
    )


def _put(ledger: Ledger, answer: Answer, withdrawn: NDArray[np.bool_], vouched: Collection[str]) -> None:
    """A row that is as it was in this file's last version corrects nothing, since it may have been corrected since."""
    request, columns = answer.request, answer.columns
    lacking, replaced = ledger.lacking(request), differ(columns, ledger.columns(request)) | withdrawn
    if not ledger.breakdown.is_all_of(answer.breakdown):  # the stored values lack a fund or simulations
        replaced = ~np.isnan(answer.values)
    elif (before := last_version(ledger, request, answer.file)) is not None:
        with contextlib.suppress(InputError):  # it may lack a fund, or be of format 2 and refused now
            earlier = read_results(request, answer.file, before, ledger.breakdown, vouched)
            is_blank_as_before = withdrawn & np.isin(request.ids, [*earlier.unread])
            if earlier.columns.shape == columns.shape:
                replaced &= (columns != earlier.columns).any(axis=1) & ~is_blank_as_before
    replaced &= ~lacking
    replaces = Replacement(replaced, "user") if replaced.any() else None
    used = np.where((lacking | replaced)[:, None], columns, np.nan)
    ledger.put_answer(replace(answer, columns=used, replaces=replaces))


def take_results(ledger: Ledger, request: Request, paths: list[Path], vouched: Collection[str]) -> None:
    """Those of the files that are new, or have changed."""
    read: list[tuple[Path, bytes, FileAnswers]] = []
    for path in paths:
        if (data := read_bytes(path, "file of results", FILE_BYTES_LIMIT)) == last_version(ledger, request, path.name):
            continue
        reading = read_results(request, str(path), data, read[-1][2].breakdown if read else ledger.breakdown, vouched)
        if reading.cut and not ledger.lacking(request)[request.ids.index(reading.cut)]:
            _refuse_cut(path, reading)
        for other, _, earlier in read:
            if (rows := np.flatnonzero(differ(reading.columns, earlier.columns))).size:
                raise InputError(f'{other} and {path} give "{request.ids[rows[0]]}" two values. Keep one of them.')
        read.append((path, data, reading))
    for path, data, reading in read:
        answer = Answer(request, reading.columns, path.name, data, breakdown=reading.breakdown)
        _put(ledger, answer, np.zeros(len(request.rows), bool), vouched)


def take_corrections(ledger: Ledger, folder: Path, name: str, vouched: Collection[str]) -> None:
    """A file of model.corrections, with rows of any requests. One with no number is asked for again."""
    path, requests = folder / Path(name).expanduser(), ledger.in_order()
    if not path.exists() and any(answer.file == name for answer in ledger.answers):
        return  # the store has it
    if not requests:
        raise InputError(f"model.corrections: this store has asked for nothing that {name} could correct. Remove it.")
    data, first = read_bytes(path, "file of corrections", FILE_BYTES_LIMIT), requests[0]
    ids = [own for request in requests for own in request.ids]
    paths = np.concatenate([request.rows.paths for request in requests])
    expected = Expected(first.layout, ledger.breakdown, not ledger.breakdown, paths, vouched)
    reading = read_answers(str(path), data, ids, f"{first.run}-", first.headings, expected, only_these=True)
    if reading.cut:
        _refuse_cut(path, reading)
    if partial := [own for own in reading.faults if own not in reading.unread]:
        raise InputError(
            f"{path} has only some of the rows of {reading.named(partial)}. A correction replaces an id as a whole, "
            "so give all of its rows, the right ones too."
        )
    ends = np.cumsum([len(request.rows) for request in requests])[:-1]
    is_blank = np.isin(ids, [*reading.unread])
    for request, columns, withdrawn in zip(
        requests, np.split(reading.columns, ends), np.split(is_blank, ends), strict=True
    ):
        if (withdrawn.any() or not np.isnan(columns).all()) and data != last_version(ledger, request, name):
            _put(ledger, Answer(request, columns, name, data, breakdown=reading.breakdown), withdrawn, vouched)
