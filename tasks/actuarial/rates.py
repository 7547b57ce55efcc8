"""Models of the short rate behind one interface: Vasicek, Hull-White and Cox-Ingersoll-Ross.

Times are in years, and rates are continuously compounded.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from scrflow.tasks.actuarial.curve import Curve
from scrflow.tasks.arrays import Floats

STANDSTILL = 1e-6
"""With less speed and volatility than this, a `Cir` bond's closed form loses its digits, and a series takes over."""

MOST_RATE_VOLATILITY = 0.1
"""Of Hull-White: a larger one is in per cent."""


class RateModel(Protocol):
    """A short rate with one factor, under one measure, in which a bond's log price is a straight line.

    `rate` is the model's state: the short rate, or for `HullWhite` its gap to today's forward rate. `time` is the
    date of that state, in years from today. A model whose law does not change with the date lets it be left out.
    Bonds are prices only if the measure is risk-neutral. Every model is tested for the martingale of a discounted
    bond, and for the mean and variance of a step.
    """

    def bond(self, years: float, *, time: float) -> tuple[float, float]:
        """(a, b) in the price exp(a - b rate) of 1 paid `years` after `time`."""

    def log_bond(self, rate: ArrayLike, /, years: float, *, time: float) -> Floats:
        """a - b rate, in the shape of `rate`."""

    def step(self, rate: ArrayLike, /, years: float, z: ArrayLike, *, time: float, pricing: bool = False) -> Floats:
        """The state `years` later, from one standard normal for each path. `rate` broadcasts with z.

        Its mean and variance are exact at any length of step. They are those of the model's own measure, or if
        `pricing`, those for the numeraire of the bond that matures at the step's end. A cash flow is then
        discounted over the step by that bond's price, so the integral of the rate needs no normal of its own.
        """


def _require_a_step(model: RateModel, years: float) -> None:
    if not years > 0:
        raise ValueError(f"{type(model).__name__}.step: expected a positive number of years, found {years:g}.")


def _phi(order: int, x: float) -> float:
    """The sum over n of (-x)^n / (n + order)!, whose closed form cancels near zero."""
    if abs(x) < 1:
        return math.fsum((-x) ** n / math.factorial(n + order) for n in range(22))
    return (1 / math.factorial(order - 1) - _phi(order - 1, x)) / x if order else math.exp(-x)


@dataclass(frozen=True)
class Vasicek:
    """A normal short rate, as a `RateModel`: dr = (pull - speed r) dt + volatility dW.

    `pull` is speed times the long rate. Written so, zero speed is an ordinary case. The rate, its integral and the
    log of a lognormal fund are jointly normal, so steps are exact in law.

    Vasicek (1977), "An equilibrium characterization of the term structure", J. Financial Economics 5, 177-188.
    """

    speed: float
    pull: float
    volatility: float

    def risk_neutral(self, risk_price: float) -> "Vasicek":
        return Vasicek(self.speed, self.pull - risk_price * self.volatility, self.volatility)

    def bond(self, years: float, *, time: float = 0.0) -> tuple[float, float]:
        intercept, slope = self.integral_mean(years)
        return self.integral_variance(years) / 2 - intercept, slope

    def log_bond(self, rate: ArrayLike, years: float, *, time: float = 0.0) -> Floats:
        intercept, slope = self.bond(years)
        return np.asarray(intercept - slope * np.asarray(rate, float))

    def step(self, rate: ArrayLike, years: float, z: ArrayLike, *, time: float = 0.0, pricing: bool = False) -> Floats:
        _require_a_step(self, years)
        intercept, slope = self.rate_mean(years)
        variance, _, with_integral = self.covariance(years)[0]
        if pricing:
            intercept -= with_integral
        return np.asarray(intercept + slope * np.asarray(rate, float) + math.sqrt(variance) * np.asarray(z, float))

    def duration(self, years: float) -> float:
        """b = (1 - exp(-speed t)) / speed: how the integral of r responds to r today."""
        return years * _phi(1, self.speed * years)

    def rate_mean(self, years: float) -> tuple[float, float]:
        """Intercept and slope, in r today, of the mean of r after `years`."""
        return self.pull * self.duration(years), math.exp(-self.speed * years)

    def integral_mean(self, years: float) -> tuple[float, float]:
        """Intercept and slope, in r today, of the mean of the integral of r."""
        return self.pull * years**2 * _phi(2, self.speed * years), self.duration(years)

    def covariance(self, years: float, fund_volatility: float = 0.0, correlation: float = 0.0) -> Floats:
        """Of (r, fund_volatility W_F, the integral of r) after `years`, given r today."""
        x, b = self.speed * years, self.duration(years)
        own, cross = self.volatility**2, correlation * fund_volatility * self.volatility
        rate = own * years * _phi(1, 2 * x)
        integral = own * years**3 * (4 * _phi(3, 2 * x) - 2 * _phi(3, x))
        fund_integral = cross * years**2 * _phi(2, x)
        return np.array(
            [
                [rate, cross * b, own * b * b / 2],
                [cross * b, fund_volatility**2 * years, fund_integral],
                [own * b * b / 2, fund_integral, integral],
            ]
        )

    def integral_variance(self, years: float) -> float:
        """That of the log of a path's discount factor."""
        return float(self.covariance(years)[2, 2])

    def fund_deviation(self, years: float, fund_volatility: float, correlation: float) -> float:
        """Of the log of a fund that earns this rate. Black's formula with it prices the fund's options."""
        return math.sqrt(max(self.covariance(years, fund_volatility, correlation)[1:, 1:].sum(), 0.0))


