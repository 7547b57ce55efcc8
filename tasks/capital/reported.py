"""From the VaR to the SCR and the solvency ratio that an insurer reports."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.measures import Figure, refit_half_width
from scrflow.tasks.estimate import Estimate

_ANGLES = np.linspace(0, 2 * np.pi, 1440, endpoint=False)


@dataclass(frozen=True)
class Adjustments:
    """What stands between a model's figures and the reported ones. With no argument, nothing does.

        gross = VaR + add_ons        tax relief = min(tax_rate x gross, tax_limit)        net SCR = gross - tax relief

    All but the rate are amounts in the model's units, and the rate is below 1, so the net SCR rises with the VaR.
    The `risk_margin` comes off own funds. If a projection has found it, or the opening cash, `funds_error` is the 95%
    half-width that they give own funds. If it starts from a stated ratio, own funds are so many times its own SCR,
    and `to_stated_ratio` makes them so many times the method's.
    """

    add_ons: float = 0.0
    tax_rate: float = 0.0
    tax_limit: float = 0.0
    risk_margin: float = 0.0
    funds_error: float = 0.0
    to_stated_ratio: float = 0.0

    @classmethod
    def of(
        cls, add_ons: Mapping[str, float] | None, tax: Mapping[str, float] | None, risk_margin: float | None
    ) -> "Adjustments":
        """From the keys of [balance_sheet]."""
        rate, limit = (tax["rate"], tax["limit"]) if tax else (0.0, 0.0)
        return cls(sum((add_ons or {}).values()), rate, limit, risk_margin or 0.0)

    def _reliefs(self, var: Floats | float) -> Floats:
        """A gain brings none."""
        return np.asarray(np.minimum(self.tax_rate * np.maximum(var + self.add_ons, 0.0), self.tax_limit))

    def tax_relief(self, var: float) -> float:
        return float(self._reliefs(var))

    def net_scrs(self, var: Floats | float) -> Floats:
        return np.asarray(var + self.add_ons - self._reliefs(var))

    def net_scr(self, var: float) -> float:
        return float(self.net_scrs(var))

    def net(self, var: Estimate) -> Estimate:
        """Its interval holds the truth exactly when the VaR's does, on whichever side of the limit that lies."""
        return Estimate(*map(self.net_scr, (var.value, *var.interval)))

    def own_funds(self, before_margin: Figure) -> Figure:
        return before_margin.shifted(self.to_stated_ratio - self.risk_margin).with_noise(self.funds_error)

    def solvency_ratio(self, before_margin: Figure, var: Figure) -> Estimate | None:
        """None if the net SCR could be zero or less.

        The two figures share the noise of their refits, and no other error. The interval is the range of the ratio
        over the ellipse that their own intervals span. For a plain quotient that is the interval of Fieller (1954).
        It takes no slope, so the kink at the tax limit does it no harm.
        """
        funds, scr = self.own_funds(before_margin).estimate, var.estimate
        (low, high), along, across = scr.interval, np.cos(_ANGLES), np.sin(_ANGLES)
        if self.net_scr(low) <= 0:
            return None
        reach = np.where(along > 0, high - scr.value, scr.value - low)
        shared = _covariance(before_margin, var) / np.where(reach > 0, reach, np.inf)
        own = np.sqrt(np.maximum(funds.half_width**2 - shared**2, 0.0))
        net = self.net_scrs(scr.value + along * reach)
        ratios, ratio = (funds.value + along * shared + across * own) / net, funds.value / self.net_scr(scr.value)
        return Estimate(ratio, min(float(ratios.min()), ratio), max(float(ratios.max()), ratio))


def _covariance(one: Figure, other: Figure) -> float:
    """Of their refits, on the scale on which a variance is a squared half-width."""
    if not len(one.refits) or not len(other.refits):
        return 0.0
    of_sum, of_gap = (float(refit_half_width(one.refits + sign * other.refits)) for sign in (1, -1))
    return (of_sum**2 - of_gap**2) / 4
