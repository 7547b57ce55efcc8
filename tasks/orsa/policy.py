"""What management does with the solvency ratio, and the cash account that follows from it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.reported import Adjustments
from scrflow.tasks.contract.ageing import Entries
from scrflow.tasks.stored import Stored

HIGHEST_RATIO = 1e6


class Position(NamedTuple):
    """The model's figures at a year's end, each (path,). Amounts are in that day's money."""

    discount: Floats
    cash_flow: Floats
    value: Floats
    scr: Floats
    risk_margin: Floats


class YearEnd(NamedTuple):
    """Each is (path,), in that day's money. All is before the action, but for the `parameters` that it sets."""

    own_funds: Floats
    net_scr: Floats
    ratio: Floats
    dividend: Floats
    injection: Floats
    parameters: Entries
    is_faint: NDArray[np.bool_]
    """Whether the net SCR is under the policy's least. The true ratio may then be any higher."""
    is_undecided: NDArray[np.bool_]
    """Whether that least, this year or last, can have decided on which side of 100% the ratio is."""


@dataclass(frozen=True)
class Policy(Stored):
    """A rule's points are (ratio, value). It is linear between them, and flat beyond.

    The ratio and the barriers take a net SCR of at least `least_scr`.
    """

    adjustments: Adjustments
    dividend_above: float | None = None
    inject_below: float | None = None
    rules: dict[str, list[list[float]]] = field(default_factory=dict)
    least_scr: float = 0.0


def _ratio(own_funds: Floats, net_scr: Floats) -> Floats:
    return np.asarray(own_funds / np.maximum(net_scr, np.abs(own_funds) / HIGHEST_RATIO + 1e-300))


class Account:
    """The cash of some paths, from one year's end to the next."""

    def __init__(self, policy: Policy, cash: Floats | float) -> None:
        self._policy = policy
        self._cash = cash
        """Discounted to today, so that it earns interest by standing still."""
        self._was_faint = np.zeros(1, bool)

    def close(self, at: Position) -> YearEnd:
        policy, adjustments = self._policy, self._policy.adjustments
        cash = self._cash / at.discount + at.cash_flow
        own_funds = cash + at.value - at.risk_margin - adjustments.risk_margin
        net_scr = adjustments.net_scrs(np.maximum(at.scr, 0.0))
        required, is_faint = np.maximum(net_scr, policy.least_scr), net_scr < policy.least_scr
        dividend = injection = np.zeros(own_funds.shape)
        if policy.dividend_above is not None:
            dividend = np.maximum(own_funds - policy.dividend_above * required, 0.0)
        if policy.inject_below is not None:
            injection = np.maximum(policy.inject_below * required - own_funds, 0.0)
        after = _ratio(own_funds - dividend + injection, required)
        parameters = {name: np.interp(after, *np.array(points).T) for name, points in policy.rules.items()}

        held_back = (1 + (policy.dividend_above or policy.inject_below or 0.0)) * policy.least_scr
        is_near = (own_funds - net_scr > -policy.least_scr) & (own_funds - net_scr < held_back)
        is_undecided = is_near & (is_faint | self._was_faint)
        self._cash, self._was_faint = (cash - dividend + injection) * at.discount, is_faint
        ratio = _ratio(own_funds, required)
        return YearEnd(own_funds, net_scr, ratio, dividend, injection, parameters, is_faint, is_undecided)