@dataclass(frozen=True)
class HullWhite:
    """A normal short rate that reprices `curve`, as a `RateModel`: dr = (theta(t) - speed r) dt + volatility dW.

    The measure is risk-neutral. The state is `rate_shift`: the short rate less today's forward rate for the same day.
    It is 0 today, and moves smoothly even where the curve's forwards jump. `time` is always needed.

    Hull and White (1990), "Pricing interest-rate-derivative securities", Review of Financial Studies 3, 573-592.
    """

    curve: Curve
    speed: float
    volatility: float

    def __post_init__(self) -> None:
        if not isinstance(self.curve, Curve):
            raise TypeError(f"HullWhite: expected a Curve, as from read_curve; found {type(self.curve).__name__}.")
        if not 0 <= self.speed < math.inf:
            raise ValueError(f"HullWhite: expected a speed of 0 or more, found {self.speed:g}.")
        if not 0 <= self.volatility <= MOST_RATE_VOLATILITY:
            raise ValueError(
                f"HullWhite: expected a volatility from 0 to {MOST_RATE_VOLATILITY:g}, found {self.volatility:g}. "
                "For 1%, write 0.01."
            )

    def bond(self, years: float, *, time: float) -> tuple[float, float]:
        if not (years >= 0 and time >= 0):
            raise ValueError(f"A bond needs a time and a number of years of 0 or more; found {time:g} and {years:g}.")
        start, end = self.curve.log_bond([time, time + years])
        duration = self._noise.duration(years)
        return end - start - self._noise.covariance(time)[0, 0] * duration**2 / 2, duration

    def log_bond(self, rate_shift: ArrayLike, years: float, *, time: float) -> Floats:
        intercept, slope = self.bond(years, time=time)
        return np.asarray(intercept - slope * np.asarray(rate_shift, float))

    def step(self, rate_shift: ArrayLike, years: float, z: ArrayLike, *, time: float, pricing: bool = False) -> Floats:
        _require_a_step(self, years)
        if not time >= 0:
            raise ValueError(f"HullWhite.step: expected a time of 0 or more, found {time:g}.")
        mean_now, mean_then = ((self.volatility * self._noise.duration(t)) ** 2 / 2 for t in (time, time + years))
        return self._noise.step(np.subtract(rate_shift, mean_now), years, z, pricing=pricing) + mean_then

    @property
    def _noise(self) -> Vasicek:
        """The law of the shift less its mean."""
        return Vasicek(self.speed, 0.0, self.volatility)


@lru_cache(maxsize=16)
def _sums(decay: float, count: int) -> Floats:
    return np.append(0.0, np.cumsum(decay ** np.arange(count - 1)))


