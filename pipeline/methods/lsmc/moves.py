"""Own funds, the SCR and their ratio after market moves, from the fit of the last close."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scrflow.pipeline.methods.capital.explained import Explained, check_drivers, extrapolation_warnings
from scrflow.pipeline.methods.lsmc.rows import Start, what_if_row
from scrflow.pipeline.methods.lsmc.settings import MOVE_LIMIT, Move
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.records import Step, WhatIfRow
from scrflow.pipeline.schema.job_file import job_path
from scrflow.pipeline.schema.tables import suggest
from scrflow.storage.readers.moves_file import read_moves
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT, TableFile
from scrflow.storage.readers.text import read_bytes
from scrflow.tasks.capital.loss import as_state
from scrflow.tasks.capital.measures import FittedRanges
from scrflow.tasks.capital.moves import distributions, moved_case
from scrflow.tasks.capital.split import RiskParts
from scrflow.tasks.capital.trial import stated_base
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.extrapolation import Outside

_STEPS = 64  # of the line from the old base to the new; there are few lines, so the split can be all but exact
_MOST_WARNINGS = 5  # of each kind, since a file's dates mostly repeat one


def read_rows(file: TableFile, folder: Path, drivers: Sequence[str]) -> tuple[list[dict[str, str | float]], list[str]]:
    """The moves of a file as a job would list them, and notes on what was left out."""
    path = job_path(folder, file.file)
    found = read_moves(file, read_bytes(path, "file of method.what_if.moves", FILE_BYTES_LIMIT), drivers)
    columns: dict[str, Sequence[str | float]] = {**({"date": found.dates} if found.dates else {}), **found.drivers}
    if (count := len(next(iter(columns.values())))) > MOVE_LIMIT:
        raise InputError(f"{file.file}: expected at most {MOVE_LIMIT:,} moves, found {count:,}. Keep fewer rows.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], found.notes


def check_moves(problem: Problem, moves: Sequence[Move], drivers: tuple[str, ...]) -> None:
    kinds, base = distributions(problem.model), stated_base(problem.model)
    for move in moves:
        for name, value in move.drivers.items():
            if name not in drivers:
                raise InputError(
                    f'method.what_if.moves: there is no driver "{name}". {suggest(name, drivers, "drivers")}'
                )
            if kinds.get(name) == "lognormal" and min(value, base.get(name, 1.0)) <= 0:
                raise InputError(
                    f'method.what_if.moves ({move.label}): "{name}" is lognormal, so its base must be above 0 before '
                    f"and after the move; found {value:g}. Give its new level, not its change: 0.9, not -0.1."
                )
    check_drivers(problem, drivers, "method.what_if.moves")


def _first(warnings: list[str]) -> list[str]:
    if len(warnings) <= _MOST_WARNINGS:
        return warnings
    return [*warnings[: _MOST_WARNINGS - 1], f"{warnings[_MOST_WARNINGS - 1]} More moves do the same."]


def _outside(move: Move, fitted: FittedRanges) -> Iterator[str]:
    for unit, ranges in fitted.items():
        for name, value in move.drivers.items():
            if name in ranges and Outside.of({name: ranges[name]}, as_state({name: value})).outside:
                low, high = ranges[name]
                yield (
                    f'The move "{move.label}" is outside the fitted range{f" of unit {unit}" if unit else ""}: {name} '
                    f"is {value:g}, and was fitted from {low:g} to {high:g}. The proxy extrapolates there. A move "
                    "gives a driver's new level, not its change."
                )


def range_warnings(moves: Sequence[Move], fitted: FittedRanges) -> list[str]:
    return _first([warning for move in moves for warning in _outside(move, fitted)])


def _unstated_warnings(explained: Explained, moves: Sequence[Move]) -> list[str]:
    kinds = distributions(explained.problem.model)
    names = dict.fromkeys(name for move in moves for name in move.drivers if name not in kinds)
    listed = ", ".join(f"{name} from {explained.base[name]:.6g}" for name in names)
    warning = (
        f"The moves shift each scenario by as much as the base moves ({listed}), since the model states no "
        "distribution for those drivers. For a price or an index, that overstates the shocks after a fall."
    )
    return [warning] if names else []


def move_rows(explained: Explained, moves: Sequence[Move], start: Start) -> tuple[list[WhatIfRow], list[str]]:
    model, base, risks = explained.problem.model, explained.base, explained.risks
    points = [{**base, **move.drivers} for move in moves]
    falls = [explained.losses_at(point) - explained.base_losses for point in points]
    cases = [moved_case(model, explained.loss, base, m.drivers, fall) for m, fall in zip(moves, falls, strict=True)]
    ends = {name: np.array([point[name] for point in points]) for name in base}
    changes = -start.direction * RiskParts(explained.loss, base, risks, _STEPS)(model, ends)[0].T + 0.0  # never -0

    rows, doubts = [], []
    for move, fall, parts, found in zip(moves, falls, changes.tolist(), explained.measure(cases), strict=True):
        row = what_if_row(move.label, explained.problem.level, start.after(fall), found)
        row["date"], row["move"] = move.date, dict(move.drivers)
        row["risks"] = [Step(name=name, change=part) for name, part in zip(risks, parts, strict=True)]
        rows.append(row)
        doubts += extrapolation_warnings(found, f"With {move.label}: ")
    return rows, range_warnings(moves, explained.ranges) + _first(doubts) + _unstated_warnings(explained, moves)
