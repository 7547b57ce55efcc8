"""The table `method.what_if`, which asks further SCRs of a fit."""

import datetime
import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field, field_validator

from scrflow.pipeline.schema.tables import OR_ONE
from scrflow.storage.readers.tables import TableFile
from scrflow.tasks.drivers.copula import CopulaChange
from scrflow.tasks.keys import Keys

MOVE_LIMIT = 1000  # each takes a pass over the scenarios


class Move(NamedTuple):
    date: str | None
    drivers: Mapping[str, float]
    """The new base of each that has moved."""

    @property
    def label(self) -> str:
        return self.date or ", ".join(f"{name} = {value:g}" for name, value in self.drivers.items()) or "no move"


def _checked_move(row: object) -> dict[str, str | float]:
    if not isinstance(row, dict):
        raise ValueError("expected the name of a file, or tables such as [{ equity = 0.9 }]")
    checked: dict[str, str | float] = {}
    for key, value in row.items():
        if key == "date" and isinstance(value, str | int | datetime.date):
            checked[key] = str(value)
        elif isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
            checked[key] = float(value)
        else:
            raise ValueError(f"expected the new base of {key} as one number")
    return checked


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
        description="New bases for some drivers, as in `[{ equity = 0.9, rate = 0.015 }]`, each with a `date` if you "
        "like. Or a file with a row for each date.",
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

    @property
    def listed_moves(self) -> list[Move]:
        """Once any file has been read."""
        assert not isinstance(self.moves, TableFile)
        return [
            Move(str(row["date"]) if "date" in row else None, {k: float(v) for k, v in row.items() if k != "date"})
            for row in self.moves or ()
        ]
