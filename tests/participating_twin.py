"""The participating model's equations in plain NumPy, contract by contract and bond by bond, and a bridge."""

import numpy as np
from scipy.special import ndtr, ndtri

from scrflow.tasks.models.participating.kernel import model_points


def bridge(months, factors=1):
    """The matrix from normals to standardised increments: the end point first, then bisection level by level."""
    path = np.zeros((months + 1, months))
    path[months, 0] = months**0.5
    spans, used = [(0, months)], 1
    for left, right in spans:
        if right - left > 1:
            middle = (left + right) // 2
            path[middle] = ((right - middle) * path[left] + (middle - left) * path[right]) / (right - left)
            path[middle, used] = ((right - middle) * (middle - left) / (right - left)) ** 0.5
            spans += [(left, middle), (middle, right)]
            used += 1
    return np.kron(np.diff(path, axis=0), np.eye(factors))


def sobol_normals(dimension, count, seed):
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dimension, seed=seed).random(count).T + 2.0**-31)


def bond_price(m, rate, months):
    speed, t = m.mean_reversion + m.rate_risk_price, months / 12
    h = np.sqrt(speed**2 + 2 * m.rate_volatility**2)
    g = 2 * h + (speed + h) * np.expm1(h * t)
    power = 2 * m.mean_reversion * m.long_rate / m.rate_volatility**2
    return (2 * h * np.exp((speed + h) * t / 2) / g) ** power * np.exp(-2 * np.expm1(h * t) * rate / g)


def next_rate(m, r, z):
    """Euler's step, or the quadratic-exponential one in its author's notation."""
    k, theta, sigma, dt = m.mean_reversion, m.long_rate, m.rate_volatility, 1 / 12
    if m.steps_normally:
        return r + k * (theta - r) * dt + sigma * np.sqrt(abs(r) * dt) * z
    e = np.exp(-k * dt)
    mean = theta + (r - theta) * e
    psi = sigma**2 * (1 - e) / k * (r * e + theta * (1 - e) / 2) / mean**2
    b2, p = 2 / psi - 1 + np.sqrt(2 / psi * abs(2 / psi - 1)), (psi - 1) / (psi + 1)
    exponential = mean / (1 - p) * np.log(np.maximum((1 - p) / ndtr(-z), 1))
    return np.where(psi <= 1.5, mean / (1 + b2) * (np.sqrt(abs(b2)) + z) ** 2, exponential)


def twin(m, z):
    """Real-world (assets, guaranteed reserve, bonus, free reserve, equity), each (months + 1, n)."""
    age, term, elapsed, female = model_points(m)
    zero, tau, cppi = np.zeros(z.shape[1]), m.bond_months, m.allocation == "cppi"
    g, u = (1 + m.guarantee) ** (1 / 12) - 1, 1 - np.exp(-m.surrender_rate / 12)

    def contract(d, n):
        x = age + (n - 1) // 12
        force = np.where(female, 2e-5 + 2.5e-5 * np.exp(0.082 * x), 3.4e-4 + 2e-5 * np.exp(0.094 * x))
        q = 1 - np.exp(-m.mortality_factor * force / 12)
        return q, ((1 + g) * (d + m.premium) - q * m.premium * n) / (1 - q)

    d, w, c = np.zeros(len(age)), np.full(len(age), m.contracts / len(age)), np.zeros((len(zero), len(age)))
    for n in range(1, elapsed.max() + 1):
        d = np.where(n <= elapsed, contract(d, n)[1], d)
    D, B, r = w @ d + zero, zero, m.rate + zero
    F, C = m.reserve_ratio * D, (1 + m.reserve_ratio) * D
    y = [(C - m.stock_share * (F if cppi else C)) / sum(bond_price(m, r, i) for i in range(tau))] * tau
    sheets = [(C, D, B, F, zero)]
    for k, shocks in enumerate(z.reshape(m.months, m.factors, -1) / 12**0.5):
        if k % 12 == 0:
            x = m.bonus_share * (F / (D + B) - m.target_reserve_ratio) if w.any() else zero
            added = np.minimum(m.guarantee + np.maximum(x, 0), m.bonus_cap)
            credited = (1 + (added if m.bonus_rule == "add" else np.maximum(m.guarantee, x))) ** (1 / 12) - 1
        P = m.premium * w.sum()
        N = C + P - sum(y[-j] * bond_price(m, r, tau - j) for j in range(1, tau))
        A = N if m.market == "stock" else np.maximum(np.minimum(N, m.stock_share * (F if cppi else C + P)), 0)
        y.append((N - A) / bond_price(m, r, tau))
        moved = next_rate(m, r, shocks[0] * 12**0.5)
        dW = m.correlation * shocks[0] + np.sqrt(1 - m.correlation**2) * shocks[1] if m.factors == 2 else shocks[0]
        gain = sum(y[-1 - j] * (bond_price(m, moved, tau - j - 1) - bond_price(m, r, tau - j)) for j in range(tau))
        p, r = (A * np.expm1((m.drift - m.volatility**2 / 2) / 12 + m.volatility * dW) + gain) / (C + P), moved
        n = elapsed + k + 1
        c = (1 + credited[:, None]) * c + (credited[:, None] - g) * (d + m.premium)
        q, d = contract(d, n)
        T, S = (m.premium * n + c) @ (q * w), m.surrender_value * (d + c) @ (u * w)
        w = (1 - q - u) * w
        E, w = (d + c) @ (w * (n == term)), w * (n != term)
        G = p * F + (p - credited) * (D + B + P) + (1 / m.surrender_value - 1) * S
        F = F + G if m.accounts == "merged" else np.maximum(F + np.minimum(G, m.policyholder_share * G), 0)
        C, D, B = (1 + p) * (C + P) - E - T - S, w @ d + zero, c @ w
        sheets.append((C, D, B, F, C - D - B - F))
    return np.array(sheets).swapaxes(0, 1)
