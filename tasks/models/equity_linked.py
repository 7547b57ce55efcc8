"""A single-premium policy that pays max(fund, guarantee) at maturity (Costabile and Viviano 2020).

    real world:    dF = drift F dt + volatility F dW_F     dr = k (long_rate - r) dt + sr dW_r
    risk neutral:  dF = r F dt + volatility F dW_F         the drift of r falls by rate_risk_price sr
    loss:          P(0, horizon) V_horizon - V_0

k is `mean_reversion`, sr is `rate_volatility`, and P is the price of a zero-coupon bond.
"""

import math
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.tasks.actuarial.market import lognormal_put
from scrflow.tasks.arrays import Floats, State, contiguous
from scrflow.tasks.compiled.elementary import quick_exp
from scrflow.tasks.compiled.jit import inline, kernel
from scrflow.tasks.compiled.lanes import LANES, Lanes, fma
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.models.parameters import InVasicekMarket, Maturing, require_finite_bond
from scrflow.tasks.models.reach import is_within_reach
from scrflow.tasks.proxy.optimal import DriverLaw
from scrflow.tasks.risk.quadrature import risk_by_quadrature
from scrflow.tasks.sampling.loadings import loadings


@inline
def _log_payoff(fund: float, guarantee: float, loads: tuple[float, ...], first: Lanes, second: Lanes) -> Lanes:
    own, cross, rest = loads
    return max(fma(own, first, fund), fma(cross, first, fma(rest, second, guarantee)))


@kernel
def _jump(log_fund: Floats, log_guarantee: Floats, loading: Floats, z: Floats, out: Floats) -> None:
    """max(fund, guarantee), each discounted, from the means of their logs and two normals."""
    loads = loading[0, 0], -loading[1, 0], -loading[1, 1]
    is_wide = out.shape[1] >= 2 * LANES
    for i in range(len(out)):
        fund, guarantee = log_fund[i], log_guarantee[i]
        if is_wide:
            for j in lanes(out.shape[1]):
                out[i, j] = quick_exp(_log_payoff(fund, guarantee, loads, z[0, i, j], z[1, i, j]))
        else:  # short rows would leave lanes empty, so their exp waits for one loop over all
            for k in range(out.shape[1]):
                out[i, k] = _log_payoff(fund, guarantee, loads, z[0, i, k], z[1, i, k])
    flat = out.reshape(-1)
    for j in lanes(0 if is_wide else flat.size):
        flat[j] = quick_exp(flat[j])


@kernel
def _walk(
    log_fund: Floats, log_guarantee: float, rate: Floats, means: Floats, loading: Floats, z: Floats, out: Floats
) -> None:
    """The same payoff by exact steps of (rate, fund, integral of the rate). All arrays run over paths."""
    rate_intercept, rate_slope, integral_intercept, integral_slope = means
    l00, l10, l11 = loading[0, 0], loading[1, 0], loading[1, 1]
    l20, l21, l22 = loading[2, 0], loading[2, 1], loading[2, 2]
    integral = np.zeros(out.size)
    for step in range(0, len(z), 3):
        z0, z1, z2 = z[step], z[step + 1], z[step + 2]
        for j in range(out.size):
            shock = fma(l20, z0[j], fma(l21, z1[j], fma(l22, z2[j], integral_intercept)))
            integral[j] += fma(integral_slope, rate[j], shock)
            log_fund[j] = fma(l10, z0[j], fma(l11, z1[j], log_fund[j]))
            rate[j] = fma(rate_slope, rate[j], fma(l00, z0[j], rate_intercept))
    for j in range(out.size):
        out[j] = quick_exp(max(log_fund[j], log_guarantee - integral[j]))


