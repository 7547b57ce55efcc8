"""The bases of the built-in models: frozen records of checked parameters."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.tasks.actuarial.rates import RateModel, Vasicek
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.models.reach import KnownTails

_LARGEST_LOG_PRICE = 230.0  # 1e100, whose third moment still fits a double


def require_finite_bond(rates: RateModel, rate: float, years: float) -> None:
    if (log_price := float(rates.log_bond(rate, years, time=0.0))) > _LARGEST_LOG_PRICE:
        raise InputError(
            f"With these rates a bond that pays 1 after {years:g} years costs exp({log_price:.0f}), which is too large "
            "to compute with. Lower model.rate_volatility, or raise model.mean_reversion or model.long_rate."
        )


class Parameters(Keys, KnownTails):
    """A built-in model: its fields are the keys of `[model]`, and its methods meet the model contract."""

    horizon: float = Field(default=1.0, gt=0, exclude=True)
    """Years to the date of the loss. A job sets it as `risk.horizon`."""


class InVasicekMarket(Parameters):
    """A lognormal asset under a Vasicek short rate."""

    volatility: float = Field(default=0.2, ge=0, le=2, description="The asset's volatility.")
    correlation: float = Field(default=0.0, ge=-1, le=1, description="Of the asset's and the rate's shocks.")
    rate: float = Field(default=0.04, ge=-1, le=1, description="The short rate today.")
    mean_reversion: float = Field(default=0.1, ge=0, le=100, description="The rate's speed of reversion.")
    long_rate: float = Field(default=0.02, ge=-1, le=1, description="The rate's real-world level.")
    rate_volatility: float = Field(default=0.02, ge=0, le=0.5, description="The rate's volatility.")
    rate_risk_price: float = Field(default=0.0, ge=-10, le=10, description="The market price of rate risk.")

    @cached_property
    def _real_world(self) -> Vasicek:
        return Vasicek(self.mean_reversion, self.mean_reversion * self.long_rate, self.rate_volatility)

    @cached_property
    def _risk_neutral(self) -> Vasicek:
        return self._real_world.risk_neutral(self.rate_risk_price)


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
