"""The table `method.what_if`, which asks further SCRs of a fit."""

import datetime
import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field, field_validator

from scrflow.pipeline.schema.tables import OR_ONE
from scrflow.storage.readers.tables import TableFile
from scrflow.tasks.drivers.copula import CopulaChange
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

MOVE_LIMIT = 1000  # each takes a pass over the scenarios
OWN_FUNDS, ACTUAL = "own_funds", "actual_own_funds"
"""Two names for own funds as they really were. The second serves where a driver has the first."""


class Move(NamedTuple):
    date: str | None
    drivers: Mapping[str, float]
    """The new base of each that has moved."""
    own_funds: float | None = None
    """As they really were."""

    @property
    def label(self) -> str:
        return self.date or ", ".join(f"{name} = {value:g}" for name, value in self.drivers.items()) or "no move"


def _checked_move(row: object) -> dict[str, str | float]:
    if not isinstance(row, dict):
        raise ValueError("expected the name of a file, or tables such as [{ equity = 0.9 }]")
    checked: dict[str, str | float] = {}
    for key, value in row.items():
        is_empty = value is None or value == "" or (isinstance(value, float) and math.isnan(value))
        if key in (OWN_FUNDS, ACTUAL) and is_empty:
            continue
        if key == "date" and isinstance(value, str | int | datetime.date):
            checked[key] = str(value)
        elif isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            checked[key] = float(value)
        else:
            subject = key if key in (OWN_FUNDS, ACTUAL) else f"the new base of {key}"
            raise ValueError(f"expected {subject} as one number")
    return checked


def _move(row: Mapping[str, str | float], names_of_actual: Collection[str]) -> Move:
    actuals = [float(row[name]) for name in names_of_actual if name in row]
    if len(actuals) > 1:
        raise InputError(f"method.what_if.moves: a move has both `{OWN_FUNDS}` and `{ACTUAL}`. Keep one.")
    levels = {name: float(value) for name, value in row.items() if name != "date" and name not in names_of_actual}
    return Move(str(row["date"]) if "date" in row else None, levels, actuals[0] if actuals else None)


class WhatIfTable(Keys):
    parameters: dict[str, Annotated[list[float], OR_ONE]] = Field(
        default={}, description="Other values of management parameters, as in `{ equity_ratio = [0.01, 0.09] }`."
    )
    copulas: Annotated[list[CopulaChange], OR_ONE] = Field(
        default=[], description="Changes to the copula, in its own keys. What one leaves out stays as in the model."
    )
    levels: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], OR_ONE] = Field(
        default=[], description="Other confidence levels."
    )
    moves: list[dict[str, str | float]] | TableFile | None = Field(
        default=None,
        description="New bases for some drivers, as in `[{ equity = 0.9, rate = 0.015 }]`, each with a `date` and the "
        "actual `own_funds` if you like. Or a file with a row for each date.",
    )

    @field_validator("moves", mode="before")
    @classmethod
    def _rows_or_file(cls, moves: Any) -> Any:
        if isinstance(moves, str) or (isinstance(moves, dict) and isinstance(moves.get("file"), str)):
            return TableFile.model_validate(moves)
        rows = moves if isinstance(moves, list) else [moves]
        if len(rows) > MOVE_LIMIT:
            raise ValueError(f"expected at most {MOVE_LIMIT:,} moves")
        return None if moves is None else [_checked_move(row) for row in rows]

    def listed_moves(self, drivers: Collection[str]) -> list[Move]:
        """Once any file has been read. A name that is one of the `drivers` is always that driver."""
        assert not isinstance(self.moves, TableFile)
        return [_move(row, [name for name in (OWN_FUNDS, ACTUAL) if name not in drivers]) for row in self.moves or ()]
