"""A row of the result's `what_if`."""

from dataclasses import dataclass, replace

from scrflow.pipeline.methods.records import LossDistribution, WhatIfRow
from scrflow.tasks.arrays import Floats
from scrflow.tasks.capital.measures import Measures, solvency_ratio
from scrflow.tasks.drivers.space import DriverSpace


@dataclass(frozen=True)
class Start:
    """Where the year starts from."""

    value0: float
    own_funds: Floats | None
    """(1 + refit,), or (1,) if no fit moves them."""
    direction: float
    """1 if more value is better, and -1 if it is worse."""
    error: float
    """The 95% half-width by which the simulation of today's value can move the risk measures."""

    def after(self, fall: Floats) -> "Start":
        """After a loss, which is (1 + refit,) or (1,)."""
        own_funds = None if self.own_funds is None else self.own_funds - fall
        return replace(self, value0=self.value0 - self.direction * float(fall[0]), own_funds=own_funds)


def what_if_row(label: str, level: float, start: Start, found: Measures, space: DriverSpace | None = None) -> WhatIfRow:
    var, shortfall = (figure.estimate.with_noise(start.error) for figure in (found.var, found.shortfall))
    ratio = None if start.own_funds is None else solvency_ratio(start.own_funds, found.var.with_noise(start.error))
    losses, chances = found.distribution
    return WhatIfRow(
        parameter=None,
        value=None,
        copula=space.copula_table.model_dump(exclude_none=True) if space else None,
        date=None,
        move=None,
        change=label,
        level=level,
        value0=start.value0,
        scr=var.value,
        interval=list(var.interval),
        expected_shortfall=shortfall.value,
        expected_shortfall_interval=list(shortfall.interval),
        own_funds=None if start.own_funds is None else float(start.own_funds[0]),
        solvency_ratio=None if ratio is None else ratio.value,
        solvency_ratio_interval=None if ratio is None else list(ratio.interval),
        risks=None,
        loss_distribution=LossDistribution(losses=losses.tolist(), exceedance=chances.tolist()),
    )
