"""The keys of the model `portfolio`, other than its files."""

from typing import Literal

from pydantic import Field

from scrflow.tasks.models.parameters import InVasicekMarket


class PortfolioParameters(InVasicekMarket):
    group_by: str | None = Field(
        default=None,
        min_length=1,
        description='Results by "policy", by a column of the policies, or "none". By default, by `group` if it exists.',
    )
    annuity_rate: float = Field(default=0.1, gt=0, le=1, description="An annuity's yearly payment, over its fund.")
    risk_premium: float = Field(default=0.03, ge=-1, le=1, description="The asset's real-world drift less the rate.")
    mortality_fit: Literal["exact", "least-squares"] = Field(
        default="exact", description="Whether the fitted force of mortality is shifted to match the life table exactly."
    )
    mortality_volatility: float = Field(
        default=0.05, ge=0, le=0.3, description="The yearly volatility of today's force of mortality, relative to it."
    )
    longevity_risk_price: float = Field(default=0.0, ge=-10, le=10, description="The market price of longevity risk.")
    shared_shock: bool = Field(default=True, description="Whether cohorts share one mortality shock or have one each.")
    steps_per_year: int = Field(default=12, ge=1, le=52, description="Steps of a simulated path.")
    projection_years: float = Field(
        default=30.0,
        gt=0,
        le=200,
        description="Years from today for which lifelong benefits are simulated; the rest is valued in closed form.",
    )