@dataclass(frozen=True)
class HullWhiteSteps:
    """Equal pricing steps of `HullWhite`, in a form that lets each scenario have its own curve and volatility.

    With y the log of the growth of cash in step t, and s its deviation over one step:

        y_t = forward_t + (s b_t)^2 / 2 + x_t        x_0 = 0,  x_(t+1) = decay x_t + s z
        b_t = 1 + decay + ... + decay^(t-1)          decay = exp(-speed * length)

    The second term makes the mean discount factor equal the curve's bond price at any volatility.
    """

    speed: float
    length: float

    @property
    def decay(self) -> float:
        return math.exp(-self.speed * self.length)

    @cached_property
    def unit_deviation(self) -> float:
        """s for a short rate of volatility 1."""
        unit = Vasicek(self.speed, 0.0, 1.0)
        return unit.duration(self.length) * math.sqrt(unit.covariance(self.length)[0, 0])

    def sums(self, count: int) -> Floats:
        """b_0 to b_(count - 1). The array is shared, so leave it unchanged."""
        return _sums(self.decay, count)


@dataclass(frozen=True)
class Cir:
    """A short rate that is never negative, as a `RateModel`: dr = (pull - speed r) dt + volatility sqrt(r) dW.

    `pull` is speed times the long rate, and is the same under both measures. Bonds need a positive speed. A step
    matches two moments, so a discounted bond is a martingale but for the rate's third cumulant.

    Cox, Ingersoll and Ross (1985), "A theory of the term structure of interest rates", Econometrica 53, 385-407.
    The step is from Andersen (2008), "Simple and efficient simulation of the Heston stochastic volatility model",
    J. Computational Finance 11(3), 1-42.
    """

    speed: float
    pull: float
    volatility: float

    def risk_neutral(self, risk_price: float) -> "Cir":
        return Cir(self.speed + risk_price, self.pull, self.volatility)

    def bond(self, years: float, *, time: float = 0.0) -> tuple[float, float]:
        # The textbook's form is rearranged so that it does not cancel as the volatility falls to zero.
        h = math.sqrt(self.speed**2 + 2 * self.volatility**2)
        if h < STANDSTILL:
            return -self.pull * years**2 / 2 * (1 - self.speed * years / 3), years * (1 - self.speed * years / 2)
        gap = self.volatility**2 / (self.speed + h)
        span = -math.expm1(-h * years) / h
        stretched = -math.log1p(-gap * span) / gap if gap else span
        return -2 * self.pull / (self.speed + h) * (years - stretched), span / (1 - gap * span)

    def log_bond(self, rate: ArrayLike, years: float, *, time: float = 0.0) -> Floats:
        intercept, slope = self.bond(years)
        return np.asarray(intercept - slope * np.asarray(rate, float))

    def step(self, rate: ArrayLike, years: float, z: ArrayLike, *, time: float = 0.0, pricing: bool = False) -> Floats:
        from scrflow.tasks.actuarial.non_negative import draw_non_negative  # the compiler is slow to import

        _require_a_step(self, years)
        start, normals = np.broadcast_arrays(np.asarray(rate, float), np.asarray(z, float))
        for name, least in (("rate", start.min(initial=0.0)), ("pull", self.pull)):
            if not least >= 0:
                raise ValueError(f"Cir.step: expected a {name} of 0 or more, found {least:g}. Vasicek allows less.")
        law, rates = CirMoments.of(self, years, pricing=pricing), start.ravel()
        mean, variance = law.intercept + law.slope * rates, law.variance_intercept + law.variance_slope * rates
        out = np.empty(rates.size)
        draw_non_negative(mean, variance, normals.flatten(), out)
        return out.reshape(start.shape)


class CirMoments(NamedTuple):
    """For kernels: the next rate has mean intercept + slope r, and variance variance_intercept + variance_slope r.

    A normal step with these, r' = mean + sqrt(|variance|) Z, is sound only while the rate keeps clear of zero.
    """

    intercept: float
    slope: float
    variance_intercept: float
    variance_slope: float

    @classmethod
    def of(cls, cir: Cir, years: float, *, pricing: bool = False) -> "CirMoments":
        """The exact ones, as `RateModel.step` defines them."""
        variance = cir.volatility**2
        if pricing:
            _, span = cir.bond(years)
            slope = 1 - cir.speed * span - variance * span**2 / 2
        else:
            span = -math.expm1(-cir.speed * years) / cir.speed if cir.speed else years
            slope = math.exp(-cir.speed * years)
        return cls(cir.pull * span, slope, cir.pull * variance * span**2 / 2, variance * span * slope)

    @classmethod
    def of_euler(cls, cir: Cir, years: float) -> "CirMoments":
        return cls(cir.pull * years, 1 - cir.speed * years, 0.0, cir.volatility**2 * years)
