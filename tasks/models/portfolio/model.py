"""A portfolio of unit-linked, term and annuity contracts (Costabile and Viviano 2021).

    real world:    dS = (r + risk_premium) S dt + volatility S dW_S      r is Vasicek's
    mortality:     m + shift(t), with dm = (a + b m) dt + s sqrt(m) dW_m for each cohort, independent of the market
    loss:          P(0, horizon) V_horizon + benefits paid meanwhile - V_0

Cash flows are weighted by survival from today, and no deaths are drawn. Benefits paid before the
horizon are discounted on today's curve, as the value at the horizon is.
"""

from functools import cached_property
from typing import Literal

import numpy as np
from pydantic import Field, InstanceOf

from scrflow.tasks.actuarial.mortality import Force, Shift
from scrflow.tasks.arrays import Floats, Integers, State, contiguous
from scrflow.tasks.models.parameters import InVasicekMarket, require_finite_bond
from scrflow.tasks.models.portfolio.benefits import SAME_DATE, Benefits, end_dates, pool
from scrflow.tasks.models.portfolio.calibration import Cohorts, calibrate, standard_tables
from scrflow.tasks.models.portfolio.closed_form import ClosedForm
from scrflow.tasks.models.portfolio.economy import FACTORS, AssetAndRate, bridge, walk
from scrflow.tasks.models.portfolio.policies import (
    TERM,
    UNIT_LINKED,
    Groups,
    Policies,
    standard_policies,
    unit_policies,
)
from scrflow.tasks.models.portfolio.projection import Schedule, grid, project, schedule
from scrflow.tasks.models.portfolio.tails import benefit_tails
from scrflow.tasks.models.reach import HeavyTail

_MOST_OUTER_STEPS = 12  # each is two entries of the state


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


