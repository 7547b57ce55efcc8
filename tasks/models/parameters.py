"""The base of every built-in model: a frozen record of checked parameters."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator


class Parameters(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    horizon: float = Field(default=1.0, gt=0, exclude=True)
    """Years to the date of the loss. A job sets it as `risk.horizon`."""


class Maturing(Parameters):
    """A contract that ends on one date."""

    maturity: float

    @model_validator(mode="after")
    def _outlive_the_horizon(self) -> Self:
        if self.maturity < self.horizon:
            raise ValueError(
                f"model.maturity ({self.maturity:g}) is before risk.horizon ({self.horizon:g}). "
                "Raise the maturity or shorten the horizon."
            )
        return self

    @property
    def remaining(self) -> float:
        """Years from the horizon to maturity."""
        return self.maturity - self.horizon
