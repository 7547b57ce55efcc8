"""Lays the benefits and the mortality out on a grid of dates, as the kernel reads them."""

import math
from typing import NamedTuple

import numpy as np

from scrflow.tasks.actuarial.mortality import Force, Shift
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.models.portfolio.benefits import SAME_DATE, WHOLE_LIFE, Benefits
from scrflow.tasks.models.portfolio.policies import ANNUITY, TERM, UNIT_LINKED


class Schedule(NamedTuple):
    """The cells that pay between the first date and the last. A named tuple can be passed to a kernel."""

    dates: Floats
    mortality: Floats
    """(cohort, step, 7), from `Force.steps`."""
    steps: Integers
    """(cohort,): how far it is followed."""
    later_level: Floats
    """(cohort, node): an annuity's value at the last date, from `Force.annuity_terms`."""
    later_slope: Floats
    first_cell: Integers
    """(cohort + 1,)"""
    cells: Integers
    """(cell, 5): the date at which it is settled, its kind, its group, and its first and last sums."""
    amount: Floats
    sums: Floats
    """(tranches + cells, 3): a strike, the funds of the cell's tranches before it, and the guarantees from it on."""


def grid(start: float, stop: float, steps_per_year: float, ends: Floats) -> Floats:
    """Regular dates counted from today, and every date on which a benefit ends."""
    regular = np.arange(math.ceil(stop * steps_per_year)) / steps_per_year
    inside = np.unique(np.concatenate([regular, ends]))
    inside = inside[(inside > start + SAME_DATE) & (inside < stop - SAME_DATE)]
    return np.concatenate([[start], inside[np.diff(inside, prepend=start) > SAME_DATE], [stop]])


def _running_sums(benefits: Benefits, cells: Integers) -> tuple[Integers, Floats]:
    """Each cell is summed apart, so that a small cell loses no digits to a large one."""
    first = benefits.first_tranche[cells]
    sizes = benefits.first_tranche[cells + 1] - first
    starts = np.append(0, np.cumsum(sizes + 1))
    sums = np.zeros((starts[-1], 3))
    for size in np.unique(sizes):
        tranches, rows = (x[sizes == size, None] + np.arange(size) for x in (first, starts[:-1]))
        sums[rows, 0] = benefits.strike[tranches]
        sums[rows + 1, 1] = benefits.fund[tranches].cumsum(axis=1)
        sums[rows, 2] = benefits.guarantee[tranches][:, ::-1].cumsum(axis=1)[:, ::-1]
    return starts, sums


def schedule(
    benefits: Benefits, force: Force, shift: Shift | None, lifetime: Floats, dates: Floats, *, final: bool
) -> Schedule:
    """If `final`, what lifelong benefits pay after the last date is valued at it. Otherwise it is left out."""
    later = benefits.end > dates[-1] + SAME_DATE
    cells = np.flatnonzero((benefits.end > dates[0] + SAME_DATE) & ~(later & (benefits.kind == UNIT_LINKED)))
    kind, cohort, later = benefits.kind[cells], benefits.cohort[cells], later[cells]
    date = np.minimum(dates.searchsorted(benefits.end[cells] - SAME_DATE), len(dates) - 1)
    if final:
        steps = np.zeros(len(lifetime), dtype=np.int64)
        np.maximum.at(steps, cohort, date)
    else:
        steps = np.full(len(lifetime), len(dates) - 1)
        kind = np.where(later & (kind == WHOLE_LIFE), TERM, kind)
    remaining = np.zeros((len(lifetime), 1))
    if final:
        annuitants = cohort[later & (kind == ANNUITY)]
        remaining[annuitants, 0] = lifetime[annuitants] - dates[-1]
    starts, sums = _running_sums(benefits, cells)
    mortality, (level, slope) = force.steps(np.diff(dates)), force.annuity_terms(remaining)
    if shift:
        mortality, level = shift.onto_steps(mortality, dates), level + shift.annuity_levels(dates[-1])
    return Schedule(
        dates,
        mortality,
        steps,
        level,
        slope,
        cohort.searchsorted(np.arange(len(lifetime) + 1)),
        np.column_stack([date, kind, benefits.group[cells], starts[:-1], starts[1:] - 1]),
        benefits.amount[cells],
        sums,
    )
