"""What a job can say about a life table's file."""

from typing import Literal, TypeAlias

from pydantic import Field, field_validator

from scrflow.storage.readers.tables import TableFile

Function: TypeAlias = Literal["qx", "lx", "px", "mx", "mux"]
Sex: TypeAlias = Literal["male", "female"]
Unit: TypeAlias = Literal["probability", "per-cent", "per-mille", "per-10000", "per-100000"]

SCALES: dict[Unit, int] = {
    "probability": 1,
    "per-cent": 100,
    "per-mille": 1000,
    "per-10000": 10_000,
    "per-100000": 100_000,
}


class MortalityFile(TableFile):
    column: str | None = Field(default=None, description="The name or the letter of the column of rates.")
    age_column: str | None = Field(default=None, description="The name or the letter of the column of ages.")
    year: int | str | None = Field(default=None, description='The year, or a span such as "2020-2022", if several.')
    table: int | None = Field(default=None, ge=1, description="Which of the SOA file's tables, counted from 1.")
    holds: Function | None = Field(default=None, description="What the column holds.")
    unit: Unit | None = Field(default=None, description="The unit of the rates.")

    @field_validator("year", mode="before")
    @classmethod
    def _year_or_span(cls, year: object) -> object:
        if isinstance(year, bool) or not isinstance(year, int | str | None):
            raise ValueError('expected a year such as 2020, or a span such as "2020-2022"')
        return year