class Portfolio(PortfolioParameters):
    """The state holds the path to the horizon and not each cohort, so its size is not the portfolio's."""

    contracts: InstanceOf[Policies] | None = Field(default=None, exclude=True)
    """By default the standard 10,000."""
    calibration: InstanceOf[Cohorts] | None = Field(default=None, exclude=True)
    """From `calibrate`. By default the built-in tables are fitted on first use."""
    whole: InstanceOf[Benefits] | None = Field(default=None, exclude=True)
    """Of the portfolio that these contracts were chosen from, whose real-world dates they keep."""

    @cached_property
    def book(self) -> Policies:
        return standard_policies() if self.contracts is None else self.contracts

    @cached_property
    def cohorts(self) -> Cohorts:
        if self.calibration is not None:
            return self.calibration
        return calibrate(self.book, standard_tables(), self.mortality_volatility)

    @cached_property
    def groups(self) -> Groups:
        return self.book.groups(self.group_by)

    @property
    def policies(self) -> tuple[str, ...]:
        return self.groups.names

    @property
    def drivers(self) -> tuple[str, ...]:
        return "log_asset", "rate", "mortality"

    @property
    def factors(self) -> int:
        return FACTORS

    @property
    def factor_correlation(self) -> Floats:
        return np.array([[1.0, self.correlation, 0.0], [self.correlation, 1.0, 0.0], [0.0, 0.0, 1.0]])

    @cached_property
    def inner_times(self) -> Floats:
        return self._dates(self.horizon)[1:] - self.horizon

    @cached_property
    def today_times(self) -> Floats:
        return self._dates(0.0)[1:]

    @property
    def outer_dimension(self) -> int:
        return 1 + (1 + self._shocks) * (len(self._meanwhile.dates) - 1)

    @property
    def inner_dimension(self) -> int:
        return FACTORS * len(self.inner_times)

    @property
    def today_dimension(self) -> int:
        return FACTORS * len(self.today_times)

    @cached_property
    def value0(self) -> Floats:
        """(group,)"""
        return self._closed_form(0.0).value(np.zeros(1), np.full(1, self.rate), *self._cohorts_today(1))[:, 0]

    def outer(self, z: Floats) -> State:
        """The first three normals decide the asset, the rate and mortality's Brownian motion at the horizon.

        `mortality` is the cohorts' summed m at the horizon, over today's.
        """
        dates, (mean, loading, trend, _) = self._meanwhile.dates, self._to_horizon
        steps, count = len(dates) - 1, z.shape[1]
        surprise = loading[0, 0] * z[0]
        pinned = bridge(dates, np.vstack([np.zeros(count), z[2 + self._shocks * steps :]]))
        log_asset = trend[:, None] + dates[1:, None] / self.horizon * surprise + self.volatility * pinned
        motion = bridge(dates, z[2 : 2 + self._shocks * steps].reshape(steps, self._shocks, count))
        shocks = np.diff(motion, axis=0, prepend=0.0) / np.sqrt(np.diff(dates))[:, None, None]
        state = dict(zip(self._path_names, [*log_asset, *shocks.swapaxes(0, 1).reshape(-1, count)], strict=True))
        paid, force, _ = self._replay(state, self._total_meanwhile, 1)
        return {
            "log_asset": log_asset[-1],
            "rate": mean[1] + loading[1, 0] * z[0] + loading[1, 1] * z[1],
            "mortality": sum(force, np.zeros(count)) / self.cohorts.force.sum(),
            "benefits_paid": paid[0],
        } | state

    def inner(self, state: State, z: Floats) -> Floats:
        """(group, n, k): risk-neutral payments after the horizon, discounted to it."""
        flat = {name: entry[:, 0] for name, entry in state.items()}
        start = (flat["log_asset"], flat["rate"], *self._replay(flat, self._cohorts_meanwhile, 1)[1:])
        paths = self._simulate(*self._inner_plan, z.reshape(len(z), -1), *(x.repeat(z.shape[2], -1) for x in start))
        return paths.reshape(-1, *z.shape[1:])

    def today(self, z: Floats) -> Floats:
        count = z.shape[1]
        return self._simulate(
            *self._today_plan, z, np.zeros(count), np.full(count, self.rate), *self._cohorts_today(count)
        )

    def exact(self, state: State) -> Floats:
        """(group, n)"""
        _, force, alive = self._replay(state, self._cohorts_meanwhile, 1)
        return self._at_horizon.value(state["log_asset"], state["rate"], force, alive)

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return np.asarray(self._to_horizon[3][-1] * value + state["benefits_paid"] - value0)

    def policy_loss(self, state: State, values: Floats, value0: Floats) -> Floats:
        """values (group, n), value0 (group,) -> (group, n), which sums to `loss`."""
        paid = self._replay(state, self._meanwhile, len(self.policies))[0]
        return np.asarray(self._to_horizon[3][-1] * values + paid - value0[:, None])

    def heavy_tails(self, source: str) -> list[HeavyTail]:
        return benefit_tails(self._benefits, self.cohorts, self._economy, self.today_times[-1])

    def in_force(self) -> Integers:
        """The policies that can still pay after the horizon."""
        ends = end_dates(self.book, self.cohorts.lifetime[self.cohorts.of(self.book)])
        worth = self.book.fund + np.where(self.book.type == UNIT_LINKED, self.book.guarantee, 0.0)
        return np.flatnonzero((ends > self.horizon + SAME_DATE) & (self.book.count * worth > 0))

    def select(self, chosen: Integers) -> "Portfolio":
        """One contract with a fund of 1 for each chosen policy, each with its own entry on the policy axis.

        The same normals give it the same scenarios, apart from `benefits_paid`.
        """
        keys = self.model_dump()
        keys.update(group_by="policy", horizon=self.horizon)
        contracts = unit_policies(self.book, chosen)
        return Portfolio(**keys, contracts=contracts, calibration=self.cohorts, whole=self.whole or self._benefits)

    @cached_property
    def _economy(self) -> AssetAndRate:
        guaranteed = self._benefits.end[self._benefits.kind == UNIT_LINKED]
        require_finite_bond(self._risk_neutral, self.rate, guaranteed.max(initial=self.horizon))
        rates = self._real_world, self._risk_neutral
        return AssetAndRate(*rates, self.rate, self.volatility, self.correlation, self.risk_premium)

    @cached_property
    def _priced_force(self) -> Force:
        return self.cohorts.process.risk_neutral(self.longevity_risk_price)

    @property
    def _shift(self) -> Shift | None:
        return self.cohorts.shift if self.mortality_fit == "exact" else None

    @cached_property
    def _benefits(self) -> Benefits:
        return pool(self.book, self.cohorts, self.groups, self.annuity_rate)

    @property
    def _shocks(self) -> int:
        return 1 if self.shared_shock else len(self.cohorts)

    def _cohorts_today(self, count: int) -> tuple[Floats, Floats]:
        return self.cohorts.force[:, None].repeat(count, axis=1), np.ones((len(self.cohorts), count))

    def _closed_form(self, date: float) -> ClosedForm:
        return ClosedForm(self._benefits, self._priced_force, self._shift, self.cohorts.lifetime, self._economy, date)

    @cached_property
    def _at_horizon(self) -> ClosedForm:
        return self._closed_form(self.horizon)

    @cached_property
    def _meanwhile(self) -> Schedule:
        """Real-world, from today to the horizon."""
        pace = min(self.steps_per_year, _MOST_OUTER_STEPS / self.horizon)
        dates = grid(0.0, self.horizon, pace, (self.whole or self._benefits).end)
        return schedule(self._benefits, self.cohorts.process, self._shift, self.cohorts.lifetime, dates, final=False)

    @cached_property
    def _total_meanwhile(self) -> Schedule:
        """The same with every cell in group 0."""
        return self._meanwhile._replace(cells=self._meanwhile.cells * np.array([1, 1, 0, 1, 1], dtype=np.int64))

    @cached_property
    def _cohorts_meanwhile(self) -> Schedule:
        """The same with no cells."""
        return self._meanwhile._replace(first_cell=np.zeros_like(self._meanwhile.first_cell))

    @cached_property
    def _to_horizon(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The law at the horizon; the mean log asset and today's bond prices on the way to it."""
        dates, economy = self._meanwhile.dates[1:], self._economy
        trend, bonds = (np.array([part(date) for date in dates]) for part in (economy.mean_log_asset, economy.bond))
        return *economy.law(self.horizon), trend, bonds

    @cached_property
    def _path_names(self) -> list[str]:
        steps = range(1, len(self._meanwhile.dates))
        owners = [""] if self.shared_shock else [f"_cohort_{c}" for c in range(self._shocks)]
        shocks = [f"mortality_shock_{step}{owner}" for owner in owners for step in steps]
        return [*(f"log_asset_{step}" for step in steps[:-1]), "log_asset", *shocks]

    def _replay(self, state: State, plan: Schedule, groups: int) -> tuple[Floats, Floats, Floats]:
        """Benefits paid by group, and each cohort's force and survival at the horizon."""
        path, bonds = np.array([state[name] for name in self._path_names], float), self._to_horizon[3][:, None]
        steps, count = len(bonds), path.shape[1]
        paid, (force, alive) = np.zeros((groups, count)), self._cohorts_today(count)
        shocks = np.arange(steps, len(path)).reshape(-1, steps)
        project(plan, bonds * np.exp(path[:steps]), bonds.repeat(count, axis=1), path, shocks, force, alive, paid)
        return paid, force, alive

    def _dates(self, start: float) -> Floats:
        ends = self._benefits.end
        maturity = ends[np.isin(self._benefits.kind, (UNIT_LINKED, TERM))].max(initial=0.0)
        stop = max(maturity, min(ends.max(), self.projection_years), start + 1 / self.steps_per_year)
        return grid(start, stop, self.steps_per_year, ends)

    def _plan(self, start: float) -> tuple[Schedule, Floats]:
        dates = self._dates(start)
        plan = schedule(self._benefits, self._priced_force, self._shift, self.cohorts.lifetime, dates, final=True)
        return plan, self._economy.steps(dates)

    @cached_property
    def _inner_plan(self) -> tuple[Schedule, Floats]:
        return self._plan(self.horizon)

    @cached_property
    def _today_plan(self) -> tuple[Schedule, Floats]:
        return self._plan(0.0)

    def _simulate(
        self, plan: Schedule, market: Floats, z: Floats, log_asset: Floats, rate: Floats, force: Floats, alive: Floats
    ) -> Floats:
        """Values add over cohorts, so one shock for all gives the right mean whatever `shared_shock` is."""
        z, log_asset, rate = map(contiguous, (z, log_asset, rate))
        asset, discount = np.empty((2, len(market), len(rate)))
        maturities = plan.cells[plan.cells[:, 1] == UNIT_LINKED, 0]
        walk(log_asset, rate, market, z, asset, discount, np.bincount(maturities - 1, minlength=len(market)))
        out = np.zeros((len(self.policies), len(rate)))
        project(plan, asset, discount, z, np.arange(FACTORS - 1, len(z), FACTORS)[None], force, alive, out)
        return out
