"""The value of the benefits that are still to come, given the market and each cohort's force of mortality.

unit-linked    survival(T) (S + a put on S struck at the guarantee)
term           S (1 - survival(T))
annuity        annuity_rate S times the integral of survival
"""

import numpy as np

from scrflow.tasks.actuarial.market import lognormal_put
from scrflow.tasks.actuarial.mortality import Force, Shift
from scrflow.tasks.arrays import Floats
from scrflow.tasks.models.portfolio.benefits import SAME_DATE, WHOLE_LIFE, Benefits
from scrflow.tasks.models.portfolio.economy import AssetAndRate
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED

_NUMBERS_AT_ONCE = 2**20


class ClosedForm:
    """Risk-neutral values at `date`. Sums are sparse products, which add in one order whatever the tile."""

    def __init__(
        self,
        benefits: Benefits,
        force: Force,
        shift: Shift | None,
        lifetime: Floats,
        economy: AssetAndRate,
        date: float,
    ) -> None:
        from scipy.sparse import csr_array

        cells = np.flatnonzero(benefits.end > date + SAME_DATE)
        self._kind, self._cohort, self._amount = benefits.kind[cells], benefits.cohort[cells], benefits.amount[cells]
        own = Force(force.a[self._cohort], force.b[self._cohort], force.s[self._cohort])
        self._survival = own.log_survival(benefits.end[cells, None] - date)
        self._annuity = force.annuity_terms(np.maximum(lifetime[:, None] - date, 0.0))
        if shift:
            dates, which = np.unique(np.append(date, benefits.end[cells]), return_inverse=True)
            integral = shift.integral(dates)
            added = integral[self._cohort, which[1:]] - integral[self._cohort, 0]
            self._survival = self._survival[0] - added[:, None], self._survival[1]
            self._annuity = self._annuity[0] + shift.annuity_levels(date), self._annuity[1]
        ones = np.ones(len(cells))
        self._by_group = csr_array(
            (ones, (benefits.group[cells], np.arange(len(cells)))), (benefits.groups, len(cells))
        )

        # A put is priced once for all the tranches with its maturity and strike, for a guarantee of 1.
        cell = np.repeat(np.arange(len(benefits.end)), np.diff(benefits.first_tranche))
        tranches = np.flatnonzero((benefits.guarantee > 0) & (benefits.end[cell] > date + SAME_DATE))
        cell = cell[tranches]
        strike = np.minimum(benefits.strike[tranches], 1e300)
        puts, put = np.unique(benefits.end[cell] + 1j * strike, return_inverse=True)  # sorts by maturity, then strike
        self._by_cell = csr_array(
            (benefits.guarantee[tranches], (cells.searchsorted(cell), put)), (len(cells), len(puts))
        )
        self._log_strike = np.log(puts.imag)[:, None]
        ends, starts = np.unique(puts.real, return_index=True)
        self._maturities = [
            (slice(start, stop), end - date, economy.deviation(end - date))
            for end, start, stop in zip(ends, starts, np.append(starts, len(puts))[1:], strict=True)
        ]
        self._rates = economy.risk_neutral

    def value(self, log_asset: Floats, rate: Floats, force: Floats, alive: Floats) -> Floats:
        """log_asset and rate (n,), force and alive (cohort, n) -> (group, n)"""
        step = max(_NUMBERS_AT_ONCE // max(*self._by_cell.shape, len(force)), 1)
        parts = (slice(start, start + step) for start in range(0, len(rate), step))
        return np.hstack([self._value(log_asset[n], rate[n], force[:, n], alive[:, n]) for n in parts])

    def _value(self, log_asset: Floats, rate: Floats, force: Floats, alive: Floats) -> Floats:
        puts = np.empty((len(self._log_strike), len(rate)))
        for rows, years, deviation in self._maturities:
            puts[rows] = lognormal_put(log_asset - self._log_strike[rows], self._rates.log_bond(rate, years), deviation)
        annuity = np.zeros_like(force)
        for level, slope in zip(self._annuity[0].T, self._annuity[1].T, strict=True):
            annuity += np.exp(level[:, None] - slope[:, None] * force)
        log_survival = self._survival[0] - self._survival[1] * force[self._cohort]
        funds, kind = self._amount[:, None] * np.exp(log_asset), self._kind[:, None]
        values = np.select(
            [kind == UNIT_LINKED, kind == TERM, kind == ANNUITY, kind == WHOLE_LIFE],
            [
                np.exp(log_survival) * (funds + self._by_cell @ puts),
                -np.expm1(log_survival) * funds,
                annuity[self._cohort] * funds,
                funds,
            ],
        )
        return np.asarray(self._by_group @ (alive[self._cohort] * values))
