"""What a job can say about a curve's file."""

from typing import Literal, TypeAlias

from pydantic import Field

from scrflow.storage.readers.tables import TableFile

Kind: TypeAlias = Literal["spot", "forward", "par", "discount-factor"]
Compounding: TypeAlias = Literal["annual", "semi-annual", "quarterly", "monthly", "continuous"]


class CurveFile(TableFile):
    country: str | None = Field(default=None, description='The heading of the curve\'s column, such as "Italy".')
    currency: str | None = Field(default=None, description='A code such as "EUR", in place of `country`.')
    column: str | None = Field(default=None, description="The name or the letter of the column, in place of either.")
    maturity_column: str | None = Field(default=None, description="The name or the letter of the maturities' column.")
    maturity_unit: Literal["years", "months"] | None = Field(default=None, description="Of maturities that state none.")
    volatility_adjustment: bool | None = Field(
        default=None, description="Which of EIOPA's two curves. The one without it if left out."
    )
    holds: Kind | None = Field(default=None, description="What the column holds.")
    compounding: Compounding | None = Field(default=None, description="Of the rates, and of a par rate's coupons.")
    unit: Literal["fraction", "percent", "basis-points"] | None = Field(
        default=None, description="Whether 3% is written 0.03, 3 or 300. Needed only where that is in doubt."
    )
