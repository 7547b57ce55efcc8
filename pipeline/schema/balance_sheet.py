"""The table [balance_sheet]."""

import contextlib
import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, Field, field_validator

from scrflow.tasks.keys import Keys

_ADD_ON_LIMIT, _TEXT_LIMIT, _AMOUNT_LIMIT = 100, 200, 1e30


def _one_line(text: str) -> str:
    words = " ".join(text.split())
    if not words or len(words) > _TEXT_LIMIT or any(mark < " " or "\x7f" <= mark <= "\x9f" for mark in words):
        raise ValueError(f"expected a line of text, of 1 to {_TEXT_LIMIT} characters")
    return words


def _not_huge(amount: float) -> float:
    if amount > _AMOUNT_LIMIT:
        raise ValueError(f"expected an amount of at most {_AMOUNT_LIMIT:g}")
    return amount


LineOfText = Annotated[str, AfterValidator(_one_line)]
_Amount = Annotated[float, Field(ge=0), AfterValidator(_not_huge)]


def differ_as_currencies(*currencies: str | None) -> bool:
    """Of those that are stated. Case and spaces do not count."""
    return len({"".join(text.casefold().split()) for text in currencies if text}) > 1


class TaxTable(Keys):
    rate: float = Field(ge=0, lt=1, description="The share of a loss that tax absorbs.")
    limit: _Amount = Field(description="The most relief that can be shown to be recoverable.")


class BalanceSheetTable(Keys):
    entity: LineOfText | None = Field(default=None, description="The insurer's name, for the report.")
    date: str | None = Field(default=None, description="The date of the close, as in `2026-12-31`.")
    currency: LineOfText | None = Field(
        default=None, description='The unit of the model\'s amounts, as in `"EUR m"`. It converts nothing.'
    )
    add_ons: Annotated[dict[str, _Amount], Field(max_length=_ADD_ON_LIMIT)] | None = Field(
        default=None, description="Capital for risks that the model leaves out, as in `{ operational = 35 }`."
    )
    tax: TaxTable | None = Field(
        default=None,
        description="The relief from deferred tax, as in `{ rate = 0.25, limit = 140 }`. Both keys are required, since "
        "relief that cannot be shown to be recoverable does not count.",
    )
    risk_margin: _Amount | None = Field(default=None, description="An amount to take off own funds.")

    @field_validator("date", mode="before")
    @classmethod
    def _as_iso_text(cls, date: Any) -> str | None:
        if date is None:
            return None
        if isinstance(date, str | datetime.date):
            with contextlib.suppress(ValueError):
                return datetime.datetime.fromisoformat(str(date).strip()).date().isoformat()
        raise ValueError("expected a date of the calendar, as year-month-day")

    @field_validator("add_ons")
    @classmethod
    def _check_the_names(cls, add_ons: dict[str, float] | None) -> dict[str, float] | None:
        for name in add_ons or ():
            try:
                _one_line(name)
            except ValueError as error:
                raise ValueError(f"{error}, as the name of each") from None
        return add_ons