class EquityLinked(InVasicekMarket, Maturing):
    fund: float = Field(default=100.0, gt=0, description="The fund today.")
    guarantee: float = Field(default=100.0, ge=0, description="The least that is paid at maturity.")
    maturity: float = Field(default=20.0, gt=0, le=200, description="Years from today.")
    drift: float = Field(default=0.05, ge=-1, le=1, description="The fund's real-world drift.")
    steps_per_year: int | None = Field(
        default=None, ge=1, le=366, description="Step the inner paths. Without it they jump to maturity."
    )

    @model_validator(mode="after")
    def _check_the_rates(self) -> Self:
        require_finite_bond(self._risk_neutral, self.rate, self.maturity)
        return self

    @cached_property
    def pays_fund_plus_put(self) -> bool:
        """Whether a path gives the fund and a bounded put, because max(fund, guarantee) has too heavy a tail."""
        deviations = np.sqrt(self._covariance(self.maturity).diagonal()[1:])
        return not is_within_reach(deviations.max())

    @property
    def outer_dimension(self) -> int:
        return 2

    @property
    def inner_dimension(self) -> int:
        return 2 if self.steps_per_year is None else 3 * self._steps

    @property
    def factors(self) -> int:
        """Normals per step: the rate's, the fund's, and one for what they leave of the rate's integral."""
        return 3

    @property
    def inner_times(self) -> Floats | None:
        stepped = self.steps_per_year is not None and self.remaining > 0
        return np.linspace(0.0, self.remaining, self._steps + 1)[1:] if stepped else None

    @property
    def today_times(self) -> Floats | None:
        times: Floats | None = self._from_today.inner_times
        return times

    @cached_property
    def value0(self) -> float:
        return float(self._price(np.log(self.fund), np.float64(self.rate), self.maturity))

    def outer(self, z: Floats) -> State:
        """The real-world log fund and short rate at the horizon."""
        mean, covariance = self._at_horizon
        loading = loadings(covariance)
        return {
            "log_fund": mean[0] + loading[0, 0] * z[0],
            "rate": mean[1] + loading[1, 0] * z[0] + loading[1, 1] * z[1],
        }

    def inner(self, state: State, z: Floats) -> Floats:
        """Risk-neutral payoffs, discounted to the horizon. The discounted fund does not depend on rates."""
        if self.pays_fund_plus_put:
            return self._fund_plus_put(state, z)
        out = np.empty(z.shape[1:])
        log_fund = state["log_fund"][:, 0] - self.volatility**2 * self.remaining / 2
        rate = state["rate"][:, 0]
        means, loading = self._step
        if self.steps_per_year is None:
            _jump(log_fund, self._log_guarantee - means[2] - means[3] * rate, loading, contiguous(z), out)
        else:
            paths = z.shape[2]
            log_fund, rate, z = log_fund.repeat(paths), rate.repeat(paths), z.reshape(len(z), -1)
            _walk(log_fund, self._log_guarantee, rate, means, loading, z, out.reshape(-1))
        return out

    def exact(self, state: State) -> Floats:
        return self._price(state["log_fund"], state["rate"], self.remaining)

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return math.exp(self._risk_neutral.log_bond(self.rate, self.horizon)) * value - value0

    def exact_risk(self, level: float) -> tuple[float, float] | None:
        return risk_by_quadrature(self, level)

    def driver_law(self) -> DriverLaw:
        """Real-world to the horizon, risk-neutral from there to maturity."""
        mean, covariance = self._at_horizon
        years = self.remaining
        carry = np.array([[1.0, self._risk_neutral.duration(years)], [0.0, self._risk_neutral.rate_mean(years)[1]]])
        mix = np.array([[0.0, 1.0, 1.0], [1.0, 0.0, 0.0]])
        at_maturity = carry @ covariance @ carry.T + mix @ self._covariance(years) @ mix.T
        return DriverLaw(mean, covariance, covariance @ carry.T, at_maturity)

    def _fund_plus_put(self, state: State, z: Floats) -> Floats:
        """The same mean, with the bond that matures with the policy as the numeraire of the put."""
        log_guarantee = self._log_guarantee + self._risk_neutral.log_bond(state["rate"], self.remaining)
        log_ratio = state["log_fund"] - log_guarantee - np.square(self._fund_loadings).sum() / 2
        for loading, row in zip(self._fund_loadings, z, strict=True):
            log_ratio = log_ratio + loading * row
        return np.asarray(np.exp(state["log_fund"]) - np.exp(log_guarantee) * np.expm1(np.minimum(log_ratio, 0.0)))

    @cached_property
    def _fund_loadings(self) -> Floats:
        """Of the log fund at maturity, on each inner normal."""
        loading = self._step[1]
        if self.steps_per_year is None:
            return np.asarray(loading.sum(axis=0))
        years_left = np.linspace(self.remaining, 0.0, self._steps + 1)[1:]
        return np.concatenate([self._risk_neutral.duration(t) * loading[0] + loading[1:].sum(0) for t in years_left])

    @cached_property
    def _log_guarantee(self) -> float:
        return math.log(self.guarantee) if self.guarantee else -math.inf

    @cached_property
    def _steps(self) -> int:
        return max(1, math.ceil(self.remaining * (self.steps_per_year or 0) - 1e-9))

    @cached_property
    def _at_horizon(self) -> tuple[Floats, Floats]:
        """The real-world mean and covariance of (log fund, rate)."""
        intercept, slope = self._real_world.rate_mean(self.horizon)
        log_fund = math.log(self.fund) + (self.drift - self.volatility**2 / 2) * self.horizon
        mean = np.array([log_fund, intercept + slope * self.rate])
        return mean, self._covariance(self.horizon)[1::-1, 1::-1]

    @cached_property
    def _step(self) -> tuple[Floats, Floats]:
        """One risk-neutral step's means and loadings. A jump does not need the rate at its end."""
        years = self.remaining / self._steps
        means = np.array([*self._risk_neutral.rate_mean(years), *self._risk_neutral.integral_mean(years)])
        covariance = self._covariance(years)
        return means, loadings(covariance[1:, 1:].copy() if self.steps_per_year is None else covariance)

    def _covariance(self, years: float) -> Floats:
        return self._real_world.covariance(years, self.volatility, self.correlation)

    def _price(self, log_fund: Floats, rate: Floats | float, years: float) -> Floats:
        """The fund, plus a put on it struck at the guarantee."""
        deviation = self._risk_neutral.fund_deviation(years, self.volatility, self.correlation)
        log_guarantee = self._log_guarantee + self._risk_neutral.log_bond(rate, years)
        return np.exp(log_fund) + lognormal_put(log_fund, log_guarantee, deviation)
