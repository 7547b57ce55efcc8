"""Models that age, in plain NumPy as a user would write them.

Only the tests' references call `value`, `true_scr` and `true_unhedgeable_scr`.
"""

from functools import cache, cached_property

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

TAIL = 0.005


class UnitLinked:
    """A closed book of unit-linked policies, `age` years old, that mature together in `years`.

    Each year shareholders take a fee from the fund and pay for claims. At maturity they top the fund up to `guarantee`
    times its geometric average over all the policy's year ends. `fund`, `average` and `claims` are for one policy.
    The fund holds `equity_share` in equities and the rest in bonds. The normals move equities, the short rate, the
    force of lapse and the level of claims, in that order.
    """

    outer_dimension, unhedgeable = 4, (2, 3)

    age, fee, guarantee = 8, 0.02, 1.05
    equity_volatility, bond_duration = 0.2, 5.0
    long_rate, rate_persistence, rate_volatility = 0.03, 0.9, 0.007
    long_lapse, lapse_persistence, lapse_volatility = 0.07, 0.85, 0.01
    claims_growth, claims_volatility = 0.03, 0.1
    equity_price_of_risk, rate_price_of_risk = 0.2, -0.1

    def __init__(self, years=12, equity_share=0.5):
        self.years, self.inner_dimension = years, 4 * years
        self.start = {
            "fund": 100.0,
            "average": 98.0,
            "rate": 0.02,
            "in_force": 1000.0,
            "lapse": 0.06,
            "claims": 0.75,
            "equity_share": equity_share,
            "discount": 1.0,
            "cash_flow": 0.0,
        }

    def fund_volatilities(self, share):
        """From equities and from bonds."""
        return share * self.equity_volatility, (1 - share) * self.bond_duration * self.rate_volatility

    def step(self, state, z, year, pricing=False):
        equity_shock = z[0] if pricing else z[0] + self.equity_price_of_risk
        rate_shock = z[1] if pricing else z[1] + self.rate_price_of_risk
        rate = self.long_rate + self.rate_persistence * (state["rate"] - self.long_rate)
        rate = rate + self.rate_volatility * rate_shock
        interest = (state["rate"] + rate) / 2
        equity, bonds = self.fund_volatilities(state["equity_share"])
        grown = state["fund"] * np.exp(
            interest + equity * equity_shock - bonds * rate_shock - (equity**2 + bonds**2) / 2
        )
        fund = (1 - self.fee) * grown
        average = state["average"] * np.exp(np.log(fund / state["average"]) / (self.age + year + 1))

        lapse = self.long_lapse + self.lapse_persistence * (state["lapse"] - self.long_lapse)
        lapse = lapse + self.lapse_volatility * z[2]
        in_force = state["in_force"] * np.exp(-lapse)
        claims = state["claims"] * np.exp(
            self.claims_growth - self.claims_volatility**2 / 2 + self.claims_volatility * z[3]
        )
        top_up = np.maximum(self.guarantee * average - fund, 0) if year + 1 == self.years else 0
        return {
            "fund": fund,
            "average": average,
            "rate": rate,
            "in_force": in_force,
            "lapse": lapse,
            "claims": claims,
            "equity_share": state["equity_share"],
            "discount": state["discount"] * np.exp(-interest),
            "cash_flow": in_force * (self.fee * grown - top_up - claims),
        }

    def inner(self, state, z, year):
        total, state = np.zeros(z.shape[1:]), {**state, "discount": 1.0}
        for ahead in range(self.years - year):
            state = self.step(state, z[4 * ahead : 4 * ahead + 4], year + ahead, pricing=True)
            total += state["discount"] * state["cash_flow"]
        return total

    def value(self, state, year):
        """The mean of `inner`. Survival, discount, fund and average are all lognormal."""
        left = self.years - year
        if not left:
            return 0.0
        lapse_slopes, lapse_loads = _running_sums(self.lapse_persistence, left, weight_of_end=1.0)
        rate_slopes, rate_loads = _running_sums(self.rate_persistence, left, weight_of_end=0.5)
        lapse_variances = self.lapse_volatility**2 * (lapse_loads**2).sum(axis=1)
        rate_variances = self.rate_volatility**2 * (rate_loads**2).sum(axis=1)
        lapse_gap, rate_gap = state["lapse"] - self.long_lapse, state["rate"] - self.long_rate

        fees = claims = 0.0
        for k in range(left):
            survival = np.exp(lapse_variances[k] / 2 - (k + 1) * self.long_lapse - lapse_slopes[k] * lapse_gap)
            growth = (k + 1) * (self.claims_growth - self.long_rate)
            fees = fees + self.fee * (1 - self.fee) ** k * survival
            claims = claims + survival * np.exp(growth + rate_variances[k] / 2 - rate_slopes[k] * rate_gap)
        top_up = survival * self.top_up_value(state, year)
        return state["in_force"] * (fees * state["fund"] - claims * state["claims"] - top_up)

    def top_up_value(self, state, year):
        """Margrabe's price of exchanging the fund for the guaranteed amount, for a policy that stays."""
        left, term = self.years - year, self.age + self.years
        equity, bonds = self.fund_volatilities(state["equity_share"])
        slopes, loads = _running_sums(self.rate_persistence, left, weight_of_end=0.5)
        weights = np.arange(left, 0, -1) / term  # of each year's return in the last average

        # Interest raises the average, and discounts it.
        interest = (weights.sum() - left) * self.long_rate
        interest = interest + (slopes.sum() / term - slopes[-1]) * (state["rate"] - self.long_rate)
        interest_loads = self.rate_volatility * (loads.sum(axis=0) / term - loads[-1])

        def variance(w):
            return (equity**2 + bonds**2) * (w @ w) - 2 * bonds * (w @ interest_loads) + interest_loads @ interest_loads

        log_fund = np.log(state["fund"])
        log_average = ((term - left) * np.log(state["average"]) + left * log_fund) / term
        drift = weights.sum() * (np.log1p(-self.fee) - (equity**2 + bonds**2) / 2)
        log_guaranteed = np.log(self.guarantee) + log_average + drift + interest + variance(weights) / 2
        log_kept = log_fund + left * np.log1p(-self.fee)
        deviation = np.sqrt(variance(weights - 1))
        d = (log_guaranteed - log_kept) / deviation + deviation / 2
        return np.exp(log_guaranteed) * ndtr(d) - np.exp(log_kept) * ndtr(d - deviation)


