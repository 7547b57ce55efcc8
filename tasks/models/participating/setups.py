"""The keys of the participating model, and the published setups as presets of them."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from scrflow.tasks.actuarial.rates import STANDSTILL, Cir
from scrflow.tasks.models.parameters import Parameters

_EXITS = {"mortality_factor": 1.0, "surrender_rate": 0.03}
_MIXED = {"portfolio": "mixed"}
_BONUS = {"bonus_share": 0.25}
_BOTH = {"market": "both", "drift": 0.08, "stock_share": 0.1}
_CPPI = _BOTH | {"allocation": "cppi", "stock_share": 1.0}
_LITERAL_MARKET = {"drift": 0.05, "volatility": 0.05, "bonus_rule": "max"}
_EVERYTHING = {**_EXITS, **_MIXED, **_BONUS, **_CPPI}

SETUPS: dict[str, dict[str, Any]] = {
    "1": {},
    "2": _EXITS,
    "3": _MIXED,
    "4": {"volatility": 0.3},
    "5": _BONUS,
    "6": {"bonus_share": 1.0},
    "7": {"accounts": "separate", "reported": "free-reserve"},
    "8": {"market": "rate", "stock_share": 0.0},
    "9": _BOTH,
    "10": _CPPI | {"stock_share": 0.5},
    "11": _EVERYTHING,
    "5L": {**_BONUS, "bonus_rule": "max"},
    "6L": {"bonus_share": 1.0, "bonus_rule": "max"},
    "7L": {"accounts": "separate", "reported": "equity"},
    "9L": _BOTH | _LITERAL_MARKET,
    "10L": _CPPI | _LITERAL_MARKET,
    "11L": _EVERYTHING | _LITERAL_MARKET,
    "9T": _BOTH | {"bond_months": 36},
}
"""Changes to the defaults, which are setup 1. L is the paper read literally, and T has a bond ladder."""

_PORTFOLIO_KEYS = {"single": ("entry_age", "term_months", "elapsed_months"), "mixed": ("model_points",)}

# Where normal steps of the rate are sound. The paper's market has 3.2, 0.1 and 4e-4. Stores rest on these limits.
_LEAST_FELLER_RATIO = 2.0  # 2 pull / volatility^2. Under 1 the rate reaches zero, and a normal step carries it past
_FASTEST_EULER_SPEED = 0.25  # a monthly Euler step then overstates the rate's variance by at most 2%
_MOST_YIELD_ERROR = 1e-3  # as a share of a long bond's yield, from the third cumulant that a normal step lacks


class Setup(Parameters):
    setup: int | str = Field(default=1, description="The preset that gives the other keys their defaults.")
    months: int = Field(default=128, ge=1, le=1200, description="The length of the projection.")
    measure: Literal["real-world", "risk-neutral"] = Field(
        default="real-world", description="Of the projection that `mean` averages. Risk-neutral is discounted."
    )
    reported: Literal["own-funds", "free-reserve", "equity"] = Field(
        default="own-funds", description="The closing balance that is the projection's output."
    )

    market: Literal["stock", "rate", "both"] = Field(default="stock", description="What is random.")
    drift: float = Field(default=0.05, ge=-1, le=1, description="The stock's real-world drift.")
    volatility: float = Field(default=0.1, ge=0, le=2, description="The stock's volatility.")
    correlation: float = Field(default=-0.1, ge=-1, le=1, description="Of the stock's and the rate's shocks.")
    rate: float = Field(default=0.03, ge=0, le=1, description="The short rate today.")
    mean_reversion: float = Field(default=0.1, ge=0, le=12, description="The rate's real-world speed of reversion.")
    long_rate: float = Field(default=0.04, ge=0, le=1, description="The rate's real-world level.")
    rate_volatility: float = Field(default=0.05, ge=0, le=0.5, description="Multiplies the rate's square root.")
    rate_risk_price: float = Field(default=-0.05, ge=-12, le=12, description="Adds to the speed when pricing.")
    rate_scheme: Literal["auto", "non-negative"] = Field(
        default="auto", description="How the rate steps. `auto` takes the paper's Euler step where that is sound."
    )

    allocation: Literal["fixed-mix", "cppi"] = Field(
        default="fixed-mix", description="Whether the stock target follows the assets or the free reserve."
    )
    stock_share: float = Field(default=1.0, ge=0, le=10, description="The stock target, as a multiple of that.")
    bond_months: int = Field(default=1, ge=1, le=360, description="The term of new bonds.")

    guarantee: float = Field(default=0.03, ge=-0.1, le=0.5, description="The guaranteed annual rate.")
    bonus_share: float = Field(default=0.0, ge=0, le=10, description="Of the reserve ratio above its target.")
    bonus_rule: Literal["add", "max"] = Field(
        default="add", description="Whether that share adds to the guarantee or competes with it."
    )
    bonus_cap: float = Field(default=0.15, ge=0, le=10, description='The highest annual rate under rule "add".')
    target_reserve_ratio: float = Field(default=0.15, ge=0, le=10, description="Free reserve over policy accounts.")
    reserve_ratio: float = Field(default=0.1, ge=0, le=10, description="That ratio today.")
    accounts: Literal["merged", "separate"] = Field(
        default="merged", description="Whether equity is kept apart from the free reserve."
    )
    policyholder_share: float = Field(
        default=0.9, ge=0, le=1, description="The part of a surplus that goes to a separate free reserve."
    )

    portfolio: Literal["single", "mixed"] = Field(default="single", description="One model point, or many.")
    contracts: int = Field(default=50_000, ge=1, le=10**10, description="In force today.")
    premium: float = Field(default=50.0, gt=0, le=1e12, description="For each contract and month.")
    entry_age: int = Field(default=30, ge=0, le=100, description="Of the single point, a man.")
    term_months: int = Field(default=420, ge=1, le=1200, description="The single point's term from entry.")
    elapsed_months: int = Field(default=144, ge=0, description="The part of that term that has passed.")
    model_points: int = Field(default=500, ge=1, le=5000, description="In the mixed portfolio.")
    mortality_factor: float = Field(default=0.0, ge=0, le=10, description="Multiplies the force of mortality.")
    surrender_rate: float = Field(default=0.0, ge=0, le=2, description="The annual force of surrender.")
    surrender_value: float = Field(default=0.9, ge=0, le=1, description="The part of its accounts a surrender gets.")

    @model_validator(mode="before")
    @classmethod
    def _apply_the_preset(cls, given: dict[str, Any]) -> dict[str, Any]:
        setup = given.get("setup", 1)
        if str(setup) not in SETUPS:
            raise ValueError(f"model.setup: there is no setup {setup!r}. Choose one of {', '.join(SETUPS)}.")
        return SETUPS[str(setup)] | given

    @model_validator(mode="after")
    def _check_the_market(self) -> Self:
        if abs(12 * self.horizon - self.horizon_months) > 1e-3 or not self.horizon_months:
            raise ValueError(
                f"risk.horizon ({self.horizon:g} years) is not a whole number of months, and this model steps "
                f"by months. The nearest is {max(self.horizon_months, 1) / 12:.6g}."
            )
        if self.market == "stock" and (self.stock_share, self.allocation, self.bond_months) != (1, "fixed-mix", 1):
            raise ValueError(
                'model.market "stock" has no bonds, so it needs stock_share = 1, allocation = "fixed-mix" and '
                'bond_months = 1. For a mix, set market = "both".'
            )
        if self.market == "rate" and self.stock_share:
            raise ValueError('model.market "rate" has no stock. Set stock_share = 0, or market = "both".')
        if self.allocation == "fixed-mix" and self.stock_share > 1:
            raise ValueError(f"model.stock_share ({self.stock_share:g}) is above 1 in a fixed mix. Lower it.")
        if self.market != "stock" and self.mean_reversion + self.rate_risk_price <= 0:
            raise ValueError(
                "model.mean_reversion + model.rate_risk_price is the rate's risk-neutral speed, and must be "
                f"positive; found {self.mean_reversion + self.rate_risk_price:g}. Raise either."
            )
        return self

    @model_validator(mode="after")
    def _check_the_contracts(self) -> Self:
        for portfolio, keys in _PORTFOLIO_KEYS.items():
            for key in keys:
                if portfolio != self.portfolio and getattr(self, key) != Setup.model_fields[key].default:
                    raise ValueError(f'model.{key} applies only to portfolio = "{portfolio}". Set that, or drop it.')
        if self.elapsed_months >= self.term_months:
            raise ValueError("model.elapsed_months must be below model.term_months, or nothing is in force.")
        if self.entry_age + self.term_months / 12 > 110:
            raise ValueError("model.entry_age and model.term_months run past age 110. Lower either.")
        if self.bonus_share and self.bonus_rule == "add" and self.bonus_cap < self.guarantee:
            raise ValueError("model.bonus_cap is below model.guarantee. Raise the cap.")
        if self.reported == "equity" and self.accounts == "merged":
            raise ValueError('model.reported "equity" is always zero in merged accounts. Set accounts = "separate".')
        return self

    @property
    def horizon_months(self) -> int:
        return round(12 * self.horizon)

    @property
    def steps_normally(self) -> bool:
        """Whether the rate takes normal steps, which in the real world are the paper's Euler steps."""
        rate, variance = self._priced_rate, self.rate_volatility**2
        h = math.sqrt(rate.speed**2 + 2 * variance)
        if self.rate_scheme != "auto" or rate.speed <= 0 or h < STANDSTILL:
            return False
        longest_duration = 2 / (rate.speed + h)
        return (
            2 * rate.pull >= _LEAST_FELLER_RATIO * variance
            and self.mean_reversion <= _FASTEST_EULER_SPEED
            and longest_duration**3 * variance**2 / (4 * 12) <= _MOST_YIELD_ERROR
        )

    @property
    def _short_rate(self) -> Cir:
        return Cir(self.mean_reversion, self.mean_reversion * self.long_rate, self.rate_volatility)

    @property
    def _priced_rate(self) -> Cir:
        return self._short_rate.risk_neutral(self.rate_risk_price)
