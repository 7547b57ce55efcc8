"""Own funds, the SCR and their ratio after market moves, from the fit of the last close."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from scrflow.pipeline.methods.findings import Findings, Step
from scrflow.pipeline.methods.loss_model import Answerer, LossPlan
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.by_risk import check_drivers
from scrflow.pipeline.questions.profit_and_loss import actuals_warnings, check_actuals, with_actual
from scrflow.pipeline.questions.solvency import funds_at
from scrflow.pipeline.questions.what_if import what_if_row
from scrflow.pipeline.schema.job_file import job_path
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.what_if import ACTUAL, MOVE_LIMIT, OWN_FUNDS, Move
from scrflow.storage.readers.moves_file import read_moves
from scrflow.storage.readers.tables import FILE_BYTES_LIMIT, TableFile
from scrflow.storage.readers.text import read_bytes
from scrflow.tasks.capital.loss import Point, as_state
from scrflow.tasks.capital.measures import FittedRanges
from scrflow.tasks.drivers.driver import RANGE_SCORE
from scrflow.tasks.errors import InputError
from scrflow.tasks.proxy.extrapolation import Outside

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
    for row, actual in zip(rows, found.own_funds or (), strict=False):
        if not math.isnan(actual):
            row[ACTUAL if OWN_FUNDS in plan.drivers else OWN_FUNDS] = actual
    return replace(problem, what_if=problem.what_if.model_copy(update={"moves": rows})), found.notes


def listed_moves(problem: Problem, drivers: Collection[str]) -> list[Move]:
    return problem.what_if.listed_moves(drivers) if problem.what_if else []


def check_levels(problem: Problem, plan: LossPlan, levels: Point, key: str) -> None:
    """Of a move or of a stress."""
    kinds, base = problem.drivers.distributions, problem.drivers.stated_base
    ranges = problem.drivers.requested.stated_ranges if problem.valuer.software else {}
    for name, value in levels.items():
        if name not in plan.drivers:
            raise InputError(f'{key}: there is no driver "{name}". {suggest(name, plan.drivers, "drivers")}')
        if kinds.get(name) == "lognormal" and min(value, base.get(name, 1.0)) <= 0:
            raise InputError(
                f'{key}: "{name}" is lognormal, so its base must be above 0 before and after the move; found '
                f"{value:g}. Give its new level, not its change: 0.9, not -0.1."
            )
        if fault := problem.model.optional("driver_fault", name, np.array([value])):
            raise InputError(f"{key}: {name} = {value:g} is its new level, and not its change. Then {fault}.")
        low, high = ranges.get(name, (value, value))
        if problem.probe.state and not low <= value <= high:
            raise InputError(
                f"{key}: {name} = {value:g} is outside its `range`, {low:g} to {high:g}, and the software is asked for "
                "nothing there. Give the driver's new level, not its change, or widen the range in a new store."
            )


def _check_shocks(problem: Problem, move: Move, key: str) -> None:
    """The year's shocks go with a move, and may then take an index or a volatility below 0."""
    law = problem.drivers.stated_law
    for driver in law.drivers if law and problem.model.has("driver_fault") else ():
        is_cut_off = problem.valuer.software is not None and driver.is_range_stated
        if driver.name in move.drivers and driver.distribution not in (None, "lognormal") and not is_cut_off:
            lowest = driver.at_score(np.array([-RANGE_SCORE])) + move.drivers[driver.name] - driver.base
            if fault := problem.model.optional("driver_fault", driver.name, lowest):
                raise InputError(f"{key}: the year's shocks then take {driver.name} to {lowest[0]:.4g}, and {fault}.")


def check_moves(problem: Problem, plan: LossPlan, risk_margin: float) -> None:
    for move in (moves := listed_moves(problem, plan.drivers)):
        key = f"method.what_if.moves ({move.label})"
        check_levels(problem, plan, move.drivers, key)
        _check_shocks(problem, move, key)
    if moves:
        check_drivers(problem, plan, "method.what_if.moves")
    check_actuals(problem, moves, risk_margin)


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
    moves = listed_moves(problem, [name for ranges in fitted.values() for name in ranges])
    return _first([warning for move in moves for warning in _outside(move, fitted)])


def _unstated_warnings(problem: Problem, base: Point) -> list[str]:
    kinds = problem.drivers.distributions
    names = dict.fromkeys(name for move in problem.asked.moves for name in move if name not in kinds)
    listed = ", ".join(f"{name} from {base[name]:.6g}" for name in list(names)[:8]) + (
        ", ..." if len(names) > 8 else ""
    )
    warning = (
        f"The moves shift each scenario by as much as the base moves ({listed}), since the model states no "
        "distribution for those drivers. For a price or an index, that overstates the shocks after a fall."
    )
    return [warning] if names else []


def with_moves(problem: Problem, answers: Answerer, findings: Findings) -> Findings:
    if not (moves := listed_moves(problem, answers.base)):
        return findings
    rows, doubts, caveats, risks = list(findings.what_if or ()), [], list[str](), problem.asked.risks
    for move, found in zip(moves, answers.after_moves(problem.asked.moves, risks), strict=True):
        row = what_if_row(problem, findings, move.label, found.answer)
        changes = (-answers.start.direction * found.parts + 0.0).tolist()  # never -0
        row["date"], row["move"], row["interpolated"] = move.date, dict(move.drivers), found.is_interpolated
        row["risks"] = [Step(name=name, change=part) for name, part in zip(risks, changes, strict=True)]
        if move.own_funds is not None and (funds := funds_at(problem, found.answer.start)):
            row = with_actual(row, move.own_funds, funds, findings)
        rows.append(row)
        doubts += found.answer.extrapolation_warnings(f"With {move.label}: ")
        caveats += filter(None, [found.answer.caveat])
    warnings = [] if answers.is_checked else range_warnings(problem, answers.proxy.ranges)
    warnings += [*_first(doubts), *dict.fromkeys(caveats), *_unstated_warnings(problem, answers.base)]
    warnings += actuals_warnings(rows, findings)
    advice, has_actuals = list(findings.advice), any(move.own_funds is not None for move in moves)
    if not has_actuals and any(OWN_FUNDS in move.drivers for move in moves):
        advice.append(
            f"In the moves, `{OWN_FUNDS}` is taken as the new base of the driver of that name. For profit and loss, "
            f"give own funds as they really were as `{ACTUAL}`."
        )
    return replace(findings, what_if=rows, warnings=findings.warnings + warnings, advice=advice)
