"""Own funds, the SCR and their ratio after market moves, from the fit of the last close."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from scrflow.pipeline.methods.findings import Findings, Step
from scrflow.pipeline.methods.loss_model import LossModel, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import check_drivers, risks_of
from scrflow.pipeline.questions.what_if import what_if_row
from scrflow.pipeline.schema.job_file import job_path
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.what_if import MOVE_LIMIT, Move
from scrflow.storage.readers.moves_file import read_moves
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT, TableFile
from scrflow.storage.readers.text import read_bytes
from scrflow.tasks.capital.case import Case
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.capital.measures import FittedRanges
from scrflow.tasks.capital.split import RiskParts
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.extrapolation import Outside

_PICTURED = 2**16  # scenarios: enough for a smooth density, and few enough to sort for each of a year's dates
_STEPS = 64  # of the line from the old base to the new; there are few lines, so the split can be all but exact
_MOST_WARNINGS = 5  # of each kind, since a file's dates mostly repeat one


def with_moves_read(problem: Problem, plan: LossPlan | None, folder: Path) -> tuple[Problem, list[str]]:
    """With a file's moves as a job would list them, and notes on what was left out."""
    if plan is None or problem.what_if is None or not isinstance(file := problem.what_if.moves, TableFile):
        return problem, []
    path = job_path(folder, file.file)
    found = read_moves(file, read_bytes(path, "file of method.what_if.moves", FILE_BYTES_LIMIT), plan.drivers)
    columns: dict[str, Sequence[str | float]] = {**({"date": found.dates} if found.dates else {}), **found.drivers}
    if (count := len(next(iter(columns.values())))) > MOVE_LIMIT:
        raise InputError(f"{file.file}: expected at most {MOVE_LIMIT:,} moves, found {count:,}. Keep fewer rows.")
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return replace(problem, what_if=problem.what_if.model_copy(update={"moves": rows})), found.notes


def _listed(problem: Problem) -> list[Move]:
    return problem.what_if.listed_moves if problem.what_if else []


def check_moves(problem: Problem, plan: LossPlan) -> None:
    if not (moves := _listed(problem)):
        return
    drivers, kinds, base = plan.drivers, problem.drivers.distributions, problem.drivers.stated_base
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
    check_drivers(problem, plan, "method.what_if.moves")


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


def range_warnings(problem: Problem, fitted: FittedRanges) -> list[str]:
    return _first([warning for move in _listed(problem) for warning in _outside(move, fitted)])


def _unstated_warnings(problem: Problem, base: Point) -> list[str]:
    kinds = problem.drivers.distributions
    names = dict.fromkeys(name for move in _listed(problem) for name in move.drivers if name not in kinds)
    listed = ", ".join(f"{name} from {base[name]:.6g}" for name in names)
    warning = (
        f"The moves shift each scenario by as much as the base moves ({listed}), since the model states no "
        "distribution for those drivers. For a price or an index, that overstates the shocks after a fall."
    )
    return [warning] if names else []


def with_moves(problem: Problem, loss_model: LossModel, findings: Findings) -> Findings:
    if not (moves := _listed(problem)):
        return findings
    base, risks = loss_model.base, risks_of(problem, tuple(loss_model.base))
    ends = {name: np.array([move.drivers.get(name, base[name]) for move in moves]) for name in base}
    losses = RiskParts(loss_model.loss, base, risks, _STEPS)(problem.model, ends)[0].T
    changes = -loss_model.start.direction * losses + 0.0  # never -0
    answers = loss_model.answer([Case(moved=move.drivers) for move in moves], pictured=_PICTURED)

    rows, doubts = list(findings.what_if or ()), []
    for move, parts, found in zip(moves, changes.tolist(), answers, strict=True):
        rows.append(row := what_if_row(move.label, found))
        row["date"], row["move"] = move.date, dict(move.drivers)
        row["risks"] = [Step(name=name, change=part) for name, part in zip(risks, parts, strict=True)]
        doubts += found.extrapolation_warnings(f"With {move.label}: ")
    warnings = range_warnings(problem, loss_model.ranges) + _first(doubts) + _unstated_warnings(problem, base)
    return replace(findings, what_if=rows, warnings=findings.warnings + warnings)
