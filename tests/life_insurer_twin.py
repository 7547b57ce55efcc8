"""Model life-insurer in plain NumPy, with the book's accounts kept as a balance sheet."""

import numpy as np

from scrflow.tasks.actuarial.curve import default_curve
from scrflow.tasks.actuarial.life_table import makeham_table

ACCOUNTS = ("endowments", "annuities", "unit_linked", "bonus_reserve", "in_force")


class InsurerTwin:
    def __init__(self, model):
        self.m, self.table, self.base = model, model.life_table or makeham_table("male"), model.driver_space.base
        self.forwards = -np.diff((model.curve or default_curve()).log_bond(np.arange(model.years + 1)))
        a, qx = model.mean_reversion, self.table.qx
        self.decay = np.exp(-a)
        self.unit = (1 - self.decay) / a * np.sqrt((1 - self.decay**2) / (2 * a))
        self.annuity_due = np.ones(len(qx) + 1)
        for age in reversed(range(len(qx))):
            self.annuity_due[age] += (1 - qx[age]) * self.annuity_due[age + 1] / (1 + model.guaranteed_rate)

    def b(self, n):
        return (1 - self.decay**n) / (1 - self.decay)

    def shift(self, d, t):
        """Of the forward t years on."""
        fading = self.decay**t
        return (
            d["short_rate"] * fading + d["rate_level"] * (1 - fading) + d.get("rate_convexity", 0) * fading * self.b(t)
        )

    def mix(self, d, bonds, equity, buildings):
        m = self.m
        bond_share = 1 - m.property_share - m.cash_share - d["equity_ratio"]
        return bond_share * bonds + d["equity_ratio"] * equity + m.property_share * buildings + m.cash_share

    def real_returns(self, d):
        """Of bonds, equity and property, over cash."""
        m, equity = self.m, d["equity"] / np.exp(self.forwards[0])
        bonds = np.exp(-sum(self.shift(d, t) for t in range(m.bond_term - 1)))
        return bonds * (1 - m.corporate_share * (d["credit"] - self.base["credit"])), equity, equity**m.property_beta

    def priced_returns(self, d, z):
        bonds = -d["rate_volatility"] * self.unit * self.b(self.m.bond_term - 1)
        volatilities = bonds, d["equity_volatility"], self.m.property_volatility
        shocks = np.linalg.cholesky(self.m.factor_correlation) @ z
        return [np.exp(v * e - v * v / 2) for v, e in zip(volatilities, shocks, strict=True)]

    def market(self, d, z, at_horizon):
        if at_horizon:
            cash = np.exp(self.forwards[0])
            yield cash, cash * self.mix(d, *self.real_returns(d))
        s, x = d["rate_volatility"] * self.unit, 0.0
        for t, forward in enumerate(self.forwards[int(at_horizon) :]):
            cash = np.exp(forward + self.shift(d, t) + (s * self.b(t)) ** 2 / 2 + x)
            yield cash, cash * self.mix(d, *self.priced_returns(d, z[3 * t : 3 * t + 3]))
            x = self.decay * x + s * z[3 * t]

    def accounts(self, before, d, t, cash, gain):
        """The accounts after year t, with its cash flow. The last year's leaves out the shareholders' equity."""
        m, table, last = self.m, self.table, t == self.m.years - 1
        endowments, annuities, units, pot, in_force = (before[name] for name in ACCOUNTS)
        qx, annuitant_qx = (table.qx[age + t - table.first_age] for age in (m.insured_age, m.annuitant_age))
        with_profits = endowments + annuities
        book = with_profits + m.term_reserve * in_force + pot + m.shareholders_equity
        expenses = m.expense_rate * (with_profits + m.term_reserve * in_force)
        bonus_rate = m.bonus_release * pot / np.maximum(with_profits, pot)
        pot = pot - bonus_rate * with_profits
        credit = 1 + m.guaranteed_rate + bonus_rate
        lapse = m.lapse_rate * d["lapse"] * np.clip(1 + m.lapse_sensitivity * (cash - credit), 0.5, 3)
        death = d["mortality"] * qx
        active = (1 - death) * (1 - 1 / (m.years - t))
        lapsed = active * np.minimum(lapse, 1)
        staying = active - lapsed

        endowments = endowments * credit + m.premiums * in_force
        annuities = annuities * credit * (1 - annuitant_qx / d["longevity"]) / (1 - annuitant_qx)
        pensions = annuities if last else annuities / self.annuity_due[m.annuitant_age + t + 1 - table.first_age]
        benefits = endowments * (1 - staying - m.surrender_charge * lapsed) + pensions
        net = benefits + expenses + in_force * (m.term_cover * (death - m.term_loading * qx) - m.premiums)
        endowments, annuities, in_force = endowments * staying, annuities - pensions, in_force * staying

        assets, book = (book + before["unrealised_gains"]) * gain, book * cash
        book = book + (1.0 if last else m.realisation) * (assets - book) - net
        surplus = book - (endowments + annuities + m.term_reserve * in_force + pot + m.shareholders_equity)
        profit = np.where(surplus > 0, (1 - m.participation) * surplus, np.minimum(pot + surplus, 0))
        after = endowments, annuities, units * gain * (1 - m.unit_fee) * staying, pot + surplus - profit, in_force
        return dict(zip(ACCOUNTS, after, strict=True)) | {
            "unrealised_gains": assets - net - book,
            "cash_flow": profit + (m.unit_fee - m.expense_rate) * units * gain,
        }

    def pvfp(self, z, drivers=None):
        """From z (dimension, n), and from drivers {name: (n,)} for a valuation at the horizon."""
        m, d = self.m, drivers or self.base
        accounts = {name: getattr(m, name) for name in ACCOUNTS[:-1]} | {"in_force": 1.0, "unrealised_gains": 0.0}
        deflator, pvfp = np.exp(self.forwards[0]) if drivers else 1.0, 0.0
        for t, (cash, gain) in enumerate(self.market(d, z, drivers is not None)):
            accounts, deflator = self.accounts(accounts, d, t, cash, gain), deflator / cash
            pvfp = pvfp + deflator * accounts["cash_flow"]
        return pvfp + deflator * m.shareholders_equity

    def step(self, state, z, year, pricing):
        """The state a year on, less its rates, and the shifts (10, n) of its first forwards.

        It is for drivers whose means are their bases, away from all bounds, and before the last year.
        """
        draws, cash = self.m.outer(z), np.exp(self.forwards[year] + self.shift(state, 0))
        after = {name: state[name] * draws[name] / self.base[name] for name in ("lapse", "mortality", "longevity")}
        for name in ("rate_volatility", "equity_volatility"):
            after[name] = state[name] if pricing else draws[name] * (state[name] / self.base[name]) ** 0.5
        t, s = np.arange(10)[:, None], state["rate_volatility"] * self.unit
        if pricing:
            returns = self.priced_returns(state, z[[0, 3, 5]])
            change = s * z[0] * self.decay**t + s**2 * (self.b(t + 1) ** 2 - self.b(t) ** 2) / 2
        else:
            returns, change = self.real_returns(draws), self.shift(draws, t)
        after |= self.accounts(state, after, year, cash, cash * self.mix(state, *returns))
        after |= {"equity": cash * returns[1], "discount": state["discount"] / cash}
        return after | {"equity_ratio": state["equity_ratio"]}, self.shift(state, t + 1) + change
