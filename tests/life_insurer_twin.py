"""Model life-insurer in plain NumPy, with the book's accounts kept as a balance sheet."""

import numpy as np

from scrflow.tasks.actuarial.curve import default_curve
from scrflow.tasks.actuarial.life_table import makeham_table


def twin(model):
    """A function of z (dimension, n), and of drivers {name: (n,)} for a valuation at the horizon, to the PVFP."""
    m, table = model, model.life_table or makeham_table("male")
    forwards = -np.diff((m.curve or default_curve()).log_bond(np.arange(m.years + 1)))
    a, base = m.mean_reversion, m.driver_space.base
    decay = np.exp(-a)
    unit = (1 - decay) / a * np.sqrt((1 - decay**2) / (2 * a))
    loading = np.linalg.cholesky(m.factor_correlation)
    annuity_due = np.ones(len(table.qx) + 1)
    for age in reversed(range(len(table.qx))):
        annuity_due[age] += (1 - table.qx[age]) * annuity_due[age + 1] / (1 + m.guaranteed_rate)

    def b(n):
        return (1 - decay**n) / (1 - decay)

    def mix(d, bonds, equity, buildings):
        bond_share = 1 - m.property_share - m.cash_share - d["equity_ratio"]
        return bond_share * bonds + d["equity_ratio"] * equity + m.property_share * buildings + m.cash_share

    def shift(d, t):
        return d["short_rate"] * decay**t + d["rate_level"] * (1 - decay**t)

    def market(d, z, at_horizon):
        if at_horizon:
            cash = np.exp(forwards[0])
            bonds = np.exp(-sum(shift(d, t) for t in range(m.bond_term - 1)))
            bonds = bonds * (1 - m.corporate_share * (d["credit"] - base["credit"]))
            yield cash, cash * mix(d, bonds, d["equity"] / cash, (d["equity"] / cash) ** m.property_beta)
        s, x = d["rate_volatility"] * unit, 0.0
        volatilities = (-s * b(m.bond_term - 1), d["equity_volatility"], m.property_volatility)
        for t, forward in enumerate(forwards[int(at_horizon) :]):
            shocks = loading @ z[3 * t : 3 * t + 3]
            cash = np.exp(forward + shift(d, t) + (s * b(t)) ** 2 / 2 + x)
            yield cash, cash * mix(d, *(np.exp(v * e - v * v / 2) for v, e in zip(volatilities, shocks, strict=True)))
            x = decay * x + s * shocks[0]

    def project(z, drivers=None):
        d = drivers or base
        endowments, annuities, units, pot, in_force = m.endowments, m.annuities, m.unit_linked, m.bonus_reserve, 1.0
        assets = book = endowments + annuities + m.term_reserve + pot + m.shareholders_equity
        deflator, pvfp = np.exp(forwards[0]) if drivers else 1.0, 0.0
        for t, (cash, gain) in enumerate(market(d, z, drivers is not None)):
            last = t == m.years - 1
            qx, annuitant_qx = (table.qx[age + t - table.first_age] for age in (m.insured_age, m.annuitant_age))
            with_profits = endowments + annuities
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
            pensions = annuities if last else annuities / annuity_due[m.annuitant_age + t + 1 - table.first_age]
            benefits = endowments * (1 - staying - m.surrender_charge * lapsed) + pensions
            net = benefits + expenses + in_force * (m.term_cover * (death - m.term_loading * qx) - m.premiums)
            endowments, annuities, in_force = endowments * staying, annuities - pensions, in_force * staying

            assets, book = assets * gain, book * cash
            book = book + (1.0 if last else m.realisation) * (assets - book) - net
            surplus = book - (endowments + annuities + m.term_reserve * in_force + pot + m.shareholders_equity)
            profit = np.where(surplus > 0, (1 - m.participation) * surplus, np.minimum(pot + surplus, 0))
            pot, book, assets = pot + surplus - profit, book - profit, assets - net - profit
            units, deflator = units * gain, deflator / cash
            pvfp = pvfp + deflator * (profit + (m.unit_fee - m.expense_rate) * units)
            units = units * ((1 - m.unit_fee) * staying)
        return pvfp + deflator * m.shareholders_equity

    return project
