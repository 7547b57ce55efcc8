"""The base of every built-in model: a frozen record of checked parameters."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from scrflow.tasks.arrays import Floats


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

    @property
    def today_dimension(self) -> int:
        return int(self._from_today.inner_dimension)

    def today(self, z: Floats) -> Floats:
        """Risk-neutral payoffs, discounted to today: the inner paths of a horizon of zero."""
        model = self._from_today
        state = {name: entry[:, None] for name, entry in model.outer(np.zeros((model.outer_dimension, 1))).items()}
        return np.asarray(model.inner(state, np.ascontiguousarray(z)[:, None])[0])

    @cached_property
    def _from_today(self) -> Any:
        return self.model_construct(**self.model_dump(), horizon=0.0)
