"""A German life insurer in annual steps, on the balance sheet of Hoerig and Leitschkis (2012).

Own funds are the present value of future profits (PVFP), with the shareholders' equity in it. A scenario's
drivers set the first year's returns, and the curve, volatilities and decrements from then on. Its balance
sheet is that of the year's end, before that year's payments to policyholders and shareholders.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from scrflow.tasks.actuarial.curve import Curve, default_curve
from scrflow.tasks.actuarial.life_table import LifeTable, makeham_table
from scrflow.tasks.actuarial.rates import HullWhiteSteps, Vasicek
from scrflow.tasks.arrays import Floats, State, contiguous, count_of
from scrflow.tasks.contract.given import Sample
from scrflow.tasks.drivers.copula import CopulaTable, correlation_matrix
from scrflow.tasks.drivers.driver import FAR_SCORE, DriverTable
from scrflow.tasks.drivers.space import DriverSpace, Ranges
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.life_insurer.ageing import AgeingInsurer
from scrflow.tasks.models.life_insurer.book import Book, Decrements, project
from scrflow.tasks.models.life_insurer.market import FACTORS, Investments, Years
from scrflow.tasks.models.parameters import Parameters
from scrflow.tasks.models.reach import HeavyTail
from scrflow.tasks.sampling.loadings import loadings

DRIVERS = {
    "short_rate": DriverTable(base=0.0, distribution="normal", deviation=0.006),
    "rate_level": DriverTable(base=0.0, distribution="normal", deviation=0.004),
    "rate_volatility": DriverTable(base=0.006, distribution="lognormal", deviation=0.0009),
    "equity": DriverTable(base=1.0, distribution="lognormal", mean=1.06, deviation=0.18),
    "equity_volatility": DriverTable(base=0.2, distribution="lognormal", deviation=0.03),
    "credit": DriverTable(base=0.01, distribution="lognormal", deviation=0.007),
    "lapse": DriverTable(base=1.0, distribution="lognormal", deviation=0.18),
    "mortality": DriverTable(base=1.0, distribution="lognormal", deviation=0.055),
    "longevity": DriverTable(base=1.0, distribution="lognormal", deviation=0.09),
    "equity_ratio": DriverTable(base=0.05, distribution="fixed", range=[0.01, 0.09]),
}

CORRELATIONS = (
    ("short_rate", "rate_level", 0.5),
    ("short_rate", "equity", 0.25),
    ("rate_level", "equity", 0.25),
    ("equity", "equity_volatility", -0.5),
    ("equity", "credit", -0.5),
    ("equity_volatility", "credit", 0.25),
    ("rate_volatility", "equity_volatility", 0.25),
    # The standard formula's.
    ("mortality", "longevity", -0.25),
    ("longevity", "lapse", 0.25),
)


def driver_limits(most_equity: float) -> Ranges:
    rate = (-0.25, 0.25)
    limits = {"short_rate": rate, "rate_level": rate, "rate_volatility": (0.0, 0.1), "equity_volatility": (0.0, 2.0)}
    limits |= {"credit": (-1.0, 1.0), "longevity": (0.01, math.inf), "equity_ratio": (0.0, most_equity)}
    return dict.fromkeys(DRIVERS, (0.0, math.inf)) | limits


def driver_space(overrides: Mapping[str, DriverTable], copula: CopulaTable | None, limits: Ranges) -> DriverSpace:
    if unknown := [name for name in overrides if name not in DRIVERS]:
        raise InputError(f'There is no driver "{unknown[0]}". The drivers are {", ".join(DRIVERS)}.')
    tables = {name: overrides.get(name, DriverTable()).over(default) for name, default in DRIVERS.items()}
    space = DriverSpace.of(tables, copula, CORRELATIONS)
    for driver in space.drivers:
        low, high = limits[driver.name]
        if wrong := [x for x in (driver.base, *(driver.range or ())) if not low <= x <= high]:
            raise InputError(
                f'Driver "{driver.name}": its base and its range must lie within {low:g} to {high:g}; found '
                f"{wrong[0]:g}. Write rates and shares as fractions, such as 0.05 for 5%."
            )
        if low >= 0 and not driver.is_unread and driver.at_score(np.array(-FAR_SCORE)) < 0:
            raise InputError(
                f'Driver "{driver.name}" cannot be negative, and its distribution can. Use "lognormal" or "uniform".'
            )
    return space


class LifeInsurer(Parameters):
    items: ClassVar[dict[str, float]] = {"assets": 1, "best_estimate": -1}

    years: int = Field(default=30, ge=2, le=100, description="Years until the last policy ends.")
    endowments: float = Field(default=5.4, ge=0, description="The reserve for endowments.")
    annuities: float = Field(default=2.5, ge=0, description="The reserve for annuities in payment.")
    unit_linked: float = Field(default=2.0, ge=0, description="The unit-linked reserve.")
    term_reserve: float = Field(default=0.1, ge=0, description="The reserve for term assurance.")
    bonus_reserve: float = Field(default=0.9, ge=0, description="Surplus that is held for policyholders.")
    shareholders_equity: float = Field(default=0.1, ge=0, description="Paid back in the last year.")
    premiums: float = Field(default=0.3, ge=0, description="The endowments' premiums in the first year.")
    term_cover: float = Field(default=10.0, ge=0, description="The sum assured of the term policies.")
    term_loading: float = Field(default=1.2, ge=0, le=10, description="Term premiums over expected claims.")
    guaranteed_rate: float = Field(default=0.0275, ge=-0.1, le=0.2, description="On endowments and annuities.")
    participation: float = Field(default=0.9, ge=0, le=1, description="The policyholders' share of a surplus.")
    bonus_release: float = Field(default=0.1, ge=0, le=1, description="The share of the bonus reserve credited a year.")
    realisation: float = Field(default=0.15, ge=0, le=1, description="The share of unrealised gains booked a year.")
    lapse_rate: float = Field(default=0.04, ge=0, le=1, description="A year, when cash earns what is credited.")
    lapse_sensitivity: float = Field(
        default=20.0, ge=0, le=1000, description="The relative rise in lapses per unit by which cash earns more."
    )
    surrender_charge: float = Field(default=0.02, ge=0, le=1, description="The share of a lapsed endowment kept.")
    expense_rate: float = Field(default=0.003, ge=0, le=0.2, description="Expenses a year, as a share of reserves.")
    unit_fee: float = Field(default=0.008, ge=0, le=0.2, description="The fee a year on unit-linked funds.")
    insured_age: int = Field(default=45, ge=0, le=110, description="Today, of all but the annuitants.")
    annuitant_age: int = Field(default=65, ge=0, le=110, description="Today.")
    life_table: InstanceOf[LifeTable] | None = Field(default=None, exclude=True)
    curve: InstanceOf[Curve] | None = Field(default=None, exclude=True)
    scenarios: InstanceOf[Sample] | None = Field(default=None, exclude=True)
    mean_reversion: float = Field(default=0.1, ge=0, le=10, description="The short rate's speed of reversion.")
    bond_term: int = Field(default=8, ge=1, le=50, description="The years that bonds have to run when bought.")
    corporate_share: float = Field(default=0.4, ge=0, le=1, description="The share of the bonds that is corporate.")
    property_share: float = Field(default=0.07, ge=0, le=1, description="Of the assets.")
    cash_share: float = Field(default=0.02, ge=0, le=1, description="Of the assets.")
    property_volatility: float = Field(default=0.1, ge=0, le=2, description="Risk-neutral.")
    property_beta: float = Field(
        default=0.25, ge=0, le=5, description="Property's log excess return in the first year, over equity's."
    )
    rate_equity_correlation: float = Field(default=0.0, ge=-1, le=1, description="Risk-neutral.")
    equity_property_correlation: float = Field(default=0.5, ge=-1, le=1, description="Risk-neutral.")
    risk_drivers: dict[str, DriverTable] = Field(default={}, description="Keys that replace a driver's defaults.")
    copula: CopulaTable | None = Field(default=None, description="The drivers' real-world dependence.")

    @model_validator(mode="after")
    def _check_the_parts(self) -> Self:
        if self.horizon != 1:
            raise ValueError(f"life-insurer has one-year drivers, and risk.horizon is {self.horizon:g}. Set it to 1.")
        if self.property_share + self.cash_share > 1:
            raise ValueError("model.property_share and model.cash_share add up to more than 1. Lower one.")
        _ = self.driver_space, self._forwards, self._decrements, self._market
        return self

    @cached_property
    def driver_space(self) -> DriverSpace:
        return driver_space(self.risk_drivers, self.copula, self._limits)

    @cached_property
    def ageing(self) -> AgeingInsurer:
        """The same insurer as a model that ages."""
        if self.scenarios is not None:
            raise InputError(
                "model.scenarios gives the drivers for one year, and a projection over several needs their "
                "distributions. Remove it, and state them in model.risk_drivers and model.copula."
            )
        market = self._market, self._forwards, self.factor_correlation, self.first_year_growth
        return AgeingInsurer(self.driver_space, self._limits, self._book, self._decrements, *market)

    @property
    def driver_ranges(self) -> dict[str, tuple[float, float]]:
        return self.driver_space.ranges

    @property
    def outer_dimension(self) -> int:
        return self.driver_space.dimension

    @property
    def inner_dimension(self) -> int:
        return FACTORS * (self.years - 1)

    @property
    def today_dimension(self) -> int:
        return FACTORS * self.years

    @property
    def factors(self) -> int:
        return FACTORS

    @property
    def inner_times(self) -> Floats:
        return np.arange(1.0, self.years)

    @property
    def today_times(self) -> Floats:
        return np.arange(1.0, self.years + 1)

    @property
    def factor_correlation(self) -> Floats:
        pairs = [
            ("rate", "equity", self.rate_equity_correlation),
            ("equity", "property", self.equity_property_correlation),
        ]
        return correlation_matrix(("rate", "equity", "property"), pairs)

    def heavy_tails(self, source: str) -> list[HeavyTail]:
        """At the drivers' base. Benefits run off with the book, but most of a large gain stays to the end."""
        base, years = self.driver_space.base, range(1, self.years + 1)
        rates, equity = Vasicek(self.mean_reversion, 0.0, base["rate_volatility"]), base["equity_ratio"]
        shares = np.array([1 - self.property_share - self.cash_share - equity, equity, self.property_share])
        bond_volatility = rates.volatility * rates.duration(self.bond_term - 1)
        exposures = shares * [-bond_volatility, base["equity_volatility"], self.property_volatility]
        in_force = (1 - self.lapse_rate) ** np.arange(self.years)
        assets = HeavyTail(
            f"The assets' volatility over {self.years} years",
            np.linalg.norm(exposures @ loadings(self.factor_correlation)) * self.years**0.5,
            max(self.participation, (1 - self.realisation) ** self.years),
            "Lower the volatility or the share of equity or property, model.bond_term, or model.years.",
        )
        deflator = HeavyTail(
            f'The driver "rate_volatility" ({rates.volatility:g}) over {self.years} years',
            np.sqrt([rates.integral_variance(t) for t in years]),
            in_force / in_force.sum(),
            "Lower its base or model.years, or raise model.mean_reversion.",
        )
        return [assets, deflator]

    def outer(self, z: Floats) -> State:
        return self.driver_space.real_world(z)

    def state_at(self, drivers: State) -> State:
        """The drivers (n,) are the whole state. Those that are left out are at their base."""
        base = self.driver_space.base
        if not drivers or not set(drivers) <= set(base):
            raise InputError(f"Expected drivers out of {', '.join(base)}; found {list(drivers)}.")
        count = count_of(drivers)
        return {name: np.full(count, drivers.get(name, value), dtype=np.float64) for name, value in base.items()}

    @property
    def real_world_scenarios(self) -> State | None:
        return None if self.scenarios is None else self.scenarios.state

    def managed(self, parameter: str, value: float) -> Self:
        """The insurer with a fixed driver at another value, from today on."""
        table = self.risk_drivers.get(parameter, DriverTable()).model_copy(update={"base": value})
        keys = {key: getattr(self, key) for key in type(self).model_fields}
        return self.model_validate(keys | {"risk_drivers": self.risk_drivers | {parameter: table}})

    def inner(self, state: State, z: Floats) -> dict[str, Floats]:
        return self._balance_sheet(self.first_year_growth(state), self.values_at_horizon(state, z)[0])

    def today(self, z: Floats) -> dict[str, Floats]:
        return self._balance_sheet(np.ones(1), self.values_today(z)[0])

    def _balance_sheet(self, growth: Floats, profits: Floats) -> dict[str, Floats]:
        """The assets less the profits have the mean of the benefits and expenses, and far less noise."""
        reserves = self.endowments + self.annuities + self.unit_linked + self.term_reserve + self.bonus_reserve
        assets = (reserves + self.shareholders_equity) * growth
        return {"assets": assets, "best_estimate": assets - profits}

    def values_today(self, z: Floats) -> Floats:
        """(2, n): risk-neutral profits, and benefits and expenses less premiums. Their means add up to the assets."""
        drivers = self.state_at({"short_rate": np.zeros(1), "rate_level": np.zeros(1)})
        return self._project(drivers, 1.0, np.ones(1), self._years_from_today, z)

    def values_at_horizon(self, state: State, z: Floats) -> Floats:
        """(2, n, k): as `values_today`, with the first year's cash flows in them."""
        drivers = {name: entry[:, 0] for name, entry in state.items()}
        cash, gain = math.exp(self._forwards[0]), self.first_year_growth(state)[:, 0]
        return self._project(drivers, cash, gain, self._years_from_horizon, z)

    def first_year_growth(self, state: State) -> Floats:
        """The portfolio's real-world growth factor. Corporate bonds earn a spread that pays for the base loss."""
        cash, ratio = math.exp(self._forwards[0]), state["equity_ratio"]
        credit = 1 - self.corporate_share * (np.minimum(state["credit"], 1.0) - self.driver_space.base["credit"])
        bonds = cash * self._market.bond_change(state["short_rate"], state["rate_level"]) * credit
        others = cash * (self.property_share * (state["equity"] / cash) ** self.property_beta + self.cash_share)
        growth: Floats = (1 - self.property_share - self.cash_share - ratio) * bonds + ratio * state["equity"] + others
        return growth

    def _project(self, drivers: State, cash: float, gain: Floats, years: Years, z: Floats) -> Floats:
        factors = drivers["lapse"], drivers["mortality"], 1 / drivers["longevity"]
        given = np.array([np.full(len(gain), cash), gain, *self._market.start(drivers), *factors], float)
        out = np.empty((2, math.prod(z.shape[1:])))
        project(self._book, self._decrements, years, given, contiguous(z).reshape(len(z), -1), out)
        return out.reshape(2, *z.shape[1:])

    @property
    def _limits(self) -> Ranges:
        return driver_limits(1 - self.property_share - self.cash_share)

    @cached_property
    def _years_from_today(self) -> Years:
        return self._market.years(self._forwards)

    @cached_property
    def _years_from_horizon(self) -> Years:
        return self._market.years(self._forwards[1:])

    @cached_property
    def _book(self) -> Book:
        return Book(*(float(getattr(self, name)) for name in Book._fields))

    @cached_property
    def _forwards(self) -> Floats:
        return -np.diff((self.curve or default_curve()).log_bond(np.arange(self.years + 1)))

    @cached_property
    def _market(self) -> Investments:
        rates, loading = HullWhiteSteps(self.mean_reversion, 1.0), loadings(self.factor_correlation)
        shares = self.property_share, self.cash_share
        return Investments(rates, self.bond_term, self.property_volatility, *shares, loading)

    @cached_property
    def _decrements(self) -> Decrements:
        table, years = self.life_table or makeham_table("male"), np.arange(self.years)
        insured, annuitant = (1 - table.survival(age + years, 1.0) for age in (self.insured_age, self.annuitant_age))
        if annuitant.max() == 1:
            raise InputError(
                f"No annuitant aged {self.annuitant_age} lives {self.years} years on life table {table.name}. "
                "Lower model.years or model.annuitant_age."
            )
        ahead = np.arange(table.last_age + 2 - self.annuitant_age)
        survival = table.survival(self.annuitant_age + 1 + years[:, None], ahead)
        paid = 1 / (survival / (1 + self.guaranteed_rate) ** ahead).sum(axis=1)
        paid[-1] = 1.0
        return Decrements(insured, annuitant, 1 / (self.years - years), paid)
