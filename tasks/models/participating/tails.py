"""How heavy the tail of the participating insurer's assets is, and whether it reaches what is averaged."""

import math

from scrflow.tasks.actuarial.rates import CirMoments
from scrflow.tasks.models.participating.setups import Setup
from scrflow.tasks.models.reach import HeavyTail

_NUDGE = 0.01  # for a slope by differences


def _log_mean_growth(step: CirMoments, rate: float, months: int, share: float) -> float:
    """log E exp(share times the integral of the rate), which can be infinite."""
    level = slope = 0.0
    for _ in range(months):
        level += slope * (step.intercept + slope * step.variance_intercept / 2)
        slope = share / 12 + slope * (step.slope + slope * step.variance_slope / 2)
    return level + slope * rate


def _interest_deviation(step: CirMoments, rate: float, months: int, share: float) -> float:
    """That of the lognormal amount whose mean rests on paths as rare: one with the same relative entropy."""
    growth, nudged = (_log_mean_growth(step, rate, months, share * factor) for factor in (1, 1 + _NUDGE))
    return math.sqrt(max(2 * ((nudged - growth) / _NUDGE - growth), 0.0)) if math.isfinite(nudged) else math.inf


def asset_tails(setup: Setup, real_world_step: CirMoments, *, is_projected: bool) -> list[HeavyTail]:
    """A projection averages the assets. A valuation meets their tail only through a bonus that no cap holds back."""
    years, stocks = setup.months / 12, min(setup.stock_share, 1.0)
    volatility = stocks * setup.volatility
    exposed = setup.reserve_ratio / (1 + setup.reserve_ratio) if setup.allocation == "cppi" else 1.0
    if not is_projected:
        is_capped = setup.bonus_rule == "add" and math.log1p(setup.bonus_cap) < volatility**2 / 2
        exposed *= 0.0 if is_capped else min(setup.bonus_share * years, 1.0)
    span, remedy = f"over {setup.months:,} months", "Lower it or model.months."
    tails = [HeavyTail(f"model.volatility ({setup.volatility:g}) {span}", volatility * years**0.5, exposed, remedy)]
    if is_projected and setup.measure == "real-world":
        deviation = _interest_deviation(real_world_step, setup.rate, setup.months, 1 - stocks)
        cause = f"Interest at model.rate_volatility ({setup.rate_volatility:g}) {span}"
        tails.append(HeavyTail(cause, deviation, 1.0, 'Lower it or model.months, or set measure = "risk-neutral".'))
    return tails
