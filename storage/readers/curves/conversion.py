"""Turns other quotes into spot rates with annual compounding. The forward rate is level between maturities."""

import numpy as np

from scrflow.storage.readers.curves.options import Compounding, Kind
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_PERIODS = {"annual": 1, "semi-annual": 2, "quarterly": 4, "monthly": 12}
_WIDEST_FORWARD = 1.0  # the bootstrap looks for a continuous forward rate within this of 0


def _continuous(rates: Floats, compounding: Compounding) -> Floats:
    if compounding == "continuous":
        return rates
    return np.asarray(_PERIODS[compounding] * np.log1p(rates / _PERIODS[compounding]))


def _bootstrap(name: str, years: Floats, rates: Floats, periods: int) -> Floats:
    """The log discount factors at which each bond is worth 1. Its first coupon may be for a short period."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    knots, logs = np.append(0.0, years), np.zeros(len(years) + 1)

    def excess(forward: float, i: int) -> float:
        logs[i] = logs[i - 1] - forward * (knots[i] - knots[i - 1])
        dates = knots[i] - np.arange(max(np.ceil(knots[i] * periods - 1e-9), 1))[::-1] / periods
        factors = np.exp(np.interp(dates, knots[: i + 1], logs[: i + 1]))
        return float(rates[i - 1] * np.diff(dates, prepend=0.0) @ factors + factors[-1] - 1)

    for i in range(1, len(knots)):
        if not excess(-_WIDEST_FORWARD, i) > 0 > excess(_WIDEST_FORWARD, i):
            raise InputError(f"{name}: no discount factor fits the par rate at {knots[i]:g} years. Check that rate.")
        excess(brentq(excess, -_WIDEST_FORWARD, _WIDEST_FORWARD, args=(i,), xtol=1e-15), i)
    return logs[1:]


def annual_spot_rates(name: str, years: Floats, quotes: Floats, kind: Kind, compounding: Compounding) -> Floats:
    """`years` are above 0 and rise. A forward rate holds from the maturity before to its own."""
    if kind == "spot":
        return quotes if compounding == "annual" else np.expm1(_continuous(quotes, compounding))
    if kind == "discount-factor":
        logs = np.log(quotes)
    elif kind == "forward":
        logs = -np.cumsum(_continuous(quotes, compounding) * np.diff(years, prepend=0.0))
    elif compounding == "continuous":
        raise InputError(
            f'{name}: par rates have coupons. Set `compounding` to how often they are paid, such as "annual".'
        )
    else:
        logs = _bootstrap(name, years, quotes, _PERIODS[compounding])
    return np.asarray(np.expm1(-logs / years))
