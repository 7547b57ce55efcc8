"""An insurer of savings with a guarantee, profit sharing and dynamic lapses (Boumezoued, Cherchali and Truc 2022).

    real world:    dS = (r + equity_premium) S dt + volatility S dW_S     dr = k (long_rate - r) dt + sr dW_r
    risk neutral:  the same without the premium
    value:         NAV = assets - BEL, which is also the value of the shareholders' flows
    loss:          NAV_0 - exp(-integral of r) NAV_horizon - the shareholders' discounted flows until then

k is `mean_reversion` and sr is `rate_volatility`. A year of the balance sheet is in `projection`.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.tasks.actuarial.life_table import makeham_table
from scrflow.tasks.actuarial.rates import Vasicek
from scrflow.tasks.arrays import Floats, State, contiguous
from scrflow.tasks.models.parameters import Parameters, require_finite_bond
from scrflow.tasks.models.reach import HeavyTail, is_within_reach
from scrflow.tasks.models.savings.projection import SHEET, MarketYear, SavingsTerms, project
from scrflow.tasks.sampling.loadings import loadings


class Savings(Parameters):
    stock: float = Field(default=45.0, ge=0, description="The stock held today, at market value.")
    bond: float = Field(default=240.0, ge=0, description="The bond held today, at market value.")
    cash: float = Field(default=15.0, ge=0, description="The cash held today.")
    cash_floor: float = Field(default=15.0, ge=0, description="The cash that is kept back when a new bond is bought.")
    bond_term: int = Field(default=10, ge=1, le=100, description="Years from each bond's purchase to its maturity.")
    book: float = Field(default=270.0, ge=0, description="The book liability today: the policyholders' savings.")
    guaranteed_rate: float = Field(default=0.015, ge=-1, le=1, description="r_G, continuously compounded.")
    profit_share: float = Field(default=0.85, ge=0, le=1, description="Of the log-return above the guarantee.")
    structural_lapse: float = Field(default=0.04, ge=0, le=1, description="The share that lapses in any year.")
    lapse_sensitivity: float = Field(default=50.0, ge=0, description="alpha: dynamic lapses per squared rate gap.")
    lapse_cap: float = Field(default=0.25, ge=0, le=1, description="The most that dynamic lapses add in a year.")
    surrender_value: float = Field(default=0.98, ge=0, le=1, description="psi: the share of savings paid on a lapse.")
    age: int = Field(default=50, ge=0, le=120, description="The policyholders' age today.")
    sex: Literal["male", "female"] = Field(default="male", description="Chooses the Makeham life table.")
    term: int = Field(default=20, ge=2, le=120, description="Years until the remaining savings are paid.")
    volatility: float = Field(default=0.3, ge=0, le=2, description="The stock's volatility.")
    equity_premium: float = Field(default=0.04, ge=-1, le=1, description="The stock's real-world drift above the rate.")
    correlation: float = Field(default=0.5, ge=-1, le=1, description="Of the stock's and the rate's shocks.")
    rate: float = Field(default=0.03, ge=-1, le=1, description="The short rate today.")
    mean_reversion: float = Field(default=0.2, ge=0, le=100, description="The rate's speed of reversion.")
    long_rate: float = Field(default=0.05, ge=-1, le=1, description="The rate's level, under both measures.")
    rate_volatility: float = Field(default=0.03, ge=0, le=0.5, description="The rate's volatility.")
    valuation: Literal["shareholders", "outflows"] = Field(
        default="shareholders",
        description="A path's NAV: its shareholders' flows, or the assets less its outflows. The mean is the same. "
        "Assets too volatile to simulate always take the second.",
    )

    @model_validator(mode="after")
    def _step_to_the_horizon(self) -> Self:
        if self.horizon != int(self.horizon):
            raise ValueError(
                f"Model savings steps a year at a time; risk.horizon is {self.horizon:g}. Use whole years."
            )
        if self.term <= self.horizon:
            raise ValueError(
                f"model.term ({self.term}) must be after risk.horizon ({self.horizon:g}). "
                "Raise the term or shorten the horizon."
            )
        require_finite_bond(self._vasicek, self.rate, max(self.term, self.bond_term))
        return self

    @cached_property
    def values_outflows(self) -> bool:
        """What the assets gain ends with the shareholders, so their flows have the assets' tail."""
        whole, after_term = map(self._vasicek.integral_variance, (self.bond_term, max(self.bond_term - self.term, 0)))
        variances = (self.volatility**2 * self.term, whole - after_term)
        is_tame = is_within_reach(np.sqrt(variances), (self.stock > 0, self.bond > 0))
        return self.valuation == "outflows" or not is_tame

    def heavy_tails(self, source: str) -> Iterator[HeavyTail]:
        """Where rates fall far, the guarantee is credited and only structural lapses are left."""
        years = range(1, self.term + 1)
        leaving = np.append(np.minimum(self._terms.deaths + self.structural_lapse, 1.0)[:-1], 1.0)
        paid = self.book * leaving * np.append(1.0, np.cumprod(1 - leaving)[:-1])
        values = paid * np.exp([self.guaranteed_rate * t + self._vasicek.log_bond(self.rate, t) for t in years])
        yield HeavyTail(
            f"model.rate_volatility ({self.rate_volatility:g}) over {self.term} years",
            np.sqrt([self._vasicek.integral_variance(t) for t in years]),
            values / (max(values.sum(), self.stock + self.bond + self.cash) or 1.0),
            "Lower it or model.term, or raise model.mean_reversion.",
        )

    @property
    def drivers(self) -> tuple[str, ...]:
        """Taken after the year's crediting and lapses, whose kinks a polynomial in the market would have to fit."""
        return "rate", "stock", "assets", "book"

    @property
    def factors(self) -> int:
        """The rate, then the stock. One more normal for each year, for the rate's integral, follows the grid."""
        return 2

    @property
    def inner_times(self) -> Floats:
        return np.arange(1.0, self.term - self.horizon + 1)

    @property
    def today_times(self) -> Floats:
        return np.arange(1.0, self.term + 1)

    @property
    def outer_dimension(self) -> int:
        return 3 * int(self.horizon)

    @property
    def inner_dimension(self) -> int:
        return self.today_dimension - self.outer_dimension

    @property
    def today_dimension(self) -> int:
        return 3 * self.term

    def outer(self, z: Floats) -> State:
        """The real-world balance sheet at the horizon, after that year's flows."""
        return self._project(self._opening, z.shape[1], 0, self._real_world, z)

    def inner(self, state: State, z: Floats) -> Floats:
        """Each risk-neutral path's NAV at the horizon."""
        return self._own_funds(state, z.shape[2], int(self.horizon), z).reshape(z.shape[1:])

    def today(self, z: Floats) -> Floats:
        """Each risk-neutral path's NAV today."""
        return self._own_funds(self._opening, z.shape[1], 0, z)

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return np.asarray(value0 - state["discount"] * value - state["shareholders"])

    def figures(self, scr: float, value0: float) -> dict[str, float]:
        """The capital to add is the paper's SCR: with it, the NAV at the horizon is not negative at the risk level."""
        assets = self.stock + self.bond + self.cash
        return {"NAV today": value0, "BEL today": assets - value0, "capital to add": scr - value0}

    def _own_funds(self, start: State, paths: int, year: int, z: Floats) -> Floats:
        end = self._project(start, paths, year, self._risk_neutral, z)
        return start["assets"].repeat(paths) - end["outflows"] if self.values_outflows else end["shareholders"]

    def _project(self, start: State, paths: int, year: int, market: MarketYear, z: Floats) -> dict[str, Floats]:
        """`paths` paths from each balance sheet of `start`, in one row."""
        sheet = np.empty((len(SHEET), len(start["rate"]), paths))
        fresh = {"discount": 1.0, "outflows": 0.0, "shareholders": 0.0}
        for row, name in zip(sheet, SHEET, strict=True):
            row[:] = fresh[name] if name in fresh else start[name]
        flat = sheet.reshape(len(SHEET), -1)
        project(flat, year, market, self._terms, contiguous(z).reshape(len(z), -1))
        return dict(zip(SHEET, flat, strict=True))

    @cached_property
    def _vasicek(self) -> Vasicek:
        return Vasicek(self.mean_reversion, self.mean_reversion * self.long_rate, self.rate_volatility)

    @cached_property
    def _risk_neutral(self) -> MarketYear:
        mix = np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])
        covariance = mix @ self._vasicek.covariance(1.0, self.volatility, self.correlation) @ mix.T
        convexity = (-(self.volatility**2) / 2, 0.0)
        means = mix @ np.array([self._vasicek.rate_mean(1.0), convexity, self._vasicek.integral_mean(1.0)])
        return MarketYear(means[:, 0].copy(), means[:, 1].copy(), loadings(covariance))

    @cached_property
    def _real_world(self) -> MarketYear:
        premium = np.array([0.0, self.equity_premium, 0.0])
        return self._risk_neutral._replace(intercepts=self._risk_neutral.intercepts + premium)

    @cached_property
    def _bonds(self) -> Floats:
        return np.array([self._vasicek.bond(years) for years in range(1, self.bond_term + 1)])

    @cached_property
    def _zero_coupon_prices(self) -> Floats:
        return np.asarray(np.exp(self._bonds[:, 0] - self._bonds[:, 1] * self.rate))

    @cached_property
    def _terms(self) -> SavingsTerms:
        prices = self._zero_coupon_prices
        return SavingsTerms(
            guarantee=math.expm1(self.guaranteed_rate),
            profit_share=self.profit_share,
            structural_lapse=self.structural_lapse,
            lapse_sensitivity=self.lapse_sensitivity,
            lapse_cap=self.lapse_cap,
            surrender_value=self.surrender_value,
            cash_floor=self.cash_floor,
            coupon=max(float((1 - prices[-1]) / prices.sum()), 0.0),  # par, unless that takes a negative coupon
            deaths=1 - makeham_table(self.sex).survival(self.age + np.arange(self.term), 1.0),
            log_bonds=self._bonds * [1.0, -1.0],
        )

    @cached_property
    def _opening(self) -> State:
        prices = self._zero_coupon_prices
        sheet = {
            "rate": self.rate,
            "stock": self.stock,
            "nominal": self.bond / (self._terms.coupon * prices.sum() + prices[-1]),
            "cash": self.cash,
            "assets": self.stock + self.bond + self.cash,
            "book": self.book,
        }
        return {name: np.full((1, 1), entry) for name, entry in sheet.items()}
