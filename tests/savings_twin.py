"""The savings insurer in plain NumPy, from textbook formulas, for the tests and the benchmark."""

import numpy as np

from scrflow.tasks.actuarial.life_table import makeham_table


def zero_coupon(m, rate, years):
    k, sr = m.mean_reversion, m.rate_volatility
    b = (1 - np.exp(-k * years)) / k
    return np.exp((m.long_rate - sr**2 / (2 * k**2)) * (b - years) - sr**2 * b**2 / (4 * k) - b * rate)


def year_loading(m):
    """Of the rate, the stock's log-return and the rate's integral, by integrating their Ito kernels."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    decay = np.exp(-m.mean_reversion * (nodes + 1) / 2)
    rate, integral = m.rate_volatility * decay, m.rate_volatility * (1 - decay) / m.mean_reversion
    shared = np.array([rate, integral + m.correlation * m.volatility, integral])
    own = np.diag([0, (1 - m.correlation**2) * m.volatility**2, 0])
    return np.linalg.cholesky(shared * weights / 2 @ shared.T + own)


def twin(m):
    """A function of z (3 years, path) and the equity premium: the balance sheet after those years."""
    loading, deaths = year_loading(m), makeham_table(m.sex).qx[m.age :]
    curve = zero_coupon(m, m.rate, np.arange(1, m.bond_term + 1))
    coupon, guarantee = (1 - curve[-1]) / curve.sum(), np.expm1(m.guaranteed_rate)
    decay = np.exp(-m.mean_reversion)

    def price(rate, years):
        return sum((coupon + (i == years)) * zero_coupon(m, rate, i) for i in range(1, years + 1))

    def project(z, premium=0.0):
        steps = len(z) // 3
        rate, stock, nominal, cash, book = m.rate, m.stock, m.bond, m.cash, m.book
        assets, discount, outflows, shareholders, gains = stock + nominal + cash, 1.0, 0.0, 0.0, 0.0
        for year in range(1, steps + 1):
            shocks = loading @ z[[2 * year - 2, 2 * year - 1, 2 * steps + year - 1]]
            drift = m.long_rate + (rate - m.long_rate) * (1 - decay) / m.mean_reversion
            rate = m.long_rate + (rate - m.long_rate) * decay + shocks[0]
            stock = stock * np.exp(drift + shocks[1] + (premium - m.volatility**2 / 2))
            growth = np.exp(drift + shocks[2])
            discount, cash, left = discount / growth, cash * growth + coupon * nominal, -year % m.bond_term
            if not left:
                cash, nominal = cash + nominal, 0.0
            invested = stock + nominal * price(rate, left)
            gains = gains + discount * (invested + cash - assets * growth)

            with np.errstate(divide="ignore", invalid="ignore"):
                earned = np.where(assets > 0, np.log((invested + cash) / assets), -1.0)
            credited = guarantee + m.profit_share * np.maximum(earned - guarantee, 0)
            dynamic = np.minimum(m.lapse_sensitivity * np.maximum(rate - credited, 0) ** 2, m.lapse_cap)
            death = deaths[year - 1]
            lapse, book = np.minimum(m.structural_lapse + dynamic, 1 - death), book * (1 + credited)
            outflow, book = book * (death + m.surrender_value * lapse), book * (1 - death - lapse)
            if year == m.term:
                outflow = outflow + book

            from_cash = np.minimum(outflow, cash)
            sold = np.minimum(outflow - from_cash, invested)
            kept = 1 - sold / np.maximum(invested, 1e-300)
            stock, nominal, cash = stock * kept, nominal * kept, cash - from_cash
            assets = invested - sold + cash
            outflows = outflows + discount * outflow
            shareholders = shareholders + discount * (from_cash + sold - outflow + (assets if year == m.term else 0))
            if not left:
                nominal = np.maximum(cash - m.cash_floor, 0) / price(rate, m.bond_term)
                cash = np.minimum(cash, m.cash_floor)
        sheet = {"rate": rate, "stock": stock, "nominal": nominal, "cash": cash, "assets": assets, "book": book}
        return sheet | {"discount": discount, "outflows": outflows, "shareholders": shareholders, "gains": gains}

    return project