@cache
def _running_sums(persistence, years, weight_of_end):
    """For x(j) = persistence x(j - 1) + e(j), the sums over 1 to `years` years of a mean of each year's two ends.

    Returns their slopes in x(0), (sum,), and in the shocks, (sum, shock).
    """
    lags = np.subtract.outer(np.arange(years + 1), np.arange(years + 1))
    levels = np.tril(persistence ** np.abs(lags))
    sums = np.cumsum(weight_of_end * levels[1:] + (1 - weight_of_end) * levels[:-1], axis=0)
    return sums[:, 0], sums[:, 1:]


class Walk:
    """A surplus with no drift and no interest, which shareholders get at the end.

    A year's loss is `exposure` x (`market` z[0] + `other` z[1]), and has a deviation of 10 by default. The SCR is
    constant, unless `exposure_volatility` lets z[2] move the exposure. Then the SCR follows an entry that the value
    ignores, and only its mean is constant.
    """

    outer_dimension, unhedgeable = 3, (1,)

    def __init__(self, years=8, market=8.0, other=6.0, exposure_volatility=0.0):
        self.years, self.inner_dimension = years, 3 * years
        self.market, self.other, self.exposure_volatility = market, other, exposure_volatility
        self.start = {"surplus": 50.0, "exposure": 1.0, "discount": 1.0, "cash_flow": 0.0}

    def other_loss(self, z):
        """The unhedgeable part, with a mean of 0."""
        return self.other * z

    def other_quantile(self):
        return self.other_loss(-ndtri(TAIL))

    def chance_above(self, loss):
        return ndtr(-loss / np.hypot(self.market, self.other))

    def step(self, state, z, year, pricing=False):
        surplus = state["surplus"] - state["exposure"] * (self.market * z[0] + self.other_loss(z[1]))
        return {
            "surplus": surplus,
            "exposure": state["exposure"] * np.exp(self.exposure_volatility * z[2] - self.exposure_volatility**2 / 2),
            "discount": state["discount"],
            "cash_flow": surplus if year + 1 == self.years else np.zeros_like(surplus),
        }

    def inner(self, state, z, year):
        total = np.zeros(z.shape[1:])
        for ahead in range(self.years - year):
            state = self.step(state, z[3 * ahead : 3 * ahead + 3], year + ahead, pricing=True)
            total += state["cash_flow"]
        return total

    def value(self, state, year):
        return state["surplus"] if year < self.years else 0.0

    @cached_property
    def scr_of_a_unit(self):
        return brentq(lambda loss: self.chance_above(loss) - TAIL, 0, 20 * (self.market + self.other))

    def true_scr(self, state):
        return state["exposure"] * self.scr_of_a_unit

    def true_unhedgeable_scr(self, state):
        return state["exposure"] * self.other_quantile()


class Catastrophe(Walk):
    """z[1] does nothing in 99 years of 100. In the last it costs `other`, which sets the SCR. Premiums cover it."""

    chance = 0.01

    def __init__(self, years=8, market=8.0, other=50.0, exposure_volatility=0.2):
        super().__init__(years, market, other, exposure_volatility)

    def other_loss(self, z):
        return self.other * (np.where(z > -ndtri(self.chance), 1.0, 0.0) - self.chance)

    def chance_above(self, loss):
        calm = ndtr(-(loss + self.chance * self.other) / self.market)
        struck = ndtr(-(loss - (1 - self.chance) * self.other) / self.market)
        return (1 - self.chance) * calm + self.chance * struck


class Straddle(Walk):
    """A move of z[1] either way is a loss, so the tail has two halves and the loss has no slope in z[1] at 0."""

    def __init__(self, years=8, market=4.0, other=6.0, exposure_volatility=0.2):
        super().__init__(years, market, other, exposure_volatility)

    def other_loss(self, z):
        return self.other * (z**2 - 1)

    def other_quantile(self):
        return self.other_loss(ndtri(TAIL / 2))

    def chance_above(self, loss):
        def given(z):
            return ndtr((self.other_loss(z) - loss) / self.market) * np.exp(-(z**2) / 2)

        return np.sqrt(2 / np.pi) * quad(given, 0, 10)[0]
