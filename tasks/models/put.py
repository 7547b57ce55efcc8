"""The holder of a Black-Scholes put (Boumezoued, Cherchali and Truc 2022).

real world:    dS = drift S dt + volatility S dW
risk neutral:  dS = rate S dt + volatility S dW
loss:          P_0 - P_horizon, not discounted
"""

import math
from functools import cached_property

import numpy as np
from pydantic import Field

from scrflow.tasks.actuarial.market import lognormal_put
from scrflow.tasks.arrays import Floats, State, contiguous
from scrflow.tasks.compiled.elementary import quick_exp
from scrflow.tasks.compiled.jit import kernel
from scrflow.tasks.compiled.lanes import LANES, fma
from scrflow.tasks.compiled.loops import lanes
from scrflow.tasks.models.parameters import Maturing
from scrflow.tasks.proxy.optimal import DriverLaw
from scrflow.tasks.risk.quadrature import risk_by_quadrature


@kernel
def _payoff(log_stock: Floats, deviation: float, strike: float, z: Floats, out: Floats) -> None:
    """max(strike - stock, 0), each discounted, from the mean and deviation of the stock's log."""
    if out.shape[1] >= 2 * LANES:
        for i in range(len(out)):
            for j in lanes(out.shape[1]):
                out[i, j] = max(strike - quick_exp(fma(deviation, z[i, j], log_stock[i])), 0.0)
        return
    for i in range(len(out)):  # short rows would leave lanes empty, so their payoffs wait for one loop over all
        for k in range(out.shape[1]):
            out[i, k] = fma(deviation, z[i, k], log_stock[i])
    flat = out.reshape(-1)
    for j in lanes(flat.size):
        flat[j] = max(strike - quick_exp(flat[j]), 0.0)


class Put(Maturing):
    spot: float = Field(default=100.0, gt=0, description="The stock today.")
    strike: float = Field(default=100.0, gt=0, description="The strike price.")
    maturity: float = Field(default=5.0, gt=0, le=200, description="Years from today.")
    volatility: float = Field(default=0.3, ge=0, le=2, description="The stock's volatility.")
    rate: float = Field(default=0.03, ge=-1, le=1, description="The risk-free rate, continuously compounded.")
    drift: float = Field(default=0.05, ge=-1, le=1, description="The stock's real-world drift.")

    @property
    def outer_dimension(self) -> int:
        return 1

    @property
    def inner_dimension(self) -> int:
        return 1

    @cached_property
    def value0(self) -> float:
        return float(self._price(np.log(self.spot), self.maturity))

    def outer(self, z: Floats) -> State:
        """The real-world log stock at the horizon."""
        return {"log_stock": self._mean + self.volatility * math.sqrt(self.horizon) * z[0]}

    def inner(self, state: State, z: Floats) -> Floats:
        """Risk-neutral payoffs, discounted to the horizon."""
        out = np.empty(z.shape[1:])
        deviation = self.volatility * math.sqrt(self.remaining)
        strike = self.strike * math.exp(-self.rate * self.remaining)
        _payoff(state["log_stock"][:, 0] - deviation**2 / 2, deviation, strike, contiguous(z[0]), out)
        return out

    def exact(self, state: State) -> Floats:
        return self._price(state["log_stock"], self.remaining)

    def loss(self, state: State, value: Floats, value0: float) -> Floats:
        return value0 - value

    def exact_risk(self, level: float) -> tuple[float, float] | None:
        return risk_by_quadrature(self, level)

    def driver_law(self) -> DriverLaw:
        yearly = np.array([[self.volatility**2]])
        at_horizon = yearly * self.horizon
        return DriverLaw(np.array([self._mean]), at_horizon, at_horizon, yearly * self.maturity)

    @property
    def _mean(self) -> float:
        return math.log(self.spot) + (self.drift - self.volatility**2 / 2) * self.horizon

    def _price(self, log_stock: Floats, years: float) -> Floats:
        log_strike = np.log(self.strike) - self.rate * years
        return lognormal_put(log_stock, log_strike, self.volatility * math.sqrt(years))
