"""What a job can say about a file of swaption volatilities."""

from typing import Literal, TypeAlias

from pydantic import Field, field_validator

from scrflow.storage.readers.curves.choosing import tenor_in_years
from scrflow.storage.readers.tables import TableFile

Axis: TypeAlias = Literal["expiry", "tenor"]


class SwaptionFile(TableFile):
    unit: Literal["fraction", "percent", "basis-points"] | None = Field(
        default=None, description="Whether 70 bp is written 0.007, 0.7 or 70. Needed only where that is in doubt."
    )
    expiries: list[float] | None = Field(
        default=None, min_length=1, description='The expiries to fit, such as ["6M", 1, 5, 10]. All if left out.'
    )
    tenors: list[float] | None = Field(default=None, min_length=1, description="The tenors to fit, in the same way.")
    last_payment: float | None = Field(
        default=None, gt=0, description="Leaves out swaptions whose expiry plus tenor is more years than this."
    )
    down: Axis | None = Field(default=None, description="In a grid: what runs down the first column.")
    expiry_column: str | None = Field(
        default=None, description="In long form: the expiries' column, by name or letter."
    )
    tenor_column: str | None = Field(default=None, description="In long form: the tenors' column.")
    column: str | None = Field(default=None, description="In long form: the volatilities' column.")

    @field_validator("expiries", "tenors", mode="before")
    @classmethod
    def _in_years(cls, periods: object) -> object:
        if not isinstance(periods, list | tuple):
            return periods
        years = [tenor_in_years(period) if isinstance(period, str) else period for period in periods]
        if None in years:
            raise ValueError('expected numbers of years, or labels such as "18M" and "10Y"')
        return years
