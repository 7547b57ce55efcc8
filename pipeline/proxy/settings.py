"""The tables under [method] that ask questions of a fit."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from scrflow.pipeline.tables import Count
from scrflow.tasks.drivers.copula import CopulaTable
from scrflow.tasks.keys import Keys
from scrflow.tasks.proxy.validation import Thresholds


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_OrOne = BeforeValidator(_listed)


class ValidationTable(Thresholds):
    scale: float | None = Field(
        default=None, gt=0, description="What the limits are shares of, in units of value. The SCR if left out."
    )
    points: Count | None = Field(default=None, ge=10, le=2000, description="In the SCR region; 100 if left out.")
    inner: Count | None = Field(
        default=None,
        ge=32,
        le=10**9,
        multiple_of=2,
        description="Paths a point: 16,384 Sobol or 65,536 others if left out.",
    )


class WhatIfTable(Keys):
    parameters: dict[str, Annotated[list[float], _OrOne]] = Field(
        default={}, description="Other values of management parameters, as in `{ equity_ratio = [0.01, 0.09] }`."
    )
    copulas: Annotated[list[CopulaTable], _OrOne] = Field(
        default=[], description="Other copulas. Correlations that one leaves out stay as in the model."
    )
    levels: Annotated[list[Annotated[float, Field(gt=0, lt=1)]], _OrOne] = Field(
        default=[], description="Other confidence levels."
    )
