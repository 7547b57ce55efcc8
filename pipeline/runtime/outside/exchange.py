"""Hands requests to a person, through a folder, and takes the answers that they leave there."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from scrflow.pipeline.runtime.outside.corrections import take_results
from scrflow.storage.readers.samples.answers import Reading
from scrflow.storage.store.requests import Ledger, Request
from scrflow.tasks.errors import InputError

WAITING = "waiting for answers"
"""The store's decision that holds the `Awaited`, while a run waits."""


class Awaited(TypedDict):
    request: str
    results: str
    rows: int
    paths: int
    columns: NotRequired[list[str]]
    """Of the answer, if they are not just `value`."""


def instructions(awaited: Awaited) -> str:
    *others, last = "id", *awaited.get("columns", ["value"])
    return (
        f"Waiting for answers. Have your software value the {awaited['rows']:,} rows of\n  {awaited['request']}\n"
        f"and save the columns {', '.join(others)} and {last} as\n  {awaited['results']}"
    )


@dataclass(frozen=True)
class Exchange:
    folder: Path
    ledger: Ledger

    def _results(self, request: Request) -> list[Path]:
        """The answers to the request itself come first, and then those to the rows that were asked for again."""
        pattern = re.compile(rf"{request.name}(-again(\d+))?\.results\.(csv|xlsx?|ods)", re.IGNORECASE)
        found = {path: match for path in self.folder.glob("*") if (match := pattern.fullmatch(path.name))}
        return sorted(found, key=lambda path: (int(found[path][2] or 0), path))

    def collect(self, request: Request) -> None:
        take_results(self.ledger, request, self._results(request))

    def hand_over(self, request: Request) -> tuple[Awaited, str]:
        """Write the rows that have no answer. Returns what is awaited, and why if they were asked for before."""
        lacking, earlier = self.ledger.lacking(request), self.ledger.of(request)
        name = request.name + f"-again{len(earlier)}" * bool(earlier)
        path, data = self.folder / f"{name}.request.csv", request.csv(lacking, earlier[-1].data if earlier else b"")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                (partial := self.folder / f".{name}.partial").write_bytes(data)
                partial.replace(path)
        except OSError as error:
            raise InputError(f"model.exchange: cannot write {path}: {error.strerror}. Name another folder.") from error
        ids, paths = np.array(request.ids)[lacking].tolist(), int(request.rows.paths[lacking].sum())
        awaited = Awaited(
            request=str(path), results=str(self.folder / f"{name}.results.csv"), rows=data.count(b"\n") - 1, paths=paths
        )
        if request.items:
            awaited["columns"] = list(request.items)
        if not earlier:
            return awaited, ""
        reading = Reading(earlier[-1].columns, {})
        with contextlib.suppress(InputError):  # an earlier release may have read what this one refuses
            reading = request.read(earlier[-1].file, earlier[-1].data)
        return awaited, (
            f"After {earlier[-1].file}, {len(ids):,} of {len(lacking):,} rows have no number: {reading.named(ids)}. "
            "The others are stored. Leaving these out would bias the tail, so they are asked for again."
            + " If the software cannot value such states, narrow the drivers' `range` in a new store."
            * (len(earlier) > 1)
        )
